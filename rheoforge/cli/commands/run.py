"""`rheoforge run`: solve a case file, and write its results."""

from __future__ import annotations

import argparse
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rheoforge.case import Case, read_case
from rheoforge.cli.options import add_case_arguments, check_threads, results_folder
from rheoforge.cli.signals import Stop, stoppable
from rheoforge.cli.status import NOT_CONVERGED
from rheoforge.errors import InputError, NotConverged, located
from rheoforge.files import require_nameable
from rheoforge.output import digest, tables, vtu
from rheoforge.output.folder import UNCONVERGED, Writers, write_results
from rheoforge.output.pvtu import write_pieces
from rheoforge.output.store import save_results
from rheoforge.results.results import Results
from rheoforge.results.verdict import estimate_sentence
from rheoforge.runtime.parallel.launch import every_rank, launched, set_petsc_options
from rheoforge.solution import Solution, load, on_solved, results_of

log = logging.getLogger("rheoforge")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add_case_arguments(parser)
    add = parser.add_argument
    add("--json", action="store_true", help="print the summary, alone, as JSON")
    add("--plot", action="store_true", help="draw the fields in solution.png")
    add("--report", action="store_true", help="write report.html, a self-contained page")
    add("--save", action="store_true", help="keep solution.npz, for --from and rf.load")
    add("--from", dest="start", type=Path, metavar="FILE", help="start from a saved solution")
    add("--afresh", action="store_true", help="start a run in time from t = 0, and do not resume")
    add(
        "--petsc", metavar="OPTIONS", help="PETSc's options, as in --petsc='-ksp_monitor -log_view'"
    )


def run(args: argparse.Namespace) -> int:
    """Solve the case and write its results. A solve that stops short keeps its last iterate."""
    started = time.perf_counter()
    check_threads(args.threads)
    if args.petsc:
        set_petsc_options(args.petsc)
    case = read_case(args.case, args.set)
    folder = results_folder(args)
    with located("--from"):
        start_file = _saved_file(args.start) if args.start else None
        start = load(start_file) if start_file else None
    solve = partial(case.problem.solve, start=start, threads=args.threads)
    series = None
    if case.problem.time:
        from rheoforge.cli.series import SeriesRun  # only such runs need it

        series = SeriesRun(case, folder, start, start_file)
        solve = partial(series.solve, args.threads, args.afresh)
    for name in case.output.lines:
        require_nameable(f"line-{name}.csv")
    for name in case.problem.profiles or ():
        require_nameable(f"profile-{name}.csv")
    with stoppable() as stop:
        keep = partial(_keep_iterate, case, folder, started)
        solution, shortfall = _solved(solve, args, stop, keep)
        summary, text = write_solution(solution, case, folder, started, args.save)
        if every_rank.get() and launched()[0]:
            return NOT_CONVERGED if shortfall else 0
    results = results_of(solution)
    if stop.is_asked:
        with suppress(OSError):  # the terminal may be gone
            print(text if args.json else _digest(results, summary, folder), flush=True)
        log.warning(f"the solve had converged, so its results were written to {folder}")
        raise KeyboardInterrupt
    if args.plot or args.report:  # drawn last, so that a failure here loses no data
        from rheoforge.output.plot import overview  # Matplotlib is slow to import

        figure = overview(results, folder / "solution.png" if args.plot else None, case.units)
        if args.report:
            from rheoforge.output.report import write_report

            write_report(
                results,
                summary,
                figure,
                folder / "report.html",
                title=case.title,
                text=case.text,
                overrides=case.overrides,
                lines=case.output.lines,
                units=case.units,
                history=series.history() if series else {},
            )
    print(text if args.json else _digest(results, summary, folder))
    if shortfall:
        raise shortfall
    return 0


def write_solution(
    solution: Solution, case: Case, folder: Path, started: float, save: bool
) -> tuple[dict[str, Any], str]:
    """Write a solution's files. Return its summary and, on the first rank, the text of that."""
    results, summary = results_of(solution), solution.summary()
    writers = _field_writers(results, case, folder, "solution")
    if every_rank.get() and launched()[0]:
        return summary, ""
    writers |= _writers(results, case, save) | _path_writers(results, case)
    return summary, write_results(folder, writers, summary, started)


def _solved(
    solve: Callable[[], Solution],
    args: argparse.Namespace,
    stop: Stop,
    keep: Callable[[Solution, bool], None],
) -> tuple[Solution, NotConverged | None]:
    """Return the converged solution, with signals held from then on, or `keep` the last iterate.

    Also return the error to end with, if the solution falls short of the case's accuracy.
    """
    token = on_solved.set(stop.hold)
    try:
        with located(args.case):
            return solve(), None
    except (NotConverged, KeyboardInterrupt) as error:
        iterate: Solution | None = getattr(error, "solution", None)
        if iterate is not None and iterate.converged:
            return iterate, error if isinstance(error, NotConverged) else None
        if iterate is not None:
            keep(iterate, args.json)
        raise
    finally:
        on_solved.reset(token)


def _saved_file(path: Path) -> Path:
    """Return a saved file itself, or a folder's last iterate, or else that folder's solution."""
    if not path.is_dir():
        return path
    files = [path / f"{stem}.npz" for stem in (UNCONVERGED, "solution")]
    if not (found := [file for file in files if file.is_file()]):
        raise InputError(f"{path} holds no saved solution; run with --save to keep one")
    return found[0]


def _field_writers(results: Results, case: Case, folder: Path, stem: str) -> Writers:
    """Return the writer of the VTU file. Under mpiexec, each rank writes its piece of it now."""
    if not case.output.vtu:
        return {}
    if every_rank.get() and not case.output.is_continuous:
        return {f"{stem}.pvtu": write_pieces(results, folder, stem)}
    return {f"{stem}.vtu": partial(vtu.write_vtu, results, continuous=case.output.is_continuous)}


def _writers(results: Results, case: Case, save: bool) -> Writers:
    """Return the writers of the other data files, which the first rank writes alone."""
    writers: Writers = {"solution.npz": partial(save_results, results)} if save else {}
    for name, points in case.output.lines.items():
        writers[f"line-{name}.csv"] = partial(tables.write_line, results, points)
    for name, profile in results.summary.get("profiles", {}).items():
        writers[f"profile-{name}.csv"] = partial(tables.write_profile, profile)
    if case.output.wall_stress:
        writers["wall_stress.csv"] = partial(tables.write_wall_stress, results)
        if case.output.vtu:
            writers["wall_stress.vtu"] = partial(vtu.write_wall_vtu, results)
    return writers


def _path_writers(results: Results, case: Case) -> Writers:
    if (paths := results.paths) is None:
        return {}
    from rheoforge.output.path_files import write_paths_csv, write_paths_vtu

    writers: Writers = {"paths.csv": partial(write_paths_csv, paths)}
    if case.output.vtu:
        writers["paths.vtu"] = partial(write_paths_vtu, paths)
    return writers


def _keep_iterate(case: Case, folder: Path, started: float, iterate: Solution, show: bool) -> None:
    """Write the last iterate under names of its own, so that earlier results stay."""
    writers: Writers = {f"{UNCONVERGED}.npz": iterate.save}
    try:
        summary = iterate.summary() | {"converged": False, "history": iterate.history}
        with np.errstate(all="ignore"):  # an iterate that diverged may overflow
            writers |= _field_writers(results_of(iterate), case, folder, UNCONVERGED)
            if every_rank.get() and launched()[0]:
                return
            text = write_results(folder, writers, summary, started)
    except InputError as error:  # the status must still say why the solve stopped
        log.warning(f"the last iterate could not be kept: {error}")
        return
    saved = folder / f"{UNCONVERGED}.npz"
    if "stepping" in summary:
        log.warning(
            f"NOT FINISHED. The last step, at t = {summary['time']:g}, is kept in {saved}, "
            "and the same command resumes from there"
        )
    else:
        log.warning(f"NOT CONVERGED. The last iterate is kept; to go on, add --from {saved}")
    if show:
        print(text)


def _digest(results: Results, summary: dict[str, Any], folder: Path) -> str:
    head = f"converged in {digest.effort(results)}, {summary['seconds']['total']:.2f} s"
    if accuracy := summary.get("accuracy"):
        head = f"{digest.outcome(accuracy)}, {summary['seconds']['total']:.2f} s"
    if "stepping" in summary:
        head = f"{digest.progress(summary)}; {summary['seconds']['total']:.2f} s"
    body = [*map(digest.as_text, digest.tables(summary).values())]
    if "intervals" in summary:
        from rheoforge.output.intervals import interval_table  # only such runs need it

        body.append(digest.as_text(interval_table(summary, results.mesh)))
    parts = [head, *body, estimate_sentence(summary), f"results are in {folder}"]
    return "\n\n".join(filter(None, parts))
