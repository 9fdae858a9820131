"""What a run says of its estimated error: an entry of the summary, warnings, and a sentence."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from rheoforge.arrays import Floats
from rheoforge.model.jumps import rounded_place
from rheoforge.model.model import Model
from rheoforge.results.estimate import Estimate

TOLERATED = 0.02  # a greater relative error gets a warning
_TOLERATED_OF_WALLS = 0.01  # less, since no degree reduces it
_SLIDING = 0.05  # a flow slides if less than this share of its power is dissipated within it


def error_shares(estimate: Estimate) -> Floats:
    """Return each cell's share of the dissipation's error. They sum to 1, or are all 0."""
    errors = estimate.errors["dissipation"]
    return errors.in_cells / (errors.total or 1.0)


def estimate_entry(model: Model, estimate: Estimate, dissipation: float) -> dict[str, Any]:
    """Return the summary's `estimate`."""
    total, worst = estimate.errors["dissipation"].total, error_shares(estimate).argmax()
    relative = total / abs(dissipation) if total else 0.0
    entry = {"relative": relative, "at": model.mesh.cell_centres[worst].tolist()}
    if abs(dissipation) < _SLIDING * estimate.power:
        entry["of_power"] = total / estimate.power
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
        inner = errors.polynomials if of_walls > _TOLERATED_OF_WALLS else error_shares(estimate)
        remedy = "; set [solver] accuracy = 1e-2 or less, and the run will refine the mesh"
        if model.time:
            remedy = "; use smaller cells there, or a higher degree"
        elif asked:
            remedy = "; only the goals were refined for" * (
                "dissipation" not in model.settings.goals
            )
        yield (
            f"the mesh is too coarse: the dissipation, and with it flow rates, pressures and "
            f"forces, may be off by about {percent(total)}, most of all near "
            f"{rounded_place(mesh.cell_centres[inner.argmax()])}{remedy}"
        )


def estimate_sentence(summary: Mapping[str, Any]) -> str:
    """Return the estimate in plain words, or "" for a summary that has none."""
    entry = summary.get("estimate") or {}
    if entry.get("relative") is None:
        return ""
    if entry["relative"] < 1e-12:
        return "estimated error: no more than rounding"
    place = ", ".join(f"{value + 0.0:.3g}" for value in entry["at"])
    size = f"{percent(entry['relative'])} of the dissipation"
    if "of_power" in entry:
        size = f"{percent(entry['of_power'])} of the power that this sliding flow takes"
    return f"estimated error: about {size}, most of all near ({place})"


def percent(share: float, digits: int = 2) -> str:
    """Format a share as a percentage with few digits, as in "0.35 %"."""
    return f"{float(f'{100 * share:.{digits}g}'):g} %"
