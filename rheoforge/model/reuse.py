"""Recognising a cut mesh that was made before, so that the operators built on it are used again."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from rheoforge.arrays import Ints
from rheoforge.runtime.mesh.mesh import Mesh

_LAST_CUT: WeakKeyDictionary[Mesh, Mesh] = WeakKeyDictionary()


def reused(given: Mesh, cut: Mesh) -> Mesh:
    """Return the mesh that was last cut from `given` if it equals `cut`, and otherwise `cut`."""
    if last := _LAST_CUT.get(given):
        (data, arrays), (last_data, last_arrays) = cut.to_arrays(), last.to_arrays()
        if data == last_data and all(
            own.tobytes() == last_arrays[name].tobytes() for name, own in arrays.items()
        ):
            return last
    _LAST_CUT[given] = cut
    return cut


def same_faces(mesh: Mesh, faces: Ints, mended: Mesh) -> Ints:
    """Return the numbers that inner faces have in a copy whose boundary faces were split."""
    if mended.n_faces == mesh.n_faces:
        return faces
    before, after = (np.flatnonzero(own.face_cells[:, 1] >= 0) for own in (mesh, mended))
    return np.asarray(after[np.searchsorted(before, faces)])
