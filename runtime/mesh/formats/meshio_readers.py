"""This module reads legacy VTK, binary Medit and MED files through meshio."""

from __future__ import annotations

import io
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any

import numpy as np

from rheoforge.arrays import Ints
from rheoforge.errors import InputError
from rheoforge.runtime.mesh.formats.labels import labelled_mesh
from rheoforge.runtime.mesh.formats.vtk_cells import vtk_block
from rheoforge.runtime.mesh.limits import require_memory
from rheoforge.runtime.mesh.raw import Block, RawMesh, mesh_of_blocks, scalar_fields

_VTK_TYPES = {
    "vertex": 1,
    "line": 3,
    "triangle": 5,
    "polygon": 7,
    "pixel": 8,
    "quad": 9,
    "tetra": 10,
    "hexahedron": 12,
    "wedge": 13,
    "pyramid": 14,
    "line3": 21,
    "triangle6": 22,
    "quad8": 23,
    "tetra10": 24,
    "hexahedron20": 25,
    "wedge15": 26,
    "pyramid13": 27,
    "quad9": 28,
    "hexahedron27": 29,
}


def read_vtk(path: Path) -> RawMesh:
    """Read a legacy .vtk file."""
    return _labelled(_read(path, "vtk", "legacy VTK"))


def read_meshb(path: Path) -> RawMesh:
    """Read a binary Medit (.meshb) file."""
    return _labelled(_read(path, "medit", "binary Medit"))


def read_med(path: Path) -> RawMesh:
    """Read Salome's MED file, unless it has polygons or polyhedra. Its groups keep their names."""
    import h5py

    names: list[str] = []
    try:
        with h5py.File(path, "r") as file:
            file.visit(names.append)
    except (OSError, RuntimeError, KeyError, ValueError):
        raise InputError("it is not a MED file, or it is truncated or damaged") from None
    if any(str(name).endswith(("/MAI/POE", "/MAI/POG")) for name in names):
        raise InputError("polyhedral MED meshes are not supported; export it from Salome as .vtu")
    mesh = _read(path, "med", "MED")
    families = _element_data(mesh).get("cell_tags", np.zeros(0))
    groups: dict[str, Ints] = {}
    for family, labels in getattr(mesh, "cell_tags", {}).items():
        members = np.flatnonzero(families == family)
        groups |= {name: np.append(groups.get(name, members), members) for name in labels}
    raw = mesh_of_blocks(mesh.points.astype(float), _blocks(mesh), groups, _element_data(mesh))
    raw.point_fields = {name: data.astype(float) for name, data in _point_data(mesh).items()}
    return raw


def _read(path: Path, module: str, title: str) -> Any:
    """Read a file with meshio's `module`. `title` names the format in messages."""
    import meshio

    require_memory(path.stat().st_size)
    complaints = io.StringIO()
    try:
        with redirect_stderr(complaints):
            mesh = getattr(meshio, module).read(str(path))
    except Exception as error:  # meshio checks little, and so fails in many ways
        reason = f" ({error!s:.120})" if str(error) else ""
        raise InputError(
            f"it is truncated or damaged, or a kind of {title} file that is not supported{reason}"
        ) from None
    if "cannot handle" in complaints.getvalue():  # it has left them out
        raise InputError(f"it has cells that are not supported in {title} files; save it as .vtu")
    if mesh.points.ndim != 2 or mesh.points.shape[1] not in (2, 3):
        raise InputError("it has no points of 2 or 3 coordinates")
    return mesh


def _blocks(mesh: Any) -> list[Block]:
    blocks, total = [], 0
    for cells in mesh.cells:
        if cells.type not in _VTK_TYPES:
            raise InputError(f"cells of type {cells.type!r:.40} are not supported")
        if count := len(cells.data):
            nodes = np.asarray(cells.data).astype(np.int64)
            blocks.append(vtk_block(_VTK_TYPES[cells.type], nodes, total + np.arange(count)))
        total += count
    return blocks


def _scalars(arrays: dict[str, Any], count: int) -> dict[str, Any]:
    return {n: a for item in arrays.items() for n, a in scalar_fields(*item, count).items()}


def _element_data(mesh: Any) -> dict[str, Any]:
    """Return meshio's cell data as scalar arrays over all the elements."""
    arrays = {
        name: np.concatenate([np.ravel(part) for part in parts])
        for name, parts in mesh.cell_data.items()
        if len(parts)
    }
    return _scalars(arrays, sum(len(cells.data) for cells in mesh.cells))


def _point_data(mesh: Any) -> dict[str, Any]:
    return _scalars(mesh.point_data, len(mesh.points))


def _labelled(mesh: Any) -> RawMesh:
    """Make a raw mesh of a `meshio.Mesh` whose groups are given by integer labels."""
    return labelled_mesh(mesh.points, _blocks(mesh), _element_data(mesh), _point_data(mesh))
