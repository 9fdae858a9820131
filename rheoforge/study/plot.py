"""The picture of a refinement study, on logarithmic axes."""

from __future__ import annotations

import os

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from rheoforge.arrays import Floats
from rheoforge.files import writing
from rheoforge.study.refinement import Study, steps_degree

_MOST_CURVES = 10


def plot_study(study: Study, path: str | os.PathLike[str]) -> None:
    """Draw the errors, or else the changes of the outputs, against the cell size or the degree."""
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axis = figure.subplots()
    by_degree = steps_degree(study.levels)
    sizes = np.array([level["degree" if by_degree else "h"] for level in study.levels])
    (_draw_errors if study.errors else _draw_changes)(axis, study, sizes)
    scale, label = ("linear", "degree k") if by_degree else ("log", "mean cell size h")
    axis.set(xscale=scale, yscale="log", xlabel=label)
    ticks = sizes if study.errors else sizes[1:]
    axis.set_xticks(ticks, [f"{size:.3g}" for size in ticks])
    axis.xaxis.set_minor_locator(NullLocator())
    axis.grid(alpha=0.3)
    if axis.lines:
        for text in figure.legend(loc="outside right upper", fontsize="small").get_texts():
            text.set_parse_math(False)  # a side's name may hold a $
    else:
        axis.set_title("the results are the same at every level")
    with writing(path, (".png", ".pdf", ".svg")) as draft:
        figure.savefig(draft, dpi=130)


def _draw_errors(axis: Axes, study: Study, sizes: Floats) -> None:
    axis.set_ylabel("error")
    for name, errors in study.errors.items():
        if not min(errors[-2:]) > 0:
            continue
        last = study.orders[name][-1]
        label = name if last is None else f"{name}: order {last:.2f}"
        (line,) = axis.plot(sizes, errors, "o-", label=label)
        if order := study.predicted_orders.get(name):
            guide = errors[0] * (sizes / sizes[0]) ** order
            axis.plot(sizes, guide, ":", color=line.get_color(), label=f"predicted {order:.2f}")


def _draw_changes(axis: Axes, study: Study, sizes: Floats) -> None:
    """Draw totals and probes first, as even a box has some twenty outputs on its sides."""
    axis.set_ylabel("change from the level before, over the output's scale")
    moving = [item for item in study.outputs.items() if item[1]["behaviour"] != "steady"]
    moving.sort(key=lambda item: item[0].startswith("boundaries."))
    for path, output in moving[:_MOST_CURVES]:
        changes = np.abs(np.diff(output["values"])) / (output["scale"] or 1.0)
        axis.plot(sizes[1:], np.where(changes > 0, changes, np.nan), "o-", label=path[:40])
