"""An approximate inverse of the velocity block: multigrid on continuous fields, then sweeps."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from rheoforge.arrays import Floats, owners
from rheoforge.runtime.linear.blocks import BlockMatrix, Coarsening
from rheoforge.runtime.linear.multigrid import Multigrid
from rheoforge.runtime.linear.patches import Patches
from rheoforge.runtime.linear.smoothing import edge_patches, stack_patches
from rheoforge.runtime.linear.system import Embedding, NotPositiveDefinite, Pattern


class VelocityCycle:
    """Its vectors hold node i at `matrix.position[i]`."""

    def __init__(self, pattern: Pattern, embedding: Embedding) -> None:
        dim = pattern.centres.shape[1]
        places = np.empty((pattern.n_nodes, dim))
        places[pattern.slot_nodes] = pattern.centres[owners(pattern.slot_start)]
        i, j = pattern.slot_pairs()
        nodes = pattern.slot_nodes
        self.matrix = BlockMatrix(pattern.block, dim, places, nodes[i], nodes[j], i == j)
        self._continuous = _continuous_fields(self.matrix, embedding)
        self._multigrid: Multigrid | None = None
        sets = stack_patches(embedding), edge_patches(embedding)
        self._patches = [
            Patches(self.matrix, labels, self.matrix.position[nodes])
            for labels, nodes in sets
            if len(nodes)
        ]

    def update(self, values: Floats, regroup: bool) -> None:
        """To `regroup` is to find new aggregates and prolongations too."""
        self.matrix.collect(values)
        self.diagonal = self.matrix.diagonal()
        self._continuous.update()
        if not (all(patches.factorise() for patches in self._patches) and self.matrix.invert()):
            raise NotPositiveDefinite("a diagonal block is not positive and finite")
        if self._multigrid and not regroup:
            self._multigrid.update()
        else:
            self._multigrid = None
            coarse = self._continuous.coarse
            self._multigrid = Multigrid(coarse, _rigid_motions(coarse.places))

    def smooth_part(self, b: Floats, x: Floats) -> None:
        """Write the continuous field that best answers the load b."""
        assert self._multigrid
        correction = self._multigrid.apply(self._continuous.restricted(b))
        self._continuous.transfer.prolong(correction, x)

    def apply(self, b: Floats, x: Floats, residual: Floats) -> None:
        """Write an approximation x, and b - A x."""
        self.smooth_part(b, x)
        self.matrix.backward(b, x, residual)
        self.matrix.forward(b, x, residual)
        for patches in self._patches:
            patches.sweep(x, residual)


def _continuous_fields(matrix: BlockMatrix, embedding: Embedding) -> Coarsening:
    """Constraints need no care here: the matrix penalises them, and a sweep restores them."""
    dim = embedding.points.shape[1]
    classes = embedding.point_class[embedding.corner_points]
    free = ~np.isin(classes, embedding.point_class[embedding.fixed_points])
    _, first, vertices = np.unique(classes[free], return_index=True, return_inverse=True)
    places = embedding.points[embedding.corner_points[free][first]]
    nodes = matrix.position[owners(embedding.corner_start)[free]]
    blocks = np.einsum("ab,km->kabm", np.eye(dim), embedding.corner_modes[free])
    blocks = blocks.reshape(len(nodes), dim, matrix.block)
    return Coarsening(matrix, places, nodes, vertices, blocks, dim * (dim + 1) // 2)


def _rigid_motions(points: Floats) -> Floats:
    count, dim = points.shape
    motions = np.zeros((count, dim, dim * (dim + 1) // 2))
    motions[:, :, :dim] = np.eye(dim)
    if count:
        arms = points - points.mean(axis=0)
        arms /= abs(arms).max() or 1.0
        for index, (a, b) in enumerate(combinations(range(dim), 2), dim):
            motions[:, a, index], motions[:, b, index] = -arms[:, b], arms[:, a]
    return motions
