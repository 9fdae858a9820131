"""This module tells how alike two meshes are, and so what was built on one can serve the other."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rheoforge.errors import InputError
from rheoforge.runtime.mesh.mesh import Mesh

_TILING = ("face_simplex_start", "face_simplices", "cell_simplex_start", "cell_simplices")


def has_same_cells(first: Mesh, second: Mesh) -> bool:
    """Tell whether two meshes have the same cells and faces, wherever their points are."""
    return _agree(first, second, "cell_start", "cell_faces", "face_cells")


def is_same_mesh(first: Mesh, second: Mesh) -> bool:
    """Tell whether two meshes differ at most in their names and fields, and so share all bases."""
    shapes = "points", "face_points", "cell_corners", "cell_curves", "cell_bends", "face_bends"
    return has_same_cells(first, second) and _agree(first, second, *shapes, *_TILING)


def tiled_like(base: Mesh, mesh: Mesh) -> Mesh:
    """Return a mesh that has moved a little from `base`, with the simplices and boxes of that.

    They set the quadrature, whose error would otherwise jump as the points move.
    """
    if not has_same_cells(base, mesh):
        raise InputError("even a small change gives the mesh other cells or faces")
    if _agree(base, mesh, *_TILING, "cell_corners", "cell_curves", "face_curves"):
        return mesh
    can_borrow = base.points.shape == mesh.points.shape and mesh.order == base.order == 1
    if not (can_borrow and _agree(base, mesh, "face_points")):
        raise InputError("even a small change divides or curves the mesh's cells differently")
    return replace(mesh, **{name: getattr(base, name) for name in (*_TILING, "cell_corners")})


def _agree(first: Mesh, second: Mesh, *names: str) -> bool:
    pairs = ((getattr(first, name), getattr(second, name)) for name in names)
    return all(one is other or np.array_equal(one, other) for one, other in pairs)
