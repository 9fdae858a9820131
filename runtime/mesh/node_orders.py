"""This module lists where the nodes of higher-order elements lie, in each program's order.

A place is given in whole steps: the reference element of order p has edges of p steps. An element
lists its corners, then the nodes inside its edges, then those inside its faces, then the rest.
The orders are those of Gmsh's manual ("Node ordering"), of VTK's quadratic and Lagrange cells, and
of the Abaqus, MED and Medit manuals, which differ from VTK's only inside a hexahedron's faces.
"""

from __future__ import annotations

from functools import cache
from itertools import product

import numpy as np

from rheoforge.arrays import Ints

_TRIANGLE, _SQUARE = [(0, 0), (1, 0), (0, 1)], [(0, 0), (1, 0), (1, 1), (0, 1)]
CORNERS = {
    "triangle": np.array(_TRIANGLE),
    "quad": np.array(_SQUARE),
    "tet": np.array([*((*corner, 0) for corner in _TRIANGLE), (0, 0, 1)]),
    "pyramid": np.array([*((*corner, 0) for corner in _SQUARE), (0, 0, 1)]),
    "prism": np.array([(*corner, z) for z in (0, 1) for corner in _TRIANGLE]),
    "hex": np.array([(*corner, z) for z in (0, 1) for corner in _SQUARE]),
}
# The corners of each edge and face, in the order in which their inner nodes are listed.
GMSH_PARTS = {
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tet": "01 12 20 30 32 31 021 013 032 312",
    "pyramid": "01 03 04 12 14 23 24 34 014 304 124 234 0321",
    "prism": "01 02 03 12 14 25 34 35 45 021 345 0143 0352 1254",
    "hex": "01 03 04 12 15 23 26 37 45 47 56 67 0321 0154 0473 1265 2376 4567",
}
_HEX_EDGES = "01 12 32 03 45 56 76 47 04 15"
_VTK_PARTS = {
    "triangle": ["01 12 20"],
    "quad": ["01 12 32 03"],
    "tet": ["01 12 20 03 13 23 013 231 032 021"],
    "pyramid": ["01 12 23 30 04 14 24 34 0123"],
    "prism": ["01 12 20 34 45 53 03 14 25 012 345 0143 1254 2035"],
    "hex": [
        f"{_HEX_EDGES} 26 37 0374 1265 0154 3267 0123 4567",
        f"{_HEX_EDGES} 37 26 0374 1265 0154 3267 0123 4567",  # Lagrange cells before VTK 9
    ],
}
# The nodes after the edges' of a hexahedron of 27 nodes, in Abaqus, MED and Medit.
_HEX_CENTRES = (
    "111 110 112 101 211 121 011",
    "110 101 211 121 011 112 111",
    "110 112 101 211 121 011 111",
)
# How many steps shorter the edges of the element are that the inner nodes form.
_SHRINKAGE = {"triangle": 3, "quad": 2, "tet": 4, "pyramid": 3, "hex": 2}


def digits(words: str) -> list[list[int]]:
    """Return the digits of each word, so that "01 12" gives [[0, 1], [1, 2]]."""
    return [list(map(int, word)) for word in words.split()]


@cache
def known_orders(kind: str, order: int) -> list[Ints]:
    """Return the places (nodes, d) of a complete element's nodes, in each known order."""
    orders = [gmsh_places(kind, order)]
    orders += [_places(kind, order, parts, by_rows=True) for parts in _VTK_PARTS[kind]]
    if (kind, order) == ("hex", 2):
        orders += [np.concatenate([orders[1][:20], digits(rest)]) for rest in _HEX_CENTRES]
    return [places for places in orders if len(places) == len(orders[0])]


def gmsh_places(kind: str, order: int) -> Ints:
    """Return the places (nodes, d) of a complete element's nodes, in Gmsh's order."""
    return _places(kind, order, GMSH_PARTS[kind], by_rows=False)


def _places(kind: str, order: int, parts: str, *, by_rows: bool) -> Ints:
    corners = CORNERS[kind]
    if order <= 0:
        return corners[: int(order == 0)]
    places = [order * corners]
    for part in digits(parts):
        origin = corners[part[0]]
        if len(part) == 2:
            inner, axes = np.arange(1, order)[:, None], part[1:]
        else:
            face, axes = "triangle" if len(part) == 3 else "quad", [part[1], part[-1]]
            in_rows = by_rows and kind != "tet"
            inner = _rows(face, order) if in_rows else _inside(face, order, GMSH_PARTS[face])
        places.append(order * origin + inner @ (corners[axes] - origin))
    in_rows = by_rows and kind in ("quad", "prism", "hex")
    places.append(_rows(kind, order) if in_rows else _inside(kind, order, parts, by_rows=by_rows))
    return np.concatenate(places)


def _inside(kind: str, order: int, parts: str, *, by_rows: bool = False) -> Ints:
    """Return the inner nodes, listed as a smaller element of the same kind."""
    if kind != "prism":
        return 1 + _places(kind, order - _SHRINKAGE[kind], parts, by_rows=by_rows)
    levels = [1, order - 1, *range(2, order - 1)][: order - 1]
    columns = _inside("triangle", order, GMSH_PARTS["triangle"])
    return np.array([(*foot, z) for foot in columns for z in levels], dtype=np.int64).reshape(-1, 3)


def _rows(kind: str, order: int) -> Ints:
    """Return the inner nodes row by row, with the first coordinate changing fastest."""
    dimension = CORNERS[kind].shape[1]
    grid = np.array(list(product(range(1, order), repeat=dimension)), dtype=np.int64)
    grid = grid.reshape(-1, dimension)[:, ::-1]
    return grid[grid[:, :2].sum(axis=1) < order] if kind in ("triangle", "prism") else grid
