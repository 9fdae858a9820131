"""A smoother that solves exactly on each cross-section of a duct of long cells.

A long cell ties the faces along its length so tightly that a whole section must move at once.
Without the cells' ends, the matrix falls apart into one plane problem for each section.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, owners, starts
from rheoforge.runtime.linear.cholesky import Cholesky
from rheoforge.runtime.linear.ordering import quick_tree
from rheoforge.runtime.linear.system import Embedding, Pattern

# For fewer of the nodes, patches cost less than the second pair of sweeps that sections need.
_LEAST_SHARE = 0.4
# The factor's size over that of the cells' matrices. It is 2.7 for sections of 160 x 160 cells.
# Cells that lie in no layers, such as stretched Voronoi cells, form one solid and soon exceed it.
_MOST_FILL = 3.0


class Sections:
    """The matrix `part`, from these `blocks` of the cells' matrices, on these `rows` of vectors."""

    def __init__(self, part: Pattern, blocks: Ints, rows: Ints) -> None:
        self._blocks, self._rows = blocks, rows
        self._block, self._factor = part.block, Cholesky(part, quick_tree(part))

    def factorise(self, values: Floats) -> None:
        self._factor.factorise(values.reshape(-1, self._block**2).take(self._blocks, 0).ravel())

    def correct(self, x: Floats, residual: Floats) -> None:
        """Changes x so that these rows have no residual. `residual` is not brought up to date."""
        change = self._factor.solve(residual.reshape(-1, self._block).take(self._rows, 0))
        x.reshape(-1, self._block)[self._rows] += change


def find_sections(pattern: Pattern, embedding: Embedding, position: Ints) -> Sections | None:
    """None unless they pay. Vectors hold node i at `position[i]`."""
    chosen = embedding.long & ~embedding.ends
    if embedding.long.mean() < _LEAST_SHARE or not chosen.any():
        return None
    part = _restricted(pattern, chosen)
    if quick_tree(part).entries > _MOST_FILL * pattern.value_start[-1]:
        return None
    kept, (i, j) = chosen[pattern.slot_nodes], pattern.slot_pairs()
    return Sections(part, np.flatnonzero(kept[i] & kept[j]), position[chosen])


def _restricted(pattern: Pattern, chosen: Bools) -> Pattern:
    kept = chosen[pattern.slot_nodes]
    counts = np.bincount(owners(pattern.slot_start)[kept], minlength=pattern.n_cells)
    cells = np.flatnonzero(counts)
    return Pattern(
        pattern.block,
        int(chosen.sum()),
        starts(counts[cells]),
        (np.cumsum(chosen) - 1)[pattern.slot_nodes[kept]],
        pattern.divergence[kept],
        pattern.centres[cells],
        pattern.closed_part[cells],
    )
