"""This module rewrites an expression in equal forms that keep their digits in floating point."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from itertools import product

import sympy as sp

from rheoforge.codegen.increments import Increments
from rheoforge.codegen.operations import branches_of, call, name_of, select
from rheoforge.codegen.series import VANISHING, horner, taylor_coefficients
from rheoforge.formula.convert import Expr

_LARGE = sp.Integer(4)
_REMAINDER_RADIUS, _REMAINDER_ORDER = sp.Rational(1, 4), 26


def bottom_up(expression: Expr, rule: Callable[[Expr], Expr]) -> Expr:
    """Apply `rule` to every part, once for each part that is shared."""

    @cache
    def visit(part: Expr) -> Expr:
        args = tuple(map(visit, part.args))
        return rule(part if args == part.args else part.func(*args))

    return visit(expression)


def without_cancellation(expression: Expr, *variables: Expr) -> Expr:
    """Write 1 - exp(u), log(1 + u), sqrt(1 + u) - 1 and their kin so that nothing cancels."""
    increments = Increments(*variables)

    def near_rest(part: Expr) -> Expr:
        if name_of(part) == "log":
            return increments.stable_logarithm(part)
        return increments.stable_sum(part) if part.is_Add else part

    # The rules that cost nothing at run time go first.
    for rule in (_bounded, _stable, _without_linear_terms, near_rest):
        expression = bottom_up(expression, rule)
    return expression


def divided(expression: Expr, variable: Expr) -> Expr:
    """Divide by a positive variable, term by term and branch by branch, so that it cancels."""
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


def _bounded(part: Expr) -> Expr:
    """Keep large exponentials out of sinh/cosh, log(1 + exp(u)) and exp(u)/(1 + exp(u))."""
    if name_of(part) == "log":
        total = part.args[0]
        for growth in _exponentials(total) if total.is_Add else ():
            (u,) = growth.args
            part = select(call("less", _LARGE, u), u + call("log", _over(total, growth)), part)
        return part
    factors = part.args if part.is_Mul else ()
    for above, below in product(factors, [f.base for f in factors if f.is_Pow and f.exp == -1]):
        others = (factor for factor in factors if factor not in (above, 1 / below))
        if (name_of(above), name_of(below)) == ("sinh", "cosh") and above.args == below.args:
            return sp.Mul(*others, call("tanh", *above.args))
        shared = [growth for growth in _exponentials(below) if growth in _exponentials(above)]
        if below.is_Add and shared:
            ratio = above / below
            for growth in shared:
                scaled = _over(above, growth) / _over(below, growth)
                ratio = select(call("less", _LARGE, growth.args[0]), scaled, ratio)
            return sp.Mul(*others, ratio)
    return part


def _exponentials(total: Expr) -> list[Expr]:
    factors = (factor for term in sp.Add.make_args(total) for factor in sp.Mul.make_args(term))
    return [factor for factor in factors if name_of(factor) == "exp"][:2]


def _over(total: Expr, growth: Expr) -> Expr:
    """Return total / growth, term by term, where growth is an exponential."""
    decay = call("exp", -growth.args[0])
    terms = sp.Add.make_args(total)
    return sp.Add(*(t / growth if growth in sp.Mul.make_args(t) else t * decay for t in terms))


def _stable(part: Expr) -> Expr:
    """Use log1p, expm1 and their kin where a logarithm or a sum allows it."""
    if name_of(part) == "log":
        (argument,) = part.args
        if name_of(argument) == "exp":
            return argument.args[0]
        if (excess := _less_one(argument)) is not None:
            return call("log1p", excess)
    return _paired(part, _constant_partner) if part.is_Add else part


def _without_linear_terms(part: Expr) -> Expr:
    return _paired(part, _linear_partner) if part.is_Add else part


def _paired(total: Expr, partner: Callable[[Expr], tuple[Expr, Expr] | None]) -> Expr:
    """Join each pair of terms c*f and -c*g, where partner(f) is g and a stable form of f - g."""
    terms, joined = dict.fromkeys(total.args), []
    for term in total.args:
        for factor in sp.Mul.make_args(term):
            if term not in terms or factor.is_Add or (found := partner(factor)) is None:
                continue
            scale = sp.Mul(*(other for other in sp.Mul.make_args(term) if other is not factor))
            if (other_term := -scale * found[0]) in terms:
                del terms[term], terms[other_term]
                joined.append(scale * found[1])
    return sp.Add(*terms, *joined) if joined else total


def _constant_partner(value: Expr) -> tuple[Expr, Expr] | None:
    """Return 1 and an accurate form of value - 1, if there is one."""
    excess = _less_one(value)
    return None if excess is None else (sp.S.One, excess)


def _linear_partner(value: Expr) -> tuple[Expr, Expr] | None:
    """Return the leading term of tanh(u), coth(u) and the like, and the rest as a series."""
    function, exponent = value.as_base_exp()
    if name_of(function) not in VANISHING or exponent not in (1, -1):
        return None
    (u,) = function.args
    first, *higher = taylor_coefficients(name_of(function), _REMAINDER_ORDER)
    near = call("less", call("magnitude", u), _REMAINDER_RADIUS)
    remainder = u * horner(higher, u)
    series = remainder if exponent == 1 else -remainder / (first * u * function)
    leading = (first * u) ** exponent
    return leading, select(near, series, value - leading)


def _less_one(value: Expr) -> Expr | None:
    """Return value - 1 in a form that is accurate where the value is near 1, or None."""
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
