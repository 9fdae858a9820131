"""The derivatives that a solution gives: those that its summary has, or else new ones."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from rheoforge.errors import InputError
from rheoforge.results.results import Results

log = logging.getLogger("rheoforge")

EXAMPLES = {"of": "dissipation", "by": "fluid.parameters.n"}
IN_TIME = "a run in time has no derivatives; leave out [time] for those of the steady flow"


def listed(given: object, word: str) -> list[str]:
    """Return the distinct paths or keys that were given as `of` or `by`: one, or a list."""
    names = [given] if isinstance(given, str) else given
    if not (isinstance(names, Sequence) and names and all(isinstance(n, str) for n in names)):
        raise InputError(f'{word}: expected text or a list of it, as in ["{EXAMPLES[word]}"]')
    return list(dict.fromkeys(names))


def derivatives_of(results: Results, of: object, by: object) -> Any:
    """Return what `Solution.derivative` does."""
    paths, keys = listed(of, "of"), listed(by, "by")
    table = results.summary.get("derivatives", {})
    if any(table.get(path, {}).get(key) is None for path in paths for key in keys):
        if not results.differentiate:
            raise InputError(_why_none(results))
        table, notes = results.differentiate(paths, keys)
        for note in notes:
            log.warning(note)
    found = {path: {key: np.array(table[path][key]) for key in keys} for path in paths}
    plain = {
        path: {key: own if own.ndim else float(own) for key, own in row.items()}
        for path, row in found.items()
    }
    return plain[of][by] if isinstance(of, str) and isinstance(by, str) else plain


def _why_none(results: Results) -> str:
    if results.time is not None:
        return IN_TIME
    if not results.converged:
        return "a flow that has not converged has no derivatives"
    return (
        "a loaded solution has only the derivatives in its summary; for others, solve its problem "
        "again, as in problem.solve(start=solution).derivative(of, by)"
    )
