"""This module builds the `Mesh` of a forest, and carries names and fields over to it."""

from __future__ import annotations

from dataclasses import replace
from math import factorial
from typing import Any

import numpy as np

from rheoforge.arrays import Floats, Ints, joined, owners, starts
from rheoforge.runtime.mesh.bending import with_bends
from rheoforge.runtime.mesh.frozen import sealed
from rheoforge.runtime.mesh.geometry import FLATNESS, dot, gather, measure_facets, round_off
from rheoforge.runtime.mesh.indices import carried_groups, mask
from rheoforge.runtime.mesh.locate import extended_to_added_points
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.notes import with_notes
from rheoforge.runtime.mesh.refinement.filling import flat_boxes
from rheoforge.runtime.mesh.refinement.forest import Faces, Forest, Points
from rheoforge.runtime.mesh.refinement.mapping import Map
from rheoforge.runtime.mesh.refinement.overlay import is_creased, unfolded
from rheoforge.runtime.mesh.refinement.planting import GMSH_ORDER
from rheoforge.runtime.mesh.refinement.shapes import BOX, signed_sizes
from rheoforge.runtime.mesh.refinement.shaping import Shaping
from rheoforge.runtime.mesh.warp import heights


def assembled(forest: Forest, order: int, before: Map, parents: Ints, model: Map | None) -> Mesh:
    """Return the forest's mesh, with the names and fields of the mesh `before`.

    The arguments are those of `Shaping`.
    """
    points, cells, dimension = forest.points, forest.cells, forest.points.dimension
    shaping = Shaping(forest, order, before, parents, model) if cells.is_mapped.any() else None
    if shaping:
        shaping.untangle()
    places = shaping.points if shaping else points.places
    loops, face_rows = forest.faces.loops, np.arange(len(forest.faces.loops))
    if len(points.creases):
        facets = measure_facets(places, loops)
        is_warped = facets.warps > FLATNESS * facets.sizes + round_off(places)
        loops, face_rows = unfolded(points, loops, is_warped & is_creased(points, loops))
    faces = replace(forest.faces.take(face_rows), loops=loops)
    triangles, rows = unfolded(points, loops, loops.sizes > 3)
    face_simplices = triangles.flat.reshape(-1, dimension)
    simplices = cells.simplices.flat.reshape(-1, dimension + 1)
    simplex_start = cells.simplices.start // (dimension + 1)
    is_used = mask(len(places), joined([loops.flat, cells.simplices.flat]))
    numbers, facets = np.append(np.cumsum(is_used) - 1, -1), measure_facets(places, loops)

    boxes = np.flatnonzero(cells.kinds == BOX)
    doubtful = cells.is_mapped[boxes] | (cells.simplices.sizes[boxes] != (6, 20)[dimension - 2])
    corners = np.full(cells.corners.shape, -1)
    corners[boxes] = cells.corners[boxes][:, GMSH_ORDER[: 2**dimension]]
    corners[boxes[doubtful][~flat_boxes(places, cells.corners[boxes[doubtful]])]] = -1
    cell_start, cell_faces = _cell_faces(points, faces, len(parents))
    measures, centres = _measured(places, simplex_start, simplices)
    arrays: dict[str, Any] = {
        "points": places[is_used],
        "face_start": loops.start,
        "face_points": numbers[loops.flat],
        "face_cells": faces.cells,
        "cell_start": cell_start,
        "cell_faces": cell_faces,
        "face_simplex_start": starts(np.bincount(rows)),
        "face_simplices": numbers[face_simplices],
        "cell_simplex_start": simplex_start,
        "cell_simplices": numbers[simplices],
        "cell_corners": numbers[corners],
        "face_measures": facets.measures,
        "face_centres": facets.centres.T,
        "face_normals": facets.normals.T,
        "cell_measures": measures,
        "cell_centres": centres,
    }
    arrays = {name: sealed(np.ascontiguousarray(own)) for name, own in arrays.items()}
    homes = np.zeros(len(places), dtype=np.int64)
    if before.mesh.point_fields:
        homes[loops.flat] = parents[faces.cells[loops.owners, 0]]
        homes[simplices] = parents[owners(simplex_start), None]
    mesh = Mesh(
        **arrays,
        **carried(before.mesh, parents, faces.origins),
        point_fields=point_fields(before, homes[is_used], points.places[is_used]),
    )
    if shaping and order > 1:
        mesh = with_bends(mesh, order, shaping.bends(face_simplices), shaping.bends(simplices))
    memory = forest.to_arrays() | {"point_rows": np.flatnonzero(is_used), "face_rows": face_rows}
    memory = {name: sealed(np.ascontiguousarray(own)) for name, own in memory.items()}
    return with_notes(replace(mesh, forest=memory), *(shaping.notes if shaping else ()))


def carried(mesh: Mesh, parents: Ints, origins: Ints) -> dict[str, Any]:
    """Return the names, cell fields and settings of a finer mesh, as arguments of `Mesh`.

    `parents` gives each of its cells' cell in `mesh`, and `origins` each face's face, or -1.
    """
    kept = ("axisymmetric", "source", "notes", "patch_types", "patch_partners", "scale")
    return {name: getattr(mesh, name) for name in kept} | {
        "boundaries": carried_groups(mesh.boundaries, mesh.n_faces, origins),
        "interfaces": carried_groups(mesh.interfaces, mesh.n_faces, origins),
        "regions": carried_groups(mesh.regions, mesh.n_cells, parents),
        "cell_fields": {name: own[parents] for name, own in mesh.cell_fields.items()},
    }


def point_fields(before: Map, cells: Ints, places: Floats) -> dict[str, Floats]:
    """Return the point fields of a mesh at `places` (n, dim), each in one of its `cells`."""
    mesh, fields = before.mesh, {}
    if mesh.point_fields:
        rows, shares = before.located(cells, places)
        for name, data in mesh.point_fields.items():
            values = extended_to_added_points(mesh, data)[mesh.cell_simplices[rows]]
            # A missing value must not spread from a corner that has no share.
            is_idle = ~np.isfinite(values) & (np.abs(shares) < 1e-9)
            fields[name] = (shares * np.where(is_idle, 0.0, values)).sum(axis=1)
    return fields


def _cell_faces(points: Points, faces: Faces, count: int) -> tuple[Ints, Ints]:
    """List each cell's faces side by side, so that a polygon's come in order round it."""
    face, slot = np.nonzero(faces.cells >= 0)
    cells = faces.cells[face, slot]
    keys = cells * (faces.ranks.max() + 1) + faces.ranks[face, slot]
    order = np.argsort(keys, kind="stable")
    is_tied = np.diff(keys[order]) == 0
    rows = np.flatnonzero(np.append(is_tied, False) | np.append(False, is_tied))
    if len(tied := order[rows]):
        facets = measure_facets(points.places, faces.loops.take(face[tied]))
        if points.dimension == 2:
            group = np.searchsorted(keys[tied], keys[tied])
            along = dot(
                (facets.centres - facets.centres[:, group])[::-1], facets.normals * [[1], [-1]]
            )
            along *= 1 - 2 * slot[tied]
        else:
            along = heights(facets.centres.T)
        order[rows] = tied[np.lexsort((along, keys[tied]))]
    return starts(np.bincount(cells, minlength=count)), face[order]


def _measured(places: Floats, start: Ints, simplices: Ints) -> tuple[Floats, Floats]:
    """Return the measures (n,) and centroids (n, dim) of cells, from their straight simplices."""
    sizes = np.abs(signed_sizes(places, simplices)) / factorial(places.shape[1])
    measures, middles = np.add.reduceat(sizes, start[:-1]), gather(places, simplices.T).mean(axis=1)
    return measures, (np.add.reduceat(sizes * middles, start[:-1], axis=1) / measures).T
