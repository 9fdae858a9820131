"""This module untangles bent simplices by moving their inner edges, and leaves the walls alone.

It adds a displacement that is quadratic in each simplex, and that minimises

    sum over simplices and places of max(0, margin - J)^2,

where J is the Jacobian of the bent simplex over that of the straight one. The unknowns are the
bends of the free edges, and the shifts of the points that were added inside cells.
"""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np

from rheoforge.arrays import Floats, Ints, distinct, look_up
from rheoforge.runtime.mesh.facets import edge_keys
from rheoforge.runtime.mesh.following import dual_normals
from rheoforge.runtime.mesh.lagrange import barycentric, shape_functions
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.nodes import Nodes
from rheoforge.runtime.mesh.straightening import checked_places

_MARGIN = 0.05
_MOST_ITERATIONS = 150
_STIFFNESS = 1e-4  # it holds back an edge whose move helps little


def eased(mesh: Mesh, nodes: Nodes, bends: Floats, free: Ints) -> Floats:
    """Return the `bends` (n_nodes, dim) of the straight `mesh`, changed to untangle its simplices.

    `free` holds the `edge_keys` of the edges that may bend. A point that may move is an edge from
    itself to itself. All the cells round them must be among those of `nodes`.
    """
    from scipy.optimize import minimize

    dim, free = mesh.dimension, distinct(free)
    tails, heads = np.array(list(combinations_with_replacement(range(dim + 1), 2))).T
    simplices = mesh.cell_simplices[nodes.cell_rows]
    unknowns = look_up(free, edge_keys(simplices[:, tails], simplices[:, heads]))
    rows = np.flatnonzero((unknowns >= 0).any(axis=1))
    if not len(rows):
        return bends
    unknowns, numbers = unknowns[rows].T % (len(free) + 1), nodes.of_cells[rows]  # -1 comes last
    shares = barycentric(dim, nodes.order)
    modes = shares[:, tails] * np.where(tails == heads, 1, 4 * shares[:, heads])  # (nodes, modes)
    slopes = shape_functions(nodes.order, checked_places(dim, nodes.order + 2))[:, 1:].swapaxes(
        0, 1
    )
    corners = mesh.points[simplices[rows]]
    edges = corners[:, 1:] - corners[:, :1]
    # Tangents have the shape (component, direction, place, simplex).
    given = slopes @ np.ascontiguousarray(bends[numbers].T)[:, None] + edges.T[:, :, None]
    volumes, slopes = np.linalg.det(edges), (slopes @ modes).reshape(-1, len(tails))
    # Each unknown is measured in the thickness of the simplices round it.
    stiffness = np.tile((np.linalg.inv(edges) ** 2).sum(axis=(1, 2)), len(tails))
    units = np.bincount(unknowns.ravel(), stiffness, len(free) + 1)[:-1].clip(1e-300) ** -0.5

    def moves(values: Floats) -> Floats:
        return np.pad(values.reshape(dim, -1) * units, ((0, 0), (0, 1)))[:, unknowns]

    def cost(values: Floats) -> tuple[float, Floats]:
        tangents = (slopes @ moves(values)).reshape(given.shape)
        tangents += given
        normals = dual_normals(tangents)
        lacks = np.maximum(_MARGIN - (normals[:, 0] * tangents[:, 0]).sum(axis=0) / volumes, 0)
        normals *= -2 * lacks / volumes
        forces = slopes.T @ normals.reshape(dim, len(slopes), -1)
        totals = [np.bincount(unknowns.ravel(), own.ravel(), len(free) + 1)[:-1] for own in forces]
        total = (lacks**2).sum() + _STIFFNESS * (values**2).sum()
        return float(total), (units * totals).ravel() + 2 * _STIFFNESS * values

    best = minimize(
        cost,
        np.zeros(dim * len(free)),
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": _MOST_ITERATIONS, "ftol": 1e-5},
    )
    result = bends.copy()
    result[numbers] += modes @ moves(best.x).T
    return result
