"""Deduces from the formula of a flow curve f(s), for s > 0, that it rises and how fast it grows.

    it rises if       d ln f / d ln s > 0  for all s
    it grows as s^k   if f / s^k has a finite, non-zero limit as s -> infinity

Bounds on that logarithmic slope, and the leading term at infinity, are each found by one pass over
the expression, with a rule for each operation. SymPy's `limit`, `solve` and `simplify` can run for
hours on such formulas, and are never called. Where no rule applies the answer is None, and the
caller samples instead.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import sympy as sp

Expr = Any  # a SymPy expression; SymPy has no usable annotations
_MAX_NODES = 400  # even asking for a sign takes time exponential in a formula's depth


class _NoRule(Exception):
    """Raised to give up on a formula that the rules do not cover."""


@dataclass(frozen=True)
class _Growth:
    """The leading term at infinity: f ~ factor * s^power * (ln s)^logs.

    A power of -oo or oo stands for exponential decay or growth.
    """

    factor: Expr
    power: Expr = sp.S.Zero
    logs: Expr = sp.S.Zero


class FlowFormula:
    """A flow curve as a formula of `variable`, whose other symbols lie in open `ranges`."""

    def __init__(
        self, formula: Expr, variable: Expr, ranges: Mapping[Expr, tuple[float, float]]
    ) -> None:
        self.formula = formula
        self.variable = variable
        self._too_large = any(n > _MAX_NODES for n, _ in enumerate(sp.preorder_traversal(formula)))
        self._in_range = {symbol: _parametrise_range(*limits) for symbol, limits in ranges.items()}
        self._conditions: list[Expr] = []

    def rises_if(self) -> list[Expr] | None:
        """Return expressions that, if all are positive, make the formula rise.

        An empty list proves that it always rises. None means that nothing could be shown.
        """
        self._conditions = []
        try:
            if self._too_large:
                raise _NoRule
            lows, highs = self._slope_bounds(self.formula)
            if all(self._is_positive(-high) for high in highs):
                raise _NoRule
            # A smooth formula that never falls, and is not constant, rises; a clipped one may not.
            strictly = self.formula.has(sp.Min, sp.Max)
            for low in lows:
                self._require(low, strictly)
        except _NoRule:
            return None
        return list(dict.fromkeys(self._conditions))

    def power(self) -> Expr | None:
        """Return the k for which f grows as s^k: NaN if there is none, None if unknown."""
        if self._too_large:
            return None
        try:
            growth = self._growth(self.formula)
        except _NoRule:
            return None
        return (
            growth.power if growth.logs.is_zero and growth.power.is_finite is not False else sp.nan
        )

    def _is_positive(self, value: Expr, strictly: bool = False) -> bool:
        """Return whether value >= 0, or > 0 if `strictly`, provably holds in the ranges."""
        inside = value.xreplace(self._in_range)
        forms = (inside, sp.together(inside)) if inside.free_symbols else (inside,)
        return any(f.is_extended_positive if strictly else f.is_extended_nonnegative for f in forms)

    def _require(self, value: Expr, strictly: bool = False) -> None:
        """Record that the proof needs `value` to be positive, unless that is known.

        A product is split into a condition on each factor. Gives up if the value cannot be
        positive.
        """
        if self._is_positive(value, strictly):
            return
        if not value.free_symbols or self._is_positive(-value):
            raise _NoRule
        if value.is_Mul or value.is_Pow:
            coefficient, factors = value.as_coeff_mul()
            if coefficient > 0 and not any(f.is_number and f.is_negative for f in factors):
                for factor in factors:
                    self._require(factor.base if factor.is_Pow else factor, strictly)
                return
        if not isinstance(value, sp.exp):
            self._conditions.append(value)

    def _slope_bounds(self, f: Expr) -> tuple[list[Expr], list[Expr]]:
        """Return lists with min(lows) <= d ln f / d ln s <= max(highs), for a positive f.

        The slopes of factors add, and that of a sum lies between those of its terms. The bounds are
        lists because expressions of the parameters cannot always be ordered.
        """
        zero = [sp.S.Zero]
        if not f.has(self.variable):
            self._require(f)
            return zero, zero
        if f == self.variable:
            return [sp.S.One], [sp.S.One]
        if f.is_Add and len(f.args) == 2 and (f.args[0] - 1).is_zero and f.args[1].has(sp.exp):
            decay = -f.args[1]
            if isinstance(decay, sp.exp):
                return self._concave_slope_bounds(-decay.args[0])
        if f.is_Add or isinstance(f, sp.Min | sp.Max):
            parts = [self._slope_bounds(term) for term in _terms(f, self.variable)]
            return _merge_bounds(*(lows for lows, _ in parts)), _merge_bounds(
                *(highs for _, highs in parts)
            )
        if f.is_Mul:
            constant, rest = f.as_independent(self.variable, as_Add=False)
            self._require(constant)
            lows, highs = zero, zero
            for factor in sp.Mul.make_args(rest):
                more_lows, more_highs = self._slope_bounds(factor)
                lows = _merge_bounds([a + b for a in lows for b in more_lows])
                highs = _merge_bounds([a + b for a in highs for b in more_highs])
            return lows, highs
        if f.is_Pow and not f.exp.has(self.variable):
            lows, highs = ([f.exp * end for end in ends] for ends in self._slope_bounds(f.base))
            if self._is_positive(f.exp):
                return lows, highs
            return (highs, lows) if self._is_positive(-f.exp) else (_merge_bounds(lows, highs),) * 2
        return self._function_slope_bounds(f)

    def _function_slope_bounds(self, f: Expr) -> tuple[list[Expr], list[Expr]]:
        if isinstance(f, sp.tanh | sp.asinh | sp.atan | sp.erf):
            return self._concave_slope_bounds(f.args[0])
        if isinstance(f, sp.log) and f.args[0].is_Add and (f.args[0].args[0] - 1).is_zero:
            return self._concave_slope_bounds(sp.Add(*f.args[0].args[1:]))
        if isinstance(f, sp.Abs):
            return self._slope_bounds(f.args[0])
        if isinstance(f, sp.sinh | sp.cosh | sp.exp):
            lows, _ = self._slope_bounds(f.args[0])
            for low in lows:
                self._require(low)
            return lows if isinstance(f, sp.sinh) else [sp.S.Zero], [sp.oo]
        raise _NoRule

    def _concave_slope_bounds(self, argument: Expr) -> tuple[list[Expr], list[Expr]]:
        """Bound the slope of g(argument), for a concave g that rises from zero.

        The logarithmic slope of such a g lies between 0 and 1.
        """
        lows, highs = self._slope_bounds(argument)
        return _merge_bounds(lows, [sp.S.Zero]), _merge_bounds(highs, [sp.S.Zero])

    def _growth(self, f: Expr) -> _Growth:
        """Return the leading term of f as s tends to infinity."""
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
            return self._growth(next((e for e, c in f.args if self._holds_at_infinity(c)), sp.nan))
        if len(f.args) == 1 and isinstance(f, sp.Function):
            return self._function_growth(f.func, self._growth(f.args[0]))
        raise _NoRule

    def _function_growth(self, function: Any, inner: _Growth) -> _Growth:
        """Return the leading term of a function, given that of its argument."""
        if function is sp.Abs:
            return _Growth(sp.Abs(inner.factor), inner.power, inner.logs)
        if inner.power.is_zero and inner.logs.is_zero and function(inner.factor).is_zero is False:
            return _Growth(function(inner.factor))
        if self._is_positive(-inner.power, strictly=True):
            if function in (sp.exp, sp.cosh):
                return _Growth(sp.S.One)
            if function in (sp.tanh, sp.asinh, sp.atan, sp.sinh):
                return inner
        if self._is_positive(inner.power, strictly=True):
            if function is sp.exp and self._is_positive(-inner.factor, strictly=True):
                return _Growth(sp.S.One, -sp.oo)
            if self._is_positive(inner.factor, strictly=True):
                if function in (sp.exp, sp.sinh, sp.cosh):
                    return _Growth(sp.S.One, sp.oo)
                if function in (sp.tanh, sp.atan, sp.erf):
                    return _Growth(function(sp.oo))
                if function in (sp.asinh, sp.log) and inner.power.is_finite is not False:
                    return _Growth(inner.power, logs=sp.S.One)
        raise _NoRule

    def _dominant(self, a: _Growth, b: _Growth, combine: Any) -> _Growth:
        """Return the leading term of a sum, a minimum or a maximum of two terms."""
        if a.power == b.power and a.power.is_infinite:
            return a
        lead = a.power - b.power
        lead = a.logs - b.logs if _is_zero(lead) else lead
        if _is_zero(lead):
            factor = combine(a.factor, b.factor)
            if _is_zero(factor / (abs(a.factor) + abs(b.factor))):
                raise _NoRule  # the leading terms cancel
            return _Growth(factor, a.power, a.logs)
        for larger, smaller, margin in ((a, b, lead), (b, a, -lead)):
            if self._is_positive(margin, strictly=True):
                if combine is not sp.Add and not self._is_positive(larger.factor):
                    raise _NoRule
                return smaller if combine is sp.Min else larger
        if not (a.logs.is_zero and b.logs.is_zero):
            raise _NoRule
        extreme = sp.Min if combine is sp.Min else sp.Max
        return _Growth(sp.Dummy(positive=True), extreme(a.power, b.power, evaluate=False))

    def _holds_at_infinity(self, condition: Expr) -> bool:
        """Return whether a condition holds for all large s."""
        if condition is sp.true:
            return True
        if isinstance(condition, sp.And | sp.Or):
            combine = all if isinstance(condition, sp.And) else any
            return combine(self._holds_at_infinity(part) for part in condition.args)
        if hasattr(condition, "gts"):
            margin = self._growth(condition.gts - condition.lts).factor
            if self._is_positive(margin, strictly=True) or self._is_positive(
                -margin, strictly=True
            ):
                return self._is_positive(margin)
        raise _NoRule


def _terms(f: Expr, variable: Expr) -> list[Expr]:
    """Return the arguments of a sum, minimum or maximum. A sum's constant terms count as one."""
    if not f.is_Add:
        return list(f.args)
    constant, rest = f.as_independent(variable, as_Add=True)
    return [*sp.Add.make_args(rest), *([] if constant.is_zero else [constant])]


def _is_zero(value: Expr) -> bool:
    return bool(value.is_zero or (value.is_Number and value.is_finite and abs(value) < 1e-14))


def _merge_bounds(*groups: list[Expr]) -> list[Expr]:
    """Join lists of candidate bounds, dropping each number that lies between two others."""
    ends = list(dict.fromkeys(end for group in groups for end in group))
    if len(ends) > 40 or sp.nan in ends:
        raise _NoRule
    numbers = sorted(end for end in ends if end.is_Number)
    return list(dict.fromkeys([e for e in ends if not e.is_Number] + numbers[:1] + numbers[-1:]))


def _parametrise_range(low: float, high: float) -> Expr:
    """Return an expression of one new symbol that takes every value in the open range.

    SymPy can assume that a symbol is positive, but not that it lies in an interval.
    """
    sweep = sp.Dummy(positive=True)
    start, end = (sp.Rational(repr(v)) if abs(v) < float("inf") else None for v in (low, high))
    if start is None:
        return sp.Dummy(real=True) if end is None else end - sweep
    return start + sweep if end is None else (start + end * sweep) / (1 + sweep)
