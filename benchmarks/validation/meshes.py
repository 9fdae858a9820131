"""Meshes made by mapping grids, so that no mesh generator is needed, and a few by Gmsh."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import rheoforge as rf
from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.mesh.node_orders import CORNERS, gmsh_places

# A block's cell counts, and its map from the unit square or cube to coordinates.
Block = tuple[Sequence[int], Callable[..., Sequence[Floats]]]
# The corners of Gmsh's quadrilateral and of its hexahedron.
_QUAD = (0, 0), (1, 0), (1, 1), (0, 1)
_HEX = tuple((*corner, level) for level in (0, 1) for corner in _QUAD)
# A hexahedron as six tetrahedra around one diagonal.
_TETS = (0, 1, 2, 6), (0, 2, 3, 6), (0, 3, 7, 6), (0, 7, 4, 6), (0, 4, 5, 6), (0, 5, 1, 6)
_SIDES = (0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)
# How a square or a cube, whose centre is point 8, is cut; and Gmsh's types of orders 2 and 3.
_ELEMENTS: dict[str, tuple[Sequence[Sequence[int]], tuple[int, int]]] = {
    "triangle": (((0, 1, 2), (0, 2, 3)), (9, 21)),
    "quad": ((range(4),), (10, 36)),
    "tet": (_TETS, (11, 29)),
    "hex": ((range(8),), (12, 92)),
    "prism": (((0, 1, 2, 4, 5, 6), (0, 2, 3, 4, 6, 7)), (13, 90)),
    "pyramid": ([(*side, 8) for side in _SIDES], (14, 118)),
}


def straight(
    blocks: Sequence[Block],
    sides: Mapping[str, Any] | None = None,
    simplices: bool = False,
    **options: Any,
) -> rf.Mesh:
    """Quadrilaterals or hexahedra, which may be cut into `simplices`."""
    is_plane = len(blocks[0][0]) == 2
    points, cells = _join(blocks, _QUAD if is_plane else _HEX)
    if simplices:
        pieces = np.array(_ELEMENTS["triangle" if is_plane else "tet"][0])
        cells = cells[:, pieces].reshape(-1, pieces.shape[1])
    return rf.Mesh.from_arrays(points, cells, sides, **options)


def mapped(box: rf.Mesh, place: Callable[..., Sequence[Floats]]) -> rf.Mesh:
    """A box whose coordinates are mapped, and whose sides keep their names."""
    return box.moved(lambda points: np.column_stack(place(*points.T)))


def curved(blocks: Sequence[Block], kind: str, order: int = 2, **options: Any) -> rf.Mesh:
    """Curved elements, read from a Gmsh file as a user's would be. Each block is a region."""
    pieces, numbers = _ELEMENTS[kind]
    corners = np.array([*_HEX, (0.5, 0.5, 0.5)])[:, : len(blocks[0][0])]
    places = gmsh_places(kind, order) / order
    # Each piece is an affine image of its reference element.
    terms = [np.column_stack([np.ones(len(own)), own]) for own in (CORNERS[kind], places)]
    nodes = [terms[1] @ np.linalg.lstsq(terms[0], corners[list(piece)])[0] for piece in pieces]
    points, cells = _join(blocks, np.concatenate(nodes))
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    regions = np.repeat(range(len(blocks)), [len(pieces) * np.prod(own) for own, _ in blocks]) + 1
    lines = ["$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes", str(len(points))]
    lines += [f"{n} {x!r} {y!r} {z!r}" for n, (x, y, z) in enumerate(points.tolist(), 1)]
    lines += ["$EndNodes\n$Elements", str(len(regions))]
    for n, (region, cell) in enumerate(zip(regions, cells.reshape(len(regions), -1), strict=True)):
        lines.append(" ".join(map(str, [n + 1, numbers[order - 2], 2, region, 1, *cell + 1])))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "curved.msh")
        path.write_text("\n".join([*lines, "$EndElements\n"]))
        return rf.read_mesh(path, **options)


def second_order(blocks: Sequence[Block], axisymmetric: bool = False) -> rf.Mesh:
    """Quadrilaterals of nine nodes."""
    return curved(blocks, "quad", axisymmetric=axisymmetric)


def drawn(script: str, size: float, order: int = 2, **options: Any) -> rf.Mesh:
    """Gmsh's own unstructured mesh of the shapes in a `.geo` script."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "part.geo")
        path.write_text(f'SetFactory("OpenCASCADE");\n{script}\nMesh.MeshSizeMin = {size};\n')
        return rf.read_mesh(path, size=size, order=order, **options)


def ring(around: int, across: int, unevenness: float = 0.0) -> list[Block]:
    """Radii 1 to 2. Neighbouring edges differ in length at random, by up to `unevenness`."""
    steps = 1 + unevenness * np.random.default_rng(1).uniform(-1, 1, around)
    angles = 2 * np.pi * np.append(0, np.cumsum(steps)) / steps.sum()

    def place(s: Floats, t: Floats) -> Sequence[Floats]:
        angle = np.interp(s, np.linspace(0, 1, around + 1), angles)
        return 2**t * np.cos(angle), 2**t * np.sin(angle)

    return [((around, across), place)]


def around_a_body(n: int) -> list[Block]:
    """The strip |x| < 12, 0 < y < 2 without the unit disc, in 8 n^2 cells."""

    def sector(start: complex, end: complex) -> Callable[..., Sequence[Floats]]:
        def place(s: Floats, t: Floats) -> Sequence[Floats]:
            outer = start + s * (end - start)
            z = outer * abs(outer) ** (t - 1)
            return z.real, z.imag

        return place

    def arm(sign: int) -> Callable[..., Sequence[Floats]]:
        return lambda s, t: (sign * (2 + 10 * np.expm1(2.5 * s) / np.expm1(2.5)), 2 * t)

    corners = 2, 2 + 2j, 2j, -2 + 2j, -2
    sectors = [((n, n), sector(*corners[i : i + 2])) for i in range(4)]
    return [*sectors, *(((2 * n, n), arm(sign)) for sign in (1, -1))]


def pipe(n: int, along: int, length: float = 1.0) -> list[Block]:
    """Of radius 1 around the x axis, with 4 n flat sides."""

    def core(a: Floats, s: Floats, t: Floats) -> Sequence[Floats]:
        return length * a, s - 0.5, t - 0.5

    def quarter(turn: complex) -> Callable[..., Sequence[Floats]]:
        def place(a: Floats, s: Floats, t: Floats) -> Sequence[Floats]:
            z = turn * ((1 - t) * (0.5 + 1j * (s - 0.5)) + t * np.exp(0.5j * np.pi * (s - 0.5)))
            return length * a, z.real, z.imag

        return place

    walls = [((along, n, max(n // 2, 1)), quarter(1j**i)) for i in range(4)]
    return [((along, n, n), core), *walls]


def shell(n: int, across: int) -> list[Block]:
    """Between the spheres of radii 1 and 2, as six patches of n by n cells."""

    def patch(axis: int, sign: int) -> Callable[..., Sequence[Floats]]:
        def place(s: Floats, t: Floats, r: Floats) -> Sequence[Floats]:
            ray = np.array([sign + 0 * s, *(np.tan(np.pi / 2 * (own - 0.5)) for own in (s, t))])
            return list(np.roll(ray * 2**r / np.linalg.norm(ray, axis=0), axis, axis=0))

        return place

    return [((n, n, across), patch(axis, sign)) for axis, sign in product(range(3), (1, -1))]


def _join(blocks: Sequence[Block], nodes: ArrayLike) -> tuple[Floats, Ints]:
    """The blocks' points, with those that coincide made one, and their cells."""
    offsets, places = np.array(nodes), []
    for counts, place in blocks:
        corners = np.array(list(product(*map(range, counts))))
        unit = (corners[:, None] + offsets) / counts
        places.append(np.column_stack(place(*unit.reshape(-1, len(counts)).T)))
    points = np.concatenate(places)
    # The odd shift keeps round numbers away from the edges of the bins.
    bins = np.floor(1e8 * points / np.ptp(points, axis=0) + 0.4321)
    _, first, cells = np.unique(bins, axis=0, return_index=True, return_inverse=True)
    return points[first], cells.reshape(-1, len(offsets))
