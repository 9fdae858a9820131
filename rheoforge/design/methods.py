"""Hands a search to the one of SciPy's optimisers that suits its aim.

    targets, or a misfit's residuals r     least |r|^2, by Gauss-Newton in a trust region
    a spread of the flows q                least top - bottom, with bottom <= q / |mean q| <= top
    any other objective                    SLSQP, or L-BFGS-B for many unknowns

Beside an objective the targets are matched first, and then kept as equality constraints.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize

from rheoforge.arrays import Floats
from rheoforge.design.aims import Objective
from rheoforge.design.gauss_newton import ENDLESS, FEW, GaussNewton
from rheoforge.design.search import Outgrown, Search, Settled
from rheoforge.design.trials import Failed, OfTrial, Output, Trial

MOST_DENSE = 1000  # the unknowns that SLSQP can take, as its work grows with their cube
_MOST_ENTRIES = 2_000_000  # of a Jacobian


def find_best(search: Search) -> None:
    """Run a search that has begun until it settles. A mesh that it outgrows is made afresh."""
    while True:
        try:
            return _run_methods(search)
        except Outgrown:
            last = search.current
            search.trials.remesh(last.u)
            search.begin(search.trials.solve(last.u, [last]))


def target_residuals(search: Search) -> tuple[OfTrial, OfTrial]:
    """Return the functions that give the targets' residuals, and their derivatives by u."""
    targets, outputs = search.targets, list(search.targets.outputs)

    def jacobian(trial: Trial) -> Floats:
        return targets.slopes(trial.values(outputs))[:, None] * search.jacobian(trial, outputs)

    return lambda trial: targets.residuals(trial.values(outputs)), jacobian


def _run_methods(search: Search) -> None:
    objective = search.objective
    _match(search)
    if objective and search.is_matched(search.best):
        residuals = [objective.beside("residuals")]
        if objective.form == "squares" and _suits_gauss_newton(search, residuals):
            search.start_method(is_matching=False, patience=1)
            GaussNewton(
                search,
                lambda trial: trial.values(residuals),
                lambda trial: search.jacobian(trial, residuals),
            ).run()
        else:
            _stepping_back(search, objective)
            _match(search)  # the last step may have left the constraints


def _suits_gauss_newton(search: Search, residuals: list[Output]) -> bool:
    """Return whether a Jacobian is affordable. It takes a linear solve for each row or column."""
    sizes = len(search.best.values(residuals)), len(search.trials.unknowns)
    return not search.targets and min(sizes) <= FEW and sizes[0] * sizes[1] <= _MOST_ENTRIES


def _match(search: Search) -> None:
    if search.mismatch(search.current) > search.closeness / (1 if search.objective else 10):
        search.start_method(is_matching=True, patience=1)
        GaussNewton(search, *target_residuals(search)).run()


def _stepping_back(search: Search, objective: Objective) -> None:
    """Run a quasi-Newton method. After a failure, start it again within a smaller box.

    These methods cannot be told that a point has no value. The box grows when they end on its edge.
    """
    unknowns, reach = search.trials.unknowns, np.inf
    is_large = len(unknowns) > FEW and not search.targets and objective.form != "spread"
    # The rms has a cone at zero, where the sum of squares is smooth.
    output = objective.beside("value") if objective.form == "squares" else Output(objective.path)
    # A field seldom has one best value, and its misfit falls for ever, ever more slowly.
    least = search.score(search.best).objective if is_large and objective.form == "squares" else 0.0
    search.start_method(is_matching=False, patience=3, least_size=least)
    while True:
        centre = search.current.u
        lower = np.maximum(unknowns.lower, centre - reach)
        upper = np.minimum(unknowns.upper, centre + reach)
        has_settled = False
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Values in x were outside bounds")
                method = _limited_memory if is_large else _sequential_quadratic
                method(search, objective, output, lower, upper)
        except Settled:
            has_settled = True
        except Failed as failure:
            reach = float(abs(failure.u - search.current.u).max()) / 3
            continue
        moved = abs(search.current.u - centre).max()
        # A method that ends by itself may have outlived the scale that it was given at its start.
        if moved < 0.99 * reach and (has_settled or not moved):
            return
        reach *= 2


def _limited_memory(
    search: Search, objective: Objective, output: Output, lower: Floats, upper: Floats
) -> None:
    """Run L-BFGS-B, which needs only one gradient for each trial, however many the unknowns."""
    first = search.current
    offset, scale = first.values([output])[0], _scale(search, objective, [output])

    def value_and_gradient(u: Floats) -> tuple[float, Floats]:
        trial = search.visit(u)
        value = float(trial.values([output])[0] - offset)
        return value / scale, search.jacobian(trial, [output])[0] / scale

    minimize(
        value_and_gradient,
        first.u,
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(lower, upper),
        callback=lambda u: search.step_to(search.visit(u)),
        options={"ftol": 0, "gtol": 1e-14, "maxcor": 30, "maxiter": ENDLESS, "maxfun": ENDLESS},
    )


def _sequential_quadratic(
    search: Search, objective: Objective, output: Output, lower: Floats, upper: Floats
) -> None:
    """Run SLSQP. For a spread, its unknowns x are u, and then the top and the bottom."""
    first, count, is_spread = search.current, len(lower), objective.form == "spread"
    own = [objective.beside("flow_per_width") if is_spread else output]
    outputs, (residuals, slopes) = [*own, *search.targets.outputs], target_residuals(search)

    def at(x: Floats) -> Trial:
        return search.visit(x[:count])

    def stepped(x: Floats) -> Trial:
        """Return a trial at which derivatives are wanted, and take them all in one go."""
        search.step_to(trial := at(x))
        search.jacobian(trial, outputs)
        return trial

    def padded(x: Floats, rows: Floats) -> Floats:
        return np.pad(rows, [(0, 0), (0, len(x) - count)])

    search.jacobian(first, outputs)
    constraints: list[Any] = []
    if search.targets:
        equal = {"fun": lambda x: residuals(at(x)), "jac": lambda x: padded(x, slopes(stepped(x)))}
        constraints.append({"type": "eq", **equal})
    if is_spread:
        shares, by_u = _shares(search, own, search.score(first).objective or 1.0)
        start = np.r_[first.u, shares(first).max(), shares(first).min()]
        lower, upper = np.r_[lower, -np.inf, -np.inf], np.r_[upper, np.inf, np.inf]

        def margins(x: Floats) -> Floats:
            return np.concatenate([x[-2] - shares(at(x)), shares(at(x)) - x[-1]])

        def margin_slopes(x: Floats) -> Floats:
            above = padded(x, by_u(stepped(x)))
            below = -above
            below[:, -2], above[:, -1] = 1, -1
            return np.vstack([below, above])

        constraints.append({"type": "ineq", "fun": margins, "jac": margin_slopes})
        cost: Any = lambda x: x[-2] - x[-1], lambda x: np.r_[np.zeros(count), 1, -1]
    else:
        start, offset, scale = first.u, first.values(own)[0], _scale(search, objective, own)
        cost = (
            lambda x: (at(x).values(own)[0] - offset) / scale,
            lambda x: search.trials.jacobian(stepped(x), own)[0] / scale,
        )
    minimize(
        cost[0],
        start,
        jac=cost[1],
        method="SLSQP",
        bounds=Bounds(lower, upper),
        constraints=constraints,
        options={"ftol": 1e-14, "maxiter": ENDLESS},
    )


def _scale(search: Search, objective: Objective, outputs: list[Output]) -> float:
    """Return the objective's divisor with which the first step, down the gradient, is a half."""
    gradient = search.jacobian(search.current, outputs)[0]
    if search.idle.all():
        raise Settled
    return 2 * objective.sign * float(abs(gradient).max())


def _shares(search: Search, flows: list[Output], spread: float) -> tuple[OfTrial, OfTrial]:
    """Return the functions that give each flow's departure from the mean, and its derivatives by u.

    A departure is relative to the mean, and in units of the first `spread`.
    """

    def shares(trial: Trial) -> Floats:
        values = trial.values(flows)
        return np.asarray((values / values.mean() - 1) / spread)

    def by_u(trial: Trial) -> Floats:
        values, rows = trial.values(flows), search.trials.jacobian(trial, flows)
        change = rows - np.outer(values / values.mean(), rows.mean(axis=0))
        return np.asarray(change / (values.mean() * spread))

    return shares, by_u
