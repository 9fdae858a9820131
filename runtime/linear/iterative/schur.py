"""An approximate inverse of the Schur complement: (B A^-1 B^T)^-1 ~ penalty W + (B M B^T)^-1 / 2.

W is diag(weights). A pressure that varies faster than the walls are apart meets the viscosity
alone. A slower one drives flow as through a porous medium, and in a long channel that is far
easier. The two inverses add, as in the Cahouet-Chabard preconditioner for unsteady flow. The
mobility M is diagonal, and is measured: it is the velocity that a unit force causes.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats, owners
from rheoforge.runtime.linear.iterative.blocks import BlockMatrix
from rheoforge.runtime.linear.iterative.multigrid import Multigrid
from rheoforge.runtime.linear.iterative.velocity import VelocityCycle
from rheoforge.runtime.linear.saddle import Embedding, Saddle

# This shift keeps the matrix definite where the pressure's level is free.
_SHIFT = 1e-11
# Continuous fields are stiffer than the true ones, so they understate the permeability.
_POROUS = 0.5


class Schur:
    """The pressure's preconditioner. Multigrid inverts its porous part."""

    def __init__(self, saddle: Saddle, embedding: Embedding, cycle: VelocityCycle) -> None:
        self._cycle, self._dim, pattern = cycle, saddle.centres.shape[1], saddle.pattern
        self._nodes = cycle.matrix.position[pattern.slot_nodes]
        self._volumes = np.empty(pattern.n_nodes)
        self._volumes[cycle.matrix.position] = embedding.volumes
        self._cells = cells = owners(pattern.slot_start)
        self._normals = saddle.normals
        order = np.argsort(self._nodes, kind="stable")
        shared = np.flatnonzero(np.diff(self._nodes[order]) == 0)
        self._pairs = first, second = order[shared], order[shared + 1]
        own = np.arange(pattern.n_cells)
        rows, columns = np.r_[own, cells[first]], np.r_[own, cells[second]]
        is_diagonal = np.arange(len(rows)) < len(own)
        self._matrix = BlockMatrix(1, 1, saddle.centres, rows, columns, is_diagonal)
        self._order = np.argsort(self._matrix.position)
        self._multigrid: Multigrid | None = None

    def update(self, weights: Floats, penalty: float) -> None:
        """Measure the mobility anew. Call it after the velocity cycle's `update`."""
        self._viscous = penalty * weights
        normals, (first, second) = self._normals, self._pairs
        squares = np.einsum("sd,sd->s", normals, normals)
        # Even between walls with no vertex to move, a cell's own width lets something through.
        stiffness = np.bincount(self._nodes, squares * weights[self._cells], len(self._volumes))
        least = np.divide(1.0, stiffness, out=np.zeros(len(stiffness)), where=stiffness > 0)
        fluxes = normals * (self._mobility() + least[:, None])[self._nodes]
        own = np.bincount(self._cells, np.einsum("sd,sd->s", fluxes, normals), len(weights))
        between = np.einsum("sd,sd->s", fluxes[first], normals[second])
        self._matrix.collect(np.r_[own * (1 + _SHIFT), between])
        if self._multigrid:
            self._multigrid.update()
        else:
            self._multigrid = Multigrid(self._matrix, np.ones((len(weights), 1, 1)))

    def apply(self, r: Floats) -> Floats:
        """Return the approximate inverse times r, of shape (n_cells)."""
        assert self._multigrid
        porous = self._multigrid.apply(r[self._order])[self._matrix.position]
        return self._viscous * r + _POROUS * porous

    def _mobility(self) -> Floats:
        """Return each node's velocity along each axis for a unit force on it, (n_nodes, dim)."""
        modes = self._cycle.matrix.block // self._dim
        mobility = np.empty((len(self._volumes), self._dim))
        load, flow = np.zeros((2, len(self._volumes), self._dim * modes))
        for axis in range(self._dim):
            load[:, axis * modes] = self._volumes
            self._cycle.smooth_part(load, flow)
            load[:, axis * modes] = 0
            mobility[:, axis] = flow[:, axis * modes]
        # A pressure gradient loads only the faces across it, each with `dim` times this force.
        return np.asarray(np.maximum(mobility, 0) / (self._dim * self._volumes[:, None]))
