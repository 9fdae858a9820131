"""GMRES, preconditioned on the right: y minimises |r - K M y| over a Krylov space of K M and r.

The norm is weighted, |r|^2 = sum_i weights_i r_i^2, and the inner products run on threads.
"""

from __future__ import annotations

from collections.abc import Callable
from math import hypot, sqrt

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.linear.vectors import add_combination, products

RESTART = 80
# One pass of Gram-Schmidt keeps the basis orthogonal enough for this much progress.
_DEEPEST_CYCLE = 1e-7

Step = Callable[[Floats, Floats], None]


class Gmres:
    """The basis and the weights of restarted GMRES. The caller applies the correction M y.

    `step(r, out)` writes r - K M r: the residual that the preconditioner leaves. That comes free
    with a Gauss-Seidel sweep, and spans the same Krylov space as K M r. `total` sums inner
    products over the MPI ranks.
    """

    def __init__(self, size: int, total: Callable[[Floats], Floats] = np.asarray) -> None:
        self._total, self._triangle = total, np.zeros((0, 0))
        self._rows = np.empty((RESTART + 1, size))  # a row takes memory only once it is used
        self.weights = np.zeros(size)

    def norm(self, r: Floats) -> float:
        """Return the weighted norm of r."""
        return sqrt(self._total(products(r, [r], self.weights))[0])

    def gain(self) -> float:
        """Return the norm of the inverse of K M as far as the last cycle saw it, and at least 1."""
        return float(1 / np.linalg.svd(self._triangle, compute_uv=False).min(initial=1.0))

    def cycle(self, step: Step, r: Floats, reduction: float, limit: int) -> tuple[Floats, int]:
        """Return y and the number of steps taken to cut a non-zero r by the factor `reduction`.

        It stops early after `limit` steps, or when a restart is due.
        """
        rows, initial = list(self._rows), self.norm(r)
        np.divide(r, initial, out=rows[0])
        lengths = [1.0]  # the rows are orthogonal, but not scaled
        triangle = np.zeros((RESTART, RESTART))
        rotations: list[tuple[float, float]] = []
        right = [1.0]
        for k in range(min(limit, RESTART)):
            step(rows[k], rows[k + 1])
            shares = self._total(products(rows[k + 1], rows[: k + 1], self.weights)) / lengths
            add_combination(rows[k + 1], rows[: k + 1], -shares / lengths)
            length = self.norm(rows[k + 1])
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
        self._triangle = triangle[:count, :count]
        factors = np.array(right[:count])
        for i in reversed(range(count)):
            factors[i] /= triangle[i, i]
            factors[:i] -= factors[i] * triangle[:i, i]
        y = np.zeros(len(r))
        add_combination(y, rows[:count], initial * factors / lengths[:count])
        return y, len(lengths) - 1
