"""`rheoforge optimize`: find the values that match outputs, make one least, or fit measurements."""

from __future__ import annotations

import argparse
import json
import logging
import shlex
import time
from collections.abc import Iterator
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rheoforge.case import read_case
from rheoforge.cli.commands.run import write_solution
from rheoforge.cli.options import add_case_arguments, check_threads, results_folder
from rheoforge.cli.signals import stoppable
from rheoforge.cli.status import NOT_CONVERGED
from rheoforge.design.optimization import SOLVES, Optimization, Request
from rheoforge.errors import InputError
from rheoforge.files import writing
from rheoforge.output.digest import Table, as_text, printable, shown
from rheoforge.output.folder import without_nan
from rheoforge.results.verdict import estimate_sentence
from rheoforge.runtime.parallel.launch import every_rank, launched

log = logging.getLogger("rheoforge")

RECORD, VALUES = "optimize.json", "values.txt"
_LONG = 8  # more values than this go to a file, and are not printed


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add_case_arguments(parser)
    add = parser.add_argument
    bounds = "a key, as for --set, and its bounds; may be repeated"
    add("--vary", action="append", required=True, metavar="KEY=LOW:HIGH", help=bounds)
    target = "an output, and the value that it must have; may be repeated"
    add("--match", action="append", default=[], metavar="PATH=VALUE", help=target)
    best = parser.add_mutually_exclusive_group().add_argument
    best("--minimize", "--minimise", metavar="PATH", help="the output to make least")
    best("--maximize", "--maximise", metavar="PATH", help="the output to make greatest")
    add("--data", type=Path, metavar="FILE", help="fit to measurements at several operating points")
    add("--decimal", metavar="MARK", help="the decimal mark, where that file leaves it in doubt")
    share = f"stop when no value would change by this share (default: {Request.tolerance:g})"
    add("--tolerance", type=float, default=Request.tolerance, metavar="SHARE", help=share)
    most = f"stop after so many solves (default: {SOLVES} for each operating point)"
    add("--max-solves", type=int, metavar="N", help=most)
    add("--save", action="store_true", help="keep the best solution in solution.npz")
    add("--json", action="store_true", help="print the result, alone, as JSON")


def run(args: argparse.Namespace) -> int:
    """Search, and report the best values and write their results, however the search ends."""
    started = time.perf_counter()
    check_threads(args.threads)
    if not 1e-12 <= args.tolerance <= 0.1:
        raise InputError(f"--tolerance: expected 1e-12 to 0.1, not {args.tolerance:g}")
    if args.max_solves is not None and args.max_solves < 1:
        raise InputError(f"--max-solves: expected at least 1, not {args.max_solves}")
    request = Request(**{field.name: getattr(args, field.name) for field in fields(Request)})
    case, folder = read_case(args.case, args.set), results_folder(args)
    job = Optimization(args.case, case, request, partial(_record, folder=folder))
    with stoppable() as stop:
        try:
            job.run()
            job.confirm()
        finally:
            stop.hold()
            if job.search.has_begun:
                _conclude(job, args, folder, started, stop.is_asked)
    if stop.is_asked:
        raise KeyboardInterrupt
    return 0 if job.has_succeeded else NOT_CONVERGED


def _record(job: Optimization, folder: Path) -> None:
    """Write optimize.json and, for a long list, the file of settings that it names."""
    texts = {RECORD: json.dumps(_summary(job, folder), indent=2)}
    if len(job.unknowns) > _LONG:
        texts[VALUES] = "\n".join(job.settings)
    for name, text in () if every_rank.get() and launched()[0] else texts.items():
        with writing(folder / name) as draft:
            draft.write_text(text + "\n", encoding="utf-8")


def _summary(job: Optimization, folder: Path) -> dict[str, Any]:
    is_long = len(job.unknowns) > _LONG
    return without_nan(
        job.summary() | {"set": [f"@{folder / VALUES}"] if is_long else job.settings}
    )


def _conclude(
    job: Optimization, args: argparse.Namespace, folder: Path, started: float, is_stopped: bool
) -> None:
    """Write the record and the best solution's results, and print the values."""
    summary = _summary(job, folder)
    try:
        _record(job, folder)
        # A signal finds the ranks at different places, so they cannot write their pieces together.
        if job.final or not (job.data or (is_stopped and every_rank.get())):
            case = job.final[0] if job.final else job.case
            write_solution(job.solution, case, folder, started, args.save)
    finally:  # if either the disk or the terminal fails, the other still gets the values
        text = json.dumps(summary, indent=2) if args.json else "\n\n".join(_parts(summary, args))
        print(text, flush=True)
    for warning in summary["warnings"]:
        log.warning(warning)
    if not summary["converged"]:
        log.warning(summary["message"])
    log.info(f"{RECORD} and the results are in {folder}")


def _parts(summary: dict[str, Any], args: argparse.Namespace) -> Iterator[str]:
    """Yield the paragraphs of the report."""
    counts = summary["counts"]
    work = (
        f"{counts[noun]} {noun[: -1 if counts[noun] == 1 else None]}"
        for noun in ("steps", "solves")
    )
    yield f"{summary['message']} ({', '.join(work)}, {summary['seconds']:.2f} s)"
    yield as_text(_values(summary))
    yield as_text(_measurements(summary) if args.data else _outputs(summary))
    if "scatter" in summary:
        yield f"the residuals scatter by {summary['scatter']:.2g}"
    if sentence := estimate_sentence(summary):
        yield sentence
    if block := summary.get("fluid_block"):
        yield f"for the case file:\n{block.rstrip()}"
    flags = (word for text in [*args.set, *summary["set"]] for word in ("--set", text))
    yield f"to run it again:\n{shlex.join(['rheoforge', 'run', str(args.case), *flags])}"


def _values(summary: dict[str, Any]) -> Table:
    intervals = summary.get("intervals")
    rows = [["key", "value", *(["std. error", "95 % interval"] if intervals else ["bounds"])]]
    for key, value in summary["values"].items():
        entries = np.array(value)
        if intervals:
            errors, ends = np.array(summary["uncertainties"][key], float), np.array(intervals[key])
            for index in np.ndindex(entries.shape):
                name = printable(key) + "".join(f"[{number}]" for number in index)
                error = f"{errors[index]:.2g}" if np.isfinite(errors[index]) else "-"
                rows.append([name, f"{entries[index]:.6g}", error, _span(ends[index])])
        else:
            if entries.size > _LONG:
                value = f"{entries.size} values, {_span([entries.min(), entries.max()])}"
            rows.append([printable(key), shown(value), _span(summary["bounds"][key])])
    return rows


def _outputs(summary: dict[str, Any]) -> Table:
    heads = {"start_outputs": "at the start", "outputs": "found", "targets": "wanted"}
    heads = {
        k: v for k, v in (heads | {"fresh_outputs": "on a fresh mesh"}).items() if summary.get(k)
    }
    return [["output", *heads.values()]] + [
        [printable(path), *(shown(summary[key].get(path)) for key in heads)]
        for path in summary["outputs"]
    ]


def _measurements(summary: dict[str, Any]) -> Table:
    heads = {"lines": "line", "targets": "measured", "outputs": "fitted"}
    heads |= {"fresh_outputs": "on a fresh mesh"} if "fresh_outputs" in summary else {}
    return [["output", *heads.values(), "residual"]] + [
        [printable(path), *(shown(summary[key][path][place]) for key in heads), f"{residual:+.2g}"]
        for path, residuals in summary["residuals"].items()
        for place, residual in enumerate(residuals)
    ]


def _span(ends: Any) -> str:
    return f"{ends[0]:.6g} to {ends[1]:.6g}"
