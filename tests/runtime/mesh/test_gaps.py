"""The gaps between faces and round walls add up to the area or volume that a mesh lacks."""

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.runtime.mesh.cad import rounded
from rheoforge.runtime.mesh.fitting import fitted
from rheoforge.runtime.mesh.gaps import wall_gaps
from rheoforge.runtime.mesh.lagrange import barycentric
from rheoforge.runtime.mesh.mesh import boundary_faces


def fan(count, pieces=1):
    """Return a regular polygon in the unit circle, with so many faces on each side."""
    corners = np.exp(2j * np.pi * np.arange(count + 1) / count)
    rim = (corners[:-1, None] + np.diff(corners)[:, None] * np.arange(pieces) / pieces).ravel()
    n = len(rim)
    points = np.column_stack([np.append(rim.real, 0), np.append(rim.imag, 0)])
    return rf.Mesh.from_arrays(points, [[n, i, (i + 1) % n] for i in range(n)])


def tube(count):
    """Return three layers of prisms in a cylinder of radius 1 and length 3."""
    base = fan(count).points
    points = np.vstack([np.column_stack([base, np.full(len(base), z)]) for z in range(4)])
    feet = np.array([[count, i, (i + 1) % count] for i in range(count)])
    cells = [np.hstack([feet, feet + len(base)]) + z * len(base) for z in range(3)]
    return rf.Mesh.from_arrays(points, np.vstack(cells))


def totals(mesh):
    faces = boundary_faces(mesh)
    return np.array(wall_gaps(mesh, faces)) @ mesh.face_measures[faces]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("shape", "size"), [(fan, np.pi), (tube, 3 * np.pi)])
@pytest.mark.parametrize(("smooth", "tolerance"), [(False, 0.01), (True, 0.3)])
def test_refining_leaves_the_gap_of_the_first_faces(shape, size, smooth, tolerance, seed):
    random = np.random.default_rng(seed)
    mesh = shape(int(random.integers(12, 20)))
    mesh = rounded(mesh) if smooth else mesh
    for _ in range(3):
        gap, doubt = totals(mesh)
        assert gap == pytest.approx(size - mesh.cell_measures.sum(), rel=tolerance)
        assert 0 < doubt < 2 * gap
        mesh = mesh.refine(random.random(mesh.n_cells) < 0.4)


@pytest.mark.parametrize("order", range(2, 7))
def test_kinks_give_the_gap_of_arcs_of_any_order(order):
    mesh = fan(14)
    faces, shares = boundary_faces(mesh), barycentric(1, order)
    ends = mesh.points[mesh.face_simplices[faces]]
    tails, heads = (ends @ [1, 1j]).T
    arcs = tails[:, None] * (heads / tails)[:, None] ** shares[:, 1]
    bends = np.stack([arcs.real, arcs.imag], axis=2) - shares @ ends
    bends[:, shares.max(axis=1) == 1] = 0
    mesh = fitted(mesh, order, faces, bends, np.zeros(mesh.n_cells, dtype=bool))
    assert totals(mesh)[0] == pytest.approx(np.pi - mesh.cell_measures.sum(), rel=0.1, abs=0)


def test_true_corners_and_flat_walls_have_no_gap():
    box = rf.box("tet", [2, 2, 2])
    sheared = box.moved(box.points @ [[1, 0.3, 0.1], [0.2, 1, 0], [0, 0.4, 1]])
    polygons = fan(8), fan(6).refine(), fan(12, 4), fan(12, 3).refine(), tube(8).refine()
    for mesh in (box, sheared, sheared.refine(), *polygons):
        assert not totals(mesh).any()
