"""Signals that ask a run to stop, and how they are made to wait while its results are written."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

# Ctrl-C, a batch queue's time limit, and a closed terminal.
_STOPPING = ("SIGINT", "SIGTERM", "SIGHUP")
_ECHO = 1.0  # seconds within which a launcher may pass on a signal that has already arrived


def treat_as_interrupts() -> None:
    """Make each stopping signal act as Ctrl-C does, unless it is ignored, as under nohup."""
    for number in (signal.Signals[name] for name in _STOPPING):
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, signal.default_int_handler)


class Stop:
    """A request to stop. It raises `KeyboardInterrupt` at once, or after `hold` is only noted."""

    def __init__(self) -> None:
        self._asked_at: float | None = None
        self._is_held = False

    @property
    def is_asked(self) -> bool:
        """Whether a signal has come."""
        return self._asked_at is not None

    def hold(self) -> None:
        """Make signals wait, as there is now a result to lose. A second Ctrl-C does not wait."""
        self._is_held = True

    def receive(self, number: int, _: object) -> None:
        """Handle a signal."""
        is_first = self._asked_at is None
        if self._asked_at is None:
            self._asked_at = time.monotonic()
        elif time.monotonic() - self._asked_at < _ECHO:
            return
        if not self._is_held or (number == signal.SIGINT and not is_first):
            raise KeyboardInterrupt


@contextmanager
def stoppable() -> Iterator[Stop]:
    """Yield a `Stop` that receives, within the block, each signal that would interrupt it."""
    stop, numbers = Stop(), [signal.Signals[name] for name in _STOPPING]
    is_main = threading.current_thread() is threading.main_thread()
    taken = [n for n in numbers if is_main and signal.getsignal(n) is signal.default_int_handler]
    try:
        for number in taken:
            signal.signal(number, stop.receive)
        yield stop
    finally:
        for number in taken:
            signal.signal(number, signal.default_int_handler)
