"""The Jacobian of the coupled equations, and the Newton step that it gives.

    J = [ A  B ]      P = [ A' B ]      A: the flow by its own unknowns;  B: by the scalars
        [ C  D ]          [ 0  D']      C: the scalars by the flow;       D: by themselves

A' and D' are matrices that each field's own solver has factorised, perhaps at an earlier state.
GMRES solves P^-1 J s = -P^-1 F. Its residual is then a change of the state, whose norm has no
units. P stands for a flow and scalars that are stable by themselves. So if P^-1 J has a negative
eigenvalue, their coupling makes some disturbance grow, and a Newton step would run against it.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.coupled.equations import CoupledEquations, CoupledPoint
from rheoforge.runtime.flow.tangent import ExactJacobian, Tangent
from rheoforge.runtime.native.clock import Clock
from rheoforge.runtime.transport.dual import Sweep


class CoupledJacobian:
    """The Jacobian at `point`, with `masses` added to D for a step in pseudo-time.

    `tangent` is A', or None to hold the flow still. If `is_fresh` it was assembled at this point,
    and then stands for A too, so that the flow keeps its own primal-dual form of Newton's method.
    """

    def __init__(
        self,
        equations: CoupledEquations,
        point: CoupledPoint,
        tangent: Tangent | None,
        is_fresh: bool,
        clock: Clock,
    ) -> None:
        self.equations, self.point, self._tangent, self._clock = equations, point, tangent, clock
        self._flow, self._parts = equations.structure.flow, equations.parts
        self.exact: ExactJacobian | None = None
        if tangent and not is_fresh:
            self.exact = ExactJacobian(tangent, point.flow)
        self.masses: list[Floats] = []  # for each part, (scalars, points)
        self.holds_scalars = False  # if set, only the flow's rows and columns count

    def apply(self, step: Floats) -> Floats:
        """Return J times `step`."""
        assert self._tangent
        flow = (self.exact or self._tangent).apply(step[self._flow]) + self._forces(step, step)
        return np.concatenate([flow, *self._scalar_rows(step)])

    def precondition(self, right: Floats, tolerance: float) -> Floats:
        """Return P^-1 times `right`."""
        step = self.solve_scalars([right[part.entries] for part in self._parts], tolerance)
        if self._tangent:
            forces = right[self._flow] - self._forces(step)
            step[self._flow] = self._tangent.solve(forces, tolerance)
        return step

    def apply_preconditioned(self, step: Floats, tolerance: float) -> Floats:
        """Return P^-1 J times `step`, with less work than the two would take apart."""
        result = self.solve_scalars(self._scalar_rows(step), tolerance)
        if not self._tangent:
            return result
        forces = self._forces(step - result, step)
        if self.exact:
            forces += self.exact.apply(step[self._flow])
        else:
            result[self._flow] = step[self._flow]
        if self.exact or self.equations.feeds_back:
            result[self._flow] += self._tangent.solve(forces, tolerance)
        return result

    def solve_scalars(self, rows: list[Floats], tolerance: float) -> Floats:
        """Return the step in which the flow rests, and D' maps the scalars to `rows`."""
        step = np.zeros(self.equations.structure.size)
        if self.holds_scalars:
            return step
        for part, right in zip(self._parts, rows, strict=True):
            step[part.entries] = part.matrix.solve(right, tolerance, self._clock)
        return step

    def with_masses(self, rows: list[Floats], step: Floats) -> list[Floats]:
        """Return the scalars' `rows`, plus what the masses add along `step`."""
        if not self.masses:
            return rows
        parts = zip(self._parts, self.masses, rows, strict=True)
        return [own + p.nodes.mass_times(mass, step[p.entries]) for p, mass, own in parts]

    def sweep(
        self, step: Floats, moving: Floats | None = None, strain: Floats | None = None
    ) -> Sweep:
        """Return the sweep of the scalars of `step`, and of the flow of `moving`, if any.

        `strain` is the change of the flow's strain vector, if that is not the one of `moving`.
        """
        states, response = (
            zip(self._parts, self.point.imposed.states, strict=True),
            self.point.response,
        )
        sweep = Sweep((state.unknown, step[part.entries]) for part, state in states)
        if moving is not None:
            sweep.give(response.unknown, moving[self._flow])
        if strain is not None:
            sweep.give(response.strain, strain)
        return sweep

    def _scalar_rows(self, step: Floats) -> list[Floats]:
        """Return [C D] times `step`, part by part."""
        sweep = self.sweep(step, step)
        if (drag := self.point.drag) and drag.stress:  # it changes the walls' heating
            slots = self.cell_forces(step, step)[1]
            if self._tangent:
                slots += (self.exact or self._tangent).apply_in_cells(step[self._flow])[1]
            sweep.give(drag.stress, self.equations.flow.friction.normal_stress(slots))
        return self.with_masses([sweep.change(own.residual) for own in self.point.terms], step)

    def _forces(self, step: Floats, moving: Floats | None = None) -> Floats:
        """Return B times the scalars of `step`, plus A's elastic part times `moving`."""
        return self.with_drag(step, *self.cell_forces(step, moving))

    def with_drag(self, step: Floats, forces: Floats, slots: Floats) -> Floats:
        """Add to some `cell_forces`, in place, the change of the walls' drag that A lacks."""
        equations, drag = self.equations, self.point.drag
        if equations.walls and drag and (equations.walls.live or drag.stress):
            sweep = self.sweep(step)
            if drag.stress:
                sweep.give(drag.stress, equations.flow.friction.normal_stress(slots))
            equations.walls.add_forces(sweep.change(drag.forces), forces)
        equations.flow.nodes.confine(equations.flow.unknowns.free(forces))
        return forces

    def cell_forces(
        self, step: Floats, moving: Floats | None = None, strain: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the cells' part of B's and the elastic forces, and its share on the slots."""
        equations, point, sweep = self.equations, self.point, self.sweep(step)
        forces, nodes = np.zeros(equations.flow.unknowns.size), equations.flow.nodes
        slots, loads = np.zeros((len(nodes.of_slot), nodes.block)), []
        if equations.changes_law:
            slots = point.response.forces(sweep, forces)
        if point.imposed.force:
            loads.append(equations.structure.motion.load(sweep.change(point.imposed.force))[1:])
        if equations.elastic and point.elastic:
            sweep = self.sweep(step, moving, strain)
            stresses = map(sweep.change, (point.elastic.stress, point.elastic.excess))
            loads.append(equations.elastic.load(*stresses))
        for vector, on_slots in loads:
            forces -= vector
            slots -= on_slots
        return forces, slots
