"""The few numbers that a run was most likely made for, with which its report opens."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rheoforge.arrays import Ints, take_rows
from rheoforge.output.digest import Table, printable, shown
from rheoforge.output.units import Units
from rheoforge.results.results import Results
from rheoforge.results.verdict import percent
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.mesh import Mesh, boundary_faces

_MINOR = 0.01  # a side with less than this share of the flow, or of the power, is left out
_NOISE = 1e-9  # a smaller share of a number's scale is round-off
_MOST_SIDES = 4

Row = tuple[str, str, Any]  # the words, the quantity that gives the unit, and the value


def answer(results: Results, summary: Mapping[str, Any], units: Units) -> Table:
    """Return the goals with their errors, or else the numbers that the flow's drive implies."""
    goals = dict(summary["accuracy"]["errors"]) if "accuracy" in summary else {}
    rows: list[Row] = []
    for path in sorted(goals.keys() - {"dissipation"}, key=list(goals).index):
        # An integral's name is the user's, so it says nothing of its unit.
        quantity = "integral" if path.startswith("integrals.") else re.findall(r"[a-z_]+", path)[-1]
        rows.append((path, quantity, summary["accuracy"]["rounds"][-1]["values"][path]))
    if not rows:
        rows = [*_through_openings(results, summary), *_on_bodies(results, summary)]
    if not rows:
        rows = [("rms speed", "speed", summary["rms_speed"])]
    errors = {"dissipation": (summary.get("estimate") or {}).get("relative")} | goals
    table = [["quantity", "value", "estimated error"]]
    for words, quantity, value in [*rows, ("dissipation", "dissipation", summary["dissipation"])]:
        values = np.asarray(units.convert(quantity, np.array(value, dtype=float)))
        values[abs(values) < _NOISE * abs(values).max()] = 0
        text = f"{shown(values.tolist())} {units.name(quantity)}".strip()
        error = errors.get(words)
        # Between two openings, the dissipation is the flow rate times the pressure drop.
        if quantity == "pressure_drop" and _is_whole_drive(rows, summary["dissipation"]):
            error = errors["dissipation"]
            note = " of this or the flow rate, whichever was not given"
        else:
            note = ""
        table.append([printable(words), text, "" if error is None else _size(error) + note])
    return table


def _size(error: float) -> str:
    return "rounding" if error < 1e-12 else percent(error)


def _is_whole_drive(rows: list[Row], dissipation: float) -> bool:
    """Return whether the rows are one pressure drop and one flow rate, which do all the work."""
    return len(rows) == 2 and abs(rows[0][2] * rows[1][2] - dissipation) < _MINOR * dissipation


def _through_openings(results: Results, summary: Mapping[str, Any]) -> Iterator[Row]:
    """Yield the pressure drop from each inlet to the main outlet, and the flow rates."""
    mesh, sides = results.mesh, summary["boundaries"]
    is_wall = mask(mesh.n_faces, results.walls)
    is_periodic = mask(mesh.n_faces, results.periodic.ravel())
    flows = {
        name: side["flow_rate"]
        for name, side in sides.items()
        if not is_wall[results.sides[name]].all()
        and abs(side["flow_rate"]) > _NOISE * summary["rms_speed"] * side["measure"]
    }
    largest = max(map(abs, flows.values()), default=0.0)
    names = sorted(
        (own for own in flows if abs(flows[own]) > _MINOR * largest), key=flows.__getitem__
    )
    inlets = [name for name in names if flows[name] < 0][:_MOST_SIDES]
    outlets = [name for name in reversed(names) if flows[name] > 0][:_MOST_SIDES]
    for inlet in inlets if outlets else ():
        if not is_periodic[results.sides[inlet]].any():
            drop = sides[inlet]["pressure"] - sides[outlets[0]]["pressure"]
            yield f"pressure drop from {inlet} to {outlets[0]}", "pressure_drop", drop
    for name in outlets or inlets:
        yield f"flow rate through {name}", "flow_rate", abs(flows[name])


def _on_bodies(results: Results, summary: Mapping[str, Any]) -> Iterator[Row]:
    """Yield the force or the torque on each wall that drives the flow, and the drag on a body."""
    mesh, fields, basis = results.mesh, results.coefficients, results.basis
    outer, is_wall = boundary_faces(mesh), mask(mesh.n_faces, results.walls)
    powers = -np.einsum("fcm,fcm->f", fields.wall_forces, fields.face_velocity[outer])
    rows: list[Row] = []
    for name, side in summary["boundaries"].items():
        faces = results.sides[name]
        if not len(faces) or not is_wall[faces].all():
            continue
        if powers[np.searchsorted(outer, faces)].sum() > _MINOR * abs(summary["dissipation"]):
            velocities = fields.face_velocity[faces, :, 0]
            mean, speed = (
                np.average(own, axis=0, weights=basis.areas[faces])
                for own in (velocities, np.linalg.norm(velocities, axis=1))
            )
            # The velocities of a wall that turns point many ways, and so cancel in part.
            quantity = "force" if np.linalg.norm(mean) > 0.99 * speed else "torque"
            quantity = "force" if mesh.axisymmetric else quantity
        elif _is_immersed(mesh, faces):
            quantity = "force"
        else:
            continue
        about = ", about the origin" * (quantity == "torque")
        rows.append((f"{quantity} on {name}{about}", quantity, side[quantity]))
    yield from rows[:_MOST_SIDES]


def _is_immersed(mesh: Mesh, faces: Ints) -> bool:
    """Return whether the faces keep clear of the ends of the mesh, except where it was halved."""
    points = mesh.points[mesh.face_points[take_rows(mesh.face_start, faces)[1]]]
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    gaps = np.array([points.min(axis=0) - low, high - points.max(axis=0)]) > 1e-6 * (high - low)
    # The normals of a body's faces point toward it, and those of a vessel's away from it.
    arms = mesh.face_centres[faces] - points.mean(axis=0)
    bulge = np.einsum("f,fc,fc->", mesh.face_measures[faces], mesh.face_normals[faces], arms)
    return bool(gaps.all(axis=0).any() and gaps.any(axis=0).sum() >= 2 and bulge < 0)
