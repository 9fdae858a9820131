"""Slip walls that move along themselves."""

import pickle

import numpy as np
import pytest
from scipy.optimize import brentq

import rheoforge as rf
from benchmarks.validation.meshes import ring, second_order, straight
from rheoforge.cli import main

GAP = {"left": rf.Periodic("right"), "bottom": rf.Velocity(0)}
INNER = "x^2 + y^2 < 1.5"
DRAG = "C*speed^(m - 1)"
BINGHAM = rf.Law(viscosity="mu + tau_y/gdot")


@pytest.mark.parametrize("n", [1, 0.5])
@pytest.mark.parametrize(("speed", "m"), [(3, 1), (3, 1 / 3), (1e-4, 1 / 3), (1e4, 2)])
def test_plane_couette_flow(solve, total, channel, speed, m, n):
    lid = rf.Slip(2 if m == 1 else DRAG, wall_velocity=[speed, 0])
    solution = solve(channel, GAP | {"top": lid}, n, {"C": 2, "m": m})
    rate = brentq(lambda u: u**n - 2 * (speed - u) ** m, 0, speed, xtol=1e-20)
    np.testing.assert_allclose(solution.velocity([0.3, 0.5])[0], rate / 2, rtol=1e-7)
    assert total(solution, "top", "force")[0] == pytest.approx(-2 * rate**n, rel=1e-6)
    assert solution.summary()["iterations"] <= 12


@pytest.mark.parametrize(("n", "m"), [(1, 1), (0.5, 1 / 3)])
@pytest.mark.parametrize(("build", "edges"), [(second_order, 24), (straight, 192)])
def test_circular_couette_flow(solve, total, build, edges, n, m):
    rotor = rf.Slip(2 if m == 1 else DRAG, INNER, wall_velocity=["-y", "x"])
    boundaries = {"rotor": rotor, "default": rf.Velocity(0)}
    solution = solve(build(ring(edges, 3, 0.3)), boundaries, n, {"C": 2, "m": m})
    stress = brentq(
        lambda t: t ** (1 / n) * n / 2 * (1 - 4 ** (-1 / n)) + (t / 2) ** (1 / m) - 1, 0, 9
    )
    assert -total(solution, "rotor", "torque") == pytest.approx(2 * np.pi * stress, rel=1e-3)


@pytest.mark.parametrize(("speed", "stress"), [(0.4, 0.8), (3.5, 3)])
def test_a_yield_stress_holds_until_the_wall_drags_harder(total, channel, speed, stress):
    lid = {"top": rf.Slip(2, wall_velocity=[speed, 0])}
    solution = rf.Problem(channel, BINGHAM(mu=1, tau_y=1), GAP | lid).solve()
    assert total(solution, "bottom", "force")[0] == pytest.approx(2 * stress, rel=1e-6)
    assert solution.velocity([1, 1])[0] == pytest.approx(max(stress - 1, 0), abs=1e-6)
    assert solution.summary()["yielded_fraction"] == pytest.approx(float(stress > 1))


@pytest.mark.parametrize("drag", [2, "2*speed^(-2/3)"])
@pytest.mark.parametrize("fluid", [rf.laws["newtonian"](mu=1), BINGHAM(mu=1, tau_y=1)])
@pytest.mark.parametrize("bottom", [3, 2.9])
def test_walls_carry_a_fluid_along(channel, fluid, drag, bottom):
    walls = {"top": rf.Slip(drag, wall_velocity=[3, 0]), "left": rf.Periodic("right")}
    walls["bottom"] = rf.Slip(drag, wall_velocity=[bottom, 0])
    solution = rf.Problem(channel, fluid, walls).solve()
    assert solution.velocity([1, 0.5])[0] == pytest.approx((3 + bottom) / 2, rel=1e-6)


@pytest.mark.parametrize(("speed", "stress"), [(0.5, 0.5), (4, 3)])
def test_a_fluid_sticks_to_a_moving_wall_below_a_threshold(solve, channel, speed, stress):
    lid = rf.Slip("(1 + 2*speed)/speed", wall_velocity=[speed, 0])
    assert solve(channel, GAP | {"top": lid}).velocity([1, 1])[0] == pytest.approx(stress)


@pytest.mark.parametrize("speed", [0, -3, 3, 300])
def test_a_restart_follows_another_wall_speed(channel, speed):
    def problem(speed):
        lid = {"top": rf.Slip("2*speed^-0.5", wall_velocity=["U", 0])}
        return rf.Problem(channel, rf.laws["power-law"](K=1, n=0.5, U=speed), GAP | lid)

    solution = pickle.loads(pickle.dumps(problem(speed))).solve(start=problem(3).solve())
    assert solution.velocity([1, 1])[0] == pytest.approx(0.8 * speed, rel=1e-7, abs=1e-9)


def test_a_die_wall_moves_along_the_axis(solve, total):
    boundaries = {"left": rf.Pressure(4), "right": rf.Pressure(0)}
    boundaries["top"] = rf.Slip(4, wall_velocity=lambda points: 0 * points + [3, 0])
    solution = solve(rf.box("quad", [2, 2], axisymmetric=True), boundaries)
    assert total(solution, "right", "flow_rate") == pytest.approx(np.pi * (3 + 0.5 + 0.5))


@pytest.mark.parametrize("drag", [0, 2])
@pytest.mark.parametrize("build", [straight, second_order])
def test_a_wall_that_moves_across_itself_is_refused(solve, build, drag):
    rotor = rf.Slip(drag, INNER, wall_velocity=["0.2 - y", "x"])
    with pytest.raises(rf.InputError, match="rotor.wall_velocity: the wall must move along itself"):
        solve(build(ring(48, 2)), {"rotor": rotor, "default": rf.Velocity(0)})


def test_a_wall_without_friction_drags_nothing(solve, channel):
    solution = solve(channel, GAP | {"top": rf.Slip(0, wall_velocity=[1, 0])})
    assert solution.summary()["rms_speed"] == 0
    assert any("with slip = 0 it drags no fluid" in note for note in solution.warnings)


def test_a_case_file_moves_a_wall(tmp_path):
    (tmp_path / "gap.toml").write_text(
        '[mesh]\nkind = "quad"\ncells = [2, 2]\n[fluid]\nlaw = "newtonian"\n'
        "parameters = { mu = 1, U = 3 }\n"
        '[boundary.left]\nperiodic = "right"\n[boundary.bottom]\nvelocity = 0\n'
        '[boundary.top]\nslip = 2\nwall_velocity = ["U", 0]\n'
    )
    assert main(["run", str(tmp_path / "gap.toml"), "--save"]) == 0
    assert rf.load(tmp_path / "gap-results/solution.npz").velocity([0.5, 1])[0] == pytest.approx(2)
