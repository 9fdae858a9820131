"""Computes the constants with which a law meets the assumption of the method's error estimates.

The stress is f(a) D / a, where D is the strain rate and a = |D| = gdot / sqrt(2). So f'(a) is twice
the slope of the shear stress by the shear rate. The law is *power-framed* if, for all a,

    least <= f'(a) / (sigma_de^r + a^r)^((r - 2) / r) <= most.

It then meets Assumption 1 of the HHO paper (see docs/internals/paper.md): the stress is Hölder
continuous and strongly monotone. The paper's theorem on power-framed functions gives the two
constants from `most` and `least`, which are found here by sampling.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.law import Law, curves
from rheoforge.law.curves import Values

_WIDE_GRID = np.logspace(-250, 250, 2001)


@dataclass(frozen=True)
class AssumptionConstants:
    """The constants of Assumption 1 for one fluid."""

    mu: float  # the stress tends to mu |D|^(r - 2) D
    sigma_de: float  # degeneracy: where the plateau at rest meets the power law of high rates
    sigma_hc: float  # Hölder continuity
    sigma_sm: float  # strong monotonicity


def assumption_constants(
    law: Law, values: Values, r: float, plateau: bool
) -> AssumptionConstants | None:
    """Return the constants for the exponent `r`, or None if the law is not power-framed.

    Near rest the fluid must be Newtonian if `plateau` is true, and otherwise follow the same power
    law as at high rates.
    """
    log_a, log_secant, _ = _log_curve(law, values, _WIDE_GRID)
    usable = np.flatnonzero(np.isfinite(log_secant))
    first, last = usable[0], usable[-1]
    log_mu = log_secant[last] - (r - 2) * log_a[last]
    degeneracy = _rounded(np.exp((log_secant[first] - log_mu) / (r - 2))) if plateau else 0.0

    def log_ratio(variable: Floats) -> Floats:
        log_a, _, log_tangent = _log_curve(law, values, variable)
        log_frame: Floats = np.logaddexp(r * np.log(degeneracy), r * log_a)
        return log_tangent - (r - 2) / r * log_frame

    grid = np.union1d(_WIDE_GRID[first : last + 1], curves.sample(law, values).variable)
    least = np.exp(-_maximum(lambda variable: -log_ratio(variable), grid))
    most = np.exp(_maximum(log_ratio, grid))
    r_singular = min(r, 2.0)
    holder = 2 ** (2 - r_singular + math.ceil(2 - r_singular) / r) / (r_singular - 1) * most
    monotone = (
        2 ** (r_singular - r - math.ceil((r - r_singular) / r)) / (r + 1 - r_singular) * least
    )
    if not (monotone > 0 and math.isfinite(holder) and math.isfinite(degeneracy)):
        return None
    return AssumptionConstants(
        _rounded(np.exp(log_mu)),
        degeneracy,
        _round_outward(holder, +1),
        _round_outward(monotone, -1),
    )


def _log_curve(law: Law, values: Values, variable: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the logarithms of a, f(a) / a and f'(a), with NaN where they are unreliable."""
    samples = curves.evaluate(curves.explicit(law), values, variable)
    log_rate, log_ratio = np.log(variable), np.log(np.where(samples.valid, samples.ratio, np.nan))
    # Near a yield stress the log-slope is the difference of two numbers near 1, and is noise.
    log_growth = np.log(np.where(samples.growth > 1e-8, samples.growth, np.nan))
    if law.form == "shear_rate":
        log_rate, log_ratio, log_growth = log_rate + log_ratio, -log_ratio, -log_growth
    log_secant = log_ratio + math.log(2)
    return log_rate - math.log(2) / 2, log_secant, log_secant + log_growth


def _maximum(function: Callable[[Floats], Floats], grid: Floats) -> float:
    """Return a function's greatest value, by refining a logarithmic grid around its best point."""
    greatest = -math.inf
    for _ in range(5):
        heights = np.nan_to_num(function(grid), nan=-np.inf, posinf=np.inf)
        best = int(np.argmax(heights))
        greatest = max(greatest, float(heights[best]))
        grid = np.geomspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], 33)
    return greatest


def _rounded(value: float) -> float:
    return float(f"{value:.9g}")


def _round_outward(bound: float, side: int) -> float:
    """Round a bound to six digits, up for side +1 and down for -1, ignoring round-off."""
    nearest = float(f"{bound:.6g}")
    if side * (nearest - bound) >= -1e-11 * bound:
        return nearest
    return float(f"{nearest + side * 10.0 ** (math.floor(math.log10(bound)) - 5):.6g}")
