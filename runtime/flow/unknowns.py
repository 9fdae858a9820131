"""The flow's unknowns as one vector, and the products and norms that are taken of it.

    [ faces | interiors | pressures | multipliers ]

A face holds a velocity of degree k. An interior holds the part of a cell's velocity that
incompressibility leaves free. A state, a step and a residual all have this layout.
"""

from __future__ import annotations

from math import sqrt

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.flow.boundary.data import BoundaryData
from rheoforge.runtime.flow.nodes import FlowNodes
from rheoforge.runtime.linear.vectors import products
from rheoforge.runtime.nonlinear.layout import Layout


class Unknowns(Layout):
    """The layout of a flow. Its norm is about the root mean square of the velocity.

    Every product is summed over all ranks, and counts a node that two ranks share only once.
    """

    def __init__(self, nodes: FlowNodes, data: BoundaryData, n_multipliers: int) -> None:
        spec, n_cells = nodes.space.spec, nodes.space.mesh.n_cells
        self._nodes, self._data, self._sum = nodes, data, nodes.partition.sum
        self._repeated = (nodes.halo.repeated[:, None] * spec.block + np.arange(spec.block)).ravel()
        shares = nodes.shares.repeat(spec.block), nodes.cell_shares.repeat(spec.interior)
        weights = np.concatenate(shares) / data.volume
        weights[self._repeated] = 0.0
        shapes = {
            "faces": (nodes.count, spec.block),
            "interiors": (n_cells, spec.interior),
            "pressures": (n_cells, spec.cell_modes),
            "multipliers": (n_multipliers,),
        }
        super().__init__(shapes, weights)
        self.n_velocities = len(weights)
        self._levels = data.free_level[data.parts[nodes.partition.cells]] + 1

    def faces(self, vector: Floats) -> Floats:
        """View the velocities (nodes, block) of the faces."""
        return self.block(vector, "faces")

    def free(self, vector: Floats) -> Floats:
        """View the velocities of the faces that no boundary condition fixes."""
        return self.faces(vector)[: self._nodes.n_free]

    def interiors(self, vector: Floats) -> Floats:
        """View the cells' own velocity unknowns (cells, interior)."""
        return self.block(vector, "interiors")

    def pressures(self, vector: Floats) -> Floats:
        """View the pressures (cells, modes).

        In a residual, column 0 is the mean divergence. The other columns are the momentum rows of
        the cell velocities that incompressibility determines.
        """
        return self.block(vector, "pressures")

    def multipliers(self, vector: Floats) -> Floats:
        """View the multipliers of the flow rates, the resistances and the rigid motions."""
        return self.block(vector, "multipliers")

    def products(self, vector: Floats, others: list[Floats]) -> Floats:
        """Return about the mean over the volume of one velocity's product with each other."""
        return np.asarray(self._sum(super().products(vector, others)))

    def work(self, first: Floats, second: Floats) -> float:
        """Return the dot product over the velocities. Both may stop short at the free nodes."""
        first, second = first.ravel()[: self.n_velocities], second.ravel()[: self.n_velocities]
        total = products(first, [second])[0]
        if len(self._repeated):
            total -= np.einsum("i,i->", first[self._repeated], second[self._repeated])
        return float(self._sum(total))

    def dot(self, first: Floats, second: Floats) -> float:
        """Return the dot product of two whole vectors."""
        cells = np.einsum("cm,cm->", self.pressures(first), self.pressures(second))
        constraints = self.multipliers(first) @ self.multipliers(second)
        return float(self.work(first, second) + self._sum(cells) + constraints)

    def constraint_work(self, step: Floats, residual: Floats) -> float:
        """Return the work of a step's mean pressures and multipliers on their own rows.

        Those of the resistances are left out, since they constrain nothing.
        """
        cells = np.einsum("c,c->", self.pressures(step)[:, 0], self.pressures(residual)[:, 0])
        works, first = self.multipliers(step) * self.multipliers(residual), len(self._data.inlets)
        works[first : first + len(self._data.outlets)] = 0
        return float(self._sum(cells) + works.sum())

    def rms_pressure(self, vector: Floats) -> float:
        """Return the root mean square of the pressure."""
        pressures = self.pressures(vector)
        total = np.einsum("c,cm,cm->", self._nodes.space.volumes, pressures, pressures)
        return sqrt(self._sum(total) / self._data.volume)

    def admit(self, vector: Floats) -> Floats:
        """Zero a vector on the fixed faces and confine it at the walls, in place; return it."""
        self.faces(vector)[self._nodes.n_free :] = 0
        self._nodes.confine(self.free(vector))
        return vector

    def level(self, state: Floats, mean: float = 0.0) -> None:
        """Shift the pressure, in place, to the given mean wherever nothing sets its level."""
        data, volumes = self._data, self._nodes.space.volumes
        if (count := int(data.free_level.max()) + 2) == 1:
            return
        weights = volumes * self.pressures(state)[:, 0], volumes
        total, volume = self._sum(np.array([np.bincount(self._levels, w, count) for w in weights]))
        means = np.concatenate([[0.0], total[1:] / volume[1:] - mean])
        self.pressures(state)[:, 0] -= means[self._levels]
        self.multipliers(state)[: len(data.inlets)] -= means[data.inlet_levels + 1]

    def level_transposed(self, rows: Floats) -> None:
        """Apply the transpose of `level`, in place: spread a closed part's net source evenly."""
        data, volumes = self._data, self._nodes.space.volumes
        if (count := int(data.free_level.max()) + 2) == 1:
            return
        weights = self.pressures(rows)[:, 0], volumes
        total, volume = self._sum(np.array([np.bincount(self._levels, w, count) for w in weights]))
        total += np.bincount(
            data.inlet_levels + 1, self.multipliers(rows)[: len(data.inlets)], count
        )
        means = np.concatenate([[0.0], total[1:] / volume[1:]])
        self.pressures(rows)[:, 0] -= volumes * means[self._levels]
