"""Recognises from a column's heading which quantity it holds, and which columns to use."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from rheoforge.errors import InputError, did_you_mean, excerpt
from rheoforge.measured.headings import BRACKETS, LOGARITHM, heading_unit
from rheoforge.measured.units import conversion_factor

SI = {"rate": "1/s", "stress": "Pa", "viscosity": "Pa s"}

# These are matched against a heading in lower case, with no accents and a space between words.
_NAMES = {
    "viscosity": r"viscos|viskos|\bvisco?\b|粘度|黏度|вязкость|^(eta|η|mu|μ)( |$)",
    "rate": r"(shear|strain|shr) ?rate|^(rate|sr|d|γ|gamma|gp)$|^rate \d|^(g|gamma|γ) ?dot"
    r"|^dot ?gamma|scher(rate|geschw|gefalle)|(gradient|taux|vitesse) de (cisaillement|vitesse)"
    r"|(velocidad|tasa|taxa|velocita|gradiente) d[ei] (ci[sz]al|corte|taglio|deforma)"
    r"|剪切速率|せん断速度|скорость сдвига",
    "stress": r"stress|(schub|scher)spannung|contrainte|esfuerzo|tensao|sforzo|tension de"
    r"|^(tau|τ|sigma|σ|ss)( |$)|应力|応力|напряжение",
}
# These words mark a related quantity that must not be used, such as a normal stress.
_OTHER_QUANTITY = re.compile(
    r"normal|oscill|complex|komplex|yield|axial|kinemat|relativ|specific|intrinsic|reduced|ratio\b"
    r"|extension|elongation|amplitude|\b(std|stdev|sd|dev|deviation|err|error|fit|fitted"
    r"|model|uncertainty|constant|relaxation|sweep|ramp|vs|versus|against)\b|sinus|waveform"
)
_APPARENT = re.compile(r"apparent|aparente|scheinbar|uncorr|unkorr|(?<![a-z])app?(?![a-z])", re.I)
_CORRECTED = re.compile(r"(?<![a-z])(corr|korr|true|wahre|rabinow|weissenberg|bagley)", re.I)
# These mark what the instrument was asked for, or a second record of what it measured.
_SECONDARY = re.compile(r"\(step\)|\b(set|setpoint|target|nominal|command(ed)?|soll)\b", re.I)


@dataclass(frozen=True)
class Column:
    """A column of shear rates, shear stresses or viscosities. `index` counts from zero."""

    index: int
    kind: str  # "rate", "stress" or "viscosity"
    heading: tuple[str, ...] = ()  # its name, then the cells between that and its numbers
    stated_unit: str = ""  # from the user's list of columns; it overrides the heading

    @property
    def title(self) -> str:
        """Return the column's name, or "" if it has none."""
        return self.heading[0] if self.heading else ""

    @property
    def is_apparent(self) -> bool:
        """Return whether the name says that the values lack a correction."""
        return bool(_APPARENT.search(self.title))

    @property
    def is_corrected(self) -> bool:
        """Return whether the name says that the values are corrected."""
        return bool(_CORRECTED.search(self.title))

    def unit(self) -> tuple[str, float] | None:
        """Return the unit as written and its factor to SI, or None if the file gives no unit."""
        try:
            if not self.stated_unit:
                return heading_unit(self.heading, _name_length(self.title), SI[self.kind])
            if factor := conversion_factor(self.stated_unit, SI[self.kind]):
                return self.stated_unit, factor
            raise InputError(f"{excerpt(self.stated_unit)} is not a known unit of {self.kind}")
        except InputError as error:
            raise InputError(
                f"column {self.index + 1}, the {self.kind}: {error}; state the unit, "
                "as in --columns 'rate[1/s]=1,viscosity[10^-3 Pa s]=2'"
            ) from None


def kind_of(heading: str) -> str | None:
    """Return "rate", "stress" or "viscosity" if the heading names one of them, or else None."""
    if len(heading) > 80 or heading.endswith(":") or re.search(r"(η|eta)\s*[*']", heading):
        return None
    text = unicodedata.normalize("NFKD", heading.casefold().replace("ɣ", "γ"))
    text = "".join(c for c in text.replace("\u0307", "dot") if not unicodedata.combining(c))
    if _OTHER_QUANTITY.search(text.replace("_", " ")) or LOGARITHM.search(text):
        return None
    name = unicodedata.normalize("NFC", BRACKETS.sub(" ", text))
    name = re.sub(r"([\s_/,]+(in\s)?(1[/_]s|s\^?-1|per.s))$", "", name.strip())
    name = " ".join(re.findall(r"[^\W_]+", name))
    return next((kind for kind, pattern in _NAMES.items() if re.search(pattern, name)), None)


def parse_columns(text: str) -> list[Column]:
    """Read the user's list of columns: "rate,-,stress", or "rate[1/s]=3,viscosity[cP]=1"."""
    columns = []
    for place, item in enumerate(part.strip() for part in text.split(",")):
        if item in ("", "-"):
            continue
        match = re.fullmatch(r"(\w+)\s*(?:\[(.*)\])?\s*(?:=\s*([1-9][0-9]{0,3}))?", item)
        if not match:
            raise InputError(f"columns: cannot read {item!r}; write it as in stress[kPa]=3")
        kind = match[1].lower().removeprefix("shear_")
        if kind not in SI:
            raise InputError(f"columns: unknown quantity {match[1]!r}; {did_you_mean(kind, SI)}")
        columns.append(Column(int(match[3] or place + 1) - 1, kind, stated_unit=match[2] or ""))
    if not group_columns(columns) or len({column.index for column in columns}) < len(columns):
        raise InputError("columns: name two of rate, stress and viscosity, in different columns")
    return columns


def group_columns(columns: Sequence[Column]) -> list[dict[str, Column]]:
    """Split columns into curves, each a dict from kind to column with at least two entries.

    Curves may stand side by side, and may share a single column of rates.
    """
    groups: list[dict[str, Column]] = []
    for column in columns:
        if not groups or column.kind in groups[-1]:
            groups.append({})
        groups[-1][column.kind] = column
    rates = [column for column in columns if column.kind == "rate"]
    if len(rates) == 1:
        groups = [{**group, "rate": rates[0]} for group in groups]
    return [group for group in groups if len(group) >= 2]


def best_columns(columns: Sequence[Column]) -> list[Column]:
    """Return the named columns to use where several claim one quantity.

    A corrected value outranks a plain one, and that an apparent one or a set point. A column whose
    unit does not suit it, such as a strain named γ, ranks last.
    """
    kinds = [column.kind for column in columns]
    if len(kinds) <= 2:
        return list(columns)
    ranks = {column: _rank(column) for column in columns}
    viscosities = [column for column in columns if column.kind == "viscosity"]
    apparent_rates = [column for column in columns if column.kind == "rate" and column.is_apparent]
    if 0 < len(apparent_rates) < kinds.count("rate"):
        # An apparent viscosity is the stress over the apparent rate, and suits no other rate.
        if "stress" in kinds:
            ranks = {c: rank for c, rank in ranks.items() if c not in viscosities or rank == 3}
        elif all(column.is_apparent for column in viscosities):
            ranks |= dict.fromkeys(apparent_rates, 4)
    best = {
        kind: max(r for c, r in ranks.items() if c.kind == kind) for kind in {c.kind for c in ranks}
    }
    kept = [c for c, rank in ranks.items() if rank == best[c.kind] and (rank or c.kind != "rate")]
    # Curves that stand side by side must not lose their own rates and borrow a neighbour's.
    before, after = group_columns(columns), group_columns(kept)
    orphaned = any(
        group.get("rate") not in kept and any(column in kept for column in group.values())
        for group in before
    )
    side_by_side = len(before) > 1 and len(after) > 1 and kinds.count("rate") > 1
    return list(columns) if not after or (orphaned and side_by_side) else kept


def _rank(column: Column) -> int:
    """Rank a column from 0, for the wrong unit, to 3, for a corrected value."""
    try:
        unit = column.unit()
    except InputError:
        # A stress or a viscosity that is named in full stays, to be refused by name.
        if column.kind == "rate" or _name_length(column.title) <= len("sigma"):
            return 0
        unit = None
    is_strain = not unit and re.match(r"(γ|gamma)\s*($|[(\[])", column.title, re.I)
    if column.is_apparent or is_strain or _SECONDARY.search(column.title):
        return 1
    return 3 if column.is_corrected else 2


def _name_length(title: str) -> int:
    """Return how many characters at the start of a heading name the quantity."""
    ends = [word.end() for word in re.finditer(r"[^\s_/,(\[]+", title[:80])]
    return next((end for end in ends if kind_of(title[:end])), ends[0] if ends else 0)
