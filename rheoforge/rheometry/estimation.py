"""Best values and confidence intervals for a law's parameters, from no starting values.

The residual is ln(law's viscosity / measured viscosity). A parameter is origin + sign * exp(u),
where the origin is the end of its range, or zero.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rheoforge.arrays import Bools, Floats
from rheoforge.errors import InputError
from rheoforge.law import Law
from rheoforge.rheometry.descent import LeastSquares

_LIMIT = 230.0  # of |u|: 1e-100 to 1e100
_CANDIDATES, _STARTS, _SEARCH_POINTS = 1500, 48, 32
_LEAST_SCATTER = 1e-9  # exact data still have the kernel's round-off


@dataclass(frozen=True)
class Model:
    law: Law
    names: tuple[str, ...]  # the parameters to be fitted
    held: Mapping[str, float]
    rate: Floats
    viscosity: Floats
    known: Mapping[str, float]  # values that some of the fitted ones had: defaults, or a case's
    flipped: frozenset[str] = frozenset()  # those taken as negative

    def limits(self) -> tuple[Floats, Floats, Floats]:
        """Each parameter's origin, its sign, and the width of its range."""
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
        origin, sign, width = self.limits()
        return origin + sign * np.where(u > -_LIMIT, np.minimum(np.exp(u), width), 0.0)

    def inputs(self, values: Floats, points: int) -> dict[str, float | Floats]:
        varied = np.repeat(values.T, points, axis=1)
        return {**self.held, **dict(zip(self.names, varied, strict=True))}

    def residuals(self, values: Floats, rate: Floats | None = None) -> Floats:
        """ln viscosity for each row of values: less the measured one, unless at other rates."""
        at = self.rate if rate is None else rate
        inputs = self.inputs(values, len(at))
        viscosity = self.law.kernel().evaluate(np.tile(at, len(values)), inputs)[0]
        result: Floats = np.log(viscosity).reshape(len(values), -1)
        return result - np.log(self.viscosity) if rate is None else result

    def problem(self) -> LeastSquares:
        origin, sign, width = self.limits()
        kernel, points = self.law.kernel(), len(self.rate)

        def evaluate(u: Floats) -> tuple[Floats, Floats]:
            offset = sign * np.exp(u)
            rate, inputs = np.tile(self.rate, len(u)), self.inputs(origin + offset, points)
            viscosity = kernel.evaluate(rate, inputs)[0].reshape(len(u), points)
            gradient = kernel.gradient(rate, inputs)
            by_value = np.stack([gradient[name] for name in self.names], axis=1)
            jacobian = by_value.reshape(len(u), points, -1) / viscosity[..., None]
            return np.log(viscosity / self.viscosity), jacobian * offset[:, None, :]

        return LeastSquares(
            evaluate, np.full(len(sign), -_LIMIT), np.minimum(np.log(width), _LIMIT)
        )


@dataclass(frozen=True)
class Estimate:
    model: Model
    values: Floats
    errors: Floats  # the standard errors of the linearised problem
    intervals: Floats  # (parameters, 2); an open side is the end of the range
    bounded: Bools  # (parameters, 2): whether the data set that side
    scatter: float  # the standard deviation of the residuals


def estimate(model: Model) -> Estimate:
    """Search for the best fit, then follow each parameter's profile to its 95 % limits."""
    with np.errstate(all="ignore"):
        while True:
            signed, u, cost = _try_negative_values(model, *_search(model))
            if not math.isfinite(cost):
                raise InputError(
                    "no values were found for which the law's viscosity is positive at every "
                    "measured rate; hold the parameters that you know with --set NAME=VALUE"
                )
            redundant = _redundant(signed.problem(), u)
            idle = [
                n for n, r in zip(model.names, redundant, strict=True) if r and n in model.known
            ]
            if not idle:
                result = _intervals(signed, u, cost)
                idle = _undetermined(result, cost)
                if not idle:
                    return result
            # One at a time: of the factors of a product, all but one can be held.
            model = _holding(model, idle[-1])


def _holding(model: Model, name: str) -> Model:
    names = tuple(other for other in model.names if other != name)
    return replace(model, names=names, held={**model.held, name: model.known[name]})


def _undetermined(result: Estimate, cost: float) -> list[str]:
    """The parameters whose known value fits as well, and settles one that the data leave open."""
    model, unsettled = result.model, _unsettled(result)
    known = [name for name in model.names if name in model.known]
    intervals = dict(zip(model.names, result.intervals, strict=True))
    inside = [n for n in known if intervals[n][0] <= model.known[n] <= intervals[n][1]]
    if not unsettled or len(model.names) == 1:
        return []
    if idle := [name for name in inside if name in unsettled]:
        return idle
    # A profile follows one valley, and the known value may lie in another.
    for name in known[::-1]:
        held = _holding(model, name)
        u, higher = _search(held)
        fits = higher <= cost + _rise(model, cost)
        if fits and len(_unsettled(_intervals(held, u, higher))) < len(unsettled):
            return [name]
    return []


def _unsettled(result: Estimate) -> list[str]:
    """The parameters whose intervals are open, or span many decades."""
    rows = zip(result.model.names, result.intervals, strict=True)
    return [name for name, (low, high) in rows if math.isinf(high - low) or 0 < 1e6 * low < high]


def _rise(model: Model, cost: float) -> float:
    """How far the sum of squares may rise above its least within a 95 % interval."""
    from scipy.special import stdtrit

    freedom = len(model.rate) - len(model.names)
    return max(cost / freedom, _LEAST_SCATTER**2) * float(stdtrit(freedom, 0.975)) ** 2


def _search(model: Model, starts: int = _STARTS) -> tuple[Floats, float]:
    chosen = np.unique(np.linspace(0, len(model.rate) - 1, _SEARCH_POINTS).round().astype(int))
    coarse = replace(model, rate=model.rate[chosen], viscosity=model.viscosity[chosen])
    candidates = _candidates(coarse)
    residual = coarse.residuals(coarse.values(candidates))
    # A wrong level is mended in a few steps, so the shape of a curve counts for more.
    merit = residual.std(axis=1) + 0.1 * np.abs(residual.mean(axis=1))
    ranked = np.argsort(np.nan_to_num(merit, nan=np.inf, posinf=np.inf).round(8), kind="stable")
    usable = np.flatnonzero(np.isfinite(merit))
    picked = np.concatenate([usable[: starts // 3], ranked[: 2 * starts // 3]])
    u, cost = coarse.problem().descend(candidates[picked], 80, 1e-5)
    u, cost = model.problem().descend(u[np.sort(np.argsort(cost)[:8])], 300, 1e-13)
    best = np.argmax(cost <= cost.min() * (1 + 1e-7) + 1e-24)  # the first of equals
    return u[best], float(cost[best])


def _candidates(model: Model) -> Floats:
    """Random points, each coordinate at one of the scales that a parameter could have."""
    random = np.random.default_rng(0)
    shape = (_CANDIDATES, len(model.names))
    at = random.integers(len(model.rate), size=shape)
    rate, viscosity = np.log(model.rate)[at], np.log(model.viscosity)[at]
    stress, number = rate + viscosity, np.full(shape, -0.3)
    creep = rate - stress * random.uniform(1, 4, shape)
    scales = [number, number, number, rate, -rate, stress, viscosity, viscosity, -viscosity, creep]
    u: Floats = np.choose(random.integers(len(scales), size=shape), scales)
    u += random.normal(0, 0.8, shape)
    origin, sign, width = model.limits()
    for index, name in enumerate(model.names):
        if math.isfinite(width[index]):
            outside = np.exp(u[:, index]) > width[index]
            u[outside, index] = np.log(width[index] * random.uniform(0.02, 0.98, outside.sum()))
        if (
            name in model.known
            and (offset := sign[index] * (model.known[name] - origin[index])) > 0
        ):
            u[::2, index] = math.log(offset)
    return u


def _try_negative_values(model: Model, u: Floats, cost: float) -> tuple[Model, Floats, float]:
    """Let parameters that have no lower bound change sign, if the fit is then clearly better."""
    freedom = len(model.rate) - len(model.names)
    wider = np.geomspace(model.rate[0] / 1e6, model.rate[-1] * 1e6, 49)
    bounds = {name: model.law.ranges.get(name, (-math.inf, math.inf)) for name in model.names}
    while cost > len(model.rate) * _LEAST_SCATTER**2:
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


def _intervals(model: Model, u: Floats, cost: float) -> Estimate:
    problem, count = model.problem(), len(u)
    freedom = len(model.rate) - count
    rise = _rise(model, cost)
    along, direction = np.repeat(np.arange(count), 2), np.tile([-1.0, 1.0], count)
    u = _rein_in(problem, u, cost, rise)
    reached, bounded = problem.profile(np.tile(u, (2 * count, 1)), along, direction, cost, rise)
    ends = reached[np.arange(2 * count), along].reshape(count, 2)
    bounded = bounded.reshape(count, 2) & ~_redundant(problem, u)[:, None]
    ends = np.where(bounded, ends, np.column_stack([problem.lower, np.full(count, np.inf)]))
    u = _settle_on_bounds(model, u, ~bounded[:, 0] & bounded[:, 1], cost + 1e-3 * rise)
    intervals = model.values(ends.T).T
    falling = model.limits()[1] < 0
    intervals[falling], bounded[falling] = intervals[falling, ::-1], bounded[falling, ::-1]
    scatter = math.sqrt(cost / freedom)
    errors = np.where(bounded.any(axis=1), scatter * _unit_errors(model, u), np.inf)
    return Estimate(model, model.values(u), errors, intervals, bounded, scatter)


def _unit_errors(model: Model, u: Floats) -> Floats:
    """The linearised standard error of each value, for residuals of unit scatter."""
    # A value on the end of its range is moved just inside, where its derivative is defined.
    inside = np.maximum(u, -_LIMIT / 2)
    errors: Floats = _deviations(model.problem(), inside) * np.exp(inside)
    return errors


def _rein_in(problem: LeastSquares, u: Floats, cost: float, rise: float) -> Floats:
    """Bring back each parameter that has run off to zero or infinity, to where it begins to tell.

    Its value then means something, and it can move again when another one is profiled.
    """
    for _ in range(2):
        doubtful = np.flatnonzero(_deviations(problem, u) * math.sqrt(rise) > 30)
        redundant = _redundant(problem, u)
        for index in doubtful[~redundant[doubtful]]:
            least = float(problem.measure(u[None])[2][0])
            reached, bounded = problem.profile(
                np.tile(u, (2, 1)), np.full(2, index), np.array([-1.0, 1.0]), least, 1e-4 * rise
            )
            if bounded.sum() == 1:
                u = reached[np.argmax(bounded)]
        if not len(doubtful):
            break
    return u


def _singular(problem: LeastSquares, u: Floats) -> tuple[Floats, Floats, Floats]:
    jacobian = problem.measure(u[None])[1][0]
    norms = np.linalg.norm(jacobian, axis=0) + 1e-150
    _, sizes, directions = np.linalg.svd(jacobian / norms, full_matrices=False)
    return norms, sizes, directions


def _deviations(problem: LeastSquares, u: Floats) -> Floats:
    """The linearised standard deviation of each coordinate, for residuals of unit scatter."""
    norms, sizes, directions = _singular(problem, u)
    deviations: Floats = np.linalg.norm(directions / (sizes[:, None] + 1e-15), axis=0) / norms
    return deviations


def _redundant(problem: LeastSquares, u: Floats) -> Bools:
    """The parameters that matter, but only in a combination such as a product."""
    norms, sizes, directions = _singular(problem, u)
    share = np.linalg.norm(directions[sizes < 1e-13], axis=0)
    redundant: Bools = (share > 1e-4) & (norms > 1e-6)
    return redundant


def _settle_on_bounds(
    model: Model, u: Floats, open_below: Sequence[bool] | Bools, most: float
) -> Floats:
    """Put a parameter exactly on the end of its range where that fits as well."""
    for index in np.flatnonzero(open_below):
        trial = u.copy()
        trial[index] = -_LIMIT
        frozen = (trial <= -_LIMIT)[None]
        trial = model.problem().descend(trial[None], 30, 1e-13, frozen)[0]
        alone = np.abs(trial - u)[~frozen].max(initial=0) < 0.1  # else they run off together
        if alone and np.square(model.residuals(model.values(trial))).sum() <= most:
            u = trial[0]
    return u
