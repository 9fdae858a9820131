"""The panels of a picture: a field on a slice, on the surface of a part, or along 2D walls."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm

from rheoforge.arrays import Floats, owners
from rheoforge.errors import InputError
from rheoforge.output.canvas import set_plain_ticks
from rheoforge.output.colours import COLOURS
from rheoforge.output.mesh_plot import edge_points
from rheoforge.output.raster import WIDEST, Raster, mesh_for
from rheoforge.output.surface_image import Projection, best_view, draw_directions, project, shadows
from rheoforge.output.units import Units
from rheoforge.results.fields import (
    AXES,
    GRADIENTS,
    Values,
    components,
    field_names,
    in_cells,
    in_words,
    no_such_field,
)
from rheoforge.results.results import Results
from rheoforge.results.sampling import NO_HEAT, Sample
from rheoforge.results.zones import scalar_values
from rheoforge.runtime.flow.totals import wall_shear
from rheoforge.runtime.mesh.mesh import Mesh, boundary_faces

WALL_STRESS = "wall_stress"
_STREAMLINES = 14
_SURFACE_PIXELS = 700
_DIRECTIONS = 0.075  # the length of the arrows of x, y and z, as a share of the picture

Style = dict[str, Any]  # the keywords of `imshow` that set its colours


@dataclass(frozen=True, eq=False)
class Panel:
    """One view of one field, ready to be drawn once its colours are chosen."""

    values: Floats  # all that it shows, NaN where it shows none
    ratio: float  # of its width to its height
    title: str
    draw: Callable[[Axes, Style], ScalarMappable]


def slice_panel(raster: Raster, name: str, units: Units, *, streamlines: bool) -> Panel:
    """Return the panel of a field in 2D, or on a slice."""
    values = units.convert(name, _scalar(raster.fields, name))
    title = in_words(name)
    if plane := raster.plane:
        title += f" at {AXES[plane.axis]} = {units.text('length', plane.position, 6)}"
    is_shaded = name == "speed" and "yielded" in raster.fields
    scale = units.convert("length", 1.0)
    raster = raster._replace(
        across=scale * raster.across, up=scale * raster.up, outline=scale * raster.outline
    )

    def draw(axes: Axes, style: Style) -> ScalarMappable:
        low, high = raster.outline.min(axis=(0, 1)), raster.outline.max(axis=(0, 1))
        place: Style = {"origin": "lower", "extent": (low[0], high[0], low[1], high[1])}
        image = axes.imshow(_visible(values, style), aspect="auto", **place, **style)
        if is_shaded:
            rigid = np.where(raster.fields["yielded"] < 0.5, 0.7, np.nan)
            grey: Style = {"cmap": "gray", "vmin": 0, "vmax": 1, "interpolation": "nearest"}
            axes.imshow(rigid, aspect="auto", alpha=0.75, **place, **grey)
        axes.add_collection(LineCollection(list(raster.outline), colors="black", linewidths=0.8))
        if streamlines:
            _trace(axes, raster, "white" if name.partition(".")[0] in COLOURS else "black")
        _frame(axes, raster.axes, low, high, raster.ratio, units)
        return image

    return Panel(values, raster.ratio, title + "; grey: unyielded" * is_shaded, draw)


class Surface:
    """The surface of a 3D part that `field` fills, from a side that shows its walls."""

    def __init__(self, results: Results, field: str = "speed") -> None:
        self.results, self.mesh = results, mesh_for(results, field)
        mesh, has_walls = self.mesh, len(results.walls) and self.mesh is results.mesh
        view = best_view(mesh, results.walls if has_walls else boundary_faces(mesh))
        self.seen = project(mesh, view, cuts=2 * results.degree + 2, pixels=_SURFACE_PIXELS)
        self.darkness = shadows(self.seen)

    def panel(self, name: str, units: Units) -> Panel:
        """Return the panel of a field on this surface."""
        results, seen = self.results, self.seen
        if name == WALL_STRESS:
            values = seen.flat(_wall_stress(results)[seen.faces], np.nan)
        else:
            values = seen.smooth(_on_surface(results, self.mesh, seen, name)[seen.pieces.corners])
        values = units.convert(name, values)
        height, width = values.shape
        size = _DIRECTIONS * max(width, height)
        # The directions stand to the left of the part, where they cannot cover it.
        box = -3 * size, width, min(0, height - 3 * size), height
        extents = units.convert("length", np.ptp(self.mesh.points, axis=0))
        caption = " x ".join(f"{own:.4g}" for own in extents) + f" {units.name('length')}"
        if name == WALL_STRESS and np.isnan(values[seen.shown >= 0]).any():
            caption = f"{caption.strip()}; grey: not a wall"
        draw = partial(self._draw, values, box, caption.strip())
        title = in_words(name) + " on the surface" * (name != WALL_STRESS)
        return Panel(values, (box[1] - box[0]) / (box[3] - box[2]), title, draw)

    def _draw(
        self, values: Floats, box: tuple[float, ...], caption: str, axes: Axes, style: Style
    ) -> ScalarMappable:
        image = axes.imshow(_visible(values, style), origin="lower", **style)
        cover = np.zeros((*values.shape, 4))
        cover[..., 3] = self.darkness
        is_bare = np.isnan(values) & (self.seen.shown >= 0)
        cover[is_bare, :3], cover[is_bare, 3] = 0.85 * (1 - self.darkness[is_bare, None]), 1
        axes.imshow(cover, origin="lower")
        size = -box[0] / 3
        draw_directions(axes, self.seen.view, np.array([box[0], box[2]]) + 1.5 * size, size)
        axes.set(xlim=box[:2], ylim=box[2:], xticks=[], yticks=[], xlabel=caption, frame_on=False)
        return image


def wall_panel(results: Results, units: Units) -> Panel:
    """Return the panel of the wall stress in 2D, which colours each face of a wall."""
    mesh, faces = results.mesh, boundary_faces(results.mesh)
    start, points = edge_points(mesh, faces)
    points, rows = units.convert("length", points), owners(start)
    first = np.flatnonzero(rows[1:] == rows[:-1])
    segments = points[first[:, None] + np.arange(2)]
    values = units.convert(WALL_STRESS, _wall_stress(results)[faces[rows[first]]])
    low, high = points.min(axis=0), points.max(axis=0)
    ratio = float(np.clip((high[0] - low[0]) / (high[1] - low[1]), 1 / WIDEST, WIDEST))
    margin = 0.03 * (high - low) * [min(1, 1 / ratio), min(1, ratio)] * max(ratio, 1 / ratio) ** 0.5

    def draw(axes: Axes, style: Style) -> ScalarMappable:
        axes.add_collection(LineCollection(list(segments), colors="0.7", linewidths=0.8))
        colours = {key: style[key] for key in ("cmap", "norm", "alpha")}
        walls = LineCollection(list(segments), linewidths=4, capstyle="round", **colours)
        walls.set_array(_visible(values, style))
        axes.add_collection(walls)
        _frame(axes, [0, 1], low - margin, high + margin, ratio, units)
        return walls

    return Panel(values, ratio, "wall stress", draw)


def _wall_stress(results: Results) -> Floats:
    """Return the mean shear stress on each face of a wall, and NaN for all other faces."""
    if not len(results.walls):
        raise InputError("this flow has no walls, so it has no wall_stress")
    outer, traction = wall_shear(results.basis, results.coefficients)
    stress = np.full(results.mesh.n_faces, np.nan)
    stress[results.walls] = np.linalg.norm(traction[np.searchsorted(outer, results.walls)], axis=1)
    return stress


def _on_surface(results: Results, mesh: Mesh, seen: Projection, name: str) -> Floats:
    """Return a scalar field at the points of the pieces of a mesh's surface."""
    points, cells = seen.pieces.points, mesh.face_cells[seen.pieces.cells, 0]
    if results.temperature and mesh is not results.mesh:
        return scalar_values(results.temperature, cells, points)
    # A fluid's parameter may have no value on the boundary itself.
    inner = points + 1e-6 * (results.mesh.cell_centres[cells] - points)
    sample = Sample(results, cells, points, inner)
    every = field_names(results)
    own = [field for field in (*every, *GRADIENTS) if name.startswith(field)]
    return _scalar(in_cells(sample, ["velocity", *own] if own or name == "speed" else every), name)


def _scalar(fields: Values, name: str) -> Floats:
    """Return the speed, a scalar field or a component, or else say what can be drawn."""
    speed = np.linalg.norm(fields["velocity"], axis=-1)
    scalars = {"speed": speed}
    for field, values in fields.items():
        parts = components(field, values)
        if field == "vorticity" and values.ndim > speed.ndim:  # in 3D it is a vector
            parts = {f"{field}_{axis}": values[..., number] for number, axis in enumerate(AXES)}
            parts[field] = np.linalg.norm(values, axis=-1)
        scalars |= {key: part for key, part in parts.items() if part.shape == speed.shape}
    if name == "temperature" and name not in scalars:
        raise InputError(NO_HEAT)
    if name not in scalars:
        raise InputError(no_such_field(name, {**scalars, WALL_STRESS: None, "vorticity": None}))
    return np.asarray(scalars[name])


def _visible(values: Floats, style: Style) -> Floats:
    """Return the values, with those raised that a logarithmic scale would leave blank."""
    is_log = isinstance(style["norm"], LogNorm)
    return np.maximum(values, np.finfo(float).tiny) if is_log else values


def _frame(
    axes: Axes, directions: list[int], low: Floats, high: Floats, ratio: float, units: Units
) -> None:
    """Set the limits, shape, ticks and labels of a panel, and say by how much it is stretched."""
    labels = [units.label("length", AXES[direction]) for direction in directions]
    stretch = (high[0] - low[0]) / (high[1] - low[1]) / ratio
    if (factor := max(stretch, 1 / stretch)) > 1.25:
        name = AXES[directions[int(stretch > 1)]]
        gap = "\n" if ratio < 1 else "  "
        labels[0] += f"{gap}[{name} stretched {float(f'{factor:.2g}'):g} times]"
    axes.set_box_aspect(1 / ratio)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel=labels[0], ylabel=labels[1])
    set_plain_ticks(axes)


def _trace(axes: Axes, raster: Raster, colour: str) -> None:
    """Draw streamlines: the stream function's contours, or else paths of the in-plane velocity."""
    velocity = raster.fields["velocity"]
    in_plane = velocity[:, :, raster.axes]
    if not np.nanmax(np.abs(in_plane), initial=0) > 1e-4 * np.nanmax(np.abs(velocity), initial=0):
        return
    if (psi := raster.fields.get("stream_function")) is None:
        # Where the fluid runs almost straight through a slice, what is left is mostly error.
        along, speed = np.linalg.norm(in_plane, axis=2), np.linalg.norm(velocity, axis=2)
        in_plane[(along < 0.05 * speed) & (along < 0.1 * np.nanmax(along))] = np.nan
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
