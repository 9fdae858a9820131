"""Reads values measured at points, from a table with the columns x, y, (z) and a value."""

from __future__ import annotations

import os
import re
from pathlib import Path

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import InputError, did_you_mean, excerpt, located
from rheoforge.formula.units import measure, to_si
from rheoforge.measured.headings import BRACKETS, heading_unit, remarks_in
from rheoforge.measured.sheets import (
    Row,
    Sheet,
    decimal_mark,
    is_number,
    possible_values,
    read_sheets,
)
from rheoforge.measured.tables import cell_text, words_in
from rheoforge.measured.temperatures import unit_in

_SI = {"length": "m", "velocity": "m/s", "pressure": "Pa", "shear_rate": "1/s", "viscosity": "Pa s"}
_AXIS = re.compile(r"[#%\s]*([xyz])(?![^\W_])", re.I)
_SIGMA = re.compile(r"(sigma|σ|std|stdev|sd|uncertainty|error)(?![^\W_])", re.I)

Heading = tuple[str, ...]  # a column's name, then the cells between that and its numbers


def read_point_data(
    file: str | os.PathLike[str], dimension: int, kind: str | None, column: object, sigma: object
) -> tuple[Floats, Floats, Floats | None]:
    """Return the points (n, dim), the values (n,) and their uncertainties if any, all in SI.

    `kind` is that of the values, such as "velocity", if it is known. `column` and `sigma` name
    columns, and may be None.
    """
    sheets = read_sheets(Path(file))
    sheet = next((own for own in sheets if any(map(_is_header, own.rows))), sheets[0])
    headings, rows = _table(sheet, dimension)
    axes: dict[str, int] = {}
    for index, heading in enumerate(headings):
        # A second column such as "x velocity" holds values.
        if (axis := _AXIS.match(heading[0])) and "velo" not in heading[0].casefold():
            axes.setdefault(axis[1].lower(), index)
    if missing := [axis for axis in "xyz"[:dimension] if axis not in axes]:
        raise InputError(f"has no column {missing[0]}, which a mesh in {dimension}D needs")
    others = {index: own for index, own in enumerate(headings) if index not in axes.values()}
    others = {index: own for index, own in others.items() if own[0]}
    of_sigma = next((index for index, own in others.items() if _SIGMA.match(own[0])), None)
    if sigma is not None:
        of_sigma = _named(others, sigma)
    of_values = _value_column({i: own for i, own in others.items() if i != of_sigma}, column)
    used = [*axes.values(), of_values, *([] if of_sigma is None else [of_sigma])]
    numbers = _numbers(rows, {index: headings[index][0] for index in used}, sheet.separator)
    if dimension == 2 and "z" in axes and np.ptp(numbers[axes["z"]]):
        raise InputError("its points differ in z, but the mesh is 2D")
    places = (axes[axis] for axis in "xyz"[:dimension])
    points = np.column_stack([numbers[i] * _unit(headings[i], "length")[0] for i in places])
    factor, offset = _unit(headings[of_values], kind)
    values = numbers[of_values] * factor + offset
    if of_sigma is None:
        return points, values, None
    return points, values, numbers[of_sigma] * _unit(headings[of_sigma], kind, factor)[0]


def _is_header(row: Row) -> bool:
    axes = (_AXIS.match(cell_text(cell)) for cell in row.cells)
    return {"x", "y"} <= {axis[1].lower() for axis in axes if axis}


def _table(sheet: Sheet, dimension: int) -> tuple[list[Heading], list[Row]]:
    """Return the columns' headings, and the rows of numbers. Titles and remarks are left out."""
    head = next((number for number, row in enumerate(sheet.rows) if _is_header(row)), None)
    rows = sheet.rows if head is None else sheet.rows[head + 1 :]
    rows = [row for row in rows if not str(row[0]).startswith(("#", "%"))]
    first = next((n for n, row in enumerate(rows) if sum(map(is_number, row.cells)) > 1), None)
    if first is None:
        raise InputError("holds no rows of numbers")
    if head is None:
        if first or words_in(rows[0]) or len(rows[0].cells) != dimension + 1:
            example = ", ".join("xyz"[:dimension])
            raise InputError(f"needs a row that names its columns, as in {example}, value")
        headings: list[Heading] = [(name,) for name in (*"xyz"[:dimension], "value")]
    else:
        header = [sheet.rows[head], *rows[:first]]
        headings = [tuple(cell_text(r[i]) for r in header) for i in range(len(header[0].cells))]
    rows = [row for row in rows[first:] if any(map(is_number, row.cells))]
    for row in rows:
        if any(map(is_number, row.cells[len(headings) :])):
            raise InputError(
                f"line {row.line} has {len(row.cells)} values under {len(headings)} names; if "
                "commas are also its decimal marks, save the table with semicolons or tabs"
            )
    return headings, rows


def _named(headings: dict[int, Heading], typed: object) -> int:
    """Return the column of a name, which may be typed without its unit."""
    names = {index: BRACKETS.sub("", own[0]).strip() for index, own in headings.items()}
    for spelt in (str, str.casefold):
        for index, name in names.items():
            if spelt(str(typed).strip()) in (spelt(name), spelt(headings[index][0])):
                return index
    hint = did_you_mean(str(typed), names.values())
    raise InputError(f"has no column {excerpt(str(typed))}; {hint}")


def _value_column(headings: dict[int, Heading], typed: object) -> int:
    if typed is not None:
        return _named(headings, typed)
    if not headings:
        raise InputError("has no column of values beside the coordinates")
    if len(headings) > 1:
        names = ", ".join(excerpt(own[0], 30) for own in list(headings.values())[:12])
        raise InputError(f"any of {names} may hold the values; name one with `column`")
    return next(iter(headings))


def _numbers(rows: list[Row], names: dict[int, str], separator: str) -> dict[int, Floats]:
    """Return the numbers of the columns that `names` has, or refuse a cell that holds none."""
    mark = decimal_mark((row[index] for row in rows for index in names), separator)

    def number(row: Row, index: int) -> float:
        values = possible_values(row[index])
        if mark in values or len({*values.values()}) == 1:
            return values[mark] if mark in values else next(iter(values.values()))
        cause = "may have a decimal mark or a separator of thousands" if values else "is no number"
        text = excerpt(cell_text(row[index]))
        raise InputError(f"line {row.line}: {text} under {excerpt(names[index])} {cause}")

    return {index: np.array([number(row, index) for row in rows]) for index in names}


def _unit(heading: Heading, kind: str | None, default: float = 1.0) -> tuple[float, float]:
    """Return the factor and the offset that turn a column into SI."""
    with located(f"the column {excerpt(heading[0])}"):
        name = re.match(r"[#%\s]*[^\W_]*", heading[0])
        length = name.end() if name else 0
        if kind in _SI:
            found = heading_unit(heading, length, _SI[kind])
            return (found[1] if found else default), 0.0
        if kind == "temperature" and (unit := unit_in(" ".join(heading)[length:])):
            return to_si(1.0, unit) - to_si(0.0, unit), to_si(0.0, unit)
        for text in remarks_in(heading):
            if not (own := measure(f"1 {text}")):
                raise InputError(f"{excerpt(text)} is not a known unit")
            if kind:
                own.require(kind)
            return own.si - to_si(0.0, text), to_si(0.0, text)
    return default, 0.0
