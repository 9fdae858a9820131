"""The partition of a mesh among MPI ranks, and the exchange of values between them."""

from __future__ import annotations

from typing import Any

import numpy as np
from mpi4py import MPI

from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.native.machine import cores, shared_cores
from rheoforge.runtime.native.threads import thread_count
from rheoforge.runtime.parallel.decomposition import bisect, ranks_of_cells, restrict
from rheoforge.runtime.parallel.partition import Halo, Partition


class MpiHalo(Halo):
    """A halo whose `shared` lists each neighbouring rank's common nodes, in an agreed order."""

    def __init__(self, comm: Any, shared: dict[int, Ints]) -> None:
        self._comm, self._shared = comm, shared
        earlier = [nodes for rank, nodes in shared.items() if rank < comm.rank]
        self.repeated = np.concatenate([np.zeros(0, dtype=np.int64), *earlier])

    def add(self, values: Floats) -> None:
        """Exchange the shared rows with each neighbour, and add them in place."""
        sent = {rank: values[nodes] for rank, nodes in self._shared.items()}
        received = {rank: np.empty_like(own) for rank, own in sent.items()}
        requests = [self._comm.Irecv(buffer, rank) for rank, buffer in received.items()]
        MPI.Request.Waitall(requests + [self._comm.Isend(own, rank) for rank, own in sent.items()])
        for rank, nodes in self._shared.items():
            values[nodes] += received[rank]


class MpiPartition(Partition):
    """A partition among the ranks of `comm`. Every rank must make the same calls on it."""

    def __init__(self, mesh: Mesh, comm: Any, rank_of: Ints | None = None) -> None:
        self.comm, self.rank, self.size = comm, comm.rank, comm.size
        if rank_of is None:
            rank_of = comm.bcast(ranks_of_cells(mesh, self.size) if self.rank == 0 else None)
        self._rank_of: Ints = rank_of
        self.cells = np.flatnonzero(self._rank_of == self.rank)
        self.whole, self.mesh = mesh, restrict(mesh, self.cells) if self.size > 1 else mesh

    def sum(self, values: Any) -> Any:
        """Return a number or an array, summed over the ranks."""
        total = np.array(values, dtype=float)
        self.comm.Allreduce(MPI.IN_PLACE, total)
        return total[()]

    def gather(self, value: Any) -> list[Any]:
        """Return every rank's value, on every rank."""
        return list(self.comm.allgather(value))

    def assemble(self, rows: Ints, values: Floats, size: int) -> Floats:
        """Return the whole array on every rank, by broadcasting one rank's rows at a time."""
        whole = np.zeros((size, *values.shape[1:]))
        for rank, count in enumerate(self.gather(len(rows))):
            own = rows, np.ascontiguousarray(values)
            if rank != self.rank:
                own = np.empty(count, dtype=np.int64), np.empty((count, *values.shape[1:]))
            for array in own:
                self.comm.Bcast(array, rank)
            whole[own[0]] = own[1]
        return whole

    def on(self, mesh: Mesh) -> Partition:
        """Return this partition of another mesh with the same cells."""
        return MpiPartition(mesh, self.comm, self._rank_of)

    def extended(self, mesh: Mesh, cells: Ints) -> Partition:
        """Return a partition of a larger mesh, whose further cells are shared out equally."""
        rank_of, others = np.empty(mesh.n_cells, np.int64), np.delete(range(mesh.n_cells), cells)
        rank_of[cells], rank_of[others] = (
            self._rank_of,
            bisect(mesh.cell_centres[others], self.size),
        )
        return MpiPartition(mesh, self.comm, rank_of)

    def halo(self, faces: Ints, periodic: Ints) -> Halo:
        """Find which of the free nodes each neighbouring rank holds too."""
        across = self.whole.face_cells[:, 1].copy()
        across[periodic[:, 0]] = self.whole.face_cells[periodic[:, 1], 0]
        first, second = self._rank_of[self.whole.face_cells[faces, 0]], self._rank_of[across[faces]]
        other = np.where(across[faces] < 0, self.rank, first + second - self.rank)
        neighbours = np.flatnonzero(np.bincount(other, minlength=self.size))
        shared = {int(n): np.flatnonzero(other == n) for n in neighbours if n != self.rank}
        return MpiHalo(self.comm, shared)


def threads_for_a_rank(comm: Any) -> int:
    """Return this rank's number of threads, so that the ranks of one machine share its cores."""
    together = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = min(len(set().union(*together.allgather(cores()))), shared_cores()) // together.size
    together.Free()
    return max(1, min(share, thread_count()))
