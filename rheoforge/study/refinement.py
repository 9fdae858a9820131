"""Refinement studies: one problem solved on a series of meshes, or at a series of degrees."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from rheoforge.errors import InputError, NotConverged, located
from rheoforge.output.folder import without_nan
from rheoforge.problem import Problem
from rheoforge.results.outputs import outputs_of, scales_of, volume_of
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.study.extrapolation import extrapolate, observed_orders
from rheoforge.study.prediction import Prediction, predict
from rheoforge.study.series import (
    at_degrees,
    cell_size,
    level_count,
    on_meshes,
    on_refinements,
    ready,
)

log = logging.getLogger("rheoforge")

Level = dict[str, Any]  # a solution's summary, with "mesh", "cells", "h" and "degree"
_VERSION = 1
_SLACK = 0.15  # an observed order may fall this far below its prediction without a warning
_HIDDEN = 3.0  # a solve's estimate that exceeds the study's by this factor draws a warning
_ROUND_OFF = 1e-10


@dataclass(frozen=True)
class Study:
    """How a problem's errors and outputs change from mesh to mesh, as `converge` returns it.

    Every list runs from the coarsest mesh to the finest, or from the lowest degree to the highest.

    Attributes:
        levels: Each solution's summary, with its `mesh`, its `cells`, their size `h`, its `degree`.
        errors: For each norm, the error on each mesh. It is empty with no exact solution.
        orders: For each norm, the observed order between each mesh and the next, or None.
        predicted_orders: The orders that the theory predicts, for the norms that it covers.
        exponent: The law's growth exponent r, on which the prediction rests, or None.
        outputs: For each path such as `"boundaries.top.force[0]"`: its `values`, `scale`,
            `behaviour`, `extrapolated` limit, estimated `error` and `order`.
        warnings: Reasons to doubt the orders or the limits.

    Example:
        >>> import rheoforge as rf
        >>> fluid, sides = rf.laws["newtonian"](mu=1), {"default": rf.Velocity(["y^4", 0])}
        >>> meshes = [rf.box("quad", [n, n]) for n in (2, 4, 8)]
        >>> study = rf.converge(rf.Problem(meshes[0], fluid, sides), meshes)
        >>> [level["cells"] for level in study.levels]
        [4, 16, 64]
    """

    levels: list[Level]
    errors: dict[str, list[float]]
    orders: dict[str, list[float | None]]
    predicted_orders: dict[str, float]
    exponent: float | None
    outputs: dict[str, dict[str, Any]]
    warnings: list[str]

    def summary(self) -> dict[str, Any]:
        """Return the study as the data that `rheoforge converge --json` prints.

        Example:
            >>> import rheoforge as rf
            >>> fluid, sides = rf.laws["newtonian"](mu=1), {"default": rf.Velocity(["y^4", 0])}
            >>> meshes = [rf.box("quad", [n, n]) for n in (2, 4, 8)]
            >>> study = rf.converge(rf.Problem(meshes[0], fluid, sides), meshes)
            >>> len(study.summary()["outputs"]["dissipation"]["values"])
            3
        """
        return without_nan({"version": _VERSION, **asdict(self)})

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the errors, or else the changes of the outputs, against the cell size.

        Args:
            path: The PNG, PDF or SVG file to write.

        Example:
            >>> import rheoforge as rf
            >>> fluid, sides = rf.laws["newtonian"](mu=1), {"default": rf.Velocity(["y^4", 0])}
            >>> meshes = [rf.box("quad", [n, n]) for n in (2, 4, 8)]
            >>> study = rf.converge(rf.Problem(meshes[0], fluid, sides), meshes)
            >>> study.plot("study.png")
        """
        from rheoforge.study.plot import plot_study  # Matplotlib is slow to import

        plot_study(self, path)


def converge(
    problem: Problem,
    meshes: Iterable[Mesh] | None = None,
    *,
    levels: int | None = None,
    degrees: Iterable[int] | None = None,
    threads: int | None = None,
) -> Study:
    """Solve a problem on finer meshes, or at rising degrees, and measure how it converges.

    With an exact solution the study has errors and their orders. It always has the limits of the
    summary's outputs, each with an estimate of its error. Give at most one of `meshes`, `levels`
    and `degrees`.

    Args:
        problem: The problem. Any `accuracy` that it has is set aside.
        meshes: Two or more meshes of the problem's domain, in any order, in place of its own.
        levels: How many meshes to solve on: the problem's own, and then each with every cell of
            the last split. The default is 3.
        degrees: Two or more degrees at which to solve on the problem's own mesh.
        threads: How many threads to use. The default is every core.

    Raises:
        InputError: The finest level would not fit in memory.
        NotConverged: The solve on one of the meshes stopped short.

    Example:
        >>> import rheoforge as rf
        >>> fluid, sides = rf.laws["newtonian"](mu=1), {"default": rf.Velocity(["y^4", 0])}
        >>> meshes = [rf.box("quad", [n, n]) for n in (2, 4, 8)]
        >>> study = rf.converge(rf.Problem(meshes[0], fluid, sides), meshes)
        >>> study.outputs["dissipation"]["behaviour"]
        'converging'
    """
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {type(problem).__name__}")
    if sum(own is not None for own in (meshes, levels, degrees)) > 1:
        raise InputError("give only one of meshes, levels and degrees")
    if meshes is not None:
        problems = on_meshes(problem, meshes)
    elif degrees is not None:
        with located("degrees"):
            problems = at_degrees(problem, degrees)
    else:
        with located("levels"):
            count = level_count(levels)
        problems = on_refinements(problem, count)
    problems = ready(problems)
    return study_of(problems, list(solve_levels(problems, threads)))


def solve_levels(problems: Sequence[Problem], threads: int | None) -> Iterator[Level]:
    """Solve each problem from the last one's flow, and yield its summary with its mesh's size."""
    solution, one_mesh = None, problems[0].mesh is problems[-1].mesh
    for number, problem in enumerate(problems, 1):
        mesh = problem.mesh
        name = f"degree {problem.degree}" if one_mesh else mesh.source
        log.info(f"level {number} of {len(problems)}: {name}")
        try:
            with located(name):
                # In a run in time, a start would replace the initial values.
                solution = problem.solve(start=None if problem.time else solution, threads=threads)
        except NotConverged as stop:
            raise NotConverged(f"{name}: {stop}", stop.solution) from None
        sizes = {"cells": mesh.n_cells, "h": cell_size(mesh), "degree": solution.degree}
        yield {"mesh": mesh.source, **sizes, **solution.summary()}


def study_of(problems: Sequence[Problem], levels: list[Level]) -> Study:
    """Make the study of the levels that were solved, which may be fewer than the problems."""
    problem, sizes = problems[len(levels) - 1], [level["h"] for level in levels]
    names = levels[0].get("errors", ())
    errors = {name: [level["errors"][name] for level in levels] for name in names}
    by_degree = steps_degree(levels)
    orders: dict[str, list[float | None]] = {
        name: [None] * (len(levels) - 1) if by_degree else observed_orders(sizes, values)
        for name, values in errors.items()
    }
    prediction = predict(problem) if errors and not by_degree else Prediction(None, {}, None)
    outputs = _limits(problem, levels)
    hidden = _raise_to_estimate(outputs, problem, levels)
    if errors:
        warnings = list(_doubts_of_orders(problem, levels, orders, prediction))
    else:
        warnings = list(_doubts_of_limits(outputs, levels)) + hidden
    if in_time := levels[-1].get("stepping", {}).get("error"):
        warnings.append(
            "the steps in time were not refined, and leave a relative error of about "
            f"{in_time:.1g} besides the mesh's; to lessen it, lower time.tolerance or time.step"
        )
    for warning in warnings:
        log.warning(warning)
    return Study(levels, errors, orders, prediction.orders, prediction.exponent, outputs, warnings)


def steps_degree(levels: list[Level]) -> bool:
    """Return whether the levels differ in degree, and not in mesh."""
    return bool(levels[0]["degree"] != levels[-1]["degree"])


def _limits(problem: Problem, levels: list[Level]) -> dict[str, dict[str, Any]]:
    sizes, series = [level["h"] for level in levels], [outputs_of(level) for level in levels]
    if steps_degree(levels):  # the spacing of a polynomial's nodes stands for the size of a cell
        sizes = [1 / (level["degree"] + 1) for level in levels]
    noise = max(problem.tolerance, _ROUND_OFF)
    limits = {}
    for path, scale in scales_of(series[-1], problem.mesh).items():
        if all(path in outputs for outputs in series):
            values = [outputs[path].value for outputs in series]
            limit = extrapolate(sizes, values, problem.degree, scale, noise)
            limits[path] = {"values": values, "scale": scale, **limit._asdict()}
    return limits


def _raise_to_estimate(
    outputs: dict[str, dict[str, Any]], problem: Problem, levels: list[Level]
) -> list[str]:
    """Raise the errors to the last solve's own estimate. Return a warning if that is far larger.

    Changes do not show an error that all levels share, as when each mesh has one cell across a gap.
    A series of boxes has no such error, since it is refined everywhere.
    """
    share = (levels[-1].get("estimate") or {}).get("relative")
    if not share or (problem.mesh.source.endswith(" box") and not steps_degree(levels)):
        return []
    power, warnings = outputs.get("dissipation", {}), []
    if power.get("error") and share * abs(power["values"][-1]) > _HIDDEN * power["error"]:
        seen = power["error"] / abs(power["values"][-1])
        warnings.append(
            f"the levels suggest an error of {100 * seen:.2g} % in dissipation, but the last solve "
            f"estimates {100 * share:.2g} %, which the errors include. The levels may share a "
            "fault, such as one cell across a gap or a faceted wall"
        )
    for output in outputs.values():
        if output["behaviour"] not in ("steady", "diverging"):
            finest = output["values"][-1]
            floor = share * abs(finest) + abs(output["extrapolated"] - finest)
            output["error"] = max(output["error"], floor)
    return warnings if power.get("behaviour") != "steady" else []


def _doubts_of_orders(
    problem: Problem,
    levels: list[Level],
    orders: dict[str, list[float | None]],
    prediction: Prediction,
) -> Iterator[str]:
    if prediction.caveat:
        yield prediction.caveat
    finest = levels[-1]
    norm = finest["rms_speed"] * math.sqrt(volume_of(problem.mesh))
    if finest["errors"]["velocity_l2"] <= _ROUND_OFF / 100 * norm or all(
        level["errors"]["velocity_l2"] <= _ROUND_OFF * norm for level in levels
    ):
        yield "the velocity is exact to round-off, so the last orders may mean nothing"
        return
    for name, predicted in prediction.orders.items():
        if (last := orders[name][-1]) is not None and last < predicted - _SLACK:
            yield (
                f"the last order of {name}, {last:.2f}, is below the predicted {predicted:.2f}: "
                "the meshes may be too coarse, or the velocity or the stress not smooth"
            )


def _doubts_of_limits(outputs: dict[str, dict[str, Any]], levels: list[Level]) -> Iterator[str]:
    what = "degrees" if steps_degree(levels) else "meshes"
    if len(levels) == 2:
        yield f"two {what} show no order, so the error estimates are rough; use three or more"
    if growing := [path for path, limit in outputs.items() if limit["behaviour"] == "diverging"]:
        yield (
            f"no limit is in sight for {', '.join(growing[:6])}{', ...' * (len(growing) > 6)}: the "
            "meshes are too coarse, or the flow is singular, as at the ends of a moving lid"
        )
