"""The stream function psi of a 2D flow: u = d psi / dy, v = -d psi / dx.

An axisymmetric flow has Stokes's: y u = d psi / dy, y v = -d psi / dx. The flow rates through the
faces balance in every cell, so they give psi at the vertices whatever the path. Within a cell,
psi is the integral of the cell's own velocity.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from rheoforge.arrays import Floats, Ints, owners
from rheoforge.errors import InputError
from rheoforge.runtime.hho.quadrature import box_rule
from rheoforge.runtime.mesh.geometry import place

if TYPE_CHECKING:
    from rheoforge.solution import Solution

_CLOSURE = 1e-4  # of psi's range: a greater gap round a loop means a source inside it


def stream_function(solution: Solution, points: ArrayLike) -> Floats:
    """Psi at `points` (..., 2). It is zero at the leftmost of each part's lowest vertices."""
    if solution.mesh.dimension != 2:
        raise InputError("only a plane or an axisymmetric flow has a stream function")
    stream = StreamFunction(solution)
    if not stream.single_valued:
        raise InputError("fluid enters or leaves through a hole, so there is no stream function")
    rows, cells = solution.mesh.locate(points)
    flat = np.asarray(points, dtype=float).reshape(-1, 2)
    counts = np.bincount(rows, minlength=len(flat))
    if not counts.all():
        raise InputError(f"the point {place(flat[counts.argmin()])} is outside the mesh")
    means = np.bincount(rows, stream.sample(cells, flat[rows]), len(flat)) / counts
    return means.reshape(np.shape(points)[:-1])[()]


class StreamFunction:
    def __init__(self, solution: Solution) -> None:
        self._solution, mesh = solution, solution.mesh
        rises = solution.face_flow_rates() / (2 * np.pi if mesh.axisymmetric else 1)
        # Vertices are ranked from the bottom left, as the lowest rank of a part gets psi = 0.
        rank = np.argsort(np.lexsort(mesh.points.T))
        tails, heads = rank[mesh.face_points].reshape(-1, 2).T
        ranked = _potential(len(rank), tails, heads, rises)
        gap = np.abs(ranked[heads] - ranked[tails] - rises).max()
        # Without a hole a gap is only round-off, even where the fluid is at rest.
        vertices = np.count_nonzero(np.bincount(mesh.face_points))
        holes = mesh.parts.max() + 1 - (vertices - mesh.n_faces + mesh.n_cells)
        self.single_valued = bool(holes <= 0 or gap <= _CLOSURE * np.ptp(ranked))
        cells = owners(mesh.cell_start)
        outward = mesh.face_cells[mesh.cell_faces, 0] == cells
        corners = mesh.face_points[2 * mesh.cell_faces + outward]
        centred = ranked[rank[corners]] - self._from_centre(cells, mesh.points[corners])
        self._at_centres = np.bincount(cells, centred) / np.diff(mesh.cell_start)

    def sample(self, cells: Ints, points: Floats) -> Floats:
        values: Floats = self._at_centres[cells] + self._from_centre(cells, points)
        return values

    def _from_centre(self, cells: Ints, points: Floats) -> Floats:
        mesh = self._solution.mesh
        centres = mesh.cell_centres[cells]
        reach, total = points - centres, np.zeros(len(cells))
        count = (self._solution.degree + 3 + mesh.axisymmetric) // 2
        for node, weight in box_rule(1, count):
            at = centres + node * reach
            u, v = self._solution.sample(cells, at, ("velocity",))["velocity"].T
            radius = at[:, 1] if mesh.axisymmetric else 1
            total += weight * radius * (u * reach[:, 1] - v * reach[:, 0])
        return total


def _potential(size: int, tails: Ints, heads: Ints, rises: Floats) -> Floats:
    """Sums of `rises` along a spanning forest, from the lowest vertex of each tree."""
    root, height = np.arange(size), np.zeros(size)
    while (apart := root[tails] != root[heads]).any():
        tails, heads, rises = tails[apart], heads[apart], rises[apart]
        low, high = np.sort([root[tails], root[heads]], axis=0)
        # Each root hangs from its lowest neighbour, which merges trees in few rounds.
        best = np.full(size, np.iinfo(np.int64).max)
        np.minimum.at(best, high, low * len(low) + np.arange(len(low)))
        hung = np.flatnonzero(best < np.iinfo(np.int64).max)
        edge = best[hung] % len(low)
        between = height[tails[edge]] + rises[edge] - height[heads[edge]]
        height[hung] = np.where(root[heads[edge]] == hung, between, -between)
        root[hung] = low[edge]
        while (root[root] != root).any():
            height, root = height + height[root], root[root]
    return height
