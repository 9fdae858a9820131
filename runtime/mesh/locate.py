"""Finding the cells that hold points, and interpolating fields there."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from rheoforge.arrays import Floats, Ints, owners, take_rows
from rheoforge.errors import InputError, did_you_mean
from rheoforge.runtime.mesh.geometry import at, cross, dot, norm, place, ratio, round_off
from rheoforge.runtime.mesh.ragged import distinct, joined, look_up, run_heads
from rheoforge.runtime.mesh.search import batches, in_boxes

if TYPE_CHECKING:
    from rheoforge.runtime.mesh.mesh import Mesh

_TOLERANCE = 1e-9  # of a cell's size
_FEW = 10  # points whose six bits each fit in one integer


def _coordinates(mesh: Mesh, points: ArrayLike) -> Floats:
    try:
        array = np.asarray(points, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("points must be an array of real numbers") from None
    if array.size and (array.ndim not in (1, 2) or array.shape[-1] != mesh.dimension):
        raise InputError(f"points must have shape (n, {mesh.dimension}), not {array.shape}")
    return np.ascontiguousarray(array.reshape(-1, mesh.dimension).T)


class _Simplices:
    """Some simplices, each as the planes of its sides."""

    def __init__(self, corners: Floats) -> None:
        self.origins = np.ascontiguousarray(corners[:, 0])
        edges = corners[:, 1:] - corners[:, :1]
        if len(corners) == 2:
            normals = np.array([[edges[1, 1], -edges[1, 0]], [-edges[0, 1], edges[0, 0]]])
        else:
            normals = cross(edges[:, [1, 2, 0]], edges[:, [2, 0, 1]])
        gradients = ratio(normals, dot(normals[:, 0], edges[:, 0]))
        self.gradients = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
        self.steepness = norm(self.gradients)

    def weights(self, rows: Ints, points: Floats) -> Floats:
        """Barycentric coordinates (dim + 1, n)."""
        reach = points - self.origins.take(rows, axis=1)
        weights = dot(self.gradients.take(rows, axis=2), reach[:, None])
        weights[0] += 1
        return weights

    def depths(self, rows: Ints, weights: Floats) -> Floats:
        """How far inside each point lies; negative outside."""
        steepness = self.steepness.take(rows, axis=1)
        return np.where(steepness[0] > 0, ratio(weights, steepness).min(axis=0), -np.inf)


def _near_few(mesh: Mesh, points: Floats, slack: float) -> Ints:
    """The simplices that do not lie wholly to one side of every point (Cohen and Sutherland)."""
    codes = np.zeros(len(mesh.points), dtype=np.int64)
    for axis, values in enumerate(points):
        column = np.ascontiguousarray(mesh.points[:, axis])
        for i, value in enumerate(values.tolist()):
            codes += (column < value - slack) * (1 << (6 * i + 2 * axis))
            codes += (column > value + slack) * (2 << (6 * i + 2 * axis))
    common = codes[mesh.cell_simplices[:, 0]]
    for corner in mesh.cell_simplices.T[1:]:
        common &= codes[corner]
    near = np.zeros(len(common), dtype=bool)
    for i in range(points.shape[1]):
        near |= common & (63 << 6 * i) == 0
    return np.flatnonzero(near)


def _all_pairs(points: Floats, low: Floats, high: Floats) -> Iterator[tuple[Ints, Ints]]:
    inside = (points[:, :, None] >= low[:, None]) & (points[:, :, None] <= high[:, None])
    point, box = np.nonzero(inside.all(axis=0))
    yield point, box


def locate(mesh: Mesh, given: ArrayLike) -> tuple[Ints, Ints]:
    points = _coordinates(mesh, given)
    finite = np.flatnonzero((np.abs(points) < 1e100).all(axis=0))
    points, noise, power = points.take(finite, axis=1), round_off(mesh.points), 1 / mesh.dimension
    if few := len(finite) <= _FEW:
        near = _near_few(mesh, points, _TOLERANCE * mesh.cell_measures.max() ** power + noise)
    else:
        near = np.arange(len(mesh.cell_simplices))
    keys, step = [], max(len(finite), 1 << 18)
    for first in range(0, len(near), step):
        rows = near[first : first + step]
        cells = np.searchsorted(mesh.cell_simplex_start, rows, "right") - 1
        slack = _TOLERANCE * mesh.cell_measures[cells] ** power + noise
        corners = at(mesh.points, mesh.cell_simplices[rows].T)
        search = _all_pairs if few else in_boxes
        for point, row in search(points, corners.min(axis=1) - slack, corners.max(axis=1) + slack):
            heads = run_heads(row)  # a simplex's pairs come together, and most have none
            simplices, local = _Simplices(corners.take(row[heads], axis=2)), np.cumsum(heads) - 1
            depths = simplices.depths(local, simplices.weights(local, points.take(point, axis=1)))
            inside = depths >= -slack[row]
            keys.append(finite[point[inside]] * mesh.n_cells + cells[row[inside]])
    return np.divmod(distinct(joined(keys)), mesh.n_cells)


def field_values(mesh: Mesh, name: str, cells: Ints, given: ArrayLike) -> Floats:
    if name in mesh.cell_fields:
        values = mesh.cell_fields[name][cells]
    elif name in mesh.point_fields:
        nodal = _at_every_point(mesh, mesh.point_fields[name])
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
    """Linear in the simplex of its cell that each point lies deepest in."""
    values = np.empty(len(cells))
    for part in batches(np.diff(mesh.cell_simplex_start)[cells]):
        start, rows = take_rows(mesh.cell_simplex_start, cells[part])
        point, indices, every = owners(start), mesh.cell_simplices[rows].T, np.arange(len(rows))
        simplices = _Simplices(np.moveaxis(mesh.points[indices], -1, 0))
        weights = simplices.weights(every, points[:, part].take(point, axis=1))
        depths = simplices.depths(every, weights)
        best = np.flatnonzero(~(depths < np.maximum.reduceat(depths, start[:-1])[point]))
        best = best[run_heads(point[best])]
        values[part] = dot(weights[:, best], nodal[indices[:, best]])
    return values


def _at_every_point(mesh: Mesh, data: Floats) -> Floats:
    """Give each added point the value of a plane fitted in its cell, kept within the data."""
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
