"""Integrals of a solved flow over each named side."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.flow.boundary.normals import normal_rows
from rheoforge.runtime.flow.fields import Fields
from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.mesh.mesh import boundary_faces


def face_flow_rates(basis: Polynomials, fields: Fields) -> Floats:
    """Return the flow through every face, along its normal."""
    fluxes = basis.fluxes(np.arange(basis.mesh.n_faces))
    return np.asarray(np.einsum("fcm,fcm->f", fields.face_velocity, fluxes))


def wall_shear(basis: Polynomials, fields: Fields) -> tuple[Ints, Floats]:
    """Return the boundary faces, and the mean tangential traction that the fluid exerts on each."""
    faces = boundary_faces(basis.mesh)
    areas, normals = basis.areas[faces, None], basis.mesh.face_normals[faces]
    traction = fields.wall_forces[:, :, 0] / np.where(areas > 0, areas, np.inf)
    shear = traction - normals * np.einsum("fc,fc->f", traction, normals)[:, None]
    curved = np.flatnonzero(basis.is_curved[faces])
    rows = normal_rows(basis, faces[curved])
    pushing = np.einsum("facm,fcm->fa", rows, fields.wall_forces[curved])
    shear[curved] = (
        traction[curved] - np.einsum("fa,fac->fc", pushing, rows[..., 0]) / areas[curved]
    )
    return faces, shear


def side_totals(
    basis: Polynomials, fields: Fields, sides: Mapping[str, Ints]
) -> dict[str, dict[str, Any]]:
    """Return each side's measure, flow rate, force, torque, pressure and mean pressure.

    The pressure is the mean of -n.(tau - p I) n. It is 0 on the axis, which bears no force.
    """
    mesh, faces = basis.mesh, boundary_faces(basis.mesh)
    rule = basis.face_points(faces, basis.spec.degree // 2 + 2)
    pressures = basis.evaluate(fields.pressure, mesh.face_cells[faces[rule.rows], 0], rule.points)
    # The axis has no measure, so its pressure is averaged along its length.
    on_axis = (rule.measures == 0)[rule.rows]
    weights = np.where(on_axis, 1.0, rule.weights)
    mean_pressures = rule.sum(weights * pressures[:, 0]) / rule.sum(weights)
    forces = fields.wall_forces[:, :, 0].copy()
    thrusts = basis.normal_means(faces, fields.wall_forces) * basis.areas[faces]
    arms = np.einsum("fim,fjm->fij", rule.project(rule.points), fields.wall_forces)
    turning = arms - arms.transpose(0, 2, 1)
    torques = turning[:, 0, 1] if mesh.dimension == 2 else turning[:, [1, 2, 0], [2, 0, 1]]
    if mesh.axisymmetric:  # these cancel around the axis
        forces[:, 1], torques[:] = 0, 0
    flow_rates, totals = face_flow_rates(basis, fields), {}
    for name, own in sides.items():
        rows, areas = np.searchsorted(faces, own), basis.areas[own]
        shares = areas if areas.any() else mesh.face_measures[own]
        totals[name] = {
            "measure": float(areas.sum()),
            "flow_rate": float(flow_rates[own].sum()),
            "force": forces[rows].sum(axis=0).tolist(),
            "torque": torques[rows].sum(axis=0).tolist(),
            "pressure": float(thrusts[rows].sum() / (areas.sum() or np.inf)),
            "mean_pressure": float(mean_pressures[rows] @ shares / (shares.sum() or 1.0)),
        }
    return totals
