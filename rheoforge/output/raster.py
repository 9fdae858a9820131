"""A 2D mesh, or a plane through a 3D one, as a grid of pixels that hold the solution's values."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np

from rheoforge.arrays import Floats, Ints, owners
from rheoforge.errors import InputError, finite_number, located
from rheoforge.results.fields import AXES, GRADIENTS, Values, cell_means, field_names
from rheoforge.results.results import Results
from rheoforge.results.sides import tight_faces
from rheoforge.results.subdivision import subdivide_faces
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.locate import locate
from rheoforge.runtime.mesh.mesh import Mesh

_PIXELS = {2: 160_000, 3: 50_000}
WIDEST = 5.0  # a more slender view is stretched to this ratio of its sides
_POSITIONS = 1001  # those tried for a slice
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


def planes_of(
    mesh: Mesh, given: Mapping[str, float | None], mirrors: Ints | None = None
) -> list[Plane | None]:
    """Return the planes `given` by axis name, or else a telling one normal to each axis.

    `mirrors` are the faces that may lie on planes of symmetry. A 2D mesh has one view, whose plane
    is None.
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
    if planes:
        return planes
    walls = _walls(mesh)
    return [
        _mirror_plane(mesh, axis, mirrors) or _wide_plane(mesh, axis, walls) for axis in (2, 1, 0)
    ]


def mirror_faces(results: Results) -> Ints:
    """Return the boundary faces that are neither walls nor crossed by the fluid, nor periodic."""
    mesh = results.mesh
    is_other = mask(mesh.n_faces, np.concatenate([results.walls, results.periodic.ravel()]))
    rest = np.flatnonzero((mesh.face_cells[:, 1] < 0) & ~is_other)
    return tight_faces(results.basis, results.coefficients, rest)


def mesh_for(results: Results, field: str) -> Mesh:
    """Return the mesh on which a field is drawn. Only the temperature shows the solids."""
    return results.whole_mesh if field == "temperature" else results.mesh


def rasterise(
    results: Results, plane: Plane | None, field: str = "speed", *, may_turn: bool = False
) -> Raster:
    """Sample the fields of files, and `field`, at the pixels of a view of that one.

    If the view `may_turn`, a tall one is laid flat.
    """
    mesh = mesh_for(results, field)
    axes = [axis for axis in range(mesh.dimension) if plane is None or axis != plane.axis]
    outline = _outline(mesh, plane)[:, :, axes]
    if has_solids := mesh is not results.mesh:
        outline = np.concatenate([outline, _outline(results.mesh, plane)[:, :, axes]])
    if not len(outline) or not np.ptp(outline, axis=(0, 1)).all():
        raise InputError(f"the plane {plane} does not cut the mesh")
    if may_turn and np.ptp(outline[..., 1]) > 2 * np.ptp(outline[..., 0]):
        axes, outline = axes[::-1], outline[..., ::-1]
    low, high = outline.min(axis=(0, 1)), outline.max(axis=(0, 1))
    ratio = float(np.clip((high[0] - low[0]) / (high[1] - low[1]), 1 / WIDEST, WIDEST))
    counts = [int((_PIXELS[mesh.dimension] * ratio**power) ** 0.5) for power in (1, -1)]
    across, up = (low[i] + (np.arange(n) + 0.5) / n * (high - low)[i] for i, n in enumerate(counts))
    points = np.full((len(up), len(across), mesh.dimension), plane.position if plane else 0.0)
    points[:, :, axes[0]], points[:, :, axes[1]] = across, up[:, None]
    pixels = points.reshape(-1, mesh.dimension)
    in_whole = locate(mesh, pixels, strict=True) if has_solids else None
    names = [*field_names(results), *(name for name in GRADIENTS if field.startswith(name))]
    flat = cell_means(results, pixels, (locate(results.mesh, pixels, strict=True), in_whole), names)
    fields = {name: a.reshape(*points.shape[:2], *a.shape[1:]) for name, a in flat.items()}
    return Raster(plane, axes, across, up, ratio, outline, fields)


def _mirror_plane(mesh: Mesh, axis: int, mirrors: Ints | None) -> Plane | None:
    """Return the end of the mesh along an axis that is a plane of symmetry, if just one is."""
    if mirrors is None:
        return None
    low, high = mesh.points[:, axis].min(), mesh.points[:, axis].max()
    tolerance, heights = 1e-9 * (high - low), mesh.face_centres[:, axis]
    found = []
    for end in (low, high):
        is_on = abs(heights - end) < tolerance
        if mesh.face_measures[mirrors[is_on[mirrors]]].sum() > mesh.face_measures[is_on].sum() / 2:
            found.append(float(end) if abs(end) > tolerance else 0.0)
    return Plane(axis, found[0]) if len(found) == 1 else None


def _wide_plane(mesh: Mesh, axis: int, walls: Floats) -> Plane:
    """Return the middle plane if it is wide, or the axis of a hollow part, or else a wide plane."""
    ends = walls[:, :, axis]
    size = np.ptp(ends)
    positions = ends.min() + size * (np.arange(_POSITIONS) + 0.5) / _POSITIONS
    # A section closes the part of the boundary below it, so their projected areas are equal.
    # Each triangle's share is spread evenly over the positions that it spans.
    projected = np.cross(walls[:, 1] - walls[:, 0], walls[:, 2] - walls[:, 0])[:, axis]
    start, stop = np.searchsorted(positions, [ends.min(axis=1), ends.max(axis=1)])
    slopes, count = projected / (stop + 1 - start), _POSITIONS + 2
    bends = np.bincount(stop + 1, slopes, count) - np.bincount(start, slopes, count)
    areas = bends.cumsum().cumsum()[:_POSITIONS]
    middle, share = positions[_POSITIONS // 2], areas[_POSITIONS // 2] / areas.max()
    centroid = np.average(mesh.cell_centres[:, axis], weights=mesh.cell_measures)
    if share >= 0.7 or (share > 0.05 and abs(centroid - middle) < 0.05 * size):
        return Plane(axis, _rounded(middle, size))
    # The middle of the widest stretch, since its ends may be walls.
    narrow = np.flatnonzero(np.r_[True, areas < 0.7 * areas.max(), True])
    after = np.searchsorted(narrow, areas.argmax() + 1)
    first, last = positions[narrow[after - 1]], positions[narrow[after] - 2]
    return Plane(axis, _rounded((first + last) / 2, last - first + size / _POSITIONS))


def _rounded(position: float, span: float) -> float:
    """Return a position with few digits, which moves it by less than 0.5 % of `span`."""
    return round(float(position), 2 - int(np.floor(np.log10(span)))) + 0.0


def _walls(mesh: Mesh) -> Floats:
    """Return the boundary as outward segments or triangles (n, dim, dim) that follow its curves."""
    rows = np.flatnonzero(mesh.face_cells[owners(mesh.face_simplex_start), 1] < 0)
    is_curved = mesh.face_curves[rows] >= 0 if mesh.order > 1 else np.zeros(len(rows), dtype=bool)
    level = (_OUTLINE_PIECES / max(is_curved.sum(), 1)) ** (1 / (mesh.dimension - 1))
    parts = [
        subdivide_faces(mesh, rows[~is_curved], 1),
        subdivide_faces(mesh, rows[is_curved], int(np.clip(level, 2, 24))),
    ]
    return np.concatenate([part.points[part.corners] for part in parts])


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
