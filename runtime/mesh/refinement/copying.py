"""This module mends a curved period that was cut on one side, by copying the pieces across."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rheoforge.arrays import (
    Floats,
    Ints,
    Ragged,
    distinct,
    joined,
    owners,
    run_heads,
    starts,
    take_rows,
)
from rheoforge.runtime.mesh.following import face_middles
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.locate import locate
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.refinement.assembly import carried, point_fields
from rheoforge.runtime.mesh.refinement.forest import Points
from rheoforge.runtime.mesh.refinement.mapping import Map
from rheoforge.runtime.mesh.refinement.overlay import pairs_in_groups, welded

_SAME = 1e-4  # areas that differ by less than this share are equal, as far as quadrature tells


def with_copied_pieces(mesh: Mesh, faces: Ints, others: Ints) -> Mesh | None:
    """Replace each face that several faces of the other side tile by copies of those.

    The mesh is curved. The result is None if there is no such face.
    """
    areas = mesh.face_measures
    here, there = (np.average(mesh.face_centres[own], 0, areas[own]) for own in (faces, others))
    loops = Ragged(mesh.face_start, mesh.face_points)
    ends = [mesh.points[distinct(loops.take(own).flat)] for own in (faces, others)]
    # Centroids of curved faces are only as exact as their quadrature, so corners give the shift.
    spread = ends[0][:: 1 + len(ends[0]) // 16, None] - ends[1]
    nearest = np.linalg.norm(spread - (here - there), axis=2).argmin()
    shift = spread.reshape(-1, mesh.dimension)[nearest]
    found = [_tiles(mesh, faces, others, shift), _tiles(mesh, others, faces, -shift)]
    wholes, tiles = (joined([own[i] for own in found]) for i in (0, 1))
    if not len(tiles):
        return None
    shifts = np.repeat([shift, -shift], [len(own[0]) for own in found], axis=0)
    is_kept = ~mask(mesh.n_faces, wholes)
    sources, origins = (joined([np.flatnonzero(is_kept), own]) for own in (tiles, wholes))
    is_copy, kept = np.arange(len(sources)) >= is_kept.sum(), int(is_kept.sum())
    loops = loops.take(sources).reversed(is_copy)
    start, rows = take_rows(mesh.face_simplex_start, sources)
    simplices, dimension = mesh.face_simplices[rows], mesh.dimension
    # Copies face the other way. Their simplices may have either orientation, so they stay.
    copied = joined([loops.flat[loops.start[kept] :], simplices[start[kept] :].ravel()])
    tile = joined(
        [loops.owners[loops.start[kept] :], owners(start)[start[kept] :].repeat(dimension)]
    )
    tile -= kept
    none, sizes = joined([]), areas[tiles] ** (1 / (dimension - 1))
    points = Points(mesh.points, none, none, none)
    anchors = distinct(mesh.face_points[take_rows(mesh.face_start, distinct(wholes))[1]])
    numbers = welded(points, mesh.points[copied] + shifts[tile], 1e-6 * sizes[tile], anchors)
    count = len(loops.flat) - loops.start[kept]
    loops.flat[loops.start[kept] :] = numbers[:count]
    simplices[start[kept] :] = numbers[count:].reshape(-1, dimension)

    curves = mesh.face_curves[rows]
    by_face = Ragged(starts(np.bincount(origins)), np.argsort(origins, kind="stable"))
    entries = by_face.take(mesh.cell_faces)
    centres, normals = mesh.face_centres[sources], mesh.face_normals[sources]
    centres[kept:] += shifts
    normals[kept:] *= -1
    homes = np.zeros(len(points.places), dtype=np.int64)
    homes[numbers] = mesh.face_cells[wholes[tile], 0]
    homes[mesh.cell_simplices] = owners(mesh.cell_simplex_start)[:, None]
    homes[mesh.face_points] = mesh.face_cells[owners(mesh.face_start), 0]
    return replace(
        mesh,
        **carried(mesh, np.arange(mesh.n_cells), origins),
        points=points.places,
        face_start=loops.start,
        face_points=loops.flat,
        face_cells=mesh.face_cells[origins],
        cell_start=entries.start[mesh.cell_start],
        cell_faces=entries.flat,
        face_simplex_start=start,
        face_simplices=simplices,
        face_measures=areas[sources],
        face_centres=centres,
        face_normals=normals,
        face_curves=np.where(curves >= 0, np.cumsum(curves >= 0) - 1, -1),
        face_bends=mesh.face_bends[curves[curves >= 0]],
        point_fields=point_fields(Map(mesh, mesh.points), homes, points.places),
    )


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
    is_tiled = np.abs(areas - mesh.face_measures) < _SAME * mesh.face_measures
    is_tiled = (is_tiled & (np.bincount(wholes, minlength=mesh.n_faces) > 1))[wholes]
    return wholes[is_tiled], tiles[is_tiled]
