"""This module finds the cells that contain points, and interpolates the mesh's fields there.

A point is in a cell if it is in one of the cell's simplices, that is, if none of its barycentric
coordinates there is negative. Bounding boxes keep the number of such tests small. In a curved
simplex the test is made on the point of the straight one that the bend takes there.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import reduce
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from rheoforge.arrays import Floats, Ints, distinct, joined, look_up, owners, run_heads, take_rows
from rheoforge.errors import InputError, did_you_mean
from rheoforge.runtime.mesh.following import Bends, dual_normals
from rheoforge.runtime.mesh.geometry import dot, gather, norm, place, round_off, safe_divide
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.search import batches, in_boxes

_TOLERANCE = 1e-9  # a point this close to a cell, as a fraction of the cell's size, is in it


def _coordinates(mesh: Mesh, points: ArrayLike) -> Floats:
    """Check a user's points (n, dim), and return them transposed, as (dim, n)."""
    try:
        array = np.asarray(points, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("points must be an array of real numbers") from None
    if array.size and (array.ndim not in (1, 2) or array.shape[-1] != mesh.dimension):
        raise InputError(f"points must have shape (n, {mesh.dimension}), not {array.shape}")
    return np.ascontiguousarray(array.reshape(-1, mesh.dimension).T)


class _Simplices:
    """This gives barycentric coordinates in n simplices with the corners (dim, dim + 1, n)."""

    def __init__(self, corners: Floats) -> None:
        self.origins = np.ascontiguousarray(corners[:, 0])
        edges = corners[:, 1:] - corners[:, :1]
        normals = dual_normals(edges)
        gradients = safe_divide(normals, dot(normals[:, 0], edges[:, 0]))
        self.gradients = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
        self.gradient_norms = norm(self.gradients)

    def weights(self, rows: Ints, points: Floats) -> Floats:
        """Return the barycentric coordinates (dim + 1, m) of `points` in the simplices `rows`."""
        reach = points - self.origins.take(rows, axis=1)
        weights = dot(self.gradients.take(rows, axis=2), reach[:, None])
        weights[0] += 1
        return weights

    def depths(self, rows: Ints, weights: Floats, slack: Floats | float = 0.0) -> Floats:
        """Return each point's distance from its simplex's nearest side, negative if outside.

        The sides are first moved outward by `slack` (dim + 1, m).
        """
        norms = self.gradient_norms.take(rows, axis=1)
        return np.where(norms[0] > 0, (safe_divide(weights, norms) + slack).min(axis=0), -np.inf)


def _candidate_simplices(mesh: Mesh, points: Floats, tolerance: float) -> Ints:
    """Return the simplices whose bounding boxes may contain one of the `points` (dim, n).

    The points mark the bins of a uniform grid, and a summed-area table counts the marks in each
    box.
    """
    side = int(len(mesh.cell_simplices) ** (1 / mesh.dimension)) + 1
    spans, bins = [], []
    for column, values in zip(np.ascontiguousarray(mesh.points.T), points, strict=True):
        low, density = column.min(), side / np.ptp(column)
        below, above, own = (
            np.clip((x - low) * density, 0, side - 1).astype(np.int32)
            for x in (column - tolerance, column + tolerance, values)
        )
        first = reduce(np.minimum, map(below.take, mesh.cell_simplices.T))
        last = reduce(np.maximum, map(above.take, mesh.cell_simplices.T))
        spans.append(((first, -1), (last + 1, 1)))
        bins.append(own + 1)
    table = np.zeros((side + 1,) * mesh.dimension, dtype=np.int32)
    table[tuple(bins)] = 1
    for axis in range(mesh.dimension):
        np.cumsum(table, axis=axis, out=table)
    counts = np.zeros(len(mesh.cell_simplices), dtype=np.int32)
    for corner in product(*spans):
        ends, signs = zip(*corner, strict=True)
        counts += math.prod(signs) * table.take(reduce(lambda a, b: a * (side + 1) + b, ends))
    return np.flatnonzero(counts)


def locate(
    mesh: Mesh, given: ArrayLike, *, strict: bool = False, reach: float = _TOLERANCE
) -> tuple[Ints, Ints]:
    """Return every pair of a point and a cell that contains it, as `Mesh.locate` describes.

    A curved wall misses the true one by a little. Unless the search is `strict`, a point that is
    outside by no more than that is given to the nearest cell. A cell holds the points within
    `reach` times its size.
    """
    points = _coordinates(mesh, given)
    finite = np.flatnonzero((np.abs(points) < 1e100).all(axis=0))
    points, noise, power = points.take(finite, axis=1), round_off(mesh.points), 1 / mesh.dimension
    widest = reach * mesh.cell_measures.max() ** power + noise
    # No point of a simplex moves further than this multiple of its nodes' greatest bend.
    widest += mesh.order**2 * np.abs(mesh.cell_bends).max(initial=0.0)
    near = _candidate_simplices(mesh, points, widest)
    keys, step = [], max(len(finite), 1 << 18)
    near_keys, near_gaps = [], []
    for first in range(0, len(near), step):
        rows = near[first : first + step]
        cells = np.searchsorted(mesh.cell_simplex_start, rows, "right") - 1
        tolerance = reach * mesh.cell_measures[cells] ** power + noise
        if mesh.order > 1:
            is_curved = mesh.cell_curves[rows] >= 0
            for point, row, gaps in _near_curved(
                mesh, rows[is_curved], points, tolerance[is_curved]
            ):
                own = finite[point] * mesh.n_cells + cells[is_curved][row]
                keys.append(own[gaps <= 0])
                near_keys.append(own[gaps > 0])
                near_gaps.append(gaps[gaps > 0])
            rows, cells, tolerance = rows[~is_curved], cells[~is_curved], tolerance[~is_curved]
        corners = gather(mesh.points, mesh.cell_simplices[rows].T)
        for point, row in in_boxes(
            points, corners.min(axis=1) - tolerance, corners.max(axis=1) + tolerance
        ):
            heads = run_heads(row)  # a simplex's pairs come together, and most have none
            simplices, local = _Simplices(corners.take(row[heads], axis=2)), np.cumsum(heads) - 1
            depths = simplices.depths(local, simplices.weights(local, points.take(point, axis=1)))
            inside = depths >= -tolerance[row]
            keys.append(finite[point[inside]] * mesh.n_cells + cells[row[inside]])
    if near_keys and not strict:
        close = joined(near_keys)
        close = close[np.lexsort((np.concatenate(near_gaps), close // mesh.n_cells))]
        close = close[run_heads(close // mesh.n_cells)]
        is_found = mask(finite[-1] + 1, joined(keys) // mesh.n_cells)
        keys.append(close[~is_found[close // mesh.n_cells]])
    return np.divmod(distinct(joined(keys)), mesh.n_cells)


def _near_curved(
    mesh: Mesh, rows: Ints, points: Floats, tolerance: Floats
) -> Iterator[tuple[Ints, Ints, Floats]]:
    """Yield pairs of a point and a curved simplex that may truly hold it, as positions in `rows`.

    With each pair comes how far the point is outside, beyond the simplex's `tolerance`.
    """
    bends, simplices = (
        Bends(mesh, rows),
        _Simplices(gather(mesh.points, mesh.cell_simplices[rows].T)),
    )
    doubts, hulls = bends.doubts.T, bends.hulls.T
    padding = tolerance + 2 * doubts.max(axis=0)
    # How far each side of the straight simplex must move outward to hold the curved one.
    heights = np.einsum("csm,cam->sam", simplices.gradients, hulls - simplices.origins[:, None])
    heights[0] += 1
    bulges = padding - heights.min(axis=1) / simplices.gradient_norms
    for point, row in in_boxes(points, hulls.min(axis=1) - padding, hulls.max(axis=1) + padding):
        weights = simplices.weights(row, points.take(point, axis=1))
        kept = simplices.depths(row, weights, bulges[:, row]) >= 0
        point, row = point[kept], row[kept]
        straight, misses = bends.straighten(row, points.take(point, axis=1).T)
        weights = simplices.weights(row, straight.T)
        kept = simplices.depths(row, weights, doubts[:, row]) - misses >= -tolerance[row]
        gaps = misses - simplices.depths(row, weights) - tolerance[row]
        yield point[kept], row[kept], gaps[kept]


def field_values(mesh: Mesh, name: str, cells: Ints, given: ArrayLike) -> Floats:
    """Evaluate a cell field or a point field, as `Mesh.field_values` describes."""
    if name in mesh.cell_fields:
        values = mesh.cell_fields[name][cells]
    elif name in mesh.point_fields:
        nodal = extended_to_added_points(mesh, mesh.point_fields[name])
        values = _interpolated(mesh, nodal, cells, _coordinates(mesh, given))
    else:
        offer = did_you_mean(name, [*mesh.cell_fields, *mesh.point_fields])
        raise InputError(f"{mesh.source} has no field {name!r:.60}; {offer}")
    if len(wrong := cells[~np.isfinite(values)]):
        raise InputError(
            f"field {name!r:.60} of {mesh.source} has no finite value in cell {wrong[0]} "
            f"(counted from 0) near {place(mesh.cell_centres[wrong[0]])}"
        )
    return values


def _interpolated(mesh: Mesh, nodal: Floats, cells: Ints, points: Floats) -> Floats:
    """Interpolate `nodal` linearly, in the simplex of its cell that each point lies deepest in.

    In a curved simplex the field bends with it, and so stays continuous.
    """
    values = np.empty(len(cells))
    for part in batches(np.diff(mesh.cell_simplex_start)[cells]):
        start, rows = take_rows(mesh.cell_simplex_start, cells[part])
        point, indices, every = owners(start), mesh.cell_simplices[rows].T, np.arange(len(rows))
        simplices = _Simplices(np.moveaxis(mesh.points[indices], -1, 0))
        straight, misses = Bends(mesh, rows).straighten(
            every, points[:, part].take(point, axis=1).T
        )
        weights = simplices.weights(every, straight.T)
        depths = simplices.depths(every, weights) - misses
        best = np.flatnonzero(~(depths < np.maximum.reduceat(depths, start[:-1])[point]))
        best = best[run_heads(point[best])]
        values[part] = dot(weights[:, best], nodal[indices[:, best]])
    return values


def extended_to_added_points(mesh: Mesh, data: Floats) -> Floats:
    """Extend a point field to the points that were added while the mesh was built.

    Each gets the value of a linear least-squares fit to the known corners of its cell, clipped to
    the range of their values.
    """
    n = len(mesh.points)
    if len(data) == n:
        return data
    simplex = look_up(mesh.cell_simplices.ravel(), np.arange(len(data), n)) // (mesh.dimension + 1)
    homes = owners(mesh.cell_simplex_start)[simplex]
    cells = distinct(homes)
    face_start, entries = take_rows(mesh.cell_start, cells)
    point_start, entries = take_rows(mesh.face_start, mesh.cell_faces[entries])
    start, corners = point_start[face_start], mesh.face_points[entries]
    row, known = owners(start), corners < len(data)
    sizes = mesh.cell_measures[cells, None] ** (1 / mesh.dimension)

    def basis(points: Floats, rows: Ints) -> Floats:
        reach = (points - mesh.cell_centres[cells[rows]]) / sizes[rows]
        return np.column_stack([np.ones(len(rows)), reach])

    terms = basis(mesh.points[corners], row) * known[:, None]
    values = np.append(data, np.nan)[np.minimum(corners, len(data))]
    normal = np.add.reduceat(terms[:, :, None] * terms[:, None], start[:-1])
    moments = np.add.reduceat(terms * np.where(known, values, 0.0)[:, None], start[:-1])
    planes = np.einsum("nij,nj->ni", np.linalg.pinv(normal, hermitian=True), moments)
    home = np.searchsorted(cells, homes)
    fitted = (basis(mesh.points[len(data) :], home) * planes[home]).sum(axis=1)
    low, high = (pick.reduceat(values, start[:-1])[home] for pick in (np.fmin, np.fmax))
    return np.concatenate([data, np.clip(fitted, low, high)])
