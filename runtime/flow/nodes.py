"""The flow's face unknowns, numbered for one space and one arrangement of boundary conditions."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.flow.boundary.data import BoundaryData
from rheoforge.runtime.flow.condensed import CondensedSystem
from rheoforge.runtime.hho.basis import run_kernel
from rheoforge.runtime.hho.numbering import Numbering
from rheoforge.runtime.hho.space import Space
from rheoforge.runtime.linear.ordering import Ordering
from rheoforge.runtime.parallel.partition import Partition


class FlowNodes(Numbering):
    """The velocity's numbering. It depends on the kinds of the sides, but not on their values.

    An `ordering` that was found for these cells elsewhere is kept if the nodes are the same.
    """

    def __init__(
        self,
        space: Space,
        data: BoundaryData,
        partition: Partition,
        ordering: Ordering | None = None,
    ) -> None:
        constraints = data.fixed_faces, data.periodic, data.wall.faces, data.projectors
        super().__init__(partition, space.spec.block, *constraints)
        self.space, self.wall, self._data, self.ordering = space, data.wall, data, ordering
        self.struct = space.numbered(self.of_slot, self.count)
        # Each cell's volume is shared equally among its faces and its interior.
        self.cell_shares = space.volumes / (space.face_counts + 1)
        shares = np.bincount(self.of_slot, self.cell_shares[self.slot_cells], self.count)
        self.shares = shares.astype(float)
        self.halo.add(self.shares[: self.n_free])

    @cached_property
    def condensed(self) -> CondensedSystem:
        """The fixed parts of the linear system, which equations that are not solved never need."""
        system = CondensedSystem(self, self.space, self._data, self.ordering)
        self.ordering = system.saddle.ordering
        return system

    def suits(self, data: BoundaryData) -> bool:
        """Tell whether other boundary data have the same kind of condition on every face."""
        return all(map(np.array_equal, _arrangement(self._data), _arrangement(data)))

    def gather(self, slots: Floats, out: Floats, with_fixed: bool = False) -> Floats:
        """Sum the cells' forces on their faces into the vector `out`; return its free nodes.

        Fixed nodes get zero, unless `with_fixed`.
        """
        values = self.values(out)
        free, values[self.n_free :] = values[: self.n_free], 0
        count, arguments = self.count if with_fixed else self.n_free, (self.slots, slots, values)
        run_kernel(self.space.kernels.flow, "rf_sum_slots", count, 1, arguments, 1 << 12)
        self.halo.add(free)
        return free

    def spread(self, rows: Floats, slots: Floats | None = None) -> Floats:
        """Return the transpose of `gather` times a vector, (slots, block), plus any `slots`."""
        weights: Floats = self.values(rows)[self.of_slot]
        weights[self.of_slot >= self.n_free] = 0
        if slots is not None:
            weights += slots
        return weights

    def traction(self, forces: Floats, faces: Ints) -> float:
        """Return the mean size, over all ranks, of the traction that forces on `faces` make."""
        sizes = np.sqrt(np.einsum("nb,nb->n", forces, forces))
        force, area = self.partition.sum(np.array([sizes.sum(), self.space.areas[faces].sum()]))
        return float(force / (area or 1.0))


def _arrangement(data: BoundaryData) -> tuple[Ints, ...]:
    return data.fixed_faces, data.wall.faces, data.faces("slip"), data.periodic, data.closed
