"""The functions along whose levels cells are cut, and the side of each that a cut cell lies on.

Each switch of a formula gives a level: a - b = 0 for the condition a < b, and so on. So does each
turning point beneath a switch, such as g = 0 in Abs(g), g^2 or Max(g, 0). Between those a function
is nearly monotone, so the ends of an edge show whether it is crossed, however thin a layer is.

A side is an odd number: 2 k + 1 for the band k that `cutting.bands` describes, or 0 if unknown. A
cut mesh keeps the sides of the cells near a border as cell fields, whose names begin with `SIDE`.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import combinations

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.formula.evaluation import COORDINATES, Formula
from rheoforge.formula.quantity import Field, Quantity, coordinates
from rheoforge.formula.syntax import Node
from rheoforge.model.switches import Switches
from rheoforge.runtime.mesh.cutting.bands import Banded
from rheoforge.runtime.mesh.mesh import Mesh

SIDE = "side of border "
_ORDERED = {"Lt": "Lt", "Le": "Lt", "Gt": "Gt", "Ge": "Gt"}
_MOST_RIVALS = 8  # a Min or Max of more arguments has too many pairs to cut along
_SWEEPS = 4  # at a corner, the move to one border's side may cross another
_ZERO, _HALF, _PI = Node("number"), Node("number", number=0.5), Node("pi")

Sides = Callable[[str], Ints]  # from a level's name to the sides (n,) of the points in hand


@dataclass(frozen=True, eq=False)
class Level:
    """A function that is zero on a border or, if it is periodic, a whole number."""

    name: str  # equal functions have equal names
    formula: Formula
    is_periodic: bool
    inputs: Mapping[str, Quantity]  # the fields and functions that the formula may name

    @property
    def names_inputs(self) -> bool:
        """Whether more than position decides it."""
        return not self.formula.names.isdisjoint(self.inputs)

    def values(self, mesh: Mesh, points: Floats, cells: Ints, sides: Sides | None = None) -> Floats:
        """Return the values (n,) at points in `cells`. Inner switches follow the known `sides`."""
        known, fields = coordinates(points), partial(mesh.field_values, cells=cells, points=points)
        for name in self.formula.names - known.keys():
            if name in self.inputs:
                known[name] = self.inputs[name].at(points, {}, fields)
            else:
                known[name] = sides(name) if sides else 0
        return np.broadcast_to(self.formula.evaluate(known), len(points)).astype(float)

    def slopes(self, step: float) -> Iterator[Level]:
        """Yield its differences along each axis, if it may turn where none of its parts does.

        That takes a coordinate which it names twice, as (y - a) (y - b) does.
        """
        named = [own.name for node in self.formula.tree.walk() for own in node.args]
        is_smooth = self.formula.names <= {*COORDINATES} and not self.is_periodic
        if not is_smooth or max(map(named.count, COORDINATES)) < 2:
            return
        for axis in sorted(self.formula.names):
            ahead, behind = (_shifted(self.formula.tree, axis, own) for own in (step, -step))
            name = f"{self.name} along {axis}"
            yield Level(name, Formula(name, _difference(ahead, behind)), False, {})

    def in_cells(self, mesh: Mesh) -> Banded:
        """Return it as a function of points and of their cells."""
        return Banded(partial(self.values, mesh), self.is_periodic)


class Levels:
    """The levels of some formulas. `parts` may also hold numbers, fields and functions.

    A switch on a Python function counts only `with_functions`: a solution cannot keep one exactly.

    Attributes:
        switches: The formulas' switches.
        inputs: The parameters that are fields or functions, and that a switch may name.
        of_switches: The level of each switch that has one.
    """

    def __init__(
        self,
        parts: Sequence[object],
        parameters: Mapping[str, Quantity],
        with_functions: str | None = None,
    ) -> None:
        self.inputs = {
            name: own
            for name, own in parameters.items()
            if isinstance(own.value, Field) or (with_functions and callable(own.value))
        }
        formulas = [part for part in parts if isinstance(part, Formula)]
        self.switches, self._owner = Switches(formulas, parameters, self.inputs), with_functions
        self._digest, self._frozen = cache(self._digest_of), cache(self._frozen_of)
        self._levels = cache(lambda node: list(self._levels_of(node)))
        self.of_switches = {
            node: self._levels(node)[-1] for node in self.switches.nodes if self._levels(node)
        }

    @property
    def may_hide_borders(self) -> bool:
        """Whether intervals bound a switch too loosely for the search to find its small parts."""
        return any(own.names_inputs or any(own.slopes(1.0)) for own in self.of_switches.values())

    def beneath(self, switch: Node) -> Iterator[tuple[Level, Level | None]]:
        """Yield the levels within a switch, each after those that it needs, and last its own.

        With the turning point of a square comes the sum, if any, in which that is a term.
        """
        inside, waiting = set(), [switch]
        while waiting:
            if (node := waiting.pop()) not in inside:
                inside.add(node)
                waiting.extend(self.switches.arguments[node])
        nodes = [
            own for own in self.switches.arguments if own in inside and self.switches.names[own]
        ]
        sums: dict[Node, Node] = {}
        for node in reversed(nodes):
            if node.op == "+" or (node.op in ("*", "neg") and node in sums):
                sums |= dict.fromkeys(node.args, node if node.op == "+" else sums[node])
        for node in nodes:
            total = self._level(sums[node]) if node.op == "^" and node in sums else None
            yield from ((level, total) for level in self._levels(node))

    def whole(self) -> Level:
        """Return the first formula itself, in the form that follows known sides."""
        return self._level(self.switches.roots[0])

    def _levels_of(self, node: Node) -> Iterator[Level]:
        args = node.args
        match node.op:
            case "Lt" | "Le" | "Gt" | "Ge":
                yield self._level(_difference(*sorted(args, key=self._digest)))
            case "Heaviside" | "sign" | "inv" | "acot" | "Abs" | "cosh" | "sech":
                yield self._level(args[0])
            case "^" if args[1].op == "number" and args[1].number % 2 == 0:
                yield self._level(args[0])
            case "sqrt" | "log":  # beyond this, they have no value
                yield self._level(args[0])
            case "atan2":
                yield from map(self._level, args[::-1])
            case "Min" | "Max" if len(args) <= _MOST_RIVALS:
                yield from (self._level(_difference(*pair)) for pair in combinations(args, 2))
            case "floor" | "ceiling":
                yield self._level(args[0], is_periodic=True)
            case "Mod":
                yield self._level(_quotient(*args), is_periodic=True)
            case "cos":
                yield self._level(_quotient(args[0], _PI), is_periodic=True)
            case "sin":
                yield self._level(_difference(_quotient(args[0], _PI), _HALF), is_periodic=True)

    def _level(self, node: Node, is_periodic: bool = False) -> Level:
        name = f"{SIDE}{self._digest(node)}{'*' * is_periodic}"
        return Level(name, Formula(name, self._frozen(node)), is_periodic, self.inputs)

    def _definition(self, node: Node) -> Node | None:
        """Return the tree of the parameter that a node names, if it has one."""
        return next(iter(self.switches.arguments[node]), None) if node.op == "name" else None

    def _digest_of(self, node: Node) -> str:
        if tree := self._definition(node):
            return self._digest(tree)
        value = self.inputs[node.name].value if node.name in self.inputs else None
        source = value and (value.name if isinstance(value, Field) else self._owner)
        described = node.op, float(node.number), node.name, source, *map(self._digest, node.args)
        return hashlib.sha256(repr(described).encode()).hexdigest()[:12]

    def _frozen_of(self, node: Node) -> Node:
        """Return a tree without parameters, whose switches take their given sides, if known."""
        if tree := self._definition(node):
            return self._frozen(tree)
        args = tuple(map(self._frozen, node.args))
        free = Node(node.op, args, node.number, node.name)
        if not self.switches.names.get(node) or not self._levels(node):
            return free
        side = Node("name", name=self._levels(node)[-1].name)
        band, is_unknown = Node("floor", (Node("*", (side, _HALF)),)), Node("Eq", (side, _ZERO))
        if node.op in _ORDERED:
            is_turned = self._digest(node.args[0]) > self._digest(node.args[1])
            holds = Node(_ORDERED[node.op], (_ZERO, side) if is_turned else (side, _ZERO))
            return Node("Or", (holds, Node("And", (is_unknown, free))))
        fixed = {
            "Heaviside": Node("Heaviside", (side,)),
            "sign": side,
            "Abs": Node("*", (side, args[0])),
            "atan2": Node("atan2", (Node("*", (side, Node("Abs", args[:1]))), args[-1])),
            "floor": band,
            "ceiling": Node("+", (band, _HALF, _HALF)),
            "Mod": _difference(args[0], Node("*", (band, args[-1]))),
        }.get(node.op)
        return Node("Piecewise", (free, is_unknown, fixed, Node("True"))) if fixed else free


def _difference(first: Node, second: Node) -> Node:
    return Node("+", (first, Node("neg", (second,))))


def _shifted(tree: Node, axis: str, step: float) -> Node:
    """Return the tree with `step` added to one coordinate."""

    @cache
    def shifted(node: Node) -> Node:
        if node.name == axis:
            return Node("+", (node, Node("number", number=step)))
        return Node(node.op, tuple(map(shifted, node.args)), node.number, node.name)

    return shifted(tree)


def _quotient(first: Node, second: Node) -> Node:
    return Node("*", (first, Node("inv", (second,))))


def has_sides(mesh: Mesh) -> bool:
    """Return whether a mesh keeps the sides of borders that its cells lie on."""
    return any(name.startswith(SIDE) for name in mesh.cell_fields)


def on_own_side(mesh: Mesh, levels: Callable[[], Levels], points: Floats, cells: Ints) -> Floats:
    """Return the points (n, dim), with any that lie across a border from their cells moved back.

    A cut face is a chord of a curved border, and so a cell reaches a little way across. One point
    there with the other side's viscosity would lock the whole cell.
    """
    if not has_sides(mesh):
        return points
    held = {own.name: own for own in levels().of_switches.values() if own.name in mesh.cell_fields}
    points = np.array(points, dtype=float)
    with np.errstate(all="ignore"):
        for _ in range(_SWEEPS if len(held) > 1 else 1):
            has_moved = False
            for name, level in held.items():
                sides = mesh.cell_fields[name][cells].astype(np.int64)
                own = np.flatnonzero(sides)
                moved, sizes = points[own], mesh.cell_measures[cells[own]] ** (1 / mesh.dimension)
                if level.in_cells(mesh).move_into(moved, cells[own], sizes, sides[own] // 2):
                    points[own], has_moved = moved, True
            if not has_moved:
                break
    return points
