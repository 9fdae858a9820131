"""A run in time: its steps, its solutions, and what it says of them."""

from __future__ import annotations

import logging
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

from rheoforge.errors import Interrupted, NotConverged
from rheoforge.model.model import Model
from rheoforge.runtime.native.threads import using_threads
from rheoforge.solution import Solution, on_solved, results_of
from rheoforge.stepping.data import schedule_of
from rheoforge.stepping.march import March, Stalled, State, local_tolerance
from rheoforge.stepping.stepper import StepFailed, Stepper

log = logging.getLogger("rheoforge")

_SILENCE = 2.0  # seconds after which a step that is not written gets a line of progress
_LARGE = 10  # an error of so many tolerances is warned of

_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


def _is_shown(record: logging.LogRecord) -> bool:
    """Hold back what a solve logs, but for the news that a kernel is being compiled."""
    if (warnings := _held.get()) is None or record.module == "library":
        return True
    if record.levelno >= logging.WARNING:
        warnings.append(record.getMessage())
    return False


log.addFilter(_is_shown)


class Run:
    """Steps a model from t = 0, or from a checkpoint, to its end.

    Call `begin` or `resume`, and then `step` until it `is_finished`, all within `stopping`.
    """

    def __init__(self, model: Model, threads: int | None = None) -> None:
        assert model.time
        self._time, self._threads = model.time, threads
        # What Newton's method leaves must not pass for an error in time.
        tolerance = min(model.settings.tolerance, 0.1 * local_tolerance(model.time))
        model = replace(model, settings=replace(model.settings, tolerance=tolerance))
        schedule = schedule_of(model, self._time.end)
        self._stepper = Stepper(model)
        has_memory = model.is_coupled or model.density is not None
        self._march = March(self._stepper, self._time, schedule, has_memory)
        # By its words, the first warning of each kind, and the first and last time that it arose.
        self._warnings: dict[str, tuple[str, float, float]] = {}
        self._last: tuple[State, Solution] | None = None
        self._solved: State | None = None  # the state whose solve the stepper holds
        self._has_begun = False
        self._began = self._spoke = time.perf_counter()

    @property
    def state(self) -> State:
        """The state after the last step."""
        return self._march.state

    @property
    def is_finished(self) -> bool:
        """Whether the end has been reached."""
        return self.state.time >= self._time.end

    @property
    def is_at_write_time(self) -> bool:
        """Whether the present solution belongs to the series."""
        return self._march.is_at_write_time

    def begin(self, start: Solution | None) -> None:
        """Solve at t = 0, with the initial scalars or those of `start`."""
        self._threads = self._stepper.discretisation.agreed_threads(start, self._threads)
        with self._quietly():
            self._march.begin(self._stepper.begin(start))
        self._solved, self._has_begun = self.state, True
        self.solution()

    def memory(self) -> dict[str, Any]:
        """Return what `resume` needs beside the state, as data that JSON can hold."""
        own = {"warnings": dict(self._warnings), "linear_solves": self._stepper.solves}
        return own | {"stepper": self._stepper.memory()}

    def resume(self, state: State, memory: dict[str, Any]) -> None:
        """Go on from the `state` and the `memory` of an earlier run."""
        self._warnings, self._stepper.solves = dict(memory["warnings"]), memory["linear_solves"]
        self._threads = self._stepper.discretisation.agreed_threads(None, self._threads)
        with self._quietly():
            self._stepper.resume(state.solved_at, state.solutions[-1], memory["stepper"])
        self._march.state, self._has_begun = state, True

    def step(self) -> None:
        """Take one step."""
        self._solved = None
        with self._quietly():
            self._march.step()
        state = self._solved = self.state
        if self.is_at_write_time or time.perf_counter() > self._spoke + _SILENCE:
            self._spoke = time.perf_counter()
            log.info(
                f"t = {state.time:<9.6g} of {self._time.end:g}: step {state.steps}, "
                f"of length {state.step:.3g}"
            )

    def solution(self) -> Solution:
        """Return the present solution. Only that at the end has an estimate of its mesh's error."""
        state = self.state
        if self._last is None or self._last[0] is not state:
            with self._quietly():
                if self._solved is not state:  # a later step failed, or the run has been resumed
                    last = state.solutions[-1]
                    self._stepper.advance(state.solved_at, state.shift, state.past, last)
                solution = self._stepper.solution(estimated=self.is_finished)
            self._last = state, self._concluded(solution)
        return self._last[1]

    @contextmanager
    def stopping(self) -> Iterator[None]:
        """Give the last good step to the error with which a run stops short."""
        try:
            yield
        except (Stalled, StepFailed) as cause:
            now = self.state.time if self._has_begun else 0.0
            message = f"the run stopped at t = {now:.9g}, short of {self._time.end:g}: {cause}"
            raise NotConverged(message, self._unfinished()) from None
        except KeyboardInterrupt:
            # Ranks hear a signal at different points, so they can no longer work together.
            partition = self._last and results_of(self._last[1]).partition
            is_alone = partition and partition.size == 1
            raise Interrupted(self._unfinished() if is_alone else None) from None

    def _unfinished(self) -> Solution | None:
        """Return the last good step, marked as no solution of the whole problem."""
        if not self._has_begun:
            return None
        try:
            solution = self.solution()
        except StepFailed:
            if self._last is None:
                return None
            solution = self._last[1]
        results = results_of(solution)
        summary = results.summary | {"converged": False}
        return Solution(replace(results, converged=False, summary=summary))

    def _concluded(self, solution: Solution) -> Solution:
        """Return a solution with the record of the steps, and the warnings of earlier times."""
        state, results = self.state, results_of(solution)
        own = {_words(warning) for warning in results.warnings}
        earlier = [_dated(*dated) for words, dated in self._warnings.items() if words not in own]
        of_steps = list(self._step_warnings())
        for warning in of_steps if self.is_finished else ():
            log.warning(warning)
        record = {
            "steps": state.steps,
            "rejected": state.rejected,
            "solves": state.solves,
            "linear_solves": self._stepper.solves,
            "shortest": state.shortest,
            "longest": state.longest,
            "error": state.error,
            "largest_error": max(state.largest_error, state.error),
        }
        warnings = [*results.warnings, *earlier, *of_steps]
        seconds = results.summary["seconds"] | {"total": time.perf_counter() - self._began}
        more = {"time": state.time, "stepping": record, "warnings": warnings, "seconds": seconds}
        return Solution(replace(results, summary=results.summary | more, warnings=warnings))

    def _step_warnings(self) -> Iterator[str]:
        state, given = self.state, self._time.step
        if state.split:
            yield f"time.step: a step failed and was split, first {state.split}"
        if state.hurried >= 0:
            yield (
                f"time.step: the data rise and fall within the step that ends at "
                f"t = {state.hurried:.6g}, which cannot follow them; shorten it, or leave it out"
            )
        if state.largest_error > _LARGE * self._time.tolerance:
            advice = "shorten time.step, or leave it out" if given else "lower time.tolerance"
            yield (
                f"time: the estimated relative error in time reaches {state.largest_error:.2g}, "
                f"and is {state.error:.2g} in the last solution; {advice}"
            )

    @contextmanager
    def _quietly(self) -> Iterator[None]:
        """Solve with no progress, and let signals through. Each kind of warning is logged once."""
        warnings: list[str] = []
        tokens = _held.set(warnings), on_solved.set(lambda: None)
        try:
            with using_threads(self._threads):
                yield
        finally:
            _held.reset(tokens[0])
            on_solved.reset(tokens[1])
            now = self.state.time if self._has_begun else 0.0
            for warning in warnings:
                if (words := _words(warning)) not in self._warnings:
                    log.warning(_dated(warning, now, now) if self._has_begun else warning)
                text, first, _ = self._warnings.get(words, (warning, now, now))
                self._warnings[words] = text, first, now


def series(model: Model, start: Solution | None, threads: int | None) -> Iterator[Solution]:
    """Yield the solution at t = 0 and at each time to write."""
    run = Run(model, threads)
    with run.stopping():
        run.begin(start)
        yield run.solution()
        while not run.is_finished:
            run.step()
            if run.is_at_write_time:
                yield run.solution()


def _dated(warning: str, first: float, last: float) -> str:
    if warning.startswith("at t = "):
        return warning
    when = f"at t = {first:.6g}" if first == last else f"from t = {first:.6g} to {last:.6g}"
    return f"{when}: {warning}"


def _words(warning: str) -> str:
    """Return a warning without its numbers and details, which change from step to step."""
    warning = re.sub(r"(too coarse for [^:]*):.*", r"\1", warning)
    return re.sub(r"(?<![\w.])[-+]?\d[\d.]*(e[-+]?\d+)?", "", warning)
