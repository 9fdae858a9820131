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
