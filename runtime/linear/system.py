"""The condensed system that every linear backend solves.

    [ A  B^T ] [ u ]   [ f ]      u: `block` velocity unknowns on each node (a face, unless fixed)
    [ B  0   ] [ p ] = [ g ]      p: one mean pressure in each cell

A is the sum of the cells' matrices. Each already holds `penalty * weights[cell] * B_T^T B_T`, which
makes A positive definite. `solve` answers for the system without that term, so it adds
`penalty * B^T (weights * g)` to f itself. `weights` is the cell's viscosity over its volume: the
inverse of a diagonal approximation to the Schur complement.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, owners, starts


class NotPositiveDefinite(Exception):
    """A factorisation met a pivot that is not positive."""


class Stalled(NotPositiveDefinite):
    """An iteration made too little progress for its answer to be used. The message says so."""


class Reassemble(Exception):
    """`factorise` or `solve` has changed `penalty`: assemble, factorise and solve again."""


@dataclass(frozen=True, eq=False)
class Embedding:
    """How continuous, piecewise linear velocities look on the nodes, for multigrid.

    A node's unknowns are ordered [component][mode], with Cartesian components and a basis that is
    orthonormal in the mean, whose mode 0 is the constant 1. A corner is one vertex of one node's
    face. On a constrained node the unknowns are confined to the range of its projector P: the
    cells' matrices are P A P + s (I - P), and f and B are already projected.
    """

    points: Floats  # (n_points, dim)
    corner_start: Ints  # (n_nodes + 1)
    corner_points: Ints  # (n_corners)
    corner_modes: Floats  # (n_corners, face_modes): the vertex's hat function on the face
    fixed_points: Bools  # (n_points): on a no-slip face
    point_class: Ints  # (n_points): the same for points that a period identifies
    volumes: Floats  # (n_nodes): each one's share of its cells
    slender: Bools  # (n_nodes): on a cell that is far from round, as a simplex is
    stacks: Ints  # (n_nodes): the same for the two large faces of each flat cell
    long: Bools  # (n_nodes): on a solid cell that is far longer than it is wide
    ends: Bools  # (n_nodes): at either end of such a cell


@dataclass(frozen=True, eq=False)
class Pattern:
    """What stays fixed from one Newton step to the next.

    A slot is one node of one cell. A node has one or two slots, which may lie in the same cell
    (across a period). Two cells may share several nodes, and a cell may have none.
    """

    block: int
    n_nodes: int
    slot_start: Ints  # (n_cells + 1)
    slot_nodes: Ints  # (n_slots)
    divergence: Floats  # (n_slots, block): the rows of B
    centres: Floats  # (n_cells, dim)
    closed_part: Ints  # (n_cells): from 0 for each part whose pressure level is free, else -1
    embedding: Callable[[], Embedding] | None = None  # only the iterative backend calls it

    @property
    def n_cells(self) -> int:
        return len(self.slot_start) - 1

    @property
    def normals(self) -> Floats:
        """(n_slots, dim): B on each face's mean velocity, which is its normal times its area."""
        return self.divergence[:, :: self.block // self.centres.shape[1]]

    @cached_property
    def value_start(self) -> Ints:
        """Where each cell's matrix starts in `values`.

        For its slots i >= j, the row-major block (i, j) is block number i (i + 1) / 2 + j.
        Diagonal blocks are stored whole.
        """
        counts = np.diff(self.slot_start)
        return starts(counts * (counts + 1) // 2 * self.block**2)

    def slot_pairs(self) -> tuple[Ints, Ints]:
        """The slots i >= j of each block in `values`."""
        first = self.slot_start[owners(self.slot_start)]
        pair_start = starts(np.arange(len(first)) - first + 1)
        i = owners(pair_start)
        return i, first[i] + np.arange(len(i)) - pair_start[i]


class Backend(Protocol):
    name: str
    penalty: float  # the multiplier that the next `values` should be assembled with
    refresh_cost: float  # about how many calls of `solve` take as long as a new tangent

    def factorise(self, values: Floats, weights: Floats) -> None:
        """Prepare to solve. Both arrays stay unchanged until the next call."""

    def solve(self, f: Floats, g: Floats, tolerance: float) -> tuple[Floats, Floats]:
        """u (n_nodes, block) and p (n_cells), to about `tolerance` relative to u's energy norm."""
