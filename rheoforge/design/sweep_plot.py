"""A sweep's picture: its most telling outputs against its first key, with a curve for the rest."""

from __future__ import annotations

import os
from collections.abc import Sequence
from textwrap import wrap

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from rheoforge.arrays import Floats
from rheoforge.design.sweep import Row
from rheoforge.design.sweep_table import SweepTable
from rheoforge.design.sweep_values import Choice, Varied
from rheoforge.files import writing
from rheoforge.formula.units import from_si, kind_of_key
from rheoforge.output.answer import quantity_of
from rheoforge.output.canvas import WholeLabels, set_plain_ticks
from rheoforge.output.units import Units

_MOST_PANELS = 9
_MOST_NAMED = 12  # curves in the legend
_COLOURS = 10  # in Matplotlib's cycle
_LINE = 38  # letters along a panel's height
_WIDE = 30.0  # values that span this ratio get a logarithmic axis


def plot_sweep(table: SweepTable, path: str | os.PathLike[str]) -> None:
    """Draw a table that has at least one solved row."""
    with rc_context({"text.parse_math": False}), writing(path) as draft:  # a name may hold a $
        sweep_figure(table).savefig(draft, dpi=130)


def sweep_figure(table: SweepTable) -> Figure:
    """Return the picture. Its horizontal axis is the first key that takes several numbers."""
    sweep, solved = table.sweep, [row for row in table.rows if row.outputs]
    counts = [len({row.choice[place] for row in solved}) for place in range(len(sweep.varied))]
    numbers = [
        _numbers(own, {row.choice[n] for row in solved}) for n, own in enumerate(sweep.varied)
    ]
    place = max(range(len(counts)), key=lambda n: (counts[n] > 1, numbers[n] is not None))
    across, places = sweep.varied[place], numbers[place]
    label = _short(across.key)
    if places is None:
        x = np.arange(len(across.values), dtype=float)
    else:
        x, label = _in_unit(across, places, sweep.units)
    curves: dict[Choice, list[Row]] = {}
    for row in sorted(table.rows, key=lambda row: (*_others(row, place), x[row.choice[place]])):
        curves.setdefault(_others(row, place), []).append(row)
    curves = {key: rows for key, rows in curves.items() if any(row.outputs for row in rows)}
    paths = [path for path in table.shown if any(path in row.outputs for row in solved)]
    paths = paths[:_MOST_PANELS]
    width = 2 if len(paths) == 4 else min(len(paths), 3)
    height = -(-len(paths) // width)
    size = 4.6 * width + 1.6 + 0.8 * (len(curves) > 1), 3.4 * height + 0.4
    figure = Figure(figsize=size, layout="constrained")
    legend = "\nshaded: 95 % intervals, from the law's uncertainty"
    has_bands = any(row.intervals for row in solved)
    figure.suptitle(_short(sweep.title, 90) + legend * has_bands, fontsize="medium")
    for number, path in enumerate(paths, 1):
        axes = figure.add_subplot(height, width, number)
        heights = _draw(axes, list(curves.values()), x, place, path, sweep.units)
        name = "\n".join(wrap(_short(path, 2 * _LINE), _LINE))  # a derivative's path is long
        axes.set(xlabel=label, ylabel=sweep.units.label(quantity_of(path), name))
        axes.grid(alpha=0.3)
        set_plain_ticks(axes)
        is_logarithmic = places is not None and _suits_logarithms(x[np.isfinite(x)])
        if places is None:
            names = [_short(value.label, 24) for value in across.values]
            axes.set_xticks(x, names)
            if len("".join(names)) > 40:
                axes.set_xticklabels(names, rotation=20, ha="right")
        elif is_logarithmic:
            _set_logarithmic(axes, "x")
        elif (
            len(x) <= _COLOURS
            and all(value.text.isdecimal() for value in across.values)
            and np.ptp(x) < _COLOURS
        ):
            axes.set_xticks(x)
        is_temperature = "temperature" in quantity_of(path)
        if not is_temperature and _span(heights) >= (3 if is_logarithmic else _WIDE**2):
            _set_logarithmic(axes, "y")
    if len(curves) > 1:
        others = [own for n, own in enumerate(sweep.varied) if n != place]
        names = [
            _short(", ".join(own.values[n].label for own, n in zip(others, choice, strict=True)))
            for choice in curves
        ]
        named = slice(None, None, -(-len(curves) // _MOST_NAMED))
        title = ",\n".join(_short(own.key) for own in others)
        figure.legend(
            figure.axes[0].lines[named],
            [f" {own}" for own in names[named]],
            title=title,
            loc="outside right center",
            fontsize="small",
            title_fontsize="small",
        )
    return figure


def _others(row: Row, place: int) -> Choice:
    return row.choice[:place] + row.choice[place + 1 :]


def _numbers(varied: Varied, solved: set[int]) -> Floats | None:
    """Return a key's values, with NaN for a bad one, or None if a solved one is no number."""
    numbers = np.array([value.number for value in varied.values], dtype=float)
    return numbers if np.isfinite(numbers[list(solved)]).all() else None


def _in_unit(varied: Varied, numbers: Floats, units: Units) -> tuple[Floats, str]:
    """Return a key's values in their first unit, or else in that of the case, and their label."""
    if unit := next((value.unit for value in varied.values if value.unit), ""):
        return from_si(numbers, unit), f"{_short(varied.key)} ({unit})"
    key = varied.key.partition("[")[0]
    kind = "flow_rate" if key.endswith(".flow_rate") else kind_of_key(key)
    if not kind or key.startswith("mesh."):  # a mesh has its own unit
        return numbers, _short(varied.key)
    return units.convert(kind, numbers), units.label(kind, _short(varied.key))


def _draw(
    axes: Axes, curves: Sequence[list[Row]], x: Floats, place: int, path: str, units: Units
) -> Floats:
    """Draw one output, with a gap at each failure and a band of intervals. Return its values."""
    heights = []
    for number, rows in enumerate(curves):
        colour = (
            f"C{number}" if len(curves) <= _COLOURS else colormaps["viridis"](number / len(curves))
        )
        found = [
            [row.outputs[path].value, *row.intervals.get(path, [np.nan] * 2)]
            if path in row.outputs
            else [np.nan] * 3
            for row in rows
        ]
        values, low, high = units.convert(quantity_of(path), np.array(found)).T
        at = x[[row.choice[place] for row in rows]]
        axes.plot(at, values, "o-", color=colour, markersize=4)
        if np.isfinite(low).any():
            axes.vlines(at, low, high, color=colour, linewidth=1)  # a lone row has no band
            axes.fill_between(at, low, high, color=colour, alpha=0.2, linewidth=0)
        heights += values[np.isfinite(values)].tolist()
    return np.array(heights)


def _span(values: Floats) -> float:
    """Return the ratio of the greatest value to the least, or 1 unless all are positive."""
    return float(values.max() / values.min()) if values.min() > 0 else 1.0


def _suits_logarithms(values: Floats) -> bool:
    """Return whether values span a wide range, and are spaced more evenly by ratio than by step."""
    steps = np.sort(values)
    if _span(steps) < 8 or len(steps) < 3:
        return _span(steps) >= _WIDE**2
    logarithms = np.log(steps)
    return bool(
        np.diff(logarithms).max() / np.ptp(logarithms) < np.diff(steps).max() / np.ptp(steps)
    )


def _set_logarithmic(axes: Axes, name: str) -> None:
    """Give an axis a logarithmic scale, with plain labels: mathtext is switched off."""
    axes.set(**{f"{name}scale": "log"})
    axis = axes.xaxis if name == "x" else axes.yaxis
    low, high = axis.get_data_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_major_formatter(lambda value, _: WholeLabels()(value))
    axis.set_minor_formatter(NullFormatter())


def _short(text: str, length: int = 44) -> str:
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return text if len(text) <= length else f"{text[: length - 3]}..."
