"""This module estimates the gaps between the flat facets of a first-order mesh and its round walls.

Over a facet with the barycentric coordinates l, the wall lies at

    sum over edges (i, j) of 4 l_i l_j bend_ij.

The bends come from the CAD model's sketch where there is one, and are otherwise recovered from the
facets. Refining a mesh without moving its points leaves the wall where it was, so such splits are
undone first.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, Ragged, distinct, look_up, run_heads, starts
from rheoforge.runtime.mesh.bending import stretches
from rheoforge.runtime.mesh.facets import KEY_BASE, facet_bends
from rheoforge.runtime.mesh.geometry import round_off
from rheoforge.runtime.mesh.lagrange import barycentric, shape_functions
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.topology import hashed

_DOUBT = 0.05  # of a gap
_SKEW = np.array([0.2718281828, 0.1414213562, 0.0577215665])  # an arbitrary direction
# The weights and barycentric places of rules that give the mean of a quadratic over a facet.
_RULES = {
    2: (np.array([1, 4, 1]) / 6, np.array([[1, 0], [0.5, 0.5], [0, 1]])),
    3: (np.ones(3) / 3, (1 - np.eye(3)) / 2),
}


def flat_gaps(mesh: Mesh, facets: Ints, face: Ints) -> tuple[Floats, Floats]:
    """Return the gaps (n,) and doubts (n,) of a whole wall's `facets` (n, dim) of `face` (n,)."""
    model = getattr(mesh.cad, "source", mesh.cad)  # that of the mesh from which this was refined
    sketch: Floats | None = getattr(model, "sketch", None)
    if sketch is not None and not len(sketch):
        return np.zeros(len(facets)), np.zeros(len(facets))
    weights, places = _RULES[mesh.dimension]
    known, bends = _sketched(mesh, facets, sketch)
    moves = weights @ shape_functions(2, places[:, 1:])[:, 0] @ bends
    if len(rest := np.flatnonzero(~known)):
        whole, origin, roots = _unsplit(mesh, facets)
        corners = mesh.points[whole]
        bends = _whole_bends(mesh, whole, face[origin], sketch)
        spots = places @ mesh.points[facets[rest]]
        holder = look_up(hashed(whole).sum(axis=1), hashed(facets[rest]).sum(axis=1))
        if len(split := np.flatnonzero(holder < 0)):
            centres = spots[split].mean(axis=1)
            holder[split] = _holders(mesh, whole, roots[facets[rest[split]]], centres)
        within, misses = _coordinates(corners[holder], spots)
        shapes = shape_functions(2, within.reshape(-1, mesh.dimension - 1))[:, 0]
        own = shapes.reshape(*within.shape[:2], -1) @ bends[holder]
        moves[rest] = weights @ (own - misses) * np.asarray(bends.any(axis=(1, 2)))[holder, None]
    gaps = (moves * mesh.face_normals[face]).sum(axis=1)
    gaps[abs(gaps) <= round_off(mesh.points)] = 0
    return gaps, _DOUBT * abs(gaps)


def _sketched(mesh: Mesh, facets: Ints, sketch: Floats | None) -> tuple[Bools, Floats]:
    """Return which facets the sketch has, and their bends (n, nodes, dim) at order 2."""
    if sketch is None:
        shape = len(facets), len(barycentric(mesh.dimension - 1, 2)), mesh.dimension
        return np.zeros(len(facets), dtype=bool), np.zeros(shape)
    from rheoforge.runtime.mesh.true_walls import element_bends

    return element_bends(mesh, facets, sketch, 2)


def _whole_bends(mesh: Mesh, facets: Ints, face: Ints, sketch: Floats | None) -> Floats:
    """Return the bends (n, nodes, dim) at order 2 of facets that were not split from others."""
    known, bends = _sketched(mesh, facets, sketch)
    if known.all():
        return bends
    normals = None
    if mesh.dimension == 3:
        sides = mesh.points[facets[:, 1:]] - mesh.points[facets[:, :1]]
        normals = np.cross(sides[:, 0], sides[:, 1])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    recovered = facet_bends(mesh, facets, face, normals).at_nodes(facets, 2)
    return np.where(known[:, None, None], bends, recovered)


def _unsplit(mesh: Mesh, facets: Ints) -> tuple[Ints, Ints, Ints]:
    """Return the facets (m, dim) from which these were split, and a piece (m,) of each.

    Refinement puts each new point midway between two older ones, and numbers it after them. So it
    is merged into the oldest, level by level. Also return where each point (n_points,) ends up.
    """
    points, origin = mesh.points, np.arange(len(facets))
    roots, ends = np.arange(len(points)), list(combinations(range(mesh.dimension), 2))
    while True:
        edges = np.sort(facets[:, ends].reshape(-1, 2), axis=1)
        newer, older = np.divmod(distinct(edges[:, 1] * KEY_BASE + edges[:, 0]), KEY_BASE)
        spokes = points[older] - points[newer]
        # Opposite spokes of one point are equally long along any direction, so they sort together.
        order = np.lexsort((abs(spokes @ _SKEW[: mesh.dimension]), newer))
        newer, older, spokes = newer[order], older[order], spokes[order]
        slack = 1e-9 * abs(spokes[1:]).max(axis=1) + round_off(points)
        found = (newer[1:] == newer[:-1]) & (abs(spokes[1:] + spokes[:-1]).max(axis=1) <= slack)
        if not found.any():
            return facets, origin, roots
        targets = np.arange(len(points))
        np.minimum.at(targets, newer[1:][found], np.minimum(older[1:], older[:-1])[found])
        while (targets[targets] != targets).any():
            targets = targets[targets]
        roots, facets = targets[roots], targets[facets]
        sides = points[facets[:, 1:]] - points[facets[:, :1]]
        is_solid = stretches(sides) > 1e-9 * abs(sides).max(axis=(1, 2)) ** (mesh.dimension - 1)
        keys = hashed(facets).sum(axis=1)
        kept = is_solid & (look_up(keys, keys) == np.arange(len(keys)))
        facets, origin = facets[kept], origin[kept]


def _holders(mesh: Mesh, facets: Ints, near: Ints, spots: Floats) -> Ints:
    """Return the facet (n,) nearest to each of `spots` (n, dim), of those at the points `near`."""
    order = np.argsort(facets.ravel(), kind="stable")
    counts = np.bincount(facets.ravel(), minlength=len(mesh.points))
    around = Ragged(starts(counts), order // mesh.dimension)
    offers = around.take(near[np.arange(len(near)), counts[near].argmax(axis=1)])
    spot, corners = offers.owners, mesh.points[facets[offers.flat]]
    within, misses = (own[:, 0] for own in _coordinates(corners, spots[spot, None]))
    outside = np.maximum(np.maximum(-within.min(axis=1), within.sum(axis=1) - 1), 0)
    distances = outside + np.linalg.norm(misses, axis=1) / np.ptp(corners, axis=1).max(axis=1)
    order = np.lexsort((distances, spot))
    best, holders = order[run_heads(spot[order])], np.zeros(len(spots), dtype=np.int64)
    holders[spot[best]] = offers.flat[best]
    return holders


def _coordinates(corners: Floats, spots: Floats) -> tuple[Floats, Floats]:
    """Project `spots` (n, q, dim) on facets. Return xi (n, q, dim - 1), and the spots' offsets."""
    edges, spokes = corners[:, 1:] - corners[:, :1], spots - corners[:, :1]
    within = np.linalg.solve(edges @ edges.swapaxes(1, 2), edges @ spokes.swapaxes(1, 2))
    places: Floats = np.asarray(within.swapaxes(1, 2), dtype=np.float64)
    return places, spokes - places @ edges
