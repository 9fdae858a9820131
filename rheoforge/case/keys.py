"""The keys of a case file. People's spellings of them become the one that the reader uses."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rheoforge.errors import InputError, did_you_mean

Table = dict[str, Any]

LAW_KEYS = ("law", "viscosity", "shear_stress", "shear_rate", "potential", "stress", "table")
CONDITION_KEYS = ("velocity", "traction", "pressure", "flow_rate", "slip", "periodic")
BOX_KEYS = ("kind", "cells", "bounds", "distort")
SOLVER_KEYS = ("degree", "stabilization", "gamma", "tolerance", "max_iterations", "linear")

# A key maps to the layout of its table, or to None for a value. NAME is any name of the user's.
NAME = "*"
_MATERIAL: Table = {
    **dict.fromkeys((*LAW_KEYS, "force", "fitted_range")),
    "parameters": {NAME: None},
}
LAYOUT: Table = {
    "title": None,
    "mesh": dict.fromkeys(("file", *BOX_KEYS, "scale", "axisymmetric")),
    "fluid": {**_MATERIAL, "regions": {NAME: _MATERIAL}},
    "boundary": {NAME: dict.fromkeys((*CONDITION_KEYS, "where", "offset"))},
    "solver": dict.fromkeys(SOLVER_KEYS),
    "exact": dict.fromkeys(("velocity", "pressure")),
    "output": {
        **dict.fromkeys(("probes", "vtu", "wall_stress")),
        "lines": {NAME: dict.fromkeys(("from", "to", "points"))},
    },
}
_SPELLINGS = {"stabilisation": "stabilization"}


def canonical(table: Any, layout: Mapping[str, Any], path: Sequence[str] = ()) -> Table:
    """`table` with its keys spelt as in `layout`, at every depth. An unknown key is an error."""
    if not isinstance(table, dict):
        raise InputError(f"{dotted(path)}: {_table_wanted(table, layout, path)}")
    result: Table = {}
    for typed, value in table.items():
        key = spelling(typed, layout, path)
        if key in result:
            raise InputError(f"{dotted([*path, key])}: given twice, in different spellings")
        inner = layout.get(key, layout.get(NAME))
        result[key] = value if inner is None else canonical(value, inner, [*path, key])
    return result


def spelling(typed: str, layout: Mapping[str, Any], path: Sequence[str]) -> str:
    if NAME in layout:
        return typed
    key = re.sub(r"[-\s]", "_", typed.strip().casefold())
    key = _SPELLINGS.get(key, key)
    if key in layout:
        return key
    homes = [home for home in _homes(key, LAYOUT, ()) if "regions" not in home]
    hint = did_you_mean(key, layout)
    if homes and not hint.startswith("did"):
        hint = f"it belongs under {' or '.join(f'[{home}]' for home in homes)}"
    elif "parameters" in layout and not hint.startswith("did"):
        hint = f"a parameter of the law goes in `parameters = {{ ... }}`; otherwise {hint}"
    raise InputError(f"{dotted([*path, typed])}: unknown key; {hint}")


def match_name(typed: str, known: Iterable[str]) -> str:
    """The one known name that differs from `typed` at most in letter case; else `typed`."""
    known = list(known)
    alike = [name for name in known if name.strip().casefold() == typed.strip().casefold()]
    return alike[0] if len(alike) == 1 and typed not in known else typed


def one_of(table: Table, keys: Sequence[str], path: Sequence[str]) -> str:
    """Which of `keys` the table has; it must have exactly one."""
    given = [key for key in keys if key in table]
    if not given:
        raise InputError(f"{dotted(path)}: give one of {', '.join(keys)}")
    if len(given) > 1:
        raise InputError(f"{dotted(path)}: give only one of {' and '.join(given)}")
    return given[0]


def dotted(path: Sequence[str]) -> str:
    return ".".join(key if re.fullmatch(r"[\w-]{1,60}", key) else f"{key!r:.60}" for key in path)


def shown(value: Any) -> str:
    """A value, briefly, for a message."""
    if isinstance(value, dict):
        return "a table"
    text = str(value).lower() if isinstance(value, bool) else f"{value!r}"
    return text if len(text) <= 60 else f"{text[:57]}..."


def _table_wanted(value: Any, layout: Mapping[str, Any], path: Sequence[str]) -> str:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        header = dotted([*path, "NAME"] if NAME in layout and layout[NAME] else path)
        return f"expected a table, not a list of them; write [{header}], in single brackets"
    if list(path[:-1]) == ["boundary"] and path[-1].casefold() in layout:
        return "a condition goes under the name of its side, as in [boundary.top]"
    keys = "names" if NAME in layout else f"keys ({', '.join(layout)})"
    return f"expected a table of {keys}, not {shown(value)}"


def _homes(key: str, layout: Mapping[str, Any], path: tuple[str, ...]) -> list[str]:
    found = [".".join(path)] if key in layout and path else []
    for name, inner in layout.items():
        if inner:
            found += _homes(key, inner, (*path, "NAME" if name == NAME else name))
    return found
