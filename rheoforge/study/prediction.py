"""The orders of convergence that the theory predicts for a problem."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rheoforge.law.curves import predicted_orders
from rheoforge.model.zones import Zones
from rheoforge.problem import Problem, model_of
from rheoforge.rheometry.check import check_law

_PLACES = 3  # a fluid that varies in space is checked in this many cells


class Prediction(NamedTuple):
    """The law's growth exponent r, and the orders that follow from it."""

    exponent: float | None
    orders: dict[str, float]  # under the names of the errors that the theory covers
    caveat: str | None  # why they are not proved for this problem


def predict(problem: Problem) -> Prediction:
    """Check the law of every zone, and return the orders if all have the same exponent."""
    model = model_of(problem)
    if model.scalars and model.scalars.modes:  # upwinding may cost half an order
        caveat = "the predicted orders are not proved here: the fluid is viscoelastic"
        return Prediction(None, {"stress_l2": problem.degree + 0.5}, caveat)
    zones = model.zones
    reports = [
        check_law(zone.fluid, values)
        for number, zone in enumerate(zones)
        for values in _places(zones, number)
    ]
    exponents = {report["exponent"] for report in reports}
    reason = next((reason for report in reports for reason in report["reasons"]), None)
    if (coupling := model.coupling()) and (coupling.law_inputs or coupling.force):
        reason = reason or "the flow depends on a temperature or a state"
    if len(exponents) > 1:
        return Prediction(None, {}, "no orders are predicted: the exponent r varies in space")
    if (r := exponents.pop()) is None or not all(report["monotone"] for report in reports):
        return Prediction(r, {}, f"no orders are predicted: {reason}")
    orders = dict(zip(("strain_r", "pressure_r"), predicted_orders(r, problem.degree), strict=True))
    return Prediction(r, orders, reason and f"the predicted orders are not proved here: {reason}")


def _places(zones: Zones, number: int) -> list[dict[str, float]]:
    """Return the inputs of a zone's law at a few of its cells, without repeats."""
    chosen = np.random.default_rng(0).choice(np.flatnonzero(zones.of_cell == number), _PLACES)
    values = zones.inputs(zones[number], zones.mesh.cell_centres[chosen], chosen)
    table = np.zeros((_PLACES, len(values)))
    for column, value in enumerate(values.values()):
        table[:, column] = value
    return [
        dict(zip(values, row, strict=True)) for row in dict.fromkeys(map(tuple, table.tolist()))
    ]
