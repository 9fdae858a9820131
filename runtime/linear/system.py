"""The condensed system that every linear backend solves.

    [ A  B^T ] [ u ]   [ f ]      u: `block` velocity unknowns on each node (a face, unless fixed)
    [ B  0   ] [ p ] = [ g ]      p: one mean pressure in each cell

A is the sum of the cells' matrices. Each already holds `penalty * weights[cell] * B_T^T B_T`, which
makes A positive definite. `solve` answers for the system without that term, so it adds
`penalty * B^T (weights * g)` to f itself. `weights` is the cell's viscosity over its volume: the
inverse of a diagonal approximation to the Schur complement.
"""

from __future__ import annotations

from typing import Protocol

from rheoforge.arrays import Floats


class NotPositiveDefinite(Exception):
    """A factorisation met a pivot that is not positive."""


class Stalled(NotPositiveDefinite):
    """An iteration made too little progress for its answer to be used. The message says so."""


class Reassemble(Exception):
    """The backend has changed its `penalty`: assemble, factorise and solve again."""


class Backend(Protocol):
    """A solver of the system above, for one `Saddle` and many sets of values."""

    name: str
    is_iterative: bool  # whether each further digit of a solve costs as much as the first
    iterations: list[int]  # the Krylov iterations of each solve, if it has any
    penalty: float  # the multiplier that the next `values` should be assembled with
    refresh_cost: float  # about how many calls of `solve` take as long as a new tangent

    def factorise(self, values: Floats, weights: Floats) -> None:
        """Prepare to solve. Until the next call the backend owns `values`, and may change them."""

    def solve(self, f: Floats, g: Floats, tolerance: float) -> tuple[Floats, Floats]:
        """Return u (n_nodes, block) and p (n_cells), to `tolerance` in u's energy norm."""
