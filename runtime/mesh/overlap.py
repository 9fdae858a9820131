"""Checking that a mesh's boundary is a true one, with no cells on it or just beyond it."""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Bools, Ragged, distinct, joined
from rheoforge.errors import InputError
from rheoforge.runtime.mesh.geometry import bounding_boxes, norm, place
from rheoforge.runtime.mesh.mesh import Mesh

# Of a face's width: the gap that two meshes of one curve leave, at ten edges to a full turn.
_NARROW = 0.08


def check_boundary(mesh: Mesh, thin_walls: Bools) -> list[str]:
    """Refuse cells that overlap. Gives a note if nameless faces have a narrow gap between them."""
    outer = np.flatnonzero((mesh.face_cells[:, 1] < 0) & ~thin_walls)
    nameless = np.ones(mesh.n_faces, dtype=bool)
    nameless[joined(list(mesh.boundaries.values()))] = False
    bare = np.flatnonzero(nameless[outer])
    # A face that is not convex may not hold its own centre.
    spots = mesh.points[mesh.face_simplices[mesh.face_simplex_start[outer]]].mean(axis=1)
    faces, widths = outer[bare], mesh.face_measures[outer[bare]]
    if mesh.dimension == 3:
        low, high = bounding_boxes(
            mesh.points, Ragged(mesh.face_start, mesh.face_points).take(faces)
        )
        widths = widths / norm(high - low)
    beyond = spots[bare] + _NARROW * widths[:, None] * mesh.face_normals[faces]
    probe, cell = mesh.locate(np.concatenate([spots, beyond]))
    own = mesh.face_cells[np.append(outer, faces)[probe], 0]
    probe, cell, own = probe[cell != own], cell[cell != own], own[cell != own]
    if len(probe) and probe[0] < len(outer):
        raise InputError(
            f"cells {own[0]} and {cell[0]} (counted from 0) overlap at {place(spots[probe[0]])}. "
            "Parts that touch must be meshed together, as Gmsh's BooleanFragments arranges"
        )
    if not len(probe):
        return []
    return [
        f"{len(distinct(probe))} boundary faces with no name have other cells just beyond them, "
        f"the first at {place(beyond[probe[0] - len(outer)])}. The gap is a wall; if fluid should "
        "cross it, the parts must be meshed together"
    ]
