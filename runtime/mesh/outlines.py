"""This module lists a mesh's cells by their own outward sides, as a file or a generator does."""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Bools, Ints, Ragged, distinct, look_up, ranks, starts, take_rows
from rheoforge.runtime.mesh.geometry import dot, norm, round_off
from rheoforge.runtime.mesh.mesh import Mesh, boundary_faces
from rheoforge.runtime.mesh.search import pairs_in_boxes
from rheoforge.runtime.mesh.shells import Shells
from rheoforge.runtime.mesh.topology import hashed, set_hashes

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


def closed_faces(mesh: Mesh) -> Ragged:
    """Return the faces' points, with every hanging node that lies on an edge among them.

    A cell then stays closed when such a node leaves its edge.
    """
    faces = Ragged(mesh.face_start, mesh.face_points)
    if mesh.dimension == 2:
        return faces
    shells = shells_of(mesh)
    tails, heads = shells.sides.flat, shells.sides.following()
    one, other = (hashed(np.arange(len(mesh.points)), salt) for salt in (1, 2))
    # In a closed cell each edge is run once in each direction, so these cancel.
    keys = one[tails] * other[heads] - one[heads] * other[tails]
    by_cell = shells.cell_points.start
    entries = take_rows(by_cell, np.flatnonzero(np.add.reduceat(keys, by_cell[:-1])))[1]
    if not len(entries):
        return faces
    cell = hashed(np.searchsorted(by_cell, entries, "right"), 3)
    loose = entries[look_up(cell + keys[entries], cell - keys[entries]) < 0]
    nodes, n = distinct(tails[loose]), len(mesh.points)
    ends = np.sort([tails[loose], heads[loose]], axis=0)
    edges = distinct(ends[0] * n + ends[1])
    start, end = mesh.points[edges // n].T, mesh.points[edges % n].T
    reach = _ON_EDGE * norm(end - start) + round_off(mesh.points)
    boxes = np.minimum(start, end) - reach, np.maximum(start, end) + reach
    node, edge = pairs_in_boxes(np.ascontiguousarray(mesh.points[nodes].T), *boxes)
    along, spoke = (end - start)[:, edge], mesh.points[nodes[node]].T - start[:, edge]
    share = dot(spoke, along) / dot(along, along)
    hangs = np.flatnonzero((norm(spoke - share * along) <= reach[edge]) & (abs(share - 0.5) < 0.5))
    hangs = hangs[nodes[node[hangs]] != edges[edge[hangs]] % n]
    hangs = hangs[np.lexsort((share[hangs], edge[hangs]))]
    # The extra row, which is empty, serves the index -1.
    on_edges = Ragged(
        starts(np.bincount(edge[hangs], minlength=len(edges) + 1)), nodes[node[hangs]]
    )
    tails, heads = faces.flat, faces.following()
    found = look_up(edges, np.minimum(tails, heads) * n + np.maximum(tails, heads))
    between = on_edges.take(found % len(on_edges)).reversed(tails > heads)
    entry, rank = ranks(between.sizes + 1)
    points = tails[entry]
    points[rank > 0] = between.flat
    return Ragged(starts(between.sizes + 1)[faces.start], points)
