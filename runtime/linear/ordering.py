"""Fill-reducing orders of the nodes: a quick geometric dissection, and METIS where that pays."""

from __future__ import annotations

from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from rheoforge.arrays import Floats, distinct, owners, starts, take_rows
from rheoforge.runtime.linear.native import graph_library
from rheoforge.runtime.linear.pattern import Pattern
from rheoforge.runtime.linear.symbolic import Indices, Tree, build_tree
from rheoforge.runtime.native.library import Struct
from rheoforge.runtime.native.threads import over_ranges

# After this many cuts, threads order the parts separately. Any number gives the same order.
_TOP_CUTS = 2
_CELLS_FOR_A_THREAD = 2000
# METIS takes as long for each node as several million flops, and runs on one thread. It may save
# a quarter of each of about six factorisations.
_METIS_FLOPS_PER_NODE = 1e6


class Ordering:
    """The assembly trees of a pattern, each found when first needed and then kept.

    `centres` (n_cells, dim) only guide the cuts, so the trees stay valid if the cells move. They
    do not depend on the number of threads.
    """

    def __init__(self, pattern: Pattern, centres: Floats) -> None:
        self._pattern, self._centres = pattern, centres

    def suits(self, pattern: Pattern) -> bool:
        """Tell whether another pattern equals the one that is ordered."""
        own = self._pattern
        return (
            (own.block, own.n_nodes) == (pattern.block, pattern.n_nodes)
            and np.array_equal(own.slot_start, pattern.slot_start)
            and np.array_equal(own.slot_nodes, pattern.slot_nodes)
        )

    @cached_property
    def quick(self) -> Tree:
        """Return the tree of the geometric dissection, which suffices to estimate costs."""
        order, self._is_layered = dissect(self._pattern, self._centres)
        return build_tree(self._pattern, order)

    @cached_property
    def best(self) -> Tree:
        """Return the cheaper of that tree and METIS's, where METIS is worth its time."""
        pattern, quick = self._pattern, self.quick
        may_pay = not self._is_layered and quick.flops > _METIS_FLOPS_PER_NODE * pattern.n_nodes
        if not may_pay or (order := metis_order(pattern)) is None:
            return quick
        return min(quick, build_tree(pattern, order), key=lambda tree: tree.flops)


def dissect(pattern: Pattern, centres: Floats) -> tuple[Indices, bool]:
    """Return a nested dissection, and whether planes gave its first cuts, as in a regular grid."""
    library = graph_library()
    n_cells, n_nodes = pattern.n_cells, pattern.n_nodes
    order = np.empty(n_nodes, np.int32)
    if not n_nodes:
        return order, True
    sweeps = _sweeps(centres)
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
    """Sort the cells along each axis, and along the diagonals between two axes."""
    axes = list(np.ascontiguousarray(centres.T))
    diagonals = [a + sign * b for a, b in combinations(axes, 2) for sign in (1, -1)]
    return np.argsort(axes + diagonals, axis=1).astype(np.int32)


def metis_order(pattern: Pattern) -> Indices | None:
    """Return METIS's nested dissection of the node graph, or None without pymetis."""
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
