"""Algebraic multigrid for one scalar's mean values on the faces, by pyamg."""

from __future__ import annotations

import numpy as np
from pyamg import ruge_stuben_solver
from scipy.sparse import csr_array

from rheoforge.arrays import Floats
from rheoforge.runtime.linear.unsymmetric.cells import Cells
from rheoforge.runtime.linear.unsymmetric.system import Breakdown

_COARSEST = 200


class RugeStuben:
    """One V-cycle of classical multigrid, for the matrix that has one entry for each pair."""

    def __init__(self, cells: Cells) -> None:
        self._places = cells.rows.astype(np.int32), cells.columns.astype(np.int32)
        self._size = cells.pattern.n_nodes

    def factorise(self, entries: Floats) -> None:
        """Build the levels."""
        self._cycle = ruge_stuben_solver(
            csr_array((entries, self._places), (self._size, self._size)),
            strength=("classical", {"theta": 0.25, "norm": "min"}),
            CF=("RS", {"second_pass": True}),  # closed streamlines need it
            max_coarse=_COARSEST,
            coarse_solver="splu",
        ).aspreconditioner()
        try:
            self.solve(np.ones(self._size))  # pyamg factorises the coarsest level when it is used
        except RuntimeError:
            raise Breakdown("the coarsest matrix is singular") from None

    def solve(self, right: Floats) -> Floats:
        """Return an approximate solution, of shape (n_nodes)."""
        return np.asarray(self._cycle @ right)
