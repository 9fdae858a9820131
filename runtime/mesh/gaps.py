"""This module estimates how far the faces of a mesh lie from the walls that they stand for.

A face's gap is the mean, over the face, of the distance along its normal to the true wall. The
error estimate needs it in every run, so the modules that do the work are imported only if a wall
may be round.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats, Ints, distinct
from rheoforge.runtime.mesh.mesh import Mesh, boundary_faces


def wall_gaps(mesh: Mesh, faces: Ints) -> tuple[Floats, Floats]:
    """Return the gap (n,) of each of the boundary `faces`, and the size (n,) of the doubt in it.

    A gap is positive where the true fluid extends beyond the face.
    """
    return _gaps(mesh, faces, boundary_faces(mesh))


def inner_gaps(mesh: Mesh, faces: Ints) -> tuple[Floats, Floats]:
    """Return the same as `wall_gaps` for `faces` between regions, signed by their normals."""
    from rheoforge.runtime.mesh.facets import wall_faces

    walls = wall_faces(mesh)
    return _gaps(mesh, faces, distinct(np.append(walls[mesh.face_cells[walls, 1] >= 0], faces)))


def _gaps(mesh: Mesh, faces: Ints, walls: Ints) -> tuple[Floats, Floats]:
    """Return the gaps and doubts of `faces`, which are among the faces of the whole `walls`."""
    is_along_axis = abs(mesh.face_normals[walls]).max(axis=1) > 1 - 1e-12
    if not len(faces) or (mesh.order == 1 and is_along_axis.all()):
        return np.zeros(len(faces)), np.zeros(len(faces))
    from rheoforge.runtime.mesh.bending import stretches
    from rheoforge.runtime.mesh.facets import facets_of

    facets, face = facets_of(mesh, walls)
    if mesh.order == 1:
        from rheoforge.runtime.mesh.flat_gaps import flat_gaps

        gaps, doubts = flat_gaps(mesh, facets, face)
    else:
        from rheoforge.runtime.mesh.kinks import curved_gaps

        gaps, doubts = curved_gaps(mesh, walls)
    sizes = stretches(mesh.points[facets[:, 1:]] - mesh.points[facets[:, :1]])
    total, gap, doubt = (np.bincount(face, sizes * own)[faces] for own in (1, gaps, doubts))
    return gap / total, doubt / total
