"""This module stacks cells in vertical columns over a line or a 2D mesh.

`levels` (n_layers + 1, n) holds the heights at which layers meet, over each point of the base.
Cells are numbered layer by layer from the bottom, and within a layer as in the base. The walls of
a column are vertical, and so flat. A warped lid is cut in the same way at every level, since two
lids with different diagonals would cross in a thin layer.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, Ragged, joined, owners, starts, take_rows
from rheoforge.errors import InputError, located
from rheoforge.runtime.mesh.build import build
from rheoforge.runtime.mesh.geometry import FLATNESS, measure_facets, round_off, wedge
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.notes import with_notes
from rheoforge.runtime.mesh.outlines import baffles, shells_of
from rheoforge.runtime.mesh.point_values import point_values
from rheoforge.runtime.mesh.polygons import triangulate
from rheoforge.runtime.mesh.raw import RawMesh
from rheoforge.runtime.mesh.shells import Shells
from rheoforge.runtime.mesh.topology import hashed, set_hashes, without_collapsed

_RENAMED = {"bottom": "front", "top": "back"}
_SOURCE = "the extruded mesh"


def section(positions: Floats, levels: Floats) -> Mesh:
    """Return the 2D mesh of quadrilaterals over the increasing `positions` (n,)."""
    points, index = _stacked(positions[:, None], levels)
    is_thick = levels[-1] > levels[0]
    kept = np.flatnonzero(is_thick[:-1] | is_thick[1:])
    corners = index[:-1, kept], index[:-1, kept + 1], index[1:, kept + 1], index[1:, kept]
    quads = Ragged.of_table(np.stack(corners, axis=2).reshape(-1, 4))
    raw = RawMesh(points, 2, Shells.of_polygons(quads))
    sides = np.arange(len(quads.flat)).reshape(len(levels) - 1, -1, 4)
    groups = {"left": sides[:, 0, 3], "right": sides[:, -1, 1]}
    groups |= {"bottom": sides[0, :, 0], "top": sides[-1, :, 2]}
    return _built(raw, groups)


def columns(base: Mesh, levels: Floats) -> Mesh:
    """Return the 3D mesh of prisms over the polygons of `base`."""
    if baffles(base).any():
        raise InputError("base: it has a wall of no thickness, which cannot be extruded")
    shells, n_layers = shells_of(base), len(levels) - 1
    is_thick = levels[-1] > levels[0]
    kept = np.flatnonzero(np.logical_or.reduceat(is_thick[shells.loops.flat], shells.start[:-1]))
    loops, edges = shells.loops.take(kept), base.cell_faces[take_rows(shells.start, kept)[1]]
    points, index, lids, lid_cells = _lids(base.points, levels, loops)
    # A lid of level l over column c is the floor of cell l n + c, and the roof of the one below.
    n, total = len(kept), len(kept) * n_layers
    floors, roofs = np.flatnonzero(lid_cells < total), np.flatnonzero(lid_cells >= n)
    tails, heads = index[:, loops.flat], index[:, loops.following()]
    walls = np.stack([tails[:-1], heads[:-1], heads[1:], tails[1:]], axis=2).reshape(-1, 4)
    layers = np.arange(n_layers)[:, None]
    cells = joined([(n * layers + loops.owners).ravel(), lid_cells[floors], lid_cells[roofs] - n])
    turned = lids.take(floors).reversed(np.ones(len(floors), dtype=bool))
    order = np.argsort(cells, kind="stable")
    sides = Ragged.join([Ragged.of_table(walls), turned, lids.take(roofs)]).take(order)
    raw = RawMesh(points, 3, Shells.of_sides(starts(np.bincount(cells)), sides))
    position = np.argsort(order)
    of_walls, of_floors, of_roofs = np.split(position, np.cumsum([len(walls), len(floors)]))

    def above(faces: Ints) -> Ints:
        return of_walls.reshape(n_layers, -1)[:, mask(base.n_faces, faces)[edges]].ravel()

    names = _side_names(base)
    groups = {names[name]: above(faces) for name, faces in base.interfaces.items()}
    for name, faces in base.boundaries.items():
        groups[names[name]] = np.append(above(faces), groups.get(names[name], faces[:0]))
    groups["bottom"] = of_floors[lid_cells[floors] < n]
    groups["top"] = of_roofs[lid_cells[roofs] >= total]
    raw.patch_types = {names[name]: kind for name, kind in base.patch_types.items()}
    raw.patch_partners = {names[one]: names[other] for one, other in base.patch_partners.items()}
    for name, members in base.regions.items():
        if (is_member := mask(base.n_cells, members)[kept]).any():
            raw.regions[name] = np.flatnonzero(np.tile(is_member, n_layers))
    raw.cell_fields = {name: np.tile(own[kept], n_layers) for name, own in base.cell_fields.items()}
    raw.point_fields = {name: np.tile(own, len(levels)) for name, own in point_values(base).items()}
    mesh = _built(raw, groups)
    if base.order == 1:
        return mesh
    return with_notes(mesh, "the base's curved edges are extruded as straight, so refine it there")


def _built(raw: RawMesh, groups: dict[str, Ints]) -> Mesh:
    """Build the mesh, and name its faces after the `groups` of the raw mesh's sides.

    It is not repaired as a file is, since that would weld the surfaces where they come close.
    """
    is_used = mask(len(raw.points), raw.shells.sides.flat)
    with located(_SOURCE):
        shells = without_collapsed(raw.shells.renumbered(np.cumsum(is_used) - 1), raw.dimension)
        raw.points, raw.shells = raw.points[is_used], Shells.of_sides(shells.start, shells.sides)
        raw.point_fields = {
            name: own[is_used[: len(own)]] for name, own in raw.point_fields.items()
        }
        mesh = build(raw, _SOURCE, 1.0, False, conforming=True)
    # Rounding can warp a sliver of a wall, which is then cut into triangles of its corners.
    keys, entries = (
        set_hashes(shells.sides),
        np.flatnonzero((shells.sides.sizes == 4)[shells.sides.owners]),
    )
    side = shells.sides.owners[entries]
    keys = np.append(keys, keys[side] - hashed(shells.sides.flat[entries]))
    origins = np.append(shells.origin, shells.origin[side])
    faces, is_outer = (
        set_hashes(Ragged(mesh.face_start, mesh.face_points)),
        mesh.face_cells[:, 1] < 0,
    )
    members = {name: np.isin(faces, keys[np.isin(origins, own)]) for name, own in groups.items()}
    boundaries, interfaces = (
        {name: np.flatnonzero(own & among) for name, own in members.items() if (own & among).any()}
        for among in (is_outer, ~is_outer)
    )
    declared: dict[str, Any] = {
        "patch_types": raw.patch_types,
        "patch_partners": raw.patch_partners,
    }
    return replace(mesh, boundaries=boundaries, interfaces=interfaces, **declared)


def _side_names(base: Mesh) -> dict[str, str]:
    """Return the name that each of the base's sides and interfaces takes."""
    names = {name: _RENAMED.get(name, name) for name in base.boundaries | base.interfaces}
    for old, new in _RENAMED.items():
        if old in names and new in names:
            raise InputError(f"base: its side {old!r} would become {new!r}, which it has already")
    return names


def _stacked(plan: Floats, levels: Floats) -> tuple[Floats, Ints]:
    """Return the points over `plan` (n, d), and the index (n_layers + 1, n) of each.

    Where there is no thickness, every level has the lowest point, so the cells there collapse.
    """
    points = np.column_stack([np.tile(plan, (len(levels), 1)), levels.ravel()])
    index = np.arange(levels.size).reshape(levels.shape)
    return points, np.where(levels[-1] > levels[0], index, index[0])


def _lids(plan: Floats, levels: Floats, loops: Ragged) -> tuple[Floats, Ints, Ragged, Ints]:
    """Return the points, their `index` as in `_stacked`, the flat lids, and whose each lid is.

    A lid of level l over polygon c has the number l n + c, where n is the number of `loops`.
    """
    points, index = _stacked(plan, levels)
    whole = Ragged(starts(np.tile(loops.sizes, len(levels))), index[:, loops.flat].ravel())
    facets = measure_facets(points, whole)
    is_warped = (facets.warps > FLATNESS * facets.sizes + round_off(points)).reshape(
        len(levels), -1
    )
    at_margin = np.logical_or.reduceat((index[-1] == index[0])[loops.flat], loops.start[:-1])
    is_warped |= at_margin & is_warped.any(axis=0)
    cut = np.flatnonzero(is_warped.any(axis=0))
    flat = np.flatnonzero(~is_warped)
    if not len(cut):
        return points, index, whole, flat
    own = loops.take(cut)
    triangles, rows, hubs = _triangles(plan, own, at_margin[cut])
    rims = own.take(hubs)
    middles = np.add.reduceat(points[index[:, rims.flat]], rims.start[:-1], axis=1)
    middles = (middles / rims.sizes[:, None]).reshape(-1, 3)
    every = np.hstack([index, len(points) + np.arange(len(middles)).reshape(len(levels), -1)])
    is_solid = (every[-1] != every[0])[triangles].any(axis=1)
    level, piece = np.nonzero(is_warped[:, cut[rows]] & is_solid)
    pieces = Ragged.of_table(every[level[:, None], triangles[piece]])
    numbers = joined([flat, level * len(loops) + cut[rows[piece]]])
    return (
        np.concatenate([points, middles]),
        index,
        Ragged.join([whole.take(flat), pieces]),
        numbers,
    )


def _triangles(plan: Floats, loops: Ragged, at_margin: Bools) -> tuple[Ints, Ints, Ints]:
    """Return triangles (m, 3) that cover polygons, each one's polygon, and those that got a hub.

    Hub i is the mean of its polygon's corners, and has the index `len(plan) + i`. A convex
    quadrilateral needs none, unless a diagonal might cut off a triangle of no thickness.
    """
    row, tails, heads = loops.owners, plan[loops.flat].T, plan[loops.following()].T
    middles = (np.add.reduceat(tails, loops.start[:-1], axis=1) / loops.sizes)[:, row]
    leaving = heads - tails
    turns = wedge(leaving, leaving[:, Ragged(loops.start, np.arange(len(row))).following()])

    def is_positive(areas: Floats) -> Bools:
        least, most = (pick.reduceat(areas, loops.start[:-1]) for pick in (np.minimum, np.maximum))
        return np.asarray(least > 1e-9 * most)

    has_hub = is_positive(wedge(tails - middles, heads - middles))
    has_hub &= at_margin | (loops.sizes > 4) | ~is_positive(turns)
    hubs = len(plan) + np.cumsum(has_hub) - 1
    fans = np.column_stack([hubs[row], loops.flat, loops.following()])[has_hub[row]]
    triangles, rows = [fans], [row[has_hub[row]]]
    if len(rest := np.flatnonzero(~has_hub)):
        start, plain = triangulate(plan, loops.take(rest))
        triangles.append(plain)
        rows.append(rest[owners(start)])
    return np.concatenate(triangles), joined(rows), np.flatnonzero(has_hub)
