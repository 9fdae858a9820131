"""The numbers of a summary that describe the flow, one by one, each with a scale to judge it by."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from rheoforge.model.goals import OF_SIDES, TOTALS
from rheoforge.results.fields import FIELDS
from rheoforge.runtime.mesh.mesh import Mesh, true_measures


class Output(NamedTuple):
    """One number of a summary."""

    kind: str  # outputs of one kind share a scale
    value: float


def outputs_of(summary: Mapping[str, Any]) -> dict[str, Output]:
    """Return each finite output under its path, as in `boundaries.top.force[0]`."""
    found = dict(_numbers("", summary, TOTALS))
    for name, side in summary["boundaries"].items():
        found |= _numbers(f"boundaries.{name}.", side, OF_SIDES)
        # A side's pressure has a scale of its own, as it may be far above that at any probe.
        if own := found.get(path := f"boundaries.{name}.pressure"):
            found[path] = own._replace(kind="side_pressure")
    for name, value in summary.get("integrals", {}).items():
        found[f"integrals.{name}"] = Output("integral", np.nan if value is None else float(value))
    for name, plane in summary.get("planes", {}).items():
        found |= _numbers(f"planes.{name}.", plane, ("flow_rate", "mean_pressure"))
    for index, probe in enumerate(summary.get("probes", [])):
        found |= _numbers(f"probes[{index}].", probe, FIELDS)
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
        "side_pressure": force / area,
        "mean_pressure": force / area,
        "yielded_fraction": 1.0,
    }
    for kind, value in outputs.values():
        if kind in scales:
            scales[kind] = max(scales[kind], abs(value))
    return {path: scales.get(kind, abs(value)) for path, (kind, value) in outputs.items()}


def volume_of(mesh: Mesh) -> float:
    """Return the mesh's volume. About an axis, it is that of the solid of revolution."""
    return float(true_measures(mesh, mesh.cell_measures, mesh.cell_centres).sum())


def _numbers(
    prefix: str, table: Mapping[str, Any], keys: Iterable[str]
) -> Iterator[tuple[str, Output]]:
    for key in keys:
        value = table.get(key)
        if isinstance(value, list | tuple):
            for index, part in enumerate(value):
                if part is not None:
                    yield f"{prefix}{key}[{index}]", Output(key, float(part))
        elif value is not None:
            yield prefix + key, Output(key, float(value))
