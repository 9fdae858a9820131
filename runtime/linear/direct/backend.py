"""The direct backend: conjugate gradients on B K^-1 B^T p = B K^-1 (f + penalty B^T W g) - g.

K = A + penalty B^T W B is factorised, with W = diag(weights). Every iterate satisfies the momentum
equation, so the only residual is r = B u - g. Sizes are measured in energy: |u|^2 = u . A u,
|r|^2 = r . W r and |p|^2 = p . p / W, so no test depends on units.

A factor in single precision is the exact factor of a slightly different A. Its error is measured
with a residual in double precision, and the answer is refined if that exceeds the tolerance.
"""

from __future__ import annotations

import logging
from math import sqrt
from typing import NoReturn

import numpy as np

from rheoforge.arrays import Floats, owners
from rheoforge.errors import BuildError
from rheoforge.runtime.linear.direct.cholesky import Cholesky
from rheoforge.runtime.linear.direct.superlu import SuperLU
from rheoforge.runtime.linear.saddle import Saddle
from rheoforge.runtime.linear.symbolic import Tree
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

# Single precision needs a lower penalty and so more solves, which only a costly factor repays.
_SINGLE_PENALTY, _SINGLE_FLOPS = 1e3, 5e8
# It gives way to double precision if its relative error in energy exceeds this,
_SINGLE_ERROR = 1e-2
# or if the cells differ so much in stiffness that rounding could pin a body and hide that error.
_SINGLE_CONTRAST = 1e6


def suits_single_precision(saddle: Saddle, tree: Tree) -> bool:
    """Tell whether to try single precision. A costly 2D mesh is too fine: its rounding is large."""
    return saddle.centres.shape[1] == 3 and tree.flops > _SINGLE_FLOPS


class DirectBackend:
    """A backend that factorises by `method`, which is "cholesky" or "lu".

    `solves` counts the pairs of triangular solves. `is_single` tells the factor's precision.
    """

    is_iterative = False

    def __init__(self, saddle: Saddle, method: str = "cholesky") -> None:
        if method not in ("cholesky", "lu"):
            raise ValueError(f"no such factorisation: {method!r}")
        self._saddle, self.name, tree = saddle, method, saddle.ordering.best
        self.penalty: float
        self._make_factor(single=suits_single_precision(saddle, tree))
        self.solves = 0
        self.refresh_cost = tree.factorise_work / max(tree.solve_work, 1.0)
        self._failed_penalty = 0.0
        # The gain is the velocity's error over |r|, or the inverse of the inf-sup constant. It is
        # large in long channels. Each step of the pressure iteration measures it.
        self._gain = np.inf

    def factorise(self, values: Floats, weights: Floats) -> None:
        """Factorise K. If a pivot fails, ask for it again with the least penalty."""
        failed, self._failed_penalty = self._failed_penalty, 0.0
        if self.is_single and not self._contrast(weights) < _SINGLE_CONTRAST:
            self._leave_single_precision()
        try:
            self._factor.factorise(values)
        except NotPositiveDefinite:
            if self.is_single:
                self._leave_single_precision()
            if self.penalty > _LEAST_PENALTY and np.isfinite(values).all():
                self._failed_penalty, self.penalty = self.penalty, _LEAST_PENALTY
                raise Reassemble from None
            self.penalty = failed or self.penalty  # rounding was not the cause
            raise
        self._weights, self._penalty = np.ascontiguousarray(weights, float), self.penalty
        self._values, self._checked, self._error = values, False, 0.0

    def solve(self, f: Floats, g: Floats, tolerance: float) -> tuple[Floats, Floats]:
        """Return u and p, and refine them until the factor's own error is within the tolerance."""
        saddle, (u, p) = self._saddle, self._iterate(f, g, tolerance)
        left = self._error
        while left > max(tolerance, _ROUND_OFF):
            divergence = saddle.divergence_of(u)
            forces = saddle.product(self._values, u)
            forces += saddle.force(p - self._penalty * self._weights * divergence)
            du, dp = self._iterate(f - forces, g - divergence, tolerance / left)
            u, p, left = u + du, p + dp, left * self._error
        return u, p

    def _make_factor(self, single: bool) -> None:
        pattern, tree = self._saddle.pattern, self._saddle.ordering.best
        self._factor: Cholesky | SuperLU = SuperLU(pattern, tree)
        if self.name == "cholesky":
            try:
                self._factor = Cholesky(pattern, tree, single)
            except BuildError as error:
                log.warning(f"using SciPy's slower LU, because {error}")
                self.name = "lu"
        self.is_single = single and self.name == "cholesky"
        self.penalty = _SINGLE_PENALTY if self.is_single else _PENALTY

    def _leave_single_precision(self) -> NoReturn:
        log.debug("     the factor needs double precision")
        self._make_factor(single=False)
        raise Reassemble from None

    def _contrast(self, weights: Floats) -> float:
        """Return the ratio of the greatest stiffness of a cell to the least."""
        normals, cells = self._saddle.normals, owners(self._saddle.pattern.slot_start)
        stiffness = weights * np.bincount(cells, (normals**2).sum(axis=1), len(weights))
        return float(stiffness.max() / stiffness.min(initial=np.inf, where=stiffness > 0))

    def _iterate(self, f: Floats, g: Floats, tolerance: float) -> tuple[Floats, Floats]:
        """Return u and p, by conjugate gradients on the pressure."""
        saddle, weights, penalty, gain = self._saddle, self._weights, self._penalty, self._gain
        u = self._invert(f + saddle.force(penalty * weights * g))
        tolerance = max(tolerance, self._error / _SLACK)  # refinement does the rest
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
            if self.is_single:
                self._measure_error(f, u)
            else:
                self._check_rounding(self._saddle.flux_energy(u, self._weights) / energy)
        return u

    def _measure_error(self, f: Floats, u: Floats) -> None:
        """Find the relative error of u = K^-1 f, as the energy of the correction that it needs."""
        forces, divergence = self._saddle.product(self._values, u), self._saddle.divergence_of(u)
        energy = dot(u, forces) - self._penalty * dot(divergence, self._weights * divergence)
        excess = dot(f - forces, self._invert(f - forces))
        if not 0 <= excess < _SINGLE_ERROR**2 * energy:
            self._leave_single_precision()
        self._error = sqrt(excess / energy)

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
