"""Friction that follows the normal stress, against closed forms."""

import numpy as np
import pytest

import rheoforge as rf

COULOMB = "(c + f*p)/speed + b*speed^(-2/3)"


def plug(fluid, slip=COULOMB, outlet=None, **options):
    sides = {"left": rf.FlowRate(1), "right": outlet or rf.Pressure(1), "default": rf.Slip(slip)}
    return rf.Problem(
        rf.box("quad", [12, 2], [[0, 40], [0, 1]]), fluid, sides, 2, **options
    ).solve()


def rubbing(law="newtonian", c=0, f=0.02, b=0, **parameters):
    return rf.laws[law](c=c, f=f, b=b, **parameters)


@pytest.mark.parametrize("linear", ["direct", "iterative"])
def test_a_slab_slides_on_a_coulomb_bed(linear):
    height, weight, slope, water = 1000, 9000, 0.02, 0.9
    along, across = weight * np.sin(slope), weight * np.cos(slope)
    ice = rubbing("power-law", c=-0.1 * water * across * height, f=0.1, b=2e4, K=1.7e5, n=1 / 3)
    sides = {"left": rf.Periodic("right"), "top": rf.Traction(0), "bottom": rf.Slip(COULOMB)}
    mesh = rf.box("quad", [3, 4], [[0, 5000], [0, height]])
    solution = rf.Problem(mesh, ice, sides, 2, force=[along, -across], linear=linear).solve()
    sliding = (height * (along - 0.1 * (1 - water) * across) / 2e4) ** 3
    flow = sliding * height + (along * height / 1.7e5) ** 3 * height**2 / 5
    assert solution.summary()["boundaries"]["right"]["flow_rate"] == pytest.approx(flow, rel=1e-4)
    assert len(solution.history) < 15


@pytest.mark.parametrize(
    "fluid",
    [rubbing(mu=1e4), rf.Law(viscosity="1 + 30/gdot")(c=0, f=0.02, b=0)],
    ids=["stiff", "plastic"],
)
def test_the_pressure_of_a_plug_grows_exponentially(total, fluid):
    solution = plug(fluid)  # dp/dx = -2 f p / width, to within a share f^2
    assert total(solution, "left", "pressure") == pytest.approx(np.exp(2 * 0.02 * 40), rel=4e-4)
    assert len(solution.history) < 20 and solution.warnings == []


def test_the_stress_is_the_normal_one_and_not_the_pressure():
    # In u = (x, -y) the floor bears p + 2 mu. The lid sets p = 3, and the floor lets that flow
    # pass only if it feels 5.
    sides = {"bottom": rf.Slip("(normal_stress - 5)^2"), "top": rf.Traction([0, -5])}
    sides["default"] = rf.Velocity(["x", "-y"])
    mesh = rf.box("quad", [3, 3])
    solution = rf.Problem(mesh, rf.laws["newtonian"](mu=1), sides, 2).solve()
    np.testing.assert_allclose(solution.pressure(mesh.cell_centres), 3, atol=1e-5)
    np.testing.assert_allclose(solution.velocity([[0.5, 0]]), [[0.5, 0]], atol=1e-6)


def test_a_parameter_may_have_the_name():
    named = plug(rf.laws["newtonian"](mu=1, normal_stress=2), "normal_stress")
    assert named.pressure([[1, 0.5]]) == plug(rf.laws["newtonian"](mu=1), 2).pressure([[1, 0.5]])


def test_a_wall_under_tension_lets_go_and_says_so(total):
    solution = plug(rubbing(mu=1), outlet=rf.Pressure(-1))
    assert total(solution, "left", "pressure") == pytest.approx(-1)
    assert any(
        "boundary.default.slip: at the normal stress on 100 %" in w for w in solution.warnings
    )


def test_a_free_level_is_warned_of():
    fluid, closed = rubbing(mu=1, c=20), rf.FlowRate(-1)
    assert any("slip: the wall depends on p" in w for w in plug(fluid, outlet=closed).warnings)
    assert plug(fluid, outlet=closed, mean_pressure=0).warnings == []


def test_a_bed_too_weak_for_the_slope_is_named():
    sides = {"left": rf.Periodic("right"), "top": rf.Traction(0), "bottom": rf.Slip(COULOMB)}
    mesh, fluid = rf.box("quad", [2, 2]), rubbing(mu=1)
    with pytest.raises(rf.NotConverged, match="friction cannot bear the load"):
        rf.Problem(mesh, fluid, sides, 2, force=[1, -2], max_iterations=15).solve()
