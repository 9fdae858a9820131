"""What the PETSc backend needs to know beyond the saddle point. This module imports no PETSc."""

from __future__ import annotations

from dataclasses import dataclass

from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.parallel.partition import Halo, Partition


@dataclass(frozen=True, eq=False)
class RankShare:
    """One rank's nodes: how they join those of other ranks, their sizes and their constraints."""

    partition: Partition
    halo: Halo
    n_nodes_in_all: int  # on all ranks, with each shared node counted once
    areas: Floats  # (n_nodes): of each node's face
    projector_of: Ints  # (n_nodes): an index into `projectors`, or -1 if the node is unconstrained
    projectors: Floats  # (n_constrained, block, block)
