"""Coarse curved meshes between the radii 1 and 2, whose nodes lie on circles or spheres."""

from dataclasses import replace

import numpy as np

import rheoforge as rf
from rheoforge.runtime.mesh.bending import with_bends
from rheoforge.runtime.mesh.lagrange import lattice


def radii(points):
    return np.linalg.norm(points, axis=-1)


def unit(points):
    return points / radii(points)[..., None]


def rounded(mesh, order):
    """Bend every simplex, so that the radius is linear in it."""

    def bends(simplices):
        places, corners = lattice(simplices.shape[1] - 1, order), mesh.points[simplices]
        weights = np.column_stack([1 - places.sum(axis=1), places])
        nodes = unit(weights @ unit(corners)) * (weights @ radii(corners)[..., None])
        return np.arange(len(simplices)), nodes - weights @ corners

    return with_bends(mesh, order, bends(mesh.face_simplices), bends(mesh.cell_simplices))


def _mesh(points, cells, order, sides, axisymmetric=False):
    mesh = rf.Mesh.from_arrays(points, cells, axisymmetric=axisymmetric)
    outer = np.flatnonzero(mesh.face_cells[:, 1] < 0)
    corners = mesh.points[mesh.face_points.reshape(mesh.n_faces, -1)[outer]]
    sides |= {"inner": lambda at: radii(at) - 1, "outer": lambda at: radii(at) - 2}
    named = {name: outer[(abs(zero(corners)) < 1e-9).all(axis=1)] for name, zero in sides.items()}
    return rounded(replace(mesh, boundaries=named), order)


def ring(order=2, count=8, turn=2 * np.pi, axisymmetric=False):
    """Two layers that meet at the radius 1.5: triangles inside, and quadrilaterals outside."""
    around = count if turn == 2 * np.pi else count + 1
    angles = 0.3 * (around == count) + turn * np.arange(around) / count
    points = np.array([(r * np.cos(a), r * np.sin(a)) for a in angles for r in (1, 1.5, 2)])
    points[abs(points) < 1e-12] = 0
    cells = []
    for a, b in ((3 * i, 3 * ((i + 1) % around)) for i in range(count)):
        cells += [[a, a + 1, b + 1], [a, b + 1, b], [a + 1, a + 2, b + 2, b + 1]]
    sides = {} if around == count else {"start": lambda at: at[..., 1]}
    return _mesh(points, cells, order, sides, axisymmetric)


def shell(order=2, count=2):
    """Two layers of tetrahedra in the sixth of a spherical shell in which z > |x|, |y|."""
    box = rf.box("tet", [count, count, 2], [[-1, 1], [-1, 1], [1, 2]])
    directions = np.column_stack([np.tan(np.pi / 4 * box.points[:, :2]), np.ones(len(box.points))])
    return _mesh(unit(directions) * box.points[:, 2:], box.cell_simplices, order, {})


def directions(dimension, count=400):
    """Return unit vectors that point through `ring` or `shell`."""
    random = np.random.default_rng(3).uniform(-1, 1, (count, dimension))
    return unit(random if dimension == 2 else random * [1, 1, 0] + [0, 0, 1])
