"""Joining polyhedra that touch along parts of their faces: hanging nodes and unmatched grids."""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, Ragged, distinct, joined, owners, ranks, starts
from rheoforge.runtime.mesh.clipping import clip, edges_in_turn
from rheoforge.runtime.mesh.geometry import (
    at,
    bounding_boxes,
    cross,
    dot,
    measure_facets,
    norm,
    ratio,
    round_off,
)
from rheoforge.runtime.mesh.polygons import TANGLED, tile_polygons
from rheoforge.runtime.mesh.search import in_boxes
from rheoforge.runtime.mesh.shells import BadCell, Shells

_MAX_COVERS = 2000  # of a side that is partly boundary
_SETTLING_ROUNDS = 8


def with_common_faces(
    points: Floats, shells: Shells, free: Ints, slack: Floats
) -> tuple[Floats, Shells]:
    """Replace unmatched sides that touch by their common parts, and by what is left of them."""
    near = distinct(joined(_facing(points, shells, free, slack, wide=False)[:2]))
    if not len(near):
        return points, shells
    cut, near = _in_convex_parts(points, shells, near)
    large, small, gap = _facing(points, cut, near, slack, wide=True)
    if not len(large):
        return points, shells
    # Only the rounding of coordinates may be lost in a cut, or cells would not close.
    floor = 1e-10 * np.abs(points - points[0]).max() + 16 * round_off(points)
    snap = np.minimum(slack, floor + 8 * gap)[cut.cell_of_side]
    moved = _settled(points, cut.sides.take(large), cut.sides.take(small), snap[small])
    windows = cut.sides.take(large)
    normals = measure_facets(moved, windows).normals
    moved, common, _ = clip(moved, cut.sides.take(small), windows, normals, snap[small])
    solid = np.flatnonzero(_has_area(moved, common, snap[small]))
    if not len(solid):
        return points, shells
    large, small, common = large[solid], small[solid], common.take(solid)
    sides, others = np.append(small, large), np.append(large, small)
    pieces = Ragged.join([common, common.reversed(np.ones(len(common), dtype=bool))])
    moved, parents, rest = _uncovered(moved, cut, sides, others, pieces, snap)
    dropped = np.bincount(sides, minlength=len(cut.sides)) > 0
    return moved, cut.replacing(dropped, np.append(sides, parents), Ragged.join([pieces, rest]))


def _facing(
    points: Floats, shells: Shells, chosen: Ints, slack: Floats, *, wide: bool
) -> tuple[Ints, Ints, float]:
    """Pairs of a larger and a smaller side that lie face to face, and the widest gap in them.

    The `wide` search finds all that overlap; the other is quick even among stretched faces.
    """
    sides, cell = shells.sides.take(chosen), shells.cell_of_side[chosen]
    facets, reach = measure_facets(points, sides), slack[cell]
    low, high = bounding_boxes(points, sides)
    margin = reach + ((high - low).max(axis=0) if wide else high - low) / 2
    keys = []
    for one, other in in_boxes((low + high) / 2, low - margin, high + margin):
        opposed = dot(facets.normals.take(one, axis=1), facets.normals.take(other, axis=1)) < -0.8
        one, other = one[opposed], other[opposed]
        gap = np.maximum(low[:, one] - high[:, other], low[:, other] - high[:, one]).max(axis=0)
        close = (gap <= reach[one]) & (cell[one] != cell[other])
        one, other = np.minimum(one, other)[close], np.maximum(one, other)[close]
        swap = facets.measures[other] > facets.measures[one]
        keys.append(np.where(swap, other * len(chosen) + one, one * len(chosen) + other))
    large, small = np.divmod(distinct(joined(keys)), max(len(chosen), 1))
    corners = sides.take(small)
    host, spots = large[corners.owners], at(points, corners.flat)
    gaps = np.abs(dot(spots - facets.centres[:, host], facets.normals[:, host]))
    twisted = np.flatnonzero((sides.sizes[host] == 4) & (facets.warps[host] > reach[host] / 4))
    quads = sides.flat[sides.start[host[twisted]] + np.arange(4)[:, None]]
    gaps[twisted] = _off_bilinear(at(points, quads), spots[:, twisted])
    apart = gaps > np.minimum(reach[large], reach[small])[corners.owners]
    flush = np.bincount(corners.owners, apart, len(small)) == 0
    return chosen[large[flush]], chosen[small[flush]], gaps[flush[corners.owners]].max(initial=0)


def _off_bilinear(quads: Floats, spots: Floats) -> Floats:
    """Distances from the surfaces on which programs refine warped quadrilaterals (3, 4, n)."""
    a, b, c, d = quads.swapaxes(0, 1)
    s, t = np.full((2, spots.shape[1]), 0.5)
    for _ in range(8):  # Gauss-Newton
        along, across = b - a + t * (a - b + c - d), d - a + s * (a - b + c - d)
        miss, normal = spots - a - s * (b - a) - t * across, cross(along, across)
        s = np.clip(s + ratio(dot(cross(miss, across), normal), dot(normal, normal)), -1, 2)
        t = np.clip(t + ratio(dot(cross(along, miss), normal), dot(normal, normal)), -1, 2)
    return norm(miss)


def _in_convex_parts(points: Floats, shells: Shells, chosen: Ints) -> tuple[Shells, Ints]:
    """Cut the chosen sides that are not convex into triangles. Also gives their new numbers."""
    sides = shells.sides.take(chosen)
    normals, row = measure_facets(points, sides).normals, sides.owners
    edges = at(points, sides.following()) - at(points, sides.flat)
    after = edges[:, Ragged(sides.start, np.arange(len(row))).following()]
    reflex = dot(cross(edges, after), normals[:, row]) < -1e-6 * norm(edges) * norm(after)
    dented = distinct(row[reflex])
    if not len(dented):
        return shells, chosen
    try:
        start, triangles = tile_polygons(points, sides.take(dented), normals[:, dented])
    except BadCell as error:
        raise BadCell(shells.cell_of_side[chosen[dented[error.cell]]], TANGLED) from None
    dropped = np.bincount(chosen[dented], minlength=len(shells.sides)) > 0
    counts = np.ones(len(shells.sides), dtype=np.int64)
    counts[chosen[dented]] = np.diff(start)
    row, rank = ranks(counts[chosen])
    cut = shells.replacing(dropped, chosen[dented][owners(start)], Ragged.of_table(triangles))
    return cut, starts(counts)[chosen][row] + rank


def _settled(points: Floats, large: Ragged, small: Ragged, snap: Floats) -> Floats:
    """Put hanging nodes that rounding has moved back on their edges, so that cells close."""
    row, links = small.owners, []
    for tail, head in edges_in_turn(large):
        link = np.array([small.flat, tail[row], head[row]])
        share, offset = _beside_edge(points, link)
        hanging = (share > 0) & (share < 1) & (link[0] != link[2]) & (norm(offset) <= snap[row])
        links.append(link[:, hanging])
    link, points, noise = np.concatenate(links, axis=1), points.copy(), round_off(points)
    for _ in range(_SETTLING_ROUNDS):  # the ends of an edge may themselves hang
        offset = _beside_edge(points, link)[1]
        off = norm(offset) > noise
        points[link[0, off]] -= offset[:, off].T
    return points


def _beside_edge(points: Floats, link: Ints) -> tuple[Floats, Floats]:
    """For a node, a tail and a head: how far along the edge the node is, and its offset."""
    node, tail, head = at(points, link).swapaxes(0, 1)
    share = ratio(dot(node - tail, head - tail), dot(head - tail, head - tail))
    return share, node - tail - share * (head - tail)


def _has_area(points: Floats, loops: Ragged, snap: Floats) -> Bools:
    result = loops.sizes > 2
    facets = measure_facets(points, loops.take(np.flatnonzero(result)))
    result[result] = facets.measures > 1e-3 * snap[result] * facets.sizes
    return result


def _uncovered(
    points: Floats, shells: Shells, sides: Ints, others: Ints, pieces: Ragged, snap: Floats
) -> tuple[Floats, Ints, Ragged]:
    """What is left of `sides` once each has lost its piece under its entry of `others`."""
    touched = distinct(sides)
    row, facets = (
        np.searchsorted(touched, sides),
        measure_facets(points, shells.sides.take(touched)),
    )
    shared = measure_facets(points, pieces)
    covered = np.bincount(row, shared.measures * dot(shared.normals, facets.normals[:, row]))
    excess = (covered - facets.measures) / (4 * snap[touched] * facets.sizes)
    counts, partial = np.bincount(row), excess < -1
    for wrong, fault in (
        (excess > 1, "touches cells that overlap each other"),
        (partial & (facets.warps > 4 * snap[touched]), "touches others on part of a warped face"),
        (partial & (counts > _MAX_COVERS), f"touches more than {_MAX_COVERS} cells on one face"),
    ):
        if wrong.any():
            raise BadCell(shells.cell_of_side[touched[wrong.argmax()]], fault)
    covers, first = others[np.argsort(row, kind="stable")], starts(counts)
    home = np.flatnonzero(partial)
    rest = shells.sides.take(touched[home])
    for turn in range(int(counts[home].max(initial=0))):
        active = np.flatnonzero(counts[home] > turn)
        windows = shells.sides.take(covers[first[home[active]] + turn])
        normals, least = measure_facets(points, windows).normals, snap[touched[home[active]]]
        points, lost, offcuts = clip(points, rest.take(active), windows, normals, least)
        hit = _has_area(points, lost, least)
        whole = np.flatnonzero(np.bincount(active[hit], minlength=len(home)) == 0)
        kept = [np.flatnonzero(hit & _has_area(points, offcut, least)) for offcut in offcuts]
        rest = Ragged.join([rest.take(whole), *map(Ragged.take, offcuts, kept)])
        home = joined([home[whole], *(home[active[rows]] for rows in kept)])
    return points, touched[home], rest
