"""The orders that the theory promises for a problem."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rheoforge.arrays import Ints
from rheoforge.law import Fluid
from rheoforge.law.curves import predicted_orders
from rheoforge.problem import Problem

_PLACES = 3  # at which a fluid that varies in space is checked


class Prediction(NamedTuple):
    exponent: float | None
    orders: dict[str, float]  # under the names of the errors that the theory covers
    caveat: str | None  # why they are not proved for this problem


def predict(problem: Problem) -> Prediction:
    from rheoforge.rheometry.check import check_law

    reports = [
        check_law(fluid, values)
        for fluid, cells in _fluids(problem)
        for values in _places(problem, fluid, cells)
    ]
    exponents = {report["exponent"] for report in reports}
    reason = next((reason for report in reports for reason in report["reasons"]), None)
    if len(exponents) > 1:
        return Prediction(None, {}, "no orders are predicted: the exponent r varies in space")
    if (r := exponents.pop()) is None or not all(report["monotone"] for report in reports):
        return Prediction(r, {}, f"no orders are predicted: {reason}")
    orders = dict(zip(("strain_r", "pressure_r"), predicted_orders(r, problem.degree), strict=True))
    return Prediction(r, orders, reason and f"the predicted orders are not proved here: {reason}")


def _fluids(problem: Problem) -> list[tuple[Fluid, Ints]]:
    mesh, rest = problem.mesh, np.ones(problem.mesh.n_cells, dtype=bool)
    fluids = []
    for name, region in (problem.regions or {}).items():
        if region.fluid is not None:
            fluids.append((region.fluid, mesh.regions[name]))
            rest[mesh.regions[name]] = False
    fluids.append((problem.fluid, np.flatnonzero(rest)))
    return [(fluid, cells) for fluid, cells in fluids if len(cells)]


def _places(problem: Problem, fluid: Fluid, cells: Ints) -> list[dict[str, float]]:
    """The law's inputs at a few cells, without repeats."""
    chosen = np.random.default_rng(0).choice(cells, _PLACES)
    values = fluid.values(problem.mesh.cell_centres[chosen])
    table = np.zeros((_PLACES, len(values)))
    for column, value in enumerate(values.values()):
        table[:, column] = value
    return [
        dict(zip(values, row, strict=True)) for row in dict.fromkeys(map(tuple, table.tolist()))
    ]
