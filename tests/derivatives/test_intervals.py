"""Intervals on the outputs, against closed forms and against differences of whole solves."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import rheoforge as rf
from rheoforge.cli import main
from rheoforge.runtime.adjoint.flow import LinearisedFlow

PRESSURE, FLOW = "boundaries.left.pressure", "boundaries.right.flow_rate"
LENGTH, Z = 4.0, stats.norm.ppf(0.975)
PIPE = rf.box("quad", [1, 6], [[0, LENGTH], [0, 1]], axisymmetric=True)
SQUARE = rf.box("quad", [2, 2])
NONE = "the outputs have no intervals: "


def uncertain(fluid, **table):
    return rf.Fluid(fluid.law, fluid.parameters, uncertainty=table)


def pipe(fluid, inlet=None, **options):
    sides = {"left": inlet or rf.FlowRate(30), "right": rf.Pressure(0), "top": rf.Velocity(0)}
    return rf.Problem(PIPE, fluid, sides, **options)


def layers(fluid, **options):
    sides = {"left": rf.Periodic("right"), "top": rf.Velocity([1, 0]), "bottom": rf.Velocity(0)}
    return rf.Problem(SQUARE, fluid, sides, **options)


def log_drop(log_k, n):
    return np.log(2 * LENGTH) + log_k + n * np.log((3 + 1 / n) * 30 / np.pi)


def log_flow(log_k, n):
    return np.log(np.pi / (3 + 1 / n)) + (np.log(100 / (2 * LENGTH)) - log_k) / n


def expected(logarithm, values, covariance, reach):
    slopes = np.array([logarithm(*(values + 1e-20j * unit)).imag / 1e-20 for unit in np.eye(2)])
    half = reach * np.sqrt(slopes @ covariance @ slopes)
    return pytest.approx(np.exp(logarithm(*values) + np.array([-half, half])), rel=2e-4)


@pytest.mark.parametrize(
    "inlet, path, logarithm", [(None, PRESSURE, log_drop), (rf.Pressure(100), FLOW, log_flow)]
)
def test_a_fitted_power_law_in_a_pipe_has_the_interval_of_its_closed_form(
    inlet, path, logarithm, tmp_path
):
    rate = np.logspace(1, 3, 8)
    stress = 2 * rate**0.5 * np.exp(0.08 * np.random.default_rng(1).normal(size=8))
    line, covariance = np.polyfit(np.log(rate), np.log(stress), 1, cov=True)
    fluid = rf.fit({"rate": rate, "stress": stress}, "power-law").fluid
    solution = pipe(fluid, inlet).solve()
    intervals = solution.summary()["intervals"]
    reach = stats.t.ppf(0.975, 6)
    assert intervals[path] == expected(logarithm, line[::-1], covariance[::-1, ::-1], reach)
    assert not any("interval" in own for own in solution.warnings)
    solution.save(tmp_path / "pipe.npz")
    for kept in (rf.load(tmp_path / "pipe.npz"), pickle.loads(pickle.dumps(solution))):
        assert kept.summary()["intervals"] == intervals
        assert kept.fluid.uncertainty == fluid.uncertainty


def test_an_output_that_is_a_small_difference_may_change_its_sign():
    fluid = uncertain(rf.laws["newtonian"](mu=2), deviations={"mu": "10 %"})
    solution = layers(fluid, integrals={"excess": {"of": "stress_xy - 1.9"}}).solve()
    intervals = solution.summary()["intervals"]
    assert intervals["integrals.excess"] == pytest.approx([0.1 - 0.2 * Z, 0.1 + 0.2 * Z])
    assert intervals["boundaries.top.force[0]"] == pytest.approx(-2 * np.exp([Z / 10, -Z / 10]))


@pytest.mark.parametrize("at, deviation", [({}, 0.1 / np.sqrt(2)), ({"at": {"mu": 2}}, 0.1)])
def test_regions_are_independent_unless_one_fit_fills_both(at, deviation):
    lower, upper = (
        uncertain(rf.laws["newtonian"](mu=2), deviations={"mu": "10 %"}, **at) for _ in range(2)
    )
    solution = layers(lower, regions={"upper": rf.Region(upper, where="y > 0.5")}).solve()
    ends = 2 * np.exp([-Z * deviation, Z * deviation])
    assert solution.summary()["intervals"]["dissipation"] == pytest.approx(ends)


@pytest.mark.slow
def test_heat_and_memory_agree_with_differences_of_solves():
    law = rf.Law(viscosity="mu * (1 + m) * exp(-b*T)", state={"m": "(1 - m) - a*gdot*m"})
    values = {"mu": 2.0, "a": 0.5, "b": 0.3}
    table = {"deviations": dict.fromkeys(values, "1 %"), "correlations": {"a": {"b": -0.6}}}
    sides = {"left": rf.Periodic("right"), "top": rf.Velocity([1, 0])}
    sides["bottom"] = rf.Velocity(0, temperature=0)
    heat = rf.Heat(conductivity=1, capacity=1)
    fluid = uncertain(law(values, T=1), **table).replace(T=None)  # a fit gives T a value
    problem = rf.Problem(SQUARE, fluid, sides, heat=heat, tolerance=1e-11)
    intervals, paths = problem.solve().summary()["intervals"], ["heat.max", "state.m.mean"]

    def outputs(name, factor):
        solution = problem.replace(fluid=law(values | {name: values[name] * factor})).solve()
        return np.array([solution.value(path) for path in paths])

    mu, a, b = ((outputs(name, 1.001) - outputs(name, 0.999)) * 5 for name in values)
    reaches = Z * np.sqrt(mu**2 + a**2 + b**2 - 1.2 * a * b)
    assert [np.ptp(intervals[path]) / 2 for path in paths] == pytest.approx(reaches, rel=1e-4)


POWER = rf.laws["power-law"](K=2, n=0.5)
FITTED = uncertain(POWER, deviations={"K": "2 %", "n": 0.01}, at={"K": 2.0004, "n": 0.5})


@pytest.mark.parametrize(
    "fluid, options, cause",
    [
        (
            FITTED.replace(n=0.6),
            {},
            "fluid.uncertainty: it holds for 'n' = 0.5, but that is now 0.6",
        ),
        (FITTED.replace(K="2 + y"), {}, "fluid.uncertainty: 'K' is not one number"),
        (
            uncertain(POWER, deviations={}, undetermined=["n"]),
            {},
            "fluid.uncertainty: the data left",
        ),
        pytest.param(FITTED, {"time": rf.Time(1, step=1)}, "only a steady", marks=pytest.mark.slow),
    ],
)
def test_a_run_says_why_it_has_no_intervals_unless_it_wants_none(fluid, options, cause):
    summary = layers(fluid, **options).solve().summary()
    assert "intervals" not in summary
    assert sum(own.startswith(NONE + cause) for own in summary["warnings"]) == 1
    assert not any(
        NONE in own for own in layers(fluid, intervals=False, **options).solve().warnings
    )


def test_a_failure_of_the_linear_solve_keeps_the_flow(monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(LinearisedFlow, "respond", fail)
    solution = layers(FITTED).solve()
    assert solution.value("dissipation") == pytest.approx(2)
    assert solution.warnings == [NONE + "MemoryError"]


@pytest.mark.parametrize(
    "deviations, doubt",
    [
        ({"K": "20 %"}, None),
        ({"K": "40 %"}, "that of the dissipation reaches 78.4 % of its value"),
        ({"n": 0.2}, "fluid.uncertainty gives 'n' as 0.5 ± 0.392"),
    ],
)
def test_wide_deviations_are_called_rough(deviations, doubt):
    notes = pipe(uncertain(POWER, deviations=deviations)).solve().warnings
    rough = [own.partition("linearised and ")[2] for own in notes if "only rough" in own]
    assert rough == [doubt] * bool(doubt)


def test_a_study_pays_for_no_intervals_or_derivatives():
    problem = layers(FITTED, derivatives={"of": ["dissipation"], "by": ["fluid.parameters.K"]})
    assert {"intervals", "derivatives"} <= problem.solve().summary().keys()
    for level in rf.converge(problem, levels=2).levels:
        assert not {"intervals", "derivatives"} & level.keys()


CASE = """
[mesh]
cells = [2, 2]
[fluid]
law = "newtonian"
parameters = { mu = "2 Pa s" }
uncertainty.deviations = { mu = "10 %" }
regions.upper = { where = "y > 0.5", force = [0, 0] }
[boundary]
left.periodic = "right"
top.velocity = [1, 0]
bottom.velocity = 0
"""


@pytest.mark.slow
def test_the_commands_show_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("shear.toml").write_text(CASE)
    ends = 2 * np.exp([-Z / 10, Z / 10])
    text = "{:.6g} to {:.6g}".format(*ends)
    assert main(["run", "shear.toml", "--report"]) == 0
    assert text in capsys.readouterr().out and text in Path("shear-results/report.html").read_text()
    assert main(["sweep", "shear.toml", "--vary", "boundary.top.velocity[0]=1,3"]) == 0
    assert "2 (-0.36 +0.43)" in capsys.readouterr().out
    last = json.loads(Path("shear-results/sweep.json").read_text())["rows"][-1]
    assert last["intervals"]["dissipation"] == pytest.approx(9 * ends)
    assert main(["run", "shear.toml", "--set", "output.intervals=false"]) == 0
    assert "interval" not in capsys.readouterr().out
    assert main(["run", "shear.toml", "--set", "output.intervals=95"]) == 2
    assert "shear.toml: output.intervals: expected true or false" in capsys.readouterr().err
