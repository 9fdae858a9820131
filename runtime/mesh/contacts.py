"""This module joins polyhedra that share only parts of their faces, as at hanging nodes.

Among the sides with no partner, it finds pairs that lie in one surface and face each other. The
smaller side of a pair is clipped by the larger, and both cells get that intersection as a side.
Whatever part of a side no neighbour covers remains as boundary.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, Ragged, distinct, joined, owners, ranks, starts
from rheoforge.runtime.mesh.clipping import clip, edges_in_turn
from rheoforge.runtime.mesh.geometry import (
    bounding_boxes,
    cross,
    dot,
    gather,
    measure_facets,
    norm,
    round_off,
    safe_divide,
)
from rheoforge.runtime.mesh.indices import mask, next_in_loop
from rheoforge.runtime.mesh.polygons import TANGLED, triangulate
from rheoforge.runtime.mesh.search import in_boxes
from rheoforge.runtime.mesh.shells import BadCell, Shells

_MAX_COVERS = 2000  # the most neighbours that a partly covered side may have
_SNAP_ROUNDS = 8


def with_common_faces(
    points: Floats, shells: Shells, free: Ints, tolerance: Floats
) -> tuple[Floats, Shells]:
    """Replace unmatched sides that touch by their intersections and their uncovered remainders.

    `free` lists the sides with no partner, and `tolerance` (n_cells,) is the widest gap that counts
    as contact. Return the points, with the new corners appended, and the cells.
    """
    near = distinct(joined(_facing_pairs(points, shells, free, tolerance, wide=False)[:2]))
    if not len(near):
        return points, shells
    cut, near = _in_convex_parts(points, shells, near)
    large, small, gap = _facing_pairs(points, cut, near, tolerance, wide=True)
    if not len(large):
        return points, shells
    # A cut may drop only slivers of the size of rounding errors, or cells would no longer close.
    floor = 1e-10 * np.abs(points - points[0]).max() + 16 * round_off(points)
    snap = np.minimum(tolerance, floor + 8 * gap)[cut.cell_of_side]
    moved = _snap_hanging_nodes(points, cut.sides.take(large), cut.sides.take(small), snap[small])
    windows = cut.sides.take(large)
    normals = measure_facets(moved, windows).normals
    moved, common, _ = clip(moved, cut.sides.take(small), windows, normals, snap[small])
    solid = np.flatnonzero(_has_area(moved, common, snap[small]))
    if not len(solid):
        return points, shells
    large, small, common = large[solid], small[solid], common.take(solid)
    sides, others = np.append(small, large), np.append(large, small)
    pieces = Ragged.join([common, common.reversed(np.ones(len(common), dtype=bool))])
    moved, parents, rest = _uncovered_parts(moved, cut, sides, others, pieces, snap)
    dropped = mask(len(cut.sides), sides)
    return moved, cut.replacing(dropped, np.append(sides, parents), Ragged.join([pieces, rest]))


def _facing_pairs(
    points: Floats, shells: Shells, chosen: Ints, tolerance: Floats, *, wide: bool
) -> tuple[Ints, Ints, float]:
    """Find the pairs of `chosen` sides that lie face to face.

    Return each pair's larger side, its smaller side, and the widest gap in any pair. The `wide`
    search finds every pair that overlaps. The narrow one may miss some, but it is quick even among
    stretched faces.
    """
    sides, cell = shells.sides.take(chosen), shells.cell_of_side[chosen]
    facets, reach = measure_facets(points, sides), tolerance[cell]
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
    host, targets = large[corners.owners], gather(points, corners.flat)
    gaps = np.abs(dot(targets - facets.centres[:, host], facets.normals[:, host]))
    twisted = np.flatnonzero((sides.sizes[host] == 4) & (facets.warps[host] > reach[host] / 4))
    quads = sides.flat[sides.start[host[twisted]] + np.arange(4)[:, None]]
    gaps[twisted] = _distance_to_bilinear(gather(points, quads), targets[:, twisted])
    apart = gaps > np.minimum(reach[large], reach[small])[corners.owners]
    flush = np.bincount(corners.owners, apart, len(small)) == 0
    return chosen[large[flush]], chosen[small[flush]], gaps[flush[corners.owners]].max(initial=0)


def _distance_to_bilinear(quads: Floats, targets: Floats) -> Floats:
    """Return the distance (n,) from each target (3, n) to the surface of its quad (3, 4, n).

    Mesh generators put the hanging nodes of a warped quadrilateral abcd on its bilinear surface,

        x(s, t) = a + s (b - a) + t (d - a) + s t (a - b + c - d).
    """
    a, b, c, d = quads.swapaxes(0, 1)
    s, t = np.full((2, targets.shape[1]), 0.5)
    for _ in range(8):  # Gauss-Newton
        along, across = b - a + t * (a - b + c - d), d - a + s * (a - b + c - d)
        miss, normal = targets - a - s * (b - a) - t * across, cross(along, across)
        s = np.clip(s + safe_divide(dot(cross(miss, across), normal), dot(normal, normal)), -1, 2)
        t = np.clip(t + safe_divide(dot(cross(along, miss), normal), dot(normal, normal)), -1, 2)
    return norm(miss)


def _in_convex_parts(points: Floats, shells: Shells, chosen: Ints) -> tuple[Shells, Ints]:
    """Triangulate the non-convex `chosen` sides; return the cells and the sides' new indices."""
    sides = shells.sides.take(chosen)
    normals, row = measure_facets(points, sides).normals, sides.owners
    edges = gather(points, sides.following()) - gather(points, sides.flat)
    after = edges[:, next_in_loop(sides.start)]
    reflex = dot(cross(edges, after), normals[:, row]) < -1e-6 * norm(edges) * norm(after)
    concave = distinct(row[reflex])
    if not len(concave):
        return shells, chosen
    try:
        start, triangles = triangulate(points, sides.take(concave), normals[:, concave])
    except BadCell as error:
        raise BadCell(shells.cell_of_side[chosen[concave[error.cell]]], TANGLED) from None
    dropped = mask(len(shells.sides), chosen[concave])
    counts = np.ones(len(shells.sides), dtype=np.int64)
    counts[chosen[concave]] = np.diff(start)
    row, rank = ranks(counts[chosen])
    cut = shells.replacing(dropped, chosen[concave][owners(start)], Ragged.of_table(triangles))
    return cut, starts(counts)[chosen][row] + rank


def _snap_hanging_nodes(points: Floats, large: Ragged, small: Ragged, snap: Floats) -> Floats:
    """Return the points with hanging nodes moved exactly onto the edges of the larger sides.

    Rounding in a file leaves them slightly off, and the cells would then not close.
    """
    row, links = small.owners, []
    for tail, head in edges_in_turn(large):
        link = np.array([small.flat, tail[row], head[row]])
        share, offset = _project_on_edge(points, link)
        hanging = (share > 0) & (share < 1) & (link[0] != link[2]) & (norm(offset) <= snap[row])
        links.append(link[:, hanging])
    link, points, noise = np.concatenate(links, axis=1), points.copy(), round_off(points)
    for _ in range(_SNAP_ROUNDS):  # the ends of an edge may themselves hang
        offset = _project_on_edge(points, link)[1]
        off = norm(offset) > noise
        points[link[0, off]] -= offset[:, off].T
    return points


def _project_on_edge(points: Floats, link: Ints) -> tuple[Floats, Floats]:
    """Project nodes onto edges, where `link` (3, n) holds each node, tail and head.

    Return the fraction (n,) of the way along the edge, and the offset (3, n) from it.
    """
    node, tail, head = gather(points, link).swapaxes(0, 1)
    share = safe_divide(dot(node - tail, head - tail), dot(head - tail, head - tail))
    return share, node - tail - share * (head - tail)


def _has_area(points: Floats, loops: Ragged, snap: Floats) -> Bools:
    """Return which loops are true polygons, and not empty or mere slivers."""
    result = loops.sizes > 2
    facets = measure_facets(points, loops.take(np.flatnonzero(result)))
    result[result] = facets.measures > 1e-3 * snap[result] * facets.sizes
    return result


def _uncovered_parts(
    points: Floats, shells: Shells, sides: Ints, others: Ints, pieces: Ragged, snap: Floats
) -> tuple[Floats, Ints, Ragged]:
    """Subtract from each side the neighbours that cover it.

    Side `sides[i]` shares the polygon `pieces[i]` with side `others[i]`. Return the points, the
    side that each remaining polygon belongs to, and those polygons.
    """
    touched = distinct(sides)
    row = np.searchsorted(touched, sides)
    facets = measure_facets(points, shells.sides.take(touched))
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
        whole = np.flatnonzero(~mask(len(home), active[hit]))
        kept = [np.flatnonzero(hit & _has_area(points, offcut, least)) for offcut in offcuts]
        rest = Ragged.join([rest.take(whole), *map(Ragged.take, offcuts, kept)])
        home = joined([home[whole], *(home[active[rows]] for rows in kept)])
    return points, touched[home], rest
