"""This module splits an Abaqus input file into cards, by the Input Syntax Rules of its manual.

A keyword line starts with a star, ignores blanks and case, and continues after a last comma. Its
parameters may be abbreviated. In a data line, a number that is blank or left off is zero.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rheoforge.arrays import Floats, Ints, ranks
from rheoforge.errors import InputError
from rheoforge.files import text
from rheoforge.runtime.mesh.formats.numbers import contents, parse
from rheoforge.runtime.mesh.limits import require_memory

_MAX_INCLUDES = 200
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")
_PARAMETERS = "COMBINE CROP ELSET GENERATE INPUT INSTANCE NAME NSET PART SYSTEM TYPE"
_INCLUDE = re.compile(rb'(?i)\n[ \t]*\*[ \t]*include\s*,\s*inp\w*\s*=\s*"?([^"\r\n\0]+)"?')
# Files often end a keyword line with a stray comma, so what follows must look like a parameter.
_KEYWORD_LINE = re.compile(
    rb"(?i)(?:[^\n]*,[ \t\r]*\n"
    rb"(?=[^\n]*=|[ \t]*(?:gen(?:erate)?|internal|unsorted)\s*[,\n]))*[^\n]*"
)
_AVS_UCD = re.compile(rb"(?:\s*#[^\n]*\n)*+\s*\d+(?:[ \t]+\d+){4}[ \t\r]*\n")


@dataclass(frozen=True)
class Card:
    """A card is a keyword line, such as `*NODE, NSET=all`, with the data lines that follow it."""

    keyword: str
    options: dict[str, str]
    data: bytes

    def labels(self) -> Ints:
        """Return all the whole numbers of the data lines, as a flat array."""
        return parse(self.data.replace(b",", b" "), f"*{self.keyword}", np.int64)

    def table(self, width: int) -> tuple[Floats, Ints]:
        """Return the first `width` numbers (n_lines, width) of each line, and how many it has."""
        data = re.sub(rb",(?=[ \t]*,)", b",0", self.data)
        data = re.sub(rb"\n[ \t]*,", b"\n0,", b"\n" + data).replace(b",", b" ")
        values, letters = parse(data, f"*{self.keyword}"), np.frombuffer(data, np.uint8)
        is_blank = letters <= ord(" ")
        words = np.flatnonzero(is_blank[:-1] & ~is_blank[1:])
        counts = np.bincount(np.flatnonzero(letters == ord("\n")).searchsorted(words, "right"))
        counts = counts[counts > 0]
        row, column = ranks(counts)
        if len(row) != len(values):
            raise InputError(f"the numbers of *{self.keyword} must be separated by commas")
        table, kept = np.zeros((len(counts), width)), column < width
        table[row[kept], column[kept]] = values[kept]
        return table, counts

    def lines(self) -> list[list[str]]:
        """Return the comma-separated words of each data line."""
        rows = (line.split(",") for line in re.split(r"[\r\n]", text(self.data)) if line.strip())
        return [[word.strip().strip('"') for word in row if word.strip()] for row in rows]


def read_cards(path: Path) -> Iterator[Card]:
    """Yield the cards of a file, with included files inserted and comments removed."""
    data, count = b"\n" + contents(path), 0
    if _AVS_UCD.match(data):
        raise InputError(
            "it is an AVS UCD file, not an Abaqus one; convert it with "
            "`meshio convert --input-format avsucd FILE.inp FILE.vtu`"
        )
    while match := _INCLUDE.search(data):
        if (count := count + 1) > _MAX_INCLUDES:
            raise InputError(f"there are more than {_MAX_INCLUDES} *INCLUDE lines, or they loop")
        included = contents(path.parent / text(match[1]).strip())
        require_memory(len(data) + len(included))
        data = data[: match.start()] + b"\n" + included + data[match.end() :]
    for chunk in re.split(rb"\n[ \t]*\*", _without_comments(data))[1:]:
        end = match.end() if (match := _KEYWORD_LINE.match(chunk)) else 0
        keyword, *words = re.findall(r'(?:"[^"]*"|[^,])+', text(chunk[:end])) or [""]
        pairs = (word.partition("=") for word in words)
        options = {_parameter(key): value.strip().strip('"') for key, _, value in pairs}
        keyword, rest = "".join(keyword.upper().split()), chunk[end:]
        if keyword in _GENERATORS or (keyword == "SYSTEM" and rest.strip()):
            raise InputError(f"*{keyword} is not supported; write every node and element out")
        if "INPUT" in options and keyword in ("NODE", "ELEMENT"):
            rest = b"\n" + contents(path.parent / options["INPUT"].replace("\0", ""))
            rest = _without_comments(rest)
        yield Card(keyword, options, rest)


def _without_comments(data: bytes) -> bytes:
    return re.sub(rb"\n[ \t]*\*\*.*", b"", data)


def _parameter(word: str) -> str:
    """Return a parameter's name in upper case, and in full if it abbreviates a known one."""
    name = "".join(word.upper().split())
    known = [own for own in _PARAMETERS.split() if own.startswith(name)]
    return known[0] if len(known) == 1 else name
