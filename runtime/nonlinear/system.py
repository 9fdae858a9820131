"""What Newton's method needs to know of a system of equations F(x) = 0."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from rheoforge.arrays import Floats
from rheoforge.runtime.nonlinear.layout import Layout


class Undefined(Exception):
    """F has no usable value at a state. A line search then takes a shorter step."""


class OutOfReach(Exception):
    """The solution lies too far from the present state for Newton's method to find it."""


class Evaluated(Protocol):
    """A state x with its residual F(x). A system may keep more beside them."""

    state: Floats
    residual: Floats


Point = TypeVar("Point", bound=Evaluated)


@dataclass(frozen=True, eq=False)
class Step(Generic[Point]):
    """A step that is about to be taken from `start`."""

    start: Point
    solved: Floats  # the answer of the linear solve
    direction: Floats  # the same, or its mixture with earlier steps
    change: float  # its relative size, which is compared with the tolerance
    is_kept: bool  # whether the linearisation was made at an earlier state


class Linearisation(Protocol):
    """The derivative of F at one state, or an approximation to it."""

    is_solved: bool  # whether the last solve came near its tolerance

    @property
    def refresh_cost(self) -> float:
        """About how many solves take as long as making a new linearisation."""

    def apply(self, step: Floats) -> Floats:
        """Return the derivative times `step`."""

    def solve(self, right: Floats, tolerance: float) -> Floats:
        """Return the step that `apply` maps to `right`, to a relative `tolerance`."""


class System(Protocol[Point]):
    """A system of equations, with its own way to measure a step and to choose its length."""

    layout: Layout
    is_linear: bool

    def linearise(self, point: Point) -> tuple[Point, Linearisation]:
        """Linearise at `point`, which is evaluated again if the system adapts itself first."""

    def descends(self, point: Point, direction: Floats) -> bool:
        """Tell whether a short move along `direction` makes progress."""

    def change(self, point: Point, solved: Floats, direction: Floats) -> float:
        """Return the relative size of a step."""

    def advance(self, step: Step[Point]) -> tuple[Point, float]:
        """Move along a step, and return the new point and the multiple of the step taken."""

    def imbalance(self, step: Step[Point], point: Point) -> float:
        """Return the relative error of the equations at `point`, reached by a small `step`."""

    def is_round_off(self, step: Step[Point]) -> bool:
        """Tell whether rounding errors alone would explain a step."""

    def is_trivial(self, point: Point) -> bool:
        """Tell whether the solution is zero but for rounding, so that no relative change falls."""
