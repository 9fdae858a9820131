"""This module recovers a smooth surface from its triangles, as a quadric for each triangle.

In a frame at one vertex, with z along the normal, the vertices around it are fitted by

    z = a x + b y + c x^2 + d x y + e y^2 + f z^2 + g x z + h y z

in the least-squares sense. This is exact on planes, cylinders, cones and spheres, however coarse
the mesh. The terms in z are damped as far as the fit is poor, which leaves a paraboloid where the
data do not settle them. Each triangle then takes the best quadric near it, so that a fit which
straddles a shallow crease gives way to one from the triangle's own side.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rheoforge.arrays import Floats, Ints, Ragged, distinct, run_heads, starts
from rheoforge.runtime.mesh.geometry import cache_chunks

_ENOUGH_POINTS = 13  # for 8 coefficients and a measure of the misfit
_MOST_POINTS = 30
_SWEEPS = 3  # how many rings of triangles a good fit may spread over
_ADVANTAGE = 4  # how much better a fit from further away must be
_LEAST_MISFIT = 1e-4  # of the heights; it settles the terms that the points leave free
_MOST_TILT = np.radians(40)  # between a triangle and its quadric
# The two axes that each quadratic term multiplies.
_FIRST, _SECOND = [0, 0, 1, 2, 0, 1], [0, 1, 1, 2, 2, 2]


@dataclass(frozen=True, eq=False)
class _Quadrics:
    """The surfaces s . slope + s . curvature s = 0, where s = x - origin."""

    origins: Floats  # (n, 3)
    slopes: Floats  # (n, 3)
    curvatures: Floats  # (n, 3, 3)
    misfits: Floats  # (n,): the typical distance of the fitted points from the surface

    def at(self, rows: Ints, points: Floats) -> tuple[Floats, Floats]:
        """Return the values (n, q) and gradients (n, q, 3) of some quadrics at points (n, q, 3)."""
        spokes, slopes = points - self.origins[rows, None], self.slopes[rows, None]
        turned = spokes @ self.curvatures[rows]
        return (spokes * (slopes + turned)).sum(axis=2), slopes + 2 * turned


def surface_bends(points: Floats, triangles: Ints, normals: Floats) -> Floats:
    """Return how far (n, 3, 3) the surface lies from the middle of each edge of each triangle.

    Edge i joins corner i to the next. The `triangles` (n, 3) of separate smooth pieces must share
    no index into `points`, and their unit `normals` (n, 3) may point either way.
    """
    quadrics, corners = _fitted(points, triangles, normals), points[triangles]
    chosen, costs = triangles[:, 0].copy(), np.full(len(triangles), np.inf)
    offers = np.arange(len(points))
    for sweep in range(_SWEEPS):
        for rows in offers[triangles.T]:
            values, gradients = quadrics.at(rows, corners)
            lengths = np.linalg.norm(gradients, axis=2) + 1e-300
            cosines = np.einsum("nqc,nc->nq", gradients, normals) / lengths
            cost = quadrics.misfits[rows] + (abs(values) / lengths).max(axis=1)
            upright = (cosines * np.sign(cosines[:, :1])).min(axis=1) > np.cos(_MOST_TILT)
            better = upright & (cost * (_ADVANTAGE if sweep else 1) < costs)
            chosen[better], costs[better] = rows[better], cost[better]
        falling = np.argsort(-costs)  # the best of a vertex's triangles is written last
        offers[triangles[falling].ravel()] = np.repeat(chosen[falling], 3)
    edges, curvatures = np.roll(corners, -1, axis=1) - corners, quadrics.curvatures[chosen]
    gradients = quadrics.at(chosen, corners + edges / 2)[1]
    slopes = np.linalg.norm(gradients, axis=2) + 1e-300
    along = gradients / slopes[..., None]
    # Step along the gradient, to where the quadric has the mean of its values at the edge's ends.
    rise, second = (((own @ curvatures) * own).sum(axis=2) for own in (edges / 2, along))
    steps = 2 * rise / (slopes + np.sqrt(np.maximum(slopes**2 + 4 * second * rise, 0)))
    return np.where(np.isfinite(costs)[:, None, None], steps[..., None] * along, 0.0)


def _neighbourhoods(n: int, triangles: Ints) -> Ragged:
    """Return the vertices within two rings of each vertex, or three where two are too few."""

    def rows_of(keys: Ints) -> Ragged:
        return Ragged(starts(np.bincount(keys // n, minlength=n)), keys % n)

    keys = distinct(triangles[:, :, None] * n + triangles[:, None, :])
    ring = rows_of(keys)
    # The hub of a fan has so many neighbours that passing through it would reach everything.
    passable = ring.sizes <= _MOST_POINTS
    for enough in (_MOST_POINTS, _ENOUGH_POINTS):
        growing = keys[(rows_of(keys).sizes < enough)[keys // n] & passable[keys % n]]
        further = ring.take(growing % n)
        keys = distinct(np.append(keys, (growing // n)[further.owners] * n + further.flat))
    return rows_of(keys)


def _fitted(points: Floats, triangles: Ints, normals: Floats) -> _Quadrics:
    """Return the quadric through each of the points that best fits those around it."""
    n, near = len(points), _neighbourhoods(len(points), triangles)
    order = np.argsort(triangles.ravel(), kind="stable")
    heads = np.flatnonzero(run_heads(triangles.ravel()[order]))
    around = normals[order // 3]
    # The frame's last axis is the direction that the normals share, whatever their signs.
    frames = np.linalg.eigh(np.add.reduceat(around[:, :, None] * around[:, None, :], heads))[1]
    slopes, curvatures, misfits = np.empty((n, 3)), np.zeros((n, 3, 3)), np.empty(n)
    for part in cache_chunks(n, 2048):
        sizes = near.sizes[part, None]
        used = np.minimum(sizes, _MOST_POINTS)
        slots = np.arange(used.max())
        entries = near.start[:-1][part, None] + np.minimum(slots, used - 1) * sizes // used
        spokes = (points[near.flat[entries]] - points[part, None]) * (slots < used)[..., None]
        reach = np.linalg.norm(spokes, axis=2).max(axis=1)
        local = spokes @ frames[part] / reach[:, None, None]
        weights, misfit = _least_squares(local, used[:, 0] - 1)
        halves = np.zeros((len(local), 3, 3))
        halves[:, _FIRST, _SECOND] = weights[:, 2:] / (2 * reach[:, None])
        frame = frames[part]
        curvatures[part] = frame @ (halves + halves.swapaxes(1, 2)) @ frame.swapaxes(1, 2)
        slopes[part] = (frame[:, :, :2] @ weights[:, :2, None])[..., 0] - frame[:, :, 2]
        misfits[part] = misfit * reach
    return _Quadrics(points, slopes, curvatures, misfits)


def _least_squares(local: Floats, counts: Ints) -> tuple[Floats, Floats]:
    """Return a to h (n, 8) and the misfit (n,) for `counts` points each in `local` (n, m, 3)."""
    terms = np.concatenate([local[..., :2], local[..., _FIRST] * local[..., _SECOND]], axis=2)
    # Near points count for more, since any other surface leaves its quadric with distance.
    nearness = 0.4 / np.maximum((local**2).sum(axis=2, keepdims=True), 0.06)
    terms, heights = terms * nearness, local[..., 2:] * nearness
    matrices, moments = terms.swapaxes(1, 2) @ terms, terms.swapaxes(1, 2) @ heights
    height = np.sqrt((heights**2).sum(axis=(1, 2)) / counts)
    # So few points fit exactly whatever the surface is, and their misfit says nothing.
    least = np.where(counts < 10, 0.1, _LEAST_MISFIT) * height + 1e-9
    misfits = least
    for _ in range(2):
        damping = misfits[:, None] ** 2 * np.array([0, 0, 0.1, 0.1, 0.1, 1, 10, 10]) + 1e-14
        weights = np.linalg.solve(matrices + damping[:, :, None] * np.eye(8), moments)
        squares = ((terms @ weights - heights) ** 2).sum(axis=(1, 2))
        misfits = np.maximum(np.sqrt(squares / np.maximum(counts - 8, 1)), least)
    return weights[..., 0], misfits
