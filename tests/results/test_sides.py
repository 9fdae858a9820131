"""Each side's `pressure` is the mean of -n.(tau - p I) n."""

import numpy as np
import pytest

import rheoforge as rf

WATER = rf.laws["newtonian"](mu=1)


def pressures(mesh, sides, fluid=WATER, **options):
    summary = rf.Problem(mesh, fluid, sides, **options).solve().summary()
    return {name: side["pressure"] for name, side in summary["boundaries"].items()}


def test_radial_flow_needs_a_pressure_though_p_is_uniform():
    """u = 1/r from r = 1 to 2 needs 2 mu (1/1 - 1/4)."""
    mesh = rf.box("quad", [1, 8], [[0, 1], [1, 2]], axisymmetric=True)
    sides = {"bottom": rf.FlowRate(2 * np.pi), "top": rf.Pressure(0), "default": rf.Slip(0)}
    expected = {"bottom": 1.5, "top": 0, "left": -0.5, "right": -0.5}
    assert pressures(mesh, sides) == pytest.approx(expected, abs=1e-5)


def test_the_axis_counts_the_radial_stress():
    """In extension at the rate 2, tau_xx = 4 and tau_rr = -2; the free side sets p = -2."""
    mesh = rf.box("quad", [2, 2], axisymmetric=True)
    sides = {"top": rf.Traction(0), "default": rf.Velocity(["2*x", "-y"])}
    expected = {"left": -6, "right": -6, "top": 0, "bottom": 0}
    assert pressures(mesh, sides) == pytest.approx(expected, abs=1e-8)


def test_a_parameter_with_no_value_on_the_axis_costs_only_that_number():
    mesh = rf.box("quad", [2, 2], axisymmetric=True)
    sides = {"left": rf.Pressure(3), "right": rf.Pressure(0), "top": rf.Velocity(0)}
    found = pressures(mesh, sides, rf.laws["newtonian"](mu="1 - log(y)"))
    assert found["left"] == pytest.approx(3) and np.isnan(found["bottom"])


@pytest.mark.parametrize("top", [rf.Traction(0), rf.Slip(0)])
def test_periodic_sides_bear_the_hydrostatic_pressure(top):
    sides = {"left": rf.Periodic("right"), "bottom": rf.Velocity(0), "top": top}
    level = 0 if isinstance(top, rf.Traction) else 5  # a closed box has a mean pressure of zero
    found = pressures(rf.box("triangle", [3, 3]), sides, force=[1, -10])
    expected = {"left": 5, "right": 5, "bottom": 10, "top": 0}
    assert {name: own + level for name, own in found.items()} == pytest.approx(expected, abs=1e-8)


def test_extension_in_three_dimensions():
    found = pressures(rf.box("hex", [1, 1, 1]), {"default": rf.Velocity(["x", "y", "-2*z"])})
    assert [found["left"], found["top"]] == pytest.approx([-2, 4])
