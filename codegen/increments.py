"""This module splits f(v) = f(0) + increment, in a form that keeps its digits for a small v.

"At rest" means at v = 0. Where the values at rest of a sum's terms cancel, as in
(e + gdot)^n - e^n, adding the increments alone loses nothing. Each split is an identity: an
expression that has no rule counts as 0 plus itself.
"""

from __future__ import annotations

import math
import random
from functools import cache

import sympy as sp

from rheoforge.codegen.operations import branches_of, call, name_of, select
from rheoforge.formula.convert import Expr, power

_ZERO, _ONE = sp.S.Zero, sp.S.One
_ROUNDING = 1e-14


class Increments:
    """This class splits expressions of some variables, and remembers the parts it has seen."""

    def __init__(self, *variables: Expr) -> None:
        self._variables = variables
        self.varies, self.at_rest = cache(self._varies), cache(self._at_rest)
        self.increment, self.sample = cache(self._increment), cache(self._sample)

    def stable_sum(self, total: Expr) -> Expr:
        """Return the sum, computed near rest from its increments if its values at rest cancel."""
        rests = [self.at_rest(term) for term in total.args]
        samples = [self.sample(rest) for rest in rests]
        if not self.varies(total) or not abs(sum(samples)) < _ROUNDING * sum(map(abs, samples)):
            return total
        size = sp.Add(*map(_magnitude, rests))
        left = sp.Add(*rests)  # as in sqrt(e^2) - e, it need not vanish for every parameter
        left = select(call("less", _magnitude(left), _ROUNDING * size), 0, left)
        # Far from rest it is the increments that cancel.
        changes = [self.increment(t) for t, rest in zip(total.args, rests, strict=True) if rest]
        near = call("less", 2 * sp.Add(*map(_magnitude, changes)), size)
        return select(near, left + self.increment(total), total)

    def stable_logarithm(self, logarithm: Expr) -> Expr:
        """Return the logarithm, computed near rest by log1p if its argument is 1 at rest."""
        (argument,) = logarithm.args
        if self.at_rest(argument) != 1:
            return logarithm
        change = self.increment(argument)
        return select(call("less", _magnitude(change), sp.S.Half), call("log1p", change), logarithm)

    def _varies(self, part: Expr) -> bool:
        return bool(part in self._variables or any(map(self.varies, part.args)))

    def _at_rest(self, part: Expr) -> Expr:
        """Return the value at rest, or 0 if there is no rule for its increment."""
        if not self.varies(part):
            return part
        name, rests = name_of(part), [self.at_rest(argument) for argument in part.args]
        if part.is_Add or part.is_Mul:
            return part.func(*rests)
        if part.is_Pow:
            simple = not (self.varies(part.base) and self.varies(part.exp))
            return power(*rests) if simple and rests[0] != 0 else _ZERO
        if name == "exp":
            return call(name, *rests) if rests[0] != 0 else _ONE
        if name == "log":
            return call(name, *rests) if rests[0] not in (0, 1) else _ZERO
        if name in ("expm1", "log1p", "tanh"):
            return call(name, *rests) if rests[0] != 0 else _ZERO
        return _ONE if name in ("cos", "cosh") and rests[0] == 0 else _ZERO

    def _increment(self, part: Expr) -> Expr:
        """Return the part less its value at rest, with no subtraction."""
        if not self.varies(part):
            return _ZERO
        if part.is_Add:
            return sp.Add(*map(self.increment, part.args))
        name, args, rest = name_of(part), part.args, self.at_rest(part)
        if rest == 0:
            return part
        rests, changes = list(map(self.at_rest, args)), list(map(self.increment, args))
        if part.is_Mul:
            terms = (sp.Mul(*rests[:i], c, *args[i + 1 :]) for i, c in enumerate(changes))
            return sp.Add(*terms)
        start, change = rests[0], changes[0]
        if part.is_Pow and change == 0:
            return rest * call("expm1", changes[1] * call("log", start))
        if part.is_Pow:
            return rest * call("expm1", args[1] * call("log1p", change / start))
        if name in ("exp", "expm1"):
            return (rest if name == "exp" else call("exp", start)) * call("expm1", change)
        if name in ("log", "log1p"):
            return call("log1p", change / (start if name == "log" else 1 + start))
        if name == "tanh":
            return call("sinh", change) / (call("cosh", start) * call("cosh", args[0]))
        sign, half = (1, "sinh") if name == "cosh" else (-1, "sin")
        return 2 * sign * call(half, change / 2) ** 2

    def _sample(self, constant: Expr) -> float:
        """Return the value of a constant for some positive parameters, or NaN."""
        if constant.is_Symbol:
            return random.Random(constant.name).uniform(0.3, 0.9)
        args = list(map(self.sample, constant.args))
        try:
            if constant.is_Atom:
                return float(constant)
            if constant.is_Add or constant.is_Mul:
                return sum(args) if constant.is_Add else math.prod(args)
            return float(getattr(math, "pow" if constant.is_Pow else name_of(constant))(*args))
        except (ArithmeticError, AttributeError, TypeError, ValueError):
            return math.nan


class WholeIncrements(Increments):
    """This class also splits branches and any function, and holds far from rest as well as near."""

    def _at_rest(self, part: Expr) -> Expr:
        if self.varies(part) and (branches := branches_of(part)):
            return select(branches[0], *map(self.at_rest, branches[1:]))
        rest, rests = super()._at_rest(part), list(map(self.at_rest, part.args))
        moved = any(value != 0 for value in rests)
        return part.func(*rests) if rest == 0 and name_of(part) and moved else rest

    def _increment(self, part: Expr) -> Expr:
        rest = self.at_rest(part)
        if rest == 0 or not self.varies(part) or part.is_Add or part.is_Mul:
            return super()._increment(part)
        if branches := branches_of(part):
            return select(branches[0], *map(self.increment, branches[1:]))
        if super()._at_rest(part) == 0:  # no rule avoids the subtraction
            return part - rest
        near = call("less", 4 * _magnitude(part - rest), _magnitude(rest))
        if part.is_Pow:  # an even power comes back to its value at rest
            base = part.base
            kept = call("less", _magnitude(self.increment(base)), _magnitude(self.at_rest(base)))
            near = call("both", near, kept)
        return select(near, super()._increment(part), part - rest)


def _magnitude(value: Expr) -> Expr:
    return abs(value) if value.is_Number else call("magnitude", value)
