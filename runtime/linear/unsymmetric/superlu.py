"""SciPy's factorisation P R A Q = L U, where R scales each row by its largest entry."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import splu

from rheoforge.arrays import Floats, owners, take_rows
from rheoforge.runtime.linear.pattern import Pattern
from rheoforge.runtime.linear.unsymmetric.system import Singular


class SuperLU:
    """A factor of the assembled matrix."""

    name, refresh_cost = "superlu", 30.0

    def __init__(self, pattern: Pattern) -> None:
        block, self.iterations = pattern.block, list[int]()
        unknowns = (block * pattern.slot_nodes[:, None] + np.arange(block)).ravel()
        start, columns = take_rows(block * pattern.slot_start, owners(block * pattern.slot_start))
        self._places = unknowns[owners(start)], unknowns[columns]
        self._size = block * pattern.n_nodes
        self._factor: Any = None

    def factorise(self, values: Floats) -> None:
        """Factorise the sum of the cells' matrices."""
        matrix = coo_array((values, self._places), (self._size, self._size)).tocsr()
        self._scales = abs(matrix).max(axis=1).toarray().ravel()
        if not (np.isfinite(self._scales) & (self._scales > 0)).all():
            raise Singular("a row is zero, or not finite")
        try:
            scaled = (diags_array(1 / self._scales) @ matrix).tocsc()
            self._factor = splu(scaled, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise Singular(str(error)) from None

    def solve(self, right: Floats, tolerance: float) -> Floats:
        """Return the solution, to round-off."""
        return np.asarray(self._factor.solve(right.ravel() / self._scales)).reshape(right.shape)
