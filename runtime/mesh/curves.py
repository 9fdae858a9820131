"""The curved edges of elements of second and higher order. Plane points here are complex."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from rheoforge.arrays import Bools, Floats, Ints, Ragged, joined, look_up, ranks
from rheoforge.runtime.mesh import topology
from rheoforge.runtime.mesh.draft import Block, Draft
from rheoforge.runtime.mesh.geometry import at, cross, dot, in_cache, ratio
from rheoforge.runtime.mesh.shells import SOLID_SIDES, Shells

MAX_TURN = np.radians(0.5)  # of the curve along one chord
MAX_CHORDS = 48
_SAMPLES = np.linspace(0, 1, 17)

Complexes = NDArray[np.complex128]


def with_chords(
    draft: Draft, points: Floats, shells: Shells, named: dict[str, Ints]
) -> tuple[Floats, Shells]:
    """Split curved edges into chords: finely on boundaries and interfaces, elsewhere if need be."""
    tail, head = shells.sides.flat.reshape(-1, 2).T
    partner = topology.match_sides(points, shells)
    z = points[:, 0] + 1j * points[:, 1]
    curves = _polynomials(z, tail, head, draft.curves)
    powers = np.arange(1, curves.shape[1] + 1)[:, None]
    path, tangents = curves @ _SAMPLES**powers, curves @ (powers * _SAMPLES ** (powers - 1))
    turning = np.abs(np.angle(tangents[:, 1:] * tangents[:, :-1].conj())).max(axis=1)
    turning *= len(_SAMPLES) - 1  # were the whole edge as bent as its sharpest part
    fine = np.clip(np.ceil(turning / MAX_TURN - 1e-6), 1, MAX_CHORDS)
    enough = np.minimum(fine, _against_tangling(shells, z[tail], path, tangents, turning))
    counts = np.where(_outline(draft, shells, partner, named), fine, enough).astype(np.int64)
    counts = np.where(partner < 0, counts, np.maximum(counts, counts[partner]))
    edge, rank = ranks(counts - 1)
    if not len(edge):
        return points, shells
    # The first of two neighbours makes the points, and the second meets them backwards.
    makes = (partner[edge] < 0) | (partner[edge] > edge)
    own, share = edge[makes], ((rank + 1) / counts[edge])[makes]
    added = z[tail[own]] + (curves[own] * (share**powers).T).sum(axis=1)
    maker = np.where(makes, edge, partner[edge])
    rank = np.where(tail[maker] == tail[edge], rank, counts[edge] - 2 - rank)
    inserted = len(points) + np.searchsorted(own, maker) + rank
    points = np.concatenate([points, np.column_stack([added.real, added.imag])])
    return points, shells.with_points_on_edges(edge, inserted)


def _polynomials(z: Complexes, tail: Ints, head: Ints, tables: list[Ints]) -> Complexes:
    """The coefficients of t, t^2, ... in each edge's offset from its tail, for t from 0 to 1."""
    result = np.zeros((len(tail), max(table.shape[1] for table in tables) - 1), dtype=complex)
    result[:, 0] = z[head] - z[tail]
    for table in tables:
        table, order = np.concatenate([table, table[:, ::-1]]), table.shape[1] - 1
        found = look_up(table[:, 0] * len(z) + table[:, -1], tail * len(z) + head)
        nodes, steps = z[table[found[found >= 0]]], np.arange(1, order + 1)
        fit = np.linalg.inv((steps / order) ** steps[:, None])
        result[found >= 0] = 0
        result[found >= 0, :order] = (nodes[:, 1:] - nodes[:, :1]) @ fit
    return result


def _outline(draft: Draft, shells: Shells, partner: Ints, named: dict[str, Ints]) -> Bools:
    """The sides whose shape matters: boundaries, named lines, and borders of regions."""
    listed = np.zeros(len(draft.shells.sides), dtype=bool)
    listed[joined(list(named.values()))] = True
    material = np.zeros(len(shells), dtype=np.int64)
    for cells, key in zip(
        draft.regions.values(), topology.scrambled(np.arange(len(draft.regions))), strict=True
    ):
        material[cells] += key
    material = material[shells.cell_of_side]
    result: Bools = (partner < 0) | listed[shells.origin] | (material != material[partner])
    return result


def _against_tangling(
    shells: Shells, tails: Complexes, path: Complexes, tangents: Complexes, turning: Floats
) -> Floats:
    """How many chords keep each side clear of the other sides of a thin or sharp cell."""
    cell, first = shells.cell_of_side, shells.start[:-1]
    outline = path + (tails - tails[first][cell])[:, None]
    swept = (outline[:, :-1].conj() * outline[:, 1:]).imag.sum(axis=1)
    lengths = np.abs(path[:, -1])
    thickness = ratio(np.abs(np.add.reduceat(swept, first)), np.add.reduceat(lengths, first))
    sag = ratio(np.abs((path * path[:, -1:].conj()).imag).max(axis=1), lengths)
    after = Ragged(shells.start, np.arange(len(cell))).following()
    corners = np.abs(np.angle(-tangents[:, -1] * tangents[after, 0].conj()))
    sharpest = np.minimum.reduceat(corners, first)
    # With n chords the sag falls by n^2, and each end leaves the curve at turning / 2n.
    by_sag = np.sqrt(ratio(4 * sag, thickness[cell]))
    by_angle = 1.5 * turning / np.maximum(sharpest[cell], 1e-9)
    result: Floats = np.ceil(np.maximum(np.maximum(by_sag, by_angle), 1))
    return result


def dropped_curvature(points: Floats, blocks: list[Block]) -> list[str]:
    """A note if 3D elements have edges that are not straight."""
    count = 0
    for block in blocks:
        sides = Ragged.of_lists(SOLID_SIDES[block.kind])
        edges = [(a, b) for a, b in zip(sides.flat, sides.following(), strict=True) if a < b]
        for part in in_cache(len(block.nodes)):
            nodes = at(points, block.nodes[part].T)
            bent = np.zeros(nodes.shape[2], dtype=bool)
            for a, b in edges:
                # Programs order an element's nodes differently, so take the one that is nearest.
                along = nodes[:, b] - nodes[:, a]
                misses = (
                    nodes[:, block.corners.shape[1] :]
                    - (nodes[:, a] + along / block.order)[:, None]
                )
                nearest = dot(misses, misses).argmin(axis=0)
                off = cross(misses[:, nearest, np.arange(len(bent))], along)
                bent |= dot(off, off) > 1e-8 * dot(along, along) ** 2
            count += int(bent.sum())
    note = f"curvature is dropped in 3D: {count} curved cells are read with straight edges"
    return [note] if count else []
