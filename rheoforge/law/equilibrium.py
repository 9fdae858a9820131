"""This module finds where a value that starts at zero, and changes at some rate, comes to rest."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rheoforge.arrays import Floats

# An equilibrium is sought among these sizes. They hold 1 exactly, where many rates end.
_SIZES = 10.0 ** (np.arange(-80, 121) / 4)


def first_equilibrium(rate: Callable[[Floats], Floats], count: int) -> Floats:
    """Return the value (count,) at which a state that leaves zero stops, or zero if it never does.

    `rate` takes a value for each of the `count` points; for one point, it takes any number of them.
    """
    start = rate(np.full(count, _SIZES[0]))
    # A state that is stable at zero falls from above, but does not go on falling below.
    falls = (start < 0) & (rate(np.full(count, -_SIZES[0])) < 0)
    sign = np.where(start > 0, 1.0, np.where(falls, -1.0, 0.0))

    def goes_on(size: float | Floats) -> Floats:
        return np.asarray(sign * rate(sign * size) > 0)

    passed = np.zeros(count, dtype=np.int64)  # how many of the sizes it passes
    if count == 1:
        passed += np.cumprod(goes_on(_SIZES)).sum()
    else:
        for index, size in enumerate(_SIZES):
            if not (moving := (passed == index) & goes_on(size)).any():
                break
            passed += moving
    stops = (passed > 0) & (passed < len(_SIZES))
    low, high = _SIZES[passed - 1], _SIZES[passed * stops]
    for _ in range(54 if stops.any() else 0):
        middle = (low + high) / 2
        below = goes_on(middle)
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return np.where(stops, sign * high, 0.0)
