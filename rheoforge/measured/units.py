"""Converts a unit, as people and instruments write it, to a factor. Pint defines the units.

A user's text never reaches pint's parser of expressions, which would evaluate 9^9^9. It is cut
into names with one-digit powers, and pint is asked about one name at a time. Loose spellings such
as "kg/m s" have several readings, and the dimension that is wanted decides among them.
"""

from __future__ import annotations

import functools
import re
import unicodedata
from collections.abc import Iterator
from typing import cast

from rheoforge.errors import InputError, excerpt
from rheoforge.formula.units import registry

# A unit's powers of the base units. The radian counts as one, so rad/s is not 1/s.
_Dimension = frozenset[tuple[str, float]]
_Reading = tuple[float, _Dimension]  # a factor to SI, and a dimension

_MAX_LENGTH = 48
_MAX_TERMS = 6
_TERM = re.compile(
    r"(?P<slash>/ ?)?(?:(?:10 ?\^ ?|10(?=-)|1[eE])(?P<decade>[-+]?[0-9]{1,2})"
    r"|(?P<number>10{0,9}|0\.0{0,8}1)|(?P<name>[^\W\d_]+)(?: ?\^? ?(?P<power>[-+]?[1-4]))?)"
    r"(?![0-9^]|\.[0-9]) ?"
)
# Words that pint lacks or reads otherwise. A pound may be a mass or a force, and D a day or a dyne.
_SPELLINGS = {
    **dict.fromkeys(("cp", "cps", "cpoise"), ("cP",)),
    **dict.fromkeys(("lb", "lbs"), ("lb", "lbf")),
    **{"p": ("P",), "n": ("N",), "mn": ("mN",), "d": ("day", "dyn"), "y": ("year",)},
    **{"at": (), "hz": ()},  # the first is a plain word, and the second counts cycles
}
_PREFIXES_IN_USE = ("", "nano", "micro", "milli", "centi", "deci", "hecto", "kilo", "mega", "giga")


def conversion_factor(text: str, target: str) -> float | None:
    """Return how many of the unit `target` make the unit `text`, or None if that is no such unit.

    The text may hold a power of ten, as "10^3 Pa s" and "lbf/100 ft2" do.
    """
    if len(text) > _MAX_LENGTH:
        return None
    plain = _plain_spelling(text)
    if plain == target:  # this spares most files the second that pint takes to start
        return 1.0
    readings = _readings(plain)
    if not readings:
        return None
    dimension, size = next(iter(_readings(target).items()))
    if dimension not in readings:
        return None
    if re.search(r"\b(MPA|Mpa|mpa(?![\W_]*s))", text):
        raise InputError(f"the unit {excerpt(text)} may be milli- or megapascals; write mPa or MPa")
    return float(f"{readings[dimension] / size:.15g}")  # without pint's rounding errors


def _plain_spelling(text: str) -> str:
    """Rewrite a unit with a space for each product, ^ for each power and / for each quotient."""
    text = re.sub(r"(?<=[0-9])(?=[⁻⁰¹²³⁴-⁹])", "^", text)
    text = unicodedata.normalize("NFKC", text).replace("μ", "u").replace("**", "^")
    text = re.sub(r"[−–]", "-", text).replace("⁄", "/").replace("Â·", " ")
    text = re.sub(r"(?i)(?<![a-z])(per|reciprocal)[ _]?|^1_(?=[a-z])", "/", text)
    text = re.sub(r"(?i)[^\w/^%°.+-]|_|\.(?![0-9])|-(?![0-9])", " ", text)
    text = re.sub(r"\b([mkM]|(?i:milli|centi|kilo|mega)) +(?=(?i:pa|poise))", r"\1", text)
    text = re.sub(r"(?i)\b([umcdhkg]?)pa(?=(s|sec)?\b)", _pascal, text)
    return " ".join(text.split())


def _pascal(match: re.Match[str]) -> str:
    """Spell a multiple of the pascal in its proper case, and part it from a following second."""
    prefix = match[1] if match[1] == "M" else match[1].lower().replace("g", "G")
    return f"{prefix}Pa "


@functools.lru_cache(maxsize=1024)
def _readings(plain: str) -> dict[_Dimension, float]:
    """Return the factor to SI for each dimension that a unit may have, the most literal first."""
    terms: list[re.Match[str]] = []
    while (end := terms[-1].end() if terms else 0) < len(plain):
        term = _TERM.match(plain, end)
        if not term or len(terms) == _MAX_TERMS:
            return {}
        terms.append(term)
    if not any(term["name"] for term in terms):
        return {}
    readings: dict[_Dimension, float] = {frozenset(): 1.0}
    divided = False
    for term in terms:
        # A slash may reach past its own term, and "N_m2" and "s1" have lost a slash or a sign.
        signs: tuple[int, ...] = (-1,) if term["slash"] else (-1, 1) if divided else (1,)
        if signs == (1,) and re.fullmatch(r"(?i)(\w*[sm]|sec|min) ?[12] ?", term[0]):
            signs = (1, -1)
        divided = divided or bool(term["slash"])
        options = [option for sign in signs for option in _term_readings(term, sign)]
        before, readings = readings, {}
        for dimension, factor in before.items():
            for option in options:
                size, product = _multiply((factor, dimension), option, 1)
                readings.setdefault(product, size)
    return readings


def _term_readings(term: re.Match[str], sign: int) -> Iterator[_Reading]:
    """Yield the meanings of a power of ten, or of a word with its power."""
    if not term["name"]:
        yield float(term["number"] or f"1e{term['decade']}") ** sign, frozenset()
        return
    word, power = term["name"], int(term["power"] or 1)
    for unit in _named_units(word):
        yield _multiply((1.0, frozenset()), unit, sign * power)
    # Seconds and lengths are often run together with the name before them, as in "Nsm-2".
    for ending in ("s", "sec", "m", "cm", "mm"):
        stem = word[: -len(ending)]
        if stem and len(word) <= 8 and word.lower().endswith(ending):
            for first in _term_readings(next(_TERM.finditer(stem)), sign):
                yield _multiply(first, _named_units(ending)[0], sign * power)


@functools.lru_cache(maxsize=1024)
def _named_units(word: str) -> list[_Reading]:
    """Return the units that one word may name."""
    from pint.util import to_units_container

    # Lowering the case of a short symbol would turn mega into milli.
    cases = (word,) if len(word) == 2 and word[0] == "M" else (word, word.lower())
    spellings = ("MN",) if word == "MN" else _SPELLINGS.get(word.lower(), cases)
    units = []
    for spelling in spellings:
        for prefix, name, _ in registry().parse_unit_name(spelling)[:1]:
            if prefix in _PREFIXES_IN_USE:  # PP is a polymer, and not a petapoise
                factor, base = registry().get_base_units(prefix + name, check_nonmult=False)
                powers = frozenset(to_units_container(base).items())
                units.append(cast(_Reading, (factor, powers)))
    return units


def _multiply(first: _Reading, second: _Reading, power: int) -> _Reading:
    """Return the first unit times a power of the second."""
    powers = dict(first[1])
    for base, exponent in second[1]:
        powers[base] = powers.get(base, 0) + power * exponent
    return first[0] * second[0] ** power, frozenset(item for item in powers.items() if item[1])
