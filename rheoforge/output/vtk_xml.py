"""VTK's XML files of unstructured grids."""

from __future__ import annotations

import os
from binascii import b2a_base64
from collections.abc import Mapping
from html import escape
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rheoforge.arrays import Floats, Ints, Ragged
from rheoforge.files import writing

_KINDS = {"f8": "Float64", "i8": "Int64", "i4": "Int32", "u1": "UInt8"}
_CHUNK = 3 << 20  # a multiple of 3, so that the encoded chunks join

Arrays = Mapping[str, NDArray[Any]]


class Grid(NamedTuple):
    """Points, and cells that each have a row of `connectivity` and one of VTK's `shapes`."""

    points: Floats
    start: Ints
    connectivity: Ints
    shapes: NDArray[Any]
    faces: Ragged | None = None  # VTK's stream of each cell's faces, empty but for polyhedra


def in_space(vectors: Floats) -> Floats:
    """Pad vectors to the three components that VTK expects."""
    result = np.zeros((len(vectors), 3))
    result[:, : vectors.shape[1]] = vectors
    return result


def write_grid(
    path: str | os.PathLike[str],
    grid: Grid,
    points: Arrays,
    cells: Arrays,
    extras: Arrays,
    remark: str = "",
) -> None:
    """Write a grid with arrays on its `points` and `cells`, and `extras` that belong to neither."""
    index = np.int32 if len(grid.connectivity) < 2**31 else np.int64
    topology = {
        "connectivity": grid.connectivity.astype(index),
        "offsets": grid.start[1:].astype(index),
        "types": grid.shapes.astype(np.uint8),
    }
    if faces := grid.faces:
        topology |= {"faces": faces.flat, "faceoffsets": np.where(faces.sizes, faces.start[1:], -1)}
    with writing(path, (".vtu",)) as draft, open(draft, "wb") as file:
        file.write(b'<?xml version="1.0"?>\n')
        if remark:
            file.write(f"<!-- {remark} -->\n".encode())
        file.write(
            b'<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
            b'header_type="UInt64">\n<UnstructuredGrid>\n'
        )
        _section(file, "FieldData", extras)
        sizes = len(grid.points), len(grid.shapes)
        file.write(b'<Piece NumberOfPoints="%d" NumberOfCells="%d">\n' % sizes)
        _section(file, "PointData", points)
        _section(file, "CellData", cells)
        _section(file, "Points", {"Points": in_space(grid.points)})
        _section(file, "Cells", topology)
        file.write(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def declared(name: str, array: NDArray[Any]) -> str:
    """Return the attributes that give an array's type, name and width."""
    shape = f' NumberOfComponents="{array.shape[1]}"' if array.ndim == 2 else ""
    return f'type="{_KINDS[array.dtype.str[1:]]}" Name="{escape(name)}"{shape}'


def _section(file: BinaryIO, tag: str, arrays: Arrays) -> None:
    """Write arrays under one tag. Their names must be printable."""
    file.write(f"<{tag}>\n".encode())
    for name, array in arrays.items():
        file.write(
            f"<DataArray {declared(name, array)} "
            f'NumberOfTuples="{len(array)}" format="binary">\n'.encode()
        )
        data = np.ascontiguousarray(array, array.dtype.newbyteorder("<")).ravel().view(np.uint8)
        # The length and the data are one encoded stream: nine bytes make the first whole groups.
        file.write(b2a_base64(len(data).to_bytes(8, "little") + data[:1].tobytes(), newline=False))
        for first in range(1, len(data), _CHUNK):
            file.write(b2a_base64(data[first : first + _CHUNK].data, newline=False))
        file.write(b"\n</DataArray>\n")
    file.write(f"</{tag}>\n".encode())
