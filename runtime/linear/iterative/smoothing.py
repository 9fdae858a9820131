"""The patches of faces that are smoothed together where a sweep over single faces is too weak.

A simplex has few unknowns to spare, so the stabilisation couples its faces into continuous fields
of higher degree, which only the faces around an edge can move together. A stretched cell does the
same. A flat cell also couples its two large faces so tightly that a stack of them moves as one.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Bools, Ints, Ragged, owners
from rheoforge.runtime.linear.saddle import Embedding


def edge_patches(embedding: Embedding, wanted: Bools) -> tuple[Ints, Ints]:
    """Return patch labels and nodes: the faces around each edge of a `wanted` node.

    In 2D they are the faces around each end. All the edges between two stacks share one patch.
    """
    start, nodes = embedding.corner_start, owners(embedding.corner_start)
    labels = embedding.point_class[embedding.corner_points]
    if embedding.points.shape[1] == 3:
        ends = np.sort([labels, Ragged(start, labels).following()], axis=0)
        labels = np.unique(ends[0] * len(embedding.points) + ends[1], return_inverse=True)[1]
    kept = ((np.bincount(labels, wanted[nodes]) > 0) & (np.bincount(labels) > 1))[labels]
    labels, nodes = labels[kept], nodes[kept]
    return _join_along_stacks(labels, nodes, embedding.stacks), nodes


def _join_along_stacks(labels: Ints, nodes: Ints, stacks: Ints) -> Ints:
    """Give one label to all the patches that lie between the same two stacks."""
    n_labels, heights = labels.max(initial=0) + 1, np.bincount(stacks)
    stacked = heights[stacks[nodes]] > 1
    lowest, highest = np.full(n_labels, len(heights)), np.full(n_labels, -1)
    np.minimum.at(lowest, labels[stacked], stacks[nodes[stacked]])
    np.maximum.at(highest, labels[stacked], stacks[nodes[stacked]])
    joined = n_labels + highest * len(heights) + lowest
    return np.where(highest[labels] >= 0, joined[labels], labels)
