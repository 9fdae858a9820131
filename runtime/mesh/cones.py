"""This module divides solid cells into tetrahedra that match the triangles of their faces.

Straight cells need no such match. But a bent triangle bounds a cell only if a tetrahedron of the
cell is bent with it. Each cell becomes a cone from its lowest corner, if the quadrilaterals there
are all cut through that corner, and otherwise from a new point in its middle.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, Ragged, gather_rows, owners, take_rows
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.warp import heights

_THINNEST = 1e-3  # the least share of its cell's volume that a tetrahedron may have


def with_cones(
    mesh: Mesh, cells: Ints, middles: Floats, sides: Ints, *, centred: bool = False
) -> tuple[Mesh, Ints]:
    """Return the mesh with `cells` divided anew, and those of them that could not be.

    `middles` (n, 3) are the means of their corners. The faces that were cut from one side of a cell
    have the same number in `sides` (n_faces,). With `centred`, no cone starts from a corner.
    """
    faces = Ragged(mesh.cell_start, mesh.cell_faces).take(cells)
    cut, entries = take_rows(mesh.face_simplex_start, faces.flat)
    start, face = cut[faces.start], faces.flat[owners(cut)]
    row, triangles = owners(start), mesh.face_simplices[entries]
    corners = mesh.points[triangles]
    outward = np.where(mesh.face_cells[face, 0] == cells[row], 1.0, -1.0)[:, None]
    areas = outward * np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2

    def is_solid(apexes: Floats) -> Bools:
        volumes = np.einsum("nc,nc->n", areas, corners[:, 0] - apexes[row]) / 3
        return np.asarray(volumes > _THINNEST * mesh.cell_measures[cells[row]])

    lowest = triangles.ravel()[
        np.lexsort((heights(corners).ravel(), row.repeat(3)))[3 * start[:-1]]
    ]
    touches = (triangles == lowest[row, None]).any(axis=1)
    side = 2 * sides[face] + (outward[:, 0] > 0)
    is_beside = mask(side.max() + 1, side[touches])[side]
    fits = touches | (is_solid(mesh.points[lowest]) & ~is_beside)
    from_corner = np.logical_and.reduceat(fits, start[:-1]) & (not centred)
    from_middle = np.logical_and.reduceat(is_solid(middles), start[:-1]) & ~from_corner
    apexes = np.where(from_corner, lowest, len(mesh.points) + np.cumsum(from_middle) - 1)
    bases = from_middle[row] | (from_corner[row] & ~touches)
    home = owners(mesh.cell_simplex_start)
    kept = ~mask(mesh.n_cells, cells[from_corner | from_middle])[home]
    simplex_start, simplices = gather_rows(
        mesh.n_cells,
        [home[kept], cells[row[bases]]],
        [mesh.cell_simplices[kept], np.column_stack([apexes[row], triangles])[bases]],
    )
    points = np.concatenate([mesh.points, middles[from_middle]])
    mesh = replace(mesh, points=points, cell_simplex_start=simplex_start, cell_simplices=simplices)
    return mesh, cells[~from_corner & ~from_middle]
