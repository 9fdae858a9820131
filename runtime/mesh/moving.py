"""This module moves the points of a mesh, and measures it again.

An affine map keeps flat faces flat and polynomials polynomial, so the simplices and their bends are
simply mapped. After any other move the cells are divided afresh, as those of a file are: warped
faces are split into triangles, and `rebending` then restores the curves.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rheoforge.arrays import Bools, Floats, Ints, Ragged, owners, starts, take_rows
from rheoforge.errors import InputError, located
from rheoforge.runtime.mesh.bending import with_bends
from rheoforge.runtime.mesh.build import LARGEST
from rheoforge.runtime.mesh.geometry import (
    FLATNESS,
    Facets,
    cross,
    dot,
    gather,
    measure_facets,
    measure_polygons,
    place,
    round_off,
)
from rheoforge.runtime.mesh.indices import next_in_loop
from rheoforge.runtime.mesh.lagrange import barycentric
from rheoforge.runtime.mesh.mesh import Mesh, curved_cells
from rheoforge.runtime.mesh.outlines import baffles, closed_faces, outward_shells
from rheoforge.runtime.mesh.overlap import check_boundary
from rheoforge.runtime.mesh.polygons import TANGLED, convex_quadrilaterals, triangulate
from rheoforge.runtime.mesh.polyhedra import (
    Solids,
    convex_hexahedra,
    measure_solids,
    tetrahedralise,
)
from rheoforge.runtime.mesh.rebending import bent_again
from rheoforge.runtime.mesh.shells import BadCell
from rheoforge.runtime.mesh.untangle import with_other_diagonals
from rheoforge.runtime.mesh.warp import flips_to_first, split_warped

_BLUNT = 0.25  # a blunt corner spans less than this share of what the face's sharpest one spans
# What stays true of a mesh wherever its points are.
_KEPT = (
    *("face_start", "face_points", "face_cells", "cell_start", "cell_faces", "axisymmetric"),
    *("boundaries", "interfaces", "regions", "cell_fields", "point_fields", "source", "notes"),
    *("patch_types", "patch_partners", "scale"),
)
_SIMPLICES = (
    *("face_simplex_start", "face_simplices", "cell_simplex_start", "cell_simplices"),
    "cell_corners",
)


def moved(mesh: Mesh, points: ArrayLike | Callable[[Floats], ArrayLike]) -> Mesh:
    """Return the mesh with its points moved, as `Mesh.moved` describes."""
    with located("moved"):
        follow = partial(_called, points) if callable(points) else None
        new = follow(mesh.points) if follow else _checked(points, mesh.points)
        if mesh.axisymmetric:
            keep_off_axis(new)
        before, after = mesh.points, new
        if follow and mesh.order > 1:  # a function may move the curves and leave the corners
            rows = np.flatnonzero(mesh.cell_curves >= 0)
            nodes = barycentric(mesh.dimension, mesh.order) @ mesh.points[mesh.cell_simplices[rows]]
            nodes = (nodes + mesh.cell_bends[mesh.cell_curves[rows]]).reshape(-1, mesh.dimension)
            before, after = np.concatenate([before, nodes]), np.concatenate([after, follow(nodes)])
        try:
            if (matrix := _linear_part(before, after)) is not None:
                return _mapped(mesh, new, matrix)
            to_bend = curved_cells(mesh) | (follow is not None and mesh.order > 1)
            straight, parents = _divided(mesh, new, to_bend)
            check_boundary(straight, baffles(straight))
            return (
                straight
                if mesh.order == 1
                else bent_again(mesh, straight, parents, to_bend, follow)
            )
        except BadCell as error:
            near = place(mesh.cell_centres[error.cell])
            advice = "; move the mesh before refining it" if mesh.forest and mesh.order > 1 else ""
            raise InputError(
                f"cell {error.cell} (counted from 0), which was near {near}, {error}{advice}"
            ) from None


def _called(function: Callable[[Floats], ArrayLike], points: Floats) -> Floats:
    try:
        result = function(points.copy())
    except (TypeError, IndexError) as error:
        raise InputError(
            f"the function failed with {type(error).__name__} {str(error)!r:.120}; it must take "
            "one array of points (n, dimension), and return their new places"
        ) from error
    return _checked(result, points)


def _checked(given: object, old: Floats) -> Floats:
    """Return a copy of the new coordinates, which must be finite and shaped like the `old`."""
    rule = f"expected real coordinates of shape {old.shape}, one row for each point"
    try:
        new = np.asarray(given)
    except (TypeError, ValueError):
        raise InputError(rule) from None
    if new.dtype.kind not in "fiu":
        raise InputError(rule)
    if new.shape != old.shape:
        raise InputError(f"{rule}, not {new.shape}")
    if len(wrong := np.flatnonzero(~(np.abs(new.astype(float)) < LARGEST).all(axis=1))):
        raise InputError(
            f"the point at {place(old[wrong[0]])} would go to {place(new[wrong[0]])}; "
            f"coordinates must be finite and below {LARGEST:g}"
        )
    return np.array(new, dtype=np.float64, order="C")


def keep_off_axis(points: Floats) -> None:
    """Put the points that are within rounding of the axis on it, and refuse any below it."""
    radius = points[:, 1]
    radius[np.abs(radius) <= 1e-10 * np.ptp(radius) + round_off(points)] = 0.0
    if radius.min() < 0:
        lowest = place(points[radius.argmin()])
        raise InputError(f"y is the radius of an axisymmetric mesh, but a point goes to {lowest}")


def _linear_part(before: Floats, after: Floats) -> Floats | None:
    """Return the matrix A (dim, dim) if `after` is `before @ A` plus a shift, to round-off."""
    old, new = before - before[0], after - after[0]
    matrix = np.linalg.lstsq(old, new, rcond=None)[0]
    matrix += np.linalg.lstsq(old, new - old @ matrix, rcond=None)[0]  # for the last digits
    noise = 4 * (round_off(after) + round_off(before) * np.abs(matrix).max())
    return matrix if np.abs(old @ matrix - new).max() <= noise else None


def _kept(mesh: Mesh, is_mirrored: bool) -> dict[str, Any]:
    """Return the arguments of `Mesh` that a move keeps. A mirror reverses every loop."""
    kept = {name: getattr(mesh, name) for name in _KEPT + _SIMPLICES}
    if is_mirrored:
        loops = [("face_start", "face_points"), ("cell_start", "cell_faces")]
        for start, name in loops[: 4 - mesh.dimension]:  # a polyhedron's faces have no order
            rows = Ragged(kept[start], kept[name])
            kept[name] = rows.reversed(np.ones(len(rows), dtype=bool)).flat
        kept["face_simplices"] = mesh.face_simplices[:, [1, 0, 2][: mesh.dimension]]
        kept["cell_corners"] = mesh.cell_corners[:, np.arange(2**mesh.dimension) ^ 1]
    return kept


def _measured(
    kept: dict[str, Any], points: Floats, facets: Facets, measures: Floats, centres: Floats
) -> Mesh:
    """Return the straight mesh with these faces and cells. `centres` has the shape (dim, n)."""
    return Mesh(
        points=points,
        face_measures=facets.measures,
        face_centres=facets.centres.T,
        face_normals=facets.normals.T,
        cell_measures=measures,
        cell_centres=centres.T,
        **kept,
    )


def _require_extent(facets: Facets, measures: Floats, cells: Ragged, points: Floats) -> None:
    """Raise `BadCell` for a cell that is inside out or flat, or has a face of no extent."""
    areas = facets.measures[cells.flat]
    sizes = np.maximum.reduceat(facets.sizes[cells.flat], cells.start[:-1])
    noise = (1e-12 * sizes + round_off(points)) * np.add.reduceat(areas, cells.start[:-1]) / 2
    if len(wrong := np.flatnonzero(~(measures > noise))):
        is_flat = measures[wrong[0]] >= -noise[wrong[0]]
        raise BadCell(
            wrong[0], "is degenerate or tangled: it has no extent" if is_flat else TANGLED
        )
    if not areas.min() > 0:
        raise BadCell(cells.owners[areas.argmin()], "is degenerate: a face has no extent")


def with_points(mesh: Mesh, points: Floats, is_mirrored: bool = False) -> Mesh:
    """Return the straight mesh of the same simplices at other points, which must fold none."""
    dimension, kept = mesh.dimension, _kept(mesh, is_mirrored)
    facets = measure_facets(points, Ragged(mesh.face_start, kept["face_points"]))
    first, corners = mesh.cell_simplex_start[:-1], points[mesh.cell_simplices]
    sizes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / (2, 6)[dimension - 2]
    measures, origins = np.add.reduceat(sizes, first), corners[first, 0]
    _require_extent(facets, measures, Ragged(mesh.cell_start, mesh.cell_faces), points)
    reach = (corners - origins[owners(mesh.cell_simplex_start), None]).mean(axis=1)
    centres = origins + np.add.reduceat(sizes[:, None] * reach, first) / measures[:, None]
    return _measured(kept, points, facets, measures, centres.T)


def _mapped(mesh: Mesh, points: Floats, matrix: Floats) -> Mesh:
    """Return the image of the mesh under an affine map, with the same simplices."""
    dimension, is_mirrored = mesh.dimension, bool(np.linalg.det(matrix) < 0)
    straight = with_points(mesh, points, is_mirrored)
    if mesh.order == 1:
        return straight
    faces, cells = np.flatnonzero(mesh.face_curves >= 0), np.flatnonzero(mesh.cell_curves >= 0)
    face_bends = mesh.face_bends[mesh.face_curves[faces]] @ matrix
    if is_mirrored:
        shares = barycentric(dimension - 1, mesh.order)
        swapped = shares[:, [1, 0, 2][:dimension]]
        face_bends = face_bends[:, (swapped[:, None] == shares).all(axis=2).argmax(axis=1)]
    cell_bends = mesh.cell_bends[mesh.cell_curves[cells]] @ matrix
    return with_bends(straight, mesh.order, (faces, face_bends), (cells, cell_bends))


def _divided(mesh: Mesh, points: Floats, to_bend: Bools) -> tuple[Mesh, Ints]:
    """Return the straight mesh with these points and new simplices, and each face's old one.

    The cells marked in `to_bend` (n_cells,) will be curved, so their faces must have no slivers.
    """
    points = points[: mesh.face_points.max() + 1]  # those added inside cells are made anew
    faces = closed_faces(mesh)
    outer = measure_facets(points, faces.take(np.flatnonzero(mesh.face_cells[:, 1] < 0)))
    volume = ((outer.centres - points[0, :, None]) * outer.normals * outer.measures).sum()
    kept = _kept(replace(mesh, face_start=faces.start, face_points=faces.flat), volume < 0)
    kept["point_fields"] = {name: own[: len(points)] for name, own in mesh.point_fields.items()}
    faces = Ragged(kept["face_start"], kept["face_points"])
    cells, facets = Ragged(mesh.cell_start, kept["cell_faces"]), measure_facets(points, faces)
    shells = outward_shells(faces, mesh.face_cells, cells)
    if mesh.dimension == 2:
        areas, centres = measure_polygons(points, shells.loops)
        _require_extent(facets, areas, cells, points)
        kept["cell_simplex_start"], kept["cell_simplices"] = triangulate(points, shells.loops)
        kept["cell_corners"] = convex_quadrilaterals(points, shells.loops)
        return _measured(kept, points, facets, areas, centres), np.arange(len(faces))
    warped = facets.warps > FLATNESS * facets.sizes + round_off(points)
    is_blunt, flips = _blunt_faces(points, faces, facets)
    warped |= is_blunt & np.append(to_bend, False)[mesh.face_cells].any(axis=1)
    is_flat = ~np.logical_or.reduceat(warped[cells.flat], cells.start[:-1])
    kept["cell_corners"] = convex_hexahedra(points, shells, is_flat)

    def split(flipped: Bools | None) -> tuple[Mesh, Ints]:
        try:
            more, pieces, parent = split_warped(points, faces, facets, warped, flipped=flipped)
        except BadCell as error:
            raise BadCell(mesh.face_cells[error.cell, 0], TANGLED) from None
        return _solids(kept, more, pieces, parent), parent

    for flipped in (flips, None):  # by diagonals, and then by fans
        with suppress(BadCell):
            return split(flipped)
    return with_other_diagonals(split, points, faces, mesh.face_cells, cells, warped)


def _blunt_faces(points: Floats, faces: Ragged, facets: Facets) -> tuple[Bools, Bools]:
    """Return which faces have a corner that hardly turns, as one at a hanging node does.

    Also return the `flipped` of `split_warped` that cuts a quadrilateral through such a corner.
    """
    first, entries = faces.start[:-1], next_in_loop(faces.start)
    edges = gather(points, faces.following()) - gather(points, faces.flat)
    turns = np.empty(len(entries))
    turns[entries] = dot(cross(edges, edges[:, entries]), facets.normals[:, faces.owners])
    least = np.minimum.reduceat(turns, first) / np.maximum.reduceat(turns, first)
    flips = np.zeros(len(faces), dtype=bool)
    # `split_warped` sees to a corner that does not turn at all.
    rows = np.flatnonzero((faces.sizes == 4) & (least < _BLUNT) & (least > 1e-3))
    is_second = turns[first[rows, None] + np.arange(4)].argmin(axis=1) % 2 == 1
    flips[rows] = flips_to_first(points, faces, facets)[rows] ^ is_second
    return least < _BLUNT, flips


def _solids(kept: dict[str, Any], points: Floats, faces: Ragged, parent: Ints) -> Mesh:
    """Return the 3D mesh whose flat `faces` are the pieces of the old faces `parent`."""
    pieces, face_cells = starts(np.bincount(parent)), kept["face_cells"][parent]
    start, entries = take_rows(pieces, kept["cell_faces"])
    cells, facets = Ragged(start[kept["cell_start"]], entries), measure_facets(points, faces)
    try:
        triangles = triangulate(points, faces, facets.normals)
    except BadCell as error:
        raise BadCell(face_cells[error.cell, 0], TANGLED) from None
    signs = np.where(face_cells[cells.flat, 0] == cells.owners, 1.0, -1.0)
    solids = Solids(points, cells, signs, facets, *triangles)
    volumes, centres = measure_solids(solids)
    _require_extent(facets, volumes, cells, points)
    points, *tetrahedra = tetrahedralise(solids, kept["cell_corners"], volumes, centres)
    kept = kept | {"face_start": faces.start, "face_points": faces.flat, "face_cells": face_cells}
    kept |= {"cell_start": cells.start, "cell_faces": cells.flat}
    kept["face_simplex_start"], kept["face_simplices"] = triangles
    kept["cell_simplex_start"], kept["cell_simplices"] = tetrahedra
    for key in ("boundaries", "interfaces"):
        kept[key] = {name: take_rows(pieces, own)[1] for name, own in kept[key].items()}
    return _measured(kept, points, facets, volumes, centres)
