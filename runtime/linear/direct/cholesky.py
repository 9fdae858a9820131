"""The factorisation P A P^T = L L^T of a sum of cells' matrices, by fronts and on threads."""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.linear.direct.fronts import Fronts
from rheoforge.runtime.linear.native import cholesky_library
from rheoforge.runtime.linear.pattern import Pattern
from rheoforge.runtime.linear.symbolic import Tree
from rheoforge.runtime.linear.system import NotPositiveDefinite


class Cholesky:
    """A factor in the order of `tree`. It takes its memory only when it first factorises.

    A `single` factor is computed and stored in single precision, in half the time and memory. Its
    solves are still in double precision, so they invert a symmetric matrix that is close to A.
    """

    def __init__(self, pattern: Pattern, tree: Tree, single: bool = False) -> None:
        self._pattern, self._single, self.tree = pattern, single, tree
        library = cholesky_library(pattern.block, single)
        self._fronts = Fronts(library, tree, pattern.value_start, 1, single)

    @property
    def bytes(self) -> int:
        """Return the memory that the factor and its work space take."""
        return self._fronts.bytes

    def factorise(self, values: Floats) -> None:
        """Factorise the matrix whose `values` are laid out as `Pattern.value_start` says."""
        self._scale = self._fitting_scale(values) if self._single else 1.0
        if not self._fronts.factorise(values, self._scale):
            raise NotPositiveDefinite("a pivot is not positive and finite")

    def solve(self, f: Floats) -> Floats:
        """Return the solution for a load of shape (n_nodes, block)."""
        u = self._fronts.solve(f)
        return self._scale * u if self._single else u

    def _fitting_scale(self, values: Floats) -> float:
        """Return a power of two that brings the matrix within single precision's range."""
        corners = values[self._pattern.value_start[:-1][np.diff(self._pattern.slot_start) > 0]]
        return float(2.0 ** -int(np.frexp(corners.max(initial=0.0))[1]))
