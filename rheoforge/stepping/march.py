"""The choice of steps, and the estimate of the error that they leave.

A step adds an error of order h^3, which the difference between its solution and its prediction
shows. Holding that below tolerance^(3/2) leaves a total error in proportion to the tolerance.

The total is estimated by adding up those errors as fields, with their signs. Under constant data,
dx/dt obeys the same linear equation as a small error does, so the sum grows and fades with dx/dt.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from dataclasses import dataclass, replace
from typing import NamedTuple

from rheoforge.errors import located
from rheoforge.model.time import MOST_STEPS, Time, write_times
from rheoforge.stepping import formulas
from rheoforge.stepping.formulas import Trial, combined
from rheoforge.stepping.schedule import Jump, Schedule
from rheoforge.stepping.stepper import Snapshot, StepFailed, Stepper

_MOST_VARIATION = 0.2  # of the data in a chosen step, over their range
_SHORTEST = 1e-7  # step, over the time since the last jump
_MOST_GROWTH = 2.2  # from one step to the next; BDF2 is unstable if steps keep growing faster


class Stalled(Exception):
    """The run cannot go on. The message says why."""


class Stop(NamedTuple):
    """A time on which a step must end."""

    time: float
    is_written: bool
    jump: Jump | None


@dataclass(frozen=True, eq=False)
class State:
    """All that the next steps depend on, and the record of the steps so far."""

    times: tuple[float, ...]  # of the last three solutions, or of fewer after a jump
    solutions: tuple[Snapshot, ...]
    past: Snapshot  # with `solved_at` and `shift`, it gives the last solve
    errors: Snapshot  # the estimated error of the last solution
    yardstick: Snapshot  # the largest solution, which keeps a relative error finite near zero
    wanted: float  # the longest that the next step may be
    solved_at: float = 0.0
    shift: float = 0.0
    restarted: float = -1.0  # the time of the last jump, or of the start once it has been settled
    step: float = 0.0
    held: int = 0  # how many steps in a row have had that length
    rough: int = 0  # how many more steps will feel a start that was too fast for them
    steps: int = 0
    rejected: int = 0
    solves: int = 0
    shortest: float = 0.0
    longest: float = 0.0
    error: float = 0.0  # the size of `errors`
    largest_error: float = 0.0  # at any time to write
    split: str = ""  # where and why a given step first had to be split
    hurried: float = -1.0  # the end of the first given step that was too long for the data

    @property
    def time(self) -> float:
        """The present time."""
        return self.times[-1]


class _Judged(NamedTuple):
    """A trial's error is `share` times its surprise. `excess` is that over what is allowed."""

    share: float
    surprise: float
    excess: float
    is_rough: bool = False  # whether most of the change was far faster than the step


def local_tolerance(time: Time) -> float:
    """Return the relative error that one step may add."""
    return math.pow(time.tolerance, 1.5)


class March:
    """Takes the steps of one run. Each replaces `state` whole, so a signal cannot tear it.

    With `has_memory` false nothing has a time derivative, so every step is exact.
    """

    state: State

    def __init__(self, stepper: Stepper, time: Time, schedule: Schedule, has_memory: bool) -> None:
        self._stepper, self._time, self._schedule = stepper, time, schedule
        self._has_memory, self._is_adaptive = has_memory, has_memory and not time.step
        self._stops = _stops(time, schedule.jumps)
        self._stop_times = [stop.time for stop in self._stops]
        self._interval = write_times(time)[0]
        self._longest = min(time.step or self._interval / (1 if has_memory else 4), self._interval)
        self._solves = 0  # since the last state

    def begin(self, first: Snapshot) -> None:
        """Start from the solution at t = 0."""
        zero, wanted = combined([0], [first]), self._longest / (2 if self._is_adaptive else 1)
        self.state = State((0.0,), (first,), zero, zero, first, wanted)

    @property
    def is_at_write_time(self) -> bool:
        """Whether the present solution is one to write."""
        stop = self._stops[bisect_right(self._stop_times, self.state.time) - 1]
        return stop.is_written and stop.time == self.state.time

    def step(self) -> None:
        """Take one step, as short as it must be, or raise `Stalled`."""
        state, self._solves = self.state, 0
        index = bisect_right(self._stop_times, state.time)
        last, stop = self._stops[index - 1 : index + 1]
        if state.steps >= MOST_STEPS:
            raise Stalled(f"it has taken the limit of {MOST_STEPS:,} steps")
        if state.restarted < 0 or (last.jump and state.restarted < last.time):
            state = self._settled(state, max(state.time, last.jump.after if last.jump else 0), stop)
        refused: _Judged | None = None
        while True:
            state, step, time = self._fitted(state, stop)
            solved_at = min(time, stop.jump.before) if stop.jump else time
            if step > _MOST_GROWTH * state.step:
                state = replace(state, times=state.times[-1:], solutions=state.solutions[-1:])
            try:
                trial = self._tried(state, solved_at, step)
            except StepFailed as failure:
                cause, factor = (
                    f"the last one failed: {failure}",
                    0.25 if self._is_adaptive else 0.5,
                )
                if self._time.step and not state.split:
                    state = replace(state, split=f"at t = {state.time:.6g}, where {failure}")
            else:
                gauged = self._with_yardstick(state, trial.solved, trial.surprise)
                state = state if state.steps else gauged  # the start may be zero
                judged = self._judged(gauged, trial, step)
                if self._is_adaptive and judged.surprise > 0.1 and not refused:
                    state = self._with_foresight(state, trial.surprise)
                    gauged = self._with_yardstick(state, trial.solved, trial.surprise)
                    judged = self._judged(gauged, trial, step)
                if not self._is_adaptive or judged.excess <= 1:
                    state = self._accepted(gauged, trial, judged, step, time)
                    break
                if self._has_jumped(state, step, judged, refused):
                    state = self._accepted(gauged, trial, _Judged(0.0, 0.0, 0.0), step, time)
                    state = replace(state, times=(time,), solutions=(trial.solved,))
                    break
                cause, refused = "the solution changes ever faster", judged
                factor = max(0.1, _growth(judged.excess))
            state = replace(state, wanted=self._rung(factor * step), rejected=state.rejected + 1)
            self._require_progress(state, cause)
        self._require_progress(state, "the solution changes ever faster")
        if time == stop.time and stop.is_written:
            state = replace(state, largest_error=max(state.largest_error, state.error))
        self.state = replace(state, solved_at=solved_at, solves=state.solves + self._solves)

    def _advance(self, time: float, shift: float, past: Snapshot, guess: Snapshot) -> Snapshot:
        self._solves += 1
        with located(f"at t = {time:.6g}"):
            return self._stepper.advance(time, shift, past, guess)

    def _settled(self, state: State, time: float, stop: Stop) -> State:
        """Forget the past, and let all that has no time derivative follow the data at `time`.

        The flow and the values on faces do so at once, in a step too short to move anything else.
        """
        instant = 1e-6 * min(state.wanted, stop.time - state.time)
        try:
            trial = formulas.euler_step(self._advance, state.solutions[-1], time, instant)
        except StepFailed as failure:
            raise Stalled(f"no flow was found for the data just after it: {failure}") from None
        now = state.time
        return replace(state, times=(now,), solutions=(trial.solved,), restarted=now, held=0)

    def _fitted(self, state: State, stop: Stop) -> tuple[State, float, float]:
        """Return a step's length and end, such that equal steps reach the stop."""
        span, wanted = stop.time - state.time, min(state.wanted, self._longest)
        while True:
            count = max(math.ceil(span / wanted - 1e-6), 1)
            step = span / count
            variation = self._schedule.variation(state.time, state.time + step)
            if self._time.step or variation <= _MOST_VARIATION or step < 1e-11 * self._time.end:
                break
            wanted = self._rung(0.75 * step)
        time = stop.time if count == 1 else float(f"{state.time + step:.15g}")
        if variation > 1.5 and state.hurried < 0 and self._has_memory:
            state = replace(state, hurried=time)
        is_same = math.isclose(step, state.step, rel_tol=1e-8)  # so that the matrix is too
        return replace(state, wanted=wanted), state.step if is_same else step, time

    def _tried(self, state: State, time: float, step: float) -> Trial:
        if len(state.times) < 3:
            return formulas.runge_kutta_step(self._advance, state.solutions[-1], time, step)
        return formulas.bdf2_step(self._advance, _ages(state, step), state.solutions, time, step)

    def _judged(self, state: State, trial: Trial, step: float) -> _Judged:
        if not self._has_memory:
            return _Judged(0.0, 0.0, 0.0)
        surprise = self._size(trial.surprise, state.yardstick)
        if len(state.times) < 3:
            # This prediction is of first order. In an exponential decay, each order gains the
            # same factor, and BDF2 will then err eight times as much as this step.
            change = combined([1, -1], [trial.solved, state.solutions[-1]])
            gain = surprise / max(self._size(change, state.yardstick), surprise, 1e-300)
            share, bound, is_rough = -min(gain, 0.1), min(8 * gain, 1.0), gain > 0.5
        else:
            ages = _ages(state, step)
            share, is_rough = formulas.bdf2_error_share(ages, step), False
            bound = max(abs(share), step / ages[0])  # the share passes zero as steps shrink
        excess = bound * surprise / local_tolerance(self._time)
        return _Judged(share, surprise, excess if math.isfinite(excess) else math.inf, is_rough)

    def _has_jumped(self, state: State, step: float, new: _Judged, old: _Judged | None) -> bool:
        """Return whether a very short step surprises as much as a longer one did.

        The flow has then jumped, as where a law has a threshold, and no step would be short enough.
        """
        is_short = step < 1e-4 * min(self._interval, state.time - state.restarted)
        return is_short and old is not None and 0.7 < new.surprise / old.surprise < 1.3

    def _accepted(
        self, state: State, trial: Trial, judged: _Judged, step: float, time: float
    ) -> State:
        held, wanted = state.held + 1 if step == state.step else 1, state.wanted
        growth = _growth(judged.excess) if self._is_adaptive else 2.0
        # Each change costs a factorisation, so a small gain must wait longer than a large one.
        if held >= (2 if growth >= 2 else 6) and growth > 1.42:
            wanted = max(wanted, self._rung(min(growth, 2) * step))
        elif growth < 0.85:
            wanted = self._rung(growth * step)
        if self._has_memory:
            weights = [self._amplification(state, trial, step), judged.share]
            errors = combined(weights, [state.errors, trial.surprise])
            state = replace(state, errors=errors, error=self._size(errors, state.yardstick))
        return replace(
            state,
            times=(*state.times[-2:], time),
            solutions=(*state.solutions[-2:], trial.solved),
            past=trial.past,
            shift=trial.shift,
            wanted=wanted,
            step=step,
            held=held,
            rough=4 if judged.is_rough else max(state.rough - 1, 0),
            steps=state.steps + 1,
            shortest=min(state.shortest or step, step),
            longest=max(state.longest, step),
        )

    def _amplification(self, state: State, trial: Trial, step: float) -> float:
        """Return the factor by which a step multiplies the errors of those before it."""
        if len(state.times) < 2:
            return 1.0
        if state.rough:  # errors that are faster than the step fade within a few
            return 0.1
        before, now = state.solutions[-2:]
        old, new = (
            self._size(combined([1, -1], pair), state.yardstick)
            for pair in ([now, before], [trial.solved, now])
        )
        if old < 0.01 * local_tolerance(self._time):  # the solver's own error would show
            return 1.0
        factor = new / old * state.step / step
        # Data that vary speed the solution up, but not its errors.
        is_driven = self._schedule.variation(state.times[-2], state.time + step) > 0
        return min(factor, 1.0) if is_driven else factor

    def _with_yardstick(self, state: State, solved: Snapshot, surprise: Snapshot) -> State:
        """Make a solution the yardstick if it is no smaller, in the field that surprises most."""
        if not self._has_memory:
            return state
        old, new = (self._size(surprise, own) for own in (state.yardstick, solved))
        return replace(state, yardstick=solved) if new <= old else state

    def _with_foresight(self, state: State, surprise: Snapshot) -> State:
        """Take as the yardstick a rough solve at the data's next rise, if that is larger.

        A field that grows from zero, as in the tail of a pulse, would otherwise be followed to the
        tolerance while it is still of no account.
        """
        early, late = (self._schedule.reached(state.time, share) for share in (0.3, 0.5))
        if not early < late < math.inf:
            return state
        try:
            rough = formulas.euler_step(self._advance, state.solutions[-1], late, late - early)
        except StepFailed:
            return state
        return self._with_yardstick(state, rough.solved, surprise)

    def _size(self, change: Snapshot, base: Snapshot) -> float:
        return self._stepper.distance(base, combined([1, 1], [base, change]))

    def _rung(self, step: float) -> float:
        """Round a step down to the longest one times a power of sqrt(2).

        Rounding errors then leave the steps alone, so a resumed run takes the same ones.
        """
        power = math.floor(2 * math.log2(step / self._longest) + 1e-6)
        return self._longest * math.pow(2, min(power, 0) / 2)

    def _require_progress(self, state: State, cause: str) -> None:
        now = state.time
        limit = _SHORTEST * min(now - state.restarted, self._interval)
        if self._schedule.variation(now - 1e3 * limit, now + 1e3 * limit) > 0.1:
            limit = 0.0  # the data themselves are that fast
        if state.wanted < max(limit, 1e-13 * (now + self._interval)):
            raise Stalled(
                f"its steps shrank to {state.wanted:.2g}, and {cause}. The solution may grow "
                "without bound there, as in a thermal runaway"
            )


def _growth(excess: float) -> float:
    """Return the factor on a step that would make its error half of what is allowed."""
    return math.cbrt(0.5 / max(excess, 1e-6))


def _ages(state: State, step: float) -> list[float]:
    return [state.time - time + step for time in state.times]


def _stops(time: Time, jumps: list[Jump]) -> list[Stop]:
    """Return the start, the times to write and the jumps, in order."""
    written = [0.0, *write_times(time)]
    stops = {own: Stop(own, True, None) for own in written}
    for jump in jumps:
        near = written[bisect_right(written, jump.after + 1e-11 * time.end) - 1]
        if near >= jump.before - 1e-11 * time.end:
            stops[near] = Stop(near, True, jump)
        else:
            middle = round(sum(jump) / 2, 12 - math.floor(math.log10(time.end)))
            stops[middle] = Stop(middle, False, jump)
    return [stops[own] for own in sorted(stops)]
