import math

import numpy as np
import pytest

from rheoforge.arrays import owners


def _simplex_measures(points, simplices):
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    if edges.shape[1] == edges.shape[2]:
        return np.abs(np.linalg.det(edges)) / math.factorial(edges.shape[1])
    if edges.shape[1] == 1:
        return np.linalg.norm(edges[:, 0], axis=1)
    return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2


def _check(mesh, tolerance=1e-9):
    """Everything that the kernels rely on, by the divergence theorem and by the simplices."""
    type(mesh).from_stored(*mesh.to_arrays())
    assert all(array.flags.c_contiguous for array in mesh.to_arrays()[1].values())
    cell, face, dim = owners(mesh.cell_start), mesh.cell_faces, mesh.dimension
    signs = np.where(mesh.face_cells[face, 0] == cell, 1, -1)
    vectors = mesh.face_normals[face] * (signs * mesh.face_measures[face])[:, None]
    reach = mesh.face_centres[face] - mesh.cell_centres[cell]
    moments = np.add.reduceat(vectors[:, :, None] * reach[:, None], mesh.cell_start[:-1])
    noise = 1e-15 * np.abs(mesh.points).max()
    surface = np.bincount(cell, mesh.face_measures[face])
    size = np.maximum.reduceat(np.abs(reach).max(axis=1), mesh.cell_start[:-1])
    slack = (tolerance * size + 10 * noise) * surface
    errors = np.abs(moments - mesh.cell_measures[:, None, None] * np.eye(dim))
    assert (errors.max(axis=(1, 2)) <= slack).all()
    measures = _simplex_measures(mesh.points, mesh.cell_simplices)
    home, first = owners(mesh.cell_simplex_start), mesh.cell_simplex_start[:-1]
    assert (np.abs(np.add.reduceat(measures, first) - mesh.cell_measures) <= slack).all()
    middles = mesh.points[mesh.cell_simplices].mean(axis=1) - mesh.cell_centres[home]
    offsets = np.add.reduceat(measures[:, None] * middles, first)
    assert (np.abs(offsets).max(axis=1) <= slack * size).all()
    areas = _simplex_measures(mesh.points, mesh.face_simplices)
    areas = np.add.reduceat(areas, mesh.face_simplex_start[:-1])
    assert (np.abs(areas - mesh.face_measures) <= (slack / size)[mesh.face_cells[:, 0]]).all()
    face = owners(mesh.face_start)
    heights = (mesh.points[mesh.face_points] - mesh.face_centres[face]) * mesh.face_normals[face]
    assert (np.abs(heights.sum(axis=1)) <= (slack / surface)[mesh.face_cells[face, 0]]).all()
    return mesh


@pytest.fixture(scope="session")
def sound():
    """Asserts that a mesh keeps the promises of `Mesh`, and returns it."""
    return _check


def _grid(counts, low=0.0, high=1.0):
    """The points and the quadrilaterals or hexahedra of a block, in Gmsh's order."""
    dim = len(counts)
    lattice = np.indices([n + 1 for n in counts]).reshape(dim, -1).T
    number = np.arange(len(lattice)).reshape([n + 1 for n in counts])
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    steps = square if dim == 2 else [(*corner, k) for k in (0, 1) for corner in square]
    first = np.indices(counts).reshape(dim, -1).T
    cells = np.stack([number[tuple((first + step).T)] for step in steps], axis=1)
    return low + lattice / counts * (np.array(high) - low), cells


def _blocks(*specifications):
    """Blocks, each given as (counts, low, high), that share no points."""
    grids = [_grid(*specification) for specification in specifications]
    offsets = np.cumsum([0, *(len(points) for points, _ in grids)])
    cells = [cells + offset for (_, cells), offset in zip(grids, offsets[:-1], strict=True)]
    return np.concatenate([points for points, _ in grids]), np.concatenate(cells)


@pytest.fixture(scope="session")
def blocks():
    return _blocks


@pytest.fixture(scope="session")
def measures():
    """Gives a sound mesh's measure and that of its boundary."""

    def both(mesh, tolerance=1e-9):
        _check(mesh, tolerance)
        return mesh.cell_measures.sum(), mesh.face_measures[mesh.face_cells[:, 1] < 0].sum()

    return both


@pytest.fixture(scope="session")
def shared(pytestconfig):
    folder = pytestconfig.rootpath.parent / "shared"
    if not (folder / "corpus" / "meshes").is_dir():
        pytest.skip("the reference meshes are not beside this checkout")
    return folder


@pytest.fixture
def gmsh():
    """Gmsh, as an independent writer of meshes."""
    try:
        import gmsh
    except (ImportError, OSError):
        pytest.skip("the gmsh package is not installed")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh
    gmsh.finalize()
