"""Where each face keeps its unknowns, and the sparsity that follows."""

from __future__ import annotations

from functools import partial

import numpy as np

from rheoforge.arrays import Floats, Ints, owners, starts
from rheoforge.runtime.flow.boundary.data import BoundaryData
from rheoforge.runtime.flow.embedding import embed
from rheoforge.runtime.hho.basis import run_kernel
from rheoforge.runtime.hho.space import Space
from rheoforge.runtime.linear.system import Pattern
from rheoforge.runtime.parallel.partition import Partition


class Numbering:
    """A node is a face, or two faces that a period identifies. Free nodes come first.

    The numbering depends on the kinds of the sides but not on their data, so a sweep keeps it.
    """

    def __init__(self, space: Space, data: BoundaryData, partition: Partition) -> None:
        self.space, self.partition, self.block = space, partition, space.spec.block
        self._structure = _structure(data)
        mesh = space.mesh
        leader = np.arange(mesh.n_faces)
        leader[data.periodic[:, 1]] = data.periodic[:, 0]
        is_free, is_held = np.ones(mesh.n_faces, dtype=bool), np.zeros(mesh.n_faces, dtype=bool)
        is_free[data.fixed_faces], is_held[leader[mesh.cell_faces]] = False, True
        free = np.flatnonzero(is_held & is_free)
        self.faces = np.concatenate([free, np.flatnonzero(is_held & ~is_free)])
        self.n_free, self.count = len(free), len(self.faces)
        self.n_free_in_all = int(is_free.sum()) - len(data.periodic)
        numbers = np.full(mesh.n_faces, -1)
        numbers[self.faces] = np.arange(self.count)
        self.of_face = numbers[leader]  # -1 where another member holds the face
        self.of_slot = self.of_face[mesh.cell_faces]
        self.slots = np.full((self.count, 2), -1)
        every = np.arange(len(self.of_slot))
        self.slots[self.of_slot, 0] = every
        others = np.flatnonzero(self.slots[self.of_slot, 0] != every)
        self.slots[self.of_slot[others], 1] = others
        self.slot_cells = owners(mesh.cell_start)
        self.halo = partition.halo(free, data.periodic)
        self.constrained, self.projectors = self.held(data.wall.faces, data.projectors)
        self.projector_of = np.full(self.n_free, -1)
        self.projector_of[self.constrained] = np.arange(len(self.constrained))
        self.struct = space.numbered(self.of_slot, self.count)
        self.pattern = self._pattern(data)

    def suits(self, data: BoundaryData) -> bool:
        return all(map(np.array_equal, self._structure, _structure(data)))

    def held(self, faces: Ints, values: Floats) -> tuple[Ints, Floats]:
        """The nodes of those boundary faces that this member holds, and their rows of `values`."""
        nodes = self.of_face[faces]
        return nodes[nodes >= 0], values[nodes >= 0]

    def sum_slots(self, slots: Floats, out: Floats) -> None:
        """Fills the rows of `out`, from the first node on, with the sums over their cells."""
        arguments = self.slots, slots, out
        run_kernel(self.space.kernels.flow, "rf_sum_slots", len(out), 1, arguments, 1 << 12)

    def confine(self, values: Floats) -> None:
        """Keeps, in place, the directions that the constraints leave free."""
        if len(self.constrained):
            own = values[self.constrained]
            values[self.constrained] = np.einsum("nab,nb->na", self.projectors, own)

    def diagonal_blocks(self, nodes: Ints) -> Ints:
        """For free nodes, the places (n, block**2) of one diagonal block among the values."""
        cells = self.slot_cells[self.slots[nodes, 0]]
        before = starts((self.of_slot < self.n_free).astype(np.int64))
        rank = before[self.slots[nodes, 0]] - self.pattern.slot_start[cells]
        first = self.pattern.value_start[cells] + rank * (rank + 3) // 2 * self.block**2
        return np.asarray(first[:, None] + np.arange(self.block**2))

    def _pattern(self, data: BoundaryData) -> Pattern:
        mesh, is_free = self.space.mesh, self.of_slot < self.n_free
        faces, nodes = mesh.cell_faces[is_free], self.of_slot[is_free]
        inward = np.where(mesh.face_cells[faces, 0] == self.slot_cells[is_free], -1.0, 1.0)
        divergence = np.zeros((len(faces), self.block))
        flux = mesh.face_normals[faces] * (inward * self.space.areas[faces])[:, None]
        divergence[:, :: self.space.spec.face_modes] = flux
        held = np.flatnonzero(self.projector_of[nodes] >= 0)
        projectors = self.projectors[self.projector_of[nodes[held]]]
        projected = np.einsum("nab,nb->na", projectors, divergence[held])
        # A wall's row is zero but for rounding, which a large penalty would make into a leak.
        is_tight = abs(projected).sum(axis=1) < 1e-9 * abs(divergence[held]).sum(axis=1)
        divergence[held] = np.where(is_tight[:, None], 0.0, projected)
        return Pattern(
            self.block,
            self.n_free,
            starts(is_free.astype(np.int64))[mesh.cell_start],
            nodes,
            divergence,
            mesh.cell_centres,
            data.closed[data.parts[self.partition.cells]],
            partial(embed, data, self.faces[: self.n_free]),
        )


def _structure(data: BoundaryData) -> tuple[Ints, ...]:
    return data.fixed_faces, data.wall.faces, data.faces("slip"), data.periodic, data.closed
