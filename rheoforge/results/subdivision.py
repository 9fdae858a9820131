"""Cells cut into small straight pieces, on which a polynomial is close to linear."""

from __future__ import annotations

import math
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from rheoforge.arrays import Floats, Ints, owners
from rheoforge.runtime.mesh.bending import stretches
from rheoforge.runtime.mesh.following import Bends
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.mesh import Mesh, true_measures

# Corners in VTK's order, of a square and then of the rest of a cube.
_AROUND = np.array([[*xy, z] for z in (0, 1) for xy in ((0, 0), (1, 0), (1, 1), (0, 1))])


class Pieces(NamedTuple):
    """Pieces of one shape. Cells share no points, so a field may jump between them."""

    points: Floats  # (n, dim)
    cells: Ints  # (n,), the cell of each point
    corners: Ints  # (n_pieces, dim + 1 or 2**dim), in VTK's order and positively oriented


def affordable_level(mesh: Mesh, wanted: int, points: int) -> int:
    """Return the highest level of `subdivide`, up to `wanted`, that makes at most `points`."""
    boxes, dim = mesh.cell_corners[:, 0] >= 0, mesh.dimension
    simplices = int(np.diff(mesh.cell_simplex_start)[~boxes].sum())
    for level in range(wanted, 1, -1):
        if boxes.sum() * (level + 1) ** dim + simplices * math.comb(level + dim, dim) <= points:
            return level
    return 1


def subdivide(mesh: Mesh, level: int, *, inset: bool = False) -> list[Pieces]:
    """Cut every edge into `level` parts. Straight quadrilaterals and hexahedra keep their shape.

    The points follow curved cells, and with `inset` they keep just inside them.
    """
    dim, is_box = mesh.dimension, mesh.cell_corners[:, 0] >= 0
    blocks = []
    if is_box.any():
        corners = mesh.points[mesh.cell_corners[is_box]]
        mirrored = _inside_out(corners[:, [0, 1, 2, 4][: dim + 1]])
        corners[mirrored] = corners[mirrored][:, np.arange(2**dim) ^ 1]
        blocks.append(_place(corners, np.flatnonzero(is_box), *_box_lattice(dim, level)))
    if not is_box.all():
        cells = owners(mesh.cell_simplex_start)
        chosen = ~is_box[cells]
        corners = mesh.points[mesh.cell_simplices[chosen]]
        bends, mirrored = Bends(mesh, np.flatnonzero(chosen)), _inside_out(corners)
        blocks.append(_simplex_pieces(corners, cells[chosen], mirrored, bends, level, inset))
    return blocks


def subdivide_faces(mesh: Mesh, rows: Ints, level: int) -> Pieces:
    """Cut the edges of some face simplices into `level` parts. `cells` then holds their faces."""
    corners = mesh.points[mesh.face_simplices[rows]]
    faces = owners(mesh.face_simplex_start)[rows]
    if mesh.dimension == 3:  # the pieces turn about the face's normal, as its own corners do
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    else:
        normals = (corners[:, 1] - corners[:, 0])[:, ::-1] * [1, -1]
    mirrored = np.flatnonzero(np.einsum("nc,nc->n", normals, mesh.face_normals[faces]) < 0)
    return _simplex_pieces(corners, faces, mirrored, Bends(mesh, rows, of_faces=True), level)


def midpoint_rule(mesh: Mesh, level: int) -> tuple[Ints, Floats, Floats]:
    """Return the cells, points and weights of a rule for rough integrands, such as indicators."""
    corners = mesh.points[mesh.cell_simplices]
    weights, pieces = simplex_lattice(mesh.dimension, level)
    points = (weights[pieces].mean(axis=1) @ corners).reshape(-1, mesh.dimension)
    measures = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    measures = np.repeat(measures / (len(pieces) * math.factorial(mesh.dimension)), len(pieces))
    if mesh.order > 1:
        rows = np.arange(len(corners))
        bends, which = Bends(mesh, rows), rows.repeat(len(pieces))
        curved = bends.is_curved[which]
        stretch = stretches(bends.tangents(which[curved], points[curved]))
        measures[curved] = stretch / (len(pieces) * math.factorial(mesh.dimension))
        points = bends.follow(which, points)
    measures = true_measures(mesh, measures, points)
    return np.repeat(owners(mesh.cell_simplex_start), len(pieces)), points, measures


def _inside_out(simplices: Floats) -> Ints:
    """Return the numbers of the simplices (n, dim + 1, dim) whose orientation is negative."""
    return np.flatnonzero(np.linalg.det(simplices[:, 1:] - simplices[:, :1]) < 0)


def _place(corners: Floats, cells: Ints, weights: Floats, pieces: Ints) -> Pieces:
    """Map a lattice's `weights` and `pieces` into every cell, given the cells' corners."""
    points = (weights @ corners).reshape(-1, corners.shape[2])
    placed = np.arange(len(cells))[:, None, None] * len(weights) + pieces
    return Pieces(points, np.repeat(cells, len(weights)), placed.reshape(-1, pieces.shape[1]))


def _simplex_pieces(
    corners: Floats, cells: Ints, mirrored: Ints, bends: Bends, level: int, inset: bool = False
) -> Pieces:
    """Subdivide simplices along their bends. The `mirrored` ones are turned the other way out."""
    weights, pieces = simplex_lattice(corners.shape[1] - 1, level)
    corners[mirrored, :2] = corners[mirrored, 1::-1]
    block = _place(corners, cells, weights, pieces)
    if inset:
        which = np.arange(len(cells)).repeat(len(weights))
        return block._replace(points=bends.follow(which, block.points, inset=True))
    if bends.is_curved.any():
        points, is_mirrored = (
            block.points.reshape(len(cells), len(weights), -1),
            mask(len(cells), mirrored),
        )
        swapped = weights[:, [1, 0, *range(2, weights.shape[1])]]
        for chosen, own in ((~is_mirrored, weights), (is_mirrored, swapped)):
            which = np.flatnonzero(chosen & bends.is_curved)
            points[which] += bends.shifts(which, own)
    return block


def _grid(dim: int, size: int) -> Ints:
    """Return the integer points (size**dim, dim) below `size`, with x running fastest."""
    return np.array(list(product(range(size), repeat=dim)))[:, ::-1]


def _box_lattice(dim: int, level: int) -> tuple[Floats, Ints]:
    """Return each lattice point's weights on a box's corners, and each piece's points."""
    along = _grid(dim, level + 1)[:, None] / level
    weights = np.where(_grid(dim, 2), along, 1 - along).prod(axis=2)
    pieces = _grid(dim, level)[:, None] + _AROUND[: 2**dim, :dim]
    return weights, pieces @ (level + 1) ** np.arange(dim)


def simplex_lattice(dim: int, level: int) -> tuple[Floats, Ints]:
    """Return the same for a simplex, by Freudenthal's subdivision.

    Its pieces are the paths along the edges of a grid's cubes that keep x >= y >= z.
    """
    grid = _grid(dim, level + 1)
    inside = np.diff(grid).max(axis=1, initial=0) <= 0
    steps = np.eye(dim, dtype=np.int64)
    paths = np.array([np.cumsum([0 * steps[0], *order], axis=0) for order in permutations(steps)])
    mirrored = _inside_out(paths.astype(float))
    paths[mirrored, :2] = paths[mirrored, 1::-1]
    pieces = (_grid(dim, level)[:, None, None] + paths) @ (level + 1) ** np.arange(dim)
    pieces = pieces[inside[pieces].all(axis=2)]
    weights = -np.diff(grid[inside] / level, prepend=1, append=0)
    return weights, (np.cumsum(inside) - 1)[pieces]
