"""Arrays that remember how they depend on others, so that a residual gives its own derivative.

Each operation records the linear map that takes a change of its arguments to that of its result.
A `Sweep` applies those maps in turn, which is the chain rule. The derivatives of the users'
formulas come from SymPy, through their kernels.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.transport.data import PointFormulas

Linear = Callable[[Floats], Floats]


class _Node:
    """The links of one array to those that it depends on. It does not keep their values alive."""

    __slots__ = ("links", "uses")

    def __init__(self, links: list[tuple[_Node, Linear]]) -> None:
        self.links, self.uses = links, 0
        for parent, _ in links:
            parent.uses += 1


class Dual:
    """A `value`, with the linear maps from the changes of other duals. A constant has no `node`."""

    __slots__ = ("node", "value")
    __array_ufunc__ = None  # so that an array times a dual is a dual

    def __init__(self, value: Any, links: Iterable[tuple[Dual, Linear]] = ()) -> None:
        self.value: Floats = np.asarray(value)
        live = [(parent.node, linear) for parent, linear in links if parent.node]
        self.node: _Node | None = _Node(live) if live else None

    @staticmethod
    def unknown(value: Floats) -> Dual:
        """Return a dual that depends on no other, and whose change a sweep may be given."""
        dual = Dual(value)
        dual.node = _Node([])
        return dual

    @staticmethod
    def pointwise(value: Floats, partials: Iterable[tuple[Dual, Floats]]) -> Dual:
        """Return a function of duals, entry by entry, given its derivative by each."""
        # With `operator.mul`, NumPy would take a large slope for a temporary, and overwrite it.
        return Dual(value, ((dual, partial(np.multiply, slope)) for dual, slope in partials))

    @staticmethod
    def jointly(value: Floats, partials: Iterable[tuple[Dual, Floats]]) -> Dual:
        """Return a function (a, n) of duals (b, n), given its derivatives (a, b, n)."""
        return Dual(value, ((d, partial(np.einsum, "abn,bn->an", own)) for d, own in partials))

    def map(self, linear: Linear) -> Dual:
        """Return the image under a linear map."""
        return Dual(linear(self.value), [(self, linear)])

    def take(self, index: Ints) -> Dual:
        """Return the entries that `index` picks along the last axis."""
        return self.map(lambda array: array.take(index, -1))

    def sum(self, axis: int = 0) -> Dual:
        """Return the sum along an axis."""
        return self.map(lambda array: array.sum(axis))

    def root(self) -> Dual:
        """Return the square root of a positive value."""
        root = np.sqrt(self.value)
        return Dual.pointwise(root, [(self, 0.5 / root)])

    def clip(self, low: float, high: float) -> Dual:
        """Return the value within bounds. On a bound, it has the derivative of the inside."""
        clipped = self.value.clip(low, high)
        is_inside = abs(clipped - self.value) <= 1e-13 * abs(clipped)
        if is_inside.all():
            return Dual(clipped, [(self, _same)])
        return Dual.pointwise(clipped, [(self, is_inside)])

    def __getitem__(self, index: Any) -> Dual:
        return self.map(operator.itemgetter(index))

    def __add__(self, other: Dual | Floats | float) -> Dual:
        other = as_dual(other)
        total = self.value + other.value
        spread = partial(np.broadcast_to, shape=total.shape)
        return Dual(
            total, ((d, _same if d.value.shape == total.shape else spread) for d in (self, other))
        )

    def __sub__(self, other: Dual | Floats | float) -> Dual:
        return self + -other

    def __neg__(self) -> Dual:
        return self.map(operator.neg)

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
                    total = linear(change) if total is None else total + linear(change)
                    self._release(parent)
            self._known[node], self._uses_left[node] = total, node.uses
        return self._known[node]

    def _release(self, node: _Node) -> None:
        if node in self._uses_left:  # a change that was given stays
            self._uses_left[node] -= 1
            if not self._uses_left[node]:
                del self._known[node]


def as_dual(value: Dual | Floats | float) -> Dual:
    """Return a dual as it is, and anything else as a constant."""
    return value if isinstance(value, Dual) else Dual(value)


def stacked(rows: Sequence[Dual]) -> Dual:
    """Return duals of one shape along a new first axis."""
    if len(rows) == 1:
        return rows[0][None]
    units = np.eye(len(rows))
    links = ((row, partial(np.multiply.outer, unit)) for row, unit in zip(rows, units, strict=True))
    return Dual(np.array([row.value for row in rows]), links)


def placed(dual: Dual, index: Ints | slice, size: int) -> Dual:
    """Return a dual of `size` along its last axis, which is zero but at the distinct `index`."""

    def place(part: Floats) -> Floats:
        whole = np.zeros((*part.shape[:-1], size))
        whole[..., index] = part
        return whole

    return dual.map(place)


def evaluated(formulas: PointFormulas, variables: Mapping[str, Dual]) -> Dual:
    """Return the values (formulas, n) of formulas, given the variables (n,) that they name."""
    named = [variables[name] for name in formulas.names]
    values, slopes = formulas({name: variables[name].value for name in formulas.names})
    return Dual.pointwise(values, ((dual, slopes[:, i]) for i, dual in enumerate(named)))


def _same(change: Floats) -> Floats:
    return change
