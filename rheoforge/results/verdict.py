"""What a run says of its estimated error: an entry of the summary, warnings, and a sentence."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.model.jumps import rounded_place
from rheoforge.model.model import Model
from rheoforge.results.estimate import Estimate

TOLERATED = 0.02  # a greater relative error gets a warning
_TOLERATED_OF_WALLS = 0.01  # less, since no degree reduces it
_TOLERATED_OF_STRESS = 0.1  # more, since it is of first order, and loads are of second
_ROUNDING = 1e-12
_SLIDING = 0.05  # a flow slides if less than this share of its power is dissipated within it


def error_shares(model: Model, estimate: Estimate) -> Floats:
    """Return each fluid cell's share of the error. They sum to 1, or are all 0.

    The dissipation and each scalar count by their relative errors.
    """
    errors = estimate.errors["dissipation"].in_cells
    if estimate.fields:
        errors = errors[model.fluid_part.cells] if model.fluid_part else errors
        errors = errors / (estimate.power or 1.0)
        errors = errors + sum(own.relative * own.shares for own in estimate.fields.values())
    return np.asarray(errors / (errors.sum() or 1.0))


def estimate_entry(model: Model, estimate: Estimate, dissipation: float) -> dict[str, Any]:
    """Return the summary's `estimate`."""
    errors = estimate.errors["dissipation"]
    total, worst = errors.total, errors.in_cells.argmax()
    relative = total / abs(dissipation) if total else 0.0
    entry: dict[str, Any] = {
        "relative": relative,
        "at": model.whole_mesh.cell_centres[worst].tolist(),
    }
    if abs(dissipation) < _SLIDING * estimate.power:
        entry["of_power"] = total / estimate.power
    if model.time:
        entry["last_step_only"] = True
    if estimate.stress:
        entry["stress"] = estimate.stress.relative
    for name, own in estimate.fields.items():
        if own.conducted is None:
            entry.setdefault("state", {})[name] = own.relative
        else:
            entry |= {"temperature": own.relative, "heat_flow": own.conducted}
    return entry


def estimate_warnings(model: Model, estimate: Estimate) -> Iterator[str]:
    """Warn of a large error, with its place and its remedy.

    Errors count against all the power that the flow takes up, so that a sliding plug, which
    dissipates next to nothing itself, draws no warning.
    """
    mesh, power, asked = model.mesh, estimate.power or 1.0, model.settings.accuracy or 0.0
    of_walls = float(estimate.on_walls.sum()) / power
    total = estimate.errors["dissipation"].total / power
    if of_walls > max(_TOLERATED_OF_WALLS, asked):
        parts = {side.key: estimate.on_walls[side.faces].sum() for side in model.sides.sides}
        parts["fluid.regions"] = estimate.on_walls[mesh.face_cells[:, 1] >= 0].sum()
        fault = f"faces of order {mesh.order} follow this round wall only roughly"
        remedy = "make the mesh with smaller cells there, or with a higher order"
        if mesh.order == 1:
            fault = "flat faces stand for this round wall"
            remedy = "set [mesh] smooth = true, or make the mesh with order = 2"
        key = max(parts, key=parts.__getitem__)
        yield (
            f"{key}: {fault}, which may change the flow rate, pressure or force by about "
            f"{percent(of_walls, 1)} at any degree; {remedy}"
        )
        total -= of_walls
    if total > max(TOLERATED, asked):
        errors = estimate.errors["dissipation"]
        inner = errors.polynomials if of_walls > _TOLERATED_OF_WALLS else errors.in_cells
        remedy = remedy_for(model, "dissipation")
        yield (
            f"the mesh is too coarse: the dissipation, and with it flow rates, pressures and "
            f"forces, may be off by about {percent(total)}, most of all near "
            f"{rounded_place(model.whole_mesh.cell_centres[inner.argmax()])}{remedy}"
        )
    if (stress := estimate.stress) and stress.relative > max(_TOLERATED_OF_STRESS, asked):
        yield (
            f"a thin layer of elastic stress is not resolved: the stress may be off by about "
            f"{percent(stress.relative)}, most of all near {rounded_place(stress.at)}; use smaller "
            "cells there, or a higher degree"
        )


def remedy_for(model: Model, goal: str) -> str:
    """Return how to reduce the error of a number such as `goal`, as the end of a warning."""
    if model.time:
        return "; use smaller cells there, or a higher degree"
    if model.settings.accuracy:
        return "; only the goals were refined for" * (goal not in model.settings.goals)
    goals = "" if goal == "dissipation" else f" with a goal such as {goal}"
    return f"; set [solver] accuracy = 1e-2 or less{goals}, and the run will refine the mesh"


def estimate_sentence(summary: Mapping[str, Any], unit: str = "") -> str:
    """Return the estimate in words, or "" for a summary that has none. `unit` is its place's."""
    entry = summary.get("estimate") or {}
    if entry.get("relative") is None:
        return ""
    fields = {"the temperature": entry.get("temperature"), **entry.get("state", {})}
    others = "".join(
        f"; {percent(error)} of the range of {name}"
        for name, error in fields.items()
        if (error or 0.0) >= _ROUNDING
    )
    if (entry.get("stress") or 0.0) >= _ROUNDING:
        others += f"; {percent(entry['stress'])} of the stress"
    head = "estimated error"
    if entry.get("last_step_only"):
        head += " of the mesh, in the last step alone"
    if entry["relative"] < _ROUNDING:
        return f"{head}: no more than rounding" + (others and f" in the flow{others}")
    place = ", ".join(f"{value + 0.0:.3g}" for value in entry["at"])
    size = f"{percent(entry['relative'])} of the dissipation"
    if "of_power" in entry:
        size = f"{percent(entry['of_power'])} of the power that this sliding flow takes"
    return f"{head}: about {size}, most of all near ({place}) {unit}".rstrip() + others


def percent(share: float, digits: int = 2) -> str:
    """Format a share as a percentage with few digits, as in "0.35 %"."""
    return f"{float(f'{100 * share:.{digits}g}'):g} %"
