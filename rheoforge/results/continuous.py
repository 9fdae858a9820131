"""The fields as single values at points that the cells share, for tools that need them continuous.

Each is the mean over the simplices that meet at a point. On a wall the velocity is the wall's own.

Next to a wall at rest the true flow turns parallel to it, but a linear piece keeps the direction of
its one moving corner, and would lead streamlines into the wall. So such a corner loses the part of
its velocity that points at the wall. That part is of second order in the piece's size.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rheoforge.abi import exponents
from rheoforge.arrays import Bools, Floats, Ints, distinct, look_up, run_heads
from rheoforge.model.requests import Solids
from rheoforge.results.fields import Values, field_names, in_cells, in_solids
from rheoforge.results.results import Results
from rheoforge.results.sampling import Sample, needs_inset
from rheoforge.results.subdivision import simplex_lattice
from rheoforge.runtime.mesh.components import components
from rheoforge.runtime.mesh.following import Bends, dual_normals
from rheoforge.runtime.mesh.geometry import round_off
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.lagrange import barycentric
from rheoforge.runtime.mesh.part import part_of
from rheoforge.runtime.paths.borders import find_borders
from rheoforge.runtime.paths.flux import monomials
from rheoforge.runtime.paths.tiling import Tiling, facet_gradients, facet_nodes, tile

_SAME_PLACE = 1e-7  # of the shortest edge
_KINK = 0.1  # tan^2 of half the angle at which two walls make a corner, 35 degrees
_GLANCING = 0.5  # the sine of the angle above which a flow truly runs against the wall
_ROUNDS = 8  # a corner of several pieces turns from the worst of them in each round


class Continuous(NamedTuple):
    """Straight simplices that share their points, and every field at those points."""

    points: Floats  # (n, dim)
    corners: Ints  # (n_pieces, dim + 1), positively oriented
    cells: Ints  # (n_pieces,): the cell of the mesh that each is part of
    fields: Values


def continuous_fields(results: Results, level: int, most_points: int) -> Continuous:
    """Cut each edge into `level` parts, or into fewer if that would sample over `most_points`.

    Solids have points of their own, since the flow's fields end at their walls.
    """
    dim, tiling = results.mesh.dimension, tile(results.mesh)
    count = len(results.whole_mesh.cell_simplices if results.solids else tiling.simplices)
    while level > 1 and count * math.comb(level + dim, dim) > most_points:
        level -= 1
    nodes, numbers, fluid = _joined_pieces(tiling, level)
    sampled = in_cells(_sample(results, tiling, nodes, level), field_names(results))
    fields = {
        name: _means(numbers.ravel(), own, len(fluid.points)) for name, own in sampled.items()
    }
    is_resting = _set_walls(results, tiling, level, nodes, numbers, fields["velocity"])
    _turn_from_walls(fluid.points, fluid.corners, is_resting, fields["velocity"])
    fluid = fluid._replace(fields=fields)
    return _with_solids(results, results.solids, fluid, level) if results.solids else fluid


def _with_solids(results: Results, solids: Solids, fluid: Continuous, level: int) -> Continuous:
    """Add the solids' pieces to the fluid's, and give all their cells in the whole mesh."""
    tiling = tile(part_of(solids.mesh, solids.cells)[0])
    nodes, numbers, solid = _joined_pieces(tiling, level)
    cells = solids.cells[tiling.cells].repeat(nodes.shape[1])
    sampled = in_solids(results, cells, nodes.reshape(len(cells), -1), fluid.fields)
    return Continuous(
        np.concatenate([fluid.points, solid.points]),
        np.concatenate([fluid.corners, solid.corners + len(fluid.points)]),
        np.concatenate([solids.fluid.cells[fluid.cells], solids.cells[solid.cells]]),
        {
            name: np.concatenate([own, _means(numbers.ravel(), sampled[name], len(solid.points))])
            for name, own in fluid.fields.items()
        },
    )


def _joined_pieces(tiling: Tiling, level: int) -> tuple[Floats, Ints, Continuous]:
    """Return each simplex's nodes, their shared numbers, and the pieces, as yet with no fields."""
    dim, nodes = tiling.mesh.dimension, tiling.nodes(np.arange(len(tiling.simplices)), level)
    numbers = _shared_numbers(tiling, nodes, level)
    points = np.empty((numbers.max() + 1, dim))
    points[numbers] = nodes
    weights, pieces = simplex_lattice(dim, level)
    listed = exponents(dim, level)
    places = np.array([listed.index(tuple(own)) for own in np.rint(weights[:, 1:] * level)])
    corners, mirrored = numbers[:, places[pieces]], tiling.determinants < 0
    corners[mirrored, :, :2] = corners[mirrored, :, 1::-1]
    cells = tiling.cells.repeat(len(pieces))
    return nodes, numbers, Continuous(points, corners.reshape(-1, dim + 1), cells, {})


def _shared_numbers(tiling: Tiling, nodes: Floats, level: int) -> Ints:
    """Number the `nodes` (simplices, nodes, dim), alike where they coincide and fluid joins them.

    So the two sides of a thin baffle keep their own pressures.
    """
    places, (count, size, dim) = _place_numbers(tiling, nodes), nodes.shape
    facets = (size * np.arange(count)[:, None, None] + facet_nodes(dim, level)).reshape(
        count * (dim + 1), -1
    )
    facets = np.take_along_axis(facets, np.argsort(places[facets]), axis=1)
    twins, faces = tiling.twins.ravel(), tiling.faces.ravel()
    firsts = np.flatnonzero(twins > np.arange(len(twins)))
    loose = facets[(twins < 0) & ((faces < 0) | (tiling.mesh.face_cells[faces, 1] >= 0))].ravel()
    links = [
        np.column_stack([facets[firsts].ravel(), facets[twins[firsts]].ravel()]),
        np.column_stack([loose, loose[look_up(places[loose], places[loose])]]),
    ]
    return components(len(places), np.concatenate(links)).reshape(count, size)


def _place_numbers(tiling: Tiling, nodes: Floats) -> Ints:
    """Return a number for each node, which is the same for those that coincide."""
    corners, flat = tiling.points[tiling.simplices], nodes.reshape(-1, nodes.shape[2])
    shortest = np.linalg.norm(corners[:, 1:] - corners[:, :1], axis=2).min()
    gap, keys = _SAME_PLACE * shortest + 16 * round_off(flat), np.empty(flat.T.shape, np.int64)
    for key, column in zip(keys, flat.T, strict=True):
        order = np.argsort(column)
        key[order] = np.cumsum(np.diff(column[order], prepend=-np.inf) > gap)
    order, numbers = np.lexsort(keys), np.empty(len(flat), dtype=np.int64)
    numbers[order] = np.cumsum(np.diff(keys[:, order], prepend=-1).any(axis=0)) - 1
    return numbers


def _sample(results: Results, tiling: Tiling, nodes: Floats, level: int) -> Sample:
    """Return the fields just inside each cell, so that a formula which jumps takes its side."""
    mesh, dim = results.mesh, results.mesh.dimension
    cells, centres = tiling.cells.repeat(nodes.shape[1]), nodes.mean(axis=1, keepdims=True)
    inside, inner = nodes + 1e-11 * (centres - nodes), None
    if needs_inset(results):
        inner, curved = inside.copy(), np.flatnonzero(tiling.curves >= 0)
        straight = barycentric(dim, level) @ tiling.points[tiling.simplices[curved]]
        bends = Bends(mesh, look_up(mesh.cell_curves, tiling.curves[curved]))
        which = np.arange(len(curved)).repeat(nodes.shape[1])
        moved = bends.follow(which, straight.reshape(-1, dim), inset=True)
        inner[curved] = moved.reshape(straight.shape)
        inner = inner.reshape(-1, dim)
    return Sample(results, cells, inside.reshape(-1, dim), inner)


def _means(numbers: Ints, values: Floats, size: int) -> Floats:
    """Return the mean (size, ...) of the `values` (n, ...) that have each number, or else 0."""
    columns = values.reshape(len(values), math.prod(values.shape[1:])).T
    sums = np.column_stack([np.bincount(numbers, column, size) for column in columns])
    counts = np.bincount(numbers, minlength=size).clip(1)
    return np.asarray(sums / counts[:, None]).reshape(size, *values.shape[1:])


def _set_walls(
    results: Results, tiling: Tiling, level: int, nodes: Floats, numbers: Ints, velocity: Floats
) -> Bools:
    """Give the points on closed faces those faces' velocity, in place. Mark those at rest."""
    basis, fields, dim = results.basis, results.coefficients, results.mesh.dimension
    borders = find_borders(basis, fields, results.sides, results.walls, results.periodic)
    rows, facets = np.nonzero((tiling.faces >= 0) & borders.is_closed[tiling.faces])
    faces, places = tiling.faces[rows, facets], facet_nodes(dim, level)[facets]
    points = numbers[rows[:, None], places]
    has_area = basis.areas[faces] > 0  # the axis has no velocity of its own
    is_resting = has_area & ~fields.face_velocity[faces].any(axis=(1, 2))
    if (moves := has_area & ~is_resting).any():
        values = _face_velocity(results, faces[moves], nodes[rows[moves, None], places[moves]])
        own = points[moves].ravel()
        velocity[own] = _means(own, values.reshape(-1, dim), len(velocity))[own]
    if (slides := borders.is_sliding[faces] & ~is_resting).any():
        tangents = tiling.tangents(rows[slides], level)[
            np.arange(slides.sum())[:, None], places[slides]
        ]
        duals = dual_normals(tangents.reshape(-1, dim, dim).T).T.reshape(tangents.shape)
        normals = np.einsum("nadc,nd->nac", duals, facet_gradients(dim)[facets[slides]])
        _make_tangential(velocity, points[slides].ravel(), normals.reshape(-1, dim))
    velocity[points[is_resting]] = 0
    return mask(len(velocity), points[is_resting].ravel())


def _turn_from_walls(points: Floats, corners: Ints, is_resting: Bools, velocity: Floats) -> None:
    """Turn the velocity parallel to the wall, in place, in pieces with a side on one at rest."""
    corners = corners[is_resting[corners].sum(axis=1) == points.shape[1]]
    corners = np.take_along_axis(corners, np.argsort(~is_resting[corners]), axis=1)
    edges, tips = points[corners[:, 1:]] - points[corners[:, :1]], corners[:, -1]
    inward = np.linalg.pinv(edges)[:, :, -1]
    inward /= np.linalg.norm(inward, axis=1, keepdims=True)
    steepest = _GLANCING * np.linalg.norm(velocity[tips], axis=1)
    for _ in range(_ROUNDS):
        parts = -np.einsum("nc,nc->n", velocity[tips], inward)
        chosen = np.flatnonzero((parts > 0) & (parts < steepest))
        chosen = chosen[np.lexsort((-parts[chosen], tips[chosen]))]
        chosen = chosen[run_heads(tips[chosen])]
        velocity[tips[chosen]] += parts[chosen, None] * inward[chosen]


def _make_tangential(velocity: Floats, points: Ints, normals: Floats) -> None:
    """Take the part along the `normals` (n, dim) from the velocity at their `points` (n,).

    The normals at one point count as one if they differ little, and apart at a corner.
    """
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    own = distinct(points)
    spreads = _means(np.searchsorted(own, points), normals[:, :, None] * normals[:, None], len(own))
    sizes, axes = np.linalg.eigh(spreads)
    parts = np.einsum("nca,nc->na", axes, velocity[own]) * (sizes > _KINK * sizes[:, -1:])
    velocity[own] -= np.einsum("nca,na->nc", axes, parts)


def _face_velocity(results: Results, faces: Ints, points: Floats) -> Floats:
    """Return the velocity (n, q, dim) of each of the `faces` (n,) at its `points` (n, q, dim).

    A face's basis is known only at the points of a rule, so its polynomial is fitted to those.
    """
    mesh, degree, own = results.mesh, results.degree, distinct(faces)
    rule, rows = results.basis.face_points(own, degree + 2), np.searchsorted(own, faces)
    normals, centres = mesh.face_normals[own][rule.rows], mesh.face_centres[own]
    reach = rule.points - centres[rule.rows]
    reach -= normals * np.einsum("qc,qc->q", reach, normals)[:, None]
    # Coordinates along each face's principal axes keep the fit well conditioned.
    sizes, axes = np.linalg.eigh(_means(rule.rows, reach[:, :, None] * reach[:, None], len(own)))
    axes = axes[:, :, 1:] / np.sqrt(sizes[:, None, 1:])
    terms = monomials(degree, np.einsum("qc,qca->qa", reach, axes[rule.rows]))
    values = rule.evaluate(results.coefficients.face_velocity[own])
    products, moments = (
        np.stack([rule.sum(term[:, None] * other) for term in terms.T], axis=1)
        for other in (terms, values)
    )
    places = (points - centres[rows, None]) @ axes[rows]
    terms = monomials(degree, places.reshape(-1, places.shape[2])).reshape(*places.shape[:2], -1)
    return np.asarray(terms @ np.linalg.solve(products, moments)[rows])
