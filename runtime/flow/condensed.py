"""The flow's condensed system, A u + B^T p = f and B u = g, as the linear solvers see it.

Row T of B is minus the flux out of cell T.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from rheoforge.arrays import starts
from rheoforge.runtime.flow.boundary.data import BoundaryData
from rheoforge.runtime.flow.embedding import embed
from rheoforge.runtime.hho.numbering import Numbering
from rheoforge.runtime.hho.space import Space
from rheoforge.runtime.linear import choice
from rheoforge.runtime.linear.ordering import Ordering
from rheoforge.runtime.linear.pattern import Pattern
from rheoforge.runtime.linear.petsc.share import RankShare
from rheoforge.runtime.linear.saddle import Saddle
from rheoforge.runtime.linear.system import Backend


class CondensedSystem:
    """The parts that stay fixed from one solve to the next, so that it is ordered only once."""

    def __init__(
        self, nodes: Numbering, space: Space, data: BoundaryData, ordering: Ordering | None
    ) -> None:
        mesh, is_free = space.mesh, nodes.of_slot < nodes.n_free
        faces, own = mesh.cell_faces[is_free], nodes.of_slot[is_free]
        inward = np.where(mesh.face_cells[faces, 0] == nodes.slot_cells[is_free], -1.0, 1.0)
        divergence = space.fluxes(faces).reshape(-1, nodes.block) * inward[:, None]
        held = np.flatnonzero(nodes.projector_of[own] >= 0)
        projectors = nodes.projectors[nodes.projector_of[own[held]]]
        projected = np.einsum("nab,nb->na", projectors, divergence[held])
        # A wall's row is zero but for rounding, which a large penalty would make into a leak.
        is_tight = abs(projected).sum(axis=1) < 1e-9 * abs(divergence[held]).sum(axis=1)
        divergence[held] = np.where(is_tight[:, None], 0.0, projected)
        slot_start = starts(is_free.astype(np.int64))[mesh.cell_start]
        self.pattern = Pattern(nodes.block, nodes.n_free, slot_start, own)
        centres, free = mesh.cell_centres, nodes.faces[: nodes.n_free]
        if not (ordering and ordering.suits(self.pattern)):
            ordering = Ordering(self.pattern, centres)
        embedding = partial(embed, data, free)
        closed = data.closed[data.parts[nodes.partition.cells]]
        self.saddle = Saddle(self.pattern, ordering, divergence, centres, closed, embedding)
        ranks = nodes.partition, nodes.halo, nodes.n_free_in_all
        self._share = RankShare(*ranks, space.areas[free], nodes.projector_of, nodes.projectors)

    def backend(self, linear: str, has_inertia: bool = False, is_in_time: bool = False) -> Backend:
        """Make the linear solver that the setting `linear` asks for."""
        if has_inertia:
            from rheoforge.runtime.linear.unsymmetric.saddle import unsymmetric_backend

            if backend := unsymmetric_backend(self.saddle, linear, self._share, is_in_time):
                return backend
        return choice.make_backend(self.saddle, linear, self._share)
