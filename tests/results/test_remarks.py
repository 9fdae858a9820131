"""Shares of the volume, in flows whose shear rate is known exactly, on very coarse meshes."""

from pathlib import Path

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.case.reading import read_case

WATER = rf.laws["newtonian"](mu=1)


def test_the_shares_outside_a_fitted_range_on_two_cells():
    case = Path(__file__).parents[1] / "data" / "faults" / "fitted_range.toml"
    solution = read_case(case).problem.solve()
    outside = solution.summary()["outside_fitted_range"]["fluid"]
    assert outside == pytest.approx({"below": 0.2, "above": 0.2}, abs=1e-4)
    assert "below that in 20 % of the volume and above it in 20 %" in solution.warnings[0]


@pytest.mark.parametrize(
    ("mesh", "velocity", "below", "above"),
    [
        (rf.box("quad", [1, 1], axisymmetric=True), ["y^2/2", 0], 0.3**2, 1 - 0.9**2),
        (rf.box("hex", [1, 1, 1]), ["(y^2 + z^2)/2", 0, 0], np.pi * 0.0225, 1 - np.pi * 0.2025),
        (rf.box("quad", [1, 1], [[0, 1], [-1, 1]]), ["y^2/2", 0], 0.3, 0.1),
    ],
    ids=["pipe", "3D", "slit"],
)
def test_the_shares_in_one_cell(mesh, velocity, below, above):
    fluid = WATER.with_fitted_range(0.3, 0.9)
    summary = rf.Problem(mesh, fluid, {"default": rf.Velocity(velocity)}, 2).solve().summary()
    outside = summary["outside_fitted_range"]["fluid"]
    assert outside == pytest.approx({"below": below, "above": above}, abs=1e-3)


def test_the_share_that_reaches_a_falling_curve():
    # The viscosity is 1 up to the rate 0.7. Above it, the stress falls slowly.
    law = rf.Law(shear_stress="Piecewise((gdot, gdot < 0.7), (0.7 - 1e-3*(gdot - 0.7), True))")
    exact = rf.Exact(velocity=["y^2/2", 0], pressure=0)
    problem = rf.Problem(
        rf.box("quad", [1, 1]), law(), {"default": rf.Velocity("exact")}, 2, exact=exact
    )
    (warning,) = (text for text in problem.solve().warnings if "stress falls" in text)
    assert float(warning.split("which ")[1].split(" %")[0]) == pytest.approx(30, abs=0.2)
