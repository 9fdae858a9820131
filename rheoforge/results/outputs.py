"""The numbers of a summary that describe the flow, one by one, each with a scale to judge it by."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from rheoforge.model.goals import OF_SIDES, TOTALS
from rheoforge.results.fields import FIELDS, STATE
from rheoforge.runtime.mesh.mesh import Mesh, true_measures

_OF_SURFACES = ("mean_temperature", "bulk_temperature", "mean_state", "bulk_state")
_OF_HEAT = ("temperature", "heat_flow")  # the kinds
_KINDS = {
    **dict.fromkeys(_OF_SURFACES[:2], "temperature"),
    "carried": "heat_flow",
    "normal_stress_difference": "stress",
}
_LEAST_RANGE = 1e-4  # of the temperature itself; it serves a field that is all but uniform


class Output(NamedTuple):
    """One number of a summary."""

    kind: str  # outputs of one kind share a scale
    value: float


def outputs_of(summary: Mapping[str, Any]) -> dict[str, Output]:
    """Return each finite output under its path, as in `boundaries.top.force[0]`."""
    found = dict(_numbers("", summary, TOTALS))
    for name, side in summary["boundaries"].items():
        found |= _numbers(f"boundaries.{name}.", side, (*OF_SIDES, "heat_flow", *_OF_SURFACES))
        # A side's pressure has a scale of its own, as it may be far above that at any probe.
        if own := found.get(path := f"boundaries.{name}.pressure"):
            found[path] = own._replace(kind="side_pressure")
    for name, value in summary.get("integrals", {}).items():
        found[f"integrals.{name}"] = Output("integral", np.nan if value is None else float(value))
    for name, plane in summary.get("planes", {}).items():
        found |= _numbers(f"planes.{name}.", plane, ("flow_rate", "mean_pressure", *_OF_SURFACES))
    for index, probe in enumerate(summary.get("probes", [])):
        # Without memory, a fluid's stress tells no more than its shear rate and viscosity do.
        keys = (key for key in (*FIELDS, "state") if key != "stress" or "weissenberg" in summary)
        found |= _numbers(f"probes[{index}].", probe, keys)
    fields = {"heat": summary.get("heat", {})}
    fields |= {STATE + name: own for name, own in summary.get("state", {}).items()}
    for name, entry in fields.items():
        kind = "temperature" if name == "heat" else name
        for path, own in _numbers(f"{name}.", entry, ("min", "max", "mean")):
            found[path] = own._replace(kind=kind)
    found |= _numbers("heat.balance.", fields["heat"].get("balance", {}), ["carried"])
    return {path: output for path, output in found.items() if np.isfinite(output.value)}


def further_outputs(summary: Mapping[str, Any]) -> dict[str, Output]:
    """Return the other finite numbers of interest, which are no goals of a refinement."""
    found = dict(_numbers("", summary, ("reynolds", "weissenberg")))
    found |= _numbers("errors.", summary.get("errors", {}), summary.get("errors", ()))
    found |= _numbers("residence_time.", summary.get("residence_time", {}), ["median"])
    for group, key in (("profiles", "spread"), ("misfits", "rms")):
        for name, entry in summary.get(group, {}).items():
            found |= _numbers(f"{group}.{name}.", entry, [key])
    for name, side in summary["boundaries"].items():
        for path, own in _numbers(
            f"boundaries.{name}.wall_stress.", side.get("wall_stress", {}), ["max"]
        ):
            found[path] = own._replace(kind="stress")
    return {path: output for path, output in found.items() if np.isfinite(output.value)}


def scales_of(outputs: Mapping[str, Output], mesh: Mesh) -> dict[str, float]:
    """Return for each path the typical size of such a value, even where symmetry makes it zero."""
    power, speed = (outputs[key].value if key in outputs else 0.0 for key in TOTALS[:2])
    length = float(np.ptp(mesh.points, axis=0).max())
    area = volume_of(mesh) / length
    force = abs(power) / speed if speed else 0.0
    scales = {
        "velocity": speed,
        "flow_rate": speed * area,
        "shear_rate": speed / length,
        "force": force,
        "torque": force * length,
        "pressure": force / area,
        "stress": force / area,
        "side_pressure": force / area,
        "mean_pressure": force / area,
        "yielded_fraction": 1.0,
    }
    for kind, value in outputs.values():
        if kind in scales:
            scales[kind] = max(scales[kind], abs(value))
    for kind in {kind for kind, _ in outputs.values() if kind.startswith((STATE, *_OF_HEAT))}:
        values = [own.value for own in outputs.values() if own.kind == kind]
        scales[kind] = max(map(abs, values))
        if kind == "temperature":  # its zero is arbitrary, so only differences count
            scales[kind] = max(max(values) - min(values), _LEAST_RANGE * scales[kind])
    return {path: scales.get(kind, abs(value)) for path, (kind, value) in outputs.items()}


def volume_of(mesh: Mesh) -> float:
    """Return the mesh's volume. About an axis, it is that of the solid of revolution."""
    return float(true_measures(mesh, mesh.cell_measures, mesh.cell_centres).sum())


def _numbers(
    prefix: str, table: Mapping[str, Any], keys: Iterable[str]
) -> Iterator[tuple[str, Output]]:
    for key in keys:
        value = table.get(key)
        if isinstance(value, Mapping):  # with a number for each state
            for name, part in value.items():
                if part is not None:
                    yield f"{prefix}{key}.{name}", Output(STATE + name, float(part))
        elif isinstance(value, list | tuple):
            for index, part in enumerate(value):
                if part is not None:
                    yield f"{prefix}{key}[{index}]", Output(key, float(part))
        elif value is not None:
            yield prefix + key, Output(_KINDS.get(key, key), float(value))
