"""Rigid motions that the boundaries leave free, and periodic sides."""

import numpy as np
import pytest

import rheoforge as rf
from benchmarks.validation.meshes import pipe, ring, second_order, shell, straight

FREE, SLIDING = {"default": rf.Traction(0)}, {"default": rf.Slip(0)}


def free_motions(solution):
    notes = [note for note in solution.warnings if "rigid motion free" in note]
    return notes[0].split("free (a ")[1].split("); ")[0].split(", a ") if notes else []


@pytest.mark.parametrize("n", [1, 0.5])
def test_a_floating_bar_stretches_about_its_middle(solve, channel, n):
    ends = {"left": rf.Traction([-1, 0]), "right": rf.Traction([1, 0])}
    solution = solve(channel, ends | FREE, n)
    rate = 0.5 ** (1 / n) / 2
    expected = rate * (channel.cell_centres - [1, 0.5]) * [1, -1]
    np.testing.assert_allclose(solution.velocity(channel.cell_centres), expected, atol=1e-8)
    translations = ["translation along (1, 0)", "translation along (0, 1)"]
    assert free_motions(solution) == [*translations, "rotation"]


def test_a_floating_block_has_six_motions(solve):
    ends = {"bottom": rf.Traction([0, 0, -3]), "top": rf.Traction([0, 0, 3])}
    solution = solve(rf.box("tet", [2, 2, 2]), ends | FREE)
    np.testing.assert_allclose(solution.velocity([1, 1, 1]), [-0.25, -0.25, 0.5], atol=1e-8)
    assert len(free_motions(solution)) == 6


def test_an_axisymmetric_bar_can_only_slide(solve):
    ends = {"left": rf.Traction([-3, 0]), "right": rf.Traction([3, 0])}
    solution = solve(rf.box("quad", [2, 2], axisymmetric=True), ends | FREE)
    np.testing.assert_allclose(solution.velocity([1, 1]), [0.5, -0.5], atol=1e-8)
    assert free_motions(solution) == ["translation along (1, 0)"]


@pytest.mark.parametrize(
    ("boundaries", "force", "motion"),
    [
        (FREE, [0, -1], r"translation along \(0, 1\)"),
        ({"left": rf.Traction([0, -1]), "right": rf.Traction([0, 1])} | FREE, None, "rotation"),
        ({"left": rf.Pressure(1e7 + 1), "right": rf.Pressure(1e7)} | SLIDING, None, "translation"),
        ({"left": rf.Periodic("right")} | SLIDING, [1e-5, -1], r"translation along \(1, 0\)"),
    ],
)
def test_unbalanced_loads_are_refused(solve, channel, boundaries, force, motion):
    with pytest.raises(rf.InputError, match=f"nothing holds the fluid against a rigid {motion}"):
        solve(channel, boundaries, force=force)


def test_a_slight_imbalance_is_stated(solve, channel):
    ends = {"left": rf.Traction([-1, 0]), "right": rf.Traction([1.0001, 0])}
    assert "of the loads, which drives it, is ignored" in solve(channel, ends | FREE).warnings[0]


def test_each_part_has_its_own_motions(solve, two_channels):
    boundaries = {"in a": rf.Velocity([1, 0]), "in b": rf.Traction([-4, 0])}
    solution = solve(two_channels, boundaries | {"out b": rf.Traction([4, 0])} | FREE)
    np.testing.assert_allclose(solution.velocity([[2, 1], [2, 4]]), [[1, 0], [1, -1]], atol=1e-8)


@pytest.mark.parametrize("edges", [12, 24, 48])
@pytest.mark.parametrize("build", [straight, second_order])
def test_a_round_wall_of_unequal_edges_leaves_a_rotation(solve, build, edges):
    mesh = build(ring(edges, 2, 0.3))
    solution = solve(mesh, SLIDING, force=["x*y", 0])
    assert free_motions(solution) == ["rotation"]
    spin = np.einsum(
        "nc,nc->n", solution.velocity(mesh.cell_centres), mesh.cell_centres[:, ::-1] * [-1, 1]
    )
    assert abs(spin @ mesh.cell_measures) < 0.05 * abs(spin) @ mesh.cell_measures
    with pytest.raises(rf.InputError, match="rigid rotation"):
        solve(mesh, SLIDING, force=["-y", "x"])


@pytest.mark.parametrize("build", [straight, second_order])
def test_an_oval_wall_leaves_none(solve, build):
    ((counts, place),) = ring(24, 2)
    oval = build([(counts, lambda s, t: np.array(place(s, t)) * [[1.02], [1]])])
    assert free_motions(solve(oval, SLIDING, force=["-y", "x"])) == []


def test_a_small_bump_holds_a_long_wall(solve):
    def place(s, t):
        x = 200 * s
        return x, t + (1 - t) * 0.05 * np.exp(-((x - 100) ** 2))

    ends = {"a": rf.Periodic("b", "x < 1e-9"), "b": rf.Periodic("a", "x > 200 - 1e-9")}
    assert free_motions(solve(straight([((800, 1), place)]), ends | SLIDING, force=[1, 0])) == []


def test_round_vessels_in_3d(solve):
    can = solve(straight(pipe(4, 1)), SLIDING)
    assert free_motions(can) == ["rotation about (1, 0, 0)"]
    ball = solve(straight(shell(6, 1)), SLIDING)
    assert [name.split()[0] for name in free_motions(ball)] == ["rotation"] * 3


@pytest.mark.parametrize("kind", ["triangle", "hexagon"])
def test_two_periods_keep_full_order(solve, kind):
    velocity = ["sin(2*pi*x + 1)*cos(2*pi*y)", "-cos(2*pi*x + 1)*sin(2*pi*y) + sin(2*pi*x)"]
    exact = rf.Exact(velocity, "sin(2*pi*x)")
    boundaries = {"left": rf.Periodic("right"), "top": rf.Periodic("bottom", offset=[0, -1])}
    coarse, fine = (
        solve(rf.box(kind, [n, n], distort=0.05), boundaries, exact=exact).summary()["errors"]
        for n in (8, 16)
    )
    assert coarse["velocity_l2"] / fine["velocity_l2"] > 2**3.7


def test_the_mean_velocity_is_zero_on_an_uneven_periodic_mesh(solve):
    sides = {
        f"{'xy'[axis]}{end}": lambda p, axis=axis, end=end: abs(p[:, axis] - end) < 1e-9
        for axis in (0, 1)
        for end in (0, 1)
    }
    mesh = straight([((2, 12), lambda s, t: (s, t * (1 + t) / 2))], sides)
    boundaries = {"x0": rf.Periodic("x1"), "y0": rf.Periodic("y1")}
    solution = solve(mesh, boundaries, force=["4*pi^2*sin(2*pi*y)", 0])
    y = np.linspace(0, 1, 400, endpoint=False) + 1 / 800
    assert abs(solution.velocity(np.column_stack([0 * y + 0.3, y]))[:, 0].mean()) < 2e-6


@pytest.mark.parametrize("simplices", [False, True])
def test_three_periods_do_not_depend_on_the_numbering(solve, simplices):
    sides = {
        f"{axis}{end}": lambda p, i=i, end=end: abs(p[:, i] - end) < 1e-9
        for i, axis in enumerate("xyz")
        for end in (0, 1)
    }
    plain = straight([((3, 3, 3), lambda *unit: unit)], sides, simplices)
    rng = np.random.default_rng(3)
    new = rng.permutation(len(plain.points))
    loops = np.split(new[plain.face_points], plain.face_start[1:-1])
    cells = [
        [np.roll(loops[face], rng.integers(3)) for face in faces]
        for faces in np.split(plain.cell_faces, plain.cell_start[1:-1])
    ]
    shuffled = rf.Mesh.from_arrays(plain.points[np.argsort(new)], cells[::-1], sides)
    boundaries = {f"{axis}0": rf.Periodic(f"{axis}1") for axis in "xyz"}
    force = [f"4*pi^2*sin(2*pi*{axis} + 1)" for axis in "yzx"]
    points = rng.uniform(size=(20, 3))
    first, second = (solve(m, boundaries, force=force).velocity(points) for m in (plain, shuffled))
    np.testing.assert_allclose(second, first, atol=2e-3)
    np.testing.assert_allclose(first, np.sin(2 * np.pi * points[:, [1, 2, 0]] + 1), atol=0.15)
