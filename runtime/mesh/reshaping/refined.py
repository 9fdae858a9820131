"""This module takes a refined mesh along when the mesh from which it was split moves.

Each point and node keeps its place in its first cell, and moves as that place does in the first
mesh, which is bent to a high order. So those on walls stay on them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rheoforge.arrays import Floats, Ints, owners
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.moving import keep_off_axis, with_points
from rheoforge.runtime.mesh.refinement.mapping import Map
from rheoforge.runtime.mesh.refinement.refining import RefinedCad
from rheoforge.runtime.mesh.reshaping.bends import BentNodes
from rheoforge.runtime.mesh.reshaping.extension import affine_fit
from rheoforge.runtime.mesh.reshaping.soundness import require_sound_corners

_NEWTON_STEPS = 8


def taken_along(mesh: Mesh, old: Mesh, new: Mesh) -> Mesh:
    """Return a refined mesh whose first mesh has moved from the `old` shape to the `new` one."""
    matrix, shift = affine_fit(old.points, new.points, old.points)
    rows, roots = mesh.forest["point_rows"], mesh.forest["cell_roots"]
    places = mesh.forest["places"][rows]

    def beyond_affine(cells: Ints, places: Floats) -> Floats:
        before, after = (places + Map(own, old.points).shifts(cells, places) for own in (old, new))
        return np.asarray(after - before @ matrix - shift)

    homes, of_simplices = np.zeros(len(places), dtype=np.int64), owners(mesh.cell_simplex_start)
    homes[mesh.cell_simplices] = roots[of_simplices, None]
    in_box = old.cell_corners[roots[of_simplices], 0] >= 0
    homes[mesh.cell_simplices[in_box]] = roots[of_simplices[in_box], None]
    simplices, shares = Map(old, old.points).located(homes, places)
    moves = new.points - old.points @ matrix - shift
    straight = np.einsum("nv,nvc->nc", shares, moves[old.cell_simplices[simplices]])
    curved = beyond_affine(homes, places)
    # A box is split at the means of its corners, and only so do its children's faces stay flat.
    corners = old.cell_corners[homes[boxed := np.flatnonzero(old.cell_corners[homes, 0] >= 0)]]
    weights = _multilinear(old.points[corners], places[boxed])
    curved[boxed] = straight[boxed] = np.einsum("nv,nvc->nc", weights, moves[corners])

    points = mesh.points @ matrix + shift + curved
    if mesh.axisymmetric:
        keep_off_axis(points)
    require_sound_corners(mesh, points)
    result = with_points(mesh, points)
    if mesh.order > 1:
        bent = BentNodes(mesh)
        homes = np.zeros(bent.nodes.count, dtype=np.int64)
        homes[bent.nodes.of_cells] = roots[bent.nodes.cells(mesh), None]
        bends, free = bent.bends @ matrix, np.flatnonzero(~bent.is_straight)
        bends[free] += beyond_affine(homes[free], bent.linear(places)[free])
        bends[free] -= bent.linear(curved)[free]
        result = bent.bent(result, bends)
    places = mesh.forest["places"] @ matrix + shift
    places[rows] += straight
    result = replace(result, forest=mesh.forest | {"places": places}, scale=new.scale)
    assert new.cad
    return replace(result, cad=RefinedCad(result, new.cad, new))


def _multilinear(corners: Floats, places: Floats) -> Floats:
    """Return the weights (n, 2**dim) of the `corners` (n, 2**dim, dim) of boxes at `places`."""
    dim = places.shape[1]
    is_far = np.arange(2**dim)[:, None] >> np.arange(dim) & 1
    shares, corners = np.full(places.shape, 0.5), corners - places[:, None]
    for _ in range(_NEWTON_STEPS):
        factors = np.where(is_far, shares[:, None], 1 - shares[:, None])
        weights = factors.prod(axis=2)
        slopes = np.where(np.eye(dim)[:, None], 2 * is_far - 1, factors[:, None]).prod(axis=3)
        misses = (weights[:, None] @ corners).swapaxes(1, 2)
        shares -= np.linalg.solve((slopes @ corners).swapaxes(1, 2), misses)[..., 0]
    return np.asarray(weights)
