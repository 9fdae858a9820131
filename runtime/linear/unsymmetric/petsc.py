"""The scalars' matrices on PETSc: MUMPS for a whole system, and multigrid for its mean values."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from rheoforge.arrays import Floats, distinct
from rheoforge.runtime.linear.pattern import Pattern
from rheoforge.runtime.linear.petsc.matrices import Numbering
from rheoforge.runtime.linear.petsc.options import calling_petsc
from rheoforge.runtime.linear.unsymmetric.system import (
    Breakdown,
    Singular,
    diagonal_places,
    require_finite,
    value_start,
)
from rheoforge.runtime.parallel.partition import Halo, Partition

_CHUNK = 1 << 18  # numbers handed to PETSc at a time
# Pivots stay on the diagonal, where scales do not matter, unless it all but vanishes.
_MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_cntl_1": 1e-8}
_BOOMER = {"pc_type": "hypre", "pc_hypre_boomeramg_grid_sweeps_coarse": 4}
_GAMG = {"pc_type": "gamg", "pc_gamg_agg_nsmooths": 0, "pc_mg_cycle_type": "w"} | {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "sor",
}
# A matrix is singular if its inverse is this many times larger than that of its diagonal.
_SINGULAR_GAIN = 1e13


def has_mumps() -> bool:
    """Tell whether this PETSc was built with MUMPS."""
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


class PetscInverse:
    """One of PETSc's preconditioners for a sum of cells' matrices. Every rank must call it.

    `options` are its defaults. The user's own begin with `prefix`.
    """

    def __init__(
        self,
        pattern: Pattern,
        partition: Partition,
        halo: Halo,
        prefix: str,
        options: dict[str, Any],
    ) -> None:
        self._pattern, self._halo = pattern, halo
        self._numbering = Numbering(pattern, partition.comm, halo)
        self._options = {prefix + name: value for name, value in options.items()}
        PETSc.garbage_cleanup(partition.comm)  # all ranks must free earlier objects together
        self._matrix = PETSc.Mat().create(partition.comm)
        self._matrix.setSizes((self._numbering.size,) * 2, bsize=pattern.block)
        self._matrix.setType("aij")
        self._matrix.setOptionsPrefix(prefix)
        self._matrix.setUp()
        self._right, self._result = self._matrix.createVecs()
        self._pc = PETSc.PC().create(partition.comm)
        self._pc.setOptionsPrefix(prefix)

    def factorise(self, values: Floats) -> None:
        """Assemble the matrix, and set up the preconditioner."""
        pattern, matrix, start = self._pattern, self._matrix, value_start(self._pattern)
        counts, numbers = np.diff(pattern.slot_start), self._numbering.numbers[pattern.slot_nodes]
        if matrix.isAssembled():
            matrix.zeroEntries()
        for count in distinct(counts[counts > 0]):
            alike, size = np.flatnonzero(counts == count), (count * pattern.block) ** 2
            for cells in np.array_split(alike, min(len(alike), 1 + len(alike) * size // _CHUNK)):
                nodes = numbers[pattern.slot_start[cells, None] + np.arange(count)]
                own = values[start[cells, None] + np.arange(size)]
                matrix.setValuesBlockedRCV(nodes, nodes, own, addv=True)
        matrix.assemble()
        with calling_petsc(self._options):
            self._pc.setOperators(matrix)
            self._pc.setFromOptions()
            self._pc.setUp()
        if self._pc.getFailedReason():
            raise Breakdown("PETSc's factorisation failed")

    def solve(self, right: Floats) -> Floats:
        """Apply the preconditioner. `right` has a row for each of this rank's nodes."""
        is_own, x = self._numbering.is_own, np.zeros(right.shape)
        self._right.array[:] = right[is_own].ravel()
        self._pc.apply(self._right, self._result)
        x[is_own] = self._result.array_r.reshape(-1, *right.shape[1:])
        self._halo.add(x)
        return x


def multigrid(pattern: Pattern, partition: Partition, halo: Halo) -> PetscInverse:
    """Return a cycle for one scalar's mean values: hypre's BoomerAMG, or else PETSc's own."""
    options = _BOOMER if PETSc.Sys.hasExternalPackage("hypre") else _GAMG
    return PetscInverse(replace(pattern, block=1), partition, halo, "scalars_coarse_", options)


class MumpsSolver:
    """A factor by MUMPS, on one rank or many."""

    name, refresh_cost = "petsc, mumps", 10.0

    def __init__(self, pattern: Pattern, partition: Partition, halo: Halo, scalars: int) -> None:
        self._pattern, self._partition, self._halo = pattern, partition, halo
        self._means = range(0, pattern.block, pattern.block // scalars)
        self._inverse = PetscInverse(pattern, partition, halo, "scalars_", _MUMPS)
        self.iterations: list[int] = []

    def factorise(self, values: Floats) -> None:
        """Factorise the sum of all ranks' matrices."""
        require_finite(values, self._partition.sum)
        self._inverse.factorise(values)
        pattern = self._pattern
        diagonals = abs(values[diagonal_places(pattern)]).reshape(-1, pattern.block)
        for mean in self._means:
            source = np.zeros((pattern.n_nodes, pattern.block))
            source[:, mean] = np.bincount(pattern.slot_nodes, diagonals[:, mean])
            self._halo.add(source)
            gain = abs(self._inverse.solve(source)[:, mean]).max()
            if self._partition.sum(not gain < _SINGULAR_GAIN):
                raise Singular("a pivot is zero, to within rounding")

    def solve(self, right: Floats, tolerance: float) -> Floats:
        """Return the solution, to round-off."""
        return self._inverse.solve(right)
