"""How conditions find their faces, and what is said when they cannot."""

import re
from pathlib import Path

import numpy as np
import pytest
import sympy as sp

import rheoforge as rf
from benchmarks.validation.meshes import straight

WALLS = {"default": rf.Velocity(0)}
LID = rf.Velocity([1, 0])


@pytest.mark.parametrize(
    ("boundaries", "message"),
    [
        ({"tpo": LID}, "boundary.tpo: the mesh has no side 'tpo'; did you mean 'top'"),
        ({"a": rf.Slip(0, "x > 9")}, "boundary.a.where: it holds at the centre of no boundary"),
        ({"a": rf.Slip(0, "x + 1")}, "boundary.a.where: expected a condition such as"),
        ({"a": rf.Slip(0, "x > w")}, "boundary.a.where: "),
        ({"a": rf.Slip(0, "speed > 1")}, "boundary.a.where: "),
        ({"a": rf.Slip(0, 3)}, "boundary.a.where: expected a condition, or a function"),
        ({"a": rf.Slip(0, lambda p: p[:, 0])}, "a function with a truth value for each centre"),
        (
            {"a": rf.Slip(0, "x < 1"), "b": rf.Slip(1, "y < 0.5")},
            "boundary.b: it shares faces with boundary.a, which has a different condition",
        ),
        ({"a": rf.FlowRate(1, "x < 1"), "b": rf.FlowRate(1, "y < 0.5")}, "it shares faces"),
        (
            {"left": rf.FlowRate(1), "a": rf.Slip(0, "x < 1")},
            "boundary.left: other conditions cover all its 4 faces",
        ),
        (
            {"a": rf.Slip(0, "x < 9"), "default": rf.FlowRate(1)},
            "boundary.default: other conditions cover every face",
        ),
        ({"left": rf.Periodic("rihgt")}, "periodic: there is no side 'rihgt'; did you mean"),
        ({"left": rf.Periodic("left")}, "boundary.left.periodic: a side cannot be paired with it"),
        ({"left": rf.Periodic("top")}, "boundary.left.periodic: the sides do not match"),
        (
            {"left": rf.Periodic("right"), "a": rf.Slip(0, "(x > 1.9) & (y > 0.5)")},
            "the sides do not match: one has 4 faces and the other 2",
        ),
        ({"left": rf.Periodic("right"), "right": LID}, "'right' is paired here, so it takes no"),
        ({"right": LID, "left": rf.Periodic("right")}, "'right' is paired here, so it takes no"),
        ({"left": rf.Periodic("right", offset=[2, 1])}, "left.offset: the sides lie (2, 0) apart"),
        (
            {"left": rf.Periodic("right"), "right": rf.Periodic("left", offset=[-2, 1])},
            "right.offset: the sides lie (-2, 0) apart",
        ),
        ({"default": rf.Slip(0, "x < 1")}, "boundary.default: it covers what is left"),
        ({"default": rf.Periodic("left")}, "boundary.default: it covers what is left"),
        ({"left": rf.FlowRate("y")}, "boundary.left.flow_rate: expected one number"),
        ({"left": rf.FlowRate([1, 0])}, "boundary.left.flow_rate: "),
        ({"left": rf.FlowRate(float("nan"))}, "boundary.left.flow_rate: "),
        ({"left": rf.FlowRate("exact")}, 'left.flow_rate: "exact" serves only a velocity'),
        ({"left": rf.Pressure("speed")}, "boundary.left.pressure: "),
        ({"left": rf.Pressure("P0")}, "boundary.left.pressure: "),
        ({"top": rf.Slip("C*speed")}, "boundary.top.slip: "),
        ({"top": rf.Velocity("exact")}, 'boundary.top.velocity: "exact" needs an exact solution'),
        ({"top": rf.Velocity([1, 0, 0])}, "top.velocity: expected 2 components, as the mesh is 2D"),
        ({"top": rf.Velocity(1)}, "top.velocity: expected a list of 2 components, or 0"),
        ({"top": rf.Traction(False)}, "top.traction: expected a list of 2 components, or 0"),
        ({"top": rf.Velocity(["1/(y - 1)", 0])}, "top.velocity: the value is not a finite"),
        ({"top": rf.Velocity(lambda p: p[:, 0])}, "top.velocity: the function must give an array"),
        ({"top": rf.Velocity(lambda p: [p[:3, 0], 0])}, "the function must give an array"),
        ({"top": rf.Velocity(lambda p: [p[:, 0], 0, 0])}, "the function must give an array"),
        ({"top": rf.Velocity(lambda p: p * np.nan)}, "top.velocity: the value is not a finite"),
    ],
)
def test_bad_conditions_are_named(solve, channel, boundaries, message):
    with pytest.raises(rf.InputError, match=re.escape(message)):
        solve(channel, WALLS | boundaries)


def test_uncovered_faces_are_named_or_placed(solve, channel):
    with pytest.raises(rf.InputError, match="14 faces have no condition, on 'left', 'right', 'bot"):
        solve(channel, {"top": LID})
    with pytest.raises(rf.InputError, match=r"4 faces have no condition, the first at \("):
        solve(straight([((1, 1), lambda *unit: unit)]), {})


def test_a_group_inside_the_mesh_takes_no_condition(solve):
    points = [[0, 0], [1, 0], [1, 1], [0, 1]]
    mesh = rf.Mesh.from_arrays(points, [[0, 1, 2], [0, 2, 3]], {"seam": [[0, 2]]})
    with pytest.raises(rf.InputError, match="boundary.seam: this group lies inside the mesh"):
        solve(mesh, {"seam": LID} | WALLS)


def test_the_axis_takes_no_condition_but_symmetry(solve, total):
    mesh = rf.box("quad", [2, 2], axisymmetric=True)
    ends = {"left": rf.Pressure(8), "right": rf.Pressure(0), "top": rf.Velocity(0)}
    for axis in ({}, {"bottom": rf.Slip(0)}, WALLS):
        assert total(solve(mesh, ends | axis), "right", "flow_rate") == pytest.approx(np.pi)
    with pytest.raises(rf.InputError, match="boundary.bottom.velocity: this side is the axis"):
        solve(mesh, ends | {"bottom": rf.Velocity(0)})
    hollow = rf.box("quad", [2, 2], [[0, 1], [1, 2]], axisymmetric=True)
    with pytest.raises(rf.InputError, match="periodic only along its axis"):
        solve(hollow, {"top": rf.Periodic("bottom")} | WALLS)


@pytest.mark.parametrize(
    "lid",
    [
        {"top": rf.Velocity(["x", 0])},
        {"top": rf.Velocity(sp.Matrix([rf.x, 0]))},
        {"top": rf.Velocity(lambda p: (p[:, 0], 0))},
        {"top": rf.Velocity(lambda p: p * [1, 0])},
        {"top": rf.Velocity(0), "lid": rf.Velocity(["x", 0], "y > mu - 0.01")},
        {"lid": rf.Velocity(["x", 0], rf.y > 0.99)},
        {"lid": rf.Velocity(["x", 0], lambda p: p[:, 1] > 0.99)},
        {"a": rf.Velocity(["x", 0], "y > 0.99"), "b": rf.Velocity(("x", 0), "y > 0.98")},
    ],
)
def test_ways_to_say_the_same(solve, total, channel, lid):
    solution, plain = (solve(channel, own | WALLS) for own in (lid, {"top": rf.Velocity(["x", 0])}))
    assert solution.velocity([1, 0.95])[0] > 0.6
    for name in lid:
        np.testing.assert_allclose(total(solution, name, "force"), total(plain, "top", "force"))


def test_a_side_whose_where_picks_other_faces_is_remarked_on(solve, channel):
    solution = solve(channel, {"top": rf.Velocity([1, 0], "y < 0.01")} | WALLS)
    assert "the totals under this name are those of the mesh's own side" in solution.warnings[0]


def test_exact_tractions(solve, channel):
    exact = rf.Exact(["x^2 + y^2", "-2*x*y"], "x - 3*y")
    boundaries = {"left": rf.Velocity("exact"), "default": rf.Traction("exact")}
    errors = solve(channel, boundaries, exact=exact).summary()["errors"]
    assert max(errors["velocity_l2"], errors["pressure_l2"]) < 1e-8


def test_totals_of_a_channel(solve, channel):
    solution = solve(channel, {"left": rf.Pressure(25), "right": rf.Pressure(1)} | WALLS)
    sides = solution.summary()["boundaries"]
    # The wall's shear stress is 6, and the pressure is 25 - 12 x.
    expected = {
        "left": (1, -1, [-25, 0], 12.5, 25),
        "top": (2, 0, [12, 26], 18 - 12, 13),
        "bottom": (2, 0, [12, -26], -18, 13),
    }
    for name, values in expected.items():
        found = [sides[name][key] for key in ("measure", "flow_rate", "force", "torque")]
        found.append(sides[name]["mean_pressure"])
        np.testing.assert_allclose(np.hstack(found), np.hstack(values), atol=1e-8)
    faces, shear = solution.wall_stress()
    np.testing.assert_allclose(
        shear[np.isin(faces, channel.boundaries["top"])] - [6, 0], 0, atol=1e-8
    )


def test_the_manual_page_runs(capsys):
    page = (Path(__file__).parents[4] / "docs/guide/boundaries.md").read_text(encoding="utf-8")
    exec(re.findall(r"(?s)```python\n(.*?)```", page)[0], {})
    # A wall stress t gives a mean speed of t^2 / 5 by shear and t^2 / 9 by slip.
    stress = (np.pi * (1 / 5 + 1 / 9)) ** -0.5
    assert float(capsys.readouterr().out) == pytest.approx(8 * stress, rel=1e-6)


def test_a_function_of_points_may_give_what_the_key_takes():
    sides = {
        "left": rf.FlowRate(lambda points: np.full(len(points), 2.0)),
        "right": rf.Pressure(lambda _: 0),
        "default": rf.Velocity(lambda _: 0),
    }
    summary = rf.Problem(rf.box("quad", [2, 2]), rf.Law(viscosity=1), sides).solve().summary()
    assert summary["boundaries"]["left"]["mean_pressure"] == pytest.approx(24)
