"""What follows from the form of a flow curve f(s), for s > 0: that it rises, and how it grows.

Both are found by one pass over the expression, with a rule for each operation. SymPy's `limit`,
`solve` and `simplify` can run for hours on such formulas, and are never called. Where no rule
applies the answer is None, and the caller samples instead.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import sympy as sp

Expr = Any
_MAX_NODES = 400  # even asking for a sign takes time exponential in a formula's depth


class _NoRule(Exception):
    pass


@dataclass(frozen=True)
class _Growth:
    """f ~ factor * s^power * (ln s)^logs. A power of -oo or oo is exponential decay or growth."""

    factor: Expr
    power: Expr = sp.S.Zero
    logs: Expr = sp.S.Zero


class FlowFormula:
    """A formula of `variable` whose other symbols lie in the given open ranges."""

    def __init__(
        self, formula: Expr, variable: Expr, ranges: Mapping[Expr, tuple[float, float]]
    ) -> None:
        self.formula = formula
        self.variable = variable
        self._too_large = any(n > _MAX_NODES for n, _ in enumerate(sp.preorder_traversal(formula)))
        self._inside = {symbol: _point_inside(*limits) for symbol, limits in ranges.items()}
        self._needs: list[Expr] = []

    def rises_if(self) -> list[Expr] | None:
        """Expressions which, if positive, make the formula rise. An empty list is a proof."""
        self._needs = []
        try:
            if self._too_large:
                raise _NoRule
            lows, highs = self._slopes(self.formula)
            if all(self._holds(-high) for high in highs):
                raise _NoRule
            # A smooth formula that never falls, and is not constant, rises; a clipped one may not.
            strictly = self.formula.has(sp.Min, sp.Max)
            for low in lows:
                self._require(low, strictly)
        except _NoRule:
            return None
        return list(dict.fromkeys(self._needs))

    def power(self) -> Expr | None:
        """The k for which f / s^k has a finite, non-zero limit at infinity; NaN for no k."""
        try:
            growth = None if self._too_large else self._growth(self.formula)
        except _NoRule:
            return None
        if growth is None:
            return None
        return (
            growth.power if growth.logs.is_zero and growth.power.is_finite is not False else sp.nan
        )

    def _holds(self, value: Expr, strictly: bool = False) -> bool:
        """Whether the value is positive, or not negative, throughout the ranges."""
        inside = value.xreplace(self._inside)
        forms = (inside, sp.together(inside)) if inside.free_symbols else (inside,)
        return any(f.is_extended_positive if strictly else f.is_extended_nonnegative for f in forms)

    def _require(self, value: Expr, strictly: bool = False) -> None:
        if self._holds(value, strictly):
            return
        if not value.free_symbols or self._holds(-value):
            raise _NoRule
        if value.is_Mul or value.is_Pow:
            coefficient, factors = value.as_coeff_mul()
            if coefficient > 0 and not any(f.is_number and f.is_negative for f in factors):
                for factor in factors:
                    self._require(factor.base if factor.is_Pow else factor, strictly)
                return
        if not isinstance(value, sp.exp):
            self._needs.append(value)

    def _slopes(self, f: Expr) -> tuple[list[Expr], list[Expr]]:
        """For a positive f: d ln f / d ln s lies between min(lows) and max(highs)."""
        zero = [sp.S.Zero]
        if not f.has(self.variable):
            self._require(f)
            return zero, zero
        if f == self.variable:
            return [sp.S.One], [sp.S.One]
        if f.is_Add and len(f.args) == 2 and (f.args[0] - 1).is_zero and f.args[1].has(sp.exp):
            decay = -f.args[1]
            if isinstance(decay, sp.exp):
                return self._saturating(-decay.args[0])
        if f.is_Add or isinstance(f, sp.Min | sp.Max):
            parts = [self._slopes(term) for term in _terms(f, self.variable)]
            return _few(*(lows for lows, _ in parts)), _few(*(highs for _, highs in parts))
        if f.is_Mul:
            constant, rest = f.as_independent(self.variable, as_Add=False)
            self._require(constant)
            lows, highs = zero, zero
            for factor in sp.Mul.make_args(rest):
                more_lows, more_highs = self._slopes(factor)
                lows = _few([a + b for a in lows for b in more_lows])
                highs = _few([a + b for a in highs for b in more_highs])
            return lows, highs
        if f.is_Pow and not f.exp.has(self.variable):
            lows, highs = ([f.exp * end for end in ends] for ends in self._slopes(f.base))
            if self._holds(f.exp):
                return lows, highs
            return (highs, lows) if self._holds(-f.exp) else (_few(lows, highs),) * 2
        return self._function_slopes(f)

    def _function_slopes(self, f: Expr) -> tuple[list[Expr], list[Expr]]:
        if isinstance(f, sp.tanh | sp.asinh | sp.atan | sp.erf):
            return self._saturating(f.args[0])
        if isinstance(f, sp.log) and f.args[0].is_Add and (f.args[0].args[0] - 1).is_zero:
            return self._saturating(sp.Add(*f.args[0].args[1:]))
        if isinstance(f, sp.Abs):
            return self._slopes(f.args[0])
        if isinstance(f, sp.sinh | sp.cosh | sp.exp):
            lows, _ = self._slopes(f.args[0])
            for low in lows:
                self._require(low)
            return lows if isinstance(f, sp.sinh) else [sp.S.Zero], [sp.oo]
        raise _NoRule

    def _saturating(self, argument: Expr) -> tuple[list[Expr], list[Expr]]:
        """A function that rises from zero and is concave has a log-slope between 0 and 1."""
        lows, highs = self._slopes(argument)
        return _few(lows, [sp.S.Zero]), _few(highs, [sp.S.Zero])

    def _growth(self, f: Expr) -> _Growth:
        if not f.has(self.variable):
            return _Growth(f)
        if f == self.variable:
            return _Growth(sp.S.One, sp.S.One)
        if f.is_Add or isinstance(f, sp.Min | sp.Max):
            first, *others = (self._growth(term) for term in _terms(f, self.variable))
            for other in others:
                first = self._dominant(first, other, f.func)
            return first
        if f.is_Mul:
            parts = [self._growth(factor) for factor in f.args]
            power = sp.Add(*(part.power for part in parts))
            if power is sp.nan:
                raise _NoRule
            return _Growth(sp.Mul(*(p.factor for p in parts)), power, sum(p.logs for p in parts))
        if f.is_Pow and not f.exp.has(self.variable):
            base = self._growth(f.base)
            return _Growth(base.factor**f.exp, base.power * f.exp, base.logs * f.exp)
        if isinstance(f, sp.Piecewise):
            return self._growth(next((e for e, c in f.args if self._in_the_end(c)), sp.nan))
        if len(f.args) == 1 and isinstance(f, sp.Function):
            return self._function_growth(f.func, self._growth(f.args[0]))
        raise _NoRule

    def _function_growth(self, function: Any, inner: _Growth) -> _Growth:
        if function is sp.Abs:
            return _Growth(sp.Abs(inner.factor), inner.power, inner.logs)
        if inner.power.is_zero and inner.logs.is_zero and function(inner.factor).is_zero is False:
            return _Growth(function(inner.factor))
        if self._holds(-inner.power, strictly=True):
            if function in (sp.exp, sp.cosh):
                return _Growth(sp.S.One)
            if function in (sp.tanh, sp.asinh, sp.atan, sp.sinh):
                return inner
        if self._holds(inner.power, strictly=True):
            if function is sp.exp and self._holds(-inner.factor, strictly=True):
                return _Growth(sp.S.One, -sp.oo)
            if self._holds(inner.factor, strictly=True):
                if function in (sp.exp, sp.sinh, sp.cosh):
                    return _Growth(sp.S.One, sp.oo)
                if function in (sp.tanh, sp.atan, sp.erf):
                    return _Growth(function(sp.oo))
                if function in (sp.asinh, sp.log) and inner.power.is_finite is not False:
                    return _Growth(inner.power, logs=sp.S.One)
        raise _NoRule

    def _dominant(self, a: _Growth, b: _Growth, combine: Any) -> _Growth:
        """The growth of a sum, a minimum or a maximum."""
        if a.power == b.power and a.power.is_infinite:
            return a
        lead = a.power - b.power
        lead = a.logs - b.logs if _is_nil(lead) else lead
        if _is_nil(lead):
            factor = combine(a.factor, b.factor)
            if _is_nil(factor / (abs(a.factor) + abs(b.factor))):
                raise _NoRule  # the leading terms cancel
            return _Growth(factor, a.power, a.logs)
        for larger, smaller, margin in ((a, b, lead), (b, a, -lead)):
            if self._holds(margin, strictly=True):
                if combine is not sp.Add and not self._holds(larger.factor):
                    raise _NoRule
                return smaller if combine is sp.Min else larger
        if not (a.logs.is_zero and b.logs.is_zero):
            raise _NoRule
        extreme = sp.Min if combine is sp.Min else sp.Max
        return _Growth(sp.Dummy(positive=True), extreme(a.power, b.power, evaluate=False))

    def _in_the_end(self, condition: Expr) -> bool:
        """Whether a condition holds for all large s."""
        if condition is sp.true:
            return True
        if isinstance(condition, sp.And | sp.Or):
            combine = all if isinstance(condition, sp.And) else any
            return combine(self._in_the_end(part) for part in condition.args)
        if hasattr(condition, "gts"):
            margin = self._growth(condition.gts - condition.lts).factor
            if self._holds(margin, strictly=True) or self._holds(-margin, strictly=True):
                return self._holds(margin)
        raise _NoRule


def _terms(f: Expr, variable: Expr) -> list[Expr]:
    """The arguments of a sum, minimum or maximum; a sum's constant terms count as one."""
    if not f.is_Add:
        return list(f.args)
    constant, rest = f.as_independent(variable, as_Add=True)
    return [*sp.Add.make_args(rest), *([] if constant.is_zero else [constant])]


def _is_nil(value: Expr) -> bool:
    return bool(value.is_zero or (value.is_Number and value.is_finite and abs(value) < 1e-14))


def _few(*groups: list[Expr]) -> list[Expr]:
    """The candidates for a bound, without the numbers that lie between two others."""
    ends = list(dict.fromkeys(end for group in groups for end in group))
    if len(ends) > 40 or sp.nan in ends:
        raise _NoRule
    numbers = sorted(end for end in ends if end.is_Number)
    return list(dict.fromkeys([e for e in ends if not e.is_Number] + numbers[:1] + numbers[-1:]))


def _point_inside(low: float, high: float) -> Expr:
    """An expression of one positive symbol that sweeps the range."""
    sweep = sp.Dummy(positive=True)
    start, end = (sp.Rational(repr(v)) if abs(v) < float("inf") else None for v in (low, high))
    if start is None:
        return sp.Dummy(real=True) if end is None else end - sweep
    return start + sweep if end is None else (start + end * sweep) / (1 + sweep)
