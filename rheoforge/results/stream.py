"""The stream function psi of a 2D flow: u = d psi / dy, v = -d psi / dx.

An axisymmetric flow has Stokes's: y u = d psi / dy, y v = -d psi / dx. The flow rates through the
faces balance in every cell, so they give psi at the vertices whatever the path. Within a cell,
psi is the integral of the cell's own velocity.
"""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats, Ints, owners
from rheoforge.results.results import Results
from rheoforge.results.sampling import MissingField, Sample
from rheoforge.runtime.flow.totals import face_flow_rates
from rheoforge.runtime.mesh.quadrature import box_rule

_CLOSURE = 1e-4  # of psi's range: a greater gap round a loop means a source inside it


def stream_function(sample: Sample) -> Floats:
    """Return psi (n,). In each connected part it is zero at the leftmost of the lowest vertices."""
    results, cells = sample.results, sample.cells
    if results.mesh.dimension != 2:
        raise MissingField("only a plane or an axisymmetric flow has a stream function")
    return np.asarray(_at_centres(results)[cells] + _from_centre(results, cells, sample.points))


def _at_centres(results: Results) -> Floats:
    """Return psi at each cell's centre, as the mean of the values reached from its corners."""
    mesh = results.mesh
    rises = face_flow_rates(results.basis, results.coefficients)
    rises = rises / (2 * np.pi if mesh.axisymmetric else 1)
    # Vertices are ranked from the bottom left, as the lowest rank of a part gets psi = 0.
    rank = np.argsort(np.lexsort(mesh.points.T))
    tails, heads = rank[mesh.face_points].reshape(-1, 2).T
    ranked = _potential(len(rank), tails, heads, rises)
    gap = np.abs(ranked[heads] - ranked[tails] - rises).max()
    # Euler's formula counts the holes. With none, a gap is round-off, even in a fluid at rest.
    vertices = np.count_nonzero(np.bincount(mesh.face_points))
    holes = mesh.parts.max() + 1 - (vertices - mesh.n_faces + mesh.n_cells)
    if holes > 0 and not gap <= _CLOSURE * np.ptp(ranked):
        raise MissingField("fluid enters or leaves through a hole, so there is no stream function")
    cells = owners(mesh.cell_start)
    outward = mesh.face_cells[mesh.cell_faces, 0] == cells
    corners = mesh.face_points[2 * mesh.cell_faces + outward]
    centred = ranked[rank[corners]] - _from_centre(results, cells, mesh.points[corners])
    return np.asarray(np.bincount(cells, centred) / np.diff(mesh.cell_start))


def _from_centre(results: Results, cells: Ints, points: Floats) -> Floats:
    """Integrate the rise of psi along the segment from each cell's centre to its point."""
    mesh = results.mesh
    centres = mesh.cell_centres[cells]
    reach, total = points - centres, np.zeros(len(cells))
    for node, weight in box_rule(1, (results.degree + 3 + mesh.axisymmetric) // 2):
        at = centres + node * reach
        u, v = Sample(results, cells, at).velocity.T
        radius = at[:, 1] if mesh.axisymmetric else 1
        total += weight * radius * (u * reach[:, 1] - v * reach[:, 0])
    return total


def _potential(size: int, tails: Ints, heads: Ints, rises: Floats) -> Floats:
    """Return heights (size,) of a graph's vertices, from the rise along each edge, tail to head.

    The rises are summed along a spanning forest, from the lowest-numbered vertex of each tree.
    """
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
