"""Converts a value with a unit, such as "5 cm^3/s" or a pint quantity, to SI.

Pint defines the units, but a user's text never reaches its parser, which would evaluate 9^9^9. The
text is cut into names with powers here, and pint is asked about one name at a time. It is imported
only then, as it is slow to start.
"""

from __future__ import annotations

import functools
import json
import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from rheoforge.errors import InputError, excerpt, finite_number
from rheoforge.formula.evaluation import parse

if TYPE_CHECKING:
    import pint

# The radian counts as a base unit, so that a speed of rotation is no shear rate.
_BASES = ("kilogram", "meter", "second", "kelvin", "mole", "radian")
_NUMBER = (0.0,) * len(_BASES)
# Each kind of quantity has its powers of the kilogram, metre, second and perhaps kelvin, and a unit
# to suggest.
_KINDS: dict[str, tuple[tuple[int, ...], str]] = {
    "number": ((0, 0, 0), ""),
    "length": ((0, 1, 0), "mm"),
    "time": ((0, 0, 1), "s"),
    "velocity": ((0, 1, -1), "m/s"),
    "pressure": ((1, -1, -2), "Pa"),
    "flow_rate": ((0, 3, -1), "cm^3/s"),
    "flow_rate_per_width": ((0, 2, -1), "cm^2/s"),
    "resistance": ((1, -4, -1), "Pa s/m^3"),
    "resistance_per_width": ((1, -3, -1), "Pa s/m^2"),
    "mass_flow": ((1, 0, -1), "kg/h"),
    "viscosity": ((1, -1, -1), "Pa s"),
    "shear_rate": ((0, 0, -1), "1/s"),
    "force": ((1, 1, -2), "N"),
    "force_per_volume": ((1, -2, -2), "N/m^3"),
    "density": ((1, -3, 0), "kg/m^3"),
    "acceleration": ((0, 1, -2), "m/s^2"),
    "slip_coefficient": ((1, -2, -1), "Pa s/m"),
    "temperature": ((0, 0, 0, 1), "K"),
    "conductivity": ((1, 1, -3, -1), "W/(m K)"),
    "capacity_per_volume": ((1, -1, -2, -1), "J/(m^3 K)"),
    "specific_heat": ((0, 2, -2, -1), "J/(kg K)"),
    "power_per_volume": ((1, -1, -3), "W/m^3"),
    "heat_flux": ((1, 0, -3), "W/m^2"),
    "transfer_coefficient": ((1, 0, -3, -1), "W/(m^2 K)"),
    "power": ((1, 2, -3), "W"),
}
_KIND_OF_KEY = {
    **dict.fromkeys(("bounds", "scale", "size", "offset", "probes", "from", "to"), "length"),
    **dict.fromkeys(("velocity", "wall_velocity", "initial_velocity"), "velocity"),
    "density": "density",
    **dict.fromkeys(("pressure", "traction", "mean_pressure", "shear_stress"), "pressure"),
    **dict.fromkeys(("fitted_range", "shear_rate"), "shear_rate"),
    **{"force": "force_per_volume", "slip": "slip_coefficient"},
    **{"viscosity": "viscosity", "max_time": "time"},
    **dict.fromkeys(("end", "step", "write_every"), "time"),
    **dict.fromkeys(("temperature", "ambient"), "temperature"),
    **{"heat_flux": "heat_flux", "coefficient": "transfer_coefficient"},
    **{"conductivity": "conductivity", "capacity": "capacity_per_volume"},
}
# What to do about a likely mistake, by the kind that was given and the kind that is wanted.
_ADVICE = {
    ("mass_flow", "flow_rate"): "divide it by the density",
    ("mass_flow", "flow_rate_per_width"): "divide it by the density, and by the width of a 2D mesh",
    ("flow_rate", "flow_rate_per_width"): "the mesh is 2D, so divide it by the width",
    ("resistance", "resistance_per_width"): "the mesh is 2D, so multiply it by the width",
    ("flow_rate", "velocity"): "give it as flow_rate",
    ("acceleration", "force_per_volume"): "multiply it by the density",
    ("force", "pressure"): "divide it by the area",
    ("specific_heat", "capacity_per_volume"): "multiply it by the density",
    ("power", "heat_flux"): "divide it by the area",
    ("power", "power_per_volume"): "divide it by the volume",
}

_DIGITS = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_VALUE = re.compile(
    rf"\s*((?>[-+−]?{_DIGITS}(?:/{_DIGITS})?))\s*((?:[^\W\d_]|[°℃℉%]|\(?1 ?/).*)", re.DOTALL
)
_TERM = re.compile(
    r" ?(?P<slash>/ ?)?(?:(?P<name>[^\W\d]+|%|1(?= ?/))|\((?P<group>[^()]+)\))"
    r"(?:(?: ?\^ ?)?(?P<power>[-+]?[0-9]+(?:\.[0-9]+)?)"
    r"| ?\^ ?(?:\((?P<formula>[^()]+)\)|(?P<symbol>-?[^\W\d]\w*)))? ?"
)
_MAX_LENGTH = 80
# Words that pint lacks, or reads otherwise than an engineer: its cp is a cup, and C a coulomb.
_SPELLINGS = {
    **dict.fromkeys(("cp", "cps", "cPs"), "cP"),
    **dict.fromkeys(("RPM", "Rpm"), "rpm"),
    **{"C": "degC", "F": "degF", "degK": "K", "rev": "turn", "mil": "thou", "%": "percent"},
}
_PREFIXES = ("", "pico", "nano", "micro", "milli", "centi", "deci", "hecto", "kilo", "mega", "giga")
# Pint's short names for constants and rare units, such as c, R and mu, are a user's parameters.
_NO_UNIT = re.compile(r"constant|atomic|speed_of|barn|enzyme|electron_(?!volt)|planck|bohr|^pi$")
_PLAIN_NUMBERS = ("percent", "permille", "ppm")
_TEMPERATURE_NAME = re.compile(r"T|t(emp|heta|_?(ref|g|0)\b)|[Θθϑ]|D2$|.*(_T|[Tt]emp)")

_Store = Callable[[str, Callable[[], str]], str]  # keeps under a word the text that a call gives
_store: ContextVar[_Store | None] = ContextVar("store", default=None)


class _Unit(NamedTuple):
    """A unit turns a value into `factor * value + offset` in SI."""

    factor: float
    powers: tuple[float, ...]  # of each base unit; NaN for the unknown power in "Pa s^n"
    offset: float = 0.0


@dataclass(frozen=True)
class Measure:
    """A measure is a value that was given with a unit."""

    si: Any  # a float, or an array if a pint quantity held one
    unit: str  # as it was typed
    powers: tuple[float, ...]
    has_offset: bool  # whether it is in degrees Celsius or Fahrenheit

    @property
    def kind(self) -> str | None:
        """The kind of quantity, such as "velocity", or None if it has no name here."""
        alike = (
            kind for kind, (own, _) in _KINDS.items() if self.powers == own + _NUMBER[len(own) :]
        )
        return next(alike, None)

    def require(self, kind: str) -> None:
        """Refuse it unless it is of this kind."""
        if self.kind == kind:
            return
        if kind == "number":
            raise InputError(f"expected a plain number, with no unit such as {excerpt(self.unit)}")
        message = f"expected a {kind}, as in {_KINDS[kind][1]}, but {excerpt(self.unit)} is "
        found = f"a unit of {self.kind}" if self.kind else "no unit of that"
        advice = _ADVICE.get((self.kind or "", kind), "")
        if kind == "velocity" and self.powers[-1]:
            advice = 'make it a parameter, as in omega = "60 rpm", and write "-omega*y", "omega*x"'
        raise InputError(f"{message}{found}".replace("_", " ") + (advice and f"; {advice}"))

    def require_suits(self, parameter: str) -> None:
        """Refuse degrees for a parameter that may be a difference of temperatures, as WLF's A2."""
        if self.has_offset and not names_temperature(parameter):
            raise InputError(
                f"a value in {excerpt(self.unit)} may be a temperature or a difference of two, "
                "and the name does not tell; give it in K"
            )


def measure(value: object) -> Measure | None:
    """Return text such as "12 MPa", or a pint quantity, as a measure; and anything else as None.

    Text that parses as a formula is no measure.
    """
    if is_pint(value):
        return _of_pint(value)
    if not isinstance(value, str) or len(value) > _MAX_LENGTH:
        return None
    match = _VALUE.fullmatch(value)
    if not match or re.search(r"\w\(|[<>=,`]| [-+] |^(and|or)\b", match[2]):
        return None
    number, text = float(parse(match[1]).evaluate({})), match[2].strip()
    try:
        unit = _read_unit(text)
    except _UnknownUnit as error:
        raise InputError(
            f"{error} in {excerpt(value)} is not a known unit; "
            "in a formula, write each product with *"
        ) from None
    si = _rounded(finite_number(number * unit.factor + unit.offset))
    if unit.offset and si < 0:
        raise InputError(f"{excerpt(value)} is below absolute zero")
    return Measure(si, text, unit.powers, bool(unit.offset))


def in_si(value: Any, kind: str | None = None) -> Any:
    """Return a value, or nested lists of values, with each that has a unit converted to SI.

    A unit must be of the `kind`, if that is given.
    """
    if isinstance(value, list | tuple):
        return [in_si(item, kind) for item in value]
    if (found := measure(value)) is None:
        return value
    if kind:
        found.require(kind)
    return found.si


def from_si(value: Any, unit: str) -> Any:
    """Return a number or an array in SI as so many of a unit, such as "bar" or "cm^3/s"."""
    own = _read_unit(unit)
    return (value - own.offset) / own.factor


def to_si(value: Any, unit: str) -> Any:
    """Return a number or an array in a unit, such as "degC", in SI."""
    own = _read_unit(unit)
    return value * own.factor + own.offset


def kind_of_key(key: str) -> str | None:
    """Return the kind of quantity that a key such as `boundary.top.velocity` takes, if known."""
    return None if ".parameters." in key else _KIND_OF_KEY.get(key.rpartition(".")[2])


def names_temperature(parameter: str) -> bool:
    """Return whether a parameter's name, such as T_ref, shows that it is a temperature."""
    return bool(_TEMPERATURE_NAME.match(parameter))


def formula_hint(text: str) -> str:
    """Return advice for a formula such as "5/s" that looks like a value with a unit, or ""."""
    pattern = rf"([-+]?{_DIGITS}) ?(?:\* ?|(/) ?)((s|min|h|yr|K|[cmk]?m|[mkMG]?Pa|bar)\b[\w^*/-]*)"
    if not (match := re.fullmatch(pattern, text)):
        return ""
    return f'this is a formula; for a unit, write "{match[1]} {"1/" * bool(match[2])}{match[3]}"'


def is_pint(value: object) -> bool:
    """Return whether this is a pint quantity, without importing pint."""
    return hasattr(type(value), "to_root_units")


@contextmanager
def remembering(store: _Store) -> Iterator[None]:
    """Keep what pint says of each name in a store, so that a later run need not start it."""
    token = _store.set(store)
    try:
        yield
    finally:
        _store.reset(token)


@functools.cache
def registry() -> pint.UnitRegistry[float]:
    """Return pint's units, with a few that it lacks."""
    import pint

    units: pint.UnitRegistry[float] = pint.UnitRegistry()
    units.define("psf = force_pound / foot ** 2")
    units.define("poiseuille = pascal * second")
    units.define("gpm = gallon / minute")
    return units


class _UnknownUnit(InputError):
    """Raised with the quoted text that is no unit."""


def _of_pint(quantity: Any) -> Measure:
    """Convert through the root units, which are the same whatever system its registry prefers."""
    root = quantity.to_root_units()
    powers = {name: float(power) for name, power in root.unit_items()}
    powers["kilogram"] = powers.pop("gram", 0.0)
    text = f"{quantity.units:~C}"
    if powers.keys() - {*_BASES}:
        raise InputError(f"{excerpt(text)} is no unit of mechanics or heat")
    si = root.magnitude * 1e-3 ** powers["kilogram"]
    has_offset = bool(powers.get("kelvin") and type(quantity)(0, quantity.units).to_root_units().m)
    own = tuple(powers.get(base, 0.0) for base in _BASES)
    return Measure(_rounded(si) if isinstance(si, float) else si, text, own, has_offset)


def _rounded(value: float) -> float:
    """Drop the round-off of a conversion, so that "0.7 mm" and 0.0007 are the same number."""
    return float(f"{value:.15g}")


@functools.lru_cache(maxsize=256)
def _read_unit(text: str) -> _Unit:
    """Return a unit that is written with any sign of a product, and any style of power."""
    plain = re.sub(r"(?<![⁻⁰¹²³⁴-⁹])(?=[⁻⁰¹²³⁴-⁹])", "^", text).replace("º", "°").replace("˚", "°")
    plain = unicodedata.normalize("NFKC", plain).replace("**", "^").replace("μ", "u")
    plain = re.sub(r"[−–]", "-", plain).replace(" per ", "/")
    plain = re.sub(r"(?:°|\bdeg(?:rees?)? ) ?([CFKcf])\b", lambda m: f"deg{m[1].upper()}", plain)
    plain = re.sub(r"[*·⋅∙•×]|\.(?![0-9])|-(?=s\b)", " ", plain.replace("°", "deg"))
    plain = re.sub(r"\b([umkMG]?Pa|N)(?=s\b)|\bN(?=m\b)", r"\g<0> ", plain)
    try:
        unit = _product(" ".join(plain.split()), text)
    except (OverflowError, ZeroDivisionError):
        unit = _Unit(math.inf, _NUMBER)
    if not 0 < unit.factor < math.inf:
        raise InputError(f"the unit {excerpt(text)} has too high a power")
    return unit


def _product(plain: str, typed: str) -> _Unit:
    """Multiply the terms of a unit. Degrees are a temperature only if they stand alone."""
    factor, powers, end, divided = 1.0, _NUMBER, 0, False
    while end < len(plain):
        if not (term := _TERM.match(plain, end)):
            raise _UnknownUnit(excerpt(typed))
        unit = _product(term["group"], typed) if term["group"] else _named_unit(term["name"])
        if term["name"] == plain:
            return unit
        end, power = term.end(), _power(term)
        if divided and not term["slash"] and unit.factor != 1:
            raise InputError(f"in {excerpt(typed)}, show with brackets how far the / reaches")
        if math.isnan(power) and unit.factor != 1:
            raise InputError(f"in {excerpt(typed)}, write the power as a number")
        if term["name"] == "ms" and power == -1:
            raise InputError(f"{excerpt(typed)} may hold metres or milliseconds; write m/s or 1/ms")
        divided = divided or bool(term["slash"])
        power *= -1 if divided else 1
        factor *= unit.factor**power
        powers = tuple(a + power * b if b else a for a, b in zip(powers, unit.powers, strict=True))
    return _Unit(factor, powers)


def _power(term: re.Match[str]) -> float:
    """Return a term's power, or NaN if that names a parameter."""
    formula = parse(term["power"] or term["formula"] or term["symbol"] or "1")
    return math.nan if formula.names else float(formula.evaluate({}))


@functools.lru_cache(maxsize=256)
def _named_unit(word: str) -> _Unit:
    if word == "1":
        return _Unit(1.0, _NUMBER)
    if (store := _store.get()) is None:
        return _ask_pint(word)
    factor, powers, offset = json.loads(store(word, lambda: json.dumps(_ask_pint(word))))
    return _Unit(factor, tuple(powers), offset)


def _ask_pint(word: str) -> _Unit:
    for prefix, name, _ in registry().parse_unit_name(_SPELLINGS.get(word, word))[:1]:
        if prefix not in _PREFIXES or _NO_UNIT.search(name):
            break
        try:
            zero, one = (_of_pint(registry().Quantity(n, prefix + name)) for n in (0.0, 1.0))
        except (InputError, TypeError):  # an electrical unit, or degrees with a prefix
            break
        if not zero.si and (any(one.powers) or name in _PLAIN_NUMBERS):
            return _Unit(one.si, one.powers)
        if zero.has_offset:
            return _Unit(_ask_pint(f"delta_{name}").factor, one.powers, zero.si)
    raise _UnknownUnit(excerpt(word))
