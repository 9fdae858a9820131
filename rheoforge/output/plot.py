"""Pictures of a solution's fields, with streamlines; in 3D, on slices."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from rheoforge.arrays import Floats
from rheoforge.errors import InputError
from rheoforge.files import writing
from rheoforge.output.raster import Raster, planes_of, rasterise
from rheoforge.results.fields import AXES, FIELDS, Values, components, no_such_field
from rheoforge.results.results import Results

_FORMATS = (".png", ".pdf", ".svg", ".jpg")
_COLOURS = {"speed": "viridis", "viscosity": "cividis", "shear_rate": "magma", "yielded": "gray"}
_STREAMLINES = 14


def plot(
    results: Results,
    path: str | os.PathLike[str] | None,
    field: str,
    streamlines: bool,
    slices: Mapping[str, float | None],
    *,
    ax: Axes | None = None,
    view: str | None = None,
    options: Mapping[str, Any] = {},
) -> Figure:
    """Draw one field, as `Solution.plot` describes. `slices` has positions by axis name."""
    rasters = [rasterise(results, plane) for plane in planes_of(results.mesh, slices)]
    if field not in (known := _scalars(rasters[0])):
        raise InputError(no_such_field(field, known))
    if path is None:
        from matplotlib import pyplot

        return _draw(pyplot.figure(), results, rasters, [field], streamlines)
    return _saved(_draw(Figure(), results, rasters, [field], streamlines), path)


def overview(results: Results, path: str | os.PathLike[str] | None = None) -> Figure:
    """Draw the main fields side by side, and save the picture if `path` is given."""
    rasters = [rasterise(results, plane) for plane in planes_of(results.mesh, {})]
    fields = ["speed", "pressure", "viscosity", "shear_rate"][: 4 if len(rasters) == 1 else 3]
    figure = _draw(Figure(), results, rasters, fields, streamlines=True)
    return figure if path is None else _saved(figure, path)


def _saved(figure: Figure, path: str | os.PathLike[str]) -> Figure:
    with writing(path, _FORMATS) as draft:
        figure.savefig(draft, dpi=120, bbox_inches="tight")
    return figure


def _scalars(raster: Raster) -> Values:
    """Return all that can be drawn: the speed, each scalar field and each component."""
    scalars = {"speed": np.linalg.norm(raster.fields["velocity"], axis=2)}
    for name, values in raster.fields.items():
        scalars |= components(name, values)
    return scalars


def _draw(
    figure: Figure, results: Results, rasters: list[Raster], names: list[str], streamlines: bool
) -> Figure:
    """Draw a row for each slice and a column for each field. A 2D flow's fields fill a grid."""
    sliced = rasters[0].plane is not None
    columns = len(names) if sliced or len(names) == 1 else 1 if rasters[0].ratio > 2.5 else 2
    width = 6.0 if columns == 1 else 4.0
    rows = rasters if sliced else rasters * (len(names) // columns)
    heights = [min(width / raster.ratio, 2.6 if len(rasters) > 1 else 4.5) for raster in rows]
    figure.set_layout_engine("constrained")
    figure.set_size_inches(columns * (width + 1.6), sum(heights) + 0.85 * len(rows))
    panels = figure.subplots(len(rows), columns, squeeze=False, height_ratios=heights)
    panels = panels.reshape(len(rasters), len(names))
    scalars = [_scalars(raster) for raster in rasters]
    for column, name in enumerate(names):
        norm, extend = _scale(name, np.concatenate([fields[name].ravel() for fields in scalars]))
        for axes, raster, fields in zip(panels[:, column], rasters, scalars, strict=True):
            image = _paint(axes, raster, name, fields[name], norm)
            if streamlines and column == 0:
                _trace(axes, raster, "white" if name in _COLOURS else "black")
        figure.colorbar(image, ax=list(panels[:, column]), extend=extend, pad=0.02, aspect=25)
    if not results.converged:
        figure.suptitle("NOT CONVERGED: the last iterate", color="red")
    return figure


def _scale(name: str, values: Floats) -> tuple[Normalize, str]:
    """Return a colour scale, and which of its ends are exceeded.

    It leaves out the extremes, as a singular corner would otherwise take all the colours.
    """
    logarithmic = name in FIELDS and FIELDS[name].logarithmic
    values = values[np.isfinite(values) & (values > 0 if logarithmic else True)]
    if name == "yielded" or not len(values):
        return Normalize(0, 1), "neither"
    least, low, high, most = np.quantile(values, [0, 0.005, 0.995, 1])
    if logarithmic and high > 10 * low:
        return LogNorm(low, high), "both"
    if most - least <= 1e-9 * abs(most):
        return Normalize(most - (abs(most) / 10 or 1), most + (abs(most) / 10 or 1)), "neither"
    if name != "speed" and 1e-9 * (most - least) < high - low < 0.7 * (most - least):
        return Normalize(low, high), "both"
    return Normalize(least, most), "neither"


def _paint(axes: Axes, raster: Raster, name: str, values: Floats, norm: Normalize) -> AxesImage:
    """Fill one panel with a field's values and the outline of the mesh."""
    low, high = raster.outline.min(axis=(0, 1)), raster.outline.max(axis=(0, 1))
    extent = low[0], high[0], low[1], high[1]
    if isinstance(norm, LogNorm):
        values = np.maximum(values, np.finfo(float).tiny)  # a log scale would leave zeros blank
    style: dict[str, Any] = {
        "cmap": _COLOURS.get(name, "coolwarm"),
        "norm": norm,
        "interpolation": "nearest",
    }
    image = axes.imshow(values, origin="lower", extent=extent, aspect="auto", **style)
    title = name.replace("_", " ") + (f" at {raster.plane}" if raster.plane else "")
    if name == "speed" and "yielded" in raster.fields:
        rigid = np.where(raster.fields["yielded"] < 0.5, 0.7, np.nan)
        shade: dict[str, Any] = {
            "cmap": "gray",
            "vmin": 0,
            "vmax": 1,
            "alpha": 0.75,
            "interpolation": "nearest",
        }
        axes.imshow(rigid, origin="lower", extent=extent, aspect="auto", **shade)
        title += "; grey: unyielded"
    axes.add_collection(LineCollection(list(raster.outline), colors="black", linewidths=0.8))
    axes.set_box_aspect(1 / raster.ratio)
    axes.set(xlabel=AXES[raster.axes[0]], ylabel=AXES[raster.axes[1]], title=title)
    axes.set(xlim=extent[:2], ylim=extent[2:])
    axes.ticklabel_format(scilimits=(-2, 4), useMathText=True)
    return image


def _trace(axes: Axes, raster: Raster, colour: str) -> None:
    """Draw streamlines: the stream function's contours, or else paths of the in-plane velocity."""
    velocity = raster.fields["velocity"]
    in_plane = velocity[:, :, raster.axes]
    if not np.nanmax(np.abs(in_plane), initial=0) > 1e-4 * np.nanmax(np.abs(velocity), initial=0):
        return
    if (psi := raster.fields.get("stream_function")) is None:
        u, v = np.ma.masked_invalid(in_plane).transpose(2, 0, 1)
        density = 0.7 * min(raster.ratio, 1), 0.7 * min(1 / raster.ratio**0.5, 1)
        style: dict[str, Any] = {
            "color": colour,
            "linewidth": 0.6,
            "arrowsize": 0.7,
            "density": density,
        }
        axes.streamplot(raster.across, raster.up, u, v, **style)
        return
    # Closer levels toward both ends, which are walls and the centres of eddies.
    shares = (1 - np.cos(np.pi * (np.arange(_STREAMLINES) + 0.5) / _STREAMLINES)) / 2
    levels = np.unique(np.nanmin(psi) + shares * (np.nanmax(psi) - np.nanmin(psi)))
    style = {"colors": colour, "linewidths": 0.6, "linestyles": "solid"}
    contours = axes.contour(raster.across, raster.up, psi, levels, **style).allsegs
    for level, lines in enumerate(contours):
        for line in (line for line in lines if len(line) > 60):
            place = int(len(line) * (0.2 + 0.6 * (0.382 * level % 1)))  # staggered
            tail, head = line[place], line[place + 2]
            pixel = np.abs(raster.up - tail[1]).argmin(), np.abs(raster.across - tail[0]).argmin()
            if np.dot(head - tail, in_plane[pixel]) < 0:
                tail, head = head, tail
            arrow = {"arrowstyle": "-|>", "color": colour, "linewidth": 0, "mutation_scale": 9}
            axes.annotate("", head, tail, arrowprops=arrow | {"shrinkA": 0, "shrinkB": 0})
