"""The sum of the cells' matrices as an operator, which is never assembled."""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats, Ints, owners, ranks, starts, take_rows
from rheoforge.runtime.linear.native import incomplete_library
from rheoforge.runtime.linear.pattern import Pattern
from rheoforge.runtime.native.library import Struct
from rheoforge.runtime.native.pool import in_ranges
from rheoforge.runtime.parallel.partition import Halo

_ENTRIES_FOR_A_THREAD = 50_000


class Cells:
    """The matrix A on one rank. A pair is one block of one cell's matrix, counted by rows.

    `rows` and `columns` (n_pairs) are the nodes of each pair.
    """

    def __init__(self, pattern: Pattern, halo: Halo) -> None:
        self.pattern, self.halo = pattern, halo
        self.library = incomplete_library(pattern.block)
        nodes = np.ascontiguousarray(pattern.slot_nodes, np.int64)
        slot_start = np.ascontiguousarray(pattern.slot_start, np.int64)
        self._pair_start = starts(np.diff(slot_start) ** 2)
        self._row_start, others = take_rows(slot_start, owners(slot_start))
        self.rows, self.columns = nodes[owners(self._row_start)], nodes[others]
        node_slots = np.full((pattern.n_nodes, 2), -1)
        node_slots[ranks(np.bincount(nodes))] = np.argsort(nodes, kind="stable")
        self._forces = np.empty((len(nodes), pattern.block))
        self.struct = Struct(
            self.library,
            "Cells",
            n_cells=pattern.n_cells,
            n_nodes=pattern.n_nodes,
            slot_start=slot_start,
            pair_start=self._pair_start,
            slot_nodes=nodes,
            slot_cells=owners(slot_start),
            node_slots=node_slots,
        )

    def take(self, values: Floats) -> None:
        """Use these matrices from now on."""
        if values.size != self.pattern.block**2 * len(self.rows):
            raise ValueError("the values do not fit the pattern")
        self._values = values
        self.struct.set(values=values)

    def entries(self, unknown: int) -> Floats:
        """Return each pair's entry in the row and the column of one of a node's unknowns."""
        block, widths = self.pattern.block, np.diff(self._row_start)
        corners = block * (block * self._row_start[:-1] + unknown * widths) + unknown
        slots, places = ranks(widths)
        return np.asarray(self._values[corners[slots] + block * places])

    def node_sums(self, nodes: Ints, values: Floats) -> Floats:
        """Return the sum of the values at each node, on all ranks."""
        sums = np.bincount(nodes, values, self.pattern.n_nodes).astype(float)
        self.halo.add(sums)
        return sums

    def product(self, x: Floats) -> Floats:
        """Return A x, of shape (n_nodes, block), summed on the nodes that ranks share."""
        pattern, result = self.pattern, np.empty_like(x)
        for kernel, count, entries, *arrays in (
            ("incomplete_forces", pattern.n_cells, self._values.size, x, self._forces),
            ("incomplete_sum", pattern.n_nodes, self._forces.size, self._forces, result),
        ):
            grain = count * _ENTRIES_FOR_A_THREAD // max(entries, 1) + 1
            in_ranges(self.library, kernel, count, grain, self.struct, *arrays)
        self.halo.add(result)
        return result
