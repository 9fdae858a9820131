"""The functions of the formula language, which have SymPy's names and meanings.

This is the only list of them: the parser, NumPy's evaluation, SymPy and the code generator all
read it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np


class Function(NamedTuple):
    """A function's evaluation on arrays, and the least and most arguments that it takes."""

    evaluate: Callable[..., Any]
    least: int = 1
    most: float = 1
    # Whether generated C calls it by this name. The others are composed in codegen/operations.py.
    is_native: bool = False


def _folded(operation: np.ufunc) -> Function:
    return Function(lambda *args: reduce(operation, args), most=math.inf)


def _reciprocal(operation: np.ufunc) -> Function:
    return Function(lambda u: 1 / operation(u))


def _logarithm(u: Any, base: Any = None) -> Any:
    return np.log(u) if base is None else np.log(u) / np.log(base)


_SAME_IN_NUMPY_AND_C = "exp expm1 log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
RECIPROCALS = dict(cot="tan", sec="cos", csc="sin", coth="tanh", sech="cosh", csch="sinh")
FUNCTIONS = {
    **{name: Function(getattr(np, name), is_native=True) for name in _SAME_IN_NUMPY_AND_C.split()},
    "log": Function(_logarithm, 1, 2, is_native=True),
    "atan2": Function(np.atan2, 2, 2, is_native=True),
    "erf": Function(np.vectorize(math.erf, otypes=[float]), is_native=True),
    "erfc": Function(np.vectorize(math.erfc, otypes=[float]), is_native=True),
    "floor": Function(np.floor, is_native=True),
    **{name: Function(getattr(np, name)) for name in ("log10", "log2", "sqrt", "sign")},
    "cbrt": Function(lambda u: np.power(u, 1 / 3)),  # SymPy's principal root: not real below zero
    **{name: _reciprocal(getattr(np, other)) for name, other in RECIPROCALS.items()},
    "acot": Function(lambda u: np.atan(1 / u)),
    "sinc": Function(lambda u: np.where(u == 0, 1.0, np.sin(u) / u)),
    "Abs": Function(np.abs),
    "ceiling": Function(np.ceil),
    "Mod": Function(np.mod, 2, 2),
    "Heaviside": Function(lambda u, at_zero=0.5: np.heaviside(u, at_zero), 1, 2),
    "Min": _folded(np.minimum),
    "Max": _folded(np.maximum),
    "Piecewise": Function(lambda *args: np.select(args[1::2], args[::2], np.nan), 2, math.inf),
    "And": _folded(np.logical_and),
    "Or": _folded(np.logical_or),
    "Not": Function(np.logical_not),
    "Lt": Function(np.less, 2, 2),
    "Le": Function(np.less_equal, 2, 2),
    "Gt": Function(np.greater, 2, 2),
    "Ge": Function(np.greater_equal, 2, 2),
    "Eq": Function(np.equal, 2, 2),
    "Ne": Function(np.not_equal, 2, 2),
}
COMPARISONS = {"<": "Lt", "<=": "Le", ">": "Gt", ">=": "Ge", "==": "Eq", "!=": "Ne"}
LOGIC = ("And", "Or", "Not")
ALIASES = {"ln": "log", "abs": "Abs", "min": "Min", "max": "Max", "pow": "Pow", "inv": "inverse"}
# These take two arguments. The parser writes them as arithmetic, so they appear in no tree.
SHORTHANDS = ("Pow", "root", "Rational")
# Only a law may call these.
MATRIX_FUNCTIONS = ("Matrix", "eye", "trace", "det", "inverse", "transpose", "director")
