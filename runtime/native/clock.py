"""Where a solve spends its time."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

from rheoforge.runtime.native.cache import build_clock

_PHASES = ("compile", "setup", "assemble", "linear", "estimate", "output")


class Clock:
    """Counts the seconds in each phase, apart from inner phases and compilation."""

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(_PHASES, 0.0)
        self._current: str | None = None
        self._since = perf_counter(), build_clock.seconds

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Count the time within a `with` block towards the phase `name`."""
        outer = self._switch(name)
        try:
            yield
        finally:
            self._switch(outer)

    def _switch(self, name: str | None) -> str | None:
        now, outer = (perf_counter(), build_clock.seconds), self._current
        if outer:
            building = now[1] - self._since[1]
            self.seconds["compile"] += building
            self.seconds[outer] += max(now[0] - self._since[0] - building, 0.0)
        self._current, self._since = name, now
        return outer
