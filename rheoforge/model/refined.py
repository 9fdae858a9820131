"""Keeps track of where the cells of a refined mesh lie in the mesh that the user gave."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rheoforge.arrays import Ints
from rheoforge.runtime.mesh.mesh import Mesh

_NUMBER = "number of the first cell"


def numbered(mesh: Mesh) -> Mesh:
    """Return the mesh with each cell's number as a field, which refining hands down."""
    numbers = np.arange(mesh.n_cells, dtype=float)
    return replace(mesh, cell_fields=mesh.cell_fields | {_NUMBER: numbers})


def without_numbers(mesh: Mesh) -> tuple[Mesh, Ints]:
    """Return a mesh that descends from a `numbered` one without that field, and the field."""
    fields = dict(mesh.cell_fields)
    numbers = fields.pop(_NUMBER).astype(np.int64)
    return replace(mesh, cell_fields=fields), numbers


def refined_alike(refined: tuple[Mesh, Ints], old: Mesh, new: Mesh) -> tuple[Mesh, Ints]:
    """Return what `old` was `refined` to, with the points and the fields that `new` has."""
    mesh, numbers = refined
    if old.points is not new.points:
        from rheoforge.runtime.mesh.reshaping import moved_alike

        mesh = moved_alike(mesh, old, new)
    fields = {
        name: values[numbers]
        for name, values in new.cell_fields.items()
        if name not in old.cell_fields or values.tobytes() != old.cell_fields[name].tobytes()
    }
    return replace(mesh, cell_fields=mesh.cell_fields | fields) if fields else mesh, numbers
