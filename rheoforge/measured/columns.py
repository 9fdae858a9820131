"""Recognises from a column's heading which quantity it holds, and in which unit."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from rheoforge.errors import InputError, did_you_mean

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
    r"|extension|elongation|amplitude|\b(log|lg|ln|std|stdev|sd|dev|deviation|err|error|fit|fitted"
    r"|model|uncertainty|constant|relaxation|sweep|ramp|vs|versus|against)\b|sinus|waveform"
)
_PREFIXES = {"": 1.0, "u": 1e-6, "m": 1e-3, "c": 1e-2, "d": 0.1, "h": 1e2, "k": 1e3, "g": 1e9}
_PSI = 4.4482216152605 / 0.0254**2
# Units are keyed in lower case, with only their letters, digits and slashes.
_STRESS = {
    **{f"{prefix}pa": factor for prefix, factor in _PREFIXES.items()},
    **dict.fromkeys(("n/m2", "nm2", "pascal", "pascals"), 1.0),
    **dict.fromkeys(("dyn/cm2", "dyne/cm2", "dynes/cm2", "d/cm2", "dyncm2"), 0.1),
    **dict.fromkeys(("lb/100ft2", "lbf/100ft2"), _PSI / 14400),
    **dict.fromkeys(("lb/ft2", "lbf/ft2"), _PSI / 144),
    **{"bar": 1e5, "mbar": 1e2, "psi": _PSI, "n/mm2": 1e6},
}
_UNITS = {
    "stress": _STRESS,
    "viscosity": {
        **{name + second: factor for name, factor in _STRESS.items() for second in ("s", "sec")},
        **dict.fromkeys(("cp", "cps", "cpoise", "centipoise", "mns/m2"), 1e-3),
        **dict.fromkeys(("p", "poise", "dyns/cm2"), 0.1),
        **dict.fromkeys(("ns/m2", "nsm2", "kg/ms", "kg/m/s", "kgm1s1"), 1.0),
    },
    "rate": {
        form.format(name): 1 / seconds
        for names, seconds in (
            (("s", "sec", "second"), 1.0),
            (("min",), 60.0),
            (("h", "hr"), 3600.0),
            (("a", "yr", "year"), 365.25 * 86400),
        )
        for name in names
        for form in ("1/{}", "/{}", "{}1", "per{}")
    },
}
_BRACKETS = re.compile(r"\[([^\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)")
_LIKE_A_UNIT = re.compile(r"[/·*^]|pa\b|pa\W?s\b|poise|\b(c?st|rpm|hz|torr|atm|s)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    """A column of shear rates, shear stresses or viscosities. `index` counts from zero."""

    index: int
    kind: str  # "rate", "stress" or "viscosity"
    heading: tuple[str, ...] = ()  # its name, then the cells between that and its numbers
    stated_unit: str = ""  # from the user's list of columns; it overrides the heading

    def unit(self) -> tuple[str, float] | None:
        """Return the unit as written and its factor to SI, or None if the file gives no unit."""
        if self.stated_unit:
            certain, possible = [self.stated_unit], []
        else:
            name, *below = self.heading or ("",)
            possible = ["".join(found) for found in _BRACKETS.findall(name)] + below
            certain = [text for text in possible if _LIKE_A_UNIT.search(text)]
            possible += [name[cut.end() :] for cut in re.finditer(r"[\s_/,]+", name)]
        # Text that looks like a unit must be a known one; other text may be a mere remark.
        for text in certain + possible:
            if factor := _si_factor(self.kind, text):
                return text.strip("[]() "), factor
        if certain:
            raise InputError(
                f"column {self.index + 1}: {certain[0]!r} is not a known unit of {self.kind}; "
                f"state one, as in --columns 'rate[1/s]=1,viscosity[mPa s]=2'"
            )
        return None


def kind_of(heading: str) -> str | None:
    """Return "rate", "stress" or "viscosity" if the heading names one of them, or else None."""
    if len(heading) > 80 or heading.endswith(":") or re.search(r"(η|eta)\s*[*']", heading):
        return None
    text = unicodedata.normalize("NFKD", heading.casefold().replace("ɣ", "γ"))
    text = "".join(c for c in text.replace("\u0307", "dot") if not unicodedata.combining(c))
    if _OTHER_QUANTITY.search(text.replace("_", " ")):
        return None
    name = unicodedata.normalize("NFC", _BRACKETS.sub(" ", text))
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


def _si_factor(kind: str, text: str) -> float | None:
    """Return the factor from a unit to SI, or None if it is no known unit of this kind.

    Letter case is ignored, except that it must tell millipascals from megapascals.
    """
    text = re.sub(r"^in\s", "", unicodedata.normalize("NFKC", text).strip("[]() "))
    key = re.sub(r"[^A-Za-z0-9/]", "", text.replace("μ", "u").replace("_per_", "/"))
    factor = _UNITS[kind].get("1/s" if text == "1_s" else key.lower())
    if factor and key.lower().startswith("mpa") and not key.startswith("mP"):
        if key.startswith("MPa"):
            return 1e6
        if not (kind == "viscosity" and key.startswith("m")):
            raise InputError(
                f"the unit {text!r} may be milli- or megapascals; write mPa or MPa, "
                f"or state it, as in --columns 'rate=1,{kind}[m{SI[kind]}]=2'"
            )
    return factor
