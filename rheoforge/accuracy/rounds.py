"""The rounds of a run that is asked for an accuracy: solve, estimate, refine, and solve again."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

from rheoforge.accuracy.planning import KINKED
from rheoforge.accuracy.steps import Round, Solved, bytes_needed, next_round
from rheoforge.accuracy.tracks import Track
from rheoforge.discretisation import Discretisation
from rheoforge.errors import InputError, Interrupted, NotConverged, excerpt
from rheoforge.model.model import Model
from rheoforge.results.outputs import outputs_of, scales_of
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.solution import Solution, on_solved, results_of

log = logging.getLogger("rheoforge")

_ROUNDED = (
    "flat faces stood for round walls, so the walls were recovered from them, as "
    "[mesh] smooth = true does; if they are meant to be flat, leave out accuracy"
)

_is_quiet = ContextVar("is_quiet", default=False)
log.addFilter(lambda _: not _is_quiet.get())


class Rounds:
    """One run, which begins with the `model` of the user's `mesh`.

    `remodel` makes the model for another mesh and degree. `notes` warn of what refining leaves.
    """

    def __init__(
        self, mesh: Mesh, model: Model, remodel: Callable[[Mesh, int], Model], notes: list[str]
    ) -> None:
        assert model.settings.accuracy
        self._first, self._remodel, self._accuracy = (
            Round(mesh, model),
            remodel,
            model.settings.accuracy,
        )
        kind = "coupled" if model.is_coupled else "flow"
        self._tracks = [Track(path, kind=kind) for path in model.settings.goals]
        self._records: list[dict[str, Any]] = []
        self._seconds: dict[str, float] = {}
        self._notes = notes
        self._began = self._since = time.perf_counter()

    def solve(self, start: Solution | None, threads: int | None) -> Solution:
        """Return the first solution that meets every goal, or raise with the best one."""
        try:
            last = self._solved(self._first, start, threads)
        except NotConverged as stop:
            _log_warnings(stop.solution, self._first.mesh)
            raise
        cause = ""
        try:
            while not self._is_met():
                with _quietly():
                    following = next_round(last, self._tracks, self._accuracy, self._remodel)
                if isinstance(following, str):
                    cause = following
                    break
                last = self._solved(following, last.solution, threads)
                self._notes += [_ROUNDED] * following.has_new_walls
        except KeyboardInterrupt:
            on_solved.get()()
            raise Interrupted(self._concluded(last, "the run was interrupted")) from None
        except MemoryError:
            cause = "the next round ran out of memory"
        except (InputError, NotConverged) as error:
            cause = f"round {len(self._records) + 1} failed: {error}"
        on_solved.get()()
        solution = self._concluded(last, cause)
        if cause:
            worst = max(self._tracks, key=lambda track: track.error)
            raise NotConverged(
                f"the accuracy of {self._accuracy:g} was not met: {cause}. The best result has an "
                f"estimated error of {worst.error:.2g} in {worst.path}",
                solution,
            )
        return solution

    def _is_met(self) -> bool:
        return all(track.error <= self._accuracy for track in self._tracks)

    def _solved(self, this: Round, start: Solution | None, threads: int | None) -> Solved:
        """Solve one round, and record its goals."""
        mesh, model = this.mesh, this.model
        discretisation = Discretisation(model)
        with _quietly():
            solution = discretisation.solve(start, threads)
        assert discretisation.estimate
        summary, errors = solution.summary(), dict(discretisation.estimate.errors)
        outputs, roughness = outputs_of(summary), discretisation.estimate.roughness
        scales = scales_of(outputs, model.mesh) | {"dissipation": discretisation.estimate.power}
        for track in self._tracks:
            if track.path not in outputs:
                raise InputError(f"solver.goals: {excerpt(track.path)} has no value in this flow")
            value, own = outputs[track.path].value, errors[track.path]
            track.is_level = outputs[track.path].kind == "temperature"
            if own.is_relative:
                own = errors[track.path] = own.times(scales[track.path])
                track.kind = "bound"
            # With no CAD model, splitting a face brings it no nearer to the wall.
            of_walls = 0.0 if mesh.cad else float(own.walls.sum())
            floor = of_walls if this.has_new_walls else track.floor
            track.add(value, own.total - of_walls, floor, scales[track.path], bytes_needed(model))
            track.is_erratic = bool(own.polynomials[roughness == 1].sum() > KINKED * own.total)
        solved = Solved(mesh, model, solution, replace(discretisation.estimate, errors=errors))
        self._record(solved, summary)
        return solved

    def _record(self, solved: Solved, summary: dict[str, Any]) -> None:
        now, cells, degree = (
            time.perf_counter(),
            solved.model.whole_mesh.n_cells,
            solved.solution.degree,
        )
        seconds, self._since = now - self._since, now
        for phase, own in summary["seconds"].items():
            self._seconds[phase] = self._seconds.get(phase, 0.0) + own
        self._records.append(
            {
                "cells": cells,
                "degree": degree,
                "unknowns": summary["unknowns"]["face"],
                "seconds": seconds,
                "values": {track.path: track.values[-1] for track in self._tracks},
                "errors": {track.path: track.error for track in self._tracks},
            }
        )
        worst = max(self._tracks, key=lambda track: track.error)
        log.info(
            f"round {len(self._records)}: {cells} cells at degree {degree}, {seconds:.2f} s; "
            f"{worst.path} = {worst.values[-1]:.8g}, with an error of about {worst.error:.1e}"
        )

    def _concluded(self, last: Solved, cause: str) -> Solution:
        """Return the last solution, with the record of the rounds, and log its warnings."""
        results = results_of(last.solution)
        warnings = [*results.warnings, *self._notes]
        warnings += [
            f"solver.goals: {track.path} cannot be told from zero, so its error is relative to "
            f"{track.size:.2g}, a small share of such numbers in this flow"
            for track in self._tracks
            if track.is_zero and track.values[-1]
        ]
        accuracy = {
            "requested": self._accuracy,
            "met": not cause,
            "errors": self._records[-1]["errors"],
            "cause": cause or None,
            "rounds": self._records,
        }
        seconds = self._seconds | {"total": time.perf_counter() - self._began}
        summary = results.summary | {"accuracy": accuracy, "warnings": warnings, "seconds": seconds}
        solution = Solution(replace(results, summary=summary, warnings=warnings))
        _log_warnings(solution, self._first.mesh)
        return solution


def _log_warnings(solution: Solution, first: Mesh) -> None:
    """Log a round's warnings, but for those of the `first` mesh, which were logged with it."""
    for warning in solution.warnings:
        if warning not in first.notes:
            log.warning(warning)


@contextmanager
def _quietly() -> Iterator[None]:
    """Hold back the log, and let signals through: a round is not yet the result."""
    tokens = _is_quiet.set(True), on_solved.set(lambda: None)
    try:
        yield
    finally:
        _is_quiet.reset(tokens[0])
        on_solved.reset(tokens[1])
