"""A mesh as its source gives it, before any checking."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rheoforge.arrays import Floats, Ints, Ragged, joined
from rheoforge.errors import InputError
from rheoforge.runtime.mesh.shells import Shells
from rheoforge.runtime.mesh.topology import consistently_turned

# Each kind of element: its dimension and its number of corners, where that is fixed.
KINDS = {
    "point": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "polygon": (2, None),
    "tet": (3, 4),
    "pyramid": (3, 5),
    "prism": (3, 6),
    "hex": (3, 8),
    "polyhedron": (3, None),
}


class Draft:
    def __init__(self, points: Floats, dimension: int, shells: Shells) -> None:
        self.points, self.dimension, self.shells = points, dimension, shells
        # Three ways to name faces: by their corners, a set of points, or a test of their centres.
        self.facets: dict[str, Ragged] = {}
        self.point_sets: dict[str, Ints] = {}
        self.selectors: dict[str, Callable[[Floats], Any]] = {}
        self.patches: dict[str, Ints] = {}  # sides that are declared boundary
        self.regions: dict[str, Ints] = {}
        self.curves: list[Ints] = []  # (n, order + 1): the nodes along edges
        self.cell_fields: dict[str, Floats] = {}
        self.point_fields: dict[str, Floats] = {}
        self.higher_order: list[Block] = []  # 3D elements with extra nodes
        self.notes: list[str] = []  # for the user; building adds to them


@dataclass(frozen=True, eq=False)
class Block:
    """Elements of one kind. Corners come first; in 2D each edge's `order - 1` nodes follow."""

    kind: str
    nodes: Ints  # (n, nodes of an element); unused by polyhedra
    positions: Ints  # where each stands among all the elements of the file
    order: int = 1
    polyhedra: Shells | None = None

    @property
    def dimension(self) -> int:
        return KINDS[self.kind][0]

    @property
    def corners(self) -> Ints:
        return self.nodes[:, : KINDS[self.kind][1]]

    def shells(self) -> Shells:
        if self.polyhedra is not None:
            return consistently_turned(self.polyhedra)
        if self.dimension == 2:
            return Shells.of_polygons(Ragged.of_table(self.corners))
        return Shells.of_solids(self.kind, self.corners)

    def curves(self) -> Ints:
        n, size = self.corners.shape
        inner = self.nodes[:, size : size * self.order].reshape(n, size, self.order - 1)
        ends = self.corners[:, :, None]
        edges = np.concatenate([ends, inner, np.roll(ends, -1, axis=1)], axis=2)
        return edges.reshape(-1, self.order + 1)


def polygon_blocks(loops: Ragged, positions: Ints | None = None) -> list[Block]:
    return [
        Block("polygon", nodes.T, rows if positions is None else positions[rows])
        for rows, nodes in loops.by_size()
    ]


def polyhedron_block(start: Ints, sides: Ragged, positions: Ints | None = None) -> Block:
    if positions is None:
        positions = np.arange(len(start) - 1)
    return Block("polyhedron", sides.flat[:0, None], positions, 1, Shells.of_sides(start, sides))


def draft_of_blocks(
    points: Floats,
    blocks: list[Block],
    groups: dict[str, Ints] | None = None,
    element_fields: dict[str, Floats] | None = None,
) -> Draft:
    """The elements of the highest dimension are the cells. Groups and fields go by position."""
    blocks = [block for block in blocks if len(block.positions)]
    dimension = max((block.dimension for block in blocks), default=0)
    if dimension < 2:
        raise InputError(
            "the mesh has no 2D or 3D cells. Gmsh saves only the elements of physical groups, so "
            "it needs a Physical Surface or Physical Volume"
        )
    cells = [block for block in blocks if block.dimension == dimension]
    faces = [block for block in blocks if block.dimension == dimension - 1]
    for block in cells + faces:
        used = block.nodes if block.polyhedra is None else block.polyhedra.sides.flat
        check_indices(used, len(points), "an element refers to point")
    shells = Shells.join([block.shells() for block in cells])
    positions = joined([block.positions for block in cells])
    if (np.diff(positions) < 0).any():
        order = np.argsort(positions)
        shells, positions = shells.take(order), positions[order]
    draft = Draft(points, dimension, shells)
    loops = Ragged.join([Ragged.of_table(block.corners) for block in faces])
    total = max(block.positions.max() for block in blocks) + 1
    cell_of, loop_of = np.full((2, total), -1)
    cell_of[positions] = np.arange(len(positions))
    loop_of[joined([block.positions for block in faces])] = np.arange(len(loops))
    for name, members in (groups or {}).items():
        members = members[members < total]
        if len(chosen := cell_of[members][cell_of[members] >= 0]):
            draft.regions[name] = chosen
        if len(chosen := loop_of[members][loop_of[members] >= 0]):
            draft.facets[name] = loops.take(chosen)
    draft.cell_fields = {name: data[positions] for name, data in (element_fields or {}).items()}
    curved = [block for block in cells if block.order > 1]
    if dimension == 2:
        draft.curves = [block.curves() for block in curved]
    else:
        draft.higher_order = curved
    return draft


def scalar_fields(name: str, data: NDArray[Any], count: int) -> dict[str, NDArray[Any]]:
    """An array of `count` rows: itself, a real vector's NAME_x, NAME_y and NAME_z, or nothing."""
    if data.size == count and data.dtype.kind in "fiu":
        return {name: data.ravel()}
    if data.size in (2 * count, 3 * count) and data.dtype.kind == "f":
        columns = data.reshape(count, -1).T
        return {f"{name}_{axis}": own for axis, own in zip("xyz", columns, strict=False)}
    return {}


def check_indices(indices: Ints, count: int, what: str) -> None:
    if indices.size and (indices.min() < 0 or indices.max() >= count):
        wrong = indices[(indices < 0) | (indices >= count)].flat[0]
        raise InputError(f"{what} {wrong} (counted from 0), but there are {count}")
