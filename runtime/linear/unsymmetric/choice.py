"""The choice of a solver for the scalars' system, and the change to another if it fails."""

from __future__ import annotations

import logging
import math
from functools import cached_property

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import InputError
from rheoforge.runtime.linear.costs import amount
from rheoforge.runtime.linear.ordering import Ordering
from rheoforge.runtime.linear.pattern import Pattern
from rheoforge.runtime.linear.system import Stalled
from rheoforge.runtime.linear.unsymmetric.direct import DirectSolver
from rheoforge.runtime.linear.unsymmetric.system import (
    Breakdown,
    Singular,
    UnsymmetricSolver,
    value_start,
)
from rheoforge.runtime.native.machine import free_bytes
from rheoforge.runtime.parallel.partition import Halo, Partition

log = logging.getLogger("rheoforge")

# These are the counts of a typical run, and the iterations of each of its solves.
_FACTORISATIONS, _SOLVES, _ITERATIONS = 10, 300, 15
# A solve stalls after the first count, or with "auto" after the second if factorising is cheaper.
_MOST_ITERATIONS, _PATIENCE = 2000, 100
# An iteration's work, in flops of a large matrix product, and the iterative solver's bytes: for
# each entry of the cells' matrices, for each of their blocks, and for each unknown.
_ITERATION_WORK = 90, 900, 600
_ITERATIVE_BYTES = 8, 100, 8 * 50
# Unless it is asked for, a factor takes at most this share of the free memory, as the flow's
# solver may have yet to take its own.
_SHARE = 0.4
# With PETSc, MUMPS is chosen up to this many unknowns, in 2D and in 3D.
_FACTORISED = {2: 4_000_000, 3: 150_000}


def make_solver(
    pattern: Pattern,
    centres: Floats,
    linear: str,
    partition: Partition,
    halo: Halo,
    scalars: int = 1,
) -> UnsymmetricSolver:
    """Return the solver for a pattern whose cells have these `centres` (n_cells, dim).

    PETSc serves an MPI partition. `linear` is "auto", "direct" or "iterative"; on such a partition
    it may also be "petsc", which chooses as "auto" does. Each node holds `scalars` scalars.
    """
    kind = _OneProcess if partition.comm is None else _OnRanks
    return Choice(kind(pattern, centres, partition, halo, scalars), linear)


class _OneProcess:
    """The two solvers of a run without MPI, and their costs."""

    obstacle = "a factorisation does not fit in memory"

    def __init__(
        self, pattern: Pattern, centres: Floats, partition: Partition, halo: Halo, scalars: int
    ) -> None:
        self._pattern, self._centres, self._scalars = pattern, centres, scalars
        self._partition, self._halo = partition, halo

    def direct(self) -> UnsymmetricSolver:
        return DirectSolver(self._pattern, self._ordering.best)

    def iterative(self, is_patient: bool) -> UnsymmetricSolver:
        from rheoforge.runtime.linear.unsymmetric.cells import Cells
        from rheoforge.runtime.linear.unsymmetric.coarse import RugeStuben  # loads SciPy
        from rheoforge.runtime.linear.unsymmetric.iterative import IterativeSolver

        cells = Cells(self._pattern, self._halo)
        coarse = [RugeStuben(cells) for _ in range(self._scalars)]
        limit = _MOST_ITERATIONS
        if not is_patient and self.may_factorise():
            limit = min(limit, max(_PATIENCE, int(self._break_even())))
        return IterativeSolver(cells, coarse, self._partition, limit)

    def may_factorise(self) -> bool:
        return self._direct_bytes() <= free_bytes()

    def starts_direct(self, linear: str) -> bool:
        """Tell whether to begin with a factorisation. Refuse a solver that will not fit."""
        free, needed = free_bytes(), float(np.dot(_ITERATIVE_BYTES, self._counts))
        is_direct = linear == "direct"
        if linear == "auto" and self._direct_bytes() <= max(_SHARE * free, needed):
            is_direct = needed > free or self._break_even() < _ITERATIONS
        if (asked := self._direct_bytes() if is_direct else needed) > free:
            advice = 'linear = "iterative" would fit' if needed <= free else "Use fewer cells"
            raise InputError(
                f"solver.linear: the {'direct' if is_direct else 'iterative'} solver of the "
                f"temperature or the states needs {amount(asked)} more memory for these "
                f"{self._pattern.n_cells} cells, and {amount(free)} is free. {advice}"
            )
        return is_direct

    @cached_property
    def _ordering(self) -> Ordering:
        return Ordering(self._pattern, self._centres)

    @cached_property
    def _counts(self) -> tuple[float, float, float]:
        entries, block = float(value_start(self._pattern)[-1]), self._pattern.block
        return entries, self._scalars * entries / block**2, self._pattern.n_nodes * block

    def _break_even(self) -> float:
        """Return the iterations for each solve at which both solvers take the same time."""
        tree = self._ordering.quick
        work = 2 * _FACTORISATIONS * tree.factorise_work / _SOLVES + tree.solve_work
        return work / float(np.dot(_ITERATION_WORK, self._counts))

    def _direct_bytes(self) -> float:
        try:
            return 2 * 8 * 1.3 * self._ordering.quick.entries
        except MemoryError:
            return math.inf


class _OnRanks(_OneProcess):
    """The two solvers of a run on PETSc, which is optional and so imported late."""

    obstacle = "this PETSc has no MUMPS to change to"

    def direct(self) -> UnsymmetricSolver:
        from rheoforge.runtime.linear.unsymmetric.petsc import MumpsSolver

        return MumpsSolver(self._pattern, self._partition, self._halo, self._scalars)

    def iterative(self, is_patient: bool) -> UnsymmetricSolver:
        from rheoforge.runtime.linear.unsymmetric.cells import Cells
        from rheoforge.runtime.linear.unsymmetric.iterative import IterativeSolver
        from rheoforge.runtime.linear.unsymmetric.petsc import multigrid

        pattern, partition, halo = self._pattern, self._partition, self._halo
        coarse = [multigrid(pattern, partition, halo) for _ in range(self._scalars)]
        return IterativeSolver(Cells(pattern, halo), coarse, partition, _MOST_ITERATIONS)

    def may_factorise(self) -> bool:
        from rheoforge.runtime.linear.unsymmetric.petsc import has_mumps

        return has_mumps()

    def starts_direct(self, linear: str) -> bool:
        nodes = self._partition.sum(self._pattern.n_nodes - len(self._halo.repeated))
        is_small = nodes * self._pattern.block <= _FACTORISED[self._centres.shape[1]]
        is_wanted = linear == "direct" or (linear != "iterative" and bool(is_small))
        return is_wanted and self.may_factorise()


class Choice:
    """A solver that forwards to the direct or the iterative one, and may change once."""

    def __init__(self, solvers: _OneProcess, linear: str) -> None:
        self._solvers, self._linear, self._may_change = solvers, linear, True
        self.iterations: list[int] = []
        self._use(solvers.starts_direct(linear))

    def factorise(self, values: Floats) -> None:
        """Prepare to solve. Change solver if memory runs out, or a preconditioner breaks down."""
        self._values = values
        try:
            self._solver.factorise(values)
            return
        except MemoryError:
            if not (self._is_direct and self._may_change and self._linear == "auto"):
                raise
            reason = "there is no memory left to factorise the scalars' matrix"
        except Breakdown as error:
            if not self._may_factorise():
                raise
            reason = str(error)
        self._change(reason)

    def solve(self, right: Floats, tolerance: float) -> Floats:
        """Return the solution. Change to a factorisation if the iterations stall."""
        try:
            return self._solver.solve(right, tolerance)
        except Stalled as error:
            if not self._may_factorise():
                raise Stalled(f"{error}, and {self._solvers.obstacle}") from None
            reason = str(error)
        try:
            self._change(reason)
        except Singular as error:
            raise Stalled(f"the scalars' matrix is singular: {error}") from None
        return self._solver.solve(right, tolerance)

    def _may_factorise(self) -> bool:
        return self._may_change and not self._is_direct and self._solvers.may_factorise()

    def _change(self, reason: str) -> None:
        say = log.warning if self._is_direct or self._linear == "iterative" else log.info
        say(f"{reason}; changing to {'iterations' if self._is_direct else 'a factorisation'}")
        self._may_change = False
        self._use(not self._is_direct)
        self._solver.factorise(self._values)

    def _use(self, direct: bool) -> None:
        self._is_direct = direct
        is_patient = self._linear == "iterative" or not self._may_change
        self._solver = self._solvers.direct() if direct else self._solvers.iterative(is_patient)
        if not direct:
            self.iterations = self._solver.iterations
        self.name, self.refresh_cost = self._solver.name, self._solver.refresh_cost
        log.debug(f"     the scalars' linear solver: {self.name}")
