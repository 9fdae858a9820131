"""Integrals, inner planes, profiles, the walls' extremes and gradients, beside closed forms."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import rheoforge as rf
from rheoforge.cli import main

WATER = rf.laws["newtonian"](mu=3)
ENDS = {"left": rf.Pressure(24), "right": rf.Pressure(0), "default": rf.Velocity(0)}


def with_faces(mesh, **tests):
    inner = mesh.face_cells[:, 1] >= 0
    groups = {
        name: np.flatnonzero(inner & test(*mesh.face_centres.T)) for name, test in tests.items()
    }
    return replace(mesh, interfaces=groups)


@pytest.fixture(scope="module")
def slit():
    """u = 4 y (1 - y), on cells that are numbered in no order."""
    box = rf.box("triangle", [4, 4])
    cells = np.random.default_rng(1).permutation(box.cell_simplices)
    sides = {"left": lambda at: at[:, 0] == 0, "right": lambda at: at[:, 0] == 1}
    mesh = with_faces(
        rf.Mesh.from_arrays(box.points, cells, sides),
        middle=lambda x, y: x == 0.5,
        half=lambda x, y: (x == 0.75) & (y < 0.5),
        ring=lambda x, y: np.maximum(abs(x - 0.5), abs(y - 0.5)) == 0.25,
    )
    regions = {"lower": rf.Region(where="y < 0.3")}
    return rf.Problem(mesh, WATER, ENDS, regions=regions).solve()


@pytest.mark.parametrize(
    ("of", "over", "expected"),
    [
        ("viscosity * gdot^2", None, 16),
        ("mu * velocity_x + velocity_z", None, 2),
        ("1", "lower", 0.3),
        ("tau > 6", None, 0.5),
        ("p * normal_velocity", "left", -16),
        ("stress_xy * normal_y", "default", -24),
        ("normal_velocity", "middle", 2 / 3),
        ("vorticity * y + strain_rate_xy", "Middle", 2 / 3),
    ],
)
def test_integrals(slit, of, over, expected, tmp_path):
    slit.save(tmp_path / "slit.npz")
    for solution in slit, rf.load(tmp_path / "slit.npz"):
        assert solution.integrate(of, over) == approx(expected, rel=1e-7)


def test_inner_planes_have_one_direction(slit):
    planes = slit.summary()["planes"]
    assert planes["middle"]["normal"] == approx([1, 0])
    assert planes["middle"]["mean_pressure"] == approx(12)
    flows = [planes[name]["flow_rate"] for name in ("middle", "half", "ring")]
    assert flows == approx([2 / 3, 1 / 3, 0], abs=1e-9)
    assert slit.integrate("(x - 0.5) * normal_x", "ring") == approx(0.25)


def test_gradients_and_points_outside(slit):
    points = [[0.3, 0.1], [2, 2]]
    gradient = slit.velocity_gradient(points, outside="nan")
    assert gradient[0] == approx(np.array([[0, 3.2, 0], [0, 0, 0], [0, 0, 0]]), abs=1e-7)
    assert np.isnan(gradient[1]).all() and np.isnan(slit.pressure([2, 2], outside="nan"))
    assert slit.vorticity(points[0]) == approx(-3.2) and slit.strain_rate(points[0])[
        1, 0
    ] == approx(1.6)
    with pytest.raises(rf.InputError, match="outside the mesh"):
        slit.vorticity(points)


def test_the_gradient_of_a_linear_flow_in_3d():
    matrix = np.random.default_rng(0).normal(size=(3, 3))
    matrix -= np.trace(matrix) / 3 * np.eye(3)
    sides = {"default": rf.Velocity(lambda at: at @ matrix.T)}
    solution = rf.Problem(rf.box("tet", [1, 1, 1]), WATER, sides, 1).solve()
    assert solution.velocity_gradient([0.2, 0.3, 0.6]) == approx(matrix, abs=1e-8)
    curl = (matrix - matrix.T)[[2, 0, 1], [1, 2, 0]]
    assert solution.vorticity([0.2, 0.3, 0.6]) == approx(curl, abs=1e-8)
    assert solution.integrate("vorticity_y") == approx(curl[1])


@pytest.mark.parametrize(
    ("kind", "bins"), [("tet", 1), ("tet", 7), ("hex", 30), ("quad", 7), ("triangle", 2)]
)
def test_a_profile_is_exact_however_the_bins_cut_the_faces(kind, bins):
    dimension = 2 + (kind in ("tet", "hex"))
    velocity = ["y*(1 - y) + z^2" if dimension == 3 else "y*(1 - y) + 1/3", 0, 0][:dimension]
    profiles = {"lip": {"side": "right", "along": "y", "bins": bins}}
    mesh, sides = rf.box(kind, [1, 2, 2][:dimension]), {"default": rf.Velocity(velocity)}
    found = rf.Problem(mesh, WATER, sides, profiles=profiles).solve().summary()["profiles"]["lip"]
    y = np.linspace(0, 1, bins + 1)
    assert found["flow_per_width"] == approx(np.diff(y**2 / 2 - y**3 / 3 + y / 3) * bins, rel=1e-10)


def test_only_walls_have_extremes_and_a_melts_are_those_of_its_law():
    sides = {
        "left": rf.Pressure(4),
        "right": rf.Pressure(0),
        "top": rf.Velocity(0),
        "bottom": rf.Slip(0),
    }
    melt = rf.laws["power-law"](K=1, n=0.35)
    found = rf.Problem(rf.box("quad", [2, 1]), melt, sides).solve().summary()["boundaries"]
    assert [name for name, side in found.items() if "wall_stress" in side] == ["top"]
    assert [found["top"]["wall_stress"][key] for key in ("min", "max")] == approx([4, 4])
    assert found["top"]["wall_shear_rate"]["max"] == approx(4 ** (1 / 0.35), rel=1e-5)


def test_a_given_inflow_is_no_wall():
    sides = ENDS | {"left": rf.Velocity(["4*y*(1 - y)", 0])}
    found = rf.Problem(rf.box("quad", [2, 2]), WATER, sides).solve().summary()["boundaries"]
    assert [name for name, side in found.items() if "wall_stress" in side] == ["bottom", "top"]


def test_a_pipe_in_a_case_file_with_an_integral_as_its_goal(tmp_path, capsys):
    (tmp_path / "pipe.toml").write_text("""
        mesh = { kind = "triangle", cells = [1, 1], axisymmetric = true }
        fluid = { law = "power-law", parameters = { K = 1, n = 0.4, weight = 2 } }
        boundary = { left.pressure = 2, right.pressure = 0, top.velocity = 0 }
        solver = { degree = 1, accuracy = 1e-3, goals = ["integrals.strain"] }
        [output]
        integrals.strain = { of = "weight * gdot" }
        integrals.root = { of = "sqrt(-1 - y)", over = "top" }
        vtu = "continuous"
        paths = { side = "left", count = 200 }
        profiles.exit = { side = "right", bins = 2 }
    """)
    assert main(["run", str(tmp_path / "pipe.toml"), "-o", str(tmp_path)]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["integrals"] == {"strain": approx(4 * np.pi / 4.5, rel=1e-3), "root": None}
    assert [warning.split(":")[0] for warning in summary["warnings"]] == ["output.integrals.root"]
    flows = np.genfromtxt(tmp_path / "profile-exit.csv", delimiter=",", names=True)[
        "flow_per_width"
    ]
    assert flows.mean() == approx(np.pi / 5.5, rel=1e-3)
    assert summary["residence_time"]["min"] == approx(3.5, rel=5e-3)  # 1 over the centre's speed
    assert {"paths.csv", "paths.vtu"} <= set(summary["files"])
    assert "integral strain" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"integrals": {"a": {"of": "viscosty"}}},
            "output.integrals.a: of: .*did you mean 'viscosity'",
        ),
        (
            {"integrals": {"a": {"of": "1", "over": "lft"}}},
            "over: there is no 'lft'; did you mean 'left'",
        ),
        ({"integrals": {"a": "normal_x"}}, "only on a side or a plane"),
        ({"integrals": {"a": {"over": "left"}}}, "give `of`"),
        ({"profiles": {"a": {"side": "left", "along": "x"}}}, "'left' has no width along x"),
        ({"profiles": {"a": {"side": "left", "bins": 10**9}}}, "bins: expected a whole number"),
        ({"paths": {"side": "left", "cout": 3}}, "did you mean 'count'"),
    ],
)
def test_bad_requests_are_refused_before_the_solve(options, message):
    with pytest.raises(rf.InputError, match=message):
        rf.Problem(rf.box("quad", [2, 2]), WATER, ENDS, **options)


def test_paths_from_an_outlet_cost_a_warning_and_not_the_solve():
    solution = rf.Problem(rf.box("quad", [2, 2]), WATER, ENDS, paths={"side": "right"}).solve()
    assert solution.warnings[0].startswith("output.paths: no fluid enters")
    assert "residence_time" not in solution.summary()
