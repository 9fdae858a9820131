"""Each kind of condition, and the totals over sides, on curved cells."""

import re

import numpy as np
import pytest

import rheoforge as rf
from benchmarks.validation import solids
from benchmarks.validation.meshes import curved, pipe, ring, second_order, shell, straight

SOLIDS = ("tet", "prism", "hex", "pyramid")
NEWTONIAN = rf.laws["newtonian"](mu=1)
BINGHAM = rf.Law(viscosity="mu + tau_y/gdot")
INNER, BALL = "x^2 + y^2 < 1.5", "x^2 + y^2 + z^2 < 2"


def layer(inner, outer, counts, angle=2 * np.pi):
    def place(s, t):
        radius = inner + t * (outer - inner)
        return radius * np.cos(angle * s), radius * np.sin(angle * s)

    return counts, place


def wobbly(dimension, n):
    """The unit square or cube, bent everywhere in a way that repeats along x."""

    def place(*unit):
        waves = [np.sin(2 * np.pi * unit[0] + 1) * np.cos(2 * unit[1]), np.sin(2 * unit[-1])]
        return [unit[0] + 0.1 * waves[1], unit[1] + 0.05 * waves[0], *unit[2:]]

    return [((n,) * dimension, place)]


@pytest.mark.parametrize("stabilization", ["coupled", "face"])
@pytest.mark.parametrize("kind", ["triangle", "quad"])
def test_a_polynomial_flow_converges_at_full_order(solve, kind, stabilization):
    exact, boundaries = rf.Exact(["x^2 + y", "-2*x*y"], "x - y"), {"default": rf.Velocity("exact")}
    coarse, fine = (
        solve(mesh, boundaries, exact=exact, stabilization=stabilization).summary()["errors"]
        for mesh in (curved(wobbly(2, n), kind, 3) for n in (8, 16))
    )
    assert coarse["velocity_l2"] / fine["velocity_l2"] > 2**3.7
    assert coarse["pressure_l2"] / fine["pressure_l2"] > 2**2.7


@pytest.mark.parametrize("kind", SOLIDS)
def test_a_sphere_turns_in_a_sphere_with_friction(solve, total, kind):
    boundaries = {
        "rotor": rf.Slip(4, BALL, wall_velocity=["-y", "x", 0]),
        "cup": rf.Slip(1, f"~({BALL})"),
    }
    solution = solve(curved(shell(3, 2), kind), boundaries)
    torque = 8 * np.pi / (1 - 1 / 8 + 3 / 4 + 3 / 16)  # the fluid and both walls resist in series
    for side, sign in (("rotor", -1), ("cup", 1)):
        np.testing.assert_allclose(
            total(solution, side, "torque") / torque, [0, 0, sign], atol=0.02
        )
    assert solution.warnings == []


@pytest.mark.parametrize("kind", ["tet", "hex"])
def test_navier_slip_in_a_pipe_under_a_high_pressure(solve, total, kind):
    ends = {"in": rf.Pressure(1e4 + 2, "x < 1e-9"), "out": rf.Pressure(1e4, "x > 1 - 1e-9")}
    mesh = curved(pipe(3, 2), kind)
    solution = solve(mesh, ends | {"default": rf.Slip(0.1)})
    assert total(solution, "out", "flow_rate") == pytest.approx(10.25 * np.pi, rel=1e-3)
    assert total(solution, "default", "pressure") == pytest.approx(1e4 + 1, abs=1e-2)
    faces, shear = solution.wall_stress()
    wall = abs(mesh.face_normals[faces, 0]) < 0.5
    np.testing.assert_allclose(shear[wall] - [1, 0, 0], 0, atol=0.02)
    assert abs(solution.face_flow_rates()[faces[wall]]).max() < 1e-12


def test_the_shear_on_a_round_wall_leaves_out_the_pressure(solve):
    boundaries = {"inner": rf.Velocity(["-y", "x"], INNER), "default": rf.Velocity(0)}
    mesh = second_order(ring(32, 4, 0.3))
    faces, shear = solve(mesh, boundaries, force=[0, -1e4]).wall_stress()
    x, y = mesh.face_centres[faces].T
    expected = np.where(np.hypot(x, y) < 1.5, -8 / 3, 1 / 3)[:, None] * np.column_stack([-y, x])
    np.testing.assert_allclose(shear, expected, atol=5e-3)


@pytest.mark.parametrize("inlet", ["pressure", "flow_rate"])
@pytest.mark.parametrize("space", ["plane", "axisymmetric", "solid"])
def test_radial_flow_between_round_open_ends(solve, total, space, inlet):
    """The pressure is constant, so the viscous normal stress alone takes up the drop."""
    if space == "solid":
        mesh, inner = curved(shell(3, 2), "prism"), BALL
    elif space == "plane":
        mesh, inner = second_order(ring(24, 4, 0.3)), INNER
    else:
        mesh, inner = second_order([layer(1, 2, (12, 4), np.pi)], axisymmetric=True), INNER
    flow, drop = (2 * np.pi, 1.5) if space == "plane" else (4 * np.pi, 3.5)
    source = rf.FlowRate(flow, inner) if inlet == "flow_rate" else rf.Pressure(100 + drop, inner)
    solution = solve(mesh, {"source": source, "default": rf.Pressure(100)})
    tolerance = 2e-2 if space == "solid" else 1e-3
    assert total(solution, "default", "flow_rate") == pytest.approx(flow, rel=tolerance)
    assert total(solution, "source", "pressure") - 100 == pytest.approx(drop, rel=tolerance)


@pytest.mark.parametrize("kind", ["triangle", "quad"])
def test_two_fluids_meet_on_a_circle(total, kind):
    mesh = curved([layer(1, 1.5, (16, 2)), layer(1.5, 2, (16, 2))], kind)
    boundaries = {"inner": rf.Velocity(["-y", "x"], INNER), "default": rf.Velocity(0)}
    regions = {list(mesh.regions)[1]: rf.laws["newtonian"](mu=0.01)}
    solution = rf.Problem(mesh, NEWTONIAN, boundaries, regions=regions).solve()
    torque = 4 * np.pi / (1 - 1 / 1.5**2 + 100 * (1 / 1.5**2 - 1 / 4))
    assert -total(solution, "inner", "torque") == pytest.approx(torque, rel=1e-3)


def test_two_fluids_meet_on_a_sphere(total):
    def grown(place, start):
        return lambda s, t, r: place(s, t, start + r / 2)

    blocks = [(counts, grown(place, start)) for start in (0, 0.5) for counts, place in shell(3, 1)]
    mesh = curved(blocks, "tet")
    boundaries = {"inner": rf.Velocity(["-y", "x", 0], BALL), "default": rf.Velocity(0)}
    regions = dict.fromkeys(list(mesh.regions)[6:], rf.laws["newtonian"](mu=0.01))
    solution = rf.Problem(mesh, NEWTONIAN, boundaries, 1, regions=regions).solve()
    torque = 8 * np.pi / (1 - 2**-1.5 + 100 * (2**-1.5 - 1 / 8))
    assert -total(solution, "inner", "torque")[2] == pytest.approx(torque, rel=1e-2)


@pytest.mark.parametrize(
    ("kind", "cells"), [("triangle", (8, 16)), ("hex", (4, 6)), ("tet", (4, 6))]
)
def test_curved_periodic_sides_keep_full_order(solve, kind, cells):
    dimension = 2 if kind == "triangle" else 3
    velocity = ["sin(2*pi*x)*cos(y)", "-2*pi*cos(2*pi*x)*sin(y)", "sin(2*pi*x)"][:dimension]
    along = f"x - 0.1*sin(2*{'xyz'[dimension - 1]})"
    errors = []
    for n in cells:
        ends = {"a": rf.Periodic("b", f"{along} < 0.01"), "b": rf.Periodic("a", f"{along} > 0.99")}
        mesh, exact = curved(wobbly(dimension, n), kind, 5 - dimension), rf.Exact(velocity, "y")
        solution = solve(mesh, ends | {"default": rf.Velocity("exact")}, exact=exact)
        errors.append(solution.summary()["errors"]["velocity_l2"])
    assert errors[0] / errors[1] > (cells[1] / cells[0]) ** (4 - dimension + 1.7)


@pytest.mark.parametrize("wall", solids.WALLS)
def test_an_axisymmetric_mantle(wall):
    mesh = curved([layer(1.22, 2.22, (25, 9), np.pi)], "quad", 3, axisymmetric=True)
    assert [str(figure) for figure in solids.mantle(mesh, wall) if not figure.passes] == []


@pytest.mark.parametrize("wall", [rf.Velocity(0), rf.Slip(0), rf.Slip(3)])
@pytest.mark.parametrize("kind", ["triangle", "tet", "hex"])
def test_a_heavy_fluid_rests_on_curved_walls_and_weighs_on_them(solve, total, kind, wall):
    mesh = curved(ring(16, 2, 0.4) if kind == "triangle" else shell(3, 1), kind)
    weight = 1e4 * np.arange(1, mesh.dimension + 1)
    solution = solve(mesh, {"default": wall}, force=weight)
    assert solution.summary()["rms_speed"] < 1e-8
    volume = 3 * np.pi if kind == "triangle" else 28 * np.pi / 3
    np.testing.assert_allclose(total(solution, "default", "force"), volume * weight, rtol=2e-3)


@pytest.mark.parametrize("kind", ["tet", "hex"])
@pytest.mark.parametrize(
    ("blocks", "stretch", "axes"),
    [
        (shell(3, 1), [1, 1, 1], [2, 1, 0]),
        (shell(3, 1), [1, 1, 1.1], [2]),
        (shell(3, 1), [1, 1.1, 1.2], []),
        (pipe(3, 1), [1, 1, 1], [0]),
        (pipe(3, 1), [1, 1, 1.05], []),
    ],
)
def test_only_a_round_wall_leaves_a_rotation(solve, kind, blocks, stretch, axes):
    scale = np.array(stretch)[:, None]
    blocks = [(counts, lambda *s, place=place: scale * place(*s)) for counts, place in blocks]
    notes = " ".join(solve(curved(blocks, kind), {"default": rf.Slip(0)}).warnings)
    named = [axis.split(", ") for axis in re.findall(r"rotation about \((.*?)\)", notes)]
    np.testing.assert_allclose(np.array(named, float).reshape(-1, 3), np.eye(3)[axes], atol=0.03)


def test_a_torque_on_a_free_sphere_is_refused(solve):
    with pytest.raises(rf.InputError, match="rigid rotation about"):
        solve(curved(shell(3, 1), "tet"), {"default": rf.Slip(0)}, force=["-y", "x", 0])


def test_only_facets_are_warned_of(solve):
    boundaries = {"inner": rf.Velocity(["-y", "x", 0], BALL), "default": rf.Slip(0)}
    notes = " ".join(solve(straight(shell(3, 1), simplices=True), boundaries).warnings)
    assert "add a drag" in notes
    assert "smooth" in notes
    notes = " ".join(solve(curved(shell(3, 1), "tet"), boundaries).warnings)
    assert "flat" not in notes and "too coarse" in notes  # it has one cell across the gap


@pytest.mark.parametrize("yield_stress", [1e5, 1e7])
def test_a_plug_slides_in_a_round_pipe(yield_stress):
    pytest.importorskip("gmsh")
    figures = solids.plug(solids.drawn(solids.PIPE, 1.4, scale=1e-3), "", yield_stress)
    assert [str(figure) for figure in figures if not figure.passes] == []


def test_a_slight_taper_is_not_taken_for_a_plug(total):
    """Drawing a paste out needs sqrt(3) tau_y times the logarithm of the ratio of the sections."""
    pytest.importorskip("gmsh")
    mesh = solids.drawn("Cone(1) = {0, 0, 0, 8, 0, 0, 2.05, 2};", 1.2)
    boundaries = {**solids.ends(8, 0), "default": rf.Slip("speed^-0.99")}
    boundaries["inlet"] = rf.FlowRate(4 * np.pi, "x < 1e-9")
    solution = rf.Problem(mesh, BINGHAM(mu=20, tau_y=10), boundaries, 1).solve()
    rate = np.sqrt(3) * 2 * np.log(2.05 / 2) / 8
    drop = 2 * 8 / 2.025 + (10 + 20 * rate) * 8 * rate
    assert total(solution, "inlet", "pressure") == pytest.approx(drop, rel=0.01)
    assert solution.summary()["yielded_fraction"] > 0.95
    assert any("whose normals err by about" in note for note in solution.warnings)


@pytest.mark.parametrize("wall", solids.WALLS)
def test_a_flow_in_a_shell_has_full_order(wall):
    meshes = [curved(shell(n, n // 2), "hex") for n in (4, 6)]
    assert solids.shell_order("hex", meshes, wall, 1).passes


def test_a_fluid_that_yields_on_a_curved_wall_keeps_its_plug_rigid(total):
    """The stress is r^-2, so that the fluid yields out to r = 1.5, and slips on the rotor."""
    rate = (1 - 1 / 1.5**2) / 2 - np.log(1.5) / 1.5**2 + 1 / 4
    rotor = rf.Slip(4, INNER, wall_velocity=[f"-{rate}*y", f"{rate}*x"])
    mesh = second_order([layer(1, 2, (16, 4))])
    boundaries = {"rotor": rotor, "default": rf.Velocity(0)}
    solution = rf.Problem(mesh, BINGHAM(mu=1, tau_y=1 / 1.5**2), boundaries).solve()
    assert -total(solution, "rotor", "torque") == pytest.approx(2 * np.pi, rel=1e-3)
    assert solution.summary()["yielded_fraction"] == pytest.approx(1.25 / 3, abs=0.02)
    assert abs(solution.velocity([1.8, 0.1])).max() < 1e-5 * rate
