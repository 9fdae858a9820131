"""A line search: it finds the t > 0 at which the slope of an energy along a step vanishes."""

from __future__ import annotations

import math
from collections.abc import Callable

from rheoforge.runtime.nonlinear.system import Undefined

_TRIALS = 24


def search(
    slope: Callable[[float], float],
    at_start: float,
    length: float,
    at_length: float | None,
    accuracy: float,
    longest: float,
) -> float:
    """Find a length at which `slope` is within `accuracy` of zero, relative to `at_start`.

    `at_start` is negative. The search begins at `length`, where the slope is `at_length` if that is
    known. It uses the slope rather than the energy, which many laws lack and which loses half its
    digits to cancellation.
    """
    low, low_rise, high, high_rise = 0.0, 0.0, math.inf, math.inf
    last, last_rise = 0.0, 0.0
    for _ in range(_TRIALS):
        try:
            rise = 1 - (slope(length) if at_length is None else at_length) / at_start
        except Undefined:
            rise = math.inf
        at_length = None
        if abs(rise - 1) <= accuracy or (rise < 1 and length >= longest):
            return length
        if rise < 1:
            low, low_rise = length, rise
        else:
            high, high_rise = length, rise
        if high < low * (1 + accuracy / 4):
            break
        # The rise, which is 1 at the root, is taken as a power of the length.
        power = 1.0
        if 0 < rise < math.inf and 0 < last_rise < math.inf:
            power = max(math.log(rise / last_rise) / math.log(length / last), 0.02)
        last, last_rise = length, rise
        if not 0 < rise < math.inf:
            length *= 4 if rise <= 0 else 0.25
        else:
            length *= math.exp(max(min(-math.log(rise) / power, 12), -12))
        if low and high < math.inf:
            share = math.log(length / low) / math.log(high / low)
            if not 0.05 < share < 0.95:
                length = low * (high / low) ** (
                    0.5 if high_rise > 1 + 20 * (1 - low_rise) or not 0 < share < 1 else share
                )
        length = min(length, longest)
    return low or length
