"""An approximate solution of A x = b: x = P (P^T A P)^-1 P^T b by multigrid, and then smoothing.

P prolongs continuous, piecewise linear velocities to the nodes. Patches, if any, come before both,
so that the last step is a sweep in double precision, which leaves the true residual.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats, owners
from rheoforge.runtime.linear.iterative.blocks import BlockMatrix
from rheoforge.runtime.linear.iterative.continuous import (
    continuous_fields,
    corner_vertices,
    rigid_motions,
)
from rheoforge.runtime.linear.iterative.multigrid import Multigrid
from rheoforge.runtime.linear.iterative.patches import Patches
from rheoforge.runtime.linear.iterative.sections import find_sections
from rheoforge.runtime.linear.iterative.smoothing import edge_patches
from rheoforge.runtime.linear.saddle import Embedding, Saddle
from rheoforge.runtime.linear.system import NotPositiveDefinite

# The coarse spaces are kept until the viscosity changes this much more in one place than another.
_DRIFT = 1e4


class VelocityCycle:
    """The velocity's preconditioner.

    Its vectors hold node i at `matrix.position[i]`. `diagonal` is A's, in that order.
    """

    def __init__(self, saddle: Saddle, embedding: Embedding) -> None:
        self._pattern = pattern = saddle.pattern
        self._embedding = embedding
        dim, nodes = saddle.centres.shape[1], pattern.slot_nodes
        places = np.empty((pattern.n_nodes, dim))
        places[nodes] = saddle.centres[owners(pattern.slot_start)]
        i, j = pattern.slot_pairs()
        self.matrix = BlockMatrix(pattern.block, dim, places, nodes[i], nodes[j], i == j)
        self._sections = find_sections(saddle, embedding, self.matrix.position)
        wanted = embedding.slender & ~embedding.long if self._sections else embedding.slender
        labels, patched = edge_patches(embedding, wanted)
        patched = self.matrix.position[patched]
        self._patches = Patches(self.matrix, labels, patched) if len(patched) else None
        self._vertices = np.empty(0, np.int64)
        self._fitted: Floats | None = None  # the weights that the coarse spaces were made for

    def update(self, values: Floats, weights: Floats) -> None:
        """Take over new values, and rebuild the coarse spaces if the viscosity has drifted far."""
        fitted, self._fitted = self._fitted, None
        if self._sections:
            self._sections.factorise(values)
        self.matrix.collect(values)
        self.diagonal = self.matrix.diagonal()
        if not (np.isfinite(self.diagonal).all() and (weights > 0).all()):
            raise NotPositiveDefinite("the viscosity is not positive and finite")
        if fitted is not None and np.ptp(np.log(weights / fitted)) < np.log(_DRIFT):
            self._continuous.update()
            self._multigrid.update()
        else:
            fitted = weights.copy()
            self._fit(weights)
        if (self._patches and not self._patches.factorise()) or not self.matrix.invert():
            raise NotPositiveDefinite("a pivot is not positive")
        self._fitted = fitted

    def _fit(self, weights: Floats) -> None:
        vertices = corner_vertices(self._pattern, self._embedding, weights)
        if not np.array_equal(vertices, self._vertices):
            self._continuous = continuous_fields(self.matrix, self._embedding, vertices)
            self._vertices = vertices
        self._continuous.update()
        coarse = self._continuous.coarse
        self._multigrid = Multigrid(coarse, rigid_motions(coarse.places), cycles=2)

    def smooth_part(self, b: Floats, x: Floats, base: Floats | None = None) -> None:
        """Write to x the continuous field that approximately solves A x = b, plus `base`."""
        correction = self._multigrid.apply(self._continuous.restricted(b))
        self._continuous.transfer.prolong(correction, x, base)

    def apply(self, b: Floats, x: Floats, residual: Floats) -> None:
        """Write an approximate solution to x, and b - A x to `residual`."""
        if self._patches:
            x[:], residual[:] = 0.0, b
            self._patches.sweep(x, residual)
            self.smooth_part(residual, x, base=x)
        else:
            self.smooth_part(b, x)
        self._sweep(b, x, residual)
        if self._sections:
            self._sections.correct(x, residual)
            self._sweep(b, x, residual)

    def _sweep(self, b: Floats, x: Floats, residual: Floats) -> None:
        self.matrix.backward(b, x, residual)
        self.matrix.forward(b, x, residual)
