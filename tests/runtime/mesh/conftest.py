import math

import numpy as np
import pytest

from rheoforge.arrays import owners
from rheoforge.runtime.mesh.lagrange import mapped
from rheoforge.runtime.mesh.quadrature import simplex_rule


def _simplex_measures(points, simplices):
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    if edges.shape[1] == edges.shape[2]:
        return np.abs(np.linalg.det(edges)) / math.factorial(edges.shape[1])
    if edges.shape[1] == 1:
        return np.linalg.norm(edges[:, 0], axis=1)
    return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2


def _sampled(mesh, kind):
    """Quadrature points and tangents on the simplices of the faces or cells, and the weights."""
    simplices, curves = getattr(mesh, f"{kind}_simplices"), getattr(mesh, f"{kind}_curves")
    bends, dim = getattr(mesh, f"{kind}_bends"), simplices.shape[1] - 1
    bends = np.concatenate([bends, np.zeros((1, *bends.shape[1:]))])[curves]
    rule = simplex_rule(dim, 2 * mesh.order)
    corners = mesh.points[simplices]
    points, tangents = mapped(corners, bends, mesh.order, rule[:, :-1])
    return points, tangents, corners[:, 1:] - corners[:, :1], rule[:, -1] / math.factorial(dim)


def _check_curved(mesh, tolerance):
    """The curved faces of each cell enclose just what its curved simplices fill."""
    points, tangents, edges, weights = _sampled(mesh, "cell")
    sizes = np.linalg.det(tangents) * np.sign(np.linalg.det(edges))[:, None] * weights
    first = mesh.cell_simplex_start[:-1]
    assert sizes.min() > 0
    assert np.add.reduceat(sizes.sum(axis=1), first) == pytest.approx(mesh.cell_measures, tolerance)
    moments = np.add.reduceat(np.einsum("nq,nqc->nc", sizes, points), first)
    assert moments / mesh.cell_measures[:, None] == pytest.approx(mesh.cell_centres, abs=tolerance)

    def across(spans):
        plane = mesh.dimension == 2
        return spans[..., 0, ::-1] * [1, -1] if plane else np.cross(*np.moveaxis(spans, -2, 0))

    points, tangents, edges, weights = _sampled(mesh, "face")
    signs = np.sign((across(edges) * mesh.face_normals[owners(mesh.face_simplex_start)]).sum(1))
    lifted = np.concatenate([points, np.ones_like(points[..., :1])], axis=2)
    fluxes = np.einsum("n,q,nqi,nqj->nij", signs, weights, across(tangents), lifted)
    fluxes = np.add.reduceat(fluxes, mesh.face_simplex_start[:-1])[mesh.cell_faces]
    fluxes[mesh.face_cells[mesh.cell_faces, 0] != owners(mesh.cell_start)] *= -1
    totals = np.add.reduceat(fluxes, mesh.cell_start[:-1]) / mesh.cell_measures[:, None, None]
    assert np.abs(totals - np.eye(mesh.dimension, mesh.dimension + 1)).max() < 100 * tolerance
    return mesh


def _check(mesh, tolerance=1e-9):
    """Everything that the kernels rely on, by the divergence theorem and by the simplices."""
    type(mesh).from_stored(*mesh.to_arrays())
    assert all(array.flags.c_contiguous for array in mesh.to_arrays()[1].values())
    if mesh.order > 1:
        return _check_curved(mesh, tolerance)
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
