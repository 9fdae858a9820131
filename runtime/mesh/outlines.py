"""This module lists a mesh's cells by their own outward sides, as a file or a generator does."""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import (
    Bools,
    Floats,
    Ints,
    Ragged,
    distinct,
    look_up,
    owners,
    ranks,
    run_heads,
    starts,
    take_rows,
)
from rheoforge.runtime.mesh.following import Bends
from rheoforge.runtime.mesh.geometry import cache_chunks, dot, gather, norm, round_off
from rheoforge.runtime.mesh.mesh import Mesh, boundary_faces, curved_cells, curved_faces
from rheoforge.runtime.mesh.search import pairs_in_boxes
from rheoforge.runtime.mesh.shells import BadCell, Shells
from rheoforge.runtime.mesh.topology import hashed, set_hashes

_HALVINGS = 16  # the parts of a curved edge between which hanging nodes are sought
_ON_EDGE = 1e-5  # of an edge's length, since a file may have only six digits


def shells_of(mesh: Mesh) -> Shells:
    """Return the cells with their sides turned outward. Side i is the face `mesh.cell_faces[i]`."""
    faces = Ragged(mesh.face_start, mesh.face_points)
    return outward_shells(faces, mesh.face_cells, Ragged(mesh.cell_start, mesh.cell_faces))


def outward_shells(faces: Ragged, face_cells: Ints, cells: Ragged) -> Shells:
    """Return the same for the arrays of a mesh that is not yet made."""
    is_inward = face_cells[cells.flat, 0] != cells.owners
    return Shells.of_sides(cells.start, faces.take(cells.flat).reversed(is_inward))


def baffles(mesh: Mesh) -> Bools:
    """Return which faces (n_faces,) are one of the two sides of a wall of no thickness."""
    outer, result = boundary_faces(mesh), np.zeros(mesh.n_faces, dtype=bool)
    keys = set_hashes(Ragged(mesh.face_start, mesh.face_points).take(outer))
    first = look_up(keys, keys)
    result[outer] = np.bincount(first)[first] > 1
    return result


def on_curves(mesh: Mesh, items: Ints, points: Floats, of_faces: bool = False) -> Floats:
    """Return where `points` (n, dim) of straight cells or faces, `items` (n,), lie once bent."""
    simplex_start, simplices, is_curved = (
        (mesh.face_simplex_start, mesh.face_simplices, curved_faces(mesh))
        if of_faces
        else (mesh.cell_simplex_start, mesh.cell_simplices, curved_cells(mesh))
    )
    result, chosen, corners = (
        points.copy(),
        np.flatnonzero(is_curved[items]),
        mesh.points[simplices],
    )
    inverses = np.linalg.pinv(corners[:, 1:] - corners[:, :1])
    bends = Bends(mesh, np.arange(len(corners)), of_faces)
    for part in (chosen[part] for part in cache_chunks(len(chosen))):
        start, rows = take_rows(simplex_start, items[part])
        point = owners(start)
        places = np.einsum("nc,ncd->nd", points[part][point] - corners[rows, 0], inverses[rows])
        order = np.lexsort((-np.minimum(places.min(axis=1), 1 - places.sum(axis=1)), point))
        result[part] = bends.follow(rows[order[run_heads(point[order])]], points[part])
    return result


def closed_faces(mesh: Mesh) -> Ragged:
    """Return the faces' points, with every hanging node that lies on an edge among them.

    A cell then stays closed when such a node leaves its edge.
    """
    faces, n = Ragged(mesh.face_start, mesh.face_points), len(mesh.points)
    if mesh.dimension == 2 or not len((loose := _loose_edges(mesh, faces))[0]):
        return faces
    ends = np.sort(loose[:2], axis=0)
    edges, first = np.unique(ends[0] * n + ends[1], return_index=True)
    edge, node, share = _hanging(mesh, ends[:, first], loose[2][first])
    order = np.unique(edge * n + node, return_index=True)[1]
    order = order[np.lexsort((share[order], edge[order]))]
    # The extra row, which is empty, serves the index -1.
    on_edges = Ragged(starts(np.bincount(edge[order], minlength=len(edges) + 1)), node[order])
    tails, heads = faces.flat, faces.following()
    found = look_up(edges, np.minimum(tails, heads) * n + np.maximum(tails, heads))
    between = on_edges.take(found % len(on_edges)).reversed(tails > heads)
    entry, rank = ranks(between.sizes + 1)
    points = tails[entry]
    points[rank > 0] = between.flat
    faces = Ragged(starts(between.sizes + 1)[faces.start], points)
    for face in _loose_edges(mesh, faces)[2][:1]:
        fault = "has faces that do not meet edge to edge, so it can only be moved affinely"
        raise BadCell(mesh.face_cells[face, 0], fault)
    return faces


def _loose_edges(mesh: Mesh, faces: Ragged) -> tuple[Ints, Ints, Ints]:
    """Return the tail, head and face of each edge that no other face of its cell runs back."""
    shells = outward_shells(faces, mesh.face_cells, Ragged(mesh.cell_start, mesh.cell_faces))
    tails, heads, by_cell = shells.sides.flat, shells.sides.following(), shells.cell_points.start
    one, other = (hashed(np.arange(len(mesh.points)), salt) for salt in (1, 2))
    keys = one[tails] * other[heads] - one[heads] * other[tails]  # these cancel in a closed cell
    entries = take_rows(by_cell, np.flatnonzero(np.add.reduceat(keys, by_cell[:-1])))[1]
    cell = hashed(np.searchsorted(by_cell, entries, "right"), 3)
    loose = entries[look_up(cell + keys[entries], cell - keys[entries]) < 0]
    return tails[loose], heads[loose], mesh.cell_faces[shells.sides.owners[loose]]


def _hanging(mesh: Mesh, ends: Ints, faces: Ints) -> tuple[Ints, Ints, Floats]:
    """Find which of the `ends` (2, n) of some edges of `faces` (n,) lie inside another of them.

    Return each one's edge, its point, and how far along the edge it is.
    """
    nodes, (start, end) = distinct(ends), gather(mesh.points, ends).swapaxes(0, 1)
    places, along = gather(mesh.points, nodes), end - start
    reach = _ON_EDGE * norm(along) + round_off(mesh.points)
    node, edge = pairs_in_boxes(
        places, np.minimum(start, end) - reach, np.maximum(start, end) + reach
    )
    spoke = places[:, node] - start[:, edge]
    share = dot(spoke, along[:, edge]) / dot(along, along)[edge]
    hangs = (norm(spoke - share * along[:, edge]) <= reach[edge]) & (share > 0) & (share < 1)
    hangs &= nodes[node] != ends[1, edge]
    edge, node, share = edge[hangs], node[hangs], share[hangs]
    if mesh.order > 1:  # refinement hangs a node where it halves a curved edge, or a half of one
        row, step = ranks(np.full(len(faces), _HALVINGS - 1))
        shares = (step + 1) / _HALVINGS
        spots = on_curves(mesh, faces[row], (start[:, row] + shares * along[:, row]).T, True).T
        found, spot = pairs_in_boxes(places, spots - reach[row], spots + reach[row])
        edge, node = np.append(edge, row[spot]), np.append(node, found)
        share = np.append(share, shares[spot])
    return edge, nodes[node], share
