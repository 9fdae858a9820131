"""One run of `rheoforge optimize`: what it asks for, how it ended, and the record of it."""

from __future__ import annotations

import logging
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rheoforge.case import Case, read_case
from rheoforge.design.aims import Objective, read_targets, require_number
from rheoforge.design.attempts import holding_log
from rheoforge.design.calibration import Calibration, calibration_of, fluid_blocks, require_enough
from rheoforge.design.measurements import Measurements, read_measurements
from rheoforge.design.methods import MOST_DENSE, find_best
from rheoforge.design.search import Blocked, Search
from rheoforge.design.trials import Failed, OutOfSolves, Output, Trial, Trials
from rheoforge.design.unknowns import read_unknowns
from rheoforge.errors import InputError, NotConverged, located
from rheoforge.results.verdict import percent
from rheoforge.solution import Solution

log = logging.getLogger("rheoforge")

SOLVES = 500  # the default limit, for each operating point
_VERSION = 1
_SHOWN = 4  # the most values, or outputs, in a line of progress
_LOOSE = 0.25  # a value is hardly determined if its u is open by this much
_SUCCESSES = ("matched", "optimal", "fitted")


@dataclass(frozen=True)
class Request:
    """The options of the command, under their own names."""

    vary: Sequence[str]
    match: Sequence[str] = ()
    minimize: str | None = None
    maximize: str | None = None
    data: Path | None = None
    decimal: str | None = None
    tolerance: float = 1e-5
    max_solves: int | None = None
    threads: int | None = None


class Optimization:
    """Making one refuses a wrong request, and solves nothing.

    `on_better` is called whenever the best values change. `outcome` is one word, and `message` says
    it in full.
    """

    def __init__(
        self, file: Path, case: Case, request: Request, on_better: Callable[[Optimization], None]
    ) -> None:
        problem, self._on_better, self._began = case.problem, on_better, time.perf_counter()
        if problem.time:
            raise InputError(f"{file}: [time]: a run in time has no derivatives to optimise with")
        self.file, self.case = file, case
        self.unknowns = unknowns = read_unknowns(request.vary, problem)
        targets, objective = read_targets(request.match, problem), _objective(request, case)
        self.data: Measurements | None = None
        if request.data:
            self.data = read_measurements(request.data, problem, unknowns.keys, request.decimal)
            with located(request.data):
                require_enough(self.data, len(unknowns))
            targets = self.data.targets
        if objective:
            _require_freedom(objective, len(targets), len(unknowns))
        # Refinement makes the outputs jump, which a minimiser cannot tell from a slope.
        dropped = ["paths", "derivatives", "intervals", *["accuracy", "goals"] * bool(objective)]
        self._accuracy = problem.accuracy or 0.0
        noise = max(problem.tolerance, 0.0 if objective else self._accuracy)
        closeness = 0.0 if self.data else max(request.tolerance / 10, noise)
        points = self.data.points if self.data else [()]
        most = request.max_solves or SOLVES * len(points)
        if most < len(points):
            raise InputError(f"--max-solves: each step takes {len(points)}, one for each point")
        with located(request.data or file):
            self.trials = Trials(file, case, unknowns, points, dropped, request.threads, most)
        tolerance = max(request.tolerance, noise)
        self.search = Search(self.trials, targets, objective, tolerance, closeness, self._report)
        self.outputs = [Output(objective.path)] if objective else []
        self.outputs += targets.outputs
        self.outcome, self.message = "running", "the search has not ended"
        self.calibration: Calibration | None = None
        self.fresh: Trial | None = None  # the best values, on a mesh that was made for them
        self.final: tuple[Case, Solution] | None = None  # what `run` gives with those values
        self._history: list[dict[str, Any]] = []
        self._notes = list(self.data.warnings) if self.data else []

    @property
    def has_succeeded(self) -> bool:
        """Whether the values are the ones that were asked for."""
        return self.outcome in _SUCCESSES

    def run(self) -> None:
        """Search, and set the outcome. A start that cannot be solved is an error."""
        search = self.search
        try:
            self._begin()
            find_best(search)
            self.outcome, self.message = self._settled()
            if self.data:
                self._on_better(self)
                log.info("following the profiles of the likelihood, for the intervals")
                self.calibration = calibration_of(search, self.data)
        except OutOfSolves:
            self._stop("limit", "the limit of --max-solves was reached")
        except KeyboardInterrupt:
            self._stop("interrupted", "the run was interrupted")
            raise
        except (Blocked, Failed, NotConverged) as error:
            if not search.has_begun:
                raise
            self._stop("blocked", f"no further step could be taken: {error}")

    @property
    def settings(self) -> list[str]:
        """The best values, as --set takes them."""
        return self.unknowns.settings(self.search.best.u)

    def confirm(self) -> None:
        """Solve the case as `run` would with the best values, and so on a fresh mesh."""
        best, trials = self.search.best, self.trials
        try:
            with holding_log([]):
                case = read_case(self.file, [*self.case.overrides, *self.settings], self.case)
                solution = case.problem.solve(start=best.solutions[0], threads=trials.threads)
            trials.counts["solves"] += 1
            self.final = case, solution
            if self.data and best.is_moved:
                trials.remesh(best.u)
                self.fresh = trials.solve(best.u, [best], is_extra=True)
            elif best.is_moved or (self._accuracy and self.search.objective):
                self.fresh = Trial(best.u, [solution])
        except (InputError, NotConverged, Failed) as error:
            self._notes.append(f"the best values could not be solved afresh: {error}")

    def summary(self) -> dict[str, Any]:
        """Return the content of optimize.json."""
        search, unknowns, best = self.search, self.unknowns, self.search.best
        summary: dict[str, Any] = {
            "version": _VERSION,
            "outcome": self.outcome,
            "converged": self.has_succeeded,
            "message": self.message,
            "values": self._by_key(unknowns.values(best.u)),
            "bounds": {key: [low, high] for key, _, low, high in unknowns.ranges},
            "on_bounds": list(dict.fromkeys(own[0] for own in unknowns.on_bounds(best.u))),
            "set": self.settings,
            "outputs": self._by_path(best.values(self.outputs)),
            "start_outputs": self._by_path(self._at_start),
            "targets": self._by_path(search.targets.wanted, search.targets.outputs),
        }
        if self.fresh:
            with suppress(InputError):  # an output may have no value there
                summary["fresh_outputs"] = self._by_path(self.fresh.values(self.outputs))
        if self.data:
            residuals = search.targets.residuals(best.values(self.outputs))
            summary |= {"residuals": self._by_path(residuals), "intervals": None}
            summary["lines"] = self._by_path(np.array(self.data.lines))
        if own := self.calibration:
            summary |= {
                "intervals": self._by_key(own.intervals),
                "uncertainties": self._by_key(np.sqrt(np.diag(own.covariance))),
                "covariance": own.covariance.tolist(),
                "scatter": own.scatter,
                "fluid_block": "\n".join(fluid_blocks(search, own)),
            }
        return summary | {
            "estimate": self.solution.summary().get("estimate"),
            "warnings": list(dict.fromkeys(self._warnings())),
            "counts": {"steps": search.steps, **self.trials.counts},
            "seconds": time.perf_counter() - self._began,
            "history": self._history,
        }

    @property
    def solution(self) -> Solution:
        """The solution at the best values; with data, perhaps at the first operating point."""
        return self.final[1] if self.final else self.search.best.solutions[0]

    def _begin(self) -> None:
        search = self.search
        try:
            start = self.trials.solve(self.trials.meshed_at, [])
        except Failed as failure:
            failure.error.args = (f"{self.file}: at the starting values: {failure}",)
            raise failure.error from None
        with located(self.file):
            self._at_start = start.values(self.outputs)
        if self.data:
            lost = np.flatnonzero(~np.isfinite(search.targets.residuals(self._at_start)))
            for place in lost[:1]:
                raise InputError(
                    f"--data: line {self.data.lines[place]}: {self.outputs[place].path} is "
                    f"{search.targets.wanted[place]:g}, but the case gives "
                    f"{self._at_start[place]:g}; a relative error needs one sign, so mend the sign "
                    "or give a column of standard deviations"
                )
        else:
            search.targets = search.targets.scaled_for(start, self.unknowns.is_logarithmic.all())
        search.begin(start)

    def _stop(self, outcome: str, cause: str) -> None:
        lack = "the intervals were not found" if self.has_succeeded else "these are the best so far"
        self.outcome, self.message = outcome, f"{cause}; {lack}"

    def _settled(self) -> tuple[str, str]:
        """Return the outcome and the message of a search that has settled."""
        search, objective = self.search, self.search.objective
        if self.data:
            counts = len(search.targets), len(self.data.points)
            return "fitted", "fitted to {} measurements at {} operating points".format(*counts)
        if search.mismatch(search.best) > search.closeness:
            return "unmatched", (
                "the outputs cannot be matched within the bounds, at least from this start; "
                "these are the nearest"
            )
        if objective:
            word = "least" if objective.sign > 0 else "greatest"
            return "optimal", f"found the {word} {objective.path}"
        return "matched", "matched" + f" to the case's accuracy of {self._accuracy:g}" * bool(
            self._accuracy
        )

    def _report(self, search: Search, event: Trial | Failed) -> None:
        """Log a line for a trial or a failure, and add it to the history."""
        names, values = self.unknowns.names()[:_SHOWN], self.unknowns.values(event.u)
        entry: dict[str, Any] = {"solves": self.trials.counts["solves"]}
        where = f"{len(values)} values from {values.min():.4g} to {values.max():.4g}"
        if len(values) <= _SHOWN:
            where = ", ".join(f"{k} = {v:.7g}" for k, v in zip(names, values, strict=True))
            entry["values"] = self._by_key(values)
        if isinstance(event, Failed):
            entry["failure"] = str(event)
            found = f"stepping back, as {' '.join(str(event).split()):.200}"
        else:
            shown = self.outputs
            if self.data or len(shown) > _SHOWN:
                shown = shown[: bool(search.objective)]
            entry |= {
                path: float(own) for (path, _), own in zip(shown, event.values(shown), strict=True)
            }
            if len(shown) < len(self.outputs):
                entry["rms"] = search.mismatch(event) / len(search.targets) ** 0.5
            numbers = ((k, v) for k, v in entry.items() if k not in ("solves", "values"))
            found = ", ".join(f"{name} = {value:.7g}" for name, value in numbers)
        self._history.append(entry)
        log.info(f"{len(self._history)}: {where}: {found}")
        if event is search.best:
            self._on_better(self)

    def _warnings(self) -> Iterator[str]:
        search, unknowns, best = self.search, self.unknowns, self.search.best
        yield from self._notes
        sizes = {own.key: own.value.size for own in unknowns.ranges}
        for key, side, bound, count in unknowns.on_bounds(best.u):
            subject = f"{count} of the {sizes[key]} entries of {key} are" if sizes[key] > 1 else ""
            yield f"{subject or f'{key} is'} on the {side} bound, {bound:g}"
        for key, is_idle in unknowns.by_key(search.idle).items():
            if is_idle.all():
                yield f"{key} has no effect on the outputs here"
        if self.has_succeeded and not self.data:
            yield from self._openness()
        yield from best.warnings
        if self.calibration:
            yield from self.calibration.warnings
        if self.outcome != "running":
            yield from self._doubts()
        yield from self.solution.warnings
        # Operating points give much the same warnings, so one of each kind stands for the rest.
        kinds = {_kind_of(own) for own in self.solution.warnings}
        for point, solution in zip(self.trials.points, best.solutions, strict=True):
            for own in solution.warnings if point else ():
                if _kind_of(own) not in kinds:
                    kinds.add(_kind_of(own))
                    yield f"at {', '.join(point)}: {own}"

    def _openness(self) -> Iterator[str]:
        """Yield a warning if other values would match the outputs, or fit a misfit, as well."""
        search, objective = self.search, self.search.objective
        if objective and (objective.form != "squares" or search.targets):
            return
        own = [objective.beside("residuals")] if objective else search.targets.outputs
        what = "measurements" if objective else "outputs to match"
        loose = np.array(self.unknowns.names())[(search.looseness > _LOOSE) & ~search.idle]
        if len(self.unknowns) > len(search.best.values(own)):
            yield f"there are more values than {what}, so this answer is one of many"
        elif len(loose):
            named = ", ".join(loose[:_SHOWN]) + f" and {len(loose) - _SHOWN} more" * (
                len(loose) > _SHOWN
            )
            yield f"the {what} hardly determine {named}: other values do about as well"

    def _doubts(self) -> Iterator[str]:
        """Yield a warning where the result may be no more than an error of the discretisation."""
        objective, found = self.search.objective, self.search.best.values(self.outputs)
        if self._accuracy and not objective:
            goals = self.case.problem.goals or ["dissipation"]
            for path in (path for path, _ in self.outputs if path not in goals):
                yield f"{path} is not among solver.goals, so the accuracy does not hold for it"
        if not objective or found[0] == self._at_start[0]:
            return
        gain, error = abs(self._at_start[0] - found[0]), 0.0
        if objective.form != "squares":  # the estimate says nothing of a misfit
            estimate = self.solution.summary().get("estimate") or {}
            share = estimate.get("of_power", estimate.get("relative")) or 0.0
            error = share * (1.0 if objective.form == "spread" else abs(found[0]))
        if self.fresh:
            with suppress(InputError):
                error = max(error, abs(self.fresh.values(self.outputs[:1])[0] - found[0]))
        if gain < error:
            yield (
                f"{objective.path} has changed by {gain:.2g}, which is within the mesh's error of "
                f"about {error:.2g}; a finer mesh may have another optimum"
            )
        elif objective.form == "spread" and found[0] < error:
            yield (
                f"{objective.path} is now within the mesh's error of about {percent(error)}, so "
                "the true spread may be as large as that"
            )

    def _by_key(self, entries: Any) -> dict[str, Any]:
        return {key: own.tolist() for key, own in self.unknowns.by_key(entries).items()}

    def _by_path(self, numbers: Any, outputs: Sequence[Output] | None = None) -> dict[str, Any]:
        """Return the number of each output by its path; with data, a list for each path."""
        pairs = zip(self.outputs if outputs is None else outputs, numbers.tolist(), strict=True)
        found: dict[str, list[float]] = {}
        for (path, _), number in pairs:
            found.setdefault(path, []).append(number)
        return {path: own if self.data else own[0] for path, own in found.items()}


def _kind_of(warning: str) -> str:
    return re.sub(r"[-+]?\d[\d.e+-]*", "", warning)[:60]


def _objective(request: Request, case: Case) -> Objective | None:
    if request.data and (request.match or request.minimize or request.maximize):
        raise InputError("--data stands alone, with no --match, --minimize or --maximize")
    for option, path, sign in (
        ("--minimize", request.minimize, 1),
        ("--maximize", request.maximize, -1),
    ):
        if path is not None:
            with located(option):
                require_number(case.problem, path)
            return Objective(path.strip(), sign)
    if not (request.data or request.match):
        raise InputError("say what to aim for, with --match, --minimize, --maximize or --data")
    return None


def _require_freedom(objective: Objective, targets: int, unknowns: int) -> None:
    if targets >= unknowns:
        raise InputError(
            f"--match: matching {targets} outputs leaves none of the {unknowns} varied values free "
            f"for {objective.path}; vary more keys"
        )
    if unknowns > MOST_DENSE and (targets or objective.form == "spread"):
        what = "--match beside an objective" if targets else "a spread"
        raise InputError(f"--vary: {what} takes at most {MOST_DENSE} values, not {unknowns}")
