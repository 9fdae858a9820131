"""This module refuses a mesh that cannot fit in memory, before any memory is spent on it."""

from __future__ import annotations

from rheoforge.errors import InputError
from rheoforge.runtime.native.machine import memory

_GROWTH = 15  # building a mesh takes at least this many times the size of its raw data


def largest_data() -> int:
    """Return the most bytes of raw data from which this machine could build a mesh."""
    return memory() // _GROWTH


def require_memory(size: int) -> None:
    """Refuse a file, or an unpacked array, of `size` bytes if its mesh would not fit in memory."""
    if size > largest_data():
        raise InputError(
            f"the mesh is too large: it has {min(size, 10**99) / 1e9:.3g} GB of data, and about "
            f"{largest_data() / 1e9:.2g} GB would fit in this machine's memory"
        )
