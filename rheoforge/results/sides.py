"""The totals of each named side, as the summary gives them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rheoforge.arrays import Floats, Ints, joined
from rheoforge.errors import InputError
from rheoforge.results.results import Results
from rheoforge.results.sampling import Sample
from rheoforge.runtime.flow.boundary.side import Side
from rheoforge.runtime.flow.fields import Fields
from rheoforge.runtime.flow.totals import side_totals
from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.mesh.mesh import Mesh

_ASKEW = 0.05  # the share of its speed at which a turning wall may seem to cross its own facets


def wall_faces(basis: Polynomials, fields: Fields, sides: Sequence[Side]) -> Ints:
    """Return the faces that have friction, or a given velocity that runs along them."""
    given = joined([side.faces for side in sides if side.kind == "velocity"])
    rubbing = [side.faces for side in sides if side.kind == "slip" and side.data is not None]
    return np.sort(joined([tight_faces(basis, fields, given), *rubbing]))


def tight_faces(basis: Polynomials, fields: Fields, faces: Ints) -> Ints:
    """Return those of the `faces` that the fluid does not cross."""
    velocity = fields.face_velocity[faces]
    flows = abs(np.einsum("fcm,fcm->f", velocity, basis.fluxes(faces)))
    speeds = np.sqrt(np.einsum("fcm,fcm->f", velocity, velocity))
    areas = basis.areas[faces]
    return np.asarray(faces[(flows <= _ASKEW * speeds * areas) & (areas > 0)])


def periodic_faces(sides: Sequence[Side]) -> Ints:
    """Return the pairs (n, 2) of faces that the periods identify."""
    pairs = [np.column_stack([s.faces, s.partners]) for s in sides if s.partners is not None]
    return np.concatenate([np.zeros((0, 2), dtype=np.int64), *pairs])


def side_summaries(results: Results, sides: Mapping[str, Ints]) -> dict[str, dict[str, Any]]:
    """Return each side's measure, flow rate, force, torque, pressure and mean pressure."""
    totals = side_totals(results.basis, results.coefficients, sides)
    for name, faces in sides.items():
        if len(faces) and not totals[name]["measure"]:
            totals[name]["pressure"] = _axis_pressure(results, faces)
    return totals


def along_axis(mesh: Mesh, faces: Ints) -> tuple[Ints, Floats, Floats]:
    """Return the cells, points and weights of a rule for means along faces on the axis."""
    ends = mesh.points[mesh.face_points[mesh.face_start[faces, None] + np.arange(2)]]
    # The two-point Gauss rule, whose weights are equal.
    shares = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
    points = ends[:, :1] + shares[:, None] * (ends[:, 1:] - ends[:, :1])
    twice = np.repeat(faces, 2)
    return mesh.face_cells[twice, 0], points.reshape(-1, 2), mesh.face_measures[twice]


def _axis_pressure(results: Results, faces: Ints) -> float:
    """Return the mean of p - tau_rr along the axis, which has no area to bear a force."""
    cells, points, weights = along_axis(results.mesh, faces)
    sample = Sample(results, cells, points)
    try:
        normal_stress = sample.pressure - sample.stress[:, 1, 1]
    except InputError:  # a parameter such as 1/y has no value there
        return np.nan
    return float(np.average(normal_stress, weights=weights))
