"""A rank's share of the condensed system, as PETSc's matrices."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import csr_array

from rheoforge.arrays import Floats, Ints, owners, starts, take_rows

if TYPE_CHECKING:
    from rheoforge.runtime.solver.nodes import Nodes

_CHUNK = 1 << 18  # numbers handed to PETSc at a time


class Layout:
    """Numbers the free nodes across ranks. A shared node belongs to the earlier rank."""

    def __init__(self, nodes: Nodes, comm: Any) -> None:
        self.nodes, self.pattern, self.comm = nodes, nodes.pattern, comm
        self.is_own = np.ones(nodes.n_free, dtype=bool)
        self.is_own[nodes.seams.repeated] = False
        self.n_own = int(self.is_own.sum())
        self.first = comm.scan(self.n_own) - self.n_own
        numbers = np.where(self.is_own, self.first + np.cumsum(self.is_own) - 1.0, 0.0)
        nodes.seams.add(numbers)
        self.numbers = numbers.astype(PETSc.IntType)
        self.size = self.n_own * nodes.block, PETSc.DECIDE
        self.slot_cells = owners(self.pattern.slot_start)
        cell_start = self.pattern.slot_start[self.slot_cells]
        start = starts(np.arange(len(cell_start)) - cell_start + 1)
        later = owners(start)
        earlier = cell_start[later] + np.arange(start[-1]) - start[later]
        # The nodes of each block of the cells' matrices, in their order.
        self._rows, self._columns = self.pattern.slot_nodes[later], self.pattern.slot_nodes[earlier]
        self._is_diagonal = later == earlier

    def node_sums(self, on_slots: Floats) -> Floats:
        sums = np.bincount(self.pattern.slot_nodes, on_slots, self.nodes.n_free).astype(float)
        self.nodes.seams.add(sums)
        return sums

    def velocity_matrix(self, symmetric: bool) -> Any:
        """An empty matrix, which keeps only its upper blocks if `symmetric`."""
        matrix = PETSc.Mat().create(self.comm)
        matrix.setSizes((self.size, self.size), bsize=self.nodes.block)
        matrix.setType("sbaij" if symmetric else "aij")
        rows, columns = (np.concatenate(both) for both in self._both_ways())
        kept = self.numbers[rows] <= self.numbers[columns] if symmetric else slice(None)
        rows, columns = rows[kept], columns[kept]
        # Counted as if either node might belong elsewhere, for those on a seam.
        n, slots = self.nodes.n_free, self.pattern.slot_nodes
        on_seam = self.node_sums(np.ones(len(slots))) > np.bincount(slots, minlength=n)
        far = on_seam[rows] | on_seam[columns]
        counts = np.stack([np.bincount(rows, own, n) for own in (None, far)], 1).astype(float)
        self.nodes.seams.add(counts)
        limits = self.n_own, self.comm.allreduce(self.n_own) - self.n_own
        room = np.minimum(counts[self.is_own], limits).astype(PETSc.IntType).T
        if not symmetric:  # by rows, not by blocks
            room = room.repeat(self.nodes.block, axis=1) * self.nodes.block
        matrix.setPreallocationNNZ((room[0].copy(), room[1].copy()))
        return matrix

    def fill(self, matrix: Any, values: Floats, scales: Floats) -> None:
        """Sets `matrix` to S A S, with S the nodes' `scales`."""
        block, symmetric = self.nodes.block, "sbaij" in matrix.getType()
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
        pattern, block = self.pattern, self.nodes.block
        columns = self.numbers[pattern.slot_nodes, None] * block + np.arange(block)
        rows = np.broadcast_to(self.slot_cells[:, None], columns.shape)
        sizes = (pattern.n_cells, PETSc.DECIDE), self.size
        return self._sparse(sizes, rows, columns, pattern.divergence)

    def prolongation(self) -> tuple[Any, Floats]:
        """From continuous, piecewise linear velocities to the nodes; and this rank's vertices."""
        assert self.pattern.embedding
        embedding, nodes = self.pattern.embedding(), self.nodes
        own = np.flatnonzero(self.is_own)
        start, corners = take_rows(embedding.corner_start, own)
        vertices = embedding.point_class[embedding.corner_points[corners]]
        owner = np.full(len(embedding.points), self.comm.size)
        owner[vertices] = self.comm.rank
        owner[embedding.point_class[embedding.fixed_points]] = self.comm.size
        self.comm.Allreduce(MPI.IN_PLACE, owner, MPI.MIN)
        number = np.empty(len(owner), dtype=np.int64)
        number[np.argsort(owner, kind="stable")] = np.arange(len(owner))
        free = owner[vertices] < self.comm.size
        dimension, rows = embedding.points.shape[1], owners(start)[free]
        blocks = np.einsum("ab,km->kamb", np.eye(dimension), embedding.corner_modes[corners[free]])
        blocks = blocks.reshape(len(rows), nodes.block, dimension)
        projectors = nodes.projector_of[own[rows]]
        blocks[projectors >= 0] = (
            nodes.projectors[projectors[projectors >= 0]] @ blocks[projectors >= 0]
        )
        entry_rows = (rows[:, None] * nodes.block + np.arange(nodes.block))[:, :, None]
        columns = (number[vertices[free], None] * dimension + np.arange(dimension))[:, None, :]
        places = embedding.points[owner == self.comm.rank]
        sizes = self.size, (places.size, PETSc.DECIDE)
        entry_rows, columns, _ = np.broadcast_arrays(entry_rows, columns, blocks)
        return self._sparse(sizes, entry_rows, columns, blocks, (nodes.block, dimension)), places

    def _both_ways(self) -> tuple[list[Ints], list[Ints]]:
        off = ~self._is_diagonal
        return [self._rows, self._columns[off]], [self._columns, self._rows[off]]

    def _sparse(
        self, sizes: Any, rows: Ints, columns: Ints, values: Floats, blocks: Any = None
    ) -> Any:
        """`rows` count from this rank's first. Repeated entries add up."""
        kept = values != 0
        if blocks:  # multigrid needs whole coarse blocks, so the rows of the means keep their zeros
            kept[:, :: blocks[0] // blocks[1]] = True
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
