"""Resistance outlets, against networks of Poiseuille channels."""

import pickle

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.case.keys import conflicting_keys
from rheoforge.case.reading import read_case

WALLS = {"default": rf.Velocity(0)}
# The two channels' own resistances, 12 mu length / width^3.
OWN = np.array([24.0, 3.0])


@pytest.mark.parametrize("linear", ["direct", "iterative"])
@pytest.mark.parametrize("beyond", [(0, 0), (5, 100), (1e15, 1e-9), (2e9, 1e9)])
@pytest.mark.parametrize("kind", [rf.FlowRate, rf.Pressure])
def test_two_branches_share_the_flow(solve, total, two_channels, kind, beyond, linear):
    far = np.array([7.0, -2.0])
    ends = {f"out {n}": rf.Resistance(r, p) for n, r, p in zip("ab", beyond, far, strict=True)}
    ends["in"] = kind(9, where="x < 1e-9")
    solution = solve(two_channels, ends | WALLS, linear=linear)
    conductances = 1 / (OWN + beyond)
    inlet = 9 if kind is rf.Pressure else (9 + conductances @ far) / conductances.sum()
    flows = conductances * (inlet - far)
    found = [[total(solution, f"out {n}", key) for n in "ab"] for key in ("flow_rate", "pressure")]
    np.testing.assert_allclose(found[0], flows, rtol=1e-7, atol=1e-10 * abs(flows).max())
    np.testing.assert_allclose(found[1], far + beyond * flows, rtol=1e-7)
    assert total(solution, "in", "pressure") == pytest.approx(inlet, rel=1e-7)


@pytest.mark.parametrize("resistance", [0, 30, 1e6])
def test_a_power_law_divides_the_pressure_with_the_resistance(solve, total, channel, resistance):
    def run(drop, outlet):
        return solve(channel, {"left": rf.Pressure(drop), "right": outlet} | WALLS, 0.5)

    # The flow of n = 1/2 goes as the square of the channel's own pressure drop.
    unit = total(run(1, rf.Pressure(0)), "right", "flow_rate")
    drop = 2 * 40 / (1 + np.sqrt(1 + 4 * 40 * unit * resistance))
    solution = run(40, rf.Resistance(resistance))
    assert total(solution, "right", "flow_rate") == pytest.approx(unit * drop**2, rel=1e-7)
    assert len(solution.history) < 15


def test_a_pressure_that_dwarfs_the_stress_leaves_the_flow_and_is_warned_of(solve, total):
    mesh = rf.box("voronoi", [5, 3], [[0, 2], [0, 1]])
    solution = solve(mesh, {"left": rf.FlowRate(1), "right": rf.Resistance(1e15)} | WALLS)
    assert solution.velocity([[1, 0.5]])[0, 0] == pytest.approx(1.5, rel=1e-6)
    assert total(solution, "right", "pressure") == pytest.approx(1e15, rel=1e-10)
    assert any("boundary.right.resistance: it raises" in note for note in solution.warnings)


def test_it_alone_holds_back_a_plug(solve, channel):
    sides = {"left": rf.Pressure(7), "right": rf.Resistance(3, 1), "default": rf.Slip(0)}
    solution = solve(channel, sides)
    np.testing.assert_allclose(solution.velocity(channel.cell_centres) - [2, 0], 0, atol=1e-9)
    assert solution.warnings == []


def test_it_sets_the_level_that_a_law_of_the_pressure_feels(channel):
    fluid = rf.Law(viscosity="exp(0.01*p) * (1 + gdot^2)^-0.3")()
    outlets = rf.Pressure(12), pickle.loads(pickle.dumps(rf.Resistance(5, pressure=2)))
    given, resisted = (
        rf.Problem(channel, fluid, {"left": rf.FlowRate(2), "right": own} | WALLS, 2).solve()
        for own in outlets
    )
    points = channel.cell_centres
    np.testing.assert_allclose(resisted.pressure(points), given.pressure(points), rtol=1e-7)
    assert resisted.warnings == given.warnings


def test_a_restart_follows_a_new_resistance(solve, total, channel):
    solution = None
    for resistance in (1e9, 0, 24, 24):
        sides = {"left": rf.Pressure(48), "right": rf.Resistance(resistance)} | WALLS
        solution = rf.Problem(channel, rf.laws["newtonian"](mu=1), sides, 2).solve(start=solution)
        assert total(solution, "right", "flow_rate") == pytest.approx(48 / (24 + resistance))


def test_a_valve_closes_in_time(total, channel):
    sides = {"left": rf.Pressure(48), "right": rf.Resistance("1e3*t^2", "8*t")} | WALLS
    time = rf.Time(end=1, step=0.5)
    solution = rf.Problem(channel, rf.laws["newtonian"](mu=1), sides, 2, time=time).solve()
    assert total(solution, "right", "flow_rate") == pytest.approx(40 / 1024)


def test_a_case_file_takes_units_and_a_pressure_beside_it(total, tmp_path):
    (tmp_path / "case.toml").write_text("""
        mesh = { kind = "quad", cells = [2, 2], axisymmetric = true }
        fluid = { law = "newtonian", parameters = { mu = 1 } }
        boundary.left.flow_rate = "2 mL/s"
        boundary.right = { resistance = "1.5 mmHg s/mL", pressure = "10 mmHg" }
        boundary.top.velocity = 0
    """)
    solution = read_case(tmp_path / "case.toml").problem.solve()
    assert total(solution, "right", "pressure") == pytest.approx(13 * 133.322, rel=1e-5)
    assert "pressure" not in conflicting_keys("resistance", "boundary")


@pytest.mark.parametrize(
    ("outlet", "message"),
    [
        (rf.Resistance(-1), "resistance: expected zero or more"),
        (rf.Resistance("1 + y"), "resistance: expected one number"),
        (rf.Resistance("1 Pa s/m^3"), "the mesh is 2D, so multiply it by the width"),
        (rf.Resistance(1, "exact"), "pressure: .exact. cannot stand beside"),
    ],
)
def test_bad_values_are_refused(solve, channel, outlet, message):
    with pytest.raises(rf.InputError, match=message):
        solve(channel, {"left": rf.FlowRate(1), "right": outlet} | WALLS)
