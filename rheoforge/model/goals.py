"""The goals of a run that is asked for an accuracy: from their paths to their faces and points."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import partial

import numpy as np

from rheoforge.arrays import distinct, joined
from rheoforge.errors import InputError, did_you_mean, excerpt
from rheoforge.model.model import Model
from rheoforge.runtime.flow.adjoint import Goal

# The summary's numbers that describe the whole flow, each side, and each probe.
TOTALS = ("dissipation", "rms_speed", "yielded_fraction")
OF_SIDES = ("flow_rate", "force", "torque", "pressure", "mean_pressure")
_OF_PLANES = ("flow_rate", "mean_pressure")
_OF_PROBES = ("velocity", "pressure", "shear_rate", "viscosity")


def goals_of(model: Model) -> list[Goal]:
    """Return the dissipation and the model's own goals. Refuse a path that names nothing."""
    if not model.settings.goals:
        return [Goal("dissipation", "dissipation")]
    known = {goal.path: goal for goal in _every_goal(model)}
    for path in model.settings.goals:
        if path == "yielded_fraction":
            raise InputError(
                "solver.goals: the error of yielded_fraction cannot be estimated, since a plug's "
                "stress is not unique; ask for the flow rate or the pressure"
            )
        if re.match(
            r"probes\[\d+\]\.(stress|normal_stress_difference|conformation)|(max_)?weissenberg$",
            path,
        ):
            raise InputError(
                f"solver.goals: the error of {excerpt(path)} is not estimated; ask for a force, a "
                "pressure, a flow rate, or an integral of the stress"
            )
        if path.startswith("misfits."):
            raise InputError(
                "solver.goals: the error of a misfit is not estimated; put a probe at one of its "
                "points, and ask for the value there"
            )
        if path not in known:
            hint = did_you_mean(path, known)
            if path.startswith("probes") and not len(model.probes):
                hint = "no probes are given"
            raise InputError(f"solver.goals: the summary has no number {excerpt(path)}; {hint}")
    return [known[path] for path in dict.fromkeys(("dissipation", *model.settings.goals))]


def _every_goal(model: Model) -> Iterator[Goal]:
    dimension = model.mesh.dimension
    counts = {"force": dimension, "velocity": dimension, "torque": 3 * (dimension == 3)}

    def parts(prefix: str, kinds: tuple[str, ...]) -> Iterator[tuple[str, str, int]]:
        for kind in kinds:
            for component in range(counts.get(kind) or 1):
                yield prefix + kind + f"[{component}]" * bool(counts.get(kind)), kind, component

    yield from (Goal(*part) for part in parts("", TOTALS))
    periods = [side for side in model.sides.sides if side.partners is not None]
    ends = joined(
        [own for side in periods for own in (side.faces, side.partners) if own is not None]
    )
    for name, faces in model.sides.named.items():
        is_periodic = bool(np.isin(faces, ends).any())
        for part in parts(f"boundaries.{name}.", OF_SIDES):
            yield Goal(*part, faces=faces, is_periodic=is_periodic)
    yield from (Goal(f"integrals.{name}", "integral") for name in model.requests.integrals)
    for name in model.mesh.interfaces:
        yield from (Goal(path, "integral") for path, *_ in parts(f"planes.{name}.", _OF_PLANES))
    for name in model.scalars.names if model.scalars else ():
        yield from _scalar_goals(model, name)
    if len(model.probes):
        rows, cells = model.mesh.locate(model.probes)
        for number, point in enumerate(model.probes):
            # A probe in a solid reports no flow.
            for part in parts(f"probes[{number}].", _OF_PROBES) if number in rows else ():
                yield Goal(*part, cells=cells[rows == number], point=point)


def _scalar_goals(model: Model, name: str) -> Iterator[Goal]:
    """Yield the goals of the temperature or of a state."""
    is_heat = bool(model.scalars and model.scalars.heat) and name == "T"
    mesh, sides = (
        (model.whole_mesh, model.thermal_sides) if is_heat else (model.mesh, model.sides.named)
    )
    key = "temperature" if is_heat else f"state.{name}"
    for kind in ("mean", "min", "max"):
        yield Goal(f"{'heat' if is_heat else key}.{kind}", kind, scalar=name)
    planes = {plane: faces for plane, faces in mesh.interfaces.items() if plane not in sides}
    for group, surfaces in (("boundaries", sides), ("planes", planes)):
        for surface, faces in surfaces.items():
            goal = partial(Goal, faces=faces, scalar=name)
            yield goal(f"{group}.{surface}.mean_{key}", "surface")
            yield goal(f"{group}.{surface}.bulk_{key}", "bulk")
            if is_heat and group == "boundaries":
                yield goal(f"{group}.{surface}.heat_flow", "heat_flow")
    if len(model.probes):
        rows, cells = mesh.locate(model.probes)
        for number in distinct(rows).tolist():
            yield Goal(f"probes[{number}].{key}", "point", cells=cells[rows == number], scalar=name)
