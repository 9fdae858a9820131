"""Small operations on arrays of indices that several mesh modules share."""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Bools, Ints, Ragged


def mask(size: int, indices: Ints) -> Bools:
    """Return `size` truth values that are true at `indices`."""
    result = np.zeros(size, dtype=bool)
    result[indices] = True
    return result


def next_in_loop(start: Ints) -> Ints:
    """Return the position of the entry after each one, with every ragged row read as a loop."""
    return Ragged(start, np.arange(start[-1])).following()
