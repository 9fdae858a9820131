"""This module replaces the curved edges of higher-order 2D elements by straight chords.

An edge of order p is the polynomial through its p + 1 nodes, taken at equal steps of t:

    z(t) = z(0) + c_1 t + ... + c_p t^p,    0 <= t <= 1,

where the complex number z = x + i y stands for a point. The cell becomes a polygon with more sides.
In 3D, curvature is dropped with a warning.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from rheoforge.arrays import Bools, Floats, Ints, Ragged, joined, look_up, ranks
from rheoforge.runtime.mesh import topology
from rheoforge.runtime.mesh.geometry import cache_chunks, cross, dot, gather, safe_divide
from rheoforge.runtime.mesh.indices import mask, next_in_loop
from rheoforge.runtime.mesh.raw import Block, RawMesh
from rheoforge.runtime.mesh.shells import SOLID_SIDES, Shells

MAX_TURN = np.radians(0.5)  # how far the curve's tangent may turn along one chord
MAX_CHORDS = 48
_SAMPLES = np.linspace(0, 1, 17)

Complexes = NDArray[np.complex128]


def with_chords(
    raw: RawMesh, points: Floats, shells: Shells, named: dict[str, Ints]
) -> tuple[Floats, Shells]:
    """Split curved edges into chords, and return the points and the cells.

    On boundaries and interfaces the curve turns by at most `MAX_TURN` along a chord, up to
    `MAX_CHORDS` chords. Other edges get only as many as keep their cells from crossing themselves.
    """
    tail, head = shells.sides.flat.reshape(-1, 2).T
    partner = topology.match_sides(points, shells)
    z = points[:, 0] + 1j * points[:, 1]
    curves = _polynomials(z, tail, head, raw.curves)
    powers = np.arange(1, curves.shape[1] + 1)[:, None]
    path, tangents = curves @ _SAMPLES**powers, curves @ (powers * _SAMPLES ** (powers - 1))
    turning = np.abs(np.angle(tangents[:, 1:] * tangents[:, :-1].conj())).max(axis=1)
    turning *= len(_SAMPLES) - 1  # as if the whole edge were as bent as its sharpest part
    fine = np.clip(np.ceil(turning / MAX_TURN - 1e-6), 1, MAX_CHORDS)
    enough = np.minimum(fine, _chords_to_avoid_crossing(shells, z[tail], path, tangents, turning))
    counts = np.where(_outline_sides(raw, shells, partner, named), fine, enough).astype(np.int64)
    counts = np.where(partner < 0, counts, np.maximum(counts, counts[partner]))
    edge, rank = ranks(counts - 1)
    if not len(edge):
        return points, shells
    # Of two neighbours the first creates the points, and the second uses them in reverse order.
    makes = (partner[edge] < 0) | (partner[edge] > edge)
    own, share = edge[makes], ((rank + 1) / counts[edge])[makes]
    added = z[tail[own]] + (curves[own] * (share**powers).T).sum(axis=1)
    maker = np.where(makes, edge, partner[edge])
    rank = np.where(tail[maker] == tail[edge], rank, counts[edge] - 2 - rank)
    inserted = len(points) + np.searchsorted(own, maker) + rank
    points = np.concatenate([points, np.column_stack([added.real, added.imag])])
    return points, shells.with_points_on_edges(edge, inserted)


def _polynomials(z: Complexes, tail: Ints, head: Ints, tables: list[Ints]) -> Complexes:
    """Return the coefficients c_1 to c_p (n_sides, p) of each side; a straight one has only c_1."""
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


def _outline_sides(raw: RawMesh, shells: Shells, partner: Ints, named: dict[str, Ints]) -> Bools:
    """Return which sides lie on the boundary, on a named line or between two regions."""
    listed = mask(len(raw.shells.sides), joined(list(named.values())))
    material = np.zeros(len(shells), dtype=np.int64)
    keys = topology.hashed(np.arange(len(raw.regions)))
    for cells, key in zip(raw.regions.values(), keys, strict=True):
        material[cells] += key
    material = material[shells.cell_of_side]
    result: Bools = (partner < 0) | listed[shells.origin] | (material != material[partner])
    return result


def _chords_to_avoid_crossing(
    shells: Shells, tails: Complexes, path: Complexes, tangents: Complexes, turning: Floats
) -> Floats:
    """Return how many chords (n_sides,) keep each side from crossing another of its cell.

    `path` and `tangents` (n_sides, n_samples) sample z(t) - z(0) and z'(t), and `turning` is the
    angle through which each side turns.
    """
    cell, first = shells.cell_of_side, shells.start[:-1]
    outline = path + (tails - tails[first][cell])[:, None]
    swept = (outline[:, :-1].conj() * outline[:, 1:]).imag.sum(axis=1)
    lengths = np.abs(path[:, -1])
    thickness = safe_divide(np.abs(np.add.reduceat(swept, first)), np.add.reduceat(lengths, first))
    sag = safe_divide(np.abs((path * path[:, -1:].conj()).imag).max(axis=1), lengths)
    after = next_in_loop(shells.start)
    corners = np.abs(np.angle(-tangents[:, -1] * tangents[after, 0].conj()))
    sharpest = np.minimum.reduceat(corners, first)
    # With n chords the sag falls by n^2, and each end leaves the curve at turning / 2n.
    by_sag = np.sqrt(safe_divide(4 * sag, thickness[cell]))
    by_angle = 1.5 * turning / np.maximum(sharpest[cell], 1e-9)
    result: Floats = np.ceil(np.maximum(np.maximum(by_sag, by_angle), 1))
    return result


def dropped_curvature(points: Floats, blocks: list[Block]) -> list[str]:
    """Return a warning, in a list, if any higher-order 3D elements have curved edges."""
    count = 0
    for block in blocks:
        sides = Ragged.of_lists(SOLID_SIDES[block.kind])
        edges = [(a, b) for a, b in zip(sides.flat, sides.following(), strict=True) if a < b]
        for part in cache_chunks(len(block.nodes)):
            nodes = gather(points, block.nodes[part].T)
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
