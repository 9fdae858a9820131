"""What the summary says of the temperature and the states. On some faces, a scalar phi has

mean = integral of phi / area,    bulk = integral of phi u.n / integral of u.n
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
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
from rheoforge.runtime.mesh.mesh import Mesh, boundary_faces
from rheoforge.runtime.transport.fields import ScalarField, SolvedScalar

_NO_FLOW = 1e-7  # a net flow below this share of the area times the rms speed carries nothing

Entry = dict[str, Any]


def add_scalars(summary: Entry, results: Results, flow: SolvedFlow) -> None:
    """Add the scalars' numbers to a summary of the flow, in place."""
    is_wall = mask(results.mesh.n_faces, results.walls)
    if solved := flow.temperature:
        solids, mesh = results.solids, results.whole_mesh
        sides = solids.sides if solids else results.sides
        is_closed = mask(mesh.n_faces, solids.fluid.faces[is_wall]) if solids else is_wall
        for name, faces in sides.items():
            signs = outward_signs(solids, faces) if solids else np.ones(len(faces))
            _entry(summary, "boundaries", name, solved, faces)["heat_flow"] = float(
                signs @ solved.balance.conducted[faces]
            )
        for group, name, faces, signs in _surfaces(mesh, sides):
            entry = _entry(summary, group, name, solved, faces)
            entry["mean_temperature"] = _mean(solved.field, faces)
            signs *= ~is_closed[faces]
            entry["bulk_temperature"] = _bulk(solved, faces, signs, summary["rms_speed"])
        heating = {"viscous_heating": float(solved.balance.heating)}
        summary["heat"] = _totals(solved, heating, "conducted")
        summary["unknowns"]["temperature"] = int(solved.unknowns)
    for state, solved in flow.states.items():
        for group, name, faces, signs in _surfaces(results.mesh, results.sides):
            entry = summary[group][name]
            entry.setdefault("mean_state", {})[state] = _mean(solved.field, faces)
            bulk = _bulk(solved, faces, signs * ~is_wall[faces], summary["rms_speed"])
            entry.setdefault("bulk_state", {})[state] = bulk
        summary.setdefault("state", {})[state] = _totals(solved, {}, "diffused")
        summary["unknowns"]["state"] = summary["unknowns"].get("state", 0) + int(solved.unknowns)


def with_extremes(flow: SolvedFlow) -> SolvedFlow:
    """Return a flow whose scalars were shifted, with their least and greatest values found anew."""
    from rheoforge.results.extremes import extremes_of

    def renewed(own: SolvedScalar) -> SolvedScalar:
        low, high = np.clip([end.value for end in extremes_of(own.field)], *own.field.bounds)
        return replace(own, extremes=(low, high))

    states = {name: renewed(own) for name, own in flow.states.items()}
    return replace(flow, temperature=flow.temperature and renewed(flow.temperature), states=states)


def _surfaces(mesh: Mesh, sides: Mapping[str, Ints]) -> Iterator[tuple[str, str, Ints, Floats]]:
    """Yield each side and inner plane: its group in the summary, name, faces and normals' signs."""
    for name, faces in sides.items():
        yield "boundaries", name, faces, np.ones(len(faces))
    for name, faces in mesh.interfaces.items():
        if name not in sides:
            yield "planes", name, faces, orientations(mesh, faces)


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
    # With a backflow, this ratio may truly lie outside the bounds.
    return float(np.clip(bulk, *field.bounds) if size < 1.001 * abs(total) else bulk)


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
