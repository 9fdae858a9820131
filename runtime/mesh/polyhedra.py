"""Measuring polyhedra with flat faces, and tiling them with tetrahedra that lie inside."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, Ragged, gather_rows, owners, run_heads, take_rows
from rheoforge.runtime.mesh.convex import tetrahedra_inside
from rheoforge.runtime.mesh.geometry import (
    FLATNESS,
    Facets,
    at,
    cross,
    dot,
    in_cache,
    ratio,
    round_off,
)
from rheoforge.runtime.mesh.polygons import TANGLED
from rheoforge.runtime.mesh.shells import BadCell, Shells

_APEX_TRIES = 8
MAX_CUT_CELLS = 20_000
_FIVE_TETS = np.array([[0, 1, 2, 4], [3, 2, 1, 7], [5, 1, 4, 7], [6, 4, 2, 7], [1, 2, 4, 7]])


@dataclass(frozen=True, eq=False)
class Solids:
    """Cells by their flat faces. `signs` is 1 where an entry's normal points outward, else -1."""

    points: Floats
    cells: Ragged
    signs: Floats
    facets: Facets
    triangle_start: Ints
    triangles: Ints

    def corner(self, faces: Ints) -> Ints:
        return self.triangles[:, 0][self.triangle_start[faces]]

    def heights(self, cells: Ints, apexes: Floats) -> tuple[Ints, Ints, Floats]:
        """For each face of the cells: a `start` array, the face, its height over the apex."""
        start, entries = take_rows(self.cells.start, cells)
        faces = self.cells.flat[entries]
        reach = at(self.points, self.corner(faces)) - np.repeat(apexes, np.diff(start), axis=1)
        normals = self.facets.normals.take(faces, axis=1)
        return start, faces, self.signs[entries] * dot(normals, reach)

    def surface(self, faces: Ints) -> tuple[Ints, Ints]:
        """The triangles of the faces, after a `start` array."""
        start, entries = take_rows(self.triangle_start, faces)
        return start, self.triangles.take(entries, axis=0)


def measure_solids(solids: Solids) -> tuple[Floats, Floats]:
    """Volumes and centroids (3, n), as sums of signed pyramids."""
    n = len(solids.cells)
    volumes, centres = np.empty(n), np.empty((3, n))
    apexes = at(solids.points, solids.corner(solids.cells.flat[solids.cells.start[:-1]]))
    for part in in_cache(n):
        start, faces, heights = solids.heights(np.arange(n)[part], apexes[:, part])
        pyramids = heights * solids.facets.measures[faces] / 3
        reach = solids.facets.centres.take(faces, axis=1)
        reach -= np.repeat(apexes[:, part], np.diff(start), axis=1)
        volumes[part] = np.add.reduceat(pyramids, start[:-1])
        moments = np.add.reduceat(pyramids * reach, start[:-1], axis=1)
        centres[:, part] = apexes[:, part] + 0.75 * ratio(moments, volumes[part])
    return volumes, centres


def convex_hexahedra(points: Floats, shells: Shells, flat: Bools) -> Ints:
    """The `cell_corners` of a 3D mesh; `flat` marks the cells with no warped side."""
    result = np.full((len(shells), 8), -1)
    cell_points = shells.cell_points
    all_quads = np.logical_and.reduceat(shells.sides.sizes == 4, shells.start[:-1])
    cells = np.flatnonzero(flat & all_quads & (cell_points.sizes == 24))
    columns = np.ascontiguousarray(points.T)
    for part in in_cache(len(cells)):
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


def tile_solids(
    solids: Solids, corners: Ints, volumes: Floats, centres: Floats
) -> tuple[Floats, Ints, Ints]:
    """The points with any that were added, a `start` array, and the tetrahedra."""
    sizes = np.maximum.reduceat(solids.facets.sizes[solids.cells.flat], solids.cells.start[:-1])
    noise = 2 * (FLATNESS * sizes + round_off(solids.points))
    hexes, left = np.flatnonzero(corners[:, 0] >= 0), np.flatnonzero(corners[:, 0] < 0)
    rows = [np.repeat(hexes, 5)]
    tets = [corners[hexes].take(_FIVE_TETS.ravel(), axis=1).reshape(-1, 4)]
    points = solids.points

    def cone(apexes: Ints) -> Ints:
        """Tile the cells that their apex sees whole, and return the others."""
        start, faces, heights = solids.heights(left, at(points, apexes))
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
        candidates[:, left] = _busiest_corners(solids, left)
        for apexes in candidates:
            left = cone(apexes[left]) if len(left) else left
    if len(left):
        points = np.concatenate([points, centres[:, left].T])
        left = cone(len(points) - len(left) + np.arange(len(left)))
    if len(left) > MAX_CUT_CELLS:
        raise BadCell(left[0], f"is one of more than {MAX_CUT_CELLS} that are far from convex")
    if len(left):
        points = np.concatenate([points, _deepest_points(solids, left, centres, sizes)])
        left = cone(len(points) - len(left) + np.arange(len(left)))
    added, count = [points], len(points)
    for cell in left.tolist():
        pieces = _cut_up(solids, cell, volumes[cell], noise[cell])
        rows.append(np.full(len(pieces), cell))
        tets.append(count + np.arange(4 * len(pieces)).reshape(-1, 4))
        added.append(pieces.reshape(-1, 3))
        count += 4 * len(pieces)
    return np.concatenate(added), *gather_rows(len(corners), rows, tets)


def _busiest_corners(solids: Solids, cells: Ints) -> Ints:
    """(tries, n): each cell's corners with the most triangles, which leave the fewest to cone."""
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


def _deepest_points(solids: Solids, cells: Ints, centres: Floats, sizes: Floats) -> Floats:
    """For each cell, the point that is furthest behind the planes of all its faces."""
    from scipy.optimize import linprog
    from scipy.sparse import csr_array

    points = centres[:, cells].T.copy()
    for part in in_cache(len(cells), 50):  # one linear program for many cells, each its own block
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


def _cut_up(solids: Solids, cell: int, volume: float, noise: float) -> Floats:
    """Tetrahedra (n, 4, 3) for a cell that is not star-shaped."""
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
