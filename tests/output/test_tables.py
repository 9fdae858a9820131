import csv

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.output.tables import write_line, write_wall_stress
from rheoforge.solution import results_of

WATER = rf.laws["newtonian"](mu=1)


def test_a_line_holds_the_exact_profile(channel, tmp_path):
    write_line(results_of(channel), np.linspace([0, 0], [2, 1], 9), tmp_path / "line.csv")
    line = np.genfromtxt(tmp_path / "line.csv", delimiter=",", names=True)
    y = np.linspace(0, 1, 9)
    np.testing.assert_allclose(line["distance"], y * 5**0.5)
    np.testing.assert_allclose(line["velocity_x"], 4 * y * (1 - y), atol=1e-8)
    np.testing.assert_allclose(line["pressure"], 16 * (1 - y), atol=1e-7)
    np.testing.assert_allclose(line["stress_xy"], 4 - 8 * y, atol=1e-7)


def test_a_line_across_a_hole_has_a_gap(frame, tmp_path):
    solution = rf.Problem(frame, WATER, {"default": rf.Velocity([1, 0])}).solve()
    write_line(results_of(solution), np.linspace([0, 1.5], [3, 1.5], 7), tmp_path / "line.csv")
    line = np.genfromtxt(tmp_path / "line.csv", delimiter=",", names=True)
    np.testing.assert_allclose(line["velocity_x"], [1, 1, 1, np.nan, 1, 1, 1])


def test_wall_stress_of_a_pipe_under_a_name_that_a_spreadsheet_would_run(tmp_path):
    sides = {"in": [[3, 0]], "out": [[1, 2]], '=1+1,"wall"': [[2, 3]]}
    square = [[0, 0], [1, 0], [1, 1], [0, 1]]
    mesh = rf.Mesh.from_arrays(square, [[0, 1, 2, 3]], sides, axisymmetric=True)
    conditions = {"in": rf.Pressure(6), "out": rf.Pressure(0), '=1+1,"wall"': rf.Velocity(0)}
    write_wall_stress(
        results_of(rf.Problem(mesh, WATER, conditions).solve()), tmp_path / "walls.csv"
    )
    with open(tmp_path / "walls.csv", newline="") as file:
        wall = {row["side"]: row for row in csv.DictReader(file)}['\'=1+1,"wall"']
    assert float(wall["wall_shear_stress"]) == pytest.approx(3)
    assert float(wall["shear_x"]) * float(wall["measure"]) == pytest.approx(6 * np.pi)
