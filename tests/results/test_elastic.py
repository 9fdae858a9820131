"""What a viscoelastic solution reports, against the closed forms of steady shear and extension."""

import csv
import dataclasses
import functools
import pickle

import meshio
import numpy as np
import pytest

import rheoforge as rf
from benchmarks.accuracy.stresses import channel, channel_flow_rate, channel_stress, stress_error
from rheoforge.output.tables import write_line
from rheoforge.results.elastic_summary import add_elasticity, elastic_warnings
from rheoforge.solution import results_of

POLYMER, TIME = 2.0, 0.5
POINTS = np.array([[0.3, 0.7], [0.6, 0.1], [0.4, 0.0]])  # the last is on a wall at rest


def fluid(solvent=1.0):
    return rf.laws["oldroyd-b"](eta_s=solvent, eta_p=POLYMER, lam=TIME)


@functools.cache
def sheared(solvent=1.0):
    sides = {"default": rf.Velocity(["2*y", 0])}
    return rf.Problem(rf.box("quad", [2, 2]), fluid(solvent), sides, probes=POINTS).solve()


@pytest.mark.parametrize("solvent", [1.0, 0.0])
def test_shear_shows_nothing_of_the_added_viscosity(solvent):
    flow, whole = sheared(solvent), solvent + POLYMER
    stress = [[8, 2 * whole, 0], [2 * whole, 0, 0], [0, 0, 0]]
    assert flow.fluid.law == fluid().law
    assert flow.stress(POINTS) == pytest.approx(np.array([stress] * 3), abs=1e-6)
    assert flow.viscosity(POINTS) == pytest.approx(whole)
    assert flow.normal_stress_difference(POINTS) == pytest.approx(8)
    conformation = np.array([[3, 1, 0], [1, 1, 0], [0, 0, 1]])
    assert flow.conformation("C", POINTS[0]) == pytest.approx(conformation, abs=1e-6)
    assert flow.integrate("viscosity * gdot^2") == pytest.approx(4 * whole)
    assert flow.integrate("normal_stress_difference", "top") == pytest.approx(8)
    summary = flow.summary()
    assert summary["dissipation"] == pytest.approx(4 * whole)
    assert summary["boundaries"]["top"]["wall_stress"]["mean"] == pytest.approx(2 * whole)
    assert summary["boundaries"]["top"]["wall_shear_rate"]["mean"] == pytest.approx(2)
    assert (summary["weissenberg"], summary["relaxation_share"]) == pytest.approx((1, 1))
    probe = summary["probes"][0]
    assert probe["stress"] == pytest.approx([8, 0, 0, 2 * whole, 0, 0], abs=1e-6)
    assert probe["conformation"]["C"] == pytest.approx([3, 1, 1, 1, 0, 0], abs=1e-6)
    assert not flow.warnings


def test_the_normal_stress_difference_turns_with_the_flow():
    sides = {"default": rf.Velocity(["0.6*(1.2*y - 1.6*x)", "0.8*(1.2*y - 1.6*x)"])}
    flow = rf.Problem(rf.box("quad", [2, 2]), fluid(), sides).solve()
    # The fluid at the last point does not move.
    assert flow.normal_stress_difference([*POINTS, [0.3, 0.4]]) == pytest.approx(8)


def test_a_fluid_at_rest_has_its_viscosity_in_slow_flow():
    flow = rf.Problem(rf.box("quad", [2, 2]), fluid(), {"default": rf.Velocity(0)}).solve()
    assert flow.viscosity(POINTS) == pytest.approx(3)
    assert flow.normal_stress_difference(POINTS) == pytest.approx(0, abs=1e-12)
    assert flow.summary()["weissenberg"] == 0


def test_a_copy_keeps_the_stress_and_restarts_a_solve(tmp_path):
    flow = sheared()
    flow.save(tmp_path / "flow.npz")
    for copy in (rf.load(tmp_path / "flow.npz"), pickle.loads(pickle.dumps(flow))):
        assert np.array_equal(copy.stress(POINTS), flow.stress(POINTS))
        assert np.array_equal(copy.conformation("C", POINTS), flow.conformation("C", POINTS))
    again = rf.Problem(flow.mesh, copy.fluid, {"default": rf.Velocity(["2*y", 0])}).solve(
        start=copy
    )
    assert len(again.history) < len(flow.history)
    data, arrays = flow.to_stored()
    del data["elasticity"]
    with pytest.raises(rf.InputError, match="damaged"):
        rf.Solution.from_stored(data, arrays)


@pytest.mark.parametrize("continuous", [False, True])
def test_files_hold_the_elastic_fields(tmp_path, continuous):
    sheared().write(tmp_path / "flow.vtu", continuous=continuous)
    fields = meshio.read(tmp_path / "flow.vtu").point_data
    assert fields["normal_stress_difference"] == pytest.approx(8, rel=1e-5)
    assert abs(fields["conformation.C"] - [3, 1, 1, 1, 0, 0]).max() < 1e-5
    write_line(results_of(sheared()), POINTS, tmp_path / "line.csv")
    row = next(csv.DictReader((tmp_path / "line.csv").read_text().splitlines()))
    assert float(row["conformation.C_xx"]) == pytest.approx(3)


def test_a_field_that_the_flow_lacks_is_refused():
    with pytest.raises(rf.InputError, match="no conformation 'A'"):
        sheared().conformation("A", POINTS)
    sides = {"default": rf.Velocity(["2*y", 0])}
    water = rf.Problem(rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=3), sides, probes=POINTS)
    flow = water.solve()
    assert flow.summary()["probes"][0]["stress"] == pytest.approx([0, 0, 0, 6, 0, 0], abs=1e-9)
    with pytest.raises(rf.InputError, match="only a viscoelastic fluid"):
        flow.normal_stress_difference(POINTS)


def test_open_ends_bear_the_given_pressures_and_the_forces_balance():
    sides = {"left": rf.FlowRate(1), "right": rf.Pressure(2)}
    sides |= {"bottom": rf.Slip(0), "top": rf.Velocity(0)}
    flow = rf.Problem(rf.box("quad", [2, 4]), fluid(), sides).solve()
    summary = flow.summary()
    assert summary["boundaries"]["right"]["pressure"] == pytest.approx(2)
    assert summary["boundaries"]["left"]["pressure"] == pytest.approx(2 + 9, rel=1e-5)
    assert summary["boundaries"]["top"]["force"][0] == pytest.approx(9, rel=1e-5)
    assert summary["balance"]["force"] == pytest.approx([0, 0], abs=1e-7)
    assert summary["weissenberg"] == pytest.approx(3**0.5 * TIME, rel=1e-5)
    assert flow.viscosity([[0.5, 0], [0.5, 0.6]]) == pytest.approx(3, rel=1e-3)


def test_the_estimate_sees_the_error_of_a_thinning_stress():
    flow = channel(1, "triangle", 2, 1).solve()
    summary = flow.summary()
    error = abs(summary["boundaries"]["right"]["flow_rate"] / channel_flow_rate(1) - 1)
    assert 0.5 < summary["estimate"]["relative"] / error < 5
    true = stress_error(flow, functools.partial(channel_stress, 1))
    assert 0.5 < summary["estimate"]["stress"] / true < 5


def test_an_unresolved_stress_is_warned_of():
    sides = {"top": rf.Velocity(["8*x^2*(1 - x)^2", 0]), "default": rf.Velocity(0)}
    flow = rf.Problem(rf.box("quad", [2, 2]), fluid(), sides).solve()
    assert any("a thin layer of elastic stress" in own for own in flow.warnings)


@pytest.mark.slow
def test_an_accuracy_is_met_in_a_viscoelastic_flow():
    goal = "boundaries.right.flow_rate"
    flow = channel(1, "quad", 2, 1, accuracy=2e-4, goals=[goal]).solve()
    assert len(flow.summary()["accuracy"]["rounds"]) > 1
    found = flow.summary()["boundaries"]["right"]["flow_rate"]
    assert found == pytest.approx(channel_flow_rate(1), rel=2e-4)


def test_a_solve_that_stopped_short_says_so():
    results = results_of(sheared())
    short = dataclasses.replace(
        results, elasticity=dataclasses.replace(results.elasticity, share=0.4)
    )
    summary = {"unknowns": {}}
    add_elasticity(summary, short)
    assert (summary["relaxation_share"], summary["weissenberg"]) == pytest.approx((0.4, 0.4))
    assert "only 40 % of its relaxation times" in next(elastic_warnings(summary))


def test_a_stress_at_a_probe_is_refused_as_a_goal():
    with pytest.raises(rf.InputError, match="is not estimated"):
        channel(
            1, "quad", 2, 1, accuracy=1e-3, goals=["probes[0].stress[0]"], probes=POINTS
        ).solve()


@pytest.mark.slow
def test_a_law_may_have_several_modes_and_a_state():
    modes = {"A": "-(A - eye(3))", "B": "-4*(B - eye(3))"}
    stress = "m*D + m*(A - eye(3)) + 2*(B - eye(3))"
    law = rf.Law(stress=stress, conformation=modes, state={"m": "1 - m - gdot*m"})
    flow = rf.Problem(rf.box("quad", [2, 2]), law(), {"default": rf.Velocity(["y", 0])}).solve()
    assert flow.viscosity(POINTS) == pytest.approx(1 / 4 + 1 / 2 + 1 / 2)
    assert flow.normal_stress_difference(POINTS) == pytest.approx(1 + 1 / 4)
    assert not flow.warnings
