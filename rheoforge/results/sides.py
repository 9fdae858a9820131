"""The totals of each named side, as the summary gives them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from rheoforge.arrays import Ints
from rheoforge.errors import InputError
from rheoforge.results.results import Results
from rheoforge.results.sampling import Sample
from rheoforge.runtime.flow.totals import side_totals


def side_summaries(results: Results, sides: Mapping[str, Ints]) -> dict[str, dict[str, Any]]:
    """Return each side's measure, flow rate, force, torque, pressure and mean pressure."""
    totals = side_totals(results.basis, results.coefficients, sides)
    for name, faces in sides.items():
        if len(faces) and not totals[name]["measure"]:
            totals[name]["pressure"] = _axis_pressure(results, faces)
    return totals


def _axis_pressure(results: Results, faces: Ints) -> float:
    """Return the mean of p - tau_rr along the axis, which has no area to bear a force."""
    mesh = results.mesh
    ends = mesh.points[mesh.face_points[mesh.face_start[faces, None] + np.arange(2)]]
    # The two-point Gauss rule, whose weights are equal.
    shares = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
    points = ends[:, :1] + shares[:, None] * (ends[:, 1:] - ends[:, :1])
    sample = Sample(results, np.repeat(mesh.face_cells[faces, 0], 2), points.reshape(-1, 2))
    try:
        normal_stress = sample.pressure - sample.stress[:, 1, 1]
    except InputError:  # a parameter such as 1/y has no value there
        return np.nan
    return float(np.average(normal_stress, weights=np.repeat(mesh.face_measures[faces], 2)))
