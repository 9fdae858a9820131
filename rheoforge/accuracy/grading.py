"""Grading a plane mesh towards its singular corners, by many levels in one round.

At a re-entrant corner the error only halves with each split, and a split adds few cells. One level
a round would take a dozen rounds of equal cost.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rheoforge.accuracy.planning import ROUGH
from rheoforge.arrays import Bools, Floats, Ints, owners
from rheoforge.model.model import Model
from rheoforge.runtime.flow.fields import Fields
from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.refinement import refine

_STRAIGHT = np.cos(np.radians(20))
_MOST_LEVELS = 8
_MARGIN = 8.0  # a corner is left with this small a part of the error, since its cells are cheap


@dataclass(frozen=True, eq=False)
class Corners:
    """Singular `points` (n, 2), the `levels` (n,) to split at each, and the `cells` there."""

    points: Floats
    levels: Ints
    cells: Ints


def singular_corners(
    model: Model, basis: Polynomials, fields: Fields, errors: Floats, decay: Floats, gain: float
) -> Corners:
    """Return the corners that stand in the way of dividing the sum of the `errors` by `gain`.

    A corner is singular if a rough cell shears fastest there. With scalars, whose layers begin at
    corners, any corner of a rough cell may be.
    """
    mesh = model.mesh
    if mesh.dimension == 3:  # edges are singular there, and each of their levels doubles the cells
        return Corners(np.zeros((0, 3)), *np.zeros((2, 0), dtype=np.int64))
    cells = owners(mesh.cell_start).repeat(2)
    vertices = mesh.face_points.reshape(-1, 2)[mesh.cell_faces].ravel()
    is_rough = decay[cells] > ROUGH
    cells, vertices = cells[is_rough], vertices[is_rough]
    rates = np.linalg.norm(basis.evaluate(fields.strain, cells, mesh.points[vertices]), axis=1)
    is_corner = _is_corner(model)[vertices]
    order = np.lexsort((-rates, ~is_corner & model.is_coupled, cells))
    fastest = order[np.unique(cells[order], return_index=True)[1]]
    fastest = fastest[is_corner[fastest]]
    cells, (corners, which) = cells[fastest], np.unique(vertices[fastest], return_inverse=True)
    excess = np.bincount(which, errors[cells], len(corners)) * gain * _MARGIN / (errors.sum() or 1)
    levels = np.minimum(np.ceil(np.log2(np.maximum(excess, 1))), _MOST_LEVELS).astype(np.int64)
    return Corners(mesh.points[corners[levels > 0]], levels[levels > 0], cells[levels[which] > 0])


def graded(mesh: Mesh, corners: Corners) -> Mesh:
    """Return the mesh with the cells at each corner split as often as it asks."""
    for level in range(corners.levels.max(initial=0)):
        mesh = refine(mesh, np.unique(mesh.locate(corners.points[corners.levels > level])[1]))[0]
    return mesh


def _is_corner(model: Model) -> Bools:
    """Return at which points (n_points,) a side or a border between fluids turns or ends."""
    mesh, zones = model.mesh, model.zones.of_cell
    labels = np.where(zones[mesh.face_cells[:, 0]] != zones[mesh.face_cells[:, 1]], 1, 0)
    labels[model.cut_faces] = 1
    for number, side in enumerate(model.sides.sides, 2):
        labels[side.faces] = number
    faces = np.flatnonzero(labels).repeat(2)
    ends = mesh.face_points.reshape(-1, 2)[faces[::2]].ravel()
    one = np.zeros(len(mesh.points), dtype=np.int64)
    one[ends] = faces
    turns = abs(np.einsum("nc,nc->n", mesh.face_normals[faces], mesh.face_normals[one[ends]]))
    differs = (turns < _STRAIGHT) | (labels[faces] != labels[one[ends]])
    return np.asarray(np.bincount(ends, differs, len(mesh.points)) > 0)
