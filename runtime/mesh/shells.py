"""This module describes cells by their own sides, before neighbours are matched.

As in solid modelling, a cell's shell is the closed surface that its sides form.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, Ragged, joined, owners, ranks, starts, take_rows
from rheoforge.errors import InputError
from rheoforge.runtime.mesh.geometry import place

# Outward sides of the standard solids, whose corners Gmsh, Abaqus and VTK number alike up to
# a reflection.
SOLID_SIDES = {
    "tet": ((0, 2, 1), (0, 1, 3), (1, 2, 3), (0, 3, 2)),
    "pyramid": ((0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)),
    "prism": ((0, 2, 1), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)),
    "hex": ((0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)),
}


class BadCell(InputError):
    """This error reports an unusable cell by its index; `build` adds where the cell is."""

    def __init__(self, cell: int | np.integer, fault: str) -> None:
        super().__init__(fault)
        self.cell = int(cell)


@dataclass(frozen=True, eq=False)
class Shells:
    """This holds cells as lists of sides, and each side as a loop of points.

    Attributes:
        start: The offsets (n_cells + 1,): cell `i` has the sides `start[i]:start[i + 1]`.
        sides: The points of each side. In 2D the sides are edges, in order round their cell.
        origin: For each side, the side of the raw mesh that it is, or is a piece of.
    """

    start: Ints
    sides: Ragged
    origin: Ints

    @staticmethod
    def of_sides(start: Ints, sides: Ragged) -> Shells:
        """Make cells from sides that are each their own origin."""
        return Shells(start, sides, np.arange(len(sides)))

    @staticmethod
    def of_polygons(loops: Ragged) -> Shells:
        """Make 2D cells from the loops of their corners."""
        edges = np.stack([loops.flat, loops.following()], axis=1)
        return Shells.of_sides(loops.start, Ragged.of_table(edges))

    @staticmethod
    def of_solids(local_sides: Sequence[Sequence[int]], corners: Ints) -> Shells:
        """Make 3D cells of one shape, whose `local_sides` index the columns of `corners` (n, k)."""
        local, n = Ragged.of_lists(local_sides), len(corners)
        sides = Ragged(starts(np.tile(local.sizes, n)), corners.take(local.flat, axis=1).ravel())
        return Shells.of_sides(np.arange(n + 1) * len(local), sides)

    @staticmethod
    def join(parts: Sequence[Shells]) -> Shells:
        """Concatenate several sets of cells, and number the origins afresh."""
        start = starts(joined([np.diff(part.start) for part in parts]))
        return Shells.of_sides(start, Ragged.join([part.sides for part in parts]))

    def __len__(self) -> int:
        return len(self.start) - 1

    @property
    def cell_of_side(self) -> Ints:
        """The cell (n_sides,) that each side belongs to."""
        return owners(self.start)

    @property
    def loops(self) -> Ragged:
        """The corners of each polygon of a 2D mesh."""
        return Ragged(self.start, self.sides.flat[::2])

    @property
    def cell_points(self) -> Ragged:
        """The points of each cell, with repeats."""
        return Ragged(self.sides.start[self.start], self.sides.flat)

    def take(self, cells: Ints) -> Shells:
        """Return the chosen cells, and number the origins afresh."""
        start, sides = take_rows(self.start, cells)
        return Shells.of_sides(start, self.sides.take(sides))

    def renumbered(self, new_index: Ints) -> Shells:
        """Return the same cells with each point index i replaced by `new_index[i]`."""
        return replace(self, sides=Ragged(self.sides.start, new_index[self.sides.flat]))

    def replacing(self, dropped: Bools, parents: Ints, pieces: Ragged) -> Shells:
        """Drop the marked sides, and put `pieces[i]` in the place of side `parents[i]`."""
        kept = np.flatnonzero(~dropped)
        parent = np.concatenate([kept, parents])
        order = np.argsort(parent, kind="stable")
        sides = Ragged.join([self.sides.take(kept), pieces]).take(order)
        parent = parent[order]
        return Shells(np.searchsorted(parent, self.start), sides, self.origin[parent])

    def with_points_on_edges(self, edges: Ints, inserted: Ints) -> Shells:
        """Split the sides of a 2D mesh by putting point `inserted[i]` on side `edges[i]`.

        `edges` must ascend, and the points of one edge must be in order from its tail to its head.
        """
        counts = np.bincount(edges, minlength=len(self.sides)) + 1
        parent, rank = ranks(counts)
        tails = self.sides.flat[::2][parent]
        tails[rank > 0] = inserted
        split = Shells.of_polygons(Ragged(starts(counts)[self.start], tails))
        return replace(split, origin=self.origin[parent])

    def side_place(self, points: Floats, side: int) -> str:
        """Format the position of a side for a message."""
        return place(points[self.sides[side]].mean(axis=0))

    def describe(self, points: Floats, cell: int) -> str:
        """Format the index and position of a cell for a message."""
        corners = points[self.cell_points[cell]]
        near = f" near {place(corners.mean(axis=0))}" if len(corners) else ""
        return f"cell {cell} (counted from 0){near}"
