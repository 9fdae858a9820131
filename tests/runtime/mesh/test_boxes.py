import numpy as np
import pytest

import rheoforge as rf
from rheoforge.runtime.mesh.periodic import match_periodic

PLANE = [(1, 1), (2, 2), (1, 4), (5, 4), (8, 7)]
SOLID = [(1, 1, 1), (2, 2, 2), (3, 1, 2), (5, 4, 6)]
BOXES = [(kind, n) for kind in ("quad", "triangle", "hexagon", "voronoi") for n in PLANE]
BOXES += [(kind, n) for kind in ("hex", "tet", "voronoi") for n in SOLID]
SIDES = {
    2: [("left", "right"), ("bottom", "top")],
    3: [("left", "right"), ("front", "back"), ("bottom", "top")],
}


@pytest.mark.parametrize("distort", [0, 0.1])
@pytest.mark.parametrize(("kind", "cells"), BOXES)
def test_a_box_fills_its_bounds_and_opposite_sides_match(sound, kind, cells, distort):
    bounds = np.array([[-1, 2], [0.5, 1], [3, 5]])[: len(cells)]
    lengths = bounds[:, 1] - bounds[:, 0]
    if (kind, len(cells)) == ("voronoi", 3):
        distort /= 2  # more folds the small faces of cells this coarse
    mesh = sound(rf.box(kind, cells, bounds.tolist(), distort))
    assert mesh.cell_measures.sum() == pytest.approx(lengths.prod(), rel=1e-12)
    assert sum(map(len, mesh.boundaries.values())) == (mesh.face_cells[:, 1] < 0).sum()
    for axis, (low, high) in enumerate(SIDES[len(cells)]):
        faces = mesh.boundaries[low]
        assert mesh.face_measures[faces].sum() == pytest.approx(lengths.prod() / lengths[axis])
        partner, shift = match_periodic(mesh, faces, mesh.boundaries[high])
        np.testing.assert_allclose(shift, lengths * np.eye(len(cells))[axis], atol=1e-12)
        moved = mesh.face_centres[faces] + shift
        np.testing.assert_allclose(mesh.face_centres[partner], moved, atol=1e-10)


@pytest.mark.parametrize(("kind", "cells"), [("quad", (5, 4)), ("hex", (3, 4, 5))])
def test_congruent_cells_list_their_faces_alike(kind, cells):
    mesh = rf.box(kind, cells)
    faces = mesh.cell_faces.reshape(mesh.n_cells, -1)
    reach = mesh.face_centres[faces] - mesh.cell_centres[:, None]
    assert np.abs(reach - reach[0]).max() < 1e-14


@pytest.mark.parametrize(("kind", "cells"), [("quad", (3, 2)), ("hex", (3, 2, 2))])
def test_corners_are_in_tensor_order(kind, cells):
    mesh = rf.box(kind, cells)
    corners = mesh.points[mesh.cell_corners]
    bits = (np.arange(2**mesh.dimension)[:, None] >> np.arange(mesh.dimension)) & 1
    axes = corners[:, 2 ** np.arange(mesh.dimension)] - corners[:, :1]
    np.testing.assert_allclose(corners[:, :1] + bits @ axes, corners, atol=1e-14)


def test_triangles_are_cut_along_the_rising_diagonal():
    mesh = rf.box("triangle", [1, 1])
    (inner,) = np.flatnonzero(mesh.face_cells[:, 1] >= 0)
    assert mesh.face_normals[inner].sum() == pytest.approx(0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("quads", [2, 2]), "did you mean 'quad'"),
        (("hex", [2, 2]), "3 positive whole numbers"),
        (("quad", [2, 0]), "positive whole numbers"),
        (("quad", [2, 2], [[0, 1], [1, 1]]), "low < high"),
        (("quad", [2, 2], [[0, 1], [-1e308, 1e308]]), "low < high"),
        (("quad", [2, 2], None, np.nan), "distort: the number is not finite"),
        (("quad", [3, 3], [[0, 1e9], [0, 1]], 1e308), "coordinates must be finite"),
        (("quad", [10**7, 10**7]), "would fit"),
        (("quad", [16, 16], None, 0.5), "tangled"),
        (("triangle", [16, 16], None, 0.5), "tangled"),
        (("hex", [8, 8, 8], None, 0.5), "tangled"),
        (("tet", [8, 8, 8], None, 0.5), "tangled"),
    ],
)
def test_bad_boxes_are_refused(arguments, message):
    with pytest.raises(rf.InputError, match=message):
        rf.box(*arguments)


def test_sides_that_differ_are_not_periodic():
    mesh = rf.box("quad", [3, 4])
    with pytest.raises(rf.InputError, match="4 faces and the other 3"):
        match_periodic(mesh, mesh.boundaries["left"], mesh.boundaries["top"])
    with pytest.raises(rf.InputError, match="itself"):
        match_periodic(mesh, mesh.boundaries["left"], mesh.boundaries["left"])
    points = [[0, 0], [1, 0], [1, 0.4], [0, 0.5], [1, 1], [0, 1]]
    sides = {"left": [[0, 3], [3, 5]], "right": [[1, 2], [2, 4]]}
    mesh = rf.Mesh.from_arrays(points, [[0, 1, 2, 3], [3, 2, 4, 5]], sides)
    with pytest.raises(rf.InputError, match=r"2 of 2 faces meet no face .* moved by \(1, "):
        match_periodic(mesh, mesh.boundaries["left"], mesh.boundaries["right"])
