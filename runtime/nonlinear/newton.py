"""Newton's method for F(x) = 0:

    J s = -F(x),    x <- x + t s

The system chooses the linearisation J and the length t. Once the steps are small, J is kept and
the steps are mixed by Anderson's method, for as long as that is expected to finish sooner.
"""

from __future__ import annotations

import logging
import math
from typing import Generic, TypedDict

from rheoforge.runtime.nonlinear.mixing import Mixer
from rheoforge.runtime.nonlinear.system import Linearisation, Point, Step, System

log = logging.getLogger("rheoforge")

# A new linearisation is kept if its step was below this times the square of what it costs.
_KEEP_SCALE, _LARGEST_KEPT_CHANGE = 3e-4, 0.1
# The share of the step before that still counts, since a linearisation may remember it.
_MEMORY_OF_LAST_STEP = 0.03
_NEAR_FULL_STEP = 0.4, 2.5
_SHORT_STEP = 0.1
# The imbalance allowed is this times the root of the tolerance: 4e-3 at a tolerance of 1e-8.
_BALANCE, _LOOSEST_BALANCE = 40.0, 0.1
_FRESH_GAIN = 3.0  # the logarithm of the factor by which a step on a new J cuts the error


class Progress(TypedDict):
    """The record of one linear solve."""

    update: float  # the step's relative size
    step: float  # the multiple of it that was taken
    tangent: bool  # whether the linearisation was new


def largest_kept_change(refresh_cost: float) -> float:
    """Return the step above which a linearisation is not worth keeping for the next."""
    return min(_KEEP_SCALE * (1 + refresh_cost) ** 2, _LARGEST_KEPT_CHANGE)


class Reuse:
    """Decides, after each step, whether the linearisation at hand should serve the next."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._changes: list[float] = []
        self._age = 0

    def record(self, change: float, is_fresh: bool) -> None:
        """Take note of one step."""
        self._changes.append(change)
        self._age = 0 if is_fresh else self._age + 1

    def is_worthwhile(self, length: float, refresh_cost: float) -> bool:
        """Tell whether the measured progress would finish sooner than a new linearisation."""
        changes, cost = self._changes, 1 + refresh_cost  # in solves on a kept linearisation
        if not _NEAR_FULL_STEP[0] < length < _NEAR_FULL_STEP[1]:
            return False
        if not self._age:
            before = _MEMORY_OF_LAST_STEP * changes[-2] if len(changes) > 1 else 0.0
            return bool(max(changes[-1], before) < largest_kept_change(refresh_cost))
        if not (span := min(self._age, 2, len(changes) - 1)):
            return True  # it came from elsewhere, and has yet to show how fast it converges
        gain = math.log(changes[-1 - span] / changes[-1]) / span
        left = math.log(changes[-1] / self._tolerance)
        return gain > 0 and left / gain <= cost + left / _FRESH_GAIN


class Newton(Generic[Point]):
    """One run of the method. An interrupted run can keep `point` and `history`."""

    def __init__(
        self, system: System[Point], first: Point, tolerance: float, max_solves: int
    ) -> None:
        self.system, self.point = system, first
        self.tolerance, self.max_solves = tolerance, max_solves
        self.history: list[Progress] = []
        self.failure = ""  # why it stopped short
        self.final_step: Step[Point] | None = None  # set once it has converged
        self.met_round_off = False  # whether the steps stopped shrinking because of rounding
        self.imbalance = 0.0  # of the last step, if that was small enough to end the run
        self.balance_tolerance = min(_BALANCE * math.sqrt(tolerance), _LOOSEST_BALANCE)
        self._reuse = Reuse(tolerance)

    def run(self, linear: Linearisation | None = None, early_steps: int = 0) -> bool:
        """Iterate, and return whether the method converged.

        `linear` is a linearisation to begin with. It serves `early_steps` steps whatever their
        progress, and none of those can end the run.
        """
        system, keep = self.system, linear is not None
        mixer, last_change = Mixer(system.layout), 1.0
        while len(self.history) < self.max_solves:
            point = self.point
            if linear is None or not keep:
                point, linear = system.linearise(point)
                mixer = Mixer(system.layout)
            solved = linear.solve(-point.residual, self._accuracy(last_change))
            direction = mixer.mix(point.state, solved)
            if direction is not solved and not system.descends(point, direction):
                direction = solved
            step = Step(point, solved, direction, system.change(point, solved, direction), keep)
            if not math.isfinite(step.change):
                self.failure = "a step overflowed"
                return False
            is_noise = not keep and step.change > last_change / 2 and system.is_round_off(step)
            self.point, length = system.advance(step)
            self.record(step.change, length, not keep)
            is_done = step.change <= self.tolerance or is_noise or system.is_trivial(self.point)
            last_change, self.imbalance = step.change, 0.0
            if is_done and linear.is_solved and not early_steps:
                self.imbalance = system.imbalance(step, self.point)
                log.debug(f"     imbalance {self.imbalance:.2e}")
                if self.imbalance <= self.balance_tolerance:
                    self.final_step, self.met_round_off = step, is_noise
                    return True
                keep, last_change = False, max(step.change, self.imbalance)
            elif early_steps:
                early_steps = early_steps - 1 if length > _SHORT_STEP else 0
                keep = early_steps > 0
            else:
                keep = linear.is_solved and self._reuse.is_worthwhile(length, linear.refresh_cost)
        self.failure = f"the limit of {self.max_solves} linear solves was reached"
        if self.imbalance:
            self.failure += f", with the equations out of balance by {self.imbalance:.1g}"
        return False

    def record(self, change: float, length: float, is_fresh: bool) -> None:
        """Add one linear solve to the history, and log it."""
        self.history.append({"update": change, "step": length, "tangent": is_fresh})
        self._reuse.record(change, is_fresh)
        kind = "new tangent" if is_fresh else "kept tangent"
        log.info(f"{len(self.history):3d}  update {change:.2e}  step {length:.3g}  {kind}")

    def _accuracy(self, last_change: float) -> float:
        """Choose the linear solve's tolerance: no tighter than the step can use."""
        if self.system.is_linear:
            return 1e-2
        if self.imbalance:  # this step is taken for the forces' sake, which lag behind the state
            return 1e-3
        return max(min(1e-2, last_change), 1e-3, min(0.1, 0.1 * self.tolerance / last_change))
