"""Turning cells outward, and finding the sides that neighbours share."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, Ragged, joined, run_heads
from rheoforge.errors import InputError
from rheoforge.runtime.mesh.components import lowest_connected
from rheoforge.runtime.mesh.geometry import at, dot, measure_facets, norm, place, round_off
from rheoforge.runtime.mesh.polygons import tile_polygons
from rheoforge.runtime.mesh.shells import BadCell, Shells

FLAT_CELL = "is degenerate or tangled: it has no {}"


def scrambled(indices: Ints, salt: int = 1) -> Ints:
    """A 64-bit hash of each index, by the mixing steps of the SplitMix64 generator."""
    state = (indices.astype(np.uint64) + np.uint64(salt << 40)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    hashes: Ints = (state ^ (state >> np.uint64(31))).view(np.int64)
    return hashes


def _row_sums(rows: Ragged, values: Ints) -> Ints:
    running = np.zeros(len(values) + 1, dtype=np.int64)
    np.cumsum(values, out=running[1:])
    return np.diff(running[rows.start])


def set_keys(rows: Ragged) -> Ints:
    """Keys that are equal for rows of the same points; two others agree once in 2^64."""
    return _row_sums(rows, scrambled(np.arange(rows.flat.max(initial=0) + 1))[rows.flat])


def without_collapsed(shells: Shells, dimension: int) -> Shells:
    """Drop repeated corners, by which some programs write a prism as a hexahedron."""
    repeated = shells.sides.flat == shells.sides.following()
    if repeated.any():
        shells = replace(shells, sides=shells.sides.keep(~repeated))
    vanished = shells.sides.sizes < dimension
    if vanished.any():
        shells = shells.replacing(vanished, joined([]), Ragged.join([]))
    few = np.flatnonzero(np.diff(shells.start) <= dimension)
    if len(few):
        raise BadCell(few[0], "is degenerate: it has too few distinct corners or faces")
    return shells


def outward(points: Floats, shells: Shells) -> tuple[Shells, Floats]:
    """Turn every side's normal out of its cell. Also gives each cell's thickness."""
    dimension, first = points.shape[1], shells.start[:-1]
    cell = shells.cell_of_side
    facets = measure_facets(points, shells.sides)
    vectors = facets.normals * facets.measures
    corner = at(points, shells.sides.flat[shells.sides.start[:-1]])
    base = corner[:, first][:, cell]
    # A warped side needs its centroid; an edge is exact from its end, wherever the origin is.
    reach = (corner if dimension == 2 else facets.centres) - base
    volumes = np.add.reduceat(dot(vectors, reach), first) / dimension
    surface = np.add.reduceat(facets.measures, first)
    noise = 1e-12 * np.maximum.reduceat(facets.sizes, first) + round_off(points)
    leaky = np.flatnonzero(norm(np.add.reduceat(vectors, first, axis=1)) > 1e-5 * surface)
    if len(leaky):
        raise BadCell(leaky[0], "is not closed by its faces")
    flat = np.flatnonzero(np.abs(volumes) <= noise * surface / 2)
    if len(flat):
        raise BadCell(flat[0], FLAT_CELL.format("area" if dimension == 2 else "volume"))
    return _turned(shells, volumes < 0, dimension), 2 * np.abs(volumes) / surface


def _turned(shells: Shells, cells: Bools, dimension: int) -> Shells:
    if not cells.any():
        return shells
    sides = shells.sides.reversed(cells[shells.cell_of_side])
    if dimension == 3:
        return replace(shells, sides=sides)
    order = Ragged(shells.start, np.arange(len(sides))).reversed(cells).flat
    return Shells(shells.start, sides.take(order), shells.origin[order])


def consistently_turned(shells: Shells) -> Shells:
    """Turn the sides of each polyhedron all inward or all outward, following shared edges."""
    n, side = len(shells.sides), shells.sides.owners
    tail, head = shells.sides.flat, shells.sides.following()
    keys = scrambled(tail) + scrambled(head) + scrambled(shells.cell_of_side[side], salt=2)
    order = np.argsort(keys)
    heads = np.flatnonzero(run_heads(keys[order]))
    twice = heads[np.diff(heads, append=len(keys)) == 2]
    one, other = order[twice], order[twice + 1]
    clash = (tail[one] == tail[other]).astype(np.int64)
    if not clash.any():
        return shells
    # Node 2 s is side s as it stands, and node 2 s + 1 is that side turned over.
    links = np.stack([2 * side[one], 2 * side[other] + clash], axis=1)
    root = lowest_connected(2 * n, np.concatenate([links, links ^ 1]))
    return replace(shells, sides=shells.sides.reversed(root[::2] % 2 == 1))


def match_sides(points: Floats, shells: Shells) -> Ints:
    """For each side, the neighbour's side with the same points, or -1."""
    keys = set_keys(shells.sides)
    order = np.argsort(keys)
    ordered = keys[order]
    equal = np.flatnonzero(ordered[1:] == ordered[:-1])
    crowded = equal[:-1][np.diff(equal) == 1]
    if len(crowded):
        sides = np.flatnonzero(keys == ordered[crowded[0]])
        cells = ", ".join(map(str, shells.cell_of_side[sides[:6]]))
        centre = place(points[shells.sides[sides[0]]].mean(axis=0))
        raise InputError(
            f"cells {cells} (counted from 0) all share the face at {centre}, but a face may "
            "have only two cells: some cells overlap or are listed twice"
        )
    partner = np.full(len(keys), -1)
    partner[order[equal]], partner[order[equal + 1]] = order[equal + 1], order[equal]
    return partner


def check_folds(points: Floats, shells: Shells, partner: Ints) -> None:
    """Neighbours that are both turned outward run round their common face in opposite ways."""
    tail, dimension = shells.sides.flat, points.shape[1]
    if dimension == 2:
        twist = tail[::2] - tail[1::2]
    else:
        indices, head = np.arange(tail.max() + 1), shells.sides.following()
        one, other = scrambled(indices), scrambled(indices, salt=2)
        twist = _row_sums(shells.sides, one[tail] * other[head] - one[head] * other[tail])
    cell = shells.cell_of_side
    folded = np.flatnonzero((partner >= 0) & ((twist != -twist[partner]) | (cell == cell[partner])))
    if len(folded):
        if dimension == 2:
            tile_polygons(points, shells.loops)  # blames a cell that crosses itself, if one does
        # An inverted cell clashes with all its neighbours, and they only with it.
        worst = np.bincount(cell[folded]).argmax()
        neighbour = cell[partner[folded[cell[folded] == worst][0]]]
        raise BadCell(worst, f"is tangled: it folds over cell {neighbour}")
