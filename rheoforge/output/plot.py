"""Pictures of a solution's fields, with streamlines; in 3D, on slices or on the part's surface."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import ScalarFormatter

from rheoforge.errors import InputError
from rheoforge.output.canvas import WholeLabels, finished, given_axes, new_figure
from rheoforge.output.colours import Options, checked_options, colouring
from rheoforge.output.panels import WALL_STRESS, Panel, Surface, slice_panel, wall_panel
from rheoforge.output.raster import Raster, mirror_faces, planes_of, rasterise
from rheoforge.output.units import Units
from rheoforge.results.fields import scalar_names
from rheoforge.results.results import Results

_DPI = 120
_MOST_SCALARS = 6  # in an overview
_BESIDE, _ABOVE_AND_BELOW = 1.9, 1.0  # inches round a panel, for its labels and its colour bar
_UNCONVERGED = "NOT CONVERGED: the last iterate"


def plot(
    results: Results,
    path: str | os.PathLike[str] | None,
    field: str,
    streamlines: bool,
    slices: Mapping[str, float | None],
    *,
    ax: Axes | Sequence[Axes] | None = None,
    view: str | None = None,
    options: Mapping[str, Any] = {},
) -> Figure:
    """Draw one field, as `Solution.plot` describes. `slices` has positions by axis name."""
    options, units = checked_options(options), Units({}, results.mesh)
    if ax is not None and "figsize" in options:
        raise InputError("figsize: the figure of `ax` has its size already")
    if _is_on_surface(results, field, view, slices):
        is_flat = results.mesh.dimension == 2
        panels = [
            wall_panel(results, units) if is_flat else Surface(results, field).panel(field, units)
        ]
    else:
        rasters = _rasters(results, slices, field, just_one=isinstance(ax, Axes))
        panels = [slice_panel(own, field, units, streamlines=streamlines) for own in rasters]
    colours = _colouring(field, panels, options)
    if ax is None:
        heights = _heights(panels, 6.0, 4.5 if len(panels) == 1 else 3.2)
        width = max(3.0, *(own * panel.ratio for own, panel in zip(heights, panels, strict=True)))
        size = options.get("figsize", (width + _BESIDE, _total(heights)))
        dpi = options.get("dpi")
        figure = new_figure(is_shown=path is None, size=size, layout="constrained", dpi=dpi)
        column = list(figure.subplots(len(panels), squeeze=False, height_ratios=heights)[:, 0])
    else:
        column = given_axes(ax, len(panels))
    _draw(column, panels, colours, "", options)
    if results.time is not None and "title" not in options:
        column[0].title.set_text(f"{column[0].get_title()}; t = {results.time:.6g}")
    if not results.converged:
        if ax is None:
            figure.suptitle(_UNCONVERGED, color="red")
        else:
            column[0].title.set(text=f"{_UNCONVERGED}\n{column[0].get_title()}", color="red")
    return finished(column[0], path, options.get("dpi", _DPI))


def overview(
    results: Results, path: str | os.PathLike[str] | None = None, units: Mapping[str, str] = {}
) -> Figure:
    """Draw the main fields side by side, and save the picture if `path` is given.

    In 3D, the surface comes first, and then a row for each slice. `units` are those of the case.
    """
    shown, rasters = Units(units, results.mesh), _rasters(results, {}, "speed")
    names = ["speed", "pressure", "viscosity", "shear_rate"][: 4 if len(rasters) == 1 else 3]
    names += scalar_names(results)[:_MOST_SCALARS]
    views = {"temperature": _rasters(results, {}, "temperature")} if results.solids else {}
    columns = {
        name: [
            slice_panel(own, name, shown, streamlines=name == "speed")
            for own in views.get(name, rasters)
        ]
        for name in names
    }
    count = 3 if results.mesh.dimension == 3 else 1 if rasters[0].ratio > 2.5 else 2
    # Each band is a row of fields, and each field has a column of panels under one colour bar.
    starts = range(0, len(names), count)
    bands = [{name: columns[name] for name in names[i : i + count]} for i in starts]
    places = [count] * len(bands)  # for columns; the last band may leave some empty
    if results.mesh.dimension == 3:
        surface = Surface(results)
        on_surface = ["pressure", WALL_STRESS] if len(results.walls) else ["pressure"]
        bands.insert(0, {name: [surface.panel(name, shown)] for name in on_surface})
        places.insert(0, len(on_surface))
    width = {1: 7.9, 2: 11.8, 3: 15.0}[count]
    heights = [
        _heights(panels, width / across - _BESIDE, 4.0 if len(panels) == 1 else 2.8)
        for band, across in zip(bands, places, strict=True)
        for panels in [next(iter(band.values()))]
    ]
    totals = list(map(_total, heights))
    figure = Figure(figsize=(width, sum(totals)), layout=ConstrainedLayoutEngine(h_pad=0.08))
    if results.mesh.dimension == 2:  # one grid, so that the panels line up
        grids = list(figure.subplots(len(bands), count, squeeze=False)[:, None])
    else:
        parts = figure.subfigures(len(bands), height_ratios=totals, squeeze=False)[:, 0]
        grids = [
            part.subplots(len(own), across, squeeze=False, height_ratios=own)
            for part, across, own in zip(parts, places, heights, strict=True)
        ]
    for grid, band in zip(grids, bands, strict=True):
        for column, (name, panels) in zip(grid.T, band.items(), strict=False):
            _draw(list(column), panels, _colouring(name, panels, {}), shown.name(name), {})
        for spare in grid[:, len(band) :].ravel():
            spare.set_axis_off()
    if not results.converged:
        figure.suptitle(_UNCONVERGED, color="red")
    elif results.time is not None:
        figure.suptitle(f"t = {shown.text('time', results.time, 6)}")
    return finished(figure.axes[0], path, _DPI)


def _is_on_surface(
    results: Results, field: str, view: str | None, slices: Mapping[str, float | None]
) -> bool:
    """Return whether the boundary is to be drawn, or refuse a view that does not suit the rest."""
    if view not in (None, "surface", "slices"):
        raise InputError(f"view: expected 'surface' or 'slices', not {view!r:.40}")
    if view and results.mesh.dimension == 2:
        raise InputError("view: only a 3D solution has a surface and slices")
    is_sliced = view == "slices" or any(position is not None for position in slices.values())
    if is_sliced and field == WALL_STRESS:
        raise InputError("wall_stress is drawn on the surface, not on slices")
    if is_sliced and view == "surface":
        raise InputError("x, y and z place slices, so they do not go with view='surface'")
    return view == "surface" or field == WALL_STRESS


def _rasters(
    results: Results, slices: Mapping[str, float | None], field: str, *, just_one: bool = False
) -> list[Raster]:
    """Sample the given slices or else three that suit the part, or `just_one`, its broadest."""
    mesh = results.mesh
    if mesh.dimension == 2 or any(position is not None for position in slices.values()):
        return [rasterise(results, plane, field) for plane in planes_of(mesh, slices)]
    planes = planes_of(mesh, {}, mirror_faces(results))
    if just_one:  # the planes are normal to z, y and x
        planes = [planes[np.argmin(np.ptp(mesh.points, axis=0)[::-1] * [1, 1.01, 1.02])]]
    return [rasterise(results, plane, field, may_turn=True) for plane in planes]


def _heights(panels: list[Panel], width: float, tallest: float) -> list[float]:
    return [min(width / panel.ratio, tallest) for panel in panels]


def _total(heights: list[float]) -> float:
    return sum(heights) + _ABOVE_AND_BELOW * len(heights)


def _colouring(name: str, panels: list[Panel], options: Options) -> tuple[ScalarMappable, str]:
    return colouring(name, np.concatenate([panel.values.ravel() for panel in panels]), options)


def _draw(
    column: list[Axes],
    panels: list[Panel],
    colours: tuple[ScalarMappable, Any],
    unit: str,
    options: Options,
) -> None:
    """Draw the panels of one field, and their colour bar."""
    scale, exceeded = colours
    style = {"cmap": scale.cmap, "norm": scale.norm, "alpha": options.get("alpha")}
    style["interpolation"] = options.get("interpolation", "nearest")
    for axes, panel in zip(column, panels, strict=True):
        image = panel.draw(axes, style)
        axes.set_title(panel.title, pad=9)  # clear of the top tick, beside a narrow panel
        axes.set(**{k: options[k] for k in ("xlabel", "ylabel", "xlim", "ylim") if k in options})
    if "title" in options:  # several slices keep their own titles, which say where they lie
        below = f"\n{panels[0].title}" if len(panels) > 1 else ""
        column[0].title.set_text(options["title"] + below)
    if options.get("colorbar", True):
        slimness = float(np.clip(25 * sum(1 / panel.ratio for panel in panels), 10, 35))
        anchor = (1.0 if len(column) == 1 else 0.5, 0.5)
        bar = column[0].figure.colorbar(
            image, ax=column, extend=exceeded, pad=0.03, aspect=slimness, panchor=anchor
        )
        bar.set_label(unit, parse_math=False)
        if isinstance(bar.formatter, ScalarFormatter):
            bar.formatter = WholeLabels()
