"""This module holds formulas as data: parsed once, then evaluated with NumPy."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, reduce
from typing import Any, Protocol, SupportsFloat, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rheoforge.abi import UNKNOWN_INPUTS
from rheoforge.errors import InputError, did_you_mean, excerpt
from rheoforge.formula.functions import FUNCTIONS, MATRIX_FUNCTIONS
from rheoforge.formula.syntax import Node, Parser, replaced, unparse

MAX_LENGTH = 20_000
_LARGEST_TREE = 2_000_000
COORDINATES = ("x", "y", "z")
# Each form of a law is a function of one of these; edot is half of gdot.
LAW_VARIABLES = ("gdot", "edot", "tau", "speed")
RESERVED = frozenset({"pi", "True", *COORDINATES, *LAW_VARIABLES, *UNKNOWN_INPUTS})


_NUMPY: dict[str, Callable[..., Any]] = {
    **{name: function.evaluate for name, function in FUNCTIONS.items()},
    "pi": lambda: np.float64(np.pi),
    "True": lambda: np.True_,
    "+": lambda *terms: reduce(np.add, terms),
    "^": np.power,
    "neg": np.negative,
    "inv": lambda divisor: divisor,  # the product that holds it does the division
}


class Symbolic(Protocol):
    """A SymPy expression or matrix has this type, which does not import SymPy."""

    @property
    def free_symbols(self) -> object:
        """The symbols that it names."""


@dataclass(frozen=True)
class Formula:
    """A formula is its text and the tree parsed from it. Two are equal if their text is."""

    text: str
    tree: Node = field(compare=False, repr=False)

    @cached_property
    def ordered_names(self) -> tuple[str, ...]:
        """The names of its variables and parameters, in the order of their first use."""
        return tuple(dict.fromkeys(node.name for node in self.tree.walk() if node.op == "name"))

    @cached_property
    def names(self) -> frozenset[str]:
        """The names of its variables and parameters."""
        return frozenset(self.ordered_names)

    @property
    def is_condition(self) -> bool:
        """Whether it is true or false, and not a number."""
        return self.tree.is_condition

    def evaluate(self, values: Mapping[str, Any]) -> NDArray[Any]:
        """Return the value, broadcast over the arrays that it names, and NaN where it is not real.

        A condition gives booleans.
        """
        for name in self.ordered_names:
            if name not in values:
                hint = did_you_mean(name, values)
                raise InputError(f"unknown name {excerpt(name)} in {excerpt(self.text)}; {hint}")
        with np.errstate(all="ignore"):
            return np.array(_evaluate(self.tree, values, dict.fromkeys(self._shared)))

    @cached_property
    def _shared(self) -> set[Node]:
        """The nodes that have several parents. Their values are kept, to be computed once."""
        seen: set[Node] = set()
        shared: set[Node] = set()
        for node in self.tree.walk():
            for argument in node.args:
                (shared if argument in seen else seen).add(argument)
        return shared


FormulaLike: TypeAlias = str | SupportsFloat | Symbolic | Formula
"""A formula, as text or from SymPy. A number is a constant formula."""


def parse(
    text: str, *, matrices: bool = False, equation: bool = False, longest: int = MAX_LENGTH
) -> Formula:
    """Read a formula, or raise an InputError that says where it goes wrong."""
    if not isinstance(text, str):
        raise InputError(f"a formula must be text, not {type(text).__name__}")
    if len(text) > longest:
        raise InputError(f"the formula has {len(text)} characters; the limit is {longest}")
    return _parsed(text, matrices, equation, longest)


@lru_cache(maxsize=256)  # a derivative or a search reads the same formulas for each of its models
def _parsed(text: str, matrices: bool, equation: bool, longest: int) -> Formula:
    parser = Parser(text, matrices, equation)
    tree = parser.formula()
    if parser.parts:
        # Read as plain text again, the formula meets the same limits as if it had been typed so.
        whole = _written_out(tree, parser.parts)
        return Formula(text.strip(), parse(whole, matrices=matrices, longest=longest).tree)
    # a < b < c holds b twice, so nesting such chains doubles the work at each level.
    if _size(tree, {}) > 2 * longest:
        raise InputError("the formula is too large")
    with np.errstate(all="ignore"):
        _constant(tree)
    return Formula(text.strip(), tree)


def _written_out(tree: Node, parts: Mapping[str, Node]) -> str:
    """Return the text of a tree, with each named part in the place of its name."""
    done: dict[str, Node] = {}
    path: list[str] = []

    def part_of(node: Node) -> Node | None:
        name = node.name
        if name in path:
            circle = " -> ".join((*path[path.index(name) :], name))
            raise InputError(f"parts are defined in a circle: {excerpt(circle)}")
        if name in parts and name not in done:
            path.append(name)
            done[name] = replaced(parts[name], part_of)
            path.pop()
        return done.get(name)

    for name in sorted(RESERVED & parts.keys()):
        raise InputError(f"{name!r} is a reserved name, so it cannot name a part")
    try:
        text = formula_of(replaced(tree, part_of)).text
    except RecursionError:
        raise InputError("the formula's parts are nested too deeply") from None
    for name in sorted(parts.keys() - done.keys()):
        raise InputError(f"the part {excerpt(name)} is defined, but the formula does not use it")
    return text


def formula_of(tree: Node) -> Formula:
    """Return the formula of a tree, unless its shared parts would make the text far too long."""
    if _size(tree, {}) > _LARGEST_TREE:
        raise InputError("the formula is too large, once its named parts are written out")
    return Formula(unparse(tree), tree)


def constant_value(node: Node) -> float | None:
    """Return the value of a part of a formula, or None if the part holds a name."""
    with np.errstate(all="ignore"):
        value = _constant(node)
    return None if value is None else float(value)


def is_sympy(value: object) -> bool:
    """Return whether this is a SymPy object or the result of its cse, without importing SymPy."""
    if isinstance(value, tuple) and len(value) == 2 and isinstance(value[0], list):
        results = value[1] if isinstance(value[1], list) else value[1:]
        return all(isinstance(pair, tuple) for pair in value[0]) and any(map(is_sympy, results))
    return any(str(kind.__module__).startswith("sympy.") for kind in type(value).__mro__)


def _size(node: Node, sizes: dict[Node, int]) -> int:
    """Count the nodes of a tree, with a shared node counted at each of its uses."""
    if node not in sizes:
        sizes[node] = 1 + sum(_size(argument, sizes) for argument in node.args)
    return sizes[node]


def _apply(node: Node, args: list[Any]) -> Any:
    if node.op == "number":
        return np.float64(node.number)
    if node.op != "*":
        return _NUMPY[node.op](*args)
    product = args[0]
    for factor, value in zip(node.args[1:], args[1:], strict=True):
        product = product / value if factor.op == "inv" else product * value
    return product


def _evaluate(node: Node, values: Mapping[str, Any], kept: dict[Node, Any]) -> Any:
    if node.op == "name":
        return np.asarray(values[node.name], dtype=float)
    if node.op == "list" or node.op in MATRIX_FUNCTIONS:
        raise InputError("a formula of matrices has no single value")
    value = kept.get(node)
    if value is None:
        value = _apply(node, [_evaluate(argument, values, kept) for argument in node.args])
        if node in kept:
            kept[node] = value
    return value


def _constant(node: Node) -> Any:
    """Evaluate what needs no names, so that 9^9^9^9 is refused before exact arithmetic meets it."""
    args = [_constant(argument) for argument in node.args]
    if node.op in ("name", "list", *MATRIX_FUNCTIONS) or any(value is None for value in args):
        return None
    value = _apply(node, args)
    if node.op == "inv" and value == 0:
        raise InputError("the formula divides by zero")
    if not np.isfinite(value):
        part = "a number in the formula" if node.op == "number" else excerpt(unparse(node))
        raise InputError(f"{part} is {'not a real number' if np.isnan(value) else 'too large'}")
    return value
