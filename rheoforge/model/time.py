"""The span and the steps of a run in time."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from rheoforge.errors import InputError, did_you_mean, excerpt, located
from rheoforge.formula.quantity import Quantity
from rheoforge.formula.units import formula_hint

KEYS = ("end", "step", "write_every", "tolerance")
MOST_STEPS = 1_000_000
MOST_WRITES = 10_000
DEFAULT_TOLERANCE = 1e-3
_TOLERANCES = (1e-6, 0.1)
_SPANS = (1e-30, 1e30)


@dataclass(frozen=True, init=False)
class Time:
    """Make a problem a run in time, from t = 0 to `end`. Its formulas may then name `t`.

    A time is a number, or has a unit, as in `"5 min"`. The attributes hold them in seconds.

    Args:
        end: The time at which the run ends.
        step: The length of a step. Without it, the steps follow an estimate of their error.
        write_every: The time between the solutions that are kept. By default it is a round number
            that gives 10 to 25 of them.
        tolerance: The relative error in time that the steps aim to stay below.

    Example:
        >>> import rheoforge as rf
        >>> rf.Time("2 min", write_every=10)
        Time(end=120.0, step=None, write_every=10.0, tolerance=0.001)
    """

    end: float
    step: float | None
    write_every: float | None
    tolerance: float

    def __init__(
        self,
        end: float | str,
        step: float | str | None = None,
        write_every: float | str | None = None,
        tolerance: float = DEFAULT_TOLERANCE,
    ) -> None:
        given = {"end": end, "step": step, "write_every": write_every}
        for key, value in given.items():
            is_absent = value is None and key != "end"
            number = None if is_absent else _between(value, key, "time", *_SPANS)
            object.__setattr__(self, key, number)
        tolerance = _between(tolerance, "tolerance", "number", *_TOLERANCES)
        object.__setattr__(self, "tolerance", tolerance)
        limits = ("step", self.step, MOST_STEPS), ("write_every", self.write_every, MOST_WRITES)
        for key, span, most in limits:
            if span and (count := self.end / span) > most * (1 + 1e-9):
                raise InputError(
                    f"time.{key}: it goes {count:.6g} times into the end, {self.end:g}, and the "
                    f"limit is {most:,}; give at least {self.end / most:g}, or leave it out"
                )


def as_time(value: Time | Mapping[str, Any] | None) -> Time | None:
    """Return the `time` of a problem, which may be given as the case file's table."""
    if value is None or isinstance(value, Time):
        return value
    if not isinstance(value, Mapping):
        raise InputError(f"time: expected Time(end) or a table, not {excerpt(str(value), 40)}")
    for key in value:
        if key not in KEYS:
            raise InputError(f"time: no key {excerpt(str(key))}; {did_you_mean(str(key), KEYS)}")
    if "end" not in value:
        raise InputError("time: give the end, as in end = 5")
    return Time(**value)


def write_times(time: Time) -> list[float]:
    """Return the times after 0 at which the solution is kept. The last is the end."""
    every = time.write_every or _round_interval(time)
    # A time that is all but the end would leave a sliver of a step.
    count = math.ceil(time.end / every - 1e-6)
    return [*(float(f"{n * every:.15g}") for n in range(1, count)), time.end]


def _round_interval(time: Time) -> float:
    """Return 1, 2 or 5 times a power of ten, of the given steps if there are any."""
    unit = time.step or 1.0
    longest = time.end / unit / 10 * (1 + 1e-9)
    power = 10.0 ** math.floor(math.log10(longest))
    count = power * max(digit for digit in (1, 2, 5) if digit == 1 or digit * power <= longest)
    return unit * (max(count, 1.0) if time.step else count)


def _between(value: object, key: str, kind: str, low: float, high: float) -> float:
    """Return a number, a constant formula or a value with a unit, as a number in SI."""
    quantity = Quantity(value, f"time.{key}", kind)
    number = None if quantity.names else quantity.uniform({})
    with located(f"time.{key}"):
        if number is None:
            hint = formula_hint(value) if isinstance(value, str) else ""
            raise InputError(hint or f"expected a {kind}, not {excerpt(str(value), 40)}")
        if number <= 0:
            raise InputError(f"expected a {kind} above zero, not {number:g}")
        if not low <= number <= high:
            raise InputError(f"expected a {kind} from {low:g} to {high:g}, not {number:g}")
    return number
