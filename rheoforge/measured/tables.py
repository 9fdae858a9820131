"""Finds the tables of flow curves among a sheet's titles, remarks and other tables.

A sheet is cut into blocks, each a run of rows of numbers under some rows of text. The column names
in that text tell which columns of the block make a curve.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from rheoforge.errors import InputError
from rheoforge.measured.columns import Column, group_columns, kind_of
from rheoforge.measured.sheets import Row, Sheet, is_number

# Instruments and spreadsheets write these in place of a missing number.
_NO_VALUE = re.compile(r"[-+?*.]*|n\.?/?a\.?|[-+]?(nan|inf|infinity)|null|none|#.*[!?A]", re.I)
_TEST_NAME = re.compile(r"(result|résultat|ergebnis|name)\s*:", re.I)
_FAILED_POINT = re.compile(r"[0-9]+ \(\D*\)")  # Anton Paar's "12 (invalid)"


@dataclass(frozen=True)
class CurveTable:
    """The rows and columns of a sheet that hold one flow curve."""

    name: str
    header: list[Row]  # the row of column names, then any rows of units
    rows: list[Row]
    columns: dict[str, Column]  # by kind
    separator: str
    alone: bool  # whether no other curve shares these rows


@dataclass
class _Block:
    """A run of rows of numbers, with the rows of text above it."""

    heading: list[Row] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)


def find_tables(sheet: Sheet, stated: list[Column] | None, repeat: int) -> Iterator[CurveTable]:
    """Yield the table of each curve in a sheet, whether they are stacked or side by side.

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
        titles = [" ".join(_text(cell) for cell in row.cells if cell != "") for row in above]
        test = next((title for title in titles[::-1] if _TEST_NAME.match(title)), test)
        groups = _column_groups(block, header, stated, repeat)
        for group in groups:
            label = titles[-1] if titles else ""
            if len(groups) > 1:
                label = _side_by_side_label(group, above)
            name = ", ".join(dict.fromkeys(filter(None, (test, label))))
            name = name[:100] or f"from line {block.rows[0].line}"
            yield CurveTable(name, header, block.rows, group, sheet.separator, len(groups) == 1)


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
    blocks = [block for sheet in sheets for block in _blocks(sheet)]
    if not blocks:
        return "holds no rows of numbers"
    block = max(blocks, key=lambda block: len(block.rows))
    width = _numeric_width(block.rows)
    if stated or width < 2:
        needed = max(column.index + 1 for column in stated) if stated else 2
        return f"needs at least {needed} columns of numbers, and has {width}"
    names = [word for row in block.heading[-2:] for word in words_in(row)][:12]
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
) -> list[dict[str, Column]]:
    """Return the columns of each curve in a block, with their headings filled in."""
    columns = _named_columns(header[0]) if header else []
    if stated:
        one_named_curve = len(group_columns(columns)) == 1
        columns, width = stated, _numeric_width(block.rows)
        if max(column.index for column in stated) >= width:
            return []
        if repeat and width % repeat == 0 and not one_named_curve:
            columns = [
                replace(column, index=column.index + shift)
                for shift in range(0, width, repeat)
                for column in stated
            ]
    return group_columns(
        [replace(c, heading=tuple(_text(row[c.index]) for row in header)) for c in columns]
    )


def _side_by_side_label(group: dict[str, Column], above: list[Row]) -> str:
    """Name one of several curves in a block by the text above it, or by its columns."""
    indices = sorted(column.index for column in group.values())
    measured = group.get("stress") or group["viscosity"]
    labels = [_text(above[-1][index]) for index in (measured.index, *indices)] if above else []
    fallback = f"columns {indices[0] + 1} and {indices[-1] + 1}"
    return next(filter(None, labels), "") or " ".join((*measured.heading[:1], f"({fallback})"))


def _numeric_width(rows: Sequence[Row]) -> int:
    """Return the number of columns up to the last one that holds a number."""
    return max(
        (i + 1 for row in rows for i, cell in enumerate(row.cells) if is_number(cell)), default=0
    )


def _text(cell: str | float) -> str:
    return cell if isinstance(cell, str) else f"{cell:g}"
