"""This module gives Taylor series of the functions that vanish in proportion to their argument."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import sympy as sp

from rheoforge.codegen.operations import call, name_of, partial, select
from rheoforge.formula.convert import Expr

# Each name maps to the SymPy function whose `taylor_term` gives its series.
VANISHING = {
    "expm1": sp.exp,
    "log1p": sp.log,
    **{
        name: getattr(sp, name)
        for name in ("sin", "tan", "asin", "atan", "sinh", "tanh", "asinh", "atanh", "erf")
    },
}
_EXCESS_RADIUS, _EXCESS_ORDER = sp.Rational(1, 16), 12


@cache
def taylor_coefficients(name: str, order: int) -> tuple[Expr, ...]:
    """Return the coefficients of u, u^2, ..., u^order in the named function."""
    u = sp.Symbol("u")
    first = 0 if name == "log1p" else 1
    terms = (sp.sympify(VANISHING[name].taylor_term(n + first, u)) for n in range(order))
    return tuple(term.xreplace({u: sp.S.One}) for term in terms)


def horner(coefficients: Sequence[Expr], u: Expr) -> Expr:
    """Return the polynomial with these coefficients of u, u^2, ..., in Horner's form."""
    if not any(coefficients[::2]):
        coefficients, u = coefficients[1::2], u**2
    series = sp.S.Zero
    for coefficient in reversed(coefficients):
        series = sp.Mul(series + coefficient, u)
    return series


def excess(function: Expr) -> Expr:
    """Return u f'(u) / f(u) - 1 for a call f(u), by its series where that would cancel."""
    (u,) = function.args
    near = call("less", call("magnitude", u), _EXCESS_RADIUS)
    series = horner(_excess_coefficients(name_of(function)), u)
    return select(near, series, u * partial(function, 0) / function - 1)


@cache
def _excess_coefficients(name: str) -> tuple[Expr, ...]:
    """Return the coefficients of u, u^2, ... in u g'(u) / g(u), where g = f(u) / u."""
    terms = taylor_coefficients(name, _EXCESS_ORDER + 1)
    g = [term / terms[0] for term in terms]
    found = [sp.S.Zero]
    for n in range(1, _EXCESS_ORDER + 1):
        found.append(n * g[n] - sum(found[k] * g[n - k] for k in range(n)))
    return tuple(found[1:])
