"""Outputs with no limit, and a law that feels a pressure whose level is free, get a warning."""

from pathlib import Path

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.case.reading import read_case

FAULTS = Path(__file__).parents[1] / "data" / "faults"
WATER = rf.laws["newtonian"](mu=1)
WALLS = {"default": rf.Velocity(0)}
LID = WALLS | {"top": rf.Velocity([1, 0])}
OUTLET = WALLS | {"right": rf.Pressure(0)}


def unbounded(boundary, fluid=WATER, mesh=None):
    warnings = rf.Problem(mesh or rf.box("quad", [4, 4]), fluid, boundary).solve().warnings
    return [warning for warning in warnings if "without limit" in warning]


def test_a_uniform_inflow_names_its_corners():
    warning = read_case(FAULTS / "uniform_inlet.toml").problem.solve().warnings[0]
    for words in (
        "at (0, 0) and at (0, 1) between boundary.left and boundary.default",
        "flow_rate",
    ):
        assert words in warning


@pytest.mark.parametrize(("n", "count"), [(0.5, 0), (1, 1), (1.5, 1)])
def test_the_warning_comes_where_the_dissipation_does_not_settle(n, count):
    fluid = rf.laws["power-law"](K=1, n=n)
    solutions = [rf.Problem(rf.box("quad", [m, m]), fluid, LID).solve() for m in (4, 8, 16)]
    first, second = np.diff([solution.summary()["dissipation"] for solution in solutions])
    assert (second / first > 0.9) == count
    assert sum("without limit" in warning for warning in solutions[0].warnings) == count


def test_a_plateau_at_high_rates_counts():
    carreau = rf.laws["carreau"](eta0=1, lam=1, n=0.5)
    assert not unbounded(LID, carreau)
    assert unbounded(LID, carreau.replace(eta_inf=0.01))


@pytest.mark.parametrize(
    ("boundary", "words"),
    [
        (OUTLET | {"left": rf.Velocity(["y*(1 - y)*Heaviside(y - 0.5)", 0])}, "(0, 0.5) within"),
        (OUTLET | {"left": rf.Velocity(["y*(1 - y)*Heaviside(y - 0.4)", 0])}, "(0, 0.4) within"),
        (LID | {"default": rf.Slip(0)}, "(1, 1) between"),
        (
            OUTLET | {"top": rf.Velocity([0, "-x"])},
            "(1, 1) between boundary.top and boundary.right",
        ),
    ],
)
def test_other_jumps_of_the_velocity(boundary, words):
    assert words in unbounded(boundary)[0]


@pytest.mark.parametrize(
    "boundary",
    [
        WALLS | {"top": rf.Velocity(["x*(1 - x)", 0])},
        WALLS | {"top": rf.Velocity(["(x*(1 - x))^(1/7)", 0])},
        LID | {"left": rf.Periodic("right")},
        LID | {"left": rf.Pressure(0), "right": rf.Pressure(0)},
        OUTLET | {"left": rf.FlowRate(1)},
        OUTLET | {"left": rf.Velocity([1, 0]), "default": rf.Slip(1)},
        {"default": rf.Velocity(["-y", "x"])},
    ],
)
def test_a_continuous_velocity_passes(boundary):
    assert not unbounded(boundary)


def test_edges_in_3d_and_rims_about_an_axis():
    cube, pipe = rf.box("hex", [2, 2, 2]), rf.box("quad", [2, 2], axisymmetric=True)
    assert unbounded(OUTLET | {"left": rf.Velocity([1, 0, 0])}, mesh=cube)
    assert not unbounded(OUTLET | {"left": rf.Velocity(["y*z*(1 - y)*(1 - z)", 0, 0])}, mesh=cube)
    (warning,) = unbounded(OUTLET | {"left": rf.Velocity([1, 0])}, mesh=pipe)
    assert "(0, 1)" in warning
    assert "(0, 0)" not in warning
    assert not unbounded(OUTLET | {"left": rf.Velocity(["1 - y^2", 0])}, mesh=pipe)


def test_a_law_of_the_pressure_needs_its_level():
    warnings = read_case(FAULTS / "closed_dp.toml").problem.solve().warnings
    assert any("mean zero" in text and "[solver] mean_pressure" in text for text in warnings)
    fluid, inlet = rf.Law(viscosity="exp(p/100)")(), {"left": rf.FlowRate(0.1)}
    for outlet, count in ((rf.Pressure(0), 0), (rf.Traction(0), 0), (rf.FlowRate(-0.1), 1)):
        problem = rf.Problem(rf.box("quad", [2, 2]), fluid, WALLS | inlet | {"right": outlet})
        assert sum("mean zero" in text for text in problem.solve().warnings) == count
