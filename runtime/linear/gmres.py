"""GMRES, preconditioned on the right, in a weighted norm and with threaded products."""

from __future__ import annotations

from collections.abc import Callable
from math import hypot, sqrt

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.linear.native import basis_library
from rheoforge.runtime.native.library import Struct
from rheoforge.runtime.native.threads import over_ranges

RESTART = 80
# One pass of Gram-Schmidt keeps the basis orthogonal enough for this much progress.
_DEEPEST_CYCLE = 1e-7
_PIECE = 2048
_PIECES_FOR_A_THREAD = 80

Step = Callable[[Floats, Floats], None]


class Gmres:
    """Finds the y for which a preconditioner M gives the best correction M y.

    `step(r, out)` writes r - K M r: the residual that the preconditioner leaves. That comes free
    with a Gauss-Seidel sweep, and spans the same Krylov space as K M r.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        padded = size + -size % 8
        self._library = basis_library()
        self._rows = np.zeros((RESTART + 1, padded))  # a row takes memory only once it is used
        self._weights = np.zeros(padded)
        self.weights = self._weights[:size]
        self._pieces = -(-padded // _PIECE)
        self._basis = Struct(
            self._library,
            "Basis",
            size=padded,
            piece=_PIECE,
            rows=self._rows,
            weights=self._weights,
        )

    def norm(self, r: Floats) -> float:
        return sqrt(np.einsum("i,i,i->", self.weights, r, r))

    def cycle(self, step: Step, r: Floats, reduction: float, limit: int) -> tuple[Floats, int]:
        """y and the steps taken, to cut a non-zero r by `reduction` within `limit` or a restart."""
        rows, size, initial = self._rows, self._size, self.norm(r)
        np.divide(r, initial, out=rows[0, :size])
        lengths = [1.0]  # the rows are orthogonal, but not scaled
        triangle = np.zeros((RESTART, RESTART))
        rotations: list[tuple[float, float]] = []
        right = [1.0]
        for k in range(min(limit, RESTART)):
            step(rows[k, :size], rows[k + 1, :size])
            shares = self._project(k + 1, rows[k + 1]) / lengths
            length = self._add(-shares / lengths, rows[k + 1])
            column = (np.append(shares, length) / -lengths[k]).tolist()
            column[k] += 1
            lengths.append(length)
            for i, (cos, sin) in enumerate(rotations):
                a, b = column[i : i + 2]
                column[i : i + 2] = cos * a + sin * b, cos * b - sin * a
            pivot = hypot(*column[k:])
            if not 0 < pivot < np.inf:
                break
            rotations.append((column[k] / pivot, column[k + 1] / pivot))
            triangle[: k + 1, k] = *column[:k], pivot
            right[k:] = right[k] * rotations[k][0], -right[k] * rotations[k][1]
            if abs(right[-1]) <= max(reduction, _DEEPEST_CYCLE) or not 1e-100 < length < 1e100:
                break
        count = len(rotations)
        factors = np.array(right[:count])
        for i in reversed(range(count)):
            factors[i] /= triangle[i, i]
            factors[:i] -= factors[i] * triangle[:i, i]
        y = np.zeros(rows.shape[1])
        self._add(initial * factors / lengths[:count], y)
        return y[:size], len(lengths) - 1

    def _project(self, count: int, x: Floats) -> Floats:
        sums = np.empty((self._pieces, count))
        self._run("basis_project", count, x, sums)
        return np.asarray(sums.sum(axis=0))

    def _add(self, factors: Floats, x: Floats) -> float:
        squares = np.empty(self._pieces)
        self._run("basis_add", len(factors), factors, x, squares)
        return sqrt(squares.sum())

    def _run(self, function: str, count: int, *arrays: Floats) -> None:
        call = self._library.call
        over_ranges(
            lambda first, last: call(function, first, last, self._basis, count, *arrays),
            self._pieces,
            _PIECES_FOR_A_THREAD // (count + 2) + 1,
        )
