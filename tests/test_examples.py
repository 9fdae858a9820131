"""Each example, copied out and run as a user would, against its balances and a reference."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import rheoforge as rf
from rheoforge.case import read_case, read_fluid
from rheoforge.cli import main

NAMES = sorted(case.parent.name for case in Path(__file__).parents[1].glob("examples/*/case.toml"))


class Run:
    def __init__(self, name, folder):
        self.folder = folder
        assert main(["example", name, str(folder)]) == 0
        if name == "coathanger-shape":
            pytest.importorskip("gmsh")
        options = "-o", str(folder), "--set", "solver.tolerance=1e-11"
        if name == "die":  # a test of the README refines it
            options += "--set", "solver.accuracy=1e-2"
        if name == "thixotropy":  # the flow rate has tripled by then
            options += "--set", "time.end=20", "--set", "solver.tolerance=1e-7"
        if name == "stenosis":  # the flow has nearly reached that between beats
            options += "--set", "time.end=0.08", "--set", "time.step=0.008"
            options += "--set", "time.write_every=0.08"
        if name == "coathanger-heat":  # that of the isothermal die, and quicker
            options += "--set", "solver.degree=2"
        assert main(["run", str(folder / "case.toml"), *options]) == 0
        self.summary = json.loads((folder / "summary.json").read_text())
        self.sides = self.summary["boundaries"]

    def table(self, name):
        return np.genfromtxt(self.folder / name, delimiter=",", names=True, dtype=None)


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    return cache(lambda name: Run(name, tmp_path_factory.mktemp(name)))


def pipe_wall_stress(flow_rate, radius, eta0, eta_inf, lam, n):
    """Rabinowitsch's relation for a Carreau fluid, integrated by parts over the shear rate."""

    def stress(rate):
        return rate * (eta_inf + (eta0 - eta_inf) * (1 + (lam * rate) ** 2) ** ((n - 1) / 2))

    def flow(rate):
        return (
            np.pi
            * radius**3
            / 3
            * (rate - quad(lambda g: (stress(g) / stress(rate)) ** 3, 0, rate)[0])
        )

    return stress(brentq(lambda rate: flow(rate) - flow_rate, 1e-3, 1e4))


@pytest.mark.parametrize("name", NAMES)
def test_flow_rates_cancel_and_forces_equal_the_body_force(example, name):
    balance = example(name).summary["balance"]
    gap = np.subtract(balance["force"], balance["body_force"])
    gap += np.add(balance.get("inertia", 0), balance.get("backflow", 0))
    assert np.abs(gap).max() <= 1e-9 * balance["force_magnitude"]
    assert abs(balance["flow_rate"]) <= 1e-9 * balance["flow_rate_magnitude"]


def test_every_example_is_listed_and_has_a_picture(capsys):
    assert main(["example"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == NAMES
    page = (Path(__file__).parents[1] / "docs/guide/examples.md").read_text()
    assert [name for name in NAMES if f"(../figures/example-{name}.png)" not in page] == []


def test_the_tutorial_goes_from_data_to_the_pressure_drop(example):
    run = example("pipe")
    fitted = rf.fit(run.folder / "melt.csv", "carreau").parameters
    assert read_fluid(run.folder / "case.toml").values() == pytest.approx(fitted, rel=1e-3)
    expected = 2 * pipe_wall_stress(5e-7, 0.002, **fitted) * 0.04 / 0.002
    assert run.sides["left"]["pressure"] == pytest.approx(expected, rel=2e-4)


def test_blood_enters_with_the_wall_stress_of_a_straight_vessel(example):
    """Rings of blood obey rho du/dt = G + d(r tau)/dr / r, where G keeps up the flow rate."""
    edges, step = np.linspace(0, 1.5e-3, 41, retstep=True)
    areas = np.pi * np.diff(edges**2)

    def flow(t):
        pulses = np.exp(8 * (np.cos(2.5 * np.pi * t - np.array([0.5, 1]) * np.pi) - 1))
        return 1e-6 * np.tanh(18.75 * t) ** 2 * (0.3 + pulses @ [0.9, 0.2])

    def stresses(u):
        rates = np.diff([u[0], *u, -u[-1]]) / step
        return rates * (0.00345 + 0.05255 * (1 + (3.3 * rates) ** 2) ** -0.32)

    def change(t, u):
        own = np.diff(2 * np.pi * edges * stresses(u)) / (1060 * areas)
        return own + ((flow(t + 1e-6) - flow(t - 1e-6)) / 2e-6 - areas @ own) / areas.sum()

    u = solve_ivp(change, (0, 0.08), np.zeros(40), "LSODA", rtol=1e-6, atol=1e-8).y[:, -1]
    run = example("stenosis")
    faces = run.table("wall_stress.csv")
    wall = faces[faces["side"] == "wall"]
    assert wall["wall_shear_stress"][wall["x"].argmin()] == pytest.approx(
        -stresses(u)[-1], rel=3e-3
    )
    assert -1e-3 < wall["x"][wall["wall_shear_stress"].argmax()] < 0
    assert run.sides["outlet"]["pressure"] == pytest.approx(133.322387 * (66 + 45e6 * flow(0.08)))
    assert run.summary["warnings"] == []


def test_the_work_of_the_pressure_on_the_melt_is_dissipated(example):
    run = example("die")
    work = run.sides["inlet"]["pressure"] * 1e-6
    assert run.summary["dissipation"] == pytest.approx(work, rel=1e-6)


def test_the_coat_hanger_takes_the_pressure_of_finer_meshes_and_turns_it_to_heat(example):
    """Finer meshes give 4.61 MPa."""
    summary = example("coathanger").summary
    drop, flow = summary["boundaries"]["inlet"]["pressure"], 60 / 3600 / 750 / 4
    assert drop == pytest.approx(4.61e6, rel=2e-3)
    assert summary["estimate"]["relative"] < 0.02
    assert summary["warnings"] == []
    assert summary["integrals"]["heat"] == pytest.approx(drop * flow, rel=5e-3)
    assert summary["profiles"]["lip"]["mean"] == pytest.approx(flow / 0.15, rel=1e-4)
    volume = rf.read_mesh(example("coathanger").folder / "coathanger.msh").cell_measures.sum()
    assert summary["residence_time"]["mean"] == pytest.approx(1e-9 * volume / flow, rel=0.1)


def test_the_coat_hanger_that_is_to_be_shaped_starts_as_the_uneven_die(example):
    """A finer mesh gives 4.61 MPa and a spread of 25.9 %."""
    run = example("coathanger-shape")
    assert run.sides["inlet"]["pressure"] == pytest.approx(4.61e6, rel=5e-3)
    assert run.summary["profiles"]["lip"]["spread"] == pytest.approx(0.259, abs=0.01)


def test_the_heated_coat_hanger_gives_its_work_to_the_wall_and_the_sheet(example):
    sides, flow = example("coathanger-heat").sides, 5.5556e-6
    carried = 2.1e6 * flow * (sides["outlet"]["bulk_temperature"] - 483.15)
    work = sides["inlet"]["pressure"] * flow
    assert sides["wall"]["heat_flow"] + carried == pytest.approx(work, rel=5e-3)
    assert 0.99 < sides["inlet"]["pressure"] / example("coathanger").sides["inlet"]["pressure"] < 1


def test_the_mantle_convects_as_in_blankenbachs_case_2a(example):
    summary = example("convection").summary
    nusselt, speed = summary["boundaries"]["top"]["heat_flow"] / 5000, summary["rms_speed"] * 1e12
    assert (nusselt, speed) == pytest.approx((10.066, 480.4334), rel=5e-4)
    assert summary["warnings"] == []


def test_the_screw_conveys_the_flow_of_finer_meshes(example):
    """They give 7.2 cm^3/s. The barrel's work is all dissipated."""
    run = example("screw")
    assert run.sides["outlet"]["flow_rate"] == pytest.approx(7.2e-6, rel=7e-3)
    work = -2 * np.pi * run.sides["barrel"]["torque"][2]
    assert run.summary["dissipation"] == pytest.approx(work, rel=1e-3)


def test_the_glacier_has_the_published_surface_speeds(example):
    """The medians of the full-Stokes models in Pattyn and others (2008)."""
    speeds = example("glacier").table("line-surface.csv")["velocity_x"]
    assert (speeds.max(), speeds.min()) == pytest.approx((46.41, 4.77), rel=5e-3)


def test_the_slab_slides_and_shears_as_glens_law_says_and_its_speeds_are_the_true_ones(example):
    run, stress = example("glacier-friction"), 910 * 9.81 * 1000 * np.sin(np.radians(0.5))
    measured = run.table("speeds.csv")["velocity_x"]
    speeds = measured + run.summary["misfits"]["surface"]["residuals"]
    assert speeds == pytest.approx(stress / 1500 + 1e-16 * stress**3 * 1000 / 2, rel=2e-3)
    friction = 2000 * (1 + 0.5 * np.sin(2 * np.pi * (np.arange(32) + 0.5) / 32))
    true = read_case(run.folder / "case.toml").problem.with_inputs({"boundary.bed.slip": friction})
    assert true.solve().summary()["misfits"]["surface"]["rms"] < 1e-6


def test_the_bingham_vortex_is_that_of_a_finite_element_solution(example):
    line = example("bingham").table("line-centre.csv")
    vortex = line[line["stream_function"].argmin()]
    assert vortex["y"] == pytest.approx(0.848, abs=0.002)
    assert vortex["stream_function"] == pytest.approx(-0.0634, abs=2e-4)
    assert (line["yielded"][0], line["yielded"][-1]) == (0, 1)


def test_the_mud_speeds_up_as_each_ring_of_it_does_under_its_own_stress(example):
    nodes, weights = np.polynomial.legendre.leggauss(40)
    radii = 0.025 * (nodes + 1)

    def shear_rate(m):
        return 800 * radii / (0.5 + 9.5 * m)

    history = example("thixotropy").table("history.csv")
    rings = solve_ivp(
        lambda _, m: 0.05 * (1 - m) - 0.02 * shear_rate(m) * m,
        (0, 20),
        np.ones(40),
        t_eval=history["time"],
        rtol=1e-8,
    )
    flows = [0.025 * np.pi * weights @ (radii**2 * shear_rate(m)) for m in rings.y.T]
    assert history["boundariesrightflow_rate"] == pytest.approx(flows, rel=2e-3)


def test_the_block_sinks_straight_and_its_weight_does_the_work(example):
    summary = example("sinking-block").summary
    across, up = summary["probes"][0]["velocity"]
    assert abs(across) < -1e-8 * up
    assert summary["dissipation"] == pytest.approx(-up * 100 * 10 * 100e3**2, rel=0.02)
