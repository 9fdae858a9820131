"""Reads a key such as `boundary.top.velocity[0]`, as `--set` and a problem's inputs take it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

from rheoforge.errors import InputError

# The names that lead to a value, and then the indices of one of its entries.
Key: TypeAlias = tuple[tuple[str, ...], tuple[int, ...]]


def split_key(text: str) -> Key:
    """Return the names and the indices in a key. A name may be in quotes."""
    part = r"""\s*(?:"([^"]*)"|'([^']*)'|([^."']+))\s*"""
    names = re.sub(r"(?:\[ *\d{1,9} *\] *){1,4}$", "", text.rstrip())
    if not re.fullmatch(rf"(?>{part})(?:\.(?>{part}))*", names):
        raise InputError("expected a key, such as fluid.parameters.n")
    return (
        tuple("".join(groups).strip() for groups in re.findall(part, names)),
        tuple(map(int, re.findall(r"\d+", text[len(names) :]))),
    )


def dotted(path: Sequence[str], index: Sequence[int] = ()) -> str:
    """Join keys as in `boundary.top.velocity[0]`, for a message. Unusual keys are quoted."""
    names = (key if re.fullmatch(r"[\w-]{1,60}", key) else f"{key!r:.60}" for key in path)
    return ".".join(names) + "".join(f"[{number}]" for number in index)


def plain_word(typed: str) -> str:
    """Return one of the program's own keys in lower case, with _ for a hyphen or a space."""
    return re.sub(r"[-\s]", "_", typed.strip().casefold())


def match_name(typed: str, known: Iterable[str]) -> str:
    """Return the one known name that matches `typed` in any letter case, or else `typed`."""
    known = list(known)
    alike = [name for name in known if name.strip().casefold() == typed.strip().casefold()]
    return alike[0] if len(alike) == 1 and typed not in known else typed


def entry_at(value: Any, index: Sequence[int]) -> Any:
    """Return an entry of nested lists or of an array, or refuse the index."""
    for number in index:
        if not (isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0):
            raise InputError(f"it has no entry [{number}], since it is not a list")
        if number >= len(value):
            raise InputError(f"it has no entry [{number}]; there are {len(value)}, counted from 0")
        value = value[number]
    return value


def with_entry(value: Any, index: Sequence[int], entry: object) -> Any:
    """Return a copy of nested lists or of an array, as lists, with one entry replaced."""
    if not index:
        return entry
    inner = with_entry(entry_at(value, index[:1]), index[1:], entry)
    return [*value[: index[0]], inner, *value[index[0] + 1 :]]
