"""Numbering the face unknowns of a hybrid field, whatever their count on each face.

A *node* is a face that carries unknowns, or two faces that a period identifies. A *slot* is one
face of one cell, in the order of `Mesh.cell_faces`, so a node has one slot or two.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats, Ints, owners
from rheoforge.runtime.parallel.partition import Partition


class Numbering:
    """The nodes that this rank holds, with `block` unknowns on each. Free nodes come first.

    The unknowns of `fixed_faces` are given. Each row of `periodic` (n, 2) pairs two faces. On
    `constrained_faces` the unknowns stay in the range of their `projectors` (n, block, block).
    """

    def __init__(
        self,
        partition: Partition,
        block: int,
        fixed_faces: Ints,
        periodic: Ints,
        constrained_faces: Ints,
        projectors: Floats,
    ) -> None:
        self.partition, self.block, mesh = partition, block, partition.mesh
        leader = np.arange(mesh.n_faces)
        leader[periodic[:, 1]] = periodic[:, 0]
        is_free, is_held = np.ones(mesh.n_faces, dtype=bool), np.zeros(mesh.n_faces, dtype=bool)
        is_free[fixed_faces], is_held[leader[mesh.cell_faces]] = False, True
        free = np.flatnonzero(is_held & is_free)
        self.faces = np.concatenate([free, np.flatnonzero(is_held & ~is_free)])
        self.n_free, self.count = len(free), len(self.faces)
        self.n_free_in_all = int(is_free.sum()) - len(periodic)
        numbers = np.full(mesh.n_faces, -1)
        numbers[self.faces] = np.arange(self.count)
        self.of_face = numbers[leader]  # -1 where another rank holds the face
        self.of_slot = self.of_face[mesh.cell_faces]
        self.slots = np.full((self.count, 2), -1)
        every = np.arange(len(self.of_slot))
        self.slots[self.of_slot, 0] = every
        others = np.flatnonzero(self.slots[self.of_slot, 0] != every)
        self.slots[self.of_slot[others], 1] = others
        self.slot_cells = owners(mesh.cell_start)
        self.halo = partition.halo(free, periodic)
        self.constrained, self.projectors = self.held(constrained_faces, projectors)
        self.projector_of = np.full(self.n_free, -1)
        self.projector_of[self.constrained] = np.arange(len(self.constrained))

    def values(self, vector: Floats) -> Floats:
        """View the start of a vector as the unknowns (count, block) of the nodes."""
        return vector[: self.count * self.block].reshape(-1, self.block)

    def held(self, faces: Ints, values: Floats) -> tuple[Ints, Floats]:
        """Return the nodes of those `faces` that this rank holds, and their rows of `values`."""
        nodes = self.of_face[faces]
        return nodes[nodes >= 0], values[nodes >= 0]

    def confine(self, values: Floats) -> None:
        """Project the free nodes' `values`, in place, onto what the constraints allow."""
        if len(self.constrained):
            own = values[self.constrained]
            values[self.constrained] = np.einsum("nab,nb->na", self.projectors, own)
