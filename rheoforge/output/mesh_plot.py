"""Pictures of a mesh: its cells in 2D and its surface in 3D, coloured by their names."""

from __future__ import annotations

import os
from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from rheoforge.arrays import Floats, Ints, Ragged, owners, starts, take_rows
from rheoforge.output.canvas import finished, given_axes, new_figure
from rheoforge.output.digest import printable
from rheoforge.output.surface_image import best_view, draw_directions, face_image, project
from rheoforge.runtime.mesh.following import Bends
from rheoforge.runtime.mesh.mesh import Mesh, boundary_faces, curved_faces, unnamed_faces

_STEPS = 12  # the pieces of a curved edge
_MOST_NAMES = 18  # in the legend
_SLENDEREST = 40.0  # a longer 2D mesh is stretched to this ratio of its sides, and says so
_GREY, _INK = "0.8", "0.25"
Legend = list[tuple[str, Line2D | Patch]]


def plot_mesh(mesh: Mesh, path: str | os.PathLike[str] | None, ax: Axes | None) -> Figure:
    """Draw a mesh, as `Mesh.plot` describes."""
    if ax is None:
        ax = new_figure(is_shown=path is None, size=(9, 5.5), layout="compressed").subplots()
    (axes,) = given_axes(ax, 1)
    legend = (_draw_cells if mesh.dimension == 2 else _draw_surface)(axes, mesh)
    if len(legend) > _MOST_NAMES:
        rest = len(legend) - _MOST_NAMES + 1
        legend[_MOST_NAMES - 1 :] = [(f"and {rest} more", Patch(visible=False))]
    if legend:
        labels = [printable(name)[:40] for name, _ in legend]
        style: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.02, 1), "frameon": False}
        # The labels are set afterwards, since Matplotlib may hide one that starts with "_".
        box = axes.legend([own for _, own in legend], ["-"] * len(legend), borderaxespad=0, **style)
        for text, label in zip(box.get_texts(), labels, strict=True):
            text.set(text=label, parse_math=False, fontsize="small")
    return finished(axes, path, dpi=150)


def _colours() -> Iterator[Any]:
    """Yield strong colours, without the grey that stands for no name."""
    paired: Any = colormaps["tab20"]
    return cycle([paired(i) for i in (*range(0, 20, 2), *range(1, 20, 2)) if i // 2 != 7])


def _line_width(count: int) -> float:
    return float(np.clip(20 / count**0.5, 0.08, 0.6))


def edge_points(mesh: Mesh, faces: Ints) -> tuple[Ints, Floats]:
    """Return a start array, and the points along each of some faces of a 2D mesh."""
    is_curved = curved_faces(mesh)[faces]
    start = starts(np.where(is_curved, _STEPS + 1, 2))
    row = owners(start)
    shares = ((np.arange(len(row)) - start[row]) / (np.diff(start)[row] - 1))[:, None]
    ends = mesh.points[mesh.face_simplices[faces[row]]]
    straight = (1 - shares) * ends[:, 0] + shares * ends[:, 1]
    return start, Bends(mesh, faces, of_faces=True).follow(row, straight)


def _stroke(axes: Axes, mesh: Mesh, faces: Ints, **style: Any) -> Line2D:
    """Draw faces as one broken line, which is far quicker than a line for each."""
    start, points = edge_points(mesh, faces)
    return axes.plot(*np.insert(points, start[1:], np.nan, axis=0).T, **style)[0]


def _fill(axes: Axes, mesh: Mesh, cells: Ints, colour: Any) -> None:
    """Fill cells as one shape, made of the loops of their edges."""
    cut, entries = take_rows(mesh.cell_start, cells)
    faces = mesh.cell_faces[entries]
    start, points = edge_points(mesh, faces)
    tails = mesh.face_points[mesh.face_start[faces]]
    is_backward = mesh.face_cells[faces, 0] != cells[owners(cut)]
    is_backward ^= mesh.face_simplices[faces, 0] != tails
    order = Ragged(start, np.arange(len(points))).reversed(is_backward).flat
    codes = np.full(len(points), Path.LINETO)
    codes[start[cut[:-1]]] = Path.MOVETO
    axes.add_artist(PathPatch(Path(points[order], codes), facecolor=colour, linewidth=0))


def _draw_cells(axes: Axes, mesh: Mesh) -> Legend:
    colours, legend = _colours(), Legend()
    for name, faces in (*mesh.boundaries.items(), *mesh.interfaces.items()):
        style: dict[str, Any] = {"linewidth": 2.2, "zorder": 3, "solid_capstyle": "round"}
        legend.append((name, _stroke(axes, mesh, faces, color=next(colours), **style)))
    # Larger regions go first, so that one inside another shows.
    for name, cells in sorted(mesh.regions.items(), key=lambda item: -len(item[1])):
        tint = 0.7 + 0.3 * np.array(to_rgb(next(colours)))
        _fill(axes, mesh, cells, tint)
        legend.append((name, Patch(facecolor=tuple(tint), edgecolor=_INK, linewidth=0.5)))
    _stroke(axes, mesh, np.arange(mesh.n_faces), color=_INK, linewidth=_line_width(mesh.n_cells))
    _stroke(axes, mesh, unnamed_faces(mesh), color="black", linewidth=1)
    width, height = np.ptp(mesh.points, axis=0).tolist()
    ratio = float(np.clip(height / width, 1 / _SLENDEREST, _SLENDEREST))
    if is_slender := ratio != height / width:
        ratio = 0.25 if ratio < 1 else 4.0
    axes.margins(0.03 * min(1, ratio), 0.03 * min(1, 1 / ratio))
    axes.set_aspect(ratio * width / height)
    for axis, share in ((axes.xaxis, 0.6 / ratio), (axes.yaxis, 1.4 * ratio)):
        axis.set_major_locator(
            MaxNLocator(int(np.clip(8 * share, 1, 7)), steps=[1, 2, 5, 10], min_n_ticks=1)
        )
    title = f"{mesh.n_cells:,} cells" + ", not to scale" * is_slender
    axes.set(xlabel="x", ylabel="y (radius)" if mesh.axisymmetric else "y", title=title)
    return legend


def _draw_surface(axes: Axes, mesh: Mesh) -> Legend:
    """Draw the boundary from two opposite directions, in parallel projection."""
    colours, legend = _colours(), Legend()
    of_faces = np.tile(to_rgb(_GREY), (mesh.n_faces, 1))
    for name, faces in mesh.boundaries.items():
        of_faces[faces] = tint = 0.25 + 0.75 * np.array(to_rgb(next(colours)))
        legend.append((name, Patch(facecolor=tuple(tint))))
    if legend and len(unnamed_faces(mesh)):
        legend.append(("(no name)", Patch(facecolor=_GREY)))
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    front, left = best_view(mesh, boundary_faces(mesh)), 0.0
    for view in (front, front * [[-1], [1], [-1]]):
        image = face_image(project(mesh, view), of_faces)
        height, width = image.shape[:2]
        axes.imshow(image, origin="lower", extent=(left, left + width, 0, height))
        size = 0.1 * max(width, height)
        draw_directions(axes, view, np.array([left + width / 2, -1.5 * size]), size)
        left += max(width, 3 * size) + size
    axes.set(xlim=(min(0, width / 2 - 1.5 * size), left - size), ylim=(-2.8 * size, height))
    axes.set_axis_off()
    axes.set_title(f"{mesh.n_cells:,} cells, {' x '.join(f'{own:.4g}' for own in high - low)}")
    return legend
