"""Recognising a cut mesh that was made before, so that the operators built on it are used again."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from rheoforge.arrays import Ints, owners, take_rows
from rheoforge.runtime.mesh.mesh import Mesh

_LAST_CUT: WeakKeyDictionary[Mesh, dict[str, Mesh]] = WeakKeyDictionary()


def reused(given: Mesh, cut: Mesh, kind: str = "whole") -> Mesh:
    """Return the last mesh of this `kind` cut from `given` if it equals `cut`, or else `cut`."""
    if last := _LAST_CUT.setdefault(given, {}).get(kind):
        (data, arrays), (last_data, last_arrays) = cut.to_arrays(), last.to_arrays()
        if data == last_data and all(
            own.tobytes() == last_arrays[name].tobytes() for name, own in arrays.items()
        ):
            return last
    _LAST_CUT[given][kind] = cut
    return cut


def same_faces(mesh: Mesh, faces: Ints, mended: Mesh) -> Ints:
    """Return the numbers that inner faces have in a copy of the same cells with other faces."""
    if mended.n_faces == mesh.n_faces and np.array_equal(mended.face_cells, mesh.face_cells):
        return faces
    start, slots = take_rows(mended.cell_start, mesh.face_cells[faces, 0])
    rows, found = owners(start), mended.cell_faces[slots]
    distances = np.linalg.norm(mended.face_centres[found] - mesh.face_centres[faces[rows]], axis=1)
    return np.asarray(found[np.lexsort((distances, rows))[start[:-1]]])
