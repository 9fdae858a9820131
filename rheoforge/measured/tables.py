"""Finds the tables of flow curves among a sheet's titles, remarks and other tables.

A sheet is cut into blocks, each a run of rows of numbers under some rows of text. The column names
in that text tell which columns of the block make a curve.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from rheoforge.errors import InputError
from rheoforge.measured.columns import Column, best_columns, group_columns, kind_of
from rheoforge.measured.headings import LOGARITHM
from rheoforge.measured.sheets import Row, Sheet, is_number

# Instruments and spreadsheets write these in place of a missing number.
_NO_VALUE = re.compile(r"[-+?*.]*|n\.?/?a\.?|[-+]?(nan|inf|infinity)|null|none|#.*[!?A]", re.I)
_TEST_NAME = re.compile(r"(result|résultat|ergebnis|name)\s*:", re.I)
_FAILED_POINT = re.compile(r"[0-9]+ \(\D*\)")  # Anton Paar's "12 (invalid)"
_MARKUP = {
    r"<(!doctype )?html": "HTML",
    r"<[?!\w]": "XML",
    r'\[?\{("|$)|\[$': "JSON",
    "%?PDF-": "PDF",
}
PRESSURE = re.compile(r"pressure|druck|pression|presi[oó]n|^[Δd]?p\b", re.I)


@dataclass(frozen=True)
class CurveTable:
    """The rows and columns of a sheet that hold one flow curve."""

    name: str
    header: list[Row]  # the row of column names, then any rows of units
    rows: list[Row]
    columns: dict[str, Column]  # by kind; empty if the table holds no flow curve
    separator: str
    alone: bool  # whether no other curve shares these rows
    place: int = 0  # which of the curves that stand side by side, from zero
    unused: tuple[Column, ...] = ()  # columns that lost to a better one of their kind

    def headings(self) -> dict[int, str]:
        """Return the name and unit of each column that is not the curve's own, by its index."""
        own = {column.index for column in self.columns.values()}
        return {
            index: " ".join(cell_text(row[index]) for row in self.header).strip()
            for index in range(len(self.header[0].cells) if self.header else 0)
            if index not in own
        }


@dataclass
class _Block:
    """A run of rows of numbers, with the rows of text above it."""

    heading: list[Row] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)


def find_tables(sheet: Sheet, stated: list[Column] | None, repeat: int) -> Iterator[CurveTable]:
    """Yield the table of each curve in a sheet, whether they are stacked or side by side.

    A table of numbers that holds no curve is yielded with no columns.
    `stated` is the user's list of columns, which overrides the sheet's names. Unless `repeat` is
    zero, that list may repeat across the sheet, once in every `repeat` columns.
    """
    header: list[Row] = []
    test = sheet.name
    for block in _blocks(sheet):
        named = [i for i, row in enumerate(block.heading) if group_columns(_named_columns(row))]
        wide = [i for i, row in enumerate(block.heading) if _has_several_names(row)]
        above = block.heading
        if named or (stated and wide):
            start = named[-1] if named else wide[-2:][0]
            above, header = block.heading[:start], block.heading[start:]
        elif wide:
            header = []  # it names other quantities; under a mere title, the last header holds
        titles = [" ".join(cell_text(cell) for cell in row.cells if cell != "") for row in above]
        test = next((title for title in titles[::-1] if _TEST_NAME.match(title)), test)
        groups, unused = _column_groups(block, header, stated, repeat)
        if not groups and len(block.rows) > 2 and _numeric_width(block.rows) > 1:
            groups = [{}]
            titles = titles[: wide[-2:][0]] if wide and not header else titles
        for place, group in enumerate(groups):
            label = titles[-1] if titles else ""
            if len(groups) > 1:
                label = _side_by_side_label(group, above)
            name = ", ".join(dict.fromkeys(filter(None, (test, label))))
            name = name[:100] or f"from line {block.rows[0].line}"
            alone = len(groups) == 1
            yield CurveTable(name, header, block.rows, group, sheet.separator, alone, place, unused)


def check_width(table: CurveTable) -> None:
    """Refuse a table whose rows of numbers do not line up with its column names."""
    if not table.header or table.separator not in (",", " "):
        return
    names = len(table.header[0].cells)
    for row in table.rows:
        if _numeric_width([row]) > names or (table.separator == " " and len(row.cells) != names):
            cause = "a value is missing or a name has a space in it"
            if table.separator == ",":
                cause = "commas may be both the separator and a part of the numbers"
            raise InputError(
                f"line {row.line} has {len(row.cells)} values under {names} names: {cause}; "
                "save the table with semicolons or tabs"
            )


def explain_no_curve(sheets: list[Sheet], stated: list[Column] | None) -> str:
    """Say why the sheets hold no flow curve, and which option would help."""
    start = str(sheets[0].rows[0][0]) if sheets and sheets[0].rows else ""
    for pattern, name in _MARKUP.items():
        if re.match(pattern, start, re.I):
            return (
                f"is {name}, which is not read; export the table of shear rates and stresses "
                "or viscosities as CSV, text, .xls or .xlsx"
            )
    blocks = [block for sheet in sheets for block in _blocks(sheet)]
    if not blocks:
        return "holds no rows of numbers"
    block = max(blocks, key=lambda block: len(block.rows))
    width = _numeric_width(block.rows)
    if stated or width < 2:
        needed = max(column.index + 1 for column in stated) if stated else 2
        return f"needs at least {needed} columns of numbers, and has {width}"
    names = [word for row in block.heading[-2:] for word in words_in(row)][:12]
    kinds = {kind_of(name) for name in names}
    if logarithm := next(filter(LOGARITHM.search, names), None):
        return f"the column {logarithm!r} holds logarithms; save the values themselves"
    if kinds <= {"rate", None} and (pressure := next(filter(PRESSURE.search, names), None)):
        return (
            f"holds pressures ({pressure!r}) and no stress or viscosity, as raw capillary data do; "
            "those need a column named apparent shear rate, throughput or piston speed"
        )
    why = "its columns have no names"
    if names:
        why = f"its column names ({', '.join(names)}) lack a shear rate, or a stress or viscosity"
    advice = "--columns rate,stress or --columns rate,viscosity"
    if width > 2:
        advice += " (repeated, for curves side by side), or by number: --columns rate=2,stress=3"
    return (
        f"{why}, and numbers alone do not tell a stress from a viscosity; say which with {advice}"
    )


def words_in(row: Row) -> list[str]:
    """Return the cells of a row that are neither numbers nor marks for a missing number."""
    return [
        cell
        for cell in row.cells
        if isinstance(cell, str) and not is_number(cell) and not _NO_VALUE.fullmatch(cell)
    ]


def _blocks(sheet: Sheet) -> list[_Block]:
    """Split a sheet into blocks. A row of text after numbers starts a new one."""
    blocks = [_Block()]
    for row in sheet.rows:
        is_text = _is_text(row, among_numbers=bool(blocks[-1].rows))
        if is_text and blocks[-1].rows:
            blocks.append(_Block())
        (blocks[-1].heading if is_text else blocks[-1].rows).append(row)
    for block in blocks:
        # Numbers above every second column label curves that stand side by side.
        if len(block.rows) > 1 and len(block.rows[1].cells) >= 4:
            first, second = (
                [index for index, cell in enumerate(row.cells) if cell != ""]
                for row in block.rows[:2]
            )
            if len(second) >= 4 and first == second[::2]:
                block.heading.append(block.rows.pop(0))
    return [block for block in blocks if block.rows]


def _is_text(row: Row, among_numbers: bool) -> bool:
    """Return whether a row is a title, a remark or a header, and not a measured point."""
    words, first = words_in(row), str(row[0])
    if first.endswith(":") or (first.startswith("#") and first in words):
        return True
    if any(map(is_number, row.cells)):
        return len(words) > 1 and bool(group_columns(_named_columns(row)))
    # A row of blanks, or of one repeated word such as "overload", is a failed point.
    if among_numbers and len(words) == 1:
        return not _FAILED_POINT.fullmatch(words[0])
    return not among_numbers or len(set(words)) > 1


def _has_several_names(row: Row) -> bool:
    """Return whether a row could be a header, of quantities known or unknown."""
    return len(words_in(row)) > 1 and not str(row[0]).endswith(":")


def _named_columns(row: Row) -> list[Column]:
    kinds = [kind_of(cell) if isinstance(cell, str) else None for cell in row.cells]
    return [Column(index, kind) for index, kind in enumerate(kinds) if kind]


def _column_groups(
    block: _Block, header: list[Row], stated: list[Column] | None, repeat: int
) -> tuple[list[dict[str, Column]], tuple[Column, ...]]:
    """Return the columns of each curve in a block, and the named columns that are not used."""

    def with_headings(columns: list[Column]) -> list[Column]:
        return [
            replace(c, heading=tuple(cell_text(row[c.index]) for row in header)) for c in columns
        ]

    named = with_headings(_named_columns(header[0])) if header else []
    columns = best_columns(named)
    if stated:
        one_named_curve = len(group_columns(columns)) == 1
        columns, width = stated, _numeric_width(block.rows)
        if max(column.index for column in stated) >= width:
            return [], ()
        if repeat and width % repeat == 0 and not one_named_curve:
            columns = [
                replace(column, index=column.index + shift)
                for shift in range(0, width, repeat)
                for column in stated
            ]
        return group_columns(with_headings(columns)), ()
    return group_columns(columns), tuple(column for column in named if column not in columns)


def _side_by_side_label(group: dict[str, Column], above: list[Row]) -> str:
    """Name one of several curves in a block by the text above it, or by its columns."""
    indices = sorted(column.index for column in group.values())
    measured = group.get("stress") or group["viscosity"]
    labels = [cell_text(above[-1][index]) for index in (measured.index, *indices)] if above else []
    fallback = f"columns {indices[0] + 1} and {indices[-1] + 1}"
    return next(filter(None, labels), "") or " ".join((*measured.heading[:1], f"({fallback})"))


def _numeric_width(rows: Sequence[Row]) -> int:
    """Return the number of columns up to the last one that holds a number."""
    return max(
        (i + 1 for row in rows for i, cell in enumerate(row.cells) if is_number(cell)), default=0
    )


def cell_text(cell: str | float) -> str:
    """Return a cell as text."""
    return cell if isinstance(cell, str) else f"{cell:g}"
