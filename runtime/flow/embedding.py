"""Continuous, piecewise linear velocities as face unknowns: u_F = sum_v u_v phi_v on face F.

phi_v is the hat function of vertex v. These velocities are the coarse space of multigrid. The
shapes of the cells, which decide its smoothers, are classified here too.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, owners, take_rows
from rheoforge.runtime.flow.boundary.data import BoundaryData
from rheoforge.runtime.linear.saddle import Embedding
from rheoforge.runtime.mesh.components import lowest_connected
from rheoforge.runtime.mesh.geometry import shown_areas
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.native.threads import over_ranges

_CHUNK = 2048
# A cell is slender if its surface^d / volume^(d - 1) exceeds a cube's by this factor. A regular
# simplex or prism has 1.3 or more, and so has a brick with sides of 1 to 3.
_SLENDER = 1.28
# A cell is flat if its second largest face has this many times the area of its third.
_FLAT = 4.0
# A cell is long if its length is this many times its width. Patches smooth shorter ones faster.
_LONG = 5.5


def embed(data: BoundaryData, faces: Ints) -> Embedding:
    """Return the embedding for the free nodes, which lie on `faces`."""
    mesh = data.mesh
    start, entries = take_rows(mesh.face_start, faces)
    chunks = np.split(faces, np.arange(_CHUNK, len(faces), _CHUNK))
    parts = over_ranges(
        lambda first, last: [_corner_modes(data, chunk) for chunk in chunks[first:last]],
        len(chunks),
    )
    modes = np.concatenate([modes for part in parts for modes in part])
    fixed = np.zeros(len(mesh.points), dtype=bool)
    fixed[mesh.face_points[take_rows(mesh.face_start, data.faces("velocity"))[1]]] = True
    classes = lowest_connected(len(mesh.points), _matching_corners(mesh, data.periodic))
    corners = mesh.face_points[entries]
    cells = mesh.face_cells[faces]
    shares = data.polynomials.volumes / np.diff(mesh.cell_start)
    slender = _slender_cells(mesh)
    long, ends = _faces_of_long_cells(mesh, np.flatnonzero(slender & (mesh.dimension == 3)))
    return Embedding(
        mesh.points,
        start,
        corners,
        modes,
        fixed,
        classes,
        volumes=np.append(shares, 0.0)[cells].sum(axis=1),
        slender=np.append(slender, False)[cells].sum(axis=1) > 0,
        stacks=lowest_connected(mesh.n_faces, _faces_of_flat_cells(mesh))[faces],
        long=long[faces],
        ends=ends[faces],
    )


def _slender_cells(mesh: Mesh) -> Bools:
    dimension = mesh.dimension
    surface = np.add.reduceat(mesh.face_measures[mesh.cell_faces], mesh.cell_start[:-1])
    cube = 2 * dimension * mesh.cell_measures ** (1 - 1 / dimension)
    return np.asarray((surface / cube) ** dimension > _SLENDER)


def _faces_of_flat_cells(mesh: Mesh) -> Ints:
    """Return the two large faces (n, 2) of each cell that has only small ones besides."""
    order = np.lexsort((-mesh.face_measures[mesh.cell_faces], owners(mesh.cell_start)))
    largest = mesh.cell_faces[order[mesh.cell_start[:-1, None] + np.arange(3)]]
    areas = mesh.face_measures[largest]
    return np.asarray(largest[areas[:, 1] > _FLAT * areas[:, 2], :2])


def _faces_of_long_cells(mesh: Mesh, cells: Ints) -> tuple[Bools, Bools]:
    """Mark the faces of the long cells among `cells`, and the faces at their ends."""
    long, ends = np.zeros((2, mesh.n_faces), bool)
    if len(cells):
        start, slots = take_rows(mesh.cell_start, cells)
        faces, rows = mesh.cell_faces[slots], owners(start)
        normals = mesh.face_normals[faces]
        areas, axes = np.linalg.eigh(shown_areas(start, mesh.face_measures[faces, None] * normals))
        is_long = (areas[:, 1] > _LONG * areas[:, 0])[rows]
        is_across = abs(np.einsum("fi,fi->f", normals, axes[rows, :, 0])) > 0.5
        long[faces[is_long]] = ends[faces[is_long & is_across]] = True
    return long, ends


def _corner_modes(data: BoundaryData, faces: Ints) -> Floats:
    """Return the face modes (n_corners, face_modes) of each corner's hat function.

    That function is the least-squares linear fit to 1 at the corner and 0 at the others.
    """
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
    """Pair each corner of a periodic face with the corner that the period moves it to."""
    start, entries = take_rows(mesh.face_start, pairs[:, 0])
    own, (faces, partners) = mesh.face_points[entries], pairs[owners(start)].T
    moved = mesh.points[own] + mesh.face_centres[partners] - mesh.face_centres[faces]
    start, entries = take_rows(mesh.face_start, partners)
    others, rows = mesh.face_points[entries], owners(start)
    gaps = np.linalg.norm(mesh.points[others] - moved[rows], axis=1)
    return np.column_stack([own, others[np.lexsort((gaps, rows))[start[:-1]]]])
