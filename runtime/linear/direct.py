"""The direct backend: one factorisation, then a short iteration on the pressure."""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats, owners
from rheoforge.runtime.linear.saddle import Constraint, solve_saddle
from rheoforge.runtime.linear.superlu import SuperLU
from rheoforge.runtime.linear.system import Pattern


class DirectBackend:
    def __init__(self, pattern: Pattern, method: str = "lu") -> None:
        self.name = method
        self.penalty = 1e5
        self.solves = 0
        last_cell = np.zeros(pattern.n_nodes)
        np.maximum.at(last_cell, pattern.slot_nodes, owners(pattern.slot_start))
        self._factor = SuperLU(pattern, np.argsort(last_cell))
        self._constraint = Constraint(pattern)

    def factorise(self, values: Floats, weights: Floats) -> None:
        self._factor.factorise(values)
        self._weights, self._penalty = weights, self.penalty

    def solve(self, f: Floats, g: Floats, tolerance: float) -> tuple[Floats, Floats]:
        return solve_saddle(
            self._constraint, self._invert, self._weights, self._penalty, f, g, tolerance
        )

    def _invert(self, f: Floats) -> Floats:
        self.solves += 1
        return self._factor.solve(f)
