"""Checks of the points at which a user asks for values, and the search for their cells."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rheoforge.arrays import Floats, Ints
from rheoforge.errors import InputError
from rheoforge.formula.units import in_si
from rheoforge.runtime.mesh.mesh import Mesh


def as_points(mesh: Mesh, points: ArrayLike) -> Floats:
    """Return points (..., dim) as an array (n, dim), or refuse them."""
    if not isinstance(points, np.ndarray):
        points = _in_metres(points)
    try:
        array = np.array(points, dtype=float)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.shape[-1:] != (mesh.dimension,) or not np.isfinite(array).all():
        raise InputError(f"expected points of {mesh.dimension} finite coordinates each")
    return array.reshape(-1, mesh.dimension)


def _in_metres(points: Any) -> Any:
    if hasattr(points, "m_as"):  # an array of pint's
        return points.m_as("m") if points.check("[length]") else None
    return in_si(points, "length")


def find_cells(mesh: Mesh, points: Floats) -> tuple[Ints, Ints]:
    """Pair points with their cells as `Mesh.locate` does, but refuse a point outside the mesh."""
    found, cells = mesh.locate(points)
    if len(lost := np.flatnonzero(np.bincount(found, minlength=len(points)) == 0)):
        place = ", ".join(f"{value:.9g}" for value in points[lost[0]])
        others = f", as do {len(lost) - 1} more" * (len(lost) > 1)
        raise InputError(f"the point ({place}) lies outside the mesh{others}")
    return found, cells
