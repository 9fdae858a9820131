"""Equal forms of an expression that keep their digits in floating point."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import sympy as sp

from rheoforge.codegen.convert import Expr
from rheoforge.codegen.operations import branches_of, call, name_of


def bottom_up(expression: Expr, rule: Callable[[Expr], Expr]) -> Expr:
    """Apply `rule` to every part, once for each part that is shared."""

    @cache
    def visit(part: Expr) -> Expr:
        args = tuple(map(visit, part.args))
        return rule(part if args == part.args else part.func(*args))

    return visit(expression)


def without_cancellation(expression: Expr) -> Expr:
    """Write 1 - exp(u), log(1 + u), sqrt(1 + u) - 1 and their kin so that nothing cancels."""
    return bottom_up(expression, _stable)


def divided(expression: Expr, variable: Expr) -> Expr:
    """expression / variable, term by term and branch by branch, for a positive variable."""
    if expression.is_Add:
        return sp.Add(*(divided(term, variable) for term in expression.args))
    if branches_of(expression):
        *condition, first, second = expression.args
        return expression.func(*condition, divided(first, variable), divided(second, variable))
    if expression.is_Mul:
        constant, rest = expression.as_independent(variable, as_Add=False)
        if not rest.is_Mul:
            return constant * divided(rest, variable)
    return expression / variable


def _stable(part: Expr) -> Expr:
    if name_of(part) == "log" and (excess := _less_one(part.args[0])) is not None:
        # Far below 1 it is the argument, not its excess, that has the digits.
        if name_of(part.args[0]) == "exp":
            return part.args[0].args[0]
        return call("log1p", excess)
    return _paired(part) if part.is_Add else part


def _paired(total: Expr) -> Expr:
    """Join each pair of terms c*f and -c into c*(f - 1), and c*exp(a) and -c*exp(b) likewise."""
    terms = dict.fromkeys(total.args)
    for term in total.args:
        for factor in sp.Mul.make_args(term):
            if term not in terms or factor.is_Add or (excess := _less_one(factor)) is None:
                continue
            scale = sp.Mul(*(other for other in sp.Mul.make_args(term) if other is not factor))
            if -scale in terms:
                del terms[term], terms[-scale]
                terms[scale * excess] = None
    return total if len(terms) == len(total.args) else sp.Add(*terms)


def _less_one(value: Expr) -> Expr | None:
    """value - 1, if that has a form which is accurate where the value is near 1."""
    name = name_of(value)
    if name == "exp":
        return call("expm1", value.args[0])
    if name == "cosh":
        return 2 * call("sinh", value.args[0] / 2) ** 2
    if name == "cos":
        return -2 * call("sin", value.args[0] / 2) ** 2
    if value.is_Add and value.args[0] == 1:
        return value - 1
    return None
