"""This module turns VTK's cell types, numbered as in vtkCellType.h, into blocks of elements.

XDMF and meshio order the nodes of an element as VTK does, so their readers use it too.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Ints, Ragged, distinct
from rheoforge.errors import InputError
from rheoforge.runtime.mesh.raw import Block, node_count, polyhedron_block
from rheoforge.runtime.mesh.shells import Shells

POLYHEDRON = 42
_OF_ANY_SIZE = {0: "point", 1: "point", 2: "point", 4: "point", 7: "polygon"}
# Each type's kind, order and number of nodes.
_FIXED = {
    3: ("line", 1, 2),
    5: ("triangle", 1, 3),
    8: ("quad", 1, 4),
    9: ("quad", 1, 4),
    10: ("tet", 1, 4),
    11: ("hex", 1, 8),
    12: ("hex", 1, 8),
    13: ("prism", 1, 6),
    14: ("pyramid", 1, 5),
    21: ("line", 2, 3),
    22: ("triangle", 2, 6),
    23: ("quad", 2, 8),
    24: ("tet", 2, 10),
    25: ("hex", 2, 20),
    26: ("prism", 2, 15),
    27: ("pyramid", 2, 13),
    28: ("quad", 2, 9),
    29: ("hex", 2, 27),
    32: ("prism", 2, 18),
    33: ("hex", 2, 24),
    34: ("triangle", 2, 7),
    35: ("line", 3, 4),
}
_IN_GRID_ORDER = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # the pixel and the voxel
_PRISM_SIDES = {15: 5, 16: 6}
_LAGRANGE = {68: "line", 69: "triangle", 70: "quad", 71: "tet", 72: "hex", 73: "prism"}
_FIRST_ORDER = {
    "line": 3, "triangle": 5, "polygon": 7, "quad": 9, "tet": 10, "hex": 12, "prism": 13,
    "pyramid": 14,
}  # fmt: skip
_MAX_ORDER = 10


def vtk_type(kind: str, order: int) -> int:
    """Return VTK's type for an element, whose corners it orders as Gmsh does."""
    if order > 1:
        return next(code for code, own in _LAGRANGE.items() if own == kind)
    return _FIRST_ORDER[kind]


def vtk_blocks(cells: Ragged, types: Ints) -> list[Block]:
    """Sort cells of the VTK `types` (n,) into blocks, leaving out general polyhedra."""
    blocks = []
    for code in distinct(types[types != POLYHEDRON]).tolist():
        chosen = np.flatnonzero(types == code)
        for rows, nodes in cells.take(chosen).by_size():
            blocks.append(vtk_block(code, nodes.T, chosen[rows]))
    return blocks


def vtk_block(code: int, nodes: Ints, positions: Ints) -> Block:
    """Return the block of the cells `nodes` (n, k), which all have the VTK type `code`."""
    size = nodes.shape[1]
    if code in _OF_ANY_SIZE:
        return Block(_OF_ANY_SIZE[code], nodes, positions)
    if code in _FIXED and _FIXED[code][2] == size:
        kind, order, _ = _FIXED[code]
        return Block(kind, nodes[:, _IN_GRID_ORDER.get(code, slice(None))], positions, order)
    if 2 * (n := _PRISM_SIDES.get(code, -1)) == size:
        walls = [[i, (i + 1) % n, n + (i + 1) % n, n + i] for i in range(n)]
        shells = Shells.of_solids([range(n - 1, -1, -1), range(n, 2 * n), *walls], nodes)
        return polyhedron_block(shells.start, shells.sides, positions)
    for order in range(1, _MAX_ORDER + 1) if code in _LAGRANGE else ():
        if node_count(kind := _LAGRANGE[code], order) == size:
            return Block(kind, nodes, positions, order)
    raise InputError(
        f"cell {positions[0]} (counted from 0) has VTK's type {code} and {size} points, "
        "which is not supported, or the file is damaged"
    )
