"""The [fluid] table, and its regions."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rheoforge.case import values
from rheoforge.case.keys import LAW_KEYS, Table, canonical, dotted, one_of, shown
from rheoforge.errors import InputError, located
from rheoforge.formula.syntax import normal_name
from rheoforge.law import Fluid, Law
from rheoforge.law.lookup import find_law

log = logging.getLogger("rheoforge")

_CURVE_FILE = dict.fromkeys(("file", "curve", "columns", "decimal"))
_CURVE_POINTS = dict.fromkeys(("shear_rate", "viscosity", "shear_stress"))


def read_law(table: Table, folder: Path, path: Sequence[str]) -> Law:
    form = one_of(table, LAW_KEYS, path)
    given, key = table[form], dotted([*path, form])
    if form == "table":
        return _tabulated(given, folder, [*path, form])
    if form == "law":
        name = values.text(given, key)
        with located(key):
            return find_law(name.replace("\\", "/"), folder)
    if isinstance(given, bool) or not isinstance(given, str | int | float):
        raise InputError(f"{key}: expected a formula in quotes, not {shown(given)}")
    arguments: dict[str, Any] = {form: given}
    try:
        return Law(**arguments)
    except InputError as error:
        raise InputError(f"{key}: {str(error).removeprefix(f'{form}: ')}") from None


def fluid_of(law: Law, table: Table, path: Sequence[str], outer: Table | None = None) -> Fluid:
    """The fluid of `table`. A region's takes from `outer` whatever it does not give itself."""
    outer = outer or {}
    own = table.get("parameters", {})
    overridden = {normal_name(name) for name in own}
    inherited = outer.get("parameters", {}).items()
    with located(dotted([*path, "parameters"])):
        fluid = law({k: v for k, v in inherited if normal_name(k) not in overridden} | own)
    measured = table.get("fitted_range", None if has_law(table) else outer.get("fitted_range"))
    if measured is None:
        return fluid
    low, high = values.numbers(measured, dotted([*path, "fitted_range"]), 2)
    with located(dotted(path)):
        return fluid.with_fitted_range(low, high)


def has_law(table: Table) -> bool:
    return any(key in table for key in LAW_KEYS)


def _tabulated(given: Any, folder: Path, path: Sequence[str]) -> Law:
    key = dotted(path)
    if isinstance(given, str):
        given = {"file": given}
    if not isinstance(given, dict):
        raise InputError(
            f"{key}: expected the name of a flow-curve file, or "
            f"{{ shear_rate = [...], viscosity = [...] }}, not {shown(given)}"
        )
    given = canonical(given, _CURVE_FILE | _CURVE_POINTS, path)
    if one_of(given, ("file", "shear_rate"), path) == "file":
        return _from_file(canonical(given, _CURVE_FILE, path), folder, key)
    one_of(canonical(given, _CURVE_POINTS, path), ("viscosity", "shear_stress"), path)
    columns = {
        name: [
            values.number(item, f"{key}.{name}") for item in values.listed(column, key, "[1, 2]")
        ]
        for name, column in given.items()
    }
    with located(key):
        return Law.from_table(*(columns.get(name) for name in _CURVE_POINTS))


def _from_file(given: Table, folder: Path, key: str) -> Law:
    from rheoforge.measured.reading import read_curve

    file = values.file_path(given["file"], key, folder)
    options = {
        name: values.text(str(value) if name == "curve" else value, f"{key}.{name}")
        for name, value in given.items()
        if name != "file"
    }
    try:
        curve = read_curve(file, **options)
        law = Law.from_table(curve.rate, stresses=curve.stress, name=file.name)
    except InputError as error:
        message = str(error)
        for option in ("curve", "columns", "decimal"):
            message = message.replace(f"--{option}", f"table.{option} =")
        raise InputError(f"{key}: {message}") from None
    for warning in curve.warnings:
        log.warning(warning)
    return law
