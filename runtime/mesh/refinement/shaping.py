"""This module places the points and Lagrange nodes of a forest's curved cells.

Each node is numbered once, and is shifted from its place in reference space in one of four ways:

1. A vertex follows the map: that of the CAD model, or else that of the mesh before this refinement.
   So does a node of a wall in the first case, and of any face that existed before in the second.
2. A node of any other edge, triangle or tetrahedron is blended from its border, so those edges are
   straight and most children need no bends.
3. A node that hangs takes the value of the coarser edge or triangle that it lies on.
4. A node of a periodic side takes the value of its twin.

Round a cell that this tangles, the nodes go down the rungs of `_LADDER` until it is sound.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, distinct, joined, owners
from rheoforge.runtime.mesh.components import lowest_connected
from rheoforge.runtime.mesh.facets import wall_faces
from rheoforge.runtime.mesh.geometry import place, round_off
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.lagrange import barycentric, inward_blend
from rheoforge.runtime.mesh.refinement.forest import Forest, numbered, positions, row_keys
from rheoforge.runtime.mesh.refinement.mapping import Map, lagrange_values
from rheoforge.runtime.mesh.refinement.overlay import unfolded
from rheoforge.runtime.mesh.refinement.shapes import signed_sizes
from rheoforge.runtime.mesh.straightening import least_jacobians
from rheoforge.runtime.mesh.topology import hashed

# From rung 1 on, every node follows the map. The columns are the share of the CAD model in that
# map, the share of its bend that a node keeps, and the share of its whole shift.
_LADDER = np.array(
    [(1, 1, 1), (1, 1, 1), (0.7, 1, 1), (0.4, 1, 1), (0, 1, 1)]
    + [(0, share, 1) for share in (0.97, 0.9, 0.7, 0.4, 0)]
    + [(0, 1, share) for share in (0.95, 0.9, 0.8, 0.7, 0.5, 0.25, 0)]
)
_LAST_WHOLE, _FIRST_MOVED = 4, 10  # the rungs between these change bends, but no vertices
_FAITHFUL = 0.7  # a cell that keeps less of its shape is warned of
_ROOMY, _SOUND = 0.25, 1e-3  # the least ratios of Jacobians on rung 0, and on the others
# The children of an edge and of a triangle, whose middles are numbered after their corners.
_HALVES = {2: [[0, 2], [2, 1]], 3: [[0, 3, 4], [3, 1, 5], [4, 5, 2], [3, 4, 5]]}


@dataclass(frozen=True, eq=False)
class _Rule:
    """This sets the nodes `targets` (n, t) to `matrix` (t, s) times the nodes `sources` (n, s)."""

    targets: Ints
    sources: Ints
    matrix: Floats


class Shaping:
    """This shapes a forest's curved cells at an `order`.

    `before` is the map of the mesh that was refined, and `parents` gives each cell's cell there.
    `model` is the map of the first mesh's CAD model, if there is one.

    Attributes, which `untangle` sets:
        points: The true places (n, dim) of the forest's points.
        notes: A warning, in a list, if cells had to be straightened.
    """

    def __init__(
        self, forest: Forest, order: int, before: Map, parents: Ints, model: Map | None
    ) -> None:
        self._forest, self._order, self._places = forest, order, forest.points.places
        self._before, self._parents, self._model = before, parents, model
        self._hashes = hashed(np.arange(len(self._places)))
        cells = np.flatnonzero(forest.cells.is_mapped)
        start, self._simplices = forest.cells.simplices_of(cells, forest.points.dimension)
        self._homes = cells[owners(start)]
        self._number_nodes()
        self._rungs = np.zeros(len(self._places), dtype=np.int64)
        self._sampled = np.full((2, *self._spots.shape), np.nan)
        self.notes: list[str] = []

    def bends(self, simplices: Ints) -> tuple[Ints, Floats]:
        """Return which rows of `simplices` (n, k) are curved, and their bends (m, nodes, dim)."""
        is_touched = mask(len(self._places), self._supports[self._bends.any(axis=1)])
        rows = np.flatnonzero(is_touched[simplices].sum(axis=1) > 1)
        nodes = self._nodes(simplices[rows])
        is_bent = np.append(self._bends.any(axis=1), False)[nodes].any(axis=1)
        padded = np.vstack([self._bends, np.zeros(self._bends.shape[1])])
        return rows[is_bent], padded[nodes[is_bent]]

    def displaced(
        self, moves: Floats, field: Callable[[Ints, Floats], Floats], straight: Ints
    ) -> Floats:
        """Shape a displacement in place of the map, and return it (n, dim) at the forest's points.

        It is `moves` at those that do not hang, and `field(roots, places)` at the other nodes that
        follow, unless one of the `straight` simplices has them. `bends` then gives its bends.
        """
        follows = self._follows & ~mask(len(self._keys) + 1, self._nodes(straight))[:-1]
        shifts, used = np.zeros_like(self._spots), self._vertices >= 0
        follows[self._vertices[used]] = False
        if len(rows := np.flatnonzero(follows)):
            shifts[rows] = field(self._forest.cells.roots[self._cells[rows]], self._spots[rows])
        shifts[self._vertices[used]] = moves[used]
        shifts = self._ruled(shifts, follows)
        self._bends = shifts - self._linear(shifts[self._vertices[self._supports]])
        return np.where(used[:, None], shifts[self._vertices], moves)

    def _keys_of(self, simplices: Ints) -> Ints:
        """Return a hash (n, nodes) of each node: of its vertices and its steps toward each."""
        steps = np.rint(self._order * barycentric(simplices.shape[1] - 1, self._order))
        return self._hashes[simplices] @ steps.astype(np.int64).T

    def _nodes(self, simplices: Ints) -> Ints:
        return positions(self._keys, self._keys_of(simplices))

    def _number_nodes(self) -> None:
        """Number the nodes, and make the rules that give some from others."""
        forest, order, dimension = self._forest, self._order, self._forest.points.dimension
        tables, homes, families = {dimension + 1: self._simplices}, {dimension + 1: self._homes}, []
        faces, (facets, beside) = forest.faces, self._facets()
        for size in range(dimension, 1, -1):
            choices = list(combinations(range(size + 1), size))
            parts = tables[size + 1][:, choices].reshape(-1, size)
            within = homes[size + 1].repeat(len(choices))
            if size == dimension:  # a plane face may be cut otherwise than its cell's simplices
                parts, within = joined([parts, facets]), joined([within, faces.cells[beside, 0]])
            first = numbered(row_keys(parts))[0]
            own, home = [parts[first]], [within[first]]
            while len(own[-1]):  # add the finer edges or triangles that lie in each
                edges = own[-1][:, list(combinations(range(size), 2))]
                middles = forest.points.find(row_keys(edges))
                rows = np.flatnonzero((middles >= 0).all(axis=1))
                halves = np.column_stack([own[-1], middles])[rows][:, _HALVES[size]]
                families.append((own[-1][rows], halves))
                own.append(halves.reshape(-1, size))
                home.append(home[-1][rows].repeat(len(_HALVES[size])))
            tables[size], homes[size] = joined(own), joined(home)

        # Each node belongs to the one vertex, edge, triangle or tetrahedron that it is inside.
        first = numbered(tables[2].ravel())[0]
        tables[1], homes[1] = tables[2].reshape(-1, 1)[first], homes[2][first // 2]
        keys, supports, shares, cells, blends = [], [], [], [], []
        for size in range(1, min(order, dimension + 1) + 1):
            first = numbered(row_keys(tables[size]))[0]
            table, weights = tables[size][first], barycentric(size - 1, order)
            inner, columns = (
                (weights > 0).all(axis=1),
                np.minimum(np.arange(dimension + 1), size - 1),
            )
            keys.append(self._keys_of(table)[:, inner].ravel())
            supports.append(table[:, columns].repeat(inner.sum(), axis=0))
            weights = np.pad(weights[inner], [(0, 0), (0, dimension + 1 - size)])
            shares.append(np.tile(weights, (len(table), 1)))
            cells.append(homes[size][first].repeat(inner.sum()))
            blends += [table] if size > 1 else []
        by_key = np.argsort(joined(keys))
        self._keys, self._cells = joined(keys)[by_key], joined(cells)[by_key]
        self._supports, self._shares = joined(supports)[by_key], np.concatenate(shares)[by_key]
        self._spots = self._linear(self._places[self._supports])
        self._vertices = positions(self._keys, order * self._hashes)
        self._of_cells = self._nodes(self._simplices)

        self._blends = []
        for table in blends:
            nodes, (inner, matrix) = self._nodes(table), inward_blend(table.shape[1] - 1, order)
            self._blends.append(_Rule(nodes[:, inner], nodes[:, ~inner], matrix))
        self._constraints = [self._restriction(*own) for own in families if len(own[0])]
        self._follows = self._followers(facets, faces.origins[beside])
        self._tie_twins()

    def _followers(self, facets: Ints, origins: Ints) -> Bools:
        """Return which nodes follow the map on rung 0. `facets` lie in the faces `origins`."""
        mesh, cells = self._before.mesh, self._forest.cells
        kept = wall_faces(mesh) if self._model else np.arange(mesh.n_faces)
        is_whole = (
            cells.levels == 0 if self._model else np.bincount(self._parents)[self._parents] == 1
        )
        follows = mask(len(self._keys), self._nodes(facets[mask(mesh.n_faces + 1, kept)[origins]]))
        follows[self._of_cells[is_whole[self._homes]]] = True
        is_vertex = self._supports[:, 0] == self._supports[:, 1]
        for rule in sorted(self._constraints[::-1], key=lambda own: -own.sources.shape[1]):
            # a cell's edge or side may be coarser than any face
            follows[rule.sources[(follows & ~is_vertex)[rule.targets].any(axis=1)]] = True
        return np.asarray(follows | is_vertex)

    def _linear(self, values: Floats) -> Floats:
        """Interpolate `values` (n_nodes, dim + 1, dim) at each node's vertices to the node."""
        first = values[:, 0]
        return np.asarray(first + np.einsum("nv,nvc->nc", self._shares, values - first[:, None]))

    def _restriction(self, wholes: Ints, halves: Ints) -> _Rule:
        """Return the rule that gives the nodes of `halves` (n, children, k) from their `wholes`."""
        size = wholes.shape[1]
        corners = np.eye(size)
        corners = np.vstack([corners, corners[list(combinations(range(size), 2))].mean(axis=1)])
        shares = (barycentric(size - 1, self._order) @ corners[_HALVES[size]]).reshape(-1, size)
        first = numbered(
            np.rint(2 * self._order * shares).astype(np.int64) @ 16 ** np.arange(size)
        )[0]
        # A triangle leaves the nodes on its edges to those edges.
        first = first[(shares[first] > 1e-9).all(axis=1)]
        targets = self._nodes(halves.reshape(-1, size)).reshape(len(wholes), -1)[:, first]
        return _Rule(targets, self._nodes(wholes), lagrange_values(self._order, shares[first]))

    def _tie_twins(self) -> None:
        """Make each node of a periodic side follow its twins' leader, which hangs if any does."""
        ties, count, links = self._forest.ties, len(self._keys), []
        self._twins = lowest_connected(len(self._places), ties[:, 1:])
        steps = np.rint(self._order * self._shares).astype(np.int64)
        for period in distinct(ties[:, 0]):
            twins = np.full(len(self._places), -1)
            twins[ties[ties[:, 0] == period, 1]] = ties[ties[:, 0] == period, 2]
            nodes = np.flatnonzero((twins[self._supports] >= 0).all(axis=1))
            keys = (self._hashes[twins[self._supports[nodes]]] * steps[nodes]).sum(axis=1)
            links.append(np.column_stack([nodes, positions(self._keys, keys)]))
        if links:
            pairs = joined(links)
            classes = lowest_connected(count, pairs[pairs[:, 1] >= 0])
            hanging = joined([rule.targets.ravel() for rule in self._constraints])
            leaders = np.arange(count)
            leaders[classes[hanging]] = hanging
            led = np.flatnonzero((leaders[classes] != np.arange(count)) & ~mask(count, hanging))
            self._constraints.append(_Rule(led[:, None], leaders[classes[led], None], np.eye(1)))

    def _facets(self) -> tuple[Ints, Ints]:
        """Return the simplices (n, dim) of the faces that may bend, and the face of each."""
        points, faces = self._forest.points, self._forest.faces
        rows = np.flatnonzero(
            np.append(self._forest.cells.is_mapped, True)[faces.cells].all(axis=1)
        )
        loops = faces.loops.take(rows)
        pieces, parents = unfolded(points, loops, loops.sizes > 3)
        return pieces.flat.reshape(-1, points.dimension), rows[parents]

    def _mapped(self, which: int, needed: Bools) -> Floats:
        """Return the `needed` shifts (n_nodes, dim) by the map before (0) or the model (1)."""
        shifts = self._sampled[which]
        rows = np.flatnonzero(needed & np.isnan(shifts[:, 0]))
        source = self._model if which and self._model else self._before
        cells = self._forest.cells.roots if source is self._model else self._parents
        shifts[rows] = source.shifts(cells[self._cells[rows]], self._spots[rows])
        return np.where(needed[:, None], shifts, 0.0)

    def _shifts(self) -> Floats:
        """Return each node's shift (n_nodes, dim) on the present rungs."""
        rungs = self._rungs[self._supports].min(axis=1)
        follows, (true, bent, moved) = self._follows | (rungs > 0), _LADDER[rungs].T[:, :, None]
        shifts = self._mapped(1, follows)
        if rungs.max() > 1:
            shifts += (1 - true) * (self._mapped(0, rungs > 1) - shifts)
            shifts += (1 - bent) * (self._linear(shifts[self._vertices[self._supports]]) - shifts)
            shifts *= moved
        sizes = np.abs(shifts).max(axis=1, keepdims=True)
        shifts[np.abs(shifts) <= 1e-12 * sizes + round_off(self._places)] = (
            0  # flat walls stay flat
        )
        return self._ruled(shifts, follows)

    def _ruled(self, shifts: Floats, follows: Bools) -> Floats:
        """Overwrite the `shifts` of the nodes that hang, and blend those that do not follow."""
        rules, owner = [*self._blends, *self._constraints], np.full(len(shifts), -1)
        marks = [np.arange(rule.targets.size).reshape(rule.targets.shape) for rule in rules]
        marks = [own * len(rules) + number for number, own in enumerate(marks)]
        for number, (rule, mark) in enumerate(zip(rules, marks, strict=True)):
            is_free = follows[rule.targets] & (number < len(self._blends))
            owner[rule.targets] = np.where(is_free, -1, mark)
        owned = [owner[rule.targets] == mark for rule, mark in zip(rules, marks, strict=True)]
        # Rules lead from coarse to fine, so repeating those whose sources changed comes to an end.
        stamps, passed, clock = np.ones(len(shifts), dtype=np.int64), [0] * len(rules), 1
        while rules and min(passed) < stamps.max():
            for number, (rule, own) in enumerate(zip(rules, owned, strict=True)):
                is_stale = (stamps > passed[number])[rule.sources].any(axis=1) & own.any(axis=1)
                rows, passed[number], clock = np.flatnonzero(is_stale), clock, clock + 1
                targets = rule.targets[rows][own[rows]]
                values = (rule.matrix @ shifts[rule.sources[rows]])[own[rows]]
                changed = np.abs(values - shifts[targets]) > 1e-15 * np.abs(values)
                stamps[targets[changed.any(axis=1)]], shifts[targets] = clock, values
        return shifts

    def untangle(self) -> None:
        """Set the points and the bends, on the highest rungs at which every cell is sound."""
        places, simplices = self._places, self._simplices
        sizes, used = signed_sizes(places, simplices), self._vertices >= 0
        spans = np.ptp(places[self._supports], axis=1).max(axis=1, keepdims=True)
        ratios, last = np.ones(len(simplices)), np.zeros_like(self._spots)
        while True:
            shifts = self._shifts()
            self.points = places + np.where(used[:, None], shifts[self._vertices], 0.0)
            self._bends = shifts - self._linear(shifts[self._vertices[self._supports]])
            self._bends[np.abs(self._bends) <= 1e-13 * spans + round_off(places)] = 0
            rows = np.flatnonzero(
                np.asarray((shifts != last).any(axis=1))[self._of_cells].any(axis=1)
            )
            straight, last = signed_sizes(self.points, simplices[rows]) / sizes[rows], shifts
            ratios[rows] = np.where(straight > _SOUND, 1.0, 0.0)
            rows = rows[
                np.asarray(self._bends.any(axis=1))[self._of_cells[rows]].any(axis=1)
                & (ratios[rows] > 0)
            ]
            if len(rows):
                corners, bends = self.points[simplices[rows]], self._bends[self._of_cells[rows]]
                about_axis = self._before.mesh.axisymmetric
                ratios[rows] = least_jacobians(corners, bends, self._order, about_axis)
            rungs = self._rungs[simplices].min(axis=1)
            is_bad = ratios <= np.where(rungs == 0, _ROOMY, _SOUND)
            rows = np.flatnonzero(is_bad)
            is_flat = signed_sizes(self.points, simplices[rows]) / sizes[rows] <= _SOUND
            next_rungs = np.where(is_flat & (rungs[rows] >= _LAST_WHOLE), _FIRST_MOVED, 0)
            if not self._lowered(rows, np.maximum(next_rungs, rungs[rows] + 1)):
                break
        if len(lost := np.flatnonzero(_LADDER[rungs, 1:].min(axis=1) < _FAITHFUL)):
            near = place(self.points[simplices[lost[0], 0]])
            self.notes.append(
                f"{len(distinct(self._homes[lost]))} curved cells were tangled when split, and "
                f"straightened as far as needed, the first near {near}"
            )

    def _lowered(self, rows: Ints, rungs: Ints) -> bool:
        """Take the simplices `rows` down to `rungs`, with all they hang on. Say if any moved."""
        wanted = np.zeros(len(self._keys), dtype=np.int64)
        rungs = np.minimum(rungs, len(_LADDER) - 1)
        np.maximum.at(wanted, self._of_cells[rows], rungs[:, None])
        total = 0
        while total < wanted.sum():
            total = int(wanted.sum())
            for rule in self._constraints:
                np.maximum.at(
                    wanted, rule.sources, wanted[rule.targets].max(axis=1, initial=0)[:, None]
                )
        lowered = self._rungs.copy()
        np.maximum.at(lowered, self._twins[self._supports], wanted[:, None])
        before, self._rungs = self._rungs, lowered[self._twins]
        return bool((before != self._rungs).any())
