"""The exceptions that users see."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


class RheoforgeError(Exception):
    """Base of every error that has a message for the user."""


class InputError(RheoforgeError, ValueError):
    """The law, mesh or case cannot be used as given. The command line exits with status 2."""


class BuildError(RheoforgeError):
    """A kernel could not be compiled or loaded."""


class NotConverged(RheoforgeError):
    """Newton's method stopped short. `solution` is the last iterate, `history` its steps."""

    def __init__(self, message: str, solution: Any) -> None:
        super().__init__(message)
        self.solution = solution
        self.history = solution.history


class Interrupted(KeyboardInterrupt):
    """A solve was stopped from the keyboard. `solution` is the last iterate, if there is one."""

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


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A clause that offers the closest known name, or lists them."""
    from difflib import get_close_matches

    folded = {choice.casefold(): choice for choice in known}
    close = get_close_matches(name.casefold(), folded, n=1)
    if close:
        return f"did you mean {folded[close[0]]!r}?"
    shown = ", ".join(repr(choice) for choice in list(folded.values())[:24])
    return f"the choices are {shown}" if shown else "there are none to choose from"


def excerpt(text: str, length: int = 60) -> str:
    """A user's text, quoted and short enough for a message."""
    return repr(text if len(text) <= length else text[: length - 3] + "...")


def finite_number(value: Any) -> float:
    """A real number as a float."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"expected a number, not {excerpt(str(value), 40)}")
    try:
        if math.isfinite(value):
            return float(value)
    except OverflowError:
        pass
    raise InputError("the number is not finite")
