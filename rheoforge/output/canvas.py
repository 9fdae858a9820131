"""What all pictures share: the figure or the user's axes, plain tick labels, and saving."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import Formatter, Locator, MaxNLocator

from rheoforge.errors import InputError
from rheoforge.files import writing
from rheoforge.output.notebook import shown_once

_FORMATS = (".png", ".pdf", ".svg", ".jpg")
_Layout = Literal["constrained", "compressed"]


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


class _SpacedTicks(Locator):
    """Places as many round ticks as have room for their labels, whatever the panel's size."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        is_across, limits = axis.axis_name == "x", axis.get_view_interval()
        room = axis.axes.bbox.size[0 if is_across else 1] * 72 / axis.figure.dpi
        room /= FontProperties(size=rcParams["xtick.labelsize"]).get_size_in_points()
        for bins in range(6, 0, -1):
            ticks = MaxNLocator(bins, steps=[1, 2, 2.5, 5], min_n_ticks=1).tick_values(*limits)
            letters = max(map(len, WholeLabels().format_ticks(list(ticks))))
            needed = 0.65 * letters + 1.5 if is_across else 2  # in the heights of a letter
            if room * (ticks[1] - ticks[0]) / abs(limits[1] - limits[0]) >= needed:
                return ticks
        return ticks[ticks >= min(limits)][:1]


def set_plain_ticks(axes: Axes) -> None:
    """Give both axes ticks whose labels neither touch each other nor need a factor."""
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(_SpacedTicks())
        axis.set_major_formatter(WholeLabels())


def new_figure(
    *, is_shown: bool, size: tuple[float, float], layout: _Layout, dpi: float | None = None
) -> Figure:
    """Return an empty figure of `size` inches. Only one that `is_shown` is known to pyplot."""
    if not is_shown:
        return Figure(figsize=size, dpi=dpi, layout=layout)
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, dpi=dpi, layout=layout)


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
