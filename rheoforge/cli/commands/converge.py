"""`rheoforge converge`: solve a case on finer meshes or at higher degrees, and compare."""

from __future__ import annotations

import argparse
import json
import logging
import math
from pathlib import Path
from typing import Any

from rheoforge.abi import CellSpec
from rheoforge.case import read_case
from rheoforge.case.constants import substitute_parameters
from rheoforge.case.document import read_document, read_text
from rheoforge.case.mesh import build_mesh
from rheoforge.cli.options import add_case_arguments, check_threads, results_folder
from rheoforge.cli.signals import stoppable
from rheoforge.errors import InputError, NotConverged, located
from rheoforge.files import writing
from rheoforge.output.digest import Table, as_text, printable
from rheoforge.problem import Problem
from rheoforge.runtime.flow.memory import require_memory_for_cells
from rheoforge.runtime.mesh.boxes import box, box_size
from rheoforge.study.refinement import Study, solve_levels, steps_degree, study_of
from rheoforge.study.series import (
    LEVELS,
    at_degrees,
    coarsest_first,
    level_count,
    on_refinements,
    ready,
    with_sides_of,
)

log = logging.getLogger("rheoforge")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add_case_arguments(parser)
    series = parser.add_mutually_exclusive_group()
    series.add_argument(
        "--levels",
        type=int,
        metavar="N",
        help=f"solve on the case's mesh, then halve its cells N - 1 times (default: {LEVELS})",
    )
    series.add_argument(
        "--meshes", nargs="+", type=Path, metavar="FILE", help="solve on these meshes instead"
    )
    series.add_argument(
        "--degrees", nargs="+", type=int, metavar="K", help="solve at these degrees, on one mesh"
    )
    parser.add_argument("--json", action="store_true", help="print the study, alone, as JSON")


def run(args: argparse.Namespace) -> int:
    """Solve the case on each mesh, print the study, and write its JSON and its picture."""
    check_threads(args.threads)
    problems = _series(args)
    with located(args.case):
        problems = ready(problems)
    folder = results_folder(args)
    levels = []
    try:
        with located(args.case):
            for level in solve_levels(problems, args.threads):
                levels.append(level)
    except (NotConverged, KeyboardInterrupt, MemoryError):
        if len(levels) > 1:  # show the levels solved so far, but keep an earlier study's files
            log.info(_digest(study_of(problems, levels)))
        raise
    with stoppable() as stop:
        stop.hold()
        study = study_of(problems, levels)
        text = json.dumps(study.summary(), indent=2)
        try:
            with writing(folder / "convergence.json") as draft:
                draft.write_text(text + "\n", encoding="utf-8")
        finally:  # if either the disk or the terminal fails, the other still gets the study
            print(text if args.json else _digest(study))
    if stop.is_asked:
        raise KeyboardInterrupt
    study.plot(folder / "convergence.png")
    log.info(f"wrote convergence.json and convergence.png in {folder}")
    return 0


def _series(args: argparse.Namespace) -> list[Problem]:
    """Return the problems that the options ask for, from coarse to fine."""
    if args.meshes:
        return coarsest_first(_on_files(args))
    with located("--levels"):
        count = level_count(args.levels)
    case = read_case(args.case, args.set)
    if args.degrees:
        with located("--degrees"):
            return at_degrees(case.problem, args.degrees)
    if case.box is None:
        with located(args.case):
            return on_refinements(case.problem, count)
    problems = [case.problem]
    for level in range(count - 1, 0, -1):  # the finest first, as it may not fit in memory
        finer: dict[str, Any] = case.box | {"cells": [n * 2**level for n in case.box["cells"]]}
        with located(f"{args.case}: level {level + 1} of {count}"):
            spec = CellSpec(len(finer["cells"]), case.problem.degree)
            require_memory_for_cells(*box_size(finer["kind"], finer["cells"]), spec)
            problems.append(case.problem.replace(mesh=box(**finer)))
    return coarsest_first(problems)


def _on_files(args: argparse.Namespace) -> list[Problem]:
    names = (json.dumps(str(file.absolute()), ensure_ascii=False) for file in args.meshes)
    changes = [[*args.set, f"mesh.file={name}"] for name in names]
    try:
        return [read_case(args.case, own).problem for own in changes]
    except InputError:
        with located(args.case):
            document = read_document(read_text(Path(args.case)), args.set)
        if not document.get("mesh", {}).get("sides"):
            raise
    # A file of sides lists the faces of the case's own mesh, which then names those of the others.
    problem, problems = read_case(args.case, args.set).problem, []
    substitute_parameters(document)
    for file in args.meshes:
        table = document["mesh"] | {"file": str(file.absolute()), "sides": []}
        with located(args.case):
            mesh = with_sides_of(problem.mesh, build_mesh(table, Path())[0])
            with located(file):
                problems.append(problem.replace(mesh=mesh))
    return problems


def _digest(study: Study) -> str:
    tables = [_levels(study)] if study.errors else [_levels(study), _limits(study)]
    return "\n\n".join(map(as_text, tables))


def _levels(study: Study) -> Table:
    by_degree = steps_degree(study.levels)
    head = ["cells", "degree" if by_degree else "h", "unknowns", "linear solves"]
    width = 1 if by_degree else 2  # degrees have no orders
    rows = [head + [word for name in study.errors for word in (name, "order")[:width]]]
    for index, level in enumerate(study.levels):
        unknowns = sum(level["unknowns"].values())
        row = [
            str(level["cells"]),
            f"{level[head[1]]:.3g}",
            str(unknowns),
            str(level["linear_solves"]),
        ]
        for name, errors in study.errors.items():
            order = study.orders[name][index - 1] if index else None
            row += [_number(errors[index], ".3e"), _number(order, ".2f")][:width]
        rows.append(row)
    if study.predicted_orders:
        orders = (_number(study.predicted_orders.get(name), ".2f") for name in study.errors)
        label = ["predicted", "", "", f"r = {study.exponent:.4g}" if study.exponent else ""]
        rows.append(label + [cell for order in orders for cell in ("", order)])
    return rows


def _limits(study: Study) -> Table:
    rows = [["output", "finest", "extrapolated", "error", "order", "behaviour"]]
    for path, output in study.outputs.items():
        if path.endswith(".mean_pressure"):  # the side's `pressure` is the one that a pump gives
            continue
        finest, limit, error = output["values"][-1], output["extrapolated"], output["error"]
        if output["behaviour"] == "steady" and abs(finest) <= error:
            finest = limit = 0.0
        digits = 6
        if error and finest:
            digits = min(max(2 + math.ceil(math.log10(abs(finest) / error)), 3), 12)
        values = [_number(value, f".{digits}g") for value in (finest, limit)]
        spread = [_number(error, ".1e"), _number(output["order"], ".2f")]
        rows.append([printable(path), *values, *spread, output["behaviour"]])
    return rows


def _number(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)
