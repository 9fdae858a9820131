"""Fill-reducing orders of the nodes: a quick geometric dissection, and METIS where that pays."""

from __future__ import annotations

from itertools import combinations
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from rheoforge.arrays import Floats, distinct, owners, starts, take_rows
from rheoforge.runtime.linear.native import graph_library
from rheoforge.runtime.linear.symbolic import Indices, Tree, build_tree
from rheoforge.runtime.linear.system import Pattern
from rheoforge.runtime.native.library import Struct
from rheoforge.runtime.native.threads import over_ranges

# Parts that threads order apart. Any number gives the same order.
_TOP_CUTS = 2
_CELLS_FOR_A_THREAD = 2000
# METIS takes as long for each node as several million flops, and runs on one thread. It may save
# a quarter of each of about six factorisations.
_METIS_FLOPS_PER_NODE = 1e6

# A sweep of parameters asks again for the same pattern.
_best_trees: WeakKeyDictionary[Pattern, Tree] = WeakKeyDictionary()
_quick_trees: WeakKeyDictionary[Pattern, tuple[Tree, bool]] = WeakKeyDictionary()


def quick_tree(pattern: Pattern) -> Tree:
    """The tree of the geometric dissection: enough to judge a factorisation by."""
    if pattern not in _quick_trees:
        order, layered = dissect(pattern)
        _quick_trees[pattern] = build_tree(pattern, order), layered
    return _quick_trees[pattern][0]


def analyse(pattern: Pattern) -> Tree:
    """The cheapest tree that is worth looking for. It does not depend on the thread count."""
    if pattern not in _best_trees:
        trees, layered = [quick_tree(pattern)], _quick_trees[pattern][1]
        if not layered and trees[0].flops > _METIS_FLOPS_PER_NODE * pattern.n_nodes:
            other = metis_order(pattern)
            trees += [] if other is None else [build_tree(pattern, other)]
        _best_trees[pattern] = min(trees, key=lambda tree: tree.flops)
    return _best_trees[pattern]


def dissect(pattern: Pattern) -> tuple[Indices, bool]:
    """A nested dissection, and whether planes gave its first cuts, as they do in a regular grid."""
    library = graph_library()
    n_cells, n_nodes = pattern.n_cells, pattern.n_nodes
    order = np.empty(n_nodes, np.int32)
    if not n_nodes:
        return order, True
    sweeps = _sweeps(pattern.centres)
    dissection = Struct(
        library,
        "Dissection",
        n_cells=n_cells,
        n_sweeps=len(sweeps),
        slot_start=pattern.slot_start.astype(np.int32),
        slot_nodes=pattern.slot_nodes.astype(np.int32),
        sweeps=sweeps,
        neighbours=np.empty(len(pattern.slot_nodes), np.int32),
        scratch=np.empty((2 * len(sweeps) + 8, n_cells), np.int32),
        order=order,
    )
    library.call("dissection_start", dissection, n_nodes, np.empty(n_nodes, np.int32))
    parts: list[Any] = [(0, n_cells, n_nodes)]
    refined = 0
    for _ in range(_TOP_CUTS):
        cut, parts = [part for part in parts if part[1] - part[0] > 1], []
        for part in cut:
            halves = library.ffi.new("Part[2]")
            refined += library.call("dissection_bisect", dissection, [part], halves)
            parts += [(half.first, half.last, half.end) for half in halves]

    def finish(first: int, last: int) -> None:
        for part in parts[first:last]:
            library.call("dissection_finish", dissection, [part])

    over_ranges(finish, len(parts), 1 if n_cells > _CELLS_FOR_A_THREAD else len(parts))
    return order, refined <= 0


def _sweeps(centres: Floats) -> Indices:
    """The cells sorted along each axis, and along the diagonals between two axes."""
    axes = list(np.ascontiguousarray(centres.T))
    diagonals = [a + sign * b for a, b in combinations(axes, 2) for sign in (1, -1)]
    return np.argsort(axes + diagonals, axis=1).astype(np.int32)


def metis_order(pattern: Pattern) -> Indices | None:
    """METIS's nested dissection of the node graph, or None without pymetis."""
    try:
        import pymetis
    except ImportError:
        return None
    n_nodes, nodes = pattern.n_nodes, pattern.slot_nodes
    start, others = take_rows(pattern.slot_start, owners(pattern.slot_start))
    pairs = distinct(nodes[owners(start)] * n_nodes + nodes[others])
    rows, columns = np.divmod(pairs, n_nodes)
    apart = rows != columns
    graph = pymetis.CSRAdjacency(
        starts(np.bincount(rows[apart], minlength=n_nodes)), columns[apart]
    )
    return np.asarray(pymetis.nested_dissection(graph)[0], np.int32)
