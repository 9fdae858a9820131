"""This module pairs the faces of two periodic boundaries, which differ by a translation."""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats, Ints, Ragged
from rheoforge.errors import InputError
from rheoforge.runtime.mesh.geometry import bounding_boxes, place, round_off
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.mesh import Mesh, curved_faces
from rheoforge.runtime.mesh.search import pairs_in_boxes

_ADVICE = "periodic sides need the same faces, as Gmsh's Periodic Curve and Periodic Surface give"


class UnlikeSides(InputError):
    """This error says that two `sides` of a `mesh` have different faces, as yet."""

    def __init__(self, cause: str, mesh: Mesh, sides: tuple[Ints, Ints]) -> None:
        if curved_faces(mesh)[np.concatenate(sides)].any():
            cause += ". A region or a jump may cut a curved pair of faces on only one of the sides"
        super().__init__(f"the sides do not match: {cause}")
        self.mesh, self.sides = mesh, sides


def match_periodic(mesh: Mesh, faces: Ints, partner_faces: Ints) -> tuple[Ints, Floats]:
    """Return `partner` (n,) and `shift` (dim,): `faces[i]` moved by `shift` is `partner[i]`.

    The shift is the difference of the two boundaries' centroids. Two faces match if their bounding
    boxes and areas agree and their normals are opposite. Curved ones match by their corners,
    and `matching.bent_alike` then gives them one shape.
    """
    faces, others = np.asarray(faces, dtype=np.int64), np.asarray(partner_faces, dtype=np.int64)
    if len(faces) != len(others) or not len(faces):
        counts = f"one has {len(faces)} faces and the other {len(others)}; "
        advice = _rotation(mesh, faces, others) or _ADVICE
        raise UnlikeSides(counts + advice, mesh, (faces, others))
    if mask(mesh.n_faces, faces)[others].any():
        raise InputError("the sides share faces, but a face cannot be periodic with itself")
    loops = Ragged(mesh.face_start, mesh.face_points)
    boxes, other_boxes = (
        np.array(bounding_boxes(mesh.points, loops.take(side))) for side in (faces, others)
    )
    origin = mesh.face_centres[faces[0]]
    here, there = (
        np.average(mesh.face_centres[side] - origin, axis=0, weights=mesh.face_measures[side])
        for side in (faces, others)
    )
    shift, centres, is_curved = there - here, mesh.face_centres, curved_faces(mesh)
    if is_curved[faces].any() or is_curved[others].any():
        # Pair the faces by their corners, since their bends may differ.
        centres = np.add.reduceat(mesh.points[loops.flat], loops.start[:-1]) / loops.sizes[:, None]
        shift = (centres[others] - centres[faces]).mean(axis=0)
    # Wide enough for a file of six or seven digits, and far below the size of the face.
    tolerance = np.minimum(1e-3 * (boxes[1] - boxes[0]).max(axis=0), 1e-5 * np.abs(boxes).max())
    tolerance += 8 * round_off(mesh.points)
    moved = (centres[faces] + shift).T
    other, own = pairs_in_boxes(centres[others].T, moved - tolerance, moved + tolerance)
    gaps = np.abs(boxes[:, :, own] + shift[:, None] - other_boxes[:, :, other]).max(axis=(0, 1))
    facing = (mesh.face_normals[faces[own]] * mesh.face_normals[others[other]]).sum(axis=1)
    areas = mesh.face_measures[others[other]] / mesh.face_measures[faces[own]]
    either = is_curved[faces[own]] | is_curved[others[other]]
    close = gaps <= tolerance[own]
    alike = np.flatnonzero(close & (facing < -0.999) & ((np.abs(areas - 1) < 0.01) | either))
    alike = alike[np.argsort(-gaps[alike])]  # the closest is written last
    partner = np.full(len(faces), -1)
    partner[own[alike]] = others[other[alike]]
    lost = np.flatnonzero((partner < 0) | (np.bincount(partner + 1)[partner + 1] > 1))
    if len(lost):
        if rotation := _rotation(mesh, faces, others):
            raise InputError(f"the sides do not match: {rotation}")
        cause = (
            f"{len(lost)} of {len(faces)} faces meet no face of the other side when moved by "
            f"{place(shift)}, the first at {place(mesh.face_centres[faces[lost[0]]])}; {_ADVICE}"
        )
        raise UnlikeSides(cause, mesh, (faces, others))
    return partner, np.where(np.abs(shift) <= round_off(mesh.points), 0.0, shift)


def _rotation(mesh: Mesh, faces: Ints, others: Ints) -> str:
    """Return advice if two sides of equal area are turned against each other, or else ""."""
    areas = [mesh.face_measures[side].sum() for side in (faces, others)]
    here, there = (mesh.face_measures[side] @ mesh.face_normals[side] for side in (faces, others))
    lengths = np.linalg.norm([here, there], axis=1)
    if abs(areas[0] - areas[1]) >= 0.01 * areas[0] or lengths.min() < 0.01 * areas[0]:
        return ""
    angle = np.degrees(np.arccos(np.clip(-here @ there / lengths.prod(), -1, 1)))
    if angle < 0.25:
        return ""
    return (
        f"they differ by a rotation of {angle:.3g} degrees, and periodic sides may differ only by "
        "a translation. Mesh the full turn or, if the flow is mirrored in both sides and none "
        "crosses them, give each `slip = 0`"
    )
