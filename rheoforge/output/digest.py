"""A summary as small tables, for the terminal and the report."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

Table = list[list[str]]  # the first row is the head

_SIDE = ("flow_rate", "mean_pressure", "force", "torque")
_PROBE = ("velocity", "pressure", "shear_rate", "viscosity")
_NOISE = 1e-12
_TOTALS = ("dissipation", "rms_speed", "yielded_fraction")


def tables(summary: Mapping[str, Any]) -> dict[str, Table]:
    """The tables that have rows, by title."""
    sides = [(printable(name), side) for name, side in summary["boundaries"].items()]
    probes = [(shown(probe["at"]), probe) for probe in summary.get("probes", [])]
    totals = {key: summary[key] for key in _TOTALS if summary.get(key) is not None}
    totals |= {f"error in {key}": value for key, value in summary.get("errors", {}).items()}
    found = {
        "Sides": _table("side", sides, _SIDE),
        "Probes": _table("probe", probes, _PROBE),
        "Totals": [["total", "value"], *([_words(k), shown(v)] for k, v in totals.items())],
    }
    return {title: table for title, table in found.items() if len(table) > 1}


def as_text(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)


def shown(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"({', '.join(map(shown, value))})"
    if isinstance(value, float):
        return f"{value + 0.0:.6g}"
    return "-" if value is None else str(value)


def _table(head: str, rows: list[tuple[str, Mapping[str, Any]]], keys: Iterable[str]) -> Table:
    if not rows:
        return []
    columns = [_column(key, [row[key] for _, row in rows]) for key in keys]
    body = zip((name for name, _ in rows), *columns, strict=True)
    return [[head, *map(_words, keys)], *map(list, body)]


def _column(key: str, values: list[Any]) -> list[str]:
    """Round-off beside the column's largest entry shows as 0."""
    array = np.array(values, dtype=float)
    if key not in ("shear_rate", "viscosity"):  # these may truly span many decades
        array[np.abs(array) < _NOISE * np.abs(array).max()] = 0
    return list(map(shown, array.tolist()))


def _words(key: str) -> str:
    return key.replace("_", " ")


def printable(name: str) -> str:
    return name if name.isprintable() else repr(name)
