"""This module reads what `Mesh.write` adds to a .vtu file, for which VTK has no place.

The file's <FieldData> has the array `HEADER`, whose bytes are JSON with these keys:

    label         the cell array that gives each element a number
    groups        for each named side or region, the numbers of its elements
    cell_fields   each field's name, and its array's; likewise `point_fields`
    axisymmetric, patch_types, patch_partners

If VTK's cells cannot express the mesh, as with curved polyhedra, it also has `whole`, the data of
`Mesh.to_arrays`, and `shapes`, those of its arrays. These are stored under `WHOLE` and their names.
"""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

import numpy as np

from rheoforge.errors import InputError, finite_number, located
from rheoforge.runtime.mesh.formats.grids import Grid
from rheoforge.runtime.mesh.formats.numbers import damaged
from rheoforge.runtime.mesh.formats.vtk_arrays import VtkFile
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.raw import RawMesh, mesh_of_blocks

HEADER, WHOLE = "rheoforge", "rheoforge."


class WrittenMesh(RawMesh):
    """A raw mesh that comes with the `whole` mesh which it shows only in part."""

    whole: Mesh

    def restored(self, source: str, scale: float, axisymmetric: bool) -> Mesh:
        """Return the whole mesh, with the arguments of `build`."""
        mesh = replace(self.whole, source=source, notes=())
        if scale == 1 and axisymmetric is False:
            return mesh
        from rheoforge.runtime.mesh.moving import moved

        with located("scale"):
            if finite_number(scale) <= 0:
                raise InputError(f"it must be positive, not {scale}")
        if axisymmetric and mesh.dimension != 2:
            raise InputError("an axisymmetric mesh must be 2D: x is the axis and y the radius")
        mesh = replace(mesh, axisymmetric=mesh.axisymmetric or bool(axisymmetric))
        return moved(mesh, scale * mesh.points)


def written_mesh(file: VtkFile, grid: Grid) -> RawMesh | None:
    """Return the raw mesh of a file that `Mesh.write` wrote, or None for any other file."""
    items = {item.get("Name"): item for item in file.root.iterfind("*/FieldData/DataArray")}
    if HEADER not in items:
        return None
    try:
        header = json.loads(file.array(items[HEADER]).astype(np.uint8).tobytes())
        if header["label"] not in grid.cell_data:  # another program has dropped the array
            return None
        raw = _named(header, grid)
        if "whole" not in header:
            return raw
        arrays = {
            name: file.array(items[WHOLE + name]).reshape(shape)
            for name, shape in header["shapes"].items()
        }
        return _with_whole(raw, Mesh.from_stored(header["whole"], arrays))
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError, RecursionError):
        raise damaged(f"array {HEADER!r}", "it does not describe the mesh") from None


def _named(header: dict[str, Any], grid: Grid) -> RawMesh:
    labels = grid.cell_data[header["label"]]
    groups = {name: np.flatnonzero(np.isin(labels, own)) for name, own in header["groups"].items()}
    cell_fields, point_fields = (
        {names.get(key, key): own.astype(np.float64) for key, own in data.items()}
        for data, names in (
            (grid.cell_data, {key: name for name, key in header["cell_fields"].items()}),
            (grid.point_data, {key: name for name, key in header["point_fields"].items()}),
        )
    )
    del cell_fields[header["label"]]
    raw = mesh_of_blocks(grid.points, grid.blocks, groups, cell_fields)
    raw.point_fields, raw.axisymmetric = point_fields, bool(header["axisymmetric"])
    raw.patch_types = {name: str(own) for name, own in header["patch_types"].items()}
    raw.patch_partners = {name: str(own) for name, own in header["patch_partners"].items()}
    return raw


def _with_whole(raw: RawMesh, whole: Mesh) -> RawMesh:
    """Attach the whole mesh, unless another program has changed the cells or the points since."""
    if whole.order > 1 and not raw.higher_order:
        raw.notes.append(
            "its curved cells are read as straight, since VTK's cells cannot hold them"
        )
    points = raw.points[: len(whole.points), : whole.dimension]
    if len(raw.shells) != whole.n_cells or not np.array_equal(points, whole.points):
        return raw
    written = WrittenMesh(raw.points, raw.dimension, raw.shells)
    vars(written).update(vars(raw), whole=whole)
    return written
