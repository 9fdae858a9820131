"""A sampled flow curve, held against Assumption 1 and the power-framed theorem of the HHO paper.

The paper writes the stress as f(a) D / a, with a = |D| = gdot / sqrt(2), so f'(a) is twice the
slope of the shear stress by the shear rate. If f' lies between two multiples of
(de^r + a^r)^((r - 2)/r), its theorem turns those into the constants of Assumption 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.law import Law, curves
from rheoforge.law.curves import Values

_WIDE = np.logspace(-250, 250, 2001)


@dataclass(frozen=True)
class Constants:
    mu: float  # the stress tends to mu |D|^(r - 2) D
    sigma_de: float
    sigma_hc: float
    sigma_sm: float


def constants_of(law: Law, values: Values, r: float, plateau: bool) -> Constants | None:
    """The theorem's constants, for a law that at rest has a Newtonian plateau, or the power r - 1.

    sigma_de is where the plateau meets the power law of high rates. None if f' comes down to zero.
    """
    log_a, log_secant, _ = _paper_curve(law, values, _WIDE)
    usable = np.flatnonzero(np.isfinite(log_secant))
    first, last = usable[0], usable[-1]
    log_mu = log_secant[last] - (r - 2) * log_a[last]
    degeneracy = _rounded(np.exp((log_secant[first] - log_mu) / (r - 2))) if plateau else 0.0

    def log_ratio(variable: Floats) -> Floats:
        log_a, _, log_tangent = _paper_curve(law, values, variable)
        log_frame: Floats = np.logaddexp(r * np.log(degeneracy), r * log_a)
        return log_tangent - (r - 2) / r * log_frame

    grid = np.union1d(_WIDE[first : last + 1], curves.sample(law, values).variable)
    least = np.exp(-_greatest(lambda variable: -log_ratio(variable), grid))
    most = np.exp(_greatest(log_ratio, grid))
    singular = min(r, 2.0)
    holder = 2 ** (2 - singular + math.ceil(2 - singular) / r) / (singular - 1) * most
    monotone = 2 ** (singular - r - math.ceil((r - singular) / r)) / (r + 1 - singular) * least
    if not (monotone > 0 and math.isfinite(holder) and math.isfinite(degeneracy)):
        return None
    return Constants(
        _rounded(np.exp(log_mu)), degeneracy, _outward(holder, +1), _outward(monotone, -1)
    )


def _paper_curve(law: Law, values: Values, variable: Floats) -> tuple[Floats, Floats, Floats]:
    """The logarithms of a, f(a) / a and f'(a); NaN where doubles cannot hold the law."""
    samples = curves.evaluate(curves.explicit(law), values, variable)
    log_rate, log_ratio = np.log(variable), np.log(np.where(samples.valid, samples.ratio, np.nan))
    # Beside a yield stress, 1 + slope has lost its digits.
    log_growth = np.log(np.where(samples.growth > 1e-8, samples.growth, np.nan))
    if law.form == "shear_rate":
        log_rate, log_ratio, log_growth = log_rate + log_ratio, -log_ratio, -log_growth
    log_secant = log_ratio + math.log(2)
    return log_rate - math.log(2) / 2, log_secant, log_secant + log_growth


def _greatest(function: Callable[[Floats], Floats], grid: Floats) -> float:
    greatest = -math.inf
    for _ in range(5):
        heights = np.nan_to_num(function(grid), nan=-np.inf, posinf=np.inf)
        best = int(np.argmax(heights))
        greatest = max(greatest, float(heights[best]))
        grid = np.geomspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], 33)
    return greatest


def _rounded(value: float) -> float:
    return float(f"{value:.9g}")


def _outward(bound: float, side: int) -> float:
    """A bound to six digits, rounded to its safe side unless only round-off is at stake."""
    nearest = float(f"{bound:.6g}")
    if side * (nearest - bound) >= -1e-11 * bound:
        return nearest
    return float(f"{nearest + side * 10.0 ** (math.floor(math.log10(bound)) - 5):.6g}")
