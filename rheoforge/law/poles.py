"""This module finds the divisors of a formula, and the side of each pole on which it has a meaning.

A negative divisor is often sound, as in 1/(n - 1). So a side is taken to be the natural one only
for the shapes that rheology uses, and is certain only where the names are the usual ones too:

    exp(B/T), exp(B/(T - T0)), exp(-A*u/(A2 + T - T_ref))     Arrhenius, Vogel and WLF
    (1 - phi/phi_m)^-n, exp(k*phi/(1 - phi/phi_m))            Krieger-Dougherty, Quemada and Mooney
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rheoforge.abi import UNKNOWN_INPUTS
from rheoforge.arrays import Floats
from rheoforge.errors import InputError, excerpt
from rheoforge.formula.evaluation import LAW_VARIABLES, Formula, constant_value
from rheoforge.formula.functions import MATRIX_FUNCTIONS
from rheoforge.formula.quantity import FieldValues, Quantity, point_text
from rheoforge.formula.syntax import ONE, STRAIN_NAMES, Node, unparse

Inputs = Mapping[str, float | Floats]
_TEMPERATURE = re.compile(r"T|T_?(K|abs)|[Tt]emp(erature)?")
_VOLUME_FRACTION = re.compile(r"[Pp]hi|[φΦ]|[Hh]ct")
_ZERO, _NAN = Node("number"), Node("number", number=np.nan)
_TRUE = Node("True")
_RATES = np.logspace(-30, 30, 13)


@dataclass(frozen=True)
class Divisor:
    """A divisor is a sum or a name at whose zero a formula may have a pole."""

    text: str
    value: Formula  # NaN where it does not divide: in a branch not taken, or a positive power
    is_sided: bool  # whether it has a shape that is meant to be positive
    certain_by: str  # the temperature or volume fraction that leaves no doubt of that, or ""

    def describe(self, values: Inputs) -> str:
        """Return the divisor's value and the names that give it, for a number in each name."""
        names = sorted(self.value.ordered_names, key=lambda name: name != self.certain_by)
        given = ", ".join(f"{name} = {values[name]:.6g}" for name in names[:8])
        return f"{excerpt(self.text)} is {self.value.evaluate(values):.4g} with {given}"


def with_rate(values: Inputs, rate: float | Floats) -> dict[str, float | Floats]:
    """Return the values, and the rate under each of its names."""
    return {**values, "gdot": rate, "speed": rate, "edot": rate / 2}


def refuse_past_poles(
    poles: Iterable[Divisor],
    parameters: Mapping[str, Quantity],
    known: Inputs,
    points: Floats | None,
    field_values: FieldValues | None,
) -> None:
    """Refuse parameters that are certainly past a pole. `known` has some values at the points.

    Without points (n, dim), this tests the divisors that are uniform; with them, the others.
    """
    for pole in (pole for pole in poles if pole.certain_by):
        names = pole.value.names - {*LAW_VARIABLES}
        given = {name: parameters.get(name) or Quantity(name, name) for name in names}
        uniform = {name: quantity.uniform(parameters) for name, quantity in given.items()}
        values: dict[str, float | Floats] = {n: v for n, v in uniform.items() if v is not None}
        varying = given.keys() - values.keys()
        if points is None and not varying:
            _refuse(pole, values, None)
        elif points is not None and len(points) and varying:
            for name in varying - known.keys():
                values[name] = given[name].at(points, parameters, field_values)
            _refuse(pole, {**known, **values}, points)


def _refuse(divisor: Divisor, values: Inputs, points: Floats | None) -> None:
    """Refuse values, numbers or arrays (n,), that are past the pole at every shear rate."""
    rates = _RATES[:, None] if divisor.value.names & {*LAW_VARIABLES} else np.ones((1, 1))
    found = np.atleast_2d(divisor.value.evaluate(with_rate(values, rates))).max(axis=0)
    # A field may touch the pole at a boundary, as T = 0 does in scaled units.
    if not ((found < 0).any() or (found == 0).all()):
        return
    worst = int(np.nanargmin(found))
    there = {name: np.ravel(v)[worst if np.size(v) > 1 else 0] for name, v in values.items()}
    place = f" at {point_text(points[worst])}" if points is not None and found.size > 1 else ""
    is_temperature = _TEMPERATURE.fullmatch(divisor.certain_by)
    remedy = "too low: check its unit, kelvin or Celsius" if is_temperature else "too high"
    raise InputError(
        f"{divisor.certain_by} is at or past the formula's pole{place}, where it means nothing: "
        f"the divisor {divisor.describe(with_rate(there, _RATES[-1]))}, and must be positive; "
        f"{divisor.certain_by} is {remedy}, or else bound it with "
        f"{'Max' if is_temperature else 'Min'}"
    )


@lru_cache(maxsize=256)
def divisors(formula: Formula, is_tensor: bool = False) -> tuple[Divisor, ...]:
    """Return the formula's divisors, but for those that name a matrix or the shear stress.

    A formula of tau alone is a shear rate. It divides the viscosity, so its own factors count too.
    """
    root = formula.tree
    if formula.names & {*LAW_VARIABLES} == {"tau"}:
        root = Node("*", (ONE, Node("inv", (root,))))
    unknown = {"tau", *(("D", *STRAIN_NAMES) if is_tensor else ())}
    found: dict[str, Divisor] = {}
    seen: set[tuple[Node, Node, bool]] = set()
    # Each entry is a part, the condition on which it counts, and whether it is in an exponent.
    todo = [(root, _TRUE, False)]
    while todo:
        node, live, in_exponent = entry = todo.pop()
        if entry in seen:
            continue
        seen.add(entry)
        for base, divides, is_power in _bases(node):
            value = Node("Piecewise", (base, Node("And", (live, divides)), _NAN, _TRUE))
            if any(n.op in MATRIX_FUNCTIONS or n.name in unknown for n in value.walk()):
                continue
            sided, name = _side(base, node, in_exponent, is_power)
            name = "" if _names(value) & {*UNKNOWN_INPUTS} else name
            divisor = Divisor(unparse(base), Formula(unparse(value), value), sided, name)
            if divisor.value.names and (sided or divisor.value.text not in found):
                found[divisor.value.text] = divisor
        if node.op == "Piecewise":
            for branch, test in zip(node.args[::2], node.args[1::2], strict=True):
                todo.append((branch, Node("And", (live, test)), in_exponent))
                live = Node("And", (live, Node("Not", (test,))))
        elif node.op == "^":
            is_exponential = constant_value(node.args[0]) is not None
            todo += [(node.args[0], live, in_exponent), (node.args[1], live, is_exponential)]
        else:
            todo += [(part, live, in_exponent or node.op == "exp") for part in node.args]
    return tuple(found.values())


def _bases(node: Node) -> Iterator[tuple[Node, Node, bool]]:
    """Yield what a product or a power divides by, on what condition, and whether as a power."""
    if node.op == "^":
        for base, _ in _factors(node.args[0]):
            yield base, Node("Lt", (node.args[1], _ZERO)), True
    for factor in node.args if node.op == "*" else ():
        if factor.op == "inv":
            yield from ((base, _TRUE, is_power) for base, is_power in _factors(factor.args[0]))


def _factors(node: Node, is_power: bool = False) -> Iterator[tuple[Node, bool]]:
    """Yield the factors whose zeros are those of a part, and whether each is raised to a power."""
    if node.op in ("*", "neg"):
        for factor in node.args:
            yield from _factors(factor, is_power)
    elif node.op in ("^", "sqrt", "Abs"):
        yield from _factors(node.args[0], True)
    elif node.op not in ("inv", "exp"):
        yield node, is_power


def _side(base: Node, parent: Node, in_exponent: bool, is_power: bool) -> tuple[bool, str]:
    """Return whether a divisor is meant to be positive, and the name that makes it certain."""
    terms = list(_terms(base))
    added = [term for term, sign in terms if sign > 0]
    taken = [term for term, sign in terms if sign < 0]
    if len(added) == len(taken) == 1:
        names = [factor.name for factor, _ in _factors(taken[0])]
        is_unit = added[0].op == "number"
        fraction = next(filter(_VOLUME_FRACTION.fullmatch, names), "")
        if fraction and (is_unit or added[0].name.startswith(fraction)):
            # A plain difference that divides may be no more than a scale.
            is_certain = is_power or in_exponent or taken[0].op != "name"
            return True, fraction if is_certain else ""
        if is_unit and taken[0].op == "*" and is_power:
            return True, ""
    if not in_exponent or (is_power and parent.op != "^"):
        return False, ""
    if temperature := next(filter(_TEMPERATURE.fullmatch, (term.name for term in added)), ""):
        return True, temperature
    if any(_TEMPERATURE.fullmatch(term.name) for term in taken):  # a gel point, or Vogel's negated
        return False, ""
    # In (u - a)/(b - a) the divisor is a scale, which may have either sign.
    above = (factor for factor in parent.args if factor.op != "inv")
    is_scale = len(added) == len(taken) == 1 and any(_names(f) & _names(base) for f in above)
    return len(terms) > 1 and not is_scale, ""


def _terms(node: Node, sign: int = 1) -> Iterator[tuple[Node, int]]:
    if node.op in ("+", "neg"):
        for term in node.args:
            yield from _terms(term, -sign if node.op == "neg" else sign)
    else:
        yield node, sign


def _names(node: Node) -> set[str]:
    return {part.name for part in node.walk() if part.op == "name"}
