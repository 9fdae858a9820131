"""This module turns users' text into names and comments that are safe in every target."""

from __future__ import annotations

import re
import textwrap
import unicodedata
from collections.abc import Iterable

_LONGEST_VARIABLE = 24
# Line breaks, backslashes, question marks and controls could end or continue a line comment.
_UNSAFE = re.compile(r"[^\w +\-*/^().,=\[\]<>`]")


def commented(text: str) -> str:
    """Return a user's text in characters that can neither end nor continue a line comment."""
    return _UNSAFE.sub(lambda found: f"<U+{ord(found[0]):04X}>", text)


def comment_lines(text: str) -> list[str]:
    """Return a user's text as the lines of a comment, each under 96 bytes."""
    safe = commented(text)
    widest = max(len(letter.encode()) for letter in safe)
    return textwrap.wrap(safe, 92 // widest, break_on_hyphens=False)


def in_ascii(text: str) -> str:
    """Return the letters and digits of a text, with Greek spelt out and the rest as underscores."""

    def spelt(letter: str) -> str:
        words = unicodedata.name(letter, "").replace("LAMDA", "LAMBDA").split()
        if words[:1] != ["GREEK"]:
            return letter
        return words[-1].title() if letter.isupper() else words[-1].lower()

    return "_".join(re.findall(r"[A-Za-z0-9]+", "".join(map(spelt, text))))


def variable_names(names: Iterable[str]) -> dict[str, str]:
    """Return a variable for each name. No two are the same, even if case is ignored.

    Each ends in an underscore, as no keyword, library function or other name in an export does.
    """
    variables: dict[str, str] = {}
    taken: set[str] = set()
    for name in names:
        stem = in_ascii(name)[:_LONGEST_VARIABLE].rstrip("_")
        stem = stem if stem[:1].isalpha() else f"value{stem}"
        variable, count = f"{stem}_", 1
        while variable.lower() in taken:
            count += 1
            variable = f"{stem}_{count}_"
        variables[name] = variable
        taken.add(variable.lower())
    return variables
