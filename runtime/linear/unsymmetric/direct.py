"""The direct solver: a multifrontal factorisation P A P^T = L U, in blocks.

It needs no scaling, because its choice of pivots does not depend on the scales of rows or columns.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.linear.direct.fronts import Fronts
from rheoforge.runtime.linear.native import lu_library
from rheoforge.runtime.linear.pattern import Pattern
from rheoforge.runtime.linear.symbolic import Tree
from rheoforge.runtime.linear.unsymmetric.system import (
    Singular,
    diagonal_places,
    require_finite,
    value_start,
)

# The last pivot of a singular matrix collects the rounding errors of every node, each about this
# share of its diagonal entry.
_ROUNDING = 1e-15


class DirectSolver:
    """An L U factor in the order of `tree`. Its answers do not depend on the number of threads."""

    name = "lu"

    def __init__(self, pattern: Pattern, tree: Tree) -> None:
        self._fronts = Fronts(lu_library(pattern.block), tree, value_start(pattern), sides=2)
        self.iterations: list[int] = []
        self.refresh_cost = 2 * tree.factorise_work / max(tree.solve_work, 1.0)
        position = np.argsort(tree.arrays["order"])[pattern.slot_nodes]
        self._unknowns = (pattern.block * position[:, None] + np.arange(pattern.block)).ravel()
        self._diagonals = diagonal_places(pattern)
        self._rounding = _ROUNDING * max(pattern.n_nodes, 10)

    def factorise(self, values: Floats) -> None:
        """Factorise the sum of the cells' matrices."""
        require_finite(values)
        sums = np.bincount(self._unknowns, abs(values[self._diagonals])).astype(float)
        if not self._fronts.factorise(values, floors=self._rounding * sums):
            raise Singular("a pivot is zero, to within rounding")

    def solve(self, right: Floats, tolerance: float) -> Floats:
        """Return the solution, to round-off."""
        return self._fronts.solve(right)
