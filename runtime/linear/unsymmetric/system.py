"""The condensed system of transported scalars: A x = b, with A = sum_T R_T^T A_T R_T.

R_T picks the unknowns of cell T's nodes, and A_T is dense and unsymmetric. A node is a face, and
its unknowns are ordered [scalar][mode], where mode 0 is the constant. Rows may differ in scale by
any factor. Under MPI a rank holds its own cells' matrices, and b is already summed on shared nodes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from rheoforge.arrays import Floats, Ints, ranks, starts
from rheoforge.runtime.linear.pattern import Pattern


class Singular(Exception):
    """The matrix is singular, or not finite."""


class Breakdown(Singular):
    """A preconditioner does not exist. The matrix itself may yet have a factorisation."""


class UnsymmetricSolver(Protocol):
    """A solver of the system above, for one `Pattern` and many sets of values."""

    name: str
    iterations: list[int]  # the Krylov iterations of each solve, if it has any
    refresh_cost: float  # about how many calls of `solve` take as long as one of `factorise`

    def factorise(self, values: Floats) -> None:
        """Prepare to solve, or raise `Singular`. `values` must not change until the next call."""

    def solve(self, right: Floats, tolerance: float) -> Floats:
        """Return x (n_nodes, block) to this relative tolerance, or raise `Stalled`."""


def value_start(pattern: Pattern) -> Ints:
    """Return where each cell's matrix starts in `values`, as (n_cells + 1).

    The matrix is row-major, and its unknowns are ordered [slot][block].
    """
    return starts((np.diff(pattern.slot_start).astype(np.int64) * pattern.block) ** 2)


def diagonal_places(pattern: Pattern) -> Ints:
    """Return where the diagonals of the cells' matrices lie in `values`, as (n_slots * block)."""
    sizes = np.diff(pattern.slot_start) * pattern.block
    cells, rows = ranks(sizes)
    return np.asarray(value_start(pattern)[cells] + rows * (sizes[cells] + 1))


def require_finite(values: Floats, total: Callable[[bool], float] = float) -> None:
    """Raise `Singular` unless all the values are finite. `total` sums over the MPI ranks."""
    if total(not np.isfinite([values.min(initial=0.0), values.max(initial=0.0)]).all()):
        raise Singular("the matrix is not finite")
