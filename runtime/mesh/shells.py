"""Cells described by their own sides, before neighbours are matched."""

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
    """A cell that cannot be used; `Shells.describe` words it for the user."""

    def __init__(self, cell: int | np.integer, fault: str) -> None:
        super().__init__(fault)
        self.cell = int(cell)


@dataclass(frozen=True, eq=False)
class Shells:
    """Cell `i` has the sides `start[i]:start[i + 1]`; in 2D they are edges in loop order."""

    start: Ints
    sides: Ragged
    origin: Ints  # the side of the file that each one is, or is a piece of

    @staticmethod
    def of_sides(start: Ints, sides: Ragged) -> Shells:
        return Shells(start, sides, np.arange(len(sides)))

    @staticmethod
    def of_polygons(loops: Ragged) -> Shells:
        edges = np.stack([loops.flat, loops.following()], axis=1)
        return Shells.of_sides(loops.start, Ragged.of_table(edges))

    @staticmethod
    def of_solids(kind: str, corners: Ints) -> Shells:
        local, n = Ragged.of_lists(SOLID_SIDES[kind]), len(corners)
        sides = Ragged(starts(np.tile(local.sizes, n)), corners.take(local.flat, axis=1).ravel())
        return Shells.of_sides(np.arange(n + 1) * len(local), sides)

    @staticmethod
    def join(parts: Sequence[Shells]) -> Shells:
        start = starts(joined([np.diff(part.start) for part in parts]))
        return Shells.of_sides(start, Ragged.join([part.sides for part in parts]))

    def __len__(self) -> int:
        return len(self.start) - 1

    @property
    def cell_of_side(self) -> Ints:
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
        start, sides = take_rows(self.start, cells)
        return Shells.of_sides(start, self.sides.take(sides))

    def renamed(self, new_index: Ints) -> Shells:
        return replace(self, sides=Ragged(self.sides.start, new_index[self.sides.flat]))

    def replacing(self, dropped: Bools, parents: Ints, pieces: Ragged) -> Shells:
        """Drop the marked sides, and put each piece where its parent side is or was."""
        kept = np.flatnonzero(~dropped)
        parent = np.concatenate([kept, parents])
        order = np.argsort(parent, kind="stable")
        sides = Ragged.join([self.sides.take(kept), pieces]).take(order)
        parent = parent[order]
        return Shells(np.searchsorted(parent, self.start), sides, self.origin[parent])

    def with_points_on_edges(self, edges: Ints, inserted: Ints) -> Shells:
        """Split sides of a 2D mesh. `edges` ascends, and each one's points run along it."""
        counts = np.bincount(edges, minlength=len(self.sides)) + 1
        parent, rank = ranks(counts)
        tails = self.sides.flat[::2][parent]
        tails[rank > 0] = inserted
        split = Shells.of_polygons(Ragged(starts(counts)[self.start], tails))
        return replace(split, origin=self.origin[parent])

    def describe(self, points: Floats, cell: int) -> str:
        corners = points[self.cell_points[cell]]
        near = f" near {place(corners.mean(axis=0))}" if len(corners) else ""
        return f"cell {cell} (counted from 0){near}"
