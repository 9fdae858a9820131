"""The surface of a 3D mesh as an image, in which each pixel shows the nearest face.

Matplotlib's own 3D axes sort whole polygons by depth, which is slow and puts far faces over near
ones in a thin part.
"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from rheoforge.arrays import Floats, Ints, owners, ranks
from rheoforge.results.subdivision import Pieces, subdivide_faces
from rheoforge.runtime.mesh.geometry import wedge
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.search import batches

_PIXELS = 1000  # along the longer side
_PIECES = 30_000  # faces are cut into about this many flat triangles, or fewer
_LIGHT = np.array([-0.3, 0.6, 0.74])  # across, up and toward the viewer
_CREASE = 0.75  # the cosine of the least fold that is drawn as an edge


class Projection(NamedTuple):
    """The boundary of a mesh, to scale, as seen from far away."""

    view: Floats  # (3, 3): the directions across, up and toward the viewer
    pieces: Pieces  # the triangles that face the viewer; `cells` holds the face of each point
    corners: Floats  # (n, 3, 3), of those triangles in pixels, along the view's directions
    normals: Floats  # (n, 3), of unit length, along those directions
    shown: Ints  # (up, across): the triangle in each pixel, or -1

    def flat(self, of_triangles: Floats, outside: float) -> Floats:
        """Return the image (up, across, ...) of values that are constant on each triangle."""
        rest = np.full((1, *of_triangles.shape[1:]), outside)  # which serves the index -1
        return np.asarray(np.concatenate([of_triangles, rest])[self.shown])

    def smooth(self, at_corners: Floats) -> Floats:
        """Return the image (up, across) of values (n, 3) at the corners, with NaN outside."""
        up, across = np.nonzero(self.shown >= 0)
        own = self.shown[up, across]
        slopes = np.einsum("anc,nc->an", _barycentric(self.corners[:, :, :2] - 0.5), at_corners)
        image = np.full(self.shown.shape, np.nan)
        image[up, across] = slopes[0, own] * across + slopes[1, own] * up + slopes[2, own]
        return image

    @property
    def faces(self) -> Ints:
        """The face of each triangle."""
        return self.pieces.cells[self.pieces.corners[:, 0]]

    @property
    def light(self) -> Floats:
        """How directly each triangle is lit, from 0 to 1."""
        return np.asarray((self.normals @ _LIGHT).clip(0))


def project(mesh: Mesh, view: Floats, *, cuts: int = 1, pixels: int = _PIXELS) -> Projection:
    """Look at the boundary. Flat faces have their edges cut `cuts` times, and curved ones more."""
    rows = np.flatnonzero(mesh.face_cells[owners(mesh.face_simplex_start), 1] < 0)
    is_curved = mesh.face_curves[rows] >= 0 if mesh.order > 1 else np.zeros(len(rows), dtype=bool)
    flat, curved = (
        subdivide_faces(mesh, own, int(np.clip((_PIECES / max(len(own), 1)) ** 0.5, 1, most)))
        for own, most in ((rows[~is_curved], cuts), (rows[is_curved], 10))
    )
    points = np.concatenate([flat.points, curved.points])
    triangles = np.concatenate([flat.corners, curved.corners + len(flat.points)])
    seen = points @ view.T
    seen = (seen - seen.min(axis=0)) * (pixels / np.ptp(seen[:, :2], axis=0).max()) + 2
    corners = seen[triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    # Slivers on a curved face tilt this way and that, so each takes the normals round its corners.
    around = np.zeros_like(points)
    np.add.at(around, triangles, normals[:, None])
    triangles, corners = triangles[normals[:, 2] > 0], corners[normals[:, 2] > 0]
    normals = around[triangles].sum(axis=1)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    width, height = np.ceil(seen[:, :2].max(axis=0)).astype(int) + 2
    pieces = Pieces(points, np.concatenate([flat.cells, curved.cells]), triangles)
    return Projection(view, pieces, corners, normals, _nearest(corners, width, height))


def face_image(seen: Projection, colours: Floats) -> Floats:
    """Return an RGBA image of faces in their `colours` (n_faces, 3), parted by dark lines."""
    lit = colours[seen.faces] * (0.6 + 0.4 * seen.light[:, None])
    image = np.dstack([seen.flat(lit, 1.0), seen.shown >= 0])
    face = seen.flat(seen.faces.astype(float), -1)
    is_edge = (face != np.roll(face, 1, axis=0)) | (face != np.roll(face, 1, axis=1))
    # Lines fade where there are so many that they would hide the colours.
    darkness = np.clip(0.12 * (face >= 0).sum() / is_edge.sum(), 0.2, 0.8)
    image[is_edge] *= 1 - darkness
    image[is_edge, 3] = 1
    return image


def shadows(seen: Projection) -> Floats:
    """Return how much to darken each pixel so that the shape reads: by its light, and at edges."""
    darkness = seen.flat(0.42 * (1 - seen.light), 0.0)
    normals, is_inside = seen.flat(seen.normals, 0.0), seen.shown >= 0
    depth = np.nan_to_num(seen.smooth(seen.corners[:, :, 2]))
    for axis in (0, 1):
        beside = np.roll(normals, 1, axis=axis)
        is_fold = np.einsum("uac,uac->ua", normals, beside) < _CREASE
        # Where one part hides another, the next pixel lies far off this one's plane.
        is_step = abs(depth - np.roll(depth, 1, axis=axis)) * normals[..., 2] > 3
        darkness[(is_fold | is_step) & (is_inside | np.roll(is_inside, 1, axis=axis))] = 0.85
    return darkness


def best_view(mesh: Mesh, faces: Ints) -> Floats:
    """Return the directions (3, 3) across, up and toward a viewer who sees much of some `faces`.

    A long part lies across the picture, and a flat one is seen from above or below.
    """
    extents = np.ptp(mesh.points, axis=0)
    # Unless the shape says otherwise, x runs across and z is up.
    up = int(np.argmin(extents * [1.6, 1.3, 1]))
    along, away = sorted({0, 1, 2} - {up}, key=lambda axis: -extents[axis] * (1, 0.8, 0.8)[axis])
    slant = np.zeros(3)
    slant[[along, away, up]] = -0.5, -0.72, 0.48
    if (along, up) == (0, 1):  # so that x still runs to the right
        slant[away] *= -1
    slant[up] *= np.clip(extents[away] / extents[up], 1, 4) ** 0.5
    towards = np.array(list(product((1, -1), repeat=3))) * slant / np.linalg.norm(slant)
    areas = mesh.face_measures[faces] @ (mesh.face_normals[faces] @ towards.T).clip(0)
    toward = towards[np.argmax(areas >= 0.9 * areas.max())]  # the first that does well
    across = np.cross(np.eye(3)[up], toward)
    across /= np.linalg.norm(across)
    return np.array([across, np.cross(toward, across), toward])


def draw_directions(axes: Axes, view: Floats, origin: Floats, size: float) -> None:
    """Draw the directions of x, y and z from `origin`."""
    for name, direction in zip("xyz", view[:2].T, strict=True):
        tip = origin + size * direction
        axes.plot(*np.transpose([origin, tip]), color="0.25", linewidth=1)
        x, y = tip + 0.35 * size * direction / np.linalg.norm(direction)
        axes.text(x, y, name, ha="center", va="center", fontsize="small")


def _barycentric(triangles: Floats) -> Floats:
    """Return barycentric coordinates in triangles (n, 3, 2), as factors (3, n, 3) of x, y, 1."""
    corners = np.moveaxis(triangles, 2, 0)
    one, other = np.roll(corners, -1, axis=2), np.roll(corners, -2, axis=2)
    weights = np.array([one[1] - other[1], other[0] - one[0], wedge(one, other)])
    return np.asarray(weights / np.maximum(weights[2].sum(axis=1, keepdims=True), 1e-12))


def _nearest(triangles: Floats, width: int, height: int) -> Ints:
    """Return which of the anticlockwise triangles, given in pixels, each pixel shows, or -1."""
    low = np.ceil(triangles[:, :, :2].min(axis=1) - 0.5).astype(np.int64)
    spans = np.floor(triangles[:, :, :2].max(axis=1) - 0.5).astype(np.int64) + 1 - low
    # Each barycentric coordinate, and the depth, is a linear function (x, y, 1) of the pixel.
    weights = _barycentric(triangles[:, :, :2] - low[:, None] - 0.5)
    planes = np.concatenate(
        [weights, (weights * triangles[:, :, 2]).sum(axis=2)[..., None]], axis=2
    )
    shown, depth = np.full(width * height, -1), np.full(width * height, -np.inf)
    for part in batches(spans.prod(axis=1), 1 << 18):
        row, rank = ranks(spans[part].prod(axis=1))
        row += part.start
        up, across = np.divmod(rank, spans[row, 0])
        own = planes.take(row, axis=1)
        values = own[0] * across[:, None] + own[1] * up[:, None] + own[2]
        inside = np.minimum(np.minimum(values[:, 0], values[:, 1]), values[:, 2]) >= -1e-9
        pixels = ((low[row, 1] + up) * width + low[row, 0] + across)[inside]
        row, heights = row[inside], values[inside, 3]
        np.maximum.at(depth, pixels, heights)
        is_nearest = heights == depth[pixels]
        shown[pixels[is_nearest]] = row[is_nearest]
    return shown.reshape(height, width)
