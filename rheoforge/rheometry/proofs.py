"""What can be proved of a law from its formula, for all values of its unknown inputs."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import sympy as sp

from rheoforge.errors import InputError
from rheoforge.formula.convert import SYMPY_FUNCTIONS, build, from_sympy, number
from rheoforge.rheometry.subject import Subject
from rheoforge.rheometry.symbolic import FlowFormula

_MAX_NODES = 200  # SymPy takes seconds merely to build a long formula of Min and Max


@dataclass(frozen=True)
class Proof:
    # Conditions, as text, that are enough for the stress to rise. None if no rule applies.
    rises_if: tuple[str, ...] | None = None
    # A number, NaN where there is provably none, or a formula of the unknown inputs.
    exponent: float | str | None = None


def prove(subject: Subject) -> Proof:
    law = subject.law
    if law.is_tensor or not law.parsed or sum(1 for _ in law.parsed.tree.walk()) > _MAX_NODES:
        return Proof()
    variable = sp.Dummy(positive=True)
    unknown = {name: _symbol(name, subject.range_of(name)[0]) for name in subject.unknown}
    names = {name: number(value) for name, value in subject.values.items()} | unknown
    names |= {"gdot": variable, "edot": variable / 2, "tau": variable, "speed": variable}
    ranges = {symbol: subject.range_of(name) for name, symbol in unknown.items()}
    try:
        curve = build(law.parsed.tree, names, SYMPY_FUNCTIONS)
        if law.form == "potential":
            curve = curve.diff(variable)
        elif law.form in ("viscosity", "friction"):
            curve = sp.Add(*(term * variable for term in sp.Add.make_args(curve)))
        formula = FlowFormula(curve, variable, ranges)
        needs, power = formula.rises_if(), formula.power()
        conditions = None if needs is None else tuple(map(_condition, needs))
        return Proof(conditions, _exponent(power, inverse=law.form == "shear_rate"))
    except (InputError, TypeError):  # values for which a part of the formula is not real
        return Proof()


def _symbol(name: str, low: float) -> Any:
    return sp.Symbol(name, positive=True) if low >= 0 else sp.Symbol(name, real=True)


def _condition(positive: Any) -> str:
    terms = sp.Add.make_args(positive)
    below = sp.Add(*(-term for term in terms if term.could_extract_minus_sign()))
    above = sp.Add(*(term for term in terms if not term.could_extract_minus_sign()))
    if above.is_number:
        return f"{_text(below)} < {_text(above)}"
    return f"{_text(above)} > {_text(below)}"


def _exponent(power: Any, inverse: bool) -> float | str | None:
    if power is None:
        return None
    if power.free_symbols:
        return _text(1 + (1 / power if inverse else power))
    growth = float(power.doit())
    return 1 + (1 / growth if inverse else growth) if growth > 1e-12 else math.nan


def _text(expression: Any) -> str:
    short = {part: sp.Float(f"{float(part):.12g}", 15) for part in expression.atoms(sp.Float)}
    return from_sympy(expression.xreplace(short)).text
