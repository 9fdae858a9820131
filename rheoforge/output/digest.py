"""A summary as small tables, for the terminal and the report."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from rheoforge.model.goals import TOTALS
from rheoforge.results.fields import FIELDS, STATE, in_words
from rheoforge.results.results import Results
from rheoforge.results.verdict import percent

Table = list[list[str]]  # the first row is the head

_SIDE = ("flow_rate", "pressure", "force", "torque")
_PLANE = ("flow_rate", "mean_pressure", "normal")
_TEMPERATURES = ("mean_temperature", "bulk_temperature")
_WALL = ("min_stress", "max_stress", "min_shear_rate", "max_shear_rate")
_TIMES = ("min", "median", "mean", "mean_strain")
_PROBED = [name for name in FIELDS if name != "stress"]  # six more numbers would not fit a line
_MOST_SHOWN = 4  # entries of a derivative; a field has too many for a line
_NOISE = 1e-12  # an entry below this share of its column's largest is round-off


def tables(summary: Mapping[str, Any]) -> dict[str, Table]:
    """Return the summary's tables by title, leaving out those with no rows."""
    sides = [(printable(name), _flat(side)) for name, side in summary["boundaries"].items()]
    probes = [(shown(probe["at"]), _flat(probe)) for probe in summary.get("probes", [])]
    keys = "time", *TOTALS
    totals = {_words(key): summary[key] for key in keys if summary.get(key) is not None}
    totals |= {"Weissenberg number": summary["weissenberg"]} if "weissenberg" in summary else {}
    totals |= {"Reynolds number": summary["reynolds"]} if "reynolds" in summary else {}
    totals |= {f"error in {_words(key)}": value for key, value in summary.get("errors", {}).items()}
    totals |= {f"integral {printable(k)}": v for k, v in summary.get("integrals", {}).items()}
    planes = [(printable(name), _flat(own)) for name, own in summary.get("planes", {}).items()]
    profiles = [
        (printable(name), _widths(own)) for name, own in summary.get("profiles", {}).items()
    ]
    misfits = [
        (printable(name), {**own, "points": len(own["residuals"])})
        for name, own in summary.get("misfits", {}).items()
    ]
    walls = [(name, _extremes(side)) for name, side in sides if "wall_stress" in side]
    particles = [("all", summary["residence_time"])] if "residence_time" in summary else []
    states = {STATE + name: own for name, own in summary.get("state", {}).items()}
    heat = {"temperature": summary["heat"]} if "heat" in summary else {}
    scalars = [(_words(name), own) for name, own in (heat | states).items()]
    of_states = [f"{kind}_{name}" for name in states for kind in ("mean", "bulk")]
    found = {
        "Sides": _table("side", sides, _SIDE),
        "Walls": _table("wall", walls, _WALL),
        "Heat at sides": _table("side", sides, ("heat_flow", *_TEMPERATURES)),
        "States at sides": _table("side", sides, of_states),
        "Planes": _table("plane", planes, (*_PLANE, *_TEMPERATURES, *of_states)),
        "Temperature and states": _table("field", scalars, ("min", "mean", "max")),
        "Profiles": _table("flow per width", profiles, ("min", "mean", "max", "spread")),
        "Misfits": _table("misfit", misfits, ("points", "value", "rms")),
        "Residence times": _table("residence time", particles, _TIMES),
        "Probes": _table("probe", probes, (*_PROBED, *states)),
        "Totals": [["total", "value"], *([k, shown(v)] for k, v in totals.items())],
        "Derivatives": [["derivative of", "by", "value"], *_derivatives(summary)],
        "Goals": [["goal", "value", "estimated error"], *_goals(summary.get("accuracy"))],
    }
    return {title: table for title, table in found.items() if len(table) > 1}


def outcome(accuracy: Mapping[str, Any]) -> str:
    """Say how the rounds of a run ended, given its summary's `accuracy`."""
    count, last = len(accuracy["rounds"]), accuracy["rounds"][-1]
    return (
        f"the accuracy of {accuracy['requested']:g} was {'met' if accuracy['met'] else 'NOT MET'} "
        f"in {count} round{'s' * (count != 1)}, on {last['cells']} cells at degree {last['degree']}"
    )


def progress(summary: Mapping[str, Any]) -> str:
    """Say how far a run in time came, in how many steps, and with what error."""
    record = summary["stepping"]
    steps, error = record["steps"], record["largest_error"]
    text = f"reached t = {summary['time']:g} in {steps} step{'s' * (steps != 1)}"
    text += f" ({record['rejected']} more rejected)" if record["rejected"] else ""
    if error:
        text += f", with an estimated error in time of {record['error']:.1e}"
        text += f" (earlier, up to {error:.1e})" if error > 1.5 * record["error"] else ""
    return text


def effort(results: Results) -> str:
    """Count the work of a solve, in the words of its progress lines, which are one to a solve."""
    solves, fresh = len(results.history), sum(bool(own["tangent"]) for own in results.history)
    parts = [f"{fresh} with a new tangent"]
    if krylov := results.summary.get("krylov_iterations"):
        parts.append(f"{krylov} Krylov iteration{'s' * (krylov != 1)} in all")
    return f"{solves} linear solve{'s' * (solves != 1)} ({'; '.join(parts)})"


def as_text(table: Table) -> str:
    """Lay out a table in aligned columns."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)


def shown(value: Any) -> str:
    """Format a number or a vector to six digits, and None as a dash."""
    if isinstance(value, list | tuple):
        return f"({', '.join(map(shown, value))})"
    if isinstance(value, float):
        return f"{value + 0.0:.6g}"
    return "-" if value is None else str(value)


def _table(head: str, rows: Sequence[tuple[str, Mapping[str, Any]]], keys: Iterable[str]) -> Table:
    """Tabulate the keys that any row has, and the rows that have any of them."""
    keys = [key for key in keys if any(key in row for _, row in rows)]
    rows = [(name, row) for name, row in rows if any(key in row for key in keys)]
    columns = [_column(key, [row.get(key) for _, row in rows]) for key in keys]
    body = zip((name for name, _ in rows), *columns, strict=True)
    return [[head, *map(_words, keys)], *map(list, body)]


def _flat(entry: Mapping[str, Any]) -> dict[str, Any]:
    """Return an entry with each state's numbers under keys such as "bulk_state.m"."""
    groups = (key for key in entry if key.endswith("state"))
    return {**entry, **{f"{key}.{name}": own for key in groups for name, own in entry[key].items()}}


def _extremes(side: Mapping[str, Any]) -> dict[str, float]:
    return {key: side[f"wall_{key[4:]}"][key[:3]] for key in _WALL}


def _widths(profile: Mapping[str, Any]) -> dict[str, Any]:
    flows = profile["flow_per_width"]
    return {**profile, "min": min(flows), "max": max(flows)}


def _derivatives(summary: Mapping[str, Any]) -> Table:
    def brief(value: Any) -> str:
        if np.size(value) <= _MOST_SHOWN:
            return shown(value)
        return f"{np.size(value)} values, from {shown(np.min(value))} to {shown(np.max(value))}"

    return [
        [printable(path), printable(key), brief(value)]
        for path, row in summary.get("derivatives", {}).items()
        for key, value in row.items()
    ]


def _goals(accuracy: Mapping[str, Any] | None) -> Table:
    if not accuracy:
        return []
    values = accuracy["rounds"][-1]["values"]
    return [
        [printable(path), f"{values[path]:.9g}", percent(error)]
        for path, error in accuracy["errors"].items()
    ]


def _column(key: str, values: list[Any]) -> list[str]:
    """Format a column, with round-off shown as 0 unless the values may truly span many decades."""
    array = np.array([value for value in values if value is not None], dtype=float)
    if not (key in FIELDS and FIELDS[key].logarithmic):
        array[np.abs(array) < _NOISE * np.abs(array).max(initial=0)] = 0
    known = iter(array.tolist())
    return [shown(None if value is None else next(known)) for value in values]


def _words(key: str) -> str:
    return printable(in_words(key))


def printable(name: str) -> str:
    """Quote a name if it holds control codes, which must not reach the terminal."""
    return name if name.isprintable() else repr(name)
