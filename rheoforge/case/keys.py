"""Lists the keys of a case file, and maps the ways in which people type them to one spelling."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from rheoforge.errors import InputError, did_you_mean
from rheoforge.inputs.keys import dotted as dotted
from rheoforge.inputs.keys import match_name as match_name
from rheoforge.inputs.keys import plain_word
from rheoforge.model.conditions import THERMAL_KEYS

Table = dict[str, Any]

LAW_KEYS = (
    "law",
    "viscosity",
    "shear_stress",
    "shear_rate",
    "potential",
    "stress",
    "relation",
    "table",
)
CONDITION_KEYS = ("velocity", "traction", "pressure", "flow_rate", "resistance", "slip", "periodic")
BOX_KEYS = ("kind", "cells", "bounds", "distort")
GMSH_KEYS = ("parameters", "size", "order")
FILE_KEYS = ("file", "sides", "smooth", *GMSH_KEYS)
SOLVER_KEYS = (
    *("degree", "stabilization", "gamma", "tolerance", "max_iterations", "linear"),
    *("mean_pressure", "accuracy", "goals"),
)

# A layout maps each key to the layout of its subtable, or to None if the key takes a value.
# NAME stands for a key that the user chooses, such as the name of a side.
NAME = "*"
STATES: Table = {NAME: None}  # each is a table, or its rate alone
_FLUID: Table = {
    **dict.fromkeys((*LAW_KEYS, "force", "density", "fitted_range")),
    "parameters": {NAME: None},
    "uncertainty": {
        **dict.fromkeys(("undetermined", "degrees_of_freedom")),
        **{key: {NAME: None} for key in ("at", "deviations", "correlations")},
    },
    "state": STATES,
    "conformation": {NAME: None},
}
_HEAT_VALUES = ("conductivity", "capacity", "source", "initial")
_SIDE: Table = {
    **dict.fromkeys((*CONDITION_KEYS, "where", "offset", "wall_velocity", *THERMAL_KEYS)),
    "parameters": {NAME: None},
    "heat_transfer": dict.fromkeys(("coefficient", "ambient")),
    "state": {NAME: None},
}
LAYOUT: Table = {
    "title": None,
    "mesh": {
        **dict.fromkeys((*FILE_KEYS, *BOX_KEYS, "scale", "axisymmetric")),
        "parameters": {NAME: None},
    },
    "fluid": {**_FLUID, "initial_velocity": None, "regions": {NAME: {**_FLUID, "where": None}}},
    "heat": {
        **dict.fromkeys((*_HEAT_VALUES, "viscous_heating")),
        "regions": {NAME: dict.fromkeys((*_HEAT_VALUES, "solid", "where"))},
    },
    "time": dict.fromkeys(("end", "step", "write_every", "tolerance")),
    "boundary": {NAME: _SIDE},
    "solver": dict.fromkeys(SOLVER_KEYS),
    "exact": {
        **dict.fromkeys(("velocity", "pressure", "temperature")),
        "state": {NAME: None},
        "conformation": {NAME: None},
    },
    "output": {
        **dict.fromkeys(("probes", "vtu", "wall_stress", "intervals")),
        "lines": {NAME: dict.fromkeys(("from", "to", "points"))},
        "integrals": {NAME: dict.fromkeys(("of", "over"))},
        "profiles": {NAME: dict.fromkeys(("side", "along", "bins"))},
        "derivatives": dict.fromkeys(("of", "by")),
        "misfits": {NAME: dict.fromkeys(("of", "points", "values", "file", "column", "sigma"))},
        "paths": dict.fromkeys(("side", "count", "max_time")),
    },
}
_SPELLINGS = {"stabilisation": "stabilization"}


def canonical(table: Any, layout: Mapping[str, Any], path: Sequence[str] = ()) -> Table:
    """Return `table` with its keys spelt as in `layout`, at every depth. Refuse unknown keys."""
    if not isinstance(table, dict):
        raise InputError(f"{dotted(path)}: {_not_a_table_message(table, layout, path)}")
    result: Table = {}
    for typed, value in table.items():
        key = canonical_key(typed, layout, path)
        if key in result:
            raise InputError(f"{dotted([*path, key])}: given twice, in different spellings")
        inner = layout.get(key, layout.get(NAME))
        result[key] = value if inner is None else canonical(value, inner, [*path, key])
    return result


def canonical_key(typed: str, layout: Mapping[str, Any], path: Sequence[str]) -> str:
    """Return the key of `layout` that `typed` means, ignoring case, hyphens and spaces.

    An unknown key is refused, with the nearest known key or the table in which it belongs.
    """
    if NAME in layout:
        return typed
    key = plain_word(typed)
    key = _SPELLINGS.get(key, key)
    if key in layout:
        return key
    owners = [owner for owner in _tables_with_key(key, LAYOUT, ()) if "regions" not in owner]
    hint = did_you_mean(key, layout)
    if owners and not hint.startswith("did"):
        hint = f"it belongs under {' or '.join(f'[{owner}]' for owner in owners)}"
    elif "law" in layout and not hint.startswith("did"):
        hint = f"a parameter of the law goes in `parameters = {{ ... }}`; otherwise {hint}"
    raise InputError(f"{dotted([*path, typed])}: unknown key; {hint}")


def one_of(table: Table, keys: Sequence[str], path: Sequence[str]) -> str:
    """Return which of `keys` the table has, and refuse it unless it has exactly one."""
    given = [key for key in keys if key in table]
    if not given:
        raise InputError(f"{dotted(path)}: give one of {', '.join(keys)}")
    if len(given) > 1:
        raise InputError(f"{dotted(path)}: give only one of {' and '.join(given)}")
    return given[0]


def conflicting_keys(key: str, section: str) -> tuple[str, ...]:
    """Return the keys that cannot share a table with `key`, such as a second law."""
    if section == "mesh":
        return BOX_KEYS if key == "file" else FILE_KEYS if key == "kind" else ()
    if section == "fluid" and key in LAW_KEYS:
        return (*LAW_KEYS, "fitted_range", "uncertainty")
    if section == "boundary" and key in CONDITION_KEYS:
        extras = {"offset": "periodic", "wall_velocity": "slip", "parameters": "slip"}
        beside = {"pressure": "resistance", "resistance": "pressure"}.get(key)
        others = (other for other in CONDITION_KEYS if other != beside)
        return (*others, *(extra for extra, owner in extras.items() if owner != key))
    return THERMAL_KEYS if section == "boundary" and key in THERMAL_KEYS else ()


def quoted(value: Any) -> str:
    """Return a short form of a value, for a message."""
    if isinstance(value, dict):
        return "a table"
    text = str(value).lower() if isinstance(value, bool) else f"{value!r}"
    return text if len(text) <= 60 else f"{text[:57]}..."


def _not_a_table_message(value: Any, layout: Mapping[str, Any], path: Sequence[str]) -> str:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        header = dotted([*path, "NAME"] if NAME in layout and layout[NAME] else path)
        return f"expected a table, not a list of them; write [{header}], in single brackets"
    if list(path[:-1]) == ["boundary"] and path[-1].casefold() in layout:
        return "a condition goes under the name of its side, as in [boundary.top]"
    keys = "names" if NAME in layout else f"keys ({', '.join(layout)})"
    return f"expected a table of {keys}, not {quoted(value)}"


def _tables_with_key(key: str, layout: Mapping[str, Any], path: tuple[str, ...]) -> list[str]:
    """Return the dotted names of all the tables that accept `key`."""
    found = [".".join(path)] if key in layout and path else []
    for name, inner in layout.items():
        if inner:
            found += _tables_with_key(key, inner, (*path, "NAME" if name == NAME else name))
    return found
