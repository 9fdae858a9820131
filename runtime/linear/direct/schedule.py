"""The order of a factorisation's tasks on threads, and the place of each front in memory.

The tree is cut into subtrees, each one task, and the fronts above them. Those go level by level,
with a task for each panel in a factorisation, and for each front in a solve.
"""

from __future__ import annotations

import heapq
from bisect import insort
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rheoforge.arrays import Ints, starts
from rheoforge.runtime.linear.symbolic import FLOPS_PER_ENTRY, Indices, Tree
from rheoforge.runtime.native.library import Library

_WORK_FOR_A_THREAD = 3e6
# Tiles read a little beyond the last column of a panel.
_MARGIN = 64


@dataclass(frozen=True, eq=False)
class Schedule:
    """The tasks, and offsets and sizes in numbers. `templates/linear/fronts.h` explains them."""

    threads: int
    uses_blas: bool
    factorise: Indices
    solve: Indices
    stack: Ints
    factor_at: Ints
    update_at: Ints
    stack_at: list[int]
    memory: int
    vector_at: Ints
    vectors: int
    vector_stack: int


def plan(tree: Tree, library: Library, threads: int) -> Schedule:
    """Return the schedule of a tree for at most this many threads."""
    struct = tree.struct(library)
    factor, update, panels = np.empty((3, tree.n_fronts), np.int64)
    uses_blas = bool(library.call("fronts_measure", struct, factor, update, panels))
    work = tree.front_flops + FLOPS_PER_ENTRY * (factor + update)
    threads = max(1, min(threads, int(work.sum() / _WORK_FOR_A_THREAD)))
    first = tree.arrays["first_descendant"]
    total = np.concatenate([[0], np.cumsum(work)])
    roots, levels = _cut(tree, (total[1:] - total[first]).item, threads)

    stack = np.ones(tree.n_fronts, np.int64)
    top = [front for level in levels for front in level]
    stack[roots + top] = 0
    vector = tree.pivots + tree.border + 4
    update_at, vector_at = np.zeros((2, tree.n_fronts), np.int64)
    stack_size, vector_stack = (
        max((library.call("fronts_stack", struct, root, size, at) for root in roots), default=0)
        for size, at in ((update, update_at), (vector, vector_at))
    )
    vector_start = starts(vector[roots + top])
    vector_at[roots + top] = vector_start[:-1]

    # Updates and stacks borrow the space of the top fronts' factors until those are written.
    step = {front: index + 1 for index, level in enumerate(levels) for front in level}
    parent = tree.arrays["parent"]
    passed = [front for front in top + roots if update[front]]
    items = [(int(factor[front]), step[front], len(levels)) for front in top]
    items += [(int(update[front]), step.get(front, 0), step[parent[front]]) for front in passed]
    items += [(stack_size, 0, 0)] * threads
    factor[top] = 0
    factor_start = starts(factor)
    offsets, shared = _pack(items)
    at = factor_start[-1] + np.array(offsets, np.int64)
    factor_start[top] = at[: len(top)]
    update_at[passed] = at[len(top) : -threads]

    subtrees = [(first[root], root, -1) for root in roots]
    by_panel = [
        [(f, f, k) for k in range(panels[level].max()) for f in level if k < panels[f]]
        for level in levels
    ]
    by_front = [subtrees] + [[(f, f, -1) for f in level] for level in levels]
    return Schedule(
        threads=threads,
        uses_blas=uses_blas,
        factorise=_tasks([subtrees, *by_panel]),
        solve=_tasks(by_front + by_front[::-1]),
        stack=stack,
        factor_at=factor_start[:-1],
        update_at=update_at,
        stack_at=at[-threads:].tolist(),
        memory=int(factor_start[-1]) + shared + _MARGIN,
        vector_at=vector_at,
        vectors=int(vector_start[-1]),
        vector_stack=max(vector_stack, int(vector.max(initial=0))),
    )


def _cut(
    tree: Tree, weight: Callable[[int], float], threads: int
) -> tuple[list[int], list[list[int]]]:
    """Return subtrees that share out evenly, heaviest first, and the levels above, lowest first."""
    parent = tree.arrays["parent"]
    roots = sorted(np.flatnonzero(parent < 0).tolist(), key=weight, reverse=True)
    depth: dict[int, int] = {}
    while roots and len(depth) < 8 * threads and not _even(list(map(weight, roots)), threads):
        front = roots.pop(0)
        depth[front] = depth.get(int(parent[front]), -1) + 1
        roots = sorted(roots + tree.children(front), key=weight, reverse=True)
    deepest = max(depth.values(), default=-1)
    return roots, [[f for f in depth if depth[f] == level] for level in range(deepest, -1, -1)]


def _even(weights: list[float], threads: int) -> bool:
    """Tell whether threads that draw these tasks in turn end together, with two or so for each."""
    loads = [0.0] * threads
    for weight in weights:
        heapq.heapreplace(loads, loads[0] + weight)
    mean = sum(loads) / threads
    return max(loads) <= 1.04 * mean and weights[0] <= 0.6 * mean


def _pack(items: list[tuple[int, int, int]]) -> tuple[list[int], int]:
    """Return offsets for (size, first step, last step) items, and the extent of them all.

    Two items may share memory only if their steps do not overlap.
    """
    offsets = []
    placed: list[tuple[int, int, int, int]] = []
    for size, first, last in items:
        at = 0
        for start, end, born, gone in placed:
            if born <= last and first <= gone and start < at + size:
                at = max(at, end)
        offsets.append(at)
        insort(placed, (at, at + size, first, last))
    return offsets, max(end for _, end, _, _ in placed)


def _tasks(steps: list[list[tuple[int, int, int]]]) -> Indices:
    """Return the table of tasks, in which each waits for all those of earlier steps."""
    rows: list[tuple[int, ...]] = []
    for step in steps:
        after = len(rows)
        rows += [(*task, after) for task in step]
    return np.array(rows, np.int32).reshape(-1, 4)
