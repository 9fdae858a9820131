"""This module gives a law, its stress and its Jacobian as SymPy expressions.

    stress = 2 eta D,    tangent[i, j, k, l] = d stress[i, j] / d D[k, l],    gdot = sqrt(2 D:D)

An implicit law F(tau, gdot) = 0 keeps the symbol tau. Its viscosity is tau / gdot, and
d tau / d gdot = -(dF / d gdot) / (dF / d tau). The chain rule is that of the kernels.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cache, cached_property
from itertools import product

import sympy as sp
from numpy.polynomial.polynomial import polyder

from rheoforge.abi import MANDEL_AXES
from rheoforge.codegen.spec import LawSpec
from rheoforge.errors import InputError
from rheoforge.formula import symbols
from rheoforge.formula.convert import SYMPY_FUNCTIONS, Expr, build
from rheoforge.formula.syntax import STRAIN_NAMES
from rheoforge.generated.tangent import outer_weight, rate_gradient, tangent

Pair = tuple[int, int]
_D = symbols.D
_RATE = sp.sqrt(2 * sum(entry**2 for entry in _D))
_STEPS = (sp.sign, sp.Heaviside, sp.floor, sp.ceiling)


class LawExpressions:
    """The expressions of one law, each derived on first use.

    `own_symbols` are those with which the user wrote the law, by name.
    """

    def __init__(
        self, spec: LawSpec, own_symbols: Mapping[str, Expr], conformations: Iterable[str] = ()
    ) -> None:
        self._spec = spec
        names = {name: sp.Symbol(name) for name in spec.inputs[: spec.parameters]}
        reserved = ("gdot", "tau", "speed", "p", "x", "y", "z")
        names |= {name: getattr(symbols, name) for name in reserved}
        names = {name: own_symbols.get(name, symbol) for name, symbol in names.items()}
        self._gdot, self._tau = names["gdot"], names["tau"]
        self._names = names | {"edot": self._gdot / 2}
        if spec.is_tensor:
            entries = (_D[pair] for pair in MANDEL_AXES)
            self._names |= {"D": _D, **dict(zip(STRAIN_NAMES, entries, strict=True))}
        for name in conformations:
            tensor = self._names[name] = symbols.symmetric(name)
            self._names |= {
                f"{name}[{i},{j}]": tensor[i, j] for i, j in product(range(3), repeat=2)
            }

    @cached_property
    def given(self) -> Expr:
        """The formula as it was given, or a table's viscosity."""
        if self._spec.tree is None:
            return _interpolant(self._spec.pieces, self._gdot)
        return build(self._spec.tree, self._names, SYMPY_FUNCTIONS)

    @cached_property
    def stress(self) -> Expr:
        """The stress (3, 3), in the entries of D."""
        entries = {pair: self._at_rate(stress) for pair, stress in self._stresses.items()}
        return sp.ImmutableMatrix(3, 3, lambda i, j: entries[_ordered(i, j)])

    @cached_property
    def tangent(self) -> Expr:
        """The Jacobian (3, 3, 3, 3), in the entries of D. Its distinct entries are 36 at most."""
        entries = self._tensor_tangent() if self._spec.is_tensor else self._scalar_tangent()
        pairs = [_ordered(i, j) for i, j in product(range(3), repeat=2)]
        return sp.ImmutableDenseNDimArray(
            [entries[row, column] for row in pairs for column in pairs], (3, 3, 3, 3)
        )

    @cached_property
    def _viscosity(self) -> Expr:
        form = self._spec.form
        if form == "friction":
            raise InputError("a friction law gives a wall's drag, so it has no stress tensor")
        if form in ("shear_rate", "relation"):
            return self._tau / self._gdot
        if form == "potential":
            return _derivative(self.given, self._gdot) / self._gdot
        return self.given / self._gdot if form == "shear_stress" else self.given

    @cached_property
    def _stresses(self) -> dict[Pair, Expr]:
        """The six stresses, with gdot as a variable of its own."""
        if self._spec.form == "stress":
            if getattr(self.given, "shape", None) != (3, 3):
                raise InputError("a stress must be a 3 x 3 matrix, such as 2*eta*D")
            return {pair: self.given[pair] for pair in MANDEL_AXES}
        if isinstance(self.given, sp.MatrixBase):
            raise InputError(f"a {self._spec.form} must be a scalar, not a matrix")
        stresses = {pair: 2 * _D[pair] * self._viscosity for pair in MANDEL_AXES}
        if self._spec.form == "potential":
            return {pair: own + _by_strain(self.given, pair) for pair, own in stresses.items()}
        return stresses

    def _by_rate(self, expression: Expr) -> Expr:
        """Return the derivative by gdot, with which the tau of an implicit law changes too."""
        change = _derivative(expression, self._gdot)
        if expression.has(self._tau):
            relation = self.given - self._gdot if self._spec.form == "shear_rate" else self.given
            steepness = -_derivative(relation, self._gdot) / _derivative(relation, self._tau)
            change += _derivative(expression, self._tau) * steepness
        return change

    def _scalar_tangent(self) -> dict[tuple[Pair, Pair], Expr]:
        if self._spec.tree is None:  # SymPy is slow to differentiate a long table
            change = self.given * _interpolant(self._spec.pieces, self._gdot, is_slope=True)
        else:
            change = self._gdot * self._by_rate(self._viscosity)
        # The weight holds the viscosity and its logarithmic slope only as this product.
        weight = outer_weight(2, change, self._gdot, 2)
        secant, weight = self._at_rate(sp.Tuple(2 * self._viscosity, weight))
        return {
            (row, column): tangent(
                secant, weight, _by_strain(_D[row], column), _D[row] * _D[column]
            )
            for row, column in product(MANDEL_AXES, repeat=2)
        }

    def _tensor_tangent(self) -> dict[tuple[Pair, Pair], Expr]:
        entries = {}
        for row, stress in self._stresses.items():
            by_rate = self._by_rate(stress)
            for column in MANDEL_AXES:
                through_rate = by_rate * rate_gradient(_D[column], self._gdot, 2)
                entries[row, column] = _by_strain(stress, column) + through_rate
        return {key: self._at_rate(entry) for key, entry in entries.items()}

    def _at_rate(self, expression: Expr) -> Expr:
        """Return the expression with gdot written in the entries of D."""
        return _substituted(expression, {self._gdot: _RATE})


def _ordered(i: int, j: int) -> Pair:
    return min(i, j), max(i, j)


def _by_strain(expression: Expr, pair: Pair) -> Expr:
    """Return the derivative by an entry of D. Off the diagonal, one symbol stands for two."""
    return _derivative(expression, _D[pair]) / (1 if pair[0] == pair[1] else 2)


def _derivative(expression: Expr, variable: Expr) -> Expr:
    """Return the derivative along the real line, away from any jump.

    SymPy's own would hold DiracDelta, and the real and imaginary parts of plain symbols.
    """
    if not expression.has(variable):
        return sp.S.Zero
    stepped = expression.replace(sp.Abs, lambda u: u * sp.sign(u))
    stepped = stepped.replace(sp.Mod, lambda u, period: u - period * sp.floor(u / period))
    constants = {step: sp.Dummy() for step in stepped.atoms(*_STEPS)}
    change = _substituted(stepped, constants).diff(variable)
    return _substituted(change, {constant: step for step, constant in constants.items()})


def _substituted(expression: Expr, values: Mapping[Expr, Expr]) -> Expr:
    """Do as `xreplace` does, but leave functions and comparisons as they stand.

    SymPy would ask again for the sign of each argument, which takes minutes for a long table.
    """

    @cache
    def visit(part: Expr) -> Expr:
        if part in values:
            return values[part]
        args = tuple(map(visit, part.args))
        if args == part.args:
            return part
        stands = isinstance(part, sp.Function | sp.Rel | sp.Min | sp.Max)
        return part.func(*args, evaluate=False) if stands else part.func(*args)

    return visit(expression) if values else expression


def _interpolant(pieces: list[list[float]], rate: Expr, is_slope: bool = False) -> Expr:
    """Return a table's viscosity or its logarithmic slope, given the rows of `Table.pieces`."""
    ends = [sp.Lt(rate, sp.exp(sp.Float(row[0], 17)), evaluate=False) for row in pieces[1:]]
    values = []
    for start, *cubic in pieces:
        t = sp.log(rate) - sp.Float(start, 17)
        terms = enumerate(polyder(cubic) if is_slope else cubic)
        value = sp.Add(*(sp.Float(factor, 17) * t**power for power, factor in terms if factor))
        values.append(value if is_slope else sp.exp(value, evaluate=False))
    return sp.Piecewise(*zip(values, [*ends, True], strict=True), evaluate=False)
