"""The unknowns of some scalars that share a mesh, as one vector:

    [ faces (nodes, scalars, face modes) | cells (scalars, cells * modes) ]

Every face is a node, even where its value is given, so the numbering suits any conditions.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats, Ints, joined, owners, starts
from rheoforge.runtime.hho.numbering import Numbering
from rheoforge.runtime.parallel.partition import Partition
from rheoforge.runtime.transport.linear import Linear, taking
from rheoforge.runtime.transport.operators import CellOperators


class ScalarNodes(Numbering):
    """The numbering of `n_scalars` scalars, and the maps between their vector and local vectors.

    `on_faces` and `in_cells` pick those two parts of a local vector. `weights` (scalars, size) give
    about the mean square of each scalar over the volume, with a shared node counted once.
    """

    def __init__(
        self, operators: CellOperators, partition: Partition, periodic: Ints, n_scalars: int
    ) -> None:
        space, spec, none = operators.space, operators.space.spec, joined([])
        block = n_scalars * spec.face_modes
        super().__init__(partition, block, none, periodic, none, np.zeros((0, block, block)))
        self.operators, self.space, self.n_scalars = operators, space, n_scalars
        self.size = self.count * block + n_scalars * space.mesh.n_cells * spec.cell_modes
        self.outward = np.where(
            space.mesh.face_cells[space.mesh.cell_faces, 0] == self.slot_cells, 1.0, -1.0
        )

        start = starts(space.face_counts * spec.face_modes + spec.cell_modes)
        own = (start[1:] - spec.cell_modes)[:, None] + np.arange(spec.cell_modes)
        self.in_cells, self.on_faces = own.ravel(), np.delete(np.arange(start[-1]), own.ravel())
        entries, self.local_size = np.arange(self.size, dtype=float), int(start[-1])
        self._index = np.empty((n_scalars, start[-1]), np.int64)
        self._index[:, self.in_cells] = self.cell_part(entries)
        on_slots = self.face_part(entries)[self.of_slot].swapaxes(0, 1)
        self._index[:, self.on_faces] = on_slots.reshape(n_scalars, -1)
        self._constants = np.concatenate([own[:, 0], self.on_faces[:: spec.face_modes]])
        self._means = own[owners(start)[self._constants], 0]

        shares = space.volumes / (2 * partition.sum(space.volumes.sum()))
        on_nodes = np.bincount(self.of_slot, (shares / space.face_counts)[self.slot_cells])
        self.halo.add(on_nodes := on_nodes.astype(float))
        on_nodes[self.halo.repeated] = 0.0
        self.weights = np.zeros((n_scalars, self.size))
        for scalar, row in enumerate(self.weights):
            self.face_part(row)[:, scalar] = on_nodes[:, None]
            self.cell_part(row)[scalar] = shares.repeat(spec.cell_modes)

    def face_part(self, vector: Floats) -> Floats:
        """View the faces' unknowns (nodes, scalars, face modes)."""
        return self.values(vector).reshape(self.count, self.n_scalars, self.space.spec.face_modes)

    def cell_part(self, vector: Floats) -> Floats:
        """View the cells' unknowns (scalars, cells * modes)."""
        return vector[self.count * self.block :].reshape(self.n_scalars, -1)

    def means(self, vector: Floats) -> Floats:
        """View the cells' means (scalars, cells)."""
        return self.cell_part(vector)[:, :: self.space.spec.cell_modes]

    @property
    def deviations(self) -> Linear:
        """The map from a vector to its local vectors (scalars, n), less each cell's mean.

        No operator sees that mean, and a level such as 500 K would cost digits.
        """

        def lower(local: Floats) -> Floats:
            local[:, self._constants] -= local[:, self._means]
            return local

        def transposed(weights: Floats) -> Floats:
            means = taking(self._means, self.local_size)
            return weights - means.transposed(weights[:, self._constants])

        return Linear(lower, transposed) @ taking(self._index, self.size)

    def local(self, vector: Floats) -> Floats:
        """Return the local vectors (scalars, n) of a vector. This is the transpose of `gather`."""
        return vector.take(self._index)

    def gather(self, local: Floats) -> Floats:
        """Return the vector that sums the rows of local vectors, over all ranks."""
        vector = np.bincount(self._index.ravel(), local.ravel(), self.size).astype(
            float, copy=False
        )
        self.halo.add(self.values(vector))
        return vector

    def mass_times(self, mass: Floats, vector: Floats) -> Floats:
        """Return the rows of the integral of mass * v * q, given `mass` (scalars, points)."""
        table, rows = self.operators.in_cells, np.zeros(self.size)
        self.cell_part(rows)[:] = table.integrate(mass * table.expand(self.cell_part(vector)))
        return rows

    def means_of_slots(self, values: Floats) -> Floats:
        """Return the mean (nodes, n) over each node's slots of values (slots, n)."""
        sums = np.zeros((self.count, values.shape[1] + 1))
        np.add.at(sums, self.of_slot, np.column_stack([values, np.ones(len(values))]))
        self.halo.add(sums)
        return sums[:, :-1] / sums[:, -1:]

    def on_nodes(self, nodes: Ints) -> Ints:
        """Return where a vector keeps the modes (scalars, nodes * face modes) of some nodes."""
        within = np.arange(self.block).reshape(self.n_scalars, 1, -1)
        return (within + self.block * nodes[:, None]).reshape(self.n_scalars, -1)

    def entries_of(self, slots: Ints) -> Ints:
        """Return where a local vector keeps the modes of some slots."""
        return self.on_faces.reshape(-1, self.space.spec.face_modes)[slots].ravel()
