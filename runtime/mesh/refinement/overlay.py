"""This module intersects flat faces that overlap without having the same corners."""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, Ragged, distinct, joined, ranks, starts
from rheoforge.runtime.mesh.components import lowest_connected
from rheoforge.runtime.mesh.geometry import cross, dot, gather, measure_facets, norm, round_off
from rheoforge.runtime.mesh.indices import mask, next_in_loop
from rheoforge.runtime.mesh.polygons import triangulate
from rheoforge.runtime.mesh.refinement.forest import Points, loop_keys
from rheoforge.runtime.mesh.search import in_boxes

CLOSE = 1e-10  # points within this share of a face's size are the same


def welded(points: Points, places: Floats, reach: Floats, anchors: Ints) -> Ints:
    """Return a point (n,) for each of the `places`: one of `anchors` within `reach`, or a new one.

    Places within reach of each other get the same point.
    """
    every = np.concatenate([points.places[anchors], places])
    reach = reach + 4 * round_off(every)
    found = [np.column_stack(own) for own in in_boxes(every.T, places.T - reach, places.T + reach)]
    pairs = joined(found).reshape(-1, 2) + np.array([0, len(anchors)])
    leaders = lowest_connected(len(every), pairs)[len(anchors) :]
    numbers = np.concatenate([anchors, np.zeros(len(places), dtype=np.int64)])
    fresh = distinct(leaders[leaders >= len(anchors)])
    numbers[fresh] = points.add(every[fresh])
    return numbers[leaders]


def turns(places: Floats, loops: Ragged, normals: Floats) -> Floats:
    """Return the sine of each corner's turn about its loop's normal, given `normals` (3, n)."""
    edges = gather(places, loops.following()) - gather(places, loops.flat)
    edges /= np.maximum(norm(edges), 1e-300)
    after, sines = next_in_loop(loops.start), np.empty(len(loops.flat))
    sines[after] = dot(cross(edges, edges[:, after]), normals[:, loops.owners])
    return sines


def is_convex(places: Floats, loops: Ragged) -> Bools:
    """Return which loops (n,) have no reflex corner."""
    if places.shape[1] == 2:
        return np.ones(len(loops), dtype=bool)
    sines = turns(places, loops, measure_facets(places, loops).normals)
    return ~mask(len(loops), loops.owners[sines < -1e-8])


def unfolded(points: Points, loops: Ragged, chosen: Bools) -> tuple[Ragged, Ints]:
    """Cut the `chosen` loops into triangles, and return the pieces and each one's loop, ascending.

    The cuts follow the creases, where there are any.
    """
    chosen = chosen & (loops.sizes > 3)
    if not chosen.any():
        return loops, np.arange(len(loops))
    quads = np.flatnonzero(chosen & (loops.sizes == 4))
    turned, is_folded = points.folded(loops.take(quads).flat.reshape(-1, 4))
    quads, rest = quads[is_folded], np.flatnonzero(chosen & ~mask(len(loops), quads[is_folded]))
    keys = loop_keys(loops.take(rest))
    is_fan = points.is_crease(keys)
    rims, others = loops.take(rest[is_fan]), loops.take(rest[~is_fan])
    hubs = points.find(keys[is_fan])[rims.owners]
    rows = [np.flatnonzero(~chosen), quads.repeat(2), rest[is_fan][rims.owners]]
    triangles = [
        turned[is_folded][:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3),
        np.column_stack([hubs, rims.flat, rims.following()]),
    ]
    if len(others):
        normals = measure_facets(points.places, others).normals
        start, own = triangulate(points.places, others, normals)
        rows.append(rest[~is_fan].repeat(np.diff(start)))
        triangles.append(own)
    order = np.argsort(joined(rows), kind="stable")
    pieces = Ragged.join([loops.take(rows[0]), Ragged.of_table(joined(triangles))])
    return pieces.take(order), joined(rows)[order]


def is_creased(points: Points, loops: Ragged) -> Bools:
    """Return which loops (n,) are folded along a diagonal, or are fans."""
    if not len(points.creases):
        return np.zeros(len(loops), dtype=bool)
    result, quads = points.is_crease(loop_keys(loops)), np.flatnonzero(loops.sizes == 4)
    result[quads] |= points.folded(loops.take(quads).flat.reshape(-1, 4))[1]
    return result


def convex_pieces(points: Points, loops: Ragged) -> tuple[Ragged, Ints]:
    """Cut loops into flat, convex pieces, and return these and each one's loop, ascending."""
    return unfolded(points, loops, is_creased(points, loops) | ~is_convex(points.places, loops))


def pairs_in_groups(first: Ints, second: Ints) -> tuple[Ints, Ints]:
    """Return all pairs of positions at which `first` and `second` hold the same number."""
    order = np.argsort(second, kind="stable")
    low, high = (np.searchsorted(second[order], first, side) for side in ("left", "right"))
    own, rank = ranks(high - low)
    return own, order[low[own] + rank]


def overlaps(
    points: Points, faces: Ragged, windows: Ragged, pairs: tuple[Ints, Ints], noise: float = 0.0
) -> tuple[Ragged, Ints, Ints]:
    """Return where convex `faces` overlap convex `windows` that lie in their planes and face alike.

    Only the given `pairs` of a face and a window are tried. Each piece comes with its face and its
    window. The corners may be out of place by the distance `noise`.
    """
    places, (face, window) = points.places, pairs
    own, other = measure_facets(places, faces), measure_facets(places, windows)
    reach = CLOSE * np.minimum(own.sizes[face], other.sizes[window]) + 4 * round_off(places)
    gaps = other.centres[:, window] - own.centres[:, face]
    # The larger of the two has the surer plane.
    is_larger = own.measures[face] > other.measures[window]
    normals = np.where(is_larger, own.normals[:, face], other.normals[:, window])
    level = np.abs(dot(gaps, normals)) <= 1e3 * reach + 10 * noise
    near = level & (dot(own.normals[:, face], other.normals[:, window]) > 1 - 1e-6)
    face, window, reach, normals = face[near], window[near], reach[near] + noise, normals[:, near]
    if not len(face):
        return faces.take(face), face, window
    subjects, frames = faces.take(face), windows.take(window)
    start, corners = subjects.start, gather(places, subjects.flat)
    for step in range(frames.sizes.max()):
        tails, heads = (
            gather(places, frames.flat[frames.start[:-1] + (step + i) % frames.sizes])
            for i in (0, 1)
        )
        inward = heads - tails if points.dimension == 2 else cross(normals, heads - tails)
        start, corners = _clipped(start, corners, tails, inward / norm(inward), reach)
    row = Ragged(start, start).owners
    anchors = distinct(joined([faces.flat, windows.flat]))
    pieces = Ragged(start, welded(points, corners.T, 4 * reach[row], anchors))
    pieces = pieces.keep(pieces.flat != pieces.following())
    kept = np.flatnonzero(pieces.sizes >= points.dimension)
    pieces = pieces.take(kept)
    facets = measure_facets(points.places, pieces)
    pieces = pieces.reversed(dot(facets.normals, normals[:, kept]) < 0)
    widths = facets.measures / facets.sizes ** (points.dimension - 2)
    solid = np.flatnonzero(widths > reach[kept])
    return pieces.take(solid), face[kept[solid]], window[kept[solid]]


def _clipped(
    start: Ints, corners: Floats, origins: Floats, inward: Floats, reach: Floats
) -> tuple[Ints, Floats]:
    """Cut each polygon back to a half space, after Sutherland and Hodgman."""
    row, after = Ragged(start, start).owners, next_in_loop(start)
    depths = dot(corners - origins[:, row], inward[:, row])
    depths[np.abs(depths) <= reach[row]] = 0
    is_inside = mask(len(reach), row[depths > 0])[row]
    crosses = depths * depths[after] < 0
    shares = depths / np.where(crosses, depths - depths[after], 1)
    both = np.stack([corners, corners + shares * (corners[:, after] - corners)], axis=2)
    kept = np.column_stack([(depths >= 0) & is_inside, crosses])
    return starts(kept.sum(axis=1))[start], both[:, kept]
