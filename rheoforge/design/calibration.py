"""How well measurements determine the values that were fitted to them.

The intervals are profiles of the likelihood, as for a flow curve, but each point of a profile is a
solved flow at every operating point. If the measurements have standard deviations, and scatter as
those say, then an interval ends where the cost has risen by 1.96^2.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from rheoforge.arrays import Floats
from rheoforge.design.gauss_newton import FEW
from rheoforge.design.measurements import Measurements
from rheoforge.design.methods import target_residuals
from rheoforge.design.search import Search
from rheoforge.design.trials import Failed
from rheoforge.design.unknowns import parameter_of
from rheoforge.errors import InputError
from rheoforge.law.reading import RUN_NAMES
from rheoforge.law.uncertainty import toml_key, uncertainty_lines, uncertainty_of
from rheoforge.rheometry.intervals import (
    allowed_rise,
    covariance,
    openness_warnings,
    profile_ends,
)
from rheoforge.rheometry.least_squares import LeastSquares

_MOST_PROFILED = 16  # more values than this have linearised intervals
_NOISE = 1e-6  # of a flow's derivatives
_LINEAR = 0.02  # a step's square may be this share of the scatter, for it to be taken as linear
_POOR_SCATTER = 0.15
_ADVICE = "vary fewer keys, widen their bounds, or measure at other operating points"


@dataclass(frozen=True, eq=False)
class Calibration:
    """The uncertainty of fitted values. The arrays have an entry, or a row, for each unknown."""

    intervals: Floats  # (unknowns, 2); an open end is the bound
    covariance: Floats
    scatter: float  # the residuals' standard deviation; relative, or in the stated deviations
    freedom: int | None  # of Student's distribution, unless the stated deviations are used
    warnings: list[str]


def require_enough(data: Measurements, count: int) -> None:
    """Refuse to fit `count` values to too few measurements."""
    if count > FEW:
        raise InputError(
            f"--data fits at most {FEW} values, not {count}; "
            "for a field, --minimize one of the case's misfits"
        )
    different, needed = len(set(data.targets.outputs)), count + (not data.has_deviations)
    if different < count or len(data.targets) < needed:
        raise InputError(
            f"{len(data.targets)} measurements, of {different} different outputs, are too few to "
            f"fit {count} values and their errors"
            + "; give their standard deviations"
            * (different >= count)
        )


def calibration_of(search: Search, data: Measurements) -> Calibration:
    """Return the intervals about a search's best trial, which may take many more solves."""
    unknowns, best, targets = search.trials.unknowns, search.best, search.targets
    cost, spare = search.mismatch(best) ** 2, len(targets) - len(unknowns)
    scatter, warnings = math.sqrt(cost / max(spare, 1)), []
    is_stated = data.has_deviations and (not spare or cost <= chdtri(spare, 0.01))
    rise = float(chdtri(1, 0.05)) if is_stated else allowed_rise(cost, spare)
    deviation = 1.0 if is_stated else scatter
    relative = deviation * float(
        np.median(targets.scales / np.maximum(abs(targets.wanted), 1e-300))
    )
    failures = search.trials.counts["failures"]
    reach = math.sqrt(_LINEAR * np.clip(relative, 1e-7, 0.1))
    if len(unknowns) > _MOST_PROFILED:
        reach = math.inf
        warnings.append(f"the intervals of over {_MOST_PROFILED} values are linearised")
    problem = _solved_problem(search, reach)
    with np.errstate(all="ignore"):
        ends, bounded = profile_ends(problem, best.u, cost, rise)
        matrix = covariance(
            problem, best.u, deviation * unknowns.slopes(best.u), bounded[:, 0] | bounded[:, 1]
        )
    intervals = np.column_stack([unknowns.values(end) for end in ends.T])
    warnings += openness_warnings(unknowns.names(), intervals, bounded, (), _ADVICE)
    if search.trials.counts["failures"] > failures:
        warnings.append("some solves failed within the intervals, which may so be too narrow")
    if data.has_deviations and not is_stated:
        warnings.append(
            f"the measurements scatter about the fit by {scatter:.2g} times their standard "
            "deviations, so the intervals come from that scatter"
        )
    if not data.has_deviations and scatter > _POOR_SCATTER:
        warnings.append(f"the measurements lie about {100 * scatter:.0f} % from the fit")
    fitted = {name: parameter_of(name) for name in unknowns.names()}
    if any(fitted.values()) and (others := [name for name in fitted if not fitted[name]]):
        warnings.append(f"the lines for the case file leave out {others[0]} and its uncertainty")
    errors = (own.summary().get("estimate", {}).get("relative") or 0.0 for own in best.solutions)
    if (error := max(errors)) > max(relative, 1e-6):
        warnings.append(
            f"the mesh's estimated error, {100 * error:.2g} %, is more than the measurements' "
            f"{100 * relative:.2g} %, and the intervals leave it out"
        )
    return Calibration(intervals, matrix, scatter, None if is_stated else spare, warnings)


def fluid_blocks(search: Search, calibration: Calibration) -> Iterator[str]:
    """Yield the text for the case file of each fluid that has fitted parameters."""
    unknowns, problem = search.trials.unknowns, search.trials.problems[0]
    values, fitted = unknowns.values(search.best.u), [*map(parameter_of, unknowns.names())]
    for region in dict.fromkeys(own[0] for own in fitted if own):
        places = {own[1]: place for place, own in enumerate(fitted) if own and own[0] == region}
        own = {name: float(values[place]) for name, place in places.items()}
        held = {} if region else problem.fluid.parameters
        stored = {name: value.stored() for name, value in held.items()}
        numbers = {k: v for k, v in stored.items() if isinstance(v, float) and k not in RUN_NAMES}
        set_by_data = {parameter_of(text.partition("=")[0]) for text in search.trials.points[0]}
        at = {name: value for name, value in numbers.items() if ("", name) not in set_by_data}
        matrix = calibration.covariance[np.ix_([*places.values()], [*places.values()])]
        table = uncertainty_of(at | own, [*own], matrix, calibration.freedom)
        lines = "".join(f"parameters.{toml_key(k)} = {v:.9g}\n" for k, v in own.items())
        head = f"fluid.regions.{toml_key(region)}" if region else "fluid"
        yield f"[{head}]\n{lines}{uncertainty_lines(table)}"


def _solved_problem(search: Search, linear_reach: float) -> LeastSquares:
    """Return the fit as a least-squares problem whose evaluations solve the flows.

    Within `linear_reach` of a u that has been solved, the residuals follow its Jacobian. That
    spares the solves with which an iteration would only confirm that it has converged.
    """
    trials, (residuals, jacobian) = search.trials, target_residuals(search)
    latest = search.best
    solved = [(latest.u, residuals(latest), jacobian(latest))]

    def at(u: Floats) -> tuple[Floats, Floats]:
        nonlocal latest
        origin, values, rows = min(solved, key=lambda entry: float(abs(entry[0] - u).max()))
        if abs(u - origin).max() <= linear_reach:
            return values + rows @ (u - origin), rows
        try:
            latest = trials.solve(u.copy(), (latest, search.best))
        except Failed:
            return np.full_like(values, np.nan), rows
        if not np.isfinite(residuals(latest)).all():
            return residuals(latest), rows
        solved.append((latest.u, residuals(latest), jacobian(latest)))
        return solved[-1][1:]

    def evaluate(u: Floats) -> tuple[Floats, Floats]:
        values, rows = zip(*map(at, u), strict=True)
        return np.array(values), np.array(rows)

    return LeastSquares(evaluate, trials.unknowns.lower, trials.unknowns.upper, _NOISE)
