"""Derivatives as a user asks for them: closed forms, kinks, refusals and files."""

import gc
import json
import pickle

import meshio
import numpy as np
import pytest

import rheoforge as rf
from rheoforge.cli import main

FLOW = "boundaries.right.flow_rate"
PIPE = """
mesh = { cells = [2, 4], bounds = [[0, 1], [0, "R"]], axisymmetric = true }
fluid = { viscosity = "K * gdot^(n - 1)", parameters = { K = 1, n = 0.5, R = 1 } }
boundary = { left.pressure = 2, right.pressure = 0, top.velocity = 0 }
output.probes = [[0.3, "0.4 * R"]]
[output.derivatives]
of = ["boundaries.right.flow_rate", "probes[0].velocity[0]"]
by = ["fluid.parameters.K", "fluid.parameters.n", "fluid.parameters.R"]
"""


def channel(fluid, **options):
    sides = {"left": rf.Pressure(12), "right": rf.Pressure(0), "default": rf.Velocity(0)}
    return rf.Problem(rf.box("quad", [2, 2]), fluid, sides, **options)


def cavity(fluid, **options):
    sides = {"top": rf.Velocity(["x*(1 - x)", 0]), "default": rf.Velocity(0)}
    return rf.Problem(rf.box("quad", [3, 3], distort=0.2), fluid, sides, **options)


@pytest.fixture
def run(tmp_path, capsys):
    (case := tmp_path / "pipe.toml").write_text(PIPE)

    def run(*words):
        status = main(["run", str(case), "-o", str(tmp_path / "out"), *words])
        return status, *capsys.readouterr()

    return run


@pytest.mark.parametrize("linear", ["direct", "iterative"])
def test_the_exact_gradients_of_a_power_law_pipe(run, linear):
    found = json.loads(run("--json", "--set", f"solver.linear={linear}")[1])["derivatives"]
    assert [*found[FLOW].values()] == pytest.approx([-1.25663706, 0.50265482, np.pi], rel=1e-7)
    # The probe stays at 0.4 R, where the speed is R^3 (1 - 0.4^3) / 3.
    assert found["probes[0].velocity[0]"]["fluid.parameters.R"] == pytest.approx(0.936, rel=1e-7)


def test_with_given_speeds_a_force_is_proportional_to_the_consistency():
    path, key = "boundaries.top.force[0]", "fluid.parameters.K"
    solution = cavity(rf.laws["power-law"](K=3, n=0.5)).solve()
    assert 3 * solution.derivative(path, key) == pytest.approx(solution.value(path), rel=1e-6)
    field = np.linspace(1, 3, 9)
    solution = cavity(rf.laws["power-law"](K=field, n=0.5)).solve()
    assert field @ solution.derivative(path, key) == pytest.approx(solution.value(path), rel=1e-6)


@pytest.mark.parametrize(
    "heat", [None, pytest.param(rf.Heat(conductivity=1, capacity=1), marks=pytest.mark.slow)]
)
def test_a_plug_that_crosses_the_inlet_hides_no_error(heat):
    """In a channel Q = G (1 - 3 s / 2 + s^3 / 2) / 12, where the plug fills s = 2 Y / G."""
    held = {"temperature": 0} if heat else {}
    flow_rate = 20 * (1 - 0.75 + 0.0625) / 12  # at G = 20 and Y = 5
    sides = {"left": rf.FlowRate(flow_rate, **held), "right": rf.Pressure(0)}
    fluid, mesh = rf.Law(shear_stress="Y + gdot")(Y=5), rf.box("quad", [32, 8], [[0, 4], [0, 1]])
    sides |= {"default": rf.Velocity(0, **held)}
    solution = rf.Problem(mesh, fluid, sides, heat=heat, tolerance=1e-11 if heat else 1e-8).solve()
    slope = solution.derivative("boundaries.left.pressure", "fluid.parameters.Y")
    assert slope == pytest.approx(4 * 3 * (1 - 0.25) / (1 - 0.125), rel=1e-5)


@pytest.mark.parametrize("linear", ["direct", "iterative"])
def test_a_long_slit_hides_no_error(linear):
    """Under Barus's law, the outlet does not change how far exp(-b p) falls along a slit."""
    fluid, mesh = (
        rf.Law(viscosity="20 * exp(1e-8*p)")(),
        rf.box("quad", [20, 2], [[0, 0.5], [0, 5e-4]]),
    )
    sides = {"left": rf.FlowRate(1e-5), "right": rf.Pressure(1e5), "default": rf.Velocity(0)}
    solution, path = (
        rf.Problem(mesh, fluid, sides, linear=linear).solve(),
        "boundaries.left.pressure",
    )
    exact = np.exp(1e-8 * (solution.value(path) - 1e5))
    assert solution.derivative(path, "boundary.right.pressure") == pytest.approx(exact, rel=1e-5)


def test_lists_of_outputs_and_of_inputs_give_the_axes_of_both():
    solution = channel(rf.laws["newtonian"](mu=np.ones(4)), force=[0, 0]).solve()
    table = solution.derivative(
        ["boundaries.top.force", FLOW], ["fluid.force", "fluid.parameters.mu"]
    )
    assert table[FLOW]["fluid.parameters.mu"] == pytest.approx(np.full(4, -0.25))
    assert table[FLOW]["fluid.force"] == pytest.approx([1 / 12, 0], abs=1e-9)
    assert table["boundaries.top.force"]["fluid.force"][0] == pytest.approx([0.5, 0], abs=1e-9)
    assert table["boundaries.top.force"]["fluid.parameters.mu"].shape == (2, 4)


@pytest.mark.parametrize(
    ("fluid", "force", "slope"),
    [
        (rf.Law(viscosity="max(a, 1)")(a=1), None, -1),
        (rf.Law(viscosity="min(a, 1)")(a=1), None, 0),
        (rf.laws["newtonian"](mu=1, a=1), ["12 * abs(a - 1)", 0], 1),
    ],
)
def test_on_a_kink_the_side_to_which_the_input_grows_is_taken_and_named(fluid, force, slope):
    asked = {"of": FLOW, "by": "fluid.parameters.a"}
    summary = channel(fluid, force=force, derivatives=asked).solve().summary()
    assert summary["derivatives"][FLOW]["fluid.parameters.a"] == pytest.approx(slope, abs=1e-8)
    assert any("kink" in note and "grows" in note for note in summary["warnings"])


def test_an_input_at_a_jump_costs_only_its_own_derivatives():
    fluid, keys = rf.laws["newtonian"](mu=1, a=1), ["fluid.parameters.a", "fluid.parameters.mu"]
    problem = channel(fluid, force=["Piecewise((1, a > 1), (0, True))", 0])
    summary = problem.replace(derivatives={"of": FLOW, "by": keys}).solve().summary()
    assert [*summary["derivatives"][FLOW].values()] == [None, pytest.approx(-1)]
    assert "fluid.parameters.a: the problem jumps" in summary["warnings"][-1]


def test_a_wall_temperature_in_units_that_make_the_forces_huge():
    fluid = rf.Law(viscosity="1e21 * exp(-T/1000)")()
    sides = {"bottom": rf.Slip(0, temperature=1300), "top": rf.Slip(0, temperature=300)}
    mesh, heat = rf.box("quad", [2, 2], scale=1e5), rf.Heat(conductivity=3, capacity=3e6)
    problem = rf.Problem(
        mesh, fluid, sides | {"default": rf.Slip(0)}, heat=heat, force=[0, "T - 3e4"]
    )
    slope = problem.solve().derivative("boundaries.top.heat_flow", "boundary.bottom.temperature")
    assert slope == pytest.approx(3, rel=1e-6)


@pytest.mark.slow
def test_a_field_that_acts_beyond_its_cells_is_refused(monkeypatch):
    # Taken for no field, it gives all the cells one added viscosity, which is its mean.
    monkeypatch.setattr("rheoforge.model.rests.Field", type(None))
    fluid = rf.laws["oldroyd-b"](eta_s=0.5, eta_p=np.linspace(0.4, 0.6, 9), lam=0.2)
    with pytest.raises(rf.InputError, match=r"the field acts beyond its own cells.*eta_p\[0\]"):
        cavity(fluid).solve().derivative("dissipation", "fluid.parameters.eta_p")


def test_a_function_that_has_changed_since_the_solve_is_refused():
    values = [1.0]
    solution = channel(rf.laws["newtonian"](mu=lambda x: values[0] + 0 * x[:, 0])).solve()
    assert solution.derivative(FLOW, "boundary.left.pressure") == pytest.approx(1 / 12)
    values[0] = 2.0
    with pytest.raises(rf.InputError, match="fluid.parameters.mu: its Python function gives other"):
        solution.derivative(FLOW, "boundary.left.pressure")


def test_with_python_functions_an_earlier_solution_needs_its_problem():
    fluid = rf.laws["newtonian"](mu=lambda x: 1 + 0 * x[:, 0])
    problem, key = channel(fluid), "boundary.left.pressure"
    kept, dropped, latest = problem.solve(), channel(fluid).solve(), channel(fluid).solve()
    gc.collect()
    assert [own.derivative(FLOW, key) for own in (kept, latest)] == pytest.approx([1 / 12] * 2)
    with pytest.raises(rf.InputError, match="keep the problem in a variable"):
        dropped.derivative(FLOW, key)


def test_a_solution_outlives_its_problem_and_later_solves():
    problem = channel(rf.laws["newtonian"](mu=1))
    first = problem.solve()
    problem.with_inputs({"mesh.bounds[1][1]": 2, "fluid.parameters.mu": 5}).solve()
    assert first.derivative(FLOW, "mesh.bounds[1][1]") == pytest.approx(3)
    del problem
    assert first.derivative(FLOW, "fluid.parameters.mu") == pytest.approx(-1)


def test_a_stored_solution_has_the_derivatives_of_its_summary_alone(tmp_path):
    asked = {"of": [FLOW], "by": ["fluid.parameters.mu"]}
    solution = channel(rf.laws["newtonian"](mu=1), derivatives=asked).solve()
    solution.save(tmp_path / "flow.npz")
    for stored in (rf.load(tmp_path / "flow.npz"), pickle.loads(pickle.dumps(solution))):
        assert stored.derivative(FLOW, "fluid.parameters.mu") == pytest.approx(-1)
        with pytest.raises(rf.InputError, match="only the derivatives in its summary"):
            stored.derivative(FLOW, "boundary.left.pressure")


def test_a_run_in_time_has_none():
    solution = channel(rf.laws["newtonian"](mu=1), time=rf.Time(1)).solve()
    with pytest.raises(rf.InputError, match="a run in time has no derivatives"):
        solution.derivative(FLOW, "fluid.parameters.mu")


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("time.end=1", "output.derivatives: a run in time has no derivatives"),
        ("output.derivatives.by=n", "did you mean fluid.parameters.n?"),
        ("output.derivatives.by=mesh.cells", "it cannot be an input, as it is a whole number"),
        ("output.derivatives.by=[]", "output.derivatives.by: expected text or a list"),
        ("output.derivatives.of=iterations", "it describes the run, and not the flow"),
        ("output.derivatives.of=boundaries.rihgt.flow_rate", "did you mean 'right'"),
    ],
)
def test_a_bad_request_is_refused_before_the_solve(run, setting, cause):
    status, _, said = run("--set", setting)
    assert status == 2 and "pipe.toml" in said and cause in said and "update" not in said


def test_a_fields_derivatives_are_printed_in_brief_and_written_on_the_mesh(run, tmp_path):
    printed = run("--set", f"fluid.parameters.K={[1] * 8}")[1]
    assert "fluid.parameters.K  8 values, from" in printed and "0.502655" in printed
    found = json.loads((tmp_path / "out" / "summary.json").read_text())["derivatives"][FLOW]
    cells = meshio.read(tmp_path / "out" / "solution.vtu").cell_data
    written = cells[f"d({FLOW})/d(fluid.parameters.K)"][0]
    assert written == pytest.approx(np.array(found["fluid.parameters.K"])[cells["cell"][0]])
    assert sum(found["fluid.parameters.K"]) == pytest.approx(-1.25663706, rel=1e-7)
