"""A run that says "converged" is right: plugs, stuck walls, restarts and hard laws."""

import tracemalloc

import numpy as np
import pytest
import sympy as sp

import rheoforge as rf
from benchmarks.validation import draws

BINGHAM = rf.Law(viscosity="mu + tau_y/gdot")
POWER_LAW = rf.laws["power-law"]
LID = {"top": rf.Velocity([1, 0]), "default": rf.Velocity(0)}


def slit(fluid, inlet, wall, cells=(2, 16), length=4, outlet=0, **options):
    sides = {"left": inlet, "right": rf.Pressure(outlet), "default": wall}
    return rf.Problem(rf.box("quad", cells, [[0, length], [0, 1]]), fluid, sides, **options)


def outflow(solution):
    return solution.summary()["boundaries"]["right"]["flow_rate"]


def inlet_force(solution):
    return -solution.summary()["boundaries"]["left"]["force"][0]


@pytest.mark.parametrize("seed", range(24))
def test_a_random_duct_has_its_closed_form_afresh_and_from_an_unrelated_flow(seed):
    assert max(draws.errors(seed)) < draws.TOLERANCE


@pytest.mark.parametrize(
    ("stuck", "flowing", "exact"),
    [
        (BINGHAM(mu=1, tau_y=2), BINGHAM(mu=1, tau_y=0.5), 0.1 + 5 / 96),
        (POWER_LAW(K=10, n=0.1), POWER_LAW(K=1, n=0.1), 0.1 + 1 / 24),
    ],
)
def test_a_sweep_leaves_a_plug_that_can_no_longer_hold(stuck, flowing, exact):
    problem = slit(stuck, rf.Pressure(8), rf.Slip(10), (4, 16))
    restarted = problem.replace(fluid=flowing).solve(start=problem.solve())
    assert outflow(restarted) == pytest.approx(exact, rel=1e-4)


def test_a_stuck_wall_lets_go_under_a_higher_pressure():
    fluid, wall = rf.laws["newtonian"](mu=1), rf.Slip("1/speed + 1")
    stuck = slit(fluid, rf.Pressure(4), wall).solve()
    assert outflow(stuck) == pytest.approx(1 / 12, rel=1e-6)
    assert outflow(slit(fluid, rf.Pressure(12), wall).solve(start=stuck)) == pytest.approx(0.75)


@pytest.mark.parametrize("linear", ["direct", "iterative"])
def test_a_sliding_plug_has_the_pressure_that_its_walls_need(linear):
    plug = slit(BINGHAM(mu=1, tau_y=10), rf.FlowRate(0.1), rf.Slip(10), (8, 8), linear=linear)
    solution = plug.solve()
    assert (inlet_force(solution), solution.pressure([2.1, 0.45])) == pytest.approx((8, 3.8), 1e-5)


@pytest.mark.parametrize(("K", "n"), [(1e3, 0.2), (1e6, 0.1), (1e6, 0.3), (30, 0.1)])
def test_a_stiff_power_law_slides_as_a_plug(K, n):
    solution = slit(POWER_LAW(K=K, n=n), rf.Pressure(8), rf.Slip(10)).solve()
    assert outflow(solution) == pytest.approx(0.1, rel=1e-5)


def test_a_floor_raised_for_a_plug_comes_down_where_the_flow_must_shear():
    """The walls barely drag, but the lid shears the fluid, far below the first floor."""
    sides = {
        "default": rf.Velocity(["1 + 0.001*y", 0, 0]),
        "ends": rf.Slip(1e-9, "Abs(z - 0.5) > 0.49"),
    }
    solution = rf.Problem(rf.box("hex", [1, 2, 1]), POWER_LAW(K=1, n=0.3), sides, 1).solve()
    assert solution.stress([0.4, 0.4, 0.4])[0, 1] == pytest.approx(0.001**0.3, rel=1e-5)


def test_a_fluid_too_stiff_for_its_friction_is_refused_and_not_left_at_rest():
    with pytest.raises(rf.RheoforgeError, match="friction"):
        slit(rf.laws["newtonian"](mu=1e22), rf.Pressure(8), rf.Slip(10)).solve()


@pytest.mark.parametrize("force", [None, [0, -1]])
def test_a_thickening_flow_stops_when_its_load_is_taken_away(force):
    walls, fluid = {"default": rf.Velocity(0)}, POWER_LAW(K=1, n=3)
    stirred = rf.Problem(rf.box("quad", [4, 4]), fluid, walls, force=["y", 0])
    assert stirred.replace(force=force).solve(start=stirred.solve()).summary()["rms_speed"] < 1e-12


@pytest.mark.parametrize(("level", "warns"), [(1e12, True), (1e5, False)])
def test_a_drop_that_the_pressures_level_would_hide_is_named(level, warns):
    fluid = rf.laws["newtonian"](mu=1)
    solution = slit(fluid, rf.Pressure(level + 1), rf.Velocity(0), outlet=level).solve()
    assert any("subtract that level" in text for text in solution.warnings) == warns
    assert warns or outflow(solution) == pytest.approx(1 / 48, rel=1e-7)


@pytest.mark.parametrize("lid", [0, 1e-6, 1])
def test_a_stress_at_rest_drives_the_flow_that_its_divergence_does(lid):
    law = rf.Law(stress="2*D + Matrix([[a,b,0],[b,-a,0],[0,0,0]])")(a="sin(3*x)*y", b="x*y")
    mesh, sides = rf.box("quad", [8, 8]), LID | {"top": rf.Velocity([lid, 0])}
    force = ["3*cos(3*x)*y + x", "y - sin(3*x)"]
    expected = rf.Problem(mesh, rf.laws["newtonian"](mu=1), sides, force=force).solve()
    solution = rf.Problem(mesh, law, sides).solve()
    assert solution.velocity([0.3, 0.3]) == pytest.approx(expected.velocity([0.3, 0.3]), abs=2e-7)
    assert len(solution.history) <= len(expected.history)


def test_a_stress_at_rest_adds_to_that_of_a_thinning_law():
    law = rf.Law(stress="2*gdot^-0.5*D + Matrix([[0,b,0],[b,0,0],[0,0,0]])")(b="2*y")
    sides = {"left": rf.Periodic("right"), "default": rf.Velocity(0)}
    solution = rf.Problem(rf.box("quad", [2, 16]), law, sides).solve()
    assert solution.velocity([0.3, 0.5])[0] == pytest.approx(1 / 6, rel=1e-4)


def test_an_ideal_plastic_in_a_slit_ten_thousand_gaps_long():
    fluid = BINGHAM(mu=1, tau_y=10)
    solution = slit(fluid, rf.FlowRate(1), rf.Velocity(0), (20, 8), 1e4).solve()
    assert inlet_force(solution) / 1e4 == pytest.approx(39.4286, rel=1e-4)


def test_a_strongly_anisotropic_potential_converges_in_few_steps():
    N = sp.Symbol("N")
    d = sp.rot_axis3(0.4) * rf.D * sp.rot_axis3(0.4).T
    hill = sum(d[i, i] ** 2 for i in range(3)) + 2 * (
        d[1, 2] ** 2 + d[0, 2] ** 2 + N * d[0, 1] ** 2
    )
    law, mesh = rf.Law(potential=0.75 * (2 * hill) ** sp.Rational(2, 3)), rf.box("quad", [12, 12])
    for value in (0.03, 0.01, 0.003):
        assert len(rf.Problem(mesh, law(N=value), LID).solve().history) <= 25


def test_a_strongly_thickening_fluid_passes_a_round_contraction():
    xs = np.r_[np.linspace(-20, 0, 17), np.linspace(0, 10, 17)[1:]]
    ys = np.r_[np.linspace(0, 1, 5), np.linspace(1, 10, 13)[1:]]
    corners = [17 * i + j for i in range(32) for j in range(16) if i < 16 or j < 4]
    points, cells = [(x, y) for x in xs for y in ys], [[a, a + 17, a + 18, a + 1] for a in corners]
    mesh = rf.Mesh.from_arrays(points, cells, axisymmetric=True)
    sides = {"in": rf.FlowRate(1, "x < -19.99"), "out": rf.Pressure(0, "x > 9.99")}
    solution = rf.Problem(mesh, POWER_LAW(K=1, n=6), sides | {"default": rf.Velocity(0)}).solve()
    gradient = solution.pressure([4, 0.4]) - solution.pressure([5, 0.4])
    assert gradient == pytest.approx(2 * (19 / 6 / np.pi) ** 6, rel=2e-3)
    assert any("does not follow its law" in text for text in solution.warnings)


@pytest.mark.parametrize(
    ("viscosity", "cause"),
    [("(1 + gdot^2)^-0.8", "the flow curve falls"), ("Max(p + 9, 1)/gdot", "shear bands")],
)
def test_a_run_that_stops_short_names_what_in_the_law_may_be_the_cause(viscosity, cause):
    problem = rf.Problem(rf.box("quad", [4, 4]), rf.Law(viscosity=viscosity), LID, max_iterations=3)
    with pytest.raises(rf.NotConverged, match=cause):
        problem.solve()


def test_the_mean_pressure_sets_the_level_that_a_law_feels():
    sides = {"left": rf.Periodic("right")} | LID
    problem = rf.Problem(rf.box("quad", [2, 2]), rf.Law(viscosity="exp(p)"), sides, mean_pressure=2)
    for solution in (first := problem.solve(), problem.solve(start=first)):
        assert solution.pressure([0.3, 0.3]) == pytest.approx(2)
        assert solution.stress([0.3, 0.3])[0, 1] == pytest.approx(np.exp(2))
        assert solution.warnings == []


def peak_bytes(problem):
    tracemalloc.start()
    try:
        return problem.solve(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_many_regions_take_about_the_memory_of_few():
    box, law, peaks = rf.box("quad", [32, 32]), rf.Law(viscosity="K*exp(-y)"), []
    for count in (2, 2, 128):
        names = {f"r{i}": np.arange(i, 1024, count) for i in range(count)}
        mesh = rf.Mesh.from_arrays(box.points, box.cell_corners[:, [0, 1, 3, 2]], regions=names)
        sides = {"default": rf.Velocity(["y", 0])}
        regions = dict.fromkeys(names, law(K="(1 + 0*x)*exp(y)"))
        solution, peak = peak_bytes(rf.Problem(mesh, law(K=1), sides, regions=regions))
        assert solution.summary()["dissipation"] == pytest.approx(1)
        peaks.append(peak)
    assert peaks[2] < 1.3 * peaks[1]


def test_each_of_many_inlets_gets_its_own_flow():
    sides = {f"i{i}": rf.FlowRate(1 + i, f"(y < 1e-9) & ({i} < x < {i + 0.5})") for i in range(30)}
    sides |= {"top": rf.Pressure(0), "default": rf.Velocity(0)}
    mesh = rf.box("quad", [60, 2], [[0, 30], [0, 1]])
    totals = rf.Problem(mesh, POWER_LAW(K=1, n=0.5), sides).solve().summary()["boundaries"]
    assert [-totals[f"i{i}"]["flow_rate"] for i in range(30)] == pytest.approx(range(1, 31))
