"""This module evaluates the map from reference space to a mesh's true, curved space."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rheoforge.arrays import Floats, Ints, owners, run_heads, take_rows
from rheoforge.runtime.mesh.following import dual_normals
from rheoforge.runtime.mesh.geometry import dot, gather, safe_divide
from rheoforge.runtime.mesh.lagrange import barycentric
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.search import batches


def lagrange_values(order: int, shares: Floats) -> Floats:
    """Return the Lagrange functions (n, nodes) at the barycentric coordinates `shares` (n, d + 1).

    As products of linear factors they are exact at the nodes, whatever the order.
    """
    steps = np.rint(order * barycentric(shares.shape[1] - 1, order)).astype(np.int64)
    counts = np.arange(order)[:, None, None]
    factors = (order * shares.T - counts) / (counts + 1)
    table = np.concatenate([np.ones((1, *shares.T.shape)), factors.cumprod(axis=0)])
    values = table[steps[:, 0], 0]
    for axis in range(1, steps.shape[1]):
        values *= table[steps[:, axis], axis]
    return np.asarray(values.T)


@dataclass(frozen=True, eq=False)
class Map:
    """This is a `mesh`, with the `places` (n_points, dim) of its points in reference space."""

    mesh: Mesh
    places: Floats

    def located(self, cells: Ints, places: Floats) -> tuple[Ints, Floats]:
        """Return the simplex (n,) of its cell that holds each place, and shares (n, dim + 1)."""
        mesh = self.mesh
        rows, shares = np.empty_like(cells), np.empty((len(cells), mesh.dimension + 1))
        for part in batches(np.diff(mesh.cell_simplex_start)[cells], 1 << 13):
            start, own = take_rows(mesh.cell_simplex_start, cells[part])
            point, corners = owners(start), gather(self.places, mesh.cell_simplices[own].T)
            edges = corners[:, 1:] - corners[:, :1]
            normals, reach = dual_normals(edges), places[part][point].T - corners[:, 0]
            weights = safe_divide(dot(normals, reach[:, None]), dot(normals[:, 0], edges[:, 0]))
            weights = np.vstack([1 - weights.sum(axis=0), weights])
            depths = weights.min(axis=0)
            best = np.flatnonzero(depths == np.maximum.reduceat(depths, start[:-1])[point])
            best = best[run_heads(point[best])]
            rows[part], shares[part] = own[best], weights[:, best].T
        return rows, shares

    def shifts(self, cells: Ints, places: Floats) -> Floats:
        """Return how far (n, dim) the map moves `places` (n, dim), each in one of the `cells`."""
        mesh, (rows, shares) = self.mesh, self.located(cells, places)
        vertices = mesh.cell_simplices[rows]
        shifts = np.einsum("nv,nvc->nc", shares, mesh.points[vertices] - self.places[vertices])
        if mesh.order > 1:
            curved = np.flatnonzero(mesh.cell_curves[rows] >= 0)
            for part in np.array_split(curved, 1 + len(curved) // 1024):
                bends = mesh.cell_bends[mesh.cell_curves[rows[part]]]
                shifts[part] += (lagrange_values(mesh.order, shares[part])[:, None] @ bends)[:, 0]
        return np.asarray(shifts)
