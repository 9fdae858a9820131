"""This module gives a moved mesh the curves of the mesh from which it was made.

A node with the shares l_v of a simplex's vertices lay at s = sum l_v x_v, and had the bend b(s).
If a function f moves the mesh, the node goes to f(s + b). If only the points' new places are known,
its bend becomes G b, where G is the gradient that best fits the move of the edges around the node.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, gather_rows, owners, run_heads, take_rows
from rheoforge.runtime.mesh.following import Bends
from rheoforge.runtime.mesh.geometry import cache_chunks, round_off
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.lagrange import barycentric
from rheoforge.runtime.mesh.mesh import Mesh, curved_cells
from rheoforge.runtime.mesh.nodes import Nodes
from rheoforge.runtime.mesh.notes import with_notes
from rheoforge.runtime.mesh.outlines import shells_of
from rheoforge.runtime.mesh.shells import BadCell
from rheoforge.runtime.mesh.straightening import tangled_cells, untangled
from rheoforge.runtime.mesh.topology import hashed

# A cell that is sound with this share of its bends is straightened a little, and not refused. It
# may have been only just sound before the move.
_LEAST_SHARE = 0.9


def bent_again(old: Mesh, mesh: Mesh, follow: Callable[[Floats], Floats] | None) -> Mesh:
    """Return the straight `mesh`, which is `old` after a move, with the curves of `old`."""
    chosen = np.ones(mesh.n_cells, dtype=bool) if follow else curved_cells(old)
    mesh, before = _coned(mesh, chosen, _old_places(old, mesh))
    nodes = Nodes.of_chosen(mesh, old.order, chosen)
    simplices, shares = mesh.cell_simplices[nodes.cell_rows], barycentric(mesh.dimension, old.order)
    source = np.full(nodes.count, -1)
    source[nodes.of_cells.ravel()] = np.arange(nodes.of_cells.size)
    own = np.flatnonzero(source >= 0)
    row, local = np.divmod(source[own], len(shares))
    cells = nodes.cells(mesh)[row]
    start, end = (
        np.einsum("nv,nvc->nc", shares[local], x[simplices[row]]) for x in (before, mesh.points)
    )
    curved = _on_curves(old, cells, start)
    if follow:
        found = follow(curved) - end
    else:
        edges = [x[simplices[:, 1:]] - x[simplices[:, :1]] for x in (before, mesh.points)]
        sums = np.zeros((2, nodes.count, mesh.dimension, mesh.dimension))
        for total, other in zip(sums, edges, strict=True):
            np.add.at(total, nodes.of_cells, (edges[0].swapaxes(1, 2) @ other)[:, None])
        gradients = np.linalg.pinv(sums[0, own], hermitian=True) @ sums[1, own]
        found = np.einsum("nc,ncd->nd", curved - start, gradients)
    noise = 1e-11 * mesh.cell_measures[cells] ** (1 / mesh.dimension) + 8 * round_off(mesh.points)
    bends = np.zeros((nodes.count, mesh.dimension))
    bends[own] = np.where(np.abs(found) > noise[:, None], found, 0.0)
    if (is_tangled := tangled_cells(mesh, nodes, _LEAST_SHARE * bends, chosen)).any():
        raise BadCell(is_tangled.argmax(), "is tangled: its curved sides cross")
    mesh, notes = untangled(mesh, nodes, bends)
    return with_notes(mesh, *notes)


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
    is_star = ~mask(mesh.n_cells, cell[heights <= 0])
    if len(wrong := np.flatnonzero(is_coned & ~is_star & ~_is_matched(mesh, bases, cell))):
        raise BadCell(wrong[0], "is tangled, or too far from convex to stay curved")
    is_coned &= is_star
    home, known = owners(mesh.cell_simplex_start), len(mesh.points)
    kept, apexes = ~is_coned[home], known + np.cumsum(is_coned) - 1
    cones = np.column_stack([apexes[cell], bases])[is_coned[cell]]
    start, simplices = gather_rows(
        mesh.n_cells, [home[kept], cell[is_coned[cell]]], [mesh.cell_simplices[kept], cones]
    )
    points = np.concatenate([mesh.points, new[is_coned]])
    mesh = replace(mesh, points=points, cell_simplex_start=start, cell_simplices=simplices)
    return mesh, np.concatenate([before, old[is_coned]])


def _is_matched(mesh: Mesh, bases: Ints, cell: Ints) -> Bools:
    """Return which cells' simplices have just the `bases` for outer sides, and no added point."""
    keys, first = hashed(np.arange(len(mesh.points))), mesh.cell_simplex_start[:-1]
    corners = keys[mesh.cell_simplices]
    # A side that two simplices share cancels, which leaves those on the cell's boundary.
    sides = np.bitwise_xor.reduce(hashed(corners.sum(axis=1, keepdims=True) - corners), axis=1)
    left = np.bitwise_xor.reduceat(sides, first)
    np.bitwise_xor.at(left, cell, hashed(keys[bases].sum(axis=1)))
    highest = np.maximum.reduceat(mesh.cell_simplices.max(axis=1), first)
    return np.asarray((left == 0) & (highest <= mesh.face_points.max()))


def _on_curves(mesh: Mesh, cells: Ints, points: Floats) -> Floats:
    """Return where `points` (n, dim) of the straight `cells` (n,) lie in the curved ones."""
    result, chosen = points.copy(), np.flatnonzero(curved_cells(mesh)[cells])
    corners = mesh.points[mesh.cell_simplices]
    inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    bends = Bends(mesh, np.arange(len(corners)))
    for part in (chosen[part] for part in cache_chunks(len(chosen))):
        start, rows = take_rows(mesh.cell_simplex_start, cells[part])
        point = owners(start)
        places = np.einsum("nc,ncd->nd", points[part][point] - corners[rows, 0], inverses[rows])
        order = np.lexsort((-np.minimum(places.min(axis=1), 1 - places.sum(axis=1)), point))
        result[part] = bends.follow(rows[order[run_heads(point[order])]], points[part])
    return result
