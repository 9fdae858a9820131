"""The inputs that move a mesh: its scale, a box's bounds, and the parameters of a .geo file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rheoforge.errors import InputError, located
from rheoforge.runtime.mesh.mesh import Mesh


def mesh_table(mesh: Mesh) -> dict[str, Any]:
    """Return those inputs, as the table [mesh] gives them: in the mesh's own units."""
    if not mesh.source.endswith(" box"):
        return {"scale": mesh.scale}
    ends = np.column_stack([mesh.points.min(axis=0), mesh.points.max(axis=0)]) / mesh.scale
    if mesh.scale != 1:  # the product with the scale was rounded
        ends = np.array([[float(f"{end:.15g}") for end in pair] for pair in ends])
    return {"scale": mesh.scale, "bounds": ends.tolist()}


def moved_to(mesh: Mesh, table: Mapping[str, Any]) -> Mesh:
    """Return the same cells with the inputs in `table`; the mesh itself, if it has those."""
    old, scale = mesh_table(mesh), table["scale"]
    if table == old:
        return mesh
    if not scale > 0:
        raise InputError(f"mesh.scale: expected a positive number, not {scale:g}")
    points = mesh.points * (scale / mesh.scale)
    if "bounds" in table:
        low, high = np.array(table["bounds"]).T
        if not (low < high).all():
            raise InputError(f"mesh.bounds: expected low < high in {table['bounds']}")
        shares = (mesh.points - mesh.points.min(axis=0)) / np.ptp(mesh.points, axis=0)
        points = scale * np.where(shares == 1, high, low + shares * (high - low))
    with located("mesh"):
        return replace(mesh.moved(points), scale=scale)
