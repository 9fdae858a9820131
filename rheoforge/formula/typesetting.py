"""This module writes a formula in LaTeX, in the order in which it was typed.

SymPy's printer would sort the terms, multiply out the matrices, and copy users' names unchanged.
"""

from __future__ import annotations

import re

from sympy import Symbol, latex
from sympy.printing.latex import greek_letters_set

from rheoforge.formula.evaluation import Formula
from rheoforge.formula.quantity import Field, Quantity
from rheoforge.formula.symbols import LATEX_NAMES
from rheoforge.formula.syntax import Node

_COMMANDS = "|".join(sorted({*greek_letters_set, "infty"}))
_WORDS = re.compile(r"[^\W_]+(_[^\W_]+)*")
_JOINS = {
    **{"Lt": r"\lt", "Le": r"\le", "Gt": r"\gt", "Ge": r"\ge", "Eq": "=", "Ne": r"\ne"},
    **{"And": r"\wedge", "Or": r"\vee"},
}
_PATTERNS = {
    "pi": r"\pi",
    "True": r"\text{{otherwise}}",
    "eye": "I",
    "sqrt": r"\sqrt{{{}}}",
    "cbrt": r"\sqrt[3]{{{}}}",
    "Abs": r"\left|{}\right|",
    "floor": r"\left\lfloor {}\right\rfloor",
    "ceiling": r"\left\lceil {}\right\rceil",
}
_FUNCTIONS = {"Min": "min", "Max": "max", "trace": "tr", "log": "ln"}
_SUM, _PRODUCT, _POWER = 1, 2, 3  # how tightly each binds


def name_latex(name: str) -> str:
    """Return a name with its Greek letter and subscripts. Any other LaTeX in it is only text."""
    plain = re.sub(rf"\\({_COMMANDS})(?![A-Za-z])|(?<=_)\{{|\}}$", r"\1", name)
    if name in LATEX_NAMES:
        return LATEX_NAMES[name]
    return str(latex(Symbol(plain))) if _WORDS.fullmatch(plain) else text_latex(name)


def text_latex(text: str) -> str:
    """Return a user's text in upright letters. A sign that could be markup becomes a box."""
    signs = {" ": r"\ ", "_": r"\_", "-": r"\text{-}"}
    letters = (
        sign if sign.isalnum() or sign in ".,:()+*/=" else signs.get(sign, r"{\square}")
        for sign in text
    )
    return rf"\mathrm{{{''.join(letters)}}}"


def number_latex(value: float) -> str:
    """Return a number, with a power of ten if it is very large or very small."""
    digits, _, exponent = f"{value:.9g}".partition("e")
    if not exponent:
        return digits
    return ("" if digits == "1" else rf"{digits} \cdot ") + f"10^{{{int(exponent)}}}"


def quantity_latex(quantity: Quantity) -> str:
    """Return a parameter's value: a number, a formula, or a few words on where it comes from."""
    value = quantity.value
    if isinstance(value, Formula):
        return formula_latex(value.tree)
    if isinstance(value, float):
        return number_latex(value)
    return text_latex(f"field: {value.name}" if isinstance(value, Field) else "a function")


def formula_latex(node: Node, floor: int = 0) -> str:
    """Return a formula's LaTeX, in brackets unless it binds more tightly than `floor`."""
    op, args = node.op, node.args
    if op == "name":
        return name_latex(node.name)
    if op == "number":
        text = number_latex(node.number)
        binding = _SUM if node.number < 0 else _POWER if "^" in text else _POWER + 1
    elif op == "+":
        binding, text = _SUM, formula_latex(args[0])
        for term in args[1:]:
            sign, size = (" - ", term.args[0]) if term.op == "neg" else (" + ", term)
            text += sign + formula_latex(size, _SUM)
    elif op == "neg":
        binding, text = _SUM, "-" + formula_latex(args[0], _SUM)
    elif op in ("*", "inv"):
        binding, text = _PRODUCT, _fraction(args if op == "*" else (node,))
    elif op == "^":
        binding, text = _POWER, f"{{{formula_latex(args[0], _POWER)}}}^{{{formula_latex(args[1])}}}"
    elif op in _JOINS:
        binding, text = _SUM, f" {_JOINS[op]} ".join(_operand(part) for part in args)
    else:
        return _call(node)
    return text if binding > floor else rf"\left({text}\right)"


def _operand(node: Node) -> str:
    return formula_latex(node, _SUM if node.op in ("And", "Or") else 0)


def _fraction(factors: tuple[Node, ...]) -> str:
    above = [factor for factor in factors if factor.op != "inv" and factor.number != 1]
    below = [factor.args[0] for factor in factors if factor.op == "inv"]
    return rf"\frac{{{_product(above)}}}{{{_product(below)}}}" if below else _product(above)


def _product(factors: list[Node]) -> str:
    if len(factors) < 2:
        return formula_latex(factors[0]) if factors else "1"
    text = formula_latex(factors[0], _SUM)
    for factor in factors[1:]:
        part = formula_latex(factor, _SUM)
        # Side by side, 2 and 3 would read as 23, and 2 and 1/3 as a mixed number.
        text += (r" \cdot " if re.match(r"\{*\d|\\frac", part) else r"\, ") + part
    return text


def _call(node: Node) -> str:
    if node.op == "Matrix":
        rows = (" & ".join(map(formula_latex, row.args)) for row in node.args[0].args)
        return r"\begin{bmatrix}" + r" \\ ".join(rows) + r"\end{bmatrix}"
    parts = [formula_latex(argument) for argument in node.args]
    if node.op == "Piecewise":
        cases = map(" & ".join, zip(parts[::2], parts[1::2], strict=True))
        return r"\begin{cases}" + r" \\ ".join(cases) + r"\end{cases}"
    if node.op in _PATTERNS:
        return _PATTERNS[node.op].format(*parts)
    name = node.op if node.op == "log" and len(parts) == 2 else _FUNCTIONS.get(node.op, node.op)
    return rf"\operatorname{{{name}}}\left({', '.join(parts)}\right)"
