"""The discrete form of a model: its operators, numbering and ordering, which outlive a solve."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rheoforge.errors import InputError, Interrupted, NotConverged
from rheoforge.kernels.cells import cell_kernels
from rheoforge.model.goals import goals_of
from rheoforge.model.inputs import body_force, zone_law
from rheoforge.model.model import Model
from rheoforge.results.estimate import Estimate, estimate_of
from rheoforge.results.summary import summarised_results
from rheoforge.runtime.flow.adjoint import Goal, adjoint_flow
from rheoforge.runtime.flow.boundary.data import BoundaryData
from rheoforge.runtime.flow.boundary.inflow import balance_inflow
from rheoforge.runtime.flow.defects import Defects, adjoint_defects, flow_defects
from rheoforge.runtime.flow.equations import Equations
from rheoforge.runtime.flow.floor import level_warnings, plug_warnings
from rheoforge.runtime.flow.memory import require_memory
from rheoforge.runtime.flow.nodes import FlowNodes
from rheoforge.runtime.flow.restart import restart
from rheoforge.runtime.flow.solve import FlowSolver
from rheoforge.runtime.flow.start import Start, first_iterate
from rheoforge.runtime.flow.tangent import ExactJacobian, Tangent
from rheoforge.runtime.flow.terms import Iterate
from rheoforge.runtime.hho.basis import CellKernels, Polynomials
from rheoforge.runtime.hho.inputs import CellLaws
from rheoforge.runtime.hho.space import Space
from rheoforge.runtime.linear.native import graph_library
from rheoforge.runtime.native.cache import load_all
from rheoforge.runtime.native.clock import Clock
from rheoforge.runtime.native.pool import pool_library
from rheoforge.runtime.native.threads import using_threads
from rheoforge.runtime.parallel.launch import every_rank, world
from rheoforge.runtime.parallel.partition import Partition
from rheoforge.solution import Solution, coefficients_of, on_solved

log = logging.getLogger("rheoforge")


class Discretisation:
    """Solves a model, and after `update` the next, with whatever it has built that still fits.

    The operators are kept while the mesh, the degree and the stabilisation stay the same. The
    numbering and the ordering also need the same kind of condition on each face.
    """

    def __init__(self, model: Model) -> None:
        self.nodes: FlowNodes | None = None
        self.update(model)

    def update(self, model: Model) -> None:
        """Take new parameters, loads or boundary values. Nothing is built until it is needed."""
        self.model = model
        self.jacobian: ExactJacobian | None = None
        self.estimate: Estimate | None = None  # of the last solve, if that converged

    def solve(
        self, start: Solution | None = None, threads: int | None = None, keep_jacobian: bool = False
    ) -> Solution:
        """Solve the model. With `keep_jacobian`, `jacobian` is then the one at the solution."""
        if (comm := self._communicator()) is not None:
            from rheoforge.model.fingerprint import fingerprint
            from rheoforge.runtime.parallel.agreement import require_agreement
            from rheoforge.runtime.parallel.mpi import threads_for_a_rank

            begun = start and [start.mesh.points, coefficients_of(start)[1].face_velocity]
            require_agreement(comm, fingerprint(self.model) | {"the start": begun})
            threads = threads or threads_for_a_rank(comm)
        with using_threads(threads):
            return self._solve(start, keep_jacobian)

    def equations(self, warnings: list[str], earlier: Polynomials | None = None) -> Equations:
        """Set up the model's equations, adding to `warnings`. `earlier` may lend its operators."""

        def warn(*texts: str) -> None:
            for text in texts:
                warnings.append(text)
                log.warning(text)

        model, zones = self.model, self.model.zones
        builds: list[Callable[[], Any]] = [
            partial(cell_kernels, model.settings.spec),
            lambda: [zone_law(zones, zone) for zone in zones],
            graph_library,
            pool_library,
        ]
        kernels, laws, *_ = load_all(builds)
        space, partition = self._space(kernels, earlier)
        whole = space if partition.size == 1 else Polynomials(kernels, model.mesh)
        data = BoundaryData(whole, model.sides.sides, model.settings.mean_pressure or 0.0)
        warn(*balance_inflow(data))
        if self.nodes is None or not self.nodes.suits(data):
            self.nodes = FlowNodes(space, data, partition)
        cell_laws = CellLaws(space, laws, zones.of_cell, partition)
        with partition.failing_together():
            force = body_force(zones, space, partition.cells, data)
        equations = Equations(self.nodes, data, cell_laws, force)
        warn(*model.sides.notes, *data.notes(), *equations.notes, *level_warnings(equations))
        warn(*plug_warnings(equations), *model.warnings())
        return equations

    def _solve(self, start: Solution | None, keep_jacobian: bool) -> Solution:
        clock, mesh, settings = Clock(), self.model.mesh, self.model.settings
        warnings = list(mesh.notes)  # logged when the mesh was built
        begin: Callable[[Tangent, float], Start] = first_iterate
        basis, solver, is_interrupted, self.estimate = None, None, False, None
        adjoints: dict[Goal, Defects | None] = {}
        if start:
            basis, fields = coefficients_of(start)
            if (start.mesh.dimension, start.mesh.axisymmetric) != (
                mesh.dimension,
                mesh.axisymmetric,
            ):
                raise InputError("start: that solution's mesh has another dimension or symmetry")
            begin = partial(restart, fields=fields, basis=basis)
        with clock.phase("setup"):
            equations = self.equations(warnings, basis)
            coupled = self._coupled(equations, {}) if self.model.is_coupled else None
            tangent = Tangent(equations, equations.nodes.condensed.backend(settings.linear), clock)
        try:
            with clock.phase("assemble"), np.errstate(all="ignore"):
                limits = settings.tolerance, settings.max_iterations
                if coupled:
                    from rheoforge.runtime.coupled.solve import CoupledSolver
                    from rheoforge.runtime.coupled.start import first_scalars

                    scalars = np.concatenate(
                        [first_scalars(t, {}, True) for t in coupled.transports]
                    )
                    solver = CoupledSolver(coupled, tangent, scalars, begin, *limits, clock)
                else:
                    solver = FlowSolver(tangent, begin, *limits)
                solver.run()
            if solver.converged:
                with clock.phase("estimate"), np.errstate(all="ignore"):
                    adjoints = _adjoints(tangent, solver.iterate, goals_of(self.model))
        except KeyboardInterrupt:
            is_interrupted = True
        if solver is None or (is_interrupted and equations.nodes.partition.size > 1):
            raise Interrupted
        failure = solver.failure
        self.jacobian = solver.jacobian() if keep_jacobian and solver.converged else None
        del tangent  # so that the factorisation is freed before the results are made
        try:
            solution = self._solution(solver, adjoints, list(warnings), clock)
        except KeyboardInterrupt:  # the flow is solved, so its results are made after all
            if equations.nodes.partition.size > 1:
                raise
            is_interrupted, solution = True, self._solution(solver, adjoints, warnings, clock)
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

    def _solution(
        self,
        solver: FlowSolver,
        adjoints: dict[Goal, Defects | None],
        warnings: list[str],
        clock: Clock,
    ) -> Solution:
        """Make the solution and its `estimate`. `warnings` have been logged already."""
        with clock.phase("output"), np.errstate(all="ignore"):
            flow = solver.finish()
        on_solved.get()()
        if adjoints:  # there are none for a flow that stopped short
            with clock.phase("estimate"), np.errstate(all="ignore"):
                defects = flow_defects(solver.equations, solver.iterate, flow.fields)
                self.estimate = estimate_of(self.model, flow, defects, adjoints)
        return Solution(summarised_results(self.model, flow, self.estimate, warnings, clock))

    def _coupled(self, equations, bounds):
        from rheoforge.runtime.coupled.equations import CoupledEquations
        from rheoforge.runtime.coupled.structure import Structure

        coupling = self.model.coupling()
        return CoupledEquations(
            equations, coupling, Structure(equations, coupling, self.model.settings.linear), bounds
        )

    def _communicator(self) -> Any:
        return world() if self.model.settings.linear == "petsc" or every_rank.get() else None

    def _space(self, kernels: CellKernels, earlier: Polynomials | None) -> tuple[Space, Partition]:
        mesh, settings, comm = self.model.mesh, self.model.settings, self._communicator()

        def fits(space: Space, whole: object) -> bool:
            return whole is mesh and (space.spec, space.gamma) == (settings.spec, settings.gamma)

        nodes = self.nodes
        if nodes and nodes.partition.comm == comm and fits(nodes.space, nodes.partition.whole):
            return nodes.space, nodes.partition
        self.nodes = nodes = None  # frees the old operators before the new are built
        partition = Partition(mesh)
        if comm is not None:
            from rheoforge.runtime.parallel.mpi import MpiPartition

            partition = MpiPartition(mesh, comm)
        elif isinstance(earlier, Space) and fits(earlier, earlier.mesh):
            return earlier, partition
        require_memory(partition.mesh, settings.spec)
        return Space(kernels, partition.mesh, settings.gamma), partition


def _adjoints(tangent: Tangent, iterate: Iterate, goals: list[Goal]) -> dict[Goal, Defects | None]:
    """Return the defects of each goal's adjoint flow, or None where it has none of its own."""
    states = ((goal, adjoint_flow(tangent, iterate, goal)) for goal in goals)
    return {
        goal: None if state is None else adjoint_defects(tangent.equations, iterate, state)
        for goal, state in states
    }
