"""A 2D mesh, or a plane through a 3D one, as a grid of pixels that hold the solution's values."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np

from rheoforge.arrays import Floats, owners
from rheoforge.errors import InputError, finite_number, located
from rheoforge.results.fields import AXES, FIELDS, Values, cell_means
from rheoforge.results.results import Results
from rheoforge.results.subdivision import subdivide_faces
from rheoforge.runtime.mesh.locate import locate
from rheoforge.runtime.mesh.mesh import Mesh

_PIXELS = {2: 160_000, 3: 50_000}
_WIDEST = 5.0  # a more slender view is stretched to this ratio of its sides
_OUTLINE_PIECES = 100_000  # curved walls are cut into about this many flat pieces, or fewer


class Plane(NamedTuple):
    """A plane normal to one coordinate axis."""

    axis: int
    position: float

    def __str__(self) -> str:
        return f"{AXES[self.axis]} = {self.position:.4g}"


class Raster(NamedTuple):
    """The fields on a grid of pixels, with the outline of the mesh."""

    plane: Plane | None
    axes: list[int]  # the coordinates that run across and up
    across: Floats
    up: Floats
    ratio: float  # of the picture's width to its height
    outline: Floats  # (n, 2, 2), segments of the boundary
    fields: Values  # each (up, across, ...), NaN outside the mesh


def planes_of(mesh: Mesh, given: Mapping[str, float | None]) -> list[Plane | None]:
    """Return the planes `given` by axis name, or else a wide one normal to each axis.

    A 2D mesh has one view, whose plane is None.
    """
    chosen = {name: position for name, position in given.items() if position is not None}
    if mesh.dimension == 2:
        if chosen:
            raise InputError("only a 3D solution is drawn in slices")
        return [None]
    planes: list[Plane | None] = []
    for name, position in chosen.items():
        with located(name):
            planes.append(Plane(AXES.index(name), finite_number(position)))
    return planes or [_widest_plane(mesh, axis) for axis in (2, 1, 0)]


def rasterise(results: Results, plane: Plane | None) -> Raster:
    """Sample every field at the pixels of one view."""
    mesh = results.mesh
    axes = [axis for axis in range(mesh.dimension) if plane is None or axis != plane.axis]
    outline = _outline(mesh, plane)[:, :, axes]
    if not len(outline) or not np.ptp(outline, axis=(0, 1)).all():
        raise InputError(f"the plane {plane} does not cut the mesh")
    low, high = outline.min(axis=(0, 1)), outline.max(axis=(0, 1))
    ratio = float(np.clip((high[0] - low[0]) / (high[1] - low[1]), 1 / _WIDEST, _WIDEST))
    counts = [int((_PIXELS[mesh.dimension] * ratio**power) ** 0.5) for power in (1, -1)]
    across, up = (low[i] + (np.arange(n) + 0.5) / n * (high - low)[i] for i, n in enumerate(counts))
    points = np.full((len(up), len(across), mesh.dimension), plane.position if plane else 0.0)
    points[:, :, axes[0]], points[:, :, axes[1]] = across, up[:, None]
    pixels = points.reshape(-1, mesh.dimension)
    flat = cell_means(results, pixels, locate(mesh, pixels, strict=True), FIELDS)
    fields = {name: a.reshape(*points.shape[:2], *a.shape[1:]) for name, a in flat.items()}
    return Raster(plane, axes, across, up, ratio, outline, fields)


def _widest_plane(mesh: Mesh, axis: int) -> Plane:
    """Return the middle plane, unless another cuts a far greater area."""
    outer, ends = mesh.face_cells[:, 1] < 0, _walls(mesh)[:, :, axis]
    positions = np.linspace(ends.min(), ends.max(), 21)
    positions[abs(positions) < 1e-11 * np.ptp(ends)] = 0  # CAD programs leave such rounding
    if mesh.order > 1:  # curved walls give the middle only to a few digits
        positions[10] = round(positions[10], 2 - int(np.floor(np.log10(np.ptp(ends))))) + 0.0
    # A section closes the part of the boundary below it, so their projected areas are equal.
    projected = (mesh.face_measures * mesh.face_normals[:, axis])[outer]
    heights = mesh.face_centres[outer, axis] - 1e-9 * np.ptp(ends)
    areas = np.array([-projected[heights <= at].sum() for at in positions])
    return Plane(axis, float(positions[10 if areas[10] >= 0.7 * areas.max() else areas.argmax()]))


def _walls(mesh: Mesh) -> Floats:
    """Return the boundary as segments or triangles (n, dim, dim), which follow its curves."""
    rows = np.flatnonzero(mesh.face_cells[owners(mesh.face_simplex_start), 1] < 0)
    if mesh.order == 1:
        return np.asarray(mesh.points[mesh.face_simplices[rows]])
    is_curved = mesh.face_curves[rows] >= 0
    level = (_OUTLINE_PIECES / max(is_curved.sum(), 1)) ** (1 / (mesh.dimension - 1))
    pieces = subdivide_faces(mesh, rows[is_curved], int(np.clip(level, 2, 24)))
    flat = mesh.points[mesh.face_simplices[rows[~is_curved]]]
    return np.concatenate([flat, pieces.points[pieces.corners]])


def _outline(mesh: Mesh, plane: Plane | None) -> Floats:
    """Return the segments (n, 2, dim) in which the plane cuts the boundary."""
    corners = _walls(mesh)
    if plane is None:
        return corners
    heights = corners[:, :, plane.axis] - plane.position
    # A plane along a side, such as one of symmetry, is moved just inside it.
    margin = 1e-9 * np.ptp(heights)
    heights += margin if abs(heights.max()) <= margin else -margin
    first, second = np.array(list(combinations(range(3), 2))).T
    face, edge = np.nonzero((heights[:, first] > 0) != (heights[:, second] > 0))
    below, above = heights[face, first[edge]], heights[face, second[edge]]
    start, end = corners[face, first[edge]], corners[face, second[edge]]
    crossings: Floats = start + (below / (below - above))[:, None] * (end - start)
    return crossings.reshape(-1, 2, 3)
