"""On any straight mesh, a Newtonian flow of degree k + 1 with a pressure of degree k is exact.

On a curved face it is no polynomial of the face's coordinates, so there it converges with k.
"""

import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import rheoforge as rf


def patch_error(mesh, degree=1, extra=0):
    """The worst error in velocity or pressure, both of order one, at a point of each cell."""
    low, size = mesh.points.min(axis=0), np.ptp(mesh.points, axis=0).max()
    a, b = np.linalg.qr(np.random.default_rng(0).normal(size=(mesh.dimension, 2)))[0].T

    def along(points, direction):
        return (points - low) / size @ direction

    def velocity(x):
        return np.outer(along(x, a) ** (degree + 1), b) + np.outer(along(x, b), a)

    def force(x):
        gradient = np.outer(along(x, a + b) ** (degree - 1), a + b)
        return (
            degree * (gradient - (degree + 1) * np.outer(along(x, a) ** (degree - 1), b)) / size**2
        )

    fluid = rf.laws["newtonian"]
    walls = dict.fromkeys(["default", *mesh.patch_types], rf.Velocity(velocity))
    fluid = fluid(**dict.fromkeys(fluid.parameters, 1))
    solution = rf.Problem(mesh, fluid, walls, degree + extra, force=force, tolerance=1e-11).solve()
    points = mesh.points[mesh.cell_simplices[mesh.cell_simplex_start[:-1]]].mean(axis=1)
    found = solution.sample(np.arange(mesh.n_cells), points, ["velocity", "pressure"])
    excess = found["pressure"] * size - along(points, a + b) ** degree
    excess -= (np.bincount(mesh.parts, excess) / np.bincount(mesh.parts))[mesh.parts]
    return max(np.abs(found["velocity"] - velocity(points)).max(), np.abs(excess).max())


def is_reproduced(mesh):
    if mesh.order == 1:
        return patch_error(mesh) < 1e-9
    errors = [patch_error(mesh, extra=extra) for extra in (0, 2, 5)]
    return errors[1] < errors[0] / 100 and errors[2] < 1e-9


@pytest.mark.parametrize(
    ("left", "right"), [((2, 3), (2, 7)), ((1, 2, 2), (2, 4, 4)), ((2, 2, 3), (2, 3, 4))]
)
def test_blocks_that_were_joined(blocks, left, right):
    dim = len(left)
    shift = np.array([1, 0.2, 0.1])[:dim]
    points, cells = blocks((left, 0.0, 1.0), (right, shift, 1 + shift))
    turn = Rotation.from_rotvec([0.3 * (dim - 2), 0, 0.8]).as_matrix()[:dim, :dim]
    assert patch_error(rf.Mesh.from_arrays(points @ turn, cells)) < 1e-9


@pytest.mark.slow
def test_the_corpus(shared):
    folder = shared / "corpus" / "meshes"
    for entry in json.loads((folder / "index.json").read_text(encoding="utf-8")):
        if entry["expect"] != "refused":
            assert is_reproduced(rf.read_mesh(folder / entry["file"])), entry["file"]


@pytest.mark.parametrize(
    "name",
    [
        "abaqus/abaqus_tet.inp",
        "fvca6/tet.0.msh",
        "gmsh/hybrid_tetwedge.msh",
        "gmsh/quadratic_quad.msh",
        "openfoam/binary",
        "rf/voro-2.ele",
        "typ2/mesh4_1_1.typ2",
        "vtu/polyhedron2pieces.vtu",
        "xdmf/create_unit_cube_hexahedron.xdmf",
    ],
)
def test_files_from_other_programs(shared, name):
    assert is_reproduced(rf.read_mesh(shared / "data" / name))
