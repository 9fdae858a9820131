"""This module names a mesh's faces after the elements of another grid, which holds only faces."""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Ints, Ragged, distinct
from rheoforge.errors import InputError
from rheoforge.runtime.mesh.formats.grids import Grid, coinciding
from rheoforge.runtime.mesh.formats.labels import LABEL_ARRAYS, groups_of
from rheoforge.runtime.mesh.raw import RawMesh

# SimVascular and VTK add these arrays to number the elements, not to label them.
_NUMBERINGS = ("globalelementid", "globalelementid2", "vtkoriginalcellids", "vtkghosttype")


def add_sides(raw: RawMesh, grid: Grid, name: str, *, by_label: bool = True) -> int:
    """Add the grid's faces to the raw mesh's named groups, and return how many it lacks.

    With `by_label`, each label that the faces carry names a group. Otherwise, or if they carry
    none, they are one group called `name`.
    """
    faces, positions = grid.corners(raw.dimension - 1)
    if not len(faces):
        kind = "lines" if raw.dimension == 2 else "triangles or other polygons"
        raise InputError(f"it has no {kind}, which the sides of a {raw.dimension}D mesh are")
    sides, rows = coinciding(raw.points, raw.shells.sides, grid.points, faces)
    groups = _labelled(grid, positions[rows], sides) if by_label else {}
    for label, members in (groups or {name: sides}).items() if len(sides) else ():
        chosen = raw.shells.sides.take(members)
        raw.facets[label] = (
            Ragged.join([chosen, raw.facets[label]]) if label in raw.facets else chosen
        )
    return len(faces) - len(distinct(rows))


def _labelled(grid: Grid, positions: Ints, sides: Ints) -> dict[str, Ints]:
    """Group the `sides` by the labels of the grid's elements at `positions`."""
    known = ("modelfaceid", *LABEL_ARRAYS)
    names = [name for label in known for name in grid.cell_data if name.lower() == label]
    names += [
        name
        for name, data in grid.cell_data.items()
        if name.lower() not in _NUMBERINGS and (data == np.round(data)).all()
    ]
    return groups_of(grid.cell_data[names[0]][positions], sides) if names else {}
