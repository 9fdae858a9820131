"""This module replaces cells of a forest by their children, and finds the faces between them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, Ragged, distinct, joined, look_up, run_heads
from rheoforge.errors import InputError
from rheoforge.runtime.mesh.geometry import measure_facets, place, round_off
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.refinement.children import Shifts, Splitter
from rheoforge.runtime.mesh.refinement.forest import (
    Cells,
    Faces,
    Forest,
    Points,
    Shells,
    loop_keys,
    positions,
)
from rheoforge.runtime.mesh.refinement.overlay import convex_pieces, overlaps, pairs_in_groups
from rheoforge.runtime.mesh.refinement.shapes import OTHER, sides_of
from rheoforge.runtime.mesh.topology import hashed


def balanced(forest: Forest, marked: Bools, measures: Floats) -> Bools:
    """Return the `marked` cells, with the neighbours that would be left two levels coarser.

    Where points hung in the first mesh, levels are also judged by the cells' `measures`.
    """
    cells, faces, dimension = forest.cells, forest.faces, forest.points.dimension
    inner = np.flatnonzero(faces.cells[:, 1] >= 0)
    fine, coarse = np.concatenate([faces.cells[inner], faces.cells[inner, ::-1]]).T
    is_coarser = cells.levels[coarse] < cells.levels[fine]
    if forest.is_irregular:
        sides = sides_of(cells, np.arange(len(marked)), dimension).keys()
        keys = np.tile(loop_keys(faces.loops.take(inner)), 2)
        is_whole = [look_up(sides, keys + hashed(own, 2)) >= 0 for own in (fine, coarse)]
        is_larger = measures[coarse] > 0.75 * 2**dimension * measures[fine]
        is_coarser = ~is_whole[1] & (is_larger | (is_coarser & is_whole[0]))
    fine, coarse, marked = fine[is_coarser], coarse[is_coarser], marked.copy()
    while len(more := coarse[marked[fine] & ~marked[coarse]]):
        marked[more] = True
    return marked


def split(forest: Forest, marked: Bools, shifts: Shifts) -> tuple[Forest, Ints]:
    """Return the forest with the `marked` cells split, and each cell's parent, ascending.

    The middles are added to the given forest's points. `shifts` is as for `Splitter`.
    """
    points, cells, faces = forest.points, forest.cells, forest.faces
    chosen, dimension = np.flatnonzero(marked), points.dimension
    is_marked = np.append(marked, False)
    is_touched = is_marked[faces.cells].any(axis=1)
    kept, faces = faces.take(np.flatnonzero(~is_touched)), faces.take(np.flatnonzero(is_touched))
    may_weld = forest.is_irregular or (cells.kinds[chosen] == OTHER).any()
    splitter = Splitter(points, distinct(faces.loops.flat) if may_weld else None, shifts)
    children, parents, is_simplex = splitter.children(cells, chosen)

    halved = sides_of(cells, chosen[~mask(len(marked), parents[is_simplex])[chosen]], dimension)
    heirs = _Heirs(points, sides_of(children, np.arange(len(parents)), dimension), parents, marked)
    keys = _slot_keys(faces)
    # A face that hung on a cell is a side of its child, even if the other cell splits it now.
    faces = heirs.adopted(faces, keys)
    is_side = (positions(np.sort(halved.keys()), keys) >= 0) & (faces.cells < len(marked))
    faces = quartered(splitter, faces, np.asarray(is_side.any(axis=1)))
    faces, inner = heirs.adopted(faces, _slot_keys(faces)), heirs.inner
    if is_irregular := bool(heirs.is_loose.any()):
        faces, inner = heirs.overlaid(faces)
    every = joined([np.arange(len(marked)), parents])
    order = np.flatnonzero(np.append(~marked, parents >= 0))
    order = order[np.argsort(every[order], kind="stable")]
    numbers = np.full(len(every) + 1, -1)
    numbers[order] = np.arange(len(order))
    faces = Faces.join([kept, faces, inner])
    faces = replace(faces, cells=numbers[faces.cells])
    faces = faces.take(np.argsort(faces.cells[:, 0], kind="stable"))
    cells = Cells.join([cells, children]).take(order)
    is_irregular = is_irregular or forest.is_irregular
    return Forest(points, cells, faces, is_irregular, forest.ties[:0]), every[order]


def quartered(splitter: Splitter, faces: Faces, chosen: Bools) -> Faces:
    """Return the faces with the `chosen` ones split, as if they were sides of split cells."""
    rows = np.flatnonzero(chosen)
    pieces, parents = splitter.quarters(faces.loops.take(rows))
    pieces_of = replace(faces.take(rows[parents]), loops=pieces)
    return Faces.join([faces.take(np.flatnonzero(~chosen)), pieces_of])


def _slot_keys(faces: Faces) -> Ints:
    """Return the hashes (n, 2) that the faces would have as sides of each of their cells."""
    return loop_keys(faces.loops)[:, None] + hashed(faces.cells, 2)


class _Heirs:
    """This hands the faces of the `marked` cells to their children, which have the `sides`.

    The children are numbered after the old cells.

    Attributes:
        inner: The faces between children that have a whole side in common.
        is_loose: Which of the sides have found no face yet.
    """

    def __init__(self, points: Points, sides: Shells, parents: Ints, marked: Bools) -> None:
        self._points, self._loops, self._homes = points, sides.loops, parents[sides.cells]
        self._cells, count = len(marked) + sides.cells, len(sides.cells)
        self._is_split = np.append(marked, np.zeros(len(parents) + 1, dtype=bool))
        heads = np.flatnonzero(run_heads(sides.cells))
        self._ranks = np.arange(count) - heads.repeat(np.diff(heads, append=count))
        keys = loop_keys(sides.loops, self._homes)
        order = np.argsort(keys)
        same = np.flatnonzero(np.diff(keys[order]) == 0)
        pairs = np.minimum(order[same], order[same + 1]), np.maximum(order[same], order[same + 1])
        self.inner = self._between(sides.loops.take(pairs[0]), *pairs)
        self.is_loose = ~mask(count, joined(pairs))
        self._outer = order[self.is_loose[order]]
        self._keys = keys[self._outer]

    def adopted(self, faces: Faces, keys: Ints) -> Faces:
        """Give each face that is a whole side of a child to that child, given its `_slot_keys`."""
        face, slot = np.nonzero(self._is_split[faces.cells])
        found = positions(self._keys, keys[face, slot])
        sides, at = self._outer[found[found >= 0]], (face[found >= 0], slot[found >= 0])
        faces = replace(faces, cells=faces.cells.copy(), ranks=faces.ranks.copy())
        faces.cells[at], faces.ranks[at] = self._cells[sides], self._ranks[sides]
        self.is_loose[sides] = False
        return faces

    def overlaid(self, faces: Faces) -> tuple[Faces, Faces]:
        """Cut the unadopted faces along the loose sides. Return them, and all inner faces."""
        points, loose = self._points, np.flatnonzero(self.is_loose)
        windows, rows = convex_pieces(points, self._loops.take(loose))
        loose, areas = loose[rows], measure_facets(points.places, windows).measures
        left = areas.copy()
        for slot in (0, 1):
            waiting = self._is_split[faces.cells[:, slot]]
            cut = faces.take(np.flatnonzero(waiting))
            loops, rows = convex_pieces(points, cut.loops)
            loops = loops.reversed(np.full(len(loops), slot == 1))
            pairs = pairs_in_groups(cut.cells[rows, slot], self._homes[loose])
            pieces, row, window = overlaps(points, loops, windows, pairs)
            _require_cover(points, loops, pieces, row)
            left -= np.bincount(window, measure_facets(points.places, pieces).measures, len(left))
            cut = replace(cut.take(rows[row]), loops=pieces.reversed(np.full(len(row), slot == 1)))
            cut.cells[:, slot] = self._cells[loose[window]]
            cut.ranks[:, slot] = self._ranks[loose[window]]
            faces = Faces.join([faces.take(np.flatnonzero(~waiting)), cut])
        # What is left lies between simplices of one cell that do not match each other.
        rows = np.flatnonzero(left > 1e-9 * areas)
        windows, loose = windows.take(rows), loose[rows]
        first, second = pairs_in_groups(self._homes[loose], self._homes[loose])
        is_pair = self._cells[loose[first]] < self._cells[loose[second]]
        pairs = first[is_pair], second[is_pair]
        pieces, first, second = overlaps(points, windows, windows.reversed(loose >= 0), pairs)
        return faces, Faces.join([self.inner, self._between(pieces, loose[first], loose[second])])

    def _between(self, loops: Ragged, first: Ints, second: Ints) -> Faces:
        both, none = np.column_stack([first, second]), np.full(len(first), -1)
        return Faces(loops, self._cells[both], self._ranks[both], none)


def _require_cover(points: Points, faces: Ragged, pieces: Ragged, rows: Ints) -> None:
    """Refuse to go on unless the `pieces` of each face add up to it."""
    whole = measure_facets(points.places, faces)
    found = np.bincount(rows, measure_facets(points.places, pieces).measures, len(faces))
    slack = (1e-6 * whole.sizes + 100 * round_off(points.places)) * whole.sizes ** (
        points.dimension - 2
    )
    if len(wrong := np.flatnonzero(np.abs(found - whole.measures) > slack)):
        raise InputError(
            f"the cells near {place(whole.centres[:, wrong[0]])} cannot be split, since points "
            "hang on their curved faces; refine the mesh before moving or cutting it"
        )
