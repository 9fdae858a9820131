"""The norm of a change of a coupled state. Each field counts relative to its own size."""

from __future__ import annotations

from math import sqrt

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.coupled.equations import CoupledEquations, CoupledPoint
from rheoforge.runtime.linear.vectors import products

# A temperature counts by its spread, since its zero is arbitrary, but rounding follows its level.
_LEAST_SPREAD = 1e-4
_LEAST_PECLET = 1e-2
# A flow may strain nothing, and a strain may move nothing, but each is rounded as if it did. So
# neither counts as smaller than this share of what the other could cause.
_LEAST_COUPLING = 1e-3
_TINY = 1e-100  # a size whose square is still a number


class Norm:
    """A norm that suits all the given `states`, which lie near `point`, and a flow of `speed`.

    A scalar that is zero in all of them has the size `unit`.
    """

    def __init__(
        self,
        equations: CoupledEquations,
        point: CoupledPoint,
        *states: Floats,
        speed: float = 0.0,
        unit: float = _TINY,
    ) -> None:
        unknowns, partition = equations.flow.unknowns, equations.partition
        self._sum, self._flow = partition.sum, equations.structure.flow
        self.weights = np.zeros(equations.structure.size)
        speeds = (unknowns.norm(state[self._flow]) for state in states)
        self.speed = max(least_speed(equations, point), speed, *speeds)
        self.weights[: unknowns.n_velocities] = unknowns.weights / max(self.speed, _TINY) ** 2
        for part, transport in zip(equations.parts, equations.transports, strict=True):
            means = np.hstack([part.nodes.means(state[part.entries]) for state in states])
            ends = partition.gather([means.min(1, initial=np.inf), means.max(1, initial=-np.inf)])
            for number, bounds in enumerate(transport.bounds):
                low = min(bounds.data[0], *(own[0][number] for own in ends))
                high = max(bounds.data[1], *(own[1][number] for own in ends))
                if transport.is_tensor:  # its entries share one size
                    low, high = min(own[0].min() for own in ends), max(own[1].max() for own in ends)
                    high = max(high, _LEAST_COUPLING * min(self.speed / _recoil(equations), 1.0))
                level = max(-low, high) * (_LEAST_SPREAD if transport.is_heat else 1.0)
                scale = max(high - low, level)
                scale = scale if scale > _TINY else unit
                self.weights[part.entries] += part.nodes.weights[number] / scale**2

    def products(self, vector: Floats, others: list[Floats]) -> Floats:
        """Return the inner product of `vector` with each of `others`."""
        return np.asarray(self._sum(products(vector, others, self.weights)))

    def __call__(self, vector: Floats) -> float:
        return sqrt(self.products(vector, [vector])[0])

    def split(self, vector: Floats) -> tuple[float, float]:
        """Return the norm of the flow's part, and that of the scalars'."""
        squares, end = self.weights * vector * vector, self._flow.stop
        flow, scalars = np.sqrt(self._sum(np.array([squares[:end].sum(), squares[end:].sum()])))
        return float(flow), float(scalars)


def least_speed(equations: CoupledEquations, point: CoupledPoint) -> float:
    """Return the speed below which a buoyant or elastic flow, which may die away, is as rest."""
    pairs, recoil = zip(equations.transports, point.imposed.states, strict=True), 0.0
    if strains := [abs(state.values.value).max(initial=0) for own, state in pairs if own.is_tensor]:
        strain = min(max(equations.partition.gather(max(strains))), 1.0)
        recoil = _LEAST_COUPLING * strain * _recoil(equations)
    if not equations.is_buoyant:
        return recoil
    return max(recoil, _LEAST_PECLET * diffusive_speed(equations, point))


def diffusive_speed(equations: CoupledEquations, point: CoupledPoint) -> float:
    """Return the speed at which the first scalar's Peclet number is 1."""
    coefficients = point.terms[0].diffusivity, point.terms[0].capacity
    sums = equations.partition.sum(np.array([own.value.sum() for own in coefficients]))
    return float(sums[0] / (sums[1] or np.inf) / equations.flow.data.length)


def _recoil(equations: CoupledEquations) -> float:
    """Return the speed at which the Weissenberg number is 1."""
    assert equations.elastic
    return equations.flow.data.length / equations.elastic.relaxation_time
