"""Meshes that follow their .geo file's parameters, against the measures of the true shapes."""

from functools import cache

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.runtime.mesh.reshaping import reshaped, shape_of

pytest.importorskip("gmsh")

FILES = {
    "hole": """
        SetFactory("OpenCASCADE");
        DefineConstant[ R = 0.5, X = 0, n = 4 ];
        Rectangle(1) = {-2, -1, 0, 4, 2}; Disk(2) = {X, 0, 0, R};
        BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };
        Mesh.MeshSizeMax = 2 / n; Mesh.ElementOrder = 4;
    """,
    "ball": """
        SetFactory("OpenCASCADE");
        DefineConstant[ R = 0.5, L = 1 ];
        Cylinder(1) = {0, 0, 0, L, 0, 0, 1, Pi/2}; Sphere(2) = {0, 0, 0, R};
        BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };
        Mesh.MeshSizeMax = 0.4; Mesh.ElementOrder = 4;
    """,
    "layers": """
        DefineConstant[ a = 1, L = 1 ];
        Point(1) = {0, 0, 0}; Point(2) = {2, 0, 0}; Point(3) = {a, 1, 0}; Point(4) = {0, 1, 0};
        Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
        Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Recombine Surface{1};
        Extrude {0, 0, L} { Surface{1}; Layers{2}; Recombine; }
        Mesh.MeshSizeMax = 0.7;
    """,
    "bend": """
        DefineConstant[ a = 1, angle = 1 ];
        Point(1) = {0, 1, 0}; Point(2) = {2, 1, 0}; Point(3) = {a, 2, 0}; Point(4) = {0, 2, 0};
        Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
        Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
        Extrude {{1, 0, 0}, {0, 0, 0}, angle} { Surface{1}; Layers{4}; Recombine; }
        Mesh.MeshSizeMax = 0.5; Mesh.ElementOrder = 1;
    """,
    "bump": """
        DefineConstant[ a = 0 ];
        Point(1) = {0, 0, 0}; Point(2) = {1, a, 0}; Point(3) = {2, 0, 0}; Point(4) = {1, 1, 0};
        Spline(1) = {1:3}; Line(2) = {3, 4}; Line(3) = {4, 1};
        Curve Loop(1) = {1:3}; Plane Surface(1) = {1};
    """,
}


@pytest.fixture(scope="module")
def meshed(tmp_path_factory):
    @cache
    def read(name):
        (file := tmp_path_factory.mktemp(name) / "part.geo").write_text(FILES[name])
        return rf.read_mesh(file)

    return read


def test_a_hole_grows_and_shifts_with_the_same_cells(meshed):
    mesh = meshed("hole")
    moved = reshaped(mesh, {"R": 0.6, "X": 0.2})
    assert np.array_equal(moved.cell_simplices, mesh.cell_simplices)
    assert shape_of(moved) == {"R": 0.6, "X": 0.2, "n": 4}
    hole = np.pi * 0.6**2
    assert moved.cell_measures.sum() == pytest.approx(8 - hole, rel=1e-6)
    assert moved.cell_measures @ moved.cell_centres[:, 0] == pytest.approx(-0.2 * hole, rel=1e-5)
    assert np.array_equal(reshaped(moved, {"R": 0.5, "X": 0}).points, mesh.points)


def test_points_that_hang_stay_on_the_coarser_cells(meshed):
    """Gaps or overlaps there would spoil the total area."""
    mesh = meshed("hole")
    for _ in range(2):
        mesh = mesh.refine(np.arange(0, mesh.n_cells, 2))
    moved = reshaped(mesh, {"R": 0.6, "X": 0.2})
    assert moved.cell_measures.sum() == pytest.approx(8 - np.pi * 0.6**2, rel=1e-7)


def test_a_count_of_cells_is_refused_even_on_a_moved_mesh(meshed):
    moved = reshaped(meshed("hole"), {"R": 0.6, "X": 0.2})
    with pytest.raises(rf.InputError, match="n = 5: the shape stays the same"):
        reshaped(moved, {"n": 5})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "cause"), [({"X": 1.8}, "X = 1.8: .*topology"), ({"X": 1.49}, "X = 1.49: cell")]
)
def test_a_shape_that_the_cells_cannot_follow_is_refused(meshed, values, cause):
    with pytest.raises(rf.InputError, match=cause):
        reshaped(meshed("hole"), values)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "values", "measure", "tolerance"),
    [
        ("ball", {"R": 0.55, "L": 1.2}, np.pi * (1.2 / 4 - 0.55**3 / 6), 1e-5),
        ("layers", {"a": 1.4, "L": 2}, 3.4, 1e-13),
    ],
)
def test_a_refined_mesh_follows_and_can_be_refined_again(meshed, name, values, measure, tolerance):
    refined = meshed(name).refine(np.arange(0, meshed(name).n_cells, 3))
    moved = reshaped(refined, values)
    assert np.array_equal(moved.cell_simplices, refined.cell_simplices)
    for mesh in (moved, moved.refine(np.arange(0, moved.n_cells, 5))):
        assert mesh.cell_measures.sum() == pytest.approx(measure, rel=tolerance)


@pytest.mark.slow
def test_revolved_layers_keep_their_flat_faces(meshed):
    """Each wedge has the sine of its angle times the section's moment about the axis."""
    moved = reshaped(meshed("bend"), {"a": 1.3, "angle": 1.2})
    moment = 1.3 * 3 / 2 + 0.7 / 2 * 4 / 3
    assert moved.cell_measures.sum() == pytest.approx(4 * np.sin(1.2 / 4) * moment, rel=1e-9)


@pytest.mark.slow
def test_a_straight_border_that_becomes_curved_is_warned_of(meshed):
    (note,) = reshaped(meshed("bump"), {"a": 0.1}).notes
    assert "its faces stay flat" in note
