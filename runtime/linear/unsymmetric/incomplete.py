"""The incomplete block factorisation A ~ (I + L)(D + U), which keeps only the blocks that A has.

The nodes are eliminated in the order that discards the least fill (Persson and Peraire, SIAM J.
Sci. Comput. 30, 2008). That order follows the streamlines where advection dominates, and the stacks
of flat cells where diffusion does. Without diffusion or closed streamlines the factor is exact.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats, run_heads, starts
from rheoforge.runtime.linear.unsymmetric.cells import Cells
from rheoforge.runtime.native.library import Struct


class Incomplete:
    """The factor of one rank's matrices. Its diagonal blocks are those of all ranks.

    `weights` (n_pairs) are the squared sizes of the blocks, relative to their rows' diagonals.
    `exists` is false if a pivot was singular.
    """

    def __init__(self, cells: Cells, weights: Floats) -> None:
        self._library, self._halo = cells.library, cells.halo
        n, block = cells.pattern.n_nodes, cells.pattern.block
        order, scratch = np.empty(n, np.int64), np.empty((2, n), np.int64)
        self._library.call("incomplete_order", cells.struct, weights, order, *scratch, np.empty(n))
        position = np.argsort(order)
        rows, columns = position[cells.rows], position[cells.columns]
        keys = (rows + n * (columns >= rows)) * n + columns
        by_key = np.argsort(keys)
        heads = run_heads(keys[by_key])
        places = np.empty_like(keys)
        places[by_key] = np.cumsum(heads) - 1
        lists, columns = np.divmod(keys[by_key[heads]], n)
        start, blocks = (
            starts(np.bincount(lists, minlength=2 * n)),
            np.zeros((len(lists), block, block)),
        )
        self._library.call("incomplete_assemble", cells.struct, places, blocks)
        diagonal = blocks[start[n + position]]
        self._halo.add(diagonal)
        blocks[start[n + position]] = diagonal
        self._struct = Struct(
            self._library,
            "Incomplete",
            n_nodes=n,
            order=order,
            start=start,
            columns=columns.astype(np.int32),
            blocks=blocks,
        )
        self.exists = bool(self._library.call("incomplete_factorise", self._struct, np.full(n, -1)))
        try:
            self._repeated_inverses = np.linalg.inv(diagonal[self._halo.repeated])
        except np.linalg.LinAlgError:
            self.exists = False

    def solve(self, right: Floats) -> Floats:
        """Return an approximation to A^-1 right, of shape (n_nodes, block)."""
        x, repeated = np.empty_like(right), self._halo.repeated
        self._library.call("incomplete_solve", self._struct, right, np.empty_like(right), x)
        # On a shared node each rank adds what its own cells cause, but D^-1 right only once.
        x[repeated] -= (right[repeated, None] @ self._repeated_inverses)[:, 0]
        self._halo.add(x)
        return x
