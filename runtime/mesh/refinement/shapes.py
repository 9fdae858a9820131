"""This module describes the standard shapes of cells, and recognises them among polytopes.

A child's corner is written as the corners of the parent that it lies midway between: "01" is the
middle of the edge from corner 0 to corner 1.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, Ragged, look_up, starts
from rheoforge.runtime.mesh.geometry import cross, dot, gather, wedge
from rheoforge.runtime.mesh.indices import next_in_loop
from rheoforge.runtime.mesh.node_orders import CORNERS
from rheoforge.runtime.mesh.refinement.forest import Cells, Shells, loop_keys
from rheoforge.runtime.mesh.shells import SOLID_SIDES
from rheoforge.runtime.mesh.topology import hashed

SIMPLEX, BOX, PRISM, PYRAMID, OTHER = 0, 1, 2, 3, -1
# A cell keeps its shape's name while the Jacobians at its corners are within this ratio.
BLUNT = 0.02


@dataclass(frozen=True, eq=False)
class Shape:
    """This is a standard shape: its `name`, and its `children` as kinds and lists of corners."""

    name: str
    children: list[tuple[int, str]]

    @cached_property
    def size(self) -> int:
        """The number of corners."""
        return len(CORNERS[self.name])

    @cached_property
    def sides(self) -> list[list[int]]:
        """The corners of each side, anticlockwise as seen from outside."""
        if self.name in SOLID_SIDES:
            return [list(side) for side in SOLID_SIDES[self.name]]
        return [[i, (i + 1) % self.size] for i in range(self.size)]

    @cached_property
    def frames(self) -> Ints:
        """Each corner with dim edges, and their other ends in right-handed order (n, dim + 1)."""
        if self.name not in SOLID_SIDES:
            return np.array(
                [[i, (i + 1) % self.size, (i - 1) % self.size] for i in range(self.size)]
            )
        turns = {(own[i - 1], own[i]): own[i - 2] for own in self.sides for i in range(len(own))}
        frames = {a: [a, c, b, turns[a, c]] for (a, b), c in turns.items()}
        return np.array([own for a, own in frames.items() if turns[a, own[3]] == own[2]])

    @cached_property
    def mirror(self) -> list[int]:
        """The corners in the order that lists the shape's mirror image."""
        corners = CORNERS[self.name].tolist()
        return [corners.index([y, x, *rest]) for x, y, *rest in corners]

    @cached_property
    def nodes(self) -> list[tuple[int, ...]]:
        """The children's corners, each as the parent's corners that it lies between."""
        words = {word for _, own in self.children for word in own.split()}
        return sorted({tuple(sorted(map(int, word))) for word in words}, key=lambda n: (len(n), n))

    def child_nodes(self, child: int) -> list[int]:
        """Return the positions in `nodes` of a child's corners."""
        words = self.children[child][1].split()
        return [self.nodes.index(tuple(sorted(map(int, word)))) for word in words]

    def shells(self, cells: Ints, corners: Ints) -> Shells:
        """Return the sides of `cells` (n,) of this shape, given their `corners`."""
        sizes = np.tile([len(side) for side in self.sides], len(cells))
        flat = corners.take(np.concatenate(self.sides), axis=1).ravel()
        return Shells(cells.repeat(len(self.sides)), Ragged(starts(sizes), flat))

    def is_convex(self, places: Floats, corners: Ints, margin: float = BLUNT) -> Bools:
        """Return which cells (n,) have a clearly positive Jacobian at each of their `corners`."""
        jacobians = signed_sizes(places, corners[:, self.frames])
        return np.asarray(jacobians.min(axis=1) > margin * np.abs(jacobians).max(axis=1))


def signed_sizes(places: Floats, simplices: Ints) -> Floats:
    """Return dim! times the signed measures (...) of `simplices` (..., dim + 1)."""
    corners = gather(places, np.moveaxis(simplices, -1, 0))
    edges = corners[:, 1:] - corners[:, :1]
    if len(edges) == 2:
        return wedge(edges[:, 0], edges[:, 1])
    return dot(cross(edges[:, 0], edges[:, 1]), edges[:, 2])


def _halved_box(name: str) -> Shape:
    """Return a box whose children keep its orientation, so that congruent ones are listed alike."""
    corners = CORNERS[name]

    def between(a: Ints, b: Ints) -> str:
        return "".join(map(str, np.flatnonzero(((corners == a) | (corners == b)).all(axis=1))))

    return Shape(name, [(BOX, " ".join(between(a, b) for b in corners)) for a in corners])


def _of_kind(kind: int, text: str) -> list[tuple[int, str]]:
    return [(kind, child) for child in text.split(",")]


_TRIANGLE = Shape("triangle", _of_kind(SIMPLEX, "0 01 02, 01 1 12, 02 12 2, 12 02 01"))
# The inner octahedron is cut along the line from 01 to 23.
_TET = Shape(
    "tet",
    _of_kind(SIMPLEX, "0 01 02 03, 01 1 12 13, 02 12 2 23, 03 13 23 3")
    + _of_kind(SIMPLEX, "01 23 02 03, 01 23 03 13, 01 23 13 12, 01 23 12 02"),
)
_PRISM = Shape(
    "prism",
    _of_kind(PRISM, "0 01 02 03 0134 0235, 01 1 12 0134 14 1245, 02 12 2 0235 1245 25")
    + _of_kind(PRISM, "12 02 01 1245 0235 0134, 1245 0235 0134 45 35 34")
    + _of_kind(PRISM, "03 0134 0235 3 34 35, 0134 14 1245 34 4 45, 0235 1245 25 35 45 5"),
)
_PYRAMID = Shape(
    "pyramid",
    _of_kind(PYRAMID, "0 01 0123 03 04, 01 1 12 0123 14, 0123 12 2 23 24, 03 0123 23 3 34")
    + _of_kind(PYRAMID, "04 14 24 34 4, 04 34 24 14 0123")
    + _of_kind(SIMPLEX, "01 04 14 0123, 12 14 24 0123, 23 24 34 0123, 03 34 04 0123"),
)
SHAPES = {2: [_TRIANGLE, _halved_box("quad")], 3: [_TET, _halved_box("hex"), _PRISM, _PYRAMID]}


def sides_of(cells: Cells, chosen: Ints, dimension: int) -> Shells:
    """Return the sides of the `chosen` cells. Those of one cell come together."""
    kinds = cells.kinds[chosen]
    parts = [
        shape.shells(own, cells.corners[own])
        for kind, shape in enumerate(SHAPES[dimension])
        if len(own := chosen[kinds == kind])
    ]
    others = chosen[kinds == OTHER]
    sizes = cells.side_sizes.take(others)
    loops = Ragged(starts(sizes.flat), cells.side_points.take(others).flat)
    return Shells.join([*parts, Shells(others[sizes.owners], loops)])


def edge_keys(shells: Shells, tails: Ints, heads: Ints, sides: Ints) -> Ints:
    """Return a hash of each directed edge, and of the cell of its side."""
    return hashed(tails, 3) + hashed(heads, 4) + hashed(shells.cells[sides], 2)


def recognised(
    places: Floats, shells: Shells, count: int, margin: float = BLUNT
) -> tuple[Ints, Ints]:
    """Return the kinds (count,) and corners (count, 2**dim) of cells, given their sides."""
    dimension, loops = places.shape[1], shells.loops
    kinds, corners = np.full(count, OTHER), np.zeros((count, 2**dimension), dtype=np.int64)
    side, after = loops.owners, next_in_loop(loops.start)
    edges = edge_keys(shells, loops.flat, loops.flat[after], side)
    n_sides, totals = np.bincount(shells.cells, minlength=count), np.zeros(count, dtype=np.int64)
    np.add.at(totals, shells.cells, hashed(loop_keys(loops)))
    for kind, shape in enumerate(SHAPES[dimension]):
        width = len(shape.sides[0])
        bases = np.flatnonzero((n_sides[shells.cells] == len(shape.sides)) & (loops.sizes == width))
        bases = bases[np.diff(shells.cells[bases], prepend=-1) != 0]
        if not len(bases):
            continue
        cells, found = shells.cells[bases], loops.take(bases).flat.reshape(-1, width)
        if dimension == 2:
            tails = loop_keys(Ragged.of_table(loops.flat[::2, None]), shells.cells)
            for _ in range(shape.size - 2):
                row = look_up(tails, loop_keys(Ragged.of_table(found[:, -1:]), cells))
                found = np.column_stack([found, loops.flat[2 * row + 1]])
        else:  # the wall that shares a base edge runs along it backwards, and then rises
            found = found[:, shape.sides[0]]
            wanted = edge_keys(shells, np.roll(found, 1, axis=1), found, bases[:, None])
            tops = loops.flat[after[after[look_up(edges, wanted)]]]
            found = np.column_stack([found, tops])[:, : shape.size]
        own = hashed(loop_keys(shape.shells(cells, found).loops)).reshape(len(cells), -1)
        fits = (own.sum(axis=1) == totals[cells]) & shape.is_convex(places, found, margin)
        kinds[cells[fits]], corners[cells[fits], : shape.size] = kind, found[fits]
    return kinds, corners


def listed_sides(shells: Shells, kinds: Ints) -> tuple[Ragged, Ragged]:
    """Return `Cells.side_sizes` and `Cells.side_points`, from sides in the order of their cells."""
    others = shells.take(np.flatnonzero(kinds[shells.cells] == OTHER))
    start = starts(np.bincount(others.cells, minlength=len(kinds)))
    return Ragged(start, others.loops.sizes), Ragged(others.loops.start[start], others.loops.flat)
