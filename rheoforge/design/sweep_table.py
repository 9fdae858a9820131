"""A sweep's one table: as text, as CSV and as JSON."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path

import numpy as np

from rheoforge.design.sweep import Row, Sweep
from rheoforge.design.sweep_outputs import chosen_paths, telling_paths
from rheoforge.design.sweep_values import Value
from rheoforge.errors import excerpt
from rheoforge.files import writing
from rheoforge.output.digest import as_text, printable, shown
from rheoforge.output.tables import inert, write_columns

CSV, JSON = "sweep.csv", "sweep.json"
_VERSION = 1
_MOST_SHOWN = 4
_FIGURE = re.compile(r"(?<=[ (])-?[0-9][0-9.]*(?:e[-+]?[0-9]+)?")


class SweepTable:
    """The rows that a sweep has so far. `paths` are its outputs, of which `shown` tell most."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep, self.rows = sweep, sweep.rows
        outputs = [row.outputs for row in self.rows]
        if sweep.paths:
            found = list(dict.fromkeys(path for row in outputs for path in row))
            parts = {
                own: [p for p in found if p == own or p.startswith(f"{own}[")]
                for own in sweep.paths
            }
            self.paths = list(dict.fromkeys(p for own in parts for p in parts[own] or [own]))
            self.shown = self.paths
        else:
            self.paths = chosen_paths(outputs)
            telling = telling_paths(outputs, self.paths)
            self.shown = sorted(telling, key=self._only_repeats_a_key)[:_MOST_SHOWN]

    def values(self, row: Row) -> list[Value]:
        """Return the value that each key has in a row."""
        return [own.values[index] for own, index in zip(self.sweep.varied, row.choice, strict=True)]

    def column(self, path: str) -> list[float | None]:
        """Return an output in each row."""
        return [row.outputs[path].value if path in row.outputs else None for row in self.rows]

    def text(self) -> str:
        """Return the table for the terminal, followed by the cause of each failure."""
        keys = [own.key for own in self.sweep.varied]
        table = [["row", *map(printable, (*keys, *self.shown)), "est. error", ""]]
        for row, *outputs in zip(self.rows, *map(self.column, self.shown), strict=True):
            labels = (printable(value.label) for value in self.values(row))
            error = "-" if row.error is None else f"{row.error:.1e}"
            note = "FAILED" if row.cause else "warned" * bool(row.warnings)
            cells = (
                _with_interval(value, row.intervals.get(path))
                for path, value in zip(self.shown, outputs, strict=True)
            )
            table.append([str(row.number), *labels, *cells, error, note])
        failed: dict[str, list[int]] = {}
        for row in (row for row in self.rows if row.cause):
            failed.setdefault(row.cause, []).append(row.number)
        notes = [f"{_row_list(rows)}: {printable(cause)}" for cause, rows in failed.items()]
        if any("(" in cell for cells in table[1:] for cell in cells[1 + len(keys) :]):
            notes.append("in brackets: 95 % intervals, from the law's uncertainty")
        notes += ["the outputs are in SI units"] * bool(self.sweep.units.name("length"))
        return "\n\n".join(filter(None, [as_text(table), "\n".join(notes)]))

    def warnings(self) -> Iterator[str]:
        """Yield each warning once, with its rows. Those that differ only in figures are one."""
        if any(not row.cause for row in self.rows):
            for path in self.paths:
                if not any(path in row.outputs for row in self.rows):
                    yield f"--of: no case has a number at {excerpt(path, 100)}"
        groups: dict[str, dict[int, str]] = {}
        for row in self.rows:
            for warning in row.warnings:
                groups.setdefault(_FIGURE.sub("0", warning), {}).setdefault(row.number, warning)
        for texts in groups.values():
            last = max(texts)
            figures = f" (the figures are those of row {last})" * (len({*texts.values()}) > 1)
            yield f"{_row_list(list(texts))}: {texts[last]}{figures}"

    def json(self) -> str:
        """Return the table as the text of sweep.json."""
        keys = [own.key for own in self.sweep.varied]
        rows = [
            {
                "row": row.number,
                "values": dict(zip(keys, map(_plain, self.values(row)), strict=True)),
                "set": self.sweep.settings(row.choice),
                "converged": not row.cause,
                "cause": row.cause or None,
                "outputs": dict(zip(self.paths, outputs, strict=True)),
                "intervals": {
                    path: row.intervals[path] for path in self.paths if path in row.intervals
                },
                "estimated_error": row.error,
                "warnings": row.warnings,
                "linear_solves": row.linear_solves,
                "warm_start": row.is_warm,
            }
            for row, *outputs in zip(self.rows, *map(self.column, self.paths), strict=True)
        ]
        head = {"version": _VERSION, "cases": len(self.sweep.order), "keys": keys}
        return json.dumps(head | {"outputs": self.paths, "rows": rows}, indent=2)

    def write(self, folder: Path) -> None:
        """Write sweep.csv and sweep.json."""
        rows = self.rows
        columns: dict[str, Sequence[object]] = {"row": [row.number for row in rows]}
        for place, own in enumerate(self.sweep.varied):
            columns[own.key] = [_plain(own.values[row.choice[place]]) for row in rows]
        for path in self.paths:
            columns[path] = self.column(path)
        for path in (path for path in self.paths if any(path in row.intervals for row in rows)):
            for end in (0, 1):
                ends = (row.intervals.get(path, [None, None]) for row in rows)
                columns[f"intervals.{path}[{end}]"] = [own[end] for own in ends]
        columns["estimated_error"] = [row.error for row in rows]
        columns["cause"] = [row.cause for row in rows]
        columns["warnings"] = [" | ".join(row.warnings) for row in rows]
        safe = {
            inert(name): np.array(
                [inert(own) if isinstance(own, str) else own for own in cells], object
            )
            for name, cells in columns.items()
        }
        write_columns(safe, folder / CSV)
        with writing(folder / JSON) as draft:
            draft.write_text(self.json() + "\n", encoding="utf-8")

    def _only_repeats_a_key(self, path: str) -> bool:
        """Return whether an output is a varied value itself, as an outlet's flow is an inlet's."""
        rows = [row for row in self.rows if path in row.outputs]
        sizes = [abs(row.outputs[path].value) for row in rows]
        return any(
            np.allclose(sizes, [abs(value.number or 0.0) for value in values], rtol=1e-6, atol=0)
            for values in zip(*map(self.values, rows), strict=True)
        )


def _plain(value: Value) -> float | str:
    """Return a value for a file: a number, in SI if it has a unit, or else its text."""
    if value.number is None:
        return value.label
    return int(value.text) if re.fullmatch(r"-?[0-9]{1,15}", value.text) else value.number


def _with_interval(value: float | None, ends: Sequence[float] | None) -> str:
    """Format an output, and in brackets how far its interval reaches, if its digits show that."""
    if value is None or not ends or shown(ends[0]) == shown(ends[1]):
        return shown(value)
    below, above = (shown(float(f"{abs(end - value):.2g}")) for end in ends)
    is_even = abs(sum(ends) - 2 * value) < 0.03 * (ends[1] - ends[0])
    return f"{shown(value)} ({f'±{above}' if is_even else f'-{below} +{above}'})"


def _row_list(numbers: list[int]) -> str:
    """Name some rows, as in "rows 1-4, 7"."""
    groups = groupby(enumerate(numbers), key=lambda pair: pair[1] - pair[0])
    runs = ([number for _, number in run] for _, run in groups)
    named = (f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return f"row{'s' * (len(numbers) > 1)} {', '.join(named)}"
