"""The estimated errors of temperatures and states, and runs that refine for them."""

import numpy as np
import pytest
from pytest import approx

import rheoforge as rf
from benchmarks.accuracy.coupled import BULK, CASES, WALL, field_of
from rheoforge.accuracy import planning
from rheoforge.discretisation import Discretisation
from rheoforge.results.outputs import outputs_of
from rheoforge.results.verdict import estimate_sentence
from rheoforge.runtime.native.clock import Clock
from rheoforge.solution import results_of

HEAT = {"conductivity": 1, "capacity": 1}


@pytest.fixture(autouse=True)
def few_degrees(monkeypatch):
    """Each further degree takes seconds to compile. benchmarks/accuracy runs them all."""
    monkeypatch.setitem(planning._HIGHEST_DEGREE, 2, 2)


def value(solution, path):
    return outputs_of(solution.summary())[path].value


def channel(wall, law="1", inlet=0, heat=HEAT, **options):
    sides = {"left": rf.Pressure(8, temperature=inlet), "right": rf.Pressure(0), "default": wall}
    return rf.Problem(rf.box("quad", [4, 4]), rf.Law(viscosity=law), sides, heat=heat, **options)


@pytest.mark.parametrize(
    ("name", "kind", "degree"),
    [
        ("nahme-8", "quad", 2),
        ("conjugate", "quad", 2),
        ("moore", "quad", 1),
        ("moore", "triangle", 2),
    ],
)
def test_a_field_errs_as_estimated(name, kind, degree):
    case = CASES[name]
    solution = case.problem(kind, 1, degree).solve()
    summary, top = solution.summary(), 2 if name == "conjugate" else 1
    points = np.random.default_rng(0).random((4000, 2)) * [1, top]
    misses = field_of(solution, case.scalar)(points) - case.exact(points)
    weights = points[:, 1] ** solution.mesh.axisymmetric
    error = np.sqrt(np.average(misses**2, weights=weights)) / np.ptp(case.exact(points))
    estimate = summary["estimate"]
    found = estimate["temperature"] if case.scalar == "T" else estimate["state"]["m"]
    assert 0.5 * error < found < 3 * error
    if power := case.values.get("dissipation"):
        assert estimate["relative"] > abs(summary["dissipation"] / power - 1) / 3
    assert "of the range of" in estimate_sentence(summary)


def test_the_finer_rule_sees_the_solved_temperature():
    summary = CASES["nahme-100"].problem("quad", 2, 2).solve().summary()
    error = abs(summary["dissipation"] / CASES["nahme-100"].values["dissipation"] - 1)
    assert error / 3 < summary["estimate"]["relative"] < 30 * error


def test_a_wall_layer_that_the_mesh_misses_is_warned_of():
    solution = CASES["graetz-1e5"].problem("quad", 1, 2).solve()
    estimate = solution.summary()["estimate"]
    # Leveque's layer under the wall's temperature exp(-(x/4)^2), by Duhamel's integral.
    x = np.linspace(0, 25, 10_001)
    steps = np.trapezoid(x / 8 * np.exp(-((x / 4) ** 2)) * 1.5 * (25 - x) ** (2 / 3), x)
    true = 2 * np.pi * (4 * 5e4 / 9) ** (1 / 3) / 0.8929795 * steps
    error = abs(value(solution, WALL) / true - 1)
    assert 0.05 < error < 3 * estimate["heat_flow"] < 10 * error
    assert estimate["relative"] < 1e-10  # the flow does not feel it
    assert any("too coarse for the temperature" in own for own in solution.warnings)
    assert results_of(solution).error_shares[solution.mesh.cell_centres[:, 1] > 0.75].sum() > 0.9


def test_a_developed_inflow_errs_where_the_state_is_not_developed():
    law = rf.Law(viscosity=1, state={"m": "x - m"})
    sides = {"left": rf.Velocity([1, 0]), "right": rf.Pressure(0), "default": rf.Slip(0)}
    summary = rf.Problem(rf.box("quad", [4, 1]), law, sides).solve().summary()
    # From m = 0 at the inlet, m = x - 1 + exp(-x).
    error = abs(summary["state"]["m"]["mean"] - (0.5 - np.exp(-1))) * np.e
    assert 0.01 < error / 2 < summary["estimate"]["state"]["m"] < 5 * error


def test_a_uniform_temperature_has_no_error():
    heat = HEAT | {"viscous_heating": False}
    solution = channel(rf.Velocity(0, temperature=300), inlet=300, heat=heat).solve()
    estimate = solution.summary()["estimate"]
    assert max(estimate["temperature"], estimate["heat_flow"]) < 1e-6
    assert not solution.warnings


def test_the_dissipation_errs_with_a_friction_that_follows_the_temperature():
    def estimate(friction):
        wall = rf.Slip(friction, heat_flux=0)
        heat = {"conductivity": 1e-3, "capacity": 1, "viscous_heating": False}
        return channel(wall, inlet="y^8", heat=heat).solve().summary()["estimate"]["relative"]

    assert estimate("5") < 1e-10 < 1e-3 < estimate("5*exp(-T)")


@pytest.mark.parametrize(
    ("name", "accuracy"), [("nahme-8", 1e-4), ("conjugate", 1e-4), ("moore", 1e-4)]
)
def test_goals_are_truly_met(name, accuracy):
    case = CASES[name]
    solution = case.problem("quad", 1, 2).replace(accuracy=accuracy, goals=case.goals).solve()
    assert len(solution.summary()["accuracy"]["rounds"]) > 1
    for path in case.goals:
        assert value(solution, path) == approx(case.values[path], rel=accuracy), path


def test_a_temperature_is_measured_against_its_range():
    def rounds(level):
        problem = channel(
            rf.Velocity(0, temperature=level), inlet=level, accuracy=1e-3, goals=[BULK]
        )
        solution = problem.solve()
        return len(solution.summary()["accuracy"]["rounds"]), value(solution, BULK) - level

    (count, rise), (_, reference) = rounds(500), rounds(0)
    assert count > 1
    assert rise == approx(reference, rel=2e-3)


def test_a_heat_flow_past_a_jump_has_no_limit():
    problem = channel(rf.Velocity(0, temperature=1), accuracy=1e-2, goals=[WALL])
    with pytest.raises(rf.NotConverged, match="no limit in sight.*make the temperature continuous"):
        problem.solve()


def test_a_goal_needs_its_field():
    with pytest.raises(rf.InputError, match=r"no number 'state\.m\.mean'"):
        channel(rf.Velocity(0), accuracy=1e-2, goals=["state.m.mean"])


def test_the_transposed_matrix_is_the_adjoint():
    problem = channel(rf.Velocity(0, temperature=0), heat={"conductivity": 0.01, "capacity": 1})
    discretisation = Discretisation(problem._model)
    discretisation.solve()
    part = discretisation.scaffold.structure.parts[0]
    first, second = np.zeros((2, part.nodes.size))
    for seed, vector in enumerate((first, second)):
        cells = part.nodes.cell_part(vector)
        cells[:] = np.random.default_rng(seed).normal(size=cells.shape)
    forward = second @ part.matrix.solve(first, 1e-12, Clock())
    assert first @ part.matrix.transposed()(second, 1e-12) == approx(forward, rel=1e-9)


def test_the_dissipation_s_estimate_sees_the_first_order_of_a_developed_inflow():
    """The developed value at the inlet is 0, and giving that value keeps the full order."""

    def summary(cells, **inlet):
        law = rf.Law(viscosity="1 + m", state={"m": "x - m"})
        sides = {
            "left": rf.FlowRate(1, **inlet),
            "right": rf.Pressure(0),
            "default": rf.Velocity(0),
        }
        return rf.Problem(rf.box("quad", [cells, 4]), law, sides).solve().summary()

    true = summary(8, state={"m": 0})["dissipation"]
    for own in (summary(4), summary(8)):
        error = abs(own["dissipation"] / true - 1)
        assert 1e-4 < error / 2 < own["estimate"]["relative"] < 10 * error
