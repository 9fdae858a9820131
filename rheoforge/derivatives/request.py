"""From a user's paths and keys to their derivatives, in Python and in the summary."""

from __future__ import annotations

import copy
import logging
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.derivatives.sensitivity import Sensitivity, Table
from rheoforge.discretisation import Discretisation
from rheoforge.errors import InputError, Interrupted, did_you_mean, excerpt, located
from rheoforge.inputs.input import Inputs
from rheoforge.model.model import Model
from rheoforge.results.derivatives import EXAMPLES, IN_TIME, listed
from rheoforge.results.paths_of_summary import require_differentiable
from rheoforge.results.results import Differentiate, Origin, Results
from rheoforge.runtime.native.threads import using_threads
from rheoforge.solution import Solution, results_of

log = logging.getLogger("rheoforge")

_KEY = "output.derivatives"


def checked_request(table: object, model: Model, inputs: Inputs) -> tuple[list[str], list[str]]:
    """Return the paths and keys of a problem's `derivatives`, or refuse them before a solve."""
    with located(_KEY):
        if model.time:
            raise InputError(IN_TIME)
        if not isinstance(table, Mapping):
            raise InputError("expected a table of `of` and `by`")
        for word in table.keys() - EXAMPLES.keys():
            raise InputError(
                f"unknown key {excerpt(str(word))}; {did_you_mean(str(word), EXAMPLES)}"
            )
    try:
        paths, keys = (listed(table.get(word), word) for word in EXAMPLES)
    except InputError as error:
        raise InputError(f"{_KEY}.{error}") from None
    with located(f"{_KEY}.of"):
        for path in paths:
            require_differentiable(model, path)
    with located(f"{_KEY}.by"):
        for key in keys:
            inputs.find(key)
    return paths, keys


def differentiate(
    origin: Origin,
    inputs: Inputs,
    discretisation: Discretisation,
    paths: list[str],
    keys: list[str],
) -> tuple[Table, list[str]]:
    """Return the derivatives of a solved model, and the warnings of them."""
    with using_threads(origin.threads), np.errstate(all="ignore"):
        sensitivity = Sensitivity(origin, inputs, paths)
        table = sensitivity.by(keys, discretisation)
    for path, row in table.items():
        for key in (key for key, own in row.items() if not np.isfinite(own).all()):
            raise InputError(
                f"{excerpt(path, 100)} has no finite derivative by {excerpt(key, 100)}"
            )
    return table, list(dict.fromkeys(sensitivity.notes))


def with_derivatives(
    solution: Solution, inputs: Inputs, paths: list[str], keys: list[str]
) -> Solution:
    """Return a converged solution whose summary has these derivatives, or a warning of why not."""
    began, results = time.perf_counter(), results_of(solution)
    assert results.differentiate
    try:
        table, notes = _those_found(results.differentiate, paths, keys)
    except KeyboardInterrupt:
        raise Interrupted(solution) from None
    entry = {
        path: {key: row[key].tolist() if key in row else None for key in keys}
        for path, row in table.items()
    }
    results = replace(results, cell_derivatives=dict(_in_cells(table, inputs)))
    return with_entry(results, "derivatives", entry, notes, began)


def with_entry(
    results: Results, name: str, entry: object, notes: list[str], began: float
) -> Solution:
    """Return a solution whose summary gains any `entry`, its time since `began`, and notes."""
    summary = copy.deepcopy(results.summary)
    if entry is not None:
        summary[name] = entry
    for note in notes:
        log.warning(note)
    summary["warnings"] += notes
    summary["seconds"][name] = time.perf_counter() - began
    summary["seconds"]["total"] += summary["seconds"][name]
    return Solution(replace(results, summary=summary, warnings=summary["warnings"]))


def _those_found(find: Differentiate, paths: list[str], keys: list[str]) -> tuple[Table, list[str]]:
    """Return the derivatives, and notes. A key that fails costs neither the flow nor the others."""
    table: Table = {path: {} for path in paths}
    try:
        return find(paths, keys)
    except InputError as error:
        if len(keys) == 1:
            return table, [f"{_KEY}: some were not found: {error}"]
    found = [_those_found(find, paths, [key]) for key in keys]
    table = {path: {k: v for own, _ in found for k, v in own[path].items()} for path in paths}
    return table, list(dict.fromkeys(note for _, notes in found for note in notes))


def _in_cells(table: Table, inputs: Inputs) -> Iterator[tuple[str, Floats]]:
    """Yield each number's derivatives by each field over the cells, named for a picture."""
    for path, row in table.items():
        for key, values in row.items():
            if values.ndim == 1 and (own := inputs.find(key)).layout == "cells":
                yield f"d({path})/d({key})", values[own.places]
