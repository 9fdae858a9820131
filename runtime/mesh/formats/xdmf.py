"""This module reads XDMF files, whose data may be in the XML, in HDF5 or in raw binary files.

meshio is not used, because it refuses the files of DOLFINx, which hold a grid for each set of tags.
"""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from rheoforge.arrays import Ints, Ragged, joined, look_up, ranks, starts
from rheoforge.errors import InputError
from rheoforge.runtime.mesh.formats.labels import groups_of, labelled_mesh
from rheoforge.runtime.mesh.formats.markup import child, counts, document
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
from rheoforge.runtime.mesh.formats.vtk_cells import POLYHEDRON, vtk_block, vtk_blocks
from rheoforge.runtime.mesh.limits import require_memory
from rheoforge.runtime.mesh.raw import (
    Block,
    RawMesh,
    check_indices,
    polyhedron_block,
    scalar_fields,
)
from rheoforge.runtime.mesh.topology import set_hashes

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
    """Read an XDMF file. Its first grid is the mesh, and later ones add fields or tags."""
    root = document(contents(path))
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    if not grids:
        raise InputError("the file has no <Grid> with a <Topology>")
    for collection in root.iterfind(".//Grid[@CollectionType='Spatial']"):
        if len(collection.findall("Grid/Topology")) > 1:
            raise InputError("a spatial collection of grids is not supported; save it as one grid")
    geometry = child(grids[0], "Geometry")
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if kind not in ("XY", "XYZ", "X_Y", "X_Y_Z"):
        raise InputError(f"XDMF's geometry {kind!r:.40} is not supported")
    columns = [_data(item, path) for item in geometry.findall("DataItem")]
    width = len(kind.replace("_", ""))
    if len(columns) == 1 and not len(columns[0]) % width:
        points = columns[0].reshape(-1, width)
    elif len(columns) == width and len({len(column) for column in columns}) == 1:
        points = np.column_stack(columns)
    else:
        raise damaged("<Geometry>", f"it does not hold points of {width} coordinates")
    blocks = _blocks(grids[0], path)
    n_cells = sum(len(block.positions) for block in blocks)
    cell_data: dict[str, NDArray[Any]] = {}
    point_data: dict[str, NDArray[Any]] = {}
    for grid in root.iter("Grid"):  # time steps borrow the first grid's mesh; a later one wins
        if grid is grids[0] or grid not in grids:
            cell_data |= _scalars(grid, "Cell", n_cells, path)
            point_data |= _scalars(grid, "Node", len(points), path)
    raw = labelled_mesh(points, blocks, cell_data, point_data)
    for grid in grids[1:]:
        if grid.find("Time") is None:
            _add_tags(raw, blocks, grid, path)
    return raw


def _data(item: Element, path: Path) -> NDArray[Any]:
    """Return the numbers of a <DataItem> as a flat array."""
    if item.get("Reference") or item.get("ItemType", "Uniform") != "Uniform":
        raise InputError("a <DataItem> that refers to others is not supported")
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


def _blocks(grid: Element, path: Path) -> list[Block]:
    """Return the elements of a grid's <Topology>."""
    topology = child(grid, "Topology")
    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    types = [entry for entry in _TYPES if name in entry[3].split() and entry[1] != POLYHEDRON]
    if not types and name != "mixed":
        raise InputError(f"XDMF's topology {name!r:.40} is not supported")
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


def _scalars(grid: Element, centre: str, count: int, path: Path) -> dict[str, NDArray[Any]]:
    """Return a grid's attributes with the `centre` "Cell" or "Node" as scalar fields (count,)."""
    result: dict[str, NDArray[Any]] = {}
    for attribute in grid.iterfind("Attribute"):
        item = attribute.find("DataItem")
        if item is None or attribute.get("Center", "Node") != centre:
            continue
        plain = (item.attrib | attribute.attrib).get("ItemType", "Uniform") == "Uniform"
        if plain and math.prod(counts(item, "Dimensions", "0")) in (count, 2 * count, 3 * count):
            result |= scalar_fields(attribute.get("Name", ""), _data(item, path), count)
    return result


def _add_tags(raw: RawMesh, cells: list[Block], grid: Element, path: Path) -> None:
    """Add to the raw mesh the groups of a later grid, which labels some faces or cells."""
    blocks = _blocks(grid, path)
    labels = _scalars(grid, "Cell", sum(len(block.positions) for block in blocks), path)
    for block in blocks if labels else ():
        check_indices(block.nodes, len(raw.points), "a tagged element refers to point")
        rows, listed = np.arange(len(block.positions)), Ragged.of_table(block.corners)
        for name, members in groups_of([*labels.values()][0][block.positions], rows).items():
            chosen = listed.take(members)
            if block.dimension == raw.dimension - 1:
                raw.facets[name] = Ragged.join([chosen, raw.facets.get(name, chosen)])
            elif block.dimension == raw.dimension:
                found = _cell_numbers(cells, raw.dimension, chosen)
                raw.regions[name] = np.append(found, raw.regions.get(name, found))


def _cell_numbers(blocks: list[Block], dimension: int, wanted: Ragged) -> Ints:
    """Return the indices of the cells that have the `wanted` corners."""
    cells = [block for block in blocks if block.dimension == dimension]
    positions = joined([block.positions for block in cells])
    plain = [block for block in cells if block.polyhedra is None]
    keys = joined([set_hashes(Ragged.of_table(block.corners)) for block in plain])
    found = look_up(keys, set_hashes(wanted))
    if found.min() < 0:
        raise InputError("a later <Grid> tags cells that the first one does not have")
    return np.searchsorted(np.sort(positions), joined([block.positions for block in plain])[found])
