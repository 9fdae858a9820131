"""Progress and warnings. They go to the logger `rheoforge`, unless a command is printing them.

A command never imports `logging`, which would slow its start.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

_printers: list[Callable[[str], None]] = []


def info(text: str) -> None:
    _say(text, is_warning=False)


def warning(text: str) -> None:
    _say(text, is_warning=True)


@contextmanager
def printed_by(printer: Callable[[str], None]) -> Iterator[None]:
    _printers.append(printer)
    try:
        yield
    finally:
        _printers.remove(printer)


def _say(text: str, is_warning: bool) -> None:
    if _printers:
        _printers[-1](f"warning: {text}" if is_warning else text)
        return
    import logging

    level = logging.WARNING if is_warning else logging.INFO
    logging.getLogger("rheoforge").log(level, "%s", text, stacklevel=3)
