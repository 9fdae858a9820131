"""This module carries a refined mesh's forest over to an affine image of that mesh."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rheoforge.arrays import Ragged, starts
from rheoforge.runtime.mesh.geometry import round_off
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.refinement.forest import Forest
from rheoforge.runtime.mesh.refinement.shapes import SHAPES


def with_moved_forest(mesh: Mesh, moved: Mesh) -> Mesh:
    """Return the `moved` mesh with the forest of `mesh`, if the move was affine.

    Any other move takes hanging points off their edges, and so makes true corners of them.
    """
    if moved.points.shape != mesh.points.shape or moved.cell_bends.shape != mesh.cell_bends.shape:
        return moved
    if not np.array_equal(moved.cell_simplices, mesh.cell_simplices):
        return moved
    old, new = mesh.points - mesh.points[0], moved.points - moved.points[0]
    matrix = np.linalg.lstsq(old, new, rcond=None)[0]
    matrix += np.linalg.lstsq(old, new - old @ matrix, rcond=None)[0]  # for the last digits
    noise = 4 * (round_off(moved.points) + round_off(mesh.points) * np.abs(matrix).max())
    if np.abs(old @ matrix - new).max() > noise:
        return moved
    forest, rows = Forest.from_arrays(mesh.forest), mesh.forest["point_rows"]
    places = moved.points[0] + (forest.points.places - mesh.points[0]) @ matrix
    places[rows] = moved.points + (forest.points.places[rows] - mesh.points) @ matrix
    forest.points.places = places
    if np.linalg.det(matrix) < 0:
        forest = _mirrored(forest)
    return replace(moved, forest=mesh.forest | forest.to_arrays())


def _mirrored(forest: Forest) -> Forest:
    """Return the forest with every face, side and cell listed the other way round."""
    cells, faces, dimension = forest.cells, forest.faces, forest.points.dimension
    corners = cells.corners.copy()
    for kind, shape in enumerate(SHAPES[dimension]):
        rows = np.flatnonzero(cells.kinds == kind)
        corners[rows, : shape.size] = corners[rows][:, shape.mirror]
    sides = Ragged(starts(cells.side_sizes.flat), cells.side_points.flat)
    points = Ragged(cells.side_points.start, sides.reversed(sides.sizes > 0).flat)
    ranks = faces.ranks.max() - faces.ranks
    faces = replace(faces, loops=faces.loops.reversed(faces.loops.sizes > 0), ranks=ranks)
    if dimension == 2:  # a polygon's sides are listed in order round it
        points = cells.side_points.reversed(cells.side_points.sizes > 0)
    return replace(forest, cells=replace(cells, corners=corners, side_points=points), faces=faces)
