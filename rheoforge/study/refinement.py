"""Refinement studies: one problem solved on a series of meshes."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from rheoforge.errors import InputError, NotConverged, located
from rheoforge.output.folder import without_nan
from rheoforge.problem import Problem
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.study.extrapolation import extrapolate, observed_orders
from rheoforge.study.outputs import outputs_of, scales_of, volume_of
from rheoforge.study.prediction import Prediction, predict

log = logging.getLogger("rheoforge")

Level = dict[str, Any]  # a solution's summary, with "mesh", "cells" and "h"
_VERSION = 1
_SLACK = 0.15  # an observed order may fall this far below its prediction without a warning
_ROUND_OFF = 1e-10


@dataclass(frozen=True)
class Study:
    """How a problem's errors and outputs change from mesh to mesh, as `converge` returns it.

    Every list runs from the coarsest mesh to the finest.

    Attributes:
        levels: Each solution's summary, with its `mesh`, its `cells` and their size `h`.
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


def converge(problem: Problem, meshes: Iterable[Mesh], *, threads: int | None = None) -> Study:
    """Solve a problem on a series of meshes, and measure how it converges.

    With an exact solution the study has errors and their orders. It always has the limits of the
    summary's outputs, each with an estimate of its error.

    Args:
        problem: The problem. Its own mesh is solved only if it is among `meshes`.
        meshes: Two or more meshes of the problem's domain, in any order.
        threads: How many threads to use. The default is every core.

    Raises:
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
    listed = list(meshes) if isinstance(meshes, Iterable) else [meshes]
    if not all(isinstance(mesh, Mesh) for mesh in listed):
        raise InputError("meshes: expected a list of meshes, as rf.box and rf.read_mesh give")
    problems = []
    for mesh in listed:
        with located(mesh.source):
            problems.append(problem.replace(mesh=mesh))
    problems = coarsest_first(problems)
    return study_of(problems, list(solve_levels(problems, threads)))


def coarsest_first(problems: Sequence[Problem]) -> list[Problem]:
    """Sort problems from coarse to fine, and refuse meshes that do not make a series."""
    if len(problems) < 2:
        raise InputError(f"a study needs at least 2 meshes, not {len(problems)}")
    problems = sorted(problems, key=lambda problem: problem.mesh.n_cells)
    meshes = [problem.mesh for problem in problems]
    for coarse, fine in zip(meshes, meshes[1:], strict=False):
        pair = f"{coarse.source} and {fine.source}"
        if (coarse.dimension, coarse.axisymmetric) != (fine.dimension, fine.axisymmetric):
            raise InputError(f"{pair} differ in dimension or symmetry")
        # The facets of a curved wall change the measure, but not by this much.
        if not 0.75 < coarse.cell_measures.sum() / fine.cell_measures.sum() < 1 / 0.75:
            raise InputError(
                f"{pair} are not meshes of one domain: they measure "
                f"{coarse.cell_measures.sum():.4g} and {fine.cell_measures.sum():.4g}"
            )
        if _size(coarse) < 1.05 * _size(fine):
            raise InputError(
                f"{pair} have {coarse.n_cells} and {fine.n_cells} cells, too alike to show an order"
            )
    return problems


def solve_levels(problems: Sequence[Problem], threads: int | None) -> Iterator[Level]:
    """Solve each problem in turn, and yield its summary with the size of its mesh."""
    for number, problem in enumerate(problems, 1):
        mesh = problem.mesh
        log.info(f"level {number} of {len(problems)}: {mesh.source}")
        try:
            with located(mesh.source):
                summary = problem.solve(threads=threads).summary()
        except NotConverged as stop:
            raise NotConverged(f"{mesh.source}: {stop}", stop.solution) from None
        yield {"mesh": mesh.source, "cells": mesh.n_cells, "h": _size(mesh), **summary}


def study_of(problems: Sequence[Problem], levels: list[Level]) -> Study:
    """Make the study of the levels that were solved, which may be fewer than the problems."""
    problem, sizes = problems[len(levels) - 1], [level["h"] for level in levels]
    names = levels[0].get("errors", ())
    errors = {name: [level["errors"][name] for level in levels] for name in names}
    orders = {name: observed_orders(sizes, values) for name, values in errors.items()}
    prediction = predict(problem) if errors else Prediction(None, {}, None)
    outputs = _limits(problem, levels)
    if errors:
        warnings = list(_doubts_of_orders(problem, levels, orders, prediction))
    else:
        warnings = list(_doubts_of_limits(outputs, len(levels)))
    for warning in warnings:
        log.warning(warning)
    return Study(levels, errors, orders, prediction.orders, prediction.exponent, outputs, warnings)


def _size(mesh: Mesh) -> float:
    return float(np.mean(mesh.cell_measures) ** (1 / mesh.dimension))


def _limits(problem: Problem, levels: list[Level]) -> dict[str, dict[str, Any]]:
    sizes, series = [level["h"] for level in levels], [outputs_of(level) for level in levels]
    noise = max(problem.tolerance, _ROUND_OFF)
    limits = {}
    for path, scale in scales_of(series[-1], problem.mesh).items():
        if all(path in outputs for outputs in series):
            values = [outputs[path].value for outputs in series]
            limit = extrapolate(sizes, values, problem.degree, scale, noise)
            limits[path] = {"values": values, "scale": scale, **limit._asdict()}
    return limits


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


def _doubts_of_limits(outputs: dict[str, dict[str, Any]], count: int) -> Iterator[str]:
    if count == 2:
        yield "two meshes show no order, so the error estimates are rough; use three or more"
    if growing := [path for path, limit in outputs.items() if limit["behaviour"] == "diverging"]:
        yield (
            f"no limit is in sight for {', '.join(growing[:6])}{', ...' * (len(growing) > 6)}: the "
            "meshes are too coarse, or the flow is singular, as at the ends of a moving lid"
        )
