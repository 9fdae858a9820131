"""This module converts a mesh to JSON data and plain arrays, and back.

What is read back is checked in full, because C kernels index memory with it.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rheoforge.arrays import Ints, owners
from rheoforge.errors import InputError
from rheoforge.runtime.mesh.lagrange import MAX_ORDER, lattice
from rheoforge.runtime.mesh.mesh import Mesh, checksum, curved_cells

VERSION = 2  # version 1 has no curved simplices
_REALS = "points face_measures face_centres face_normals cell_measures cell_centres"
_INDICES = (
    "face_start face_points face_cells cell_start cell_faces face_simplex_start face_simplices "
    "cell_simplex_start cell_simplices cell_corners"
)
_ARRAYS = dict.fromkeys(_REALS.split(), "f") | dict.fromkeys(_INDICES.split(), "i")
_CURVES = {"face_curves": "i", "cell_curves": "i", "face_bends": "f", "cell_bends": "f"}
_INDEX_GROUPS, _FIELDS = ("boundaries", "interfaces", "regions"), ("cell_fields", "point_fields")
_GROUPS = dict.fromkeys(_INDEX_GROUPS, "i") | dict.fromkeys(_FIELDS, "f")
_DECLARED = ("patch_types", "patch_partners")  # stored only by the meshes that have them


def to_arrays(mesh: Mesh) -> tuple[dict[str, object], dict[str, NDArray[np.generic]]]:
    """Return the mesh's names and settings, and its arrays by name."""
    data: dict[str, object] = {"version": VERSION, "axisymmetric": mesh.axisymmetric}
    data |= {"source": mesh.source, "notes": list(mesh.notes), "order": mesh.order}
    data |= {key: dict(getattr(mesh, key)) for key in _DECLARED if getattr(mesh, key)}
    arrays = {name: getattr(mesh, name) for name in _ARRAYS | (_CURVES if mesh.order > 1 else {})}
    for group in _GROUPS:  # numbered, so that users' names never become the names of files
        data[group] = list(getattr(mesh, group))
        arrays |= {f"{group}_{i}": array for i, array in enumerate(getattr(mesh, group).values())}
    # Without curves or creases, the cells' true corners can be found again from their faces.
    if mesh.forest and (mesh.forest["cell_is_mapped"].any() or len(mesh.forest["creases"])):
        data |= {"forest": list(mesh.forest), "forest_checksum": _forest_checksum(mesh.forest)}
        arrays |= {f"forest_{name}": array for name, array in mesh.forest.items()}
    return data, arrays


def _forest_checksum(forest: Mapping[str, NDArray[np.generic]]) -> int:
    layout = repr([(name, own.dtype.str, own.shape) for name, own in forest.items()])
    return checksum([np.frombuffer(layout.encode(), np.uint8), *forest.values()])


def _require(holds: object, name: str) -> None:
    if not holds:
        raise InputError(f"the stored mesh is damaged: {name} is missing or wrong")


def _array(arrays: Mapping[str, ArrayLike], name: str, kind: str) -> Any:
    """Return a stored array as contiguous float64 (`kind` "f") or int64 (`kind` "i")."""
    array = np.asarray(arrays.get(name))
    kinds = "fiu" if kind == "f" else "i"  # older MED meshes hold a field of whole numbers
    _require(array.dtype.kind in kinds, name)
    _require(array.ndim in ((3,) if name.endswith("_bends") else (1, 2)), name)
    return np.require(array, np.float64 if kind == "f" else np.int64, ["C", "A"])


def _texts(data: Mapping[str, Any], key: str) -> list[str]:
    _require(isinstance(data.get(key), list) and all(isinstance(t, str) for t in data[key]), key)
    return list(data[key])


def from_stored(data: Mapping[str, Any], arrays: Mapping[str, ArrayLike]) -> Mesh:
    """Rebuild a mesh from the results of `to_arrays`, and refuse damaged data."""
    _require(isinstance(data, dict) and "version" in data, "version")
    if data["version"] not in (1, VERSION):
        raise InputError(
            f"the stored mesh has version {data['version']!r:.20}, "
            f"but only 1 and {VERSION} can be read"
        )
    _require(isinstance(data.get("axisymmetric"), bool), "axisymmetric")
    _require(isinstance(data.get("source"), str), "source")
    order = data.get("order") if data["version"] == VERSION else 1
    _require(type(order) is int and 1 <= order <= MAX_ORDER, "order")
    kinds = _ARRAYS | (_CURVES if order != 1 else {})
    members = {name: _array(arrays, name, kind) for name, kind in kinds.items()}
    members["order"] = order
    members["notes"] = tuple(_texts(data, "notes"))
    for group, kind in _GROUPS.items():
        names = _texts(data, group)
        members[group] = {n: _array(arrays, f"{group}_{i}", kind) for i, n in enumerate(names)}
    for key in _DECLARED:
        members[key] = table = data.get(key, {})
        _require(isinstance(table, dict) and table.keys() <= members["boundaries"].keys(), key)
        _require(all(isinstance(own, str) for own in table.values()), key)
    if "forest" in data:  # only Python indexes with these, so a checksum is check enough
        names = _texts(data, "forest")
        forest = {name: np.ascontiguousarray(arrays.get(f"forest_{name}", [])) for name in names}
        _require(all(own.dtype.kind in "if" for own in forest.values()), "forest")
        _require(data.get("forest_checksum") == _forest_checksum(forest), "forest")
        members["forest"] = forest
    mesh = Mesh(**members, axisymmetric=data["axisymmetric"], source=data["source"])
    _check_shapes(mesh)
    _check_indices(mesh)
    _check_geometry(mesh)
    if mesh.order > 1:
        _check_curves(mesh)
    return mesh


def _check_shapes(mesh: Mesh) -> None:
    """Check that the arrays' shapes and offsets agree with each other."""
    _require(mesh.points.shape[1:] in ((2,), (3,)) and mesh.n_cells > 0, "points")
    dim, faces, cells = mesh.dimension, mesh.n_faces, mesh.n_cells
    shapes = {
        "face_cells": (faces, 2),
        "face_measures": (faces,),
        "face_centres": (faces, dim),
        "face_normals": (faces, dim),
        "cell_measures": (cells,),
        "cell_centres": (cells, dim),
        "cell_corners": (cells, 2**dim),
    }
    for name, shape in shapes.items():
        _require(getattr(mesh, name).shape == shape, name)
    for cuts, name, rows, least, width in (
        ("face_start", "face_points", faces, dim, ()),
        ("cell_start", "cell_faces", cells, dim + 1, ()),
        ("face_simplex_start", "face_simplices", faces, 1, (dim,)),
        ("cell_simplex_start", "cell_simplices", cells, 1, (dim + 1,)),
    ):
        start, flat = getattr(mesh, cuts), getattr(mesh, name)
        _require(start.shape == (rows + 1,) and start[0] == 0 == start.min(), cuts)
        _require((np.diff(start) >= least).all(), cuts)
        _require(flat.shape == (start[-1], *width), name)
    _require(dim == 3 or len(mesh.face_points) == 2 * faces, "face_points")
    _require(dim == 3 or len(mesh.face_simplices) == faces, "face_simplices")
    _require(all(data.shape == (cells,) for data in mesh.cell_fields.values()), "cell_fields")
    for data in mesh.point_fields.values():
        _require(data.ndim == 1 and 0 < len(data) <= len(mesh.points), "point_fields")


def _within(indices: Ints, low: int, count: int) -> bool:
    return bool(((indices >= low) & (indices < count)).all())


def _check_indices(mesh: Mesh) -> None:
    """Check that all indices are in range, and that faces and cells list each other."""
    for name in ("face_points", "face_simplices", "cell_simplices"):
        _require(_within(getattr(mesh, name), 0, len(mesh.points)), name)
    corners = mesh.cell_corners[(mesh.cell_corners != -1).any(axis=1)]
    _require(_within(corners, 0, len(mesh.points)), "cell_corners")
    _require(_within(mesh.cell_faces, 0, mesh.n_faces), "cell_faces")
    first, second = mesh.face_cells.T
    _require(_within(first, 0, mesh.n_cells) and _within(second, -1, mesh.n_cells), "face_cells")
    face, side = np.nonzero(mesh.face_cells >= 0)
    by_faces = np.sort(mesh.face_cells[face, side] * mesh.n_faces + face)
    by_cells = np.sort(owners(mesh.cell_start) * mesh.n_faces + mesh.cell_faces)
    _require(np.array_equal(by_faces, by_cells) and (first != second).all(), "face_cells")
    for group in _INDEX_GROUPS:
        for members in getattr(mesh, group).values():
            count = mesh.n_cells if group == "regions" else mesh.n_faces
            _require(members.ndim == 1 and _within(members, 0, count), group)
    _require(all((second[faces] < 0).all() for faces in mesh.boundaries.values()), "boundaries")


def _check_curves(mesh: Mesh) -> None:
    """Check that each curved simplex has its own bends, and that curved cells are no boxes."""
    for kind, dimension in (("face", mesh.dimension - 1), ("cell", mesh.dimension)):
        curves, bends = getattr(mesh, f"{kind}_curves"), getattr(mesh, f"{kind}_bends")
        shape = (len(lattice(dimension, mesh.order)), mesh.dimension)
        _require(bends.shape[1:] == shape and (np.abs(bends) < 1e155).all(), f"{kind}_bends")
        _require(curves.shape == (len(getattr(mesh, f"{kind}_simplices")),), f"{kind}_curves")
        rows = np.sort(curves[curves != -1])
        _require(np.array_equal(rows, np.arange(len(bends))), f"{kind}_curves")
    _require((mesh.cell_corners[curved_cells(mesh)] == -1).all(), "cell_corners")


def _check_geometry(mesh: Mesh) -> None:
    """Check that numbers are finite, measures positive and normals of about unit length."""
    for name in _REALS.split():
        _require((np.abs(getattr(mesh, name)) < 1e155).all(), name)
    _require(mesh.face_measures.min() > 0, "face_measures")
    _require(mesh.cell_measures.min() > 0, "cell_measures")
    _require(np.abs(np.abs(mesh.face_normals).max(axis=1) - 0.75).max() < 0.26, "face_normals")
    _require(not mesh.axisymmetric or mesh.dimension == 2, "axisymmetric")
