"""What a particle finds beyond each face: another cell, a wall or an opening."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, distinct
from rheoforge.runtime.flow.boundary.normals import normal_rows, smooth_wall
from rheoforge.runtime.flow.fields import Fields
from rheoforge.runtime.flow.totals import face_flow_rates
from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.mesh import Mesh, boundary_faces

_ROUNDING = 1e-10  # of the greatest speed
# As shares of the speed: the most that may seem to cross a wall's face, and a wall as a whole.
_GLANCING, _SEEPAGE = 0.4, 1e-3


@dataclass(frozen=True, eq=False)
class Borders:
    """Arrays with a row for each face of the mesh."""

    cells: Ints  # (n, 2): as `Mesh.face_cells`, but with the cell beyond a periodic face
    shifts: Floats  # (n, dim): the translation from a periodic face to its partner
    flow_rates: Floats  # out of the first cell; 0 through a closed face
    is_closed: Bools  # a wall, a plane of symmetry or the axis
    is_sliding: Bools  # closed, and with a velocity that has no normal part

    @property
    def is_open(self) -> Bools:
        """Whether fluid enters or leaves the mesh by each face."""
        return np.asarray((self.cells[:, 1] < 0) & ~self.is_closed)


def find_borders(
    basis: Polynomials, fields: Fields, sides: Mapping[str, Ints], walls: Ints, periodic: Ints
) -> Borders:
    """Sort the faces, given the `walls` that bear a stress and the `periodic` pairs (n, 2)."""
    mesh = basis.mesh
    cells, shifts = mesh.face_cells.copy(), np.zeros(mesh.face_centres.shape)
    for here, there in (periodic.T, periodic.T[::-1]):
        cells[here, 1] = mesh.face_cells[there, 0]
        shifts[here] = mesh.face_centres[there] - mesh.face_centres[here]
    faces = boundary_faces(mesh)
    faces = faces[cells[faces, 1] < 0]
    flow_rates, velocity = face_flow_rates(basis, fields), fields.face_velocity[faces]
    noise = _ROUNDING * abs(fields.face_velocity).max()

    is_curved, is_wall = basis.is_curved[faces], mask(mesh.n_faces, walls)[faces]
    normal = np.einsum("fc,fcm->fm", mesh.face_normals[faces], velocity)
    rows = normal_rows(basis, faces[is_curved])
    normal[is_curved] = np.einsum("facm,fcm->fa", rows, velocity[is_curved])
    crossing, speeds = np.linalg.norm(normal, axis=1), np.sqrt((velocity**2).sum(axis=(1, 2)))
    is_exact = (crossing <= noise) | (basis.areas[faces] == 0)
    is_tight = abs(flow_rates[faces]) <= noise * basis.areas[faces]
    is_closed, labels = is_exact.copy(), side_numbers(mesh, sides)[faces]
    is_glancing = ~is_exact & (crossing <= _GLANCING * speeds)
    for label in distinct(labels[is_glancing]):
        own = np.flatnonzero(is_glancing & (labels == label))
        may_be_wall = is_wall[own].any() or is_tight[own].all()
        if may_be_wall and not _is_porous(flow_rates, basis, faces[own], speeds[own]):
            # Fluid that runs along a round wall seems to cross the faces that stand for it.
            turns = smooth_wall(mesh, faces[own], labels[own]).turns
            is_closed[own] = is_curved[own] | (crossing[own] <= 2 * turns.max() * speeds[own])
    flow_rates[faces[is_closed]] = 0
    sliding = faces[is_exact | is_closed & ~is_wall]
    return Borders(
        cells, shifts, flow_rates, mask(mesh.n_faces, faces[is_closed]), mask(mesh.n_faces, sliding)
    )


def side_numbers(mesh: Mesh, sides: Mapping[str, Ints]) -> Ints:
    """Return for each face the position in `sides` of the smallest that holds it, or else -1."""
    numbers = np.full(mesh.n_faces, -1)
    for number, faces in sorted(enumerate(sides.values()), key=lambda side: -len(side[1])):
        numbers[faces] = number
    return numbers


def _is_porous(flow_rates: Floats, basis: Polynomials, faces: Ints, speeds: Floats) -> bool:
    """Return whether fluid seeps through some faces, mostly one way, as it runs along them."""
    net, gross = abs(flow_rates[faces].sum()), abs(flow_rates[faces]).sum()
    return bool(net > max(gross / 2, _SEEPAGE * (speeds @ basis.areas[faces])))
