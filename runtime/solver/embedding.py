"""Continuous, piecewise linear velocities as face unknowns: the coarse space of multigrid."""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats, Ints, owners, take_rows
from rheoforge.runtime.boundary.data import BoundaryData
from rheoforge.runtime.linear.system import Embedding
from rheoforge.runtime.mesh.components import lowest_connected
from rheoforge.runtime.mesh.mesh import Mesh

_CHUNK = 1 << 15


def embed(data: BoundaryData, faces: Ints, constrained: Ints, projectors: Floats) -> Embedding:
    """`faces` are those of the free nodes."""
    mesh = data.mesh
    start, entries = take_rows(mesh.face_start, faces)
    chunks = np.split(faces, np.arange(_CHUNK, len(faces), _CHUNK))
    modes = np.concatenate([_corner_modes(data, chunk) for chunk in chunks])
    fixed = np.zeros(len(mesh.points), dtype=bool)
    fixed[mesh.face_points[take_rows(mesh.face_start, data.faces("velocity"))[1]]] = True
    classes = lowest_connected(len(mesh.points), _matching_corners(mesh, data.periodic))
    corners = mesh.face_points[entries]
    return Embedding(mesh.points, start, corners, modes, fixed, classes, constrained, projectors)


def _corner_modes(data: BoundaryData, faces: Ints) -> Floats:
    """A corner's function is the least-squares linear fit to 1 there and 0 at the others."""
    mesh, dimension = data.mesh, data.mesh.dimension
    rule = data.polynomials.face_points(faces, 2)
    # The leading basis functions span the linear ones, so these moments give their gradients.
    offsets = rule.project(rule.points - mesh.face_centres[faces[rule.rows]])[:, :, :dimension]
    start, entries = take_rows(mesh.face_start, faces)
    rows, spread = owners(start), offsets[:, :, 1:]
    places = (
        mesh.points[mesh.face_points[entries]] - (mesh.face_centres[faces] + offsets[..., 0])[rows]
    )
    inverse = np.linalg.solve(spread.transpose(0, 2, 1) @ spread, spread.transpose(0, 2, 1))
    values = np.ones((len(rows), dimension))
    values[:, 1:] = np.einsum("nmc,nc->nm", inverse[rows], places)
    modes = np.zeros((len(rows), data.polynomials.spec.face_modes))
    if len(faces):
        gram = np.add.reduceat(values[:, :, None] * values[:, None, :], start[:-1])
        modes[:, :dimension] = np.einsum("nab,nb->na", np.linalg.inv(gram)[rows], values)
    return modes


def _matching_corners(mesh: Mesh, pairs: Ints) -> Ints:
    """For each corner of a periodic face, that corner and the one that it moves to."""
    start, entries = take_rows(mesh.face_start, pairs[:, 0])
    own, (faces, partners) = mesh.face_points[entries], pairs[owners(start)].T
    moved = mesh.points[own] + mesh.face_centres[partners] - mesh.face_centres[faces]
    start, entries = take_rows(mesh.face_start, partners)
    others, rows = mesh.face_points[entries], owners(start)
    gaps = np.linalg.norm(mesh.points[others] - moved[rows], axis=1)
    return np.column_stack([own, others[np.lexsort((gaps, rows))[start[:-1]]]])
