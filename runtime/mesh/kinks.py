"""This module estimates the gaps between curved faces and the smooth walls that they stand for.

The true wall has no kinks, so a kink between two faces is the jump in the slope of their errors.
Take a patch of wall that is one polynomial: a simplex, or all that were split from one. Then

    integral of the gap = C sum over its edges of kink length (width / 2)^2,

where the width is the patch's, at right angles to the edge. C is exact for equal arcs of a
circle, where the error is the polynomial that vanishes at the nodes. A kink that is too sharp for
the curvature of its faces is a true edge, and is left out.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from rheoforge.arrays import Floats, Ints, look_up, take_rows
from rheoforge.runtime.mesh.bending import stretches
from rheoforge.runtime.mesh.components import components
from rheoforge.runtime.mesh.facets import edge_keys, name_labels, pairs_of, recovered_bends
from rheoforge.runtime.mesh.geometry import round_off
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.lagrange import barycentric, mapped
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.search import pairs_in_boxes

# Places on an edge. The outer two are the middles of its halves, which a neighbour may have.
_ALONG = np.array([0.25, 0.5, 0.75])
_SHARPEST = 0.3  # a false kink is below this times the square of the angle that its faces turn by
# The share of the gap that the kinks would give if none cancelled, by dimension. It was fitted on
# circles, ellipses, cylinders, spheres, cones and tori.
_DOUBT = {2: 0.25, 3: 1.25}


def curved_gaps(mesh: Mesh, faces: Ints) -> tuple[Floats, Floats]:
    """Return the gaps (n,) and doubts (n,) of the simplices of a whole wall's `faces`."""
    start, rows = take_rows(mesh.face_simplex_start, faces)
    face, facets, dim = np.repeat(faces, np.diff(start)), mesh.face_simplices[rows], mesh.dimension
    corners, curves = mesh.points[facets], mesh.face_curves[rows]
    bends = np.zeros((len(rows), len(barycentric(dim - 1, mesh.order)), dim))
    bends[curves >= 0] = mesh.face_bends[curves[curves >= 0]]
    normals, outward, spots, lengths = _rims(corners, bends, mesh.order, mesh.face_normals[face])
    # From here on, arrays are indexed by the sides: side dim t + i starts at corner i of facet t.
    one, other, here_at, there_at = _meetings(facets, spots, lengths)
    labels, spots = name_labels(mesh)[face], spots[:, spots.shape[1] // 2]
    folds = outward[one[:, None], here_at] + outward[other[:, None], there_at]
    sizes = np.linalg.norm(folds, axis=2).mean(axis=1)
    kinks = np.array(
        [
            (folds * normals[sides[:, None], at]).sum(axis=2).mean(axis=1)
            for sides, at in ((one, here_at), (other, there_at))
        ]
    )
    spans = np.minimum(lengths[one], lengths[other])

    areas = stretches(corners[:, 1:] - corners[:, :1]) / (dim - 1)
    noise = 1e-12 + 100 * round_off(mesh.points) * lengths.reshape(-1, dim).max(axis=1) / areas
    normals = normals.reshape(len(rows), -1, dim)
    is_round = abs(normals - normals[:, :1]).max(axis=(1, 2)) > 100 * noise
    here, there = one // dim, other // dim
    is_seamless = (sizes < noise[here] + noise[there]) & is_round[here] & is_round[there]
    patch = components(len(rows), np.column_stack([here, there])[is_seamless])

    def totals(values: Floats) -> Floats:
        """Return the sum over its patch for each facet, given values for facets or sides."""
        return np.bincount(patch, values.reshape(len(rows), -1).sum(axis=1)).astype(float)[patch]

    def means(vectors: Floats) -> Floats:
        return np.column_stack([totals(areas * own) / totals(areas) for own in vectors.T])

    # Faces between regions may point either way, so each is compared with its patch's first.
    agree = (normals[:, 0] * normals[look_up(patch, patch), 0]).sum(axis=1) >= 0
    signs = np.where(agree | (mesh.face_cells[face, 1] < 0), 1.0, -1.0)
    upward = means(normals.mean(axis=1) * signs[:, None]) * signs[:, None]
    turns = np.zeros(len(rows))
    np.maximum.at(turns, patch, 2 * np.linalg.norm(normals - upward[:, None], axis=2).max(axis=1))
    turns = turns[patch]
    # A rectangle is twice as wide as its centre lies from an edge, and a triangle three times.
    # The second moment of the patch tells which it is.
    spots, across = spots.reshape(len(rows), dim, dim), outward[:, outward.shape[1] // 2]
    spots = spots - means(spots.mean(axis=1))[:, None]
    squares = (spots.reshape(-1, dim) * across).sum(axis=1) ** 2  # of half the widths
    if dim == 3:
        moments = means((spots.swapaxes(1, 2) @ spots).reshape(-1, 9) / 3).reshape(-1, 3, 3)
        spreads = np.einsum("nc,ncd,nd->n", across, moments.repeat(3, axis=0), across)
        squares *= np.clip(3 * spreads / (squares + 1e-300), 1, 1.5) ** 2
    lengths = lengths * is_round.repeat(dim)
    lengths[one[is_seamless]] = lengths[other[is_seamless]] = 0
    turn = np.maximum(turns[here], turns[there])
    limits = _SHARPEST * turn**2 * np.minimum(turn, 1) ** (mesh.order / 2 - 1)
    is_false = (labels[here] == labels[there]) & (sizes < limits)
    if _is_recovered(mesh, faces, facets, bends):
        # Its middles are off the wall too. Any kink beyond a circle's means five times the gap.
        excess = abs(sizes - (turns[here] ** 3 + turns[there] ** 3) / 32)
        sizes = sizes + 5 / _DOUBT[dim] * excess
    sides, is_used = np.array([one, other]), is_false & ~is_seamless
    spans = spans * is_used * is_round[[here, there]]
    shares = 2 - is_round[[there, here]]  # beside a flat face, the whole kink is the round face's

    def over_sides(values: Floats) -> Floats:
        return totals(
            np.bincount(sides.ravel(), (spans * values).ravel(), facets.size).astype(float)
        )

    # The sides at true edges are taken to be like the others.
    seen, squares = over_sides(np.ones(1)), _factor(mesh.order) * squares
    gaps, bounds = (
        over_sides(squares[sides] * shares * own)
        * totals(lengths)
        / (seen * totals(areas) + 1e-300)
        for own in (kinks * signs[[here, there]], sizes)
    )
    # With no smooth neighbour, a patch is taken for an arc of a circle.
    guesses = turns**3 / 16 * (turns**2 / 40) ** (mesh.order // 2 - 1)
    guesses *= totals(lengths * squares) / totals(areas)
    return signs * gaps, np.where(seen > 0, _DOUBT[dim] * bounds, guesses)


def _is_recovered(mesh: Mesh, faces: Ints, facets: Ints, bends: Floats) -> bool:
    """Return whether the `bends` of a plane wall are those that `smooth` gives it."""
    if mesh.dimension == 3 or mesh.order > 2 or mesh.cad is not None:
        return False
    misses = recovered_bends(mesh, faces).at_nodes(facets, 2) - bends
    return bool(abs(misses).sum() < 1e-9 * abs(bends).sum())


def _meetings(facets: Ints, spots: Floats, lengths: Floats) -> tuple[Ints, Ints, Ints, Ints]:
    """Return the pairs of sides (n,) that meet, and for each the places (n, q) that they share.

    `spots` (sides, q, dim) are the points at those places. At a hanging node, a side meets half of
    another, and only its middle is compared.
    """
    tails, heads = facets.ravel(), np.roll(facets, -1, axis=1).ravel()
    one, other = pairs_of(tails if facets.shape[1] == 2 else edge_keys(tails, heads))
    here = np.tile(np.arange(spots.shape[1]), (len(one), 1))
    there = np.where((tails[one] == tails[other])[:, None], here, here[:, ::-1])
    lone = np.flatnonzero(~mask(len(tails), np.append(one, other)))
    if facets.shape[1] == 2 or not len(lone):
        return one, other, here, there
    middles, reach = spots[lone, 1].T, 0.02 * lengths[lone]
    quarters = spots[lone, ::2].reshape(-1, 3).T
    quarter, short = pairs_in_boxes(quarters, middles - reach, middles + reach)
    long, short, at = lone[quarter // 2], lone[short], 2 * (quarter % 2)
    end = np.where(at == 0, tails[long], heads[long])
    fits = (end == tails[short]) | (end == heads[short])
    at = np.tile(at[fits, None], 3)
    return (
        np.append(one, short[fits]),
        np.append(other, long[fits]),
        np.vstack([here, np.ones_like(at)]),
        np.vstack([there, at]),
    )


def _rims(
    corners: Floats, bends: Floats, order: int, upward: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Describe the sides of curved facets, which in 2D are their ends.

    Return unit vectors (sides, q, dim) at places on each side: the normals that agree with
    `upward` (n, dim), and the tangents that point out of the facet. Then return the points at
    those places, and the sides' lengths (sides,).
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
        spots = points
        lengths = np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=2)
    normals = normals * np.sign(np.einsum("nsqc,nc->n", normals, upward))[:, None, None, None]
    normals, outward = (
        (own / (np.linalg.norm(own, axis=3, keepdims=True) + 1e-300)).reshape(-1, *own.shape[2:])
        for own in (normals, outward)
    )
    return normals, outward, spots.reshape(normals.shape), lengths.ravel()


@cache
def _factor(order: int) -> float:
    """Return C, from the even polynomial that vanishes at the nodes of an edge from -1 to 1."""
    roots = np.append(np.linspace(-1, 1, order + 1), [0] * (1 - order % 2))
    error = np.poly(roots)
    return float(-np.polyval(np.polyint(error), 1) / (2 * np.polyval(np.polyder(error), 1)))
