"""What the summary says of the temperature and the states. On some faces, a scalar phi has

mean = integral of phi / area,    bulk = integral of phi u.n / integral of u.n
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.results.planes import orientations, outward_signs
from rheoforge.results.results import Results
from rheoforge.results.sides import along_axis
from rheoforge.results.zones import scalar_values
from rheoforge.runtime.flow.fields import SolvedFlow
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.mesh import boundary_faces
from rheoforge.runtime.transport.fields import ScalarField, SolvedScalar

_NO_FLOW = 1e-7  # a net flow below this share of the area times the rms speed carries nothing
_NO_BOUNDS = (-np.inf, np.inf)

Entry = dict[str, Any]


def add_scalars(summary: Entry, results: Results, flow: SolvedFlow) -> None:
    """Add the scalars' numbers to a summary of the flow, in place."""
    if solved := flow.temperature:
        for group, name, faces, signs in surfaces_of(results, is_heat=True):
            entry = _entry(summary, group, name, solved, faces)
            if group == "boundaries":
                conducted = solved.balance.conducted[faces]
                entry["heat_flow"] = float(heat_signs(results, faces) @ conducted)
            entry["mean_temperature"] = _mean(solved.field, faces)
            entry["bulk_temperature"] = _bulk(solved, faces, signs, summary["rms_speed"])
        heating = {"viscous_heating": float(solved.balance.heating)}
        summary["heat"] = _totals(solved, heating, "conducted")
        summary["unknowns"]["temperature"] = int(solved.unknowns)
    for state, solved in flow.states.items():
        for group, name, faces, signs in surfaces_of(results, is_heat=False):
            entry = summary[group][name]
            entry.setdefault("mean_state", {})[state] = _mean(solved.field, faces)
            bulk = _bulk(solved, faces, signs, summary["rms_speed"])
            entry.setdefault("bulk_state", {})[state] = bulk
        summary.setdefault("state", {})[state] = _totals(solved, {}, "diffused")
        summary["unknowns"]["state"] = summary["unknowns"].get("state", 0) + int(solved.unknowns)


def without_bounds(flow: SolvedFlow) -> SolvedFlow:
    """Return a flow whose temperature and states are not clipped."""
    return _with_each(flow, lambda own: replace(own, field=replace(own.field, bounds=_NO_BOUNDS)))


def with_extremes(flow: SolvedFlow) -> SolvedFlow:
    """Return a flow whose scalars were shifted, with their least and greatest values found anew."""
    from rheoforge.results.extremes import extremes_of

    def renewed(own: SolvedScalar) -> SolvedScalar:
        low, high = np.clip([end.value for end in extremes_of(own.field)], *own.field.bounds)
        return replace(own, extremes=(low, high))

    return _with_each(flow, renewed)


def _with_each(flow: SolvedFlow, changed: Callable[[SolvedScalar], SolvedScalar]) -> SolvedFlow:
    states = {name: changed(own) for name, own in flow.states.items()}
    return replace(flow, temperature=flow.temperature and changed(flow.temperature), states=states)


def surfaces_of(results: Results, is_heat: bool) -> Iterator[tuple[str, str, Ints, Floats]]:
    """Yield each side and inner plane of the temperature's mesh, or of the states'.

    Each has its group in the summary, its name, its faces, and its flows' signs, 0 on a wall.
    """
    mesh, sides, walls = results.mesh, results.sides, results.walls
    if is_heat and (solids := results.solids):
        mesh, sides, walls = solids.mesh, solids.sides, solids.fluid.faces[walls]
    is_open = np.where(mask(mesh.n_faces, walls), 0.0, 1.0)
    for name, faces in sides.items():
        yield "boundaries", name, faces, is_open[faces]
    for name, faces in mesh.interfaces.items():
        if name not in sides:
            yield "planes", name, faces, orientations(mesh, faces) * is_open[faces]


def heat_signs(results: Results, faces: Ints) -> Floats:
    """Return the signs that turn the heat flows through a side's faces outward."""
    return outward_signs(results.solids, faces) if results.solids else np.ones(len(faces))


def is_one_way(flows: Floats) -> bool:
    """Return whether faces have no backflow, with which a bulk value may leave the bounds."""
    return bool(abs(flows).sum() < 1.001 * abs(flows.sum()))


def _entry(summary: Entry, group: str, name: str, solved: SolvedScalar, faces: Ints) -> Entry:
    """Return the entry of a side or a plane. One that the fluid does not touch is made here."""
    measure = float(solved.field.basis.areas[faces].sum())
    entry: Entry = summary.setdefault(group, {}).setdefault(name, {"measure": measure})
    return entry


def _mean(field: ScalarField, faces: Ints) -> float | None:
    """Return the mean over some faces; on the axis, along its length."""
    areas = field.basis.areas[faces]
    if areas.any():
        return float(np.clip(areas @ field.faces[faces, 0] / areas.sum(), *field.bounds))
    if not len(faces):
        return None
    cells, points, weights = along_axis(field.basis.mesh, faces)
    return float(np.average(scalar_values(field, cells, points), weights=weights))


def _bulk(solved: SolvedScalar, faces: Ints, signs: Floats, speed: float) -> float | None:
    """Return the mean that the flow weights, or None if no net flow crosses the faces."""
    flows, field = signs * solved.balance.flows[faces], solved.field
    total, size = flows.sum(), abs(flows).sum()
    if not abs(total) > _NO_FLOW * max(speed * field.basis.areas[faces].sum(), size):
        return None
    bulk = signs @ solved.balance.flow_weighted[faces] / total
    return float(np.clip(bulk, *field.bounds) if is_one_way(flows) else bulk)


def _totals(solved: SolvedScalar, gains: dict[str, float], diffused: str) -> Entry:
    """Return a scalar's extremes, mean and balance. `diffused` is the key of what diffuses out."""
    field, balance = solved.field, solved.balance
    outward = balance.conducted[boundary_faces(field.basis.mesh)]
    gains = gains | {"source": float(balance.source)}
    losses = {"carried": float(balance.carried), "stored": float(balance.stored)}
    terms = np.concatenate([outward, [*losses.values()], np.negative([*gains.values()])])
    mean = np.average(field.cells[:, 0], weights=field.basis.volumes)
    return {
        "min": float(solved.extremes[0]),
        "max": float(solved.extremes[1]),
        "mean": float(np.clip(mean, *field.bounds)),
        "balance": {
            **gains,
            diffused: float(outward.sum()),
            **losses,
            "imbalance": float(terms.sum()),
            "magnitude": float(abs(terms).sum()),
        },
    }
