"""Resistance outlets and Coulomb friction, in flows with inertia."""

import numpy as np
import pytest

import rheoforge as rf

WATER = rf.laws["newtonian"]
CHANNEL = rf.box("quad", [4, 2], [[0, 2], [0, 1]])


def test_a_plug_swings_both_ways_through_a_resistance():
    """Its speed obeys 3 du/dt + 4 u = 10 sin(t), from rest."""
    sides = {"left": rf.Pressure("7 + 10*sin(t)"), "right": rf.Resistance(4, 7)}
    time = rf.Time(5, step=0.125, write_every=2.5)
    problem = rf.Problem(
        CHANNEL, WATER(mu=1), sides | {"default": rf.Slip(0)}, density=1.5, time=time
    )
    outlets = [own.summary()["boundaries"]["right"] for own in problem.series()]
    t, flows = np.array([0, 2.5, 5]), np.array([own["flow_rate"] for own in outlets])
    speeds = 1.6 * np.sin(t) - 1.2 * np.cos(t) + 1.2 * np.exp(-4 * t / 3)
    assert flows == pytest.approx(speeds, abs=0.01)
    assert [own["pressure"] for own in outlets] == pytest.approx(7 + 4 * flows)


def test_a_developed_flow_enters_by_a_resistance_undisturbed():
    """The channel's own resistance is 12 mu length, and the Reynolds number is 100."""
    sides = {"left": rf.Pressure(0), "right": rf.Resistance(0.76, 1), "default": rf.Velocity(0)}
    solution = rf.Problem(CHANNEL, WATER(mu=0.01), sides, density=1).solve()
    assert solution.velocity([1.9, 0.5]) == pytest.approx([-1.5, 0], abs=1e-7)


def test_a_resistance_has_the_term_against_backflow_that_a_pressure_has():
    """Fluid is sucked in sideways, so the term is on."""

    def sides_with(end):
        sides = {"sink": rf.Velocity([0, -1], where="y < 1e-9 and x > 1.5"), "right": end}
        problem = rf.Problem(CHANNEL, WATER(mu=0.1), sides | {"default": rf.Slip(0)}, density=1)
        summary = problem.solve().summary()
        assert abs(summary["balance"]["backflow"][0]) > 0.01
        return summary["boundaries"]

    resisted, plain = sides_with(rf.Resistance(6, 3)), sides_with(rf.Pressure(0))
    assert resisted["right"]["flow_rate"] == pytest.approx(-0.5)
    for name in ("right", "sink"):
        assert resisted[name]["pressure"] == pytest.approx(plain[name]["pressure"], abs=1e-6)


@pytest.mark.parametrize("outlet", [rf.Pressure(8800), rf.Resistance(6e9, 8800)])
@pytest.mark.parametrize("density", [None, 1060])
def test_a_thinning_fluid_rests_under_a_pressure_while_no_flow_is_given(outlet, density):
    vessel = rf.box("quad", [4, 2], [[0, 0.02], [0, 1.5e-3]], axisymmetric=True)
    blood = rf.laws["carreau"](eta0=0.056, eta_inf=0.00345, lam=3.3, n=0.36)
    sides = {"left": rf.FlowRate("1e-6*t"), "right": outlet, "top": rf.Velocity(0)}
    run = rf.Problem(vessel, blood, sides, density=density, time=rf.Time(0.1))
    first = next(run.series()).summary()
    assert first["rms_speed"] == 0
    assert first["boundaries"]["left"]["pressure"] == pytest.approx(8800)


def test_coulomb_friction_brakes_a_sliding_layer_evenly():
    """It bears the weight 2 * 10, and so slows by 0.3 * 10 in unit time."""
    sides = {"left": rf.Periodic("right"), "top": rf.Traction(0), "bottom": rf.Slip("0.3*p/speed")}
    more = {"force": [0, -20], "density": 2, "initial_velocity": [5, 0]}
    solution = rf.Problem(CHANNEL, WATER(mu=1e3), sides, time=rf.Time(1, 0.25), **more).solve()
    assert solution.summary()["boundaries"]["right"]["flow_rate"] == pytest.approx(2, rel=1e-4)
    assert solution.summary()["boundaries"]["bottom"]["force"] == pytest.approx([12, -40], rel=1e-4)


def test_coulomb_friction_feels_the_whole_load_of_a_jet():
    sides = {"left": rf.Velocity([2, "-2*y*(1 - y)"]), "right": rf.Resistance(1, 1)}
    sides |= {"top": rf.Slip(0), "bottom": rf.Slip("0.05*p/speed")}
    solution = rf.Problem(CHANNEL, WATER(mu=0.2), sides, density=2).solve()
    along, across = solution.summary()["boundaries"]["bottom"]["force"]
    assert along == pytest.approx(-0.05 * across, rel=1e-6)
