"""Solves a case at every combination of some keys' values. A case that fails is only a row.

Each row is the case file read with its own `--set`, so it is what `rheoforge run` gives. It takes
the mesh and the operators of the row before, where they fit, and starts from that row's flow.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rheoforge.case import Case, read_case
from rheoforge.case.document import read_document, read_text
from rheoforge.design.attempts import Ranks, holding_log
from rheoforge.design.sweep_outputs import Found, asked_outputs, default_outputs
from rheoforge.design.sweep_values import Choice, Varied, solving_order
from rheoforge.errors import InputError, NotConverged, excerpt, located
from rheoforge.formula.syntax import normal_name
from rheoforge.output.units import Units
from rheoforge.problem import model_of
from rheoforge.results.paths_of_summary import require_path
from rheoforge.solution import Solution


@dataclass
class Row:
    """One case of a sweep. If it failed it has a `cause`, and the exit `status` of that."""

    choice: Choice
    number: int  # in the table, from 1
    outputs: dict[str, Found] = field(default_factory=dict)
    intervals: dict[str, list[float]] = field(default_factory=dict)
    error: float | None = None  # the largest of the relative errors that the run estimates
    warnings: list[str] = field(default_factory=list)
    linear_solves: int = 0
    is_warm: bool = False
    status: int = 0
    cause: str = ""


class Sweep:
    """The cases of one sweep. Making it refuses a wrong key or path, and solves nothing.

    `paths` name the outputs; with none, each row keeps all that describe its flow. `rows` holds
    the cases that have been tried, in the table's order, in which the last key changes fastest.
    """

    def __init__(
        self, file: Path, settings: Sequence[str], varied: Sequence[Varied], paths: Sequence[str]
    ) -> None:
        self.varied, self.paths, self.order = varied, paths, solving_order(varied)
        self.rows: list[Row] = []
        self._file, self._settings = file, settings
        self._case: Case | None = None  # the last that was read
        self._start: Solution | None = None
        self._ranks = Ranks()
        with located(file):
            self._check_keys()
        with holding_log([]):
            first = self._checked_case()
        self.title, self.units = first.title, Units(first.units, first.problem.mesh)

    def solve(
        self, explain: Callable[[Exception], tuple[int, str]], threads: int | None, afresh: bool
    ) -> Iterator[Row]:
        """Solve each case, and yield its row. `explain` gives an error's status and message."""
        shape = [len(own.values) for own in self.varied]
        for choice in self.order:
            row = Row(choice, 1 + int(np.ravel_multi_index(choice, shape)))
            try:
                self._solve(row, threads, afresh)
            except Exception as error:
                if not self._ranks.have_all_failed():
                    raise
                row.status, cause = explain(error)
                row.cause = " ".join(cause.removeprefix(f"{self._file}: ").split())
            self.rows = sorted([*self.rows, row], key=lambda own: own.number)
            yield row

    def settings(self, choice: Choice) -> list[str]:
        """Return the values of one case, each as `--set` takes it."""
        return [own.setting(index) for own, index in zip(self.varied, choice, strict=True)]

    def _read(self, choice: Choice) -> Case:
        self._case = read_case(self._file, [*self._settings, *self.settings(choice)], self._case)
        return self._case

    def _solve(self, row: Row, threads: int | None, afresh: bool) -> None:
        with holding_log(row.warnings):
            problem = self._read(row.choice).problem
        row.warnings = [own.removeprefix(f"{self._file}: ") for own in row.warnings]
        # In a run in time, a start would be the initial condition.
        starts = [None] if afresh or problem.time or not self._start else [self._start, None]
        for start in starts:
            row.is_warm = start is not None
            try:
                with holding_log([]):  # the solution has the warnings that count
                    solution = problem.solve(start=start, threads=threads)
            except (NotConverged, InputError) as error:
                last: Solution | None = getattr(error, "solution", None)
                row.linear_solves += len(last.history) if last else 0
                if last and "accuracy" in last.summary():  # solved, though less well than asked
                    self._record(row, last)
                    raise
                if start is None or not self._ranks.have_all_failed():
                    row.warnings += last.warnings if last else []
                    raise
            else:
                row.linear_solves += len(solution.history)
                return self._record(row, solution)

    def _record(self, row: Row, solution: Solution) -> None:
        self._start, summary = solution, solution.summary()
        row.warnings = list(dict.fromkeys([*row.warnings, *solution.warnings]))
        row.error, row.intervals = _largest_error(summary), summary.get("intervals", {})
        if self.paths:
            row.outputs = asked_outputs(summary, self.paths)
        else:
            row.outputs = default_outputs(summary, solution.mesh)

    def _check_keys(self) -> None:
        """Refuse a key that no case file has, or that a later `--vary` overrides."""
        text, first = read_text(self._file), self.order[0]
        read_document(text, self._settings)
        for place, own in enumerate(self.varied):
            before = [*self._settings, *self.settings(first)[:place]]
            after, alone, together = self.settings(first)[place + 1 :], set(), set()
            for setting in map(own.setting, range(len(own.values))):
                try:
                    alone.add(repr(read_document(text, [*before, setting])))
                    together.add(repr(read_document(text, [*before, setting, *after])))
                except InputError as error:
                    raise InputError(str(error).replace("--set", "--vary", 1)) from None
            if len(together) < len(alone):
                raise InputError(f"--vary {own.key:.80}: a later --vary takes its place")

    def _checked_case(self) -> Case:
        """Return the first case that can be read. Refuse what suits none of the cases.

        Another word, such as a law's name, may bring other parameters and outputs.
        """
        cases: dict[Choice, Case] = {}
        faults: dict[str, InputError] | None = None
        unread: InputError | None = None
        for choice in self.order:
            pairs = zip(self.varied, choice, strict=True)
            if (words := tuple(index for own, index in pairs if not own.is_numeric)) in cases:
                continue
            try:
                case = cases[words] = self._read(choice)
            except InputError as error:
                unread = unread or error
                continue
            found = dict(self._faults(case))
            faults = found if faults is None else {k: faults[k] for k in faults if k in found}
            if not faults:
                return next(iter(cases.values()))
        fault = next(iter(faults.values())) if faults else unread
        assert fault
        raise fault

    def _faults(self, case: Case) -> Iterator[tuple[str, InputError]]:
        """Yield each path that a case's summary will lack, and each parameter that it ignores."""
        model = model_of(case.problem)
        for path in self.paths:
            try:
                require_path(model, path)
            except InputError as error:
                yield path, InputError(f"{self._file}: --of: {error}")
        for key in (own.key for own in self.varied):
            if name := re.fullmatch(r"""(?i)fluid\.(?:.*\.)?parameters\.["']?(.+?)["']?""", key):
                cause = f"the parameter {excerpt(normal_name(name[1]))} is not used"
                if any(warning.endswith(cause) for warning in model.warnings()):
                    yield key, InputError(f"{self._file}: --vary {key:.80}: {cause}")


def _largest_error(summary: Mapping[str, Any]) -> float | None:
    """Return the largest estimated error of the goals, or else of the flow and its fields."""
    if accuracy := summary.get("accuracy"):
        return float(max(accuracy["errors"].values()))
    entry = summary.get("estimate") or {}
    errors = [
        entry.get("of_power", entry.get("relative")),
        *(entry.get("temperature"), entry.get("stress"), *entry.get("state", {}).values()),
        summary.get("stepping", {}).get("error"),
    ]
    return max((own for own in errors if own is not None and np.isfinite(own)), default=None)
