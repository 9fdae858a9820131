"""What a notebook needs and a script does not: a solve's progress, and figures shown once."""

from __future__ import annotations

import io
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger("rheoforge")


class _Progress(logging.Handler):
    """Shows the latest progress line in place of the one before, and keeps every warning."""

    def __init__(self) -> None:
        super().__init__()
        self.width = 0  # of the line that the next one overwrites

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            self.end_line()
            print(record.getMessage(), file=sys.stderr, flush=True)
            return
        line = " ".join(record.getMessage().split())
        print("\r" + line.ljust(self.width), end="", flush=True)
        self.width = len(line)

    def end_line(self) -> None:
        """Leave the latest line standing."""
        if self.width:
            print(flush=True)
        self.width = 0


def _in_kernel() -> bool:
    """Return whether this process is a notebook's kernel."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def showing_progress() -> Iterator[None]:
    """Show a solve's progress on one line of a notebook, unless the user has set up logging."""
    if not _in_kernel() or log.hasHandlers() or log.level != logging.NOTSET:
        yield
        return
    progress = _Progress()
    log.addHandler(progress)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(progress)
        log.setLevel(logging.NOTSET)
        progress.end_line()


def shown_once(figure: Figure) -> Figure:
    """Return the figure, which a notebook then shows once, whether or not it is a cell's value."""
    if _in_kernel():
        vars(figure)["_repr_mimebundle_"] = partial(_as_value, figure)  # IPython asks for this
    return figure


def _as_value(figure: Figure, **_: object) -> dict[str, bytes]:
    """Return the figure's picture, and take it from those that pyplot shows as the cell ends."""
    pyplot = sys.modules.get("matplotlib.pyplot")
    if pyplot and "inline" in pyplot.get_backend():
        pyplot.close(figure)
    picture = io.BytesIO()
    figure.savefig(picture, format="png", bbox_inches="tight")
    return {"image/png": picture.getvalue()}
