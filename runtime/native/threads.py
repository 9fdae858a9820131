"""The number of threads, and Python threads for long tasks that release the interpreter lock."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar, copy_context
from typing import TypeVar

from rheoforge.runtime.native.machine import core_count

Result = TypeVar("Result")

# Several ranges for each thread, so that unequal items or a busy core keep no thread waiting.
_RANGES_PER_THREAD = 4
_count: ContextVar[int | None] = ContextVar("threads", default=None)


def thread_count() -> int:
    """Return the count set by `using_threads`, or else the cores that this process may use."""
    return _count.get() or core_count()


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """Set the number of threads within a `with` block. None leaves it as it is."""
    token = _count.set(count or _count.get())
    try:
        yield
    finally:
        _count.reset(token)


def together(tasks: Sequence[Callable[[], Result]]) -> list[Result]:
    """Run every task at once, the first on the caller's thread, and return their results.

    Each call has its own executor, so nested calls cannot deadlock and a fork inherits none.
    """
    finishers = list(tasks)
    with ExitStack() as stack:
        # Executors refuse work once the main thread has ended. The caller then does it all.
        with suppress(RuntimeError):
            executor = stack.enter_context(futures.ThreadPoolExecutor(len(tasks) or 1))
            for index in range(1, len(tasks)):
                finishers[index] = executor.submit(copy_context().run, tasks[index]).result
        return [finish() for finish in finishers]


def over_ranges(work: Callable[[int, int], Result], size: int, grain: int = 1) -> list[Result]:
    """Call `work(first, last)` on ranges that cover `size` items, and return the results in order.

    A range has at least `grain` items, unless there is only one.
    """
    count = min(_RANGES_PER_THREAD * thread_count(), size // max(grain, 1))
    threads = min(thread_count(), count)
    if threads <= 1:
        return [work(0, size)]
    results: dict[int, Result] = {}
    todo = iter(range(count))

    def drain() -> None:
        for index in todo:
            results[index] = work(size * index // count, size * (index + 1) // count)

    together([drain] * threads)
    return [results[index] for index in range(count)]
