"""The error estimate of every run, beside the true error of flows with closed forms."""

import meshio
import numpy as np
import pytest
from scipy.integrate import quad

import rheoforge as rf

ENDS = {"left": rf.Pressure(2), "right": rf.Pressure(0), "default": rf.Velocity(0)}


def slit(mesh, fluid, degree=2):
    """Flow between y = 0 and 1 under the gradient 2, so that the wall stress is 1."""
    return rf.Problem(mesh, fluid, ENDS, degree).solve()


def dissipation(rate):
    """The slit's dissipation, given the shear rate as a function of the stress."""
    return quad(lambda stress: stress * rate(stress), 0, 1, points=[0.3, 0.6])[0]


def assert_close(solution, exact):
    summary = solution.summary()
    error = abs(summary["dissipation"] / exact - 1)
    assert error > 1e-9
    assert error / 3 <= summary["estimate"]["relative"] <= 10 * error


@pytest.mark.parametrize("seed", range(12))
def test_a_power_law_in_a_slit(seed):
    draw = np.random.default_rng(seed)
    n, degree = draw.choice([0.27, 0.35, 0.6, 1.6]), int(draw.integers(1, 3))
    mesh = rf.box(["quad", "triangle"][seed % 2], [2, int(draw.choice([1, 3, 8]))])
    assert_close(slit(mesh, rf.laws["power-law"](K=1, n=n), degree), n / (2 * n + 1))


@pytest.mark.parametrize(("cells", "degree"), [(3, 2), (9, 1), (9, 2), (17, 2)])
def test_the_edge_of_a_plug_between_the_quadrature_points(cells, degree):
    solution = slit(
        rf.box("quad", [1, cells]), rf.Law(shear_stress="tau_y + mu*gdot")(mu=1, tau_y=0.3), degree
    )
    assert_close(solution, dissipation(lambda stress: max(stress - 0.3, 0)))


@pytest.mark.parametrize("waves", [9, 40])
def test_a_force_that_the_cells_do_not_resolve(waves):
    sides = {"left": rf.Periodic("right"), "default": rf.Velocity(0)}
    force = [f"sin({waves}*pi*y)", 0]
    problem = rf.Problem(rf.box("quad", [1, 4]), rf.laws["newtonian"](mu=1), sides, force=force)
    summary = problem.solve().summary()
    error = abs(summary["dissipation"] - 0.5 / (waves * np.pi) ** 2)
    assert summary["estimate"]["relative"] * summary["dissipation"] > error / 3


def test_one_cell_across_a_gap_draws_a_warning_that_says_where_and_what_to_do(tmp_path):
    solution = slit(rf.box("triangle", [2, 1]), rf.laws["power-law"](K=1, n=0.35), 1)
    (warning,) = solution.warnings
    assert "too coarse" in warning and "accuracy" in warning and " near (" in warning
    cells, centres = np.arange(4), solution.mesh.cell_centres
    shares = solution.sample(cells, centres, "error")["error"]
    assert shares.sum() == pytest.approx(1) and shares.min() >= 0
    assert solution.summary()["estimate"]["at"] == centres[shares.argmax()].tolist()
    solution.save(tmp_path / "slit.npz")
    rf.load(tmp_path / "slit.npz").write(tmp_path / "slit.vtu")
    assert set(meshio.read(tmp_path / "slit.vtu").point_data["error"]) == set(shares)


@pytest.mark.parametrize(
    ("sides", "force"),
    [
        (ENDS, None),
        ({"default": rf.Velocity(0)}, [0, "-1 - y"]),
        ({"default": rf.Velocity(["-y", "x"])}, None),
    ],
    ids=["Poiseuille", "at rest", "rigid"],
)
def test_an_exact_answer_has_no_error(sides, force):
    problem = rf.Problem(rf.box("triangle", [2, 2]), rf.laws["newtonian"](mu=1), sides, force=force)
    solution = problem.solve()
    assert solution.summary()["estimate"]["relative"] < 1e-12 and not solution.warnings


def test_a_solve_that_stopped_short_claims_no_estimate():
    with pytest.raises(rf.NotConverged) as stop:
        fluid = rf.laws["power-law"](K=1, n=0.3)
        rf.Problem(rf.box("quad", [4, 4]), fluid, ENDS, max_iterations=2).solve()
    assert "estimate" not in stop.value.solution.summary()
    with pytest.raises(rf.InputError, match="no estimate"):
        stop.value.solution.sample([0], [[0.1, 0.1]], "error")


@pytest.mark.parametrize(("sides", "is_wrong"), [(rf.Velocity(0), True), (rf.Slip(0), False)])
def test_a_false_velocity_across_thin_cells_draws_a_warning(sides, is_wrong):
    """The layer at a side wall is 100 times thinner than the cells are wide."""
    mesh = rf.box("tet", [3, 2, 2], [[0, 100], [0, 100], [0, 1]])
    ends = ENDS | {"left": rf.FlowRate(100), "front": sides, "back": sides}
    solution = rf.Problem(mesh, rf.laws["newtonian"](mu=1), ends, 1).solve()
    assert (solution.summary()["rms_speed"] != pytest.approx(1.2**0.5, rel=0.05)) == is_wrong
    assert any("too thin" in warning for warning in solution.warnings) == is_wrong


@pytest.mark.parametrize("width", [30, 1000])
def test_thin_hexahedra_do_not_bend(width):
    mesh = rf.box("hex", [3, 2, 2], [[0, width], [0, width], [0, 1]])
    ends = ENDS | {"left": rf.FlowRate(width)}
    solution = rf.Problem(mesh, rf.laws["newtonian"](mu=1), ends).solve()
    assert solution.summary()["rms_speed"] == pytest.approx(1.2**0.5, rel=0.04)
    assert abs(solution.velocity([0.1 * width, 0.1 * width, 0.3])[2]) < 0.05
