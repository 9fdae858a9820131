"""Running a C kernel on the threads of `templates/pool.c`.

OpenMP would hang forked children, and zig has none. Python's threads sleep whenever they meet at
the interpreter's lock, and can take longer to wake than a kernel takes to run.

Every kernel has the type of `templates/kernel.h`. The arguments given here fill, in order, the
fields of the structure that has the kernel's name.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from rheoforge.runtime.native.library import Library, load_library, template_text
from rheoforge.runtime.native.threads import thread_count

# Each caller takes a pool for itself. A forked child has none of its parent's threads.
_idle_pools: list[Any] = []
os.register_at_fork(after_in_child=_idle_pools.clear)


class PerThread:
    """An argument, such as scratch space, of which thread i gets `make(i)`."""

    def __init__(self, make: Callable[[int], Any]) -> None:
        self.make = make


def in_ranges(library: Library, kernel: str, size: int, grain: int, *arguments: Any) -> int:
    """Run a kernel on ranges that cover `size` items, of about `grain` or more each.

    Return the least of its results that are not 0, or 0.
    """
    grain = max(grain, 1)
    threads = min(thread_count(), size // grain) if size >= 2 * grain else 1
    return _run(library, kernel, arguments, threads, size, max(grain, size // (32 * threads)))


def on_threads(library: Library, kernel: str, threads: int, *arguments: Any) -> int:
    """Run a kernel that shares out its own work, on up to `threads` threads.

    It is called that many times, and a thread that is late may leave its call to another.
    """
    threads = max(threads, 1)
    return _run(library, kernel, arguments, threads, threads, 1)


@cache
def pool_library() -> Library:
    """Load the pool's C library."""
    files = {name: template_text(name) for name in ("pool.h", "pool.c")}
    return load_library("pool", files, files["pool.h"], ("-pthread",))


def _run(
    library: Library, kernel: str, arguments: Sequence[Any], threads: int, size: int, least: int
) -> int:
    function, array_type, stride, count = _declared(library, kernel)
    if len(arguments) != count:  # cffi would fill the missing fields with zeros
        raise ValueError(f"{kernel} takes {count} arguments, not {len(arguments)}")
    # `rows` keeps each thread's own arrays alive, and cffi checks their types against the fields.
    convert = library.argument
    rows = [[convert(a.make(0) if type(a) is PerThread else a) for a in arguments]]
    for thread in range(1, threads):
        pairs = zip(arguments, rows[0], strict=True)
        rows.append([convert(a.make(thread)) if type(a) is PerThread else c for a, c in pairs])
    structures = library.ffi.new(array_type, rows)
    if threads == 1:
        return int(function(0, size, structures))
    lib = pool_library().lib
    try:
        pool = _idle_pools.pop()
    except IndexError:
        if not (pool := lib.pool_new()):
            raise MemoryError from None
    try:
        return int(lib.pool_run(pool, function, structures, stride, threads, size, least))
    finally:
        _idle_pools.append(pool)


@cache
def _declared(library: Library, kernel: str) -> tuple[Any, Any, int, int]:
    """Return a kernel, the type of an array of its structures, and one's bytes and field count."""
    ffi, name = library.ffi, f"struct {kernel}"
    count = len(ffi.typeof(name).fields)
    return getattr(library.lib, kernel), ffi.typeof(f"{name}[]"), ffi.sizeof(name), count
