"""The direct backend: one factorisation, then a short iteration on the pressure."""

from __future__ import annotations

import logging

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import BuildError
from rheoforge.runtime.linear.cholesky import Cholesky
from rheoforge.runtime.linear.ordering import analyse
from rheoforge.runtime.linear.saddle import Constraint, dot, solve_saddle
from rheoforge.runtime.linear.superlu import SuperLU
from rheoforge.runtime.linear.symbolic import Tree
from rheoforge.runtime.linear.system import NotPositiveDefinite, Pattern, Reassemble

log = logging.getLogger("rheoforge")

# A large penalty ends the pressure iteration at once. But its rounding errors act as springs, which
# can outweigh all that holds a stiff region that floats in a soft one. Then it is lowered.
_PENALTY = 1e5
_LEAST_PENALTY = 10.0
_ROUNDING_AIM, _ROUNDING_HIGH, _ROUNDING_USELESS = 1e-5, 1e-3, 3e-2


class DirectBackend:
    """`method` is "cholesky" or "lu". `solves` counts pairs of triangular solves."""

    def __init__(
        self, pattern: Pattern, method: str = "cholesky", tree: Tree | None = None
    ) -> None:
        if method not in ("cholesky", "lu"):
            raise ValueError(f"no such factorisation: {method!r}")
        tree = tree or analyse(pattern)
        self._factor: Cholesky | SuperLU = SuperLU(pattern, tree)
        if method == "cholesky":
            try:
                self._factor = Cholesky(pattern, tree)
            except BuildError as error:
                log.warning(f"using SciPy's slower LU, because {error}")
                method = "lu"
        self.name = method
        self.penalty = _PENALTY
        self.solves = 0
        self.flops = tree.flops
        self.refresh_cost = tree.factorise_work / max(tree.solve_work, 1.0)
        self._constraint = Constraint(pattern)
        self._failed_penalty = 0.0
        self._gain = np.inf

    @property
    def bytes(self) -> int:
        """The memory that a factorisation takes."""
        return self._factor.bytes

    def factorise(self, values: Floats, weights: Floats) -> None:
        failed, self._failed_penalty = self._failed_penalty, 0.0
        try:
            self._factor.factorise(values)
        except NotPositiveDefinite:
            if self.penalty > _LEAST_PENALTY and np.isfinite(values).all():
                self._failed_penalty, self.penalty = self.penalty, _LEAST_PENALTY
                raise Reassemble from None
            self.penalty = failed or self.penalty  # rounding was not the cause
            raise
        self._weights, self._penalty = np.ascontiguousarray(weights, float), self.penalty
        self._checked = False

    def solve(self, f: Floats, g: Floats, tolerance: float) -> tuple[Floats, Floats]:
        u, p, self._gain = solve_saddle(
            self._constraint,
            self._invert,
            self._weights,
            self._penalty,
            f,
            g,
            tolerance,
            self._gain,
        )
        return u, p

    def _invert(self, f: Floats) -> Floats:
        self.solves += 1
        u = self._factor.solve(f)
        if not self._checked and (energy := dot(u, f)) > 0:
            self._checked = True
            self._check_rounding(self._constraint.flux_energy(u, self._weights) / energy)
        return u

    def _check_rounding(self, cancellation: float) -> None:
        unit_error = float(np.finfo(float).eps) * cancellation
        error = self._penalty * unit_error
        if error > _ROUNDING_HIGH and self._penalty > _LEAST_PENALTY:
            # A power of ten, so that rounding in the estimate does not reach the results.
            self.penalty = max(
                _LEAST_PENALTY, 10.0 ** np.floor(np.log10(_ROUNDING_AIM / unit_error))
            )
            if error > _ROUNDING_USELESS:
                raise Reassemble
