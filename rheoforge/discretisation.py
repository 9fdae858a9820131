"""The discrete form of a model: setting up its equations, and solving them."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from rheoforge.errors import InputError, Interrupted, NotConverged
from rheoforge.kernels.cells import cell_kernels
from rheoforge.model.goals import goals_of
from rheoforge.model.inputs import body_force, zone_law
from rheoforge.model.model import Model
from rheoforge.results.estimate import Estimate, estimate_of
from rheoforge.results.results import Origin
from rheoforge.results.summary import summarised_results
from rheoforge.runtime.flow.adjoint import Goal, adjoint_flow
from rheoforge.runtime.flow.boundary.data import BoundaryData
from rheoforge.runtime.flow.boundary.inflow import balance_inflow
from rheoforge.runtime.flow.defects import Defects, adjoint_defects, flow_defects
from rheoforge.runtime.flow.equations import Equations
from rheoforge.runtime.flow.fields import SolvedFlow
from rheoforge.runtime.flow.floor import level_warnings, plug_warnings
from rheoforge.runtime.flow.nodes import FlowNodes
from rheoforge.runtime.flow.restart import restart
from rheoforge.runtime.flow.solve import FlowSolver
from rheoforge.runtime.flow.start import Start, first_iterate
from rheoforge.runtime.flow.tangent import Tangent
from rheoforge.runtime.flow.terms import Iterate
from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.hho.inputs import CellLaws
from rheoforge.runtime.linear.native import graph_library
from rheoforge.runtime.native.cache import load_all
from rheoforge.runtime.native.clock import Clock
from rheoforge.runtime.native.pool import pool_library
from rheoforge.runtime.native.threads import thread_count, using_threads
from rheoforge.runtime.nonlinear.newton import Progress
from rheoforge.runtime.parallel.launch import every_rank, world
from rheoforge.scaffold import Scaffold
from rheoforge.solution import Solution, coefficients_of, on_solved, results_of

if TYPE_CHECKING:  # only a run with scalars imports these
    from rheoforge.runtime.coupled.equations import CoupledEquations
    from rheoforge.runtime.coupled.solve import CoupledSolver
    from rheoforge.runtime.flow.inertia.term import Inertia
    from rheoforge.runtime.transport.bounds import Bounds
    from rheoforge.runtime.transport.fields import ScalarField

    Solver = FlowSolver | CoupledSolver

Adjoints = dict[Goal, Defects | None]

log = logging.getLogger("rheoforge")


class Discretisation:
    """Solves a model, and after `update` the next, with whatever in its `scaffold` still fits."""

    def __init__(self, model: Model, scaffold: Scaffold | None = None) -> None:
        self.scaffold = scaffold or Scaffold()
        self.update(model)

    @property
    def nodes(self) -> FlowNodes | None:
        """The numbering of the last equations that were set up."""
        return self.scaffold.nodes

    def update(self, model: Model) -> None:
        """Take new parameters, loads or boundary values. Nothing is built until it is needed."""
        self.model, self._is_set_up = model, False
        self.estimate: Estimate | None = None  # of the last solve, if that converged

    def neighbour(self, model: Model) -> Discretisation:
        """Return the discretisation of a model that differs a little, for taking differences.

        It has the same numbering and partition, and this one's operators unless its points have
        moved. If they have, every coefficient keeps its meaning, in bases that follow the points
        smoothly. Its equations raise `InputError` if it has other cells or kinds of side.
        """
        if not self._is_set_up:
            flow = self.bare_equations()[0]
            if self.model.is_coupled:
                self.coupled_equations(flow, {})
        return Discretisation(model, self.scaffold.neighbour())

    def solve(self, start: Solution | None = None, threads: int | None = None) -> Solution:
        """Solve the model."""
        with using_threads(self.agreed_threads(start, threads)):
            return self._solve(start)

    def agreed_threads(self, start: Solution | None, threads: int | None) -> int | None:
        """Return this rank's threads, once all ranks are known to have the same problem."""
        if (comm := self._communicator()) is None:
            return threads
        from rheoforge.model.fingerprint import fingerprint
        from rheoforge.runtime.parallel.agreement import require_agreement
        from rheoforge.runtime.parallel.mpi import threads_for_a_rank

        begun = start and [start.mesh.points, coefficients_of(start)[1].face_velocity]
        require_agreement(comm, fingerprint(self.model) | {"the start": begun})
        return threads or threads_for_a_rank(comm)

    def equations(self, warnings: list[str], earlier: Polynomials | None = None) -> Equations:
        """Set up the model's equations, adding to `warnings`. `earlier` may lend its operators."""
        equations, notes = self.bare_equations(earlier)
        model, data = self.model, equations.data
        notes += *model.sides.notes, *data.notes(), *equations.notes, *level_warnings(equations)
        for note in (*notes, *plug_warnings(equations), *model.warnings()):
            warnings.append(note)
            log.warning(note)
        return equations

    def bare_equations(self, earlier: Polynomials | None = None) -> tuple[Equations, list[str]]:
        """Return the equations, and warnings of any boundary values that had to be adjusted."""
        model, zones = self.model, self.model.zones
        builds: list[Callable[[], Any]] = [
            partial(cell_kernels, model.settings.spec),
            lambda: [zone_law(zones, zone) for zone in zones],
            graph_library,
            pool_library,
        ]
        kernels, laws, *_ = load_all(builds)
        nodes, data = self.scaffold.numbered(model, kernels, self._communicator(), earlier)
        space, partition, notes = nodes.space, nodes.partition, balance_inflow(data)
        self._is_set_up |= not model.is_coupled
        cell_laws = CellLaws(space, laws, zones.of_cell, partition)
        with partition.failing_together():
            force = body_force(zones, space, partition.cells, data, model.density)
        return Equations(nodes, data, cell_laws, force, self._inertia(nodes, data)), notes

    def coupled_equations(self, flow: Equations, bounds: dict[str, Bounds]) -> CoupledEquations:
        """Join the model's scalars, if it has any, to its flow. `bounds` are theirs so far."""
        from rheoforge.runtime.coupled.data import Coupling
        from rheoforge.runtime.coupled.equations import CoupledEquations

        coupling, linear = self.model.coupling() or Coupling(), self.model.settings.linear
        structure, self._is_set_up = self.scaffold.coupled(flow, coupling, linear), True
        return CoupledEquations(flow, coupling, structure, bounds)

    def tangent(self, equations: Equations, clock: Clock) -> Tangent:
        """Return a tangent for the equations, with the linear solver that the model asks for."""
        kinds = bool(equations.inertia), bool(self.model.time)
        backend = equations.nodes.condensed.backend(self.model.settings.linear, *kinds)
        return Tangent(equations, backend, clock)

    def beginning(self, start: Solution | None) -> Callable[[Tangent, float], Start]:
        """Return the way to the flow's first iterate, from an earlier solution or afresh."""
        if start is None:
            return first_iterate
        mesh, (basis, fields) = self.model.mesh, coefficients_of(start)
        if (start.mesh.dimension, start.mesh.axisymmetric) != (mesh.dimension, mesh.axisymmetric):
            raise InputError("start: that solution's mesh has another dimension or symmetry")
        return partial(restart, fields=fields, basis=basis)

    def adjoints(self, tangent: Tangent, iterate: Iterate) -> Adjoints:
        """Return the defects of each goal's adjoint flow, or None where it has none of its own."""
        states = ((goal, adjoint_flow(tangent, iterate, goal)) for goal in goals_of(self.model))
        return {
            goal: None if state is None else adjoint_defects(tangent.equations, iterate, state)
            for goal, state in states
        }

    def solution(
        self,
        solver: Solver,
        flow: SolvedFlow,
        adjoints: Adjoints,
        warnings: list[str],
        clock: Clock,
    ) -> Solution:
        """Make the solution, and its `estimate` if there are `adjoints`.

        `warnings` have been logged already.
        """
        self.estimate = None
        if adjoints:
            with clock.phase("estimate"), np.errstate(all="ignore"):
                self.estimate = self._estimate(solver, flow, adjoints)
        return Solution(summarised_results(self.model, flow, self.estimate, warnings, clock))

    def _estimate(self, solver: Solver, flow: SolvedFlow, adjoints: Adjoints) -> Estimate:
        if isinstance(solver, FlowSolver) or not solver.coupled.parts:
            defects = flow_defects(solver.equations, solver.iterate, flow.fields)
            return estimate_of(self.model, flow, defects, adjoints)
        from rheoforge.results.scalar_estimate import stress_error, with_scalars
        from rheoforge.runtime.coupled.defects import live_inputs, scalar_defects

        live = partial(live_inputs, solver.coupled, flow)
        defects = flow_defects(solver.equations, solver.iterate, flow.fields, live)
        stress = None
        if flow.elasticity:
            from rheoforge.runtime.coupled.stress_defects import stress_defects, with_stress

            stress = stress_defects(solver.coupled, solver.point)
            defects = with_stress(defects, stress, flow)
        estimate = estimate_of(self.model, flow, defects, adjoints)
        if stress and not defects.is_rigid:
            estimate = replace(estimate, stress=stress_error(stress, flow.basis))
        scalars = scalar_defects(solver.coupled, solver.point, flow, defects)
        return with_scalars(estimate, self.model, defects, adjoints, scalars)

    def _solve(self, start: Solution | None, spent: Sequence[Progress] = ()) -> Solution:
        clock, settings = Clock(), self.model.settings
        warnings = list(self.model.mesh.notes)  # logged when the mesh was built
        begin, limits = self.beginning(start), (settings.tolerance, settings.max_iterations)
        solver: Solver | None = None
        is_interrupted, self.estimate, adjoints = False, None, Adjoints()
        with clock.phase("setup"):
            equations = self.equations(warnings, coefficients_of(start)[0] if start else None)
            coupled = self.coupled_equations(equations, {}) if self.model.is_coupled else None
            tangent = self.tangent(equations, clock)
        try:
            with clock.phase("assemble"), np.errstate(all="ignore"):
                if coupled:
                    from rheoforge.runtime.coupled.solve import steady_solver

                    earlier = scalars_of(start)
                    solver = steady_solver(coupled, tangent, clock, earlier, begin, *limits)
                    solver.flow.newton.history[:0] = spent
                else:
                    solver = FlowSolver(tangent, begin, *limits)
                solver.run()
            if solver.converged:
                with clock.phase("estimate"), np.errstate(all="ignore"):
                    adjoints = self.adjoints(tangent, solver.iterate)
        except KeyboardInterrupt:
            is_interrupted = True
        if solver is None or (is_interrupted and equations.nodes.partition.size > 1):
            raise Interrupted
        if start and not (is_interrupted or isinstance(solver, FlowSolver)) and solver.may_retry:
            log.info("the earlier solution led nowhere; starting afresh")
            spent = solver.flow.newton.history
            del solver, coupled, tangent  # the solve changed them, so they are made anew
            return self._solve(None, spent)
        failure = solver.failure
        del tangent  # so that the factorisation is freed before the results are made
        try:
            solution = self._finished(solver, adjoints, list(warnings), clock)
        except KeyboardInterrupt:  # the flow is solved, so its results are made after all
            if equations.nodes.partition.size > 1:
                raise
            is_interrupted, solution = True, self._finished(solver, adjoints, warnings, clock)
        if is_interrupted:
            raise Interrupted(solution)
        if not solution.converged:
            last = solution.history[-1]["update"] if solution.history else 1.0
            raise NotConverged(
                f"not converged: {failure}; the last update was {last:.2g}, "
                f"against a tolerance of {settings.tolerance:g}",
                solution,
            )
        return solution

    def _finished(
        self, solver: Solver, adjoints: Adjoints, warnings: list[str], clock: Clock
    ) -> Solution:
        with clock.phase("output"), np.errstate(all="ignore"):
            flow = solver.finish()
        on_solved.get()()
        solution = self.solution(solver, flow, adjoints, warnings, clock)
        if not solver.converged:
            return solution
        origin = Origin(self.model, flow, solver.settled(), thread_count())
        return Solution(replace(results_of(solution), origin=origin))

    def _inertia(self, nodes: FlowNodes, data: BoundaryData) -> Inertia | None:
        if not (model := self.model).density:
            return None
        from rheoforge.runtime.flow.inertia.term import Inertia  # only such runs need it

        tables = self.scaffold.inertial_cells(nodes)
        operators, partition = tables.operators, nodes.partition
        with partition.failing_together():
            cells = partition.cells[operators.point_cells]
            density = model.density.at(model.zones, operators.points, cells)
        return Inertia(nodes, tables, data, density, bool(model.time), not model.exact)

    def _communicator(self) -> Any:
        return world() if self.model.settings.linear == "petsc" or every_rank.get() else None


class Idle:
    """Holds the discretisation of the last solve. A solve takes it out, so threads share none."""

    def __init__(self) -> None:
        self._held: list[Discretisation] = []

    @contextmanager
    def lent_to(self, model: Model) -> Iterator[Discretisation]:
        """Lend the discretisation for a model, or a new one, and hold that afterwards."""
        try:
            discretisation = self._held.pop()
            discretisation.update(model)
        except IndexError:
            discretisation = Discretisation(model)
        try:
            yield discretisation
        finally:
            self._held[:] = [discretisation]


def scalars_of(solution: Solution | None) -> dict[str, ScalarField]:
    """Return the scalars, by name, from which another solve can start."""
    if solution is None:
        return {}
    results = results_of(solution)
    heat = {"T": results.temperature} if results.temperature else {}
    return {
        **heat,
        **results.states,
        **(results.elasticity.strains if results.elasticity else {}),
    }
