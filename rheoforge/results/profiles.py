"""The flow per width across a side, such as the lip of a sheet die.

Each bin's flow is the difference of  F(t) = integral of u . n over the part of the side below t.
On each simplex of a face, u . n is a polynomial, and the part below t is a smaller simplex or the
whole less one. So F is exact on flat faces, however the bins cut them.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from rheoforge.abi import exponents
from rheoforge.arrays import Floats, owners, starts, take_rows
from rheoforge.model.requests import Profile
from rheoforge.results.planes import orientations
from rheoforge.results.results import Results
from rheoforge.runtime.mesh.geometry import cache_chunks
from rheoforge.runtime.mesh.quadrature import simplex_rule


def profile_summary(results: Results, profile: Profile) -> dict[str, Any]:
    """Return the middle of each bin and its flow per width, with their mean and spread."""
    mesh = results.mesh
    simplices = mesh.face_simplices[take_rows(mesh.face_simplex_start, profile.faces)[1]]
    heights = mesh.points[simplices, profile.axis]
    edges = np.linspace(heights.min(), heights.max(), profile.bins + 1)
    flows = np.diff(_flows_below(results, profile, heights, edges)) / np.diff(edges)
    return {
        "side": profile.side,
        "along": "xyz"[profile.axis],
        "positions": ((edges[1:] + edges[:-1]) / 2).tolist(),
        "flow_per_width": flows.tolist(),
        "mean": float(flows.mean()),
        "spread": float(np.ptp(flows) / abs(flows.mean())),
    }


def _flows_below(results: Results, profile: Profile, heights: Floats, levels: Floats) -> Floats:
    """Return F at the `levels`, given the `heights` (simplices, dim) of the side's corners."""
    dimension, count = heights.shape[1] - 1, results.degree + 3
    reference, powers = simplex_rule(dimension, count), np.array(exponents(dimension, count - 1))

    def monomials(places: Floats) -> Floats:
        return np.asarray((places[..., None, :] ** powers).prod(axis=-1))

    rule = results.basis.face_points(profile.faces, count, count)
    velocity = rule.evaluate(results.coefficients.face_velocity[profile.faces])
    flows = np.einsum("q,qc,qc->q", rule.weights, velocity, rule.normals)
    flows = (flows * orientations(results.mesh, profile.faces)[rule.rows]).reshape(len(heights), -1)
    roots = np.sqrt(reference[:, -1])  # weighting the fit keeps each simplex's whole flow
    fits = (flows / roots) @ np.linalg.pinv(roots[:, None] * monomials(reference[:, :-1])).T
    order = np.argsort(heights, axis=1)
    heights, totals = np.take_along_axis(heights, order, axis=1), flows.sum(axis=1)
    corners = np.eye(dimension + 1)[order][:, :, 1:]
    first = np.searchsorted(levels, heights[:, 0], side="right")
    beyond = np.maximum(np.searchsorted(levels, heights[:, -1]), 1)
    below = np.bincount(np.minimum(beyond, len(levels) - 1), totals, len(levels)).cumsum()
    start = starts(np.maximum(beyond - first, 0))
    rows = owners(start)
    crossing = first[rows] + np.arange(len(rows)) - start[rows]
    for part in cache_chunks(len(rows), 2048):
        own, level = rows[part], levels[crossing[part]]
        is_high = level > heights[own, 1]  # then the simplex above the level is taken off
        ranks = np.where(is_high[:, None], np.arange(dimension, -1, -1), np.arange(dimension + 1))
        tips, places = heights[own[:, None], ranks], corners[own[:, None], ranks]
        reach = (level[:, None] - tips[:, :1]) / (tips[:, 1:] - tips[:, :1])
        points = places[:, :1] + reference[:, :-1] @ (
            reach[..., None] * (places[:, 1:] - places[:, :1])
        )
        piece = reach.prod(axis=1) * np.einsum(
            "q,nqm,nm->n", reference[:, -1], monomials(points), fits[own]
        )
        below += np.bincount(
            crossing[part], np.where(is_high, totals[own] - piece, piece), len(levels)
        )
    return np.asarray(below)
