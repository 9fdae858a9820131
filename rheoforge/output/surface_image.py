"""The surface of a 3D mesh as an image, in which each pixel shows the nearest face.

Matplotlib's own 3D axes sort whole polygons by depth, which is slow and puts far faces over near
ones in a thin part.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats, Ints, owners, ranks
from rheoforge.results.subdivision import subdivide_faces
from rheoforge.runtime.mesh.geometry import wedge
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.search import batches

_PIXELS = 1000  # along the longer side
_CURVED_PIECES = 30_000  # curved faces are cut into about this many flat triangles, or fewer
_LIGHT = np.array([-0.3, 0.6, 0.74])  # across, up and toward the viewer


def surface_image(mesh: Mesh, view: Floats, colours: Floats) -> Floats:
    """Return an RGBA image (up, across, 4) of the boundary, to scale.

    `view` (3, 3) holds the directions across, up and toward the viewer, and `colours` (n_faces, 3)
    the colour of each face. A dark line parts the faces.
    """
    triangles, faces = _triangles(mesh)
    triangles = triangles @ view.T
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    low, high = triangles.min(axis=(0, 1))[:2], triangles.max(axis=(0, 1))[:2]
    pixel = (high - low).max() / _PIXELS
    low = low - 2 * pixel
    width, height = np.ceil((high - low) / pixel).astype(int) + 2
    seen = normals[:, 2] > 0
    triangles, faces, normals = triangles[seen], faces[seen], normals[seen]
    shown = _nearest((triangles - [*low, 0]) / pixel, width, height)
    light = 0.6 + 0.4 * (normals @ _LIGHT / np.linalg.norm(normals, axis=1)).clip(0)
    palette = np.column_stack([colours[faces] * light[:, None], np.ones(len(faces))])
    image = np.vstack([palette, [1, 1, 1, 0]])[shown]  # the last serves the index -1
    face = np.append(faces, -1)[shown]
    is_edge = (face != np.roll(face, 1, axis=0)) | (face != np.roll(face, 1, axis=1))
    # Lines fade where there are so many that they would hide the colours.
    darkness = np.clip(0.12 * (face >= 0).sum() / is_edge.sum(), 0.2, 0.8)
    image[is_edge] *= 1 - darkness
    image[is_edge, 3] = 1
    return image


def _triangles(mesh: Mesh) -> tuple[Floats, Ints]:
    """Return outward triangles (n, 3, 3) that follow the boundary, and the face of each."""
    rows = np.flatnonzero(mesh.face_cells[owners(mesh.face_simplex_start), 1] < 0)
    is_curved = mesh.face_curves[rows] >= 0 if mesh.order > 1 else np.zeros(len(rows), dtype=bool)
    level = int(np.clip((_CURVED_PIECES / max(is_curved.sum(), 1)) ** 0.5, 1, 10))
    parts = [
        subdivide_faces(mesh, rows[~is_curved], 1),
        subdivide_faces(mesh, rows[is_curved], level),
    ]
    triangles = np.concatenate([part.points[part.corners] for part in parts])
    return triangles, np.concatenate([part.cells[part.corners[:, 0]] for part in parts])


def _nearest(triangles: Floats, width: int, height: int) -> Ints:
    """Return which of the anticlockwise triangles, given in pixels, each pixel shows, or -1."""
    low = np.ceil(triangles[:, :, :2].min(axis=1) - 0.5).astype(np.int64)
    spans = np.floor(triangles[:, :, :2].max(axis=1) - 0.5).astype(np.int64) + 1 - low
    # Each barycentric coordinate, and the depth, is a linear function (x, y, 1) of the pixel.
    corners = np.moveaxis(triangles[:, :, :2] - low[:, None] - 0.5, 2, 0)
    one, other = np.roll(corners, -1, axis=2), np.roll(corners, -2, axis=2)
    weights = np.array([one[1] - other[1], other[0] - one[0], wedge(one, other)])
    weights /= np.maximum(weights[2].sum(axis=1, keepdims=True), 1e-12)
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
