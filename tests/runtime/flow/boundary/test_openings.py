"""Inlets, outlets and the balance of what passes through them."""

import numpy as np
import pytest

import rheoforge as rf
from benchmarks.validation.meshes import pipe, ring, straight

WALLS = {"default": rf.Velocity(0)}
START, END = "x < 1e-9", "x > 1 - 1e-9"


@pytest.mark.parametrize("n", [1, 0.5])
def test_several_inlets_at_once(solve, total, channel, n):
    inlets = {"left": rf.FlowRate(1), "top": rf.FlowRate(0.5, where="(y > 0.99) & (x < 1)")}
    solution = solve(channel, inlets | {"right": rf.Pressure(0)} | WALLS, n, tolerance=1e-11)
    flows = [total(solution, side, "flow_rate") for side in ("left", "top", "right")]
    np.testing.assert_allclose(flows, [-1, -0.5, 1.5], rtol=1e-9)


def test_an_inlet_is_an_open_end_at_the_pressure_that_it_needs(solve, total, channel):
    rest = {"top": rf.Pressure(1)} | WALLS
    pushed = solve(channel, {"left": rf.Pressure(9)} | rest, 0.5)
    fed = solve(channel, {"left": rf.FlowRate(-total(pushed, "left", "flow_rate"))} | rest, 0.5)
    points = channel.cell_centres
    np.testing.assert_allclose(fed.velocity(points), pushed.velocity(points), atol=1e-6)
    np.testing.assert_allclose(fed.pressure(points), pushed.pressure(points), atol=1e-5)


def test_inlets_as_the_only_openings_leave_a_mean_pressure_of_zero(solve, channel):
    solution = solve(channel, {"left": rf.FlowRate(1), "right": rf.FlowRate(-1)} | WALLS)
    x, y = channel.cell_centres.T
    np.testing.assert_allclose(solution.velocity(channel.cell_centres)[:, 0], 6 * y * (1 - y))
    np.testing.assert_allclose(solution.pressure(channel.cell_centres), 12 * (1 - x))


@pytest.mark.parametrize("n", [1, 0.5])
@pytest.mark.parametrize("outlet", [rf.Pressure(3), rf.FlowRate(-2), rf.Traction(0)])
def test_an_inlet_sets_the_speed_of_a_free_slip_channel(solve, channel, outlet, n):
    solution = solve(channel, {"left": rf.FlowRate(2), "right": outlet, "default": rf.Slip(0)}, n)
    np.testing.assert_allclose(solution.velocity(channel.cell_centres) - [2, 0], 0, atol=1e-7)
    assert solution.warnings == []


def test_one_inlet_across_two_parts_shares_its_pressure(solve, total, two_channels):
    ends = {"in": rf.FlowRate(9, where=START), "out": rf.Pressure(0, where="x > 1.99")}
    solution = solve(two_channels, ends | WALLS)
    flows = [total(solution, f"out {name}", "flow_rate") for name in "ab"]
    np.testing.assert_allclose(flows, [1, 8])  # as the cube of the width


def test_a_closed_part_has_its_own_pressure_level(solve, two_channels):
    ends = {"in a": rf.Pressure("7 - y"), "out a": rf.Pressure("7 - y")}
    solution = solve(two_channels, ends | WALLS, force=[0, -1])
    np.testing.assert_allclose(solution.pressure([[1, 0.25], [1, 2.25]]), [6.75, 0.75])


def test_flow_cannot_pass_from_one_part_to_another(solve, two_channels):
    ends = {"in a": rf.Velocity([2, 0]), "out b": rf.Velocity([1, 0])}
    with pytest.raises(rf.InputError, match=r"cannot leave.*\(boundary.in a lets in 2\)"):
        solve(two_channels, ends | WALLS)


def test_flow_fans_out_of_a_round_inlet_at_second_order(solve):
    ends = {"hole": rf.Pressure(1.5, where="x^2 + y^2 < 1.5"), "default": rf.Pressure(0)}
    speeds = [solve(straight(ring(n, 3, 0.3)), ends).velocity([1.5, 0])[0] for n in (24, 48)]
    coarse, fine = abs(1.5 * np.array(speeds) - 1)  # the radial speed is 1 / r
    assert fine < min(5e-3, coarse / 3.5)


@pytest.mark.parametrize("outlet", [rf.Velocity([0.999, 0]), rf.FlowRate(-0.999)])
def test_a_small_imbalance_is_refused_with_each_flux(solve, channel, outlet):
    message = r"imbalance of 0.001 \(boundary.left lets in 1, boundary.right lets out 0.999\)"
    with pytest.raises(rf.InputError, match=message):
        solve(channel, {"left": rf.Velocity([1, 0]), "right": outlet} | WALLS)


def test_an_outflow_with_no_supply_is_refused(solve, channel):
    with pytest.raises(rf.InputError, match="outflow that nothing supplies"):
        solve(channel, {"left": rf.FlowRate(-1)} | WALLS)


def test_a_box_in_3d_has_no_curve_to_excuse_an_imbalance(solve):
    ends = {"left": rf.Velocity([1, 0, 0]), "right": rf.Velocity([0.999, 0, 0])}
    with pytest.raises(rf.InputError, match="imbalance of 0.001"):
        solve(rf.box("tet", [2, 2, 2]), ends | WALLS)


@pytest.mark.parametrize(
    "ends",
    [
        {"left": rf.Velocity(["sqrt(y)", 0]), "right": rf.Velocity(["2/3", 0])},
        {"left": rf.Velocity([lambda at: 1.0 * (at[:, 1] < 0.3), 0]), "top": rf.FlowRate(-0.3)},
        {"left": rf.FlowRate(1), "right": rf.FlowRate(-0.333333), "top": rf.FlowRate(-0.666666)},
    ],
)
def test_quadrature_and_typed_digits_are_forgiven(solve, total, channel, ends):
    solution = solve(channel, ends | WALLS)
    assert "inflow and outflow differ" in solution.warnings[0]
    flows = [total(solution, side, "flow_rate") for side in ("left", "right", "top")]
    assert abs(sum(flows)) < 1e-10
    assert total(solution, "bottom", "flow_rate") == 0


@pytest.mark.parametrize("simplices", [False, True])
@pytest.mark.parametrize(
    "outlet", [rf.FlowRate(-np.pi, END), rf.Velocity(["2*(1 - y^2 - z^2)", 0, 0], END)]
)
def test_straight_sides_explain_a_mismatch_in_a_pipe(solve, total, outlet, simplices):
    mesh = straight(pipe(4, 1), simplices=simplices)
    solution = solve(mesh, {"in": rf.Velocity([1, 0, 0], START), "out": outlet} | WALLS)
    assert any("straight sides" in warning for warning in solution.warnings)
    assert total(solution, "in", "flow_rate") == pytest.approx(-total(solution, "out", "flow_rate"))
    with pytest.raises(rf.InputError, match="cannot leave"):
        solve(mesh, {"in": rf.Velocity([1.1, 0, 0], START), "out": outlet} | WALLS)


def test_a_tilted_lid_may_have_typed_digits(solve, total):
    turn = np.array([[np.sqrt(3), -1], [1, np.sqrt(3)]]) / 2
    sides = {"lid": lambda p: p @ turn[:, 1] > 1 - 1e-9}
    mesh = straight([((3, 3), lambda *unit: turn @ np.array(unit))], sides)
    solution = solve(mesh, {"lid": rf.Velocity([0.866025, 0.5])} | WALLS)
    assert abs(total(solution, "lid", "flow_rate")) < 1e-14
    with pytest.raises(rf.InputError, match="boundary.lid lets in"):
        solve(mesh, {"lid": rf.Velocity([0.87, 0.5])} | WALLS)
