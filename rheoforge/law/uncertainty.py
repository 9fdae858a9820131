"""The `uncertainty` of a fluid: the covariance of its parameters, as a table that people can read.

    covariance[a, b] = deviations[a] * deviations[b] * correlations[a][b]

A deviation in per cent is that of the parameter's logarithm. `at` has the values to which the table
belongs, `undetermined` names parameters with no finite deviation, and `degrees_of_freedom` are
those of Student's distribution, if the deviations were themselves estimated from data.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypedDict

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import InputError, did_you_mean, excerpt, finite_number, located
from rheoforge.formula.syntax import symbol_name
from rheoforge.formula.units import in_si, measure

_PERCENT = re.compile(r"\s*([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)\s*%\s*")
_ROUNDING = 1e-12  # of an eigenvalue of the correlations


class Uncertainty(TypedDict, total=False):
    """A checked table, as plain data. The module's docstring gives the meaning of its keys."""

    at: dict[str, float]
    deviations: dict[str, float | str]
    correlations: dict[str, dict[str, float]]
    undetermined: list[str]
    degrees_of_freedom: int


def uncertainty_of(
    values: Mapping[str, float], names: Sequence[str], covariance: Floats, freedom: int | None
) -> Uncertainty:
    """Return the table for a fit that gave these `values`, of which `names` were free.

    `covariance` (names, names) is that of the values themselves, and not of their logarithms. A
    parameter whose variance is not finite is undetermined.
    """
    is_known = np.isfinite(np.diag(covariance))
    known = [name for name, own in zip(names, is_known, strict=True) if own]
    part = covariance[np.ix_(is_known, is_known)]
    deviations = np.sqrt(np.diag(part))
    scale = np.where(deviations > 0, deviations, 1.0)
    correlations = np.clip(part / scale / scale[:, None], -1, 1)
    np.fill_diagonal(correlations, 1.0)
    # The errors of closely correlated parameters nearly cancel, so they need more digits.
    least = np.linalg.eigvalsh(correlations).min(initial=1.0)
    lost = -math.log10(max(least, 1e-13))
    places, digits = 3 + math.ceil(lost), 3 + math.ceil(lost / 2)
    table: Uncertainty = {
        "at": {name: float(f"{value:.6g}") for name, value in values.items()},
        "deviations": {
            name: f"{100 * own / abs(values[name]):.{digits}g} %"
            if own < abs(values[name])
            else float(f"{own:.{digits}g}")
            for name, own in zip(known, deviations.tolist(), strict=True)
        },
    }
    if len(known) > 1:
        rows = correlations.round(places).tolist()
        table["correlations"] = {
            name: dict(zip(known[row + 1 :], rows[row][row + 1 :], strict=True))
            for row, name in enumerate(known[:-1])
        }
    if len(known) < len(names):
        table["undetermined"] = [name for name in names if name not in known]
    if freedom:
        table["degrees_of_freedom"] = freedom
    return table


def uncertainty_lines(table: Uncertainty) -> str:
    """Return the table as lines of TOML, which go under [fluid] or under one of its regions."""
    lines: list[tuple[str, object]] = []
    for key, entry in table.items():
        if key == "correlations":
            rows = table["correlations"].items()
            lines += [(f"{key}.{toml_key(name)}", row) for name, row in rows]
        else:
            lines.append((key, entry))
    return "".join(f"uncertainty.{key} = {_toml(entry)}\n" for key, entry in lines)


def toml_key(name: str) -> str:
    """Return a name as a key of TOML, in quotes if it needs them."""
    return name if re.fullmatch(r"[A-Za-z0-9_]+", name) else json.dumps(name, ensure_ascii=False)


def _toml(entry: object) -> str:
    if isinstance(entry, dict):
        return f"{{ {', '.join(f'{toml_key(k)} = {_toml(v)}' for k, v in entry.items())} }}"
    return json.dumps(entry, ensure_ascii=False)


def checked_uncertainty(given: object, parameters: Collection[str]) -> Uncertainty:
    """Return a copy of a user's table in SI, or refuse it. It may name only these `parameters`."""
    keys = Uncertainty.__annotations__
    if not isinstance(given, Mapping) or "deviations" not in given:
        raise InputError(
            'uncertainty: give the standard deviations, as in deviations = { K = "2 %", n = 0.01 }'
        )
    for key in given.keys() - keys.keys():
        raise InputError(
            f"uncertainty: unknown key {excerpt(str(key))}; {did_you_mean(str(key), keys)}"
        )
    table: Uncertainty = {}
    if "at" in given:
        with located("uncertainty.at"):
            entries = _by_name(given["at"], parameters)
            table["at"] = {name: finite_number(in_si(own)) for name, own in entries.items()}
    with located("uncertainty.deviations"):
        entries = _by_name(given["deviations"], parameters)
        table["deviations"] = {name: _deviation(name, own) for name, own in entries.items()}
    if "correlations" in given:
        with located("uncertainty.correlations"):
            table["correlations"] = _correlations(given["correlations"], list(entries))
    if "undetermined" in given:
        with located("uncertainty.undetermined"):
            if not isinstance(names := given["undetermined"], list | tuple):
                raise InputError("expected a list of parameters' names")
            table["undetermined"] = list(_by_name(dict.fromkeys(map(str, names)), parameters))
    if "degrees_of_freedom" in given:
        with located("uncertainty.degrees_of_freedom"):
            if (count := finite_number(given["degrees_of_freedom"])) < 1 or count % 1:
                raise InputError("expected a whole number of at least 1")
            table["degrees_of_freedom"] = int(count)
    return table


def _by_name(given: object, known: Collection[str], what: str = "parameter") -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError("expected a table with an entry for each name, as in { n = ... }")
    entries = {symbol_name(name): own for name, own in given.items()}
    for name in (name for name in entries if name not in known):
        raise InputError(f"there is no {what} {excerpt(name)}; {did_you_mean(name, known)}")
    return entries


def _deviation(name: str, given: object) -> float | str:
    with located(excerpt(name)):
        if share := isinstance(given, str) and _PERCENT.fullmatch(given):
            size = finite_number(float(share[1]))
        elif (found := measure(given)) and found.has_offset:
            raise InputError("give a difference of temperatures in K")
        else:
            size = finite_number(found.si if found else given)
        if size < 0:
            raise InputError("a standard deviation cannot be negative")
    return f"{share[1]} %" if share else size


def _correlations(given: object, names: list[str]) -> dict[str, dict[str, float]]:
    rows = {
        name: {k: finite_number(v) for k, v in _by_name(row, names, "deviation of").items()}
        for name, row in _by_name(given, names, "deviation of").items()
    }
    for name, row in rows.items():
        for other, value in row.items():
            pair = f"that of {excerpt(name)} with {excerpt(other)}"
            if abs(value) > 1 or (other == name and value != 1):
                raise InputError(f"{pair} cannot be {value:g}")
            if rows.get(other, {}).get(name, value) != value:
                raise InputError(f"{pair} is given twice, with different values")
    if np.linalg.eigvalsh(_matrix(rows, names)).min(initial=0) < -_ROUNDING:
        raise InputError("no quantities can have all of these at once; were they rounded?")
    return rows


def _matrix(rows: Mapping[str, Mapping[str, float]], names: list[str]) -> Floats:
    matrix = np.eye(len(names))
    for name, row in rows.items():
        for other, value in row.items():
            first, second = names.index(name), names.index(other)
            matrix[first, second] = matrix[second, first] = value
    return matrix


def deviations_of(table: Uncertainty, values: Mapping[str, float]) -> dict[str, float]:
    """Return each standard deviation in its parameter's own unit, where they have these values."""
    return {
        name: float(own[:-2]) / 100 * abs(values[name]) if isinstance(own, str) else own
        for name, own in table["deviations"].items()
    }


def correlations_of(table: Uncertainty) -> Floats:
    """Return the whole matrix of correlations, in the order of the deviations."""
    return _matrix(table.get("correlations", {}), list(table["deviations"]))
