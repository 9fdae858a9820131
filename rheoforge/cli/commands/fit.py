"""Fit a law to a measured flow curve."""

from __future__ import annotations

import argparse
import json
import logging
import sys
from collections.abc import Iterator
from pathlib import Path

from rheoforge.errors import InputError
from rheoforge.measured.reading import list_curves
from rheoforge.rheometry.fit import Fit, fit
from rheoforge.rheometry.subject import read_settings

log = logging.getLogger("rheoforge")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of `rheoforge fit`."""
    add = parser.add_argument
    add("data", metavar="DATA", help="flow curves or raw capillary data, as text or a workbook")
    add(
        "law",
        metavar="LAW",
        nargs="?",
        help="a catalogue name, a viscosity formula, 'shear_stress=FORMULA', file.py:name or a "
        "case file; without it, the file's curves are listed",
    )
    add(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="hold a parameter at this value, which may have a unit; may be repeated",
    )
    add("--rates", nargs=2, type=float, metavar=("LOW", "HIGH"), help="fit only these shear rates")
    add("--curve", help="which of several curves: a number, part of a name, or 1,2 to pool them")
    add("--columns", help="what the columns hold, as in rate,stress or 'rate=1,viscosity[cP]=3'")
    add("--decimal", metavar="MARK", help="the decimal mark, where the file leaves it in doubt")
    add(
        "-o",
        "--output",
        metavar="FILE",
        help="the plot, as PNG, PDF or SVG (NAME-fit.png after the data; with --json, none)",
    )
    add("--json", action="store_true", help="print JSON")


def run(arguments: argparse.Namespace) -> int:
    """Print the fit and plot it or, if no law is named, list the file's curves."""
    reading = {"columns": arguments.columns, "decimal": arguments.decimal}
    if arguments.law is None:
        if arguments.json:
            raise InputError("name the law to fit: rheoforge fit DATA LAW --json")
        listing, passed_over = list_curves(arguments.data, **reading)
        print(listing)
        if passed_over:
            print(passed_over, file=sys.stderr)
        return 0
    result = fit(
        arguments.data,
        arguments.law,
        fixed=read_settings(arguments.set),
        rates=arguments.rates,
        curve=arguments.curve,
        **reading,
    )
    if arguments.json:
        print(json.dumps(result.summary(), indent=2, allow_nan=False))
    else:
        # The report is made of comments, so that all of it can go into a case file.
        print(
            "\n".join(f"# {' '.join(line.splitlines())}".rstrip() for line in _report_lines(result))
        )
        print(f"\n{result.fluid_block(uncertainty=True)}", end="")
    if arguments.output or not arguments.json:
        _plot(result, arguments.output, f"{Path(arguments.data).stem}-fit.png")
    return 0


def _report_lines(result: Fit) -> Iterator[str]:
    """Yield the law, notes on the data, and a table of the parameters with their errors."""
    summary = result.summary()
    yield f"{result.fluid.law.form} = {result.fluid.law.formula}"
    yield from summary["notes"]
    yield f"{summary['points']} points, which scatter by {100 * result.scatter:.2g} % about the fit"
    yield ""
    width = max(9, *map(len, result.parameters))
    yield f"{'parameter':<{width}}  {'value':>12}  {'std. error':>10}  95 % interval"
    for name, value in result.parameters.items():
        spread = f"{'held':>10}"
        if name in result.intervals:
            low, high = result.intervals[name]
            spread = f"{result.uncertainties[name]:>10.2g}  {low:.5g} to {high:.5g}"
        elif name == "T" and summary["temperatures"]:
            spread = f"{'measured':>10}"
        yield f"{name:<{width}}  {value:>12.6g}  {spread}"


def _plot(result: Fit, chosen: str | None, default: str) -> None:
    """Write the plot. Failing to is an error only if the user chose the file."""
    try:
        result.plot(chosen or default)
    except InputError as error:
        if chosen:
            raise
        log.warning(str(error))
    else:
        print(f"wrote {chosen or default}", file=sys.stderr)
