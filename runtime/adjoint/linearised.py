"""What a linearised model provides. With R(x, q) = 0 its equations and A(x, q) its arrays,

    dA/dq = A_q + A_x s,                       R_x s = -R_q          for each input q
    dJ/dq = w . A_q - z . R_q,                 R_x^T z = A_x^T w     for each output J = w . A

The first costs a linear solve for each input, and the second, the adjoint, one for each output.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.runtime.adjoint.arrays import Arrays, combined
from rheoforge.runtime.hho.basis import Polynomials


class Unsolved(Exception):
    """A linear solve with the exact Jacobian, or with its transpose, fell short."""


@dataclass(frozen=True, eq=False)
class Change:
    """The derivatives R_q and A_q by one input, at a fixed state.

    `local` holds R_q before the cells' rows are summed on the faces, for this rank.
    """

    residual: Floats
    arrays: Arrays
    local: Arrays

    @staticmethod
    def mixed(*parts: tuple[float, Change]) -> Change:
        """Return the sum of some changes, each times its factor."""
        return Change(
            np.sum([factor * own.residual for factor, own in parts], axis=0),
            combined(*((factor, own.arrays) for factor, own in parts)),
            combined(*((factor, own.local) for factor, own in parts)),
        )


class Linearised(Protocol):
    """A model at its solution. Every rank must make the same calls."""

    equations: Any  # `Equations`, or `CoupledEquations`

    def change(self, sides: Sequence[tuple[float, Callable[[], Any]]]) -> Change:
        """Return a difference formula's sum, given the weight and the equations of each term."""

    def bases(self, equations: Any) -> dict[str, Polynomials]:
        """Return the bases of other equations, as `arrays.shifted` takes them."""

    def size(self, change: Change) -> float:
        """Return the size of R_q, with each equation's rows as a share of their own terms."""

    def respond(self, change: Change) -> Arrays:
        """Return dA/dq."""

    def adjoint(self, weights: Arrays) -> Floats:
        """Return z."""

    def work(self, adjoint: Floats, change: Change) -> float:
        """Return z . R_q."""

    def local_work(self, adjoint: Floats, change: Change) -> tuple[Floats, Floats]:
        """Return z . R_q by the whole mesh's cells (n_cells,), and its part on each boundary face.

        The second is (n_faces,), and is counted in the first too, in the cell behind the face.
        """
