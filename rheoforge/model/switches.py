"""The switching functions of a formula, and the boxes in which they may make its value jump.

A formula can jump only where a switching function is zero: a - b for the condition a < b, the
argument of `Heaviside` or `sign`, a divisor, and so on; for `floor` and `Mod`, where one is a whole
number. Interval arithmetic bounds each part of the formula over a box. A box that is passed over
therefore holds no jump, however thin a layer is, while one that is kept only may hold one.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rheoforge.arrays import Floats
from rheoforge.formula.evaluation import COORDINATES, Formula
from rheoforge.formula.functions import COMPARISONS, FUNCTIONS
from rheoforge.formula.quantity import Quantity
from rheoforge.formula.syntax import Node

Bits = NDArray[np.uint64]
_TESTS = frozenset(COMPARISONS.values())
STEPS = _TESTS | {"Heaviside", "sign", "floor", "ceiling", "Mod"}
# `inv` is here for quotients such as x/Abs(x), and atan2 and acot for their branch cuts.
_SWITCHES = STEPS | {"inv", "atan2", "acot"}
_RISING = {"exp", "expm1", "atan", "sinh", "tanh", "asinh", "erf", "floor", "ceiling", "sign"}
_DOMAINS = {
    **dict.fromkeys(_RISING | {"erfc"}, (-np.inf, np.inf)),
    **dict.fromkeys(("sqrt", "cbrt", "log", "log2", "log10"), (0.0, np.inf)),
    **dict.fromkeys(("asin", "acos", "atanh"), (-1.0, 1.0)),
    "log1p": (-1.0, np.inf),
    "acosh": (1.0, np.inf),
}  # of the functions that are monotone
_NONE = np.zeros(1, dtype=np.uint64)


class _Bounds(NamedTuple):
    """The range of a value in each box. A condition is 0 where it is false and 1 where true."""

    low: Floats
    high: Floats


_UNBOUNDED = _Bounds(np.array([-np.inf]), np.array([np.inf]))


class Switches:
    """The nodes at which some formulas may jump with position, also through their parameters.

    `nodes` lists them. A switch that names the flow, a mesh field or a Python function is left
    out, since position alone does not decide it, unless that parameter is among `inputs`.
    `arguments` has those of every node, where a parameter's is its formula, and `names` has the
    variables that each node depends on.
    """

    def __init__(
        self,
        formulas: Iterable[Formula],
        parameters: Mapping[str, Quantity],
        inputs: Iterable[str] = (),
    ) -> None:
        self.arguments: dict[Node, tuple[Node, ...]] = {}  # each node comes after its arguments
        self.roots = [formula.tree for formula in formulas]
        names = {node.name for root in self.roots for node in root.walk()} & parameters.keys()
        needed: dict[str, Quantity] = {}
        for name in sorted(names):
            needed |= parameters[name].needs(parameters) | {name: parameters[name]}
        self._trees: dict[str, Node] = {}
        for name, quantity in needed.items():
            if isinstance(quantity.value, Formula):
                self._trees[name] = self._add(quantity.value.tree)
            elif isinstance(quantity.value, float):
                self._trees[name] = self._add(Node("number", number=quantity.value))
        for root in self.roots:
            self._add(root)
        free: dict[Node, set[str]] = {}
        for node, arguments in self.arguments.items():
            own = {node.name} if node.op == "name" and not arguments else set()
            free[node] = own.union(*(free[argument] for argument in arguments))
        self.names, known = free, {*COORDINATES, *inputs}
        self.nodes = [
            node for node, own in free.items() if node.op in _SWITCHES and own and own <= known
        ]

    def crossing(
        self, low: Floats, high: Floats, ranges: Mapping[str, tuple[Floats, Floats]] | None = None
    ) -> Bits:
        """Return which switches may make a value jump in each box with these corners (n, dim).

        The result (n,) has bit i % 64 set for `nodes[i]`. A switch does not count in a branch that
        is not taken, nor in a product with zero. `ranges` bounds the `inputs` in each box.
        """
        active = self._searched(low, high, ranges or {})[1]
        found = reduce(np.bitwise_or, (active[root] for root in self.roots), _NONE)
        return np.broadcast_to(found, len(low))

    def bounds(
        self, low: Floats, high: Floats, ranges: Mapping[str, tuple[Floats, Floats]]
    ) -> Mapping[Node, tuple[Floats, Floats]]:
        """Return the least and greatest value of every node, in boxes as for `crossing`."""
        return self._searched(low, high, ranges)[0]

    def _searched(
        self, low: Floats, high: Floats, ranges: Mapping[str, tuple[Floats, Floats]]
    ) -> tuple[dict[Node, _Bounds], dict[Node, Bits]]:
        bits = {node: np.uint64(1 << number % 64) for number, node in enumerate(self.nodes)}
        axes = dict.fromkeys(COORDINATES, _Bounds(np.zeros(1), np.zeros(1)))
        axes.update(zip(COORDINATES, map(_Bounds, low.T, high.T), strict=False))
        axes.update({name: _Bounds(*own) for name, own in ranges.items()})
        bounds: dict[Node, _Bounds] = {}
        active: dict[Node, Bits] = {}
        with np.errstate(all="ignore"):
            for node, arguments in self.arguments.items():
                args, inner = [bounds[a] for a in arguments], [active[a] for a in arguments]
                if node.op == "name":
                    own = args[0] if args else axes.get(node.name, _UNBOUNDED)
                elif node.op == "Piecewise":
                    own, inner = _branches(args, inner)
                else:
                    own = _bound(node, args)
                own = _Bounds(np.fmax(own.low, -np.inf), np.fmin(own.high, np.inf))  # without NaN
                if node in bits:
                    inner.append(bits[node] * _may_switch(node.op, args))
                bounds[node] = own
                active[node] = reduce(np.bitwise_or, inner, _NONE) * (own.low != own.high)
        return bounds, active

    def _add(self, node: Node) -> Node:
        if node not in self.arguments:
            named = (self._trees[node.name],) if node.name in self._trees else ()
            self.arguments[node] = named or tuple(map(self._add, node.args))
        return node


def _may_switch(op: str, args: list[_Bounds]) -> NDArray[np.bool_]:
    """Return whether a switching function may be zero in each box, given its node's arguments."""
    if op == "Mod":
        turns = _product(args[0], _reciprocal(args[1]))
        return np.asarray(np.floor(turns.low) != np.floor(turns.high))
    if op in _TESTS or op in ("floor", "ceiling"):
        return np.ones(1, dtype=bool)  # wherever its own value is not settled
    holds_zero = (args[0].low <= 0) & (args[0].high >= 0)
    return holds_zero & (args[1].low <= 0) if op == "atan2" else holds_zero


def _branches(args: list[_Bounds], active: list[Bits]) -> tuple[_Bounds, list[Bits]]:
    """Bound a Piecewise, and keep the switches of only those branches that may be taken."""
    low, high, is_open, kept = _UNBOUNDED.high, _UNBOUNDED.low, np.ones(1, dtype=bool), []
    for index in range(0, len(args), 2):
        value, test = args[index : index + 2]
        taken = is_open & (test.high > 0)
        low = np.where(taken, np.minimum(low, value.low), low)
        high = np.where(taken, np.maximum(high, value.high), high)
        kept.append((active[index] | active[index + 1]) * taken)
        is_open = is_open & (test.low < 1)
    return _Bounds(low, high), kept


def _bound(node: Node, args: list[_Bounds]) -> _Bounds:
    """Bound an operation's value. NaN stands for no bound."""
    op = node.op
    if not args:
        return _hull(np.array([{"pi": np.pi, "True": 1.0}.get(op, node.number)]))
    first, lows, highs = args[0], [a.low for a in args], [a.high for a in args]
    if fold := {"+": np.add, "Min": np.fmin, "And": np.fmin, "Max": np.fmax, "Or": np.fmax}.get(op):
        return _Bounds(reduce(fold, lows), reduce(fold, highs))
    if op in _TESTS:
        return _comparison(op, *args)
    if op in _DOMAINS and len(args) == 1:
        return _hull(*(FUNCTIONS[op].evaluate(np.clip(end, *_DOMAINS[op])) for end in first))
    match op:
        case "*":
            return reduce(_product, args)
        case "neg":
            return _Bounds(-first.high, -first.low)
        case "Not":
            return _Bounds(1 - first.high, 1 - first.low)
        case "inv":
            return _reciprocal(first)
        case "^":
            return _power(*args)
        case "log":
            return _product(_hull(*np.log(first)), _reciprocal(_hull(*np.log(args[1]))))
        case "Heaviside":
            return _hull(*(np.heaviside(end, 0.5) for end in first))
        case "Abs" | "cosh" | "sech":
            ends = (*first, np.clip(0.0, *first))
            return _hull(*(FUNCTIONS[op].evaluate(end) for end in ends))
        case "sin" | "cos":
            return _cosine(first, np.pi / 2 if op == "sin" else 0.0)
        case "tan":
            return _product(_cosine(first, np.pi / 2), _reciprocal(_cosine(first, 0.0)))
        case "Mod":
            rests = (np.mod(end, args[1].low) for end in first)
            wraps = _may_switch(op, args) | (args[1].low != args[1].high)
            return _where(wraps, _hull(np.zeros(1), *args[1]), _hull(*rests))
        case "atan2":
            angles = _hull(*(np.atan2(y, x) for y in first for x in args[1]))
            return _where(_may_switch(op, args), _hull(*np.array([[-np.pi], [np.pi]])), angles)
    is_constant = reduce(np.logical_and, (a.low == a.high for a in args))
    if op in FUNCTIONS:
        return _where(is_constant, _hull(FUNCTIONS[op].evaluate(*lows)), _UNBOUNDED)
    return _UNBOUNDED


def _hull(*values: Floats) -> _Bounds:
    return _Bounds(reduce(np.minimum, values), reduce(np.maximum, values))


def _where(test: NDArray[np.bool_], chosen: _Bounds, other: _Bounds) -> _Bounds:
    return _Bounds(np.where(test, chosen.low, other.low), np.where(test, chosen.high, other.high))


def _product(first: _Bounds, second: _Bounds) -> _Bounds:
    products = (a * b for a in first for b in second)
    return _hull(*(np.where(np.isnan(value), 0.0, value) for value in products))  # 0 times inf


def _reciprocal(value: _Bounds) -> _Bounds:
    holds_zero = (value.low <= 0) & (value.high >= 0)
    return _where(holds_zero, _UNBOUNDED, _Bounds(1 / value.high, 1 / value.low))


def _power(base: _Bounds, exponent: _Bounds) -> _Bounds:
    is_whole = (exponent.low == exponent.high) & (exponent.low % 1 == 0)
    low = np.where(is_whole, base.low, np.maximum(base.low, 0))
    ends = (low, base.high, np.clip(0.0, low, base.high))
    powers = _hull(*(end**power for end in ends for power in exponent))
    return _where((exponent.low < 0) & (low < 0) & (base.high >= 0), _UNBOUNDED, powers)


def _cosine(angle: _Bounds, lag: float) -> _Bounds:
    low, high = ((end - lag) / (2 * np.pi) for end in angle)
    ends = _hull(np.cos(angle.low - lag), np.cos(angle.high - lag))
    has_crest, has_trough = (np.ceil(low - turn) <= high - turn for turn in (0.0, 0.5))
    return _Bounds(np.where(has_trough, -1.0, ends.low), np.where(has_crest, 1.0, ends.high))


def _comparison(op: str, left: _Bounds, right: _Bounds) -> _Bounds:
    if op in ("Eq", "Ne"):
        surely = (left.low == right.high) & (left.high == right.low)
        maybe = (left.low <= right.high) & (left.high >= right.low)
        ends = (surely, maybe) if op == "Eq" else (~surely, ~maybe)
    else:
        compare = FUNCTIONS[op].evaluate
        ends = compare(left.low, right.high), compare(left.high, right.low)
    return _hull(*(end.astype(float) for end in ends))
