"""The temperature and the states in results, against flows whose fields are known exactly."""

import json
import pickle
from dataclasses import replace

import meshio
import numpy as np
import pytest
from pytest import approx

import rheoforge as rf
from rheoforge.output import digest
from rheoforge.output.plot import overview
from rheoforge.output.report import write_report
from rheoforge.output.tables import write_line
from rheoforge.results.outputs import outputs_of, scales_of
from rheoforge.results.verdict import estimate_sentence
from rheoforge.solution import results_of

INSIDE, IN_STEEL = [0.7, 0.3], [0.7, 1.25]


@pytest.fixture(scope="module")
def plug():
    """A plug of speed 2 that a source warms, T = 300 + 3 x, as it ages, m = 1 + x / 2."""
    mesh = rf.box("quad", [4, 2], [[0, 2], [0, 1]])
    mesh = replace(mesh, interfaces={"mid": np.flatnonzero(mesh.face_centres[:, 0] == 1)})
    fluid = rf.Law(viscosity="K*m", state={"m": {"rate": 1, "initial": 1}})(
        K="5*exp(-a*(T - 300))", a=0.1
    )
    sides = {
        "left": rf.Velocity([2, 0], temperature=300, state={"m": 1}),
        "right": rf.Pressure(0, heat_flux=1.5),
        "default": rf.Slip(0),
    }
    heat = rf.Heat(conductivity=0.5, capacity=4, source=24)
    integrals = {"warmth": "temperature - 300", "age": {"of": "m*normal_velocity", "over": "right"}}
    return rf.Problem(mesh, fluid, sides, heat=heat, probes=[INSIDE], integrals=integrals).solve()


@pytest.fixture(scope="module")
def lined():
    """Shear under steel. A flux of 20 gives T = 300 + 10 y, and a slope of 4 in the steel."""
    steel = {"where": "y > 1", "conductivity": 5, "solid": True}
    heat = rf.Heat(conductivity=2, capacity=1, viscous_heating=False, regions={"steel": steel})
    sides = {
        "left": rf.Periodic("right"),
        "bottom": rf.Velocity([1, 0], temperature=300),
        "top": rf.Thermal(temperature=312),
    }
    mesh, fluid = rf.box("quad", [2, 3], [[0, 2], [0, 1.5]]), rf.laws["newtonian"](mu=3)
    return rf.Problem(mesh, fluid, sides, heat=heat, probes=[INSIDE, IN_STEEL]).solve()


def viscosity(x):
    return 5 * np.exp(-0.3 * x) * (1 + x / 2)


def in_lined(y):
    return 300 + np.where(y < 1, 10 * y, 6 + 4 * y)


def test_the_law_sees_the_solved_scalars_through_its_parameters(plug, tmp_path):
    plug.save(tmp_path / "plug.npz")
    for solution in (plug, rf.load(tmp_path / "plug.npz"), pickle.loads(pickle.dumps(plug))):
        assert solution.temperature(INSIDE) == approx(302.1)
        assert solution.state("m", [[INSIDE]]) == approx(np.array([[1.35]]))
        assert solution.viscosity(INSIDE) == approx(viscosity(0.7))
        assert solution.integrate("K") == approx(5 * (1 - np.exp(-0.6)) / 0.3)
        assert solution.integrate("viscosity", "mid") == approx(viscosity(1))
        assert set(solution.fluid.parameters) == {"K", "a"} and "m" in solution.fluid.law.state


def test_the_summary_of_a_plug(plug):
    summary = json.loads(json.dumps(plug.summary(), allow_nan=False))
    left, right, top = (summary["boundaries"][name] for name in ("left", "right", "top"))
    assert [side["heat_flow"] for side in (left, right, top)] == approx([1.5, -1.5, 0], abs=1e-8)
    assert (right["bulk_temperature"], top["mean_temperature"]) == approx((306, 303))
    assert (right["bulk_state"]["m"], top["mean_state"]["m"]) == approx((2, 1.5))
    assert top["bulk_temperature"] is None and top["bulk_state"] == {"m": None}
    assert summary["planes"]["mid"]["bulk_temperature"] == approx(303)
    assert summary["probes"][0]["state"] == approx({"m": 1.35})
    assert summary["integrals"] == approx({"warmth": 6, "age": 4})
    heat, state = summary["heat"], summary["state"]["m"]
    assert heat["mean"] == approx(303) and 300 <= heat["min"] < 300.5 < 305.5 < heat["max"]
    zero = dict.fromkeys(("viscous_heating", "conducted", "stored", "imbalance"), 0)
    assert heat["balance"] == approx(
        zero | {"source": 48, "carried": 48, "magnitude": 99}, abs=1e-7
    )
    assert (state["mean"], state["balance"]["carried"]) == approx((1.5, 2))
    assert not plug.warnings


def test_outputs_have_paths_and_a_temperature_is_judged_by_its_range(plug):
    outputs = outputs_of(plug.summary())
    assert outputs["probes[0].state.m"].value == approx(1.35)
    assert "boundaries.top.bulk_temperature" not in outputs
    scales = scales_of(outputs, plug.mesh)
    assert scales["boundaries.right.bulk_temperature"] == approx(6)
    assert scales["planes.mid.mean_state.m"] == approx(2)


@pytest.mark.parametrize("continuous", [False, True])
def test_vtu_files_hold_the_scalars_and_the_solid(plug, lined, tmp_path, continuous):
    plug.write(tmp_path / "plug.vtu", continuous=continuous)
    grid = meshio.read(tmp_path / "plug.vtu")
    assert grid.point_data["state.m"] == approx(1 + grid.points[:, 0] / 2)
    assert grid.point_data["viscosity"] == approx(viscosity(grid.points[:, 0]))
    lined.write(tmp_path / "lined.vtu", continuous=continuous)
    grid = meshio.read(tmp_path / "lined.vtu")
    y, data = grid.points[:, 1], grid.point_data
    assert y.max() == 1.5 and data["temperature"] == approx(in_lined(y))
    assert data["velocity"][:, 0] == approx((1 - y).clip(0), abs=1e-8)
    assert (
        np.isnan(data["pressure"][y > 1.01]).all() and np.isfinite(data["stress"][y < 0.99]).all()
    )
    for block, solid, cell in zip(
        grid.cells, *map(grid.cell_data.get, ("solid", "cell")), strict=True
    ):
        assert np.array_equal(solid, y[block.data].mean(axis=1) > 1)
        assert np.array_equal(solid, results_of(lined).whole_mesh.cell_centres[cell, 1] > 1)


def test_a_solid_has_a_temperature_and_no_flow(lined, tmp_path):
    lined.save(tmp_path / "lined.npz")
    for solution in (lined, rf.load(tmp_path / "lined.npz")):
        assert solution.temperature([INSIDE, [1, 1], IN_STEEL]) == approx([303, 310, 311])
        assert solution.velocity([INSIDE, IN_STEEL])[:, 0] == approx([0.7, 0])
        assert np.isnan(solution.pressure(IN_STEEL, outside="nan"))
        assert np.isnan(solution.velocity([0, 2], outside="nan")).all()
        assert solution.integrate("T - 310", "steel") == approx(1)
        assert solution.integrate("T", "left") == approx(305 + 311 / 2)
        assert solution.integrate("velocity_x", "left") == approx(0.5)
        assert solution.integrate("T*normal_y", "steel") == approx(620)
    summary = lined.summary()
    assert summary["probes"][1] == {"at": IN_STEEL, "velocity": [0, 0], "temperature": approx(311)}
    top = {"measure": 2, "heat_flow": -40, "mean_temperature": 312, "bulk_temperature": None}
    assert summary["boundaries"]["top"] == approx(top)
    assert summary["boundaries"]["steel"]["heat_flow"] == approx(-40)
    assert summary["heat"]["mean"] == approx((305 + 311 / 2) / 1.5)
    write_line(results_of(lined), np.array([INSIDE, IN_STEEL]), tmp_path / "line.csv")
    line = np.genfromtxt(tmp_path / "line.csv", delimiter=",", names=True)
    assert line["temperature"] == approx([303, 311]) and np.isnan(line["viscosity"][1])


@pytest.mark.parametrize(
    ("name", "call", "message"),
    [
        ("lined", lambda s: s.stress(IN_STEEL), r"\(0.7, 1.25\) lies in a solid"),
        ("lined", lambda s: s.paths([IN_STEEL]), "lies in a solid"),
        ("lined", lambda s: s.temperature([0, 2]), "outside the mesh"),
        (
            "lined",
            lambda s: s.integrate("gdot*T", "steel"),
            "'steel' is solid, so it has no 'gdot'",
        ),
        ("plug", lambda s: s.state("M", INSIDE), "no state 'M'; did you mean 'm'"),
        ("channel", lambda s: s.temperature(INSIDE), "without heat"),
        ("channel", lambda s: s.integrate("temperature"), "unknown name 'temperature'"),
    ],
)
def test_what_has_no_value_is_refused(request, name, call, message):
    with pytest.raises(rf.InputError, match=message):
        call(request.getfixturevalue(name))


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("plug", lambda data, arrays: data.pop("scalars")),
        ("plug", lambda data, arrays: data["scalars"].update(states=[])),
        ("plug", lambda data, arrays: data["scalars"].update(temperature=[2, 1])),
        ("plug", lambda data, arrays: arrays.update({"states.0.cells": np.zeros((3, 10))})),
        ("lined", lambda data, arrays: data["scalars"].update(solids=None)),
        ("lined", lambda data, arrays: arrays["solids.fluid_cells"].fill(0)),
        ("lined", lambda data, arrays: arrays["solids.sides.0"].fill(10**6)),
    ],
)
def test_damaged_scalars_are_refused(request, name, damage):
    data, arrays = request.getfixturevalue(name).to_stored()
    damage(data, arrays)
    with pytest.raises(rf.InputError, match="damaged"):
        rf.Solution.from_stored(data, arrays)


def test_values_and_the_law_keep_to_the_bounds(plug):
    data, arrays = plug.to_stored()
    data["scalars"]["temperature"] = [300, 301]
    clipped = rf.Solution.from_stored(data, arrays)
    assert clipped.temperature(INSIDE) == 301
    assert clipped.viscosity(INSIDE) == approx(5 * np.exp(-0.1) * 1.35)


def hot_wall(cells, conductivity, time=None):
    sides = {
        "left": rf.Velocity([1, 0], temperature=0),
        "top": rf.Slip(0, temperature=1),
        "bottom": rf.Slip(0),
        "right": rf.Pressure(0),
    }
    heat = rf.Heat(conductivity=conductivity, capacity=1, initial=0)
    mesh, fluid = rf.box("quad", [cells, cells]), rf.laws["newtonian"](mu=1)
    return rf.Problem(mesh, fluid, sides, heat=heat, time=time).solve()


@pytest.mark.parametrize(
    ("cells", "conductivity", "fault"),
    [(8, 1e-2, "was clipped to them"), (2, 1e-4, "the heat that passes the fluid's walls")],
)
def test_a_layer_that_is_not_resolved_draws_one_warning(cells, conductivity, fault):
    solution = hot_wall(cells, conductivity)
    (warning,) = solution.warnings
    assert fault in warning and f", {1 - 0.5 / cells})" in warning
    assert "only the bound" not in warning
    assert solution.temperature(np.random.default_rng(0).random((500, 2))).min() >= 0


def test_a_layer_in_time_draws_one_warning_and_the_estimate_names_its_limit(caplog):
    solution = hot_wall(2, 1e-4, time=rf.Time(0.2, 0.1, 0.1))
    assert "a thin layer is not resolved" in caplog.text  # before the end
    assert sum("heat: " in own for own in solution.warnings) == 1
    assert "in the last step alone" in estimate_sentence(solution.summary())


def test_a_maximum_that_is_only_a_bound_is_named():
    """The source alone would warm the fluid by 0.01, and the cold wall's layer overshoots."""
    sides = {"left": rf.Velocity([1, 0], temperature=1), "right": rf.Pressure(0)}
    sides |= {"top": rf.Slip(0, temperature=0), "bottom": rf.Slip(0)}
    heat = rf.Heat(conductivity=1e-2, capacity=1, source=0.01)
    solution = rf.Problem(
        rf.box("quad", [4, 4]), rf.laws["newtonian"](mu=1), sides, heat=heat
    ).solve()
    (warning,), highest = solution.warnings, solution.summary()["heat"]["max"]
    assert highest > 1.012 and f"heat.max = {highest:.6g} is only the bound" in warning
    assert "heat.min" not in warning


def test_an_exact_temperature_beside_friction_is_refused_or_warned_of():
    """Couette flow slides at the speed 1, so its wall makes heat that T = y^2 does not conduct."""

    def solve(**thermal):
        sides = {
            "bottom": rf.Slip(1, **thermal),
            "default": rf.Velocity("exact", temperature="exact"),
        }
        exact, heat = (
            rf.Exact(["1 + y", 0], 0, temperature="y^2"),
            rf.Heat(conductivity=1, capacity=1),
        )
        mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=1)
        return rf.Problem(mesh, fluid, sides, heat=heat, exact=exact).solve()

    held, insulated = solve(temperature="exact"), solve()
    assert held.warnings == [] and held.summary()["errors"]["temperature_l2"] < 1e-9
    assert insulated.summary()["errors"]["temperature_l2"] > 0.01
    assert any(own.startswith("boundary.bottom: no source makes up") for own in insulated.warnings)
    with pytest.raises(rf.InputError, match="leave out the heat of this wall's friction"):
        solve(heat_flux="exact")


def test_a_yield_stress_that_a_state_raises():
    """At a low rate m is near 1, so the yield stress is 0.3 though tau_y is 0.1."""
    paste = rf.laws["houska"](tau_y=0.1, dtau_y=0.2, m_reg=1000, K=1, dK=1, n=0.5, a=1, b=1)
    for rate, fraction in ((1e-3, 0), (1e-2, 1)):
        sides = {"left": rf.Periodic("right"), "default": rf.Velocity([f"{rate}*y", 0])}
        solution = rf.Problem(rf.box("quad", [2, 2]), paste, sides).solve()
        assert solution.stress(INSIDE)[0, 1] > 0.2
        assert solution.summary()["yielded_fraction"] == fraction


def test_a_parameter_outranks_the_state_of_another_law():
    lower = {"lower": rf.Region(rf.laws["newtonian"](mu="m", m=7), where="y < 0.5")}
    fluid = rf.laws["moore"](eta0=10, eta_inf=1, a=1, b=1)
    sides = {
        "left": rf.Velocity([1, 0], state={"m": 0}),
        "right": rf.Pressure(0),
        "default": rf.Slip(0),
    }
    solution = rf.Problem(rf.box("quad", [2, 2]), fluid, sides, regions=lower).solve()
    upper = 1 + 9 * (1 - np.exp(-0.7))  # the structure builds as the plug moves on
    assert solution.viscosity([INSIDE, [0.7, 0.8]]) == approx([7, upper], rel=2e-3)


def test_a_parameter_that_the_temperature_takes_out_of_range_draws_a_warning():
    fluid = rf.laws["carreau"](eta0=1, lam="2 - T", n=0.5)
    sides = {"default": rf.Velocity(0, temperature="3*y")}
    heat = rf.Heat(conductivity=1, capacity=1)
    (warning,) = rf.Problem(rf.box("quad", [2, 2]), fluid, sides, heat=heat).solve().warnings
    assert warning.startswith("fluid: in the solved flow, parameter 'lam' is -0.25")


def test_the_axis_has_a_mean_temperature():
    """A source of 4 in a rod of radius 1 gives T = 1 - y^2."""
    mesh, heat = (
        rf.box("quad", [2, 2], axisymmetric=True),
        rf.Heat(conductivity=1, capacity=1, source=4),
    )
    sides = {"top": rf.Velocity(0, temperature=0), "default": rf.Velocity(0)}
    summary = rf.Problem(mesh, rf.laws["newtonian"](mu=1), sides, heat=heat).solve().summary()
    means = [summary["boundaries"][name]["mean_temperature"] for name in ("bottom", "left")]
    assert means == approx([1, 0.5])
    assert summary["boundaries"]["top"]["heat_flow"] == approx(4 * np.pi)


def test_a_run_in_time_keeps_its_time(tmp_path):
    """A fluid at rest that a source warms evenly: T = 2 t."""
    heat, time = rf.Heat(conductivity=1, capacity=3, source=6, initial=0), rf.Time(0.5, step=0.25)
    mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu="1 + t")
    solution = rf.Problem(mesh, fluid, {"default": rf.Velocity(0)}, heat=heat, time=time).solve()
    solution = pickle.loads(pickle.dumps(solution))
    summary = solution.summary()
    assert summary["time"] == 0.5 and summary["heat"]["balance"]["stored"] == approx(6)
    assert (solution.viscosity(INSIDE), solution.integrate("T + t")) == approx((1.5, 1.5))
    assert "streamlines" in solution.paths([INSIDE]).warnings[0]
    solution.write(tmp_path / "end.vtu")
    assert meshio.read(tmp_path / "end.vtu").field_data["TimeValue"] == 0.5


def test_the_terminal_shows_heat_and_states(plug, lined):
    tables = digest.tables(plug.summary())
    assert ["right", "-1.5", "306", "306"] in tables["Heat at sides"]
    assert ["top", "1.5", "-"] in tables["States at sides"]
    tables = digest.tables(lined.summary())
    assert "top" not in [row[0] for row in tables["Sides"]]
    assert tables["Probes"][2][1:] == ["(0, 0)", "-", "-", "-", "311"]


@pytest.mark.slow
def test_pictures_and_the_report(plug, lined, tmp_path):
    def image(solution, field):
        return solution.plot(tmp_path / "a.png", field, streamlines=False).axes[0].images[0]

    assert image(plug, "state.m").get_array().mean() == approx(1.5)
    assert image(lined, "temperature").get_array().mean() == approx(307, abs=0.01)
    assert image(lined, "vorticity").get_array().mean() == approx(1)
    results, path = results_of(plug), tmp_path / "report.html"
    units, case = {"temperature": "degC"}, {"title": "", "text": "", "overrides": []}
    write_report(results, plug.summary(), overview(results, None, units), path, units=units, **case)
    page = path.read_text(encoding="utf-8")
    assert "<td>bulk temperature at right</td><td>32.85 degC</td>" in page
    assert "viscosity = K*m; Dm/Dt = 1" in page and "<td>heat (W/m)</td>" in page
