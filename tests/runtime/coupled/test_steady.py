"""Steady coupled flows: balances, bounds, inflows, and the ways in which a solve may end."""

import numpy as np
import pytest

import rheoforge as rf

UNIT = {"conductivity": 1, "capacity": 1}
MOORE = rf.Law(viscosity="1 + 9*m", state={"m": "(1 - m) - gdot*m"})
OPEN = {"left": rf.Pressure(10), "right": rf.Pressure(0), "top": rf.Velocity(0)}


def heated_from_below(rayleigh, initial):
    sides = {"top": rf.Slip(0, temperature=0), "bottom": rf.Slip(0, temperature=1)}
    return rf.Problem(
        rf.box("quad", [8, 8]),
        rf.Law(viscosity=1),
        sides | {"default": rf.Slip(0)},
        force=[0, f"{rayleigh}*T"],
        heat=UNIT | {"viscous_heating": False, "initial": initial},
    )


def test_all_the_work_of_the_pump_heats_an_insulated_melt_even_at_slip_walls():
    sides = {"left": rf.FlowRate(1, temperature=500), "right": rf.Pressure(0)}
    sides["default"] = rf.Slip("20*exp(500 - T)")
    mesh, law = rf.box("voronoi", [5, 3]), rf.Law(viscosity="exp(500 - T)*(1 + gdot^2)^-0.3")
    heat = {"conductivity": 1, "capacity": 40}
    summary = rf.Problem(mesh, law, sides, heat=heat).solve().summary()
    inlet, outlet = (summary["boundaries"][name] for name in ("left", "right"))
    carried = 40 * (outlet["bulk_temperature"] - 500)
    assert carried + inlet["heat_flow"] == pytest.approx(inlet["pressure"], rel=1e-7)
    balance = summary["heat"]["balance"]
    assert abs(balance["imbalance"]) < 1e-8 * balance["magnitude"]


def test_a_cold_wall_makes_no_hot_spot_in_an_unresolved_layer():
    sides = {"left": rf.FlowRate(1, temperature=1), "right": rf.Pressure(0)}
    sides["default"] = rf.Velocity(0, temperature=0)
    heat = {"conductivity": 1, "capacity": 1e5}
    mesh, law = rf.box("triangle", [6, 4]), rf.Law(viscosity="exp(-T)")
    found = rf.Problem(mesh, law, sides, heat=heat).solve().summary()["heat"]
    # An insulated wall would be heated by less than this.
    assert found["min"] >= 0 and found["max"] < 1.02


def test_convection_sets_in_above_the_critical_rayleigh_number_only():
    # For one cell between free walls it is 8 pi^4 = 779.3.
    start = "1 - y + 0.01*cos(pi*x)*sin(pi*y)"
    below, above = (heated_from_below(rayleigh, start).solve() for rayleigh in (760, 800))
    assert below.summary()["rms_speed"] < 1e-6 and not below.warnings
    assert above.summary()["boundaries"]["top"]["heat_flow"] == pytest.approx(1.052, abs=2e-3)


def test_an_unstable_rest_is_named():
    assert "unstable" in " ".join(heated_from_below(1e4, "1 - y").solve().warnings)


@pytest.mark.parametrize("source, is_steady", [(3.4, True), (3.6, False)])
def test_a_source_runs_away_past_frank_kamenetskii_s_limit_of_3_514(source, is_steady):
    cold = rf.Velocity(0, temperature=0)
    sides = {"top": cold, "bottom": cold, "default": rf.Velocity(0)}
    heat = UNIT | {"source": "a*exp(T)"}
    problem = rf.Problem(rf.box("quad", [1, 8]), rf.Law(viscosity=1)(a=source), sides, heat=heat)
    if not is_steady:
        with pytest.raises(rf.NotConverged, match="no steady flow"):
            problem.solve()
        return
    peak = problem.solve().temperature([0.5, 0.5])
    assert 8 * np.arccosh(np.exp(peak / 2)) ** 2 * np.exp(-peak) == pytest.approx(source, rel=1e-4)
    assert peak < 1.187  # the stable branch


def test_a_state_enters_developed_unless_it_is_given():
    mesh, walls = rf.box("quad", [4, 8]), {"bottom": rf.Slip(0)}
    points = [[x, 0.55] for x in (0.01, 0.5, 0.99)]
    developed = rf.Problem(mesh, MOORE, OPEN | walls).solve()
    assert developed.state("m", points) == pytest.approx(
        1 / (1 + developed.shear_rate(points)), rel=1e-4
    )
    fresh = {"left": rf.Pressure(10, state={"m": 1})}
    found = rf.Problem(mesh, MOORE, OPEN | walls | fresh).solve().state("m", points)
    assert found[0] > 0.98 and found[0] > found[1] > found[2]


def test_an_age_is_the_distance_over_the_speed_and_needs_an_inlet_value():
    law, mesh = rf.Law(viscosity=1, state={"age": 1}), rf.box("voronoi", [4, 3])
    sides = {"right": rf.Pressure(0), "default": rf.Slip(0)}
    plug = rf.Problem(mesh, law, sides | {"left": rf.FlowRate(2, state={"age": 0})}).solve()
    assert plug.state("age", [[0.7, 0.3]]) == pytest.approx(0.35, abs=1e-9)
    with pytest.raises(rf.InputError, match="boundary.left.*no developed value"):
        rf.Problem(mesh, law, sides | {"left": rf.FlowRate(2)}).solve()


def test_a_state_that_has_no_rest_starts_from_its_inlet_value():
    sides = {"left": rf.Velocity([2, 0], state={"m": 1}), "right": rf.Pressure(0)}
    law = rf.Law(viscosity="5*m", state={"m": 1})
    solution = rf.Problem(rf.box("quad", [2, 2]), law, sides | {"default": rf.Slip(0)}).solve()
    assert solution.viscosity([0.8, 0.3]) == pytest.approx(5 * 1.4)


def test_a_state_has_a_value_on_closed_streamlines_where_the_law_lacks_it():
    """Both layers have the viscosity 5.5 at the shear rate 1, where m = 1/2."""
    lower = {"lower": rf.Region(rf.laws["newtonian"](mu=5.5), where="y < 0.5")}
    sides = {"left": rf.Periodic("right"), "top": rf.Velocity([1, 0]), "bottom": rf.Velocity(0)}
    paste = rf.laws["moore"](eta0=10, eta_inf=1, a=1, b=1)
    solution = rf.Problem(rf.box("quad", [2, 2]), paste, sides, regions=lower).solve()
    assert solution.summary()["dissipation"] == pytest.approx(5.5, rel=1e-6)
    assert solution.state("m", [0.3, 0.7]) == pytest.approx(0.5, rel=1e-6)


def test_a_state_enters_at_rest_where_the_law_lacks_it():
    sides = {"left": rf.FlowRate(1), "right": rf.Pressure(0), "default": rf.Velocity(0)}
    first = {"first": rf.Region(rf.laws["newtonian"](mu=1), where="x < 0.5")}
    law = rf.Law(viscosity=1, state={"m": "(0.7 - m) - gdot*m"})
    solution = rf.Problem(rf.box("quad", [4, 2]), law, sides, regions=first).solve()
    assert solution.summary()["boundaries"]["left"]["bulk_state"]["m"] == pytest.approx(0.7)


def test_a_state_is_carried_through_a_zone_whose_law_lacks_it():
    def solve(**inlet):
        sides = {
            "left": rf.Velocity([2, 0], **inlet),
            "right": rf.Pressure(0),
            "default": rf.Slip(0),
        }
        later = {"later": rf.Region(rf.laws["newtonian"](mu=1), where="x > 0.5")}
        law = rf.Law(viscosity=1, state={"m": 1})
        return rf.Problem(rf.box("quad", [4, 2]), law, sides, regions=later).solve()

    assert solve(state={"m": 3}).state("m", [0.9, 0.3]) == pytest.approx(3.25, rel=1e-7)
    with pytest.raises(rf.InputError, match="m has no developed value"):
        solve()


def test_an_inlet_needs_a_temperature():
    sides = OPEN | {"bottom": rf.Velocity(0, temperature=1)}
    with pytest.raises(rf.InputError, match="boundary.left: this side takes fluid in"):
        rf.Problem(rf.box("quad", [2, 2]), rf.Law(viscosity=1), sides, heat=UNIT).solve()


def test_a_restart_on_another_mesh_stays_on_its_branch():
    mirrored = heated_from_below(1e4, "1 - y - 0.01*cos(pi*x)*sin(pi*y)").solve()
    problem = heated_from_below(1e4, "1 - y + 0.01*cos(pi*x)*sin(pi*y)")
    rising = problem.solve().velocity([0.1, 0.5])[1]
    again = problem.replace(mesh=rf.box("triangle", [7, 7])).solve(start=mirrored)
    assert again.velocity([0.1, 0.5])[1] == pytest.approx(-rising, rel=0.01)
    assert len(problem.solve(start=mirrored).history) <= 3


def test_a_state_may_follow_another_from_a_first_guess_that_holds_it_still():
    """At rest both states are 1, and shear takes them to 1/2."""
    law = rf.Law(viscosity="1 + m + n", state={"m": "1 - m - gdot*m", "n": "m - n"})
    sides = {"left": rf.Periodic("right"), "top": rf.Velocity([1, 0]), "bottom": rf.Velocity(0)}
    solution = rf.Problem(rf.box("quad", [2, 2]), law, sides).solve()
    assert solution.state("n", [0.3, 0.7]) == pytest.approx(0.5)


def test_a_state_may_be_the_only_source_of_heat_though_both_start_at_zero():
    law = rf.Law(viscosity="1 + m", state={"m": {"rate": "gdot - m", "initial": 0}})
    sides = {"left": rf.Periodic("right"), "default": rf.Velocity(["y", 0], temperature=0)}
    heat = {"conductivity": 1, "capacity": 1, "source": "m", "viscous_heating": False}
    solution = rf.Problem(rf.box("quad", [2, 4]), law(), sides, heat=heat).solve()
    assert solution.temperature([0.5, 0.5]) == pytest.approx(1 / 8, rel=1e-7)
