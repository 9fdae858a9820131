"""GMRES for a system K s = b whose operator is near the identity, with estimates of its spectrum.

Arnoldi's process builds an orthonormal basis V of b, K b, K^2 b, ..., and the matrix H for which
K V = V H. The eigenvalues of H, the Ritz values, approach those of K that lie farthest out.
"""

from __future__ import annotations

from collections.abc import Callable
from math import hypot, sqrt

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.linear.vectors import add_combination

# The inner product of one vector with each of several.
Products = Callable[[Floats, list[Floats]], Floats]

_SETTLED = 0.5  # a Ritz value counts once its residual is below this share of it


class Arnoldi:
    """One solve, which stops once the residual's norm is below `target`, or after `most_steps`.

    `steps` counts the products with K, and `left` is the norm of the residual.
    """

    def __init__(
        self,
        apply: Callable[[Floats], Floats],
        products: Products,
        right: Floats,
        target: float,
        most_steps: int,
    ) -> None:
        self._right, self.steps = right, 0
        self._size = self.left = sqrt(products(right, [right])[0])
        self._basis = [right / (self._size or 1.0)]
        self._hessenberg = np.zeros((most_steps + 1, most_steps))
        # The residual lies along the one unit vector that is orthogonal to all of H's columns.
        normal = np.ones(1)
        while self.left > target and (k := self.steps) < most_steps:
            image, column = apply(self._basis[k]), self._hessenberg[: k + 2, k]
            column[:-1] = products(image, self._basis)
            add_combination(image, self._basis, -column[:-1])
            column[-1] = sqrt(products(image, [image])[0])
            self._basis.append(image / (column[-1] or 1.0))
            along = float(normal @ column[:-1])
            if not 0 < (length := hypot(along, column[-1])) < np.inf:
                break
            normal = np.append(normal * column[-1], -along) / length
            self.steps, self.left = k + 1, self._size * abs(normal[0])

    def solution(self) -> Floats:
        """Return s, with its residual added.

        That costs nothing, and solves for any unknowns that the inner product does not see.
        """
        if not (k := self.steps):
            return self._right
        matrix, right = self._hessenberg[: k + 1, :k], self._size * np.eye(1, k + 1)[0]
        shares = np.linalg.lstsq(matrix, right)[0]
        solution = self._right.copy()
        add_combination(solution, self._basis[: k + 1], np.append(shares, 0) - matrix @ shares)
        return solution

    def least_eigenvalue(self) -> float:
        """Return the least real Ritz value that has settled, or 1 if none is less."""
        if not (k := self.steps):
            return 1.0
        values, vectors = np.linalg.eig(self._hessenberg[:k, :k])
        residuals = self._hessenberg[k, k - 1] * abs(vectors[-1])
        counts = (values.imag == 0) & (residuals < _SETTLED * abs(values))
        return float(values.real[counts].min(initial=1.0))
