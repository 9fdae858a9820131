"""This module detects cells that overlap, and narrow gaps that were probably not meant.

It locates a point on each boundary face, and a point just outside each unnamed one. In a sound mesh
no other cell contains either.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Bools, Ragged, distinct
from rheoforge.errors import InputError
from rheoforge.runtime.mesh.geometry import bounding_boxes, norm, place
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.mesh import Mesh, boundary_faces, unnamed_faces

# How far to look beyond a face, as a fraction of its width. Two separate meshes of one circle, with
# ten edges to a full turn, leave a gap of this size.
_PROBE_DISTANCE = 0.08


def check_boundary(mesh: Mesh, baffles: Bools) -> list[str]:
    """Refuse overlapping cells, and return a warning if unnamed faces border a narrow gap.

    The faces marked in `baffles` (n_faces,) rightly touch another cell, and are skipped.
    """
    outer = boundary_faces(mesh)
    outer = outer[~baffles[outer]]
    unnamed = np.flatnonzero(mask(mesh.n_faces, unnamed_faces(mesh))[outer])
    # Probe the centre of a face's first simplex: a non-convex face may not contain its centroid.
    on_face = mesh.points[mesh.face_simplices[mesh.face_simplex_start[outer]]].mean(axis=1)
    faces, widths = outer[unnamed], mesh.face_measures[outer[unnamed]]
    if mesh.dimension == 3:
        loops = Ragged(mesh.face_start, mesh.face_points).take(faces)
        low, high = bounding_boxes(mesh.points, loops)
        widths = widths / norm(high - low)
    beyond = on_face[unnamed] + _PROBE_DISTANCE * widths[:, None] * mesh.face_normals[faces]
    probe, cell = mesh.locate(np.concatenate([on_face, beyond]))
    own = mesh.face_cells[np.append(outer, faces)[probe], 0]
    probe, cell, own = probe[cell != own], cell[cell != own], own[cell != own]
    if len(probe) and probe[0] < len(outer):
        raise InputError(
            f"cells {own[0]} and {cell[0]} (counted from 0) overlap at "
            f"{place(on_face[probe[0]])}. Parts that touch must be meshed together, as Gmsh's "
            "BooleanFragments arranges"
        )
    if not len(probe):
        return []
    return [
        f"{len(distinct(probe))} boundary faces with no name have other cells just beyond them, "
        f"the first at {place(beyond[probe[0] - len(outer)])}. The gap is a wall; if fluid should "
        "cross it, the parts must be meshed together"
    ]
