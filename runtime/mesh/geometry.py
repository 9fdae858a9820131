"""This module measures edges and polygons, and provides vector algebra for many at once.

A polygon with corners x_0, ..., x_k is summed as a fan of signed triangles. With s_i = x_i - x_0,

    A_i = (s_i x s_(i+1)) / 2,    area n = sum A_i,
    centroid = x_0 + sum (A_i . n) (s_i + s_(i+1)) / (3 area),

where n is the unit normal. Only differences of corners enter, so a distant origin costs no digits.
`points` has shape (n, dim), but other vectors hold their components on the first axis: (dim, ...).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rheoforge.arrays import Floats, Ints, Ragged

FLATNESS = 1e-11  # a point this close to a plane, as a fraction of the shape's size, is in it


def round_off(points: Floats) -> float:
    """Return how far floating-point rounding may have moved any of the points."""
    return 4 * float(np.finfo(float).eps * np.abs(points).max(initial=0.0))


def gather(points: Floats, indices: Ints) -> Floats:
    """Return the coordinates (dim, *indices.shape) of some of the points (n, dim)."""
    if indices.size < len(points) // 4:
        return np.ascontiguousarray(np.moveaxis(points[indices], -1, 0))
    return np.ascontiguousarray(points.T).take(indices, axis=1)


def dot(a: Floats, b: Floats) -> Floats:
    """Return the dot products (...) of vectors (dim, ...)."""
    result: Floats = np.einsum("i...,i...->...", a, b)
    return result


def norm(a: Floats) -> Floats:
    """Return the lengths (...) of vectors (dim, ...)."""
    return np.sqrt(dot(a, a))


def wedge(a: Floats, b: Floats) -> Floats:
    """Return the scalar cross products (...) of plane vectors (2, ...)."""
    result: Floats = a[0] * b[1] - a[1] * b[0]
    return result


def cross(a: Floats, b: Floats) -> Floats:
    """Return the cross products (3, ...) of vectors (3, ...)."""
    result = np.empty(np.broadcast_shapes(a.shape, b.shape))
    for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        np.multiply(a[j], b[k], out=result[i])
        result[i] -= a[k] * b[j]
    return result


def safe_divide(above: Floats, below: Floats) -> Floats:
    """Divide, giving 0 where the divisor is 0. Degenerate shapes are reported by later checks."""
    return above / np.where(below == 0, np.inf, below)


def place(point: Floats) -> str:
    """Format a point's coordinates for a message, as in "(0.5, 1)"."""
    return "(" + ", ".join(f"{value:.8g}" for value in point) + ")"


@dataclass(frozen=True, eq=False)
class Facets:
    """This holds the geometry of n edges in 2D, or of n polygons in 3D."""

    measures: Floats
    centres: Floats  # (dim, n)
    normals: Floats  # (dim, n)
    sizes: Floats  # the greatest distance from the first point
    warps: Floats  # the greatest distance from the plane through the first point


def measure_facets(points: Floats, loops: Ragged) -> Facets:
    """Measure edges in 2D, or polygons in 3D, given as loops of indices into `points`."""
    n = len(loops)
    if points.shape[1] == 2:
        tail, head = gather(points, loops.flat[::2]), gather(points, loops.flat[1::2])
        along = head - tail
        length = norm(along)
        normal = safe_divide(np.array([along[1], -along[0]]), length)
        return Facets(length, tail + along / 2, normal, length, np.zeros(n))
    result = Facets(np.empty(n), np.empty((3, n)), np.empty((3, n)), np.empty(n), np.empty(n))
    columns = np.ascontiguousarray(points.T)
    for all_rows, all_corners in loops.by_size():
        for part in cache_chunks(len(all_rows)):
            rows, corners = all_rows[part], columns.take(all_corners[:, part], axis=1)
            spokes = corners[:, 1:] - corners[:, :1]
            fan = cross(spokes[:, :-1], spokes[:, 1:])
            vector = fan.sum(axis=1)
            twice = norm(vector)
            normal = safe_divide(vector, twice)
            moment = (dot(fan, normal[:, None]) * (spokes[:, :-1] + spokes[:, 1:])).sum(axis=1)
            result.measures[rows] = twice / 2
            result.centres[:, rows] = corners[:, 0] + safe_divide(moment, 3 * twice)
            result.normals[:, rows] = normal
            result.sizes[rows] = np.sqrt(dot(spokes, spokes).max(axis=0))
            warp = np.abs(dot(spokes, normal[:, None])).max(axis=0)
            result.warps[rows] = warp if len(all_corners) > 3 else 0.0
    return result


def measure_polygons(points: Floats, loops: Ragged) -> tuple[Floats, Floats]:
    """Return the signed areas (n,) and the centroids (2, n) of polygons in the plane."""
    areas, centres = np.empty(len(loops)), np.empty((2, len(loops)))
    for rows, indices in loops.by_size():
        corners = gather(points, indices)
        spokes = corners[:, 1:] - corners[:, :1]
        fan = wedge(spokes[:, :-1], spokes[:, 1:])
        twice = fan.sum(axis=0)
        moment = (fan * (spokes[:, :-1] + spokes[:, 1:])).sum(axis=1)
        areas[rows], centres[:, rows] = twice / 2, corners[:, 0] + safe_divide(moment, 3 * twice)
    return areas, centres


def bounding_boxes(points: Floats, rows: Ragged) -> tuple[Floats, Floats]:
    """Return the low and high corners (dim, n) of the bounding box of each row of points."""
    low, high = np.empty((2, points.shape[1], len(rows)))
    for chosen, indices in rows.by_size():
        corners = gather(points, indices)
        low[:, chosen], high[:, chosen] = corners.min(axis=1), corners.max(axis=1)
    return low, high


def cache_chunks(n: int, batch: int = 8192) -> list[slice]:
    """Cut `range(n)` into slices so short that temporary arrays stay in the processor's cache."""
    return [slice(first, first + batch) for first in range(0, n, batch)]


def shown_areas(start: Ints, normals: Floats) -> Floats:
    """Return the area tensor (n_cells, dim, dim) of each cell: the sum of |F| n n^T over its faces.

    `normals` (n, dim) holds the unit normals n times the areas |F|, and `start` cuts it into cells.
    For a cuboid the eigenvalues are the areas of the pairs of opposite sides, however those sides
    are divided into faces.
    """
    areas = np.linalg.norm(normals, axis=1, keepdims=True)
    shares = np.einsum("si,sj->sij", normals, normals / np.where(areas > 0, areas, 1.0))
    return np.add.reduceat(shares, start[:-1])
