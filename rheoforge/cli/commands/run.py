"""`rheoforge run`: solve a case file, and write its results."""

from __future__ import annotations

import argparse
import logging
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rheoforge.errors import InputError, NotConverged, located
from rheoforge.output.folder import UNCONVERGED, require_writable, write_results
from rheoforge.runtime.parallel.launch import every_rank, launched, set_petsc_options

if TYPE_CHECKING:
    from rheoforge.case import Case
    from rheoforge.solution import Solution

log = logging.getLogger("rheoforge")

MAX_THREADS = 1024


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("case", type=Path, metavar="CASE.toml")
    add("-o", "--output", type=Path, metavar="DIR", help="default: CASE-results, beside the case")
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a key of the case, as in fluid.parameters.n=0.5; may be repeated",
    )
    add("--threads", type=int, metavar="N", help="default: every core")
    add("--json", action="store_true", help="print the summary, alone, as JSON")
    add("--plot", action="store_true", help="draw the fields in solution.png")
    add("--report", action="store_true", help="write report.html, a self-contained page")
    add("--save", action="store_true", help="keep solution.npz, for --from and rf.load")
    add("--from", dest="start", type=Path, metavar="FILE", help="start from a saved solution")
    add(
        "--petsc", metavar="OPTIONS", help="PETSc's options, as in --petsc='-ksp_monitor -log_view'"
    )


def run(args: argparse.Namespace) -> int:
    started = time.perf_counter()
    from rheoforge.case import read_case

    check_threads(args.threads)
    if args.petsc:
        set_petsc_options(args.petsc)
    case = read_case(args.case, args.set)
    folder = results_folder(args)
    start = _saved(args.start) if args.start else None
    try:
        with located(args.case):
            solution = case.problem.solve(start=start, threads=args.threads)
    except (NotConverged, KeyboardInterrupt) as stop:
        if (iterate := getattr(stop, "solution", None)) is not None:
            _keep_iterate(iterate, case, folder, started, args.json)
        raise
    summary = solution.summary()
    writers = _field_writers(solution, case, folder, "solution")
    if every_rank.get() and launched()[0]:
        return 0
    text = write_results(folder, writers | _writers(solution, case, args.save), summary, started)
    if args.plot or args.report:  # only once the results are safe
        from rheoforge.output.plot import overview

        figure = overview(solution, folder / "solution.png" if args.plot else None)
        if args.report:
            from rheoforge.output.report import write_report

            write_report(solution, case, summary, figure, folder / "report.html")
    print(text if args.json else _digest(summary, folder))
    return 0


def check_threads(threads: int | None) -> None:
    if threads is not None and not 1 <= threads <= MAX_THREADS:
        raise InputError(f"--threads: expected 1 to {MAX_THREADS}, not {threads}")


def results_folder(args: argparse.Namespace) -> Path:
    folder: Path = args.output or args.case.with_name(f"{args.case.stem}-results")
    require_writable(folder)
    return folder


def _saved(path: Path) -> Solution:
    from rheoforge.output.store import load

    with located("--from"):
        if path.is_dir():
            files = [path / f"{stem}.npz" for stem in (UNCONVERGED, "solution")]
            if not (found := [file for file in files if file.is_file()]):
                raise InputError(f"{path} holds no saved solution; run with --save to keep one")
            path = found[0]
        return load(path)


def _field_writers(
    solution: Solution, case: Case, folder: Path, stem: str
) -> dict[str, Callable[[Path], object]]:
    """Under mpiexec each rank writes its piece at once, and the first does all the rest."""
    if not case.output.vtu:
        return {}
    if not every_rank.get():
        return {f"{stem}.vtu": solution.write}
    from rheoforge.output.pvtu import write_pieces

    return {f"{stem}.pvtu": write_pieces(solution, folder, stem)}


def _writers(solution: Solution, case: Case, save: bool) -> dict[str, Callable[[Path], object]]:
    writers: dict[str, Callable[[Path], object]] = {}
    if save:
        writers["solution.npz"] = solution.save
    if case.output.lines or case.output.wall_stress:
        from rheoforge.output import tables, vtu

        for name, points in case.output.lines.items():
            writers[f"line-{name}.csv"] = partial(tables.write_line, solution, points)
        if case.output.wall_stress:
            writers["wall_stress.csv"] = partial(tables.write_wall_stress, solution)
            if case.output.vtu:
                writers["wall_stress.vtu"] = partial(vtu.write_wall_vtu, solution)
    return writers


def _keep_iterate(iterate: Solution, case: Case, folder: Path, started: float, show: bool) -> None:
    """Write the last iterate under names of its own, so that earlier results stay."""
    import numpy as np

    writers: dict[str, Callable[[Path], object]] = {f"{UNCONVERGED}.npz": iterate.save}
    try:
        summary = iterate.summary() | {"converged": False, "history": iterate.history}
        with np.errstate(all="ignore"):  # an iterate that diverged may overflow
            writers |= _field_writers(iterate, case, folder, UNCONVERGED)
            if every_rank.get() and launched()[0]:
                return
            text = write_results(folder, writers, summary, started)
    except InputError as error:  # the status must still say why the solve stopped
        log.warning(f"the last iterate could not be kept: {error}")
        return
    saved = folder / f"{UNCONVERGED}.npz"
    log.warning(f"NOT CONVERGED. The last iterate is kept; to go on, add --from {saved}")
    if show:
        print(text)


def _digest(summary: dict[str, Any], folder: Path) -> str:
    from rheoforge.output.digest import as_text, tables

    seconds, count = summary["seconds"]["total"], summary["iterations"]
    head = f"converged in {count} iteration{'s' * (count != 1)}, {seconds:.2f} s"
    return "\n\n".join([head, *map(as_text, tables(summary).values()), f"results are in {folder}"])
