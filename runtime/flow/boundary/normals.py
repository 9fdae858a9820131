"""The normal of a wall: a curved face's own, or that of the wall that flat faces stand for.

No fluid crosses a face F if int_F (u . n) psi = 0 for each of its polynomials psi. With the normal
of a facet, that locks the flow as if it could not slip. So there only the mean uses the face's own
normal, which keeps the wall tight, and the higher moments use a normal that turns along the face.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, owners, starts, take_rows
from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.mesh.mesh import Mesh

# Faces that meet at a larger angle make a corner, not a curve.
_CORNER_DEGREES = 35.0
# Smaller angles may come from a file's six digits, and are too small to lock the flow.
_FLAT = 1e-4
# A curved face's normal errs, in the mean, by about this multiple of the square of its turn.
_TILT = 0.03


@dataclass(frozen=True, eq=False)
class Wall:
    """Boundary faces, with the wall's normal at each of their corners."""

    faces: Ints
    start: Ints
    corners: Ints  # points of the mesh
    normals: Floats
    turns: Floats  # for each face, about the angle through which the normal turns; 0 if flat
    is_smooth: Bools  # for each pair of faces at a point, whether they make no corner
    is_flat: Bools  # for each face


def smooth_wall(
    mesh: Mesh, faces: Ints, labels: Ints, corner: float = _CORNER_DEGREES, base: Wall | None = None
) -> Wall:
    """Estimate the wall's normal at each corner. Only faces of equal `labels` form one curve.

    `base` is the same wall before it moved a little. Its corners and its flat faces stay so.
    """
    start, entries = take_rows(mesh.face_start, faces)
    corners, rows = mesh.face_points[entries], owners(start)
    own = mesh.face_normals[faces[rows]]
    if not len(faces):
        return Wall(faces, start, corners, own, np.zeros(0), np.zeros(0, bool), np.zeros(0, bool))
    first, second = _pairs(corners * (labels.max() + 1) + labels[rows])
    smooth = np.einsum("nd,nd->n", own[first], own[second]) > np.cos(np.radians(corner))
    smooth = base.is_smooth if base else smooth
    first, second = first[smooth], second[smooth]
    shares = (own * _corner_weights(mesh, start, corners)[:, None])[second]
    sums = np.stack([np.bincount(first, share) for share in shares.T], axis=1)
    normals: Floats = sums / np.linalg.norm(sums, axis=1, keepdims=True)
    bends = np.linalg.norm(own[first] - own[second], axis=1)
    # A face that shares a plane with all its neighbours at some corner ends in a real kink.
    in_plane = (np.bincount(first, bends) < _FLAT) & (np.bincount(first) >= mesh.dimension)
    flat: Bools = base.is_flat if base else np.logical_or.reduceat(in_plane, start[:-1])
    normals[flat[rows]] = own[flat[rows]]
    turns = 2 * np.maximum.reduceat(np.linalg.norm(normals - own, axis=1), start[:-1])
    is_turning = base.turns > 0 if base else turns > _FLAT
    return Wall(faces, start, corners, normals, np.where(is_turning, turns, 0.0), smooth, flat)


def normal_projectors(polynomials: Polynomials, wall: Wall, is_open: Bools) -> Floats:
    """Return each face's projector (block, block) onto the normal part of its unknowns.

    Flow through an open face fans out with the normal, so there the mean turns too.
    """
    mesh, spec = polynomials.mesh, polynomials.spec
    normals = mesh.face_normals[wall.faces]
    rows = np.einsum("fc,ab->facb", normals, np.eye(spec.face_modes))
    is_bent = polynomials.is_curved[wall.faces]
    rows[is_bent] = normal_rows(polynomials, wall.faces[is_bent])
    curved = np.flatnonzero(wall.turns)
    if len(curved):
        rule = polynomials.face_points(wall.faces[curved], spec.degree + 2)
        offsets = rule.points - mesh.face_centres[rule.items[rule.rows]]
        mean, gradient = _linear_normals(mesh, wall, curved)
        turning = mean[rule.rows] + np.einsum("qj,qjc->qc", offsets, gradient[rule.rows])
        own = rows[curved, 0]
        for mode in range(spec.face_modes):
            rows[curved, mode] = rule.project(turning * rule.basis[:, mode, None])
        rows[curved, 0] = np.where(is_open[curved, None, None], rows[curved, 0], own)
    rows = rows.reshape(len(normals), spec.face_modes, spec.block)
    if len(curved):
        rows[curved] = np.linalg.qr(rows[curved].transpose(0, 2, 1))[0].transpose(0, 2, 1)
    return np.asarray(rows.transpose(0, 2, 1) @ rows)


def normal_rows(polynomials: Polynomials, faces: Ints) -> Floats:
    """Return orthonormal rows (n, modes, dim, modes) that span the normal vectors n psi."""
    rule, spec = polynomials.face_points(faces, 1), polynomials.spec
    rows = np.stack([rule.project(rule.normals * psi[:, None]) for psi in rule.basis.T], axis=3)
    columns = np.linalg.qr(rows.reshape(len(faces), spec.block, spec.face_modes))[0]
    return np.moveaxis(columns.reshape(rows.shape), 3, 1)


def curved_tilts(polynomials: Polynomials, faces: Ints) -> Floats:
    """Estimate how far each curved face's normal errs from the true wall's. It is 0 on the rest."""
    curved, tilts = np.flatnonzero(polynomials.is_curved[faces]), np.zeros(len(faces))
    if len(curved):
        rule = polynomials.face_points(faces[curved], 1)
        away = rule.normals - polynomials.mesh.face_normals[rule.items[rule.rows]]
        turns = 2 * np.maximum.reduceat(np.linalg.norm(away, axis=1), rule.start[:-1])
        tilts[curved] = _TILT * turns**2
    return tilts


def slip_length_of_facets(mesh: Mesh, wall: Wall, chosen: Ints) -> float:
    """Estimate the slip length that triangles on a curved wall give alone; inf for no drag.

    Each is tilted against the wall by a share of its turn, and deflects the flow. The factor comes
    from free slip in tetrahedral pipes and spherical shells, and is good to about a factor of 3.
    """
    rough = chosen[(wall.turns[chosen] > 0) & (np.diff(wall.start)[chosen] == 3)]
    normals, areas = mesh.face_normals[wall.faces[rough]], mesh.face_measures[wall.faces[rough]]
    if np.linalg.eigvalsh(normals.T @ normals)[0] <= 1e-7 * len(rough):  # extruded, so not tilted
        return np.inf
    return float(areas.sum() / (0.2 * wall.turns[rough] ** 2 * np.sqrt(areas)).sum())


def _linear_normals(mesh: Mesh, wall: Wall, chosen: Ints) -> tuple[Floats, Floats]:
    """Fit a linear field to the corners' normals; return its central value and its gradient."""
    start, entries = take_rows(wall.start, chosen)
    faces, rows = wall.faces[chosen], owners(start)
    size = mesh.face_measures[faces] ** (1 / (mesh.dimension - 1))
    offsets = (mesh.points[wall.corners[entries]] - mesh.face_centres[faces[rows]]) / size[
        rows, None
    ]
    terms = np.column_stack([np.ones(len(rows)), offsets])
    gram = np.add.reduceat(terms[:, :, None] * terms[:, None, :], start[:-1])
    gram[:, 1:, 1:] += mesh.face_normals[faces, :, None] * mesh.face_normals[faces, None, :]
    right = np.add.reduceat(terms[:, :, None] * wall.normals[entries, None, :], start[:-1])
    fit = np.linalg.solve(gram, right)
    return fit[:, 0], fit[:, 1:] / size[:, None, None]


def _corner_weights(mesh: Mesh, start: Ints, corners: Ints) -> Floats:
    """Return weights that give a circle's or a sphere's normal (Max 1999, J. Graphics Tools 4)."""
    rows, entry = owners(start), np.arange(len(corners))
    first, count = start[rows], np.diff(start)[rows]
    ahead, behind = (
        mesh.points[corners[first + (entry - first + step) % count]] - mesh.points[corners]
        for step in (1, -1)
    )
    lengths = np.linalg.norm(ahead, axis=1) * np.linalg.norm(behind, axis=1)
    if mesh.dimension == 2:
        return np.asarray(1 / np.sqrt(lengths))
    return np.asarray((np.linalg.norm(np.cross(ahead, behind), axis=1) / lengths + 1e-12) / lengths)


def _pairs(keys: Ints) -> tuple[Ints, Ints]:
    """Return every ordered pair of positions with equal keys, each position with itself too."""
    order = np.argsort(keys, kind="stable")
    group = np.cumsum(np.diff(keys[order], prepend=-1) != 0) - 1
    start, others = take_rows(starts(np.bincount(group)), group)
    return order[owners(start)], order[others]
