"""This module reads numbers from text and binary data, checking every count against the data.

Many formats store records of varying length, so each record's start depends on all earlier ones. To
avoid a Python loop, `jump_table` computes for every position where the next record would start, and
`advance` follows those links by pointer doubling. Throughout, `where` names the part of the file
for messages.
"""

from __future__ import annotations

import re
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rheoforge.arrays import Floats, Ints, Ragged, look_up, ranks, starts
from rheoforge.errors import InputError
from rheoforge.files import text
from rheoforge.runtime.mesh.limits import largest_data, require_memory

_FORTRAN_EXPONENT = bytes.maketrans(b"dD", b"eE")


def truncated(where: str) -> InputError:
    """Return the error for a file that ends early."""
    return InputError(f"the file is truncated or damaged: it ends early in {where}")


def damaged(where: str, why: str) -> InputError:
    """Return the error for a file whose content is inconsistent."""
    return InputError(f"the file is damaged in {where}: {why}")


def contents(path: Path, *, as_is: bool = False) -> bytes:
    """Return a file's bytes. Unless `as_is`, gzip is unpacked and a UTF-8 mark is removed."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path.name!r:.80} is not a regular file")
    require_memory(path.stat().st_size)
    data = path.read_bytes()
    if as_is:
        return data
    if data.startswith(b"\x1f\x8b"):
        stream = zlib.decompressobj(wbits=31)
        try:
            data = stream.decompress(data, largest_data() + 1)
        except zlib.error:
            raise damaged(path.name, "it cannot be unpacked") from None
        require_memory(len(data))
        if not stream.eof:
            raise truncated(path.name)
    return data.removeprefix(b"\xef\xbb\xbf")


def headed_sections(data: bytes) -> list[tuple[str, bytes]]:
    """Split a file at the lines that start with words; return (lower-case heading, body) pairs."""
    parts = re.split(rb"(?i)\n[ \t]*(?!nan\b|inf\b)([a-z][\w>-]*(?: [a-z]+)*)", b"\n" + data)
    headings = (head.decode("ascii").lower() for head in parts[1::2])
    return list(zip(headings, parts[2::2], strict=True))


def parse(data: bytes, where: str, dtype: type = np.float64) -> NDArray[Any]:
    """Return all the whitespace-separated numbers in `data`. Fortran's 1D3 is read as 1E3."""
    if not data.strip():
        return np.zeros(0, dtype=dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # older NumPy only warns, and drops the rest
        try:
            return np.fromstring(data.translate(_FORTRAN_EXPONENT), dtype=dtype, sep=" ")
        except (ValueError, DeprecationWarning):
            word = re.search(rb"(?<!\S)\S{0,30}[^\s0-9eE.+-]\S{0,30}", data)
            shown = repr(text(word[0])) if word else "something else"
            kind = "a number" if dtype is np.float64 else "a whole number"
            raise damaged(where, f"{shown} stands where {kind} belongs") from None


def as_integers(values: NDArray[Any], where: str) -> Ints:
    """Return the values as int64, and refuse any that is not a whole number."""
    if values.dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            if not ((np.abs(values) < 2**53) & (values == np.floor(values))).all():
                raise damaged(where, "an index or a count is not a whole number")
    return values.astype(np.int64)


class Cursor:
    """This reads numbers in sequence, from text or from binary data of the byte `order` "<" or ">".

    Its methods take a NumPy type `code`, such as "i4", which matters only for binary data.
    """

    def __init__(self, data: bytes, where: str, order: str = "", dtype: type = np.float64) -> None:
        self.where, self.order, self.position = where, order, 0
        self.values = np.frombuffer(data, np.uint8) if order else parse(data, where, dtype)

    def _take(self, count: int, code: str) -> NDArray[Any]:
        first = self.position
        self.position += int(count) * (int(code[1:]) if self.order else 1)
        if not first <= self.position <= len(self.values):
            raise truncated(self.where)
        part = self.values[first : self.position]
        return part.view(self.order + code) if self.order else part

    def floats(self, count: int, code: str = "f8") -> Floats:
        """Read `count` real numbers."""
        return self._take(count, code).astype(np.float64)

    def ints(self, count: int, code: str = "i4") -> Ints:
        """Read `count` integers."""
        return as_integers(self._take(count, code), self.where)

    def count(self, code: str = "i4") -> int:
        """Read a count of items to come, and refuse one that the data is too short to hold."""
        value = int(self.ints(1, code)[0])
        if not 0 <= value <= len(self.values):
            raise truncated(self.where)
        return value

    def counted_table(self, width: int) -> NDArray[Any]:
        """Read text that holds a count, that many rows of `width` numbers, and nothing more."""
        table = self._take(self.count() * width, "").reshape(-1, width)
        self.require_end()
        return table

    def tagged(self, count: int, width: int) -> tuple[Ints, Floats]:
        """Read rows of one integer and `width` reals, as arrays (count,) and (count, width)."""
        if not self.order:
            table = self.floats(count * (1 + width)).reshape(count, 1 + width)
            return as_integers(table[:, 0], self.where), table[:, 1:]
        table = self._take(count * (4 + 8 * width), "u1").reshape(count, 4 + 8 * width)
        tags, reals = table[:, :4].copy(), table[:, 4:].copy()
        return tags.view(self.order + "i4")[:, 0].astype(np.int64), reals.view(self.order + "f8")

    def require_end(self) -> None:
        """Refuse the data if any of it is still unread."""
        rest = self.values[self.position :]
        if rest.tobytes().strip() if self.order else len(rest):
            raise damaged(self.where, "it holds more than its counts say")


def jump_table(lengths: Ints) -> Ints:
    """Return where the next record would start (n + 2,), if one of `lengths[i]` started at i.

    Position n is the end of the data, and n + 1 stands for any position that is invalid.
    """
    n = len(lengths)
    following = np.arange(n) + np.where((lengths > 0) & (lengths <= n), lengths, n + 1)
    return np.append(np.minimum(following, n + 1), [n + 1, n + 1])


def advance(jump: Ints, positions: Ints, steps: Ints) -> Ints:
    """Follow `jump` from each of `positions` for its number of `steps`, by pointer doubling."""
    for bit in range(int(steps.max(initial=0)).bit_length()):
        positions = np.where(steps >> bit & 1, jump[positions], positions)
        jump = jump[jump]
    return positions


def record_starts(jump: Ints, count: int, where: str) -> Ints:
    """Return the starts of `count` consecutive records, which must fill the data exactly."""
    end = len(jump) - 2
    if not 0 <= count <= end:
        raise truncated(where)
    heads = advance(jump, np.zeros(count + 1, dtype=np.int64), np.arange(count + 1))
    if heads[-1] > end:
        raise truncated(where)
    if heads[-1] < end:
        raise damaged(where, "it holds more than its counts say")
    return heads[:-1]


def lists_at(values: Ints, heads: Ints) -> Ragged:
    """Return the lists whose lengths stand at the positions `heads`, just before their entries."""
    row, rank = ranks(values[heads])
    return Ragged(starts(values[heads]), values[heads[row] + 1 + rank])


def counted_lists(values: Ints, count: int, where: str) -> Ragged:
    """Read `count` lists, each written as its length and then its entries."""
    return lists_at(values, record_starts(jump_table(values + 1), count, where))


def nested_lists(values: Ints, count: int, where: str, labels: int = 0) -> tuple[Ints, Ragged]:
    """Read `count` polyhedra, each written as a number of faces and then as many counted lists.

    Before each length stand `labels` numbers, which are skipped. Return a start array that cuts the
    faces into cells, and the faces.
    """
    n = len(values)
    lengths = np.append(values[labels:], np.full(labels, -1))[:n]
    lengths = np.where((lengths < 0) | (lengths > n), n + 1, lengths)
    face_jump = jump_table(lengths + labels + 1)
    first_face = np.minimum(np.arange(n) + labels + 1, n + 1)
    cell_jump = np.append(advance(face_jump, first_face, lengths), [n + 1, n + 1])
    heads = record_starts(cell_jump, count, where)
    cell, rank = ranks(lengths[heads])
    faces = advance(face_jump, first_face[heads][cell], rank)
    return starts(lengths[heads]), lists_at(values, faces + labels)


class Tags:
    """This maps a file's own numbers for its nodes or elements to positions counted from 0.

    The numbers may have gaps and come in any order. `item` is "node" or "element", for messages.
    """

    def __init__(self, tags: Ints, item: str) -> None:
        self.tags, self.item = tags, item
        self._table: Ints | None = None
        ordered = np.sort(tags)
        if len(twice := ordered[1:][ordered[1:] == ordered[:-1]]):
            raise InputError(f"{item} {twice[0]} is defined twice")
        if len(tags) and ordered[0] >= 0 and ordered[-1] < 4 * len(tags):
            self._table = np.full(ordered[-1] + 2, -1)
            self._table[tags] = np.arange(len(tags))

    def find(self, wanted: Ints) -> Ints:
        """Return the position of each wanted tag, or -1 if it is not defined."""
        if self._table is None:
            return look_up(self.tags, wanted)
        return self._table[np.clip(wanted, -1, len(self._table) - 1)]

    def positions(self, wanted: Ints) -> Ints:
        """Return the position of each wanted tag, and refuse one that is not defined."""
        found = self.find(wanted)
        if found.min(initial=0) < 0:
            raise InputError(f"{self.item} {wanted[found < 0].flat[0]} is used but not defined")
        return found

    def require_finite(self, points: Floats) -> None:
        """Refuse points (n, dim) that are not finite, naming the first by its tag."""
        if len(wrong := np.flatnonzero(~np.isfinite(points).all(axis=1))):
            raise InputError(
                f"{self.item} {self.tags[wrong[0]]} has coordinates that are not finite: "
                f"{points[wrong[0]].tolist()}"
            )
