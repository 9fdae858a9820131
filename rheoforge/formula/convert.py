"""This module converts between the tree of a formula and a SymPy expression."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from fractions import Fraction
from functools import reduce
from typing import Any

import sympy as sp
from sympy.codegen import cfunctions

from rheoforge.errors import InputError, excerpt
from rheoforge.formula.evaluation import Formula, constant_value, formula_of
from rheoforge.formula.expanding import Expr as Expr
from rheoforge.formula.expanding import Sums, derivative, entries, require_tensor
from rheoforge.formula.functions import COMPARISONS, FUNCTIONS, MATRIX_FUNCTIONS
from rheoforge.formula.syntax import ONE, Node, normal_name, symbol_name, unparse

Functions = Mapping[str, Callable[..., Expr]]

SYMPY_FUNCTIONS: Functions = {
    name: getattr(sp, name, None) or getattr(cfunctions, name) for name in FUNCTIONS
} | {"Piecewise": lambda *args: sp.Piecewise(*zip(args[::2], args[1::2], strict=True))}
_LARGEST_EXACT = 1000
# The classes of SymPy that stand for a result which `doit` works out.
_UNEVALUATED = ("Derivative", "UnevaluatedExpr", "Sum", "Product", "Subs", "Integral")
_OF_MATRICES = {"Trace": "trace", "Determinant": "det", "Transpose": "transpose"}
_OF_MATRICES |= {"Adjoint": "transpose", "Inverse": "inverse"}
_ADVICE = {
    "arg": "declare the symbols with real=True",
    **dict.fromkeys(("Sum", "Product"), "give it whole numbers as limits"),
}


def number(value: float) -> Expr:
    """Return a simple fraction exactly, and any other number as a float, whose powers are cheap."""
    fraction = Fraction(value).limit_denominator(12)
    if abs(value) <= _LARGEST_EXACT and float(fraction) == value:
        return sp.Rational(fraction.numerator, fraction.denominator)
    return sp.Float(repr(value), 30)


def power(base: Expr, exponent: Expr) -> Expr:
    """Return base^exponent, avoiding exact powers of numbers, which can take SymPy for ever."""
    coefficient, rest = base.as_coeff_Mul()
    small = exponent.is_Rational and abs(exponent.p) <= 4 and exponent.q <= 4
    if coefficient.is_Rational and abs(coefficient) not in (0, 1):
        short = max(abs(coefficient.p), coefficient.q) <= _LARGEST_EXACT
        if exponent.is_Number and not (small and short):
            base = sp.Float(coefficient, 30) * rest
    return base**exponent


def build(node: Node, names: Mapping[str, Expr], functions: Functions) -> Expr:
    """Return the tree as a SymPy expression, given the meaning of each name and function.

    A name may stand for a matrix.
    """
    if node.op == "name":
        return names[node.name]
    if node.op == "number":
        return number(node.number)
    if node.op in ("pi", "True"):
        return sp.pi if node.op == "pi" else sp.true
    if node.op not in ("inv", "list") and not node.is_condition:
        value = constant_value(node)
        if value is not None and not any(part.op == "pi" for part in node.walk()):
            return number(value)
    args = [build(argument, names, functions) for argument in node.args]
    if node.op == "list":
        return args
    if node.op in MATRIX_FUNCTIONS or any(_is_matrix(argument) for argument in args):
        return _matrix_operation(node, args, functions)
    try:
        result = (
            _ARITHMETIC[node.op](*args) if node.op in _ARITHMETIC else functions[node.op](*args)
        )
    except (TypeError, ValueError, ZeroDivisionError):
        result = sp.nan
    if not node.is_condition and result.is_number and not _is_finite(result):
        raise InputError(f"{excerpt(unparse(node))} is not a finite real number")
    return result


_ARITHMETIC: Functions = {
    "+": sp.Add,
    "*": sp.Mul,
    "^": power,
    "neg": lambda u: -u,
    "inv": lambda u: 1 / u,
}


def _is_finite(constant: Expr) -> bool:
    try:
        return math.isfinite(float(constant))
    except (TypeError, OverflowError):
        return False


def _is_matrix(value: Any) -> bool:
    return isinstance(value, sp.MatrixBase)


def _matrix_operation(node: Node, args: list[Any], functions: Functions) -> Expr:
    try:
        result = _matrix_result(node.op, args, functions)
    except (TypeError, ValueError, AttributeError):
        result = None
    if result is None:
        raise InputError(
            f"the matrices and numbers in {excerpt(unparse(node))} do not fit together"
        )
    return _scalar_if_single(result)


def _matrix_result(op: str, args: list[Any], functions: Functions) -> Expr:
    """Return the result of an operation on matrices, or None if its arguments do not fit."""
    first = args[0]
    if op == "Matrix":
        fits = len(first) <= 3 and all(len(row) == len(first[0]) <= 3 for row in first)
        flat = not any(_is_matrix(entry) for row in first for entry in row)
        return sp.ImmutableMatrix(first) if fits and flat else None
    if op == "director" and not any(map(_is_matrix, args)):
        direction, square = sp.ImmutableMatrix([*args, 0][:3]), sum(part**2 for part in args)
        return None if square == 0 else direction * direction.T / square
    if op == "eye":
        return sp.ImmutableMatrix(sp.eye(3)) if first == 3 else None
    if op in ("+", "*"):
        return reduce((lambda a, b: a + b) if op == "+" else _product, args)
    if op == "inverse":  # elimination would divide by entries that may be zero
        return first.adjugate() / first.det(method="berkowitz")
    if op == "^" and abs(args[1]) in range(1, 5):
        base = first if args[1] > 0 else _matrix_result("inverse", args, functions)
        return reduce(_product, [base] * abs(int(args[1])))
    if op == "Piecewise" and all(value.shape == first.shape for value in args[::2]):
        entries = ([a[k] if _is_matrix(a) else a for a in args] for k in range(len(first)))
        return sp.ImmutableMatrix(*first.shape, [functions[op](*entry) for entry in entries])
    if op == "det" and first.shape == (3, 3):
        return first[0, :].dot(first[1, :].cross(first[2, :]))
    return {"neg": lambda: -first, "transpose": lambda: first.T, "trace": first.trace}.get(
        op, lambda: None
    )()


def _product(left: Expr, right: Expr) -> Expr:
    return _scalar_if_single(left * right)


def _scalar_if_single(result: Expr) -> Expr:
    return result[0] if _is_matrix(result) and result.shape == (1, 1) else result


def from_sympy(expression: Expr, conformations: Collection[str] = ()) -> Formula:
    """Return a SymPy expression or matrix as a formula. Symbols are known by their names alone.

    It may also be the result of `sympy.cse` for one expression. Its MatrixSymbols are D and the
    `conformations`.
    """
    reader = _Reader(conformations)
    try:
        if isinstance(expression, tuple):
            definitions, results = expression
            if isinstance(results, list) and len(results) != 1:
                raise InputError(f"expected the cse of one expression, not of {len(results)}")
            for symbol, value in definitions:
                reader.define(symbol, value)
            expression = results[0] if isinstance(results, list) else results
        return formula_of(reader.node(reader.checked(expression)))
    except RecursionError:
        raise InputError("the expression is nested too deeply") from None


class _Reader:
    """A reader turns SymPy expressions into nodes, once for each shared subexpression."""

    def __init__(self, conformations: Collection[str]) -> None:
        self._conformations = conformations
        self._nodes: dict[Expr, Node] = {}
        self._kinds: dict[str, object] = {}  # what tells apart two symbols of one name
        self._sums = Sums()
        self._matrices: dict[Expr, Expr] = {}  # those that cse has named

    def define(self, symbol: Expr, value: Expr) -> None:
        """Let a symbol stand for a value."""
        if isinstance(value, sp.MatrixExpr):
            self._matrices[symbol] = value.xreplace(self._matrices)
        else:
            self._nodes[symbol] = self.node(self.checked(value))

    def checked(self, expression: Expr) -> Expr:
        """Return the expression, and refuse it if it holds a MatrixSymbol that has no value."""
        if isinstance(expression, sp.Basic | sp.MatrixBase):
            whole = expression.xreplace(self._matrices) if self._matrices else expression
            for symbol in sorted(whole.atoms(sp.MatrixSymbol), key=str):
                require_tensor(symbol, self._conformations)
        return expression

    def node(self, expression: Expr) -> Node:
        if isinstance(expression, sp.MatrixBase):
            lists = tuple(Node("list", tuple(map(self.node, row))) for row in expression.tolist())
            return lists[0].args[0] if expression.shape == (1, 1) else _call("Matrix", *lists)
        if not isinstance(expression, sp.Basic):
            raise InputError(f"expected a SymPy expression, not {type(expression).__name__}")
        if expression not in self._nodes:
            whole = expression.xreplace(self._matrices)
            is_matrix = isinstance(whole, sp.MatrixExpr)
            self._nodes[expression] = self._matrix(whole) if is_matrix else self._convert(whole)
        return self._nodes[expression]

    def _matrix(self, matrix: Expr) -> Node:
        """Return a matrix expression as one would type it, or else entry by entry."""
        kind = type(matrix).__name__
        if kind == "MatrixSymbol":
            self._claim(matrix.name, "matrix")
            return Node("name", name=normal_name(matrix.name))
        if matrix.shape == (3, 3):
            if kind == "Identity":
                return Node("eye", (_atom(sp.Integer(3)),))
            if kind == "MatAdd":
                return Node("+", tuple(map(self.node, matrix.args)))
            if kind == "MatMul":
                scale, factors = matrix.as_coeff_matrices()
                scalars = () if scale == 1 else (self.node(scale),)
                return Node("*", (*scalars, *map(self.node, factors)))
            if kind == "MatPow" and matrix.exp in range(1, 5):
                return Node("^", (self.node(matrix.base), _atom(matrix.exp)))
            if kind in _OF_MATRICES:
                return Node(_OF_MATRICES[kind], (self.node(matrix.arg),))
        return self.node(entries(matrix))

    def _claim(self, name: str, kind: object) -> None:
        """Refuse a name that already belongs to a symbol of another kind."""
        if self._kinds.setdefault(name, kind) != kind:
            raise InputError(
                f"two different symbols are named {excerpt(name)}, and a parameter is known by "
                "its name alone; give each a name of its own"
            )

    def _convert(self, expression: Expr) -> Node:
        kind = type(expression).__name__
        if isinstance(expression, sp.Indexed):
            if not all(index.is_Integer and index >= 0 for index in expression.indices):
                raise InputError(
                    f"the index of {excerpt(str(expression))} must be a whole number from 0, or "
                    "that of a Sum with such limits"
                )
            return self.node(sp.Symbol(symbol_name(expression)))
        if isinstance(expression, sp.Symbol):
            self._claim(normal_name(expression.name), getattr(expression, "dummy_index", None))
        if kind == "MatrixElement":
            matrix, row, column = expression.args
            if not (row in range(3) and column in range(3)):
                raise InputError(f"the indices of {excerpt(str(expression))} must be from 0 to 2")
            return self.node(entries(matrix)[row, column])
        if kind in _OF_MATRICES:
            if expression.arg.shape == (3, 3):
                return Node(_OF_MATRICES[kind], (self.node(expression.arg),))
            return self.node(expression.func(entries(expression.arg)).doit())
        if kind == "Lambda":
            return self.node(expression.expr)
        # SymPy brings these in for symbols that it does not know to be real, as all here are.
        if kind in ("re", "im", "conjugate", "transpose", "adjoint"):
            argument = self.node(expression.args[0])
            return Node("number") if kind == "im" else argument
        if expression.is_Atom:
            return _atom(expression)
        if expression.is_Add:
            terms = sorted(map(self.node, expression.args), key=lambda term: term.op == "neg")
            return Node("+", tuple(terms))
        if expression.is_Mul or expression.is_Pow:
            return self._product(expression)
        if kind == "Piecewise":
            return Node(kind, tuple(self.node(part) for pair in expression.args for part in pair))
        if kind in ("ITE", "Xor", "Implies"):
            return self.node(expression.to_nnf())
        if kind in _UNEVALUATED:
            done = self._sums.written_out(expression)
            done = derivative(done) if kind == "Derivative" else done.doit()
            if type(done).__name__ != kind:
                return self.node(done)
        name = COMPARISONS[expression.rel_op] if expression.is_Relational else kind
        if name not in FUNCTIONS or isinstance(expression, sp.core.function.AppliedUndef):
            hint = _ADVICE.get(name, "write it out with those in the reference on formulas")
            raise InputError(f"the function {excerpt(name)} is not supported; {hint}")
        return Node(name, tuple(map(self.node, expression.args)))

    def _product(self, expression: Expr) -> Node:
        """Return a product or a power as one would type it, with negative powers as divisors."""
        coefficient, factors = expression.as_coeff_mul()
        if factors and factors[0].is_Float:
            coefficient, factors = coefficient * factors[0], factors[1:]
        top, bottom = abs(coefficient).as_numer_denom()
        above = [] if top == 1 else [_atom(top)]
        below = [] if bottom == 1 else [_atom(bottom)]
        for factor in factors:
            if not factor.is_Pow:
                above.append(self.node(factor))
            elif factor.exp.is_Number and factor.exp < 0:
                below.append(self._power(factor.base, -factor.exp))
            else:
                above.append(self._power(factor.base, factor.exp))
        parts = (*(above or [ONE]), *(Node("inv", (divisor,)) for divisor in below))
        product = parts[0] if len(parts) == 1 else Node("*", parts)
        return Node("neg", (product,)) if coefficient < 0 else product

    def _power(self, base: Expr, exponent: Expr) -> Node:
        if exponent == 1:
            return self.node(base)
        if exponent is sp.S.Half:
            return Node("sqrt", (self.node(base),))
        return Node("^", (self.node(base), self.node(exponent)))


def _call(function: str, *rows: Node) -> Node:
    return Node(function, (Node("list", rows),))


def _atom(atom: Expr) -> Node:
    if atom.is_Symbol:
        name = normal_name(atom.name)
        if not name or "`" in name or not name.isprintable():
            raise InputError(f"{excerpt(name)} cannot be the name of a parameter")
        return Node("pi") if name == "pi" else Node("name", name=name)
    if atom is sp.pi:
        return Node("pi")
    if atom is sp.true or atom is sp.false:
        return Node("True") if atom else Node("Not", (Node("True"),))
    if hasattr(atom, "scale_factor"):  # a unit, a prefix or a constant of sympy.physics.units
        raise InputError(
            f"{excerpt(str(atom))} is a unit, or has one; give plain numbers, all in one system "
            "of units such as the SI"
        )
    if not _is_finite(atom):
        raise InputError(f"the expression holds {excerpt(str(atom))}, which is not finite and real")
    if atom.is_Rational and 1 < atom.q <= _LARGEST_EXACT and atom > 0:
        return Node("*", (_atom(sp.Integer(atom.p)), Node("inv", (_atom(sp.Integer(atom.q)),))))
    return Node("neg", (_atom(-atom),)) if atom < 0 else Node("number", number=float(atom))
