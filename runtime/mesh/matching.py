"""This module gives the paired faces of periodic sides the same curved shape.

They can differ although their corners match: a tangled cell was straightened at one end only, or
Gmsh's optimiser or `smooth` placed the nodes of each end on its own.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats, Ints, owners, take_rows
from rheoforge.runtime.mesh.bending import without_bends
from rheoforge.runtime.mesh.components import lowest_connected
from rheoforge.runtime.mesh.geometry import place, round_off
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.lagrange import barycentric
from rheoforge.runtime.mesh.mesh import Mesh, curved_cells, curved_faces
from rheoforge.runtime.mesh.nodes import Nodes
from rheoforge.runtime.mesh.notes import with_notes
from rheoforge.runtime.mesh.search import pairs_in_boxes
from rheoforge.runtime.mesh.straightening import untangled


def bent_alike(mesh: Mesh, pairs: Ints) -> Mesh:
    """Return a mesh in which the faces of each of the periodic `pairs` (n, 2) bend alike.

    It is `mesh` itself if they do already, and otherwise comes with a note. Paired nodes take the
    mean of their bends, or none if one of them has none, since its cells may be unable to bend.
    """
    pairs = pairs[curved_faces(mesh)[pairs].any(axis=1)]
    if not len(pairs):
        return mesh
    start, rows = take_rows(mesh.face_simplex_start, pairs.ravel())
    shares = barycentric(mesh.dimension - 1, mesh.order)
    side = owners(len(shares) * start)  # of each node, as an index of `pairs.ravel()`
    faces, curves = pairs.ravel()[side], mesh.face_curves[rows]
    places = (shares @ mesh.points[mesh.face_simplices[rows]]).reshape(len(side), -1)
    given = (mesh.face_bends[curves] * (curves >= 0)[:, None, None]).reshape(places.shape)
    sizes = mesh.face_measures[faces] ** (1 / (mesh.dimension - 1))
    places -= np.minimum.reduceat(places, len(shares) * start[:-1])[side]
    # Wide enough for a file of six or seven digits, and far below the size of the face.
    slack = np.minimum(1e-3 * sizes, 1e-5 * np.abs(mesh.points).max()) + 8 * round_off(mesh.points)
    links = _twins(places, side, slack)
    # Faces that were cut along different diagonals can agree only where they are flat.
    lifted = np.abs(np.einsum("nc,nc->n", given, mesh.face_normals[faces])) > slack
    is_alone = ~mask(len(side), links)
    flattened = mask(len(pairs), side[is_alone] // 2) & mask(len(pairs), side[lifted] // 2)
    differ = np.abs(given[links[:, 0]] - given[links[:, 1]]).max(axis=1) > slack[links[:, 0]]
    if not differ.any() and not flattened.any():
        return mesh

    chosen = curved_cells(mesh) | mask(mesh.n_cells, mesh.face_cells[pairs, 0])
    nodes = Nodes.of_chosen(mesh, mesh.order, chosen)
    curves, bends = mesh.cell_curves[nodes.cell_rows], np.zeros((nodes.count, mesh.dimension))
    bends[nodes.of_cells[curves >= 0]] = mesh.cell_bends[curves[curves >= 0]]
    numbers = nodes.of_faces[np.searchsorted(nodes.face_rows, rows)].ravel()
    bends[numbers[flattened[side // 2]]] = 0
    ties = lowest_connected(nodes.count, numbers[links])
    totals = np.zeros_like(bends)
    np.add.at(totals, ties, bends)
    means = totals[ties] / np.bincount(ties)[ties, None]
    means[mask(nodes.count, ties[~bends.any(axis=1)])[ties]] = 0
    result, notes = untangled(without_bends(mesh), nodes, means, ties)
    moves = np.linalg.norm(means[numbers] - given, axis=1)
    return with_notes(
        result,
        "the periodic sides were curved differently, and were made alike by moving them up to "
        f"{moves.max():.2g} near {place(mesh.face_centres[faces[moves.argmax()]])}",
        *notes,
    )


def _twins(places: Floats, side: Ints, slack: Floats) -> Ints:
    """Return the nodes (n, 2) that have the same place on the two faces of a pair."""
    places = places.copy()
    places[:, 0] += 2 * places.max() * (side // 2)  # this keeps the pairs apart
    here, there = np.flatnonzero(side % 2 == 0), np.flatnonzero(side % 2)
    low, high = places[here].T - slack[here], places[here].T + slack[here]
    other, own = pairs_in_boxes(places[there].T, low, high)
    return np.column_stack([here[own], there[other]])
