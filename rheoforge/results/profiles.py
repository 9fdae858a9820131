"""The flow per width across a side, such as the lip of a sheet die.

Each bin's flow is the difference of  F(t) = integral of u . n over the part of the side below t.
On each simplex of a face, u . n is a polynomial, and the part below t is a smaller simplex or the
whole less one. So F is exact on flat faces, however the bins cut them.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from rheoforge.abi import exponents
from rheoforge.arrays import Floats, Ints, owners, starts, take_rows
from rheoforge.model.requests import Profile
from rheoforge.results.planes import orientations
from rheoforge.results.results import Results
from rheoforge.runtime.mesh.geometry import cache_chunks
from rheoforge.runtime.mesh.quadrature import simplex_rule


def profile_summary(results: Results, profile: Profile) -> dict[str, Any]:
    """Return the middle of each bin and its flow per width, with their mean and spread."""
    bins = Bins(results, profile)
    flows = bins.flows_per_width()
    return {
        "side": profile.side,
        "along": "xyz"[profile.axis],
        "positions": ((bins.edges[1:] + bins.edges[:-1]) / 2).tolist(),
        "flow_per_width": flows.tolist(),
        "mean": float(flows.mean()),
        "spread": float(np.ptp(flows) / abs(flows.mean())),
    }


class Bins:
    """The linear map from the velocity on a side to the flow per width between some `edges`."""

    def __init__(self, results: Results, profile: Profile) -> None:
        mesh, self._count = results.mesh, results.degree + 3
        simplices = mesh.face_simplices[take_rows(mesh.face_simplex_start, profile.faces)[1]]
        self._heights = heights = mesh.points[simplices, profile.axis]
        self.edges = np.linspace(heights.min(), heights.max(), profile.bins + 1)
        self.rule = rule = results.basis.face_points(profile.faces, self._count, self._count)
        self._normals = rule.normals * orientations(mesh, profile.faces)[rule.rows, None]
        self._velocity = results.coefficients.face_velocity[profile.faces]
        # For each simplex, the first edge that has all of it below.
        self._beyond = np.searchsorted(self.edges, heights.max(axis=1)).clip(1, profile.bins)

    def flows_per_width(self) -> Floats:
        """Return the flow per width (bins,)."""
        rule, count = self.rule, len(self.edges)
        flows = np.einsum("q,qc,qc->q", rule.weights, rule.evaluate(self._velocity), self._normals)
        flows = flows.reshape(len(self._heights), -1)
        below = np.bincount(self._beyond, flows.sum(axis=1), count).cumsum()
        for simplices, edges, shares in self._pieces(np.arange(count)):
            below += np.bincount(edges, np.einsum("nq,nq->n", shares, flows[simplices]), count)
        return np.asarray(np.diff(below) / np.diff(self.edges))

    def moments(self, weights: Floats) -> Floats:
        """Return the transpose: the faces' weights (faces, dim, modes), from the bins' (bins,)."""
        on_edges = -np.diff(weights / np.diff(self.edges), prepend=0, append=0)
        whole = on_edges[::-1].cumsum()[::-1][self._beyond]
        on_points = whole[:, None].repeat(len(self._normals) // len(whole), axis=1)
        for simplices, edges, shares in self._pieces(np.flatnonzero(on_edges)):
            np.add.at(on_points, simplices, on_edges[edges, None] * shares)
        return self.rule.integrate(on_points.reshape(-1, 1) * self._normals)

    def _pieces(self, edges: Ints) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Yield the pairs of a simplex and one of the `edges` that cuts it, a few at a time.

        With each pair comes the share (points,) of the flow at each point that counts as below.
        """
        dimension, count = self._heights.shape[1] - 1, self._count
        reference, powers = (
            simplex_rule(dimension, count),
            np.array(exponents(dimension, count - 1)),
        )

        def monomials(places: Floats) -> Floats:
            return np.asarray((places[..., None, :] ** powers).prod(axis=-1))

        roots = np.sqrt(reference[:, -1])  # weighting the fit keeps each simplex's whole flow
        fit = np.linalg.pinv(roots[:, None] * monomials(reference[:, :-1])) / roots
        order, levels = np.argsort(self._heights, axis=1), self.edges[edges]
        heights = np.take_along_axis(self._heights, order, axis=1)
        corners = np.eye(dimension + 1)[order][:, :, 1:]
        first = np.searchsorted(levels, heights[:, 0], side="right")
        start = starts(np.maximum(np.searchsorted(levels, heights[:, -1]) - first, 0))
        rows = owners(start)
        crossing = first[rows] + np.arange(len(rows)) - start[rows]
        for part in cache_chunks(len(rows), 2048):
            own, level = rows[part], levels[crossing[part]]
            is_high = (level > heights[own, 1])[:, None]  # then the simplex above is taken off
            ranks = np.where(is_high, np.arange(dimension, -1, -1), np.arange(dimension + 1))
            tips, places = heights[own[:, None], ranks], corners[own[:, None], ranks]
            reach = (level[:, None] - tips[:, :1]) / (tips[:, 1:] - tips[:, :1])
            points = places[:, :1] + reference[:, :-1] @ (
                reach[..., None] * (places[:, 1:] - places[:, :1])
            )
            shares = reach.prod(axis=1)[:, None] * (reference[:, -1] @ monomials(points)) @ fit
            yield own, edges[crossing[part]], np.where(is_high, 1 - shares, shares)
