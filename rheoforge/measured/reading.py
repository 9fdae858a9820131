"""Lists the flow curves in a file, and reads the one that the user picks."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rheoforge.errors import InputError, located
from rheoforge.measured.capillary import capillary_curves
from rheoforge.measured.columns import Column, parse_columns
from rheoforge.measured.flow_curve import FlowCurve, NoPoints, read_points, table_decimal_mark
from rheoforge.measured.sheets import Sheet, read_sheets
from rheoforge.measured.steps import (
    is_oscillatory,
    point_temperatures,
    split_tests,
    temperature_warnings,
)
from rheoforge.measured.tables import CurveTable, explain_no_curve, find_tables
from rheoforge.measured.temperatures import Temperatures, in_kelvin

_TRANSIENT = re.compile(r"peak hold|creep|relaxation|time sweep|stress growth|oscill", re.I)
_CALIBRATION = re.compile(r"[ck]alibr|standard|referen[cz]", re.I)
_NO_COLUMNS = "no columns of a flow curve"
_MAX_NAMED = 6  # how many of the tables that were passed over a message names


@dataclass(frozen=True)
class _Candidate:
    """A curve, or the error from reading it, which is raised only if the user picks it."""

    name: str
    curve: FlowCurve | InputError
    objection: str = ""  # why it is not a steady sweep of the shear rate
    doubtful: bool = False  # whether it may be a flow curve after all
    is_apparent: bool = False  # whether its stress or viscosity lacks a capillary's corrections
    temperatures: Temperatures | None = None
    drift: tuple[str, ...] = ()  # warnings that hold unless each point keeps its temperature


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
    return _read(path, curve, columns, decimal, with_temperature=False)


def read_isotherms(
    path: str | os.PathLike[str],
    curve: int | str | None = None,
    columns: str | None = None,
    decimal: str | None = None,
) -> FlowCurve:
    """Read as `read_curve` does, but give each point its temperature, where the file has one.

    Curves that differ in temperature are pooled, unless `curve` chooses among them.
    """
    return _read(path, curve, columns, decimal, with_temperature=True)


def _read(
    path: str | os.PathLike[str],
    curve: int | str | None,
    columns: str | None,
    decimal: str | None,
    with_temperature: bool,
) -> FlowCurve:
    with located(path):
        offered, others = _find_curves(Path(path), columns, decimal)
        is_series = with_temperature and curve is None and _differ_in_temperature(offered)
        picked = offered if is_series else _pick(offered, others, curve)
        curves = []
        for entry in picked:
            if isinstance(entry.curve, InputError):
                raise entry.curve
            curves.append(entry.curve)
        heat_notes: list[str] = []
        kelvin, heat_warnings = None, [w for e in picked for w in e.drift]
        if with_temperature and (scales := [e.temperatures for e in picked if e.temperatures]):
            if bare := [entry.name for entry in picked if not entry.temperatures]:
                raise InputError(f"{bare[0]!r} has no temperature, though other chosen curves do")
            kelvin, heat_notes, heat_warnings = in_kelvin(scales)
    others = [entry for entry in others if entry is not picked[0]]
    notes = [note for part in curves for note in part.notes] + heat_notes
    warnings = [warning for part in curves for warning in part.warnings] + heat_warnings
    if is_series and len({re.sub(r"[\W\d]", "", entry.name) for entry in picked}) > 1:
        names = ", ".join(repr(entry.name) for entry in picked[:_MAX_NAMED])
        warnings.append(f"took {names} to be one fluid; if they are not, choose as in --curve 1,2")
    if others:
        notes.append(_passed_over(others))
        suspects = [e for e in others if e.doubtful or _CALIBRATION.search(picked[0].name)]
        if curve is None and suspects:
            warnings.append(
                f"read {picked[0].name!r} and {_passed_over(suspects)}; "
                "choose with --curve NAME, and --columns if need be"
            )
    return FlowCurve(
        np.concatenate([part.rate for part in curves]),
        np.concatenate([part.stress for part in curves]),
        " and ".join(part.name for part in curves),
        tuple(dict.fromkeys(notes)),
        tuple(f"{path}: {warning}" for warning in dict.fromkeys(warnings)),
        all(part.in_si for part in curves),
        kelvin,
    )


def list_curves(
    path: str | os.PathLike[str], columns: str | None = None, decimal: str | None = None
) -> tuple[str, str]:
    """Return a numbered line for each flow curve in a file, and which tables were passed over.

    The options are `read_curve`'s.
    """
    with located(path):
        offered, others = _find_curves(Path(path), columns, decimal)
    return _listing(offered), _passed_over(others)


def _differ_in_temperature(found: list[_Candidate]) -> bool:
    """Return whether each readable curve is at a temperature of its own."""
    readable = [entry.temperatures for entry in found if isinstance(entry.curve, FlowCurve)]
    middles = sorted(float(np.median(own.values)) for own in readable if own)
    return len(middles) == len(readable) > 0 and bool((np.diff(middles) > 0.3).all())


def _find_curves(
    path: Path, columns: str | None, decimal: str | None
) -> tuple[list[_Candidate], list[_Candidate]]:
    """Return the curves on offer, and the file's other tables.

    The sweeps of the shear rate are on offer or, if the file has none, all its curves.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark is '.' or ',', not {decimal!r}")
    stated = parse_columns(columns) if columns else None
    repeat = columns.count(",") + 1 if columns and "=" not in columns else 0
    sheets = read_sheets(path)
    found = list(_read_tables(sheets, stated, repeat, decimal))
    curves = [entry for entry in found if entry.objection != _NO_COLUMNS]
    # A file that also holds a finished curve has been corrected by its instrument.
    if not stated and all(entry.is_apparent for entry in curves):
        raw = capillary_curves(sheets, decimal)
        try:
            if corrected := [_Candidate(name, own, temperatures=heat) for name, own, heat in raw]:
                return corrected, []
        except InputError as error:
            if not curves:
                raise
            uncorrected = f"the pressures are not used, so nothing is corrected: {error}"
            curves = [_with_warning(entry, uncorrected) for entry in curves]
    if not curves:
        pairs = _read_tables(sheets, parse_columns("rate,stress"), 2, decimal)
        guessed = [entry for entry in pairs if entry.objection != _NO_COLUMNS]
        cause = explain_no_curve(sheets, stated)
        listing = _listing(guessed) if "--columns" in cause and len(guessed) > 1 else ""
        raise InputError(
            cause + (listing and f"\nRead in pairs it holds these, for --curve NUMBER:\n{listing}")
        )
    offered = [entry for entry in curves if not entry.objection]
    if offered:
        return offered, [entry for entry in found if entry.objection]
    return curves, [entry for entry in found if entry.objection == _NO_COLUMNS]


def _with_warning(entry: _Candidate, warning: str) -> _Candidate:
    if isinstance(entry.curve, InputError):
        return entry
    return replace(entry, curve=replace(entry.curve, warnings=(*entry.curve.warnings, warning)))


def _read_tables(
    sheets: list[Sheet], stated: list[Column] | None, repeat: int, decimal: str | None
) -> Iterator[_Candidate]:
    for table in (table for sheet in sheets for table in find_tables(sheet, stated, repeat)):
        if not table.columns:
            yield _Candidate(
                table.name, InputError(f"{table.name!r} has {_NO_COLUMNS}"), _NO_COLUMNS
            )
            continue
        mark = decimal or table_decimal_mark(table)
        is_apparent = all(c.is_apparent for kind, c in table.columns.items() if kind != "rate")
        for test in split_tests(table, mark):
            entry = replace(_read_test(test, mark), is_apparent=is_apparent)
            if isinstance(entry.curve, FlowCurve):
                heat = point_temperatures(test, mark, entry.curve.lines)
                entry = replace(
                    entry, temperatures=heat, drift=(*temperature_warnings(test, mark),)
                )
            yield entry


def _read_test(table: CurveTable, mark: str | None) -> _Candidate:
    """Read one test, and judge whether it is a steady sweep and not a hold, rest or oscillation."""
    objection = "oscillatory" if is_oscillatory(table) else ""
    try:
        curve = read_points(table, mark)
    except InputError as error:
        return _Candidate(
            table.name, error, "no points" if isinstance(error, NoPoints) else objection
        )
    warnings = list(curve.warnings)
    if objection:
        warnings.append(f"{table.name!r} is an oscillatory test; a flow curve needs steady shear")
    curve = replace(curve, warnings=tuple(warnings))
    if objection or _TRANSIENT.search(table.name):
        return _Candidate(table.name, curve, objection or "transient")
    rate = curve.rate
    low, high = np.percentile(rate, [20, 80])
    # A long hold may hide a short sweep, but the start-up of a hold is no sweep.
    levels = np.unique(np.round(np.log(rate[len(rate) // 5 :]) / np.log(1.25)))
    if len(rate) <= 2:
        objection = "too few points"
    elif table.alone and 2 * len(rate) <= len(table.rows):
        objection = "mostly unusable rows"
    elif high <= 1.1 * low and len(levels) < 4:
        objection = "mostly one shear rate"
    return _Candidate(table.name, curve, objection, bool(rate.max() > 2 * rate.min()))


def _pick(
    found: list[_Candidate], others: list[_Candidate], choice: int | str | None
) -> list[_Candidate]:
    """Return the curves that `choice` names, or refuse it with a list of those on offer.

    The `others`, which were passed over, answer only to their names.
    """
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
            named = named or [entry for entry in others if text in entry.name.casefold()]
        elif not named:  # a number past the end of the list may be a temperature
            named = [e for e in found if re.search(rf"(?<![0-9.-]){text} (°|K\b)", e.name)]
        if len(named) == 1:
            return named
        problem = f"{choice!r} names {len(named) or 'none'} of its curves; pick a number"
    raise InputError(f"{problem}:\n{_listing(found)}\n{_passed_over(others)}".rstrip())


def _listing(found: list[_Candidate]) -> str:
    lines = []
    for number, entry in enumerate(found, 1):
        about = str(entry.curve)
        if isinstance(entry.curve, FlowCurve):
            rate = entry.curve.rate
            about = f"{len(rate)} points, shear rate {rate[0]:.3g} to {rate[-1]:.3g}"
        lines.append(f"  {number:2}  {entry.name} ({about})")
    return "\n".join(lines)


def _passed_over(others: list[_Candidate]) -> str:
    """Name the tables that are not on offer, each with the reason, or return "" for none."""
    named = [f"{entry.name!r} ({entry.objection})" for entry in others[:_MAX_NAMED]]
    more = f" and {len(others) - _MAX_NAMED} more" if len(others) > _MAX_NAMED else ""
    return f"passed over {', '.join(named)}{more}" if others else ""
