"""Array types, and index arithmetic on ragged arrays (a flat array cut by a `start` array)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def aligned(size: int) -> Floats:
    """Allocate doubles that start on a cache line, so that no vector straddles two."""
    memory = np.empty(size + 8)
    return memory[-memory.__array_interface__["data"][0] // 8 % 8 :][:size]


def starts(counts: Ints) -> Ints:
    """Return the offsets of consecutive runs of the given lengths, with the total last."""
    result = np.zeros(len(counts) + 1, dtype=np.int64)
    np.cumsum(counts, out=result[1:])
    return result


def owners(start: Ints) -> Ints:
    """Return, for each entry of a ragged array, the row that holds it."""
    return np.repeat(np.arange(len(start) - 1), np.diff(start))


def take_rows(start: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """Return the `start` array of the chosen rows, and where their entries lie in the flat one."""
    counts = start[rows + 1] - start[rows]
    chosen = starts(counts)
    return chosen, np.repeat(start[rows] - chosen[:-1], counts) + np.arange(chosen[-1])


@dataclass(frozen=True, eq=False)
class Ragged:
    """Lists of indices of unequal length. Row `i` is `flat[start[i]:start[i + 1]]`."""

    start: Ints
    flat: Ints

    @staticmethod
    def of_table(table: Ints) -> Ragged:
        return Ragged(np.arange(len(table) + 1) * table.shape[1], table.reshape(-1))

    @staticmethod
    def of_lists(rows: Sequence[Sequence[int]]) -> Ragged:
        start = starts(np.fromiter(map(len, rows), np.int64, len(rows)))
        return Ragged(start, np.fromiter(chain.from_iterable(rows), np.int64, start[-1]))

    @staticmethod
    def join(parts: Sequence[Ragged]) -> Ragged:
        if len(parts) == 1:
            return parts[0]
        return Ragged(starts(joined([p.sizes for p in parts])), joined([p.flat for p in parts]))

    def __len__(self) -> int:
        return len(self.start) - 1

    def __getitem__(self, row: int) -> Ints:
        return self.flat[self.start[row] : self.start[row + 1]]

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.start)

    @cached_property
    def width(self) -> int:
        """The length of every row, or 0 if they differ."""
        return int(self.sizes[0]) if len(self) and self.sizes.min() == self.sizes.max() else 0

    @property
    def owners(self) -> Ints:
        return owners(self.start)

    def take(self, rows: Ints) -> Ragged:
        """Return the chosen rows, in that order."""
        if self.width:
            return Ragged.of_table(self.flat.reshape(-1, self.width).take(rows, axis=0))
        start, entries = take_rows(self.start, rows)
        return Ragged(start, self.flat[entries])

    def keep(self, entries: Bools) -> Ragged:
        """Return the same rows with only the marked entries."""
        return Ragged(starts(entries.astype(np.int64))[self.start], self.flat[entries])

    def following(self) -> Ints:
        """Return the entry after each one, with every row read as a loop."""
        filled = self.sizes > 0
        result = np.roll(self.flat, -1)
        result[self.start[1:][filled] - 1] = self.flat[self.start[:-1][filled]]
        return result

    def reversed(self, rows: Bools) -> Ragged:
        """Return the same rows, with the marked ones read backwards."""
        owner, entry = self.owners, np.arange(len(self.flat))
        mirrored = self.start[owner] + self.start[owner + 1] - 1 - entry
        return Ragged(self.start, self.flat[np.where(rows[owner], mirrored, entry)])

    def by_size(self) -> Iterator[tuple[Ints, Ints]]:
        """Yield the rows of each length, and their entries as a dense array (length, n_rows)."""
        if self.width:
            yield np.arange(len(self)), np.ascontiguousarray(self.flat.reshape(-1, self.width).T)
            return
        for size in np.flatnonzero(np.bincount(self.sizes)):
            rows = np.flatnonzero(self.sizes == size)
            yield rows, self.flat[self.start[rows] + np.arange(size)[:, None]]


def joined(parts: Sequence[Ints]) -> Ints:
    """Join index arrays end to end; there may be none."""
    return np.concatenate(parts) if len(parts) else np.zeros(0, dtype=np.int64)


def ranks(counts: Ints) -> tuple[Ints, Ints]:
    """Return each entry's run and its position there, for runs of the given lengths."""
    start = starts(counts)
    run = owners(start)
    return run, np.arange(start[-1]) - start[run]


def distinct(values: Ints) -> Ints:
    """Return the sorted distinct values. np.unique would import numpy.ma, which is slow."""
    ordered = np.sort(values, axis=None)
    return ordered[run_heads(ordered)]


def run_heads(values: Ints) -> Bools:
    """Mark the entries that differ from the one before."""
    heads = np.ones(len(values), dtype=bool)
    heads[1:] = values[1:] != values[:-1]
    return heads


def look_up(keys: Ints, wanted: Ints) -> Ints:
    """Return the first position in `keys` of each wanted value, or -1."""
    if not len(keys):
        return np.full(wanted.shape, -1)
    order = np.argsort(keys, kind="stable")
    found = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    return np.where(keys[found] == wanted, found, -1)


def gather_rows(n_rows: int, rows: Sequence[Ints], items: Sequence[Ints]) -> tuple[Ints, Ints]:
    """Sort items that were made in batches by their rows; return a `start` array and the items."""
    row = joined(rows)
    table = items[0] if len(items) == 1 else np.concatenate(items)
    if (row[1:] < row[:-1]).any():
        table = table.take(np.argsort(row, kind="stable"), axis=0)
    return starts(np.bincount(row, minlength=n_rows)), np.ascontiguousarray(table)


def detached(value: Any) -> Any:
    """Copy a caller's lists and arrays, so that later changes to them do not reach a problem."""
    if isinstance(value, list):
        return [detached(item) for item in value]
    return value.copy() if isinstance(value, np.ndarray) else value
