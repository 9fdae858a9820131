"""VTK's XML files of unstructured grids, which ParaView opens."""

from __future__ import annotations

import os
from binascii import b2a_base64
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rheoforge.arrays import Floats, Ints, starts, take_rows
from rheoforge.files import writing
from rheoforge.results.sampling import every_field
from rheoforge.results.subdivision import affordable_level, subdivide

if TYPE_CHECKING:
    from rheoforge.runtime.mesh.mesh import Mesh
    from rheoforge.solution import Solution

_MOST_POINTS = 2_000_000  # about 300 MB of file
_LINE, _POLYGON = 3, 7
_SHAPES = {(2, 3): 5, (2, 4): 9, (3, 4): 10, (3, 8): 12}  # by dimension and corners
_KINDS = {"f8": "Float64", "i8": "Int64", "i4": "Int32", "u1": "UInt8"}
_CHUNK = 3 << 20  # a multiple of 3, so that the encoded chunks join

Arrays = Mapping[str, NDArray[Any]]


class _Grid(NamedTuple):
    points: Floats
    start: Ints
    connectivity: Ints
    shapes: NDArray[Any]


def write_vtu(solution: Solution, path: str | os.PathLike[str]) -> None:
    """Write the fields, with each cell cut as often as the velocity's degree asks."""
    _write(path, solution, *_sampled(solution, solution.mesh, np.arange(solution.mesh.n_cells)))


def write_piece(solution: Solution, path: Path, part: Mesh, cells: Ints) -> dict[str, list[str]]:
    """Write `part`, which is those `cells` of the mesh. Returns how its arrays are declared."""
    grid, on_points, on_cells = _sampled(solution, part, cells)
    _write(path, solution, grid, on_points, on_cells)
    points = {"Points": np.zeros((0, 3))}
    sections = {"PointData": on_points, "CellData": on_cells, "Points": points}
    return {tag: list(map(_declared, own, own.values())) for tag, own in sections.items()}


def _sampled(solution: Solution, part: Mesh, numbers: Ints) -> tuple[_Grid, Arrays, Arrays]:
    mesh = solution.mesh
    blocks = subdivide(part, affordable_level(part, solution.degree + 1, _MOST_POINTS))
    points = np.concatenate([block.points for block in blocks])
    cells = numbers[np.concatenate([block.cells for block in blocks])]
    first = starts(np.array([len(block.points) for block in blocks]))
    corners = np.concatenate([block.corners.ravel() + first[i] for i, block in enumerate(blocks)])
    counts, widths = zip(*(block.corners.shape for block in blocks), strict=True)
    shapes = np.repeat([_SHAPES[mesh.dimension, width] for width in widths], counts)
    grid = _Grid(points, starts(np.repeat(widths, counts)), corners, shapes)
    # Sampled just inside, so that a formula which jumps on a face takes this cell's side.
    fields = every_field(solution, cells, points + 1e-11 * (mesh.cell_centres[cells] - points))
    fields["velocity"] = _in_space(fields["velocity"])
    return grid, fields, {"cell": cells[corners[grid.start[:-1]]]}


def write_wall_vtu(solution: Solution, path: str | os.PathLike[str]) -> None:
    """Write the boundary faces, with the shear stress on each."""
    mesh = solution.mesh
    faces, traction = solution.wall_stress()
    start, entries = take_rows(mesh.face_start, faces)
    used, corners = np.unique(mesh.face_points[entries], return_inverse=True)
    shapes = np.full(len(faces), _LINE if mesh.dimension == 2 else _POLYGON)
    grid = _Grid(mesh.points[used], start, corners, shapes)
    _write(path, solution, grid, {}, {"wall_shear_stress": _in_space(traction), "face": faces})


def _in_space(vectors: Floats) -> Floats:
    result = np.zeros((len(vectors), 3))
    result[:, : vectors.shape[1]] = vectors
    return result


def _write(
    path: str | os.PathLike[str], solution: Solution, grid: _Grid, points: Arrays, cells: Arrays
) -> None:
    index = np.int32 if len(grid.connectivity) < 2**31 else np.int64
    topology = {
        "connectivity": grid.connectivity.astype(index),
        "offsets": grid.start[1:].astype(index),
        "types": grid.shapes.astype(np.uint8),
    }
    with writing(path, (".vtu",)) as draft, open(draft, "wb") as file:
        file.write(b'<?xml version="1.0"?>\n')
        if not solution.converged:
            file.write(b"<!-- NOT CONVERGED: this is the last iterate, not a solution -->\n")
        file.write(
            b'<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
            b'header_type="UInt64">\n<UnstructuredGrid>\n'
        )
        _section(file, "FieldData", {"converged": np.array([solution.converged], dtype=np.uint8)})
        sizes = len(grid.points), len(grid.shapes)
        file.write(b'<Piece NumberOfPoints="%d" NumberOfCells="%d">\n' % sizes)
        _section(file, "PointData", points)
        _section(file, "CellData", cells)
        _section(file, "Points", {"Points": _in_space(grid.points)})
        _section(file, "Cells", topology)
        file.write(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def _declared(name: str, array: NDArray[Any]) -> str:
    shape = f' NumberOfComponents="{array.shape[1]}"' if array.ndim == 2 else ""
    return f'type="{_KINDS[array.dtype.str[1:]]}" Name="{name}"{shape}'


def _section(file: BinaryIO, tag: str, arrays: Arrays) -> None:
    """The names of `arrays` are the program's own, so they need no escaping."""
    file.write(f"<{tag}>\n".encode())
    for name, array in arrays.items():
        file.write(
            f"<DataArray {_declared(name, array)} "
            f'NumberOfTuples="{len(array)}" format="binary">\n'.encode()
        )
        data = np.ascontiguousarray(array, array.dtype.newbyteorder("<")).ravel().view(np.uint8)
        # The length and the data are one encoded stream: nine bytes make the first whole groups.
        file.write(b2a_base64(len(data).to_bytes(8, "little") + data[:1].tobytes(), newline=False))
        for first in range(1, len(data), _CHUNK):
            file.write(b2a_base64(data[first : first + _CHUNK].data, newline=False))
        file.write(b"\n</DataArray>\n")
    file.write(f"</{tag}>\n".encode())
