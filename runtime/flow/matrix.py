"""The cells' matrices of a linearised flow, after static condensation.

Each cell's interior is eliminated, which leaves a symmetric, positive definite matrix on its faces.
"""

from __future__ import annotations

import numpy as np

from rheoforge.abi import padded
from rheoforge.arrays import Floats, Ints, aligned, starts
from rheoforge.runtime.flow.nodes import FlowNodes
from rheoforge.runtime.hho.space import Space
from rheoforge.runtime.native.library import Struct


class PointTangents:
    """Room for the law's derivative at each quadrature point, as the kernels' `rf_tangent`.

    `secants` holds the integral of twice the viscosity over each cell.
    """

    def __init__(self, space: Space, is_general: bool) -> None:
        rows = space.spec.deviators + (space.spec.stabilization == "coupled")
        entries = (rows + 1) ** 2 if is_general else rows * (rows + 1) // 2
        self.secants = np.empty(space.mesh.n_cells)
        self.struct = Struct(space.kernels.flow, "rf_tangent", general=is_general)
        self.struct.set(points=aligned(space.point_start[-1] * entries), secants=self.secants)


class CellMatrices(PointTangents):
    """The point tangents, the factors that eliminate the interiors, and the condensed `values`."""

    is_whole = True  # whether they hold all of the tangent that is not the law's own
    is_transposed = False  # whether inertia is added by its transpose

    def __init__(self, nodes: FlowNodes, is_general: bool) -> None:
        space, spec, pattern = nodes.space, nodes.space.spec, nodes.condensed.pattern
        super().__init__(space, is_general)
        self._nodes, self.values = nodes, np.empty(pattern.value_start[-1])
        widths = padded(space.face_counts * spec.block + spec.interior)
        self.interior_start = starts(spec.interior * widths)
        self.interior = aligned(self.interior_start[-1])
        self.struct.set(
            interior=self.interior,
            values=self.values,
            interior_start=self.interior_start,
            value_start=pattern.value_start,
            n_free=nodes.n_free,
            node_projectors=nodes.projector_of,
            projectors=np.ascontiguousarray(nodes.projectors),
        )

    @property
    def weights(self) -> Floats:
        """Each cell's stiffness against a change of volume: about the inverse Schur complement."""
        return self.viscous_weights

    @property
    def viscous_weights(self) -> Floats:
        """Twice each cell's viscosity over its volume."""
        return np.asarray(self.secants / self._nodes.space.volumes**2)

    def finished(self) -> Floats:
        """Return the values for the backend, once every term has been added."""
        return self.values

    def condense(self, right: Floats, slots: Floats, step: Floats) -> None:
        """Write into `slots` what the interior rows of `right` add to the faces' equations."""
        nodes = self._nodes
        nodes.space.each_cell("rf_condense", nodes.struct, self.struct, right, slots, step)

    def recover(self, step: Floats) -> None:
        """Find the interiors of a `step` that `condense` began, and whose faces are solved."""
        self._nodes.space.each_cell("rf_recover", self._nodes.struct, self.struct, step)

    def add_to_diagonal(self, chosen: Ints, blocks: Floats) -> None:
        """Add `blocks` (n, block, block) to the diagonal at distinct free nodes."""
        if not len(chosen):
            return
        nodes, pattern = self._nodes, self._nodes.condensed.pattern
        slots, size = nodes.slots[chosen, 0], nodes.block**2
        cells = nodes.slot_cells[slots]
        free_before = starts((nodes.of_slot < nodes.n_free).astype(np.int64))
        rank = free_before[slots] - pattern.slot_start[cells]
        first = pattern.value_start[cells] + rank * (rank + 3) // 2 * size
        self.values[first[:, None] + np.arange(size)] += blocks.reshape(-1, size)
