"""Lessens the norm of a search's residuals r, by SciPy's Gauss-Newton method in a trust region.

A Jacobian J takes a linear solve for each row or column, whichever are fewer. Where both are many,
it costs as much as several solves of the flow, and two devices spare most Jacobians:

- While steps gain quickly, Broyden's update stands in: J + (y - J s) s^T / (s^T s), after a step s
  that changed r by y.
- A step that overshoots a curved valley is bent back into it, by the c for which J c = J s - y.
  The trust region would otherwise creep along the valley, with a Jacobian at each step.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.linalg import norm
from scipy.optimize import least_squares

from rheoforge.arrays import Floats
from rheoforge.design.search import Search, Settled
from rheoforge.design.trials import Failed, OfTrial, Trial

FEW = 200  # up to this many unknowns, dense algebra costs nothing beside a solve
ENDLESS = 10**9  # SciPy's own limits on its steps are not used
_COSTLY = 6  # the rows and the columns from which Jacobians are spared
_QUICK = 0.8  # a step gains quickly if it leaves at most this share of the norm
_DAMPING = 1e-7  # of the Jacobian, and so about the size of its errors
_NEARLY_ON_BOUND = 1e-3  # in u


class _Restart(Exception):
    """Raised when SciPy must start again, from the search's current trial."""


class GaussNewton:
    """One run of the method, from the search's current trial."""

    def __init__(self, search: Search, residuals: OfTrial, jacobian: OfTrial) -> None:
        self._search, self._residuals, self._jacobian = search, residuals, jacobian
        self._unknowns, self._base = search.trials.unknowns, search.current
        self._is_costly = min(len(residuals(self._base)), len(self._unknowns)) >= _COSTLY
        self._matrix = jacobian(self._base)  # at the base, the last trial that was accepted
        self._is_exact = self._may_end = True

    def run(self) -> None:
        """Step until the search settles."""
        search = self._search
        while True:
            with suppress(Settled, _Restart), np.errstate(all="ignore"):
                self._trust_region()
            if self._may_end or search.has_matched:
                break
            search.forget_gains()
            self._linearise(search.current)
        if not search.has_matched:
            self._land_on_bounds()
        search.looseness = self._looseness()

    def _trust_region(self) -> None:
        search, unknowns, first = self._search, self._unknowns, self._base
        size = float(norm(self._residuals(first))) or 1.0
        # SciPy's first region is as large as the start, which must be strictly inside the bounds.
        origin = first.u - 1
        lower, upper = unknowns.lower - origin, unknowns.upper - origin
        start = np.clip(1.0, lower + 1e-8, upper - 1e-8)
        # Its exact solver steps to the region's edge unless faint rows make the rank full.
        extra = len(unknowns) if len(unknowns) <= FEW else 0

        def values(x: Floats) -> Floats:
            found = self._residuals(first) if np.array_equal(x, start) else self._tried(origin + x)
            return np.pad(found / size, (0, extra))

        def derivatives(x: Floats) -> Floats:
            if not np.array_equal(x, start):
                search.step_to(trial := search.visit(origin + x))
                self._linearise(trial)
            if search.idle.all():
                raise Settled
            damping = _DAMPING * abs(self._matrix).max() * np.eye(extra, len(x))
            return np.vstack([self._matrix * ~search.idle, damping]) / size

        solver: Any = "exact" if extra else "lsmr"
        limits: Any = {"ftol": None, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": ENDLESS}
        least_squares(values, start, derivatives, (lower, upper), tr_solver=solver, **limits)

    def _linearise(self, trial: Trial) -> None:
        """Take the Jacobian at a trial, or estimate it if the step there gained quickly."""
        before, found = self._residuals(self._base), self._residuals(trial)
        self._is_exact = self._may_end = not (self._is_costly and _is_quick(before, found))
        if self._is_exact:
            self._matrix = self._jacobian(trial)
        else:
            step = trial.u - self._base.u
            surprise = found - before - self._matrix @ step
            self._matrix = self._matrix + np.outer(surprise, step / (step @ step))
        self._base = trial

    def _tried(self, u: Floats) -> Floats:
        """Return the residuals at the end of a step. SciPy steps back from a failure's NaN."""
        before, step = self._residuals(self._base), u - self._base.u
        expected = before + self._matrix @ step
        # An estimate's short step shows an optimum only if it would remove much of the residuals.
        self._may_end = self._is_exact or _is_quick(before, expected)
        try:
            found = self._residuals(self._search.visit(u))
        except Failed:
            found = np.full(len(before), np.nan)
        self._may_end = self._is_exact
        if norm(found) < norm(before):
            return found
        if self._is_costly and len(step) <= FEW and np.isfinite(found).all():
            bend = np.linalg.lstsq(self._matrix, expected - found, rcond=_DAMPING)[0]
            if norm(bend) < norm(step) / 2:
                self._jump_to(np.clip(u + bend, self._unknowns.lower, self._unknowns.upper))
        if not self._is_exact:
            raise _Restart
        return found

    def _jump_to(self, u: Floats) -> None:
        """Start again from `u`, if that gains quickly."""
        with suppress(Failed):
            trial = self._search.attempt(u)
            if _is_quick(self._residuals(self._base), self._residuals(trial)):
                self._may_end = False
                self._search.step_to(trial)
                raise _Restart

    def _looseness(self) -> Floats:
        """Return about how far each u is left open, by a scatter as large as the residuals'."""
        matrix, found = self._matrix, self._residuals(self._search.best)
        sizes, directions = np.linalg.svd(matrix, full_matrices=False)[1:]
        scatter = norm(found) / np.sqrt(max(len(found) - len(sizes), 1))
        with np.errstate(all="ignore"):
            lengths = np.where(sizes > _DAMPING * sizes[0], scatter / sizes, 1e3)
        return np.asarray(norm(directions * lengths[:, None], axis=0))

    def _land_on_bounds(self) -> None:
        """Put the values that have crept up to a bound on it, unless that is worse."""
        u = self._search.best.u
        for bound in (self._unknowns.lower, self._unknowns.upper):
            u = np.where(abs(u - bound) < _NEARLY_ON_BOUND, bound, u)
        if not np.array_equal(u, self._search.best.u):
            with suppress(Failed):
                self._search.attempt(u, slack=1e-7)


def _is_quick(before: Floats, after: Floats) -> bool:
    return bool(norm(after) < _QUICK * norm(before))
