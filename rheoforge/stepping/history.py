"""history.csv: a row for each step, with the time and the summary's numbers under their paths."""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from rheoforge.errors import InputError
from rheoforge.files import writing
from rheoforge.output.tables import inert

# These keys of a summary describe the solve. Those that are left out below give places or curves.
_OF_THE_SOLVE = frozenset(
    (
        *("iterations", "linear_solves", "krylov_iterations", "unknowns", "seconds", "peak_mb"),
        *("ranks", "shear_rate_floor", "balance", "estimate", "stepping", "time"),
    )
)
_LEFT_OUT = frozenset(
    (
        *("at", "min_at", "max_at", "measure", "normal", "positions", "flow_per_width"),
        *("residuals", "unknowns"),
    )
)
# The user names what these hold.
_NAMED = (
    *("boundaries", "planes", "integrals", "profiles", "misfits"),
    *("state", "mean_state", "bulk_state"),
)


class History:
    """A history that grows by rows. It starts with the first `count` of those in its file."""

    def __init__(self, path: Path, count: int = 0) -> None:
        self._path, self.count = path, count
        self._columns: list[str] = []
        if count:
            self._columns, *rows = read_history(path)
            if len(rows) < count or any(len(row) != len(self._columns) for row in rows[:count]):
                raise InputError(f"{path.name} has lost rows")
            self._rewrite(rows[:count])

    def add(self, summary: Mapping[str, Any]) -> None:
        """Add the row of a summary. A new number gets a column, with nan in earlier rows."""
        found = {key: own for key, own in summary.items() if key not in _OF_THE_SOLVE}
        values = {"time": summary["time"], **{inert(k): v for k, v in _numbers(found, "")}}
        if new := [path for path in values if path not in self._columns]:
            rows = read_history(self._path)[1:] if self.count else []
            self._columns += new
            self._rewrite([row + ["nan"] * len(new) for row in rows])
        with open(self._path, "ab", buffering=0) as file:  # one write, so that a row is whole
            file.write(_text([[values.get(path, "nan") for path in self._columns]]))
        self.count += 1

    def flush(self) -> None:
        """Wait until the rows are on the disk, as a checkpoint is about to count on them."""
        with open(self._path, "rb+") as file:
            os.fsync(file.fileno())

    def _rewrite(self, rows: list[list[str]]) -> None:
        with writing(self._path) as draft:
            draft.write_bytes(_text([self._columns, *rows]))


def read_history(path: Path) -> list[list[str]]:
    """Return the head and the rows of a history."""
    try:
        with open(path, encoding="utf-8", newline="") as file:
            return list(csv.reader(file)) or [[]]
    except (FileNotFoundError, UnicodeError, csv.Error):
        raise InputError(f"{path.name} is missing or damaged") from None


def _numbers(entry: object, path: str, is_named: bool = False) -> Iterator[tuple[str, float]]:
    """Yield each number in a part of a summary, with its path."""
    if isinstance(entry, Mapping):
        for key, own in entry.items():
            if is_named or key not in _LEFT_OUT:
                inner = f"{path}.{key}" if path else key
                yield from _numbers(own, inner, key in _NAMED and not is_named)
    elif isinstance(entry, list):
        for index, own in enumerate(entry):
            yield from _numbers(own, f"{path}[{index}]")
    elif isinstance(entry, float):
        yield path, float(entry)


def _text(rows: list[list[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()
