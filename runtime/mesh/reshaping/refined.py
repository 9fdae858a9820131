"""This module takes a refined mesh along when the mesh from which it was split moves.

Each point and node keeps its place in its first cell, and moves as that place does in the first
mesh, which is bent to a high order. So those on walls stay on them. One that hangs on a coarser
cell moves with that cell's side, or the two would part.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rheoforge.arrays import Floats, Ints, owners
from rheoforge.runtime.mesh.mesh import Mesh, curved_cells
from rheoforge.runtime.mesh.moving import keep_off_axis, with_points
from rheoforge.runtime.mesh.refinement.forest import Forest
from rheoforge.runtime.mesh.refinement.mapping import Map
from rheoforge.runtime.mesh.refinement.refining import RefinedCad, recalled
from rheoforge.runtime.mesh.refinement.shaping import Shaping
from rheoforge.runtime.mesh.reshaping.bends import BentNodes
from rheoforge.runtime.mesh.reshaping.extension import affine_fit
from rheoforge.runtime.mesh.reshaping.soundness import require_sound_corners

_NEWTON_STEPS = 8


def taken_along(mesh: Mesh, old: Mesh, new: Mesh) -> Mesh:
    """Return a refined mesh whose first mesh has moved from the `old` shape to the `new` one."""
    matrix, shift = affine_fit(old.points, new.points, old.points)
    forest, rows = recalled(mesh, mesh.order)[0], mesh.forest["point_rows"]
    places, model = forest.points.places, Map(old, old.points)

    def beyond_affine(roots: Ints, places: Floats) -> Floats:
        before, after = (places + Map(own, old.points).shifts(roots, places) for own in (old, new))
        return np.asarray(after - before @ matrix - shift)

    def shaping(forest: Forest, order: int) -> Shaping:
        return Shaping(forest, order, Map(mesh, places[rows]), np.arange(mesh.n_cells), model)

    # First the reference space moves, in which all cells are straight.
    homes, straight = _homes(mesh, old), np.zeros_like(places)
    straight[rows] = _interpolated(
        old, new.points - old.points @ matrix - shift, homes, places[rows]
    )
    every = replace(forest.cells, is_mapped=np.ones(mesh.n_cells, dtype=bool))
    whole = replace(forest, cells=every, ties=forest.ties[:0])
    straight = shaping(whole, 1).displaced(straight, beyond_affine, rows[mesh.cell_simplices[:0]])

    moves, is_curved = straight.copy(), curved_cells(old)[homes]
    curved = shaping(replace(whole, cells=forest.cells), mesh.order) if is_curved.any() else None
    if curved:
        moves[rows[is_curved]] = beyond_affine(homes[is_curved], places[rows[is_curved]])
        flat = mesh.cell_simplices[mesh.cell_curves < 0 if mesh.order > 1 else slice(0)]
        moves = curved.displaced(moves, beyond_affine, rows[flat])
    points = mesh.points @ matrix + shift + moves[rows]
    if mesh.axisymmetric:
        keep_off_axis(points)
    require_sound_corners(mesh, points)
    result = with_points(mesh, points)
    if mesh.order > 1:
        bent = BentNodes(mesh)
        changes = np.zeros_like(bent.bends)
        if curved:
            chosen, bends = curved.bends(rows[bent.cells])
            changes[bent.nodes.of_cells[chosen]] = bends
        result = bent.bent(result, bent.bends @ matrix + changes * ~bent.is_straight[:, None])
    memory = mesh.forest | {"places": places @ matrix + shift + straight}
    result = replace(result, forest=memory, scale=new.scale)
    assert new.cad
    return replace(result, cad=RefinedCad(result, new.cad, new))


def _homes(mesh: Mesh, first: Mesh) -> Ints:
    """Return a cell (n_points,) of the `first` mesh that holds each point: a box, if one does."""
    roots = mesh.forest["cell_roots"][owners(mesh.cell_simplex_start)]
    homes, in_box = np.zeros(len(mesh.points), dtype=np.int64), first.cell_corners[roots, 0] >= 0
    homes[mesh.cell_simplices] = roots[:, None]
    homes[mesh.cell_simplices[in_box]] = roots[in_box, None]
    return homes


def _interpolated(mesh: Mesh, values: Floats, cells: Ints, places: Floats) -> Floats:
    """Interpolate `values` (n_points, dim) to `places` (n, dim) in the straightened `cells`."""
    simplices, shares = Map(mesh, mesh.points).located(cells, places)
    found = np.einsum("nv,nvc->nc", shares, values[mesh.cell_simplices[simplices]])
    # A box is split at the means of its corners, and only so do its children's faces stay flat.
    boxed = np.flatnonzero(mesh.cell_corners[cells, 0] >= 0)
    corners = mesh.cell_corners[cells[boxed]]
    weights = _multilinear(mesh.points[corners], places[boxed])
    found[boxed] = np.einsum("nv,nvc->nc", weights, values[corners])
    return np.asarray(found)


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
