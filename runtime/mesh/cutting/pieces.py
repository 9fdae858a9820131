"""Grouping the simplices of a tiling into cells, with each sliver joined to a neighbour.

The things grouped are called parts: the n simplices of the tiling, and then each cell of the mesh.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import factorial

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints
from rheoforge.runtime.mesh.bending import stretches
from rheoforge.runtime.mesh.components import components
from rheoforge.runtime.mesh.cutting.tiling import (
    Tiling,
    equal_pairs,
    first_of_each,
    row_numbers,
    subsets,
    without_noise,
)
from rheoforge.runtime.mesh.geometry import safe_divide
from rheoforge.runtime.mesh.indices import mask

_SLIVER = 0.1  # a piece with less than this share of its cell's volume is merged, if it can be
_MOST_FACES = 30  # on borders; a cell's operators cost the cube of its number of faces
_CONTACT = 0.1  # the least share of its surface that it must have in common with its neighbour


@dataclass(frozen=True, eq=False)
class Walls:
    """The k segments or triangles between parts: those on the mesh's faces, then those in cells."""

    tiling: Tiling
    corners: Ints  # (k, dim), in such an order that the normal points out of the first part
    parts: Ints  # (k, 2); the second is -1 on the boundary
    faces: Ints  # (k,): the mesh's face, or -1 inside a cell

    @cached_property
    def vectors(self) -> Floats:
        """The normal (k, dim) of each straight wall, as long as its measure."""
        return area_vectors(self.tiling.points[self.corners])

    @cached_property
    def measures(self) -> Floats:
        return np.asarray(np.linalg.norm(self.vectors, axis=1))

    @cached_property
    def normals(self) -> Floats:
        return safe_divide(self.vectors, self.measures[:, None])

    @cached_property
    def cells(self) -> Ints:
        """The mesh's cell (n_parts,) that holds each part."""
        return np.append(self.tiling.cells, np.arange(self.tiling.mesh.n_cells))

    def follow(self, walls: Ints, points: Floats) -> Floats:
        """Return where points (n, dim) of the straight `walls` (n,) truly lie."""
        tiling, on_face, places = self.tiling, self.faces[walls] >= 0, np.empty(points.shape)
        places[on_face] = tiling.face_bends.follow(
            tiling.face_rows[walls[on_face]], points[on_face]
        )
        places[~on_face] = tiling.follow(self.parts[walls[~on_face], 0], points[~on_face])
        return places


def area_vectors(corners: Floats) -> Floats:
    """Return the normals (n, dim) of segments or triangles (n, dim, dim), times their measures."""
    edges = corners[:, 1:] - corners[:, :1]
    if corners.shape[1] == 2:
        return np.asarray(edges[:, 0, ::-1] * [1, -1])
    return np.asarray(np.cross(edges[:, 0], edges[:, 1]) / 2)


def simplex_measures(corners: Floats) -> Floats:
    """Return the measures (n,) of straight simplices (n, d + 1, dim)."""
    return stretches(corners[:, 1:] - corners[:, :1]) / factorial(corners.shape[1] - 1)


def walls_of(tiling: Tiling) -> Walls:
    """Return the walls of a conforming tiling."""
    mesh, dim, n = tiling.mesh, tiling.mesh.dimension, len(tiling.cells)
    sides = tiling.simplices[:, subsets(dim + 1, dim)].reshape(-1, dim)
    on_faces, behind, beside = tiling.face_slots()
    listed = np.sort(np.vstack([sides, tiling.face_simplices[on_faces]]), axis=1)
    pairs = equal_pairs(row_numbers(np.append(tiling.cells.repeat(dim + 1), beside), *listed.T))
    inner, outer = pairs[pairs[:, 1] < len(sides)], pairs[pairs[:, 1] >= len(sides)]
    parts = mesh.face_cells[tiling.faces]
    parts, slots = np.where(parts < 0, -1, n + parts), outer[:, 1] - len(sides)
    parts[on_faces[slots], behind[slots]] = outer[:, 0] // (dim + 1)
    # Side i of a simplex leaves out its corner dim - i.
    first, second = tiling.points[tiling.simplices[inner // (dim + 1), dim - inner % (dim + 1)].T]
    outward = np.vstack([mesh.face_normals[tiling.faces], second - first])
    corners = np.vstack([tiling.face_simplices, sides[inner[:, 0]]])
    is_reversed = np.einsum("nc,nc->n", area_vectors(tiling.points[corners]), outward) < 0
    corners[is_reversed] = corners[is_reversed, ::-1]
    faces = np.append(tiling.faces, np.full(len(inner), -1))
    return Walls(tiling, corners, np.vstack([parts, inner // (dim + 1)]), faces)


def pieces_of(walls: Walls, parted: Bools, optional: Bools) -> Ints:
    """Return the piece (n_parts,) of each part, once cells are divided at the `parted` walls.

    A piece with a hole or with very many faces is divided at its `optional` walls too, and if that
    is not enough, between the simplices that its cell began with.
    """
    tiling, is_inner = walls.tiling, walls.faces < 0
    first = first_of_each(tiling.cells)
    ties = np.column_stack([first, len(tiling.cells) + tiling.cells[first]])
    rows = np.append(tiling.rows, np.full(tiling.mesh.n_cells + 1, -1))[walls.parts]
    borders, parted = np.flatnonzero(is_inner & parted), parted.copy()
    planes = row_numbers(*np.rint(1e6 * (1 + walls.normals[borders] ** 2)).astype(np.int64).T)

    def divided() -> Ints:
        return components(len(walls.cells), np.vstack([ties, walls.parts[is_inner & ~parted]]))

    for further in (optional, rows[:, 0] != rows[:, 1]):
        pieces = divided()
        beside = pieces[walls.parts[borders]]
        kinds = first_of_each(row_numbers(beside.ravel(), planes.repeat(2)))
        is_awkward = np.bincount(beside.ravel()[kinds], minlength=len(pieces)) > _MOST_FACES
        if further is optional:
            is_open = mask(len(pieces) + 1, np.append(pieces, -1)[walls.parts[~is_inner]])
            is_awkward[beside[~is_open[beside].all(axis=1)]] = True
        if not is_awkward.any():
            return pieces
        parted |= further & is_awkward[pieces[walls.parts[:, 0]]]
    return divided()


def merged(walls: Walls, pieces: Ints, barred: Bools) -> tuple[Ints, Ints]:
    """Join each sliver to a larger piece across a face, but never across the `barred` walls.

    Return the new cell (n_parts,) of each part, and the mesh's cell that each new one comes from.
    """
    tiling, count = walls.tiling, int(pieces.max()) + 1
    origins = walls.cells[first_of_each(pieces)]
    measures = simplex_measures(tiling.points[tiling.simplices])
    wholes = np.where(mask(tiling.mesh.n_cells, tiling.cells), 0.0, tiling.mesh.cell_measures)
    volumes = without_noise(np.bincount(pieces, np.append(measures, wholes)).astype(float))
    is_sliver = volumes < _SLIVER * np.bincount(origins, volumes)[origins]

    beside = np.append(pieces, -1)[walls.parts]
    listed, sides = np.nonzero((beside >= 0) & is_sliver[beside] & (beside != beside[:, ::-1]))
    own, other = beside[listed, sides], beside[listed, 1 - sides]
    contacts = row_numbers(own, other)
    areas = without_noise(np.bincount(contacts, walls.measures[listed]).astype(float))[contacts]
    is_barred = barred[listed] | (walls.faces[listed] < 0) | (other < 0)
    allowed = ~mask(len(contacts), contacts[is_barred])[contacts] & (volumes[other] > volumes[own])
    allowed &= areas > _CONTACT * np.bincount(own, walls.measures[listed], count)[own]
    order = np.flatnonzero(allowed)[np.argsort(-areas[allowed], kind="stable")]
    best, targets = order[first_of_each(own[order])], np.arange(count)
    targets[own[best]] = other[best]
    while not np.array_equal(targets[targets], targets):
        targets = targets[targets]
    cells = row_numbers(origins[targets], targets)
    return cells[pieces], origins[targets][first_of_each(cells)]
