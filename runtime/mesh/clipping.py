"""This module clips many convex polygons in 3D at once, by the Sutherland-Hodgman algorithm.

Each polygon is cut in turn by the planes through the edges of its window, which is another convex
polygon. The new corners are appended to `points` (n, 3).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rheoforge.arrays import Floats, Ints, Ragged
from rheoforge.runtime.mesh.geometry import cross, dot, gather, norm, safe_divide
from rheoforge.runtime.mesh.indices import next_in_loop


def edges_in_turn(loops: Ragged) -> Iterator[tuple[Ints, Ints]]:
    """Yield the tails and heads (n_loops,) of every loop's first edge, then its second, and so on.

    For a loop that has run out of edges, the tail equals the head.
    """
    for k in range(int(loops.sizes.max(initial=0))):
        tail = np.where(k < loops.sizes, k, 0)
        head = np.where(k + 1 < loops.sizes, k + 1, 0)
        yield loops.flat[loops.start[:-1] + tail], loops.flat[loops.start[:-1] + head]


def clip(
    points: Floats, loops: Ragged, windows: Ragged, normals: Floats, snap: Floats
) -> tuple[Floats, Ragged, list[Ragged]]:
    """Clip each loop by its window, as seen along the window's normal in `normals` (3, n).

    Return the points, the parts inside the windows, and the parts cut off by each edge in turn. Row
    i of each result belongs to loop i, and may be empty. No sliver narrower than `snap` (n,) is cut
    off.
    """
    offcuts = []
    for tail, head in edges_in_turn(windows):
        origins = gather(points, tail)
        outward = cross(gather(points, head) - origins, normals)
        length = norm(outward)
        outward = safe_divide(outward, np.where(length > snap, length, 0.0))
        points, loops, offcut = _cut(points, loops, origins, outward, snap)
        offcuts.append(offcut)
    return points, loops, offcuts


def _cut(
    points: Floats, loops: Ragged, origins: Floats, normals: Floats, snap: Floats
) -> tuple[Floats, Ragged, Ragged]:
    """Cut each loop by its own plane, and return the points, the parts below and those above."""
    row, corners = loops.owners, gather(points, loops.flat)
    after = next_in_loop(loops.start)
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
