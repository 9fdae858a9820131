"""The report's charts: lines, profiles, residence times, the laws, and Newton's progress."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from rheoforge.arrays import Floats
from rheoforge.output.canvas import set_plain_ticks
from rheoforge.output.units import Units
from rheoforge.results.fields import AXES, at_points, scalar_names
from rheoforge.results.results import Results
from rheoforge.results.sampling import Sample
from rheoforge.results.subdivision import midpoint_rule

if TYPE_CHECKING:
    from rheoforge.results.paths import Paths

_DECADES = 8  # below the greatest rate; slower points are as good as at rest
_MOST_DOTS = 4000
# Each chart of a history: its words, its quantity, and the paths that it draws.
_HISTORY = (
    ("dissipation", "dissipation", r"dissipation"),
    ("rms speed", "rms_speed", r"rms_speed"),
    ("pressure", "pressure", r"boundaries\..*\.pressure"),
    ("Weissenberg number", "", r"weissenberg"),
    ("Reynolds number", "", r"reynolds"),
    ("temperature", "temperature", r"heat\.(min|mean|max)"),
    ("heat flow", "heat_flow", r"boundaries\..*\.heat_flow"),
    ("state", "", r"state\..*\.(min|mean|max)"),
)
_MOST_SCALARS = 6


def line(results: Results, points: Floats, units: Units) -> Figure:
    """Draw the velocity, pressure, shear rate and scalars at the `points` (n, dim) of a line."""
    names = ["velocity", "pressure", "shear_rate", *scalar_names(results)[:_MOST_SCALARS]]
    fields, rows = at_points(results, points, names), -(-len(names) // 3)
    varying = np.flatnonzero(points[-1] != points[0])
    along, words = np.linalg.norm(points - points[0], axis=1), "distance along the line"
    if len(varying) == 1:
        along, words = points[:, varying[0]], AXES[varying[0]]
    figure = Figure(figsize=(11, 3.2 * rows), layout="constrained")
    for number, (name, values) in enumerate(fields.items(), 1):
        axes = figure.add_subplot(rows, 3, number)
        curves = axes.plot(units.convert("length", along), units.convert(name, values))
        if len(curves) > 1:
            place: dict[str, Any] = {
                "loc": "lower center",
                "bbox_to_anchor": (0.5, 1),
                "borderaxespad": 0,
            }
            axes.legend(curves, list(AXES[: len(curves)]), ncols=3, frameon=False, **place)
        _label(axes, units.label("length", words), units.label(name))
    return figure


def profile(entry: Mapping[str, Any], units: Units) -> Figure:
    """Draw the flow per width in each bin, given the profile's `entry` in the summary."""
    own = units.within(entry, "flow_per_width")
    figure = Figure(figsize=(7.5, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(own["positions"], own["flow_per_width"], ".-")
    axes.axhline(own["mean"], color="0.4", linestyle="--", linewidth=1)
    _label(axes, units.label("length", own["along"]), units.label("flow_per_width"))
    return figure


def residence_times(paths: Paths, units: Units) -> Figure | None:
    """Draw how the residence time is distributed. Return None if no particle left in any time."""
    has_left = (paths.exits != "") & (paths.times > 0)
    if not has_left.any():
        return None
    order = np.argsort(paths.times[has_left])
    times, shares = paths.times[has_left][order], 100 * paths.weights[has_left][order]
    # The few particles that creep along a wall take far longer than the rest.
    low, high = times[0] / 1.2, times[int(0.995 * (len(times) - 1))] * 1.2
    is_wide = high > 8 * low
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    density, total = figure.subplots(1, 2)
    density.hist(times, (np.geomspace if is_wide else np.linspace)(low, high, 41), weights=shares)
    total.step(np.r_[low, times], np.r_[0, shares.cumsum()], where="post")
    total.set_ylim(0, 101)
    for axes, words in ((density, "share of the flow (%)"), (total, "share that has left (%)")):
        axes.set(xlim=(low, high), xscale="log" if is_wide else "linear")
        _label(axes, units.label("residence_time"), words)
        if is_wide:
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1e3 * low else (1,)))
            axes.xaxis.set_minor_formatter(NullFormatter())
    return figure


def history(columns: Mapping[str, Floats], units: Units) -> Figure | None:
    """Draw the main columns of history.csv against the time. Return None if none of them varies."""
    panels = []
    for words, quantity, pattern in _HISTORY:
        found = {path: own for path, own in columns.items() if re.fullmatch(pattern, path)}
        # Pressures that are all rounding, as between periodic ends, show beside the walls' stress.
        peers = [own for path, own in columns.items() if path.endswith(".wall_stress.max")]
        peers = [*found.values(), *peers * (quantity == "pressure")]
        size = max((np.fmax.reduce(abs(own), initial=0) for own in peers), default=0)
        spans = {path: np.fmax.reduce(own) - np.fmin.reduce(own) for path, own in found.items()}
        varying = [path for path in found if spans[path] > 1e-6 * size]
        if varying:
            panels.append((words, quantity, sorted(varying, key=spans.__getitem__)[:-5:-1]))
    if not panels:
        return None
    rows = -(-len(panels) // 3)
    figure = Figure(figsize=(11, 3.2 * rows), layout="constrained")
    for number, (words, quantity, paths) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, min(len(panels), 3), number)
        for path in paths:
            label = f"{path.removeprefix('boundaries.')[:40]!a}"[1:-1].replace("$", r"\$")
            axes.plot(columns["time"], units.convert(quantity, columns[path]), label=f" {label}")
        axes.legend(fontsize="small")
        _label(axes, units.label("time"), units.label(quantity, words))
    return figure


def _label(axes: Axes, across: str, up: str) -> None:
    axes.set(xlabel=across, ylabel=up)
    axes.grid(alpha=0.3)
    set_plain_ticks(axes)


def flow_curves(results: Results, units: Units) -> Figure | None:
    """Draw each law over the shear rates that occurred. Return None for a fluid at rest.

    A law whose inputs vary in space has no single curve, so it is drawn as dots.
    """
    cells, points, weights = midpoint_rule(results.mesh, 1 + (results.mesh.n_cells < 20_000))
    sample = Sample(results, cells, points)
    rates, viscosities = sample.shear_rate, sample.viscosity
    if not rates.max() > 0:
        return None
    moving = rates > rates.max() / 10**_DECADES
    span = np.geomspace(rates[moving].min() / 1.5, rates.max() * 1.5, 201)
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    viscosity, stress, volume = figure.subplots(1, 3, sharex=True)
    for number, zone in enumerate(results.zones):
        own = np.flatnonzero(moving & (results.zones.of_cell[cells] == number))
        if not len(own):
            continue
        own = own[:: -(-len(own) // _MOST_DOTS)]
        name, fluid, inputs = zone.region, zone.fluid, sample.inputs(zone, own)
        if fluid.law.is_tensor or any(np.ndim(value) for value in inputs.values()):
            rate, eta, mark = rates[own], viscosities[own], "."
        else:
            rate, eta, mark = span, fluid.law.kernel().evaluate(span, inputs)[0], "-"
        label = f"region {name[:30]!a}".replace("$", r"\$") if name else "fluid"
        viscosity.loglog(rate, units.convert("viscosity", eta), mark, markersize=2, label=label)
        stress.loglog(rate, units.convert("stress", eta * rate), mark, markersize=2)
        for end in fluid.fitted_range or ():
            if span[0] < end < span[-1]:
                viscosity.axvline(end, color="C3", linestyle=":", label="end of the fitted range")
    if len(viscosity.lines) > 1:
        viscosity.legend(fontsize="small")
    volume.hist(rates[moving], span[::5], weights=100 * weights[moving] / weights.sum())
    labels = {viscosity: units.label("viscosity"), stress: units.label("stress", "shear stress")}
    labels[volume] = "share of the volume (%)"
    for axes, label in labels.items():
        axes.set(xlabel=units.label("shear_rate"), ylabel=label, xscale="log")
        axes.grid(alpha=0.3)
    return figure


def convergence(results: Results) -> Figure:
    """Draw the relative update of the velocity at each linear solve."""
    figure = Figure(figsize=(5.5, 3), layout="constrained")
    axes = figure.subplots()
    updates = np.array([step["update"] for step in results.history], dtype=float)
    axes.semilogy(np.arange(1, len(updates) + 1), np.maximum(updates, 1e-17), "o-")
    axes.set(xlabel="linear solve", ylabel="relative velocity update")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(alpha=0.3)
    return figure
