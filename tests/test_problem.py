import pickle

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.runtime.native.cache import build_clock
from rheoforge.solution import coefficients_of

LID = {"top": rf.Velocity([1, 0]), "default": rf.Velocity(0)}
POINTS = np.array([[0.3, 0.4], [0.5, 0.85], [0.8, 0.7]])


def power_law(n=0.5, K=2):
    return rf.laws["power-law"](K=K, n=n)


@pytest.fixture(scope="module")
def problem():
    return rf.Problem(rf.box("quad", [12, 12]), power_law(), LID)


@pytest.fixture(scope="module")
def solution(problem):
    return problem.solve()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"degree": 0}, "solver.degree: expected a whole number from 1 to 10 in 2D"),
        ({"degree": 2.0}, "solver.degree"),
        ({"stabilization": "faces"}, "solver.stabilization.*did you mean 'face'"),
        ({"gamma": -1}, "solver.gamma"),
        ({"tolerance": float("nan")}, "solver.tolerance"),
        ({"max_iterations": 0}, "solver.max_iterations"),
        ({"linear": "mumps"}, "solver.linear"),
        ({"mesh": "die.msh"}, "mesh: expected a Mesh"),
        ({"fluid": rf.laws["power-law"]}, "fluid: no value is given for 'K'"),
        ({"boundaries": {"top": 0}}, "boundary.top: expected Velocity"),
        ({"force": [1, 2, 3]}, "fluid.force: expected 2 components"),
        ({"regions": {"core": rf.Region()}}, "no region 'core'"),
        ({"probes": [[2, 0.5]]}, r"output.probes: the point \(2, 0.5\) lies outside"),
        ({"exact": rf.Exact([0, 0], 0), "force": [1, 0]}, "follows from the exact solution"),
    ],
)
def test_bad_arguments_are_named_at_once(problem, change, message):
    with pytest.raises(rf.InputError, match=message):
        problem.replace(**change)


def test_a_problem_cannot_be_changed_behind_its_back(problem):
    with pytest.raises(AttributeError, match="replace"):
        problem.degree = 3


def test_a_viscosity_that_is_negative_in_one_place_is_named(problem):
    with pytest.raises(rf.InputError, match=r"not a positive, finite number in the cell at \(0.0"):
        problem.replace(fluid=rf.Law(viscosity="x - 0.05")).solve()


def test_an_unused_parameter_is_a_warning_unless_a_condition_uses_it(problem):
    fluid = power_law().replace(U=1, spare=2)
    warnings = (
        problem.replace(fluid=fluid, boundaries=LID | {"top": rf.Velocity(["U", 0])})
        .solve()
        .warnings
    )
    assert [own for own in warnings if "used" in own] == [
        "fluid: the parameter 'spare' is not used"
    ]


def test_a_flow_that_reaches_a_falling_part_of_its_curve_is_flagged(problem):
    fluid = rf.Law(viscosity="0.11 + 1/(1 + gdot^2)")()
    gentle = problem.replace(fluid=fluid, boundaries=LID | {"top": rf.Velocity(["0.01", 0])})
    assert "stress falls" not in " ".join(gentle.solve().warnings)
    assert "stress falls between" in " ".join(problem.replace(fluid=fluid).solve().warnings)


def test_the_share_of_the_flow_outside_the_fitted_range_is_reported():
    fluid = rf.laws["newtonian"](mu=1).with_fitted_range(0.25, 0.9)
    ends = {"left": rf.Pressure(2), "right": rf.Pressure(0), "default": rf.Velocity(0)}
    summary = rf.Problem(rf.box("quad", [1, 40]), fluid, ends).solve().summary()
    assert summary["outside_fitted_range"]["fluid"] == pytest.approx({"below": 0.25, "above": 0.1})


def test_fields_take_any_shape_of_points_and_agree_with_each_other(solution):
    grid = np.random.default_rng(0).random((3, 4, 2))
    stress, rate = solution.stress(grid), solution.shear_rate(grid)
    assert (solution.velocity(grid).shape, stress.shape) == ((3, 4, 2), (3, 4, 3, 3))
    assert solution.viscosity(grid) == pytest.approx(2 * rate**-0.5)
    assert np.sqrt((stress**2).sum(axis=(2, 3)) / 2) == pytest.approx(2 * rate**0.5)
    assert solution.pressure([0.3, 0.4]).shape == ()
    with pytest.raises(rf.InputError, match="outside the mesh"):
        solution.velocity([[1.1, 0.5]])


def test_a_point_on_a_vertex_gets_the_mean_of_its_cells(solution):
    around = np.array([0.25, 0.75]) + 1e-8 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    values = solution.pressure(around)
    assert np.ptp(values) > 1e-4
    assert solution.pressure([0.25, 0.75]) == pytest.approx(values.mean(), abs=1e-6)


def test_the_lid_does_the_work_that_is_dissipated(solution):
    summary = solution.summary()
    assert -summary["boundaries"]["top"]["force"][0] == pytest.approx(
        summary["dissipation"], rel=1e-7
    )


def test_a_sweep_compiles_nothing_reuses_the_operators_and_needs_fewer_tangents(problem, solution):
    built, changed = build_clock.seconds, problem.replace(fluid=power_law(0.45))
    cold, warm = changed.solve(), changed.solve(start=solution)
    fresh = rf.Problem(problem.mesh, changed.fluid, LID).solve(start=solution)
    assert build_clock.seconds == built
    assert coefficients_of(warm)[0] is coefficients_of(fresh)[0] is coefficients_of(solution)[0]
    assert warm.summary()["iterations"] < cold.summary()["iterations"]
    assert warm.velocity(POINTS) == pytest.approx(cold.velocity(POINTS), abs=1e-7)


@pytest.mark.parametrize(
    "change",
    [
        {"degree": 1},
        {"degree": 3},
        {"mesh": rf.box("triangle", [9, 9])},
        {"boundaries": LID | {"top": rf.Velocity([50, 0])}},
        {"boundaries": LID | {"left": rf.Slip(0)}},
        {"fluid": power_law(2, 1e6), "force": ["1e8*y", 0]},
    ],
    ids=lambda change: next(iter(change)),
)
def test_any_earlier_solution_leads_to_the_same_answer(problem, solution, change):
    changed = problem.replace(**change)
    expected = changed.solve().velocity(POINTS)
    assert (
        abs(changed.solve(start=solution).velocity(POINTS) - expected).max()
        < 1e-7 * abs(expected).max()
    )


def test_a_converged_solution_stays_where_it_is(problem, solution):
    assert problem.solve(start=solution).summary()["linear_solves"] <= 2


def test_a_start_of_another_dimension_is_refused(solution):
    cube = rf.Problem(rf.box("hex", [2, 2, 2]), power_law(), {"default": rf.Velocity(0)}, 1)
    with pytest.raises(rf.InputError, match="start: "):
        cube.solve(start=solution)


def test_regions_have_their_own_laws_and_fields_their_own_values():
    """Two layers in shear carry one stress, 1 here."""
    box = rf.box("quad", [2, 4])
    upper = box.cell_centres[:, 1] > 0.5
    mesh = rf.Mesh.from_arrays(
        box.points,
        box.cell_corners[:, [0, 1, 3, 2]],
        regions={"upper": upper},
        cell_fields={"thickness": np.where(box.cell_centres[:, 1] > 0.25, 4.0, 1.0)},
    )
    sides = {
        "top": rf.Traction([1, 0], where="y > 0.999"),
        "bottom": rf.Velocity(0, where="y < 0.001"),
        "default": rf.Pressure(0),
    }
    fluid = rf.laws["newtonian"](mu=rf.Field("thickness"))
    solution = rf.Problem(mesh, fluid, sides, regions={"upper": power_law(0.5, 0.5)}).solve()
    assert solution.velocity([0.5, 1])[0] == pytest.approx(0.25 + 0.25 / 4 + 0.5 * 4, rel=1e-8)
    assert solution.viscosity([[0.3, 0.1], [0.3, 0.4], [0.3, 0.9]]) == pytest.approx([1, 4, 0.25])


def test_problems_and_solutions_can_go_to_another_process(problem, solution):
    copies = pickle.loads(pickle.dumps((problem, solution)))
    for copy in (copies[0].solve(), copies[1]):
        assert copy.velocity(POINTS) == pytest.approx(solution.velocity(POINTS), abs=1e-12)


def test_a_single_cell_with_no_free_face():
    fluid, exact = power_law(), rf.Exact(["y", "0"], "x")
    problem = rf.Problem(
        rf.box("quad", [1, 1]), fluid, {"default": rf.Velocity("exact")}, exact=exact
    )
    assert max(problem.solve().summary()["errors"].values()) < 1e-9
