"""From a draft to a checked mesh."""

from __future__ import annotations

import logging
from dataclasses import replace
from numbers import Real
from typing import Any, cast

import numpy as np

from rheoforge.arrays import (
    Bools,
    Floats,
    Ints,
    Ragged,
    distinct,
    joined,
    look_up,
    owners,
    starts,
    take_rows,
)
from rheoforge.errors import InputError
from rheoforge.runtime.mesh import topology
from rheoforge.runtime.mesh.draft import Draft
from rheoforge.runtime.mesh.geometry import (
    FLATNESS,
    Facets,
    at,
    measure_facets,
    measure_polygons,
    norm,
    place,
    round_off,
)
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.polygons import TANGLED, convex_quadrilaterals, tile_polygons
from rheoforge.runtime.mesh.shells import BadCell, Shells

log = logging.getLogger("rheoforge")

# Fourth powers of lengths, and their inverses, must stay within double precision.
_LARGEST, _SMALLEST = 1e50, 1e-50
_BARELY = 1e-6  # of a face's size: a warp that comes from rounding
_CURVED_HINT = ". If a curved edge cuts through it, refine there or set Mesh.HighOrderOptimize = 2"


def build(
    draft: Draft, source: str, scale: float, axisymmetric: bool, *, conforming: bool = False
) -> Mesh:
    """`conforming` promises outward cells that meet face to face, which saves the repairs."""
    points = _coordinates(draft, scale, axisymmetric)
    shells, dimension, named, walls = draft.shells, draft.dimension, {}, joined([])
    try:
        if conforming:
            partner = topology.match_sides(points, shells)
        else:
            from rheoforge.runtime.mesh.repair import repaired

            shells = topology.without_collapsed(shells, dimension)
            named = _named_sides(draft, shells) | draft.patches
            if draft.curves or draft.higher_order:
                from rheoforge.runtime.mesh.curves import dropped_curvature, with_chords

                draft.notes += dropped_curvature(points, draft.higher_order)
                if draft.curves:
                    points, shells = with_chords(draft, points, shells, named)
            points, shells, partner, walls = repaired(draft, points, shells, named)
        if dimension == 2:
            mesh, face_sides = _plane_mesh(points, shells, partner)
        else:
            # Moving a point could take a hanging node off its edge.
            tidy = not conforming and len(shells.sides) == len(draft.shells.sides)
            mesh, face_sides = _solid_mesh(points, shells, partner, tidy=tidy)
    except BadCell as error:
        hint = _CURVED_HINT if draft.curves and str(error) == TANGLED else ""
        raise InputError(f"{draft.shells.describe(points, error.cell)} {error}{hint}") from None
    origins = np.where(face_sides >= 0, shells.origin[face_sides], -1)
    boundaries, interfaces = _named_faces(draft, mesh, named, origins)
    mesh = replace(
        mesh,
        boundaries=boundaries,
        interfaces=interfaces,
        regions={name: distinct(cells) for name, cells in draft.regions.items()},
        cell_fields=draft.cell_fields,
        point_fields=draft.point_fields,
        axisymmetric=bool(axisymmetric),
        source=source,
    )
    if axisymmetric and mesh.points[mesh.face_points, 1].min() < 0:
        raise InputError("a curved edge crosses the axis y = 0 of an axisymmetric mesh")
    if conforming:
        return mesh if dimension == 2 else _without_unused_points(mesh)
    from rheoforge.runtime.mesh.overlap import check_boundary

    mesh = _without_unused_points(mesh)
    thin = np.bincount(walls, minlength=len(partner))[face_sides[:, 0]] > 0
    notes = tuple(f"{source}: {note}" for note in draft.notes + check_boundary(mesh, thin))
    for note in notes:
        log.warning(note)
    return replace(mesh, notes=notes)


def finite_number(value: object, name: str) -> float:
    if isinstance(value, bool) or not (
        isinstance(value, Real) and abs(cast(float, value)) < _LARGEST
    ):
        raise InputError(f"{name} must be a finite number, not {value!r:.60}")
    return float(value)


def _coordinates(draft: Draft, scale: float, axisymmetric: bool) -> Floats:
    """Scaled points of the mesh's dimension. Unused ones are moved out of harm's way."""
    if finite_number(scale, "scale") <= 0:
        raise InputError(f"scale must be positive, not {scale}")
    if not isinstance(axisymmetric, bool | np.bool_):
        raise InputError(f"axisymmetric must be true or false, not {axisymmetric!r:.60}")
    if draft.points.shape[1] not in (draft.dimension, 3):
        raise InputError(f"{draft.dimension}D cells have {draft.points.shape[1]}D points")
    used = np.zeros(len(draft.points), dtype=bool)
    for indices in (draft.shells.sides.flat, *draft.curves, *(b.nodes for b in draft.higher_order)):
        used[indices] = True
    if not used.any():
        raise InputError("the cells have no points")
    with np.errstate(over="ignore", invalid="ignore"):
        points = np.where(used[:, None], draft.points, draft.points[used.argmax()]) * float(scale)
    if not np.abs(points).max() < _LARGEST:
        wrong = np.flatnonzero(used & ~(np.abs(points) < _LARGEST).all(axis=1))[0]
        raise InputError(
            f"point {wrong} (counted from 0) is at {place(points[wrong])}; "
            f"coordinates must be finite and below {_LARGEST:g}"
        )
    extents = np.array([np.ptp(column) for column in points.T])
    if extents.max() < _SMALLEST:
        raise InputError(f"the mesh is degenerate: it is less than {_SMALLEST:g} across")
    if points.shape[1] > draft.dimension:
        if extents[2] > 1e-7 * extents.max() + round_off(points):
            raise InputError(
                "the cells are 2D but do not lie in a plane of constant z. Turn a 2D mesh into "
                "that plane; a 3D mesh from Gmsh needs a Physical Volume and `gmsh -3`"
            )
        points = np.ascontiguousarray(points[:, :2])
    if axisymmetric:
        if draft.dimension != 2:
            raise InputError("an axisymmetric mesh must be 2D: x is the axis and y the radius")
        radius = points[:, 1]
        radius[np.abs(radius) <= 1e-10 * extents[1] + round_off(points)] = 0.0
        if radius.min() < 0:
            lowest = place(points[radius.argmin()])
            raise InputError(f"y is the radius of an axisymmetric mesh, but a point is at {lowest}")
    return points


def _named_sides(draft: Draft, shells: Shells) -> dict[str, Ints]:
    """The sides of the file's cells that each group of facets lists."""
    if not draft.facets:
        return {}
    listed = Ragged.join(list(draft.facets.values()))
    listed = listed.keep(listed.flat != listed.following())
    touched = np.zeros(len(draft.points), dtype=bool)
    touched[listed.flat] = True
    near = np.flatnonzero(
        np.logical_and.reduceat(touched[shells.sides.flat], shells.sides.start[:-1])
    )
    found = look_up(topology.set_keys(shells.sides.take(near)), topology.set_keys(listed))
    cuts = np.cumsum([len(facets) for facets in draft.facets.values()])[:-1]
    result = {}
    for name, sides in zip(draft.facets, np.split(found, cuts), strict=True):
        if lost := int((sides < 0).sum()):
            draft.notes.append(
                f"{lost} of the {len(sides)} elements of group {name!r:.60} are no cell's face, "
                "and are left out"
            )
        result[name] = shells.origin[near[sides[sides >= 0]]]
    return result


def _named_faces(
    draft: Draft, mesh: Mesh, named: dict[str, Ints], origins: Ints
) -> tuple[dict[str, Ints], dict[str, Ints]]:
    """Each group's boundary faces, and its inner faces."""
    outer = np.flatnonzero(mesh.face_cells[:, 1] < 0)
    groups = {}
    for name, sides in named.items():
        member = np.zeros(len(draft.shells.sides) + 1, dtype=bool)
        member[sides] = True
        groups[name] = np.flatnonzero(member[origins[:, 0]] | member[origins[:, 1]])
    corners = draft.shells.sides.take(origins[outer, 0])
    for name, indices in draft.point_sets.items():
        member = np.zeros(len(draft.points), dtype=bool)
        member[indices] = True
        groups.setdefault(
            name, outer[np.logical_and.reduceat(member[corners.flat], corners.start[:-1])]
        )
    for name, selector in draft.selectors.items():
        chosen = np.asarray(selector(mesh.face_centres[outer]))
        if chosen.dtype != bool or chosen.shape != outer.shape:
            raise InputError(f"boundary {name!r} must give one truth value for each point")
        if not chosen.any():
            raise InputError(f"boundary {name!r} holds at the centre of no boundary face")
        groups[name] = outer[chosen]
    inner = mesh.face_cells[:, 1] >= 0
    return (
        {name: faces[~inner[faces]] for name, faces in groups.items() if not inner[faces].all()},
        {name: faces[inner[faces]] for name, faces in groups.items() if inner[faces].any()},
    )


def _faces(shells: Shells, partner: Ints) -> tuple[Ints, Ints, Ints]:
    """Each face's sides and cells, and each side's face. Faces are numbered as cells meet them."""
    leading = (partner < 0) | (partner > np.arange(len(partner)))
    first = np.flatnonzero(leading)
    number = np.cumsum(leading) - 1
    face_sides = np.stack([first, partner[first]], axis=1)
    face_cells = np.append(shells.cell_of_side, -1)[face_sides]
    return face_sides, face_cells, np.where(leading, number, number[partner])


def _face_arrays(faces: Ragged, face_cells: Ints, facets: Facets) -> dict[str, Any]:
    return {
        "face_start": faces.start,
        "face_points": faces.flat,
        "face_cells": face_cells,
        "face_measures": facets.measures,
        "face_centres": np.ascontiguousarray(facets.centres.T),
        "face_normals": np.ascontiguousarray(facets.normals.T),
    }


def _require_measures(areas: Floats, face_cells: Ints, volumes: Floats | None = None) -> None:
    if not areas.min() > 0:
        raise BadCell(face_cells[areas.argmin(), 0], "is degenerate: a face has no extent")
    if volumes is not None and not volumes.min() > 0:
        raise BadCell(volumes.argmin(), TANGLED)


def _plane_mesh(points: Floats, shells: Shells, partner: Ints) -> tuple[Mesh, Ints]:
    face_sides, face_cells, cell_faces = _faces(shells, partner)
    faces, loops = shells.sides.take(face_sides[:, 0]), shells.loops
    facets = measure_facets(points, faces)
    areas, centres = measure_polygons(points, loops)
    _require_measures(facets.measures, face_cells, areas)
    simplex_start, simplices = tile_polygons(points, loops)
    mesh = Mesh(
        points=np.ascontiguousarray(points),
        **_face_arrays(faces, face_cells, facets),
        cell_start=shells.start,
        cell_faces=cell_faces,
        face_simplex_start=np.arange(len(faces) + 1),
        face_simplices=faces.flat.reshape(-1, 2),
        cell_simplex_start=simplex_start,
        cell_simplices=simplices,
        cell_corners=convex_quadrilaterals(points, loops),
        cell_measures=areas,
        cell_centres=np.ascontiguousarray(centres.T),
    )
    return mesh, face_sides


def _warped(points: Floats, facets: Facets) -> Bools:
    return facets.warps > FLATNESS * facets.sizes + round_off(points)


def _solid_mesh(points: Floats, shells: Shells, partner: Ints, *, tidy: bool) -> tuple[Mesh, Ints]:
    from rheoforge.runtime.mesh.polyhedra import convex_hexahedra
    from rheoforge.runtime.mesh.warp import aligned, split_warped

    face_sides, face_cells, cell_faces = _faces(shells, partner)
    faces = shells.sides.take(face_sides[:, 0])
    facets = measure_facets(points, faces)
    _require_measures(facets.measures, face_cells)
    warped = _warped(points, facets)
    if tidy and (warped & (facets.warps < _BARELY * facets.sizes)).any():
        shortest = norm(at(points, faces.flat) - at(points, faces.following())).min()
        moved = aligned(points, min(_BARELY * facets.sizes.max(), 1e-3 * shortest))
        measured = measure_facets(moved, faces)
        if 2 * _warped(moved, measured).sum() < warped.sum():
            points, facets, warped = moved, measured, _warped(moved, measured)
    flat = ~np.logical_or.reduceat(warped[cell_faces], shells.start[:-1])
    corners = convex_hexahedra(points, shells, flat)
    if flat.all():
        cells = Ragged(shells.start, cell_faces)
        return _flat_faced(points, faces, face_cells, facets, cells, corners), face_sides

    def split(diagonals: bool) -> tuple[Mesh, Ints]:
        try:
            more, pieces, parent = split_warped(points, faces, facets, warped, diagonals=diagonals)
        except BadCell as error:
            raise BadCell(face_cells[error.cell, 0], TANGLED) from None
        start, entries = take_rows(starts(np.bincount(parent)), cell_faces)
        cells, measured = Ragged(start[shells.start], entries), measure_facets(more, pieces)
        mesh = _flat_faced(more, pieces, face_cells[parent], measured, cells, corners)
        return mesh, face_sides[parent]

    try:
        return split(diagonals=True)
    except BadCell:
        # Opposite faces of a thin cell can cross if their diagonals differ; fans follow the warp.
        return split(diagonals=False)


def _flat_faced(
    points: Floats, faces: Ragged, face_cells: Ints, facets: Facets, cells: Ragged, corners: Ints
) -> Mesh:
    from rheoforge.runtime.mesh.polyhedra import Solids, measure_solids, tile_solids

    try:
        triangle_start, triangles = tile_polygons(points, faces, facets.normals)
    except BadCell as error:
        raise BadCell(face_cells[error.cell, 0], TANGLED) from None
    signs = np.where(face_cells[:, 0][cells.flat] == owners(cells.start), 1.0, -1.0)
    solids = Solids(points, cells, signs, facets, triangle_start, triangles)
    volumes, centres = measure_solids(solids)
    _require_measures(facets.measures, face_cells, volumes)
    points, simplex_start, simplices = tile_solids(solids, corners, volumes, centres)
    return Mesh(
        points=np.ascontiguousarray(points),
        **_face_arrays(faces, face_cells, facets),
        cell_start=cells.start,
        cell_faces=cells.flat,
        face_simplex_start=triangle_start,
        face_simplices=triangles,
        cell_simplex_start=simplex_start,
        cell_simplices=simplices,
        cell_corners=corners,
        cell_measures=volumes,
        cell_centres=np.ascontiguousarray(centres.T),
    )


def _without_unused_points(mesh: Mesh) -> Mesh:
    used = np.zeros(len(mesh.points), dtype=bool)
    used[mesh.face_points] = used[mesh.cell_simplices] = True
    if used.all():
        return mesh
    number = np.append(np.cumsum(used) - 1, -1)
    return replace(
        mesh,
        points=mesh.points.compress(used, axis=0),
        face_points=number[mesh.face_points],
        face_simplices=number[mesh.face_simplices],
        cell_simplices=number[mesh.cell_simplices],
        cell_corners=number[mesh.cell_corners],
        point_fields={name: data[used[: len(data)]] for name, data in mesh.point_fields.items()},
    )
