"""This module gives a first-order mesh the round walls that its facets stand for.

Each edge of a wall becomes a parabola through a point of the recovered wall. Every simplex that
has such an edge is bent by it, so faces and cells fit together. Where that would push a wall
through a thin cell, the cell's other edges bend too, and so on through a boundary layer.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Bools, Ints, distinct, look_up, owners, take_rows
from rheoforge.runtime.mesh.bending import jacobians
from rheoforge.runtime.mesh.cones import with_cones
from rheoforge.runtime.mesh.facets import (
    KEY_BASE,
    Bends,
    edge_keys,
    edges_of,
    facets_of,
    recovered_bends,
    wall_faces,
)
from rheoforge.runtime.mesh.geometry import cache_chunks, place
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.lagrange import lattice, shape_functions
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.nodes import Nodes
from rheoforge.runtime.mesh.notes import with_notes
from rheoforge.runtime.mesh.straightening import untangled

_ORDER = 2
_SQUEEZED = 0.05  # a bent simplex's least Jacobian over the straight one, in a cell that is thin
_MOST_LAYERS = 100


def smoothed(mesh: Mesh) -> Mesh:
    """Return the mesh with its walls, and the borders between its regions, made round."""
    mesh, notes = with_round_walls(mesh)
    return with_notes(mesh, *notes)


def with_round_walls(mesh: Mesh) -> tuple[Mesh, list[str]]:
    """Return what `smoothed` does, and the notes that it would log."""
    if mesh.order > 1:
        return mesh, ["its cells are curved already, so smooth changes nothing"]
    bends = recovered_bends(mesh, walls := wall_faces(mesh))
    if not len(bends.keys):
        return mesh, ["smooth found no round wall; a fold of 44 degrees or more stays sharp"]
    none = Bends(bends.keys[:0], bends.vectors[:0])
    mesh, bends, bent, stuck = with_room(
        mesh, bends, walls, np.zeros(mesh.n_cells, dtype=bool), none
    )
    nodes, notes = Nodes.of_chosen(mesh, _ORDER, bent), []
    values = np.zeros((nodes.count, mesh.dimension))
    values[nodes.of_cells] = bends.at_nodes(mesh.cell_simplices[nodes.cell_rows], _ORDER)
    if stuck.any():
        values[nodes_of(mesh, nodes, stuck)] = 0
        notes.append(
            f"smooth leaves {stuck.sum()} cells straight, the first at "
            f"{place(mesh.cell_centres[stuck.argmax()])}, since they are far from convex"
        )
    mesh, straightened = untangled(mesh, nodes, values)
    return mesh, notes + straightened


def with_room(
    mesh: Mesh,
    bends: Bends,
    walls: Ints,
    matching: Bools,
    sliding: Bends,
    layers: int = _MOST_LAYERS,
) -> tuple[Mesh, Bends, Bools, Bools]:
    """Prepare the cells for the `bends` of the edges of the faces `walls`.

    Return the mesh with its bent cells divided to match their faces, the bends carried on through
    so many `layers` of thin cells, which cells (n_cells,) are bent, and which could not be divided.
    The cells marked in `matching` are divided that way already. Edges of the walls stay fixed,
    except those in `sliding`, which may bend at right angles to the vectors given there.
    """
    fixed = distinct(edge_keys(*edges_of(facets_of(mesh, walls)[0])))
    fixed = fixed[look_up(sliding.keys, fixed) < 0]
    # A flat face may be cut along other diagonals than its cell is, but a bent one may not.
    uncut = (np.diff(mesh.cell_simplex_start) > 1) & (mesh.dimension == 3) & ~matching
    stuck, latest = np.zeros(mesh.n_cells, dtype=bool), bends
    for layer in range(layers + 1):
        bent = _bent_cells(mesh, bends)
        if len(cells := np.flatnonzero(bent & uncut)):
            mesh, failed = with_cones(mesh, cells, mesh.cell_centres[cells], side_numbers(mesh))
            uncut[cells], stuck[failed] = False, True
        if layer == layers:
            break
        latest = _carried_inward(mesh, _squeezed_cells(mesh, bends, latest), bends, fixed)
        if not len(latest.keys):
            break
        normals = sliding.at(look_up(sliding.keys, latest.keys))
        vectors = latest.vectors - normals * (normals * latest.vectors).sum(axis=1, keepdims=True)
        bends = Bends(np.append(bends.keys, latest.keys), np.vstack([bends.vectors, vectors]))
    return mesh, bends, bent, stuck


def side_numbers(mesh: Mesh) -> Ints:
    """Return a number (n_faces,) that the halves of a warped side share, as they share cells."""
    pairs = edge_keys(*(mesh.face_cells.T + 1))
    return np.searchsorted(distinct(pairs), pairs)


def nodes_of(mesh: Mesh, nodes: Nodes, cells: Bools) -> Ints:
    """Return the numbers of the nodes in the marked `cells` (n_cells,) and on their faces."""
    beside = np.append(cells, False)[mesh.face_cells[nodes.faces(mesh)]].any(axis=1)
    return np.append(nodes.of_cells[cells[nodes.cells(mesh)]], nodes.of_faces[beside])


def _bent_simplices(mesh: Mesh, simplices: Ints, bends: Bends) -> Ints:
    """Return the rows of the simplices that have a bent edge."""
    touched = mask(len(mesh.points), np.concatenate(np.divmod(bends.keys, KEY_BASE)))
    near = np.flatnonzero(touched[simplices].sum(axis=1) > 1)
    return near[(bends.rows(*edges_of(simplices[near])) >= 0).any(axis=1)]


def _bent_cells(mesh: Mesh, bends: Bends) -> Bools:
    """Return which cells (n_cells,) have a face with a bent edge."""
    faces = owners(mesh.face_simplex_start)[_bent_simplices(mesh, mesh.face_simplices, bends)]
    return mask(mesh.n_cells + 1, mesh.face_cells[faces])[:-1]  # the extra entry serves -1


def _squeezed_cells(mesh: Mesh, bends: Bends, latest: Bends) -> Ints:
    """Return the cells where a simplex with one of the `latest` bends is all but inside out."""
    rows = _bent_simplices(mesh, mesh.cell_simplices, latest)
    shapes = shape_functions(_ORDER, lattice(mesh.dimension, 2 * _ORDER))
    wrong = np.zeros(len(rows), dtype=bool)
    for part in cache_chunks(len(rows), 2048):
        simplices = mesh.cell_simplices[rows[part]]
        corners = mesh.points[simplices]
        sizes = jacobians(corners, bends.at_nodes(simplices, _ORDER), shapes)
        straight = np.linalg.det(corners[:, 1:] - corners[:, :1])
        wrong[part] = (sizes / straight < _SQUEEZED).any(axis=0)
    return distinct(owners(mesh.cell_simplex_start)[rows[wrong]])


def _carried_inward(mesh: Mesh, cells: Ints, bends: Bends, fixed: Ints) -> Bends:
    """Return bends for the straight edges of `cells`, except those whose keys are in `fixed`.

    The bend of an edge e under a quadratic displacement is H(e, e). Each cell takes the least H
    that gives its bent edges, which only shears a thin cell.
    """
    start, simplices = take_rows(mesh.cell_simplex_start, cells)
    tails, heads = edges_of(mesh.cell_simplices[simplices])
    cell, tails, heads = owners(start).repeat(tails.shape[1]), tails.ravel(), heads.ravel()
    rows, keys = bends.rows(tails, heads), edge_keys(tails, heads)
    free = (rows < 0) & (look_up(fixed, keys) < 0)
    if not free.any():
        return Bends(keys[free], bends.vectors[:0])
    edges = mesh.points[heads] - mesh.points[tails]
    terms = (edges[:, :, None] * edges[:, None]).reshape(len(edges), -1)
    known, first = terms * ~free[:, None], start[:-1] * (len(cell) // len(simplices))
    matrices = np.add.reduceat(known[:, :, None] * known[:, None], first)
    moments = np.add.reduceat(known[:, :, None] * bends.at(rows)[:, None], first)
    forms = np.linalg.pinv(matrices, 1e-3, hermitian=True) @ moments
    return Bends(keys[free], np.einsum("nt,ntc->nc", terms[free], forms[cell[free]]))
