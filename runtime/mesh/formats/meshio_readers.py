"""This module reads legacy VTK, binary Medit and MED files through meshio."""

from __future__ import annotations

import io
import re
from contextlib import redirect_stderr
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rheoforge.arrays import Ints
from rheoforge.errors import InputError
from rheoforge.files import text
from rheoforge.runtime.mesh.formats.grids import Grid
from rheoforge.runtime.mesh.formats.numbers import contents
from rheoforge.runtime.mesh.formats.vtk_cells import vtk_block
from rheoforge.runtime.mesh.limits import require_memory
from rheoforge.runtime.mesh.raw import Block, RawMesh, mesh_of_blocks, scalar_fields

if TYPE_CHECKING:
    import h5py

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


# The two versions of meshio's VTK reader each know only some names of types. Here are the names of
# each size, as versions 4.2 and 5.1 need them. VTK writes its vtkIdType with four bytes.
_TYPE_NAMES = (
    ("char", "vtktypeint8", "signed_char"),
    ("unsigned_char", "vtktypeuint8"),
    ("short", "vtktypeint16"),
    ("unsigned_short", "vtktypeuint16"),
    ("int", "vtktypeint32", "vtkidtype"),
    ("unsigned_int", "vtktypeuint32"),
    ("long", "vtktypeint64"),
    ("unsigned_long", "vtktypeuint64"),
)
_ARRAY_HEADER = re.compile(
    rb"(?m)^((?:[A-Z_]{6,13} (?:\S{1,256} )?|\S{1,256} \d+ \d+ ))([a-z][A-Za-z_0-9]+)(?=[ \d\r]*$)"
)
_VTK_REMEDY = "open it in ParaView, apply Append Datasets, and save it as .vtu"


def read_vtk(path: Path) -> RawMesh:
    """Read a legacy .vtk file."""
    return vtk_grids(path)[0].raw_mesh()


def vtk_grids(path: Path) -> list[Grid]:
    """Return the elements of a legacy .vtk file, as a list of one grid."""
    data = contents(path)
    if re.search(rb"(?im)^DATASET\s+POLYDATA", data[:1024]):
        raise InputError(f"legacy VTK's POLYDATA is not supported; {_VTK_REMEDY}")
    with TemporaryDirectory() as folder:
        (copy := Path(folder, "copy.vtk")).write_bytes(_plain_vtk(data))
        grid = _grid(_read(str(copy), "vtk", "legacy VTK", _VTK_REMEDY))
    if not grid.cell_data and re.search(rb"\nCELL_DATA \d+\s+(SCALARS|FIELD)", data):
        grid.notes.append(f"its cell data is left out; to keep it, {_VTK_REMEDY}")
    return [grid]


def _plain_vtk(data: bytes) -> bytes:
    """Return a legacy VTK file without the optional forms that meshio does not know."""
    modern = re.search(rb"\nCELLS \d+ \d+\s+OFFSETS ", data) is not None
    spelling = {name.encode(): row[modern].encode() for row in _TYPE_NAMES for name in row}
    data = data.partition(b"\n")[2] + b"\n"
    data = re.sub(rb"(?m)^METADATA\r?\n(?:[^\r\n]+\r?\n)*\r?\n", b"", data)
    data = re.sub(rb"(?m)^NORMALS ", b"VECTORS ", data)
    data = re.sub(rb"(?m)^(?:GLOBAL|PEDIGREE)_IDS ", b"SCALARS ", data)
    data = re.sub(rb"(?m)^(SCALARS .*\n)(?!\s*LOOKUP_TABLE)", rb"\1LOOKUP_TABLE default\n", data)
    data = _ARRAY_HEADER.sub(lambda line: line[1] + spelling.get(line[2].lower(), line[2]), data)
    # meshio reads structured grids only in the older version, which differs in CELLS alone.
    return b"# vtk DataFile Version " + (b"5.1\n" if modern else b"4.2\n") + data


def read_meshb(path: Path) -> RawMesh:
    """Read a binary Medit (.meshb) file."""
    require_memory(path.stat().st_size)
    return _grid(_read(str(path), "medit", "binary Medit", "save it as text (.mesh)")).raw_mesh()


def read_med(path: Path) -> RawMesh:
    """Read Salome's MED file, unless it has polygons or polyhedra. Its groups keep their names."""
    import h5py

    copy = io.BytesIO(contents(path, as_is=True))
    try:
        with h5py.File(copy, "r+") as file:
            families = _take_families(file)
    except InputError:
        raise
    except (OSError, RuntimeError, KeyError, ValueError):
        raise InputError("it is not a MED file, or it is truncated or damaged") from None
    grid = _grid(_read(copy, "med", "MED", "export the mesh alone from Salome, as .unv or .vtu"))
    groups = _members(families["ELEME"], grid.cell_data.get("cell_tags", np.zeros(0)))
    nodes = _members(families["NOEUD"], grid.point_data.get("point_tags", np.zeros(0)))
    fields = {name: data.astype(float) for name, data in grid.cell_data.items()}
    raw = mesh_of_blocks(grid.points.astype(float), grid.blocks, groups, fields)
    raw.point_sets = {name: members for name, members in nodes.items() if name not in groups}
    raw.point_fields = {name: data.astype(float) for name, data in grid.point_data.items()}
    return raw


def _take_families(file: h5py.File) -> dict[str, dict[str, list[int]]]:
    """Remove a MED file's families, and return those of each group, under "ELEME" and "NOEUD".

    A family is the elements or nodes that are in the same groups. meshio fails on one that is in
    no group or has a name beyond ASCII, and on a type of element that has no families.
    """
    paths: list[str] = []
    file.visit(paths.append)
    if len(meshes := list(file["ENS_MAA"])) > 1:
        raise InputError(f"it holds the meshes {str(meshes)[1:-1]:.200}; export only one of them")
    if any(path.endswith(("/MAI/POE", "/MAI/POG")) for path in paths):
        raise InputError("polyhedral MED meshes are not supported; export it from Salome as .vtu")
    families: dict[str, dict[str, list[int]]] = {"ELEME": {}, "NOEUD": {}}
    for path in paths:
        if match := re.fullmatch(r"(.*/(ELEME|NOEUD)/.+)/GRO/NOM", path):
            for row in file[path][()]:
                name = text(row.tobytes().partition(b"\0")[0]).strip()
                families[match[2]].setdefault(name, []).append(file[match[1]].attrs["NUM"])
        elif (match := re.fullmatch(r"(.*/MAI/\w+)/NOD", path)) and "FAM" not in file[match[1]]:
            file[match[1]]["FAM"] = np.zeros(file[path].attrs["NBR"], dtype=np.int64)
    for path in paths:
        if path.endswith(("/ELEME", "/NOEUD")):
            del file[path]
    return families


def _members(families: dict[str, list[int]], tags: NDArray[Any]) -> dict[str, Ints]:
    """Return the positions in each group, given its families and the family at each position."""
    return {name: np.flatnonzero(np.isin(tags, numbers)) for name, numbers in families.items()}


def _read(source: str | io.BytesIO, module: str, title: str, remedy: str) -> Any:
    """Read a file with meshio's `module`. `title` names the format in messages."""
    import meshio

    complaints = io.StringIO()
    try:
        with redirect_stderr(complaints):
            mesh = getattr(meshio, module).read(source)
    except Exception as error:  # meshio checks little, and so fails in many ways
        reason = f" ({error!s:.120})" if str(error) else ""
        raise InputError(
            f"meshio cannot read this {title} file{reason}. Unless it is truncated, {remedy}"
        ) from None
    if "cannot handle" in complaints.getvalue():  # it has left them out
        raise InputError(f"it has cells that are not supported in {title} files; {remedy}")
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


def _grid(mesh: Any) -> Grid:
    """Return a `meshio.Mesh` as a grid."""
    point_data = _scalars(mesh.point_data, len(mesh.points))
    return Grid(mesh.points, _blocks(mesh), _element_data(mesh), point_data)
