"""The few numbers that a run was most likely made for, with which its report opens."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from rheoforge.arrays import Ints, take_rows
from rheoforge.output.digest import Table, printable, shown
from rheoforge.output.units import Units
from rheoforge.results.results import Results
from rheoforge.results.verdict import percent
from rheoforge.runtime.mesh.following import face_middles
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.mesh import Mesh, boundary_faces

_MINOR = 0.01  # a side with less than this share of the flow, or of the power, is left out
_NOISE = 1e-9  # a smaller share of a number's scale is round-off
_MOST_SIDES = 4
_CAVEATS = {
    "pressure_drop": " of this or the flow rate, whichever was not given",
    "force": " along the motion",
}


class _Row(NamedTuple):
    words: str
    quantity: str  # which gives the unit
    value: Any
    error: float | None = None  # relative; known for a goal
    power: float = 0.0  # the work that it does on the fluid, in unit time


def answer(results: Results, summary: Mapping[str, Any], units: Units) -> Table:
    """Return the goals with their errors, or else the numbers that the flow's drive implies."""
    goals = dict(summary["accuracy"]["errors"]) if "accuracy" in summary else {}
    dissipation = summary["dissipation"]
    overall = goals.pop("dissipation", (summary.get("estimate") or {}).get("relative"))
    rows = [
        _Row(path, quantity_of(path), summary["accuracy"]["rounds"][-1]["values"][path], error)
        for path, error in goals.items()
    ]
    if not rows:
        rows = [*_through_openings(results, summary), *_on_bodies(results, summary)]
        rows = [
            *(rows or [_Row("rms speed", "speed", summary["rms_speed"])]),
            *_of_scalars(summary),
        ]
    table = [["quantity", "value", "estimated error"]]
    for row in [*rows, _Row("dissipation", "dissipation", dissipation, overall)]:
        values = np.asarray(units.convert(row.quantity, np.array(row.value, dtype=float)))
        values[abs(values) < _NOISE * abs(values).max()] = 0
        text = f"{shown(values.tolist())} {units.name(row.quantity)}".strip()
        error = _size(row.error)
        # The load that does all the work has the relative error of the dissipation.
        if overall is not None and abs(row.power - dissipation) < _MINOR * dissipation:
            error = _size(overall, _CAVEATS.get(row.quantity, ""))
        table.append([printable(row.words), text, error])
    return table


def quantity_of(path: str) -> str:
    """Return the quantity at a path of the summary. A user's name in it tells nothing."""
    if path.startswith("derivatives."):
        return "derivative"
    if re.search(r"(^|[._])state\.", path):
        return "state"
    if path.startswith("heat."):
        return "heat_flow" if ".balance." in path else "temperature"
    if re.match(r"(errors|estimate|misfits)\.|residence_time\.\w*(strain|share)", path):
        return ""
    if path.startswith("profiles.") and path.endswith(".mean"):
        return "flow_per_width"
    words = re.findall(r"[a-z_]+", re.sub(r"\.(min|mean|median|max|p\d+)$", "", path))
    return "integral" if path.startswith("integrals.") else words[-1]


def _size(error: float | None, caveat: str = "") -> str:
    return "" if error is None else "rounding" if error < 1e-12 else percent(error) + caveat


def _through_openings(results: Results, summary: Mapping[str, Any]) -> Iterator[_Row]:
    """Yield the pressure drop from each inlet to the main outlet, and the flow rates."""
    mesh, sides = results.mesh, summary["boundaries"]
    is_wall = mask(mesh.n_faces, results.walls)
    is_periodic = mask(mesh.n_faces, results.periodic.ravel())
    flows = {
        name: side["flow_rate"]
        for name, side in sides.items()
        if name in results.sides  # and not wholly on a solid
        and not is_wall[results.sides[name]].all()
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
            words = f"pressure drop from {inlet} to {outlets[0]}"
            yield _Row(words, "pressure_drop", drop, power=-drop * flows[inlet])
    for name in outlets or inlets:
        yield _Row(f"flow rate through {name}", "flow_rate", abs(flows[name]))


def _of_scalars(summary: Mapping[str, Any]) -> Iterator[_Row]:
    """Yield the scalars at the main outlet, the highest temperature and the main flows of heat."""
    sides = summary["boundaries"]
    outlet = max(sides, key=lambda name: sides[name].get("flow_rate", 0), default="")
    leaving = sides.get(outlet, {})
    if "heat" in summary:
        if (bulk := leaving.get("bulk_temperature")) is not None:
            yield _Row(f"bulk temperature at {outlet}", "temperature", bulk)
        yield _Row("highest temperature", "temperature", summary["heat"]["max"])
        flows = {name: side.get("heat_flow", 0.0) for name, side in sides.items()}
        for name in sorted(flows, key=lambda name: -abs(flows[name]))[:_MOST_SIDES]:
            if abs(flows[name]) > _MINOR * summary["heat"]["balance"]["magnitude"]:
                words = f"heat conducted {'out' if flows[name] > 0 else 'in'} through {name}"
                yield _Row(words, "heat_flow", abs(flows[name]))
    for name, entry in summary.get("state", {}).items():
        if (bulk := leaving.get("bulk_state", {}).get(name)) is not None:
            yield _Row(f"bulk state {name} at {outlet}", "state", bulk)
        else:
            yield _Row(f"mean state {name}", "state", entry["mean"])


def _on_bodies(results: Results, summary: Mapping[str, Any]) -> Iterator[_Row]:
    """Yield the force or the torque on each wall that drives the flow, and the drag on a body."""
    mesh, fields = results.mesh, results.coefficients
    outer, is_wall = boundary_faces(mesh), mask(mesh.n_faces, results.walls)
    powers = -np.einsum("fcm,fcm->f", fields.wall_forces, fields.face_velocity[outer])
    rows: list[_Row] = []
    for name, faces in results.sides.items():
        side = summary["boundaries"][name]
        if not len(faces) or not is_wall[faces].all():
            continue
        power = float(powers[np.searchsorted(outer, faces)].sum())
        if power <= _MINOR * abs(summary["dissipation"]):
            if _is_immersed(mesh, faces):
                rows.append(_Row(f"force on {name}", "force", side["force"]))
        elif (torque := _axial_torque(results, faces, side)) is not None:
            rows.append(_Row(f"torque that turns {name}", "torque", torque, power=power))
        else:
            rows.append(_Row(f"force on {name}", "force", side["force"], power=power))
    yield from rows[:_MOST_SIDES]


def _axial_torque(results: Results, faces: Ints, side: Mapping[str, Any]) -> float | None:
    """Return the torque that drives a wall about its own axis, or None if it does not turn."""
    mesh = results.mesh
    if mesh.axisymmetric:
        return None
    pad = (0, 3 - mesh.dimension)
    places = np.pad(face_middles(mesh, faces), [(0, 0), pad])
    velocities = np.pad(results.coefficients.face_velocity[faces, :, 0], [(0, 0), pad])
    centre, drift = places.mean(axis=0), velocities.mean(axis=0)
    # Fit the rigid motion  velocity = drift + spin x (place - centre).
    turns = np.cross(np.eye(3), (places - centre)[:, None]).transpose(0, 2, 1).reshape(-1, 3)
    varying = (velocities - drift).ravel()
    spin = np.linalg.lstsq(turns, varying, rcond=None)[0]
    size = np.linalg.norm(varying)
    if size <= _MINOR * np.linalg.norm(velocities) or (
        np.linalg.norm(turns @ spin - varying) > 0.1 * size
    ):
        return None
    on_axis = centre + np.cross(spin, drift) / (spin @ spin)
    torque = side["torque"] if mesh.dimension == 3 else [0, 0, side["torque"]]
    about_axis = torque - np.cross(on_axis, np.pad(side["force"], pad))
    return float(-about_axis @ spin / np.linalg.norm(spin))


def _is_immersed(mesh: Mesh, faces: Ints) -> bool:
    """Return whether the faces keep clear of the ends of the mesh, except where it was halved."""
    points = mesh.points[mesh.face_points[take_rows(mesh.face_start, faces)[1]]]
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    gaps = np.array([points.min(axis=0) - low, high - points.max(axis=0)]) > 1e-6 * (high - low)
    # The normals of a body's faces point toward it, and those of a vessel's away from it.
    arms = mesh.face_centres[faces] - points.mean(axis=0)
    bulge = np.einsum("f,fc,fc->", mesh.face_measures[faces], mesh.face_normals[faces], arms)
    return bool(gaps.all(axis=0).any() and gaps.any(axis=0).sum() >= 2 and bulge < 0)
