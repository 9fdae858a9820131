"""What the summary says of the temperature and the states. On some faces, a scalar phi has

mean = integral of phi / area,    bulk = integral of phi u.n / integral of u.n
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.model.requests import Solids
from rheoforge.results.planes import orientations, outward_signs
from rheoforge.results.results import Results
from rheoforge.results.sides import along_axis
from rheoforge.results.verdict import percent
from rheoforge.results.zones import scalar_values
from rheoforge.runtime.flow.fields import SolvedFlow
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.mesh import Mesh, boundary_faces
from rheoforge.runtime.transport.fields import ScalarField, SolvedScalar

_NO_FLOW = 1e-7  # a net flow below this share of the area times the rms speed carries nothing
_TOLERATED = 0.05  # the share of its range by which a field may be clipped without a warning
_TOLERATED_GAP = 0.3  # likewise, by which the cells' values may miss their walls'
_NEGLIGIBLE = 1e-3  # of what the flow carries
_ROUND_OFF = 1e-6  # of a field's size
_SMALLEST = 1e-6  # a size for a field that is zero but for rounding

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


def layer_warnings(results: Results, flow: SolvedFlow) -> Iterator[str]:
    """Warn of each scalar that has a layer much thinner than its cells."""
    named = [("heat", "temperature", flow.temperature)]
    named += [(f"fluid.state.{name}", "state", own) for name, own in flow.states.items()]
    for key, what, solved in named:
        if not solved or not flow.converged:
            continue
        low, high = solved.extremes
        span, field = high - low + _ROUND_OFF * max(-low, high, _SMALLEST), solved.field
        gap, cell = _gap_at_walls(solved, results.solids if key == "heat" else None)
        if gap > _TOLERATED_GAP * span:
            fault = (
                f"The {what} in the cells misses that on their walls by {percent(gap / span)} of "
                "its range, so what diffuses through those walls may be far off"
            )
        elif solved.clipped > _TOLERATED * span:
            mean, spread = field.cells[:, 0], 2 * np.linalg.norm(field.cells[:, 1:], axis=1)
            cell = int(
                (np.maximum(field.bounds[0] - mean, mean - field.bounds[1]) + spread).argmax()
            )
            fault = (
                f"The {what} overshot its possible values by up to {solved.clipped:.3g}, and was "
                "clipped to them, for the law and in all results"
            )
        else:
            continue
        yield (
            f"{key}: a thin layer is not resolved, most of all in {field.basis.describe(cell)}. "
            f"{fault}; use thinner cells across the layer"
        )


def _gap_at_walls(solved: SolvedScalar, solids: Solids | None) -> tuple[float, int]:
    """Return how far the cells' values are from their walls', and the cell that adds most to it.

    That mean is weighted by what diffuses through each wall. A layer that is far thinner than its
    cell shows only so, since it hardly moves the cell's polynomial at all.
    """
    field, mesh = solved.field, solved.field.basis.mesh
    is_fluid = mask(mesh.n_cells + 1, solids.fluid.cells if solids else np.arange(mesh.n_cells))
    first, second = is_fluid[mesh.face_cells].T
    faces = np.flatnonzero((first != second) & (field.basis.areas > 0))
    cells = mesh.face_cells[faces, second[faces].astype(int)]
    rule = field.basis.face_points(faces, field.basis.spec.degree // 2 + 2)
    inside = field.basis.evaluate(field.cells[:, None], cells[rule.rows], rule.points)[:, 0]
    gaps = abs(rule.sum(rule.weights * inside) / rule.measures - field.faces[faces, 0])
    passing = abs(solved.balance.conducted[faces])
    # Where next to nothing diffuses, it does not matter by how much that is off.
    total = max(passing.sum(), _NEGLIGIBLE * abs(solved.balance.carried), 1e-300)
    return float(passing @ gaps / total), int(cells[(passing * gaps).argmax()])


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
