"""This module turns expressions and their derivatives into steps, each computed only once."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import sympy as sp

from rheoforge.codegen.operations import branches_of, call, name_of, partial, select
from rheoforge.codegen.series import VANISHING, excess
from rheoforge.formula.convert import Expr

_ZERO = sp.S.Zero
_LARGEST_UNROLLED = 32


def input_symbols(names: Iterable[str]) -> dict[str, Expr]:
    """Return a numbered symbol for each name, so that users' names never reach SymPy or C."""
    return {name: sp.Symbol(f"input{index:04}") for index, name in enumerate(names)}


class Change(NamedTuple):
    """A change is the derivative of some f, written as f * relative + absolute.

    The relative parts of a product add up symbolically. So in tanh(u)/u the two ones cancel before
    any rounding, and a power law's slope is its exponent. A value that may be zero, such as a
    sum, has an absolute part only.
    """

    relative: Expr = _ZERO
    absolute: Expr = _ZERO


class Program:
    """A program is a list of steps of one operation each, under their symbols.

    A step is `steady` if it depends on the parameters alone, so that many points can share it.
    """

    def __init__(self, parameters: Iterable[Expr]) -> None:
        self.steps: dict[Expr, Expr] = {}
        self.steady = set(parameters)
        self._values: dict[Expr, Expr] = {}
        self._changes: dict[tuple[Expr, Expr, bool], Change] = {}

    def value(self, expression: Expr) -> Expr:
        """Add the steps of an expression, and return the number or symbol that holds its value."""
        if expression.is_Atom:
            return expression
        if expression not in self._values:
            self._values[expression] = self._lower(expression)
        return self._values[expression]

    def derivative(self, expression: Expr, variable: Expr) -> Expr:
        """Add the steps of d expression / d variable, and return what holds its value."""
        return self.value(self._total(expression, self._change(expression, variable, False)))

    def log_slope(self, expression: Expr, variable: Expr) -> Expr:
        """Do the same for d ln expression / d ln variable, where the variable is positive."""
        relative, absolute = self._change(expression, variable, True)
        return self.value(relative + self._chain(absolute, 1 / self.value(expression)))

    def is_steady(self, atom: Expr) -> bool:
        """Return whether a number or a symbol depends on the parameters alone."""
        return not atom.is_Symbol or atom in self.steady

    def _lower(self, expression: Expr) -> Expr:
        if branches := branches_of(expression):
            return self._step(call("pick", *map(self.value, branches)))
        args = [self.value(argument) for argument in expression.args]
        if expression.is_Pow:
            return self._power(*args)
        if expression.is_Add or expression.is_Mul:
            steady = [atom for atom in args if self.is_steady(atom)]
            if 1 < len(steady) < len(args):
                args = [atom for atom in args if not self.is_steady(atom)]
                args.append(self._step(expression.func(*steady, evaluate=False)))
            return self._step(expression.func(*args, evaluate=False))
        return self._step(expression.func(*args))

    def _power(self, base: Expr, exponent: Expr) -> Expr:
        """Return a power. A small whole or half exponent becomes products and a square root."""
        if base.is_number and exponent.is_number:
            result = sp.Pow(base.evalf(30), exponent.evalf(30))
            return result if result.is_Float else sp.nan
        if not (exponent.is_Rational and exponent.q <= 2 and abs(exponent) <= _LARGEST_UNROLLED):
            return self._step(call("power", base, exponent))
        if exponent < 0:
            return self._step(call("inverse", self._power(base, -exponent)))
        if exponent <= 1:
            return base if exponent == 1 else self._step(call("root", base))
        half = sp.ceiling(exponent) // 2
        factors = self._power(base, half), self._power(base, exponent - half)
        return self._step(sp.Mul(*factors, evaluate=False))

    def _step(self, operation: Expr) -> Expr:
        symbol = self._values.get(operation)
        if symbol is None:
            symbol = self._values[operation] = sp.Symbol(f"step{len(self.steps):05}")
            self.steps[symbol] = operation
            if all(map(self.is_steady, operation.args)):
                self.steady.add(symbol)
        return symbol

    def _chain(self, change: Expr, factor: Expr) -> Expr:
        """Return a product that is zero if either side is, even where the other is infinite."""
        if change == 0 or factor == 0:
            return _ZERO
        change, factor = self.value(change), self.value(factor)
        if change.is_Number or factor.is_Number:
            return self.value(change * factor)
        return self.value(call("chain", change, factor))

    def _total(self, expression: Expr, change: Change) -> Expr:
        return self._chain(change.relative, expression) + change.absolute

    def _change(self, expression: Expr, variable: Expr, logarithmic: bool) -> Change:
        """Return the derivative by the variable, or by its logarithm."""
        if expression.is_Atom:
            seed = Change(relative=sp.S.One) if logarithmic else Change(absolute=sp.S.One)
            return seed if expression == variable else Change()
        key = expression, variable, logarithmic
        if key not in self._changes:
            parts = [self._change(part, variable, logarithmic) for part in expression.args]
            still = all(part == Change() for part in parts)
            relative, absolute = Change() if still else self._combine(expression, parts)
            self._changes[key] = Change(relative, self.value(absolute))
        return self._changes[key]

    def _combine(self, expression: Expr, parts: list[Change]) -> Change:
        """Apply the chain rule to one operation, given the changes of its arguments."""
        args, name = expression.args, name_of(expression)
        if expression.is_Add:
            return Change(absolute=sp.Add(*map(self._total, args, parts)))
        if expression.is_Mul:
            terms = [
                self._chain(part.absolute, partial(expression, index))
                for index, part in enumerate(parts)
                if part.absolute != 0
            ]
            return Change(sp.Add(*(part.relative for part in parts)), sp.Add(*terms))
        if expression.is_Pow:
            return self._power_change(expression, *parts)
        if branches := branches_of(expression):
            pairs = zip(*parts[-2:], strict=True)
            return Change(*(self.value(select(branches[0], *pair)) for pair in pairs))
        if name == "exp":
            return Change(relative=self.value(self._total(args[0], parts[0])))
        relative, absolute = parts[0]
        if name == "log":
            return Change(absolute=relative + self._chain(absolute, 1 / args[0]))
        # A relative part that can grow without bound would cancel against its excess.
        if name == "magnitude" or (name in VANISHING and relative.free_symbols <= self.steady):
            if name in VANISHING and relative != 0:
                relative += self._chain(relative, excess(expression))
            return Change(relative, self._chain(absolute, partial(expression, 0)))
        terms = [
            self._chain(self._total(argument, part), partial(expression, index))
            for index, (argument, part) in enumerate(zip(args, parts, strict=True))
        ]
        return Change(absolute=sp.Add(*terms))

    def _power_change(self, expression: Expr, of_base: Change, of_exponent: Change) -> Change:
        base, exponent = expression.args
        relative = sp.Add(*(exponent * term for term in sp.Add.make_args(of_base.relative)))
        relative += self._chain(self._total(exponent, of_exponent), call("log", base))
        if of_base.absolute == 0 or (exponent.is_Integer and exponent > 0):
            return Change(relative, self._chain(of_base.absolute, partial(expression, 0)))
        return Change(relative, call("power_change", of_base.absolute, base, exponent, expression))
