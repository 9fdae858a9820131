"""This module generates the built-in meshes of a rectangle or a cuboid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import permutations
from numbers import Integral

import numpy as np

from rheoforge.arrays import Floats, Ints, Ragged
from rheoforge.errors import InputError, did_you_mean, finite_number, located
from rheoforge.runtime.mesh.build import LARGEST, build
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.raw import RawMesh
from rheoforge.runtime.mesh.shells import SOLID_SIDES, Shells
from rheoforge.runtime.native import machine

# The peak memory that building takes, in bytes per grid cell, by kind and dimension.
_BYTES = {
    "quad": {2: 1000},
    "triangle": {2: 1300},
    "hexagon": {2: 1500},
    "voronoi": {2: 3000, 3: 25000},
    "hex": {3: 3000},
    "tet": {3: 9000},
}
# The cells in each grid cell, and the faces of each. A Voronoi cell has more, on average.
_SHAPES = {
    "quad": (1, 4), "triangle": (2, 3), "hexagon": (1, 6), "voronoi": (1, 5), "hex": (1, 6),
    "tet": (6, 4),
}  # fmt: skip
_POLYGONS = ("hexagon", "voronoi")
_SIDES = {
    2: (("left", "right"), ("bottom", "top")),
    3: (("left", "right"), ("front", "back"), ("bottom", "top")),
}


def box(
    kind: str,
    cells: Sequence[int],
    bounds: Sequence[Sequence[float]] | None = None,
    distort: float = 0.0,
    *,
    scale: float = 1.0,
    axisymmetric: bool = False,
) -> Mesh:
    """Generate a mesh of a rectangle or a cuboid.

    Its boundaries are named left and right (along x), bottom and top (along the last axis) and, in
    3D, front and back (along y).

    Args:
        kind: The shape of the cells: "quad", "triangle" or "hexagon" in 2D, "hex" or "tet" in 3D,
            or "voronoi" in either.
        cells: The number of grid cells along each axis. A grid cell holds two triangles or six
            tetrahedra.
        bounds: A pair [low, high] for each axis. The default is 0 to 1.
        distort: The amplitude of a smooth distortion that leaves the boundary in place. It adds
            `distort * L_i * prod_j sin(2 pi s_j)` to coordinate i, where L_i is the length of the
            box and s_j runs from 0 to 1 along axis j.
        scale: A factor for the coordinates, such as 1e-3 to turn millimetres into metres.
        axisymmetric: Whether x is an axis of symmetry and y the radius.

    Raises:
        InputError: If an argument is invalid, the distortion tangles a cell, or the mesh would
            not fit in memory.

    Example:
        >>> import rheoforge as rf
        >>> mesh = rf.box("quad", [8, 2], bounds=[[0, 4], [0, 1]])
        >>> mesh.n_cells, list(mesh.boundaries)
        (16, ['left', 'right', 'bottom', 'top'])
    """
    counts = _counts(kind, cells)
    low, high = _bounds(bounds, len(counts))
    with located("distort"):
        distort = finite_number(distort)
    _require_memory(kind, counts, distort)
    unit, shells = _unit_box(kind, counts)
    sides = {
        name: np.flatnonzero(unit[:, axis] == end)
        for axis, names in enumerate(_SIDES[len(counts)])
        for end, name in enumerate(names)
    }
    if distort:
        waves = np.where(unit % 0.5 == 0, 0.0, np.sin(2 * np.pi * unit))
        unit = unit + distort * waves.prod(axis=1, keepdims=True)
    with np.errstate(over="ignore", invalid="ignore"):  # `build` refuses huge coordinates
        points = np.where(unit == 1, high, low + unit * (high - low))
    source = f"the {' x '.join(map(str, counts))} {kind} box"
    with located(f"{source} with distort = {distort:g}" if distort else source):
        raw = RawMesh(points, len(counts), shells)
        raw.point_sets = sides
        return build(raw, source, scale, axisymmetric, conforming=True)


def box_size(kind: str, cells: Sequence[int]) -> tuple[int, int, float]:
    """Return a box's number of cells, and lower bounds on a mean cell's faces and neighbours.

    Nothing is built. The arguments are those of `box`, and are refused as they are there.
    """
    counts = _counts(kind, cells)
    _require_memory(kind, counts, 0.0)
    # In a row or two, polygons have hardly more sides than squares.
    in_grid_cell, faces = _SHAPES["quad" if min(counts) < 3 and kind in _POLYGONS else kind]
    inner_share = 1 - sum(1 / count for count in counts) / len(counts)
    return in_grid_cell * math.prod(counts), faces, faces * inner_share


def _counts(kind: str, cells: Sequence[int]) -> list[int]:
    """Check `kind` and `cells`, and return the number of grid cells along each axis."""
    if not isinstance(kind, str) or kind not in _BYTES:
        raise InputError(f"kind {kind!r:.60} is no kind of box; {did_you_mean(str(kind), _BYTES)}")
    counts = list(cells) if np.iterable(cells) else []
    whole = all(isinstance(n, Integral) and not isinstance(n, bool) and n > 0 for n in counts)
    if not whole or len(counts) not in _BYTES[kind]:
        lengths = " or ".join(map(str, _BYTES[kind]))
        raise InputError(
            f"cells of a {kind} box must be {lengths} positive whole numbers, not {cells!r:.60}"
        )
    return [int(n) for n in counts]


def _bounds(bounds: Sequence[Sequence[float]] | None, dimension: int) -> tuple[Floats, Floats]:
    """Check `bounds`, and return the low and high corners (dim,) of the box."""
    if bounds is None:
        return np.zeros(dimension), np.ones(dimension)
    try:
        low, high = np.array([[finite_number(x) for x in pair] for pair in bounds]).T
        if low.shape == (dimension,) and ((low > -LARGEST) & (low < high) & (high < LARGEST)).all():
            return low, high
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"bounds must be {dimension} pairs of numbers [low, high] with low < high, "
        f"not {bounds!r:.80}"
    )


def _require_memory(kind: str, counts: list[int], distort: float) -> None:
    """Refuse a box that is too large to build. Distortion splits 3D faces, which costs more."""
    dimension = len(counts)
    each = _BYTES[kind][dimension] * (3 if distort and dimension == 3 and kind != "tet" else 1)
    memory = machine.memory()
    if math.prod(counts) * each > memory:
        fitting = [int((memory / each) ** (1 / dimension))] * dimension
        raise InputError(
            f"cells = {counts!r:.60} is too many for this machine's {memory / 1e9:.3g} GB of "
            f"memory, where the mesh alone would fit up to about {fitting}"
        )


def _unit_box(kind: str, counts: list[int]) -> tuple[Floats, Shells]:
    """Return the points (n, dim) and the cells of a mesh of the unit square or cube."""
    if kind == "voronoi":
        from rheoforge.runtime.mesh.voronoi import voronoi_box

        return voronoi_box(counts)
    if kind == "hexagon":
        return _hexagons(*counts)
    points, index = _grid(counts)
    first = index[(slice(-1),) * len(counts)].reshape(-1, 1)
    steps = np.cumprod([1, *(n + 1 for n in counts[:-1])])
    x, y = steps[:2]
    square = np.array([0, x, x + y, y])
    if kind == "quad":
        return points, Shells.of_polygons(Ragged.of_table(first + square))
    if kind == "triangle":
        triangles = (first + square[[0, 1, 2, 0, 2, 3]]).reshape(-1, 3)
        return points, Shells.of_polygons(Ragged.of_table(triangles))
    if kind == "hex":
        cubes = first + np.append(square, square + steps[2])
        return points, Shells.of_solids(SOLID_SIDES["hex"], cubes)
    # Six tetrahedra, one for each way along the edges from a corner to the opposite one.
    paths = np.array([np.cumsum([0, *path]) for path in permutations(steps)])
    paths[[1, 2, 5]] = paths[[1, 2, 5]][:, [0, 2, 1, 3]]  # the odd permutations are inside out
    return points, Shells.of_solids(SOLID_SIDES["tet"], (first + paths.ravel()).reshape(-1, 4))


def _grid(counts: list[int]) -> tuple[Floats, Ints]:
    """Return the grid's points (n, dim), with x running fastest, and their indices by (z,) y, x."""
    axes = np.meshgrid(*(np.arange(n + 1) / n for n in reversed(counts)), indexing="ij")
    points = np.stack([axis.ravel() for axis in reversed(axes)], axis=1)
    return points, np.arange(len(points)).reshape(axes[0].shape)


def _hexagons(columns: int, rows: int) -> tuple[Floats, Shells]:
    """Return the points and cells of a honeycomb in the unit square.

    It is a brick wall whose horizontal joints zigzag. Odd rows start and end with half a cell.
    """
    points, index = _grid([2 * columns, rows])
    j, i = np.divmod(index, index.shape[1])
    bend = np.where((i + j) % 2 == 0, 1, -1) * ((j > 0) & (j < rows))
    points[:, 1] += bend.ravel() / (6 * rows)
    middle = ((i + j) % 2 == 1) & (j < rows)
    across = i[middle][:, None] + np.array([-1, 0, 1, 1, 0, -1])
    up = j[middle][:, None] + np.array([0, 0, 0, 1, 1, 1])
    inside = (across >= 0) & (across <= 2 * columns)
    on_straight_side = (
        (across == i[middle][:, None]) & (up % rows == 0) & (across % (2 * columns) > 0)
    )
    on_straight_side &= rows % 2 == 1  # with even rows, top and bottom match only as half edges
    loops = Ragged.of_table(up * index.shape[1] + across).keep((inside & ~on_straight_side).ravel())
    return points, Shells.of_polygons(loops)
