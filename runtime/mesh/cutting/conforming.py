"""Making the simplices of each cell meet each other, and those of its faces, side to side.

A mesh promises only that they fill the cell. A hanging node may lie inside an edge, and a cell and
its face may divide a quadrilateral along different diagonals. A curved border would then be cut in
two ways, and leave a gap.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, starts, take_rows
from rheoforge.errors import InputError
from rheoforge.runtime.mesh.bending import stretches
from rheoforge.runtime.mesh.cutting.pieces import area_vectors
from rheoforge.runtime.mesh.cutting.rebending import Rebending
from rheoforge.runtime.mesh.cutting.tiling import (
    Tiling,
    cell_thickness,
    edge_keys,
    first_of_each,
    row_numbers,
    subsets,
)
from rheoforge.runtime.mesh.geometry import round_off
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.mesh import Mesh

_ON_EDGE = 1e-6  # a node this close to an edge, as a share of its length, hangs on it
_FLAT = 1e-9  # a cone lower than this share of its cell's thickness is flat
_PROJECTIONS = 100


def conforming_tiling(mesh: Mesh, cells: Ints) -> Tiling:
    """Return a conforming tiling of the cells. The rare cell that has none is left out."""
    tiling = Tiling(mesh, cells)
    if not len(_unmatched_sides(tiling)[0]):
        return tiling
    rebending = Rebending(tiling) if mesh.order > 1 else None
    while _split_at_hanging_nodes(tiling):
        pass
    if mesh.order == 1 and mesh.dimension == 3:
        _divide_boxes(tiling, mask(mesh.n_cells + 1, _unmatched_sides(tiling)[0]))
    bases = _make_cones(tiling, mask(mesh.n_cells, _unmatched_sides(tiling)[0]))
    if rebending:
        rebending.finish(bases)
    else:
        tiling.rows = np.arange(len(tiling.cells))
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


def _divide_boxes(tiling: Tiling, is_loose: Bools) -> None:
    """Divide each loose box with six plain faces into six cones from its lowest-numbered corner.

    Each face is first divided from its own lowest corner, so that two boxes agree on it. A border
    gets about half the faces from these that it would from cones about the middle.
    """
    mesh, is_free = tiling.mesh, is_loose | ~mask(len(is_loose), tiling.cells)
    is_box = is_loose & np.append(
        (mesh.cell_corners[:, 0] >= 0) & (np.diff(mesh.cell_start) == 6), False
    )
    is_plain = (np.bincount(tiling.faces, minlength=mesh.n_faces) == 2) & (
        np.diff(mesh.face_start) == 4
    )
    is_plain &= is_box[mesh.face_cells].any(axis=1) & is_free[mesh.face_cells].all(axis=1)
    loops = mesh.face_points[mesh.face_start[:-1][is_plain, None] + np.arange(4)]
    loops = np.take_along_axis(loops, (loops.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
    own = np.flatnonzero(is_plain[tiling.faces])
    own = own[np.argsort(tiling.faces[own], kind="stable")]
    tiling.face_simplices[own] = loops[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)

    is_box[mesh.face_cells[~is_plain]] = False
    on_faces, _, cells = tiling.face_slots()
    bases, apexes = tiling.face_simplices[on_faces], mesh.cell_corners[cells].min(axis=1)
    kept = is_box[cells] & (bases != apexes[:, None]).all(axis=1)
    tiling.keep(~is_box[tiling.cells])
    tiling.add_simplices(np.column_stack([apexes, bases])[kept], cells[kept])


def _make_cones(tiling: Tiling, is_chosen: Bools) -> Ints:
    """Divide the chosen cells into cones, from a point inside over their faces' simplices.

    The cones come last, and their bases are returned. A cell with no such point is dropped.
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

    slots = tiling.face_slots()
    on_faces, sides, beside = (own[is_chosen[slots[2]]] for own in slots)
    bases, slot_homes = tiling.face_simplices[on_faces], np.searchsorted(cells, beside)
    outward = area_vectors(tiling.points[bases])
    senses = np.sign(np.einsum("nc,nc->n", outward, mesh.face_normals[tiling.faces[on_faces]]))
    outward *= (senses * (1 - 2 * sides) / np.linalg.norm(outward, axis=1))[:, None]
    middles, sizes = mean(tiling.points), cell_thickness(mesh)[cells]
    points, heights = _behind(middles, tiling.points[bases[:, 0]], outward, slot_homes, sizes)
    places, fields = points + mean(tiling.places - tiling.points), mean(tiling.fields)
    if len(moved := np.flatnonzero((points != middles).any(axis=1))):
        for column, name in zip(fields.T, mesh.point_fields, strict=True):
            with suppress(InputError):  # a field that is not finite is refused where it is used
                column[moved] = mesh.field_values(name, cells[moved], places[moved])
    apexes = tiling.add_points(points, places, sizes, fields, np.full((len(cells), 2), -1))
    kept = ~mask(len(cells), slot_homes[heights <= _FLAT * sizes[slot_homes]])[slot_homes]
    tiling.keep(~is_own)
    tiling.add_simplices(np.column_stack([apexes[slot_homes], bases])[kept], beside[kept])
    return on_faces[kept]


def _behind(
    middles: Floats, origins: Floats, normals: Floats, homes: Ints, sizes: Floats
) -> tuple[Floats, Floats]:
    """Move each cell's middle (n, dim) behind the planes (k, dim) of its faces, if that can be.

    `homes` (k,) is the cell of each plane. Return the points, and their depths (k,) behind those.
    """
    points = middles.copy()
    for margin in np.geomspace(0.1, 1e-4, _PROJECTIONS):
        heights = np.einsum("nc,nc->n", origins - points[homes], normals)
        order = np.flatnonzero(heights < margin * sizes[homes] / 2)
        if not len(order := order[np.argsort(heights[order], kind="stable")]):
            break
        worst = order[first_of_each(homes[order])]
        steps = margin * sizes[homes[worst]] - heights[worst]
        points[homes[worst]] -= steps[:, None] * normals[worst]
    return points, np.einsum("nc,nc->n", origins - points[homes], normals)
