"""This module reads Medit's text files (.mesh), as Gmsh, Mmg and FreeFEM write them."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from rheoforge.arrays import joined
from rheoforge.errors import InputError
from rheoforge.runtime.mesh.formats.labels import labelled_mesh
from rheoforge.runtime.mesh.formats.numbers import Cursor, contents, headed_sections, truncated
from rheoforge.runtime.mesh.raw import Block, RawMesh

# Each keyword's kind of element, order and number of nodes.
_ELEMENTS = {
    "edges": ("line", 1, 2),
    "edgesp2": ("line", 2, 3),
    "triangles": ("triangle", 1, 3),
    "trianglesp2": ("triangle", 2, 6),
    "quadrilaterals": ("quad", 1, 4),
    "quadrangles": ("quad", 1, 4),
    "quadrilateralsq2": ("quad", 2, 9),
    "tetrahedra": ("tet", 1, 4),
    "tetrahedrap2": ("tet", 2, 10),
    "pyramids": ("pyramid", 1, 5),
    "prisms": ("prism", 1, 6),
    "pentahedra": ("prism", 1, 6),
    "hexahedra": ("hex", 1, 8),
    "hexaedra": ("hex", 1, 8),
    "hexahedraq2": ("hex", 2, 27),
}


def read(path: Path) -> RawMesh:
    """Read a Medit text file. The elements' reference numbers become the names of groups."""
    found = headed_sections(re.sub(rb'#.*|".*"', b"", contents(path)))
    sections = dict(found)
    for name in ("Dimension", "Vertices"):
        if name.lower() not in sections:
            raise InputError(f"the file is truncated or holds no mesh: it has no {name}")
    dimension = Cursor(sections["dimension"], "Dimension").ints(1)[0]
    if dimension not in (2, 3):
        raise InputError(f"the Dimension is {dimension}, and must be 2 or 3")
    points = Cursor(sections["vertices"], "Vertices").counted_table(dimension + 1)[:, :-1]
    blocks, labels, total = [], [], 0
    for name, text in found:
        if name in _ELEMENTS:
            kind, order, size = _ELEMENTS[name]
            table = Cursor(text, name.capitalize(), dtype=np.int64).counted_table(size + 1)
            blocks.append(Block(kind, table[:, :-1] - 1, total + np.arange(len(table)), order))
            labels.append(table[:, -1])
            total += len(table)
        elif re.fullmatch(r"(tri|quad|tet|pyr|pri|hex)[a-z]*[pq]\d|poly(gons|hedra)\w*", name):
            raise InputError(f"Medit's {name!r:.40} are not supported")
    if not blocks:
        raise truncated("the elements")
    raw = labelled_mesh(points, blocks, {"medit:ref": joined(labels)}, {})
    if "end" not in sections:
        raw.notes.append("the file has no End, so it may be truncated")
    return raw
