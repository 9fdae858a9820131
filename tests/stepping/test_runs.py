"""Whole runs in time, in Python and at the command line, against closed forms."""

import csv
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.cli import main
from rheoforge.problem import model_of
from rheoforge.stepping.data import schedule_of
from rheoforge.stepping.history import History, read_history
from rheoforge.stepping.run import Run

GUIDE = (Path(__file__).parents[2] / "docs/guide/time.md").read_text(encoding="utf-8")
# Couette flow of Moore's fluid, at the shear rate 2 until t = 3, and then at 0.5.
CASE = re.search(r"(?s)```toml\n(.*?)```", GUIDE)[1]
QUICK = "--set", "time.end=1.5", "--set", "time.step=0.125"
STRESS = "boundaries.bottom.force[0]"


def structure(t):
    early = 1 / 3 + 2 / 3 * np.exp(-3 * np.minimum(t, 3))
    return 2 / 3 + (early - 2 / 3) * np.exp(-1.5 * np.maximum(t - 3, 0))


def couette(time):
    sides = {"left": rf.Periodic("right"), "bottom": rf.Velocity(0), "top": rf.Velocity([2, 0])}
    paste = rf.laws["moore"](eta0=10, eta_inf=1, a=1, b=1)
    return rf.Problem(rf.box("quad", [2, 2]), paste, sides, time=time)


def command(folder, *options):
    (folder / "case.toml").write_text(CASE, encoding="utf-8")
    return ["run", str(folder / "case.toml"), "-o", str(folder / "out"), *options]


def history(folder):
    with open(folder / "out/history.csv", encoding="utf-8") as file:
        head, *rows = csv.reader(file)
    return dict(zip(head, np.array(rows, dtype=float).T, strict=True))


def series(folder):
    sets = ElementTree.parse(folder / "out/solution.pvd").iter("DataSet")
    return {float(own.get("timestep")): own.get("file") for own in sets}


def assert_same_run(folder, other):
    assert series(folder) == series(other)
    assert all((folder / "out" / name).is_file() for name in series(folder).values())
    found, expected = history(folder), history(other)
    assert list(found) == list(expected)
    assert found["time"].tolist() == expected["time"].tolist()
    assert found[STRESS] == pytest.approx(expected[STRESS], rel=1e-7)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert main(command(folder, *QUICK)) == 0
    return folder


def test_the_structure_of_a_suddenly_sheared_paste_has_second_order():
    errors = []
    for step in (0.05, 0.025):
        end = couette({"end": 0.5, "step": step, "write_every": 0.5}).solve()
        errors.append(abs(end.state("m", [0.5, 0.5]) - structure(0.5)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.2)
    assert 0.3 < end.summary()["stepping"]["error"] / errors[1] < 6


@pytest.mark.slow
def test_the_guides_case_follows_its_step_in_the_shear_rate(tmp_path, capsys):
    assert main(command(tmp_path, "--json")) == 0
    printed, found = capsys.readouterr(), history(tmp_path)
    times = found["time"]
    assert found[STRESS] == pytest.approx(
        np.where(times <= 3, 2, 0.5) * (1 + 9 * structure(times)), rel=1e-3
    )
    summary = json.loads(printed.out)
    assert (summary["time"], summary["warnings"]) == (6, [])
    assert summary["stepping"]["steps"] == len(times) - 1
    assert list(series(tmp_path)) == [n / 2 for n in range(13)]
    assert "update" not in printed.err


def test_the_guides_series_is_that_of_the_closed_form():
    names = {}
    exec(re.search(r"(?s)```python\n(.*?)```", GUIDE)[1], names)
    exact = {t: structure(t) for t in (0, 0.25, 0.5, 0.75, 1)}
    assert names["structure"] == pytest.approx(exact, abs=1e-3)


def test_a_start_gives_the_first_state():
    steady = couette(None).solve()
    end = couette(rf.Time(1, write_every=1)).solve(start=steady)
    assert end.state("m", [0.5, 0.5]) == pytest.approx(1 / 3, rel=1e-7)


def test_each_level_of_a_study_starts_from_the_initial_state():
    study = rf.converge(couette(rf.Time(0.1, 0.05, 0.1)), degrees=[1, 2])
    found = [level["state"]["m"]["mean"] for level in study.levels]
    assert found == pytest.approx([structure(0.1)] * 2, rel=1e-3)
    assert "the steps in time were not refined" in study.warnings[-1]


def test_a_flow_with_no_scalar_follows_its_data_exactly():
    sides = {"left": rf.Pressure("12*sin(2*pi*t)"), "right": rf.Pressure(0)}
    water, walls = rf.laws["newtonian"](mu=1), {"default": rf.Velocity(0)}
    problem = rf.Problem(rf.box("quad", [2, 2]), water, sides | walls, time=rf.Time(1, None, 0.25))
    found = [own.summary() for own in problem.series()]
    flows = [own["boundaries"]["right"]["flow_rate"] for own in found]
    assert flows == pytest.approx([0, 1, 0, -1, 0], abs=1e-9)
    assert found[-1]["stepping"]["largest_error"] == 0


JUMP = "Heaviside(t - 0.3)"


@pytest.mark.parametrize(
    "changes",
    [
        {"left": rf.FlowRate(f"1 + {JUMP}", temperature=0)},
        {"left": rf.FlowRate(1, temperature=JUMP)},
        {"left": rf.Pressure(1, temperature=0, state={"m": JUMP})},
        {"top": rf.Slip(f"1 + {JUMP}")},
        {"top": rf.Slip(1, wall_velocity=[JUMP, 0])},
        {"top": rf.Slip(1, heat_transfer={"coefficient": 1, "ambient": JUMP})},
        {"force": [0, JUMP]},
        {"source": JUMP},
        {"mu": f"1 + {JUMP}"},
        {"a": JUMP},
    ],
)
def test_a_jump_is_found_wherever_it_is_written(changes):
    given = {"left": rf.FlowRate(1, temperature=0), "top": rf.Slip(0), "force": None} | changes
    law = rf.Law(viscosity="mu + m", state={"m": {"rate": "a - m", "initial": 0}})
    problem = rf.Problem(
        rf.box("quad", [2, 2]),
        law(mu=given.get("mu", 1), a=given.get("a", 1)),
        {"right": rf.Pressure(0), "left": given["left"], "default": given["top"]},
        force=given["force"],
        heat=rf.Heat(conductivity=1, capacity=1, initial=0, source=given.get("source", 0)),
        time=rf.Time(1),
    )
    assert schedule_of(model_of(problem), 1).jumps == [pytest.approx((0.3, 0.3))]


def test_what_does_not_suit_a_run_in_time_is_refused_by_name():
    with pytest.raises(rf.InputError, match=r"solver\.accuracy: a run in time"):
        couette(rf.Time(1)).replace(accuracy=1e-3)
    with pytest.raises(rf.InputError, match="a steady problem has no series"):
        couette(None).series()


def test_a_long_given_step_is_warned_of():
    assert "error in time reaches" in couette(rf.Time(1.5, 0.5)).solve().warnings[0]


def test_ctrl_c_keeps_the_last_step_and_a_later_end_goes_on(
    tmp_path, unbroken, monkeypatch, capsys
):
    step = Run.step

    def interrupted(run):
        if run.state.steps == 6:
            raise KeyboardInterrupt
        step(run)

    short = command(tmp_path, *QUICK, "--set", "time.end=1")
    with monkeypatch.context() as patch:
        patch.setattr(Run, "step", interrupted)
        assert main(short) == 130
    assert rf.load(tmp_path / "out/unconverged.npz").time == 0.75
    assert main(short) == 0
    assert "resuming at t = 0.75" in capsys.readouterr().err
    assert main(command(tmp_path, *QUICK)) == 0
    assert "resuming at t = 1 " in capsys.readouterr().err
    first = json.loads((tmp_path / "out/summary.json").read_text())
    assert main(command(tmp_path, *QUICK)) == 0
    assert "the run had finished" in capsys.readouterr().err
    again = json.loads((tmp_path / "out/summary.json").read_text())
    assert again["state"]["m"]["balance"] == pytest.approx(first["state"]["m"]["balance"], abs=1e-7)
    assert_same_run(tmp_path, unbroken)


# The process kills itself just before its n-th file would have taken its name.
KILLED = """
import itertools, os, signal, sys
from rheoforge.cli import main
count, replace = itertools.count(1), os.replace
def fatal(*paths):
    if next(count) == int(sys.argv[1]):
        os.kill(os.getpid(), signal.SIGKILL)
    replace(*paths)
os.replace = fatal
main(sys.argv[2:])
"""


@pytest.mark.parametrize("files", [10, *(pytest.param(n, marks=pytest.mark.slow) for n in (2, 9))])
def test_a_killed_run_resumes_and_ends_as_an_unbroken_one(files, tmp_path, unbroken, capsys):
    words = command(tmp_path, *QUICK)
    killed = subprocess.run([sys.executable, "-c", KILLED, str(files), *words], check=False)
    assert killed.returncode == -signal.SIGKILL
    assert main(words) == 0
    assert ("resuming" in capsys.readouterr().err) == (files > 4)
    assert_same_run(tmp_path, unbroken)
    assert not [name for name in os.listdir(tmp_path / "out/series") if name.startswith(".")]


def test_a_changed_or_damaged_run_starts_anew_and_keeps_the_earlier_results(tmp_path, capsys):
    words, out = command(tmp_path, *QUICK, "--set", "time.end=0.125"), tmp_path / "out"
    assert main(words) == 0
    earlier = {name: (out / name).read_bytes() for name in ("history.csv", "summary.json")}
    # The two formulas agree up to this end.
    words += ["--set", 'boundary.top.velocity=["2 + Heaviside(t - 1)", 0]']
    assert main(words) == 0
    assert "the case has changed, in [boundary]" in capsys.readouterr().err
    assert {name: (out / "earlier-1" / name).read_bytes() for name in earlier} == earlier
    assert main([*words, "--afresh"]) == 0
    (out / "checkpoint.npz").write_bytes((out / "checkpoint.npz").read_bytes()[:-40])
    assert main(words) == 0
    assert "checkpoint.npz is damaged" in capsys.readouterr().err
    assert (out / "earlier-3/series/00001.vtu").is_file()


def test_a_new_number_gets_a_column_and_no_name_is_a_formula(tmp_path):
    table = History(tmp_path / "history.csv")
    table.add(
        {"time": 0.0, "iterations": 3, "boundaries": {"at": {"measure": 1.0, "force": [2.0]}}}
    )
    table.add({"time": 1.0, "integrals": {"=a,b": 4.0}})
    assert read_history(tmp_path / "history.csv") == [
        ["time", "boundaries.at.force[0]", "integrals.=a,b"],
        ["0.0", "2.0", "nan"],
        ["1.0", "nan", "4.0"],
    ]


@pytest.mark.slow
def test_vtk_reads_the_series(unbroken):
    readers = pytest.importorskip("vtkmodules.vtkIOXML")
    for time, name in series(unbroken).items():
        reader = readers.vtkXMLUnstructuredGridReader()
        reader.SetFileName(str(unbroken / "out" / name))
        reader.Update()
        found = reader.GetOutput().GetPointData().GetArray("state.m").GetRange()
        assert found == pytest.approx([structure(time)] * 2, abs=0.02)


@pytest.mark.slow
def test_a_manufactured_flow_with_heat_has_second_order_in_time():
    """The fields are polynomials that the mesh holds, so all of the error is in time."""
    exact = rf.Exact(["y*cos(t)", "x*sin(2*t)"], "x*t", temperature="(x + 2*y)*sin(3*t) + x*y")
    problem = rf.Problem(
        rf.box("quad", [2, 2]),
        rf.Law(viscosity="1 + T/5")(),
        {"default": rf.Velocity("exact", temperature="exact")},
        heat=rf.Heat(conductivity=0.1, capacity=1),
        exact=exact,
        time=rf.Time(1),
    )
    ends = [problem.replace(time=rf.Time(1, step, 1)).solve() for step in (0.05, 0.025)]
    errors = [end.summary()["errors"]["temperature_l2"] for end in ends]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


@pytest.mark.slow
def test_a_thermal_runaway_stops_at_its_time_with_the_last_step():
    """Insulated and under a constant stress, dT/dt = exp(T), which is infinite at t = 1."""
    sides = {"left": rf.Periodic("right"), "bottom": rf.Velocity(0), "top": rf.Traction([1, 0])}
    heat, melt = rf.Heat(conductivity=1, capacity=1, initial=0), rf.Law(viscosity="exp(-T)")()
    problem = rf.Problem(
        rf.box("quad", [1, 2]), melt, sides, heat=heat, time=rf.Time(2, None, 1, 0.01)
    )
    with pytest.raises(rf.NotConverged, match="thermal runaway") as stop:
        problem.solve()
    assert stop.value.solution.time == pytest.approx(1, abs=0.02)
    assert stop.value.solution.temperature([0.5, 0.5]) > 8
