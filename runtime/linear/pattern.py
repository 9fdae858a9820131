"""The graph of a symmetric block matrix that is a sum over cells: A = sum_T R_T^T A_T R_T.

R_T picks the unknowns of cell T's nodes. The dense matrices A_T lie in one array, `values`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rheoforge.arrays import Ints, owners, starts


@dataclass(frozen=True, eq=False)
class Pattern:
    """The nodes of each cell, with `block` unknowns on each node.

    A slot is one node of one cell. A node has one or two slots, which may lie in the same cell
    (across a period). Two cells may share several nodes, and a cell may have none.
    """

    block: int
    n_nodes: int
    slot_start: Ints  # (n_cells + 1)
    slot_nodes: Ints  # (n_slots)

    @property
    def n_cells(self) -> int:
        """Return the number of cells."""
        return len(self.slot_start) - 1

    @cached_property
    def value_start(self) -> Ints:
        """Return where each cell's matrix starts in `values`, as (n_cells + 1).

        For its slots i >= j, the row-major block (i, j) is block number i (i + 1) / 2 + j.
        Diagonal blocks are stored whole.
        """
        counts = np.diff(self.slot_start)
        return starts(counts * (counts + 1) // 2 * self.block**2)

    def slot_pairs(self) -> tuple[Ints, Ints]:
        """Return the slots i >= j of each block in `values`."""
        first = self.slot_start[owners(self.slot_start)]
        pair_start = starts(np.arange(len(first)) - first + 1)
        i = owners(pair_start)
        return i, first[i] + np.arange(len(i)) - pair_start[i]
