import numpy as np
import pytest

import rheoforge as rf

LID = {"top": rf.Velocity([1, 0]), "default": rf.Velocity(0)}
ENDS = {"left": rf.Pressure(2), "right": rf.Pressure(0), "default": rf.Velocity(0)}
BINGHAM = "1 + Bn*(1 - exp(-m*gdot))/gdot"


def p_stokes(r):
    return rf.laws["p-stokes"](mu=2, r=r)


def cavity(fluid, n=16, degree=2, **options):
    return rf.Problem(rf.box("quad", [n, n]), fluid, LID, degree, **options)


def channel(fluid, **options):
    """Between walls at y = -1 and 1, with a wall stress of 1."""
    return rf.Problem(rf.box("quad", [2, 40], [[0, 2], [-1, 1]]), fluid, ENDS, 2, **options)


def outflow(solution):
    return solution.summary()["boundaries"]["right"]["flow_rate"]


def test_the_fine_cavity_of_the_paper():
    """The reference is NGSolve's, at orders 4 to 6 on graded meshes."""
    solution = cavity(p_stokes(1.25), 128, 1).solve()
    summary = solution.summary()
    assert summary["unknowns"]["face"] == 130048
    assert summary["iterations"] <= 12
    speeds = solution.velocity([[0.5, y] for y in (0.3, 0.6, 0.8, 0.9)])[:, 0]
    assert speeds == pytest.approx([-0.023697, -0.107923, -0.051621, 0.066271], abs=0.0015)


@pytest.mark.parametrize(
    ("fluid", "drag"), [({"mu": 2, "r": 1.4, "delta": 0.1}, 61.2962), ({"mu": 2, "r": 2}, 132.3152)]
)
def test_the_drag_on_the_peers_cylinder(shared, fluid, drag):
    profile = rf.Velocity(["1.5*(1 - y^2/4)", 0])
    boundaries = {"inlet": profile, "outlet": profile, "default": rf.Velocity(0)}
    problem = rf.Problem(
        rf.read_mesh(shared / "peers/cylinder.msh"), rf.laws["p-stokes"](fluid), boundaries
    )
    force = problem.solve().summary()["boundaries"]["cylinder"]["force"]
    assert force[0] == pytest.approx(drag, rel=1e-4)


@pytest.mark.parametrize("degree", [1, 2])
def test_extreme_fluids_need_few_tangents(degree):
    fluids = [p_stokes(r) for r in (1.05, 1.5, 4)]
    fluids += [
        rf.Law(viscosity=BINGHAM)(Bn=Bn, m=m) for Bn, m in ((1, 1e6), (100, 1e4), (100, 1e6))
    ]
    assert max(cavity(fluid, 32, degree).solve().summary()["iterations"] for fluid in fluids) <= 25


@pytest.mark.parametrize(("law", "flow_rate"), [("1 + 0.3/gdot", 0.375666667), ("gdot^-0.5", 0.5)])
def test_a_law_that_is_infinite_at_rest_solves_and_states_its_regularisation(law, flow_rate):
    solution = channel(rf.Law(viscosity=law)).solve()
    assert outflow(solution) == pytest.approx(flow_rate, rel=1e-6)
    assert "sqrt(gdot^2 +" in solution.summary()["regularization"]


def test_a_plastic_below_its_yield_stress_stays_still():
    assert abs(outflow(channel(rf.Law(viscosity="1 + 1.2/gdot")).solve())) < 1e-7


def test_a_linear_law_needs_one_tangent_and_no_regularisation():
    solution = channel(rf.Law(viscosity="2")).solve()
    assert outflow(solution) == pytest.approx(1 / 3, rel=1e-12)
    assert solution.summary()["iterations"] == 1
    assert "regularization" not in solution.summary()


def test_new_tangents_converge_faster_than_linearly():
    problem = cavity(rf.laws["p-stokes"](mu=2, r=1.5, delta=1), 8, 1, tolerance=1e-12)
    history = problem.solve().history
    updates = [entry["update"] for entry in history]
    last = max(n for n, entry in enumerate(history) if entry["tangent"] and entry["update"] > 1e-4)
    assert updates[last + 1] < 10 * updates[last] ** 2


@pytest.mark.parametrize("linear", ["direct", "iterative"])
@pytest.mark.parametrize("r", [1.3, 2, 3])
def test_a_fluid_at_rest_under_its_own_weight(r, linear):
    mesh = rf.box("voronoi", [6, 6])
    walls = {"default": rf.Velocity(0)}
    solution = rf.Problem(mesh, p_stokes(r), walls, force=[0, -10], linear=linear).solve()
    points = mesh.cell_centres
    assert solution.pressure(points) == pytest.approx(10 * (0.5 - points[:, 1]), abs=1e-8)
    assert abs(solution.velocity(points)).max() < 1e-8


def test_nothing_drives_the_flow():
    solution = rf.Problem(
        rf.box("quad", [3, 3]), p_stokes(1.5), {"default": rf.Velocity(0)}
    ).solve()
    assert solution.converged
    assert solution.summary()["rms_speed"] == 0


@pytest.mark.parametrize("r", [1.3, 3])
def test_a_rigid_translation_has_no_shear_to_scale_the_law(r):
    boundaries = {"default": rf.Velocity([3, 4])}
    solution = rf.Problem(rf.box("triangle", [4, 4]), p_stokes(r), boundaries).solve()
    assert solution.velocity([0.3, 0.4]) == pytest.approx([3, 4], abs=1e-9)


def test_a_viscosity_that_grows_with_the_pressure_in_a_long_channel():
    """Lubrication theory gives (1 - exp(-a dp)) h^3 / (12 a L), but for the ends."""
    mesh = rf.box("quad", [32, 4], [[0, 100], [0, 1]])
    ends = ENDS | {"left": rf.Pressure(4)}
    solution = rf.Problem(mesh, rf.Law(viscosity="exp(p)"), ends).solve()
    assert outflow(solution) == pytest.approx((1 - np.exp(-4)) / 1200, rel=2e-3)


def test_a_granular_layer_has_bagnolds_profile():
    law = rf.Law(
        viscosity="(0.38 + 0.26/(0.279*sqrt(Max(p, 1e-3)/2500)/(0.004*gdot) + 1))*Max(p, 1e-3)/gdot"
    )
    slope, mesh = 0.43, rf.box("quad", [3, 16], [[0, 0.1], [0, 0.1]])
    boundaries = {"left": rf.Periodic("right"), "bottom": rf.Velocity(0), "top": rf.Traction(0)}
    weight = 1500 * 9.81 * np.array([np.sin(slope), -np.cos(slope)])
    solution = rf.Problem(mesh, law, boundaries, force=weight).solve()
    inertial = 0.279 * (np.tan(slope) - 0.38) / (0.64 - np.tan(slope))
    surface = 2 / 3 * inertial / 0.004 * np.sqrt(0.6 * 9.81 * np.cos(slope)) * 0.1**1.5
    assert solution.velocity([0.05, 0.1])[0] == pytest.approx(surface, rel=2e-4)


def test_a_first_pressure_that_makes_the_viscosity_explode_is_not_taken_for_the_answer():
    problem = cavity(rf.Law(viscosity="exp(0.2*p) * (1 + gdot^2)^-0.3"), max_iterations=6)
    with pytest.raises(rf.NotConverged):
        problem.solve()


def test_too_few_iterations_raise_with_the_history_and_the_last_iterate():
    with pytest.raises(rf.NotConverged, match="limit of 3 linear solves") as stop:
        cavity(p_stokes(1.25), 8, max_iterations=3).solve()
    assert len(stop.value.history) == 3
    assert not stop.value.solution.summary()["converged"]


@pytest.mark.parametrize("length", [1e6, 1e9])  # the second fails within a cell
def test_cells_too_thin_to_solve_are_named_and_the_fluid_is_not_blamed(length):
    mesh = rf.box("voronoi", [3, 3], [[0, length], [0, 1]])
    with pytest.raises(rf.InputError, match=r"^mesh: the cell at \(.*\) is .* too thin"):
        rf.Problem(mesh, rf.laws["newtonian"](mu=1), LID, 4).solve()


def test_a_flow_that_no_stress_can_balance_does_not_converge():
    with pytest.raises(rf.NotConverged):
        channel(rf.Law(shear_stress="0.5*tanh(gdot)")).solve()


def test_results_do_not_depend_on_the_thread_count():
    problem = rf.Problem(rf.box("voronoi", [40, 40]), p_stokes(1.4), LID)
    one, three = (problem.replace().solve(threads=n) for n in (1, 3))
    points = problem.mesh.cell_centres
    assert abs(one.velocity(points) - three.velocity(points)).max() < 1e-10
    assert one.pressure(points) == pytest.approx(three.pressure(points), abs=1e-10)
