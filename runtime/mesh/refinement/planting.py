"""This module starts a forest from a mesh, by finding each cell's true sides and corners."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rheoforge.arrays import (
    Bools,
    Floats,
    Ints,
    Ragged,
    gather_rows,
    joined,
    owners,
    run_heads,
    starts,
)
from rheoforge.runtime.mesh.geometry import (
    FLATNESS,
    cross,
    dot,
    gather,
    measure_facets,
    norm,
    round_off,
)
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.mesh import Mesh, curved_cells, curved_faces
from rheoforge.runtime.mesh.refinement.forest import (
    Cells,
    Faces,
    Forest,
    Points,
    Shells,
    loop_keys,
    numbered,
    row_keys,
)
from rheoforge.runtime.mesh.refinement.overlay import CLOSE, is_creased, turns, unfolded
from rheoforge.runtime.mesh.refinement.shapes import (
    BOX,
    OTHER,
    SHAPES,
    SIMPLEX,
    listed_sides,
    recognised,
    sides_of,
    signed_sizes,
)
from rheoforge.runtime.mesh.topology import hashed
from rheoforge.runtime.mesh.warp import heights

GMSH_ORDER = [0, 1, 3, 2, 4, 5, 7, 6]  # of `Mesh.cell_corners`, and its own inverse


def planted(mesh: Mesh, model: Mesh) -> tuple[Forest, Ints]:
    """Return the forest of an unrefined mesh, and the forest's face (n_faces,) of each face.

    `model` is the same mesh bent to its CAD model, or else the mesh itself.
    """
    dimension, none = mesh.dimension, joined([])
    points = Points(mesh.points, none, none, none)
    is_mapped = curved_cells(mesh) | curved_cells(model)
    faces, is_curved, face_rows = _whole_faces(mesh, model, points)
    simplices = _simplices(mesh, model, points)
    kinds = np.full(mesh.n_cells, OTHER)
    corners = mesh.cell_corners[:, GMSH_ORDER[: 2**dimension]].clip(0)
    boxes = np.flatnonzero((mesh.cell_corners[:, 0] >= 0) & ~is_mapped)
    kinds[boxes[SHAPES[dimension][BOX].is_convex(points.places, corners[boxes])]] = BOX
    single = np.flatnonzero(simplices.sizes == dimension + 1)
    own = simplices.take(single).flat.reshape(-1, dimension + 1)
    mirrored = signed_sizes(points.places, own) < 0
    own[mirrored, -2:] = own[mirrored, :-3:-1]
    kinds[single], corners[single, : dimension + 1] = SIMPLEX, own

    face, slot = np.nonzero(faces.cells >= 0)
    touching = Shells(faces.cells[face, slot], faces.loops.take(face).reversed(slot == 1))
    rest = np.flatnonzero(kinds[touching.cells] == OTHER)
    rest = rest[np.lexsort((faces.ranks[face[rest], slot[rest]], touching.cells[rest]))]
    is_flat = ~is_curved & ~is_creased(points, faces.loops)
    shells = _true_sides(points.places, touching.take(rest), is_flat[face[rest]])
    shells = _without_doubles(mesh, shells)
    found, own = recognised(points.places, shells, mesh.n_cells)
    kinds[found != OTHER], corners[found != OTHER] = found[found != OTHER], own[found != OTHER]
    every = np.arange(mesh.n_cells)
    cells = Cells(
        kinds, corners, *listed_sides(shells, kinds), simplices, 0 * every, every, is_mapped
    )
    is_irregular = sides_of(cells, every, dimension).keys().sum() != touching.keys().sum()
    return Forest(points, cells, faces, bool(is_irregular), none.reshape(0, 3)), face_rows


def _simplices(mesh: Mesh, model: Mesh, points: Points) -> Ragged:
    """Return each cell's simplices: the model's where it bends, since they match the faces."""
    start, simplices = mesh.cell_simplex_start, mesh.cell_simplices
    if model is not mesh:
        shared = int(model.face_points.max()) + 1
        numbers = np.concatenate([np.arange(shared), points.add(model.points[shared:])])
        is_bent, homes = curved_cells(model), [owners(m.cell_simplex_start) for m in (mesh, model)]
        own, other = ~is_bent[homes[0]], is_bent[homes[1]]
        start, simplices = gather_rows(
            mesh.n_cells,
            [homes[0][own], homes[1][other]],
            [simplices[own], numbers[model.cell_simplices[other]]],
        )
    return Ragged(start * (mesh.dimension + 1), simplices.ravel())


def _whole_faces(mesh: Mesh, model: Mesh, points: Points) -> tuple[Faces, Bools, Ints]:
    """Join the triangles that warped faces were cut into, and record the creases.

    Return the faces, which of them are curved, and which one holds each face of the mesh.
    """
    ranks, cell = np.zeros((mesh.n_faces, 2), dtype=np.int64), owners(mesh.cell_start)
    slots = (mesh.face_cells[mesh.cell_faces, 0] != cell).astype(np.int64)
    ranks[mesh.cell_faces, slots] = np.arange(len(cell)) - mesh.cell_start[cell]
    every, loops = np.arange(mesh.n_faces), Ragged(mesh.face_start, mesh.face_points)
    faces = Faces(loops, mesh.face_cells, ranks, every)
    is_curved = curved_faces(mesh) | curved_faces(model)
    if mesh.dimension == 2:
        return faces, is_curved, every

    # The pieces of a warped face follow each other, and fan out from one point.
    hub, tail, head = loops.flat[loops.start[:-1] + np.arange(3)[:, None]]
    is_simplex = np.append(np.diff(mesh.cell_simplex_start) == 1, False)
    may_join = (loops.sizes == 3) & ~is_simplex[mesh.face_cells].any(axis=1)
    bends = dot(mesh.face_normals[1:].T, mesh.face_normals[:-1].T)
    joins = may_join[1:] & may_join[:-1] & (hub[1:] == hub[:-1]) & (tail[1:] == head[:-1])
    joins &= (mesh.face_cells[1:] == mesh.face_cells[:-1]).all(axis=1) & (bends > 0.3)
    joins &= is_curved[1:] | (norm(np.diff(mesh.face_normals.T)) > FLATNESS)
    first = np.flatnonzero(np.append(True, ~joins))
    counts = np.diff(first, append=mesh.n_faces)
    is_fan = (counts > 3) & (head[first + counts - 1] == tail[first])
    is_fan &= ~np.logical_or.reduceat(is_curved, first)
    pairs, fans = first[counts == 2], first[is_fan]
    quads = np.column_stack([hub[pairs], tail[pairs], head[pairs], head[pairs + 1]])
    rims = Ragged(starts(counts), tail).take(np.flatnonzero(is_fan))
    points.remember(loop_keys(rims), hub[fans])
    points.crease(joined([row_keys(quads[:, ::2]), loop_keys(rims)]))
    is_head = mask(mesh.n_faces, first) | ~((counts == 2) | is_fan).repeat(counts)
    rows = every.copy()
    rows[joined([pairs, fans])] = mesh.n_faces + np.arange(len(pairs) + len(fans))
    loops = Ragged.join([loops, Ragged.of_table(quads), rims]).take(rows[is_head])
    faces = replace(faces.take(every[is_head]), loops=loops)

    # A curved face is bent triangle by triangle, so its children must lie within those. A plane one
    # on the boundary need not, and so is split like its periodic twin, whatever their diagonals.
    is_plane = (mesh.face_cells[:, 1] < 0) & ~_is_lifted(mesh) & ~_is_lifted(model)
    curved = np.flatnonzero(is_curved & (np.diff(mesh.face_start) == 4))
    halves = model.face_simplices[model.face_simplex_start[curved, None] + np.arange(2)]
    is_shared = (halves[:, 0, :, None] == halves[:, 1, None]).any(axis=2)
    is_halved = is_shared.sum(axis=1) == 2
    curved, diagonals = curved[is_halved], halves[is_halved, 0][is_shared[is_halved]].reshape(-1, 2)
    points.crease(row_keys(diagonals[~is_plane[curved]]))
    entries = loops.start[np.cumsum(is_head)[curved] - 1, None] + np.arange(4)
    entries = entries[(loops.flat[entries[:, :1]] != diagonals).all(axis=1)]
    loops.flat[entries] = loops.flat[np.roll(entries, -1, axis=1)]  # to start on the diagonal
    is_curved = np.logical_or.reduceat(is_curved, every[is_head])
    is_whole = is_creased(points, loops) | is_plane[is_head]
    pieces, rows = unfolded(points, loops, is_curved & ~is_whole)
    face_rows = np.searchsorted(rows, np.cumsum(is_head) - 1)
    return replace(faces.take(rows), loops=pieces), is_curved[rows], face_rows


def _is_lifted(mesh: Mesh) -> Bools:
    """Return which faces (n_faces,) are bent out of the plane of their corners."""
    rows = np.flatnonzero(mesh.face_curves >= 0)
    faces = owners(mesh.face_simplex_start)[rows]
    bends = mesh.face_bends[mesh.face_curves[rows]].reshape(len(rows), -1 if len(rows) else 0, 3)
    lifts = np.abs(bends @ mesh.face_normals[faces, :, None]).max(axis=(1, 2), initial=0)
    slack = 1e-12 * np.sqrt(mesh.face_measures[faces]) + 4 * round_off(mesh.points)
    return mask(mesh.n_faces, faces[lifts > slack])


def _true_sides(places: Floats, faces: Shells, is_flat: Bools) -> Shells:
    """Join a cell's flat faces that tile a convex polygon, and drop corners on straight edges."""
    flat = np.flatnonzero(is_flat)
    if not len(flat):
        return faces
    cells, loops = faces.cells[flat], faces.loops.take(flat)
    facets = measure_facets(places, loops)
    first = np.flatnonzero(run_heads(cells))
    row = np.cumsum(run_heads(cells)) - 1
    sizes = np.maximum.reduceat(facets.sizes, first)[row]
    levels = dot(facets.centres - facets.centres[:, first[row]], facets.normals) / sizes
    planes = np.vstack([facets.normals, levels])
    order = np.lexsort((heights(planes[-3:].T) + planes[0] / np.pi, cells))
    slack = (CLOSE * sizes + 8 * round_off(places)) / facets.sizes
    apart = norm(np.diff(planes[:, order])) > np.maximum(slack[order][1:], slack[order][:-1])
    leaders = np.flatnonzero(np.append(True, apart) | run_heads(cells[order]))
    counts = np.diff(leaders, append=len(order))
    loops = loops.take(order)
    groups = Ragged(loops.start[np.append(leaders, len(order))], loops.flat)
    hulls = _hulls(places, groups, facets.normals[:, order[leaders]], counts == 1)
    areas = np.add.reduceat(facets.measures[order], leaders)
    is_tiled = np.abs(measure_facets(places, hulls).measures - areas) <= 1e-7 * areas
    single = joined([np.flatnonzero(~is_flat), flat[order[~is_tiled.repeat(counts)]]])
    heads = flat[np.minimum.reduceat(order, leaders)][is_tiled]
    sides = Shells(faces.cells[heads], hulls.take(np.flatnonzero(is_tiled)))
    return Shells.join([faces.take(single), sides]).take(np.argsort(joined([single, heads])))


def _without_doubles(mesh: Mesh, shells: Shells) -> Shells:
    """Give one number to a cell's corners that coincide, as joining grids can leave them."""
    loops = shells.loops
    cells = shells.cells[loops.owners]
    sizes = mesh.cell_measures[cells, None] ** (1 / mesh.dimension)
    steps = np.rint((mesh.points[loops.flat] - mesh.cell_centres[cells]) / (CLOSE * sizes))
    keys = hashed(cells)
    for own in steps.astype(np.int64).T:
        keys = hashed(keys + own)
    first, numbers = numbered(keys)
    return Shells(shells.cells, Ragged(loops.start, loops.flat[first[numbers]]))


def _hulls(places: Floats, groups: Ragged, normals: Floats, is_loop: Bools) -> Ragged:
    """Return the convex hull of each group of points in a plane, anticlockwise about its normal.

    The points of a group that `is_loop` are in order already.
    """
    row, spokes = groups.owners, gather(places, groups.flat)
    spokes -= (np.add.reduceat(spokes, groups.start[:-1], axis=1) / groups.sizes)[:, row]
    if len(normals) == 2:
        along = spokes[1] * normals[0, row] - spokes[0] * normals[1, row]
        ordered = groups.flat[np.lexsort((along, row))]
        return Ragged.of_table(ordered[np.column_stack([groups.start[:-1], groups.start[1:] - 1])])
    axes = (spokes[:, groups.start[:-1]] - spokes[:, groups.start[:-1] + 1])[:, row]
    angles = np.arctan2(dot(cross(axes, spokes), normals[:, row]), dot(axes, spokes))
    # The odd angle keeps the cut between the first and the last away from any likely point.
    angles = np.where(is_loop[row], np.arange(len(row)), (angles + 1.2345) % (2 * np.pi))
    order = np.lexsort((angles, row))
    is_new = (np.abs(np.diff(angles[order], prepend=-1)) > 1e-7) | run_heads(row)
    rays = np.cumsum(is_new, dtype=np.int64)
    order = order[np.lexsort((-norm(spokes)[order], rays))]
    hulls = Ragged(groups.start, groups.flat[order]).keep(is_new)  # the furthest on each
    while True:
        is_corner = turns(places, hulls, normals) > 10 * CLOSE
        is_corner |= (hulls.keep(is_corner).sizes < 3)[hulls.owners]
        if is_corner.all():
            return hulls
        hulls = hulls.keep(is_corner)
