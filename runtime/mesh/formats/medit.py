"""Medit's text files, as Gmsh, Mmg and FreeFEM write them."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from rheoforge.arrays import joined
from rheoforge.errors import InputError
from rheoforge.runtime.mesh.draft import Block, Draft
from rheoforge.runtime.mesh.formats.labels import labelled_draft
from rheoforge.runtime.mesh.formats.numbers import Cursor, contents, headed_sections, truncated

# Kind, order and number of nodes.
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


def read(path: Path) -> Draft:
    found = headed_sections(re.sub(rb'#.*|".*"', b"", contents(path)))
    sections = dict(found)
    for name in ("Dimension", "Vertices"):
        if name.lower() not in sections:
            raise InputError(f"the file is truncated or holds no mesh: it has no {name}")
    dimension = Cursor(sections["dimension"], "Dimension").ints(1)[0]
    if dimension not in (2, 3):
        raise InputError(f"the Dimension is {dimension}, and must be 2 or 3")
    cursor = Cursor(sections["vertices"], "Vertices")
    points = cursor.floats(cursor.count() * (dimension + 1)).reshape(-1, dimension + 1)[:, :-1]
    cursor.require_end()
    blocks, labels, total = [], [], 0
    for name, text in found:
        if name in _ELEMENTS:
            kind, order, size = _ELEMENTS[name]
            cursor = Cursor(text, name.capitalize(), dtype=np.int64)
            table = cursor.ints(cursor.count() * (size + 1)).reshape(-1, size + 1)
            cursor.require_end()
            blocks.append(Block(kind, table[:, :-1] - 1, total + np.arange(len(table)), order))
            labels.append(table[:, -1])
            total += len(table)
        elif re.fullmatch(r"(tri|quad|tet|pyr|pri|hex)[a-z]*[pq]\d|poly(gons|hedra)\w*", name):
            raise InputError(f"Medit's {name!r:.40} are not supported")
    if not blocks:
        raise truncated("the elements")
    draft = labelled_draft(points, blocks, {"medit:ref": joined(labels)}, {})
    if "end" not in sections:
        draft.notes.append("the file has no End, so it may be truncated")
    return draft
