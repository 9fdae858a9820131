"""Proves from a law's formula that its stress rises, and finds its exponent, for all parameters.

This module turns the law into a SymPy expression and the results into text. The rules themselves
are in `symbolic`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import sympy as sp

from rheoforge.errors import InputError
from rheoforge.formula.convert import SYMPY_FUNCTIONS, build, from_sympy, number
from rheoforge.rheometry.subject import Subject
from rheoforge.rheometry.symbolic import Expr, FlowFormula

_MAX_NODES = 200  # SymPy takes seconds merely to build a long formula of Min and Max


@dataclass(frozen=True)
class Proof:
    """What could be proved about a law. A field is None if nothing could."""

    # Conditions that are enough for the stress to rise: empty if it always does, None if unknown.
    rises_if: tuple[str, ...] | None = None
    # The exponent r: a number, a formula of the unknown inputs, or NaN if there provably is none.
    exponent: float | str | None = None


def prove(subject: Subject) -> Proof:
    """Return what follows from the law's formula: nothing for a table, relation or tensor law."""
    law = subject.law
    if law.is_tensor or law.form == "relation" or not law.parsed:
        return Proof()
    if sum(1 for _ in law.parsed.tree.walk()) > _MAX_NODES:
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
        conditions = None if needs is None else tuple(map(_inequality, needs))
        return Proof(conditions, _exponent(power, inverse=law.form == "shear_rate"))
    except (InputError, TypeError):  # values for which a part of the formula is not real
        return Proof()


def _symbol(name: str, low: float) -> Expr:
    return sp.Symbol(name, positive=True) if low >= 0 else sp.Symbol(name, real=True)


def _inequality(positive: Expr) -> str:
    """Write "this expression is positive" with no minus signs, so that 1 - n gives "n < 1"."""
    terms = sp.Add.make_args(positive)
    below = sp.Add(*(-term for term in terms if term.could_extract_minus_sign()))
    above = sp.Add(*(term for term in terms if not term.could_extract_minus_sign()))
    if above.is_number:
        return f"{_text(below)} < {_text(above)}"
    return f"{_text(above)} > {_text(below)}"


def _exponent(power: Expr, inverse: bool) -> float | str | None:
    """Return r for a curve that grows as `power`, which is the rate's if `inverse` is true."""
    if power is None:
        return None
    if power.free_symbols:
        return _text(1 + (1 / power if inverse else power))
    growth = float(power.doit())
    return 1 + (1 / growth if inverse else growth) if growth > 1e-12 else math.nan


def _text(expression: Expr) -> str:
    """Return an expression in the formula language, with its numbers cut to 12 digits."""
    short = {part: sp.Float(f"{float(part):.12g}", 15) for part in expression.atoms(sp.Float)}
    return from_sympy(expression.xreplace(short)).text
