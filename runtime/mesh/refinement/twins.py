"""This module gives two periodic sides the same faces, by splitting faces and no cells.

A flat face is cut along the edges of the faces opposite. A face that may bend is instead quartered
as often as they were, and its nodes are tied to theirs.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, Ragged, distinct, joined, run_heads
from rheoforge.runtime.mesh.geometry import bounding_boxes, measure_facets, round_off
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.mesh import Mesh, curved_faces
from rheoforge.runtime.mesh.refinement.children import Splitter
from rheoforge.runtime.mesh.refinement.copying import (
    SAME_AREA,
    with_copied_pieces,
    with_flat_pieces,
)
from rheoforge.runtime.mesh.refinement.forest import Faces, Points, numbered
from rheoforge.runtime.mesh.refinement.overlay import convex_pieces, overlaps
from rheoforge.runtime.mesh.refinement.refining import rebuilt, recalled
from rheoforge.runtime.mesh.refinement.splitting import quartered
from rheoforge.runtime.mesh.search import in_boxes

_DIGITS = 1e-6  # a file may misplace twin points by this share of their coordinates


def with_same_faces(mesh: Mesh, periods: Sequence[tuple[Ints, Ints]]) -> Mesh | None:
    """Return a mesh of the same cells, with the same faces on both sides of each of `periods`.

    The result is None if they are not translates, or are curved and were not split alike. Only a
    refined mesh takes several periods at once.
    """
    if not mesh.forest:
        return _with_cut_faces(mesh, *periods[0])
    forest, model = recalled(mesh, mesh.order)
    may_bend, faces, ties = forest.cells.is_mapped[mesh.face_cells[:, 0]], forest.faces, forest.ties
    for sides in periods:
        if (matched := _matched(forest.points, faces, sides, may_bend)) is None:
            return None
        faces, twins, is_cut = matched
        ties = np.vstack([ties, np.insert(twins, 0, ties[:, 0].max(initial=-1) + 1, axis=1)])
        forest = replace(forest, faces=faces, ties=ties, is_irregular=forest.is_irregular or is_cut)
    return rebuilt(mesh, forest, mesh.order, np.arange(mesh.n_cells), model)


def _with_cut_faces(mesh: Mesh, faces: Ints, others: Ints) -> Mesh | None:
    """Match one period of a mesh that has no forest, or as much of it as its curves allow."""
    if not (len(faces) and len(others)):
        return None
    none, every = joined([]), np.arange(mesh.n_faces)
    points, loops = Points(mesh.points, none, none, none), Ragged(mesh.face_start, mesh.face_points)
    given = Faces(loops, mesh.face_cells, mesh.face_cells, every)
    matched, is_curved = _matched(points, given, (faces, others), every < 0), curved_faces(mesh)
    if matched:
        pieces = matched[0]
        pieces = pieces.take(np.flatnonzero(np.bincount(pieces.origins)[pieces.origins] > 1))
        if len(pieces.origins) and not is_curved[pieces.origins].any():
            return with_flat_pieces(mesh, points, pieces.loops, pieces.origins)
    return with_copied_pieces(mesh, faces, others) if is_curved[faces].any() else None


def _matched(
    points: Points, faces: Faces, sides: tuple[Ints, Ints], may_bend: Bools
) -> tuple[Faces, Ints, bool] | None:
    """Return the faces with two `sides` alike, their twin points (n, 2), and if any was cut.

    `sides` and `may_bend` refer to the faces' origins. Those that may bend are only quartered.
    """
    members = [mask(len(may_bend) + 1, own) for own in sides]
    while True:
        rows = [np.flatnonzero(own[faces.origins]) for own in members]
        loops = [faces.loops.take(own) for own in rows]
        if not (len(rows[0]) and len(rows[1])):
            return None
        ends = [
            np.array([own.min(0), own.max(0)]) for own in (points.places[o.flat] for o in loops)
        ]
        shift = (ends[1] - ends[0]).mean(axis=0)
        twins, noise = _twin_points(points.places, loops[0], loops[1], shift)
        pieces, own, other = _cut(points, loops[0], loops[1], -shift, noise)
        areas = [measure_facets(points.places, side).measures for side in loops]
        shared = measure_facets(points.places, pieces).measures
        for side, whole in zip((own, other), areas, strict=True):
            if not np.allclose(
                np.bincount(side, shared, len(whole)), whole, rtol=SAME_AREA, atol=0
            ):
                return None
        pair = numbered(own * len(rows[1]) + other)[1]
        shared = np.asarray(np.bincount(pair, shared)[pair], dtype=np.float64)
        inside = np.column_stack([shared / areas[0][own], shared / areas[1][other]]) > 1 - SAME_AREA
        both = np.column_stack([rows[0][own], rows[1][other]])
        is_cut = ~inside & may_bend[faces.origins[both]]
        if not is_cut.any():
            break
        if (is_cut & ~inside[:, ::-1]).any():
            return None
        faces = quartered(Splitter(points), faces, mask(len(faces.loops), both[is_cut]))

    is_unlike = mask(len(faces.loops), both[~inside.all(axis=1)])
    parts = [faces.take(np.flatnonzero(~is_unlike))]
    if is_unlike.any():
        others, other, _ = _cut(points, loops[1], loops[0], shift, noise)
        for cut, parents in ((pieces, rows[0][own]), (others, rows[1][other])):
            kept = np.flatnonzero(is_unlike[parents])
            parts.append(replace(faces.take(parents[kept]), loops=cut.take(kept)))
    return Faces.join(parts), twins, bool(is_unlike.any())


def _twin_points(places: Floats, here: Ragged, there: Ragged, shift: Floats) -> tuple[Ints, float]:
    """Return the corners (n, 2) of two sides that `shift` makes one, and their widest gap."""
    sizes = np.full(len(places), np.inf)
    lengths = np.abs(places[here.following()] - places[here.flat]).max(axis=1)
    for ends in (here.flat, here.following()):
        np.minimum.at(sizes, ends, lengths)
    own, others = distinct(here.flat), distinct(there.flat)
    moved = places[own] + shift
    reach = np.minimum(1e-3 * sizes[own], _DIGITS * np.abs(places).max()) + 8 * round_off(places)
    other, row = _pairs(places[others].T, moved.T - reach, moved.T + reach)
    gaps = np.abs(places[others[other]] - moved[row]).max(axis=1)
    order = np.lexsort((gaps, row))
    best = order[run_heads(row[order])]
    return np.column_stack([own[row[best]], others[other[best]]]), float(gaps[best].max(initial=0))


def _pairs(spots: Floats, low: Floats, high: Floats) -> tuple[Ints, Ints]:
    found = list(in_boxes(spots, low, high))
    return joined([spot for spot, _ in found]), joined([box for _, box in found])


def _cut(
    points: Points, faces: Ragged, others: Ragged, shift: Floats, noise: float
) -> tuple[Ragged, Ints, Ints]:
    """Cut `faces` along the `others`, moved by `shift`. Return the pieces, and the two of each."""
    (faces, face), (others, other) = convex_pieces(points, faces), convex_pieces(points, others)
    used = distinct(others.flat)
    copies = points.add(points.places[used] + shift)[np.searchsorted(used, others.flat)]
    windows = Ragged(others.start, copies).reversed(other >= 0)
    # If two boxes overlap, the smaller one's middle is in the larger one grown by its own size.
    boxes = [bounding_boxes(points.places, own) for own in (faces, windows)]
    found = []
    for (low, high), (lower, higher) in (boxes, boxes[::-1]):
        margin = 0.51 * (high - low).max(axis=0)
        found.append(_pairs((lower + higher) / 2, low - margin, high + margin))
    keys = joined(
        [found[0][1] * len(windows) + found[0][0], found[1][0] * len(windows) + found[1][1]]
    )
    pairs = np.divmod(distinct(keys), len(windows))
    pieces, own, window = overlaps(points, faces, windows, pairs, 2 * noise)
    return pieces, face[own], other[window]
