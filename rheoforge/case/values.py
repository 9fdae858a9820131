"""Checks the type of a value in a case file. Each function names `key` if it refuses the value."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

from rheoforge.case.keys import quoted
from rheoforge.errors import InputError, did_you_mean, located
from rheoforge.formula.quantity import Quantity
from rheoforge.formula.units import formula_hint, kind_of_key


def as_flag(value: Any, key: str) -> bool:
    """Return a value that must be true or false."""
    if not isinstance(value, bool):
        raise InputError(f"{key}: expected true or false, not {quoted(value)}")
    return value


def as_text(value: Any, key: str) -> str:
    """Return a string that must not be blank, without the spaces around it."""
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise InputError(f"{key}: expected text in quotes, not {quoted(value)}")
    return value.strip()


def as_keyword(value: Any, key: str) -> str:
    """Return one of the program's own words, such as "quad", in lower case."""
    return as_text(value, key).casefold()


def as_number(value: Any, key: str) -> float:
    """Return a finite number, which may be typed as a constant formula such as "2*pi".

    It may have a unit that suits the key, and is then returned in SI.
    """
    if isinstance(value, str):
        kind = kind_of_key(key) or (None if ".parameters." in key else "number")
        quantity = Quantity(value, key, kind)
        if quantity.names and (hint := formula_hint(value)):
            raise InputError(f"{key}: {hint}")
        value = value if quantity.names else quantity.uniform({})
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise InputError(f"{key}: expected a finite number, not {quoted(value)}")
    return float(value)


def as_integer(value: Any, key: str) -> int:
    """Return a whole number, which may be typed as a float or a constant formula."""
    result = as_number(value, key)
    if not result.is_integer() or abs(result) > 2**53:
        raise InputError(f"{key}: expected a whole number of ordinary size, not {quoted(value)}")
    return int(result)


def as_list(value: Any, key: str, example: str) -> list[Any]:
    """Return a value that must be a list. `example` shows a right one in the message."""
    if not isinstance(value, list):
        raise InputError(f"{key}: expected a list, as in {example}, not {quoted(value)}")
    return value


def as_numbers(value: Any, key: str, count: int) -> list[float]:
    """Return a list of exactly `count` numbers."""
    if not isinstance(value, list) or len(value) != count:
        raise InputError(f"{key}: expected a list of {count} numbers, not {quoted(value)}")
    return [as_number(item, key) for item in value]


def as_path(value: Any, key: str, folder: Path) -> Path:
    """Return the path of an existing file, typed relative to `folder` with either kind of slash."""
    name = as_text(value, key)
    with located(key):
        try:
            path = folder / name
            if not path.exists():
                path = folder / Path(name.replace("\\", "/")).expanduser()
            if not path.exists():
                raise InputError(f"{str(path):.200}: no such file{_similar_file_hint(path)}")
        except (OSError, RuntimeError, UnicodeError):
            raise InputError(f"cannot look for the file {quoted(name)}") from None
    return path


def _similar_file_hint(path: Path) -> str:
    if not path.parent.is_dir():
        return ""
    hint = did_you_mean(path.name, (entry.name for entry in path.parent.iterdir()))
    return f"; {hint}" if hint.startswith("did") else ""
