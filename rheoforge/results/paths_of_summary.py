"""The number that a path names in a summary, and whether a model will have it or its derivative."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import InputError, did_you_mean, excerpt
from rheoforge.formula.evaluation import Formula
from rheoforge.model.model import Model
from rheoforge.model.outline import Keys, follow, outline_of
from rheoforge.model.requests import OF_FLOW

# The parts of a summary that describe the flow. The rest describe the run.
_OF_THE_FLOW = (
    *("dissipation", "rms_speed", "yielded_fraction", "reynolds", "weissenberg", "max_weissenberg"),
    *("boundaries", "planes", "probes", "integrals", "profiles", "misfits", "errors"),
    *("heat", "state"),
)
_STEPS = ("sign", "Heaviside", "floor", "ceiling", "Mod")


def value_at(summary: Mapping[str, Any], path: str) -> float | Floats:
    """Return the number that a path names, or an array if it names a list of numbers."""
    values = entry_at(summary, path)
    if not np.isfinite(values).all():
        cause = "; no net flow crosses there" if ".bulk_" in path else ""
        raise InputError(f"{excerpt(path, 100)} has no value in this flow{cause}")
    return values if values.ndim else float(values)


def entry_at(summary: Mapping[str, Any], path: str) -> Floats:
    """Return what a path names as an array, with NaN for a null."""
    entry = follow(summary, path)[1]
    _require_numbers(entry, path)
    return np.array(entry, dtype=float)


def require_path(model: Model, path: str) -> None:
    """Refuse a path that can name no number of a model's summary."""
    _require_numbers(follow(outline_of(model), path)[1], path)


def require_differentiable(model: Model, path: str) -> Keys:
    """Do as `require_path`, but also refuse a number that has no derivative. Return its keys."""
    return differentiable_keys(model, outline_of(model), path)


def differentiable_keys(model: Model, outline: Mapping[str, Any], path: str) -> Keys:
    """Do as `require_differentiable`, given the model's outline."""
    keys, entry = follow(outline, path)
    _require_numbers(entry, path)
    if cause := _without_derivative(model, keys):
        raise InputError(f"{excerpt(path, 100)} has no derivative: {cause}")
    return keys


def _require_numbers(entry: object, path: str) -> None:
    quoted = excerpt(path, 100)
    if isinstance(entry, Mapping):
        raise InputError(f"{quoted} is a table; name a number in it: {did_you_mean('', entry)}")
    for part in entry[:1] or [""] if isinstance(entry, list | tuple) else [entry]:
        if isinstance(part, Mapping):
            example = excerpt(f"{path}[0].{list(part)[min(1, len(part) - 1)]}", 100)
            raise InputError(f"{quoted} is a list of tables; name a number, as in {example}")
        if isinstance(part, str):
            raise InputError(f"{quoted} holds no number")


def _without_derivative(model: Model, keys: Keys) -> str:
    """Return why a number has no derivative, or "" if it has one."""
    match keys:
        case ("balance", *_) | ("heat" | "state", *_, "balance", "imbalance" | "magnitude"):
            return "it checks conservation; ask for a side's flow rate, force or heat flow"
        case ("residence_time", *_):
            return (
                "the particles' times jump with the steps that trace them; the mean time is the "
                "volume over the flow rate, and a state with the rate 1 is the fluid's age"
            )
        case (group, *_) if group not in _OF_THE_FLOW:
            return "it describes the run, and not the flow"
        case (
            ("probes", _, "at", *_)
            | ("profiles", _, "positions", *_)
            | ("boundaries", _, "wall_stress" | "wall_shear_rate", "min_at" | "max_at", *_)
        ):
            return "it is a place; ask for the value there"
        case ("reynolds",):
            return "it is only a guide to the kind of flow; ask for rms_speed or the dissipation"
        case ("errors", "strain_r" | "pressure_r"):
            return "its norm follows the law; ask for errors.velocity_l2 or errors.pressure_l2"
        case ("integrals", name) if _steps(model, model.requests.integrals[name].of):
            return (
                "its formula switches with the flow, so its sum over points moves in steps; write "
                "it with max, min, abs or tanh, or ask for yielded_fraction"
            )
    return ""


def _steps(model: Model, formula: Formula) -> bool:
    """Return whether a formula has a condition or a step that names the flow."""
    parameters = {name for zone in model.zones for name in zone.fluid.parameters}
    moving = {*OF_FLOW, "normal_velocity", "temperature"} - parameters
    moving.update(model.scalars.names if model.scalars else ())
    switches = (node for node in formula.tree.walk() if node.is_condition or node.op in _STEPS)
    return "yielded" in formula.names & moving or any(
        own.op == "name" and own.name in moving for node in switches for own in node.walk()
    )
