"""Cutting many convex polygons in space at once. Cuts add points to the end of `points`."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rheoforge.arrays import Floats, Ints, Ragged
from rheoforge.runtime.mesh.geometry import at, cross, dot, norm, ratio


def edges_in_turn(loops: Ragged) -> Iterator[tuple[Ints, Ints]]:
    """The ends of every loop's first edge, then second, and so on; equal once a loop runs out."""
    for k in range(int(loops.sizes.max(initial=0))):
        tail = np.where(k < loops.sizes, k, 0)
        head = np.where(k + 1 < loops.sizes, k + 1, 0)
        yield loops.flat[loops.start[:-1] + tail], loops.flat[loops.start[:-1] + head]


def clip(
    points: Floats, loops: Ragged, windows: Ragged, normals: Floats, snap: Floats
) -> tuple[Floats, Ragged, list[Ragged]]:
    """The part of each loop inside its window, seen along that window's normal, and the offcuts.

    Rows keep their places and may be empty. Nothing narrower than `snap` is cut off.
    """
    offcuts = []
    for tail, head in edges_in_turn(windows):
        origins = at(points, tail)
        outward = cross(at(points, head) - origins, normals)
        length = norm(outward)
        outward = ratio(outward, np.where(length > snap, length, 0.0))
        points, loops, offcut = _cut(points, loops, origins, outward, snap)
        offcuts.append(offcut)
    return points, loops, offcuts


def _cut(
    points: Floats, loops: Ragged, origins: Floats, normals: Floats, snap: Floats
) -> tuple[Floats, Ragged, Ragged]:
    """The parts below and above a plane for each loop."""
    row, corners = loops.owners, at(points, loops.flat)
    after = Ragged(loops.start, np.arange(len(row))).following()
    heights = dot(corners - origins[:, row], normals[:, row])
    heights[np.abs(heights) <= snap[row]] = 0.0
    crossing = np.sign(heights) * np.sign(heights[after]) < 0
    tail, head = np.flatnonzero(crossing), after[crossing]
    share = heights[tail] / (heights[tail] - heights[head])
    added = corners[:, tail] + share * (corners[:, head] - corners[:, tail])
    numbers = len(points) + np.cumsum(crossing) - 1
    both = Ragged(2 * loops.start, np.stack([loops.flat, numbers], axis=1).ravel())
    dips, rises = (np.bincount(row, s, len(loops))[row] > 0 for s in (heights < 0, heights > 0))
    below, above = (
        both.keep(np.stack([kept, crossing], axis=1).ravel())
        for kept in ((heights <= 0) & (dips | ~rises), (heights >= 0) & rises)
    )
    return np.concatenate([points, added.T]), below, above
