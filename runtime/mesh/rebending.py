"""This module gives a moved mesh the curves of the mesh from which it was made.

A node with the shares l_v of a simplex's vertices lay at s = sum l_v x_v, and had the bend b(s).
If a function f moves the mesh, the node goes to f(s + b). If only the points' new places are known,
its bend becomes G b, where G is the gradient that best fits the move of the edges around the node.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, gather_rows, owners, take_rows
from rheoforge.runtime.mesh.geometry import round_off, safe_divide
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.lagrange import barycentric, shape_functions
from rheoforge.runtime.mesh.mesh import Mesh, curved_cells
from rheoforge.runtime.mesh.nodes import Nodes
from rheoforge.runtime.mesh.notes import with_notes
from rheoforge.runtime.mesh.outlines import on_curves, shells_of
from rheoforge.runtime.mesh.shells import BadCell
from rheoforge.runtime.mesh.straightening import tangled_cells, untangled
from rheoforge.runtime.mesh.topology import hashed

# A cell that is sound with this share of its bends is straightened a little, and not refused. It
# may have been only just sound before the move.
_LEAST_SHARE = 0.9


def bent_again(
    old: Mesh, mesh: Mesh, parents: Ints, chosen: Bools, follow: Callable[[Floats], Floats] | None
) -> Mesh:
    """Return the straight `mesh`, which is `old` after a move, with the curves of `old`.

    `parents` (n_faces,) gives the old face of which each face is a piece. Only the cells marked in
    `chosen` (n_cells,) bend.
    """
    mesh, before = _coned(mesh, chosen, _old_places(old, mesh))
    nodes = Nodes.of_chosen(mesh, old.order, chosen)
    simplices = mesh.cell_simplices[nodes.cell_rows]
    own, row, shares = _sources(nodes, nodes.of_cells, mesh.dimension)
    cells = nodes.cells(mesh)[row]
    start, end = (np.einsum("nv,nvc->nc", shares, x[simplices[row]]) for x in (before, mesh.points))
    was = _old_bends(old, mesh, nodes, before, parents)[own]
    if follow:
        found = follow(start + was) - end
    else:
        edges = [x[simplices[:, 1:]] - x[simplices[:, :1]] for x in (before, mesh.points)]
        sums = np.zeros((2, nodes.count, mesh.dimension, mesh.dimension))
        for total, other in zip(sums, edges, strict=True):
            np.add.at(total, nodes.of_cells, (edges[0].swapaxes(1, 2) @ other)[:, None])
        gradients = np.linalg.pinv(sums[0, own], hermitian=True) @ sums[1, own]
        found = np.einsum("nc,ncd->nd", was, gradients)
    noise = 1e-11 * mesh.cell_measures[cells] ** (1 / mesh.dimension) + 8 * round_off(mesh.points)
    bends = np.zeros((nodes.count, mesh.dimension))
    bends[own] = np.where(np.abs(found) > noise[:, None], found, 0.0)
    if (is_tangled := tangled_cells(mesh, nodes, _LEAST_SHARE * bends, chosen)).any():
        raise BadCell(is_tangled.argmax(), "is tangled: its curved sides cross")
    mesh, notes = untangled(mesh, nodes, bends)
    return with_notes(mesh, *notes)


def _sources(nodes: Nodes, numbers: Ints, dimension: int) -> tuple[Ints, Ints, Floats]:
    """Return the distinct nodes among `numbers` (n, nodes), a row of each, and its shares there."""
    own, first = np.unique(numbers, return_index=True)
    row, local = np.divmod(first, numbers.shape[1])
    return own, row, barycentric(dimension, nodes.order)[local]


def _old_bends(old: Mesh, mesh: Mesh, nodes: Nodes, before: Floats, parents: Ints) -> Floats:
    """Return the bend (n_nodes, dim) that each node had, when the points were at `before`.

    A node on a face takes it from that face, and any other from its cell. But a node that hangs on
    a curve lies off its cell's straight simplices, so there the faces' bends are blended inward.
    """
    bends, dimension = np.zeros((nodes.count, mesh.dimension)), mesh.dimension
    simplices, cells = mesh.cell_simplices[nodes.cell_rows], nodes.cells(mesh)
    own, row, shares = _sources(nodes, nodes.of_cells, dimension)
    start = np.einsum("nv,nvc->nc", shares, before[simplices[row]])
    bends[own] = on_curves(old, cells[row], start) - start
    # Small faces go first, since a large one does not pass through the nodes that hang on it.
    faces = parents[nodes.faces(mesh)]
    order = np.argsort(np.bincount(parents)[faces], kind="stable")
    on_faces, at, weights = _sources(nodes, nodes.of_faces[order], dimension - 1)
    start = np.einsum(
        "nv,nvc->nc", weights, before[mesh.face_simplices[nodes.face_rows[order[at]]]]
    )
    bends[on_faces] = on_curves(old, faces[order[at]], start, of_faces=True) - start
    is_inner = ~mask(nodes.count, on_faces)[own] & (simplices[row, 0] > mesh.face_points.max())
    blended = np.flatnonzero(is_inner & ~_is_matched(old)[cells[row]])
    row, apex, rim = row[blended], shares[blended, :1], shares[blended, 1:]
    base = barycentric(dimension, nodes.order)[:, 0] == 0
    lattice = barycentric(dimension, nodes.order)[base, 2:]
    values = shape_functions(nodes.order, safe_divide(rim[:, 1:], 1 - apex))[:, 0]
    values = values @ np.linalg.inv(shape_functions(nodes.order, lattice)[:, 0])
    outer = np.einsum("na,nac->nc", values, bends[nodes.of_cells[row][:, base]])
    middles = old.cell_centres[cells[row]] - before[simplices[row, 0]]
    is_curved = curved_cells(old)[cells[row], None]
    bends[own[blended]] = (1 - apex) ** 2 * outer + apex * middles * is_curved
    return bends


def _old_places(old: Mesh, mesh: Mesh) -> Floats:
    """Return where each point of `mesh` was. The hub of a split face is the mean of its rim."""
    known = old.face_points.max() + 1
    places = np.zeros_like(mesh.points)
    places[:known] = old.points[:known]
    fans = mesh.face_simplices[mesh.face_simplices[:, 0] >= known]
    counts = np.bincount(fans[:, 0], minlength=len(places))
    np.add.at(places, fans[:, 0], places[fans[:, 1]] / counts[fans[:, :1]])
    return places


def _coned(mesh: Mesh, chosen: Bools, before: Floats) -> tuple[Mesh, Floats]:
    """Divide each of the `chosen` cells that is no simplex into a cone from its middle.

    Its simplices then match those of its faces, and have no slivers for a bend to tangle. The
    points' old places `before` (n_points, dim) are returned with those of the new apexes.
    """
    start, rows = take_rows(mesh.face_simplex_start, mesh.cell_faces)
    bases, cell = mesh.face_simplices[rows], owners(start[mesh.cell_start])
    face, rims = mesh.cell_faces[owners(start)], shells_of(mesh).cell_points
    old, new = (
        np.add.reduceat(x[rims.flat], rims.start[:-1]) / rims.sizes[:, None]
        for x in (before, mesh.points)
    )
    heights = np.einsum("nc,nc->n", mesh.points[bases[:, 0]] - new[cell], mesh.face_normals[face])
    heights *= np.where(mesh.face_cells[face, 0] == cell, 1, -1)
    is_coned = chosen & (np.bincount(cell) > mesh.dimension + 1)
    home, known = owners(mesh.cell_simplex_start), len(mesh.points)
    is_star = ~mask(mesh.n_cells, cell[heights <= 0])
    has_apex = mask(mesh.n_cells, home[mesh.cell_simplices.max(axis=1) > mesh.face_points.max()])
    if len(wrong := np.flatnonzero(is_coned & ~is_star & (has_apex | ~_is_matched(mesh)))):
        raise BadCell(wrong[0], "is tangled, or too far from convex to stay curved")
    is_coned &= is_star
    kept, apexes = ~is_coned[home], known + np.cumsum(is_coned) - 1
    cones = np.column_stack([apexes[cell], bases])[is_coned[cell]]
    start, simplices = gather_rows(
        mesh.n_cells, [home[kept], cell[is_coned[cell]]], [mesh.cell_simplices[kept], cones]
    )
    points = np.concatenate([mesh.points, new[is_coned]])
    mesh = replace(mesh, points=points, cell_simplex_start=start, cell_simplices=simplices)
    return mesh, np.concatenate([before, old[is_coned]])


def _is_matched(mesh: Mesh) -> Bools:
    """Return which cells' simplices have just those of their faces for outer sides."""
    keys, first = hashed(np.arange(len(mesh.points))), mesh.cell_simplex_start[:-1]
    corners = keys[mesh.cell_simplices]
    # A side that two simplices share cancels, which leaves those on the cell's boundary.
    sides = np.bitwise_xor.reduce(hashed(corners.sum(axis=1, keepdims=True) - corners), axis=1)
    left = np.bitwise_xor.reduceat(sides, first)
    faces = np.bitwise_xor.reduceat(
        hashed(keys[mesh.face_simplices].sum(axis=1)), mesh.face_simplex_start[:-1]
    )
    return np.asarray(left == np.bitwise_xor.reduceat(faces[mesh.cell_faces], mesh.cell_start[:-1]))
