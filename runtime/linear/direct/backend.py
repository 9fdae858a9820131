"""The direct backend: conjugate gradients on B K^-1 B^T p = B K^-1 (f + penalty B^T W g) - g.

K = A + penalty B^T W B is factorised, with W = diag(weights). Every iterate satisfies the momentum
equation, so the only residual is r = B u - g. Sizes are measured in energy: |u|^2 = u . A u,
|r|^2 = r . W r and |p|^2 = p . p / W, so no test depends on units.
"""

from __future__ import annotations

import logging
from math import sqrt

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import BuildError
from rheoforge.runtime.linear.direct.cholesky import Cholesky
from rheoforge.runtime.linear.direct.superlu import SuperLU
from rheoforge.runtime.linear.saddle import Saddle
from rheoforge.runtime.linear.system import NotPositiveDefinite, Reassemble
from rheoforge.runtime.linear.vectors import dot

log = logging.getLogger("rheoforge")

# A large penalty ends the pressure iteration at once. But its rounding errors act as springs, which
# can outweigh all that holds a stiff region that floats in a soft one. Then it is lowered.
_PENALTY = 1e5
_LEAST_PENALTY = 10.0
_ROUNDING_AIM, _ROUNDING_HIGH, _ROUNDING_USELESS = 1e-5, 1e-3, 3e-2
_ROUND_OFF = 1e-15
_MAX_STEPS = 200
# The velocity's estimated error may exceed the tolerance by this factor before another step.
_SLACK = 10.0


class DirectBackend:
    """A backend that factorises by `method`, which is "cholesky" or "lu".

    `solves` counts the pairs of triangular solves.
    """

    def __init__(self, saddle: Saddle, method: str = "cholesky") -> None:
        if method not in ("cholesky", "lu"):
            raise ValueError(f"no such factorisation: {method!r}")
        self._saddle, pattern, tree = saddle, saddle.pattern, saddle.ordering.best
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
        self.refresh_cost = tree.factorise_work / max(tree.solve_work, 1.0)
        self._failed_penalty = 0.0
        # The gain is the velocity's error over |r|, or the inverse of the inf-sup constant. It is
        # large in long channels. Each step of the pressure iteration measures it.
        self._gain = np.inf

    def factorise(self, values: Floats, weights: Floats) -> None:
        """Factorise K. If a pivot fails, ask for it again with the least penalty."""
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
        """Return u and p, by conjugate gradients on the pressure."""
        saddle, weights, penalty, gain = self._saddle, self._weights, self._penalty, self._gain
        u = self._invert(f + saddle.force(penalty * weights * g))
        p = np.zeros(len(g))
        r = saddle.attainable(saddle.divergence_of(u) - g, weights)
        direction = np.zeros(len(g))
        previous = np.inf
        for step in range(_MAX_STEPS):
            z = penalty * weights * r
            pressure = p + z
            product = dot(r, z)
            size_r = sqrt(product / penalty)
            size_u = sqrt(abs(dot(u, f) - dot(r + g, pressure)))
            size_p = sqrt(dot(pressure, pressure / weights))
            least_gain = size_p / size_u if size_u and not step else 0.0
            error = size_r * max(_SLACK, gain, least_gain) / _SLACK
            if not (error > tolerance * size_u and size_r > _ROUND_OFF * (size_u + size_p)):
                break
            direction = z + product / previous * direction
            response = self._invert(saddle.force(direction))
            change = saddle.divergence_of(response)
            curvature = dot(direction, change)
            if not curvature > 0:
                break
            length = product / curvature
            p += length * direction
            u -= length * response
            r = saddle.attainable(r - length * change, weights)
            previous = product
            gain = max(gain if step else 0.0, sqrt(penalty * max(length - 1, 0.0)))
        else:
            log.warning(f"the pressure iteration stopped after {_MAX_STEPS} steps, unconverged")
        self._gain = gain
        return u, p + penalty * weights * r

    def _invert(self, f: Floats) -> Floats:
        """Return K^-1 f. The first solve with a factor also measures its rounding error."""
        self.solves += 1
        u = self._factor.solve(f)
        if not self._checked and (energy := dot(u, f)) > 0:
            self._checked = True
            self._check_rounding(self._saddle.flux_energy(u, self._weights) / energy)
        return u

    def _check_rounding(self, cancellation: float) -> None:
        """Lower the penalty if its rounding errors are large against the solution's energy."""
        unit_error = float(np.finfo(float).eps) * cancellation
        error = self._penalty * unit_error
        if error > _ROUNDING_HIGH and self._penalty > _LEAST_PENALTY:
            # A power of ten, so that rounding in the estimate does not reach the results.
            self.penalty = max(
                _LEAST_PENALTY, 10.0 ** np.floor(np.log10(_ROUNDING_AIM / unit_error))
            )
            if error > _ROUNDING_USELESS:
                raise Reassemble
