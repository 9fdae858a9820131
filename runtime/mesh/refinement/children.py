"""This module splits cells into children, in reference space.

A standard shape follows its pattern. Any other polytope gets a child at each corner, between the
middles of its edges, of its sides and of itself. If that would tangle a child, as in a cell that is
far from convex, the cell's simplices become its children.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, Ragged, joined, look_up, owners, run_heads, starts
from rheoforge.runtime.mesh.components import components
from rheoforge.runtime.mesh.geometry import FLATNESS, gather, measure_facets, norm, round_off, wedge
from rheoforge.runtime.mesh.indices import mask, next_in_loop
from rheoforge.runtime.mesh.refinement.filling import filled
from rheoforge.runtime.mesh.refinement.forest import (
    Cells,
    Points,
    Shells,
    loop_keys,
    no_loops,
    numbered,
    row_keys,
)
from rheoforge.runtime.mesh.refinement.overlay import CLOSE, is_convex, is_creased, welded
from rheoforge.runtime.mesh.refinement.shapes import (
    BLUNT,
    OTHER,
    SHAPES,
    SIMPLEX,
    Shape,
    edge_keys,
    listed_sides,
    recognised,
    sides_of,
    signed_sizes,
)
from rheoforge.runtime.mesh.warp import heights

_BLUNT_SINE = 0.17  # a polygon's corner that turns by less than about 10 degrees is halved
_SHORT = 0.25  # of the longest edge of a polygon
_CLEAR = 0.2  # a child of a polygon is a quadrilateral while its corners' Jacobians are so alike
_TET_TURNS = np.array([[0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])
Shifts = Callable[[Ints, Floats], Floats]  # from cells (n,) and places (n, dim) in them


class Splitter:
    """This splits edges, sides and cells, and adds their middles to `points`.

    If there are `anchors`, a middle that falls on one of these points is that point. `shifts`
    tells how far places in curved cells will move.
    """

    def __init__(
        self, points: Points, anchors: Ints | None = None, shifts: Shifts | None = None
    ) -> None:
        self.points, self._anchors, self._shifts = points, anchors, shifts

    def children(self, cells: Cells, chosen: Ints) -> tuple[Cells, Ints, Bools]:
        """Return the children of the `chosen` cells, and the parent of each.

        Also return which children are simplices of their parent, whose sides were not halved.
        """
        kinds, dimension = cells.kinds[chosen], self.points.dimension
        parts = [
            part
            for kind, shape in enumerate(SHAPES[dimension])
            if len(own := chosen[kinds == kind])
            for part in self._by_pattern(cells, own, shape)
        ]
        if len(others := chosen[kinds == OTHER]):
            parts += self._by_corners(cells, others)
        parents = joined([parents for _, parents in parts])
        children = Cells.join([own for own, _ in parts] or [cells.take(parents)])
        if dimension == 3:
            self._crease_inner_sides(children, parents)
        children = filled(self.points, children)
        is_done = mask(len(cells.kinds), parents)
        is_done[parents[children.simplices.sizes == 0]] = False
        if is_done[chosen].all():
            return children, parents, parents < 0
        kept = np.flatnonzero(is_done[parents])
        simplices, rest = self._by_simplices(cells, chosen[~is_done[chosen]])
        parents = joined([parents[kept], rest])
        return Cells.join([children.take(kept), simplices]), parents, ~is_done[parents]

    def edge_middles(self, ends: Ints) -> Ints:
        """Return the middles (...) of the edges with the `ends` (..., 2)."""
        rows = ends.reshape(-1, 2)
        return self._middles(row_keys(rows), Ragged.of_table(rows)).reshape(ends.shape[:-1])

    def side_middles(self, loops: Ragged) -> Ints:
        """Return the middles (n,) of sides of four or more corners, and crease their quarters.

        The middle of a folded side is that of its crease, so its quarters keep its shape.
        """
        points, keys = self.points, loop_keys(loops)
        quads = np.flatnonzero(loops.sizes == 4)
        turned, is_folded = points.folded(loops.take(quads).flat.reshape(-1, 4))
        middles, turned = np.full(len(loops), -1), turned[is_folded]
        if len(turned):
            own = self.edge_middles(turned[:, [[0, 2], [0, 1], [1, 2], [2, 3], [3, 0]]])
            middles[quads[is_folded]] = own[:, 0]
            both = np.column_stack([own, turned])
            points.crease(row_keys(both[:, [[0, 5], [0, 7], [1, 2], [3, 4]]]).ravel())
        rest = np.flatnonzero(middles < 0)
        middles[rest] = self._middles(keys[rest], loops.take(rest))
        rims = loops.take(fans := np.flatnonzero(points.is_crease(keys)))
        points.crease(row_keys(np.column_stack([rims.flat, middles[fans][rims.owners]])))
        return middles

    def quarters(self, loops: Ragged) -> tuple[Ragged, Ints]:
        """Split sides as their cells' children do, and return the pieces and each one's side."""
        row, every = loops.owners, np.arange(len(loops))
        if self.points.dimension == 2:
            ends = loops.flat.reshape(-1, 2)
            both = np.column_stack([ends, self.edge_middles(ends)])
            return Ragged.of_table(both[:, [0, 2, 2, 1]].reshape(-1, 2)), row
        table, is_triangle = self._corner_pieces(loops), loops.sizes == 3
        inner = Ragged.of_table(table[is_triangle[row], 1].reshape(-1, 3))
        return Ragged.join([_without_gaps(table), inner]), joined([row, every[is_triangle]])

    def _corner_pieces(self, loops: Ragged) -> Ints:
        """Return each corner with the middles of its next edge, its side and its last edge (n, 4).

        A triangle has -1 for its middle.
        """
        after, polygons = next_in_loop(loops.start), np.flatnonzero(loops.sizes > 3)
        ahead = self.edge_middles(np.column_stack([loops.flat, loops.flat[after]]))
        behind, centres = np.empty_like(ahead), np.full(len(loops), -1)
        behind[after], centres[polygons] = ahead, self.side_middles(loops.take(polygons))
        return np.column_stack([loops.flat, ahead, centres[loops.owners], behind])

    def _middles(self, keys: Ints, loops: Ragged) -> Ints:
        """Return the middle of each edge or flat side, and add it if it is new."""
        points = self.points
        first, numbers = numbered(keys)
        middles = points.find(keys[first])
        if len(new := np.flatnonzero(middles < 0)):
            new = new[np.argsort(first[new])]  # neighbours get close numbers
            loops = loops.take(first[new])
            corners = points.places[loops.flat]
            places = np.add.reduceat(corners, loops.start[:-1]) / loops.sizes[:, None]
            if len(large := np.flatnonzero(loops.sizes > 4)):
                places[large] = measure_facets(points.places, loops.take(large)).centres.T
            if self._anchors is None:
                middles[new] = points.add(places)
            else:
                reach = 4 * CLOSE * norm((places - corners[loops.start[:-1]]).T)
                middles[new] = welded(points, places, reach, self._anchors)
                self._anchors = joined([self._anchors, middles[new]])
            points.remember(keys[first[new]], middles[new])
        return middles[numbers]

    def _by_pattern(self, cells: Cells, parents: Ints, shape: Shape) -> list[tuple[Cells, Ints]]:
        """Return the children of cells of one shape, as batches with their parents."""
        points, corners = self.points, cells.corners[parents, : shape.size]
        if shape.name == "tet":  # the shortest diagonal keeps shapes from decaying
            ends = points.places[corners[:, _TET_TURNS]]
            spans = (ends[:, :, 0] - ends[:, :, 2]) + (ends[:, :, 1] - ends[:, :, 3])
            lengths = (spans**2).sum(axis=2) + 1e-3 * heights(spans) ** 2
            if self._shifts and len(rows := np.flatnonzero(cells.is_mapped[parents])):
                lengths[rows] += np.where(
                    _would_flatten(self._shifts, parents[rows], ends[rows, 0]), np.inf, 0
                )
            corners = np.take_along_axis(corners, _TET_TURNS[lengths.argmin(axis=1)], axis=1)
        nodes = [corners, self.edge_middles(corners[:, [n for n in shape.nodes if len(n) == 2]])]
        quads = sorted((side for side in shape.sides if len(side) == 4), key=sorted)
        if quads:
            loops = Ragged.of_table(corners[:, quads].reshape(-1, 4))
            nodes.append(self.side_middles(loops).reshape(len(parents), -1))
        if shape.name in ("quad", "hex"):
            centres = points.places[corners].mean(axis=1)
            if quads:  # it follows the folds of the sides, which matters in a thin cell
                centres += 3 * (points.places[nodes[-1]].mean(axis=1) - centres)
            nodes.append(points.add(centres)[:, None])
        table, kinds = np.column_stack(nodes), np.array([kind for kind, _ in shape.children])
        columns = [shape.child_nodes(child) for child in range(len(kinds))]
        parts = []
        for kind in dict.fromkeys(kinds.tolist()):
            rows = np.flatnonzero(kinds == kind)
            own = table[:, [columns[row] for row in rows]].reshape(len(rows) * len(parents), -1)
            parts.append(_of_shape(cells, parents.repeat(len(rows)), kind, own))
        return parts

    def _by_corners(self, cells: Cells, parents: Ints) -> list[tuple[Cells, Ints]]:
        """Return a child for each corner, and in 3D for each triangular side, where they fit."""
        points, dimension = self.points, self.points.dimension
        shells = sides_of(cells, parents, dimension)
        if dimension == 3:
            loops, side = shells.loops, shells.loops.owners
            ends = loops.flat, loops.following()
            facing = look_up(edge_keys(shells, *ends, side), edge_keys(shells, *ends[::-1], side))
            is_unfit = ~is_convex(points.places, loops) & ~is_creased(points, loops)
            is_unfit[side[facing < 0]] = True
            if is_unfit.any():
                parents = parents[~mask(len(cells.kinds), shells.cells[is_unfit])[parents]]
                return self._by_corners(cells, parents) if len(parents) else []
        start, simplices = cells.simplices_of(parents, dimension)
        sizes = np.abs(signed_sizes(points.places, simplices))[:, None]
        moments = np.add.reduceat(sizes * points.places[simplices].mean(axis=1), start[:-1])
        centres = np.zeros(len(cells.kinds), dtype=np.int64)
        centres[parents] = points.add(moments / np.add.reduceat(sizes, start[:-1]))
        if dimension == 2:
            sides, parents = self._polygon_children(shells, centres)
        else:
            sides, parents = self._polyhedron_children(shells, centres, facing)
        sides = sides.take(np.argsort(sides.cells, kind="stable"))
        kinds, corners = recognised(
            points.places, sides, len(parents), _CLEAR if dimension == 2 else BLUNT
        )
        return [(_offspring(cells, parents, kinds, corners, *listed_sides(sides, kinds)), parents)]

    def _polygon_children(self, shells: Shells, centres: Ints) -> tuple[Shells, Ints]:
        """Return the sides and the parents of the children, which lie between spokes.

        A spoke joins the centre to each blunt corner, and to the middle of each edge but the short
        ones. Halving those would make the children thinner at every level.
        """
        places, ends, cells = self.points.places, shells.loops.flat.reshape(-1, 2), shells.cells
        tails, heads = (loop_keys(Ragged.of_table(ends[:, [i]]), cells) for i in (0, 1))
        before, first = look_up(heads, tails), np.flatnonzero(run_heads(cells))
        edges, row = np.diff(gather(places, ends.T), axis=1)[:, 0], np.cumsum(run_heads(cells)) - 1
        is_blunt = wedge(edges[:, before], edges) < _BLUNT_SINE * norm(edges) * norm(edges)[before]
        # The triangle from the centre measures an edge, in a way that stretching does not change.
        shares = signed_sizes(places, np.column_stack([centres[cells], ends]))
        is_long = shares > _SHORT * np.maximum.reduceat(shares, first)[row]
        is_long |= (np.bincount(row, is_long) < 3)[row]
        stops = np.column_stack([ends[:, 0], np.full(len(ends), -1), ends[:, 1]])
        stops[is_long, 1] = self.edge_middles(ends[is_long])
        # Each edge has two pieces, of which a short edge leaves the second empty.
        stops[~is_long, 1] = ends[~is_long, 1]
        pieces = stops[:, [0, 1, 1, 2]].reshape(-1, 2)
        is_spoke = np.column_stack([is_blunt, is_long]).ravel()
        own = np.arange(len(pieces))
        behind = np.column_stack([2 * before + 1, own[::2]]).ravel()
        child = components(len(pieces), np.column_stack([own, behind])[~is_spoke])
        hubs, spokes = centres[cells].repeat(2), np.flatnonzero(is_spoke)
        outward = np.column_stack([hubs, pieces[:, 0]])[spokes]
        edges_of = np.concatenate([outward, pieces, outward[:, ::-1]])
        homes = joined([child[spokes], child, child[behind[spokes]]])
        # List each child's sides in order round it, from its first spoke.
        ranks = np.zeros(len(pieces), dtype=np.int64)
        while ((more := np.where(is_spoke, 1, ranks[behind] + 1)) != ranks).any():
            ranks = more
        order = np.lexsort((joined([0 * spokes, ranks, 0 * spokes + len(pieces) + 1]), homes))
        order = order[edges_of[order, 0] != edges_of[order, 1]]
        parents = np.zeros(child.max() + 1, dtype=np.int64)
        parents[child] = cells.repeat(2)
        return Shells(homes[order], Ragged.of_table(edges_of[order])), parents

    def _polyhedron_children(
        self, shells: Shells, centres: Ints, facing: Ints
    ) -> tuple[Shells, Ints]:
        """Return the sides and the parents of the children, which are cones from the `centres`.

        `facing` gives each edge of each side its place in the side that runs along it backwards.
        """
        loops, side = shells.loops, shells.loops.owners
        outer, cells = self._corner_pieces(loops), shells.cells[side]
        _, ahead, middle, behind = outer.T
        first, child = numbered(cells * len(self.points.places) + loops.flat)
        inner = np.column_stack([ahead, middle[facing], centres[cells], middle])
        has_inner, cut = (inner >= 0).sum(axis=1) > 2, np.flatnonzero(middle < 0)
        caps = np.column_stack([behind, ahead, centres[cells]])[cut]
        tets = len(first) + np.arange(len(cut)) // 3
        quads = inner[(inner >= 0).all(axis=1)]
        self.points.crease(row_keys(quads[_is_warped(self.points.places, quads)][:, ::2]))
        parts = [
            Shells(child, _without_gaps(outer)),
            Shells(child[has_inner], _without_gaps(inner[has_inner])),
            Shells(child[cut], Ragged.of_table(caps)),
            Shells(tets, Ragged.of_table(caps[:, [1, 0, 2]])),
            Shells(tets[::3], Ragged.of_table(ahead[cut].reshape(-1, 3))),
        ]
        return Shells.join(parts), joined([cells[first], cells[cut[::3]]])

    def _by_simplices(self, cells: Cells, parents: Ints) -> tuple[Cells, Ints]:
        """Return the cells' simplices as their children, and the parent of each."""
        start, simplices = cells.simplices_of(parents, self.points.dimension)
        corners = self.points.places[simplices]
        reach = CLOSE * np.ptp(corners, axis=1).max(axis=1).repeat(simplices.shape[1])
        if self._anchors is not None:  # the simplices of an intricate cell have their own points
            places = corners.reshape(len(reach), -1)
            simplices = welded(self.points, places, reach, self._anchors).reshape(simplices.shape)
        sizes = signed_sizes(self.points.places, simplices)
        simplices[sizes < 0, :2] = simplices[sizes < 0, 1::-1]
        children, parents = _of_shape(cells, parents[owners(start)], SIMPLEX, simplices)
        return replace(children, simplices=Ragged.of_table(simplices)), parents

    def _crease_inner_sides(self, children: Cells, parents: Ints) -> None:
        """Choose a diagonal for each quadrilateral between siblings, if warped or bendable."""
        points = self.points
        sides = sides_of(children, np.flatnonzero(children.kinds != SIMPLEX), 3)
        sides = sides.take(np.flatnonzero(sides.loops.sizes == 4))
        if not len(sides.cells):
            return
        quads, is_mapped = sides.loops.flat.reshape(-1, 4), children.is_mapped[sides.cells]
        first, numbers = numbered(loop_keys(sides.loops, parents[sides.cells]))
        first = first[np.bincount(numbers) == 2]
        quads, is_mapped = quads[first], is_mapped[first]
        is_new = ~points.folded(quads)[1]
        quads = quads[is_new & (is_mapped | _is_warped(points.places, quads))]
        spans = points.places[quads[:, :2]] - points.places[quads[:, 2:]]
        lengths = (spans**2).sum(axis=2) + heights(spans) ** 2
        points.crease(
            row_keys(np.where(lengths[:, :1] <= lengths[:, 1:], quads[:, ::2], quads[:, 1::2]))
        )


def _would_flatten(shifts: Shifts, cells: Ints, corners: Floats) -> Bools:
    """Return which diagonals (n, 3) give a curved tetrahedron a far thinner child than need be.

    That happens if two of its sides lie on one wall. `corners` has the shape (n, 4, 3).
    """
    # The middles of opposite edges come in pairs, in the order of `_TET_TURNS`.
    places = (
        corners[:, [[0, 1], [2, 3], [0, 2], [1, 3], [0, 3], [1, 2]]].mean(axis=2).reshape(-1, 3)
    )
    rings = [[2, 4, 3, 5], [4, 0, 5, 1], [0, 2, 1, 3]]
    inner = [
        [[2 * d, 2 * d + 1, own[i - 1], own[i]] for i in range(4)] for d, own in enumerate(rings)
    ]
    tets = 6 * np.arange(len(cells))[:, None, None, None] + np.array(inner)
    moved = places + shifts(cells.repeat(6), places)
    least = (signed_sizes(moved, tets) / signed_sizes(places, tets)).min(axis=2)
    return np.asarray(least < 0.5 * least.max(axis=1, keepdims=True).clip(0))


def _is_warped(places: Floats, quads: Ints) -> Bools:
    facets = measure_facets(places, Ragged.of_table(quads))
    return facets.warps > FLATNESS * facets.sizes + round_off(places)


def _without_gaps(table: Ints) -> Ragged:
    return Ragged(starts((table >= 0).sum(axis=1)), table[table >= 0])


def _of_shape(cells: Cells, parents: Ints, kind: int, corners: Ints) -> tuple[Cells, Ints]:
    """Return children of one standard shape, with their `parents`."""
    corners = np.pad(corners, [(0, 0), (0, cells.corners.shape[1] - corners.shape[1])])
    none = no_loops(len(parents))
    return _offspring(cells, parents, np.full(len(parents), kind), corners, none, none), parents


def _offspring(
    cells: Cells, parents: Ints, kinds: Ints, corners: Ints, sizes: Ragged, points: Ragged
) -> Cells:
    """Return children that have no simplices yet."""
    inherited = cells.levels[parents] + 1, cells.roots[parents], cells.is_mapped[parents]
    return Cells(kinds, corners, sizes, points, no_loops(len(parents)), *inherited)
