"""One implicit solve of a model at a given time, on operators and matrices that all steps share."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.discretisation import Adjoints, Discretisation, scalars_of
from rheoforge.errors import InputError
from rheoforge.model.model import Model
from rheoforge.model.time import write_times
from rheoforge.runtime.coupled.equations import CoupledEquations
from rheoforge.runtime.coupled.matrices import Matrices
from rheoforge.runtime.coupled.norm import Norm
from rheoforge.runtime.coupled.snapshot import Snapshot, snapshot_of, state_of
from rheoforge.runtime.coupled.solve import Begin, CoupledSolver
from rheoforge.runtime.flow.adjoint import is_drawn_in
from rheoforge.runtime.flow.equations import Equations
from rheoforge.runtime.flow.restart import earlier_velocity, from_velocity
from rheoforge.runtime.flow.start import first_iterate
from rheoforge.runtime.flow.terms import Expansion
from rheoforge.runtime.native.clock import Clock
from rheoforge.runtime.nonlinear.system import Undefined
from rheoforge.runtime.transport.bounds import Bounds
from rheoforge.runtime.transport.fields import SolvedScalar
from rheoforge.solution import Solution, coefficients_of

__all__ = ["Snapshot", "StepFailed", "Stepper"]

log = logging.getLogger("rheoforge")

_INSTANT = 1e-6  # of a step


class StepFailed(Exception):
    """A solve failed, and the message says why. A shorter step may succeed."""


class Stepper:
    """Solves a model at one time after another. `begin` or `resume` comes first.

    `solves` counts the linear solves of all steps.
    """

    def __init__(self, model: Model) -> None:
        self._model, self.discretisation, self._clock = model, Discretisation(model), Clock()
        self._warnings = list(model.mesh.notes)  # logged when the mesh was built
        self._limits = model.settings.tolerance, model.settings.max_iterations
        # Bounds only widen, so they stay true even if a step that widened them is refused.
        self._bounds: dict[str, Bounds] = {}
        self._top_speed, self._has_adjusted, self.solves = 0.0, False, 0

    def begin(self, start: Solution | None) -> Snapshot:
        """Return the state at t = 0: the initial scalars or those of `start`, and their flow."""
        solver = self._first_solver(start)
        begin = self.discretisation.beginning(start)
        with self._solving():
            if solver.equations.inertia:
                velocity = self._first_velocity(solver.equations, start)
                solver.begin(scalars_of(start), self._instant_after(solver.equations, velocity))
                # That step made the velocity meet its constraints, by an impulse of the pressure.
                velocity = solver.equations.inertia.cells.own_velocity(solver.iterate.state)
                begin = self._instant_after(solver.equations, velocity)
            solver.begin(scalars_of(start), begin)
            if solver.converged:
                solver.renew(is_first=True)
                solver.settle_flow()
        return self._accept(solver)

    def resume(self, time: float, snapshot: Snapshot, memory: dict[str, Any]) -> None:
        """Go on from a snapshot of that time, with the `memory` that was taken there."""
        self._bounds = {name: Bounds.from_stored(own) for name, own in memory["bounds"].items()}
        self._top_speed = float(memory["top_speed"])
        self.discretisation.update(self._model.at(time))
        solver = self._first_solver(None)
        state = state_of(solver.coupled, snapshot)
        begin: Begin = first_iterate
        with self._solving():
            if inertia := solver.equations.inertia:
                begin = self._instant_after(solver.equations, inertia.cells.own_velocity(state))
            solver.begin_with(state, begin)
            if solver.converged:
                solver.renew()
                solver.settle_flow()
        self._accept(solver)

    def advance(self, time: float, shift: float, past: Snapshot, guess: Snapshot) -> Snapshot:
        """Return the state at `time`, at which dx/dt is `shift * x + past`."""
        equations = self._equations_at(time)
        solver = CoupledSolver(equations, self._matrices, *self._limits, shift)
        state, known = state_of(equations, guess), state_of(equations, past)
        for part, transport in zip(equations.parts, equations.transports, strict=True):
            transport.boundary.impose(state[part.entries])
            cells = part.nodes.cell_part(known[part.entries])
            transport.rate = shift, part.nodes.operators.in_cells.expand(cells)
        if inertia := equations.flow.inertia:
            inertia.set_rate(shift, inertia.cells.own_velocity(known))
        with self._solving():
            solver.begin_near(state, self._solver)
            solver.run()
        return self._accept(solver)

    def distance(self, first: Snapshot, second: Snapshot) -> float:
        """Return the difference of two states, relative to the size of each field so far."""
        equations = self._solver.coupled
        states = state_of(equations, first), state_of(equations, second)
        flow = self._solver.flow
        is_still = flow.equations.inertia and flow.system.is_trivial(flow.iterate)
        speed = math.inf if is_still else self._top_speed  # rounding alone is no change
        norm = Norm(equations, self._solver.point, *states, speed=speed)
        return max(norm.split(states[0] - states[1]))

    def solution(self, estimated: bool = True) -> Solution:
        """Return the solution of the last solve that succeeded. Its error estimate costs more."""
        solver, clock, discretisation = self._solver, self._clock, self.discretisation
        discretisation.update(self._solved_model)
        with clock.phase("output"), np.errstate(all="ignore"):
            solver.restore()
            flow = solver.finish()
            adjoints = self._adjoints() if estimated else {}
        if not any(transport.rate for transport in solver.coupled.transports):
            states = {name: _storing(scalar) for name, scalar in flow.states.items()}
            heat = flow.temperature and _storing(flow.temperature)
            flow = replace(flow, temperature=heat, states=states)
        return discretisation.solution(solver, flow, adjoints, list(self._warnings), clock)

    def memory(self) -> dict[str, Any]:
        """Return, as JSON data, what a run that resumes here needs beside the snapshots."""
        bounds = {name: own.stored() for name, own in self._bounds.items()}
        return {"bounds": bounds, "top_speed": self._top_speed}

    def _adjoints(self) -> Adjoints:
        """Return those of the last step, or of one as long as the run if errors can pile up."""
        tangent, iterate = self._solver.flow.tangent, self._solver.iterate
        inertia = tangent.equations.inertia
        if not (inertia and is_drawn_in(tangent.equations)):
            return self.discretisation.adjoints(tangent, iterate)
        assert self._model.time
        shift, inertia.shift = inertia.shift, 1 / self._model.time.end
        try:
            tangent.move_to(Expansion(iterate.state, iterate.strain))
            return self.discretisation.adjoints(tangent, iterate)
        finally:
            inertia.shift = shift

    def _first_solver(self, start: Solution | None) -> CoupledSolver:
        discretisation, clock = self.discretisation, self._clock
        with clock.phase("setup"):
            flow = discretisation.equations(
                self._warnings, coefficients_of(start)[0] if start else None
            )
            equations = discretisation.coupled_equations(flow, self._bounds)
            self._matrices = Matrices(discretisation.tangent(flow, clock), clock)
        return CoupledSolver(equations, self._matrices, *self._limits, shift=0.0)

    def _first_velocity(self, flow: Equations, start: Solution | None) -> Floats:
        """Return the own velocity (cells, dim, modes) at t = 0 of a flow with inertia."""
        if start:
            basis, fields = coefficients_of(start)
            return earlier_velocity(flow, fields, basis)
        assert self._model.density
        space, partition = flow.nodes.space, flow.nodes.partition
        given, spec = self._model.density.first_velocity(self._model.zones), space.spec
        if given is None:
            return np.zeros((space.mesh.n_cells, spec.dimension, spec.cell_modes))
        with partition.failing_together():
            return space.project(lambda x, own: given(x, partition.cells[own]), spec.degree + 3)

    def _instant_after(self, flow: Equations, velocity: Floats) -> Begin:
        """Pose a step from an own velocity that is too short to change it, and return its start."""
        assert flow.inertia and self._model.time
        shift = 1 / (_INSTANT * (self._model.time.step or write_times(self._model.time)[0]))
        flow.inertia.set_rate(shift, -shift * velocity)
        return partial(from_velocity, own=velocity)

    def _equations_at(self, time: float) -> CoupledEquations:
        """Return the equations with the data of a time, and have the matrices serve them."""
        discretisation, before = self.discretisation, self._solver.coupled
        discretisation.update(self._model.at(time))
        if not self._model.names_time:
            return before
        with self._clock.phase("setup"):
            flow, notes = discretisation.bare_equations()
            equations = discretisation.coupled_equations(flow, self._bounds)
        if notes and not self._has_adjusted:
            self._has_adjusted = True
            self._warnings.append(f"at t = {time:g}, {notes[0]}")
            log.warning(self._warnings[-1])
        if equations.structure.motion is not before.structure.motion:  # it was laid out anew
            raise InputError(
                f"boundary: at t = {time:g} a slip wall gains or loses all its friction"
            )
        self._matrices.tangent.keep_for(flow)
        return equations

    @contextmanager
    def _solving(self) -> Iterator[None]:
        try:
            with self._clock.phase("assemble"), np.errstate(all="ignore"):
                yield
        except Undefined as error:
            raise StepFailed(str(error)) from None

    def _accept(self, solver: CoupledSolver) -> Snapshot:
        """Keep a solve that has converged, and return its state."""
        self.solves += len(solver.flow.newton.history)
        if not solver.converged:
            raise StepFailed(solver.failure)
        self._solver, self._solved_model = solver, self.discretisation.model
        self._top_speed = max(self._top_speed, solver.equations.unknowns.norm(solver.iterate.state))
        return snapshot_of(solver.coupled, solver.point.state)


def _storing(scalar: SolvedScalar) -> SolvedScalar:
    """Give a scalar at the start the rate of storage that its other terms imply."""
    balance, mesh = scalar.balance, scalar.field.basis.mesh
    leaving = balance.conducted[mesh.face_cells[:, 1] < 0].sum() + balance.carried
    stored = balance.heating + balance.source - float(leaving)
    return replace(scalar, balance=replace(balance, stored=stored))
