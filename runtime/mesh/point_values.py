"""This module gives point fields their values at the points that were added to a mesh."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from rheoforge.arrays import Floats, Ints, owners
from rheoforge.errors import InputError
from rheoforge.runtime.mesh.mesh import Mesh


def point_values(mesh: Mesh, more: tuple[Floats, Ints] | None = None) -> dict[str, Floats]:
    """Return each point field at all the mesh's points, and then at `more`.

    `more` holds points (n, dim) and the cell (n,) of each. A field with gaps is NaN at every point
    that it does not list.
    """
    if not mesh.point_fields:
        return {}
    points, cells = mesh.points, np.zeros(len(mesh.points), dtype=np.int64)
    cells[mesh.face_points] = mesh.face_cells[owners(mesh.face_start), 0]
    cells[mesh.cell_simplices] = owners(mesh.cell_simplex_start)[:, None]
    if more is not None:
        points, cells = np.concatenate([points, more[0]]), np.concatenate([cells, more[1]])
    fields = {}
    for name, known in mesh.point_fields.items():
        fields[name] = values = np.append(known, np.full(len(points) - len(known), np.nan))
        if len(known) < len(points):
            with suppress(InputError):
                rest = slice(len(known), None)
                values[rest] = mesh.field_values(name, cells[rest], points[rest])
    return fields
