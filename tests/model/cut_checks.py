"""Random borders, and the checks that any cut mesh must pass."""

import numpy as np

import rheoforge as rf
from rheoforge.arrays import owners
from rheoforge.runtime.mesh.lagrange import mapped
from rheoforge.runtime.mesh.quadrature import simplex_rule

NEWTONIAN = rf.laws["newtonian"]


def model_of(mesh, where, fluid=None):
    regions = {"part": rf.Region(NEWTONIAN(mu=2), where=where)}
    sides = {"default": rf.Velocity(0)}
    return rf.Problem(mesh, fluid or NEWTONIAN(mu=1), sides, regions=regions)._model


def measure(mesh, name="part"):
    return mesh.cell_measures[mesh.regions[name]].sum()


def face_moments(mesh):
    """Integrate n and x . n over each face, from its simplices and their bends alone."""
    dim, faces = mesh.dimension, owners(mesh.face_simplex_start)
    corners, rule = mesh.points[mesh.face_simplices], simplex_rule(dim - 1, 2 * mesh.order)
    bends = np.zeros((len(corners), mesh.face_bends.shape[1] or dim, dim))
    if mesh.order > 1:
        bends[mesh.face_curves >= 0] = mesh.face_bends[mesh.face_curves[mesh.face_curves >= 0]]

    def normals(along):
        first, last = along[..., 0, :], along[..., -1, :]
        return np.cross(first, last) / 2 if dim == 3 else first[..., ::-1] * [1, -1]

    points, tangents = mapped(corners, bends, mesh.order, rule[:, :-1])
    signs = np.sign((normals(corners[:, 1:] - corners[:, :1]) * mesh.face_normals[faces]).sum(1))
    vectors = normals(tangents) * rule[:, -1:] * signs[:, None, None]
    moments = np.column_stack([vectors.sum(axis=1), (vectors * points).sum(axis=(1, 2)) / dim])
    return np.add.reduceat(moments, mesh.face_simplex_start[:-1])


def assert_sound(given, model):
    """Each cell's faces close round its volume, and the walls and names are the given mesh's."""
    mesh = rf.Mesh.from_stored(*model.mesh.to_arrays())
    cells = owners(mesh.cell_start)
    signs = np.where(mesh.face_cells[mesh.cell_faces, 0] == cells, 1, -1)[:, None]
    moments, before = face_moments(mesh), face_moments(given)
    sums = np.add.reduceat(signs * moments[mesh.cell_faces], mesh.cell_start[:-1])
    scale = np.ptp(given.points, axis=0).max()
    assert abs(sums[:, :-1]).max() < 1e-11 * scale ** (mesh.dimension - 1)
    assert abs(sums[:, -1] - mesh.cell_measures).max() < 1e-11 * scale**mesh.dimension
    assert np.isclose(mesh.cell_measures.sum(), given.cell_measures.sum(), rtol=1e-11, atol=0)
    for name, faces in given.boundaries.items():
        change = moments[mesh.boundaries[name]].sum(axis=0) - before[faces].sum(axis=0)
        assert abs(change).max() < 1e-11 * abs(before).sum(), name
    assert model.origins.shape == (mesh.n_cells,)
    assert (mesh.face_cells[model.cut_faces, 1] >= 0).all()


def random_mesh(random, dimension):
    kinds = ("quad", "triangle", "hexagon", "voronoi") if dimension == 2 else ("hex", "tet")
    kind, cells = str(random.choice(kinds)), random.integers(2, 13 - 3 * dimension + 1, dimension)
    distort = 0.08 if kind not in ("hexagon", "voronoi") and random.random() < 0.3 else 0
    mesh = rf.box(kind, cells.tolist(), distort=distort)
    for _ in range(random.integers(0, 5 - dimension)):
        mesh = mesh.refine(random.random(mesh.n_cells) < 0.25)
    return mesh


def random_border(random, dimension):
    """Return a condition in the unit box, its measure, and the relative error that it may have.

    Half of the numbers are round, or nearly, so that borders meet or graze vertices and faces.
    """

    def number(low, high):
        value = random.uniform(low, high)
        if random.random() < 0.5:
            offset = random.choice([0, 1, -1]) * 10.0 ** -random.integers(3, 14)
            value = min(max(round(12 * value) / 12, low), high) + offset
        return float(value)

    axes, shape = "xyz"[:dimension], random.choice(["block", "ball", "layer", "corner"])
    centre = [number(0.35, 0.65) for _ in axes]
    if shape == "block":
        halves = [number(0.02, 0.3) for _ in axes]
        parts = [f"Abs({a} - {c}) < {h}" for a, c, h in zip(axes, centre, halves, strict=True)]
        return " and ".join(parts), 2**dimension * np.prod(halves), 1e-4
    if shape == "ball":
        radius = number(0.01, 0.33)
        square = " + ".join(f"({a} - {c})^2" for a, c in zip(axes, centre, strict=True))
        ball = np.pi * radius**dimension * (4 / 3 if dimension == 3 else 1)
        return f"{square} < {radius}^2", ball, (0.005, 0.08)[dimension - 2]
    if shape == "layer":
        half, slope = 10 ** random.uniform(-4, -1), random.choice([0, random.uniform(0, 0.2)])
        return f"(y - {centre[1]} + {slope}*x)^2 < {half}^2", 2 * half, 1e-6 / half
    reach = number(0.1, 1)
    return f"{' + '.join(axes)} < {reach}", reach**dimension / (2, 6)[dimension - 2], 1e-4
