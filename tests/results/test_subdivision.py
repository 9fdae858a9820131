import math

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.results.subdivision import affordable_level, midpoint_rule, subdivide
from tests.model.round_meshes import radii, ring, shell

BOXES = [(kind, [3, 4]) for kind in ("quad", "triangle", "hexagon", "voronoi")]
BOXES += [(kind, [2, 3, 2]) for kind in ("hex", "tet", "voronoi")]
# Simplices that tile a quadrilateral and a hexahedron whose corners are in VTK's order.
TILES = {
    (2, 4): [[0, 1, 2], [0, 2, 3]],
    (3, 8): [[0, 1, 2, 6], [0, 2, 3, 6], [0, 3, 7, 6], [0, 7, 4, 6], [0, 4, 5, 6], [0, 5, 1, 6]],
}


@pytest.mark.parametrize("level", [1, 2, 3])
@pytest.mark.parametrize(("kind", "cells"), BOXES)
def test_pieces_are_the_right_way_out_and_fill_their_cells(kind, cells, level):
    mesh = rf.box(kind, cells)
    filled, moments = np.zeros(mesh.n_cells), np.zeros_like(mesh.cell_centres)
    for block in subdivide(mesh, level):
        dim, width = mesh.dimension, block.corners.shape[1]
        tiles = block.corners[:, TILES.get((dim, width), [range(width)])].reshape(-1, dim + 1)
        corners, owner = block.points[tiles], block.cells[tiles]
        measures = np.linalg.det(corners[:, 1:] - corners[:, :1]) / math.factorial(dim)
        assert measures.min() > 0
        assert (owner == owner[:, :1]).all()
        np.add.at(filled, owner[:, 0], measures)
        np.add.at(moments, owner[:, 0], measures[:, None] * corners.mean(axis=1))
    np.testing.assert_allclose(filled, mesh.cell_measures, rtol=1e-10)
    np.testing.assert_allclose(moments / filled[:, None], mesh.cell_centres, atol=1e-10)


def test_midpoint_rule_gives_the_volume_of_a_cylinder():
    mesh = rf.box("hexagon", [3, 3], [[0, 5], [0, 2]], axisymmetric=True)
    assert midpoint_rule(mesh, 3)[2].sum() == pytest.approx(5 * np.pi * 2**2)


def test_the_level_falls_to_keep_within_a_number_of_points():
    mesh = rf.box("quad", [10, 10])
    assert [affordable_level(mesh, 4, most) for most in (10**6, 1600, 1599, 1)] == [4, 3, 2, 1]


@pytest.mark.parametrize(("make", "volume"), [(ring, 3 * np.pi), (shell, 14 * np.pi / 9)])
def test_pieces_of_curved_cells_fill_the_round_body(make, volume):
    mesh = make(3)
    (block,) = subdivide(mesh, 12)
    corners = block.points[block.corners]
    measures = np.linalg.det(corners[:, 1:] - corners[:, :1]) / math.factorial(mesh.dimension)
    assert measures.min() > 0
    assert measures.sum() == pytest.approx(volume, rel=5e-3)
    assert radii(block.points).min() == pytest.approx(1, abs=5e-3)
    _, points, weights = midpoint_rule(mesh, 12)
    assert weights.sum() == pytest.approx(volume, rel=5e-3)
    mean_radius = 14 / 9 if make is ring else 45 / 28
    assert np.average(radii(points), weights=weights) == pytest.approx(mean_radius, rel=2e-3)
