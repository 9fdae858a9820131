"""Small operations on arrays of indices that several mesh modules share."""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Bools, Ints, Ragged


def mask(size: int, indices: Ints) -> Bools:
    """Return `size` truth values that are true at `indices`."""
    result = np.zeros(size, dtype=bool)
    result[indices] = True
    return result


def carried_groups(groups: dict[str, Ints], count: int, sources: Ints) -> dict[str, Ints]:
    """Carry named groups of `count` old cells or faces over to new ones.

    `sources` gives the old one that each new one came from, or -1 if it came from none.
    """
    return {name: np.flatnonzero(mask(count + 1, own)[sources]) for name, own in groups.items()}


def next_in_loop(start: Ints) -> Ints:
    """Return the position of the entry after each one, with every ragged row read as a loop."""
    return Ragged(start, np.arange(start[-1])).following()
