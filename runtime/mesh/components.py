"""This module finds the connected components of a graph, by a vectorised union-find.

It uses NumPy alone, because importing SciPy would slow a short run.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Ints


def lowest_connected(n: int, pairs: Ints) -> Ints:
    """Return the lowest node that the edges `pairs` (m, 2) connect each of `n` nodes to."""
    root = np.arange(n)
    first, second = np.asarray(pairs, dtype=np.int64).reshape(-1, 2).T
    while len(first):
        np.minimum.at(root, np.maximum(first, second), np.minimum(first, second))
        while not np.array_equal(above := root[root], root):
            root = above
        first, second = root[first], root[second]
        apart = first != second
        first, second = first[apart], second[apart]
    return root


def components(n: int, pairs: Ints) -> Ints:
    """Return each node's component (n,), numbered from 0 in the order of their lowest nodes."""
    root = lowest_connected(n, pairs)
    return np.cumsum(root == np.arange(n), dtype=np.int64)[root] - 1
