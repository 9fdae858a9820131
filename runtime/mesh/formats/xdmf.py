"""This module reads XDMF files, whose data may be in the XML, in HDF5 or in raw binary files.

meshio is not used, because it refuses the files of DOLFINx, which hold a grid for each set of tags.
"""

from __future__ import annotations

import math
from functools import cache, partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from rheoforge.arrays import Floats, Ints, Ragged, look_up, ranks, starts
from rheoforge.errors import InputError
from rheoforge.runtime.mesh.formats.grids import Grid, merged
from rheoforge.runtime.mesh.formats.labels import LABEL_ARRAYS, groups_of
from rheoforge.runtime.mesh.formats.markup import child, counts
from rheoforge.runtime.mesh.formats.numbers import (
    advance,
    as_integers,
    contents,
    damaged,
    jump_table,
    lists_at,
    parse,
    truncated,
)
from rheoforge.runtime.mesh.formats.sides import add_sides
from rheoforge.runtime.mesh.formats.vtk_cells import POLYHEDRON, vtk_block, vtk_blocks
from rheoforge.runtime.mesh.formats.xdmf_tree import current_grids, linked_document
from rheoforge.runtime.mesh.limits import require_memory
from rheoforge.runtime.mesh.raw import (
    Block,
    RawMesh,
    polyhedron_block,
    scalar_fields,
)
from rheoforge.runtime.mesh.topology import set_hashes

_CONVERT = "open it in ParaView, apply Append Datasets, and save it as .vtu"
# XDMF's number in a mixed topology, VTK's type, the count of nodes (0 if given), and the names.
_TYPES = (
    (1, 2, 0, "polyvertex"),
    (2, 3, 0, "polyline"),
    (3, 7, 0, "polygon"),
    (4, 5, 3, "triangle"),
    (5, 9, 4, "quadrilateral"),
    (6, 10, 4, "tetrahedron"),
    (7, 14, 5, "pyramid"),
    (8, 13, 6, "wedge"),
    (9, 12, 8, "hexahedron"),
    (16, POLYHEDRON, 0, "polyhedron"),
    (34, 21, 3, "edge_3"),
    (35, 28, 9, "quadrilateral_9 quad_9"),
    (36, 22, 6, "triangle_6 tri_6"),
    (37, 23, 8, "quadrilateral_8 quad_8"),
    (38, 24, 10, "tetrahedron_10 tet_10"),
    (39, 27, 13, "pyramid_13"),
    (40, 26, 15, "wedge_15"),
    (41, 32, 18, "wedge_18"),
    (48, 25, 20, "hexahedron_20 hex_20"),
    (49, 33, 24, "hexahedron_24 hex_24"),
    (50, 29, 27, "hexahedron_27 hex_27"),
)


def read(path: Path) -> RawMesh:
    """Read an XDMF file at its last time step.

    Grids of new cells are pieces of the mesh. A grid that lists cells again gives them fields or
    tags, and a grid of faces names sides.
    """
    found = grids(path)
    dimension = max(grid.dimension for grid in found)
    pieces: list[Grid] = []
    repeats: list[tuple[Grid, int, Ints]] = []
    for grid in (grid for grid in found if grid.dimension == dimension):
        if earlier := _repeated(grid, pieces):
            repeats.append((grid, *earlier))
        else:
            pieces.append(grid)
    for grid, number, rows in repeats:
        _add_fields(pieces[number], grid, rows)
    raw = merged(pieces).raw_mesh()
    first = starts(np.array([len(piece.corners(dimension)[1]) for piece in pieces]))
    regions = [(p.name, np.arange(*first[i : i + 2])) for i, p in enumerate(pieces) if p.name]
    regions = regions if len({name for name, _ in regions}) > 1 else []
    for grid, number, rows in repeats:
        is_part = len(rows) < first[number + 1] - first[number]
        tags = [
            data
            for name, data in grid.cell_data.items()
            if is_part or data.dtype.kind in "iu" or name.lower() in LABEL_ARRAYS
        ]
        if tags:
            regions += groups_of(tags[0][grid.corners(dimension)[1]], first[number] + rows).items()
        elif grid.name and is_part:
            regions.append((grid.name, first[number] + rows))
    for name, cells in regions:
        raw.regions[name] = np.append(raw.regions.get(name, cells[:0]), cells)
    for grid in (grid for grid in found if grid.dimension == dimension - 1):
        if lost := add_sides(raw, grid, grid.name or "0"):
            raw.notes.append(
                f"{lost} elements of grid {grid.name!r:.60} are no cell's face, and are left out"
            )
    raw.notes = list(dict.fromkeys(raw.notes + [note for grid in found for note in grid.notes]))
    return raw


def grids(path: Path) -> list[Grid]:
    """Return the file's grids. One that states no points or no cells has those of the first."""
    elements, notes = current_grids(linked_document(path))
    topologies = [item for element in elements for item in element.iterfind("Topology")]
    geometries = [item for element in elements for item in element.iterfind("Geometry")]
    if not topologies or not geometries:
        raise InputError("the file has no <Grid> with a <Topology> and a <Geometry>")
    points_of, blocks_of = cache(partial(_points, path)), cache(partial(_blocks, path))
    result = []
    for element in elements:
        name, own = element.get("Name", ""), [*notes]
        if element.get("GridType") == "Subset" or element.find("Set") is not None:
            own.append("its <Set> elements and subsets are left out; give labels in an <Attribute>")
        points = points_of(next(element.iterfind("Geometry"), geometries[0]))
        blocks = blocks_of(next(element.iterfind("Topology"), topologies[0]))
        cell_data = _scalars(element, "Cell", sum(len(b.positions) for b in blocks), path, own)
        point_data = _scalars(element, "Node", len(points), path, own)
        result.append(Grid(points, blocks, cell_data, point_data, name, own))
    return result


def _repeated(grid: Grid, pieces: list[Grid]) -> tuple[int, Ints] | None:
    """Return the number of a piece that has all the grid's cells, and their rows in that piece."""
    for number, piece in enumerate(pieces):
        if np.array_equal(piece.points, grid.points):
            known, wanted = (set_hashes(own.corners(grid.dimension)[0]) for own in (piece, grid))
            if (rows := look_up(known, wanted)).min(initial=0) >= 0:
                return number, rows
    return None


def _add_fields(piece: Grid, grid: Grid, rows: Ints) -> None:
    """Give a piece the fields of a grid that repeats its cells `rows`. The rest get NaN."""
    piece.point_data.update(grid.point_data)
    targets, sources = piece.corners(grid.dimension)[1][rows], grid.corners(grid.dimension)[1]
    for name, data in grid.cell_data.items():
        values = piece.cell_data.get(name, np.full(piece.n_elements, np.nan)).astype(np.float64)
        values[targets] = data[sources]
        piece.cell_data[name] = values


def _points(path: Path, geometry: Element) -> Floats:
    """Return the points (n, 2 or 3) of a <Geometry>."""
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if kind not in ("XY", "XYZ", "X_Y", "X_Y_Z"):
        raise InputError(f"XDMF's geometry {kind!r:.40} is not supported; {_CONVERT}")
    columns = [_data(item, path) for item in geometry.findall("DataItem")]
    width = len(kind.replace("_", ""))
    if len(columns) == 1 and not len(columns[0]) % width:
        return columns[0].reshape(-1, width)
    if len(columns) == width and len({len(column) for column in columns}) == 1:
        return np.column_stack(columns)
    raise damaged("<Geometry>", f"it does not hold points of {width} coordinates")


def _data(item: Element, path: Path) -> NDArray[Any]:
    """Return the numbers of a <DataItem> as a flat array."""
    if (layout := item.get("ItemType", "Uniform")) != "Uniform":
        raise InputError(f"a <DataItem> of the type {layout!r:.40} is not supported; {_CONVERT}")
    size, text = math.prod(counts(item, "Dimensions")), (item.text or "").strip()
    require_memory(8 * size)
    name = item.get("NumberType", item.get("DataType", "Float"))
    kind = {"Float": "f", "UInt": "u", "UChar": "u"}.get(name, "i")
    if item.get("Format") == "HDF":
        values = _hdf(path.parent / text.rpartition(":")[0], text.rpartition(":")[2], size)
    elif item.get("Format") == "Binary":
        precision = 1 if "Char" in name else counts(item, "Precision", "4")[0]
        if precision not in ((4, 8) if kind == "f" else (1, 2, 4, 8)):
            raise damaged("a <DataItem>", f"its numbers cannot have {precision} bytes")
        raw = contents(path.parent / text, as_is=True)[counts(item, "Seek", "0")[0] :]
        order = ">" if item.get("Endian") == "Big" else "<"
        values = np.frombuffer(raw, f"{order}{kind}{precision}", min(size, len(raw) // precision))
    else:
        values = parse(text.encode(), "a <DataItem>", np.float64 if kind == "f" else np.int64)
    if values.size != size or values.dtype.kind not in "fiu":
        raise damaged("a <DataItem>", f"it does not hold the {size} numbers of its Dimensions")
    return values.ravel()


def _hdf(file: Path, name: str, size: int) -> NDArray[Any]:
    """Return a dataset of an HDF5 file, or an empty array if it does not have `size` entries."""
    import h5py

    if not file.is_file():
        raise InputError(f"its data is in {file}, which is missing")
    try:
        with h5py.File(file, "r") as content:
            return np.asarray(content[name][()] if content[name].size == size else [])
    except (OSError, KeyError, ValueError, TypeError, AttributeError, RuntimeError):
        raise InputError(f"{file} is truncated or damaged, or has no data {name!r:.80}") from None


def _blocks(path: Path, topology: Element) -> list[Block]:
    """Return the elements of a <Topology>."""
    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    types = [entry for entry in _TYPES if name in entry[3].split() and entry[1] != POLYHEDRON]
    if not types and name != "mixed":
        raise InputError(f"XDMF's topology {name!r:.40} is not supported; {_CONVERT}")
    item = child(topology, "DataItem")
    values = as_integers(_data(item, path), "<Topology>")
    if name == "mixed":
        return _mixed(values)
    default = str(counts(item, "Dimensions")[-1])
    width = types[0][2] or counts(topology, "NodesPerElement", default)[0]
    if not width or len(values) % width:
        raise truncated("<Topology>")
    nodes = values.reshape(-1, width) - counts(topology, "BaseOffset", "0")[0]
    return [vtk_block(types[0][1], nodes, np.arange(len(nodes)))] if len(nodes) else []


def _mixed(values: Ints) -> list[Block]:
    """Read a mixed topology: each cell is its type, a count if need be, and its nodes or faces."""
    n, (codes, sizes) = len(values), np.full((2, _TYPES[-1][0] + 2), -1)
    for number, code, size, _ in _TYPES:
        codes[number], sizes[number] = code, size
    code, size = codes.take(values, mode="clip"), sizes.take(values, mode="clip")
    given = np.append(values[1:], -1)[:n]
    given = np.where((given < 0) | (given > n), n + 1, given)
    jump, face_jump = jump_table(np.where(size == 0, 2 + given, 1 + size)), jump_table(values + 1)
    general = np.flatnonzero(code == POLYHEDRON)
    jump[general] = advance(face_jump, general + 2, given[general])
    heads = advance(jump, np.zeros(n // 3 + 2, dtype=np.int64), np.arange(n // 3 + 2))
    if n not in heads:
        raise damaged("<Topology>", "it ends early, or has a type of cell that is not supported")
    heads = heads[heads < n]
    counted, types = size[heads] == 0, code[heads]
    lengths = np.where(types == POLYHEDRON, 0, np.where(counted, given[heads], size[heads]))
    row, rank = ranks(lengths)
    cells = Ragged(starts(lengths), values[(heads + 1 + counted)[row] + rank])
    blocks = vtk_blocks(cells, types)
    if len(positions := np.flatnonzero(types == POLYHEDRON)):
        row, rank = ranks(faces := given[heads[positions]])
        sides = lists_at(values, advance(face_jump, heads[positions][row] + 2, rank))
        blocks.append(polyhedron_block(starts(faces), sides, positions))
    return blocks


def _scalars(
    grid: Element, centre: str, count: int, path: Path, notes: list[str]
) -> dict[str, NDArray[Any]]:
    """Return a grid's attributes with the `centre` "Cell" or "Node" as scalar fields (count,).

    A scalar attribute that cannot be read adds a line to `notes`.
    """
    result: dict[str, NDArray[Any]] = {}
    for attribute in grid.iterfind("Attribute"):
        item, name = attribute.find("DataItem"), attribute.get("Name", "")
        if item is None or attribute.get("Center", "Node") != centre:
            continue
        plain = (item.attrib | attribute.attrib).get("ItemType", "Uniform") == "Uniform"
        if plain and math.prod(counts(item, "Dimensions", "0")) in (count, 2 * count, 3 * count):
            result |= scalar_fields(name, _data(item, path), count)
        elif attribute.get("AttributeType", attribute.get("Type", "Scalar")) == "Scalar":
            notes.append(
                f"the field {name!r:.60} is left out: it is no plain array of one value for each "
                f"{centre.lower()}"
            )
    return result
