"""`rheoforge sweep`: solve a case at every combination of some values, and tabulate and plot."""

from __future__ import annotations

import argparse
import logging
import time
from pathlib import Path

from rheoforge.cli.options import add_case_arguments, check_threads, results_folder
from rheoforge.cli.signals import stoppable
from rheoforge.cli.status import FAULT, NOT_CONVERGED, explain
from rheoforge.design.sweep import Sweep
from rheoforge.design.sweep_table import CSV, JSON, SweepTable
from rheoforge.design.sweep_values import read_varied, split_items
from rheoforge.errors import located
from rheoforge.runtime.parallel.launch import every_rank, launched

log = logging.getLogger("rheoforge")

PLOT = "sweep.png"
_WRITING_SHARE = 0.1  # of the time, at most, goes on writing the growing table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add_case_arguments(parser)
    add = parser.add_argument
    values = "a key, as for --set, and its values: 1,2,4 or LOW:HIGH:COUNT or LOW:HIGH:COUNT:log"
    add(
        "--vary",
        action="append",
        required=True,
        metavar="KEY=VALUES",
        help=f"{values}; may be repeated",
    )
    outputs = (
        "an output, as in boundaries.inlet.pressure; may be repeated (default: those that vary)"
    )
    add("--of", action="append", default=[], metavar="PATH", help=outputs)
    add("--afresh", action="store_true", help="start no case from its neighbour's flow")
    add("--json", action="store_true", help="print the table, alone, as JSON")


def run(args: argparse.Namespace) -> int:
    """Solve every case, print the table, and write it and its picture."""
    check_threads(args.threads)
    with located("--of"):
        paths = [path for option in args.of for path in split_items(option)]
    sweep = Sweep(args.case, args.set, read_varied(args.vary), paths)
    folder = results_folder(args)
    is_writer = not (every_rank.get() and launched()[0])
    with stoppable() as stop:
        try:
            _solve(sweep, args, folder if is_writer else None)
        finally:
            stop.hold()
            if sweep.rows and is_writer:
                _report(SweepTable(sweep), folder, args.json)
    if stop.is_asked:
        raise KeyboardInterrupt
    statuses = {row.status for row in sweep.rows}
    return FAULT if FAULT in statuses else NOT_CONVERGED * any(statuses)


def _solve(sweep: Sweep, args: argparse.Namespace, folder: Path | None) -> None:
    """Solve the cases with a line of progress for each, and write the table as it grows."""
    since = due = time.perf_counter()
    for row in sweep.solve(explain, args.threads, args.afresh):
        now, solves = time.perf_counter(), row.linear_solves
        pairs = zip(sweep.varied, row.choice, strict=True)
        case = ", ".join(f"{own.key} = {own.values[index].label}" for own, index in pairs)
        outcome = f"{solves} linear solve{'s' * (solves != 1)}, {now - since:.2f} s"
        log.info(
            f"{len(sweep.rows)} of {len(sweep.order)}: {case}: "
            f"{f'FAILED: {row.cause}' if row.cause else outcome}"
        )
        if folder and now >= due:
            SweepTable(sweep).write(folder)
            (folder / PLOT).unlink(missing_ok=True)  # that of an earlier sweep
            due = now + (time.perf_counter() - now) / _WRITING_SHARE
        since = time.perf_counter()


def _report(table: SweepTable, folder: Path, as_json: bool) -> None:
    """Write and print the rows that there are, and their warnings, and draw them."""
    try:
        table.write(folder)
    finally:  # if either the disk or the terminal fails, the other still gets the table
        print(table.json() if as_json else table.text(), flush=True)
    for warning in table.warnings():
        log.warning(warning)
    files = [CSV, JSON]
    if any(row.outputs.keys() & {*table.shown} for row in table.rows):
        from rheoforge.design.sweep_plot import plot_sweep  # Matplotlib is slow to import

        plot_sweep(table, folder / PLOT)
        files.append(PLOT)
    more = len(table.paths) - len(table.shown)
    log.info(
        f"wrote {', '.join(files)} in {folder}" + f"; they hold {more} more outputs" * (more > 1)
    )
    failed, count = sum(bool(row.cause) for row in table.rows), len(table.sweep.order)
    if failed or len(table.rows) < count:
        log.warning(f"only {len(table.rows) - failed} of the {count} cases were solved")
