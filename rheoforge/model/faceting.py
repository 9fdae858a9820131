"""This module warns where flat faces stand for a round wall, and estimates what they cost.

The flow through a channel of half-width r goes as r^3 to r^7, by its section and by how much the
fluid thins. So a gap g between the facets and the wall that they stand for changes it by about

    5 (integral of w g / r) / (integral of w)

over all the walls. The weight w should be the dissipation, which is not known yet. So the larger of
two estimates is taken: w = 1 / r for a narrow part that resists most, and w = 1 for a wide one that
feeds it, as a die's manifold does. The gap has a sign, so it cancels between two walls that bend
alike. The drag on an obstacle goes as its radius, and changes by the gap times the curvature,
however wide the channel is.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, joined
from rheoforge.runtime.flow.boundary.side import Side
from rheoforge.runtime.mesh.facets import facets_of, recovered_bends
from rheoforge.runtime.mesh.geometry import cache_chunks
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.mesh import Mesh, boundary_faces, true_measures

_POWER = 5
_TOLERATED = 0.01
_RAYS = 64  # from the round facets, and as many from the flat ones


def facet_warnings(mesh: Mesh, sides: Sequence[Side]) -> list[str]:
    """Return a warning if the facets of round walls change the flow by more than about 1 %."""
    walls = [side for side in sides if side.kind == "velocity" or _has_friction(side)]
    faces = joined([side.faces for side in walls])
    if mesh.order > 1 or (abs(mesh.face_normals[faces]).max(axis=1) > 1 - 1e-12).all():
        return []
    bends, (facets, face) = recovered_bends(mesh, boundary_faces(mesh)), facets_of(mesh, faces)
    following = np.roll(facets, -1, axis=1)
    outward = np.einsum(
        "nec,nc->ne", bends.at(bends.rows(facets, following)), mesh.face_normals[face]
    )
    gaps = outward.sum(axis=1) / 3  # the mean over a triangle; a segment lists its edge twice
    if not gaps.any():
        return []
    edges = mesh.points[following] - mesh.points[facets]
    areas = np.linalg.norm(
        np.cross(*edges[:, :2].swapaxes(0, 1)) if mesh.dimension == 3 else edges[:, 0], axis=1
    )
    centres = mesh.points[facets].mean(axis=1)
    areas = true_measures(mesh, areas, centres)
    radii = _half_widths(mesh, centres, face, gaps != 0)
    side = np.repeat(np.arange(len(walls)), [len(own.faces) for own in walls])
    side = np.repeat(side, np.diff(mesh.face_simplex_start)[faces])

    def totals(values: Floats) -> Floats:
        return np.bincount(side, areas * values, len(walls)).astype(float)

    estimates = (_POWER * totals(w * gaps / radii) / totals(w).sum() for w in (1 / radii, radii**0))
    shares = max(estimates, key=lambda own: abs(own.sum()))
    cost, named, result = (
        abs(shares.sum()),
        (shares * shares.sum()).argmax(),
        "flow rate or pressure",
    )
    curvatures = (-8 * outward / (edges**2).sum(axis=2)).max(axis=1)
    drags = totals(-gaps * curvatures * (curvatures * radii > 2)) / (totals(gaps != 0) + 1e-300)
    if drags.max() > max(cost, _TOLERATED):
        cost, named, result = drags.max(), drags.argmax(), "force on it"
    if cost <= _TOLERATED:
        return []
    return [
        f"{walls[named].key}: flat faces stand for this round wall, which may change the {result} "
        f"by about {float(f'{100 * cost:.1g}'):g} % at any degree; set [mesh] smooth = true, or "
        "make the mesh with order = 2"
    ]


def _has_friction(side: Side) -> bool:
    return side.kind == "slip" and side.data is not None


def _half_widths(mesh: Mesh, centres: Floats, faces: Ints, is_round: Bools) -> Floats:
    """Return the channel's half-width (n,) at the `centres` (n, dim) of the facets of the walls.

    It is measured along the normal from a few of them, and the others take the nearest one's.
    `faces` (n,) gives each facet's face.
    """
    radii = np.empty(len(faces))
    for group in (np.flatnonzero(is_round), np.flatnonzero(~is_round)):
        if not len(group):
            continue
        rays = group[:: -(-len(group) // _RAYS)]
        lengths, met = _cast(mesh, centres[rays], -mesh.face_normals[faces[rays]])
        # A plane of symmetry, or the axis, is the middle of the channel.
        lengths = np.where(mask(mesh.n_faces, faces)[met], lengths / 2, lengths)
        spots = centres[rays] - centres[0]
        distances = (spots**2).sum(axis=1) - 2 * (centres[group] - centres[0]) @ spots.T
        radii[group] = lengths[distances.argmin(axis=1)]
    return radii


def _cast(mesh: Mesh, starts: Floats, directions: Floats) -> tuple[Floats, Ints]:
    """Return how far (n,) rays run through the fluid, and the face (n,) that each meets."""
    facets, faces = facets_of(mesh, boundary_faces(mesh))
    corners, normals = mesh.points[facets] - starts[0], mesh.face_normals[faces]
    # The rows of an inverse give a point's coordinates in its facet, and then its height above it.
    frames = np.concatenate([corners[:, 1:] - corners[:, :1], normals[:, None]], axis=1)
    inverses = np.linalg.inv(frames).transpose(2, 0, 1)
    offsets = np.einsum("inc,nc->in", inverses, corners[:, 0])[..., None]
    starts, span = starts - starts[0], float(np.ptp(corners, axis=(0, 1)).max())
    lengths, met = np.empty(len(starts)), np.empty(len(starts), dtype=np.int64)
    for part in cache_chunks(len(starts), 16):
        places, speeds = inverses @ starts[part].T - offsets, inverses @ directions[part].T
        runs = -places[-1] / np.maximum(speeds[-1], 1e-12)
        within = places[:-1] + runs * speeds[:-1]
        hit = (within.min(axis=0) > -1e-9) & (within.sum(axis=0) < 1 + 1e-9)
        runs = np.where(hit & (speeds[-1] > 1e-12) & (runs > 1e-9 * span), runs, 2 * span)
        lengths[part], met[part] = runs.min(axis=0), faces[runs.argmin(axis=0)]
    return lengths, met
