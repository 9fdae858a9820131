"""Running a C kernel on several threads, those of `templates/crew.c`.

OpenMP would hang forked children, and zig has none. Python's threads sleep whenever they meet at
the interpreter's lock, and can take longer to wake than a kernel takes to run.
"""

from __future__ import annotations

import os
import platform
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from rheoforge.runtime.native.library import Library, load_library, template_text
from rheoforge.runtime.native.threads import thread_count

# Those whose calling convention `templates/crew.c` relies on. Others get one thread.
_IS_SUPPORTED = platform.machine() in ("x86_64", "amd64", "aarch64", "arm64")

_idle: list[Any] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


class PerThread:
    """An argument, such as scratch space, of which thread i gets `make(i)`."""

    def __init__(self, make: Callable[[int], Any]) -> None:
        self.make = make


def in_ranges(library: Library, kernel: str, size: int, grain: int, *arguments: Any) -> int:
    """Calls `kernel(first, last, *arguments)` over `size` items, about `grain` or more at a time.

    Returns the least of its results that are not 0, or 0.
    """
    grain = max(grain, 1)
    threads = min(thread_count(), size // grain) if size >= 2 * grain else 1
    least = max(grain, size // (32 * threads))
    job = {"is_ranged": True, "size": size, "least_range": least}
    return _run(library, kernel, threads, (0, size, *arguments), job)


def on_threads(library: Library, kernel: str, threads: int, *arguments: Any) -> int:
    """As `in_ranges`, for a kernel that shares out its own work among up to `threads` calls."""
    return _run(library, kernel, threads, arguments, {})


def _run(
    library: Library, kernel: str, threads: int, arguments: Sequence[Any], job: dict[str, Any]
) -> int:
    if threads <= 1 or not _IS_SUPPORTED:
        own = (each.make(0) if isinstance(each, PerThread) else each for each in arguments)
        return int(library.call(kernel, *own) or 0)
    crews, (address, kinds, has_result) = pool_library(), _declared(library, kernel)
    width = crews.lib.CREW_ARGUMENTS
    words, alive = [0] * (threads * width), []
    pairs = list(zip(kinds, arguments, strict=True))
    number = sum(argument for kind, argument in pairs if kind is None)
    for index, (kind, argument) in enumerate(pair for pair in pairs if pair[0] is not None):
        if isinstance(argument, PerThread):
            alive.append(values := [argument.make(thread) for thread in range(threads)])
            words[index::width] = [_word(library, kind, value) for value in values]
        else:
            words[index::width] = [_word(library, kind, argument)] * threads
    table = crews.ffi.new("uintptr_t[]", words)
    job = job | {"kernel": address, "arguments": table, "threads": threads, "number": number}
    try:
        crew = _idle.pop()
    except IndexError:
        if not (crew := crews.lib.crew_new()):
            raise MemoryError from None
    try:
        result = crews.lib.crew_run(crew, crews.ffi.new("Job *", job))
    finally:
        _idle.append(crew)
    return int(result) if has_result else 0


@cache
def pool_library() -> Library:
    files = {name: template_text(name) for name in ("crew.h", "waiting.h", "crew.c")}
    return load_library("crew", files, files["crew.h"], ("-pthread",))


@cache
def _declared(library: Library, kernel: str) -> tuple[int, list[Any], bool]:
    """Its address, a pointer type to each parameter (None for a double), and if it has a result."""
    ffi = library.ffi
    declaration = ffi.typeof(getattr(library.lib, kernel))
    has_result = declaration.result.kind != "void"
    others = [kind.cname for kind in declaration.args if kind.kind != "pointer"]
    if (
        [name for name in others if name != "int64_t"] not in ([], ["double"])
        or declaration.result.cname not in ("void", "int64_t")
        or len(declaration.args) > pool_library().lib.CREW_ARGUMENTS
    ):
        raise TypeError(f"{kernel} cannot run on threads, as templates/crew.h explains")
    kinds = [
        None if kind.cname == "double" else ffi.typeof(ffi.getctype(kind, "*"))
        for kind in declaration.args
    ]
    return library.address(kernel), kinds, has_result


def _word(library: Library, kind: Any, value: Any) -> int:
    """cffi checks the value's type as it would in a call."""
    return int(library.ffi.cast("uintptr_t", library.ffi.new(kind, library.argument(value))[0]))
