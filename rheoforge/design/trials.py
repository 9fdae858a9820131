"""Solves a case at the values that an optimiser asks for, each time from a warm start."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.case import Case, read_case
from rheoforge.design.attempts import Ranks, holding_log
from rheoforge.design.unknowns import Unknowns
from rheoforge.errors import InputError, NotConverged
from rheoforge.inputs.keys import split_key
from rheoforge.problem import Problem, inputs_of, model_of
from rheoforge.runtime.native.threads import using_threads
from rheoforge.runtime.parallel.launch import every_rank, world
from rheoforge.solution import Solution


class Output(NamedTuple):
    """A path of the summary, at one of the operating points."""

    path: str
    point: int = 0


@dataclass(eq=False)
class Trial:
    """The solutions at one `u`, one for each operating point."""

    u: Floats
    solutions: list[Solution]
    is_moved: bool = False  # whether a mesh has left the shape for which it was made
    known: dict[Output, Floats] = field(default_factory=dict)  # derivatives by u
    warnings: list[str] = field(default_factory=list)  # of those
    _values: dict[Output, Floats] = field(default_factory=dict)

    def values(self, outputs: Sequence[Output]) -> Floats:
        """Return the entries of these outputs, one after another."""
        for own in (own for own in outputs if own not in self._values):
            self._values[own] = _agreed(np.ravel(self.solutions[own.point].value(own.path)))
        return np.concatenate([*(self._values[own] for own in outputs), []], dtype=float)


OfTrial = Callable[[Trial], Floats]


class Failed(Exception):
    """Raised for a `u` at which there is no solution, with the `error` that says why."""

    def __init__(self, u: Floats, error: InputError | NotConverged) -> None:
        super().__init__(u, error)
        self.u, self.error = u, error

    def __str__(self) -> str:
        return str(self.error)


class OutOfSolves(Exception):
    """Raised in place of a trial that would take more solves than are allowed."""


class Trials:
    """Makes the trials of one case, and counts the work.

    Each of the `points` is a list of texts KEY=VALUE, which set an operating point. `dropped` are
    the arguments of a Problem that the trials do without.
    """

    def __init__(
        self,
        file: Path,
        case: Case,
        unknowns: Unknowns,
        points: Sequence[Sequence[str]],
        dropped: Sequence[str],
        threads: int | None,
        most_solves: int,
    ) -> None:
        self.unknowns, self.points = unknowns, points
        self._file, self._case, self._dropped = file, case, dropped
        self.threads, self._most_solves = threads, most_solves
        self._ranks = Ranks()
        self._sources = [_source(case.problem, key) for key in unknowns.keys]
        self.counts = {"solves": 0, "failures": 0, "derivatives": 0, "meshes": 0}
        self.meshed_at = np.zeros(len(unknowns))
        # A start that was moved inside its bounds may be too far to move the mesh there.
        is_inside = all(
            low <= own.min() and own.max() <= high for _, own, low, high in unknowns.ranges
        )
        self._read([] if is_inside else unknowns.settings(self.meshed_at))

    def remesh(self, u: Floats) -> None:
        """Make the meshes afresh for the shape at `u`. Later trials move those."""
        self._read(self.unknowns.settings(u))
        self.meshed_at = u

    def solve(self, u: Floats, near: Iterable[Trial], is_extra: bool = False) -> Trial:
        """Return the trial at `u`, started from the nearest of those `near` it.

        One that `is_extra` is made even past the limit on solves.
        """
        if self.counts["solves"] + len(self.problems) > self._most_solves and not is_extra:
            raise OutOfSolves
        nearest = min(near, key=lambda trial: float(abs(trial.u - u).max()), default=None)
        values, trial = self.unknowns.by_key(self.unknowns.values(u)), Trial(u, [])
        for point, base in enumerate(self.problems):
            earlier = nearest.solutions[point] if nearest else next(reversed(trial.solutions), None)
            try:
                with holding_log([]):
                    problem = base if u is self.meshed_at else base.with_inputs(values)
                    self.counts["solves"] += 1
                    trial.solutions.append(problem.solve(start=earlier, threads=self.threads))
            except (InputError, NotConverged) as error:
                if not self._ranks.have_all_failed():
                    raise
                self.counts["failures"] += 1
                if self.points[point]:
                    error.args = (f"at {', '.join(self.points[point])}: {error}",)
                raise Failed(u, error.with_traceback(None)) from None
            trial.is_moved |= problem.mesh is not base.mesh
        return trial

    def jacobian(self, trial: Trial, outputs: Sequence[Output]) -> Floats:
        """Return the derivatives (entries of the outputs, unknowns) by u."""
        unknowns, slopes = self.unknowns, self.unknowns.slopes(trial.u)
        keys, entries = zip(*self._sources, strict=True)
        missing = [output for output in dict.fromkeys(outputs) if output not in trial.known]
        for point in dict.fromkeys(output.point for output in missing):
            paths = [output.path for output in missing if output.point == point]
            with holding_log(trial.warnings), using_threads(self.threads):
                found = trial.solutions[point].derivative(paths, [*dict.fromkeys(keys)])
            self.counts["derivatives"] += 1
            for path in paths:
                parts = [
                    np.reshape(np.asarray(found[path][key])[(..., *entry)], (-1, own.value.size))
                    for key, entry, own in zip(keys, entries, unknowns.ranges, strict=True)
                ]
                trial.known[Output(path, point)] = _agreed(np.hstack(parts)) * slopes
        return np.vstack([trial.known[output] for output in outputs])

    def _read(self, settings: Sequence[str]) -> None:
        cases = [self._case]
        with holding_log([]):
            for point in self.points:
                overrides = [*self._case.overrides, *point, *settings]
                is_new = bool(point or settings)
                cases.append(read_case(self._file, overrides, cases[-1]) if is_new else self._case)
            self.problems = [_without(case.problem, self._dropped) for case in cases[1:]]
        self.counts["meshes"] += 1


def _source(problem: Problem, key: str) -> tuple[str, tuple[int, ...]]:
    """Return the key by which to differentiate, and the entry of that derivative to take.

    All the entries of a field together cost no more than one of them.
    """
    whole, index = re.sub(r"(\[[^][]*\]\s*)+$", "", key), split_key(key)[1]
    with suppress(InputError):  # another entry is no number
        if index and inputs_of(problem, model_of(problem)).find(whole).is_field:
            return whole, index
    return key, ()


def _without(problem: Problem, names: Sequence[str]) -> Problem:
    given = [name for name in names if getattr(problem, name)]
    return problem.replace(**dict.fromkeys(given)) if given else problem


def _agreed(numbers: Floats) -> Floats:
    """Return the first rank's numbers, so that rounding cannot send the ranks different ways."""
    return np.asarray(world().bcast(numbers)) if every_rank.get() else numbers
