"""The factorised matrices of the flow and of the scalars, and when they are made anew.

They only precondition, so old ones cost Krylov steps but no accuracy. They are renewed while the
state changes fast, and otherwise once the extra steps have cost as much as new ones would.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.coupled.equations import CoupledEquations, CoupledPoint
from rheoforge.runtime.flow.tangent import Tangent
from rheoforge.runtime.native.clock import Clock

_SHIFT_RANGE = 1.5  # the factor by which the step in time may differ from the matrices' own


class Matrices:
    """The flow's `tangent`, and the state of the scalars' matrices. They outlive a step in time."""

    def __init__(self, tangent: Tangent, clock: Clock) -> None:
        self.tangent, self.clock = tangent, clock
        self._shift: float | None = None
        self._advects: list[Floats] = []
        self._fresh_steps, self._wasted = 0, 0

    def steps_left(self, equations: CoupledEquations) -> float:
        """Return the Krylov steps that one more solve with the present matrices is worth."""
        costs = (part.matrix.solver.refresh_cost for part in equations.parts)
        return self._fresh_steps + max(self.tangent.refresh_cost, *costs, 0) - self._wasted

    def are_worn(self, equations: CoupledEquations) -> bool:
        """Tell whether the matrices have cost more Krylov steps than new ones are worth."""
        return self.steps_left(equations) < self._fresh_steps

    def flow_is_exact(self, equations: CoupledEquations) -> bool:
        """Tell whether the flow's matrix is its Jacobian at any state."""
        is_constant = equations.flow.is_linear and not equations.changes_matrix
        return is_constant and self.tangent.is_current

    def prepare_scalars(
        self,
        equations: CoupledEquations,
        point: CoupledPoint,
        shift: float,
        sigma: float,
        is_due: bool,
    ) -> None:
        """Assemble the scalars' matrices if that `is_due`, or if their mass is far from this.

        `shift` is that of a step in time, and `sigma` that of one in pseudo-time.
        """
        old, advects = self._shift, [transport.advects.copy() for transport in equations.transports]
        is_same = all(map(np.array_equal, advects, self._advects))
        is_due |= bool(equations.partition.sum(not is_same))
        if is_due or old is None or not old / _SHIFT_RANGE <= shift + sigma <= old * _SHIFT_RANGE:
            self._shift = None  # in case one of them fails
            masses = pseudo_capacities(equations, point)
            for part, transport, terms, mass in zip(
                equations.parts, equations.transports, point.terms, masses, strict=True
            ):
                mass = shift * terms.capacity.value + sigma * mass
                part.matrix.assemble(transport, terms, mass, self.clock)
            self._shift, self._advects = shift + sigma, advects

    def record(self, steps: int, are_fresh: bool) -> None:
        """Take note of the Krylov steps of one solve."""
        if are_fresh:
            self._fresh_steps, self._wasted = steps, 0
        self._wasted += max(steps - self._fresh_steps, 0)


def pseudo_capacities(equations: CoupledEquations, point: CoupledPoint) -> list[Floats]:
    """Return each part's capacities in pseudo-time: its own, or else 1; but 0 for a tensor."""
    return [
        (terms.capacity.value + (not equations.partition.sum(terms.capacity.value.any())))
        * (not own.is_tensor)
        for own, terms in zip(equations.transports, point.terms, strict=True)
    ]
