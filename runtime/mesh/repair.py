"""Making the cells of a file meet face to face, so that no seam becomes a wall by accident."""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints, Ragged, distinct, joined, run_heads
from rheoforge.runtime.mesh import topology
from rheoforge.runtime.mesh.components import components, lowest_connected
from rheoforge.runtime.mesh.draft import Draft
from rheoforge.runtime.mesh.geometry import at, dot, measure_facets, norm, place, round_off, wedge
from rheoforge.runtime.mesh.search import in_boxes, pairs_in_boxes
from rheoforge.runtime.mesh.shells import Shells


def repaired(
    draft: Draft, points: Floats, shells: Shells, named: dict[str, Ints]
) -> tuple[Floats, Shells, Ints, Ints]:
    """The points, the outward cells, each side's partner, and the sides that are thin walls."""
    shells, thickness = topology.outward(points, shells)
    partner = topology.match_sides(points, shells)
    declared = _marks(draft, joined(list(draft.patches.values())))[shells.origin]
    partner[declared] = -1
    before, first_partner = shells, partner
    slack = _slack(points, thickness)
    shells = _welded(points, shells, np.flatnonzero(partner < 0), slack)
    if shells is not before or declared.any():
        partner = topology.match_sides(points, shells)
    free, welded = np.flatnonzero(partner < 0), shells
    if draft.dimension == 2:
        shells = _with_hanging_nodes(points, shells, free, slack)
    else:
        from rheoforge.runtime.mesh.contacts import with_common_faces

        points, shells = with_common_faces(points, shells, free, slack)
    if shells is not welded:
        partner = topology.match_sides(points, shells)
    topology.check_folds(points, shells, partner)
    if partner is first_partner:
        return points, shells, partner, joined([])
    walls = _thin_walls(draft, points, before, first_partner, shells, partner, named)
    partner[walls] = -1
    return points, shells, partner, walls


def _marks(draft: Draft, origins: Ints) -> Bools:
    marks = np.zeros(len(draft.shells.sides), dtype=bool)
    marks[origins] = True
    return marks


def _slack(points: Floats, thickness: Floats) -> Floats:
    """For each cell, the widest gap that counts as contact: files of six digits have such gaps."""
    size = min(np.abs(points).max(), 10 * np.ptp(np.ascontiguousarray(points.T), axis=1).max())
    slack: Floats = np.clip(1e-5 * size, 1e-3 * thickness, 0.05 * thickness)
    return slack


def _welded(points: Floats, shells: Shells, free: Ints, slack: Floats) -> Shells:
    """Merge the points of unmatched sides that coincide, but keep the ends of tiny edges apart."""
    sides, noise = shells.sides.take(free), round_off(points)
    tail, head, cell = sides.flat, sides.following(), shells.cell_of_side[free][sides.owners]
    lengths = norm(at(points, head) - at(points, tail))
    allowed = np.minimum(slack[cell], np.where(lengths > noise, lengths / 4, np.inf))
    reach, home = np.full(len(points), np.inf), np.zeros(len(points), dtype=np.int64)
    np.minimum.at(reach, tail, allowed)
    np.minimum.at(reach, head, allowed)
    home[tail], loose = cell, distinct(tail)
    spots = at(points, loose)
    one, other = pairs_in_boxes(spots, spots - reach[loose] - noise, spots + reach[loose] + noise)
    one, other = loose[one[one < other]], loose[other[one < other]]
    limit = np.where(home[one] == home[other], 0.0, np.minimum(reach[one], reach[other]))
    close = norm(at(points, one) - at(points, other)) <= limit + noise
    if not close.any():
        return shells
    merged = lowest_connected(len(points), np.stack([one[close], other[close]], axis=1))
    return topology.without_collapsed(shells.renamed(merged), points.shape[1])


def _with_hanging_nodes(points: Floats, shells: Shells, free: Ints, slack: Floats) -> Shells:
    """Split each unmatched edge at the ends of the edges that run back along it."""
    sides, cell = shells.sides.take(free), shells.cell_of_side[free]
    ends, normals = at(points, sides.flat), measure_facets(points, sides).normals
    tails, heads, reach = ends[:, ::2], ends[:, 1::2], slack[cell]
    edges, nodes, shares = [], [], []
    boxes = np.minimum(tails, heads) - reach, np.maximum(tails, heads) + reach
    for end, edge in in_boxes(ends, *boxes):
        facing = (dot(normals[:, edge], normals[:, end // 2]) < -0.99) & (
            cell[edge] != cell[end // 2]
        )
        end, edge = end[facing], edge[facing]
        along, spoke = (heads - tails)[:, edge], ends[:, end] - tails[:, edge]
        share = dot(spoke, along) / dot(along, along)
        near = np.abs(wedge(along, spoke)) <= np.minimum(reach[edge], reach[end // 2]) * norm(along)
        node = sides.flat[end]
        hanging = near & (share > 0) & (share < 1) & (node != sides.flat[2 * edge + 1])
        edges.append(free[edge[hanging]])
        nodes.append(node[hanging])
        shares.append(share[hanging])
    edge, node = joined(edges), joined(nodes)
    if not len(edge):
        return shells
    order = np.lexsort((node, np.concatenate(shares), edge))
    order = order[run_heads(edge[order] * len(points) + node[order])]
    return shells.with_points_on_edges(edge[order], node[order])


def _thin_walls(
    draft: Draft,
    points: Floats,
    before: Shells,
    first_partner: Ints,
    shells: Shells,
    partner: Ints,
    named: dict[str, Ints],
) -> Ints:
    """Tell baffles from seams among the sides that were joined, and note both.

    A baffle has a name on both sides, and the fluid has a way round it. Blocks that were meshed
    apart often have names all round, but no such way.
    """
    was_free = _marks(draft, before.origin[first_partner < 0])[shells.origin]
    sides = np.flatnonzero(was_free & (partner >= 0))
    inner = np.flatnonzero(first_partner >= 0)
    links = before.cell_of_side[np.stack([inner, first_partner[inner]], axis=1)]
    part = components(len(before), links)[shells.cell_of_side]
    labelled = _marks(draft, joined(list(named.values())))[shells.origin]
    wall = labelled[sides] & labelled[partner[sides]] & (part[sides] == part[partner[sides]])

    def described(chosen: Ints) -> tuple[str, str]:
        member = _marks(draft, shells.origin[chosen])
        groups = [f"{name!r:.60}" for name, listed in named.items() if member[listed].any()]
        count = len(chosen) // 2
        where = f"the first at {_middle(points, shells.sides, chosen[0])}"
        return f"{count} face{'s' * (count > 1)}, {where}", ", ".join(groups[:6])

    if not wall.all():
        faces, groups = described(sides[~wall])
        draft.notes.append(
            f"cells that touch through duplicate points or hanging nodes were joined at {faces}"
            + (f"; those of {groups} are inner faces now" if groups else "")
        )
    if wall.any():
        faces, groups = described(sides[wall])
        draft.notes.append(
            f"a wall of no thickness ({groups}) has fluid on both sides at {faces}; "
            "if it is a seam, take it out of its groups"
        )
    return sides.compress(wall)


def _middle(points: Floats, sides: Ragged, side: int) -> str:
    return place(points[sides[side]].mean(axis=0))
