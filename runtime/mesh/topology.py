"""This module orients cells outward, and finds the sides that neighbours share.

Sides are compared by the sum of the 64-bit hashes of their point indices. That sum does not depend
on the order of the points, so one sort brings equal sides together.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, Ragged, joined, run_heads, starts
from rheoforge.errors import InputError
from rheoforge.runtime.mesh.components import lowest_connected
from rheoforge.runtime.mesh.geometry import dot, gather, measure_facets, norm, round_off
from rheoforge.runtime.mesh.polygons import triangulate
from rheoforge.runtime.mesh.shells import BadCell, Shells


def hashed(indices: Ints, salt: int = 1) -> Ints:
    """Return a 64-bit hash of each index, by the mixing steps of the SplitMix64 generator."""
    state = (indices.astype(np.uint64) + np.uint64(salt << 40)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    hashes: Ints = (state ^ (state >> np.uint64(31))).view(np.int64)
    return hashes


def _row_sums(rows: Ragged, values: Ints) -> Ints:
    """Sum `values` over each row, wrapping round on overflow."""
    return np.diff(starts(values)[rows.start])


def set_hashes(rows: Ragged) -> Ints:
    """Return a hash (n_rows,) of each row's set of points. Different sets collide once in 2^64."""
    return _row_sums(rows, hashed(np.arange(rows.flat.max(initial=0) + 1))[rows.flat])


def without_collapsed(shells: Shells, dimension: int) -> Shells:
    """Drop repeated corners, and the sides that vanish with them.

    Some programs write a prism as a hexahedron with repeated corners.
    """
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


def orient_outward(points: Floats, shells: Shells) -> tuple[Shells, Floats]:
    """Return the cells with outward normals, and each cell's thickness, 2 volume / surface.

    By the divergence theorem the signed volume is sum |F| n_F . (x_F - x_0) / dim, and a cell is
    flipped if that is negative. A cell is refused if it has no volume, or if sum |F| n_F is not
    zero, which means that it is not closed.
    """
    dimension, first = points.shape[1], shells.start[:-1]
    cell = shells.cell_of_side
    facets = measure_facets(points, shells.sides)
    vectors = facets.normals * facets.measures
    corner = gather(points, shells.sides.flat[shells.sides.start[:-1]])
    base = corner[:, first][:, cell]
    # A warped side needs its centroid; an edge is exact from its end, wherever the origin is.
    reach = (corner if dimension == 2 else facets.centres) - base
    volumes = np.add.reduceat(dot(vectors, reach), first) / dimension
    surface = np.add.reduceat(facets.measures, first)
    noise = 1e-12 * np.maximum.reduceat(facets.sizes, first) + round_off(points)
    unclosed = np.flatnonzero(norm(np.add.reduceat(vectors, first, axis=1)) > 1e-5 * surface)
    if len(unclosed):
        raise BadCell(unclosed[0], "is not closed by its faces")
    flat = np.flatnonzero(np.abs(volumes) <= noise * surface / 2)
    if len(flat):
        measure = "area" if dimension == 2 else "volume"
        raise BadCell(flat[0], f"is degenerate or tangled: it has no {measure}")
    return _flipped(shells, volumes < 0, dimension), 2 * np.abs(volumes) / surface


def _flipped(shells: Shells, cells: Bools, dimension: int) -> Shells:
    """Reverse the orientation of the marked cells."""
    if not cells.any():
        return shells
    sides = shells.sides.reversed(cells[shells.cell_of_side])
    if dimension == 3:
        return replace(shells, sides=sides)
    order = Ragged(shells.start, np.arange(len(sides))).reversed(cells).flat
    return Shells(shells.start, sides.take(order), shells.origin[order])


def orient_consistently(shells: Shells) -> Shells:
    """Flip sides so that those of each polyhedron point all inward or all outward.

    Two sides agree if they run along their common edge in opposite directions.
    """
    n, side = len(shells.sides), shells.sides.owners
    tail, head = shells.sides.flat, shells.sides.following()
    keys = hashed(tail) + hashed(head) + hashed(shells.cell_of_side[side], salt=2)
    order = np.argsort(keys)
    heads = np.flatnonzero(run_heads(keys[order]))
    twice = heads[np.diff(heads, append=len(keys)) == 2]
    one, other = order[twice], order[twice + 1]
    clash = (tail[one] == tail[other]).astype(np.int64)
    if not clash.any():
        return shells
    # In this graph node 2 s is side s as it is, and node 2 s + 1 is the same side flipped. Linked
    # nodes agree in orientation, so each component is one consistent choice.
    links = np.stack([2 * side[one], 2 * side[other] + clash], axis=1)
    root = lowest_connected(2 * n, np.concatenate([links, links ^ 1]))
    return replace(shells, sides=shells.sides.reversed(root[::2] % 2 == 1))


def match_sides(points: Floats, shells: Shells) -> Ints:
    """Return each side's partner (n_sides,): the other side with the same points, or -1."""
    keys = set_hashes(shells.sides)
    order = np.argsort(keys)
    ordered = keys[order]
    equal = np.flatnonzero(ordered[1:] == ordered[:-1])
    crowded = equal[:-1][np.diff(equal) == 1]
    if len(crowded):
        sides = np.flatnonzero(keys == ordered[crowded[0]])
        cells = ", ".join(map(str, shells.cell_of_side[sides[:6]]))
        centre = shells.side_place(points, sides[0])
        raise InputError(
            f"cells {cells} (counted from 0) all share the face at {centre}, but a face may "
            "have only two cells: some cells overlap or are listed twice"
        )
    partner = np.full(len(keys), -1)
    partner[order[equal]], partner[order[equal + 1]] = order[equal + 1], order[equal]
    return partner


def check_folds(points: Floats, shells: Shells, partner: Ints) -> None:
    """Refuse a cell that folds over its neighbour.

    Two outward cells on opposite sides of a face run round it in opposite directions. If they run
    the same way, they lie on the same side of it.
    """
    tail, dimension = shells.sides.flat, points.shape[1]
    if dimension == 2:
        twist = tail[::2] - tail[1::2]
    else:
        indices, head = np.arange(tail.max() + 1), shells.sides.following()
        one, other = hashed(indices), hashed(indices, salt=2)
        twist = _row_sums(shells.sides, one[tail] * other[head] - one[head] * other[tail])
    cell = shells.cell_of_side
    folded = np.flatnonzero((partner >= 0) & ((twist != -twist[partner]) | (cell == cell[partner])))
    if len(folded):
        if dimension == 2:
            triangulate(points, shells.loops)  # blames a cell that crosses itself, if one does
        # An inverted cell clashes with all its neighbours, and they only with it.
        worst = np.bincount(cell[folded]).argmax()
        neighbour = cell[partner[folded[cell[folded] == worst][0]]]
        raise BadCell(worst, f"is tangled: it folds over cell {neighbour}")
