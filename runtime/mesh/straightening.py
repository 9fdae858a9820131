"""This module bends a mesh, and straightens the cells that the bends would turn inside out.

A simplex is sound if the Jacobian of its map, over that of the straight simplex, is positive. The
map serves only to integrate, so a ratio near 0 does no harm, and little margin is asked.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints
from rheoforge.runtime.mesh.bending import jacobians, with_bends
from rheoforge.runtime.mesh.geometry import cache_chunks, place
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.lagrange import lattice, mapped, shape_functions
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.nodes import Nodes

_LEAST_RATIO = 1e-3
# Where two sides of a cell lie on one smooth wall, the Jacobian vanishes between them. No
# quadrature point lies there, so the places of the check are drawn inward by this share.
_INSET = 0.02
_FINE = 12  # the steps along an edge between the places of a closer look
_CLEAR_RATIO = 0.4  # a simplex that exceeds this at a few places needs no closer look
# The shares of its bend that a node keeps, step by step.
_SHARES = np.array([1, 0.99, 0.96, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0])


def untangled(
    mesh: Mesh, nodes: Nodes, bends: Floats, ties: Ints | None = None
) -> tuple[Mesh, list[str]]:
    """Return the straight `mesh` with the `bends` (n_nodes, dim) as far as its cells allow.

    Also return a note, in a list, if any were cut back. A node has one bend for all its simplices,
    so they still fit together. Nodes with the same number in `ties` (n_nodes,) are cut back alike.
    """
    home, corners = nodes.cells(mesh), mesh.points[mesh.cell_simplices[nodes.cell_rows]]
    steps, kept = np.zeros(nodes.count, dtype=np.int64), bends
    changed = is_bent = np.asarray(bends.any(axis=1))
    tangled = np.zeros(mesh.n_cells, dtype=bool)
    while changed.any():
        rows = np.flatnonzero(changed[nodes.of_cells].any(axis=1))
        sound = _is_sound(corners[rows], kept[nodes.of_cells[rows]], nodes.order, mesh.axisymmetric)
        cells = mask(mesh.n_cells, home[rows[~sound]])
        changed = mask(nodes.count, nodes.of_cells[cells[home]]) & is_bent & (_SHARES[steps] > 0)
        if ties is not None:
            changed = mask(nodes.count, ties[changed])[ties]
        steps += changed
        tangled |= cells
        kept = bends * _SHARES[steps, None]
    result = with_node_bends(mesh, nodes, kept)
    if not tangled.any():
        return result, []
    moves = np.linalg.norm(bends - kept, axis=1)[nodes.of_cells].max(axis=1) * tangled[home]
    count = int(tangled.sum())
    return result, [
        f"{count} curved cell{'s were' if count > 1 else ' was'} tangled and straightened as far "
        f"as needed, by up to {moves.max():.2g} near "
        f"{place(mesh.cell_centres[home[moves.argmax()]])}. To keep the shape, refine there or set "
        "Mesh.HighOrderOptimize = 2 in Gmsh"
    ]


def with_node_bends(mesh: Mesh, nodes: Nodes, bends: Floats) -> Mesh:
    """Return the straight `mesh` with the `bends` (n_nodes, dim), which must tangle no cell."""
    is_bent = np.asarray(bends.any(axis=1))
    on_faces, in_cells = is_bent[nodes.of_faces].any(axis=1), is_bent[nodes.of_cells].any(axis=1)
    return with_bends(
        mesh,
        nodes.order,
        (nodes.face_rows[on_faces], bends[nodes.of_faces[on_faces]]),
        (nodes.cell_rows[in_cells], bends[nodes.of_cells[in_cells]]),
    )


def tangled_cells(mesh: Mesh, nodes: Nodes, bends: Floats, among: Bools) -> Bools:
    """Return which (n_cells,) of the cells marked in `among` the `bends` would tangle."""
    home = nodes.cells(mesh)
    rows = np.flatnonzero(among[home])
    corners = mesh.points[mesh.cell_simplices[nodes.cell_rows[rows]]]
    sound = _is_sound(corners, bends[nodes.of_cells[rows]], nodes.order, mesh.axisymmetric)
    return mask(mesh.n_cells, home[rows[~sound]])


def _is_sound(corners: Floats, bends: Floats, order: int, axisymmetric: bool) -> Bools:
    """Return which simplices (n,) are not tangled and, about an axis, do not cross it."""
    return least_jacobians(corners, bends, order, axisymmetric) > _LEAST_RATIO


def least_jacobians(corners: Floats, bends: Floats, order: int, axisymmetric: bool) -> Floats:
    """Return each simplex's least Jacobian (n,) over the straight one; 0 across the axis."""
    dimension = corners.shape[2]
    degree = dimension * (order - 1)  # that of the Jacobian
    least = _least_ratios(corners, bends, _shapes(dimension, order, min(degree, order + 2)))
    doubtful = np.flatnonzero((least < _CLEAR_RATIO) & (least > _LEAST_RATIO))
    least[doubtful] = _least_ratios(
        corners[doubtful], bends[doubtful], _shapes(dimension, order, _FINE)
    )
    if axisymmetric:
        near = np.flatnonzero(corners[:, :, 1].min(axis=1) < 8 * np.abs(bends).max(axis=(1, 2)))
        if len(near):
            radii = mapped(corners[near], bends[near], order, lattice(2, _FINE))[0][:, :, 1]
            least[near[radii.min(axis=1) < -1e-9 * radii.max(axis=1)]] = 0
    return least


def checked_places(dimension: int, steps: int) -> Floats:
    """Return places (q, dimension) at which to check a Jacobian, with `steps` along an edge."""
    places = lattice(dimension, steps)
    return np.asarray(places + _INSET * (places.mean(axis=0) - places))


@cache
def _shapes(dimension: int, order: int, steps: int) -> Floats:
    return shape_functions(order, checked_places(dimension, steps))


def _least_ratios(corners: Floats, bends: Floats, shapes: Floats) -> Floats:
    """Return each simplex's least ratio (n,) of its Jacobian to the straight one."""
    least = np.empty(len(corners))
    for part in cache_chunks(len(corners), 1 + 16384 // len(shapes)):
        straight = np.linalg.det(corners[part, 1:] - corners[part, :1])
        least[part] = (jacobians(corners[part], bends[part], shapes) / straight).min(axis=0)
    return least
