"""The exceptions that users see, and helpers that word their messages."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


class RheoforgeError(Exception):
    """The base of every error that has a message for the user.

    Example:
        >>> import rheoforge as rf
        >>> issubclass(rf.NotConverged, rf.RheoforgeError)
        True
    """

    def __reduce__(self) -> tuple[Any, ...]:
        # By default a copy calls the constructor with `args`, which a subclass may not take.
        return _unpickled, (type(self), *self.args), vars(self)


def _unpickled(kind: type[RheoforgeError], *args: object) -> RheoforgeError:
    return kind.__new__(kind, *args)


class InputError(RheoforgeError, ValueError):
    """The law, mesh or case cannot be used as given. The command line exits with status 2.

    Example:
        >>> import rheoforge as rf
        >>> try:
        ...     rf.Law()
        ... except rf.InputError as error:
        ...     print(str(error)[:26])
        a law takes exactly one of
    """


class BuildError(RheoforgeError):
    """A kernel could not be compiled or loaded."""


class NotConverged(RheoforgeError):
    """Newton's method stopped short, or an accuracy was not met. The exit status is 3.

    Attributes:
        solution: The last iterate or the best solution, from which another solve can start. In a
            run in time it is the last step, or None if even the flow at t = 0 was not found.
        history: One entry for each linear solve, as in `Solution.history`.

    Example:
        >>> import rheoforge as rf
        >>> sides = {"top": rf.Velocity([1, 0]), "default": rf.Velocity(0)}
        >>> fluid = rf.laws["power-law"](K=1, n=0.3)
        >>> try:
        ...     rf.Problem(rf.box("quad", [4, 4]), fluid, sides, max_iterations=2).solve()
        ... except rf.NotConverged as stop:
        ...     print(len(stop.history), stop.solution.converged)
        2 False
    """

    def __init__(self, message: str, solution: Any) -> None:
        super().__init__(message)
        self.solution = solution
        self.history = solution.history if solution else []


class Interrupted(KeyboardInterrupt):
    """A solve was stopped by a signal. `solution` is the last iterate, if there is one."""

    def __init__(self, solution: Any = None) -> None:
        super().__init__("interrupted")
        self.solution = solution


@contextmanager
def located(where: object) -> Iterator[None]:
    """Prefix any InputError raised inside with the file or key that it concerns."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def did_you_mean(name: str, known: Iterable[str], likeness: float = 0.6) -> str:
    """Return a clause that offers the closest known name, if it is so alike, or lists them all."""
    from difflib import get_close_matches

    folded = {choice.casefold(): choice for choice in known}
    close = get_close_matches(name.casefold(), folded, n=1, cutoff=likeness)
    if close:
        return f"did you mean {folded[close[0]]!r}?"
    shown = ", ".join(repr(choice) for choice in list(folded.values())[:24])
    return f"the choices are {shown}" if shown else "there are none to choose from"


def excerpt(text: str, length: int = 60) -> str:
    """Quote a user's text, cut short enough for a message."""
    return repr(text if len(text) <= length else text[: length - 3] + "...")


def finite_number(value: Any) -> float:
    """Return a real, finite number as a float, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"expected a number, not {excerpt(str(value), 40)}")
    try:
        if math.isfinite(value):
            return float(value)
    except OverflowError:
        pass
    raise InputError("the number is not finite")
