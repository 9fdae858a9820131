"""SciPy's factorisation P A P^T = L U: the fallback for the Cholesky solver, and its check."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.linear.pattern import Pattern
from rheoforge.runtime.linear.symbolic import Tree
from rheoforge.runtime.linear.system import NotPositiveDefinite

if TYPE_CHECKING:
    from scipy.sparse import csc_array


def assemble(pattern: Pattern, values: Floats, position: Ints | None = None) -> csc_array[Any]:
    """Return the sum of the cells' matrices, with node i renumbered to `position[i]`."""
    from scipy.sparse import coo_array, csc_array

    block, size = pattern.block, pattern.block * pattern.n_nodes
    nodes = pattern.slot_nodes if position is None else position[pattern.slot_nodes]
    i, j = pattern.slot_pairs()
    blocks = values.reshape(-1, block, block) * np.where(i == j, 0.5, 1.0)[:, None, None]
    rows, columns = np.broadcast_arrays(
        block * nodes[i, None, None] + np.arange(block)[:, None],
        block * nodes[j, None, None] + np.arange(block),
    )
    half = coo_array((blocks.ravel(), (rows.ravel(), columns.ravel())), (size, size)).tocsc()
    return csc_array(half + half.T)


class SuperLU:
    """A factor of the assembled matrix, with the nodes eliminated in the tree's order."""

    def __init__(self, pattern: Pattern, tree: Tree) -> None:
        self._pattern = pattern
        self._order = tree.arrays["order"]
        self._factor: Any = None

    def factorise(self, values: Floats) -> None:
        """Factorise the matrix, which must be positive definite."""
        from scipy.sparse.linalg import splu

        self._factor = None
        if not np.isfinite(values).all():
            raise NotPositiveDefinite("the matrix is not finite")
        if not self._pattern.n_nodes:
            return
        matrix = assemble(self._pattern, values, np.argsort(self._order))
        try:
            factor = splu(matrix, "NATURAL", 0.0, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise NotPositiveDefinite(str(error)) from None
        # Without row exchanges, U's diagonal holds the squares of Cholesky's pivots.
        if (factor.perm_r != factor.perm_c).any() or not (factor.U.diagonal() > 0).all():
            raise NotPositiveDefinite("a pivot is not positive")
        self._factor = factor

    def solve(self, f: Floats) -> Floats:
        """Return the solution for a load of shape (n_nodes, block)."""
        u = np.empty(f.shape)
        if not u.size:
            return u
        if self._factor is None:
            raise RuntimeError("there is no factorisation to solve with")
        u[self._order] = self._factor.solve(f[self._order].ravel()).reshape(f.shape)
        return u
