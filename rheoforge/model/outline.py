"""The layout of a model's summary before it is solved, and the way along a path into a summary.

A path joins keys with dots and counts in brackets, as in `boundaries.top.force[0]`.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from rheoforge.arrays import joined
from rheoforge.errors import InputError, did_you_mean, excerpt
from rheoforge.model.model import Model
from rheoforge.runtime.mesh.indices import mask

Keys = tuple[Any, ...]  # the keys and indices that lead to an entry of a summary
Entry = dict[str, Any]

_OPEN = ...  # in an outline, a table whose keys only the run can tell
_COUNTS = (
    *("converged", "iterations", "linear_solves", "krylov_iterations", "peak_mb", "ranks"),
    "shear_rate_floor",
)
_RECORDS = (
    *("unknowns", "seconds", "estimate", "balance", "outside_fitted_range"),
    *("derivatives", "intervals"),
)
_TIMES = ("mean", "min", "p10", "median", "p90", "p99", "mean_strain", "count", "unfinished")


def follow(summary: Mapping[str, Any], path: object) -> tuple[Keys, Any]:
    """Return the keys of a path and the entry that it names, in a summary or an outline.

    A user's names may hold dots and brackets, so each key that fits is tried in turn.
    """
    if not isinstance(path, str):
        raise InputError(f'expected a path of the summary, such as "dissipation", not {path!r:.40}')
    whole = "." + path.strip()
    ways: list[tuple[Keys, Any, str]] = [((), summary, whole)]
    furthest = ways[0]
    while ways:
        keys, entry, rest = way = ways.pop()
        if not rest or entry is _OPEN:
            return keys, entry
        furthest = way if len(rest) < len(furthest[2]) else furthest
        if isinstance(entry, Mapping):
            for key in sorted(entry, key=len):
                for typed in (f".{key}", f'."{key}"'):
                    if rest.startswith(typed) and rest[len(typed) :][:1] in ".[":
                        ways.append(((*keys, key), entry[key], rest[len(typed) :]))
        elif isinstance(entry, list | tuple):
            index = re.match(r"\[([0-9]{1,9})\]", rest)
            if index and (number := int(index[1])) < len(entry):
                ways.append(((*keys, number), entry[number], rest[index.end() :]))
    _, entry, rest = furthest
    hint = _hint(whole[1 : -len(rest)], entry, rest)
    raise InputError(f"the summary has no number {excerpt(path, 100)}; {hint}")


def _hint(reached: str, entry: object, rest: str) -> str:
    """Say how a path might go on from the `entry` that it has reached."""
    if isinstance(entry, Mapping):
        hint = did_you_mean(re.split(r"[.\[]", rest[1:])[0], entry)
        return f"in {excerpt(reached)}, {hint}" if reached else hint
    if not isinstance(entry, list | tuple):
        return f"{excerpt(reached)} has no parts"
    if not entry:
        return f"no {reached} are given"
    return f"{excerpt(reached)} is a list, with the entries [0] to [{len(entry) - 1}]"


def outline_of(model: Model) -> Entry:
    """Return the summary that a model may have, with 0 for each number."""
    mesh, requests = model.mesh, model.requests
    vector = [0.0] * mesh.dimension
    outline = _zeros("dissipation", "rms_speed", "yielded_fraction")
    outline["boundaries"] = _sides(model)
    outline["planes"] = {
        name: _zeros("measure", "flow_rate", "mean_pressure") | {"normal": vector}
        for name in mesh.interfaces
    }
    outline["probes"] = _probes(model)
    outline["integrals"] = _zeros(*requests.integrals)
    outline["profiles"] = {
        name: dict.fromkeys(("positions", "flow_per_width"), [0.0] * own.bins)
        | _zeros("mean", "spread")
        for name, own in requests.profiles.items()
    }
    outline["misfits"] = {
        name: _zeros("value", "rms") | {"residuals": [0.0] * len(own.points)}
        for name, own in requests.misfits.items()
    }
    if model.exact:
        outline["errors"] = _zeros("velocity_l2", "pressure_l2", "strain_r", "pressure_r")
    for name in model.scalars.names if model.scalars else ():
        _add_scalar(outline, model, name)
    if model.scalars and model.scalars.modes:
        outline |= _zeros("weissenberg", "max_weissenberg", "relaxation_share")
        outline.get("errors", {})["stress_l2"] = 0.0
    outline |= _zeros("reynolds") if model.density else {}
    outline |= {"residence_time": _zeros(*_TIMES)} if requests.paths else {}
    outline |= {"time": 0.0, "stepping": _OPEN} if model.time else {}
    outline |= {"accuracy": _OPEN} if model.settings.accuracy else {}
    return outline | _zeros(*_COUNTS) | dict.fromkeys(_RECORDS, _OPEN)


def _zeros(*keys: str) -> Entry:
    return dict.fromkeys(keys, 0.0)


def _sides(model: Model) -> Entry:
    vector = [0.0] * model.mesh.dimension
    totals = _zeros("measure", "flow_rate", "pressure", "mean_pressure")
    totals |= {"force": vector, "torque": vector if len(vector) == 3 else 0.0}
    extremes = _zeros("min", "mean", "max") | {"min_at": vector, "max_at": vector}
    of_walls = dict.fromkeys(("wall_stress", "wall_shear_rate"), extremes)
    walls = [
        side.faces
        for side in model.sides.sides
        if side.kind == "velocity" or (side.kind == "slip" and side.data is not None)
    ]
    may_be_wall = mask(model.mesh.n_faces, joined(walls))
    return {
        name: totals | (of_walls if may_be_wall[faces].any() else {})
        for name, faces in model.sides.named.items()
    }


def _probes(model: Model) -> list[Entry]:
    vector, tensor = [0.0] * model.mesh.dimension, [0.0] * 6
    in_solid: Entry = {"at": vector, "velocity": vector}
    in_fluid = in_solid | _zeros("pressure", "shear_rate", "viscosity") | {"stress": tensor}
    if scalars := model.scalars:
        in_solid |= _zeros("temperature") if scalars.heat else {}
        in_fluid |= in_solid
        if states := [name for name in scalars.names if not is_temperature(model, name)]:
            in_fluid["state"] = _zeros(*states)
        if scalars.modes:
            laws = (fluid.law for fluid in scalars.given_fluids.values())
            in_fluid["conformation"] = {name: tensor for law in laws for name in law.conformation}
            in_fluid["normal_stress_difference"] = 0.0
    is_fluid = np.ones(len(model.probes), dtype=bool)
    if model.fluid_part and len(model.probes):
        is_fluid = mask(len(model.probes), model.mesh.locate(model.probes)[0])
    return [in_fluid if own else in_solid for own in is_fluid]


def is_temperature(model: Model, scalar: str) -> bool:
    """Return whether one of a model's scalars is the temperature, and not a state."""
    return bool(model.scalars and model.scalars.heat) and scalar == "T"


def _add_scalar(outline: Entry, model: Model, name: str) -> None:
    """Add the numbers of the temperature or of a state, in place."""
    is_heat = is_temperature(model, name)
    mesh = model.whole_mesh if is_heat else model.mesh
    sides = model.thermal_sides if is_heat else model.sides.named
    own = ("viscous_heating", "conducted") if is_heat else ("diffused",)
    balance = _zeros(*own, "source", "carried", "stored", "imbalance", "magnitude")
    totals = _zeros("min", "max", "mean") | {"balance": balance}
    if is_heat:
        outline["heat"] = totals
    else:
        outline.setdefault("state", {})[name] = totals
    for surface in {**sides, **mesh.interfaces}:
        group = outline["boundaries" if surface in sides else "planes"]
        entry = group.setdefault(surface, _zeros("measure"))
        if is_heat:
            entry |= _zeros("mean_temperature", "bulk_temperature")
            entry |= _zeros("heat_flow") if surface in sides else {}
        else:
            for key in ("mean_state", "bulk_state"):
                entry.setdefault(key, {})[name] = 0.0
    label = "temperature" if is_heat else f"state_{name}"
    outline.get("errors", {}).update(_zeros(f"{label}_l2", f"{label}_h1"))
