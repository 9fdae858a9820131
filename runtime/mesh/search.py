"""This module finds which points lie in which axis-aligned boxes, with NumPy alone.

Points and the corners of boxes are arrays (dim, n).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rheoforge.arrays import Floats, Ints, joined, ranks, starts
from rheoforge.errors import InputError

_BATCH = 1 << 16
_MAX_PAIRS_EACH = 400


def batches(weights: Ints, limit: int = _BATCH) -> Iterator[slice]:
    """Yield consecutive slices of `weights` that each add up to about `limit`."""
    total, first = starts(weights), 0
    while first < len(weights):
        last = max(int(np.searchsorted(total, total[first] + limit, "right")) - 1, first + 1)
        yield slice(first, last)
        first = last


def in_boxes(points: Floats, low: Floats, high: Floats) -> Iterator[tuple[Ints, Ints]]:
    """Yield batches of point indices and box indices, for every point in every closed box.

    Quantiles of all coordinates but the last divide the points into columns, and each column is
    sorted by the last coordinate. A box is then a range of a few columns, found by bisection.
    Unlike a uniform grid, this gives few false candidates in graded or stretched meshes.
    """
    dimension, n = points.shape
    if not n or not low.size:
        return
    n_slabs = int(min(n, 4 * low.shape[1]) ** (1 / dimension)) + 1
    column, quantiles = np.zeros(n, dtype=np.int64), []
    for values in points[:-1]:
        quantiles.append(np.sort(values)[np.arange(1, n_slabs) * n // n_slabs])
        column = column * n_slabs + np.searchsorted(quantiles[-1], values, "right")
    rising = np.argsort(points[-1])
    heights, keys = points[-1, rising], np.sort(column[rising] * n + np.arange(n))
    order = rising[keys % n]
    points = points.take(order, axis=1)
    bottom, top = np.searchsorted(heights, low[-1]), np.searchsorted(heights, high[-1], "right")
    first, last = (
        np.array([np.searchsorted(cuts, ends[i], "right") for i, cuts in enumerate(quantiles)])
        for ends in (low, high)
    )
    spans = last - first + 1
    n_columns = spans.prod(axis=0) * (top > bottom)
    for part in batches(n_columns):
        boxes, rank = ranks(n_columns[part])
        boxes += part.start
        column = np.zeros(len(boxes), dtype=np.int64)
        for axis in range(dimension - 1):
            rank, step = np.divmod(rank, spans[axis, boxes])
            column = column * n_slabs + first[axis, boxes] + step
        begin = np.searchsorted(keys, column * n + bottom[boxes])
        counts = np.searchsorted(keys, column * n + top[boxes]) - begin
        for piece in batches(counts):
            run, rank = ranks(counts[piece])
            point, box = begin[piece][run] + rank, boxes[piece][run]
            for axis in range(dimension - 1):
                value = points[axis].take(point)
                inside = (value >= low[axis].take(box)) & (value <= high[axis].take(box))
                point, box = point[inside], box[inside]
            yield order[point], box


def pairs_in_boxes(points: Floats, low: Floats, high: Floats) -> tuple[Ints, Ints]:
    """Return all the pairs of `in_boxes` at once, and refuse a mesh that gives far too many."""
    found, room = [], _MAX_PAIRS_EACH * (points.shape[1] + low.shape[1])
    for pair in in_boxes(points, low, high):
        found.append(pair)
        room -= len(pair[0])
        if room < 0:
            raise InputError("the mesh is tangled: hundreds of its cells lie on top of each other")
    return joined([point for point, _ in found]), joined([box for _, box in found])
