"""Array types, and index arithmetic on ragged arrays (a flat array cut by a `start` array)."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def aligned(size: int) -> Floats:
    """Uninitialised doubles that start on a cache line, so that no vector straddles two."""
    memory = np.empty(size + 8)
    return memory[-memory.__array_interface__["data"][0] // 8 % 8 :][:size]


def starts(counts: Ints) -> Ints:
    """Offsets of consecutive runs of the given lengths, with the total last."""
    result = np.zeros(len(counts) + 1, dtype=np.int64)
    np.cumsum(counts, out=result[1:])
    return result


def owners(start: Ints) -> Ints:
    """For each entry of a ragged array, the row that holds it."""
    return np.repeat(np.arange(len(start) - 1), np.diff(start))


def take_rows(start: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """The `start` array of the chosen rows, and where their entries lie in the flat array."""
    counts = start[rows + 1] - start[rows]
    chosen = starts(counts)
    return chosen, np.repeat(start[rows] - chosen[:-1], counts) + np.arange(chosen[-1])
