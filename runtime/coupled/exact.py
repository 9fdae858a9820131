"""Exact solves with the coupled Jacobian of a steady flow, and with its transpose.

    J^T = [ A^T  C^T ]      P^T = [ A'^T   0   ]      in the names of `jacobian.py`
          [ B^T  D^T ]            [ B^T   D'^T ]

GMRES solves P^-1 J s = P^-1 r, or P^-T J^T z = P^-T b. It starts again from the true residual, so
the solves with A' and D' may be inexact. A node that ranks share counts once in every product, and
each of them holds its whole value.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from math import sqrt

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.coupled.equations import CoupledEquations, CoupledPoint
from rheoforge.runtime.coupled.jacobian import CoupledJacobian
from rheoforge.runtime.coupled.norm import Norm, diffusive_speed
from rheoforge.runtime.flow.floor import typical_pressure
from rheoforge.runtime.flow.tangent import Tangent
from rheoforge.runtime.linear.vectors import products
from rheoforge.runtime.native.clock import Clock
from rheoforge.runtime.nonlinear.arnoldi import Arnoldi
from rheoforge.runtime.transport.dual import Dual, Sweep, pulled_back
from rheoforge.runtime.transport.linear import Map

Weights = list[tuple[Dual, Floats]]

# Each cycle of GMRES leaves this share of its residual, and the solves within it the next.
_DEPTH, _INNER = 1e-5, 1e-6
_MOST_STEPS, _MOST_CYCLES = 240, 12
_STALLED = 0.5  # a cycle that leaves more than this share is the last
_MOST_HIDDEN = 100.0  # times the error of the first guess
_STILL = 1e-8  # a flow whose Peclet number is less than this is at rest
_MOST_PRESSURE = 1e3  # a pressure above this many times the stress is only a level


class ExactCoupledJacobian(CoupledJacobian):
    """The Jacobian at a steady `point`. The flow's `tangent` and the scalars' matrices are built.

    After each solve, `error` is about its relative error, which may be above its tolerance.
    """

    def __init__(
        self, equations: CoupledEquations, point: CoupledPoint, tangent: Tangent, clock: Clock
    ) -> None:
        super().__init__(equations, point, tangent, False, clock)
        assert self.exact
        self.of_flow, self.error = self.exact, 0.0
        self._scalars = [state.unknown for state in point.imposed.states]

    def follow(self, step: Floats, strain: Floats | None = None) -> tuple[Floats, Floats, Sweep]:
        """Return the change of the flow's rows, of its net forces on the slots, and of all duals.

        `strain` is added to the step's own.
        """
        flow, moving = self.equations.flow, step[self.equations.structure.flow]
        rows, own_slots = self.of_flow.apply_in_cells(moving, strain)
        strain = flow.viscous.strain(moving) + (0.0 if strain is None else strain)
        forces, slots = self.cell_forces(step, step, strain)
        rows += self.with_drag(step, forces, slots)
        slots += own_slots
        sweep = self.sweep(step, step, strain)
        if (drag := self.point.drag) and drag.stress:
            sweep.give(drag.stress, flow.friction.normal_stress(slots))
        return rows, slots, sweep

    def apply_transposed(
        self, rows: Floats, slots: Floats | None = None, duals: Sequence[tuple[Dual, Floats]] = ()
    ) -> Floats:
        """Return J^T times `rows`. It is zero where a value is given.

        With weights on the `slots` and on some `duals`, it is the transpose of `follow`.
        """
        equations, point, flow = self.equations, self.point, self.equations.flow
        weights = [*duals]
        for part, terms in zip(equations.parts, point.terms, strict=True):
            weights.append((terms.residual, rows[part.entries]))
        rows = flow.unknowns.admit(rows[equations.structure.flow].copy())
        slots = self._with_pressed_walls(slots, weights)
        own = self.of_flow.apply_transposed(rows, slots)
        at_rest, moving = self._force_weights(rows, slots)
        # The strain's own transpose passes between ranks, so the sweep stops short of it.
        sources = [point.response.unknown, point.response.strain, *self._scalars]
        direct, strain, *scalars = pulled_back(weights + moving, sources)
        flow.nodes.halo.add(flow.unknowns.free(direct))
        own += direct + flow.viscous.strain_transposed(strain)
        scalars = list(map(np.add, scalars, pulled_back(at_rest, self._scalars)))
        return np.concatenate([flow.unknowns.admit(own), *self._made_whole(scalars)])

    def solve(self, right: Floats, tolerance: float) -> Floats:
        """Return the step that J maps to `right`. It is zero where a value is given."""
        return self._solve(self.apply, self._guess, self._weights, right, tolerance)

    def solve_transposed(self, right: Floats, tolerance: float) -> Floats:
        """Return the z for which z . J s = right . s, for every step s that keeps given values."""
        weights = self._adjoint_weights
        return self._solve(self.apply_transposed, self._guess_transposed, weights, right, tolerance)

    def _solve(
        self, apply: Map, guess: Map, weights: Floats, right: Floats, tolerance: float
    ) -> Floats:
        def inner(vector: Floats, others: list[Floats]) -> Floats:
            return np.asarray(self.equations.partition.sum(products(vector, others, weights)))

        def measured(solution: Floats) -> tuple[Floats, float, float]:
            correction = guess(right - apply(solution))
            size, left = (sqrt(inner(own, [own])[0]) for own in (solution, correction))
            return correction, size, left

        correction, size, left = measured(solution := guess(right))
        # A large part that P gets right at once must not hide the error of the rest.
        most = tolerance * _MOST_HIDDEN * left
        for _ in range(_MOST_CYCLES):
            before, target = left, max(_DEPTH * left, min(tolerance * size, most) / 10)
            krylov = Arnoldi(lambda own: guess(apply(own)), inner, correction, target, _MOST_STEPS)
            correction, size, left = measured(solution := solution + krylov.solution())
            if not min(tolerance * size, most) < left < _STALLED * before:
                break
        self.error = left / (size or 1.0)
        return solution + correction

    def _guess(self, right: Floats) -> Floats:
        """Return P^-1 times `right`, with all the modes of the pressure."""
        equations, entries = self.equations, self.equations.structure.flow
        step = self.solve_scalars([right[part.entries] for part in equations.parts], _INNER)
        forces = right[entries] - self.with_drag(step, *self.cell_forces(step))
        tangent = self.of_flow.tangent
        solve = tangent.guess if tangent.matrices.is_whole else self.of_flow.solve
        step[entries] = solve(forces, _INNER)
        return step

    def _guess_transposed(self, right: Floats) -> Floats:
        """Return P^-T times `right`."""
        equations, tangent = self.equations, self.of_flow.tangent
        is_whole = tangent.matrices.is_whole
        solve = tangent.guess_transposed if is_whole else self.of_flow.solve_transposed
        steps = [solve(right[equations.structure.flow].copy(), _INNER)]
        at_rest, moving = self._force_weights(steps[0], None)
        felt = self._made_whole(pulled_back(at_rest + moving, self._scalars))
        for part, transposed, own in zip(equations.parts, self._transposes, felt, strict=True):
            steps.append(transposed(right[part.entries] - own, _INNER))
        return np.concatenate(steps)

    def _force_weights(self, rows: Floats, slots: Floats | None) -> tuple[Weights, Weights]:
        """Return the transpose of `cell_forces` and `with_drag`, as weights on some duals.

        The first follow only the scalars, since A holds the rest. The second follow the flow too.
        """
        equations, point = self.equations, self.point
        motion, at_rest, moving = equations.structure.motion, Weights(), Weights()
        if equations.walls and point.drag:
            at_rest.append((point.drag.forces, equations.walls.moments(rows)))
        slots = self._with_pressed_walls(slots, at_rest)
        if point.imposed.force:
            at_rest.append((point.imposed.force, -motion.load_transposed(rows, slots)))
        if equations.changes_law or equations.elastic:
            stress = equations.flow.viscous.forces_transposed(rows, slots)
            if equations.changes_law:
                at_rest += point.response.forces_transposed(stress)
            if equations.elastic and point.elastic:
                moving.append((point.elastic.excess, motion.stress_vector_transposed(stress)))
                moving.append((point.elastic.stress, -equations.elastic.end_loads_transposed(rows)))
        return at_rest, moving

    def _with_pressed_walls(self, slots: Floats | None, weights: Weights) -> Floats:
        """Return the weights on the slots, with those that reach them by the walls' stress."""
        flow, drag = self.equations.flow, self.point.drag
        if slots is None:
            slots = np.zeros((len(flow.nodes.of_slot), flow.nodes.block))
        if not (drag and drag.stress):
            return slots
        return slots + flow.friction.normal_stress_transposed(*pulled_back(weights, [drag.stress]))

    def _made_whole(self, scalars: list[Floats]) -> list[Floats]:
        """Sum, in place, the ranks' parts of the weights on each part's free unknowns."""
        for transport, own in zip(self.equations.transports, scalars, strict=True):
            transport.nodes.halo.add(transport.nodes.values(transport.boundary.without_fixed(own)))
        return scalars

    @cached_property
    def _transposes(self) -> list[Callable[[Floats, float], Floats]]:
        return [part.matrix.transposed() for part in self.equations.parts]

    @cached_property
    def _scales(self) -> tuple[Norm, float]:
        """The norm of a step, and the viscous stress of a flow at that norm's speed."""
        equations, point, flow = self.equations, self.point, self.equations.flow
        speed, diffusive = flow.unknowns.norm(point.flow.state), diffusive_speed(equations, point)
        speed = speed if speed > _STILL * diffusive else diffusive or 1.0
        norm = Norm(equations, point, point.state, speed=speed, unit=1.0)
        rate = np.array([norm.speed / flow.data.length])
        return norm, float(rate @ flow.laws.viscosity(rate, typical_pressure(flow)))

    @cached_property
    def _weights(self) -> Floats:
        """The weights of a step's norm. They see the pressure too, which may answer alone."""
        flow, (norm, stress) = self.equations.flow, self._scales
        pressure = min(flow.unknowns.rms_pressure(self.point.flow.state), _MOST_PRESSURE * stress)
        weights, shares = norm.weights.copy(), flow.nodes.space.volumes / flow.data.volume
        flow.unknowns.pressures(weights)[:] = shares[:, None] / (pressure + stress) ** 2
        return weights

    @cached_property
    def _adjoint_weights(self) -> Floats:
        """Those of an adjoint. A field counts by its work on the rows that would double it.

        A scalar's faces do not count: where nothing crosses one, its row all but vanishes.
        """
        equations, (norm, stress), weights = self.equations, self._scales, self._weights.copy()
        data = equations.flow.data
        weights[equations.structure.flow] *= (stress * norm.speed * data.volume / data.length) ** 2
        for part, transposed in zip(equations.parts, self._transposes, strict=True):
            nodes, own, load = part.nodes, weights[part.entries], np.zeros(part.nodes.size)
            nodes.values(own)[:] = 0.0
            nodes.means(load)[:] = nodes.means(np.sqrt(own * nodes.weights.sum(axis=0)))
            squares = own * transposed(load, 1e-2) ** 2
            for is_own in nodes.weights > 0:
                own[is_own] /= equations.partition.sum(squares[is_own].sum())
        return weights
