"""Meshes made by mapping grids, so that no mesh generator is needed."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import rheoforge as rf
from rheoforge.arrays import Floats, Ints

# A block's cell counts, and its map from the unit square or cube to coordinates.
Block = tuple[Sequence[int], Callable[..., Sequence[Floats]]]
# The nodes of Gmsh's quadrilaterals of four and nine nodes, and of its hexahedron.
_QUAD = (0, 0), (1, 0), (1, 1), (0, 1)
_QUAD9 = (0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1), (1, 1)
_HEX = tuple((*corner, level) for level in (0, 1) for corner in _QUAD)
# A hexahedron as six tetrahedra around one diagonal.
_TETS = (0, 1, 2, 6), (0, 2, 3, 6), (0, 3, 7, 6), (0, 7, 4, 6), (0, 4, 5, 6), (0, 5, 1, 6)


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
        pieces = np.array([(0, 1, 2), (0, 2, 3)] if is_plane else _TETS)
        cells = cells[:, pieces].reshape(-1, pieces.shape[1])
    return rf.Mesh.from_arrays(points, cells, sides, **options)


def second_order(blocks: Sequence[Block], axisymmetric: bool = False) -> rf.Mesh:
    """Quadrilaterals with curved edges, read from a Gmsh file as a user's would be."""
    points, cells = _join(blocks, _QUAD9)
    lines = ["$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes", str(len(points))]
    lines += [f"{n} {x!r} {y!r} 0" for n, (x, y) in enumerate(points.tolist(), 1)]
    lines += ["$EndNodes\n$Elements", str(len(cells))]
    lines += [f"{n} 10 2 0 1 {' '.join(map(str, cell))}" for n, cell in enumerate(cells + 1, 1)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "curved.msh")
        path.write_text("\n".join([*lines, "$EndElements\n"]))
        return rf.read_mesh(path, axisymmetric=axisymmetric)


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


def _join(blocks: Sequence[Block], nodes: Sequence[Sequence[int]]) -> tuple[Floats, Ints]:
    """The blocks' points, with those that coincide made one, and their cells."""
    offsets, places = np.array(nodes) / np.max(nodes), []
    for counts, place in blocks:
        corners = np.array(list(product(*map(range, counts))))
        unit = (corners[:, None] + offsets) / counts
        places.append(np.column_stack(place(*unit.reshape(-1, len(counts)).T)))
    points = np.concatenate(places)
    # The odd shift keeps round numbers away from the edges of the bins.
    bins = np.floor(1e8 * points / np.ptp(points, axis=0) + 0.4321)
    _, first, cells = np.unique(bins, axis=0, return_index=True, return_inverse=True)
    return points[first], cells.reshape(-1, len(nodes))
