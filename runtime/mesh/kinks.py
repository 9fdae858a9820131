"""This module estimates the gaps between curved faces and the smooth walls that they stand for.

The true wall has no kinks, so a kink between two faces is the jump in the slope of their errors.
Take a patch of wall that is one polynomial: a simplex, or all that were split from one. Then

    integral of the gap = C sum over its edges of kink length depth^2,

where the depth is the distance from the edge to the patch's centre. C is exact for equal arcs of a
circle, where the error is the polynomial that vanishes at the nodes. A kink that is too sharp for
the curvature of its faces is a true edge, and is left out.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from rheoforge.arrays import Floats, Ints, look_up, take_rows
from rheoforge.runtime.mesh.bending import stretches
from rheoforge.runtime.mesh.components import components
from rheoforge.runtime.mesh.facets import edge_keys, name_labels, pairs_of
from rheoforge.runtime.mesh.geometry import round_off
from rheoforge.runtime.mesh.lagrange import barycentric, mapped
from rheoforge.runtime.mesh.mesh import Mesh

_ALONG = np.array([0.113, 0.5, 0.887])  # Gauss's places on an edge
_WEIGHTS = np.array([5, 8, 5]) / 18
_SHARPEST = 0.3  # a false kink is below this times the square of the angle that its faces turn by
# These two were fitted on circles, ellipses, cylinders, spheres, cones and tori, by dimension.
_SHAPE = {2: 1.0, 3: 2.2}  # C over that of arcs
_DOUBT = {2: 0.25, 3: 1.0}  # of the gap that the kinks would give if none cancelled


def curved_gaps(mesh: Mesh, faces: Ints) -> tuple[Floats, Floats]:
    """Return the gaps (n,) and doubts (n,) of the simplices of a whole wall's `faces`."""
    start, rows = take_rows(mesh.face_simplex_start, faces)
    face, facets, dim = np.repeat(faces, np.diff(start)), mesh.face_simplices[rows], mesh.dimension
    corners, curves = mesh.points[facets], mesh.face_curves[rows]
    bends = np.zeros((len(rows), len(barycentric(dim - 1, mesh.order)), dim))
    bends[curves >= 0] = mesh.face_bends[curves[curves >= 0]]
    normals, outward, spots, lengths = _rims(corners, bends, mesh.order, mesh.face_normals[face])
    # From here on, arrays are indexed by the sides: side dim t + i starts at corner i of facet t.
    tails, heads = facets.ravel(), np.roll(facets, -1, axis=1).ravel()
    one, other = pairs_of(tails if dim == 2 else edge_keys(tails, heads))
    labels = name_labels(mesh)[face]
    is_reversed = (tails[one] != tails[other])[:, None, None]
    folds = outward[one] + np.where(is_reversed, outward[other, ::-1], outward[other])
    sizes, kinks = np.zeros((2, facets.size))
    sizes[one] = sizes[other] = np.linalg.norm(folds, axis=2) @ _weights(dim)
    kinks[one] = (folds * normals[one]).sum(axis=2) @ _weights(dim)
    folds = np.where(is_reversed, folds[:, ::-1], folds)
    kinks[other] = (folds * normals[other]).sum(axis=2) @ _weights(dim)

    areas = stretches(corners[:, 1:] - corners[:, :1]) / (dim - 1)
    noise = 1e-12 + 100 * round_off(mesh.points) * lengths.reshape(-1, dim).max(axis=1) / areas
    normals = normals.reshape(len(rows), -1, dim)
    is_round = abs(normals - normals[:, :1]).max(axis=(1, 2)) > 100 * noise
    here, there = one // dim, other // dim
    is_seamless = (sizes[one] < noise[here] + noise[there]) & is_round[here] & is_round[there]
    patch = components(len(rows), np.column_stack([here, there])[is_seamless])

    def totals(values: Floats) -> Floats:
        """Return the sum over its patch for each facet, given values for facets or sides."""
        return np.bincount(patch, values.reshape(len(rows), -1).sum(axis=1))[patch]

    def means(vectors: Floats) -> Floats:
        return np.column_stack([totals(areas * own) / totals(areas) for own in vectors.T])

    # Faces between regions may point either way, so each is compared with its patch's first.
    agree = (normals[:, 0] * normals[look_up(patch, patch), 0]).sum(axis=1) >= 0
    signs = np.where(agree | (mesh.face_cells[face, 1] < 0), 1.0, -1.0)
    upward = means(normals.mean(axis=1) * signs[:, None]) * signs[:, None]
    turns = np.zeros(len(rows))
    np.maximum.at(turns, patch, 2 * np.linalg.norm(normals - upward[:, None], axis=2).max(axis=1))
    turns = turns[patch]
    centres = means(spots.reshape(len(rows), dim, dim).mean(axis=1)).repeat(dim, axis=0)
    depths = abs(((spots - centres) * outward[:, outward.shape[1] // 2]).sum(axis=1))
    weights = lengths * depths**2 * is_round.repeat(dim)
    weights[one[is_seamless]] = weights[other[is_seamless]] = 0
    turn = np.maximum(turns[here], turns[there])
    limits = _SHARPEST * turn**2 * np.minimum(turn, 1) ** (mesh.order / 2 - 1)
    is_false = (labels[here] == labels[there]) & (sizes[one] < limits)
    if dim == 2 and mesh.order == 2:
        spans = totals(areas)
        sizes[one] += _bulge_kinks(sizes[one], turns[[here, there]], spans[[here, there]])
        sizes[other] = sizes[one]
    shares = np.zeros(facets.size)  # beside a flat face, the whole kink is the round face's
    shares[one], shares[other] = is_false * (2 - is_round[there]), is_false * (2 - is_round[here])
    seen = totals(weights * (shares > 0))
    whole = _factor(mesh.order) * _SHAPE[dim] * totals(weights) / totals(areas)
    gaps, bounds = (
        whole * totals(weights * shares * own) / (seen + 1e-300)
        for own in (kinks * signs.repeat(dim), sizes)
    )
    # With no smooth neighbour, a patch is taken for an arc of a circle.
    guesses = turns**3 / 16 * (turns**2 / 40) ** (mesh.order // 2 - 1)
    return signs * gaps, np.where(seen > 0, _DOUBT[dim] * bounds, whole * guesses)


def _bulge_kinks(kinks: Floats, turns: Floats, lengths: Floats) -> Floats:
    """Return what to add to the `kinks` (n,) between parabolas whose middles may be off the wall.

    The `turns` and `lengths` (2, n) are those of the two. A recovered wall's bulges are wrong by
    about the change in curvature, and such a kink stands for five times the usual gap.
    """
    excess = np.maximum(kinks - (turns**3).sum(axis=0) / 32, 0)
    change = abs(turns[0] / lengths[0] - turns[1] / lengths[1]) * lengths.mean(axis=0)
    return np.asarray(5 / _DOUBT[2] * excess * np.minimum(4 * excess / (change + 1e-300), 1) ** 2)


def _weights(dimension: int) -> Floats:
    return _WEIGHTS if dimension == 3 else np.ones(1)


def _rims(
    corners: Floats, bends: Floats, order: int, upward: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Describe the sides of curved facets, which in 2D are their ends.

    Return unit vectors (sides, q, dim) at places on each side: the normals that agree with
    `upward` (n, dim), and the tangents that point out of the facet. Then return the sides' middles
    (sides, dim) and lengths (sides,).
    """
    dim = corners.shape[2]
    if dim == 2:
        points, tangents = mapped(corners, bends, order, np.array([[0.0], [1.0]]))
        outward, normals = (
            tangents * np.array([-1, 1])[:, None, None],
            tangents[..., ::-1] * [1, -1],
        )
        spots, lengths = points, np.ones(corners.shape[:2])
    else:
        vertices = np.array([[0.0, 0], [1, 0], [0, 1]])
        steps = np.roll(vertices, -1, axis=0) - vertices
        places = vertices[:, None] + _ALONG[:, None] * steps[:, None]
        points, tangents = mapped(corners, bends, order, places.reshape(-1, 2))
        tangents = tangents.reshape(len(corners), 3, len(_ALONG), 2, 3)
        normals = np.cross(tangents[..., 0, :], tangents[..., 1, :])
        outward = np.cross(np.einsum("sd,nsqdc->nsqc", steps, tangents), normals)
        spots = points[:, 1 :: len(_ALONG)]
        lengths = np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=2)
    normals = normals * np.sign(np.einsum("nsqc,nc->n", normals, upward))[:, None, None, None]
    normals, outward = (
        (own / (np.linalg.norm(own, axis=3, keepdims=True) + 1e-300)).reshape(-1, *own.shape[2:])
        for own in (normals, outward)
    )
    return normals, outward, spots.reshape(-1, dim), lengths.ravel()


@cache
def _factor(order: int) -> float:
    """Return C, from the even polynomial that vanishes at the nodes of an edge from -1 to 1."""
    roots = np.append(np.linspace(-1, 1, order + 1), [0] * (1 - order % 2))
    error = np.poly(roots)
    return float(-np.polyval(np.polyint(error), 1) / (2 * np.polyval(np.polyder(error), 1)))
