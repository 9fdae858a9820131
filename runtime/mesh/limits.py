"""Refusing a mesh that cannot fit in memory, before any is spent on it."""

from __future__ import annotations

import os
from contextlib import suppress

from rheoforge.errors import InputError

_GROWTH = 15  # the least memory that building a mesh takes, over the size of its raw data
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory() -> int:
    """The machine's in bytes, or its container's if that is less."""
    size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError), open(path, "rb") as file:  # it may say "max"
            size = min(size, int(file.read()))
    return size


def largest_data() -> int:
    return memory() // _GROWTH


def require_room(size: int) -> None:
    """`size` is the bytes of a file, or of an array once it is unpacked."""
    if size > largest_data():
        raise InputError(
            f"the mesh is too large: it has {min(size, 10**99) / 1e9:.3g} GB of data, and about "
            f"{largest_data() / 1e9:.2g} GB would fit in this machine's memory"
        )
