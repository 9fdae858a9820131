"""What a command needs in order to try many solves: a quiet log, and ranks that fail together."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rheoforge.runtime.parallel.launch import every_rank, world

log = logging.getLogger("rheoforge")

_QUIET = 5.0  # seconds; a longer solve shows its own progress
_PATIENCE = 30.0  # seconds that a rank which has failed waits for the others to fail too


class Ranks:
    """The ranks that share each solve, if there are several."""

    def __init__(self) -> None:
        self._failures = world().Dup() if every_rank.get() else None

    def have_all_failed(self) -> bool:
        """Return whether the run can go on. A rank that fails alone leaves the others waiting."""
        if self._failures is None:
            return True
        arrived, deadline = self._failures.Ibarrier(), time.monotonic() + _PATIENCE
        while not arrived.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.005)
        return True


@contextmanager
def holding_log(warnings: list[str]) -> Iterator[None]:
    """Add to `warnings` those that are logged, and show progress only once it is slow."""
    began = time.monotonic()

    def is_shown(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            warnings.append(record.getMessage())
            return False
        return time.monotonic() - began > _QUIET

    log.addFilter(is_shown)
    try:
        yield
    finally:
        log.removeFilter(is_shown)
