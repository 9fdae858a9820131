"""The sharing of cells among ranks. These classes serve one rank; those of `mpi.py` several."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.errors import InputError
from rheoforge.runtime.mesh.mesh import Mesh


class Halo:
    """The free nodes that this rank shares with others. A lower rank also holds the `repeated`."""

    repeated: Ints = np.zeros(0, dtype=np.int64)

    def add(self, values: Floats) -> None:
        """Add to `values`, in place, the other ranks' rows on the shared nodes."""


class Partition:
    """A rank's part of the `whole` mesh. `mesh` holds its `cells`, with the same face numbers."""

    rank, size = 0, 1
    comm: Any = None

    def __init__(self, mesh: Mesh) -> None:
        self.whole = self.mesh = mesh
        self.cells: Ints = np.arange(mesh.n_cells)

    def sum(self, values: Any) -> Any:
        """Return a number or an array, summed over the ranks."""
        return values

    def gather(self, value: Any) -> list[Any]:
        """Return every rank's value, on every rank."""
        return [value]

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Raise on every rank the bad input that any finds in a block, which must not communicate.

        The others would wait for the failed rank until MPI aborted them.
        """
        fault: InputError | None = None
        try:
            yield
        except InputError as error:
            fault = error
        if first := next(filter(None, self.gather(fault)), None):
            raise first

    def assemble(self, rows: Ints, values: Floats, size: int) -> Floats:
        """Return an array of `size` rows, in which each rank's `values` fill its `rows`."""
        whole = np.zeros((size, *values.shape[1:]))
        whole[rows] = values
        return whole

    def on(self, mesh: Mesh) -> Partition:
        """Return this partition of another mesh with the same cells."""
        return Partition(mesh)

    def extended(self, mesh: Mesh, cells: Ints) -> Partition:
        """Return a partition of a larger mesh, in which `cells` are these and keep their ranks."""
        return Partition(mesh)

    def halo(self, faces: Ints, periodic: Ints) -> Halo:
        """Return the halo, given the faces of this rank's free nodes and the periodic pairs."""
        return Halo()
