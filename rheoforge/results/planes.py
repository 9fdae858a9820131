"""The flow through the mesh's named inner planes, and other surfaces of inner faces."""

from __future__ import annotations

from typing import Any

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.model.requests import Solids
from rheoforge.results.results import Results
from rheoforge.runtime.mesh.components import components
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.mesh import Mesh

_FACING = 0.3  # a face leans towards a direction if the cosine between them is above this


def orientations(mesh: Mesh, faces: Ints) -> Floats:
    """Return the signs (n,) that turn the faces' normals to one side of their surface.

    Boundary faces point outward. A plane points up the axis that it faces most, and a closed or
    strongly bent surface out of the smaller part that it cuts off. Otherwise the signs are NaN.
    """
    if (mesh.face_cells[faces, 1] < 0).all():
        return np.ones(len(faces))
    normals = mesh.face_normals[faces]
    direction = np.linalg.eigh((normals.T * mesh.face_measures[faces]) @ normals)[1][:, -1]
    cosines = normals @ direction * np.sign(direction[abs(direction).round(6).argmax()])
    is_open = (mesh.face_cells[:, 1] >= 0) & ~mask(mesh.n_faces, faces)
    parts = components(mesh.n_cells, mesh.face_cells[is_open])
    first, second = parts[mesh.face_cells[faces]].T
    is_leaning = abs(cosines).min() > _FACING
    if (first == second).any():  # the fluid can pass round it
        return np.asarray(np.sign(cosines) if is_leaning else np.full(len(faces), np.nan))
    volumes = np.bincount(parts, mesh.cell_measures)
    ranks = np.argsort(np.argsort(volumes, kind="stable"))
    signs = np.where(ranks[first] < ranks[second], 1.0, -1.0)
    is_closed = (
        abs((signs * cosines) @ mesh.face_measures[faces]) < 1e-6 * mesh.face_measures[faces].sum()
    )
    return np.asarray(np.sign(cosines) if is_leaning and not is_closed else signs)


def outward_signs(solids: Solids, faces: Ints) -> Floats:
    """Return the signs (n,) that turn a side's normals out of the mesh, or out of the fluid."""
    is_fluid = mask(solids.mesh.n_cells + 1, solids.fluid.cells)  # the last serves the index -1
    first, second = is_fluid[solids.mesh.face_cells[faces]].T
    return np.where(second & ~first, -1.0, 1.0)


def plane_summaries(results: Results) -> dict[str, dict[str, Any]]:
    """Return each named inner surface's measure, flow rate, mean normal and mean pressure."""
    basis, mesh, fields, found = results.basis, results.mesh, results.coefficients, {}
    for name, faces in mesh.interfaces.items():
        signs, fluxes = orientations(mesh, faces), basis.fluxes(faces)
        rule = basis.face_points(faces, results.degree // 2 + 2)
        cells = mesh.face_cells[faces[rule.rows]].T
        pressure = sum(basis.evaluate(fields.pressure, own, rule.points)[:, 0] for own in cells) / 2
        measure = float(basis.areas[faces].sum())
        found[name] = {
            "measure": measure,
            "flow_rate": float(
                np.einsum("f,fcm,fcm->", signs, fields.face_velocity[faces], fluxes)
            ),
            "normal": (signs @ fluxes[:, :, 0] / measure).tolist(),
            "mean_pressure": float(rule.weights @ pressure / measure),
        }
    return found
