"""Parses a case file, and applies `--set` overrides, to give nested dicts with known keys."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from rheoforge.case.keys import (
    LAYOUT,
    NAME,
    STATES,
    Table,
    canonical,
    canonical_key,
    conflicting_keys,
    dotted,
    match_name,
)
from rheoforge.errors import InputError, located
from rheoforge.files import text as decode
from rheoforge.formula.vectors import is_zero_vector
from rheoforge.inputs.keys import split_key, with_entry

MAX_BYTES = 2_000_000
MAX_DEPTH = 12
_VECTORS = ("velocity", "traction", "wall_velocity", "force", "initial_velocity")
_TOO_DEEP = f"tables and lists may nest at most {MAX_DEPTH} deep"
_QUOTE_UNIT = 'put a value with a unit in quotes, as in "5 mm"'
# Common mistakes: a pattern for a line that is not valid TOML, and the advice to give.
_HINTS = (
    (r"[“”‘’]", 'use straight quotes, "'),
    (r'"[^"]*\\', "in a path, write / for \\, or use single quotes"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"=\s*-?\d+,\d", "write a decimal point, not a comma"),
    (r"[=\[,]\s*-?\.\d|\d\.(?:[\s,\]}eE]|$)", "a decimal point needs a digit on each side"),
    (r"(?:^|[{,])\s*\w*[^\x00-\x7f]\w*\s*=", "put a name with letters outside ASCII in quotes"),
    (r"\{[^}]*$", "a table in braces must end on the line where it starts"),
    (r"^\s*\[[^\]\"']*\w +\w", "put a name that has spaces in quotes"),
    (r"^\s*\w+\s*:", "write key = value"),
    (r"=\s*\(", "write a list in square brackets, and a formula in quotes"),
    (r"[=\[,]\s*[-+]?(?>[\d.]+(?:[eE][-+]?\d+)?) *(?:[^\W\d_]|°)", _QUOTE_UNIT),
    (r"[=\[,]\s*-?[^\W\d]|\d\s*[*/^]", "put text and formulas in quotes"),
)


def read_text(path: Path) -> str:
    """Return the text of a case file, with Unix line ends and ordinary spaces."""
    try:
        if path.is_dir():
            raise InputError("this is a folder; name the case file in it")
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror or error}") from None
    except UnicodeError:
        raise InputError("this is no file name") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"a case file may hold at most {MAX_BYTES // 1_000_000} MB")
    text = decode(data)
    if "\0" in text:
        raise InputError("this is not a text file, or is UTF-16 with no mark; save it as UTF-8")
    text = re.sub(r"\r+\n?", "\n", text)
    # No-break spaces come with text pasted from the web, and a final Ctrl-Z with DOS tools.
    return text.replace("\xa0", " ").removesuffix("\x1a")


def read_document(text: str, overrides: Iterable[str] = ()) -> Table:
    """Parse a case's text into tables, and apply each override, written `key.path=value`."""
    document = canonical(_parse(text), LAYOUT)
    for override in overrides:
        with located(f"--set {override:.80}"):
            _apply_override(document, override)
    return document


def _parse(text: str) -> Table:
    """Parse TOML, turning every way in which that can fail into an InputError."""
    # tomllib takes quadratic time and memory over the parts of a dotted key.
    if text.count(".") >= 100 and re.search(r"(?m)^[ \t\[]*(?:[\w\"'-]+ *\. *){100}", text):
        raise InputError(_TOO_DEEP)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_syntax_message(str(error), text)) from None
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError:
        raise InputError("a number has too many digits") from None
    _check_values(document, ())
    return document


def _check_values(value: Any, path: tuple[str, ...], depth: int = 0) -> None:
    """Refuse what is valid TOML but suits no key: deep nesting, dates and huge integers."""
    if depth > MAX_DEPTH:
        raise InputError(_TOO_DEEP)
    if isinstance(value, dict):
        for key, item in value.items():
            _check_values(item, (*path, key), depth + 1)
    elif isinstance(value, list):
        for item in value:
            _check_values(item, path, depth + 1)
    elif not isinstance(value, str | float | int):
        raise InputError(f"{dotted(path)}: no key takes a date or a time")
    elif isinstance(value, int) and value.bit_length() > 1000:
        raise InputError(f"{dotted(path)}: the number is too large")


def _syntax_message(problem: str, text: str) -> str:
    """Rewrite tomllib's error so that it shows the line, with advice where there is any."""
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)$", problem)
    lines = text.rstrip("\n").split("\n")
    number = min(int(place[1]), len(lines)) if place and place[1] else len(lines)
    line = lines[number - 1].strip()[:200]
    cause = problem[: place.start() if place else None][:120]
    if cause.startswith(("Cannot overwrite", "Cannot declare", "Duplicate")):
        hint = "each key and each table may be given only once"
    else:
        code = line.partition("#")[0].strip()
        hint = next((advice for pattern, advice in _HINTS if re.search(pattern, code)), "")
    message = f"line {number}: not valid TOML ({cause[:1].lower()}{cause[1:]})"
    return f"{message}{hint and '; '}{hint}\n    {line}"


def _apply_override(document: Table, text: str) -> None:
    """Set one `key.path=value` in `document`, and remove the keys that it conflicts with."""
    target, equals, written = text.partition("=")
    try:
        names, index = split_key(target if equals else "")
    except InputError:
        raise InputError("expected KEY=VALUE, as in fluid.parameters.n=0.5") from None
    path = list(names)
    table, layout = document, LAYOUT
    for depth, typed in enumerate(path):
        key = canonical_key(typed, layout, path[:depth])
        inner = layout.get(key, layout.get(NAME))
        if NAME in layout and inner is not None:
            key = match_name(key, table)
        path[depth] = key
        if depth == len(path) - 1:
            value = _override_value(written)
            if index:
                with located(dotted(path)):
                    value = _with_entry(document, table.get(key), path, index, value)
            if NAME not in layout:
                for conflicting in conflicting_keys(key, path[0]):
                    table.pop(conflicting, None)
            table[key] = value if inner is None else canonical(value, inner, path)
        elif layout is STATES:
            from rheoforge.law.kinetics import STATE_KEYS

            layout, state = dict.fromkeys(STATE_KEYS), table.get(key, {})
            state = state if isinstance(state, dict) else {"rate": state}
            table[key] = canonical(state, layout, path[: depth + 1])
            table = table[key]
        elif inner is None:
            raise InputError(f"{dotted(path[: depth + 1])} is a value; set the whole of it")
        else:
            table, layout = table.setdefault(key, {}), inner


class _OpenVector(list[Any]):
    """A vector whose later components are zero, and as many as the mesh will turn out to need."""


def _with_entry(
    document: Table, old: Any, path: list[str], index: tuple[int, ...], value: Any
) -> Any:
    """Return a list with one entry set. It may have been left out, or written as 0."""
    if old is None and path == ["mesh", "bounds"]:
        cells = document["mesh"].get("cells")
        old = [[0, 1] for _ in cells] if isinstance(cells, list) else None
    if old is None and path[-1] == "force":
        old = document["fluid"].get("force")
    is_vector = path[-1] in _VECTORS and path[-2] not in ("parameters", "state")
    if is_vector and (old is None or is_zero_vector(old, dotted(path))):
        old = _OpenVector()
    if not isinstance(old, _OpenVector):
        return with_entry(old, index, value)
    zeros = [0] * (min(index[0], 2) + 1 - len(old))
    return _OpenVector(with_entry([*old, *zeros], index, value))


def fill_vectors(table: Table, dimension: int) -> None:
    """Give each vector of which an override set one entry its other components, in place."""
    for key, value in table.items():
        if isinstance(value, _OpenVector):
            table[key] = [*value, *[0] * (dimension - len(value))]
        elif isinstance(value, dict):
            fill_vectors(value, dimension)


def _override_value(text: str) -> Any:
    """Read a TOML value. Bare text is taken as a string, since a shell removes quotes."""
    text = text.strip()
    if not text or "\n" in text:
        raise InputError("expected a value on one line after =")
    if text[0] in "[{\"'":
        return _parse(f"value = {text}")["value"]
    if text.casefold() in ("true", "false"):
        return text.casefold() == "true"
    if re.fullmatch(r"[-+]?[0-9]{1,18}", text):
        return int(text)
    try:
        return float(text)
    except ValueError:
        return text
