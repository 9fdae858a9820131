"""Reads the [fluid] table and its regions.

`folder` is the case file's folder, and `path` the keys that lead to a table, for messages.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rheoforge.case.keys import LAW_KEYS, Table, canonical, dotted, one_of, quoted
from rheoforge.case.values import as_list, as_number, as_numbers, as_path, as_text
from rheoforge.errors import InputError, located
from rheoforge.formula.syntax import normal_name
from rheoforge.law import Fluid, Law
from rheoforge.law.fluid import require_values
from rheoforge.law.law import with_states
from rheoforge.law.lookup import find_law
from rheoforge.law.parts import with_parts
from rheoforge.law.reading import RUN_NAMES

log = logging.getLogger("rheoforge")

_CURVE_FILE = dict.fromkeys(("file", "curve", "columns", "decimal"))
_CURVE_POINTS = dict.fromkeys(("shear_rate", "viscosity", "shear_stress"))


def read_law(table: Table, folder: Path, path: Sequence[str]) -> Law:
    """Return the law that a table gives by name, as a formula or as measured points."""
    form = one_of(table, LAW_KEYS, path)
    given, key = table[form], dotted([*path, form])
    if form == "table":
        return _tabulated_law(given, folder, [*path, form])
    if form == "law":
        name = as_text(given, key)
        with located(key):
            return find_law(name.replace("\\", "/"), folder)
    _require_formula(given, key)
    arguments: dict[str, Any] = {form: given}
    try:
        return Law(**arguments)
    except InputError as error:
        raise InputError(f"{key}: {str(error).removeprefix(f'{form}: ')}") from None


def build_fluid(
    law: Law,
    table: Table,
    path: Sequence[str],
    outer: Table | None = None,
    supplied: Sequence[str] = RUN_NAMES,
) -> Fluid:
    """Return `law` with the states, parameters, fitted range and uncertainty in `table`.

    For a region, `outer` is the [fluid] table, which supplies whatever the region leaves out.
    `supplied` holds those of T and t that need no value, since the run gives it.
    """
    outer = outer or {}
    if table.get("state") or outer.get("state"):
        law = _with_states(law, table, path, outer)
    if table.get("conformation") or outer.get("conformation"):
        law = _with_conformations(law, table, path, outer)
    own = table.get("parameters", {})
    overridden = {normal_name(name) for name in own}
    inherited = outer.get("parameters", {}).items()
    with located(dotted([*path, "parameters"])):
        values = {k: v for k, v in inherited if normal_name(k) not in overridden} | own
        law, values = with_parts(law, values)
        fluid = law(values)
        require_values(fluid, supplied)
    fluid = with_uncertainty(fluid, table, path)
    measured = table.get("fitted_range", None if has_law(table) else outer.get("fitted_range"))
    if measured is None:
        return fluid
    low, high = as_numbers(measured, dotted([*path, "fitted_range"]), 2)
    with located(dotted(path)):
        return fluid.with_fitted_range(low, high)


def with_uncertainty(fluid: Fluid, table: Table, path: Sequence[str]) -> Fluid:
    """Return the fluid with the `uncertainty` of this table, or with none.

    A region needs no copy of that of [fluid]: it reaches the region through the values themselves.
    """
    if not (table.get("uncertainty") or fluid.uncertainty):
        return fluid
    given = table.get("uncertainty") or None
    try:
        return Fluid(fluid.law, fluid.parameters, fluid.fitted_range, given)
    except InputError as error:
        raise InputError(f"{dotted(path)}.{error}") from None


def _with_states(law: Law, table: Table, path: Sequence[str], outer: Table) -> Law:
    """Return the law with the states of a table. Each key overrides the same key of the law."""
    from rheoforge.law.kinetics import STATE_KEYS

    layers = [(outer.get("state", {}), ["fluid"]), (table.get("state", {}), path)]
    # A region's own law overrides [fluid], which overrides the law that the region inherits.
    layers.insert(has_law(table), (law.stored().get("state", {}), path))
    states: dict[str, Table] = {}
    for entries, keys in layers:
        for name, entry in entries.items():
            key = [*keys, "state", name]
            given = entry if isinstance(entry, dict) else {"rate": entry}
            given = canonical(given, dict.fromkeys(STATE_KEYS), key)
            for word, value in given.items():
                _require_formula(value, dotted([*key, word] if isinstance(entry, dict) else key))
            states.setdefault(normal_name(name), {}).update(given)
    plain = {name: own["rate"] if own.keys() == {"rate"} else own for name, own in states.items()}
    try:
        return with_states(law, plain)
    except InputError as error:
        raise InputError(f"{dotted(path if table.get('state') else ['fluid'])}.{error}") from None


def _with_conformations(law: Law, table: Table, path: Sequence[str], outer: Table) -> Law:
    """Return the law with the conformations of a table, which override its own as states do.

    A region that has its own law inherits them only if that law names one.
    """
    inherited = outer.get("conformation", {})
    if has_law(table):
        formulas = [law.parsed, *law.conformation.values()] if law.form == "stress" else []
        named = {name.split("[")[0] for own in formulas if own for name in own.names}
        inherited = inherited if named & {*map(normal_name, inherited)} else {}
    layers = [(inherited, ["fluid"]), (table.get("conformation", {}), path)]
    layers.insert(has_law(table), (law.stored().get("conformation", {}), path))
    modes: dict[str, object] = {}
    changed = law
    for entries, keys in (layer for layer in layers if layer[0]):
        for name, entry in entries.items():
            _require_formula(entry, dotted([*keys, "conformation", name]))
            modes[normal_name(name)] = entry
        try:
            changed = with_states(law, law.stored().get("state"), conformation=modes)
        except InputError as error:
            raise InputError(f"{dotted(keys)}.{error}") from None
    return changed


def _require_formula(given: object, key: str) -> None:
    if isinstance(given, bool) or not isinstance(given, str | int | float):
        raise InputError(f"{key}: expected a formula in quotes, not {quoted(given)}")


def has_law(table: Table) -> bool:
    """Return whether a table gives a law of its own."""
    return any(key in table for key in LAW_KEYS)


def _tabulated_law(given: Any, folder: Path, path: Sequence[str]) -> Law:
    """Read the `table` key, which names a flow-curve file or lists the points."""
    key = dotted(path)
    if isinstance(given, str):
        given = {"file": given}
    if not isinstance(given, dict):
        raise InputError(
            f"{key}: expected the name of a flow-curve file, or "
            f"{{ shear_rate = [...], viscosity = [...] }}, not {quoted(given)}"
        )
    given = canonical(given, _CURVE_FILE | _CURVE_POINTS, path)
    if one_of(given, ("file", "shear_rate"), path) == "file":
        return _law_from_file(canonical(given, _CURVE_FILE, path), folder, key)
    one_of(canonical(given, _CURVE_POINTS, path), ("viscosity", "shear_stress"), path)
    columns = {
        name: [as_number(item, f"{key}.{name}") for item in as_list(column, key, "[1, 2]")]
        for name, column in given.items()
    }
    with located(key):
        values = columns.get("viscosity"), columns.get("shear_stress")
        return Law.from_table(columns["shear_rate"], *values)


def _law_from_file(given: Table, folder: Path, key: str) -> Law:
    """Interpolate a flow-curve file. Errors name case keys in place of command options."""
    from rheoforge.measured.reading import read_curve

    file = as_path(given["file"], key, folder)
    options = {
        name: as_text(str(value) if name == "curve" else value, f"{key}.{name}")
        for name, value in given.items()
        if name != "file"
    }
    try:
        curve = read_curve(file, **options)
        law = Law.from_table(curve.rate, stresses=curve.stress, name=file.name)
    except InputError as error:
        raise InputError(f"{key}: {_with_case_keys(str(error))}") from None
    for warning in curve.warnings:
        log.warning(_with_case_keys(warning))
    return law


def _with_case_keys(message: str) -> str:
    """Replace the options of `rheoforge fit` in a message by the keys of a case file."""
    message = re.sub(r"--(curve|columns|decimal)(?= (?!if\b))", r"table.\1 =", message)
    return message.replace("--columns", "table.columns")
