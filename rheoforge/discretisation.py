"""One solve, from a checked problem to its solution."""

from __future__ import annotations

import logging
import weakref
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from rheoforge.errors import InputError, Interrupted, NotConverged
from rheoforge.kernels.cells import cell_kernels
from rheoforge.model.model import Model
from rheoforge.runtime.flow.boundary.data import BoundaryData
from rheoforge.runtime.flow.boundary.inflow import balance_inflow
from rheoforge.runtime.flow.equations import Equations, LawFailure
from rheoforge.runtime.flow.fields import SolvedFlow, fields_of
from rheoforge.runtime.flow.memory import require_memory
from rheoforge.runtime.flow.start import Start, first_iterate
from rheoforge.runtime.flow.tangent import Tangent
from rheoforge.runtime.hho.basis import CellKernels, Polynomials
from rheoforge.runtime.hho.inputs import CellLaws
from rheoforge.runtime.hho.numbering import Numbering
from rheoforge.runtime.hho.space import Space
from rheoforge.runtime.linear.native import graph_library
from rheoforge.runtime.linear.system import NotPositiveDefinite, Stalled
from rheoforge.runtime.native.cache import load_all
from rheoforge.runtime.native.clock import Clock
from rheoforge.runtime.native.pool import pool_library
from rheoforge.runtime.native.threads import using_threads
from rheoforge.runtime.nonlinear.newton import Newton
from rheoforge.runtime.parallel.launch import every_rank, world
from rheoforge.runtime.parallel.partition import Partition
from rheoforge.solution import Solution, solution_of

if TYPE_CHECKING:
    from rheoforge.problem import Problem

log = logging.getLogger("rheoforge")


class Run:
    def __init__(self, problem: Problem, model: Model) -> None:
        self.problem: Problem = weakref.proxy(problem)
        self.settings, self.zones, self.sides, self.probes = (
            model.settings,
            model.zones,
            model.sides,
            model.probes,
        )
        self.model = model
        self.comm: Any = None

    def solve(self, start: Solution | None, threads: int | None) -> Solution:
        if self.settings.linear == "petsc" or every_rank.get():
            self.comm = world()
            from rheoforge.runtime.parallel.mpi import threads_for_a_rank

            threads = threads or threads_for_a_rank(self.comm)
        with using_threads(threads):
            return self._solve(start)

    def _solve(self, start: Solution | None) -> Solution:
        clock, settings = Clock(), self.settings
        notes = list(self.problem.mesh.notes)  # logged when the mesh was built
        with clock.phase("setup"):
            equations = self.equations(start, partial(_note, notes))
            backend = equations.partition.backend(equations.nodes, settings.linear)
            newton = Newton(
                Tangent(equations, backend, clock), settings.tolerance, settings.max_iterations
            )
            del backend
        finish = partial(self._solution, equations, newton, clock, notes)
        try:
            with clock.phase("assemble"), np.errstate(all="ignore"):
                converged = newton.run(self._start(newton.tangent, start))
        except KeyboardInterrupt:
            alone = equations.partition.size == 1
            raise Interrupted(finish(False) if newton.iterate and alone else None) from None
        solution = finish(converged)
        if not converged:
            last = newton.history[-1]["update"] if newton.history else 1.0
            raise NotConverged(
                f"not converged: {newton.failure}; the last update was {last:.2g}, "
                f"against a tolerance of {settings.tolerance:g}",
                solution,
            )
        return solution

    def equations(self, start: Solution | None, note: Callable[[str], None]) -> Equations:
        problem, zones = self.problem, self.zones
        if start and (start.mesh.dimension, start.mesh.axisymmetric) != (
            problem.mesh.dimension,
            problem.mesh.axisymmetric,
        ):
            raise InputError("start: that solution's mesh has another dimension or symmetry")
        for remark in self.model.unused_parameters():
            note(remark)
        builds: list[Callable[[], Any]] = [
            partial(cell_kernels, self.settings.spec),
            zones.materials,
            graph_library,
            pool_library,
        ]
        kernels, materials, *_ = load_all(builds)
        known = list(problem._nodes)
        space, partition = self._space(kernels, known)
        whole = space if partition.size == 1 else Polynomials(kernels, problem.mesh)
        data = BoundaryData(whole, self.sides.sides)
        for remark in balance_inflow(data):
            note(remark)
        suitable = (nodes for nodes in known if nodes.space is space and nodes.suits(data))
        nodes = next(suitable, None) or Numbering(space, data, partition)
        problem._nodes[:] = [nodes]
        laws = CellLaws(space, materials, zones.of_cell, partition)
        equations = Equations(nodes, data, laws, zones.force_moments(space, partition.cells, data))
        for remark in (*self.sides.notes, *data.notes(), *equations.notes):
            note(remark)
        return equations

    def _space(self, kernels: CellKernels, known: list[Numbering]) -> tuple[Space, Partition]:
        mesh, settings = self.problem.mesh, self.settings
        for nodes in known:
            space = nodes.space
            fits = (space.spec, space.gamma) == (settings.spec, settings.gamma)
            if fits and nodes.partition.whole is mesh and nodes.partition.comm == self.comm:
                return space, nodes.partition
        self.problem._nodes.clear()
        partition = Partition(mesh)
        if self.comm is not None:
            from rheoforge.runtime.parallel.mpi import MpiPartition

            partition = MpiPartition(mesh, self.comm)
        require_memory(partition.mesh, settings.spec)
        return Space(kernels, partition.mesh, settings.gamma), partition

    def _start(self, tangent: Tangent, start: Solution | None) -> Start:
        equations = tangent.equations
        accuracy = self.settings.tolerance / 4 if equations.is_linear else 1e-3
        try:
            if start is None:
                return first_iterate(tangent, accuracy)
            from rheoforge.runtime.flow.restart import restart

            return restart(tangent, accuracy, start._fields, start._basis)
        except LawFailure as error:
            raise InputError(f"{error}, at the first guess of the flow") from None
        except Stalled as error:
            raise InputError(f"solver.linear: {error}") from None
        except NotPositiveDefinite:
            raise InputError(": ".join(tangent.why_indefinite())) from None

    def _solution(
        self, equations: Equations, newton: Newton, clock: Clock, notes: list[str], converged: bool
    ) -> Solution:
        assert newton.iterate
        iterate = newton.iterate
        counts = newton.tangent.count, newton.tangent.backend.name
        with clock.phase("output"), np.errstate(all="ignore"):
            balance = newton.balance()
            del newton.tangent  # the factorisation is the largest thing in memory
            fields = fields_of(equations, iterate, balance)
        data, nodes = equations.data, equations.nodes
        flow = SolvedFlow(
            data.polynomials,
            fields,
            equations.partition,
            equations.floor,
            newton.history,
            converged,
            newton.remark,
            *counts,
            nodes.n_free_in_all * nodes.block,
            iterate.dissipation,
            equations.body_force,
            equations.materials.typical,
            data.free_level[data.parts],
        )
        return solution_of(self.model, flow, notes, clock)


def _note(notes: list[str], text: str) -> None:
    notes.append(text)
    log.warning(text)
