"""The number of threads, and Python threads for long tasks that release the interpreter lock."""

from __future__ import annotations

import os
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Result = TypeVar("Result")

_count: ContextVar[int | None] = ContextVar("threads", default=None)
_idle: list[queue.SimpleQueue[Callable[[], None]]] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def thread_count() -> int:
    """The count set by `using_threads`, else the cores that this process may use."""
    if count := _count.get():
        return count
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    token = _count.set(count or _count.get())
    try:
        yield
    finally:
        _count.reset(token)


def together(tasks: Sequence[Callable[[], Result]]) -> list[Result]:
    """Run every task at once, each on its own thread, the first on the caller's."""
    results: list[Any] = [None] * len(tasks)
    failures: list[BaseException] = []
    count = _count.get()

    def job(index: int, inbox: Any, done: threading.Lock) -> Callable[[], None]:
        def work() -> None:
            try:
                with using_threads(count):
                    results[index] = tasks[index]()
            except BaseException as error:
                failures.append(error)
            _idle.append(inbox)
            done.release()

        return work

    pending = []
    for index in range(1, len(tasks)):
        inbox, done = _worker(), threading.Lock()
        done.acquire()
        pending.append(done)
        inbox.put(job(index, inbox, done))
    try:
        if tasks:
            results[0] = tasks[0]()
    finally:
        for done in pending:
            done.acquire()
    if failures:
        raise failures[0]
    return results


def over_ranges(work: Callable[[int, int], Result], size: int, grain: int = 1) -> list[Result]:
    """Call `work(first, last)` on ranges that cover `size` items, of about `grain` or more each."""
    threads = min(thread_count(), size // max(grain, 1))
    if threads <= 1:
        return [work(0, size)]
    # Ranges shrink towards the end, so that unequal cells or a busy core keep no thread waiting.
    ends, least = [0], max(grain, size // (32 * threads), 1)
    while left := size - ends[-1]:
        share = max(left // (2 * threads), least)
        ends.append(size if left < share + least else ends[-1] + share)
    results: list[Any] = [None] * (len(ends) - 1)
    todo = iter(range(len(results)))

    def drain() -> None:
        for piece in todo:
            results[piece] = work(ends[piece], ends[piece + 1])

    together([drain] * threads)
    return results


def _worker() -> queue.SimpleQueue[Callable[[], None]]:
    try:
        return _idle.pop()
    except IndexError:
        inbox: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        threading.Thread(target=_serve, args=(inbox,), daemon=True).start()
        return inbox


def _serve(inbox: queue.SimpleQueue[Callable[[], None]]) -> None:
    while True:
        inbox.get()()
