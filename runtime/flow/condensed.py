"""The flow's condensed system as the linear solvers see it: its graph and its divergence."""

from __future__ import annotations

from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from rheoforge.arrays import starts
from rheoforge.runtime.flow.boundary.data import BoundaryData
from rheoforge.runtime.flow.embedding import embed
from rheoforge.runtime.hho.numbering import Numbering
from rheoforge.runtime.hho.space import Space
from rheoforge.runtime.linear import choice
from rheoforge.runtime.linear.system import Backend, Pattern


class CondensedSystem:
    """What stays fixed from one solve to the next, so that its ordering is found only once."""

    def __init__(self, nodes: Numbering, space: Space, data: BoundaryData) -> None:
        mesh, is_free = space.mesh, nodes.of_slot < nodes.n_free
        faces, own = mesh.cell_faces[is_free], nodes.of_slot[is_free]
        inward = np.where(mesh.face_cells[faces, 0] == nodes.slot_cells[is_free], -1.0, 1.0)
        divergence = np.zeros((len(faces), nodes.block))
        flux = mesh.face_normals[faces] * (inward * space.areas[faces])[:, None]
        divergence[:, :: space.spec.face_modes] = flux
        held = np.flatnonzero(nodes.projector_of[own] >= 0)
        projectors = nodes.projectors[nodes.projector_of[own[held]]]
        projected = np.einsum("nab,nb->na", projectors, divergence[held])
        # A wall's row is zero but for rounding, which a large penalty would make into a leak.
        is_tight = abs(projected).sum(axis=1) < 1e-9 * abs(divergence[held]).sum(axis=1)
        divergence[held] = np.where(is_tight[:, None], 0.0, projected)
        self.pattern = Pattern(
            nodes.block,
            nodes.n_free,
            starts(is_free.astype(np.int64))[mesh.cell_start],
            own,
            divergence,
            mesh.cell_centres,
            data.closed[data.parts[nodes.partition.cells]],
            partial(embed, data, nodes.faces[: nodes.n_free]),
        )
        self._nodes: Any = SimpleNamespace(**vars(nodes) | {"space": space}, pattern=self.pattern)

    def backend(self, linear: str) -> Backend:
        """Make the linear solver that the setting `linear` asks for."""
        if (comm := self._nodes.partition.comm) is None:
            return choice.make_backend(self.pattern, linear)
        from rheoforge.runtime.linear.petsc.backend import PetscBackend

        return PetscBackend(self._nodes, comm, linear)
