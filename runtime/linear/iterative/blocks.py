"""Block-sparse matrices A, prolongations P, and their Galerkin products P^T A P.

The kernels are declared in `templates/linear/blocks.h`.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import bsr_array, csr_array
from scipy.sparse.csgraph import connected_components

from rheoforge.arrays import Floats, Ints, owners, starts
from rheoforge.runtime.linear.iterative.chunks import Chunks
from rheoforge.runtime.linear.native import blocks_library
from rheoforge.runtime.native.library import Library, Struct
from rheoforge.runtime.native.pool import PerThread, in_ranges

# Reading fewer numbers than this takes no longer than sharing them out.
_ENTRIES_FOR_A_THREAD = 50_000


def _grain(n_rows: int, entries: int) -> int:
    return n_rows * _ENTRIES_FOR_A_THREAD // max(entries, 1) + 1


def _chain_heads(origins: Ints) -> Ints:
    """Return where each chain of moves from origins[k] to k starts: at a free place, if any."""
    count, size = len(origins), int(origins.max(initial=-1)) + 1
    moves = csr_array((np.ones(count, bool), (np.arange(count), origins)), (size, size))
    chains = connected_components(moves, directed=False)[1][:count]
    free_first = np.argsort(np.bincount(origins)[:count] > 0, kind="stable")
    return free_first[np.unique(chains[free_first], return_index=True)[1]]


class BlockMatrix:
    """A symmetric sum of blocks. It renumbers the nodes: node i becomes `position[i]`.

    Source block k lies at (rows[k], columns[k]), and its transpose at the mirrored place, unless
    `whole[k]`. Every node needs a diagonal block. `coarse_block` is that of the next level.
    To save memory, the matrix is formed in the array that held its sources.
    """

    def __init__(
        self,
        block: int,
        coarse_block: int,
        places: Floats,
        rows: Ints,
        columns: Ints,
        whole: Any = False,
    ) -> None:
        self.block, self.n_rows = block, len(places)
        self.library = blocks_library(block, coarse_block)
        touches = np.r_[rows, columns], np.r_[columns, rows]
        self._chunks = Chunks(self.library, places, *touches, len(rows) * block**2)
        self.position = self._chunks.position
        self.places = np.empty_like(places)
        self.places[self.position] = places

        rows, columns = self.position[rows], self.position[columns]
        twice = np.flatnonzero((rows == columns) & ~np.asarray(whole))
        sources = np.r_[2 * np.arange(len(rows)) + (rows < columns), 2 * twice + 1]
        keys = np.maximum(rows, columns) * self.n_rows + np.minimum(rows, columns)
        keys = np.r_[keys, keys[twice]]
        order = np.argsort(keys, kind="stable")
        keys, self._sources = keys[order], sources[order]
        self._source_start = np.flatnonzero(np.diff(keys, prepend=-1, append=-1))
        rows, columns = np.divmod(keys[self._source_start[:-1]], max(self.n_rows, 1))
        if np.count_nonzero(rows == columns) != self.n_rows:
            raise ValueError("a node has no diagonal block")
        self.start = starts(np.bincount(rows, minlength=self.n_rows))
        self.columns = columns.astype(np.int32)
        self._origins = self._sources[self._source_start[:-1]] // 2
        self._heads = _chain_heads(self._origins)

        self.struct = Struct(
            self.library, "Matrix", n_rows=self.n_rows, start=self.start, columns=self.columns
        )

    def _share(self, function: str, count: int, *arguments: Any) -> int:
        return in_ranges(self.library, function, count, _grain(count, self.blocks.size), *arguments)

    def collect(self, values: Floats) -> None:
        """Take over `values`, and turn its source blocks into the matrix's."""
        count = len(self.columns)
        self.blocks = values.reshape(-1, self.block, self.block)[:count]
        self.struct.set(blocks=self.blocks)
        self._share("blocks_sum", count, self._source_start, self._sources, values)
        self._share("blocks_move", len(self._heads), count, self._heads, self._origins, values)

    def diagonal(self) -> Floats:
        """Return the diagonal, of shape (n_rows, block)."""
        return np.asarray(np.einsum("kii->ki", self.blocks)[self.start[1:] - 1])

    def graph(self) -> csr_array[Any]:
        """Return a sparse matrix that is true at each stored block."""
        entries = np.ones(len(self.columns), bool)
        return csr_array((entries, self.columns, self.start), (self.n_rows, self.n_rows))

    def to_scipy(self) -> bsr_array[Any]:
        """Return both triangles as a SciPy matrix. Call it before `invert`."""
        blocks = self.blocks.copy()
        blocks[self.start[1:] - 1] /= 2
        size = self.n_rows * self.block
        half = bsr_array((blocks, self.columns, self.start), (size, size))
        return bsr_array(half + half.T)

    def invert(self) -> bool:
        """Invert the diagonal blocks, ready for sweeps. Return False unless all are definite."""
        return not self._share("blocks_invert", self.n_rows, self.struct)

    def backward(self, b: Floats, x: Floats, carried: Floats) -> None:
        """Do a backward Gauss-Seidel sweep on x, and leave in `carried` what `forward` needs."""
        carried.fill(0.0)
        self._chunks.sweep("blocks_sweep", self.struct, False, b, x, carried)

    def forward(self, b: Floats, x: Floats, carried: Floats) -> None:
        """Do a forward sweep, after `backward` or from zeros. `carried` becomes the residual."""
        self._chunks.sweep("blocks_sweep", self.struct, True, b, x, carried)


class Transfer:
    """A prolongation whose block k, given transposed, takes coarse[k] to fine[k]."""

    def __init__(self, shape: tuple[int, int], fine: Ints, coarse: Ints, blocks: Floats) -> None:
        self.n_fine, self.n_coarse = shape
        _, self.coarse_block, fine_block = blocks.shape
        self._library: Library = blocks_library(fine_block, self.coarse_block)
        order = np.argsort(fine, kind="stable")
        fine, coarse = fine[order], coarse[order]
        self._blocks = np.ascontiguousarray(blocks[order])
        which = np.argsort(coarse, kind="stable")
        self.struct = Struct(
            self._library,
            "Transfer",
            blocks=self._blocks,
            fine_start=starts(np.bincount(fine, minlength=self.n_fine)),
            coarse_start=starts(np.bincount(coarse, minlength=self.n_coarse)),
            coarse_nodes=coarse.astype(np.int32),
            fine_nodes=fine[which].astype(np.int32),
            which=which.astype(np.int32),
        )

    def prolong(self, coarse: Floats, fine: Floats, base: Floats | None = None) -> None:
        """Write base + P coarse to `fine`."""
        self._run("blocks_prolong", self.n_fine, base, coarse, fine)

    def restrict(self, fine: Floats, coarse: Floats, base: Floats | None = None) -> None:
        """Write base + P^T fine to `coarse`."""
        self._run("blocks_restrict", self.n_coarse, base, fine, coarse)

    def _run(self, function: str, n_rows: int, *vectors: Floats | None) -> None:
        grain = _grain(n_rows, self._blocks.size)
        in_ranges(self._library, function, n_rows, grain, self.struct, *vectors)


class Coarsening:
    """A prolongation P to the nodes of `fine`, and the matrix `coarse` = P^T A P.

    The arguments are `Transfer`'s. Every coarse node, at `places`, must reach some fine one.
    """

    def __init__(
        self,
        fine: BlockMatrix,
        places: Floats,
        fine_nodes: Ints,
        coarse_nodes: Ints,
        blocks: Floats,
        next_block: int,
    ) -> None:
        self._fine = fine
        shape = fine.n_rows, len(places)
        graph = csr_array((np.ones(len(blocks), bool), (fine_nodes, coarse_nodes)), shape)
        reached = graph.T.tocsr() @ fine.graph()
        half = reached @ graph
        self._reach = int(np.diff(reached.indptr).max(initial=0))
        start, columns = half.indptr.astype(np.int64), half.indices.astype(np.int64)
        self.coarse = BlockMatrix(blocks.shape[1], next_block, places, owners(start), columns)
        position = self.coarse.position
        self.transfer = Transfer(shape, fine_nodes, position[coarse_nodes], blocks)
        # The kernel works in the new numbering, but puts each row where `coarse` expects it.
        order = np.argsort(position)
        self._rows = np.stack([start[order], start[order + 1]], axis=1)
        self._columns = position[columns].astype(np.int32)
        self._half = np.empty((len(columns), self.coarse.block, self.coarse.block))

    def restricted(self, fine: Floats) -> Floats:
        """Return P^T fine."""
        coarse = np.empty(self.coarse.n_rows * self.coarse.block)
        self.transfer.restrict(fine, coarse)
        return coarse

    def update(self) -> None:
        """Compute `coarse` from the fine matrix, which must not be inverted yet."""
        fine, coarse = self._fine, self.coarse
        marks = PerThread(lambda _: np.full(fine.n_rows + coarse.n_rows, -1, np.int32))
        reached = PerThread(lambda _: np.empty(self._reach, np.int32))
        work = PerThread(lambda _: np.empty((self._reach, coarse.block, fine.block)))
        operands = fine.struct, self.transfer.struct, self._rows, self._columns, self._half
        grain = _grain(coarse.n_rows, 10 * fine.blocks.size)
        in_ranges(
            fine.library, "blocks_coarsen", coarse.n_rows, grain, *operands, marks, reached, work
        )
        coarse.collect(self._half)
