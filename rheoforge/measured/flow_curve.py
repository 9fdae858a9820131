"""Converts the cells of a table into a flow curve: positive shear rates and stresses, in SI."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import InputError, excerpt
from rheoforge.measured.columns import SI, Column
from rheoforge.measured.headings import remarks_in
from rheoforge.measured.sheets import Row, decimal_mark, possible_values
from rheoforge.measured.tables import PRESSURE, CurveTable, check_width, words_in

_STATISTIC = re.compile(r"(mean|average|avg|total|sum|min|max|median|std|stdev|sd)\b", re.I)


@dataclass(frozen=True)
class FlowCurve:
    """Measured shear rates and stresses, each of shape (points,), in SI if units were given."""

    rate: Floats
    stress: Floats
    name: str = ""
    notes: tuple[str, ...] = ()  # which columns and units were used
    warnings: tuple[str, ...] = ()  # which rows were left out, and what may be misread
    in_si: bool = False  # whether the file gave every unit
    temperature: Floats | None = None  # of each point, in kelvin, if it was asked for and is given
    lines: tuple[int, ...] = ()  # each point's line, in a curve that is one table's

    @property
    def viscosity(self) -> Floats:
        """Return the stress divided by the shear rate."""
        return self.stress / self.rate


class NoPoints(InputError):
    """Raised for a table that has no usable point, and so is probably not a flow curve."""


def table_decimal_mark(table: CurveTable) -> str | None:
    """Infer the decimal mark from the curve's own columns or, failing that, from all of them."""
    rows = point_rows(table)
    own = (row[column.index] for row in rows for column in table.columns.values())
    every = (cell for row in rows for cell in row.cells)
    return decimal_mark(own, table.separator) or decimal_mark(every, table.separator)


def read_points(table: CurveTable, mark: str | None) -> FlowCurve:
    """Return the flow curve in a table, from any two of rate, stress and viscosity.

    Rows without a positive rate and stress are left out, with a warning. `mark` is the decimal
    mark, or None if that is in doubt.
    """
    check_width(table)
    rows, group = point_rows(table), table.columns
    values = {kind: column_values(rows, column, mark) for kind, column in group.items()}
    # A column with only zeros and blanks was not measured.
    values = {kind: v for kind, v in values.items() if np.any(np.nan_to_num(v) != 0)}
    if len(values) < 2:
        empty = next(column for kind, column in group.items() if kind not in values)
        raise NoPoints(explain_empty_column(rows, empty))
    units = {kind: group[kind].unit() for kind in values}
    with np.errstate(all="ignore"):
        values = {kind: v * (units[kind] or ("", 1.0))[1] for kind, v in values.items()}
        if len(values) == 3:
            _check_agreement(values, group)
            del values["viscosity"]
        rate = values["rate"] if "rate" in values else values["stress"] / values["viscosity"]
        stress = values["stress"] if "stress" in values else values["viscosity"] * rate
    notes = [_column_note(group[kind], units[kind]) for kind in values]
    notes += [f"passed over column {c.index + 1}, {excerpt(c.title)}" for c in table.unused]
    if np.mean((rate < 0) & (stress < 0)) > 0.5:
        rate, stress = -rate, -stress
        notes.append("rates and stresses are negative, as in reverse rotation: signs dropped")
    usable = np.isfinite(rate) & np.isfinite(stress) & (rate > 0) & (stress > 0)
    if not usable.any():
        raise NoPoints(f"no row from line {rows[0].line} on has a positive rate and stress")
    skipped = [
        str(row.line)
        for row, good in zip(rows, usable, strict=True)
        if not good and (table.alone or any(row[group[kind].index] != "" for kind in values))
    ]
    warning = (
        f"left out {len(skipped)} of {len(skipped) + usable.sum()} rows, which lack a positive "
        f"{' or '.join(values)}: line {', '.join(skipped[:8])}{', ...' * (len(skipped) > 8)}"
    )
    in_si = all(units[kind] for kind in values)
    used = {group[kind]: bool(units[kind]) for kind in values}
    warnings = (*[warning] * bool(skipped), *_column_warnings(used, table.unused))
    lines = tuple(row.line for row, good in zip(rows, usable, strict=True) if good)
    return FlowCurve(
        rate[usable], stress[usable], table.name, tuple(notes), warnings, in_si, lines=lines
    )


def point_rows(table: CurveTable) -> list[Row]:
    """Return the rows of a table but those that sum it up."""
    return [row for row in table.rows if not _STATISTIC.match(str(row[0]))] or table.rows


def _column_warnings(used: dict[Column, bool], unused: tuple[Column, ...]) -> Iterator[str]:
    """Yield a warning for each column that may be misread. `used` tells which have a unit."""
    lone_apparent_rate = {column.kind for column in unused if column.is_apparent} == {"rate"}
    for column, has_unit in used.items():
        place = f"column {column.index + 1}, {excerpt(column.title)},"
        if column.kind == "rate" and column.is_apparent:
            yield (
                f"{place} is an apparent shear rate, so the law is only an apparent one; "
                "give the rate after the Rabinowitsch correction"
            )
        if column.kind == "viscosity" and lone_apparent_rate and not column.is_corrected:
            yield (
                f"{place} is paired with the corrected shear rate; "
                "if it is an apparent viscosity, pair it with the apparent rate by --columns"
            )
        if column.kind == "stress" and PRESSURE.search(column.title):
            yield (
                f"{place} is a pressure, and is taken as the shear stress; a capillary's wall "
                "stress is the pressure, less the entrance loss, times D / 4L"
            )
        if not has_unit and (remarks := remarks_in(column.heading)):
            yield (
                f"{place} is taken as it stands, since {excerpt(remarks[0])} is no unit of "
                f"{column.kind}; if it is not in {SI[column.kind]}, state its unit with --columns"
            )


def column_values(rows: list[Row], column: Column, mark: str | None) -> Floats:
    """Return a column's numbers, with NaN for other cells. Refuse an ambiguous number."""
    numbers = np.full(len(rows), np.nan)
    for place, row in enumerate(rows):
        values = possible_values(row[column.index])
        if mark is None and len(set(values.values())) > 1:
            raise InputError(
                f"line {row.line}: {row[column.index]!r} may be {values['.']:g} or "
                f"{values[',']:g}; name the decimal mark with --decimal . or --decimal ,"
            )
        if values:
            numbers[place] = values.get(mark, np.nan) if mark else next(iter(values.values()))
    return numbers


def _check_agreement(values: dict[str, Floats], group: dict[str, Column]) -> None:
    """Refuse three columns in which stress over rate is not about the viscosity."""
    ratio = np.abs(values["stress"] / values["rate"] / values["viscosity"])
    ratio = ratio[np.isfinite(ratio) & (ratio > 0)]
    if len(ratio) and abs(np.log(np.median(ratio))) > 0.1:
        rate, stress, viscosity = (group[kind].index + 1 for kind in SI)
        raise InputError(
            f"stress over rate is {np.median(ratio):.3g} times the viscosity, so a unit is missing "
            f"or wrong; choose with --columns rate={rate},stress={stress} or "
            f"--columns 'rate={rate},viscosity[UNIT]={viscosity}'"
        )


def explain_empty_column(rows: list[Row], column: Column) -> str:
    """Say that a column has no numbers, and quote a cell that may show why."""
    message = f"column {column.index + 1}, the {column.kind}, holds no values"
    for row in rows:
        if (cell := row[column.index]) in words_in(row):
            return f"{message}: line {row.line} has {cell!r:.40}; a unit belongs in the heading"
    return message


def _column_note(column: Column, unit: tuple[str, float] | None) -> str:
    """Tell the user which column gave a quantity, and in which unit."""
    how = "no unit given, taken as it stands"
    if remarks := remarks_in(column.heading):
        how = f"{excerpt(remarks[0])} is not a unit, taken as it stands"
    if unit:
        how = f"in {unit[0]}" + (f", converted to {SI[column.kind]}" if unit[1] != 1 else "")
    return f"{column.kind} from column {column.index + 1}, {how}"
