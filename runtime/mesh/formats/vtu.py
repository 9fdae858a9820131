"""This module reads VTK's unstructured grids (.vtu, or .pvtu with its pieces) and surfaces (.vtp).

meshio is not used, because it loses pieces and cannot mix polyhedra with other cells.
"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from rheoforge.arrays import Ints, Ragged, starts
from rheoforge.errors import InputError, located
from rheoforge.runtime.mesh.formats.grids import Grid, merged
from rheoforge.runtime.mesh.formats.markup import child, counts
from rheoforge.runtime.mesh.formats.numbers import as_integers, contents, damaged, nested_lists
from rheoforge.runtime.mesh.formats.vtk_arrays import TYPES, VtkFile
from rheoforge.runtime.mesh.formats.vtk_cells import POLYHEDRON, vtk_blocks
from rheoforge.runtime.mesh.formats.vtu_names import written_mesh
from rheoforge.runtime.mesh.raw import (
    Block,
    RawMesh,
    check_indices,
    polyhedron_block,
    scalar_fields,
)

_POLY = {"Polys": 7, "Lines": 3}  # the sections of PolyData, and the VTK types of their cells


def read(path: Path) -> RawMesh:
    """Read a .vtu, .pvtu or .vtp file, joining its pieces and dropping ghost cells."""
    file = VtkFile(contents(path))
    grid = _grid(file, path)
    return written_mesh(file, grid) or grid.raw_mesh()


def grids(path: Path) -> list[Grid]:
    """Return the file's elements, as a list of one grid."""
    return [_grid(VtkFile(contents(path)), path)]


def _grid(file: VtkFile, path: Path) -> Grid:
    if file.root.get("type") == "PUnstructuredGrid":
        pieces = []
        for item in file.root.iterfind("*/Piece"):
            source = path.parent / item.get("Source", "")
            with located(source):
                pieces += _pieces(VtkFile(contents(source)))
    else:
        pieces = _pieces(file)
    if not pieces:
        raise InputError("the file has no cells")
    grid = merged(pieces)
    if "vtkGhostType" in grid.cell_data:  # copies of the cells of other pieces
        own = grid.cell_data["vtkGhostType"] % 2 == 0
        grid = replace(grid, blocks=[_only(block, own[block.positions]) for block in grid.blocks])
    return grid


def _only(block: Block, kept: NDArray[np.bool_]) -> Block:
    """Return the block with only the elements that `kept` marks."""
    block = replace(block, positions=block.positions[kept])
    if block.polyhedra is None:
        return replace(block, nodes=block.nodes[kept])
    return replace(block, polyhedra=block.polyhedra.take(np.flatnonzero(kept)))


def _pieces(file: VtkFile) -> list[Grid]:
    if (kind := file.root.get("type")) not in ("UnstructuredGrid", "PolyData"):
        raise InputError(
            f"VTK's {kind!r:.40} is not supported; save it as an unstructured grid (.vtu), "
            "which ParaView's Append Datasets filter makes"
        )
    pieces = file.root.iterfind(f"{kind}/Piece")
    return [_piece(file, piece, n) for piece in pieces if (n := _cell_count(piece, kind))]


def _cell_count(piece: Element, kind: str) -> int:
    """Return the number of a piece's cells. Those of PolyData must be all polygons or all lines."""
    if kind == "UnstructuredGrid":
        return counts(piece, "NumberOfCells")[0]
    sizes = {tag: counts(piece, f"NumberOf{tag}", "0")[0] for tag in ("Verts", "Strips", *_POLY)}
    if sum(sizes.values()) not in (sizes["Polys"], sizes["Lines"]):
        raise InputError(
            "PolyData is read only if it is all polygons or all lines; save it as an unstructured "
            "grid (.vtu), which ParaView's Append Datasets filter makes"
        )
    return sum(sizes.values())


def _piece(file: VtkFile, piece: Element, n_cells: int) -> Grid:
    """Read the points, cells and data of one <Piece>."""
    n_points = counts(piece, "NumberOfPoints")[0]
    item = child(piece, "Points/DataArray")
    points, width = file.array(item), counts(item, "NumberOfComponents", "3")[0]
    if width not in (2, 3) or len(points) != width * n_points:
        raise damaged("<Points>", f"it does not hold {n_points} points")
    points = np.pad(points.reshape(-1, width).astype(np.float64), ((0, 0), (0, 3 - width)))
    tag = next((tag for tag in _POLY if counts(piece, f"NumberOf{tag}", "0")[0]), "Cells")
    items = {item.get("Name"): item for item in child(piece, tag)}

    def indices(name: str, count: int | None = None) -> Ints:
        if name not in items:
            raise damaged("<Cells>", f"it has no array {name!r}")
        values = as_integers(file.array(items[name]), f"array {name!r}")
        if count not in (None, len(values)):
            raise damaged(f"array {name!r}", f"it does not have {count} entries")
        return values

    def lists(name: str, ends: str, count: int | None = None) -> Ragged:
        flat, start = indices(name), np.append(0, indices(ends, count))
        if (start[1:] < start[:-1]).any() or start[-1] != len(flat):
            raise damaged(f"array {ends!r}", f"it does not cut up {name!r}")
        return Ragged(start, flat)

    cells = lists("connectivity", "offsets", n_cells)
    types = np.full(n_cells, _POLY[tag]) if tag in _POLY else indices("types", n_cells)
    check_indices(cells.flat, n_points, "a cell refers to point")
    blocks = vtk_blocks(cells, types)
    if len(general := np.flatnonzero(types == POLYHEDRON)):
        if "faces" in items:
            start, sides = nested_lists(indices("faces"), len(general), "array 'faces'")
        else:  # since VTK 9.4
            faces = lists("face_connectivity", "face_offsets")
            chosen = lists("polyhedron_to_faces", "polyhedron_offsets", n_cells).take(general)
            check_indices(chosen.flat, len(faces), "a cell refers to face")
            start, sides = starts(chosen.sizes), faces.take(chosen.flat)
        check_indices(sides.flat, n_points, "a face refers to point")
        blocks.append(polyhedron_block(start, sides, general))
    cell_data = _scalars(file, piece, "CellData", n_cells)
    return Grid(points, blocks, cell_data, _scalars(file, piece, "PointData", n_points))


def _scalars(file: VtkFile, piece: Element, tag: str, count: int) -> dict[str, NDArray[Any]]:
    """Return the arrays of a piece's <CellData> or <PointData> as scalar fields (count,)."""
    result: dict[str, NDArray[Any]] = {}
    for item in piece.iterfind(f"{tag}/DataArray"):
        width = item.get("NumberOfComponents") or "1"
        if item.get("type") in TYPES and width in ("1", "2", "3"):
            name, values = item.get("Name", ""), file.array(item)
            if len(values) != count * int(width):
                raise damaged(f"array {name!r:.60}", f"it does not have {count} entries")
            result |= scalar_fields(name, values, count)
    return result
