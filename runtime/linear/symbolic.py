"""The assembly tree of an elimination order. `templates/linear/ordering.h` describes its arrays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.linear.native import graph_library
from rheoforge.runtime.linear.pattern import Pattern
from rheoforge.runtime.native.library import Library, Struct

Indices = NDArray[np.int32]

# Moving a number to or from memory takes about as long as this many flops.
FLOPS_PER_ENTRY = 25

_FRONT_LISTS = ("parent", "first_child", "next_sibling", "first_descendant", "first_cell")


@dataclass(frozen=True, eq=False)
class Tree:
    """The fronts of a multifrontal factorisation. A front is a dense matrix in the tree."""

    block: int
    n_fronts: int
    arrays: dict[str, Indices]

    @cached_property
    def pivots(self) -> Ints:
        """Count the unknowns that each front eliminates."""
        return self.block * np.diff(self.arrays["pivot_start"]).astype(np.int64)

    @cached_property
    def border(self) -> Ints:
        """Count the unknowns that each front passes to its parent."""
        return self.block * np.diff(self.arrays["border_start"]).astype(np.int64)

    @cached_property
    def front_flops(self) -> Floats:
        """Count the floating-point operations that factorise each front."""
        pivots, border = self.pivots.astype(float), self.border
        return np.asarray(pivots * (pivots * pivots / 3 + (pivots + border) * border))

    @property
    def flops(self) -> float:
        """Count the floating-point operations of a whole factorisation."""
        return float(self.front_flops.sum())

    @cached_property
    def entries(self) -> float:
        """Count the numbers in the factor."""
        return float((self.pivots * ((self.pivots + 1) / 2 + self.border)).sum())

    @property
    def factorise_work(self) -> float:
        """Estimate the time of a factorisation, in flops of a large matrix product."""
        moved = self.entries + float((self.border * (self.border + 1) / 2).sum())
        return self.flops + FLOPS_PER_ENTRY * moved

    @property
    def solve_work(self) -> float:
        """Estimate the time of a pair of triangular solves, which read the factor twice."""
        return 2 * FLOPS_PER_ENTRY * self.entries

    def children(self, front: int) -> list[int]:
        """Return the fronts that pass their updates to this one."""
        found = []
        child = int(self.arrays["first_child"][front])
        while child >= 0:
            found.append(child)
            child = int(self.arrays["next_sibling"][child])
        return found

    def struct(self, library: Library) -> Struct:
        """Return the tree as the C structure of `library`."""
        return Struct(library, "Tree", n_fronts=self.n_fronts, **self.arrays)


def build_tree(pattern: Pattern, order: Indices) -> Tree:
    """Return the tree of an order. It may renumber the nodes in ways that keep the fill."""
    library = graph_library()
    n_cells, n_nodes, n_slots = pattern.n_cells, pattern.n_nodes, len(pattern.slot_nodes)
    arrays = {name: np.empty(n_nodes, np.int32) for name in _FRONT_LISTS}
    arrays |= {name: np.empty(n_nodes + 1, np.int32) for name in ("pivot_start", "border_start")}
    arrays["slot_start"] = pattern.slot_start.astype(np.int32)
    arrays["slot_row"] = np.empty(n_slots, np.int32)
    arrays["next_cell"] = np.empty(n_cells, np.int32)
    arrays["order"] = order.astype(np.int32)
    slot_nodes = pattern.slot_nodes.astype(np.int32)
    capacity, done = 4 * (n_slots + n_nodes), False
    while not done:
        capacity *= 2
        if capacity >= 2**31:
            raise MemoryError("the mesh is too large for the direct solver")
        arrays |= {name: np.empty(capacity, np.int32) for name in ("border", "border_row")}
        scratch = np.empty(7 * n_cells + 12 * n_nodes + capacity, np.int32)
        tree = Struct(library, "Tree", n_cells=n_cells, n_nodes=n_nodes, **arrays)
        done = library.call("tree_build", tree, slot_nodes, pattern.block, scratch, capacity)
    n_fronts = tree.pointer.n_fronts
    arrays |= {name: arrays[name][:n_fronts] for name in _FRONT_LISTS}
    arrays |= {name: arrays[name][: n_fronts + 1] for name in ("pivot_start", "border_start")}
    return Tree(pattern.block, n_fronts, arrays)
