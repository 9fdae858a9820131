"""Refusing a mesh that cannot fit in memory, before any is spent on it."""

from __future__ import annotations

from rheoforge.errors import InputError
from rheoforge.runtime.native.machine import memory

_GROWTH = 15  # the least memory that building a mesh takes, over the size of its raw data


def largest_data() -> int:
    return memory() // _GROWTH


def require_room(size: int) -> None:
    """`size` is the bytes of a file, or of an array once it is unpacked."""
    if size > largest_data():
        raise InputError(
            f"the mesh is too large: it has {min(size, 10**99) / 1e9:.3g} GB of data, and about "
            f"{largest_data() / 1e9:.2g} GB would fit in this machine's memory"
        )
