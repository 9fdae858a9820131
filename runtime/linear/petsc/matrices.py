"""A rank's share of the condensed system, as PETSc's matrices."""

from __future__ import annotations

from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import bsr_array, csr_array

from rheoforge.arrays import Floats, Ints, owners, starts
from rheoforge.runtime.linear.pattern import Pattern
from rheoforge.runtime.linear.petsc.share import RankShare
from rheoforge.runtime.linear.saddle import Saddle
from rheoforge.runtime.parallel.partition import Halo

_CHUNK = 1 << 18  # numbers handed to PETSc at a time


class Numbering:
    """The numbering of the free nodes across ranks. A shared node belongs to the lower rank."""

    def __init__(self, pattern: Pattern, comm: Any, halo: Halo) -> None:
        self.pattern, self.comm, self.block = pattern, comm, pattern.block
        self.is_own = np.ones(self.pattern.n_nodes, dtype=bool)
        self.is_own[halo.repeated] = False
        self.n_own = int(self.is_own.sum())
        self.first = self.comm.scan(self.n_own) - self.n_own
        numbers = np.where(self.is_own, self.first + np.cumsum(self.is_own) - 1.0, 0.0)
        halo.add(numbers)
        self.numbers = numbers.astype(PETSc.IntType)
        self.size = self.n_own * self.block, PETSc.DECIDE


class Layout(Numbering):
    """The place of a rank's part of the saddle point in PETSc's matrices."""

    def __init__(self, saddle: Saddle, share: RankShare) -> None:
        super().__init__(saddle.pattern, share.partition.comm, share.halo)
        self.saddle, self.share = saddle, share
        self.slot_cells = owners(self.pattern.slot_start)
        later, earlier = self.pattern.slot_pairs()
        # The nodes of each block of the cells' matrices, in their order.
        self._rows, self._columns = self.pattern.slot_nodes[later], self.pattern.slot_nodes[earlier]
        self._is_diagonal = later == earlier

    def node_sums(self, on_slots: Floats) -> Floats:
        """Sum a value on each slot over each node's slots, on all ranks."""
        sums = np.bincount(self.pattern.slot_nodes, on_slots, self.pattern.n_nodes).astype(float)
        self.share.halo.add(sums)
        return sums

    def velocity_matrix(self, symmetric: bool) -> Any:
        """Return an empty matrix for A, which keeps only its upper blocks if `symmetric`."""
        matrix = PETSc.Mat().create(self.comm)
        matrix.setSizes((self.size, self.size), bsize=self.block)
        matrix.setType("sbaij" if symmetric else "aij")
        off = ~self._is_diagonal
        rows, columns = np.r_[self._rows, self._columns[off]], np.r_[self._columns, self._rows[off]]
        kept = self.numbers[rows] <= self.numbers[columns] if symmetric else slice(None)
        rows, columns = rows[kept], columns[kept]
        # A block at a shared node is counted as if either of its nodes were on another rank.
        n, slots = self.pattern.n_nodes, self.pattern.slot_nodes
        is_shared = self.node_sums(np.ones(len(slots))) > np.bincount(slots, minlength=n)
        far = is_shared[rows] | is_shared[columns]
        counts = np.stack([np.bincount(rows, own, n) for own in (None, far)], 1).astype(float)
        self.share.halo.add(counts)
        limits = self.n_own, self.comm.allreduce(self.n_own) - self.n_own
        room = np.minimum(counts[self.is_own], limits).astype(PETSc.IntType).T
        if not symmetric:  # by rows, not by blocks
            room = room.repeat(self.block, axis=1) * self.block
        matrix.setPreallocationNNZ((room[0].copy(), room[1].copy()))
        return matrix

    def fill(self, matrix: Any, values: Floats, scales: Floats) -> None:
        """Set `matrix` to S A S, where S holds the nodes' `scales`."""
        block, symmetric = self.block, "sbaij" in matrix.getType()
        blocks, step = values.reshape(-1, block, block), max(1, _CHUNK // block**2)
        if matrix.isAssembled():
            matrix.zeroEntries()
        for first in range(0, len(blocks), step):
            chunk = slice(first, first + step)
            rows, columns = self._rows[chunk], self._columns[chunk]
            scaled = blocks[chunk] * (scales[rows] * scales[columns])[:, None, None]
            i, j = self.numbers[rows], self.numbers[columns]
            mirrored = ~self._is_diagonal[chunk]
            for a, b, data, kept in ((i, j, scaled, True), (j, i, scaled.swapaxes(1, 2), mirrored)):
                kept = np.flatnonzero(kept & ((a <= b) | (not symmetric)))
                if len(kept):
                    own = data[kept].reshape(len(kept), -1)
                    matrix.setValuesBlockedRCV(a[kept, None], b[kept, None], own, addv=True)
        matrix.assemble()
        matrix.setOption(PETSc.Mat.Option.SPD, True)

    def divergence(self) -> Any:
        """Return the matrix B."""
        pattern, block = self.pattern, self.block
        columns = self.numbers[pattern.slot_nodes, None] * block + np.arange(block)
        rows = np.broadcast_to(self.slot_cells[:, None], columns.shape)
        sizes = (pattern.n_cells, PETSc.DECIDE), self.size
        return self._sparse(sizes, rows, columns, self.saddle.divergence)

    def prolongation(self) -> tuple[Any, Floats]:
        """Return the prolongation P of continuous linear velocities, and this rank's vertices."""
        assert self.saddle.embedding
        embedding, share = self.saddle.embedding(), self.share
        vertices = embedding.point_class[embedding.corner_points]
        rows = owners(embedding.corner_start)
        owner = np.full(len(embedding.points), self.comm.size)
        owner[vertices] = self.comm.rank
        owner[embedding.point_class[embedding.fixed_points]] = self.comm.size
        self.comm.Allreduce(MPI.IN_PLACE, owner, MPI.MIN)
        number = np.empty(len(owner), dtype=np.int64)
        number[np.argsort(owner, kind="stable")] = np.arange(len(owner))
        free, dimension = owner[vertices] < self.comm.size, embedding.points.shape[1]
        rows, columns = rows[free], number[vertices[free]]
        blocks = np.einsum("ab,km->kamb", np.eye(dimension), embedding.corner_modes[free])
        blocks = blocks.reshape(len(rows), self.block, dimension)
        held = np.flatnonzero(share.projector_of[rows] >= 0)
        blocks[held] = share.projectors[share.projector_of[rows[held]]] @ blocks[held]
        shape = self.pattern.n_nodes, int((owner < self.comm.size).sum())
        self._continuous = _blocked(rows, columns, blocks, shape)
        corner, mode, axis = np.nonzero((blocks != 0) & self.is_own[rows, None, None])
        own_rows = (self.numbers[rows[corner]] - self.first) * self.block + mode
        places = embedding.points[owner == self.comm.rank]
        sizes = self.size, (places.size, PETSc.DECIDE)
        entries = own_rows, columns[corner] * dimension + axis, blocks[corner, mode, axis]
        return self._sparse(sizes, *entries, (self.block, dimension)), places

    def fill_coarse(self, coarse: Any, values: Floats) -> None:
        """Set `coarse` to P^T A P, piece by piece. PETSc's product would keep all of A P."""
        blocks, n = values.reshape(-1, self.block, self.block), self.pattern.n_nodes
        transpose, step = self._continuous.T, max(1, 8 * _CHUNK // self.block**2)
        if coarse.isAssembled():
            coarse.zeroEntries()
        for first in range(0, len(blocks), step):
            chunk = slice(first, first + step)
            halved = blocks[chunk] * np.where(self._is_diagonal[chunk], 0.5, 1.0)[:, None, None]
            lower = _blocked(self._rows[chunk], self._columns[chunk], halved, (n, n))
            part = transpose @ (lower @ self._continuous)
            rows, columns = (
                own.astype(PETSc.IntType)[:, None] for own in (owners(part.indptr), part.indices)
            )
            for a, b, data in (
                (rows, columns, part.data),
                (columns, rows, part.data.swapaxes(1, 2)),
            ):
                if len(data):
                    coarse.setValuesBlockedRCV(a, b, data.reshape(len(data), -1), addv=True)
        coarse.assemble()

    def _sparse(
        self, sizes: Any, rows: Ints, columns: Ints, values: Floats, blocks: Any = None
    ) -> Any:
        """Return a PETSc matrix. `rows` count from this rank's first; repeated entries add up."""
        kept = values != 0
        shape = sizes[0][0], self.comm.allreduce(sizes[1][0])
        own = csr_array((values[kept], (rows[kept], columns[kept])), shape)
        arrays = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
        matrix = PETSc.Mat().create(self.comm)
        matrix.setSizes(sizes)
        if blocks:
            matrix.setBlockSizes(*blocks)
        matrix.setType("aij")
        matrix.setPreallocationCSR(arrays)
        matrix.assemble()
        return matrix


def _blocked(rows: Ints, columns: Ints, blocks: Floats, shape: tuple[int, int]) -> Any:
    order, (height, width) = np.argsort(rows, kind="stable"), blocks.shape[1:]
    arrays = blocks[order], columns[order], starts(np.bincount(rows, minlength=shape[0]))
    return bsr_array(arrays, (shape[0] * height, shape[1] * width))
