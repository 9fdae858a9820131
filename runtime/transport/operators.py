"""The local operators of a hybrid scalar, which `templates/transport/operators.c.j2` builds.

A *local* vector lists, cell by cell, the modes on each of the cell's faces and then its own.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rheoforge.abi import padded
from rheoforge.arrays import Floats, Ints, owners, ranks, starts
from rheoforge.runtime.hho.space import Space
from rheoforge.runtime.transport.blocks import Blocks, Table
from rheoforge.runtime.transport.linear import Linear


class CellOperators:
    """The operators on the cells of `space`. Nothing here depends on a fluid or a boundary.

    Attributes:
        gradient: From a local vector to G, with a part for each axis.
        slopes: From a cell's own polynomial to its gradient, likewise.
        traces: From that polynomial to its projection on each face.
        stabilisation: From a local vector to the jumps that no polynomial of degree k + 1 explains.
        highest: From a local vector to the reconstruction's modes of degree k + 1.
        dependent: From a cell's velocity unknowns to the modes that incompressibility determines.
        places: (cells, dim * modes). Each mode of a cell's velocity, among its interior unknowns
            and then those dependent ones.
        in_cells: The bases at the law's points. `point_cells` gives the cell of each point.
    """

    def __init__(self, space: Space) -> None:
        self.space, spec, records = space, space.spec, space.records
        n, dimension, modes = space.mesh.n_cells, spec.dimension, spec.cell_modes
        on_faces, own = space.face_counts * spec.face_modes, np.full(n, modes)
        local, highest = on_faces + modes, spec.reconstruction_modes - modes
        shapes = [  # rows, columns and parts, in the order of flow_abi.h
            (own, local, dimension),
            (own, own, dimension),
            (on_faces, own, None),
            (on_faces - highest, local, None),
            (np.full(n, highest), local, None),
            (own - 1, dimension * local, None),
        ]
        # Cells that share a record share these too.
        models, model_of = records.cells[records.cells == records.models], np.empty(n, np.int64)
        model_of[models] = np.arange(len(models))
        model_of[records.cells] = model_of[records.models]
        sizes = np.column_stack([(p or 1) * r[models] * padded(c[models]) for r, c, p in shapes])
        start = starts(sizes.ravel())
        numbers, tables = np.zeros(start[-1]), np.empty(len(models), np.int64)
        places = np.empty((len(models), dimension * modes), np.int64)
        arguments = models, start, numbers, places, tables
        space.run_geometry("rf_scalar_operators", len(models), arguments, grain=8)
        first = start[:-1].reshape(sizes.shape)[model_of].T
        blocks = [Blocks(numbers, at, *shape) for at, shape in zip(first, shapes, strict=True)]
        self.gradient, self.slopes, self.traces = blocks[:3]
        self.stabilisation, self.highest, self.dependent = blocks[3:]
        self.places: Ints = places[model_of]

        counts, tables = np.diff(space.point_start), tables[model_of]
        self.point_cells, within = ranks(counts)
        weights = records.numbers[tables[self.point_cells] + within]
        self.in_cells = Table(records.numbers, tables + counts, modes, counts, weights)

    @cached_property
    def points(self) -> Floats:
        """The law's points (n, dim)."""
        return self.space.law_points()[0]

    @cached_property
    def _slot_rule(self) -> tuple[Table, Floats]:
        space, mesh = self.space, self.space.mesh
        # In 3D the rule is as exact as the cells' own, which keeps the orders at half the cost.
        rule = space.face_points(mesh.cell_faces, space.spec.degree + 4 - mesh.dimension)
        is_second = mesh.face_cells[mesh.cell_faces, 0] != owners(mesh.cell_start)
        signs = np.where(is_second, -1.0, 1.0)[rule.rows]
        return Table.on_faces(rule), np.ascontiguousarray(rule.normals.T) * signs

    @property
    def on_slots(self) -> Table:
        """The faces' bases at the points of a rule on each face of each cell."""
        return self._slot_rule[0]

    @property
    def slot_normals(self) -> Floats:
        """The normals (dim, n) at those points, out of the cell."""
        return self._slot_rule[1]

    def spread(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return values (..., slots) at each of the slots' points."""
        return values.repeat(np.diff(self.on_slots.column_start), -1)

    def interiors(self, own: Floats) -> Floats:
        """Return the interior unknowns among the modes (cells, dim, modes) of an own velocity."""
        modes = np.empty(self.places.shape)
        np.put_along_axis(modes, self.places, own.reshape(modes.shape), axis=1)
        return modes[:, : self.space.spec.interior]

    @property
    def project(self) -> Linear:
        """The map from values at the law's points to their coefficients (..., cells * modes).

        A constant is kept exactly, although the rule of a curved cell is not that of its basis.
        """
        return Linear(self._project, self._project_transposed)

    @property
    def cell_means(self) -> Linear:
        """The map from values at the law's points to their mean (..., cells) over each cell."""
        totals, volumes = self.in_cells.totals, self._volumes
        return Linear(lambda own: totals(own) / volumes, lambda w: totals.transposed(w / volumes))

    def _project(self, values: Floats) -> Floats:
        means, modes = self.cell_means(values), self.space.spec.cell_modes
        moments = self.in_cells.integrate(values - means[..., self.point_cells])
        coefficients = moments / self._volumes.repeat(modes)
        coefficients[..., ::modes] = means
        return coefficients

    def _project_transposed(self, weights: Floats) -> Floats:
        table, modes = self.in_cells, self.space.spec.cell_modes
        higher = weights / self._volumes.repeat(modes)
        higher[..., ::modes] = 0.0
        at_points = table.integrate.transposed(higher)
        means = weights[..., ::modes] - np.add.reduceat(at_points, table.column_start[:-1], -1)
        return at_points + self.cell_means.transposed(means)

    @cached_property
    def _volumes(self) -> Floats:
        return self.in_cells.measures
