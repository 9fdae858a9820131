"""This module writes out what SymPy holds unevaluated: sums, derivatives and matrix expressions."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import sympy as sp

from rheoforge.errors import InputError, excerpt
from rheoforge.formula.symbols import symmetric

Expr = Any  # a SymPy expression or matrix
MAX_TERMS = 5000


class Sums:
    """This class writes out finite sums and products, up to `MAX_TERMS` terms in all."""

    def __init__(self) -> None:
        self._left = MAX_TERMS

    def written_out(self, expression: Expr) -> Expr:
        """Return the expression with each sum or product whose limits are whole written out."""
        if not expression.has(sp.Sum, sp.Product):
            return expression
        if isinstance(expression, sp.Sum | sp.Product):
            *inner, (index, first, last) = expression.limits
            if first.is_Integer and last.is_Integer and last >= first:
                self._left -= last - first + 1
                if self._left < 0:
                    raise InputError(f"sums and products may have at most {MAX_TERMS} terms in all")
                body = (
                    expression.func(expression.function, *inner) if inner else expression.function
                )
                terms = (self.written_out(body.subs(index, k)) for k in range(first, last + 1))
                return (sp.Add if isinstance(expression, sp.Sum) else sp.Mul)(*terms).doit(
                    deep=False
                )
        return expression.func(*map(self.written_out, expression.args))


def derivative(expression: Expr) -> Expr:
    """Work out a Derivative, in which each name is one real symbol whatever its assumptions."""
    chosen: dict[str, Expr] = {}
    symbols = [symbol for symbol in expression.atoms(sp.Symbol) if not symbol.is_Dummy]
    for symbol in sorted(symbols, key=lambda s: (not s.is_positive, not s.is_real)):
        chosen.setdefault(
            symbol.name, symbol if symbol.is_real else sp.Symbol(symbol.name, real=True)
        )
    bases = {base.label for base in expression.atoms(sp.IndexedBase)}
    real = expression.xreplace({s: chosen[s.name] for s in symbols if s not in bases})
    try:
        return real.expr.doit().diff(*real.variable_count)
    except NotImplementedError:
        raise InputError(f"SymPy cannot work out {excerpt(str(expression))}") from None


def require_tensor(symbol: Expr, conformations: Collection[str]) -> None:
    """Refuse a MatrixSymbol that is neither the strain rate nor one of a law's conformations."""
    if symbol.name not in ("D", *conformations):
        raise InputError(
            f"the MatrixSymbol {excerpt(symbol.name)} has no value; the only one is D, the strain "
            "rate, unless the law declares a conformation, so write Identity(3) or a Matrix of "
            "symbols for any other tensor"
        )
    if symbol.shape != (3, 3):
        what = "the strain rate" if symbol.name == "D" else "a conformation"
        raise InputError(
            f'{what} is 3 x 3 in a plane flow too: MatrixSymbol("{symbol.name}", 3, 3)'
        )


def entries(matrix: Expr) -> Expr:
    """Return a matrix expression as an explicit matrix, in the entries of its symmetric tensors."""
    if isinstance(matrix, sp.MatrixBase):
        return matrix
    if max(matrix.shape) not in (1, 2, 3):
        raise InputError("a matrix may have at most 3 rows and 3 columns")
    if isinstance(matrix, sp.MatrixSymbol):
        return symmetric(matrix.name)
    if isinstance(matrix, sp.MatPow):
        if not (matrix.exp.is_Integer and abs(matrix.exp) <= 8):
            raise InputError("the power of a matrix must be a whole number from -8 to 8")
        base = entries(matrix.base)
        if matrix.exp < 0:  # elimination would divide by entries that may be zero
            base = base.adjugate() / base.det(method="berkowitz")
        return sp.prod([base] * abs(matrix.exp), sp.ImmutableMatrix(sp.eye(base.rows)))
    args = (entries(arg) if isinstance(arg, sp.MatrixExpr) else arg for arg in matrix.args)
    return sp.ImmutableMatrix(matrix.func(*args).doit())
