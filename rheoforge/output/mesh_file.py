"""Mesh files that `read_mesh` reads back: VTK's .vtu for any mesh, and Gmsh's .msh for some."""

from __future__ import annotations

import json
import logging
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rheoforge.arrays import Floats, Ints, Ragged, distinct, joined, ranks, starts
from rheoforge.errors import InputError, excerpt, located
from rheoforge.files import writing
from rheoforge.output.vtk_xml import Grid, in_space, write_grid
from rheoforge.runtime.mesh.as_elements import ElementMesh, as_elements
from rheoforge.runtime.mesh.formats.msh import ELEMENT_TYPES
from rheoforge.runtime.mesh.formats.vtk_cells import POLYHEDRON, vtk_type
from rheoforge.runtime.mesh.formats.vtu_names import HEADER, WHOLE
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.node_orders import gmsh_places, known_orders
from rheoforge.runtime.mesh.outlines import baffles
from rheoforge.runtime.mesh.raw import Block, node_count
from rheoforge.runtime.mesh.shells import Shells

log = logging.getLogger("rheoforge")

_CLOSE = 0.01  # the ends of an edge below this share of the longest one count as very close
_LONGEST_NAME = 127  # the bytes of a name that Gmsh reads


def write_mesh(mesh: Mesh, path: str | os.PathLike[str]) -> None:
    """Write a mesh in the format that the suffix names."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"a mesh file is given by its path, not by {path!r:.60}")
    faces = distinct(joined([*mesh.boundaries.values(), *mesh.interfaces.values()]))
    suffix = Path(path).suffix.lower()
    if suffix == ".vtu":
        _write_vtu(mesh, faces, path)
    elif suffix == ".msh":
        with located(path):
            elements = _gmsh_elements(mesh, faces)
        with writing(path) as draft, open(draft, "wb") as file:
            file.writelines(_msh_sections(mesh, faces, elements))
        declared = {"that it is axisymmetric": mesh.axisymmetric, "patch types": mesh.patch_types}
        for lost in (what for what, is_given in declared.items() if is_given):
            log.warning(f"{path}: a .msh file does not record {lost}; a .vtu file does")
    else:
        raise InputError(f"{path}: the name must end in .vtu, which holds any mesh, or in .msh")


def _groups(mesh: Mesh, faces: Ints) -> list[tuple[int, str, Ints]]:
    """Return each group's dimension, its name and its elements, where `faces` follow the cells."""
    groups = []
    for name in mesh.boundaries | mesh.interfaces:
        own = joined([table[name] for table in (mesh.boundaries, mesh.interfaces) if name in table])
        groups.append((mesh.dimension - 1, name, mesh.n_cells + np.searchsorted(faces, own)))
    return groups + [(mesh.dimension, name, cells) for name, cells in mesh.regions.items()]


def _write_vtu(mesh: Mesh, faces: Ints, path: str | os.PathLike[str]) -> None:
    elements = as_elements(mesh, faces, lambda kind, order: known_orders(kind, order)[1])
    # Elements have the same label if they are in the same groups, and 0 if they are in none.
    labels, groups = np.zeros(mesh.n_cells + len(faces), dtype=np.int64), _groups(mesh, faces)
    for _, _, members in groups:
        labels[members] = labels.max() + 1 + np.unique(labels[members], return_inverse=True)[1]
    labels = np.searchsorted(distinct(np.append(labels, 0)), labels)
    of_names: dict[str, list[int]] = {}
    for _, name, members in groups:
        of_names.setdefault(name, []).extend(distinct(labels[members]).tolist())
    label, *keys = _array_names(["group", *mesh.cell_fields], mesh.cell_fields)
    header: dict[str, Any] = {
        "label": label,
        "groups": of_names,
        "cell_fields": dict(zip(mesh.cell_fields, keys, strict=True)),
        "point_fields": dict(zip(mesh.point_fields, _array_names(mesh.point_fields), strict=True)),
        **{key: getattr(mesh, key) for key in ("axisymmetric", "patch_types", "patch_partners")},
    }
    whole: dict[str, NDArray[Any]] = {}
    if not _is_expressed(mesh, elements):
        header["whole"], whole = mesh.to_arrays()
        header["shapes"] = {name: array.shape for name, array in whole.items()}
    extras = {WHOLE + name: array.ravel() for name, array in whole.items()}
    extras[HEADER] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    cells = _cells(mesh, faces)
    on_cells = {
        key: mesh.cell_fields[name][cells].astype(float)
        for name, key in header["cell_fields"].items()
    }
    on_points = {key: elements.point_fields[name] for name, key in header["point_fields"].items()}
    write_grid(path, _vtk_grid(elements), on_points, {label: labels, **on_cells}, extras)


def _is_expressed(mesh: Mesh, elements: ElementMesh) -> bool:
    """Return whether reading the elements gives the mesh again.

    Above order 2 a reader places the inner nodes anew, and it may weld points that are very close.
    """
    ends = mesh.points[Ragged(mesh.face_start, mesh.face_points).following()]
    lengths = np.linalg.norm(ends - mesh.points[mesh.face_points], axis=1)
    is_even = lengths.min() > _CLOSE * lengths.max()
    return bool(elements.order == mesh.order <= 2 and is_even and not baffles(mesh).any())


def _cells(mesh: Mesh, faces: Ints) -> Ints:
    """Return the cell whose fields each element shows: itself, or the one behind a face."""
    return np.append(np.arange(mesh.n_cells), mesh.face_cells[faces, 0])


def _array_names(names: Iterable[str], reserved: Mapping[str, object] | None = None) -> list[str]:
    """Return distinct names that XML can hold and that mean nothing to VTK."""
    keys: list[str] = []
    for name in names:
        key = "".join(c if c.isprintable() else "_" for c in re.sub("^(?=vtk|$)", "_", name))
        while key in keys or (not keys and key in (reserved or ())):
            key += "_"
        keys.append(key)
    return keys


def _vtk_grid(elements: ElementMesh) -> Grid:
    """Return the elements as VTK's cells, in the order of their positions."""
    order = np.argsort(joined([block.positions for block in elements.blocks]))
    rows, types, streams = [], [], []
    for block in elements.blocks:
        count = len(block.positions)
        if block.polyhedra is None:
            code = vtk_type(block.kind, block.order)
            rows.append(Ragged.of_table(block.nodes))
            streams.append(Ragged(np.zeros(count + 1, dtype=np.int64), joined([])))
        else:
            code, points = POLYHEDRON, block.polyhedra.cell_points
            keys = distinct(points.owners * len(elements.points) + points.flat)
            cells, corners = np.divmod(keys, len(elements.points))
            rows.append(Ragged(starts(np.bincount(cells)), corners))
            streams.append(_face_stream(block.polyhedra))
        types.append(np.full(count, code))
    cells_, faces = Ragged.join(rows).take(order), Ragged.join(streams).take(order)
    shapes = joined(types)[order]
    return Grid(
        elements.points, cells_.start, cells_.flat, shapes, faces if len(faces.flat) else None
    )


def _face_stream(shells: Shells) -> Ragged:
    """Return for each polyhedron its number of faces, and then each one's size and points."""
    sides = shells.sides
    flat = np.insert(sides.flat, sides.start[:-1], sides.sizes)
    start = sides.start[shells.start] + shells.start
    return Ragged(start + np.arange(len(start)), np.insert(flat, start[:-1], np.diff(shells.start)))


def _gmsh_elements(mesh: Mesh, faces: Ints) -> ElementMesh:
    """Return the mesh as Gmsh's elements, or refuse one that the format would change."""
    elements, fault = as_elements(mesh, faces, gmsh_places), ""
    if others := [b for b in elements.blocks if b.kind in ("polygon", "polyhedron")]:
        fault = (
            f"has no element like cell {others[0].positions[0]} (counted from 0): a general "
            f"{others[0].kind}, or a cell with split sides"
        )
    elif elements.order < mesh.order:
        fault = "is written with curves only for triangles and tetrahedra"
    elif baffles(mesh).any():
        fault = "would lose the walls of no thickness"
    names = [name for _, name, _ in _groups(mesh, faces)]
    for name in (*names, *mesh.cell_fields, *mesh.point_fields):
        is_plain = name.isprintable() and not re.search(r'"|\$End', name)
        if not (is_plain and 0 < len(name.encode()) <= _LONGEST_NAME):
            fault = fault or f"cannot hold the name {excerpt(name)}"
    if fault:
        raise InputError(f"a .msh file {fault}; write a .vtu file, which holds any mesh")
    return elements


def _msh_sections(mesh: Mesh, faces: Ints, elements: ElementMesh) -> Iterator[bytes]:
    """Yield a binary file of Gmsh's format 2.2, which lists an element once for each group."""
    groups = _groups(mesh, faces)
    yield b"$MeshFormat\n2.2 1 8\n\1\0\0\0\n$EndMeshFormat\n$PhysicalNames\n%d\n" % len(groups)
    for tag, (dimension, name, _) in enumerate(groups, 1):
        yield f'{dimension} {tag} "{name}"\n'.encode()
    yield b"$EndPhysicalNames\n$Nodes\n%d\n" % len(elements.points)
    yield _numbered(in_space(elements.points))
    listed = joined([members for _, _, members in groups])
    plain = np.setdiff1d(np.arange(mesh.n_cells), listed)
    tags = ranks(np.array([len(plain), *(len(members) for _, _, members in groups)]))[0]
    order = np.argsort(listed := np.append(plain, listed), kind="stable")
    listed, tags = listed[order], tags[order]
    yield b"\n$EndNodes\n$Elements\n%d\n" % len(listed)
    records = Ragged.join([Ragged.of_table(_records(block)) for block in elements.blocks])
    records = records.take(np.argsort(joined([b.positions for b in elements.blocks]))[listed])
    first = records.start[:-1]
    records.flat[first + 3] = 1 + np.arange(len(listed))
    records.flat[first + 4], records.flat[first + 5] = tags, tags + 1
    yield records.flat.astype("<i4").tobytes() + b"\n$EndElements\n"
    cells = _cells(mesh, faces)[listed]
    on_elements = {name: values[cells] for name, values in mesh.cell_fields.items()}
    for kind, fields in (("Node", elements.point_fields), ("Element", on_elements)):
        for name, values in fields.items():
            yield f'${kind}Data\n1\n"{name}"\n1\n0\n3\n0\n1\n{len(values)}\n'.encode()
            yield _numbered(values[:, None]) + f"\n$End{kind}Data\n".encode()


def _records(block: Block) -> Ints:
    """Return each element as a run of one: its type, 1, 2, room for three numbers, its nodes."""
    shape = block.kind, block.order, node_count(block.kind, block.order)
    code = next(code for code, own in ELEMENT_TYPES.items() if own == shape)
    return np.hstack([np.tile([code, 1, 2, 0, 0, 0], (len(block.nodes), 1)), block.nodes + 1])


def _numbered(rows: Floats) -> bytes:
    """Return the rows in binary, each after its number, counted from 1."""
    table = np.empty(len(rows), [("number", "<i4"), ("row", "<f8", rows.shape[1:])])
    table["number"], table["row"] = 1 + np.arange(len(rows)), rows
    return table.tobytes()
