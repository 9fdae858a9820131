"""This module reads the polytopal benchmarks' formats, and those of Triangle and TetGen.

The benchmarks use .typ2 in 2D, and FVCA6 or REGN_FACE (.node and .ele) in 3D.
"""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from rheoforge.arrays import Ints, Ragged
from rheoforge.errors import InputError, located
from rheoforge.runtime.mesh.formats.labels import labelled_mesh
from rheoforge.runtime.mesh.formats.numbers import (
    Cursor,
    Tags,
    as_integers,
    contents,
    counted_lists,
    damaged,
    headed_sections,
    nested_lists,
)
from rheoforge.runtime.mesh.raw import (
    Block,
    RawMesh,
    check_indices,
    mesh_of_blocks,
    polygon_blocks,
    polyhedron_block,
)

_SIMPLICES = {(2, 3): "triangle", (2, 6): "triangle", (3, 4): "tet", (3, 10): "tet"}


def _section(sections: list[tuple[str, bytes]], *names: str) -> Cursor:
    """Return a cursor over the first section whose heading starts with one of `names`."""
    for name, text in sections:
        if name.startswith(tuple(choice.lower() for choice in names)):
            return Cursor(text, names[0])
    raise InputError(f"the file is truncated or holds no mesh: it has no {names[0]}")


def _lists(cursor: Cursor) -> Ragged:
    """Read a count and that many lists of indices from 1, and return them counted from 0."""
    count = cursor.count()
    lists = counted_lists(cursor.ints(len(cursor.values) - 1), count, cursor.where)
    return Ragged(lists.start, lists.flat - 1)


def read_typ2(path: Path) -> RawMesh:
    """Read a .typ2 file, which lists vertices and then the corners of each polygon."""
    sections = headed_sections(contents(path))
    points = _section(sections, "Vertices").counted_table(2)
    loops = _lists(_section(sections, "cells", "Control volumes"))
    return mesh_of_blocks(points, polygon_blocks(loops))


def read_fvca6(path: Path) -> RawMesh:
    """Read an FVCA6 file, which lists vertices, the faces of each cell and their corners."""
    data = contents(path)
    sections = headed_sections(data[data.find(b"Number of control volume") :])
    points = _section(sections, "Vertices").counted_table(3)
    cells, faces = (_lists(_section(sections, n)) for n in ("Volumes->faces", "Faces->Vertices"))
    check_indices(cells.flat, len(faces), "a cell refers to face")
    return mesh_of_blocks(points, [polyhedron_block(cells.start, faces.take(cells.flat))])


def _table(path: Path) -> tuple[list[int], Cursor]:
    """Return the integers of the first line, padded with zeros, and a cursor over the rest."""
    line, _, rest = re.sub(rb"#.*", b"", contents(path)).lstrip().partition(b"\n")
    head = Cursor(line, path.name)
    numbers = head.ints(max(len(head.values), 1))
    if numbers.min() < 0:
        raise damaged(path.name, "a count is negative")
    return [*numbers.tolist(), 0, 0, 0], Cursor(rest, path.name)


def read_node_ele(path: Path) -> RawMesh:
    """Read a pair of .node and .ele files, with the markers of any .edge or .face file."""
    (count, dimension, n_attributes, marked, *_), cursor = _table(path.with_suffix(".node"))
    if dimension not in (2, 3):
        raise damaged(cursor.where, "the dimension must be 2 or 3")
    tags, table = cursor.tagged(count, dimension + n_attributes + marked)
    cursor.require_end()
    nodes, points = Tags(tags, "node"), table[:, :dimension]
    (count, size, n_attributes, *_), cursor = _table(path.with_suffix(".ele"))
    if not size and dimension == 3:  # REGN_FACE: each cell lists its faces
        start, sides = nested_lists(cursor.ints(len(cursor.values)), count, cursor.where, 1)
        sides = Ragged(sides.start, nodes.positions(sides.flat))
        return mesh_of_blocks(points, [polyhedron_block(start, sides)])
    if (dimension, size) not in _SIMPLICES:
        raise damaged(cursor.where, f"a {dimension}D element cannot have {size} nodes")
    _, table = cursor.tagged(count, size + n_attributes)
    cursor.require_end()
    corners = nodes.positions(as_integers(table[:, : dimension + 1], cursor.where))
    blocks = [Block(_SIMPLICES[dimension, size], corners, np.arange(count))]
    labels = table[:, size] if n_attributes else np.zeros(count)
    markers = path.with_suffix(".edge" if dimension == 2 else ".face")
    if markers.is_file():
        with located(markers):
            faces, marks = _marked_faces(markers, nodes, dimension)
        kind = "line" if dimension == 2 else "triangle"
        blocks.append(Block(kind, faces, count + np.arange(len(faces))))
        labels = np.append(labels, marks)
    return labelled_mesh(points, blocks, {"region": labels}, {})


def _marked_faces(path: Path, nodes: Tags, dimension: int) -> tuple[Ints, Ints]:
    """Return the corners (n, dim) and markers (n,) of the faces whose marker is not 0."""
    (count, marked, *_), cursor = _table(path)
    width = max(len(cursor.values) // max(count, 1), dimension + 2) if marked else dimension + 2
    table = cursor.ints(count * width * (marked > 0)).reshape(-1, width)
    marks = table[:, 7 if width in (8, 10) else dimension + 1]  # after any mid-edge nodes
    return nodes.positions(table[marks != 0, 1 : dimension + 1]), marks[marks != 0]
