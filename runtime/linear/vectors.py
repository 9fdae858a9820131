"""Threaded work on long vectors. Unlike BLAS's, its sums do not depend on the number of threads."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.linear.native import graph_library
from rheoforge.runtime.native.pool import in_ranges

_PIECES_FOR_A_THREAD = 24


def products(x: Floats, vectors: Sequence[Floats], weights: Floats | None = None) -> Floats:
    """Return x's inner product with each vector. They, and the weights, may be longer than x."""
    if weights is not None and weights.size < x.size:
        raise ValueError("the weights are too short")
    sums = np.empty((_pieces(x), len(vectors)))
    _run("vectors_products", x, vectors, x, weights, sums)
    return np.asarray(sums.sum(axis=0))


def dot(a: Floats, b: Floats) -> float:
    """Return the inner product of two arrays of the same shape."""
    return float(products(a.ravel(), [b.ravel()])[0])


def add_combination(x: Floats, vectors: Sequence[Floats], factors: Floats) -> None:
    """Add to x, in place, the sum of the vectors times their factors."""
    if len(factors) != len(vectors):
        raise ValueError("each vector needs a factor")
    _run("vectors_add", x, vectors, factors, x)


def _pieces(x: Floats) -> int:
    return int(-(-x.size // graph_library().lib.VECTOR_PIECE))


def _run(kernel: str, x: Floats, vectors: Sequence[Floats], *arguments: Any) -> None:
    if any(vector.size < x.size or vector.dtype != x.dtype for vector in vectors):
        raise ValueError("a vector is too short, or of another type")
    library, count = graph_library(), len(vectors)
    addresses = np.array([library.address(vector) for vector in vectors], np.uintp)
    grain = _PIECES_FOR_A_THREAD // (count + 1)
    in_ranges(library, kernel, _pieces(x), grain, x.size, count, addresses, *arguments)
