"""This module splits warped (non-planar) faces into triangles.

The cut depends only on a face's shape, so the faces of two periodic boundaries are cut alike.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, Ragged, joined
from rheoforge.runtime.mesh.geometry import Facets, cross, dot, gather
from rheoforge.runtime.mesh.polygons import clip_ears, in_plane

# An arbitrary direction, which breaks the tie between two diagonals of equal length.
_SKEW = np.array([0.2718281828, 0.1414213562, 0.0577215665])[:, None]


def heights(points: Floats) -> Floats:
    """Return the heights (...) of points (..., 3) along a direction in which few are level."""
    return np.asarray(points @ _SKEW[:, 0])


def from_lowest(points: Floats, faces: Ragged) -> Ragged:
    """Return the faces with each quadrilateral starting at its lowest corner.

    If each is cut from there, all that meet at a cell's lowest corner are cut through it.
    """
    entries = faces.start[:-1][faces.sizes == 4, None] + np.arange(4)
    turns = heights(points)[faces.flat[entries]].argmin(axis=1)[:, None]
    flat = faces.flat.copy()
    flat[entries] = faces.flat[entries[:, :1] + (turns + np.arange(4)) % 4]
    return Ragged(faces.start, flat)


def flips_to_first(points: Floats, faces: Ragged, facets: Facets) -> Bools:
    """Return the `flipped` (n_faces,) that cuts convex quadrilaterals from their first corners."""
    rows, flipped = np.flatnonzero(faces.sizes == 4), np.zeros(len(faces), dtype=bool)
    corners = gather(points, faces.flat[faces.start[rows] + np.arange(4)[:, None]])
    first, second = _diagonal_costs(corners, facets.normals[:, rows])
    flipped[rows] = (first > second) & (second > 0)
    return flipped


def split_warped(
    points: Floats, faces: Ragged, facets: Facets, warped: Bools, *, flipped: Bools | None
) -> tuple[Floats, Ragged, Ints]:
    """Split the `warped` faces, and return the points, the new faces and each one's parent face.

    The parents ascend. Unless `flipped` is None, a quadrilateral is cut along a diagonal: the other
    one where `flipped` (n_faces,) holds. Any other face becomes a fan round a new point at the mean
    of its corners or, failing that, is ear-clipped.
    """
    chosen, flat = np.flatnonzero(warped), np.flatnonzero(~warped)
    parents, pieces = [flat], [faces.take(flat)]
    for rows, indices in faces.take(chosen).by_size():
        rows, size = chosen[rows], len(indices)
        corners, normals = gather(points, indices), facets.normals[:, rows]
        if size == 4 and flipped is not None:
            parents.append(np.repeat(rows, 2))
            halves = _split_quadrilaterals(corners, indices, normals, flipped[rows])
            pieces.append(Ragged.of_table(halves))
            continue
        middles = corners[:, 0] + (corners - corners[:, :1]).mean(axis=1)
        spokes = corners - middles[:, None]
        areas = dot(cross(spokes, np.roll(spokes, -1, axis=1)), normals[:, None])
        star = areas.min(axis=0) > 1e-12 * areas.max(axis=0)
        rim = indices[:, star].T
        hubs = np.broadcast_to(len(points) + np.arange(len(rim))[:, None], rim.shape)
        points = np.concatenate([points, middles[:, star].T])
        fans = np.stack([hubs, rim, np.roll(rim, -1, axis=1)], axis=-1)
        parents.append(np.repeat(rows[star], size))
        pieces.append(Ragged.of_table(fans.reshape(-1, 3)))
        for i in np.flatnonzero(~star):
            ears = clip_ears(in_plane(corners[:, :, [i]], normals[:, [i]])[:, :, 0], rows[i])
            parents.append(np.full(len(ears), rows[i]))
            pieces.append(Ragged.of_table(indices[ears, i]))
    parent = joined(parents)
    order = np.argsort(parent, kind="stable")
    return points, Ragged.join(pieces).take(order), parent[order]


def snap_coordinates(points: Floats, tolerance: float) -> Floats:
    """Return the points (n, 3), with coordinates that agree to within `tolerance` made equal.

    Gmsh grades each curve of a block separately, to about 1e-8, which warps every face a little.
    """
    result = points.copy()
    for column in result.T:
        order = np.argsort(column)
        values = column[order]
        first = np.flatnonzero(np.diff(values, prepend=-np.inf) > tolerance)
        counts = np.diff(first, append=len(values))
        middles = np.repeat(values[first + counts // 2], counts)
        column[order] = np.where(np.abs(middles - values) <= tolerance, middles, values)
    return result


def _split_quadrilaterals(corners: Floats, indices: Ints, normals: Floats, flipped: Bools) -> Ints:
    """Return triangles (2 n, 3) that halve quadrilaterals with the corners (3, 4, n).

    The cut is the shorter diagonal, or the only one that lies inside; where `flipped`, the other.
    """
    first, second = _diagonal_costs(corners, normals)
    turned = np.where((first <= second) != flipped, indices, np.roll(indices, -1, axis=0))
    return turned[[0, 1, 2, 0, 2, 3]].T.reshape(-1, 3)


def _diagonal_costs(corners: Floats, normals: Floats) -> list[Floats]:
    """Return the squared lengths (n,) of the two diagonals, or 0 for one at a blunt corner."""
    edges = np.roll(corners, -1, axis=1) - corners
    turns = dot(cross(np.roll(edges, 1, axis=1), edges), normals[:, None])
    blunt = turns <= 1e-3 * turns.max(axis=0)
    return [
        np.where(blunt[i] | blunt[i + 2], 0.0, dot(span, span) + dot(span, _SKEW) ** 2)
        for i, span in enumerate((corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1]))
    ]
