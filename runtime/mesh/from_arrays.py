"""This module checks a user's own arrays and turns them into a raw mesh."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rheoforge.arrays import Floats, Ints, Ragged, starts
from rheoforge.errors import InputError, located
from rheoforge.runtime.mesh.mesh import Boundary, Cells
from rheoforge.runtime.mesh.raw import (
    Block,
    RawMesh,
    check_indices,
    mesh_of_blocks,
    polygon_blocks,
    polyhedron_block,
)

_SOLIDS = {4: "tet", 5: "pyramid", 6: "prism", 8: "hex"}


def mesh_of_arrays(
    points: ArrayLike,
    cells: Cells,
    boundaries: Mapping[str, Boundary],
    regions: Mapping[str, ArrayLike],
    cell_fields: Mapping[str, ArrayLike],
    point_fields: Mapping[str, ArrayLike],
) -> RawMesh:
    """Make a raw mesh from the arguments of `Mesh.from_arrays`, which describes them."""
    coordinates = _numbers(points, "points")
    if coordinates.ndim != 2 or coordinates.shape[1] not in (2, 3):
        raise InputError(f"points must have shape (n, 2) or (n, 3), not {coordinates.shape}")
    with located("cells"):
        raw = mesh_of_blocks(coordinates, _blocks(coordinates, cells))
    n_cells = len(raw.shells)
    for name, faces in boundaries.items():
        with located(f"boundary {name!r}"):
            if callable(faces):
                raw.selectors[str(name)] = faces
            else:
                raw.facets[str(name)] = facets = _lists(faces)
                check_indices(facets.flat, len(coordinates), "a face refers to point")
    for name, chosen in regions.items():
        with located(f"region {name!r}"):
            marks = np.asarray(chosen)
            if marks.dtype == bool and marks.shape == (n_cells,):
                marks = np.flatnonzero(marks)
            raw.regions[str(name)] = members = _lists([marks]).flat
            check_indices(members, n_cells, "it holds cell")
    raw.cell_fields = _fields(cell_fields, n_cells, "cell")
    raw.point_fields = _fields(point_fields, len(coordinates), "point")
    return raw


def _numbers(values: ArrayLike, name: str) -> Floats:
    try:
        return np.asarray(values).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers") from None


def _fields(fields: Mapping[str, ArrayLike], count: int, item: str) -> dict[str, Floats]:
    """Return the fields as float arrays (count,). `item` is "cell" or "point", for messages."""
    result = {str(name): _numbers(data, f"field {name!r}") for name, data in fields.items()}
    for name, data in result.items():
        if data.shape != (count,):
            raise InputError(f"field {name!r} must have one value for each {item}: {count}")
    return result


def _lists(rows: Any) -> Ragged:
    """Return a table, or a list of lists, of integers as a ragged array."""
    try:
        if isinstance(rows, np.ndarray) and rows.ndim == 2:
            start, flat = np.arange(len(rows) + 1) * rows.shape[1], rows.ravel()
        else:
            start, flat = starts(np.array([len(row) for row in rows])), np.concatenate(list(rows))
        if flat.ndim == 1 and (flat.dtype.kind in "iu" or not len(flat)):
            return Ragged(start, flat.astype(np.int64))
    except (TypeError, ValueError):
        pass
    raise InputError("expected lists of whole numbers, counted from 0")


def _blocks(points: Floats, cells: Any) -> list[Block]:
    """Sort the cells into blocks of polygons, standard solids and general polyhedra."""
    try:
        listed = () if isinstance(cells, np.ndarray) and cells.ndim == 2 else cells
        by_faces = np.array([np.iterable(cell[0]) for cell in listed], dtype=bool)
        if not len(cells):
            raise InputError("there are none")
    except (TypeError, IndexError, KeyError):
        raise InputError("each must be a list of points, or in 3D a list of faces") from None
    blocks, positions = [], np.arange(len(cells))
    if by_faces.any():
        polyhedra = [cells[i] for i in positions[by_faces]]
        sides = _lists([face for cell in polyhedra for face in cell])
        start = starts(np.array([len(cell) for cell in polyhedra]))
        blocks.append(polyhedron_block(start, sides, positions[by_faces]))
        positions = positions[~by_faces]
        if not len(positions):
            return blocks
        cells = [cells[i] for i in positions]
    corners = _lists(cells)
    check_indices(corners.flat, len(points), "one refers to point")
    if not blocks and _is_plane(points, corners.flat):
        return polygon_blocks(corners)
    for rows, nodes in corners.by_size():
        if len(nodes) not in _SOLIDS:
            raise InputError(
                f"cell {positions[rows[0]]} has {len(nodes)} corners; a 3D cell has 4, 5, 6 or 8, "
                "or is a list of faces, and a 2D mesh lies in a plane of constant z"
            )
        blocks.append(Block(_SOLIDS[len(nodes)], nodes.T, positions[rows]))
    return blocks


def _is_plane(points: Floats, used: Ints) -> bool:
    """Return whether the `used` points lie in a plane of constant z."""
    if points.shape[1] == 2 or not len(used):
        return True
    with np.errstate(all="ignore"):
        extents = np.ptp(points[used], axis=0)
    return bool(extents[2] <= 1e-7 * extents.max())
