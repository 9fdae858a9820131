"""List the catalogue, check a law against the theory, or plot its flow curve."""

from __future__ import annotations

import argparse
import json
import math
import sys
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from rheoforge.errors import InputError
from rheoforge.law import Law
from rheoforge.law.catalogue import laws
from rheoforge.rheometry.subject import find_subject, read_settings

if TYPE_CHECKING:
    from rheoforge.rheometry.check import LawReport

_LAW = "a catalogue name, a viscosity formula, 'shear_stress=FORMULA', file.py:name or a case file"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the actions of `rheoforge law` and their arguments."""
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    listing = actions.add_parser("list", help="show the catalogue")
    check = actions.add_parser("check", help="test that the stress rises, and find how it grows")
    plot = actions.add_parser(
        "plot", help="draw the flow curve, or a rheometer's tests of a law with memory"
    )
    for action in (check, plot):
        action.add_argument("law", metavar="LAW", help=_LAW)
        action.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="NAME=VALUE",
            help="the value of a parameter, or of x, y, z or p; may be repeated",
        )
    for action in (listing, check):
        action.add_argument("--json", action="store_true", help="print JSON")
    plot.add_argument(
        "-o", "--output", default="law.png", metavar="FILE", help="PNG, PDF or SVG (law.png)"
    )
    plot.add_argument(
        "--rates", nargs=2, type=float, metavar=("LOW", "HIGH"), help="the shear rates to show"
    )


def run(arguments: argparse.Namespace) -> int:
    """Carry out the chosen action."""
    {"list": _list, "check": _check, "plot": _plot}[arguments.action](arguments)
    return 0


def _list(arguments: argparse.Namespace) -> None:
    if arguments.json:
        print(json.dumps({name: _catalogue_entry(law) for name, law in laws.items()}, indent=2))
        return
    for name, law in laws.items():
        print(f"{name}: {law.description}" if law.description else name)
        print(f"    {law.form} = {law.formula}")
        for key, state in law.state.items():
            print(f"    state.{key} = {state.rate.text}")
        for key, relaxation in law.conformation.items():
            print(f"    conformation.{key} = {relaxation.text}")
        print(
            f"    parameters: {', '.join(_describe_parameter(law, key) for key in law.parameters)}"
        )
        print(f"    source: {law.source}\n" if law.source else "")


def _catalogue_entry(law: Law) -> dict[str, object]:
    stored = law.stored()
    details = {key: stored[key] for key in ("defaults", "ranges", "description", "source")}
    details |= {key: stored[key] for key in ("state", "conformation") if key in stored}
    return {"form": law.form, "formula": law.formula, "parameters": law.parameters, **details}


def _describe_parameter(law: Law, name: str) -> str:
    """Return a parameter's name with its range and default, as in "0 <= n <= 1"."""
    low, high = law.ranges.get(name, (-math.inf, math.inf))
    text = name
    if math.isfinite(high):
        text = f"{low:g} <= {name} <= {high:g}" if math.isfinite(low) else f"{name} <= {high:g}"
    elif math.isfinite(low):
        text = f"{name} >= {low:g}"
    return text + (f" (default {law.defaults[name]:.10g})" if name in law.defaults else "")


def _check(arguments: argparse.Namespace) -> None:
    from rheoforge.rheometry.check import check_law  # SymPy is slow to import

    report = check_law(arguments.law, read_settings(arguments.set))
    if arguments.json:
        print(json.dumps(report, indent=2, allow_nan=False))
    else:
        print("\n".join(f"{label:<14}{text}" for label, text in _report_rows(report)))


def _report_rows(report: LawReport) -> Iterator[tuple[str, str]]:
    """Yield the label and the text of each line of a check's report."""
    law, values = report["law"], report["parameters"]
    how = {key: f"  ({method})" for key, method in report["methods"].items()}
    if law["name"]:
        yield "law", law["name"]
    yield law["form"], law["formula"]
    if known := [f"{name} = {value:g}" for name, value in values.items() if value is not None]:
        yield "parameters", ", ".join(known)
    answer = {True: "yes", False: "no", None: "not decided"}
    monotone = answer[report["monotone"]]
    if report["monotone_if"]:
        monotone = f"at least if {' and '.join(report['monotone_if'])}"
    yield "monotone", monotone + how.get("monotone", "")
    exponent = "none" if "exponent" in how else answer[None]
    if r := report["exponent"] or report["exponent_formula"]:
        exponent = f"r = {r}" if isinstance(r, str) else f"r = {r:.6g}"
    yield "exponent", exponent + how.get("exponent", "")
    yield "in the theory", answer[report["within_theory"]]
    yield from (("", f"- {reason}") for reason in report["reasons"])
    if report["gamma"]:
        sigmas = "sigma_de = {sigma_de:.6g}, sigma_hc = {sigma_hc:.6g}, sigma_sm = {sigma_sm:.6g}"
        yield "constants", sigmas.format_map(report) + how["constants"]
        low, high = report["gamma"]
        yield "gamma", f"{low:.4g} to {high:.4g}, for mu = {report['mu']:.6g}"
    if report["predicted_orders"] and report["within_theory"] is not False:
        for label, key in (("orders", "degree"), ("", "velocity"), ("", "pressure")):
            cells = "".join(f"{row[key]:>7.3g}" for row in report["predicted_orders"])
            yield label, f"{key:<8}{cells}"
    yield from (("note", note) for note in report["notes"])
    if missing := [name for name, value in values.items() if value is None]:
        yield "", f"for the full report add {_set_options(missing)}"


def _set_options(names: Iterable[str]) -> str:
    return " ".join(f"--set {name}=VALUE" for name in names)


def _plot(arguments: argparse.Namespace) -> None:
    from rheoforge.rheometry.plots import plot_law  # matplotlib is slow to import

    subject = find_subject(arguments.law, read_settings(arguments.set))
    rates = arguments.rates and (arguments.rates[0], arguments.rates[1])
    if rates and not 0 < rates[0] < rates[1] < math.inf:
        raise InputError("--rates takes two positive shear rates, the lower first")
    values = dict(subject.values)
    if subject.unknown:
        values = subject.example_values()
        shown = ", ".join(f"{name} = {values[name]:g}" for name in subject.unknown)
        print(f"drawn with {shown}; choose with {_set_options(subject.unknown)}", file=sys.stderr)
    subject.fluid(values).check()
    plot_law(subject.law, values, arguments.output, rates)
    print(f"wrote {arguments.output}", file=sys.stderr)
