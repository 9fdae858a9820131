"""The misfit of a flow to values d that were measured at points, with the uncertainties sigma:

residuals r = (computed - d) / sigma,    value = sum of r^2 / 2,    rms = sqrt(mean of r^2)
"""

from __future__ import annotations

from typing import Any

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import InputError
from rheoforge.model.misfits import Misfit
from rheoforge.results.integrals import Term, in_whole, values_of
from rheoforge.results.results import Results
from rheoforge.results.sampling import Sample


def misfit_summary(results: Results, misfit: Misfit) -> dict[str, Any]:
    """Return a misfit's value, and its residuals with their root mean square."""
    found = residuals(misfit, misfit_term(results, misfit))
    return {
        "value": float(found @ found / 2),
        "rms": float(np.sqrt(np.mean(found**2))),
        "residuals": found.tolist(),
    }


def misfit_term(results: Results, misfit: Misfit) -> Term:
    """Return the formula at each point in each of its cells, with its share of the residual."""
    rows = misfit.rows
    at = Sample(
        in_whole(results) if misfit.has_solid else results, misfit.cells, misfit.points[rows]
    )
    shares = 1 / (np.bincount(rows) * misfit.sigma)[rows]
    return Term(shares, at, lambda at: values_of(misfit.of, at))


def residuals(misfit: Misfit, term: Term) -> Floats:
    """Return the residuals (n,). They are NaN if a parameter has no value at one of the points."""
    try:
        computed = np.bincount(misfit.rows, term.shares * term.function(term.at))
    except InputError:  # this must not cost the solved flow
        return np.full(len(misfit.values), np.nan)
    return np.asarray(computed - misfit.values / misfit.sigma)
