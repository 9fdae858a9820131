"""The state of a search for the best values: its trials so far, the best, and when to stop.

The optimisers in `methods.py` ask a Search for each trial. Their own tests for convergence are off,
since those depend on scales, and often spend a solve to learn that nothing has changed.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.design.aims import Objective, Targets
from rheoforge.design.trials import Failed, Output, Trial, Trials
from rheoforge.errors import InputError

_CLOSE = 1e-3  # a failure this near to the best point leaves no room to step back


class Settled(Exception):
    """Raised when further steps would change nothing that matters."""


class Blocked(Exception):
    """Raised when even a short step fails, with the cause."""


class Outgrown(Exception):
    """Raised when a step fails on a mesh that has already been moved far."""


class Score(NamedTuple):
    """How good a trial is. The lesser of two scores is the better."""

    mismatch: float  # the norm of the targets' residuals; 0 if it is small enough for an objective
    objective: float  # times its sign


class Search:
    """One search. `report` is called with each trial, or with each failure.

    It has settled when a step would change no value by `tolerance` of itself, or when the last
    steps gained a tenth of that. Targets are matched if the residuals' norm is within `closeness`.
    """

    best: Trial
    current: Trial  # the one from which the optimiser steps

    def __init__(
        self,
        trials: Trials,
        targets: Targets,
        objective: Objective | None,
        tolerance: float,
        closeness: float,
        report: Callable[[Search, Trial | Failed], None],
    ) -> None:
        self.trials, self.targets, self.objective = trials, targets, objective
        self.tolerance, self.closeness, self._report = tolerance, closeness, report
        self.steps, self.has_begun = 0, False
        self.idle = np.zeros(len(trials.unknowns), dtype=bool)  # on which no output depends
        self.looseness = np.zeros(len(trials.unknowns))  # how far least squares leaves each u open

    def begin(self, trial: Trial) -> None:
        """Start from a trial, and forget any others, which were on another mesh."""
        self._checked_score(trial)
        self.best = self.current = self._latest = trial
        self.has_begun = True
        self._report(self, trial)

    def start_method(self, is_matching: bool, patience: int, least_size: float = 0.0) -> None:
        """Prepare for a method that lessens the mismatch, or else the objective.

        Its gain is judged over `patience` steps, against the objective or at least `least_size`.
        """
        self._is_matching, self._patience, self._least_size = is_matching, patience, least_size
        self.forget_gains()

    def forget_gains(self) -> None:
        """Judge the gain from the current trial on, for a method that starts again."""
        self._merits, self._is_quick = [self._merit(self.current)], True

    @property
    def has_matched(self) -> bool:
        """Whether a method that lessens the mismatch has met the targets."""
        return self._is_matching and self.is_matched(self.best)

    def is_matched(self, trial: Trial) -> bool:
        """Return whether a trial meets the targets."""
        return self.mismatch(trial) <= self.closeness

    def mismatch(self, trial: Trial) -> float:
        """Return the norm of the targets' residuals."""
        return float(np.linalg.norm(self.targets.residuals(trial.values(self.targets.outputs))))

    def score(self, trial: Trial) -> Score:
        """Return how good a trial is. Matching the targets comes before the objective."""
        mismatch = self.mismatch(trial)
        if self.objective is None:
            return Score(mismatch, 0.0)
        value = self.objective.sign * float(trial.values([Output(self.objective.path)])[0])
        return Score(0.0 if mismatch <= self.closeness else mismatch, value)

    def visit(self, u: Floats) -> Trial:
        """Return the trial at `u`, unless the search has settled or that fails."""
        unknowns, kept = self.trials.unknowns, (self._latest, self.current, self.best)
        u = np.clip(u, unknowns.lower, unknowns.upper)
        for trial in (trial for trial in kept if np.array_equal(trial.u, u)):
            return trial
        # A sensitive output may need a very short step to meet its target.
        is_closing = self._is_quick and self.mismatch(self.current) > self.closeness / 10
        if unknowns.change(self.current.u, u) < self.tolerance and not is_closing:
            raise Settled
        try:
            trial = self.attempt(u)
        except Failed as failure:
            reach = float(abs(u - self.current.u).max())
            if self.current.is_moved and reach < abs(self.current.u - self.trials.meshed_at).max():
                raise Outgrown from None
            if max(reach, unknowns.change(self.current.u, u)) < _CLOSE:
                raise Blocked(str(failure)) from None
            raise
        self._is_quick = self.mismatch(trial) < self.mismatch(self.current) / 2
        if self._is_matching and self.mismatch(trial) <= self.closeness / 10:
            self.current = trial
            self.steps += 1
            raise Settled
        return trial

    def attempt(self, u: Floats, slack: float = 0.0) -> Trial:
        """Solve at `u`, and keep the trial if it is the best, or is within `slack` of that."""
        try:
            trial = self.trials.solve(u, (self._latest, self.current, self.best))
            score = self._checked_score(trial)
        except Failed as failure:
            self._report(self, failure)
            raise
        self._latest = trial
        if score < tuple(part + slack * abs(part) for part in self.score(self.best)):
            self.best = trial
        self._report(self, trial)
        return trial

    def step_to(self, trial: Trial) -> None:
        """Note that the optimiser has accepted a trial, and stop it if it no longer gains."""
        if trial is self.current:
            return
        self.current, self.steps = trial, self.steps + 1
        self._merits.append(merit := self._merit(trial))
        recent = self._merits[-1 - self._patience :]
        # The total gain is what counts if the objective has an offset, as a temperature has.
        size = max(min(abs(merit), abs(self._merits[0] - merit)), self._least_size)
        is_flat = len(recent) > self._patience and np.ptp(recent) < size * self.tolerance / 10
        if is_flat and (self._is_matching or self.is_matched(trial)):
            raise Settled

    def jacobian(self, trial: Trial, outputs: list[Output]) -> Floats:
        """Return the derivatives (entries of the outputs, unknowns) by u."""
        try:
            jacobian = self.trials.jacobian(trial, outputs)
        except InputError as error:
            raise Blocked(str(error)) from None
        self.idle[:] = (abs(jacobian) <= 1e-9 * abs(trial.values(outputs))[:, None]).all(axis=0)
        return jacobian

    def _checked_score(self, trial: Trial) -> Score:
        try:
            if not np.isfinite(score := self.score(trial)).all():
                raise InputError("an output has changed its sign")
        except InputError as error:  # or it has no value in this flow
            raise Failed(trial.u, error) from None
        return score

    def _merit(self, trial: Trial) -> float:
        return self.mismatch(trial) if self._is_matching else self.score(trial).objective
