"""This module finds how the simplices of a mesh's walls bend, from elements on the CAD model."""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, look_up, owners, take_rows
from rheoforge.runtime.mesh.facets import wall_faces
from rheoforge.runtime.mesh.geometry import round_off
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.lagrange import barycentric
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.node_orders import gmsh_places
from rheoforge.runtime.mesh.search import pairs_in_boxes
from rheoforge.runtime.mesh.topology import hashed

_STRAIGHT = 1e-9  # of an element's size
_NEAR = 2e-3  # of an element's shortest edge; mending a mesh moves its points by less


def has_fans(mesh: Mesh) -> bool:
    """Return whether warped faces may have been cut into four triangles round a new point."""
    faces = owners(mesh.face_start)
    cells, is_triangle = mesh.face_cells[faces, 0], np.diff(mesh.face_start)[faces] == 3
    any_cell = np.zeros(len(mesh.points), dtype=np.int64)
    any_cell[mesh.face_points] = cells
    alike = np.bincount(mesh.face_points, is_triangle & (cells == any_cell[mesh.face_points]))
    return bool(((alike == 4) & (np.bincount(mesh.face_points) == 4)).any())


def true_walls(mesh: Mesh, elements: Floats, order: int) -> tuple[Ints, Floats]:
    """Return the rows (n,) of `face_simplices` that the walls bend, and the bends (n, nodes, dim).

    The `elements` are those of `surface_elements`, in the mesh's units.
    """
    rows = take_rows(mesh.face_simplex_start, wall_faces(mesh))[1]
    bends = element_bends(mesh, mesh.face_simplices[rows], elements, order)[1]
    is_bent = bends.any(axis=(1, 2))
    return rows[is_bent], bends[is_bent]


def element_bends(
    mesh: Mesh, simplices: Ints, elements: Floats, order: int
) -> tuple[Bools, Floats]:
    """Return which `simplices` (n, dim) are `elements`, and their bends (n, nodes, dim)."""
    dim, shares = mesh.dimension, barycentric(mesh.dimension - 1, order)
    steps = _gmsh_steps(dim, order)
    corners, nodes = elements[:, :dim, :dim], elements[:, dim:, :dim]
    offsets = nodes - corners[:, :1] - steps / order @ (corners - corners[:, :1])
    limits = _STRAIGHT * np.ptp(corners, axis=1).max(axis=1) + round_off(mesh.points)
    # Nodes that only slide along a straight edge leave its shape as it is.
    for tail, head in [(0, 1), (1, 2), (2, 0)][: 2 * dim - 3]:
        edge = corners[:, head] - corners[:, tail]
        edge /= np.linalg.norm(edge, axis=1, keepdims=True)
        slots = np.flatnonzero(steps[:, tail] + steps[:, head] == order)
        across = offsets[:, slots] - offsets[:, slots] @ edge[:, :, None] * edge[:, None]
        offsets[np.flatnonzero(abs(across).max(axis=(1, 2)) <= limits)[:, None], slots] = 0
    offsets[abs(offsets).max(axis=(1, 2)) <= limits] = 0
    element, slots = _matches(mesh, simplices, corners)
    # The steps toward the corners, as the digits of one number, name a node.
    digits = (order + 1) ** np.arange(dim)
    wanted = digits[slots] @ np.rint(order * shares).astype(np.int64).T
    found, bends = element >= 0, np.zeros((len(simplices), len(shares), dim))
    bends[found] = offsets[element[found, None], look_up(steps @ digits, wanted[found])]
    return found, bends


def wall_elements(mesh: Mesh) -> Floats:
    """Return the walls of a mesh of order 1 or 2, as `elements` of order 2."""
    rows = take_rows(mesh.face_simplex_start, wall_faces(mesh))[1]
    corners, shares = mesh.points[mesh.face_simplices[rows]], barycentric(mesh.dimension - 1, 2)
    nodes = shares @ corners
    if mesh.order > 1:
        curves = mesh.face_curves[rows]
        nodes[curves >= 0] += mesh.face_bends[curves[curves >= 0]]
    slots = abs(_gmsh_steps(mesh.dimension, 2)[:, None] - 2 * shares).sum(axis=2).argmin(axis=1)
    return np.hstack([corners, nodes[:, slots]])


def _gmsh_steps(dim: int, order: int) -> Ints:
    """Return the steps (nodes, dim) toward each corner, for the nodes of Gmsh's wall element."""
    steps = np.array([[0], [order], *([step] for step in range(1, order))])
    steps = steps if dim == 2 else gmsh_places("triangle", order)
    return np.column_stack([order - steps.sum(axis=1), steps])


def _matches(mesh: Mesh, simplices: Ints, corners: Floats) -> tuple[Ints, Ints]:
    """Find the `simplices` (n, dim) among those with the `corners` (m, dim, dim).

    Return the row (n,) of each, or -1, and which corner (n, dim) of that row each vertex is.
    """
    if not len(corners):
        return np.full(len(simplices), -1), np.zeros_like(simplices)
    reach = _NEAR * np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min(axis=1)
    spots, reach = corners.reshape(-1, mesh.dimension).T, reach.repeat(mesh.dimension)
    used = np.flatnonzero(mask(len(mesh.points), simplices))
    point, spot = pairs_in_boxes(mesh.points[used].T, spots - reach, spots + reach)
    distances = np.linalg.norm(mesh.points[used[point]] - spots.T[spot], axis=1)
    least = np.full(len(reach), np.inf)
    np.minimum.at(least, spot, distances)
    nearest = distances <= least[spot] + round_off(mesh.points)
    point, spot = used[point[nearest]], spot[nearest]
    # The points on the two sides of a wall of no thickness count as one.
    numbers, same = np.full(len(reach), -1), np.arange(len(mesh.points))
    np.maximum.at(numbers, spot, point)
    same[point] = numbers[spot]
    known, simplices = numbers.reshape(corners.shape[:2]), same[simplices]
    rows = look_up(hashed(known + 1).sum(axis=1), hashed(simplices + 1).sum(axis=1))
    return rows, (simplices[:, :, None] == known[rows, None]).argmax(axis=2)
