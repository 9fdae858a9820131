"""The two implicit formulas of second order, each of which writes dx/dt = shift * x + past.

BDF2 has a fixed leading coefficient. With P the parabola through the last three solutions,

    dx/dt = P'(t) + 3 / (2 h) * (x - P(t))

so the matrix depends on the present step h alone, and a change of step costs one factorisation.
Where there are no three solutions yet, a step is the L-stable, two-stage diagonally implicit
Runge-Kutta method, whose stages share one matrix.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from rheoforge.stepping.stepper import Snapshot

Advance = Callable[[float, float, Snapshot, Snapshot], Snapshot]  # as `Stepper.advance`

_STAGE = 1 - math.sqrt(0.5)  # the share of a Runge-Kutta step at which its first stage ends


class Trial(NamedTuple):
    """A step that is solved, but not yet accepted."""

    solved: Snapshot
    shift: float
    past: Snapshot
    surprise: Snapshot  # the solution less its prediction


def combined(weights: Sequence[float], snapshots: Sequence[Snapshot]) -> Snapshot:
    """Return the sum of the snapshots, each times its weight."""
    (first, start), *rest = zip(weights, snapshots, strict=True)
    return {key: sum((w * own[key] for w, own in rest), first * start[key]) for key in start}


def euler_step(advance: Advance, start: Snapshot, time: float, step: float) -> Trial:
    """Take a backward Euler step that ends at `time`."""
    return _trial(advance, time, 1 / step, combined([-1 / step], [start]), start)


def runge_kutta_step(advance: Advance, start: Snapshot, time: float, step: float) -> Trial:
    """Take a step that ends at `time`, and needs no solution but the one at its start."""
    stage = euler_step(advance, start, time - (1 - _STAGE) * step, _STAGE * step)
    ends, reach = [start, stage.solved], (1 - _STAGE) / _STAGE
    past = combined([stage.shift * (reach - 1), -stage.shift * reach], ends)
    return _trial(advance, time, stage.shift, past, combined([-reach, reach + 1], ends))


def bdf2_step(
    advance: Advance, ages: Sequence[float], earlier: Sequence[Snapshot], time: float, step: float
) -> Trial:
    """Take a step that ends at `time`, from three solutions that are `ages` older than that."""
    values, slopes, shift = [], [], 1.5 / step
    for index, age in enumerate(ages):
        first, second = (other for n, other in enumerate(ages) if n != index)
        divisor = (first - age) * (second - age)
        values.append(first * second / divisor)
        slopes.append((first + second) / divisor - shift * values[-1])
    return _trial(advance, time, shift, combined(slopes, earlier), combined(values, earlier))


def bdf2_error_share(ages: Sequence[float], step: float) -> float:
    """Return the error that a BDF2 step adds, over its surprise. It is 1/3 for equal steps."""
    return sum(step / age for age in ages) - 1.5


def _trial(advance: Advance, time: float, shift: float, past: Snapshot, guess: Snapshot) -> Trial:
    solved = advance(time, shift, past, guess)
    return Trial(solved, shift, past, combined([1, -1], [solved, guess]))
