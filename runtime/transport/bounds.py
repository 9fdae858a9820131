"""The bounds that the maximum principle puts on a scalar.

A scalar cannot fall below a level b if its data are at least b, and if nothing would take it
lower once it got there: its source and its inward fluxes, evaluated at b, are nowhere negative.
The levels tried are the least of the data, and 0. The upper bound likewise tries their greatest,
and 1. Polynomials overshoot beside a layer that they cannot resolve, so every formula sees the
scalar clipped to these bounds. That can only reduce its error, and so costs no order.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from rheoforge.arrays import Floats, Ints

if TYPE_CHECKING:
    from rheoforge.runtime.transport.dual import Dual

# Data are known only at points, and may exceed those by this share of their spread in a cell.
_MARGIN = 0.5


@dataclass
class Bounds:
    """The range of a scalar's `data`, and the `limits` that hold. Either may be infinite."""

    data: tuple[float, float] = math.inf, -math.inf
    limits: tuple[float, float] = -math.inf, math.inf
    # For each end, how many of its levels have failed. In time, such a level never holds again.
    failed: list[int] = field(default_factory=lambda: [0, 0])

    @property
    def has_data(self) -> bool:
        return self.data[0] <= self.data[1]

    def stored(self) -> dict[str, Any]:
        """Return the bounds as JSON data, which has no infinity."""
        return {"ends": [repr(end) for end in (*self.data, *self.limits)], "failed": self.failed[:]}

    @staticmethod
    def from_stored(stored: Mapping[str, Any]) -> Bounds:
        """Return the bounds that `stored` gave."""
        low, high, least, most = map(float, stored["ends"])
        return Bounds((low, high), (least, most), [int(count) for count in stored["failed"]])

    def clip(self, values: Dual) -> Dual:
        """Return the scalar's values as formulas see them."""
        return values.clip(*self.limits)

    def widen(self, low: float, high: float) -> None:
        """Widen the data's range, and any limit that it passes."""
        self.data = min(self.data[0], float(low)), max(self.data[1], float(high))
        self.limits = min(self.limits[0], self.data[0]), max(self.limits[1], self.data[1])

    def renew(self, holds: Callable[[float, int], bool], is_steady: bool) -> None:
        """Find the limits.

        `holds(level, sign)` tells whether `sign` times the sources is nowhere negative at `level`.
        """
        if is_steady:
            self.failed = [0, 0]
        low, high = self.data
        ends = ((1, [low, min(low, 0.0), -math.inf]), (-1, [high, max(high, 1.0), math.inf]))
        limits = []
        for end, (sign, levels) in enumerate(ends):
            while math.isfinite(level := levels[self.failed[end]]) and not holds(level, sign):
                self.failed[end] += 1
            limits.append(level)
        self.limits = limits[0], limits[1]


def span_of(values: Floats, start: Ints) -> tuple[float, float]:
    """Return a range that holds some data, given values at points that `start` groups by cell."""
    low, high = (ufunc.reduceat(values, start[:-1]) for ufunc in (np.minimum, np.maximum))
    margin = _MARGIN * (high - low)
    least, most = float(low.min(initial=np.inf)), float(high.max(initial=-np.inf))
    below, above = (low - margin).min(initial=np.inf), (high + margin).max(initial=-np.inf)
    # Data that seem to stop at 0 or 1 most likely do, and a law may have no value beyond.
    return float(max(below, 0) if least >= 0 else below), float(
        min(above, 1) if most <= 1 else above
    )
