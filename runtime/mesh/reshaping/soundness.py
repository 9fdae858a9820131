"""This module refuses a move that spoils a cell."""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, Ragged, owners
from rheoforge.runtime.mesh.geometry import measure_facets, round_off
from rheoforge.runtime.mesh.mesh import Mesh, curved_faces
from rheoforge.runtime.mesh.shells import BadCell
from rheoforge.runtime.mesh.straightening import least_jacobians

_LEAST_QUALITY = 0.01  # as a share of what the simplex had
# A cell that was straightened until just sound tangles at the least move. It passes while it is
# sound with this share of its bends.
_LEAST_SHARE = 0.9
_WARP = 1e-6  # of the largest displacement


def require_sound_corners(mesh: Mesh, points: Floats) -> None:
    """Raise `BadCell` if the new `points` fold a straight cell, flatten it or warp a face."""
    dim = mesh.dimension
    boxes = np.flatnonzero(mesh.cell_corners[:, 0] >= 0)
    at_corners = np.arange(2**dim)[:, None] ^ np.append(0, 2 ** np.arange(dim))
    simplices = np.vstack(
        [mesh.cell_simplices, *mesh.cell_corners[boxes][:, at_corners].swapaxes(0, 1)]
    )
    cells = np.append(owners(mesh.cell_simplex_start), np.tile(boxes, 2**dim))
    ratios = _qualities(points[simplices]) / _qualities(mesh.points[simplices])
    _refuse(cells, ratios <= 0, "folds")
    _refuse(cells, ratios < _LEAST_QUALITY, "becomes nearly flat")
    if dim == 3:
        faces = np.flatnonzero((np.diff(mesh.face_start) > 3) & ~curved_faces(mesh))
        loops = Ragged(mesh.face_start, mesh.face_points).take(faces)
        before, after = (measure_facets(own, loops).warps for own in (mesh.points, points))
        allowed = 100 * before + _WARP * abs(points - mesh.points).max() + 100 * round_off(points)
        _refuse(mesh.face_cells[faces, 0], after > allowed, "has a flat face that would be warped")


def require_sound_bends(mesh: Mesh) -> None:
    """Raise `BadCell` if the bends tangle a cell."""
    rows = np.flatnonzero(mesh.cell_curves >= 0)
    corners, bends = mesh.points[mesh.cell_simplices[rows]], mesh.cell_bends[mesh.cell_curves[rows]]
    least = least_jacobians(corners, _LEAST_SHARE * bends, mesh.order, mesh.axisymmetric)
    _refuse(owners(mesh.cell_simplex_start)[rows], least <= 0, "is tangled by its curved sides")


def _qualities(corners: Floats) -> Floats:
    """Return each simplex's signed volume (n,), over that of a cube of its size."""
    sizes = np.sqrt(corners.var(axis=1).sum(axis=1))
    return np.asarray(np.linalg.det((corners[:, 1:] - corners[:, :1]) / sizes[:, None, None]))


def _refuse(cells: Ints, is_wrong: Bools, cause: str) -> None:
    if is_wrong.any():
        raise BadCell(cells[is_wrong.argmax()], cause)
