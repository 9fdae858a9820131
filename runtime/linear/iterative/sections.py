"""A smoother that solves exactly on the cross-sections of a duct: x += R^T (R A R^T)^-1 R r.

A long cell couples the faces along its length so tightly that a whole section must move at once.
R leaves out the cells' ends, so the matrix falls apart into one plane problem for each section.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats, Ints, owners, starts
from rheoforge.runtime.linear.direct.cholesky import Cholesky
from rheoforge.runtime.linear.ordering import Ordering
from rheoforge.runtime.linear.pattern import Pattern
from rheoforge.runtime.linear.saddle import Embedding, Saddle
from rheoforge.runtime.linear.symbolic import Tree

# Below this share of the nodes, patches cost less than the extra sweeps that sections need.
_LEAST_SHARE = 0.4
# This bounds the factor's size over that of the cells' matrices: 2.7 for sections of 160 x 160.
# Cells that lie in no layers, such as stretched Voronoi cells, form one solid and soon exceed it.
_MOST_FILL = 3.0


class Sections:
    """The factor of R A R^T, whose pattern is `part`.

    It is made of these `blocks` of the cells' matrices, and acts on these `rows` of a vector.
    """

    def __init__(self, part: Pattern, tree: Tree, blocks: Ints, rows: Ints) -> None:
        self._blocks, self._rows = blocks, rows
        self._block, self._factor = part.block, Cholesky(part, tree)

    def factorise(self, values: Floats) -> None:
        """Factorise the sections, given the values of the whole matrix."""
        self._factor.factorise(values.reshape(-1, self._block**2).take(self._blocks, 0).ravel())

    def correct(self, x: Floats, residual: Floats) -> None:
        """Change x so that the sections have no residual. `residual` is not brought up to date."""
        change = self._factor.solve(residual.reshape(-1, self._block).take(self._rows, 0))
        x.reshape(-1, self._block)[self._rows] += change


def find_sections(saddle: Saddle, embedding: Embedding, position: Ints) -> Sections | None:
    """Return the smoother, or None if it would not save time. Node i is at `position[i]`."""
    pattern, chosen = saddle.pattern, embedding.long & ~embedding.ends
    if embedding.long.mean() < _LEAST_SHARE or not chosen.any():
        return None
    kept = chosen[pattern.slot_nodes]
    counts = np.bincount(owners(pattern.slot_start)[kept], minlength=pattern.n_cells)
    cells, nodes = np.flatnonzero(counts), (np.cumsum(chosen) - 1)[pattern.slot_nodes[kept]]
    part = Pattern(pattern.block, int(chosen.sum()), starts(counts[cells]), nodes)
    tree = Ordering(part, saddle.centres[cells]).quick
    if tree.entries > _MOST_FILL * pattern.value_start[-1]:
        return None
    i, j = pattern.slot_pairs()
    return Sections(part, tree, np.flatnonzero(kept[i] & kept[j]), position[chosen])
