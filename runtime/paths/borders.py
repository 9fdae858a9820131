"""What a particle finds beyond each face: another cell, a wall or an opening."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints
from rheoforge.runtime.flow.boundary.normals import normal_rows, smooth_wall
from rheoforge.runtime.flow.fields import Fields
from rheoforge.runtime.flow.totals import face_flow_rates
from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.mesh import boundary_faces

_ROUNDING = 1e-10  # of the greatest speed


@dataclass(frozen=True, eq=False)
class Borders:
    """Arrays with a row for each face of the mesh."""

    cells: Ints  # (n, 2): as `Mesh.face_cells`, but with the cell beyond a periodic face
    shifts: Floats  # (n, dim): the translation from a periodic face to its partner
    flow_rates: Floats  # out of the first cell; 0 through a closed face
    is_closed: Bools  # a wall, a plane of symmetry or the axis
    is_sliding: Bools  # closed, and with a velocity that has no normal part


def find_borders(basis: Polynomials, fields: Fields, walls: Ints, periodic: Ints) -> Borders:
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
    # Fluid that runs along a round wall seems to cross the flat faces that stand for it.
    is_tight = is_wall | (abs(flow_rates[faces]) <= noise * basis.areas[faces])
    turns = np.zeros(len(faces))
    if (is_tight & ~is_exact).any():
        turns[is_tight] = smooth_wall(mesh, faces[is_tight], 0 * faces[is_tight]).turns
    is_closed = is_exact | is_tight & (is_curved | (crossing <= 2 * turns * speeds))
    flow_rates[faces[is_closed]] = 0
    sliding = faces[is_exact | is_closed & ~is_wall]
    return Borders(
        cells, shifts, flow_rates, mask(mesh.n_faces, faces[is_closed]), mask(mesh.n_faces, sliding)
    )
