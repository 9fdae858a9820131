"""Linear maps of arrays that carry their transposes, for which  w . (M x) = (M^T w) . x."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from rheoforge.arrays import Floats, Ints

Map = Callable[[Floats], Floats]


class Linear:
    """A map that is called as a function. `a @ b` is the map that applies b, and then a."""

    __slots__ = ("apply", "transposed")

    def __init__(self, apply: Map, transposed: Map) -> None:
        self.apply, self.transposed = apply, transposed

    def __call__(self, array: Floats) -> Floats:
        return self.apply(array)

    def __matmul__(self, first: Linear) -> Linear:
        return Linear(
            lambda array: self.apply(first.apply(array)),
            lambda weights: first.transposed(self.transposed(weights)),
        )

    def flipped(self) -> Linear:
        """Return the transpose as a map of its own."""
        return Linear(self.transposed, self.apply)


def scaling(factors: Floats | float) -> Linear:
    """Return the product with some factors, entry by entry."""
    # With `operator.mul`, NumPy would take large factors for a temporary, and overwrite them.
    times = partial(np.multiply, factors)
    return Linear(times, times)


def product_with(matrix: Floats) -> Linear:
    """Return the product of a small matrix (a, b), or of a row (b,), with an array (b, n)."""
    return Linear(partial(np.matmul, matrix), lambda w: np.tensordot(matrix.T, w, matrix.ndim - 1))


def dot_with(vectors: Floats) -> Linear:
    """Return the dot product (n,) of vectors (a, n) with these."""
    return Linear(partial(np.einsum, "an,an->n", vectors), partial(np.multiply, vectors))


def taking(index: Ints, size: int) -> Linear:
    """Return the map that picks entries, perhaps repeatedly, along a last axis of `size`."""

    def add_up(weights: Floats) -> Floats:
        outer = weights.shape[: weights.ndim - index.ndim]
        sums = np.empty((*outer, size))
        for row in np.ndindex(outer):
            sums[row] = np.bincount(index.ravel(), weights[row].ravel(), size)
        return sums

    return Linear(lambda array: array.take(index, -1), add_up)


def repeating(counts: Ints | int, size: int) -> Linear:
    """Return the map that repeats each entry, along a last axis of `size`, so many times."""
    return Linear(
        lambda array: array.repeat(counts, -1),
        lambda weights: taking(np.arange(size).repeat(counts), size).transposed(weights),
    )
