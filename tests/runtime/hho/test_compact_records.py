"""The coupled stabilisation's records leave out redundant face residuals, and lose nothing."""

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.abi import CellSpec
from rheoforge.kernels import cells
from rheoforge.runtime.hho.basis import CellKernels
from rheoforge.runtime.hho.space import Space
from tests.runtime.hho.local_operators import strain_rows


def space_of(mesh, degree, stabilization):
    spec = CellSpec(mesh.dimension, degree, mesh.axisymmetric, stabilization)
    geometry = cells._load("geometry", spec)  # the flow's kernels are not needed
    return Space(CellKernels(spec, geometry, geometry), mesh, 1.0)


def rescaling(space, cell):
    """For each face residual: its scale in the coupled stabilisation over that in the other."""
    mesh = space.mesh
    faces = mesh.cell_faces[slice(*mesh.cell_start[cell : cell + 2])]
    corners = [mesh.points[mesh.face_points[slice(*mesh.face_start[f : f + 2])]] for f in faces]
    diameters = [np.linalg.norm(own[:, None] - own, axis=2).max() for own in corners]
    widths = np.ptp(np.vstack(corners) @ mesh.face_normals[faces].T, axis=0)
    scales = np.sqrt(space.areas[faces] / space.volumes[cell] / widths)
    return np.repeat(scales * diameters, space.spec.block)


@pytest.mark.parametrize(
    ("degree", "make"),
    [
        (1, lambda: rf.box("triangle", (4, 4), distort=0.05)),
        (2, lambda: rf.box("voronoi", (4, 4))),
        (5, lambda: rf.box("quad", (3, 3), distort=0.05)),
        (2, lambda: rf.box("voronoi", (4, 4), [(0, 100), (0, 1)])),
        (1, lambda: rf.box("triangle", (4, 4), axisymmetric=True)),
        (2, lambda: rf.box("voronoi", (4, 4), axisymmetric=True)),
        (2, lambda: rf.box("tet", (2, 2, 2))),
        (1, lambda: rf.box("voronoi", (2, 2, 2))),
    ],
)
@pytest.mark.slow
def test_they_have_the_products_of_the_whole_residuals_in_fewer_rows(degree, make):
    mesh = make()
    coupled, face = (space_of(mesh, degree, name) for name in ("coupled", "face"))
    first = coupled.spec.deviators * coupled.spec.cell_modes + 1
    for cell in range(mesh.n_cells):
        compact, whole = (strain_rows(space, cell)[first:] for space in (coupled, face))
        assert len(compact) < len(whole) == face.face_counts[cell] * face.spec.block
        whole = rescaling(face, cell)[:, None] * whole
        expected = whole.T @ whole
        np.testing.assert_allclose(
            compact.T @ compact, expected, rtol=0, atol=1e-10 * abs(expected).max()
        )
