"""Parts the tests that share one table, and that only a step or temperature column tells apart."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from rheoforge.arrays import Floats
from rheoforge.measured.columns import kind_of
from rheoforge.measured.sheets import is_number, possible_values
from rheoforge.measured.tables import CurveTable, cell_text
from rheoforge.measured.temperatures import TEMPERATURE, Temperatures, labelled, unit_in

_Parts = dict[str, list[int]]  # the places of each test's rows in the table, by the test's name

_LABEL = re.compile(
    r"(?<![a-z])(step|seg(ment)?|interval(le?)?|action|phase|stage|section|test|run|sweep|curve"
    r"|cycle|direction|sample|specimen|material|batch|name|abschnitt|schritt|probe|[eé]tape|die"
    r"|l/d|conc(entration)?)(no|nr|id|index|name|number)?(?![a-z])",
    re.I,
)
_NOT_A_LABEL = re.compile(r"time|zeit|temps|duration|status|point|angle|pressure", re.I)
_STEP_NAME = re.compile(r"pre-? ?shear|sweep|ramp|flow curve|\b(hold|up|down)\b", re.I)
_NOT_THE_SAMPLES = re.compile(r"ambient|room|bath|\b(set|target|nominal|soll)|setpoint", re.I)
_OSCILLATORY_NAME = re.compile(r"(frequency|amplitude) sweep", re.I)
_OSCILLATORY_COLUMN = re.compile(r"angular freq|kreisfreq|(storage|loss) mod|^G['′\"]", re.I)
# Temperatures are grouped at gaps of each of these sizes in turn, in degrees.
_GAPS = (0.4, 1.0, 3.0, 8.0)
_CLEAR_GAP = 3.0  # a smaller one may be a drift or noise that the instrument has rounded
_WIDE_DRIFT = 5.0


def split_tests(table: CurveTable, mark: str | None) -> list[CurveTable]:
    """Return a table for each test in a table. `mark` is the decimal mark."""
    tests = [(table, "")]
    for index, heading in _other_columns(table).items():
        is_temperature = TEMPERATURE.search(heading)
        split = _by_temperature if is_temperature else _by_label
        if not is_temperature and not _is_label(table, index, heading):
            continue
        whole, tests = tests, []
        for test, name in whole:
            parts = split(test, index, heading, mark)
            tests += [
                (replace(test, rows=[test.rows[place] for place in places]), f"{name}, {label}")
                for label, places in parts.items()
            ] or [(test, name)]
    if len(tests) == 1:
        return [table]
    title = "" if table.name.startswith("from line") else table.name
    return [replace(test, name=(title + name).removeprefix(", ")) for test, name in tests]


def temperature_warnings(table: CurveTable, mark: str | None) -> Iterator[str]:
    """Yield a warning if the temperature changes widely within one test."""
    for index, heading in _other_columns(table).items():
        if TEMPERATURE.search(heading):
            values = _numbers(table, index, mark)
            values = values[np.isfinite(values)]
            if len(values) and np.ptp(values) > _WIDE_DRIFT:
                yield (
                    f"the temperature in column {index + 1} runs from {values.min():g} to "
                    f"{values.max():g}, and the points are taken as one curve; "
                    "keep only the rows at one temperature"
                )
                return


def point_temperatures(
    table: CurveTable, mark: str | None, lines: tuple[int, ...]
) -> Temperatures | None:
    """Return the temperatures at some lines of a table, from its column or else from its label."""
    columns = [item for item in _other_columns(table).items() if TEMPERATURE.search(item[1])]
    for index, heading in sorted(columns, key=lambda item: bool(_NOT_THE_SAMPLES.search(item[1]))):
        values = _numbers(table, index, mark)
        if np.isfinite(values).any():
            by_line = dict(zip((row.line for row in table.rows), _filled(values), strict=True))
            unit = unit_in(heading) or unit_in(str(table.rows[np.isfinite(values).argmax()][index]))
            source = f"column {index + 1}"
            return Temperatures(np.array([by_line[line] for line in lines]), unit, source)
    headings = (
        " ".join(column.heading) for kind, column in table.columns.items() if kind != "rate"
    )
    if found := next(filter(None, map(labelled, (*headings, table.name))), None):
        return Temperatures(np.full(len(lines), found[0]), found[1], "the curves' labels")
    return None


def is_oscillatory(table: CurveTable) -> bool:
    """Return whether a table's name or its filled columns show an oscillatory test."""
    return bool(_OSCILLATORY_NAME.search(table.name)) or any(
        np.mean(np.nan_to_num(_numbers(table, index, None)) != 0) > 0.5
        for index, heading in table.headings().items()
        if _OSCILLATORY_COLUMN.search(heading)
    )


def _other_columns(table: CurveTable) -> dict[int, str]:
    """Return the headings of the columns that may describe a curve, by their indices."""
    alike: dict[str, list[int]] = {}
    for index, heading in table.headings().items():
        if heading and not kind_of(heading):
            alike.setdefault(heading, []).append(index)
    # Curves that stand side by side may each have their own column of one name.
    return {indices[min(table.place, len(indices) - 1)]: text for text, indices in alike.items()}


def _is_label(table: CurveTable, index: int, heading: str) -> bool:
    """Return whether a column's heading or its cells show that it names steps or samples."""
    if _NOT_A_LABEL.search(heading):
        return False
    cells = {str(row[index]) for row in table.rows}
    return bool(_LABEL.search(heading) or any(map(_STEP_NAME.search, cells)))


def _by_label(table: CurveTable, index: int, heading: str, mark: str | None) -> _Parts:
    """Group rows by a column's text, unless it only counts the points or rates of one sweep."""
    parts: _Parts = {}
    label = "unnamed"
    for place, row in enumerate(table.rows):
        if (cell := row[index]) != "":  # a label may stand on its first row alone
            label = (f"{heading} " * is_number(cell) + cell_text(cell))[:60]
        parts.setdefault(label, []).append(place)
    rates = _log_rates(table, mark)
    is_split = len(parts) > 1 and any(_is_sweep(rates[places]) for places in parts.values())
    return parts if is_split else {}


def _by_temperature(table: CurveTable, index: int, heading: str, mark: str | None) -> _Parts:
    """Group rows at distinct temperatures. One that only drifts or is noisy gives no groups."""
    values, rates = _numbers(table, index, mark), _log_rates(table, mark)
    if not np.isfinite(values).any():
        return {}
    values = _filled(values)
    order = np.argsort(values, kind="stable")
    for gap in _GAPS:
        cuts = np.flatnonzero(np.diff(values[order]) >= gap) + 1
        groups = [np.sort(group) for group in np.split(order, cuts)]
        if sum(len(group) > 2 for group in groups) < 2:
            continue
        narrowest = min(values[b].min() - values[a].max() for a, b in pairwise(groups))
        if narrowest <= max(np.ptp(values[group]) for group in groups):
            continue
        sweeps = [_is_sweep(rates[group]) for group in groups]
        if any(sweeps) if narrowest >= _CLEAR_GAP else all(sweeps) and _repeat(groups, rates):
            unit = re.search(r"°[CF]|\bK\b|$", heading)
            degrees = unit[0] if unit and unit[0] else "°"
            groups.sort(key=lambda group: group[0])
            return {f"{round(np.median(values[g]), 1):g} {degrees}": g.tolist() for g in groups}
    return {}


def _filled(values: Floats) -> Floats:
    """Give a row with no temperature the last one given, or else the first."""
    known = np.flatnonzero(np.isfinite(values))
    return values[known[np.maximum(np.searchsorted(known, range(len(values)), "right") - 1, 0)]]


def _repeat(groups: list[NDArray[np.intp]], rates: Floats) -> bool:
    """Return whether each group of rows runs over the same shear rates, in the same direction."""
    ends = np.array([rates[group][np.isfinite(rates[group])][[0, -1]] for group in groups])
    in_turn = all(np.ptp(group) < len(group) for group in groups)
    tolerance = 0.25 * np.ptp(ends) if in_turn else 0.01
    return bool(np.ptp(ends, axis=0).max() <= tolerance)


def _is_sweep(log_rates: Floats) -> bool:
    """Return whether some rows hold at least three clearly different shear rates."""
    values = log_rates[np.isfinite(log_rates)]
    if len(values) < 3:
        return False
    low, high = np.percentile(values, [20, 80])
    return bool(high - low > 0.1 and len(np.unique(values)) > 2)


def _log_rates(table: CurveTable, mark: str | None) -> Floats:
    """Return the logarithm of each row's shear rate, or of its stress if the table has no rate."""
    column = table.columns.get("rate") or table.columns["stress"]
    with np.errstate(all="ignore"):
        return np.log(np.abs(_numbers(table, column.index, mark)))


def _numbers(table: CurveTable, index: int, mark: str | None) -> Floats:
    """Return a column's numbers, with NaN for other cells. A number may be followed by degrees."""
    cells = (re.sub(r" ?(°[CF]?|[CK])$", "", str(row[index])) for row in table.rows)
    readings = (possible_values(cell) for cell in cells)
    return np.array([r.get(mark or ".", next(iter(r.values()), np.nan)) for r in readings])
