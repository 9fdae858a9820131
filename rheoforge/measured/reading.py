"""Lists the flow curves in a file, and reads the one that the user picks."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rheoforge.errors import InputError, located
from rheoforge.measured.columns import Column, parse_columns
from rheoforge.measured.flow_curve import FlowCurve, NoPoints, read_points
from rheoforge.measured.sheets import Sheet, read_sheets
from rheoforge.measured.tables import CurveTable, explain_no_curve, find_tables

_TRANSIENT = re.compile(r"peak hold|creep|relaxation|time sweep|stress growth|oscill", re.I)


@dataclass(frozen=True)
class _Candidate:
    """A curve, or the error from reading it, which is raised only if the user picks it."""

    name: str
    curve: FlowCurve | InputError
    is_sweep: bool = True


def read_curve(
    path: str | os.PathLike[str],
    curve: int | str | None = None,
    columns: str | None = None,
    decimal: str | None = None,
) -> FlowCurve:
    """Read a flow curve from a text file or a workbook.

    Args:
        path: The file.
        curve: Which of several curves to read: a number from 1, part of a name, or "1,2" to pool.
        columns: What the columns hold, as in "rate,viscosity[cP]". By default their names tell.
        decimal: The decimal mark, "." or ",". By default it is inferred.
    """
    with located(path):
        found = _find_curves(Path(path), columns, decimal)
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
    """Return a numbered line for each flow curve in a file. The options are `read_curve`'s."""
    with located(path):
        return _listing(_find_curves(Path(path), columns, decimal))


def _find_curves(path: Path, columns: str | None, decimal: str | None) -> list[_Candidate]:
    """Return the file's sweeps of the shear rate or, if it has none, all its curves."""
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark is '.' or ',', not {decimal!r}")
    stated = parse_columns(columns) if columns else None
    repeat = columns.count(",") + 1 if columns and "=" not in columns else 0
    sheets = read_sheets(path)
    found = list(_read_tables(sheets, stated, repeat, decimal))
    if not found:
        guessed = list(_read_tables(sheets, parse_columns("rate,stress"), 2, decimal))
        listing = "" if stated or len(guessed) < 2 else _listing(guessed)
        raise InputError(
            explain_no_curve(sheets, stated)
            + (listing and f"\nRead in pairs it holds these, for --curve NUMBER:\n{listing}")
        )
    return [entry for entry in found if entry.is_sweep] or found


def _read_tables(
    sheets: list[Sheet], stated: list[Column] | None, repeat: int, decimal: str | None
) -> Iterator[_Candidate]:
    for table in (table for sheet in sheets for table in find_tables(sheet, stated, repeat)):
        try:
            curve = read_points(table, decimal)
            yield _Candidate(table.name, curve, _is_sweep(curve, table))
        except InputError as error:
            yield _Candidate(table.name, error, not isinstance(error, NoPoints))


def _pick(found: list[_Candidate], choice: int | str | None) -> list[_Candidate]:
    """Return the curves that `choice` names, or refuse it with a list of those on offer."""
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


def _listing(found: list[_Candidate]) -> str:
    lines = []
    for number, entry in enumerate(found, 1):
        about = str(entry.curve)
        if isinstance(entry.curve, FlowCurve):
            rate = entry.curve.rate
            about = f"{len(rate)} points, shear rate {rate[0]:.3g} to {rate[-1]:.3g}"
        lines.append(f"  {number:2}  {entry.name} ({about})")
    return "\n".join(lines)


def _is_sweep(curve: FlowCurve, table: CurveTable) -> bool:
    """Return whether a curve is a steady sweep of rates, and not a hold, rest or oscillation."""
    low, high = np.percentile(curve.rate, [20, 80])
    mostly_usable = not table.alone or 2 * len(curve.rate) > len(table.rows)
    steady = mostly_usable and not _TRANSIENT.search(curve.name)
    return bool(steady and high > 1.1 * low and len(curve.rate) > 2)
