"""The choice of a solver for the scalars' system."""

from __future__ import annotations

from rheoforge.arrays import Floats
from rheoforge.errors import InputError
from rheoforge.runtime.linear.ordering import Ordering
from rheoforge.runtime.linear.pattern import Pattern
from rheoforge.runtime.linear.unsymmetric.direct import DirectSolver
from rheoforge.runtime.linear.unsymmetric.system import UnsymmetricSolver
from rheoforge.runtime.parallel.partition import Halo, Partition


def make_solver(
    pattern: Pattern,
    centres: Floats,
    linear: str,
    partition: Partition,
    halo: Halo,
    scalars: int = 1,
) -> UnsymmetricSolver:
    """Return the solver for a pattern whose cells have these `centres` (n_cells, dim)."""
    if partition.size > 1:
        raise InputError("transported scalars cannot be solved on several ranks")
    return DirectSolver(pattern, Ordering(pattern, centres).best)
