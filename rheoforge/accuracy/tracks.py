"""One goal's values from round to round, and the error that they imply.

A round's own estimate e has the right size, but only to a factor. Two rounds measure that factor:

    error = e * |change of the value| / (fall of e)

It grows without bound where the value keeps moving and e does not fall, so a goal that has no limit
is never met.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

_SAFETY = 2.0
# The least factor after no measurement, one, and more: a change may be small by luck. A first
# estimate is at least a third of the error. A mere bound says less at first, and may fall far more.
# With scalars, whose adjoints leave out the coupling, one measurement is not yet trusted.
_LEAST_FACTORS = {"flow": (3.0, 1.0, 0.3), "coupled": (3.0, 3.0, 0.3), "bound": (30.0, 0.3, 0.03)}
_ERRATIC = 4.0  # the least factor of an erratic goal, over the square of the measurements
_LEAST_FALL = 0.4  # as a share of the estimate
_ZERO_SCALE = 1e-2  # a goal that is zero is measured against this share of such numbers' size
_ROUNDING = 1e-12


@dataclass
class Track:
    """The history of the goal `path`. Errors are absolute, and each list has one for each round."""

    path: str
    values: list[float] = field(default_factory=list)
    estimates: list[float] = field(default_factory=list)
    sizes: list[float] = field(default_factory=list)  # the memory that each round needed
    scale: float = 0.0  # the typical size of such a number in this flow
    floor: float = 0.0  # the part of the error that no round can reduce
    kind: str = "flow"  # or "coupled"; or "bound", for estimates that have no adjoint
    is_erratic: bool = False  # as at a yield surface, which falls anywhere within its cells
    is_level: bool = False  # as a temperature, whose zero is arbitrary; its `scale` is its range

    def add(self, value: float, estimate: float, floor: float, scale: float, size: float) -> None:
        """Record a round. Its `estimate` leaves out the `floor`."""
        self.values.append(value)
        self.estimates.append(estimate + _ROUNDING * scale)
        self.sizes.append(size)
        self.floor, self.scale = floor, scale

    @property
    def reducible(self) -> float:
        """The part of the last value's error that further rounds can reduce."""
        if len(self.values) == 1:
            return _LEAST_FACTORS[self.kind][0] * self.estimates[0]
        changes, estimates = abs(np.diff(self.values[-3:])), np.array(self.estimates[-3:])
        falls = np.maximum(-np.diff(estimates), _LEAST_FALL * estimates[:-1])
        factors = changes / np.where(falls > 0, falls, np.inf)
        factor = max(_SAFETY * factors.max(), _LEAST_FACTORS[self.kind][len(factors)])
        return float(max(factor, _ERRATIC * self.is_erratic / len(factors) ** 2) * estimates[-1])

    @property
    def is_zero(self) -> bool:
        """Whether the value cannot be told from zero, as where symmetry makes it so."""
        return abs(self.values[-1]) <= min(self.reducible + self.floor, _ZERO_SCALE * self.scale)

    @property
    def size(self) -> float:
        """What the error is relative to."""
        size = _ZERO_SCALE * self.scale if self.is_zero else abs(self.values[-1])
        return (min(size, self.scale) if self.is_level else size) or 1.0

    @property
    def error(self) -> float:
        """The last value's relative error."""
        return (self.reducible + self.floor) / self.size

    def growth_to(self, accuracy: float) -> float:
        """Return how many times the last round's size would reach an accuracy, at the best rate."""
        if len(self.values) < 3:
            return 1.0
        gains, growths = -np.diff(np.log(self.estimates)), np.diff(np.log(self.sizes))
        rate = max((gains / np.maximum(growths, 0.1))[-3:].max(), 0.1)
        return float((self.error / accuracy) ** (1 / rate))

    def drifts(self) -> bool:
        """Tell whether the value keeps growing while its estimate hardly falls."""
        if abs(self.values[-1]) <= abs(self.values[-2:][0]):
            return False
        for rounds, share in ((2, 0.9), (4, 0.6))[self.is_erratic :]:
            if self._keeps(rounds, share):
                steps = np.diff(self.values[-1 - rounds :])
                is_steady = abs(np.sign(steps).sum()) == rounds and steps[-1] / steps[-2] > 0.5
                if is_steady and abs(steps).min() > 0.1 * self.estimates[-1]:
                    return True
        return False

    def stalls(self) -> bool:
        """Tell whether many rounds have failed to reduce the estimate."""
        return self._keeps(5, 0.6)

    def _keeps(self, rounds: int, share: float) -> bool:
        estimates = self.estimates[-1 - rounds :]
        return len(estimates) > rounds and estimates[-1] > share * max(estimates)
