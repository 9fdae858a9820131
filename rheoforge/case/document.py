"""A case file's text, and changes from the command line, as tables with known keys."""

from __future__ import annotations

import codecs
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from rheoforge.case import keys
from rheoforge.case.keys import Table
from rheoforge.errors import InputError, located

MAX_BYTES = 2_000_000
MAX_DEPTH = 12
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What a line that TOML refuses looks like, and what to do about it.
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
    (r"[=\[,]\s*-?[^\W\d]|\d\s*[*/^]", "put text and formulas in quotes"),
    (r"\d +[^\W\d]", "a number takes no unit"),
)


def read_text(path: Path) -> str:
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
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")  # what older Windows editors save
    if "\0" in text:
        raise InputError("this is not a text file, or is UTF-16 with no mark; save it as UTF-8")
    if "\r" in text:
        text = re.sub(r"\r+\n?", "\n", text)
    return text.replace("\xa0", " ").removesuffix("\x1a")


def read_document(text: str, overrides: Iterable[str] = ()) -> Table:
    """The case's tables. Each override is `key.path=value`."""
    document = keys.canonical(_parse(text), keys.LAYOUT)
    for override in overrides:
        with located(f"--set {override:.80}"):
            _override(document, override)
    return document


def _parse(text: str) -> Table:
    # tomllib takes quadratic time and memory over the parts of a dotted key.
    if text.count(".") >= 100 and re.search(r"(?m)^[ \t\[]*(?:[\w\"'-]+ *\. *){100}", text):
        raise InputError(f"tables and lists may nest at most {MAX_DEPTH} deep")
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_syntax_message(str(error), text)) from None
    except RecursionError:
        raise InputError(f"tables and lists may nest at most {MAX_DEPTH} deep") from None
    except ValueError:
        raise InputError("a number has too many digits") from None
    _require_plain(document, ())
    return document


def _require_plain(value: Any, path: tuple[str, ...], depth: int = 0) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"tables and lists may nest at most {MAX_DEPTH} deep")
    if isinstance(value, dict):
        for key, item in value.items():
            _require_plain(item, (*path, key), depth + 1)
    elif isinstance(value, list):
        for item in value:
            _require_plain(item, path, depth + 1)
    elif not isinstance(value, str | float | int):
        raise InputError(f"{keys.dotted(path)}: no key takes a date or a time")
    elif isinstance(value, int) and value.bit_length() > 1000:
        raise InputError(f"{keys.dotted(path)}: the number is too large")


def _syntax_message(problem: str, text: str) -> str:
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


def _override(document: Table, text: str) -> None:
    target, equals, written = text.partition("=")
    part = r"""\s*(?:"([^"]*)"|'([^']*)'|([^."']+))\s*"""
    if not equals or not re.fullmatch(rf"(?>{part})(?:\.(?>{part}))*", target):
        raise InputError("expected KEY=VALUE, as in fluid.parameters.n=0.5")
    path = ["".join(groups).strip() for groups in re.findall(part, target)]
    table, layout = document, keys.LAYOUT
    for depth, typed in enumerate(path):
        key = keys.spelling(typed, layout, path[:depth])
        inner = layout.get(key, layout.get(keys.NAME))
        if keys.NAME in layout and inner is not None:
            key = keys.match_name(key, table)
        path[depth] = key
        if depth == len(path) - 1:
            value = _value(written)
            if keys.NAME not in layout:
                for rival in _rivals(key, path[0]):
                    table.pop(rival, None)
            table[key] = value if inner is None else keys.canonical(value, inner, path)
        elif inner is None:
            raise InputError(f"{keys.dotted(path[: depth + 1])} is a value; set the whole of it")
        else:
            table, layout = table.setdefault(key, {}), inner


def _rivals(key: str, section: str) -> tuple[str, ...]:
    """The keys that cannot stand beside `key`, and so give way to it."""
    if section == "mesh":
        return keys.BOX_KEYS if key == "file" else ("file",) if key == "kind" else ()
    if section == "fluid" and key in keys.LAW_KEYS:
        return (*keys.LAW_KEYS, "fitted_range")
    if section == "boundary" and key in keys.CONDITION_KEYS:
        return keys.CONDITION_KEYS if key == "periodic" else (*keys.CONDITION_KEYS, "offset")
    return ()


def _value(text: str) -> Any:
    """A TOML value; other text stands for itself, since a shell takes quotes away."""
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
