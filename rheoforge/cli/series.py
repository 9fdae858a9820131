"""A run in time in its results folder: the series, the history, and resuming after a stop.

A step's files are written before the checkpoint that counts them. So after a kill at any moment,
the folder holds all that its checkpoint names, and anything later is written again.
"""

from __future__ import annotations

import fcntl
import itertools
import json
import logging
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.case import Case
from rheoforge.case.document import read_document
from rheoforge.errors import InputError
from rheoforge.files import clear_drafts, writing
from rheoforge.model.fingerprint import fingerprint
from rheoforge.output.folder import SUMMARY, UNCONVERGED
from rheoforge.output.pvtu import write_pieces
from rheoforge.output.vtu import write_vtu
from rheoforge.problem import model_of
from rheoforge.runtime.native.cache import digest
from rheoforge.runtime.native.threads import using_threads
from rheoforge.runtime.parallel.launch import every_rank, launched, world
from rheoforge.solution import Solution, on_solved, results_of, with_paths
from rheoforge.stepping.checkpoint import load_checkpoint, save_checkpoint
from rheoforge.stepping.history import History, read_history
from rheoforge.stepping.march import State
from rheoforge.stepping.run import Run

log = logging.getLogger("rheoforge")

CHECKPOINT, HISTORY, INDEX, SERIES = "checkpoint.npz", "history.csv", "solution.pvd", "series"
_LOCK = ".running"
_CHECKPOINT_EVERY = 60.0  # seconds, between the times to write
_AT_THE_END = ("lines", "wall_stress", "paths")  # keys of [output] that no step depends on

Checkpoint = tuple[State, dict[str, Any]]


class SeriesRun:
    """Runs a case in time into a folder, from its checkpoint if that is of the same case.

    `start` was read from the file `start_file`. Under mpiexec, only the first rank writes, but for
    each rank's piece of the fields.
    """

    def __init__(
        self, case: Case, folder: Path, start: Solution | None, start_file: Path | None
    ) -> None:
        self._case, self._folder, self._start, self._start_file = case, folder, start, start_file
        self._is_writer = not (every_rank.get() and launched()[0])
        self._identity = _identity(case, start) if self._is_writer else {}
        self._history = History(folder / HISTORY)
        self._files: list[tuple[float, str]] = []  # the series
        self._unsaved: Checkpoint | None = None  # of the last step whose files are all written
        self._saved_at = time.monotonic()

    def solve(self, threads: int | None, afresh: bool) -> Solution:
        """Return the solution at the end."""
        model = model_of(self._case.problem)
        run = Run(model, threads)
        with self._alone(), run.stopping():
            found = self._resumable(afresh) if self._is_writer else ""
            found = world().bcast(found) if every_rank.get() else found
            if isinstance(found, str):
                run.begin(self._start)  # first, so that bad input moves nothing
                self._set_aside(found)
                if every_rank.get():
                    world().Barrier()
                self._record(run)
            else:
                self._files = [(own, name) for own, name in found[1]["files"]]
                run.resume(found[0], found[1]["run"])
                self._resumed(run)
            try:
                while not run.is_finished:
                    run.step()
                    self._record(run)
            finally:
                self._save()
            solution = run.solution()
        on_solved.get()()
        with using_threads(threads):
            return with_paths(solution, model.requests.paths)

    def history(self) -> dict[str, Floats]:
        """Return each column of the history, by its path."""
        head, *rows = read_history(self._folder / HISTORY)
        return dict(zip(head, np.array(rows, dtype=float).T, strict=True))

    def _resumable(self, afresh: bool) -> Checkpoint | str:
        """Return the folder's checkpoint, or else why the run does not resume from one."""
        if afresh:
            return "--afresh was given"
        if not (self._folder / CHECKPOINT).exists():
            return f"there is no {CHECKPOINT} to resume from"
        assert self._case.problem.time
        try:
            state, notes = load_checkpoint(self._folder / CHECKPOINT)
            for part in {**self._identity, **notes["case"]}:
                if self._identity.get(part) != notes["case"].get(part):
                    return f"the case has changed, in {part}"
            if state.time > self._case.problem.time.end:
                return f"the earlier run went past this end, to t = {state.time:g}"
            for _, name in notes["files"]:
                if not (self._folder / name).is_file():
                    return f"{name} is missing"
            self._history = History(self._folder / HISTORY, notes["rows"])
        except InputError as error:
            return str(error)
        return state, notes

    def _resumed(self, run: Run) -> None:
        where = f"t = {run.state.time:g} in {self._folder}; to start afresh, add --afresh"
        log.info(f"the run had finished, at {where}" if run.is_finished else f"resuming at {where}")
        if self._is_writer:
            for place in (self._folder / SERIES, *self._folder.glob(f"{SERIES}/*-pieces")):
                clear_drafts(place)
            self._write_index()

    def _set_aside(self, reason: str) -> None:
        """Move the files of an earlier run in time to a folder of their own."""
        folder = self._folder
        names = [CHECKPOINT, INDEX, HISTORY, SERIES]
        if not (self._is_writer and any(os.path.lexists(folder / name) for name in names)):
            return
        listed = {"report.html", "solution.png", "solution-pieces", f"{UNCONVERGED}-pieces"}
        for summary in (SUMMARY, f"{UNCONVERGED}.json"):
            with suppress(OSError, ValueError, LookupError, TypeError):
                listed |= {summary, *json.loads((folder / summary).read_bytes())["files"]}
        present = {path.name: path for path in folder.iterdir()}
        places = (folder / f"earlier-{number}" for number in itertools.count(1))
        place = next(own for own in places if not os.path.lexists(own))
        place.mkdir()
        # The checkpoint goes first, so that no run resumes from a folder that is half moved.
        for name in (*names, *listed.difference(names)):
            if name not in present:
                continue
            if self._start_file and self._start_file.resolve() == present[name].resolve():
                shutil.copy2(present[name], place)  # the same command must find its start again
            else:
                present[name].rename(place / name)
        log.warning(f"starting from t = 0, as {reason}; the earlier results are now in {place}")

    def _record(self, run: Run) -> None:
        """Write the files of the last step."""
        solution = run.solution()
        if is_written := run.is_at_write_time:
            self._write_fields(solution, run.state.time)
        if not self._is_writer:
            return
        self._history.add(results_of(solution).summary)
        notes = {"case": self._identity, "files": self._files, "rows": self._history.count}
        self._unsaved = run.state, notes | {"run": run.memory()}
        if is_written or time.monotonic() > self._saved_at + _CHECKPOINT_EVERY:
            self._save()

    def _save(self) -> None:
        if self._unsaved:
            self._history.flush()
            save_checkpoint(self._folder / CHECKPOINT, *self._unsaved)
            self._unsaved, self._saved_at = None, time.monotonic()

    def _write_fields(self, solution: Solution, now: float) -> None:
        if not (output := self._case.output).vtu:
            return
        # ParaView expects the same fields at every time, and only the end has an estimate.
        results, stem = replace(results_of(solution), error_shares=None), f"{len(self._files):05d}"
        if every_rank.get() and not output.is_continuous:
            name = f"{SERIES}/{stem}.pvtu"
            write_index = write_pieces(results, self._folder / SERIES, stem)
            if self._is_writer:
                with writing(self._folder / name) as draft:
                    write_index(draft)
        else:
            name = f"{SERIES}/{stem}.vtu"
            if self._is_writer:
                write_vtu(results, self._folder / name, output.is_continuous)
        self._files = [*self._files, (now, name)]
        if self._is_writer:
            self._write_index()

    def _write_index(self) -> None:
        if not self._files:
            return
        from xml.etree import ElementTree

        root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
        collection = ElementTree.SubElement(root, "Collection")
        for now, name in self._files:
            ElementTree.SubElement(collection, "DataSet", timestep=repr(now), part="0", file=name)
        ElementTree.indent(root)
        with writing(self._folder / INDEX) as draft:
            ElementTree.ElementTree(root).write(draft, encoding="utf-8", xml_declaration=True)

    @contextmanager
    def _alone(self) -> Iterator[None]:
        """Refuse a folder in which another run is stepping. The lock ends with the process."""
        with ExitStack() as stack:
            if self._is_writer:
                self._folder.mkdir(parents=True, exist_ok=True)
                lock = stack.enter_context(open(self._folder / _LOCK, "ab"))
                try:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    raise InputError(
                        f"another run is writing to {self._folder}; choose another folder with -o"
                    ) from None
                except OSError:
                    pass  # some network file systems have no locks
            yield


def _identity(case: Case, start: Solution | None) -> dict[str, str]:
    """Return a hash of each part of a case that decides its steps and its history.

    The text shows any change in a formula, and the model any in the files that the text names.
    """
    document = read_document(case.text, case.overrides)
    document.pop("title", None)
    document["time"].pop("end")
    output = document.get("output", {})
    document["output"] = {key: own for key, own in output.items() if key not in _AT_THE_END}
    parts: dict[str, object] = {
        f"[{name}]": json.dumps(table, sort_keys=True, default=str)
        for name, table in document.items()
    }
    parts |= fingerprint(model_of(case.problem))
    parts["time"] = None  # its table stands for it, since a later end continues a run
    parts["--from"] = start and [*start.to_stored()[1].values()]
    return {name: _hashed(part) for name, part in parts.items()}


def _hashed(part: object) -> str:
    if isinstance(part, list | tuple):
        return digest(_hashed(own).encode() for own in part)
    if isinstance(part, np.ndarray):
        return digest([part.tobytes()])
    return digest([ascii(part).encode()])
