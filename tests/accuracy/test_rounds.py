"""Runs that are asked for an accuracy, beside closed forms and published values."""

import json
import logging
import pickle

import numpy as np
import pytest
from pytest import approx

import rheoforge as rf
from rheoforge.accuracy import planning, rounds
from rheoforge.accuracy.tracks import Track
from rheoforge.cli import main
from rheoforge.results.outputs import outputs_of
from rheoforge.runtime.native import machine

WATER, MELT = rf.laws["newtonian"](mu=1), rf.laws["power-law"](K=1, n=0.35)
ENDS = {"left": rf.Pressure(2), "right": rf.Pressure(0), "default": rf.Velocity(0)}
LID = {"top": rf.Velocity([1, 0]), "default": rf.Velocity(0)}
FLOW = "boundaries.right.flow_rate"
# In the slit 0 < y < 1 the stress is |2 y - 1|, and the shear rate its power M.
M = 1 / 0.35
SLIT = {
    "dissipation": 1 / (M + 2),
    FLOW: 0.5 / (M + 2),
    "rms_speed": np.sqrt(1 - 2 / (M + 2) + 1 / (2 * M + 3)) / (2 * M + 2),
    "boundaries.top.force[0]": 1,
    "probes[0].velocity[0]": (1 - 0.6 ** (M + 1)) / (2 * M + 2),
    "probes[0].pressure": 1.4,
    "probes[0].shear_rate": 0.6**M,
    "probes[0].viscosity": 0.6 ** (1 - M),
}


@pytest.fixture(autouse=True)
def few_degrees(monkeypatch):
    """Each further degree takes seconds to compile. benchmarks/accuracy runs them all."""
    monkeypatch.setitem(planning._HIGHEST_DEGREE, 2, 4)


def slit(accuracy, goals=None, **options):
    mesh, probes = rf.box("triangle", [2, 1]), [[0.3, 0.2]]
    return rf.Problem(mesh, MELT, ENDS, probes=probes, accuracy=accuracy, goals=goals, **options)


def value(solution, path):
    return outputs_of(solution.summary())[path].value


def stopped(problem):
    with pytest.raises(rf.NotConverged) as stop:
        problem.solve()
    accuracy = stop.value.solution.summary()["accuracy"]
    assert stop.value.solution.converged and not accuracy["met"]
    assert accuracy["cause"] in str(stop.value)
    return stop.value


@pytest.mark.parametrize("goal", SLIT)
def test_each_kind_of_goal_is_met(goal):
    solution = slit(1e-3, [goal]).solve()
    accuracy = solution.summary()["accuracy"]
    assert accuracy["met"] and accuracy["errors"][goal] <= 1e-3
    assert value(solution, goal) == approx(SLIT[goal], rel=1e-3)


@pytest.mark.parametrize("key", ["flow_rate", "force[1]"])
def test_a_goal_on_a_periodic_side_is_met_in_any_units(key):
    mesh = rf.box("triangle", [2, 2], [[0, 1e-3], [0, 1e-3]])
    sides = {"left": rf.Periodic("right"), "top": rf.Slip(0), "bottom": rf.Velocity(0)}
    goal = f"boundaries.right.{key}"
    problem = rf.Problem(mesh, MELT, sides, force=[1e5, 0], accuracy=1e-4, goals=[goal])
    exact = {"flow_rate": 1e-6 * 100**M / (M + 2), "force[1]": -0.05}[key]
    assert value(problem.solve(), goal) == approx(exact, rel=1e-4)


def test_a_paste_with_a_plug():
    paste = rf.Law(shear_stress="tau_y + mu*gdot")(mu=1, tau_y=0.3)
    solution = slit(1e-3, [FLOW]).replace(fluid=paste, mesh=rf.box("quad", [1, 3])).solve()
    assert value(solution, FLOW) == approx((1 - 0.45 + 0.0135) / 6, rel=1e-3)


def test_the_loss_where_a_wall_starts_to_slip(caplog):
    """The excess loss is 0.14328 of twice the wall stress."""
    sides = {
        "left": rf.FlowRate(1),
        "right": rf.Pressure(0),
        "wall": rf.Velocity(0, where="y > 0.999 and x < 0"),
        "default": rf.Slip(0),
    }
    mesh, goal = rf.box("quad", [10, 1], [[-5, 5], [0, 1]]), "boundaries.left.pressure"
    with caplog.at_level(logging.INFO, "rheoforge"):
        solution = rf.Problem(mesh, WATER, sides, accuracy=1e-5, goals=[goal]).solve()
    assert value(solution, goal) == approx(15 + 6 * 0.14328, rel=1e-5)
    count = len(solution.summary()["accuracy"]["rounds"])
    assert [line.split(":")[0] for line in caplog.messages] == [
        f"round {n + 1}" for n in range(count)
    ]
    assert solution.mesh.cell_measures.min() < 1e-6 and solution.mesh.n_cells < 600


def test_a_periodic_flow_with_an_array_and_a_region_is_saved_and_restarted(tmp_path):
    """Three layers of a melt in Couette flow, whose shear rates go as K^-M."""
    mesh = rf.box("quad", [2, 2])
    fluid = MELT.replace(K=np.where(mesh.cell_centres[:, 1] < 0.5, 1.0, 2.0))
    regions = {"film": rf.Region(MELT.replace(K="0.5 + y - 0.9"), where="y > 0.9")}
    sides = LID | {"left": rf.Periodic("right")}
    problem = rf.Problem(mesh, fluid, sides, regions=regions, accuracy=1e-5)
    fluidity = 0.5 + 0.4 * 2**-M + (0.5 ** (1 - M) - 0.6 ** (1 - M)) / (M - 1)
    pickle.loads(pickle.dumps(problem)).solve().save(tmp_path / "layers.npz")
    saved = rf.load(tmp_path / "layers.npz")
    assert saved.summary()["accuracy"]["met"] and "film" in saved.mesh.regions
    for solution in saved, problem.solve(start=saved):
        assert value(solution, "dissipation") == approx(fluidity**-0.35, rel=1e-5)


def test_a_soft_disc_is_cut_ever_more_finely():
    """Fitted curved meshes give 1.2483e-3."""
    disc = rf.Region(WATER.replace(mu=1e-6), [0, 1], where="(x - 0.5)^2 + (y - 0.6)^2 < 0.01")
    options = {"regions": {"disc": disc}, "accuracy": 5e-4, "goals": ["rms_speed"]}
    solution = rf.Problem(rf.box("quad", [6, 6]), WATER, {"default": rf.Slip(0)}, **options).solve()
    assert value(solution, "rms_speed") == approx(1.2483e-3, rel=5e-4)
    assert solution.mesh.n_cells < 4000


def ring(count):
    """The gap between the radii 1 and 2, with flat faces."""
    radii, angles = np.meshgrid([1, 2], 2 * np.pi * np.arange(count) / count)
    points = np.column_stack([(radii * np.cos(angles)).ravel(), (radii * np.sin(angles)).ravel()])
    cells = (2 * np.arange(count)[:, None] + [0, 1, 3, 2]) % (2 * count)
    # This picks the inner facets by their centres, and would miss them once they are curved.
    inner = rf.Velocity(["-y", "x"], where="x^2 + y^2 < 0.999")
    return rf.Problem(
        rf.Mesh.from_arrays(points, cells), WATER, {"inner": inner, "default": rf.Velocity(0)}
    )


def test_facets_are_rounded_and_a_side_keeps_its_faces():
    solution = ring(24).replace(accuracy=1e-3, goals=["boundaries.inner.torque"]).solve()
    assert value(solution, "boundaries.inner.torque") == approx(-16 * np.pi / 3, rel=1e-3)
    assert "recovered" in solution.warnings[-1]


def test_walls_that_are_known_too_roughly_set_a_limit():
    assert "round walls too roughly" in str(stopped(ring(12).replace(accuracy=1e-6)))


def test_a_study_keeps_the_faces_of_a_side_too():
    problem = ring(24)
    study = rf.converge(
        problem.replace(
            boundaries=problem.boundaries
            | {"inner": rf.Velocity(["-y", "x"], where="x^2 + y^2 < 0.984")}
        ),
        levels=2,
    )
    lengths = [level["boundaries"]["inner"]["measure"] for level in study.levels]
    assert lengths == approx([48 * np.sin(np.pi / 24)] * 2)


def test_a_side_whose_border_crosses_a_face_draws_a_warning():
    def warned(border):
        sides = LID | {"top": rf.Slip(0), "left": rf.Pressure(1), "right": rf.Pressure(0)}
        sides["stuck"] = rf.Velocity(0, where=f"y > 0.99 and x < {border}")
        problem = rf.Problem(rf.box("quad", [4, 4]), WATER, sides, accuracy=0.2)
        return any("its border runs across" in warning for warning in problem.solve().warnings)

    assert warned(0.3) and not warned(0.5)


def test_the_force_on_a_lid_ends_with_status_3_and_keeps_its_results(tmp_path, capsys):
    case = tmp_path / "lid.toml"
    case.write_text(
        "mesh.cells = [4, 4]\nfluid.viscosity = 1\n"
        "[boundary]\ntop.velocity = [1, 0]\ndefault.velocity = 0\n"
        '[solver]\naccuracy = 1e-2\ngoals = ["boundaries.top.force[0]"]'
    )
    assert main(["run", str(case), "-o", str(tmp_path)]) == 3
    printed = capsys.readouterr()
    assert "NOT MET" in printed.out and "has no limit in sight" in printed.err
    assert not json.loads((tmp_path / "summary.json").read_text())["accuracy"]["met"]
    assert (tmp_path / "solution.vtu").is_file()


def test_a_run_stops_before_memory_runs_out(monkeypatch):
    monkeypatch.setattr(machine, "free_bytes", lambda: 3_000_000)
    stop = stopped(slit(1e-9))
    assert "memory" in str(stop) and stop.solution.mesh.n_cells > 4
    error = stop.solution.summary()["accuracy"]["errors"]["dissipation"]
    assert value(stop.solution, "dissipation") == approx(SLIT["dissipation"], rel=error)


def test_an_interrupt_keeps_the_last_round(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(rounds, "next_round", interrupt)
    with pytest.raises(KeyboardInterrupt) as stop:
        slit(1e-4).solve()
    assert stop.value.solution.converged and not stop.value.solution.summary()["accuracy"]["met"]


def test_a_goal_that_is_zero_says_what_its_error_is_relative_to():
    solution = slit(1e-2, ["probes[0].velocity[1]"]).solve()
    assert abs(value(solution, "probes[0].velocity[1]")) < 1e-4 * SLIT["rms_speed"]
    assert "cannot be told from zero" in solution.warnings[-1]


@pytest.mark.parametrize(
    ("accuracy", "goals", "message"),
    [
        (0, None, "solver.accuracy: expected a number from 1e-10"),
        (None, [FLOW], "solver.goals: they need an accuracy"),
        (1e-3, [3], "solver.goals: expected paths"),
        (1e-3, ["boundaries.rihgt.flow_rate"], f"did you mean '{FLOW}'"),
        (1e-3, ["probes[0].velocity"], r"did you mean 'probes\[0\].velocity\["),
        (1e-3, ["yielded_fraction"], "yielded_fraction cannot be estimated"),
    ],
)
def test_bad_requests_are_refused(accuracy, goals, message):
    with pytest.raises(rf.InputError, match=message):
        slit(accuracy, goals).solve()


@pytest.mark.parametrize("seed", range(20))
def test_two_rounds_correct_an_estimate_that_is_off_by_any_factor(seed):
    draw, track = np.random.default_rng(seed), Track("dissipation")
    factor, fall = 10 ** draw.uniform(-2, 2), draw.uniform(0.02, 0.7)
    for error in 0.01 * fall ** np.arange(3):
        track.add(1 + error, factor * error, 0.0, 1.0, 1.0)
    assert track.error >= error and not track.drifts()
