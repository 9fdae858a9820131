"""Finds the unit in a column's heading, among remarks such as a sample's name.

A heading is the column's name, then the cells between that and its numbers.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from rheoforge.errors import InputError, excerpt
from rheoforge.measured.units import conversion_factor

BRACKETS = re.compile(r"\[([^\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)")
LOGARITHM = re.compile(r"(?<![a-z])(log|lg|ln)(10|2|e)?(?![a-z])|^log(?=visc|eta|shear)", re.I)

_MAX_LENGTH = 120
_MAX_WORDS = 12
_LIKE_A_UNIT = re.compile(
    r"(?<![a-z])([a-z]?pa(\W?s)?|[a-z]*poise|[cm]?st|[a-z]*stokes|rpm|rps|rev|rad|k?hz|torr|atm"
    r"|[km]?bar|ps[if]|cps?|lbf?|dyn|kgf?|s|sec|min|(?-i:[a-z]{1,2})-[12])(?![a-z0-9])"
    r"|\b1/|[a-z]/([a-z]{1,2}\^?[23]|[cm]?m\b)|[a-z]\^",
    re.I,
)
# Alone in brackets, these are units too: a quotient, and symbols such as tsf, kN and KU.
_LIKE_A_SYMBOL = re.compile(r".*[/·*^].*|%|[^\W\dA-Zaeiouy]{2,4}|[a-z]+[A-Z][a-z]*|[A-Z]{1,2}U")
_REMARK = re.compile(
    r"up|down|step|mean|avg|exp|raw|data|true|meas(ured)?|app(arent)?|corr(ected)?|calc|wall|set"
    r"|si|[-1]?|a\.?u\.?|[-+0-9., ]+(°?[CFK]|\w* ?%)?",
    re.I,
)
_CONDITION = re.compile(r"((?<![a-z])(at|after|bei)|@)[ _]*[-0-9.]+ ?[^\s_,()\[\]]*", re.I)
_TIMES = re.compile(r"((?<![a-z])x|×|(?<!\*)\*)\s*(10|1e|0[.,]0*1)[-+^0-9]*|^10+ ?[x×*]", re.I)
_FACTOR = re.compile(
    r"10 ?(\^|\*\*)\S*|(?<![\w.-])(10-|1?e[-+]|1e)[0-9]{1,2}(?![\w.-])|/ ?10+\b|thousand|million",
    re.I,
)


def heading_unit(heading: Sequence[str], name_length: int, si: str) -> tuple[str, float] | None:
    """Return a heading's unit as written and its factor to the unit `si`, or None if it has none.

    The first `name_length` characters name the quantity. Whatever looks like a unit or a factor,
    and cannot be converted, is refused.
    """
    name, *below = _cells(heading)
    whole = " ".join((name, *below)).strip()
    if LOGARITHM.search(whole):
        raise InputError(f"{excerpt(whole)} holds logarithms, which are not read")
    pieces = [*_set_apart(heading), BRACKETS.sub(" ", name[name_length:])]
    units = [unit for piece in pieces if (unit := _unit_among_words(piece, si))]
    rest = whole
    for text, _ in units:
        rest = rest.replace(text, " ")
    if factor := _TIMES.search(whole) or _FACTOR.search(rest):
        raise InputError(
            f"the factor {excerpt(factor[0])} in {excerpt(whole)} may multiply the quantity "
            "or its unit"
        )
    # Beside a plain unit, "P" and "S1" name samples, and "10 bar" is a condition of the test.
    units = [unit for unit in units if not re.fullmatch(r".(-?1)?|10+ .*", unit[0])] or units
    if len({factor for _, factor in units}) > 1:
        raise InputError(f"{excerpt(whole)} names two units")
    if units:
        return units[0]
    for piece in filter(None, pieces):
        is_symbol = piece in remarks_in(heading) and (
            _LIKE_A_SYMBOL.fullmatch(piece)
            or (re.fullmatch("[a-z]{4,}", piece) and f"[{piece}]" in whole)
        )
        if is_symbol or _LIKE_A_UNIT.search(_CONDITION.sub(" ", piece).strip()):
            raise InputError(
                f"{excerpt(piece.strip(' _,'))} is not a known unit that converts to {si}"
            )
    return None


def remarks_in(heading: Sequence[str]) -> list[str]:
    """Return the words that stand in a unit's place, but for those that plainly are no unit."""
    return [piece for piece in _set_apart(heading) if not _REMARK.fullmatch(piece)]


def _cells(heading: Sequence[str]) -> list[str]:
    """Return a heading's cells, cut short, with no brackets round a power."""
    return [re.sub(r"\^\((-?[0-9]+)\)", r"^\1", cell[:_MAX_LENGTH]) for cell in heading] or [""]


def _set_apart(heading: Sequence[str]) -> list[str]:
    """Return the texts that stand in brackets after a column's name, or in the cells below it."""
    name, *below = _cells(heading)
    bracketed = ["".join(found) for found in BRACKETS.findall(name)]
    cells = [cell[1:-1] if BRACKETS.fullmatch(cell) else cell for cell in below]
    return [text.strip() for text in bracketed + cells]


def _unit_among_words(text: str, si: str) -> tuple[str, float] | None:
    """Return the longest run of words that is a unit, unless it is part of another unit."""
    text = _CONDITION.sub(" ", text).rstrip()
    words = list(re.finditer(r"[^\s_,;]+", text))[:_MAX_WORDS]
    # A slash may only part the name from its unit, as in "viscosity/Pa s".
    starts = [word.start() + skip for word in words for skip in range(1 + (word[0][0] == "/"))]
    runs = [(start, word.end()) for start in starts for word in words if start < word.end()]
    for start, end in sorted(runs, key=lambda run: run[0] - run[1]):
        run = text[start:end].strip()
        # After a name, a plain number is more likely a sample's than a factor.
        if start and re.match(r"[0-9.]+[ _](?!s$)", run):
            continue
        # In "in Pa" and "/ 10^3 Pa", the first word is no inch and the slash divides nothing.
        if re.match(r"(?i)in[ _]|/ ?[0-9]", run):
            continue
        if factor := conversion_factor(run, si):
            before, after = text[:start], text[end:]
            divided = after.lstrip().startswith(("/", "per ")) or re.search(r"\w */ *$", before)
            if _LIKE_A_UNIT.search(f"{before} {after}".strip()) or (divided and text[0].isalpha()):
                return None
            return run, factor
    return None
