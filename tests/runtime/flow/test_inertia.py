"""Inertia: its derivative, its energy and momentum, its solvers, and its input."""

import json
import pickle

import numpy as np
import pytest

import rheoforge as rf
from benchmarks.validation import inertia as known
from benchmarks.validation.meshes import curved, ring
from rheoforge.cli import main
from rheoforge.discretisation import Discretisation
from rheoforge.runtime.flow.tangent import ExactJacobian
from rheoforge.runtime.flow.terms import Expansion, Regularisation
from rheoforge.runtime.native.clock import Clock

WATER = rf.laws["newtonian"]
THINNING = rf.laws["p-stokes"](mu=1, r=1.5, delta=0.2)
LID = {"top": rf.Velocity(["16*x^2*(1 - x)^2", 0]), "default": rf.Velocity(0)}
SPACES = {
    "plane": ("voronoi", [3, 3], False, 2),
    "axisymmetric": ("triangle", [3, 3], True, 2),
    "space": ("hex", [3, 2, 2], False, 1),
}


def assert_pass(*figures):
    assert figures
    assert [str(figure) for figure in figures if not figure.passes] == []


def at_random(space, sides, density):
    kind, cells, axisymmetric, degree = SPACES[space]
    mesh = rf.box(kind, cells, axisymmetric=axisymmetric)
    discretisation = Discretisation(
        rf.Problem(mesh, THINNING, sides, degree, density=density)._model
    )
    equations = discretisation.equations([])
    equations.regularise(Regularisation(1e-9, 1e-9))
    state, step = np.random.default_rng(3).normal(size=(2, equations.unknowns.size))
    for vector in (state, step):
        equations.unknowns.faces(vector)[equations.nodes.n_free :] = 0
        equations.nodes.confine(equations.unknowns.free(vector))
    return equations, discretisation.tangent(equations, Clock()), state, step


@pytest.mark.parametrize("space", SPACES)
def test_the_matrix_is_the_whole_derivative(space):
    sides = {"left": rf.FlowRate(1), "right": rf.Traction(0), "top": rf.Slip(0.5)}
    equations, tangent, state, step = at_random(
        space, sides | {"default": rf.Velocity(0)}, "9 + 5*x"
    )
    inertia, n = equations.inertia, equations.unknowns.n_velocities
    # A nearly even inflow leaves the term against backflow partly on.
    own = (
        0.04
        * inertia.cells.own_velocity(state)
        / np.sqrt(np.mean(inertia.cells.own_velocity(state) ** 2))
    )
    own[:, :, 1:] /= own.shape[2] / 3
    own[:, 0, 0] -= 1
    faces, equations.unknowns.interiors(state)[:] = inertia.cells.unknowns_of(own)
    equations.unknowns.free(state)[:] = faces[: equations.nodes.n_free]
    equations.nodes.confine(equations.unknowns.free(state))
    inertia.set_rate(3.0, own)
    iterate = equations.evaluate(state)
    assert iterate.inertial_totals[1].any()
    tangent.assemble(Expansion(state, iterate.strain))
    ahead, behind = (equations.evaluate(state + h * step).residual for h in (1e-8, -1e-8))
    expected = (ahead - behind) / 2e-8
    for linear in (tangent, ExactJacobian(tangent, iterate)):
        assert abs(linear.apply(step) - expected).max() < 1e-6 * abs(expected).max()
    assert abs(tangent.solve(tangent.apply(step), 1e-11) - step)[:n].max() < 1e-6
    first, second = np.where(np.arange(len(state)) < n, [state, step], 0)
    assert equations.unknowns.work(first, tangent.solve(second, 1e-11)) == pytest.approx(
        equations.unknowns.work(second, tangent.solve_transposed(first, 1e-11)), rel=1e-6
    )


@pytest.mark.parametrize("space", SPACES)
def test_convection_takes_only_the_energy_of_its_upwinding(space):
    equations, _, state, _ = at_random(space, {"default": rf.Velocity(0)}, 2)
    losses = equations.inertia.losses(state)
    assert losses.min() > 0
    work = equations.unknowns.work(equations.inertia.forces(state), state)
    assert work == pytest.approx(losses.sum(), rel=1e-10)


@pytest.mark.parametrize("drive", [rf.Pressure(32), rf.FlowRate(np.pi / 2)])
def test_open_ends_pass_developed_flow_at_the_usual_reynolds_number(drive):
    mesh = rf.box("triangle", [4, 3], bounds=[[0, 8], [0, 1]], axisymmetric=True)
    sides = {"left": drive, "right": rf.Pressure(0), "top": rf.Velocity(0)}
    summary = rf.Problem(mesh, WATER(mu=1), sides, density="1 g/cm^3").solve().summary()
    assert summary["reynolds"] == pytest.approx(1000 * 0.5 * 2 / 1)
    assert summary["boundaries"]["right"]["flow_rate"] == pytest.approx(np.pi / 2)
    assert summary["boundaries"]["left"]["pressure"] == pytest.approx(32)
    assert summary["warnings"] == []


def test_the_forces_on_the_sides_balance_the_flux_of_momentum():
    sides = {"left": rf.Velocity([1, 0]), "right": rf.Pressure(0), "default": rf.Velocity(0)}
    problem = rf.Problem(rf.box("voronoi", [4, 4]), THINNING, sides, density=30, force=[0, -2])
    balance = problem.solve().summary()["balance"]
    assert balance["momentum_flux"][0] > 1
    assert balance["inertia"] == pytest.approx(balance["momentum_flux"], abs=1e-7)
    assert np.add(balance["force"], balance["momentum_flux"]) == pytest.approx([0, -2], abs=1e-6)


def test_a_curved_couette_flow_has_its_centrifugal_pressure():
    sides = {"inner": rf.Velocity(["-y", "x"], where="x^2 + y^2 < 1.1"), "default": rf.Velocity(0)}
    mesh = curved(ring(32, 8), "quad")
    pressure = (
        rf.Problem(mesh, WATER(mu=0.1), sides, density=3).solve().pressure([[1.2, 0], [1.8, 0]])
    )
    rise = np.diff([(r**2 / 2 - 8 * np.log(r) - 8 / r**2) / 3 for r in (1.2, 1.8)])
    assert np.diff(pressure) == pytest.approx(rise, rel=5e-3)


def test_kovasznay_and_a_thinning_cavity():
    assert_pass(*known.kovasznay(2, cells=6), *known.cavity(100, 0.5, cells=16, degree=2))


@pytest.mark.slow
def test_orders_and_published_flows():
    assert_pass(*(known.manufactured(space, 2, 6, 0.05) for space in ("2D", "about an axis")))
    assert_pass(known.manufactured("3D", 1, 3, 0.1), *known.heated(1e6, 12, 2))
    assert_pass(*known.cylinder(curved(known.around_the_cylinder(6, 6, 8), "quad", 3), 2)[:2])
    assert_pass(known.womersley(5, end=0.5))


def test_the_iterative_solver_and_a_restart_find_the_same_flow():
    problem = rf.Problem(rf.box("quad", [6, 6]), WATER(mu=0.02), LID, density=1)
    direct = pickle.loads(pickle.dumps(problem)).solve()
    coarse = problem.replace(mesh=rf.box("triangle", [3, 3]), degree=1).solve()
    for other in (problem.replace(linear="iterative").solve(), problem.solve(start=coarse)):
        assert other.velocity([0.3, 0.6]) == pytest.approx(direct.velocity([0.3, 0.6]), rel=1e-6)


def test_a_flow_that_is_out_of_reach_keeps_the_highest_density_that_was_solved():
    problem = rf.Problem(rf.box("quad", [4, 4]), WATER(mu=1e-6), LID, density=1, max_iterations=45)
    with pytest.raises(rf.NotConverged, match=r"followed to .* % of the density.*\[time\]") as stop:
        problem.solve()
    kept, share = stop.value.solution, float(str(stop.value).split("followed to ")[1].split()[0])
    assert not kept.converged
    again = problem.replace(density=share / 100).solve(start=kept)
    assert again.summary()["reynolds"] == pytest.approx(kept.summary()["reynolds"], rel=1e-2)


def test_layers_of_two_densities_accelerate_freely_along_a_period():
    sides = {"left": rf.Periodic("right"), "default": rf.Slip(0)}
    heavy = {"heavy": rf.Region(where="y < 0.5", density=3)}
    time = rf.Time(2, step=0.5)
    problem = rf.Problem(
        rf.box("quad", [2, 2]),
        WATER(mu=1e4),
        sides,
        force=[1, 0],
        density=1,
        regions=heavy,
        time=time,
        initial_velocity=[0.25, 0],
    )
    solution = problem.solve()
    assert solution.velocity([0.4, 0.7]) == pytest.approx([1.25, 0], abs=1e-4)
    assert solution.summary()["balance"]["inertia"] == pytest.approx([1, 0], abs=1e-6)
    assert problem.solve(start=solution).velocity([0.4, 0.7])[0] == pytest.approx(2.25, abs=1e-4)


@pytest.mark.parametrize("fluid", [WATER(mu=1), rf.laws["p-stokes"](mu=1, r=1.5)])
def test_a_heavy_fluid_stays_at_rest(fluid):
    mesh, walls = rf.box("quad", [3, 3]), {"default": rf.Velocity(0)}
    solution = rf.Problem(mesh, fluid, walls, force=[0, -9], density=1, time=rf.Time(1)).solve()
    assert solution.summary()["rms_speed"] < 1e-14
    assert solution.pressure([0.5, 0.25]) == pytest.approx(2.25)


def test_steps_in_time_are_of_second_order():
    exact = rf.Exact(["y^2*cos(3*t) + x*sin(t)", "x^2*sin(2*t + 1) - y*sin(t)"], "x*y*cos(t)")
    sides = {"default": rf.Velocity("exact")}
    mesh, times = rf.box("quad", [2, 2]), (rf.Time(0.5, step, 0.5) for step in (0.05, 0.025))
    runs = (rf.Problem(mesh, WATER(mu=0.5), sides, density=2, exact=exact, time=t) for t in times)
    coarse, fine = (run.solve().summary()["errors"]["velocity_l2"] for run in runs)
    assert 3.5 < coarse / fine < 4.6


@pytest.mark.slow
def test_vortices_leave_through_an_open_end():
    """Without the term against backflow, this run blows up at t = 3.4."""
    jet = ["150*(y - 0.3)*(0.5 - y)*Min(t, 1)*(1 + 0.5*sin(3*t))", 0]
    sides = {"jet": rf.Velocity(jet, where="x < 1e-9 and y > 0.3 and y < 0.5")}
    sides |= {"right": rf.Traction(0), "default": rf.Velocity(0)}
    mesh, time = rf.box("quad", [12, 10], bounds=[[0, 1.5], [0, 1]]), rf.Time(4, step=0.05)
    problem = rf.Problem(mesh, WATER(mu=2e-4), sides, density=1, time=time, tolerance=1e-4)
    solution = problem.solve()
    assert solution.summary()["rms_speed"] < 1
    assert any("enters through an open end" in warning for warning in solution.warnings)


def start_up(kind, cells, degree, density, distort=0.0):
    """Return a channel's flow long after a pressure has set it going. Its flow rate is then 1."""
    mesh = rf.box(kind, cells, bounds=[[0, 4], [0, 1]], distort=distort)
    sides = {"left": rf.Pressure(48), "right": rf.Pressure(0), "default": rf.Velocity(0)}
    time = rf.Time(1.5 * density, step=density / 12, tolerance=0.1)
    options = {"density": density, "time": time, "tolerance": 1e-5}
    return rf.Problem(mesh, WATER(mu=1), sides, degree, **options).solve()


@pytest.mark.parametrize(
    "case",
    [
        ("triangle", [4, 3], 2, 1000),
        pytest.param(("triangle", [8, 4], 2, 4000, 0.05), marks=pytest.mark.slow),
        pytest.param(("hexagon", [8, 3], 2, 4000), marks=pytest.mark.slow),
    ],
)
def test_a_pressure_sets_up_poiseuille_flow_on_coarse_cells(case):
    """Without the terms that hold the inflow's profile, these end 12 to 30 % short."""
    solution = start_up(*case)
    assert solution.value("boundaries.right.flow_rate") == pytest.approx(1, abs=1e-3)
    assert solution.warnings == []


def test_a_run_in_time_warns_of_the_drift_that_is_left_at_degree_one():
    solution = start_up("quad", [8, 4], 1, 500, 0.05)
    assert 0.02 < abs(solution.value("dissipation") / 48 - 1) < solution.value("estimate.relative")
    assert "the mesh is too coarse" in solution.warnings[0]


def test_an_inflow_that_fans_out_is_left_to_stretch():
    """With u = 1/r, each end bears p - 2 mu du/dr = (2 mu - rho/2)/r^2 + c."""
    mesh = rf.box("quad", [1, 12], bounds=[[0, 0.5], [1, 2]], axisymmetric=True)
    sides = {"bottom": rf.FlowRate(np.pi), "top": rf.Pressure(0), "default": rf.Slip(0)}
    solution = rf.Problem(mesh, WATER(mu=1), sides, 3, density=20).solve()
    assert solution.value("boundaries.bottom.pressure") == pytest.approx(-6, rel=1e-4)


def test_the_estimate_sees_a_profile_that_drifts_at_a_pressure_inlet():
    mesh = rf.box("triangle", [16, 6], bounds=[[0, 4], [0, 1]])
    sides = {"left": rf.Pressure(48), "right": rf.Pressure(0), "default": rf.Velocity(0)}
    summary = rf.Problem(mesh, WATER(mu=1), sides, 1, density=1000).solve().summary()
    assert 0.1 < abs(summary["dissipation"] / 48 - 1) < summary["estimate"]["relative"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"density": "1 - 2*x"}, r"fluid.density: the density is negative at"),
        ({"density": "3 Pa"}, r"fluid.density: .*density"),
        ({"density": "1 + t", "time": {"end": 1}}, r"cannot name t\b"),
        ({"density": "1 - T", "heat": {"conductivity": 1, "capacity": 1}}, "name T.*Boussinesq"),
        ({"regions": {"a": rf.Region(where="x < 0.5", density=1)}}, "the rest of the fluid needs"),
        ({"density": 1, "initial_velocity": [1, 0]}, r"initial_velocity: .*\[time\]"),
        ({"density": 1, "stabilization": "face"}, "solver.stabilization"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, message):
    wall = rf.Velocity(0, temperature=1) if "heat" in arguments else rf.Velocity(0)
    with pytest.raises(rf.InputError, match=message):
        rf.Problem(rf.box("quad", [2, 2]), WATER(mu=1), {"default": wall}, **arguments)


@pytest.mark.slow
def test_a_run_that_is_continued_ends_as_an_unbroken_one(tmp_path, capsys):
    case = tmp_path / "case.toml"
    case.write_text(
        """
        mesh.cells = [3, 3]
        fluid = { law = "newtonian", parameters.mu = 0.05, density = "1 kg/m^3" }
        boundary = { top.velocity = ["4*x*(1 - x)*sin(3*t)", 0], default.velocity = 0 }
        time = { end = 0.5, step = 0.05, write_every = 0.25 }
        output.vtu = false
        """
    )
    for folder, end in (("whole", 0.5), ("broken", 0.25), ("broken", 0.5)):
        assert main(["run", str(case), "-o", str(tmp_path / folder), f"--set=time.end={end}"]) == 0
    assert "resuming at t = 0.25" in capsys.readouterr().err
    whole, broken = (
        json.loads((tmp_path / own / "summary.json").read_text()) for own in ("whole", "broken")
    )
    for key in ("dissipation", "reynolds"):
        assert broken[key] == pytest.approx(whole[key], rel=1e-7)
