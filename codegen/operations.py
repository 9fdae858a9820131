"""This module defines the operations of a law's C, as SymPy functions that never simplify.

SymPy's own functions ask about their arguments' signs when built, which takes time exponential in
a formula's depth, and their derivatives bring in DiracDelta, re and im.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, reduce
from typing import Any

import sympy as sp

from rheoforge.formula.convert import SYMPY_FUNCTIONS, Expr, Functions, power
from rheoforge.formula.functions import FUNCTIONS, RECIPROCALS

# The functions that C has under the same name. law_lanes.h and law_extended.h define each.
NATIVE = tuple(name for name, function in FUNCTIONS.items() if function.is_native)
# `precedes` is `less`, but also true where its first argument is NaN, so Min and Max keep a NaN.
CONDITIONS = ("less", "at_most", "equal", "precedes", "both", "either", "negation")
_ARGUMENTS = sp.symbols("first second", positive=True)


class Call(sp.Function):  # type: ignore[misc]
    """A call is of a function that SymPy knows by its name alone."""

    is_number = False  # even of a constant: it is the C that evaluates it

    @classmethod
    def _should_evalf(cls, argument: Expr) -> int:
        return -1

    def _eval_evalf(self, precision: int) -> None:
        return None


@cache
def operation(name: str) -> Any:
    """Return the SymPy function that stands for the C operation of this name."""
    return type(name, (Call,), {})


def call(name: str, *args: Expr) -> Expr:
    """Return the named operation, applied to the arguments."""
    return operation(name)(*args)


def name_of(expression: Expr) -> str:
    """Return the name of a call, and "" for anything else."""
    return type(expression).__name__ if isinstance(expression, Call) else ""


def select(condition: Expr, if_true: Expr, if_false: Expr) -> Expr:
    """Return the expression that has one of two values, according to a condition."""
    return (
        sp.sympify(if_true) if if_true == if_false else call("pick", condition, if_true, if_false)
    )


def branches_of(expression: Expr) -> tuple[Expr, Expr, Expr] | None:
    """Return the condition and the two values of a choice, a minimum or a maximum; else None."""
    name, args = name_of(expression), expression.args
    if name == "pick":
        return args[0], args[1], args[2]
    if name in ("least", "greatest"):
        sign = 1 if name == "least" else -1
        return call("precedes", sign * args[0], sign * args[1]), args[0], args[1]
    return None


def differentiated(expression: Expr, variable: Expr) -> Expr:
    """Return the derivative as an expression, taken branch by branch."""

    @cache
    def change(part: Expr) -> Expr:
        if part.is_Atom:
            return sp.S.One if part == variable else sp.S.Zero
        changes = [change(argument) for argument in part.args]
        if branches := branches_of(part):
            return select(branches[0], *changes[-2:])
        return sp.Add(*(partial(part, i) * inner for i, inner in enumerate(changes) if inner != 0))

    return change(expression)


def partial(expression: Expr, index: int) -> Expr:
    """Return the derivative of an operation by one of its arguments."""
    name, args = name_of(expression), expression.args
    if expression.is_Add:
        return sp.S.One
    if expression.is_Mul:
        return sp.Mul(*args[:index], *args[index + 1 :])
    if expression.is_Pow:
        base, exponent = args
        return expression * call("log", base) if index else exponent * base ** (exponent - 1)
    if name == "magnitude":
        return _sign(args[0])
    if name == "tanh":  # 1 - tanh^2 has no digits left once tanh is near 1
        decay = call("exp", -2 * call("magnitude", args[0]))
        return 4 * decay / (1 + decay) ** 2
    if name not in NATIVE or name == "floor":
        return sp.S.Zero
    rule = _rule(name, len(args), index)
    return rule.xreplace(dict(zip(_ARGUMENTS, args, strict=False)))


@cache
def _rule(name: str, count: int, index: int) -> Expr:
    """Return SymPy's own derivative of a function, written in these operations."""
    derivative = SYMPY_FUNCTIONS[name](*_ARGUMENTS[:count]).diff(_ARGUMENTS[index])
    return derivative.replace(
        lambda part: part.is_Function, lambda part: call(type(part).__name__, *part.args)
    )


def _sign(u: Expr, at_zero: Expr = 0, below: Expr = -1) -> Expr:
    rest = select(call("equal", u, 0), at_zero, sp.nan)
    return select(call("less", 0, u), 1, select(call("less", u, 0), below, rest))


def _piecewise(*args: Expr) -> Expr:
    result = sp.nan
    for value, condition in zip(args[-2::-2], args[::-2], strict=True):
        result = value if condition is sp.true else select(condition, value, result)
    return result


def _folded(name: str) -> Callable[..., Expr]:
    """Extend an operation on two arguments to any number, as a balanced tree."""

    def fold(*args: Expr) -> Expr:
        if len(args) == 1:
            return args[0]
        return call(name, fold(*args[: len(args) // 2]), fold(*args[len(args) // 2 :]))

    return fold


def _logic(name: str) -> Callable[..., Expr]:
    always = call("equal", 0, 0)
    join = operation(name) if name == "negation" else _folded(name)
    return lambda *args: join(*(always if part is sp.true else part for part in args))


def _logarithm(*args: Expr) -> Expr:
    return reduce(lambda a, b: a / b, (call("log", argument) for argument in args))


# Every function of the formula language, in terms of the operations that the C has.
OPERATIONS: Functions = {
    **{name: operation(name) for name in NATIVE},
    **{name: lambda u, of=of: 1 / call(of, u) for name, of in RECIPROCALS.items()},
    "log": _logarithm,
    "log10": lambda u: call("log", u) / math.log(10),
    "log2": lambda u: call("log", u) / math.log(2),
    "sqrt": lambda u: power(u, sp.S.Half),
    "cbrt": lambda u: power(u, sp.Rational(1, 3)),
    "acot": lambda u: call("atan", 1 / u),
    "sinc": lambda u: select(call("equal", u, 0), 1, call("sin", u) / u),
    "Abs": operation("magnitude"),
    "sign": _sign,
    "Heaviside": lambda u, at_zero=sp.S.Half: _sign(u, at_zero, 0),
    "ceiling": lambda u: -call("floor", -u),
    "Mod": lambda u, period: u - period * call("floor", u / period),
    "Min": _folded("least"),
    "Max": _folded("greatest"),
    "Piecewise": _piecewise,
    "And": _logic("both"),
    "Or": _logic("either"),
    "Not": _logic("negation"),
    "Lt": operation("less"),
    "Le": operation("at_most"),
    "Gt": lambda a, b: call("less", b, a),
    "Ge": lambda a, b: call("at_most", b, a),
    "Eq": operation("equal"),
    "Ne": lambda a, b: call("negation", call("equal", a, b)),
}
