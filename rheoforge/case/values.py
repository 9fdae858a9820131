"""Checks on the plain values of a case file."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

from rheoforge.case.keys import shown
from rheoforge.errors import InputError, located


def flag(value: Any, key: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{key}: expected true or false, not {shown(value)}")
    return value


def text(value: Any, key: str) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise InputError(f"{key}: expected text in quotes, not {shown(value)}")
    return value.strip()


def choice(value: Any, key: str) -> str:
    """One of the program's own words, in any letter case."""
    return text(value, key).casefold()


def number(value: Any, key: str) -> float:
    """A number, or a formula of none but numbers, such as "2*pi"."""
    if isinstance(value, str):
        from rheoforge.formula.quantity import Quantity

        quantity = Quantity(value, key)
        value = value if quantity.names else quantity.uniform({})
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise InputError(f"{key}: expected a finite number, not {shown(value)}")
    return float(value)


def whole(value: Any, key: str) -> int:
    result = number(value, key)
    if not result.is_integer() or abs(result) > 2**53:
        raise InputError(f"{key}: expected a whole number of ordinary size, not {shown(value)}")
    return int(result)


def listed(value: Any, key: str, example: str) -> list[Any]:
    if not isinstance(value, list):
        raise InputError(f"{key}: expected a list, as in {example}, not {shown(value)}")
    return value


def numbers(value: Any, key: str, count: int) -> list[float]:
    if not isinstance(value, list) or len(value) != count:
        raise InputError(f"{key}: expected a list of {count} numbers, not {shown(value)}")
    return [number(item, key) for item in value]


def file_path(value: Any, key: str, folder: Path) -> Path:
    """A path from the case file's folder, with either kind of slash."""
    name = text(value, key)
    with located(key):
        try:
            path = folder / name
            if not path.exists():
                path = folder / Path(name.replace("\\", "/")).expanduser()
            if not path.exists():
                raise InputError(f"{str(path):.200}: no such file{_neighbour(path)}")
        except (OSError, RuntimeError, UnicodeError):
            raise InputError(f"cannot look for the file {shown(name)}") from None
    return path


def _neighbour(path: Path) -> str:
    from rheoforge.errors import did_you_mean

    if not path.parent.is_dir():
        return ""
    hint = did_you_mean(path.name, (entry.name for entry in path.parent.iterdir()))
    return f"; {hint}" if hint.startswith("did") else ""
