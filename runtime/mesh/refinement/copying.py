"""This module replaces some boundary faces of a mesh by pieces, and leaves all else as it is."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rheoforge.arrays import Floats, Ints, Ragged, distinct, joined, owners, run_heads, starts
from rheoforge.runtime.mesh.following import face_middles
from rheoforge.runtime.mesh.geometry import measure_facets, wedge
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.locate import locate
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.refinement.assembly import carried, point_fields
from rheoforge.runtime.mesh.refinement.forest import Points, Table
from rheoforge.runtime.mesh.refinement.mapping import Map
from rheoforge.runtime.mesh.refinement.overlay import pairs_in_groups, unfolded, welded

SAME_AREA = 1e-4  # areas that differ by less than this share are equal


@dataclass(frozen=True, eq=False)
class _Pieces(Table):
    """This holds faces as `Mesh` does, with the face of the old mesh that each lies in."""

    origins: Ints
    loops: Ragged
    simplices: Ragged
    curves: Ragged
    measures: Floats
    centres: Floats
    normals: Floats


def _faces_of(mesh: Mesh) -> _Pieces:
    start = mesh.face_simplex_start
    return _Pieces(
        np.arange(mesh.n_faces),
        Ragged(mesh.face_start, mesh.face_points),
        Ragged(start * mesh.dimension, mesh.face_simplices.ravel()),
        Ragged(start, mesh.face_curves if mesh.order > 1 else np.full(start[-1], -1)),
        *(mesh.face_measures, mesh.face_centres, mesh.face_normals),
    )


def with_flat_pieces(mesh: Mesh, points: Points, loops: Ragged, origins: Ints) -> Mesh:
    """Replace the flat faces `origins` (n,) by the `loops` (n,) of `points` that tile them."""
    simplices, rows = unfolded(points, loops, loops.sizes > 3)
    start, facets = starts(np.bincount(rows)), measure_facets(points.places, loops)
    lists = Ragged(start * mesh.dimension, simplices.flat), Ragged(start, np.full(len(rows), -1))
    pieces = _Pieces(origins, loops, *lists, facets.measures, facets.centres.T, facets.normals.T)
    return _with_pieces(mesh, points.places, pieces)


def with_copied_pieces(mesh: Mesh, faces: Ints, others: Ints) -> Mesh | None:
    """Replace each face of a period that several of the other side tile by copies of those.

    This serves curved faces too. The result is None if there is no such face.
    """
    old, areas = _faces_of(mesh), mesh.face_measures
    here, there = (np.average(mesh.face_centres[own], 0, areas[own]) for own in (faces, others))
    corners = [distinct(old.loops.take(own).flat) for own in (faces, others)]
    # Centroids of curved faces are only as exact as their quadrature, so corners give the shift.
    spread = mesh.points[corners[0][:: 1 + len(corners[0]) // 16], None] - mesh.points[corners[1]]
    spread = spread.reshape(-1, mesh.dimension)
    shift = spread[np.linalg.norm(spread - (here - there), axis=1).argmin()]
    found = [_tiles(mesh, faces, others, shift), _tiles(mesh, others, faces, -shift)]
    wholes, tiles = (joined([own[i] for own in found]) for i in (0, 1))
    if not len(tiles):
        return None
    shifts = np.repeat([shift, -shift], [len(own[0]) for own in found], axis=0)
    copies, none = old.take(tiles), joined([])
    points, count = Points(mesh.points, none, none, none), len(copies.loops.flat)
    tile = joined([copies.loops.owners, copies.simplices.owners])
    places = mesh.points[joined([copies.loops.flat, copies.simplices.flat])] + shifts[tile]
    reach = 1e-6 * copies.measures[tile] ** (1 / (mesh.dimension - 1))
    numbers = welded(points, places, reach, joined(corners))
    pieces = replace(
        copies,
        origins=wholes,
        loops=Ragged(copies.loops.start, numbers[:count]).reversed(tiles >= 0),
        simplices=Ragged(copies.simplices.start, numbers[count:]),
        centres=copies.centres + shifts,
        normals=-copies.normals,
    )
    return _with_pieces(mesh, points.places, pieces)


def _tiles(mesh: Mesh, faces: Ints, others: Ints, shift: Floats) -> tuple[Ints, Ints]:
    """Return pairs of one of the `faces` and one of several `others` that, shifted, tile it."""
    middles = face_middles(mesh, others) + shift
    tile, cells = locate(mesh, middles)
    row, face = pairs_in_groups(cells, mesh.face_cells[faces, 0])
    tile, face = tile[row], faces[face]
    order = np.lexsort((np.linalg.norm(middles[tile] - mesh.face_centres[face], axis=1), tile))
    best = order[run_heads(tile[order])]
    tiles, wholes = others[tile[best]], face[best]
    areas = np.bincount(wholes, mesh.face_measures[tiles], mesh.n_faces)
    is_tiled = np.abs(areas - mesh.face_measures) < SAME_AREA * mesh.face_measures
    is_tiled = (is_tiled & (np.bincount(wholes, minlength=mesh.n_faces) > 1))[wholes]
    return wholes[is_tiled], tiles[is_tiled]


def _with_pieces(mesh: Mesh, places: Floats, pieces: _Pieces) -> Mesh:
    """Put the `pieces` in place of their origins. `places` are the mesh's points, and then more."""
    along = wedge(mesh.face_normals[pieces.origins].T, pieces.centres.T)  # a polygon's order
    kept = _faces_of(mesh).take(np.flatnonzero(~mask(mesh.n_faces, pieces.origins)))
    faces = _Pieces.join([kept, pieces.take(np.argsort(along))])
    faces = faces.take(np.argsort(faces.origins, kind="stable"))
    cells = Ragged(starts(np.bincount(faces.origins)), np.arange(len(faces.origins)))
    cells, curves = cells.take(mesh.cell_faces), faces.curves.flat
    homes = np.full(len(places), -1)
    homes[faces.loops.flat] = mesh.face_cells[faces.origins[faces.loops.owners], 0]
    homes[faces.simplices.flat] = mesh.face_cells[faces.origins[faces.simplices.owners], 0]
    homes[mesh.cell_simplices] = owners(mesh.cell_simplex_start)[:, None]
    is_used = homes >= 0
    is_used[: len(mesh.points)] = True
    numbers = np.cumsum(is_used) - 1
    return replace(
        mesh,
        **carried(mesh, np.arange(mesh.n_cells), faces.origins),
        points=places[is_used],
        face_start=faces.loops.start,
        face_points=numbers[faces.loops.flat],
        face_cells=mesh.face_cells[faces.origins],
        cell_start=cells.start[mesh.cell_start],
        cell_faces=cells.flat,
        face_simplex_start=faces.curves.start,
        face_simplices=numbers[faces.simplices.flat].reshape(-1, mesh.dimension),
        face_measures=faces.measures,
        face_centres=faces.centres,
        face_normals=faces.normals,
        face_curves=np.where(curves >= 0, np.cumsum(curves >= 0) - 1, -1)[
            : len(curves) * (mesh.order > 1)
        ],
        face_bends=mesh.face_bends[curves[curves >= 0]],
        point_fields=point_fields(Map(mesh, mesh.points), homes[is_used].clip(0), places[is_used]),
    )
