"""Making a mesh of the new cells. Whatever was not cut keeps its simplices and its measures."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, Ragged, owners, starts
from rheoforge.runtime.mesh.bending import with_bends, without_bends
from rheoforge.runtime.mesh.cutting.faces import joined_faces, walked
from rheoforge.runtime.mesh.cutting.pieces import Walls, simplex_measures
from rheoforge.runtime.mesh.cutting.tiling import first_of_each, row_numbers
from rheoforge.runtime.mesh.indices import carried_groups, mask
from rheoforge.runtime.mesh.lagrange import barycentric
from rheoforge.runtime.mesh.mesh import Mesh


class _Simplices(NamedTuple):
    """Some simplices of the new cells, or of the new faces."""

    items: Ints  # (n,): the cell or the face of each
    corners: Ints
    is_curved: Bools
    bends: Floats  # of the curved ones


def assembled(walls: Walls, cells: Ints, origins: Ints) -> tuple[Mesh, Ints]:
    """Return the new mesh, and the face (k,) in which each wall lies, or -1.

    `cells` (n_parts,) gives each part's new cell, and `origins` each new cell's old one. The mesh
    is the tiling's own if no cell was cut.
    """
    tiling, mesh = walls.tiling, walls.tiling.mesh
    renumbered = cells[len(tiling.cells) :]  # for an old cell that was cut, one of its pieces
    is_cut = mask(mesh.n_cells, walls.cells[cells != renumbered[walls.cells]])
    if not is_cut.any():
        return mesh, walls.faces
    straight = without_bends(mesh) if mesh.order > 1 else mesh
    face_arrays, on_faces, of_walls, sources = _faces(walls, straight, cells)
    cell_arrays, in_cells = _cells(walls, straight, cells, origins, is_cut)
    arrays, bends = face_arrays | cell_arrays, {}
    for kind, parts in (("face", on_faces), ("cell", in_cells)):
        items, corners, is_curved, own = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(items, kind="stable")
        arrays[f"{kind}_simplices"] = corners[order]
        arrays[f"{kind}_simplex_start"] = starts(np.bincount(items))
        rows = np.flatnonzero(is_curved[order])
        bends[kind] = rows, own[(np.cumsum(is_curved) - 1)[order[rows]]]
    faces, sides = np.nonzero(arrays["face_cells"] >= 0)
    beside = arrays["face_cells"][faces, sides]
    order, arrays["cell_start"] = np.argsort(beside, kind="stable"), starts(np.bincount(beside))
    if mesh.dimension == 2:  # a polygon lists its faces in order round it
        ends = arrays["face_simplices"][faces[:, None], (sides[:, None] + np.arange(2)) % 2]
        order = order[walked(arrays["cell_start"], ends[order])[0]]
    arrays["cell_faces"] = faces[order]

    used = np.arange(len(tiling.points)) < len(mesh.points)
    used[arrays["face_simplices"]] = used[arrays["cell_simplices"]] = True
    numbers = np.append(np.cumsum(used) - 1, -1)
    for name in ("face_points", "face_simplices", "cell_simplices"):
        arrays[name] = numbers[arrays[name]]

    result = replace(
        straight,
        **arrays,
        points=tiling.points[used],
        boundaries=carried_groups(mesh.boundaries, mesh.n_faces, sources),
        interfaces=carried_groups(mesh.interfaces, mesh.n_faces, sources),
        regions=carried_groups(mesh.regions, mesh.n_cells, origins),
        cell_fields={name: values[origins] for name, values in mesh.cell_fields.items()},
        point_fields=dict(zip(mesh.point_fields, tiling.fields[used].T.copy(), strict=True)),
    )
    return with_bends(result, mesh.order, bends["face"], bends["cell"]), of_walls


def _cells(
    walls: Walls, straight: Mesh, cells: Ints, origins: Ints, is_cut: Bools
) -> tuple[dict[str, Any], list[_Simplices]]:
    """Return the arrays that describe the cells, and their simplices."""
    tiling, mesh = walls.tiling, walls.tiling.mesh
    renumbered, own = cells[len(tiling.cells) :], np.flatnonzero(is_cut[tiling.cells])
    corners, is_curved = tiling.simplices[own], tiling.is_curved(own)
    parts = [
        _kept_simplices(mesh, "cell", np.where(is_cut, -1, renumbered)),
        _Simplices(
            cells[own], corners, is_curved, _bends(walls, own[is_curved], corners[is_curved])
        ),
    ]
    items = np.append(renumbered[~is_cut], cells[own])
    measures = np.append(straight.cell_measures[~is_cut], simplex_measures(tiling.points[corners]))
    centres = np.vstack([straight.cell_centres[~is_cut], tiling.points[corners].mean(axis=1)])
    measures, centres = _summed(items, measures, centres)
    is_new = mask(len(origins), cells[own])
    arrays = {"cell_measures": measures, "cell_centres": centres}
    return arrays | {
        "cell_corners": np.where(is_new[:, None], -1, mesh.cell_corners[origins])
    }, parts


def _faces(
    walls: Walls, straight: Mesh, cells: Ints
) -> tuple[dict[str, Any], list[_Simplices], Ints, Ints]:
    """Return the faces' arrays and simplices, each wall's face, and each face's old one or -1."""
    tiling, mesh, on_face = walls.tiling, walls.tiling.mesh, walls.faces >= 0
    beside = np.append(cells, -1)[walls.parts]
    # An old face is kept if all of it lies between the same two cells.
    pairs = np.append(cells[len(tiling.cells) :], -1)[mesh.face_cells]
    pairs[tiling.faces] = beside[on_face]
    is_split = mask(
        mesh.n_faces, tiling.faces[(pairs[tiling.faces] != beside[on_face]).any(axis=1)]
    )
    kept = np.flatnonzero(~is_split & (pairs[:, 0] != pairs[:, 1]))
    renumbered = np.full(mesh.n_faces + 1, -1)
    renumbered[kept] = np.arange(len(kept))

    own = np.flatnonzero((beside[:, 0] != beside[:, 1]) & np.append(is_split, True)[walls.faces])
    sources, beside = walls.faces[own], beside[own]
    corners, vectors, is_inner = walls.corners[own], walls.vectors[own], sources < 0
    turned = is_inner & (beside[:, 0] > beside[:, 1])
    corners[turned], beside[turned] = corners[turned, ::-1], beside[turned, ::-1]
    vectors[turned] *= -1
    is_curved, rows = np.empty(len(own), dtype=bool), tiling.rows[walls.parts[own[is_inner], 0]]
    is_curved[~is_inner] = tiling.face_bends.is_curved[tiling.face_rows[own[~is_inner]]]
    is_curved[is_inner] = tiling.is_curved(walls.parts[own[is_inner], 0])
    smooth = np.full(len(own), -1)  # the bends have a kink between two simplices of a cell
    smooth[is_inner] = np.where(is_curved[is_inner], rows, -1)
    groups = row_numbers(sources, *beside.T, smooth)
    faces, loops = joined_faces(tiling.points, corners, vectors, groups, ~is_inner)
    first = first_of_each(faces)
    measures, centres = _summed(faces, walls.measures[own], tiling.points[corners].mean(axis=1))
    normals = np.column_stack([np.bincount(faces, part) for part in vectors.T]).astype(float)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    normals[~is_inner[first]] = mesh.face_normals[sources[first][~is_inner[first]]]
    of_walls = renumbered[walls.faces]
    of_walls[own] = len(kept) + faces
    if mesh.dimension == 2:  # a face is one segment
        own, is_curved, corners = own[first], is_curved[first], loops.flat.reshape(-1, 2)
    bends = _bends(walls, own[is_curved], corners[is_curved])
    parts = [
        _kept_simplices(mesh, "face", renumbered[:-1]),
        _Simplices(of_walls[own], corners, is_curved, bends),
    ]
    loops = Ragged.join([Ragged(mesh.face_start, mesh.face_points).take(kept), loops])
    arrays = {
        "face_start": loops.start,
        "face_points": loops.flat,
        "face_cells": np.vstack([pairs[kept], beside[first]]),
        "face_measures": np.append(straight.face_measures[kept], measures),
        "face_centres": np.vstack([straight.face_centres[kept], centres]),
        "face_normals": np.vstack([mesh.face_normals[kept], normals]),
    }
    return arrays, parts, of_walls, np.append(kept, sources[first])


def _summed(items: Ints, measures: Floats, centres: Floats) -> tuple[Floats, Floats]:
    """Return the measure and the centroid of each item, given those of its parts."""
    totals, origins = np.bincount(items, measures), centres[first_of_each(items)]
    moments = [np.bincount(items, measures * reach) for reach in (centres - origins[items]).T]
    return totals.astype(float), origins + np.column_stack(moments) / totals[:, None]


def _kept_simplices(mesh: Mesh, kind: str, numbers: Ints) -> _Simplices:
    """Return the simplices of the old cells or faces, which have new `numbers`, or -1 if gone."""
    items = numbers[owners(getattr(mesh, f"{kind}_simplex_start"))]
    corners = getattr(mesh, f"{kind}_simplices")[items >= 0]
    if mesh.order == 1:
        shape = 0, corners.shape[1], mesh.dimension
        return _Simplices(items[items >= 0], corners, np.zeros(len(corners), bool), np.zeros(shape))
    curves = getattr(mesh, f"{kind}_curves")[items >= 0]
    bends = getattr(mesh, f"{kind}_bends")[curves[curves >= 0]]
    return _Simplices(items[items >= 0], corners, curves >= 0, bends)


def _bends(walls: Walls, homes: Ints, corners: Ints) -> Floats:
    """Return the bends (n, nodes, dim) of simplices that bend as these walls or simplices do.

    A bend is a polynomial, so the part of a curved simplex has exactly the shape that it had.
    """
    tiling, dim = walls.tiling, walls.tiling.mesh.dimension
    follow = walls.follow if corners.shape[1] == dim else tiling.follow
    nodes = barycentric(corners.shape[1] - 1, tiling.mesh.order) @ tiling.points[corners]
    return follow(homes.repeat(nodes.shape[1]), nodes.reshape(-1, dim)).reshape(nodes.shape) - nodes
