"""Slip and friction, on flat and on curved walls."""

import numpy as np
import pytest

import rheoforge as rf
from benchmarks.validation.meshes import pipe, ring, second_order, shell, straight

FILM = {"left": rf.Periodic("right"), "top": rf.Traction(0)}
INNER = "x^2 + y^2 < 1.5"


@pytest.mark.parametrize("n", [1, 0.5])
@pytest.mark.parametrize(("drag", "m"), [(4, 1 / 3), (0.2, 1 / 3), (1, 0.1), (3, 1), (0.5, 3)])
def test_a_film_slides_at_the_speed_that_bears_its_weight(solve, total, channel, drag, m, n):
    bed = {"bottom": rf.Slip("C*speed^(m - 1)")}
    solution = solve(channel, FILM | bed, n, {"C": drag, "m": m}, force=[2, -1])
    sliding = (2 / drag) ** (1 / m)
    speeds = solution.velocity([[0.3, 0], [0.3, 1]])[:, 0]
    np.testing.assert_allclose(speeds, [sliding, sliding + 2 ** (1 / n) * n / (n + 1)], rtol=1e-6)
    np.testing.assert_allclose(total(solution, "bottom", "force"), [4, -2], rtol=1e-7)
    assert solution.summary()["iterations"] <= 8


@pytest.mark.parametrize("beta", [1e-9, 1, 1e9, lambda points: 0 * points[:, 0] + 5])
def test_navier_slip_from_free_to_stuck(solve, channel, beta):
    solution = solve(channel, FILM | {"bottom": rf.Slip(beta)}, force=[2, -1])
    expected = 1 + 2 / (5 if callable(beta) else beta)
    assert solution.velocity([0.3, 1])[0] == pytest.approx(expected, rel=1e-7)


def test_a_drag_with_a_limit_or_a_threshold(solve, channel):
    def sliding(**parameters):
        bed = {"bottom": rf.Slip("Min(limit, Max(0, speed - threshold))/speed")}
        return solve(channel, FILM | bed, 1, parameters, force=[2, -1]).velocity([1, 0])[0]

    assert sliding(limit=9, threshold=0.5) == pytest.approx(2.5)
    with pytest.raises(rf.NotConverged, match="friction cannot bear the load"):
        sliding(limit=1, threshold=0)
    with pytest.raises(rf.InputError, match="nothing holds the fluid"):
        sliding(limit=0, threshold=0)


@pytest.mark.parametrize("beta", [-1, "x - 1", "-speed", "1 - speed"])
def test_a_negative_coefficient_is_refused(solve, channel, beta):
    with pytest.raises(rf.InputError, match="boundary.bottom.slip: .* negative"):
        solve(channel, FILM | {"bottom": rf.Slip(beta)}, force=[2, -1])


def test_a_coefficient_that_is_no_number_is_refused(solve, channel):
    with pytest.raises(rf.InputError, match="boundary.bottom.slip: .* not a finite number"):
        solve(channel, FILM | {"bottom": rf.Slip("sqrt(x - 1)*speed")}, force=[2, -1])


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_turning_the_whole_problem_turns_the_flow(solve, dimension, seed):
    rng = np.random.default_rng(seed)
    points = rng.uniform(0.1, 0.9, (9, dimension))

    def flow(turn):
        sides = {
            name: lambda p, axis=axis, end=end: abs(p @ turn[:, axis] - end) < 1e-9
            for name, axis, end in (("in", 0, 0), ("out", 0, 1), ("bed", 1, 0))
        }
        mesh = straight([((3,) * dimension, lambda *unit: turn @ np.array(unit))], sides)
        boundaries = {"in": rf.FlowRate(1), "out": rf.Pressure(2), "default": rf.Slip(0)}
        bed = {"bed": rf.Slip("C*speed^(m - 1)")}
        solution = solve(mesh, boundaries | bed, 1, {"C": 3, "m": 1 / 3}, force=turn[:, 1])
        return solution.velocity(points @ turn.T) @ turn

    turn = np.linalg.qr(rng.normal(size=(dimension, dimension)))[0]
    np.testing.assert_allclose(flow(turn), flow(np.eye(dimension)), atol=1e-6)


@pytest.mark.parametrize("build", [straight, second_order])
def test_free_slip_on_unequal_edges_neither_locks_nor_leaks(solve, total, build):
    mesh = build(ring(16, 3, 0.4))
    solution = solve(mesh, {"inner": rf.Velocity(["-y", "x"], INNER), "default": rf.Slip(0)})
    assert abs(total(solution, "inner", "torque")) < 2e-3
    assert abs(solution.face_flow_rates()[mesh.face_cells[:, 1] < 0]).max() < 1e-2
    outer = np.linalg.norm(mesh.face_centres, axis=1) > 1.5
    assert abs(solution.face_flow_rates()[outer & (mesh.face_cells[:, 1] < 0)]).max() < 1e-13


def test_free_slip_with_a_pressure_gradient_along_the_wall(solve):
    """The stream function is x (4 - r^2) (12 - r^2), which has no shear stress at r = 2."""
    square = "(x^2 + y^2)"
    velocity = [
        f"4*x*y*({square} - 8)",
        f"-(4 - {square})*(12 - {square}) - 4*x^2*({square} - 8)",
    ]
    exact = rf.Exact(velocity, "100*x")
    boundaries = {"inner": rf.Velocity("exact", INNER), "default": rf.Slip(0)}

    def error(mesh):
        summary = solve(mesh, boundaries, exact=exact).summary()
        return summary["errors"]["velocity_l2"] / (summary["rms_speed"] * np.sqrt(3 * np.pi))

    coarse, fine = (error(straight(ring(n, n // 8, 0.3))) for n in (32, 64))
    assert fine < min(5e-3, coarse / 3)
    assert error(second_order(ring(32, 4, 0.3))) < 2e-4


@pytest.mark.parametrize("n", [1, 0.5])
@pytest.mark.parametrize("wall", [rf.Velocity(0), rf.Slip(0), rf.Slip(3)])
@pytest.mark.parametrize("blocks", [ring(16, 2, 0.4), shell(3, 1)], ids=["ring", "shell"])
def test_a_heavy_fluid_rests_in_a_round_vessel(solve, blocks, wall, n):
    mesh = straight(blocks)
    weight = 1e4 * np.arange(1, mesh.dimension + 1)
    solution = solve(mesh, {"default": wall}, n, force=weight)
    assert solution.summary()["rms_speed"] < 1e-8
    excess = solution.pressure(mesh.cell_centres) - mesh.cell_centres @ weight
    assert np.ptp(excess) < 1e-5


@pytest.mark.parametrize("simplices", [False, True])
def test_navier_slip_in_an_extruded_pipe(solve, total, simplices):
    ends = {"in": rf.Pressure(2, "x < 1e-9"), "out": rf.Pressure(0, "x > 1 - 1e-9")}
    solution = solve(straight(pipe(8, 1), simplices=simplices), ends | {"default": rf.Slip(0.1)})
    # The 32 sides cut off 0.6 % of the section, and the flow goes as its square.
    assert total(solution, "out", "flow_rate") == pytest.approx(10.25 * np.pi, rel=0.013)
    assert not any("add a drag" in note for note in solution.warnings)


def test_fluid_turns_freely_in_an_extruded_pipe(solve):
    boundaries = {"end": rf.Velocity([0, "-z", "y"], "x < 1e-9"), "default": rf.Slip(0)}
    solution = solve(straight(pipe(4, 2)), boundaries)
    np.testing.assert_allclose(solution.velocity([0.9, 0.8, 0]), [0, 0, 0.8], atol=1e-8)


def test_facets_on_a_sphere_add_the_drag_that_the_note_gives(solve, total):
    inner = rf.Velocity(["-y", "x", 0], "x^2 + y^2 + z^2 < 1.5")
    solution = solve(straight(shell(4, 2)), {"inner": inner, "default": rf.Slip(0)})
    length = float(solution.warnings[0].split("slip length of about ")[1].split(";")[0])
    # Between spheres of radii 1 and 2, with a slip length b on the outer one.
    torque = 8 * np.pi / (1 - 1 / 8 + 3 * length / 16)
    assert torque / 3 < -total(solution, "inner", "torque")[2] < 3 * torque


def test_a_tilted_box_with_six_digits_is_still_flat(solve):
    turn = np.linalg.qr(np.random.default_rng(5).normal(size=(3, 3)))[0]
    sides = {
        name: lambda p, end=end: abs(p @ turn[:, 0] - end) < 1e-5
        for name, end in (("in", 0), ("out", 1))
    }
    mesh = straight([((4, 4, 4), lambda *unit: np.round(turn @ np.array(unit), 6))], sides, True)
    outlet = {"out": rf.Pressure(0), "default": rf.Slip(0)}
    solution = solve(mesh, {"in": rf.FlowRate(1)} | outlet)
    np.testing.assert_allclose(solution.velocity(mesh.cell_centres) - turn[:, 0], 0, atol=1e-4)
    assert solution.warnings == []
    with pytest.raises(rf.InputError, match="rigid translation"):
        solve(mesh, {"in": rf.Pressure(1)} | outlet)


@pytest.mark.parametrize("wall", [rf.Velocity(0), rf.Slip(0)])
def test_a_stratified_fluid_rests_if_the_degree_holds_its_pressure(solve, wall):
    mesh = rf.box("hexagon", [5, 5], distort=0.05)
    solution = solve(mesh, {"default": wall}, force=[0, "-1e6*(2 - y)"])
    assert solution.summary()["rms_speed"] < 1e-8
    assert solution.pressure([0.5, 0]) - solution.pressure([0.2, 1]) == pytest.approx(1.5e6)
