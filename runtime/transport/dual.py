"""Arrays that remember how they depend on others, so that a residual gives its own derivative.

Each operation records the linear map that takes a change of its arguments to that of its result.
A `Sweep` applies those maps in turn, which is the chain rule, and `pulled_back` applies their
transposes in the reverse order. The derivatives of the users' formulas come from SymPy, through
their kernels.
"""

from __future__ import annotations

import operator
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.transport.data import PointFormulas
from rheoforge.runtime.transport.linear import Linear, repeating, scaling, taking

_SAME = Linear(lambda change: change, lambda weight: weight)
_NEGATED = Linear(operator.neg, operator.neg)


class _Node:
    """The links of one array to those that it depends on. It does not keep their values alive."""

    __slots__ = ("links", "shape", "uses")

    def __init__(self, links: list[tuple[_Node, Linear]], shape: tuple[int, ...]) -> None:
        self.links, self.shape, self.uses = links, shape, 0
        for parent, _ in links:
            parent.uses += 1


class Dual:
    """A `value`, with the linear maps from the changes of other duals. A constant has no `node`."""

    __slots__ = ("node", "value")
    __array_ufunc__ = None  # so that an array times a dual is a dual

    def __init__(self, value: Any, links: Iterable[tuple[Dual, Linear]] = ()) -> None:
        self.value: Floats = np.asarray(value)
        live = [(parent.node, linear) for parent, linear in links if parent.node]
        self.node: _Node | None = _Node(live, self.value.shape) if live else None

    @staticmethod
    def unknown(value: Floats) -> Dual:
        """Return a dual that depends on no other, and whose change a sweep may be given."""
        dual = Dual(value)
        dual.node = _Node([], dual.value.shape)
        return dual

    @staticmethod
    def pointwise(value: Floats, partials: Iterable[tuple[Dual, Floats]]) -> Dual:
        """Return a function of duals, entry by entry, given its derivative by each."""
        return Dual(value, ((dual, scaling(slope)) for dual, slope in partials))

    @staticmethod
    def jointly(value: Floats, partials: Iterable[tuple[Dual, Floats]]) -> Dual:
        """Return a function (a, n) of duals (b, n), given its derivatives (a, b, n)."""
        return Dual(value, ((dual, _by_point(slopes)) for dual, slopes in partials))

    def map(self, linear: Linear) -> Dual:
        """Return the image under a linear map."""
        return Dual(linear.apply(self.value), [(self, linear)])

    def take(self, index: Ints) -> Dual:
        """Return the entries that `index` picks along the last axis."""
        return self.map(taking(index, self.value.shape[-1]))

    def repeat(self, counts: Ints | int) -> Dual:
        """Return each entry along the last axis so many times."""
        return self.map(repeating(counts, self.value.shape[-1]))

    def reshape(self, *shape: int) -> Dual:
        """Return the same entries in another shape."""
        before = self.value.shape
        return self.map(Linear(lambda own: own.reshape(shape), lambda own: own.reshape(before)))

    def sum(self, axis: int = 0) -> Dual:
        """Return the sum along an axis."""
        shape = self.value.shape

        def spread(weight: Floats) -> Floats:
            return np.broadcast_to(np.expand_dims(weight, axis), shape)

        return self.map(Linear(lambda array: array.sum(axis), spread))

    def root(self) -> Dual:
        """Return the square root of a positive value."""
        root = np.sqrt(self.value)
        return Dual.pointwise(root, [(self, 0.5 / root)])

    def clip(self, low: float, high: float) -> Dual:
        """Return the value within bounds. On a bound, it has the derivative of the inside."""
        clipped = self.value.clip(low, high)
        is_inside = abs(clipped - self.value) <= 1e-13 * abs(clipped)
        if is_inside.all():
            return Dual(clipped, [(self, _SAME)])
        return Dual.pointwise(clipped, [(self, is_inside)])

    def __getitem__(self, index: Any) -> Dual:
        """Return some entries, of which `index` must pick none twice."""
        return self.map(_picking(index, self.value.shape))

    def __add__(self, other: Dual | Floats | float) -> Dual:
        other = as_dual(other)
        total = self.value + other.value
        spread = Linear(partial(np.broadcast_to, shape=total.shape), _SAME.transposed)
        return Dual(
            total, ((d, _SAME if d.value.shape == total.shape else spread) for d in (self, other))
        )

    def __sub__(self, other: Dual | Floats | float) -> Dual:
        return self + -other

    def __neg__(self) -> Dual:
        return self.map(_NEGATED)

    def __mul__(self, other: Dual | Floats | float) -> Dual:
        other = as_dual(other)
        return Dual.pointwise(self.value * other.value, [(self, other.value), (other, self.value)])

    __radd__, __rmul__ = __add__, __mul__


class Sweep:
    """The changes of all duals that follow from the given ones.

    Each is found on first use, and freed once all that depend on it have used it.
    """

    def __init__(self, given: Iterable[tuple[Dual, Floats]]) -> None:
        self._known: dict[_Node, Floats | None] = {d.node: own for d, own in given if d.node}
        self._uses_left: dict[_Node, int] = {}

    def give(self, dual: Dual, change: Floats) -> None:
        """Set the change of one more dual, before any is asked for."""
        assert dual.node
        self._known[dual.node] = change

    def change(self, dual: Dual) -> Floats:
        """Return the change of a dual, in the shape of its value."""
        change = self._follow(dual.node) if dual.node else None
        return np.zeros(dual.value.shape) if change is None else change

    def _follow(self, node: _Node) -> Floats | None:
        if node not in self._known:
            total = None
            for parent, linear in node.links:
                if (change := self._follow(parent)) is not None:
                    total = linear.apply(change) if total is None else total + linear.apply(change)
                    self._release(parent)
            self._known[node], self._uses_left[node] = total, node.uses
        return self._known[node]

    def _release(self, node: _Node) -> None:
        if node in self._uses_left:  # a change that was given stays
            self._uses_left[node] -= 1
            if not self._uses_left[node]:
                del self._known[node]


def pulled_back(weights: Iterable[tuple[Dual, Floats]], sources: Sequence[Dual]) -> list[Floats]:
    """Return the derivative, by each of `sources`, of the sum of some duals times their weights.

    This is the transpose of a `Sweep` that is given the sources. Nothing passes between ranks, so
    the result on a shared node is only this rank's part.
    """
    leads = dict.fromkeys((dual.node for dual in sources if dual.node), True)
    order: list[_Node] = []
    found: dict[_Node | None, Floats] = {}

    def add(node: _Node, weight: Floats) -> None:
        weight = _summed_to(node.shape, weight)
        found[node] = found[node] + weight if node in found else weight

    for dual, weight in weights:
        if dual.node and _leads_on(dual.node, leads, order):
            add(dual.node, weight)
    for node in reversed(order):
        weight = found.pop(node)
        for parent, linear in node.links:
            if leads[parent]:
                add(parent, linear.transposed(weight))
    return [np.zeros(dual.value.shape) + found.get(dual.node, 0.0) for dual in sources]


def as_dual(value: Dual | Floats | float) -> Dual:
    """Return a dual as it is, and anything else as a constant."""
    return value if isinstance(value, Dual) else Dual(value)


def stacked(rows: Sequence[Dual]) -> Dual:
    """Return duals of one shape along a new first axis."""
    if len(rows) == 1:
        return rows[0][None]
    links = (
        (row, Linear(partial(np.multiply.outer, unit), operator.itemgetter(number)))
        for number, (row, unit) in enumerate(zip(rows, np.eye(len(rows)), strict=True))
    )
    return Dual(np.array([row.value for row in rows]), links)


def placed(dual: Dual, index: Ints | slice, size: int) -> Dual:
    """Return a dual of `size` along its last axis, which is zero but at the distinct `index`."""
    return dual.map(_picking((..., index), (*dual.value.shape[:-1], size)).flipped())


def evaluated(formulas: PointFormulas, variables: Mapping[str, Dual]) -> Dual:
    """Return the values (formulas, n) of formulas, given the variables (n,) that they name."""
    named = [variables[name] for name in formulas.names]
    values, slopes = formulas({name: variables[name].value for name in formulas.names})
    return Dual.pointwise(values, ((dual, slopes[:, i]) for i, dual in enumerate(named)))


def _picking(index: Any, shape: tuple[int, ...]) -> Linear:
    """Return the map that picks distinct entries of an array of some shape."""

    def place(part: Floats) -> Floats:
        whole = np.zeros(shape)
        whole[index] = part
        return whole

    return Linear(operator.itemgetter(index), place)


def _by_point(matrices: Floats) -> Linear:
    """Return the product with a matrix (a, b, n) at each of n points."""
    return Linear(*(partial(np.einsum, own, matrices) for own in ("abn,bn->an", "abn,an->bn")))


def _leads_on(node: _Node, leads: dict[_Node, bool], order: list[_Node]) -> bool:
    """Tell whether a node depends on a source. If so, it joins `order` after all its parents."""
    if node not in leads:
        leads[node] = sum(_leads_on(parent, leads, order) for parent, _ in node.links) > 0
        if leads[node]:
            order.append(node)
    return leads[node]


def _summed_to(shape: tuple[int, ...], weight: Floats) -> Floats:
    """Sum a weight over the axes along which an array of `shape` was broadcast."""
    if weight.shape == shape:
        return weight
    padded = (1,) * (weight.ndim - len(shape)) + shape
    axes = tuple(axis for axis, size in enumerate(padded) if size == 1)
    return np.reshape(weight.sum(axes), shape)
