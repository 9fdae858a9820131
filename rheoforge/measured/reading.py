"""Finding the flow curves in a file that a rheometer or a spreadsheet wrote."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import InputError, located
from rheoforge.measured.columns import SI, Column, group_columns, kind_of, parse_columns
from rheoforge.measured.sheets import Row, Sheet, decimal_mark, is_number, read_sheets, readings

_NO_VALUE = re.compile(r"[-+?*.]*|n\.?/?a\.?|[-+]?(nan|inf|infinity)|null|none|#.*[!?A]", re.I)
_STATISTIC = re.compile(r"(mean|average|avg|total|sum|min|max|median|std|stdev|sd)\b", re.I)
_TEST_NAME = re.compile(r"(result|résultat|ergebnis|name)\s*:", re.I)
_FAILED_POINT = re.compile(r"[0-9]+ \(\D*\)")  # Anton Paar's "12 (invalid)"
_TRANSIENT = re.compile(r"peak hold|creep|relaxation|time sweep|stress growth|oscill", re.I)


@dataclass(frozen=True)
class FlowCurve:
    """Measured points, in SI wherever the file gave units."""

    rate: Floats
    stress: Floats
    name: str = ""
    notes: tuple[str, ...] = ()  # the columns and units that were used
    warnings: tuple[str, ...] = ()  # the rows that were not
    in_si: bool = False

    @property
    def viscosity(self) -> Floats:
        return self.stress / self.rate


@dataclass
class _Block:
    """A run of rows of numbers, and the rows of text above it."""

    heading: list[Row] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)


@dataclass(frozen=True)
class _Found:
    """A curve, or the reason why it cannot be read, which matters only if it is picked."""

    name: str
    curve: FlowCurve | InputError
    is_sweep: bool = True


def read_curve(
    path: str | os.PathLike[str],
    curve: int | str | None = None,
    columns: str | None = None,
    decimal: str | None = None,
) -> FlowCurve:
    """The file's flow curve. Of several, `curve` picks by number, by name, or "1,2" to pool.

    `columns` says what the columns hold, as in "rate,viscosity[cP]"; `decimal` is "." or ",".
    """
    with located(path):
        found = _find(Path(path), columns, decimal)
        curves = []
        for entry in _pick(found, curve):
            if isinstance(entry.curve, InputError):
                raise entry.curve
            curves.append(entry.curve)
    return FlowCurve(
        np.concatenate([part.rate for part in curves]),
        np.concatenate([part.stress for part in curves]),
        " and ".join(part.name for part in curves),
        tuple(dict.fromkeys(note for part in curves for note in part.notes)),
        tuple(f"{path}: {warning}" for part in curves for warning in part.warnings),
        all(part.in_si for part in curves),
    )


def list_curves(
    path: str | os.PathLike[str], columns: str | None = None, decimal: str | None = None
) -> str:
    """A numbered line for each flow curve in the file."""
    with located(path):
        return _listing(_find(Path(path), columns, decimal))


def _find(path: Path, columns: str | None, decimal: str | None) -> list[_Found]:
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark is '.' or ',', not {decimal!r}")
    stated = parse_columns(columns) if columns else None
    repeat = columns.count(",") + 1 if columns and "=" not in columns else 0
    sheets = read_sheets(path)
    found = [entry for sheet in sheets for entry in _sheet_curves(sheet, stated, repeat, decimal)]
    if not found:
        pairs = parse_columns("rate,stress")
        guessed = [e for sheet in sheets for e in _sheet_curves(sheet, pairs, 2, decimal)]
        listing = "" if stated or len(guessed) < 2 else _listing(guessed)
        raise InputError(
            _why_no_curve(sheets, stated)
            + (listing and f"\nRead in pairs it holds these, for --curve NUMBER:\n{listing}")
        )
    return [entry for entry in found if entry.is_sweep] or found


def _pick(found: list[_Found], choice: int | str | None) -> list[_Found]:
    if choice is None and len(found) == 1:
        return found
    problem = f"holds {len(found)} flow curves; pick one with --curve NUMBER"
    if choice is not None:
        text = str(choice).strip().casefold()
        numbers = {str(number): entry for number, entry in enumerate(found, 1)}
        parts = dict.fromkeys(part.strip() for part in text.split(","))
        if all(part in numbers for part in parts):
            return [numbers[part] for part in parts]
        named = [entry for entry in found if text == entry.name.casefold()]
        if not named and not text.isdigit():
            named = [entry for entry in found if text in entry.name.casefold()]
        if len(named) == 1:
            return named
        problem = f"{choice!r} names {len(named) or 'none'} of its curves; pick a number"
    raise InputError(f"{problem}:\n{_listing(found)}")


def _listing(found: list[_Found]) -> str:
    lines = []
    for number, entry in enumerate(found, 1):
        about = str(entry.curve)
        if isinstance(entry.curve, FlowCurve):
            rate = entry.curve.rate
            about = f"{len(rate)} points, shear rate {rate[0]:.3g} to {rate[-1]:.3g}"
        lines.append(f"  {number:2}  {entry.name} ({about})")
    return "\n".join(lines)


def _words(row: Row) -> list[str]:
    return [
        cell
        for cell in row.cells
        if isinstance(cell, str) and not is_number(cell) and not _NO_VALUE.fullmatch(cell)
    ]


def _text(cell: str | float) -> str:
    return cell if isinstance(cell, str) else f"{cell:g}"


def _named_columns(row: Row) -> list[Column]:
    kinds = [kind_of(cell) if isinstance(cell, str) else None for cell in row.cells]
    return [Column(index, kind) for index, kind in enumerate(kinds) if kind]


def _is_text(row: Row, among_numbers: bool) -> bool:
    words, first = _words(row), str(row[0])
    if first.endswith(":") or (first.startswith("#") and first in words):
        return True
    if any(map(is_number, row.cells)):
        return len(words) > 1 and bool(group_columns(_named_columns(row)))
    # A row of blanks, or of one repeated word such as "overload", is a failed point.
    if among_numbers and len(words) == 1:
        return not _FAILED_POINT.fullmatch(words[0])
    return not among_numbers or len(set(words)) > 1


def _blocks(sheet: Sheet) -> list[_Block]:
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


def _sheet_curves(
    sheet: Sheet, stated: list[Column] | None, repeat: int, decimal: str | None
) -> Iterator[_Found]:
    header: list[Row] = []  # the row of names, and the rows of units below it
    test = sheet.name
    for block in _blocks(sheet):
        places = [i for i, row in enumerate(block.heading) if group_columns(_named_columns(row))]
        wide = [i for i, row in enumerate(block.heading) if _is_wide(row)]
        above = block.heading
        if places or (stated and wide):
            start = places[-1] if places else wide[-2:][0]
            above, header = block.heading[:start], block.heading[start:]
        elif wide:
            header = []  # another kind of table; under a mere title the last kind goes on
        titles = [" ".join(_text(cell) for cell in row.cells if cell != "") for row in above]
        test = next((title for title in titles[::-1] if _TEST_NAME.match(title)), test)
        groups = _groups(block, header, stated, repeat)
        for group in groups:
            label = titles[-1] if titles else ""
            if len(groups) > 1:
                label = _side_label(group, above)
            name = ", ".join(dict.fromkeys(filter(None, (test, label))))
            name = name[:100] or f"from line {block.rows[0].line}"
            try:
                _check_width(sheet, block, header)
                curve = _curve(sheet, block.rows, group, decimal, name, alone=len(groups) == 1)
                yield _Found(name, curve, _is_sweep(curve, len(block.rows) * (len(groups) == 1)))
            except InputError as error:
                yield _Found(name, error, not isinstance(error, _NoPoints))


def _is_wide(row: Row) -> bool:
    return len(_words(row)) > 1 and not str(row[0]).endswith(":")


def _groups(
    block: _Block, header: list[Row], stated: list[Column] | None, repeat: int
) -> list[dict[str, Column]]:
    columns = _named_columns(header[0]) if header else []
    if stated:
        one_named_curve = len(group_columns(columns)) == 1
        columns, width = stated, _width(block.rows)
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


def _width(rows: Sequence[Row]) -> int:
    return max(
        (i + 1 for row in rows for i, cell in enumerate(row.cells) if is_number(cell)), default=0
    )


def _side_label(group: dict[str, Column], above: list[Row]) -> str:
    indices = sorted(column.index for column in group.values())
    measured = group.get("stress") or group["viscosity"]
    labels = [_text(above[-1][index]) for index in (measured.index, *indices)] if above else []
    fallback = f"columns {indices[0] + 1} and {indices[-1] + 1}"
    return next(filter(None, labels), "") or " ".join((*measured.heading[:1], f"({fallback})"))


def _check_width(sheet: Sheet, block: _Block, header: list[Row]) -> None:
    """Refuse rows whose numbers do not line up with the names."""
    if not header or sheet.separator not in (",", " "):
        return
    names = len(header[0].cells)
    for row in block.rows:
        if _width([row]) > names or (sheet.separator == " " and len(row.cells) != names):
            cause = "a value is missing or a name has a space in it"
            if sheet.separator == ",":
                cause = "commas may be both the separator and a part of the numbers"
            raise InputError(
                f"line {row.line} has {len(row.cells)} values under {names} names: {cause}; "
                "save the table with semicolons or tabs"
            )


class _NoPoints(InputError):
    pass


def _curve(
    sheet: Sheet,
    rows: list[Row],
    group: dict[str, Column],
    decimal: str | None,
    name: str,
    alone: bool,
) -> FlowCurve:
    rows = [row for row in rows if not _STATISTIC.match(str(row[0]))]
    mark = decimal or decimal_mark(
        (row[column.index] for row in rows for column in group.values()), sheet.separator
    )
    mark = mark or decimal_mark((cell for row in rows for cell in row.cells), sheet.separator)
    values = {kind: _numbers(rows, column, mark) for kind, column in group.items()}
    values = {kind: v for kind, v in values.items() if np.any(np.nan_to_num(v) != 0)}
    if len(values) < 2:
        empty = next(column for kind, column in group.items() if kind not in values)
        raise _NoPoints(_why_empty(rows, empty))
    units = {kind: group[kind].unit() for kind in values}
    with np.errstate(all="ignore"):
        values = {kind: v * (units[kind] or ("", 1.0))[1] for kind, v in values.items()}
        if len(values) == 3:
            _check_agreement(values, group)
            del values["viscosity"]
        rate = values["rate"] if "rate" in values else values["stress"] / values["viscosity"]
        stress = values["stress"] if "stress" in values else values["viscosity"] * rate
    notes = [_describe(group[kind], units[kind]) for kind in values]
    if np.mean((rate < 0) & (stress < 0)) > 0.5:
        rate, stress = -rate, -stress
        notes.append("rates and stresses are negative, as in reverse rotation: signs dropped")
    usable = np.isfinite(rate) & np.isfinite(stress) & (rate > 0) & (stress > 0)
    if not usable.any():
        raise _NoPoints(f"no row from line {rows[0].line} on has a positive rate and stress")
    skipped = [
        str(row.line)
        for row, good in zip(rows, usable, strict=True)
        if not good and (alone or any(row[group[kind].index] != "" for kind in values))
    ]
    warning = (
        f"left out {len(skipped)} of {len(skipped) + usable.sum()} rows, which lack a positive "
        f"{' or '.join(values)}: line {', '.join(skipped[:8])}{', ...' * (len(skipped) > 8)}"
    )
    in_si = all(units[kind] for kind in values)
    return FlowCurve(
        rate[usable], stress[usable], name, tuple(notes), (warning,) * bool(skipped), in_si
    )


def _why_empty(rows: list[Row], column: Column) -> str:
    message = f"column {column.index + 1}, the {column.kind}, holds no values"
    for row in rows:
        if (cell := row[column.index]) in _words(row):
            return f"{message}: line {row.line} has {cell!r:.40}; a unit belongs in the heading"
    return message


def _numbers(rows: list[Row], column: Column, mark: str | None) -> Floats:
    numbers = np.full(len(rows), np.nan)
    for place, row in enumerate(rows):
        values = readings(row[column.index])
        if mark is None and len(set(values.values())) > 1:
            raise InputError(
                f"line {row.line}: {row[column.index]!r} may be {values['.']:g} or "
                f"{values[',']:g}; name the decimal mark with --decimal . or --decimal ,"
            )
        if values:
            numbers[place] = values.get(mark, np.nan) if mark else next(iter(values.values()))
    return numbers


def _check_agreement(values: dict[str, Floats], group: dict[str, Column]) -> None:
    ratio = np.abs(values["stress"] / values["rate"] / values["viscosity"])
    ratio = ratio[np.isfinite(ratio) & (ratio > 0)]
    if len(ratio) and abs(np.log(np.median(ratio))) > 0.1:
        rate, stress, viscosity = (group[kind].index + 1 for kind in SI)
        raise InputError(
            f"stress over rate is {np.median(ratio):.3g} times the viscosity, so a unit is missing "
            f"or wrong; choose with --columns rate={rate},stress={stress} or "
            f"--columns 'rate={rate},viscosity[UNIT]={viscosity}'"
        )


def _describe(column: Column, unit: tuple[str, float] | None) -> str:
    how = "no unit given, taken as it stands"
    if unit:
        how = f"in {unit[0]}" + (f", converted to {SI[column.kind]}" if unit[1] != 1 else "")
    return f"{column.kind} from column {column.index + 1}, {how}"


def _is_sweep(curve: FlowCurve, rows: int) -> bool:
    """False for the holds, rests and oscillations that instruments save beside flow curves."""
    low, high = np.percentile(curve.rate, [20, 80])
    steady = not _TRANSIENT.search(curve.name) and 2 * len(curve.rate) > rows
    return bool(steady and high > 1.1 * low and len(curve.rate) > 2)


def _why_no_curve(sheets: list[Sheet], stated: list[Column] | None) -> str:
    blocks = [block for sheet in sheets for block in _blocks(sheet)]
    if not blocks:
        return "holds no rows of numbers"
    block = max(blocks, key=lambda block: len(block.rows))
    width = _width(block.rows)
    if stated or width < 2:
        needed = max(column.index + 1 for column in stated) if stated else 2
        return f"needs at least {needed} columns of numbers, and has {width}"
    names = [word for row in block.heading[-2:] for word in _words(row)][:12]
    why = "its columns have no names"
    if names:
        why = f"its column names ({', '.join(names)}) lack a shear rate, or a stress or viscosity"
    advice = "--columns rate,stress or --columns rate,viscosity"
    if width > 2:
        advice += " (repeated, for curves side by side), or by number: --columns rate=2,stress=3"
    return (
        f"{why}, and numbers alone do not tell a stress from a viscosity; say which with {advice}"
    )
