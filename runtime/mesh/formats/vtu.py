"""This module reads VTK's unstructured grids: a .vtu file, or a .pvtu file with its pieces.

meshio is not used, because it loses pieces and cannot mix polyhedra with other cells.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from rheoforge.arrays import Floats, Ints, Ragged, starts
from rheoforge.errors import InputError, located
from rheoforge.runtime.mesh.formats.labels import labelled_mesh
from rheoforge.runtime.mesh.formats.markup import child, counts
from rheoforge.runtime.mesh.formats.numbers import as_integers, contents, damaged, nested_lists
from rheoforge.runtime.mesh.formats.vtk_arrays import TYPES, VtkFile
from rheoforge.runtime.mesh.formats.vtk_cells import POLYHEDRON, vtk_blocks
from rheoforge.runtime.mesh.raw import (
    Block,
    RawMesh,
    check_indices,
    polyhedron_block,
    scalar_fields,
)


@dataclass(frozen=True, eq=False)
class _Piece:
    """This holds one <Piece> of a grid, with its points and cells counted from 0."""

    points: Floats
    blocks: list[Block]
    n_cells: int
    cell_data: dict[str, NDArray[Any]]
    point_data: dict[str, NDArray[Any]]


def read(path: Path) -> RawMesh:
    """Read a .vtu or .pvtu file, joining its pieces and dropping ghost cells."""
    file = VtkFile(contents(path))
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
    blocks, n_points, n_cells = [], 0, 0
    for piece in pieces:
        blocks += [_shifted(block, n_points, n_cells) for block in piece.blocks]
        n_points, n_cells = n_points + len(piece.points), n_cells + piece.n_cells
    cell_data = _joined([piece.cell_data for piece in pieces])
    if "vtkGhostType" in cell_data:  # copies of the cells of other pieces
        blocks = [_only(b, cell_data["vtkGhostType"][b.positions] % 2 == 0) for b in blocks]
    points = np.concatenate([piece.points for piece in pieces])
    return labelled_mesh(points, blocks, cell_data, _joined([p.point_data for p in pieces]))


def _shifted(block: Block, points: int, cells: int) -> Block:
    """Return the block with offsets added to its point indices and its positions."""
    if (polyhedra := block.polyhedra) is not None:
        sides = Ragged(polyhedra.sides.start, polyhedra.sides.flat + points)
        polyhedra = replace(polyhedra, sides=sides)
    return Block(block.kind, block.nodes + points, block.positions + cells, block.order, polyhedra)


def _only(block: Block, kept: NDArray[np.bool_]) -> Block:
    """Return the block with only the elements that `kept` marks."""
    block = replace(block, positions=block.positions[kept])
    if block.polyhedra is None:
        return replace(block, nodes=block.nodes[kept])
    return replace(block, polyhedra=block.polyhedra.take(np.flatnonzero(kept)))


def _joined(tables: list[dict[str, NDArray[Any]]]) -> dict[str, NDArray[Any]]:
    """Concatenate the arrays that all the pieces have."""
    names = [name for name in tables[0] if all(name in table for table in tables)]
    return {name: np.concatenate([table[name] for table in tables]) for name in names}


def _pieces(file: VtkFile) -> list[_Piece]:
    if (kind := file.root.get("type")) != "UnstructuredGrid":
        raise InputError(
            f"VTK's {kind!r:.40} is not supported; save it as an unstructured grid (.vtu), "
            "which ParaView's Append Datasets filter makes"
        )
    pieces = file.root.iterfind("UnstructuredGrid/Piece")
    return [_piece(file, piece) for piece in pieces if counts(piece, "NumberOfCells")[0]]


def _piece(file: VtkFile, piece: Element) -> _Piece:
    """Read the points, cells and data of one <Piece>."""
    n_points, n_cells = (counts(piece, f"NumberOf{what}")[0] for what in ("Points", "Cells"))
    item = child(piece, "Points/DataArray")
    points, width = file.array(item), counts(item, "NumberOfComponents", "3")[0]
    if width not in (2, 3) or len(points) != width * n_points:
        raise damaged("<Points>", f"it does not hold {n_points} points")
    points = np.pad(points.reshape(-1, width).astype(np.float64), ((0, 0), (0, 3 - width)))
    items = {item.get("Name"): item for item in child(piece, "Cells")}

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

    cells, types = lists("connectivity", "offsets", n_cells), indices("types", n_cells)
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
    return _Piece(points, blocks, n_cells, cell_data, _scalars(file, piece, "PointData", n_points))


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
