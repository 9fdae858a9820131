"""This module finds a test of a law's inputs which proves that its curve never falls."""

from __future__ import annotations

from functools import cache

import sympy as sp

from rheoforge.codegen.operations import OPERATIONS, call, name_of, select
from rheoforge.formula.convert import Expr

# These functions rise, and have the sign of their argument.
_RISING = ("sinh", "tanh", "asinh", "atan", "erf", "expm1", "log1p")
_UNPROVEN = frozenset({-sp.S.One})


def never_falls(curve: Expr, variable: Expr) -> Expr:
    """Return an expression of the inputs: 1 if the curve surely never falls, and 0 if it may."""

    @cache
    def varies(part: Expr) -> bool:
        return bool(part == variable or any(map(varies, part.args)))

    @cache
    def needs(part: Expr, signed: bool, sense: int) -> frozenset[Expr]:
        """Return what must not be negative for the part to be monotone, and >= 0 if `signed`.

        It must never fall if `sense` is 1, and never rise if it is -1.
        """
        if not varies(part):
            return frozenset({part} if signed else ())
        name, none = name_of(part), frozenset[Expr]()
        moving = [argument for argument in part.args if varies(argument)]
        fixed = [argument for argument in part.args if not varies(argument)]
        if part.is_Mul:
            sign = -1 if part.as_coeff_Mul()[0].is_negative and not signed else 1
            factors = (needs(factor, signed or len(moving) > 1, sign * sense) for factor in moving)
            return none.union({sign * sp.Mul(*fixed)}, *factors)
        if part.is_Pow and part.exp.is_Number:
            return needs(part.base, True, -sense if part.exp.is_negative else sense)
        if part.is_Pow and not varies(part.exp):
            return needs(part.base, True, 1) | {sense * part.exp}
        if name == "exp":
            return needs(moving[0], False, sense)
        if name == "log" and not signed:
            return needs(moving[0], True, sense)
        if name == "greatest" and fixed:
            return needs(moving[0], False, sense) | needs(fixed[0], signed, sense)
        if part.is_Add or name in (*_RISING, "least", "greatest"):
            return none.union(*(needs(argument, signed, sense) for argument in part.args))
        return none if part == variable and sense > 0 else _UNPROVEN

    constants = sorted(needs(curve, False, 1), key=sp.default_sort_key)
    if any(constant.is_Number and constant < 0 for constant in constants):
        return sp.S.Zero
    tests = [call("at_most", 0, constant) for constant in constants if not constant.is_Number]
    return select(OPERATIONS["And"](*tests), 1, 0) if tests else sp.S.One
