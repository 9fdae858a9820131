"""Making the simplices of each cell meet each other, and those of its faces, side to side.

A mesh promises only that they fill the cell. A hanging node may lie inside an edge, and a cell and
its face may divide a quadrilateral along different diagonals. A curved border would then be cut in
two ways, and leave a gap.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, starts, take_rows
from rheoforge.runtime.mesh.bending import jacobians, stretches
from rheoforge.runtime.mesh.cutting.tiling import (
    Tiling,
    cell_thickness,
    edge_keys,
    first_of_each,
    row_numbers,
    subsets,
)
from rheoforge.runtime.mesh.following import Bends
from rheoforge.runtime.mesh.geometry import round_off, safe_divide
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.lagrange import barycentric, lattice, shape_functions
from rheoforge.runtime.mesh.mesh import Mesh

_ON_EDGE = 1e-6  # a node this close to an edge, as a share of its length, hangs on it
_FLAT = 1e-9  # a cone with less than this share of its cell's volume is flat


def conforming_tiling(mesh: Mesh, cells: Ints) -> Tiling:
    """Return a conforming tiling of the cells. The rare cell that has none is left out."""
    tiling = Tiling(mesh, cells)
    while _split_at_hanging_nodes(tiling):
        pass
    if len(loose := _unmatched_sides(tiling)[0]):
        _make_cones(tiling, mask(mesh.n_cells, loose))
        tiling.keep(~mask(mesh.n_cells, _unmatched_sides(tiling)[0])[tiling.cells])
    return tiling


def _unmatched(cells: Ints, corners: Ints) -> tuple[Ints, Ints]:
    """Return the cells and the corners of the items that their cell does not list just twice."""
    numbers = row_numbers(cells, *np.sort(corners, axis=1).T)
    is_odd = np.bincount(numbers)[numbers] != 2
    return cells[is_odd], corners[is_odd]


def _unmatched_sides(tiling: Tiling) -> tuple[Ints, Ints]:
    """Return the sides of simplices that meet neither another nor a face's, with their cells."""
    dim, (on_faces, _, cells) = tiling.mesh.dimension, tiling.face_slots()
    sides = tiling.simplices[:, subsets(dim + 1, dim)].reshape(-1, dim)
    cells = np.append(tiling.cells.repeat(dim + 1), cells)
    return _unmatched(cells, np.vstack([sides, tiling.face_simplices[on_faces]]))


def _split_at_hanging_nodes(tiling: Tiling) -> bool:
    """Split each edge that has a node inside it at one such node. Return whether there was any."""
    if tiling.mesh.dimension == 2:
        cells, edges = _unmatched_sides(tiling)
    else:
        on_faces, _, cells = tiling.face_slots()
        edges = tiling.face_simplices[on_faces][:, subsets(3, 2)].reshape(-1, 2)
        cells, edges = _unmatched(cells.repeat(3), edges)
    start = starts(2 * np.bincount(cells, minlength=tiling.mesh.n_cells))
    start, entries = take_rows(start, cells)
    nodes, edges = edges[np.argsort(cells)].ravel()[entries], edges.repeat(np.diff(start), axis=0)
    tails = tiling.points[edges[:, 0]]
    along, reach = tiling.points[edges[:, 1]] - tails, tiling.points[nodes] - tails
    lengths = np.linalg.norm(along, axis=1)
    shares = np.einsum("nc,nc->n", reach, along) / lengths**2
    offsets = np.linalg.norm(reach - shares[:, None] * along, axis=1)
    hangs = (offsets < _ON_EDGE * lengths + round_off(tails)) & (abs(shares - 0.5) < 0.5 - 1e-9)
    if not hangs.any():
        return False
    chosen = np.flatnonzero(hangs)[first_of_each(edge_keys(edges[hangs]))]
    before = len(tiling.simplices) + len(tiling.faces)
    tiling.split_at(edges[chosen], nodes[chosen])
    return len(tiling.simplices) + len(tiling.faces) > before


def _make_cones(tiling: Tiling, is_chosen: Bools) -> None:
    """Divide the chosen cells into cones, from a point inside over their faces' simplices.

    A cell that would get a flat or tangled cone is dropped from the tiling.
    """
    mesh, is_own = tiling.mesh, is_chosen[tiling.cells]
    cells, homes = np.unique(tiling.cells[is_own], return_inverse=True)
    corners = tiling.points[tiling.simplices[is_own]]
    weights = stretches(corners[:, 1:] - corners[:, :1])
    volumes = np.bincount(homes, weights)

    def mean(values: Floats) -> Floats:
        totals = np.zeros((len(cells), values.shape[1]))
        np.add.at(totals, homes, weights[:, None] * values[tiling.simplices[is_own]].mean(axis=1))
        return np.asarray(totals / volumes[:, None])

    given = mean(tiling.points), mean(tiling.places), cell_thickness(mesh)[cells]
    apexes = tiling.add_points(*given, mean(tiling.fields), np.full((len(cells), 2), -1))
    on_faces, sides, beside = (
        own[is_chosen[tiling.face_slots()[2]]] for own in tiling.face_slots()
    )
    homes = np.searchsorted(cells, beside)
    cones = np.column_stack([apexes[homes], tiling.face_simplices[on_faces]])
    corners = tiling.points[cones]
    edges = corners[:, 1:] - corners[:, :1]
    heights = np.einsum("nc,nc->n", edges[:, 0], mesh.face_normals[tiling.faces[on_faces]])
    is_sound = heights * (1 - 2 * sides) > _FLAT * volumes[homes] ** (1 / mesh.dimension)
    rows = np.zeros(len(cones), dtype=np.int64)
    if mesh.order > 1:
        bends = _cone_bends(tiling, cones, tiling.face_rows[on_faces])
        shapes = shape_functions(mesh.order, lattice(mesh.dimension, 2 * mesh.order))
        is_sound &= (jacobians(corners, bends, shapes) * np.linalg.det(edges) > 0).all(axis=0)
        rows = _add_bends(tiling, cones, bends)
    kept = ~mask(len(cells), homes[~is_sound])[homes]
    tiling.keep(~is_own)
    tiling.simplices = np.vstack([tiling.simplices, cones[kept]])
    tiling.cells, tiling.rows = (
        np.append(tiling.cells, beside[kept]),
        np.append(tiling.rows, rows[kept]),
    )
    tiling.codes = np.zeros(len(tiling.cells), dtype=np.int64)


def _cone_bends(tiling: Tiling, cones: Ints, face_rows: Ints) -> Floats:
    """Return bends (n, nodes, dim) that are the faces' on each cone's base, and fade inward."""
    shares = barycentric(tiling.mesh.dimension, tiling.mesh.order)
    depths = 1 - shares[:, :1]
    on_base = safe_divide(shares[:, 1:], depths) + (depths == 0) / tiling.mesh.dimension
    points = on_base @ tiling.points[cones[:, 1:]]
    flat = points.reshape(-1, points.shape[2])
    shifts = tiling.face_bends.follow(face_rows.repeat(len(shares)), flat) - flat
    at_corners = (tiling.places - tiling.points)[cones]
    bulges = shifts.reshape(points.shape) - on_base @ at_corners[:, 1:]
    return np.asarray(shares @ at_corners + depths**2 * bulges)


def _add_bends(tiling: Tiling, cones: Ints, bends: Floats) -> Ints:
    """Add simplices with these bends to the tiling's `bends`, and return their rows there."""
    mesh, rows = tiling.mesh, tiling.mesh_rows
    is_bent = abs(bends).max(axis=(1, 2)) > round_off(mesh.points)
    curves = np.where(is_bent, len(mesh.cell_bends) + np.arange(len(cones)), -1)
    extended = replace(
        mesh,
        points=tiling.points,
        cell_simplices=np.vstack([mesh.cell_simplices[rows], cones]),
        cell_curves=np.append(mesh.cell_curves[rows], curves),
        cell_bends=np.vstack([mesh.cell_bends, bends]),
    )
    tiling.bends = Bends(extended, np.arange(len(rows) + len(cones)))
    return len(rows) + np.arange(len(cones))
