"""This module triangulates polygons, convex or not, without adding points.

Nearly every polygon is a fan of triangles from one of its corners, which is tried for all at once.
The few others are triangulated one at a time by ear clipping.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, Ragged, gather_rows
from rheoforge.runtime.mesh.geometry import dot, gather, wedge
from rheoforge.runtime.mesh.shells import BadCell

_NEGLIGIBLE = 1e-13  # a triangle with less than this share of its polygon's area is dropped
_APEX_TRIES = 6
MAX_EAR_CORNERS = 2000
TANGLED = "is tangled: its boundary crosses itself, or it is turned inside out"


def in_plane(corners: Floats, normals: Floats) -> Floats:
    """Project corners (3, k, n) to (2, k, n) along the axis nearest each polygon's normal.

    A polygon that runs anticlockwise about its normal stays anticlockwise.
    """
    axis, column = np.abs(normals).argmax(axis=0), np.arange(normals.shape[1])
    sense = np.sign(normals[axis, column])
    u, v = corners[(axis + 1) % 3, :, column].T, corners[(axis + 2) % 3, :, column].T
    return np.array([u, v * sense])


def triangulate(points: Floats, loops: Ragged, normals: Floats | None = None) -> tuple[Ints, Ints]:
    """Triangulate anticlockwise loops, and return a start array and the triangles (n, 3).

    In 3D the loops run anticlockwise about their `normals` (3, n_loops). A loop that crosses itself
    raises `BadCell` with its row.
    """
    rows, triangles = [], []
    for chosen, indices in loops.by_size():
        if len(indices) == 3:
            rows.append(chosen)
            triangles.append(indices.T)
            continue
        corners = gather(points, indices)
        if normals is not None:
            corners = in_plane(corners, normals[:, chosen])
        for which, triples in _triangulate_equal_sized(corners, indices, chosen):
            rows.append(which)
            triangles.append(triples)
    return gather_rows(len(loops), rows, triangles)


def _triangulate_equal_sized(corners: Floats, indices: Ints, rows: Ints) -> list[tuple[Ints, Ints]]:
    """Triangulate polygons (2, k, n), and return batches of their rows and triangles.

    A fan from the first corner is tried, then fans from the sharpest ones, and then ear clipping.
    """
    size, result = len(indices), []
    fan = np.array([(0, i, i + 1) for i in range(1, size - 1)])
    for attempt in range(1 + min(size, _APEX_TRIES)):
        view, names = corners, indices
        if attempt:
            turn = (_by_sharpness(corners)[attempt - 1] + np.arange(size)[:, None]) % size
            view = np.take_along_axis(corners, turn[None], axis=1)
            names = np.take_along_axis(indices, turn, axis=0)
        valid, solid = _fan(view)
        kept = (solid & valid).T.ravel()
        which, triples = np.repeat(rows, size - 2), names.T.take(fan.ravel(), axis=1).reshape(-1, 3)
        result.append((which, triples) if kept.all() else (which[kept], triples[kept]))
        if valid.all():
            return result
        corners, indices, rows = corners[:, :, ~valid], indices[:, ~valid], rows[~valid]
    for column, row in enumerate(rows):
        ears = clip_ears(corners[:, :, column], row)
        result.append((np.full(len(ears), row), indices[ears, column]))
    return result


def _fan(corners: Floats) -> tuple[Bools, Bools]:
    """Return which polygons (n,) fan out from corner 0, and which triangles have an area."""
    spokes = corners[:, 1:] - corners[:, :1]
    areas = wedge(spokes[:, :-1], spokes[:, 1:])
    floor = _NEGLIGIBLE * areas.sum(axis=0)
    valid = (areas >= -floor).all(axis=0) & (floor > 0)
    if len(areas) > 2:  # with three or more triangles, the fan could wind round and overlap
        valid &= np.arctan2(areas, dot(spokes[:, :-1], spokes[:, 1:])).sum(axis=0) < 2 * np.pi
    return valid, areas > floor


def _by_sharpness(corners: Floats) -> Ints:
    """Rank the corners (k, n) as apexes of a fan: deep reflex ones first, then sharp ones."""
    leaving = np.roll(corners, -1, axis=1) - corners
    arriving = np.roll(leaving, 1, axis=1)
    turn = np.arctan2(wedge(arriving, leaving), dot(arriving, leaving))
    # Rounded, so that congruent cells choose alike.
    return np.argsort(-np.round(np.maximum(turn, -3 * turn), 6), axis=0, kind="stable")


def clip_ears(corners: Floats, row: int) -> Ints:
    """Return triangles (n, 3) of corner indices for one polygon (2, k), by ear clipping.

    An ear is a convex corner whose triangle contains no other corner. The one with the shortest
    diagonal is cut off, until nothing is left. `row` identifies the polygon in a `BadCell`.
    """
    if corners.shape[1] > MAX_EAR_CORNERS:
        raise BadCell(row, f"is not star-shaped and has more than {MAX_EAR_CORNERS} corners")
    z = (corners[0] - corners[0, 0]) + 1j * (corners[1] - corners[1, 0])
    floor = _NEGLIGIBLE * (z.conj() * np.roll(z, -1)).imag.sum()
    left, ears = np.arange(len(z)), []
    while len(left) > 2 and floor > 0:
        b = z[left]
        a, c = np.roll(b, 1), np.roll(b, -1)
        areas = ((b - a).conj() * (c - b)).imag
        straight = np.flatnonzero(np.abs(areas) <= floor)
        if len(straight):
            left = np.delete(left, straight[0])
            continue
        reflex, convex = b[areas < 0], np.flatnonzero(areas > 0)
        for i in convex[np.argsort(np.abs(c - a)[convex], kind="stable")]:
            inside = (reflex != a[i]) & (reflex != b[i]) & (reflex != c[i])
            for tail, head in ((a[i], b[i]), (b[i], c[i]), (c[i], a[i])):
                inside &= ((head - tail).conjugate() * (reflex - tail)).imag >= -floor
            if not inside.any():
                ears.append((left[i - 1], left[i], left[(i + 1) % len(left)]))
                left = np.delete(left, i)
                break
        else:
            break
    if len(left) > 2 or not ears or _turning_number(z) != 1:
        raise BadCell(row, TANGLED)
    return np.array(ears)


def _turning_number(z: np.typing.NDArray[np.complexfloating]) -> int:
    """Return the turning number of a polygon, which is 1 if it is simple and anticlockwise."""
    edges = np.roll(z, -1) - z
    return round(float(np.angle(edges * np.roll(edges, 1).conj()).sum()) / (2 * np.pi))


def convex_quadrilaterals(points: Floats, loops: Ragged) -> Ints:
    """Return `Mesh.cell_corners` (n_cells, 4) for a 2D mesh."""
    result = np.full((len(loops), 4), -1)
    rows = np.flatnonzero(loops.sizes == 4)
    indices = loops.flat[loops.start[rows] + np.arange(4)[:, None]]
    corners = gather(points, indices)
    edges = corners[:, [1, 2, 3, 0]] - corners
    turns = wedge(edges[:, [3, 0, 1, 2]], edges)
    convex = turns.min(axis=0) > 1e-9 * turns.max(axis=0)
    result[rows] = np.where(convex, indices[[0, 1, 3, 2]], -1).T
    return result
