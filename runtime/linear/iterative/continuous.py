"""The auxiliary space of continuous, piecewise linear velocities: u = sum_v u_v phi_v.

phi_v is the hat function of vertex v. Its values on the faces give the prolongation to the nodes.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from rheoforge.arrays import Floats, Ints, owners, take_rows
from rheoforge.runtime.linear.iterative.blocks import BlockMatrix, Coarsening
from rheoforge.runtime.linear.pattern import Pattern
from rheoforge.runtime.linear.saddle import Embedding

# A face follows the stiffer of its cells alone, if their weights differ by more than this.
_JUMP = 100.0


def corner_vertices(pattern: Pattern, embedding: Embedding, weights: Floats) -> Ints:
    """Return the vertex that moves each corner, or -1 on a no-slip wall.

    Stiff bodies that touch each other, or a wall, only at edges and points move freely in this
    method. One vertex there would weld them, so each body gets its own.
    """
    points = embedding.point_class[embedding.corner_points]
    fixed = np.isin(points, embedding.point_class[embedding.fixed_points])
    cells, stiffness = owners(pattern.slot_start), np.zeros(pattern.n_nodes)
    np.maximum.at(stiffness, pattern.slot_nodes, weights[cells])
    holds = _JUMP * weights[cells] >= stiffness[pattern.slot_nodes]
    if holds.all():
        return np.where(fixed, -1, points)

    start, corners = take_rows(embedding.corner_start, pattern.slot_nodes[holds])
    joints = cells[holds][owners(start)] * len(embedding.points) + points[corners]
    order = np.argsort(joints, kind="stable")
    same = np.flatnonzero(np.diff(joints[order]) == 0)
    links = corners[order[same]], corners[order[same + 1]]
    graph = csr_array((np.ones(len(same), bool), links), (len(points), len(points)))
    bodies = connected_components(graph, directed=False)[1].astype(np.int64)
    at_jumps = points[take_rows(embedding.corner_start, pattern.slot_nodes[~holds])[1]]
    return np.where(fixed & ~np.isin(points, at_jumps), -1, bodies)


def continuous_fields(matrix: BlockMatrix, embedding: Embedding, vertices: Ints) -> Coarsening:
    """Return the coarsening from the nodes to the vertices.

    Constraints need no care here: the matrix penalises them, and a sweep restores them.
    """
    dim, free = embedding.points.shape[1], vertices >= 0
    _, first, vertices = np.unique(vertices[free], return_index=True, return_inverse=True)
    places = embedding.points[embedding.corner_points[free][first]]
    nodes = matrix.position[owners(embedding.corner_start)[free]]
    blocks = np.einsum("ab,km->kabm", np.eye(dim), embedding.corner_modes[free])
    blocks = blocks.reshape(len(nodes), dim, matrix.block)
    return Coarsening(matrix, places, nodes, vertices, blocks, dim * (dim + 1) // 2)


def rigid_motions(points: Floats) -> Floats:
    """Return the translations and then the rotations, as (n_points, dim, n_motions)."""
    count, dim = points.shape
    motions = np.zeros((count, dim, dim * (dim + 1) // 2))
    motions[:, :, :dim] = np.eye(dim)
    if count:
        arms = points - points.mean(axis=0)
        arms /= abs(arms).max() or 1.0
        for index, (a, b) in enumerate(combinations(range(dim), 2), dim):
            motions[:, a, index], motions[:, b, index] = -arms[:, b], arms[:, a]
    return motions
