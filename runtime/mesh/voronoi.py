"""This module meshes the unit box with the Voronoi cells of a jittered lattice."""

from __future__ import annotations

import numpy as np
from scipy.spatial import Voronoi

from rheoforge.arrays import Floats, Ragged, distinct, starts
from rheoforge.runtime.mesh.geometry import cross, dot, gather, wedge
from rheoforge.runtime.mesh.shells import Shells
from rheoforge.runtime.mesh.topology import hashed

# How far a seed may move, as a fraction of the spacing, in 2D and 3D. It is small enough that only
# the cells of the outermost seeds reach a wall.
_JITTER = {2: 0.3, 3: 0.23}


def voronoi_box(counts: list[int]) -> tuple[Floats, Shells]:
    """Return the points (n, dim) and the cells, one for each grid cell.

    The jitter comes from a hash of the indices, so it is the same on every machine.
    """
    dimension, last = len(counts), np.array(counts) - 1
    lattice = np.indices(counts[::-1]).reshape(dimension, -1)[::-1].T
    # The last layer mirrors the first, so that opposite sides have the same faces.
    twin = np.where(lattice == last, 0, lattice) @ np.cumprod([1, *counts[:-1]])
    noise = hashed(dimension * twin[:, None] + np.arange(dimension)) / 2.0**63
    seeds = (
        lattice + 0.5 + _JITTER[dimension] * noise * np.where(lattice == last, -1, 1) * (last > 0)
    )
    # Mirror images across the walls make the walls faces of the diagram.
    sites = [seeds]
    for axis, count in enumerate(counts):
        for wall in (0, count):
            image = seeds[np.abs(seeds[:, axis] - wall) < 2]
            image[:, axis] = 2 * wall - image[:, axis]
            sites.append(image)
    sites_array = np.concatenate(sites)
    diagram = Voronoi(sites_array)
    pairs = diagram.ridge_points.astype(np.int64)
    ridge, end = np.nonzero(pairs < len(seeds))
    cell = pairs[ridge, end]
    outward = (sites_array[pairs[ridge, 1 - end]] - sites_array[cell]).T
    # In 2D this is the order of the edges round the cell.
    order = np.lexsort((np.arctan2(outward[1], outward[0]), cell))
    sides = Ragged.of_lists(diagram.ridge_vertices).take(ridge[order])
    sides = _in_order(diagram.vertices, sides, outward[:, order])
    used = distinct(sides.flat)
    points = diagram.vertices[used] / counts
    walls = np.round(points)
    points = np.where(np.abs(points - walls) < 1e-11, walls + 0.0, points)
    sides = Ragged(sides.start, np.searchsorted(used, sides.flat))
    return points, Shells.of_sides(starts(np.bincount(cell)), sides)


def _in_order(points: Floats, sides: Ragged, outward: Floats) -> Ragged:
    """Sort each side's corners so that its normal points outward."""
    owner, corners = sides.owners, gather(points, sides.flat)
    spokes = corners - (np.add.reduceat(corners, sides.start[:-1], axis=1) / sides.sizes)[:, owner]
    normal = outward[:, owner]
    if len(normal) == 2:
        angle = wedge(normal, spokes)
    else:
        first = spokes[:, sides.start[owner]]
        angle = np.arctan2(dot(cross(first, spokes), normal), dot(first, spokes))
    return Ragged(sides.start, sides.flat[np.lexsort((angle, owner))])
