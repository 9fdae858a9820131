"""This module turns a `RawMesh` into a checked `Mesh`.

It scales the points, and makes the cells meet face to face. It then numbers the faces, splits
warped ones, measures faces and cells and divides them into simplices. It resolves the named groups
and checks that no cells overlap. Last, it bends the simplices to follow any higher-order elements.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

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
from rheoforge.errors import InputError, finite_number, located
from rheoforge.runtime.mesh import topology
from rheoforge.runtime.mesh.frozen import sealed
from rheoforge.runtime.mesh.geometry import (
    FLATNESS,
    Facets,
    gather,
    measure_facets,
    measure_polygons,
    norm,
    place,
    round_off,
)
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.mesh import Mesh, boundary_faces
from rheoforge.runtime.mesh.notes import with_notes
from rheoforge.runtime.mesh.polygons import TANGLED, convex_quadrilaterals, triangulate
from rheoforge.runtime.mesh.raw import RawMesh
from rheoforge.runtime.mesh.shells import BadCell, Shells

# Fourth powers of lengths, and their inverses, must stay within double precision.
LARGEST, _SMALLEST = 1e50, 1e-50
_ROUNDING_WARP = 1e-6  # a warp below this fraction of the face's size is put down to rounding
_CURVED_HINT = ". Curved cells must also be sound with straight edges, so refine there"


def build(
    raw: RawMesh, source: str, scale: float, axisymmetric: bool, *, conforming: bool = False
) -> Mesh:
    """Check, repair and measure a raw mesh, and log a warning for each repair.

    `source` is the mesh's name in messages. With `conforming`, the caller promises that the cells
    are oriented outward and meet face to face, so the repairs are skipped.
    """
    if not isinstance(axisymmetric, bool | np.bool_):
        raise InputError(f"axisymmetric must be true or false, not {axisymmetric!r:.60}")
    axisymmetric = bool(axisymmetric) or raw.axisymmetric
    points = given = _coordinates(raw, scale, axisymmetric)
    shells, dimension, named, baffles = raw.shells, raw.dimension, {}, joined([])
    to_bend = bool(raw.higher_order)
    try:
        if conforming:
            partner = topology.match_sides(points, shells)
        else:
            from rheoforge.runtime.mesh.repair import repaired

            shells = topology.without_collapsed(shells, dimension)
            named = _named_sides(raw, shells) | raw.patches
            points, shells, partner, baffles = repaired(raw, points, shells, named)
        if dimension == 2:
            mesh, face_sides = _plane_mesh(points, shells, partner)
        else:
            # After a repair, snapping could move a hanging node off its edge.
            may_snap = not conforming and len(shells.sides) == len(raw.shells.sides)
            mesh, face_sides = _solid_mesh(
                points, shells, partner, may_snap=may_snap, to_bend=to_bend
            )
    except BadCell as error:
        hint = _CURVED_HINT if to_bend and "tangled" in str(error) else ""
        raise InputError(f"{raw.shells.describe(points, error.cell)} {error}{hint}") from None
    origins = np.where(face_sides >= 0, shells.origin[face_sides], -1)
    boundaries, interfaces = _named_faces(raw, mesh, named, origins)
    mesh = replace(
        mesh,
        boundaries=boundaries,
        interfaces=interfaces,
        regions={name: distinct(cells) for name, cells in raw.regions.items()},
        cell_fields=raw.cell_fields,
        point_fields=raw.point_fields,
        axisymmetric=axisymmetric,
        source=source,
        scale=float(scale),
        patch_types=raw.patch_types,
        patch_partners=raw.patch_partners,
    )
    if conforming:
        return mesh if dimension == 2 else _without_unused_points(mesh)
    from rheoforge.runtime.mesh.overlap import check_boundary

    mesh = _without_unused_points(mesh)
    raw.notes += check_boundary(mesh, mask(len(partner), baffles)[face_sides[:, 0]])
    if to_bend:
        from rheoforge.runtime.mesh.curving import curved

        mended = shells.cell_points.sizes != raw.shells.cell_points.sizes
        mesh, remarks = curved(mesh, raw, given, origins, mended)
        raw.notes += remarks
    return with_notes(mesh, *raw.notes)


def _coordinates(raw: RawMesh, scale: float, axisymmetric: bool) -> Floats:
    """Return the scaled and checked points (n, dim).

    Points that no cell uses are moved onto a used one, so that they cannot affect any check.
    """
    with located("scale"):
        factor = finite_number(scale)
    if factor <= 0:
        raise InputError(f"scale must be positive, not {scale}")
    if raw.points.shape[1] not in (raw.dimension, 3):
        raise InputError(f"{raw.dimension}D cells have {raw.points.shape[1]}D points")
    used = np.zeros(len(raw.points), dtype=bool)
    for indices in (raw.shells.sides.flat, *(b.nodes for b in raw.higher_order)):
        used[indices] = True
    if not used.any():
        raise InputError("the cells have no points")
    with np.errstate(over="ignore", invalid="ignore"):
        points = np.where(used[:, None], raw.points, raw.points[used.argmax()]) * factor
    if not np.abs(points).max() < LARGEST:
        wrong = np.flatnonzero(used & ~(np.abs(points) < LARGEST).all(axis=1))[0]
        raise InputError(
            f"point {wrong} (counted from 0) is at {place(points[wrong])}; "
            f"coordinates must be finite and below {LARGEST:g}"
        )
    extents = np.array([np.ptp(column) for column in points.T])
    if extents.max() < _SMALLEST:
        raise InputError(f"the mesh is degenerate: it is less than {_SMALLEST:g} across")
    if points.shape[1] > raw.dimension:
        if extents[2] > 1e-7 * extents.max() + round_off(points):
            raise InputError(
                "the cells are 2D but do not lie in a plane of constant z. Turn a 2D mesh into "
                "that plane; a 3D mesh from Gmsh needs a Physical Volume and `gmsh -3`"
            )
        points = np.ascontiguousarray(points[:, :2])
    if axisymmetric:
        if raw.dimension != 2:
            raise InputError("an axisymmetric mesh must be 2D: x is the axis and y the radius")
        radius = points[:, 1]
        radius[np.abs(radius) <= 1e-10 * extents[1] + round_off(points)] = 0.0
        corners = raw.shells.sides.flat  # an edge that only bulges across is straightened later
        if radius[corners].min() < 0:
            lowest = place(points[corners[radius[corners].argmin()]])
            raise InputError(f"y is the radius of an axisymmetric mesh, but a point is at {lowest}")
    return points


def _named_sides(raw: RawMesh, shells: Shells) -> dict[str, Ints]:
    """Return the indices of the raw mesh's sides that match each group in `raw.facets`."""
    if not raw.facets:
        return {}
    listed = Ragged.join(list(raw.facets.values()))
    listed = listed.keep(listed.flat != listed.following())
    touched = mask(len(raw.points), listed.flat)
    near = np.flatnonzero(
        np.logical_and.reduceat(touched[shells.sides.flat], shells.sides.start[:-1])
    )
    found = look_up(topology.set_hashes(shells.sides.take(near)), topology.set_hashes(listed))
    cuts = np.cumsum([len(facets) for facets in raw.facets.values()])[:-1]
    result = {}
    for name, sides in zip(raw.facets, np.split(found, cuts), strict=True):
        if lost := int((sides < 0).sum()):
            raw.notes.append(
                f"{lost} of the {len(sides)} elements of group {name!r:.60} are no cell's face, "
                "and are left out"
            )
        result[name] = shells.origin[near[sides[sides >= 0]]]
    return result


def _named_faces(
    raw: RawMesh, mesh: Mesh, named: dict[str, Ints], origins: Ints
) -> tuple[dict[str, Ints], dict[str, Ints]]:
    """Return the boundary faces of each named group, and then its interior faces.

    `origins` (n_faces, 2) gives the raw mesh's sides from which each face came, or -1.
    """
    outer = boundary_faces(mesh)
    groups = {}
    for name, sides in named.items():
        member = mask(len(raw.shells.sides) + 1, sides)  # the extra entry serves the index -1
        groups[name] = np.flatnonzero(member[origins[:, 0]] | member[origins[:, 1]])
    corners = raw.shells.sides.take(origins[outer, 0])
    for name, indices in raw.point_sets.items():
        member = mask(len(raw.points), indices)
        groups.setdefault(
            name, outer[np.logical_and.reduceat(member[corners.flat], corners.start[:-1])]
        )
    for name, selector in raw.selectors.items():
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
    """Number the faces in the order in which the cells first list them.

    Return the sides (n_faces, 2) and cells (n_faces, 2) of each face, and the face of each side.
    """
    leading = (partner < 0) | (partner > np.arange(len(partner)))
    first = np.flatnonzero(leading)
    number = np.cumsum(leading) - 1
    face_sides = np.stack([first, partner[first]], axis=1)
    face_cells = np.append(shells.cell_of_side, -1)[face_sides]
    return face_sides, face_cells, np.where(leading, number, number[partner])


def _mesh_of(**arrays: Any) -> Mesh:
    """Make a mesh of arrays that nothing else will change, which spares it from copying them."""
    members: dict[str, Any] = {name: sealed(array) for name, array in arrays.items()}
    return Mesh(**members)


def _face_arrays(faces: Ragged, face_cells: Ints, facets: Facets) -> dict[str, Any]:
    """Return the arguments of `Mesh` that describe the faces in the same way in 2D and 3D."""
    return {
        "face_start": faces.start,
        "face_points": faces.flat,
        "face_cells": face_cells,
        "face_measures": facets.measures,
        "face_centres": np.ascontiguousarray(facets.centres.T),
        "face_normals": np.ascontiguousarray(facets.normals.T),
    }


def _require_measures(areas: Floats, face_cells: Ints, volumes: Floats | None = None) -> None:
    """Raise `BadCell` unless all areas and volumes are positive."""
    if not areas.min() > 0:
        raise BadCell(face_cells[areas.argmin(), 0], "is degenerate: a face has no extent")
    if volumes is not None and not volumes.min() > 0:
        raise BadCell(volumes.argmin(), TANGLED)


def _plane_mesh(points: Floats, shells: Shells, partner: Ints) -> tuple[Mesh, Ints]:
    """Return the 2D mesh, still without names, and the sides (n_faces, 2) of each face."""
    face_sides, face_cells, cell_faces = _faces(shells, partner)
    faces, loops = shells.sides.take(face_sides[:, 0]), shells.loops
    facets = measure_facets(points, faces)
    areas, centres = measure_polygons(points, loops)
    _require_measures(facets.measures, face_cells, areas)
    simplex_start, simplices = triangulate(points, loops)
    mesh = _mesh_of(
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
    """Return which faces are further from flat than rounding explains."""
    return facets.warps > FLATNESS * facets.sizes + round_off(points)


def _solid_mesh(
    points: Floats, shells: Shells, partner: Ints, *, may_snap: bool, to_bend: bool
) -> tuple[Mesh, Ints]:
    """Return the 3D mesh, still without names, and the sides (n_faces, 2) of each face.

    Warped faces are split into triangles. With `may_snap`, nearly equal coordinates are first made
    equal, if that flattens more than half of those faces. With `to_bend`, quadrilaterals are cut
    so that curved cells need few tetrahedra.
    """
    from rheoforge.runtime.mesh.polyhedra import convex_hexahedra
    from rheoforge.runtime.mesh.warp import (
        flips_to_first,
        from_lowest,
        snap_coordinates,
        split_warped,
    )

    face_sides, face_cells, cell_faces = _faces(shells, partner)
    faces = shells.sides.take(face_sides[:, 0])
    faces = from_lowest(points, faces) if to_bend else faces
    facets = measure_facets(points, faces)
    _require_measures(facets.measures, face_cells)
    warped = _warped(points, facets)
    if may_snap and (warped & (facets.warps < _ROUNDING_WARP * facets.sizes)).any():
        shortest = norm(gather(points, faces.flat) - gather(points, faces.following())).min()
        moved = snap_coordinates(points, min(_ROUNDING_WARP * facets.sizes.max(), 1e-3 * shortest))
        measured = measure_facets(moved, faces)
        if 2 * _warped(moved, measured).sum() < warped.sum():
            points, facets, warped = moved, measured, _warped(moved, measured)
    flat = ~np.logical_or.reduceat(warped[cell_faces], shells.start[:-1])
    corners = convex_hexahedra(points, shells, flat)
    if flat.all():
        cells = Ragged(shells.start, cell_faces)
        return _flat_faced(points, faces, face_cells, facets, cells, corners), face_sides

    def split(flipped: Bools | None) -> tuple[Mesh, Ints]:
        """Build the mesh with its warped faces cut into triangles."""
        try:
            more, pieces, parent = split_warped(points, faces, facets, warped, flipped=flipped)
        except BadCell as error:
            raise BadCell(face_cells[error.cell, 0], TANGLED) from None
        start, entries = take_rows(starts(np.bincount(parent)), cell_faces)
        cells, measured = Ragged(start[shells.start], entries), measure_facets(more, pieces)
        mesh = _flat_faced(more, pieces, face_cells[parent], measured, cells, corners)
        return mesh, face_sides[parent]

    if to_bend:
        with suppress(BadCell):
            return split(flips_to_first(points, faces, facets))
    try:
        return split(np.zeros(len(faces), dtype=bool))
    except BadCell:
        # Opposite faces of a thin cell can cross if their diagonals differ; fans follow the warp.
        with suppress(BadCell):
            return split(None)
    from rheoforge.runtime.mesh.untangle import with_other_diagonals

    cells = Ragged(shells.start, cell_faces)
    return with_other_diagonals(split, points, faces, face_cells, cells, warped)


def _flat_faced(
    points: Floats, faces: Ragged, face_cells: Ints, facets: Facets, cells: Ragged, corners: Ints
) -> Mesh:
    """Measure and tetrahedralise cells whose faces are all flat, and return them as a mesh."""
    from rheoforge.runtime.mesh.polyhedra import Solids, measure_solids, tetrahedralise

    try:
        triangle_start, triangles = triangulate(points, faces, facets.normals)
    except BadCell as error:
        raise BadCell(face_cells[error.cell, 0], TANGLED) from None
    signs = np.where(face_cells[:, 0][cells.flat] == owners(cells.start), 1.0, -1.0)
    solids = Solids(points, cells, signs, facets, triangle_start, triangles)
    volumes, centres = measure_solids(solids)
    _require_measures(facets.measures, face_cells, volumes)
    points, simplex_start, simplices = tetrahedralise(solids, corners, volumes, centres)
    return _mesh_of(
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
    """Drop the points that no face or simplex uses, and renumber the rest."""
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
