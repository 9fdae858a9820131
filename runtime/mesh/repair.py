"""This module makes the cells of a mesh meet face to face.

A side with no partner becomes boundary, so two blocks that touch without sharing points would be
parted by a wall that nobody meant. To prevent that, coincident points are merged and sides are
split at hanging nodes. Baffles, which are intended walls of no thickness, are kept.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats, Ints, distinct, joined, run_heads
from rheoforge.runtime.mesh import topology
from rheoforge.runtime.mesh.components import components, lowest_connected
from rheoforge.runtime.mesh.geometry import dot, gather, measure_facets, norm, round_off, wedge
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.raw import RawMesh
from rheoforge.runtime.mesh.search import in_boxes, pairs_in_boxes
from rheoforge.runtime.mesh.shells import Shells


def repaired(
    raw: RawMesh, points: Floats, shells: Shells, named: dict[str, Ints]
) -> tuple[Floats, Shells, Ints, Ints]:
    """Orient and join the cells. `named` holds the raw mesh's sides in each named group.

    Return the points, the cells, each side's partner (n_sides,), and the sides that are baffles.
    """
    n_sides = len(raw.shells.sides)
    shells, thickness = topology.orient_outward(points, shells)
    partner = topology.match_sides(points, shells)
    declared = mask(n_sides, joined(list(raw.patches.values())))[shells.origin]
    partner[declared] = -1
    before, first_partner = shells, partner
    tolerance = _contact_tolerances(points, thickness)
    shells = _welded(points, shells, np.flatnonzero(partner < 0), tolerance)
    if shells is not before or declared.any():
        partner = topology.match_sides(points, shells)
    free, welded = np.flatnonzero(partner < 0), shells
    if raw.dimension == 2:
        shells = _with_hanging_nodes(points, shells, free, tolerance)
    else:
        from rheoforge.runtime.mesh.contacts import with_common_faces

        points, shells = with_common_faces(points, shells, free, tolerance)
    if shells is not welded:
        partner = topology.match_sides(points, shells)
    topology.check_folds(points, shells, partner)
    if partner is first_partner:
        return points, shells, partner, joined([])
    baffles = _baffles(raw, points, before, first_partner, shells, partner, named)
    partner[baffles] = -1
    return points, shells, partner, baffles


def _contact_tolerances(points: Floats, thickness: Floats) -> Floats:
    """Return the widest gap (n_cells,) that counts as contact, allowing for files of six digits."""
    size = min(np.abs(points).max(), 10 * np.ptp(np.ascontiguousarray(points.T), axis=1).max())
    tolerance: Floats = np.clip(1e-5 * size, 1e-3 * thickness, 0.05 * thickness)
    return tolerance


def _welded(points: Floats, shells: Shells, free: Ints, tolerance: Floats) -> Shells:
    """Merge the coincident points of the unmatched sides `free`, without collapsing short edges."""
    sides, noise = shells.sides.take(free), round_off(points)
    tail, head, cell = sides.flat, sides.following(), shells.cell_of_side[free][sides.owners]
    lengths = norm(gather(points, head) - gather(points, tail))
    allowed = np.minimum(tolerance[cell], np.where(lengths > noise, lengths / 4, np.inf))
    reach, home = np.full(len(points), np.inf), np.zeros(len(points), dtype=np.int64)
    np.minimum.at(reach, tail, allowed)
    np.minimum.at(reach, head, allowed)
    home[tail], loose = cell, distinct(tail)
    centres, radii = gather(points, loose), reach[loose]
    one, other = pairs_in_boxes(centres, centres - radii - noise, centres + radii + noise)
    one, other = loose[one[one < other]], loose[other[one < other]]
    limit = np.where(home[one] == home[other], 0.0, np.minimum(reach[one], reach[other]))
    close = norm(gather(points, one) - gather(points, other)) <= limit + noise
    if not close.any():
        return shells
    merged = lowest_connected(len(points), np.stack([one[close], other[close]], axis=1))
    return topology.without_collapsed(shells.renumbered(merged), points.shape[1])


def _with_hanging_nodes(points: Floats, shells: Shells, free: Ints, tolerance: Floats) -> Shells:
    """Split each unmatched 2D edge at the ends of the opposite edges that lie along it."""
    sides, cell = shells.sides.take(free), shells.cell_of_side[free]
    ends, normals = gather(points, sides.flat), measure_facets(points, sides).normals
    tails, heads, reach = ends[:, ::2], ends[:, 1::2], tolerance[cell]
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


def _baffles(
    raw: RawMesh,
    points: Floats,
    before: Shells,
    first_partner: Ints,
    shells: Shells,
    partner: Ints,
    named: dict[str, Ints],
) -> Ints:
    """Return the newly joined sides that are baffles, and add warnings for baffles and joins.

    A baffle has a name on both sides, and the fluid has a way round it. Blocks that were meshed
    separately often have names all round, but no such way. `before` and `first_partner` are the
    cells and partners before the repairs.
    """
    n_sides = len(raw.shells.sides)
    was_free = mask(n_sides, before.origin[first_partner < 0])[shells.origin]
    sides = np.flatnonzero(was_free & (partner >= 0))
    inner = np.flatnonzero(first_partner >= 0)
    links = before.cell_of_side[np.stack([inner, first_partner[inner]], axis=1)]
    part = components(len(before), links)[shells.cell_of_side]
    labelled = mask(n_sides, joined(list(named.values())))[shells.origin]
    wall = labelled[sides] & labelled[partner[sides]] & (part[sides] == part[partner[sides]])

    def described(chosen: Ints) -> tuple[str, str]:
        member = mask(n_sides, shells.origin[chosen])
        groups = [f"{name!r:.60}" for name, listed in named.items() if member[listed].any()]
        count = len(chosen) // 2
        where = f"the first at {shells.side_place(points, chosen[0])}"
        return f"{count} face{'s' * (count > 1)}, {where}", ", ".join(groups[:6])

    if not wall.all():
        faces, groups = described(sides[~wall])
        raw.notes.append(
            f"cells that touch through duplicate points or hanging nodes were joined at {faces}"
            + (f"; those of {groups} are inner faces now" if groups else "")
        )
    if wall.any():
        faces, groups = described(sides[wall])
        raw.notes.append(
            f"a wall of no thickness ({groups}) has fluid on both sides at {faces}; "
            "if it is a seam, take it out of its groups"
        )
    return sides.compress(wall)
