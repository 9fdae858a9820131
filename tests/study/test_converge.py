import json
import math

import meshio
import numpy as np
import pytest

import rheoforge as rf
from rheoforge.case import read_case
from rheoforge.cli import main
from rheoforge.study.refinement import study_of

MANUFACTURED = """
[mesh]
cells = [4, 4]
[fluid]
law = "p-stokes"
parameters = { mu = 1, r = 2.5 }
[boundary.default]
velocity = "exact"
[solver]
degree = 1
[exact]
velocity = ["2*y - 0.3*sin(2*x)*sin(3*y)", "-0.2*cos(2*x)*cos(3*y)"]
pressure = "sin(pi*x)*cos(pi*y)"
"""
CHANNEL = """
[mesh]
cells = [2, 4]
bounds = [[0, 1], [-1, 1]]
scale = 1e-3
[fluid]
law = "power-law"
parameters = { K = 2, n = 0.6 }
[boundary.inlet]
where = "x < 1e-9"
pressure = 30
[boundary.outlet]
where = "x > 0.999999e-3"
pressure = 0
[boundary.default]
velocity = 0
[solver]
degree = 1
[output]
probes = [[0.5e-3, 0.5e-3]]
"""
# The power law between plates: the shear rate at the wall, and the flow rate that follows.
WALL_RATE = (30 / 2) ** (1 / 0.6)
FLOW_RATE = 2 * 0.6 / (2 * 0.6 + 1) * WALL_RATE * 1e-6


@pytest.fixture
def converge(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def converge(case, *words, status=0):
        (tmp_path / "case.toml").write_text(case)
        assert main(["converge", "case.toml", *words]) == status
        out, err = capsys.readouterr()
        return err if status else json.loads(out) if "--json" in words else out

    return converge


def write_strip(name, rows, height=1.0):
    x, y = np.meshgrid([0, 0.5, 1], np.linspace(-height, height, rows + 1))
    first = (3 * np.arange(rows)[:, None] + np.arange(2)).reshape(-1, 1)
    points = np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()])
    meshio.write_points_cells(name, points, [("quad", first + [0, 1, 4, 3])])
    return name


def boxes(*counts):
    return [rf.box("quad", [n, n]) for n in counts]


def test_errors_orders_and_files(converge, tmp_path):
    study = converge(MANUFACTURED, "--levels", "4", "--json")
    assert [level["h"] for level in study["levels"]] == pytest.approx(
        [1 / 4, 1 / 8, 1 / 16, 1 / 32]
    )
    errors = study["errors"]["velocity_l2"]
    assert study["orders"]["velocity_l2"][-1] == pytest.approx(math.log2(errors[-2] / errors[-1]))
    assert study["orders"]["velocity_l2"][-1] == pytest.approx(3, abs=0.3)
    assert study["predicted_orders"] == pytest.approx({"strain_r": 4 / 3, "pressure_r": 4 / 3})
    assert (study["exponent"], study["warnings"]) == (2.5, [])
    assert json.loads((tmp_path / "case-results/convergence.json").read_text()) == study
    assert (tmp_path / "case-results/convergence.png").read_bytes().startswith(b"\x89PNG")
    text = converge(MANUFACTURED, "--levels", "2", "--set", "fluid.parameters.r=1.5")
    assert text.splitlines()[-1].split() == ["predicted", "r", "=", "1.5", "-", "-", "1.00", "0.50"]


def test_extrapolation_beats_the_finest_mesh_and_its_estimate_holds(converge):
    outputs = converge(CHANNEL, "--json")["outputs"]
    for path, truth in (("boundaries.right.flow_rate", FLOW_RATE), ("dissipation", 30 * FLOW_RATE)):
        output = outputs[path]
        error = abs(output["values"][-1] - truth)
        assert abs(output["extrapolated"] - truth) < error / 3
        assert error < output["error"] < 1e-3 * truth
    speed = WALL_RATE * 1e-3 * 0.6 / 1.6 * (1 - 0.5 ** (1.6 / 0.6))
    probe = outputs["probes[0].velocity[0]"]
    assert abs(probe["values"][-1] - speed) < probe["error"] < 1e-2 * speed
    assert outputs["boundaries.top.flow_rate"]["behaviour"] == "steady"
    assert "converging" in converge(CHANNEL)


def test_mesh_files_in_any_order_take_the_scale_of_the_case(converge):
    files = [write_strip(f"strip {rows}.vtu", rows) for rows in (16, 4, 8)]
    study = converge(CHANNEL, "--meshes", *files, "--json")
    assert [level["cells"] for level in study["levels"]] == [8, 16, 32]
    output = study["outputs"]["dissipation"]
    assert abs(output["values"][-1] - 30 * FLOW_RATE) < output["error"] < 3e-2 * FLOW_RATE


def test_a_mesh_file_is_refined_or_its_degree_stepped(converge, tmp_path):
    words = ["--set", f"mesh.file={write_strip('a.vtu', 4)}", "--set", "solver.accuracy=1e-6"]
    study = converge(CHANNEL, *words, "--json")
    assert [(own["cells"], own["degree"]) for own in study["levels"]] == [(8, 1), (32, 1), (128, 1)]
    stepped = converge(CHANNEL, *words, "--degrees", "2", "1", "--json")
    assert [(own["cells"], own["degree"]) for own in stepped["levels"]] == [(8, 1), (8, 2)]
    for output, most in (
        (study["outputs"]["dissipation"], 1e-3),
        (stepped["outputs"]["dissipation"], 0.1),
    ):
        assert abs(output["values"][-1] - 30 * FLOW_RATE) < output["error"] < most * 30 * FLOW_RATE
    assert converge(MANUFACTURED, "--degrees", "1", "2").split()[:2] == ["cells", "degree"]


def test_one_file_of_sides_names_every_mesh(converge):
    files = [write_strip(f"{rows}.vtu", rows) for rows in (4, 8, 16)]
    lines = [[3 * row + end, 3 * row + end + 3] for end in (0, 2) for row in range(4)]
    labels = {"label": [np.repeat([7, 8], 4)]}
    meshio.write_points_cells(
        "ends.vtu", meshio.read("4.vtu").points, [("line", lines)], None, labels
    )
    case = CHANNEL.replace(
        "cells = [2, 4]\nbounds = [[0, 1], [-1, 1]]", 'file = "4.vtu"\nsides = "ends.vtu"'
    )
    case = case.replace('inlet]\nwhere = "x < 1e-9"', "7]").replace(
        'outlet]\nwhere = "x > 0.999999e-3"', "8]"
    )
    output = converge(case, "--meshes", *files, "--json")["outputs"]["boundaries.8.flow_rate"]
    assert abs(output["values"][-1] - FLOW_RATE) < output["error"] < 1e-2 * FLOW_RATE


def test_an_array_over_the_cells_is_refined_with_them():
    sides = {"top": rf.Velocity([1, 0]), "bottom": rf.Velocity(0), "left": rf.Periodic("right")}
    problem = rf.Problem(boxes(2)[0], rf.laws["newtonian"](mu=[1, 1, 3, 3]), sides, 1)
    assert rf.converge(problem).outputs["dissipation"]["values"] == pytest.approx([1.5] * 3)


def test_an_error_that_all_meshes_share_is_taken_from_the_last_solve(converge):
    """The powers are the sheet die's at degree 1 on three meshes of Gmsh; the truth is 29220."""
    files = [write_strip(f"{rows}.vtu", rows) for rows in (4, 8, 16)]
    levels = converge(CHANNEL, "--meshes", *files, "--json")["levels"]
    problems = [read_case("case.toml", [f"mesh.file={files[-1]}"]).problem] * 3
    for level, cells, power in zip(levels, (1700, 3856, 9179), (28676, 28555, 28508), strict=True):
        level.update(h=cells ** (-1 / 3), dissipation=power, estimate=None)
    assert study_of(problems, levels).outputs["dissipation"]["error"] < (29220 - 28508) / 3
    levels[-1]["estimate"] = {"relative": 0.025}
    study = study_of(problems, levels)
    assert study.outputs["dissipation"]["error"] > 29220 - 28508
    assert "the last solve estimates 2.5 %" in study.warnings[-1]


def test_the_force_on_a_lid_has_no_limit(tmp_path):
    meshes = boxes(8, 16, 32)
    walls = {"top": rf.Velocity([1, 0]), "default": rf.Velocity(0)}
    problem = rf.Problem(meshes[0], rf.laws["newtonian"](mu=1), walls, probes=[[0.5, 0.5]])
    study = rf.converge(problem, meshes)
    force = study.outputs["boundaries.top.force[0]"]
    assert (force["behaviour"], force["extrapolated"]) == ("diverging", None)
    assert "no limit is in sight for dissipation" in study.warnings[0]
    assert study.outputs["probes[0].velocity[0]"]["error"] < 1e-2
    study.plot(tmp_path / "study.svg")
    assert "rms_speed" in (tmp_path / "study.svg").read_text()


@pytest.mark.parametrize(
    ("viscosity", "velocity", "warning"),
    [
        ("1", ["y^2", "x^2"], "exact to round-off"),
        ("1", ["Abs(y - 0.3)^1.2", "0"], "is below the predicted 2.00"),
        ("1 + 1/sqrt(gdot)", ["y + y^4", "0"], "not proved here"),
        ("gdot^(-x/2)", ["y + y^4", "0"], "r varies in space"),
        ("asinh(gdot)/gdot", ["y + y^4", "0"], "no orders are predicted"),
    ],
)
def test_orders_that_need_a_word_of_warning(viscosity, velocity, warning):
    meshes, walls = boxes(4, 8), {"default": rf.Velocity("exact")}
    fluid, exact = rf.Law(viscosity=viscosity)(), rf.Exact(velocity, "x - y")
    study = rf.converge(rf.Problem(meshes[0], fluid, walls, 1, exact=exact), meshes)
    assert warning in " ".join(study.warnings)


def test_bad_input(converge, tmp_path):
    coarse, fine, wide = (
        write_strip("a.vtu", 4),
        write_strip("b.vtu", 8),
        write_strip("c.vtu", 8, 2),
    )
    for words, cause in (
        (["--levels", "1"], "expected 2 to"),
        (["--levels", "12", "--set", "mesh.cells=[200, 200]"], "level 12 of 12"),
        (["--levels", "12", "--set", f"mesh.file={coarse}", "--set", "solver.degree=3"], "GB of"),
        (["--degrees", "2", "2"], "--degrees: expected two or more different"),
        (["--degrees", "2", "99"], "--degrees: solver.degree: expected"),
        (["--meshes", coarse], "at least 2 meshes"),
        (["--meshes", coarse, coarse], "too alike"),
        (["--meshes", coarse, wide], "not meshes of one domain"),
        (["--meshes", coarse, fine, "missing.msh"], "missing.msh"),
    ):
        assert cause in converge(CHANNEL, *words, status=2)
    assert "2 x 4 quad box" in converge(CHANNEL, "--set", "solver.max_iterations=2", status=3)
    assert not (tmp_path / "case-results").exists()
    problem = rf.Problem(boxes(2)[0], rf.laws["newtonian"](mu=1), {"default": rf.Velocity(0)})
    with pytest.raises(rf.InputError, match="a list of meshes"):
        rf.converge(problem, [coarse, fine])
    with pytest.raises(rf.InputError, match="only one of"):
        rf.converge(problem, levels=2, degrees=[1, 2])
