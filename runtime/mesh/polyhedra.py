"""This module measures polyhedra with flat faces, and divides them into tetrahedra.

A cell is a sum of signed pyramids from an apex a to its faces F. With the outward normal n_F, the
centroid x_F and the height h_F = n_F . (x_F - a),

    V_F = h_F |F| / 3,    volume = sum V_F,    centroid = a + (3/4) sum V_F (x_F - a) / volume.

If no height is negative, the cell is star-shaped about a, and the cones from a to the triangles of
its faces are tetrahedra that fill it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, Ragged, gather_rows, owners, run_heads, take_rows
from rheoforge.runtime.mesh.convex import tetrahedra_inside
from rheoforge.runtime.mesh.geometry import (
    FLATNESS,
    Facets,
    cache_chunks,
    cross,
    dot,
    gather,
    round_off,
    safe_divide,
)
from rheoforge.runtime.mesh.polygons import TANGLED
from rheoforge.runtime.mesh.shells import BadCell, Shells

_APEX_TRIES = 8
MAX_CUT_CELLS = 20_000
_FIVE_TETS = np.array([[0, 1, 2, 4], [3, 2, 1, 7], [5, 1, 4, 7], [6, 4, 2, 7], [1, 2, 4, 7]])


@dataclass(frozen=True, eq=False)
class Solids:
    """This holds polyhedra with flat, triangulated faces.

    Each row of `cells` lists a cell's faces. For each such entry, `signs` is 1 if the face's normal
    points out of the cell and -1 if it points in. `triangle_start` cuts `triangles` (n, 3) by face.
    """

    points: Floats
    cells: Ragged
    signs: Floats
    facets: Facets
    triangle_start: Ints
    triangles: Ints

    def corner(self, faces: Ints) -> Ints:
        """Return the index of one corner of each face."""
        return self.triangles[:, 0][self.triangle_start[faces]]

    def heights(self, cells: Ints, apexes: Floats) -> tuple[Ints, Ints, Floats]:
        """Return a start array, the cells' faces, and each face's height over `apexes` (3, n)."""
        start, entries = take_rows(self.cells.start, cells)
        faces = self.cells.flat[entries]
        reach = gather(self.points, self.corner(faces)) - np.repeat(apexes, np.diff(start), axis=1)
        normals = self.facets.normals.take(faces, axis=1)
        return start, faces, self.signs[entries] * dot(normals, reach)

    def surface(self, faces: Ints) -> tuple[Ints, Ints]:
        """Return a start array and the triangles (n, 3) of the faces."""
        start, entries = take_rows(self.triangle_start, faces)
        return start, self.triangles.take(entries, axis=0)


def measure_solids(solids: Solids) -> tuple[Floats, Floats]:
    """Return the volumes (n,) and the centroids (3, n) of the cells."""
    n = len(solids.cells)
    volumes, centres = np.empty(n), np.empty((3, n))
    apexes = gather(solids.points, solids.corner(solids.cells.flat[solids.cells.start[:-1]]))
    for part in cache_chunks(n):
        start, faces, heights = solids.heights(np.arange(n)[part], apexes[:, part])
        pyramids = heights * solids.facets.measures[faces] / 3
        reach = solids.facets.centres.take(faces, axis=1)
        reach -= np.repeat(apexes[:, part], np.diff(start), axis=1)
        volumes[part] = np.add.reduceat(pyramids, start[:-1])
        moments = np.add.reduceat(pyramids * reach, start[:-1], axis=1)
        centres[:, part] = apexes[:, part] + 0.75 * safe_divide(moments, volumes[part])
    return volumes, centres


def convex_hexahedra(points: Floats, shells: Shells, flat: Bools) -> Ints:
    """Return `Mesh.cell_corners` (n_cells, 8); `flat` marks the cells with no warped side.

    A hexahedron counts as convex if its trilinear map has a positive Jacobian at every corner.
    """
    result = np.full((len(shells), 8), -1)
    cell_points = shells.cell_points
    all_quads = np.logical_and.reduceat(shells.sides.sizes == 4, shells.start[:-1])
    cells = np.flatnonzero(flat & all_quads & (cell_points.sizes == 24))
    columns = np.ascontiguousarray(points.T)
    for part in cache_chunks(len(cells)):
        sides = cell_points.flat[cell_points.start[cells[part]] + np.arange(24)[:, None]]
        sides = sides.reshape(6, 4, -1)
        base, walls = sides[0], sides[1:]
        before, after = walls[:, [3, 0, 1, 2]], walls[:, [1, 2, 3, 0]]
        # The wall that shares a base edge runs along it backwards, and then rises.
        top = np.array(
            [
                np.where((walls == base[i]) & (before == base[(i + 1) % 4]), after, -1).max((0, 1))
                for i in range(4)
            ]
        )
        indices = np.concatenate([base[[0, 3, 1, 2]], top[[0, 3, 1, 2]]])
        x = columns.take(indices, axis=1).reshape(3, 2, 2, 2, -1)
        jacobians = dot(cross(np.diff(x, axis=3), np.diff(x, axis=2)), np.diff(x, axis=1))
        convex = jacobians.min((0, 1, 2)) > 1e-9 * np.abs(jacobians).max((0, 1, 2))
        result[cells[part]] = np.where(convex & (top >= 0).all(axis=0), indices, -1).T
    return result


def tetrahedralise(
    solids: Solids, corners: Ints, volumes: Floats, centres: Floats
) -> tuple[Floats, Ints, Ints]:
    """Return the points with any that were added, a start array, and tetrahedra (n, 4) by cell.

    A convex hexahedron is cut into five. Any other cell is coned from the first apex about which it
    is star-shaped: one of its corners, its centroid, or the Chebyshev centre of its kernel. A cell
    that is not star-shaped at all is cut up by planes.
    """
    sizes = np.maximum.reduceat(solids.facets.sizes[solids.cells.flat], solids.cells.start[:-1])
    noise = 2 * (FLATNESS * sizes + round_off(solids.points))
    hexes, left = np.flatnonzero(corners[:, 0] >= 0), np.flatnonzero(corners[:, 0] < 0)
    rows = [np.repeat(hexes, 5)]
    tets = [corners[hexes].take(_FIVE_TETS.ravel(), axis=1).reshape(-1, 4)]
    points = solids.points

    def cone(apexes: Ints) -> Ints:
        """Cone the remaining cells that are star-shaped about their apex, and return the rest."""
        start, faces, heights = solids.heights(left, gather(points, apexes))
        row = owners(start)
        floor = noise[left][row]
        solid = heights > floor
        seen = np.logical_and.reduceat(heights >= -floor, start[:-1])
        seen &= np.logical_or.reduceat(solid, start[:-1])
        used = seen[row] & solid
        cut, bases = solids.surface(faces[used])
        row = np.repeat(row[used], np.diff(cut))
        rows.append(left[row])
        tets.append(np.column_stack([apexes[row], bases]))
        return left[~seen]

    if len(left):
        left = cone(solids.corner(solids.cells.flat[solids.cells.start[left]]))
    if len(left):
        candidates = np.zeros((_APEX_TRIES, len(corners)), dtype=np.int64)
        candidates[:, left] = _corners_by_valence(solids, left)
        for apexes in candidates:
            left = cone(apexes[left]) if len(left) else left
    if len(left):
        points = np.concatenate([points, centres[:, left].T])
        left = cone(len(points) - len(left) + np.arange(len(left)))
    if len(left) > MAX_CUT_CELLS:
        raise BadCell(left[0], f"is one of more than {MAX_CUT_CELLS} that are far from convex")
    if len(left):
        points = np.concatenate([points, _chebyshev_centres(solids, left, centres, sizes)])
        left = cone(len(points) - len(left) + np.arange(len(left)))
    added, count = [points], len(points)
    for cell in left.tolist():
        pieces = _partition_cell(solids, cell, volumes[cell], noise[cell])
        rows.append(np.full(len(pieces), cell))
        tets.append(count + np.arange(4 * len(pieces)).reshape(-1, 4))
        added.append(pieces.reshape(-1, 3))
        count += 4 * len(pieces)
    return np.concatenate(added), *gather_rows(len(corners), rows, tets)


def _corners_by_valence(solids: Solids, cells: Ints) -> Ints:
    """Return each cell's corners (tries, n) that belong to the most triangles.

    As apexes they give the fewest tetrahedra, since the triangles that touch an apex give none.
    """
    faces = solids.cells.take(cells)
    cut, triangles = solids.surface(faces.flat)
    row, point = owners(3 * cut[faces.start]), triangles.ravel()
    keys = row * len(solids.points) + point
    order = np.argsort(keys, kind="stable")
    heads = np.flatnonzero(run_heads(keys[order]))
    first, uses = order[heads], np.diff(heads, append=len(keys))
    first = first[np.lexsort((first, -uses, row[first]))]
    start = np.searchsorted(row[first], np.arange(len(cells) + 1))
    tries: Ints = start[:-1] + np.arange(_APEX_TRIES)[:, None] % np.diff(start)
    return point[first][tries]


def _chebyshev_centres(solids: Solids, cells: Ints, centres: Floats, sizes: Floats) -> Floats:
    """Return, for each cell, the point (n, 3) that is furthest behind the planes of all its faces.

    The linear program is to maximise r subject to n_F . (x - centroid) + r <= h_F for each face F.
    """
    from scipy.optimize import linprog
    from scipy.sparse import csr_array

    points = centres[:, cells].T.copy()
    for part in cache_chunks(len(cells), 50):  # one block-diagonal program serves many cells
        chosen = cells[part]
        start, faces, heights = solids.heights(chosen, centres[:, chosen])
        row, signs = owners(start), solids.signs[take_rows(solids.cells.start, chosen)[1]]
        planes = np.column_stack([(solids.facets.normals[:, faces] * signs).T, np.ones(len(row))])
        columns = (4 * row[:, None] + np.arange(4)).ravel()
        matrix: Any = csr_array((planes.ravel(), columns, 4 * np.arange(len(row) + 1)))
        depth = np.tile([0, 0, 0, -1], len(chosen))
        best = linprog(depth, matrix, heights / sizes[chosen][row], bounds=(None, None)).x
        if best is not None:
            points[part] += best.reshape(-1, 4)[:, :3] * sizes[chosen, None]
    return points


def _partition_cell(solids: Solids, cell: int, volume: float, noise: float) -> Floats:
    """Return tetrahedra (n, 4, 3) for a cell that is not star-shaped, and check their volume."""
    entries = np.arange(*solids.cells.start[cell : cell + 2])
    faces = solids.cells.flat[entries]
    cut, triangles = solids.surface(faces)
    normals = (solids.facets.normals[:, faces] * solids.signs[entries]).T[owners(cut)]
    origin = solids.points[triangles[0, 0]]
    pieces = tetrahedra_inside(solids.points[triangles] - origin, normals, noise)
    if pieces is None:
        raise BadCell(cell, "is too intricate to cut into tetrahedra")
    shares = np.abs(np.linalg.det(pieces[:, 1:] - pieces[:, :1])) / (6 * volume)
    if abs(shares.sum() - 1) > 4 * noise * solids.facets.measures[faces].sum() / volume:
        raise BadCell(cell, TANGLED)
    result: Floats = pieces[shares > 1e-14] + origin
    return result
