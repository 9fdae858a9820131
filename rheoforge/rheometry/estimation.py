"""Estimates a law's parameters and their confidence intervals, with no starting values.

    cost = sum over the n points of ln(law's viscosity / measured viscosity)^2
    parameter = origin + sign * exp(u)

The origin is an end of the parameter's range, or zero, so that every u gives a legal value. The
least cost is sought from many random starts. `intervals.py` gives the 95 % intervals.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from rheoforge.arrays import Bools, Floats
from rheoforge.errors import InputError
from rheoforge.law import Law
from rheoforge.law.response import curve_kernel
from rheoforge.rheometry.intervals import (
    LEAST_SCATTER,
    allowed_rise,
    covariance,
    deviations,
    profile_ends,
    redundant,
)
from rheoforge.rheometry.least_squares import LeastSquares

_LIMIT = 230.0  # the bound on |u|, which allows offsets from 1e-100 to 1e100
_CANDIDATES, _STARTS, _SEARCH_POINTS = 1500, 48, 32


@dataclass(frozen=True)
class FitModel:
    """A law, the measured points, and the choice of which parameters to fit.

    Arrays of `u` or of parameter values have a last axis in the order of `names`.
    """

    law: Law
    names: tuple[str, ...]  # the parameters to be fitted
    held: Mapping[str, float]  # the law's other inputs
    rate: Floats
    viscosity: Floats
    known: Mapping[str, float]  # fitted parameters' earlier values, from defaults or a case file
    flipped: frozenset[str] = frozenset()  # the parameters that are taken to be negative

    def limits(self) -> tuple[Floats, Floats, Floats]:
        """Return each parameter's origin, its sign, and the width of its range."""
        rows = []
        for name in self.names:
            low, high = self.law.ranges.get(name, (-math.inf, math.inf))
            if name in self.flipped or (low == -math.inf and high <= 0):
                origin = min(high, 0.0)
                rows.append((origin, -1.0, origin - low))
            else:
                origin = 0.0 if low == -math.inf else low
                rows.append((origin, 1.0, high - origin))
        origin, sign, width = np.array(rows).T
        return origin, sign, width

    def values(self, u: Floats) -> Floats:
        """Return the parameter values for `u`. The least u gives exactly the origin."""
        origin, sign, width = self.limits()
        return origin + sign * np.where(u > -_LIMIT, np.minimum(np.exp(u), width), 0.0)

    def inputs(self, values: Floats, points: int) -> dict[str, float | Floats]:
        """Return the kernel's inputs, with each row of `values` repeated `points` times."""
        varied = np.repeat(values.T, points, axis=1)
        return {**self.held, **dict(zip(self.names, varied, strict=True))}

    def residuals(self, values: Floats, rate: Floats | None = None) -> Floats:
        """Return ln(law's viscosity / measured viscosity), of shape (rows, points).

        With `rate`, return the logarithm of the law's viscosity at those rates instead.
        """
        at = self.rate if rate is None else rate
        inputs = self.inputs(values, len(at))
        viscosity = curve_kernel(self.law).evaluate(np.tile(at, len(values)), inputs)[0]
        result: Floats = np.log(viscosity).reshape(len(values), -1)
        return result - np.log(self.viscosity) if rate is None else result

    def problem(self) -> LeastSquares:
        """Return the least-squares problem in u, with the law's generated derivatives."""
        origin, sign, width = self.limits()
        kernel, points = curve_kernel(self.law), len(self.rate)

        def evaluate(u: Floats) -> tuple[Floats, Floats]:
            offset = sign * np.exp(u)
            rate, inputs = np.tile(self.rate, len(u)), self.inputs(origin + offset, points)
            rows = kernel.partials(rate, inputs)
            viscosity = rows[0].reshape(len(u), points)
            by_value = np.stack([rows[2 + kernel.inputs.index(own)] for own in self.names], axis=1)
            jacobian = by_value.reshape(len(u), points, -1) / viscosity[..., None]
            return np.log(viscosity / self.viscosity), jacobian * offset[:, None, :]

        return LeastSquares(
            evaluate, np.full(len(sign), -_LIMIT), np.minimum(np.log(width), _LIMIT)
        )


@dataclass(frozen=True)
class Estimate:
    """The best values of the parameters in `model.names`, and how certain they are."""

    model: FitModel
    values: Floats
    errors: Floats  # the standard errors of the linearised problem
    intervals: Floats  # (parameters, 2); an open side is the end of the range
    bounded: Bools  # (parameters, 2): whether the data set that side
    scatter: float  # the standard deviation of the residuals


def estimate(model: FitModel) -> Estimate:
    """Find the best fit, and the 95 % interval of each parameter.

    A parameter that has a known value is held at it if the data cannot determine it. The model in
    the result says which were fitted in the end.
    """
    with np.errstate(all="ignore"):
        while True:
            signed, u, cost = _try_negative_values(model, *_search(model))
            if not math.isfinite(cost):
                raise InputError(
                    "no values were found for which the law's viscosity is positive at every "
                    "measured rate; hold the parameters that you know with --set NAME=VALUE"
                )
            is_redundant = redundant(signed.problem(), u)
            to_hold = [name for name in compress(model.names, is_redundant) if name in model.known]
            if not to_hold:
                result = _intervals(signed, u, cost)
                to_hold = _worth_holding(result, cost)
                if not to_hold:
                    return result
            # One at a time: of the factors of a product, all but one can be held.
            model = _with_held(model, to_hold[-1])


def _with_held(model: FitModel, name: str) -> FitModel:
    """Return the model with one more parameter held at its known value."""
    names = tuple(other for other in model.names if other != name)
    return replace(model, names=names, held={**model.held, name: model.known[name]})


def _worth_holding(result: Estimate, cost: float) -> list[str]:
    """Return parameters whose known value fits as well, and makes the fit less ambiguous."""
    model, loose = result.model, _unconstrained(result)
    known = [name for name in model.names if name in model.known]
    intervals = dict(zip(model.names, result.intervals, strict=True))
    inside = [n for n in known if intervals[n][0] <= model.known[n] <= intervals[n][1]]
    if not loose or len(model.names) == 1:
        return []
    if to_hold := [name for name in inside if name in loose]:
        return to_hold
    # A profile stays near one local minimum, and the known value may belong to another.
    for name in known[::-1]:
        held = _with_held(model, name)
        u, higher = _search(held)
        fits = higher <= cost + allowed_rise(cost, len(model.rate) - len(model.names))
        if fits and len(_unconstrained(_intervals(held, u, higher))) < len(loose):
            return [name]
    return []


def _unconstrained(result: Estimate) -> list[str]:
    """Return the parameters whose intervals are open, or span over six decades."""
    rows = zip(result.model.names, result.intervals, strict=True)
    return [name for name, (low, high) in rows if math.isinf(high - low) or 0 < 1e6 * low < high]


def _search(model: FitModel, starts: int = _STARTS) -> tuple[Floats, float]:
    """Return the best u and its cost: try many starts on a few points, then refine on all."""
    chosen = np.unique(np.linspace(0, len(model.rate) - 1, _SEARCH_POINTS).round().astype(int))
    coarse = replace(model, rate=model.rate[chosen], viscosity=model.viscosity[chosen])
    candidates = random_starts(coarse)
    residual = coarse.residuals(coarse.values(candidates))
    # A few steps correct a constant factor, so the shape of a curve counts for more than its level.
    merit = residual.std(axis=1) + 0.1 * np.abs(residual.mean(axis=1))
    ranked = np.argsort(np.nan_to_num(merit, nan=np.inf, posinf=np.inf).round(8), kind="stable")
    usable = np.flatnonzero(np.isfinite(merit))
    picked = np.concatenate([usable[: starts // 3], ranked[: 2 * starts // 3]])
    u, cost = coarse.problem().minimise(candidates[picked], 80, 1e-5)
    u, cost = model.problem().minimise(u[np.sort(np.argsort(cost)[:8])], 300, 1e-13)
    best = np.argmax(cost <= cost.min() * (1 + 1e-7) + 1e-24)  # the first of equals
    return u[best], float(cost[best])


def random_starts(model: FitModel) -> Floats:
    """Draw random u, with each coordinate at a scale of the data, such as a measured rate."""
    random = np.random.default_rng(0)
    shape = (_CANDIDATES, len(model.names))
    at = random.integers(len(model.rate), size=shape)
    rate, viscosity = np.log(model.rate)[at], np.log(model.viscosity)[at]
    stress, number = rate + viscosity, np.full(shape, -0.3)
    creep = rate - stress * random.uniform(1, 4, shape)  # the A of rate = A * stress^n
    scales = [number, number, number, rate, -rate, stress, viscosity, viscosity, -viscosity, creep]
    u: Floats = np.choose(random.integers(len(scales), size=shape), scales)
    u += random.normal(0, 0.8, shape)
    origin, sign, width = model.limits()
    for index, name in enumerate(model.names):
        if math.isfinite(width[index]):
            outside = np.exp(u[:, index]) > width[index]
            u[outside, index] = np.log(width[index] * random.uniform(0.02, 0.98, outside.sum()))
        offset = sign[index] * (model.known.get(name, math.nan) - origin[index])
        if offset > 0:  # half of the candidates start from the known value
            u[::2, index] = math.log(offset)
    return u


def _try_negative_values(model: FitModel, u: Floats, cost: float) -> tuple[FitModel, Floats, float]:
    """Let parameters that have no lower bound change sign, if the fit is then clearly better."""
    freedom = len(model.rate) - len(model.names)
    wider = np.geomspace(model.rate[0] / 1e6, model.rate[-1] * 1e6, 49)
    bounds = {name: model.law.ranges.get(name, (-math.inf, math.inf)) for name in model.names}
    while cost > len(model.rate) * LEAST_SCATTER**2:
        trials = []
        for name, (low, high) in bounds.items():
            if low == -math.inf and high > 0 and name not in model.flipped:
                other = replace(model, flipped=model.flipped | {name})
                point, lower = _search(other, _STARTS // 2)
                # A negative plateau often fits a little better, and then no solver can use it.
                sound = np.isfinite(other.residuals(other.values(point[None]), wider)).all()
                if lower * (1 + 15 / freedom) * (1 if sound else 20) < cost:
                    trials.append((other, point, lower))
        if not trials:
            break
        model, u, cost = min(trials, key=lambda trial: trial[2])
    return model, u, cost


def _intervals(model: FitModel, u: Floats, cost: float) -> Estimate:
    """Complete a best fit with standard errors, and with intervals from the profiles."""
    problem, count = model.problem(), len(u)
    freedom = len(model.rate) - count
    rise = allowed_rise(cost, freedom)
    u = _pull_back(problem, u, cost, rise)
    ends, bounded = profile_ends(problem, u, cost, rise)
    ends[~bounded[:, 1], 1] = np.inf
    u = _snap_to_bounds(model, u, ~bounded[:, 0] & bounded[:, 1], cost + 1e-3 * rise)
    intervals = model.values(ends.T).T
    falling = model.limits()[1] < 0
    intervals[falling], bounded[falling] = intervals[falling, ::-1], bounded[falling, ::-1]
    scatter = math.sqrt(cost / freedom)
    errors = np.where(bounded.any(axis=1), scatter * _unit_errors(model, u), np.inf)
    return Estimate(model, model.values(u), errors, intervals, bounded, scatter)


def _unit_errors(model: FitModel, u: Floats) -> Floats:
    """Return the linearised standard error of each value, for residuals of unit scatter."""
    # A value on the end of its range is moved just inside, where its derivative is defined.
    inside = np.maximum(u, -_LIMIT / 2)
    errors: Floats = deviations(model.problem(), inside) * np.exp(inside)
    return errors


def covariance_of(result: Estimate) -> Floats:
    """Return the linearised covariance (parameters, parameters) of the values.

    A parameter with no standard error has an infinite variance, and is held for that of the others.
    """
    model, is_known = result.model, np.isfinite(result.errors)
    origin, sign, _ = model.limits()
    with np.errstate(all="ignore"):
        u = np.maximum(np.log(sign * (result.values - origin)), -_LIMIT / 2)
        return covariance(model.problem(), u, result.scatter * sign * np.exp(u), is_known)


def _pull_back(problem: LeastSquares, u: Floats, cost: float, rise: float) -> Floats:
    """Bring each parameter that ran off to zero or infinity back to where it affects the cost.

    Its value then means something, and it can move again when another one is profiled.
    """
    for _ in range(2):
        doubtful = np.flatnonzero(deviations(problem, u) * math.sqrt(rise) > 30)
        for index in doubtful[~redundant(problem, u)[doubtful]]:
            least = float(problem.evaluate_cost(u[None])[2][0])
            reached, bounded = problem.profile(
                np.tile(u, (2, 1)), np.full(2, index), np.array([-1.0, 1.0]), least, 1e-4 * rise
            )
            if bounded.sum() == 1:
                u = reached[np.argmax(bounded)]
        if not len(doubtful):
            break
    return u


def _snap_to_bounds(model: FitModel, u: Floats, open_below: Bools, most: float) -> Floats:
    """Put parameters exactly on their origins where the cost then stays under `most`."""
    for index in np.flatnonzero(open_below):
        trial = u.copy()
        trial[index] = -_LIMIT
        frozen = (trial <= -_LIMIT)[None]
        trial = model.problem().minimise(trial[None], 30, 1e-13, frozen)[0]
        alone = np.abs(trial - u)[~frozen].max(initial=0) < 0.1  # else they run off together
        if alone and np.square(model.residuals(model.values(trial))).sum() <= most:
            u = trial[0]
    return u
