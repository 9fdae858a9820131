"""This module derives the stress's Jacobian, for the cell kernels, the walls and a law's API.

A scalar law gives the stress t = s(r) e, where

    r = sqrt(metric e . e + floor^2),    m = d ln s / d ln r.

In a cell, e is the strain rate, the secant s is twice the viscosity, and the metric is 2. On a
wall, e is the slip velocity, s is the slip coefficient, and the metric is 1. SymPy finds that

    dt/de = s I + w e e^T,

and the outer weight w. `tangent_module` prints the results for NumPy and for C. They are shipped as
generated/tangent.py, so that no run needs SymPy for them.
"""

from __future__ import annotations

import re
from functools import cache

import sympy as sp

from rheoforge.formula.convert import Expr

_SUMMARIES = {
    "rate_gradient": "Return the derivative of the rate by one component of the strain.",
    "outer_weight": "Return the weight w in the tangent s I + w e e^T.",
    "tangent": "Return an entry or a product of the tangent, given the same of I and of e e^T.",
    "compliance": "Return the same of the tangent's inverse, where the floor is negligible.",
}


@cache
def chain_rule() -> dict[str, Expr]:
    """Return each rule of `_SUMMARIES` as a SymPy Lambda.

    Two components are enough, since the stress is isotropic in the strain.
    """
    secant, slope, weight, identity, outer = sp.symbols("secant slope weight identity outer")
    rate, metric, floor, strain, other = sp.symbols("rate metric floor strain other", positive=True)
    e, curve = sp.Matrix([strain, other]), sp.Function("curve")(rate)
    norm = sp.sqrt(metric * e.dot(e) + floor**2)
    gradient = sp.Matrix([norm]).jacobian(e).subs(norm, rate)
    stress = curve * e
    jacobian = stress.jacobian(e) + stress.diff(rate) * gradient
    jacobian = jacobian.subs(curve.diff(rate), slope * curve / rate).subs(curve, secant)

    def split(matrix: Expr) -> tuple[Expr, Expr]:
        """Return the a and b for which the matrix is a I + b e e^T."""
        b = sp.factor(matrix[0, 1] / (strain * other))
        return sp.factor(matrix[0, 0] - b * strain**2), b

    diagonal, outer_weight = split(jacobian)
    with_no_floor = {other: sp.sqrt(rate**2 / metric - strain**2)}
    inverse = [sp.factor(part.subs(with_no_floor)) for part in split(jacobian.inv("ADJ"))]
    return {
        "rate_gradient": sp.Lambda((strain, rate, metric), gradient[0]),
        "outer_weight": sp.Lambda((secant, slope, rate, metric), outer_weight),
        "tangent": sp.Lambda(
            (secant, weight, identity, outer), diagonal * identity + weight * outer
        ),
        "compliance": sp.Lambda(
            (secant, slope, rate, metric, identity, outer),
            inverse[0] * identity + inverse[1] * outer,
        ),
    }


def tangent_module() -> str:
    """Return the text of generated/tangent.py: each rule as a function, and as a C macro."""
    functions, macros = [], []
    for name, rule in chain_rule().items():
        names = [symbol.name for symbol in rule.variables]
        arguments = ", ".join(f"{argument}: Any" for argument in names)
        functions.append(
            f"def {name}({arguments}) -> Any:\n"
            f'    """{_SUMMARIES[name]}"""\n    return {sp.sstr(rule.expr)}\n'
        )
        body = _c_arithmetic(rule.expr)
        macros.append(f"#define {name.upper()}({', '.join(names)}) \\\n    {body}\n")
    head = (
        '"""The stress\'s Jacobian, as codegen/tangent.py derives it. Do not edit it by hand."""\n'
        "\n# fmt: off\nfrom typing import Any\n"
    )
    return "\n\n".join([head, *functions, f'C_MACROS = r"""{"".join(macros)}"""\n'])


def _c_arithmetic(expression: Expr) -> str:
    """Return a macro's body. A square is a product, so that it serves doubles and vectors."""
    text = re.sub(r"(\w+)\*\*2", r"(\1*\1)", sp.sstr(expression))
    return "(" + re.sub(r"[a-z]+", r"(\g<0>)", text) + ")"
