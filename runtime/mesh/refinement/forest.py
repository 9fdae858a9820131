"""This module holds what a refined mesh remembers, so that it can be refined again.

Cells are split in *reference space*, where the first mesh is straight and every hanging point lies
exactly on its edge. There a cell has its true corners and *sides*. The *faces* are where two cells
touch, so a side with finer neighbours consists of several faces.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rheoforge.arrays import Bools, Floats, Ints, Ragged, joined, starts, take_rows
from rheoforge.runtime.mesh.topology import hashed

Arrays = Mapping[str, NDArray[Any]]


def loop_keys(loops: Ragged, cells: Ints | None = None) -> Ints:
    """Return a hash (n,) of each loop's set of points and, if they are given, of its cell."""
    keys = np.diff(starts(hashed(loops.flat))[loops.start])
    return keys if cells is None else keys + hashed(cells, 2)


def row_keys(rows: Ints) -> Ints:
    """Return the same hash (...) as `loop_keys`, for a table (..., k) of points."""
    return np.asarray(np.einsum("...k->...", hashed(rows)))


def positions(ordered: Ints, wanted: Ints) -> Ints:
    """Return the position of each wanted key among the `ordered` ones, or -1."""
    if not len(ordered):
        return np.full(wanted.shape, -1)
    found = np.minimum(np.searchsorted(ordered, wanted), len(ordered) - 1)
    return np.where(ordered[found] == wanted, found, -1)


def numbered(keys: Ints) -> tuple[Ints, Ints]:
    """Return a position of each distinct key, in ascending order of keys, and each key's number."""
    order = np.argsort(keys)
    heads, numbers = np.ones(len(keys), dtype=bool), np.empty(len(keys), dtype=np.int64)
    heads[1:] = np.diff(keys[order]) != 0
    numbers[order] = np.cumsum(heads) - 1
    return np.minimum.reduceat(order, np.flatnonzero(heads)) if len(keys) else order, numbers


def no_loops(count: int = 0) -> Ragged:
    """Return `count` empty rows."""
    return Ragged(np.zeros(count + 1, dtype=np.int64), joined([]))


@dataclass(frozen=True, eq=False)
class Shells:
    """This holds the sides of some cells, as `loops` that run anticlockwise seen from outside.

    `cells` (n_loops,) gives the cell of each loop. In 2D a loop is an edge.
    """

    cells: Ints
    loops: Ragged

    @staticmethod
    def join(parts: Sequence[Shells]) -> Shells:
        """Return the sides of all the parts, one after another."""
        loops = [part.loops for part in parts if len(part.loops)]
        return Shells(joined([part.cells for part in parts]), Ragged.join(loops or [no_loops()]))

    def take(self, rows: Ints) -> Shells:
        """Return the chosen sides."""
        return Shells(self.cells[rows], self.loops.take(rows))

    def keys(self) -> Ints:
        """Return a hash (n_loops,) of each side's points and cell."""
        return loop_keys(self.loops, self.cells)


@dataclass(frozen=True, eq=False)
class Table:
    """A subclass holds arrays and `Ragged` lists that all have a row for each item."""

    def _members(self) -> dict[str, Any]:
        return {own.name: getattr(self, own.name) for own in fields(self)}

    def take(self, rows: Ints) -> Self:
        """Return the chosen items."""
        return type(self)(
            **{
                name: own.take(rows) if isinstance(own, Ragged) else own.take(rows, axis=0)
                for name, own in self._members().items()
            }
        )

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Return the items of all the parts, one after another."""
        columns = {own.name: [getattr(part, own.name) for part in parts] for own in fields(cls)}
        return cls(
            **{
                name: Ragged.join(own) if isinstance(own[0], Ragged) else np.concatenate(own)
                for name, own in columns.items()
            }
        )

    def to_arrays(self, prefix: str) -> dict[str, NDArray[Any]]:
        """Return the arrays, all of whole numbers, under names that begin with `prefix`."""
        arrays = {}
        for name, own in self._members().items():
            if isinstance(own, Ragged):
                arrays[f"{prefix}_{name}_start"], own = own.start, own.flat  # noqa: PLW2901
            arrays[f"{prefix}_{name}"] = own.astype(np.int64, copy=False)  # files hold no bools
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays, prefix: str) -> Self:
        """Invert `to_arrays`."""
        members: dict[str, Any] = {}
        for name in (own.name for own in fields(cls)):
            start, own = arrays.get(f"{prefix}_{name}_start"), arrays[f"{prefix}_{name}"]
            plain = own > 0 if name.startswith("is_") else own
            members[name] = plain if start is None else Ragged(start, own)
        return cls(**members)


@dataclass(frozen=True, eq=False)
class Cells(Table):
    """This holds the cells in reference space.

    Attributes:
        kinds: The index (n,) of each cell's shape in `shapes.SHAPES`, or -1 for any other cell.
        corners: The corners (n, 2**dim) in Gmsh's order, padded with zeros, if it has a shape.
        side_sizes: For any other cell, the number of corners of each of its sides.
        side_points: For any other cell, the corners of its sides, one side after another.
        simplices: The points of the simplices that fill each cell, one after another.
        levels: How often (n,) each cell's ancestors were split.
        roots: The ancestor (n,) in the first mesh.
        is_mapped: Whether (n,) that ancestor is curved, in the mesh or in its CAD model.
    """

    kinds: Ints
    corners: Ints
    side_sizes: Ragged
    side_points: Ragged
    simplices: Ragged
    levels: Ints
    roots: Ints
    is_mapped: Bools

    def simplices_of(self, cells: Ints, dimension: int) -> tuple[Ints, Ints]:
        """Return a start array and the simplices (m, dim + 1) of the chosen cells."""
        start, entries = take_rows(self.simplices.start, cells)
        return start // (dimension + 1), self.simplices.flat[entries].reshape(-1, dimension + 1)


@dataclass(frozen=True, eq=False)
class Faces(Table):
    """This holds the faces in reference space. A warped one is several faces of the mesh.

    Attributes:
        loops: The corners, in the order that points the normal out of the first cell.
        cells: The two cells (n, 2), or -1 for the second on the boundary.
        ranks: For each of these (n, 2), which of its sides holds the face.
        origins: A face (n,) of the mesh before this refinement whose names it takes, or -1.
    """

    loops: Ragged
    cells: Ints
    ranks: Ints
    origins: Ints


class Points:
    """This holds the points in reference space, and which of them halve which edges and sides.

    Attributes:
        places: The coordinates (n, dim).
        keys: The ordered hashes of the edges and sides that have a middle.
        middles: The point in the middle of each.
        creases: The ordered hashes of the diagonals along which warped or curved quadrilaterals
            are folded, and of the warped polygons that are fans round their middles.
    """

    def __init__(self, places: Floats, keys: Ints, middles: Ints, creases: Ints) -> None:
        self.places, self.keys, self.middles, self.creases = places, keys, middles, creases

    @property
    def dimension(self) -> int:
        """The number of space dimensions."""
        return int(self.places.shape[1])

    def add(self, places: Floats) -> Ints:
        """Add points (n, dim), and return their numbers."""
        self.places = np.concatenate([self.places, places])
        return np.arange(len(self.places) - len(places), len(self.places))

    def find(self, keys: Ints) -> Ints:
        """Return the middles of the edges or sides with these hashes, or -1 for none."""
        return np.asarray(np.append(self.middles, -1)[positions(self.keys, keys)])

    def remember(self, keys: Ints, middles: Ints) -> None:
        """Record the middles of edges or sides that had none."""
        keys = np.concatenate([self.keys, keys])
        order = np.argsort(keys, kind="stable")
        self.keys, self.middles = keys[order], np.concatenate([self.middles, middles])[order]

    def crease(self, keys: Ints) -> None:
        """Record more creases."""
        if len(keys := keys[~self.is_crease(keys)]):
            self.creases = np.sort(np.concatenate([self.creases, keys]))

    def is_crease(self, keys: Ints) -> Bools:
        """Return which of the hashes are those of creases."""
        return positions(self.creases, keys) >= 0

    def folded(self, quads: Ints) -> tuple[Ints, Bools]:
        """Turn quadrilaterals (n, 4) to start on their creases, and say which have one."""
        if not len(self.creases):
            return quads, np.zeros(len(quads), dtype=bool)
        first, second = (self.is_crease(row_keys(quads[:, i::2])) for i in (0, 1))
        return np.where(second[:, None], quads[:, [1, 2, 3, 0]], quads), first | second


@dataclass(frozen=True, eq=False)
class Forest:
    """This holds a mesh in reference space.

    Attributes:
        points: The points, of which the mesh may use only some.
        cells: The cells, numbered as in the mesh.
        faces: The faces.
        is_irregular: Whether some points hang elsewhere than where splitting put them.
        ties: Rows (n, 3) of a period's number and two points that it makes one.
    """

    points: Points
    cells: Cells
    faces: Faces
    is_irregular: bool
    ties: Ints

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Return the whole forest as named arrays."""
        arrays = vars(self.points) | {"is_irregular": np.array([int(self.is_irregular)])}
        arrays |= self.cells.to_arrays("cell") | self.faces.to_arrays("face")
        return arrays | {"ties": self.ties}

    @staticmethod
    def from_arrays(arrays: Arrays) -> Forest:
        """Invert `to_arrays`."""
        return Forest(
            Points(*(arrays[name] for name in ("places", "keys", "middles", "creases"))),
            Cells.from_arrays(arrays, "cell"),
            Faces.from_arrays(arrays, "face"),
            bool(arrays["is_irregular"][0]),
            arrays["ties"],
        )
