"""How the cells are shared among ranks. Here there is one rank; `mpi.py` has several."""

from __future__ import annotations

from typing import Any

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.mesh.mesh import Mesh


class Halo:
    """The free nodes that a member shares. `repeated` are those that an earlier member has too."""

    repeated: Ints = np.zeros(0, dtype=np.int64)

    def add(self, values: Floats) -> None:
        """Adds, in place, the other members' rows on the shared nodes."""


class Partition:
    """Each member works on `mesh`: its own `cells` of the whole, with the whole's face numbers."""

    rank, size = 0, 1
    comm: Any = None

    def __init__(self, mesh: Mesh) -> None:
        self.whole = self.mesh = mesh
        self.cells: Ints = np.arange(mesh.n_cells)

    def sum(self, values: Any) -> Any:
        """A number or an array, summed over the members."""
        return values

    def gather(self, value: Any) -> list[Any]:
        """Every member's value, on every member."""
        return [value]

    def assemble(self, rows: Ints, values: Floats, size: int) -> Floats:
        """An array of `size` rows from those of every member."""
        whole = np.zeros((size, *values.shape[1:]))
        whole[rows] = values
        return whole

    def halo(self, faces: Ints, periodic: Ints) -> Halo:
        """Given the faces of this member's free nodes, in order, and the periodic pairs."""
        return Halo()
