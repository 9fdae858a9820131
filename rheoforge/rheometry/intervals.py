"""The 95 % intervals and the covariance of the parameters of a least-squares fit.

The interval of each of the k parameters that were fitted to n points comes from the profile
likelihood. It holds the values for which, with the others refitted,

    cost <= least * (1 + t^2 / (n - k)),

where t is the 97.5 % quantile of Student's distribution with n - k degrees of freedom.
"""

from __future__ import annotations

import math
from collections.abc import Container, Iterator, Sequence

import numpy as np

from rheoforge.arrays import Bools, Floats
from rheoforge.errors import excerpt
from rheoforge.rheometry.least_squares import LeastSquares

LEAST_SCATTER = 1e-9  # exact data still have the kernel's round-off


def allowed_rise(cost: float, freedom: int) -> float:
    """Return how far the cost may rise above its least value within a 95 % interval."""
    from scipy.special import stdtrit

    return max(cost / freedom, LEAST_SCATTER**2) * float(stdtrit(freedom, 0.975)) ** 2


def profile_ends(
    problem: LeastSquares, u: Floats, cost: float, rise: float
) -> tuple[Floats, Bools]:
    """Return the ends (parameters, 2) of the intervals about the best `u`, and which the data set.

    An end that they leave open is the problem's bound.
    """
    ends = np.column_stack([problem.lower, problem.upper])
    bounded = np.zeros(ends.shape, dtype=bool)
    if len(own := np.flatnonzero(~redundant(problem, u))):
        along, direction = np.repeat(own, 2), np.tile([-1.0, 1.0], len(own))
        start = np.tile(u, (len(along), 1))
        reached, crossed = problem.profile(start, along, direction, cost, rise)
        bounded[own] = crossed.reshape(-1, 2)
        ends[bounded] = reached[np.arange(len(along)), along][crossed]
    return ends, bounded


def openness_warnings(
    names: Sequence[str], intervals: Floats, bounded: Bools, silent: Container[str], advice: str
) -> Iterator[str]:
    """Yield a warning for the parameters that the data leave partly or wholly open.

    Those in `silent` get none for lacking only a lower end.
    """
    open_both = []
    for name, (low, high), (below, above) in zip(names, intervals, bounded, strict=True):
        if not below and not above:
            open_both.append(excerpt(name))
        elif not above:
            yield f"the data show only that {excerpt(name)} is at least {low:.3g}"
        elif not below and name not in silent:
            yield f"the data show only that {excerpt(name)} is at most {high:.3g}"
    if open_both:
        yield (
            f"the data do not determine {', '.join(open_both)}: other values fit as well; {advice}"
        )


def covariance(problem: LeastSquares, u: Floats, slopes: Floats, is_known: Bools) -> Floats:
    """Return the linearised covariance (parameters, parameters) of the values.

    `slopes` are the values' derivatives by u, times the residuals' standard deviation. A parameter
    that is not known has an infinite variance, and is held for that of the others.
    """
    matrix = np.diag(np.where(is_known, 0.0, math.inf))
    norms, sizes, directions = _scaled_svd(problem, u, is_known)
    factor = directions / (sizes[:, None] + 1e-15) * (slopes[is_known] / norms)
    matrix[np.ix_(is_known, is_known)] = factor.T @ factor
    return matrix


def deviations(problem: LeastSquares, u: Floats) -> Floats:
    """Return the linearised standard deviation of each u, for residuals of unit scatter."""
    norms, sizes, directions = _scaled_svd(problem, u)
    result: Floats = np.linalg.norm(directions / (sizes[:, None] + 1e-15), axis=0) / norms
    return result


def redundant(problem: LeastSquares, u: Floats) -> Bools:
    """Mark the parameters that affect the fit only in a combination, such as a product."""
    norms, sizes, directions = _scaled_svd(problem, u)
    share = np.linalg.norm(directions[sizes < problem.noise], axis=0)
    result: Bools = (share > 1e-4) & (norms > 1e-6)
    return result


def _scaled_svd(
    problem: LeastSquares, u: Floats, columns: Bools | slice = slice(None)
) -> tuple[Floats, Floats, Floats]:
    """Return the Jacobian's column norms, and the SVD of it with those scaled to one."""
    jacobian = problem.evaluate_cost(u[None])[1][0][:, columns]
    norms = np.linalg.norm(jacobian, axis=0) + 1e-150
    _, sizes, directions = np.linalg.svd(jacobian / norms, full_matrices=False)
    return norms, sizes, directions
