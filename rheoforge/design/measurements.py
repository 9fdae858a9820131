"""Reads a table of measurements, with a row for each operating point.

A column that is headed by a key of the case sets the operating point, and one that is headed by a
path of the summary holds measurements. One headed "sd" holds their standard deviations.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.case.keys import LAYOUT
from rheoforge.design.aims import Targets, require_number
from rheoforge.design.trials import Output
from rheoforge.design.typed import key_divisor, number_in, unit_of_key, unit_of_path
from rheoforge.design.unknowns import overlap, parameter_of
from rheoforge.errors import InputError, excerpt, located
from rheoforge.formula.units import measure, to_si
from rheoforge.inputs.keys import plain_word
from rheoforge.measured.columns import Column
from rheoforge.measured.flow_curve import column_values, explain_empty_column, point_rows
from rheoforge.measured.headings import BRACKETS, heading_unit
from rheoforge.measured.sheets import Row, Sheet, decimal_mark, is_number, read_sheets
from rheoforge.measured.tables import CurveTable, cell_text, check_width, words_in
from rheoforge.problem import Problem
from rheoforge.runtime.mesh.mesh import Mesh

MOST_POINTS = 1000  # each costs a solve at every step
_NAME = re.compile(r"""[^\W\d]\w*(?:\[\d+\]|\.(?:[\w-]+|"[^"]*"|'[^']*'))*""")
_DEVIATION = re.compile(
    r"(?<![\w.])(sd|std\.? ?dev|std|stdev|sigma|σ|(standard )?deviation)\b\.?( of\b)?|±|\+/-",
    re.I,
)


@dataclass(frozen=True, eq=False)
class Measurements:
    """The operating `points`, each a list of texts KEY=VALUE, and what was measured at them."""

    points: list[tuple[str, ...]]
    targets: Targets
    lines: list[int]  # of each measurement, in the file
    warnings: list[str]

    @property
    def has_deviations(self) -> bool:
        """Whether the residuals are in standard deviations, and not relative."""
        return not self.targets.is_ratio.all()


class _Heading(NamedTuple):
    """What a column holds. A deviation's `name` is the path that it belongs to."""

    column: int
    role: Literal["key", "path", "deviation"]
    name: str
    unit: tuple[str, ...]  # the rest of the heading, and then the cells below it


def read_measurements(
    path: Path, problem: Problem, varied: Sequence[str], decimal: str | None
) -> Measurements:
    """Read the table in a text file or a workbook, for a case in which some keys are `varied`."""
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal: the decimal mark is '.' or ',', not {decimal!r}")
    with located(path):
        table = _table(read_sheets(path), problem)
        headings, warnings = _headings(table.header, problem, varied)
        rows = point_rows(table)
        cells = (row[heading.column] for row in rows for heading in headings)
        mark = decimal or decimal_mark(cells, table.separator)
        numbers = {heading: _numbers(rows, heading, mark, problem.mesh) for heading in headings}
        found = _gathered(rows, numbers, warnings)
    found.warnings[:] = [f"{path}: {warning}" for warning in found.warnings]
    return found


def _role(cell: str | float, problem: Problem) -> tuple[str, Literal["key", "path"] | InputError]:
    """Return the name with which a heading starts, and what it is or why it is no path."""
    name = found[0] if (found := _NAME.match(cell_text(cell).lstrip("# "))) else ""
    try:
        require_number(problem, name)
    except InputError as error:
        return name, "key" if "." in name and plain_word(name.split(".")[0]) in LAYOUT else error
    return name, "path"


def _table(sheets: list[Sheet], problem: Problem) -> CurveTable:
    """Return the one table that has a key or a path in its heading."""
    tables = []
    for sheet in sheets:
        is_text = [not any(map(is_number, row.cells)) for row in sheet.rows]
        heads = [
            place
            for place, row in enumerate(sheet.rows)
            if is_text[place] and any(isinstance(_role(c, problem)[1], str) for c in words_in(row))
        ]
        if not heads:
            continue
        # A title or a remark may name a key too, so the last such row above the numbers counts.
        first = next((p for p in range(heads[0], len(is_text)) if not is_text[p]), len(is_text))
        head = max(place for place in heads if place < first)
        header = sheet.rows[head:first]
        for row in (sheet.rows[place] for place in heads if place > first):
            if row.cells != header[0].cells:
                raise InputError(f"line {row.line} begins another table; make them one")
        repeats = [row.cells for row in header]
        rows = [row for row in sheet.rows[first:] if row.cells not in repeats]
        tables.append(CurveTable(sheet.name, header, rows, {}, sheet.separator, True))
    if not tables:
        raise InputError(
            "no row of headings names a key or a path, as in "
            "boundary.inlet.flow_rate [cm^3/s], boundaries.inlet.pressure [bar]"
        )
    if len(tables) > 1:
        raise InputError(f"the sheets {tables[0].name!r} and {tables[1].name!r} both hold a table")
    if not tables[0].rows:
        raise InputError("holds no rows of numbers")
    check_width(tables[0])
    return tables[0]


def _headings(
    header: list[Row], problem: Problem, varied: Sequence[str]
) -> tuple[list[_Heading], list[str]]:
    """Return the columns that are used, and a warning for the others."""
    headings: list[_Heading] = []
    others = []
    for column, cell in enumerate(header[0].cells):
        text, below = cell_text(cell), [cell_text(row[column]) for row in header[1:]]
        with located(f"column {column + 1}, {excerpt(text)}"):
            rest, is_deviation = _DEVIATION.subn(" ", text, count=1)
            rest = re.sub(r"^\s*\(([^()]*\.[^()]*)\)", r"\1", rest).lstrip("# ")  # sd(PATH)
            name, role = _role(rest, problem)
            if isinstance(role, InputError):
                if "." in name:
                    raise role
                if not is_deviation:
                    others += [excerpt(text)] * bool(text)
                    continue
                if not headings or headings[-1][:2] != (column - 1, "path"):
                    raise InputError("put it right after its measurements, or name their path")
                role, name, rest = "path", headings[-1].name, headings[-1].name + " " + rest
            if is_deviation and role == "key":
                raise InputError("an operating point is taken as exact; leave this column out")
            unit = rest.removeprefix(name), *below
            own = _Heading(column, "deviation" if is_deviation else role, name, unit)
            if role == "key":
                _require_setting(name, problem, [*varied], headings)
            if is_deviation and any(other[1:3] == own[1:3] for other in headings):
                raise InputError("these measurements have deviations already")
        headings.append(own)
    measured, doubted = ({h.name for h in headings if h.role == r} for r in ("path", "deviation"))
    if not measured:
        raise InputError("no column is headed by a path, such as boundaries.inlet.pressure")
    for name in sorted(doubted - measured):
        raise InputError(f"there are deviations of {name}, but no measurements")
    for name in sorted(measured - doubted) if doubted else ():
        raise InputError(f"{name} has no column of deviations, though other measurements do")
    passed_over = f"passed over the columns {', '.join(others)}, which name no key and no path"
    return headings, [passed_over] * bool(others)


def _require_setting(
    key: str, problem: Problem, varied: list[str], earlier: list[_Heading]
) -> None:
    if parameter_of(key):  # --set would add one that the case lacks
        problem.input(key)
    if any(overlap(key, other) for other in varied):
        raise InputError("this key is varied, so it cannot also set the operating point")
    if any(other.role == "key" and overlap(key, other.name) for other in earlier):
        raise InputError("another column sets this key")


def _numbers(rows: list[Row], heading: _Heading, mark: str | None, mesh: Mesh) -> Floats:
    """Return a column's numbers as the case has them, with NaN for other cells.

    A deviation in per cent is returned as a negative share.
    """
    column, is_key = Column(heading.column, heading.name), heading.role == "key"
    values = column_values(rows, column, mark)
    if np.isnan(values).all():
        raise InputError(explain_empty_column(rows, column))
    si = (unit_of_key if is_key else unit_of_path)(heading.name, mesh)
    pieces = BRACKETS.findall(" ".join(heading.unit))
    text = "".join(pieces[0]) if pieces else " ".join(heading.unit)
    text = re.sub(r"^[\s,/]*(in )?", "", text).strip()
    with located(f"column {heading.column + 1}, {heading.name}"):
        if heading.role == "deviation":
            for row in (row for row, value in zip(rows, values, strict=True) if value <= 0):
                raise InputError(f"line {row.line}: a standard deviation must be positive")
            if text == "%":
                return -values / 100
        if text in ("", "-", "1"):
            return values
        if si and si not in ("K", "m"):  # a flow curve's headings have no degrees, nor mesh units
            found = heading_unit((f"x{heading.unit[0]}", *heading.unit[1:]), 1, si)
            return values * (found[1] if found else 1.0)
        if (unit := measure(f"1 {text}")) is None:
            raise InputError(f"{excerpt(text)} is not a known unit")
        number_in(f"1 {text}", si)
        converted: Floats = to_si(values, text) - to_si(0.0, text) * (heading.role == "deviation")
        return converted / (key_divisor(heading.name, unit, mesh) if is_key else 1.0)


def _gathered(
    rows: list[Row], numbers: dict[_Heading, Floats], warnings: list[str]
) -> Measurements:
    """Return the measurements. Rows that have the same settings share an operating point."""
    keys, paths = ({h: v for h, v in numbers.items() if h.role == r} for r in ("key", "path"))
    deviations = {h.name: v for h, v in numbers.items() if h.role == "deviation"}
    points: dict[tuple[str, ...], int] = {}
    found: list[tuple[Output, float, float, int]] = []
    skipped = []
    for place, row in enumerate(rows):
        is_set = all(np.isfinite(values[place]) for values in keys.values())
        own = [(h, v[place]) for h, v in paths.items() if is_set and np.isfinite(v[place])]
        if not own or any(row[h.column] in words_in(row) for h in paths):
            skipped.append(str(row.line))
        settings = tuple(f"{h.name}={values[place]:.15g}" for h, values in keys.items())
        for heading, value in own:
            scale = deviations[heading.name][place] if deviations else abs(value)
            scale = -scale * abs(value) if scale < 0 else scale
            if not 0 < scale < np.inf:
                cause = "has no" if value else "is zero, so it needs an absolute"
                raise InputError(f"line {row.line}: {heading.name} {cause} standard deviation")
            output = Output(heading.name, points.setdefault(settings, len(points)))
            found.append((output, value, scale, row.line))
    if not found:
        raise InputError("no row has both an operating point and a measurement")
    if len(points) > MOST_POINTS:
        raise InputError(f"has {len(points)} operating points; the most is {MOST_POINTS}")
    if skipped:
        listed = f"{', '.join(skipped[:8])}{', ...' * (len(skipped) > 8)}"
        warnings.append(f"left out what lacks a setting or a measured number, on line {listed}")
    outputs, wanted, scales, lines = zip(*found, strict=True)
    is_ratio = np.full(len(found), not deviations)
    targets = Targets(outputs, np.array(wanted), np.array(scales), is_ratio)
    return Measurements(list(points), targets, list(lines), warnings)
