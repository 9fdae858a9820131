"""The cells' matrices of a linearised flow with inertia, after static condensation.

The symmetric matrices of the stress and the friction are built first. Inertia is then added whole,
which makes them unsymmetric; or, for a solver that needs symmetry, only by its mass and upwinding.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats, aligned
from rheoforge.runtime.flow.inertia.cells import InertialCells
from rheoforge.runtime.flow.matrix import CellMatrices
from rheoforge.runtime.flow.nodes import FlowNodes
from rheoforge.runtime.linear.system import NotPositiveDefinite
from rheoforge.runtime.linear.unsymmetric.system import value_start
from rheoforge.runtime.native.library import Struct

# No penalty exceeds the viscous stiffness by more than this, or its rounding would hide that.
_MOST_PENALTY = 1e9


class InertialMatrices(CellMatrices):
    """The matrices, which are unsymmetric if `is_whole`. `take` comes before `finished`."""

    def __init__(
        self, nodes: FlowNodes, is_general: bool, cells: InertialCells, is_whole: bool
    ) -> None:
        super().__init__(nodes, is_general)
        self._cells, self._partition, pattern = cells, nodes.partition, nodes.condensed.pattern
        self.is_whole, start = is_whole, value_start(pattern)
        self._whole = np.empty(start[-1]) if is_whole else None
        self._stiffness = np.zeros(pattern.n_cells)
        self._condensed = Struct(
            cells.library,
            "rf_condensed",
            interior=self.interior,
            symmetric=self.values,
            interior_start=self.interior_start,
            value_start=pattern.value_start,
            factors=aligned(2 * self.interior_start[-1]),
            values=self._whole,
            unsymmetric_start=start,
            divergence=np.ascontiguousarray(nodes.condensed.saddle.divergence),
            free_slot_start=pattern.slot_start,
            node_projectors=nodes.projector_of,
            projectors=np.ascontiguousarray(nodes.projectors),
            n_free=nodes.n_free,
        )

    @property
    def weights(self) -> Floats:
        """Each cell's viscous and inertial stiffness: about the inverse Schur complement."""
        return np.asarray(self.viscous_weights + self._stiffness)

    def take(self, inertia: Struct, state: Floats, viscosity: Floats) -> None:
        """Take the term to add, and for each cell the `viscosity` that would be as stiff."""
        self._taken, most = (inertia, state), _MOST_PENALTY / self.struct.pointer.penalty
        self._stiffness = np.minimum(
            viscosity / self._cells.space.volumes, most * self.viscous_weights
        )

    def finished(self) -> Floats:
        """Add inertia, and return the values for the backend."""
        self._condensed.set(penalties=self.struct.pointer.penalty * self._stiffness)
        self._condensed.set(is_transposed=self.is_transposed)
        inertia, state = self._taken
        arguments = inertia, self._condensed, state
        if self._partition.sum(self._cells.each("rf_assemble_inertia", *arguments, heavy=True)):
            raise NotPositiveDefinite("a cell's own unknowns cannot be eliminated")
        return self.values if self._whole is None else self._whole

    def condense(self, right: Floats, slots: Floats, step: Floats) -> None:
        super().condense(right, slots, step)
        self._cells.each("rf_condense_inertia", self._cells.struct, self._condensed, slots, step)

    def recover(self, step: Floats) -> None:
        self._cells.each("rf_recover_inertia", self._cells.struct, self._condensed, step)
        super().recover(step)
