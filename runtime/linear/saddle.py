"""What stays fixed in the saddle point A u + B^T p = f, B u = g while A's values change.

Row T of B holds minus the flux of the velocity out of cell T. In a closed part of the mesh these
rows sum to zero, so the pressure level is free there, and g must sum to zero too.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints
from rheoforge.runtime.linear.native import graph_library
from rheoforge.runtime.linear.ordering import Ordering
from rheoforge.runtime.linear.pattern import Pattern
from rheoforge.runtime.native.library import Struct
from rheoforge.runtime.native.pool import in_ranges

_ENTRIES_FOR_A_THREAD = 50_000


@dataclass(frozen=True, eq=False)
class Embedding:
    """The map from continuous, piecewise linear velocities to the nodes, for multigrid.

    A node's unknowns are ordered [component][mode], with Cartesian components and a basis that is
    orthonormal in the mean, whose mode 0 is the constant 1. A corner is one vertex of one node's
    face. On a constrained node the unknowns are confined to the range of its projector P: the
    cells' matrices are P A P + s (I - P), and f and B are already projected.
    """

    points: Floats  # (n_points, dim)
    corner_start: Ints  # (n_nodes + 1)
    corner_points: Ints  # (n_corners)
    corner_modes: Floats  # (n_corners, face_modes): the vertex's hat function on the face
    fixed_points: Bools  # (n_points): on a no-slip face
    point_class: Ints  # (n_points): one label for the points that a period identifies
    volumes: Floats  # (n_nodes): each node's share of its cells' volumes
    slender: Bools  # (n_nodes): on a cell that is far from round, as a simplex is
    stacks: Ints  # (n_nodes): one label for the two large faces of each flat cell
    long: Bools  # (n_nodes): on a solid cell that is far longer than it is wide
    ends: Bools  # (n_nodes): at either end of such a cell


@dataclass(frozen=True, eq=False)
class Saddle:
    """The pattern of A with its ordering, the matrix B, and the geometry that solvers use.

    After the mesh moves, replace the geometry: `pattern` and `ordering` remain valid.
    """

    pattern: Pattern
    ordering: Ordering
    divergence: Floats  # (n_slots, block): the rows of B
    centres: Floats  # (n_cells, dim)
    closed_part: Ints  # (n_cells): from 0 for each part whose pressure level is free, else -1
    embedding: Callable[[], Embedding] | None = None  # only multigrid calls it

    @property
    def normals(self) -> Floats:
        """Return B on each face's mean velocity, (n_slots, dim): the inward normal times area."""
        return self.divergence[:, :: self.pattern.block // self.centres.shape[1]]

    def divergence_of(self, u: Floats) -> Floats:
        """Return B u, of shape (n_cells)."""
        result = np.empty(self.pattern.n_cells)
        u = u.reshape(self.pattern.n_nodes, self.pattern.block)
        graph_library().call("constraint_divergence", self._struct, u, result)
        return result

    def force(self, p: Floats) -> Floats:
        """Return B^T p, of shape (n_nodes, block)."""
        result = np.zeros((self.pattern.n_nodes, self.pattern.block))
        p = p.reshape(self.pattern.n_cells)
        graph_library().call("constraint_add_force", self._struct, p, result)
        return result

    def product(self, values: Floats, u: Floats) -> Floats:
        """Return the sum of the cells' matrices times u, of shape (n_nodes, block)."""
        pattern = self.pattern
        forces = np.zeros((len(pattern.slot_nodes), pattern.block))
        grain = pattern.n_cells * _ENTRIES_FOR_A_THREAD // max(values.size, 1) + 1
        operands = self._struct, pattern.value_start, values, u, forces
        in_ranges(graph_library(), "cells_product", pattern.n_cells, grain, *operands)
        unknowns = pattern.block * pattern.slot_nodes[:, None] + np.arange(pattern.block)
        sums = np.bincount(unknowns.ravel(), forces.ravel(), u.size)
        return np.asarray(sums, float).reshape(-1, pattern.block)

    def flux_energy(self, u: Floats, weights: Floats) -> float:
        """Return u . B^T W B u as if no fluxes cancelled: the scale of its rounding error."""
        return float(graph_library().call("constraint_flux_energy", self._struct, weights, u))

    def attainable(self, r: Floats, weights: Floats) -> Floats:
        """Return the vector nearest to r, in energy, that sums to zero over each closed part."""
        part = self.closed_part + 1
        if not part.any():
            return r
        excess = np.bincount(part, r)
        excess[0] = 0.0
        share = excess[part] / np.bincount(part, 1 / weights)[part]
        return np.asarray(r - share / weights)

    @cached_property
    def _struct(self) -> Struct:
        return Struct(
            graph_library(),
            "Constraint",
            n_cells=self.pattern.n_cells,
            block=self.pattern.block,
            slot_start=np.ascontiguousarray(self.pattern.slot_start, np.int64),
            slot_nodes=np.ascontiguousarray(self.pattern.slot_nodes, np.int64),
            entries=np.ascontiguousarray(self.divergence, float),
        )
