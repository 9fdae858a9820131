"""Measures of edges and polygons. Vectors here hold their components on the first axis.

Every sum is taken from a point of the shape itself, so a far origin costs no digits.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rheoforge.arrays import Floats, Ints, Ragged

FLATNESS = 1e-11  # the distance from a plane, over a shape's size, that still counts as in it


def round_off(points: Floats) -> float:
    """How far the rounding of coordinates may have moved a point."""
    return 4 * float(np.finfo(float).eps * np.abs(points).max(initial=0.0))


def at(points: Floats, indices: Ints) -> Floats:
    """Coordinates (dim, *indices.shape) of some of the points (n, dim)."""
    if indices.size < len(points) // 4:
        return np.ascontiguousarray(np.moveaxis(points[indices], -1, 0))
    return np.ascontiguousarray(points.T).take(indices, axis=1)


def dot(a: Floats, b: Floats) -> Floats:
    result: Floats = np.einsum("i...,i...->...", a, b)
    return result


def norm(a: Floats) -> Floats:
    return np.sqrt(dot(a, a))


def wedge(a: Floats, b: Floats) -> Floats:
    """The cross product of plane vectors."""
    result: Floats = a[0] * b[1] - a[1] * b[0]
    return result


def cross(a: Floats, b: Floats) -> Floats:
    result = np.empty(np.broadcast_shapes(a.shape, b.shape))
    for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        np.multiply(a[j], b[k], out=result[i])
        result[i] -= a[k] * b[j]
    return result


def ratio(above: Floats, below: Floats) -> Floats:
    """A quotient that is 0 where the shape has no measure; such shapes are reported later."""
    return above / np.where(below == 0, np.inf, below)


def place(point: Floats) -> str:
    return "(" + ", ".join(f"{value:.8g}" for value in point) + ")"


@dataclass(frozen=True, eq=False)
class Facets:
    """The geometry of edges in the plane, or of polygons in space."""

    measures: Floats
    centres: Floats  # (dim, n)
    normals: Floats  # (dim, n)
    sizes: Floats  # the greatest distance from the first point
    warps: Floats  # the greatest distance from the plane through the first point


def measure_facets(points: Floats, loops: Ragged) -> Facets:
    n = len(loops)
    if points.shape[1] == 2:
        tail, head = at(points, loops.flat[::2]), at(points, loops.flat[1::2])
        along = head - tail
        length = norm(along)
        normal = ratio(np.array([along[1], -along[0]]), length)
        return Facets(length, tail + along / 2, normal, length, np.zeros(n))
    result = Facets(np.empty(n), np.empty((3, n)), np.empty((3, n)), np.empty(n), np.empty(n))
    columns = np.ascontiguousarray(points.T)
    for all_rows, all_corners in loops.by_size():
        for part in in_cache(len(all_rows)):
            rows, corners = all_rows[part], columns.take(all_corners[:, part], axis=1)
            spokes = corners[:, 1:] - corners[:, :1]
            fan = cross(spokes[:, :-1], spokes[:, 1:])
            vector = fan.sum(axis=1)
            twice = norm(vector)
            normal = ratio(vector, twice)
            moment = (dot(fan, normal[:, None]) * (spokes[:, :-1] + spokes[:, 1:])).sum(axis=1)
            result.measures[rows] = twice / 2
            result.centres[:, rows] = corners[:, 0] + ratio(moment, 3 * twice)
            result.normals[:, rows] = normal
            result.sizes[rows] = np.sqrt(dot(spokes, spokes).max(axis=0))
            warp = np.abs(dot(spokes, normal[:, None])).max(axis=0)
            result.warps[rows] = warp if len(all_corners) > 3 else 0.0
    return result


def measure_polygons(points: Floats, loops: Ragged) -> tuple[Floats, Floats]:
    """Signed areas and centroids (2, n) of polygons in the plane."""
    areas, centres = np.empty(len(loops)), np.empty((2, len(loops)))
    for rows, indices in loops.by_size():
        corners = at(points, indices)
        spokes = corners[:, 1:] - corners[:, :1]
        fan = wedge(spokes[:, :-1], spokes[:, 1:])
        twice = fan.sum(axis=0)
        moment = (fan * (spokes[:, :-1] + spokes[:, 1:])).sum(axis=1)
        areas[rows], centres[:, rows] = twice / 2, corners[:, 0] + ratio(moment, 3 * twice)
    return areas, centres


def bounding_boxes(points: Floats, rows: Ragged) -> tuple[Floats, Floats]:
    """The low and high corners (dim, n) of the box round each row of points."""
    low, high = np.empty((2, points.shape[1], len(rows)))
    for chosen, indices in rows.by_size():
        corners = at(points, indices)
        low[:, chosen], high[:, chosen] = corners.min(axis=1), corners.max(axis=1)
    return low, high


def in_cache(n: int, batch: int = 8192) -> list[slice]:
    """Slices of a long axis, short enough that temporaries stay in the processor's cache."""
    return [slice(first, first + batch) for first in range(0, n, batch)]


def shown_areas(start: Ints, normals: Floats) -> Floats:
    """For each run of normals times areas, here in rows (n, dim), the sum of |F| n n^T.

    For a brick, its eigenvalues are the sides' areas, however these are divided into faces.
    """
    areas = np.linalg.norm(normals, axis=1, keepdims=True)
    shares = np.einsum("si,sj->sij", normals, normals / np.where(areas > 0, areas, 1.0))
    return np.add.reduceat(shares, start[:-1])
