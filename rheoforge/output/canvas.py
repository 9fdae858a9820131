"""What all pictures share: the figure or the user's axes, plain tick labels, and saving."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter

from rheoforge.errors import InputError
from rheoforge.files import writing
from rheoforge.output.notebook import shown_once

_FORMATS = (".png", ".pdf", ".svg", ".jpg")


class WholeLabels(Formatter):
    """Labels each tick with its whole value, as a factor set apart would run into a title."""

    largest = 0.0  # of the ticks

    def set_locs(self, locs: Sequence[float]) -> None:
        self.largest = max(map(abs, locs), default=0.0)

    def __call__(self, x: float, pos: int | None = None) -> str:
        largest = self.largest or abs(x)
        if abs(x) <= 1e-12 * largest:
            return "0"
        if 1e-3 <= largest < 1e5:
            return self.fix_minus(f"{x:.10g}")
        digits, power = f"{x:.9e}".split("e")
        return self.fix_minus(f"{float(digits):.10g}e{int(power)}")


def new_figure(*, is_shown: bool, size: tuple[float, float], dpi: float | None = None) -> Figure:
    """Return an empty figure of `size` inches. Only one that `is_shown` is known to pyplot."""
    if not is_shown:
        return Figure(figsize=size, dpi=dpi, layout="compressed")
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, dpi=dpi, layout="compressed")


def given_axes(ax: object, count: int) -> list[Axes]:
    """Return the user's `ax` as a list, if it holds `count` plain axes."""
    panels = list(np.ravel(np.array(ax, dtype=object)))
    if not all(isinstance(axes, Axes) and axes.name == "rectilinear" for axes in panels):
        raise InputError("ax: expected plain Matplotlib axes; a 3D mesh is drawn in projection")
    if len(panels) != count:
        raise InputError(f"ax: expected {count} axes, one for each panel, not {len(panels)}")
    return panels


def finished(axes: Axes, path: str | os.PathLike[str] | None, dpi: float) -> Figure:
    """Return the figure that holds the axes, and save it if there is a `path`."""
    figure: Any = axes.figure.figure  # the root, if the axes are in a subfigure
    if path is not None:
        with writing(path, _FORMATS) as draft:
            figure.savefig(draft, dpi=dpi, bbox_inches="tight")
    return shown_once(figure)
