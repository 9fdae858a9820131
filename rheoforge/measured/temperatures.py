"""Finds the temperature of measured points, in a column or in a curve's label."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import InputError, excerpt
from rheoforge.formula.units import to_si

TEMPERATURE = re.compile(
    r"(?i:temp(?!s\b|o\b)|温度|температура|^t[\W_]+(in )?(c|k|f|deg ?[cf])\W*$)|[°º][CF]\W*$|^T$"
)
_UNIT = re.compile(
    r"(?:(?<![^\W\d_])|(?<=deg))([CFK])(?![^\W_])|(c)(?:elsius|entigrade)|(f)ahrenheit|(k)elvin",
    re.I,
)
_LABEL = re.compile(
    r"(?<![0-9.,])((?:(?<!\w)-)?[0-9]+(?:[.,][0-9]+)?) ?"
    r"(?:(?:°|º|deg) ?([CF])|(?:(?<=[0-9]{2})|(?<=[0-9]{2} ))([CFK]))(?![^\W_])"
)
_SYMBOLS = {"C": "°C", "F": "°F", "K": "K"}
_COLDEST_LIQUID = 200.0  # in kelvin; a rheometer's lower reading is on another scale


@dataclass(frozen=True)
class Temperatures:
    """The temperatures (points,) of a curve as the file gives them, and where it does."""

    values: Floats
    unit: str  # "°C", "°F" or "K", or "" if the file gives none
    source: str


def unit_in(text: str) -> str:
    """Return the unit of temperature that a heading or a cell names last, or ""."""
    found = _UNIT.findall(unicodedata.normalize("NFKC", text.replace("º", "°")))
    return _SYMBOLS["".join(found[-1]).upper()] if found else ""


def labelled(text: str) -> tuple[float, str] | None:
    """Return the last temperature in a label such as "PP at 190 °C" with its unit, if any."""
    for number, *units in _LABEL.findall(text.replace("℃", "°C").replace("℉", "°F"))[::-1]:
        value, unit = float(number.replace(",", ".")), _SYMBOLS["".join(units)]
        if unit != "K" or value >= _COLDEST_LIQUID:  # "PEG 35K" is a molar mass
            return value, unit
    return None


def in_kelvin(parts: Sequence[Temperatures]) -> tuple[Floats, list[str], list[str]]:
    """Join the temperatures of several curves, in kelvin. Also return notes and warnings."""
    warnings = []
    if bare := [part for part in parts if not part.unit]:
        lowest = min(part.values.min() for part in bare)
        if lowest >= _COLDEST_LIQUID:
            raise InputError(
                f"the temperature in {bare[0].source} has no unit, and {lowest:g} may be in °C "
                f"or in K; put the unit in its heading, as in {excerpt('Temperature [°C]')}"
            )
        warnings.append(
            f"the temperature in {bare[0].source} has no unit; {lowest:g} is too low for K, so it "
            "is read as °C; if it is in °F, put that in its heading"
        )
    kelvin = np.concatenate([to_si(part.values, part.unit or "°C") for part in parts]).round(9)
    if kelvin.min() <= 0:
        raise InputError(f"a temperature in {parts[0].source} is not above absolute zero")
    notes = [
        f"T from {part.source}, in {part.unit or '°C'}" + ", converted to K" * (part.unit != "K")
        for part in parts
    ]
    return kelvin, notes, warnings


def levels(values: Floats, gap: float) -> Floats:
    """Replace each value by the median of its group. Groups lie at least `gap` apart."""
    order = np.argsort(values)
    result = np.empty(len(values))
    for group in np.split(order, np.flatnonzero(np.diff(values[order]) >= gap) + 1):
        result[group] = np.median(values[group])
    return result
