"""This module reports the size, measures and quality of a mesh."""

from __future__ import annotations

from typing import Any

import numpy as np

from rheoforge.arrays import Floats, Ints, owners
from rheoforge.runtime.mesh.geometry import cache_chunks, dot, gather
from rheoforge.runtime.mesh.mesh import (
    Mesh,
    boundary_faces,
    curved_cells,
    true_measures,
    unnamed_faces,
)


def describe(mesh: Mesh) -> dict[str, Any]:
    """Return what `rheoforge mesh info --json` prints. Axisymmetric measures cover a full turn."""
    faces = true_measures(mesh, mesh.face_measures, mesh.face_centres)
    cells = true_measures(mesh, mesh.cell_measures, mesh.cell_centres)

    def totals(groups: dict[str, Ints], measures: Floats) -> dict[str, float]:
        return {name: float(measures[members].sum()) for name, members in groups.items()}

    outer = boundary_faces(mesh)
    return {
        "dimension": mesh.dimension,
        "axisymmetric": mesh.axisymmetric,
        "cells": mesh.n_cells,
        "order": mesh.order,
        "curved_cells": int(curved_cells(mesh).sum()),
        "faces": mesh.n_faces,
        "boundary_faces": len(outer),
        "parts": int(mesh.parts.max()) + 1,
        "bounds": np.array([mesh.points.min(axis=0), mesh.points.max(axis=0)]).T.tolist(),
        "measure": float(cells.sum()),
        "boundary_measure": float(faces[outer].sum()),
        "unnamed_boundary_measure": float(faces[unnamed_faces(mesh)].sum()),
        "boundaries": totals(mesh.boundaries, faces),
        "patch_types": dict(mesh.patch_types),
        "interfaces": totals(mesh.interfaces, faces),
        "regions": totals(mesh.regions, cells),
        "cell_fields": list(mesh.cell_fields),
        "point_fields": list(mesh.point_fields),
        "quality": _quality(mesh),
        "notes": list(mesh.notes),
    }


def aspect_ratios(mesh: Mesh) -> Floats:
    """Return each cell's length over its thickness (n_cells,).

    This is the square root of the ratio of its largest to its smallest principal second moment.
    """
    moments = np.linalg.eigvalsh(_second_moments(mesh))
    least = np.maximum(moments[:, 0], 1e-16 * moments[:, -1])
    return np.asarray(np.sqrt(moments[:, -1] / least))


def _quality(mesh: Mesh) -> dict[str, Any]:
    dimension, cell = mesh.dimension, owners(mesh.cell_start)
    sizes = mesh.cell_measures ** (1 / dimension)
    aspect = aspect_ratios(mesh)
    shares = mesh.face_measures[mesh.cell_faces]
    shares = shares / np.bincount(cell, shares)[cell]
    return {
        "smallest_cell": float(sizes.min()),
        "largest_cell": float(sizes.max()),
        "aspect_ratio": float(aspect.max()),
        "most_stretched_at": mesh.cell_centres[aspect.argmax()].tolist(),
        "most_faces": int(np.diff(mesh.cell_start).max()),
        "smallest_face_share": float(shares.min()),
    }


def _second_moments(mesh: Mesh) -> Floats:
    """Return the integral (n_cells, dim, dim) of x x^T about each centroid, up to a factor.

    On a simplex S with corners v_i it is proportional to |S| (sum v_i v_i^T + s s^T), s = sum v_i.
    """
    cell, dimension = owners(mesh.cell_simplex_start), mesh.dimension
    result = np.zeros((dimension, dimension, mesh.n_cells))
    for part in cache_chunks(len(cell), 1 << 16):
        corners = (
            gather(mesh.points, mesh.cell_simplices[part].T)
            - mesh.cell_centres[cell[part]].T[:, None]
        )
        weights = np.abs(np.linalg.det((corners[:, 1:] - corners[:, :1]).T))
        corners = np.concatenate([corners, corners.sum(axis=1, keepdims=True)], axis=1)
        for i, j in np.ndindex(dimension, dimension):
            products = weights * dot(corners[i], corners[j])
            result[i, j] += np.bincount(cell[part], products, mesh.n_cells)
    return result.T
