"""`rheoforge sweep`, against the closed form of a power-law fluid in a channel."""

import csv
import json
import signal
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.case import reading
from rheoforge.cli import main
from rheoforge.design import sweep_plot
from rheoforge.design.sweep_values import read_varied, solving_order
from rheoforge.runtime.hho.space import Space

CASE = """
title = "$\\\\frac{ die$"
[mesh]
cells = [1, 6]
bounds = [[0, 4], [0, 1]]
[fluid]
law = "power-law"
parameters = { K = 1, n = 0.5 }
[boundary.left]
flow_rate = 1
[boundary.right]
pressure = 0
[boundary.default]
velocity = 0
[output]
probes = [[2, 0.5]]
"""
FLOW, N, PRESSURE = "boundary.left.flow_rate", "fluid.parameters.n", "boundaries.left.pressure"
RESULTS = Path("die-results")


def drop(flow, n):
    return 8 * ((4 + 2 / n) * flow) ** n


@pytest.fixture
def figures(monkeypatch):
    """Keep each picture in place of drawing it, which is slow."""
    made = []
    monkeypatch.setattr(sweep_plot, "plot_sweep", lambda table, _: made.append(table))
    return made


@pytest.fixture
def sweep(tmp_path, monkeypatch, capsys):
    """Sweep the case with more words; give the status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    Path("die.toml").write_text(CASE)
    return lambda *words, verb="sweep": (main([verb, "die.toml", *words]), *capsys.readouterr())


def written():
    with open(RESULTS / "sweep.csv", newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("typed", "texts"),
    [
        ("1, 2,4", ["1", "2", "4"]),
        ("[1, 2],[3, 4]", ["[1, 2]", "[3, 4]"]),
        ("Max(1, gdot),'a,b',laws.py:mine", ["Max(1, gdot)", "'a,b'", "laws.py:mine"]),
        ("0,1:100:3:log", ["0", "1", "10", "100"]),
        ("0.3:-0.1:5", ["0.3", "0.2", "0.1", "0", "-0.1"]),
        ("1 mm:1 cm:2", ["1 mm", "10 mm"]),
        ("0:2 bar:3", ["0 bar", "1 bar", "2 bar"]),
        ("0 degC:293.15 K:3", ["0 degC", "10 degC", "20 degC"]),
    ],
)
def test_values_are_split_and_ranges_are_filled(typed, texts):
    assert [value.text for value in read_varied([f"a.b={typed}"])[0].values] == texts


def test_each_case_is_one_step_from_the_last_and_a_mesh_is_made_once():
    varied = read_varied(["mesh.size=1,2", "a=4,1,2", "b=x,y", "c=1,2"])
    order = solving_order(varied)
    assert len({*order}) == len(order) == 24
    ranks = np.array([(size, [0, 2, 1][a], b, c) for size, a, b, c in order])
    assert abs(np.diff(ranks, axis=0)).sum(axis=1).tolist() == [1] * 23
    assert order[0][1] == 0 and sum(a[0] != b[0] for a, b in pairwise(order)) == 1


def test_a_characteristic_curve_is_that_of_the_closed_form(sweep, figures, monkeypatch):
    built = []

    def counted(build):
        return lambda *arguments: built.append(build) or build(*arguments)

    monkeypatch.setattr(reading, "build_mesh", counted(reading.build_mesh))
    monkeypatch.setattr(Space, "__init__", counted(Space.__init__))
    words = "--vary", f"{FLOW}=100 cm^2/s:1 m^2/s:3:log", "--vary", f"{N}=0.8,0.5"
    status, out, err = sweep(*words)
    assert status == 0 and len(built) == 2 and "6 of 6" in err
    assert out.split()[:4] == ["row", FLOW, N, PRESSURE]
    expected = [(flow, n, drop(flow, n)) for flow in (0.01, 0.1, 1) for n in (0.8, 0.5)]
    found = [[float(row[key]) for key in (FLOW, N, PRESSURE)] for row in written()]
    assert np.array(found) == pytest.approx(np.array(expected), rel=2e-3)
    assert "boundaries.right.pressure" not in written()[0]
    rows = json.loads((RESULTS / "sweep.json").read_text())["rows"]
    assert sum(row["warm_start"] for row in rows) == 5
    axes = sweep_plot.sweep_figure(figures[0]).axes[0]
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")
    assert (axes.get_xlabel(), axes.get_ylabel()) == (f"{FLOW} (cm^2/s)", f"{PRESSURE} (Pa)")
    curve = [[1e4 * flow, value] for flow, n, value in expected if n == 0.5]
    assert axes.lines[1].get_xydata() == pytest.approx(np.array(curve), rel=2e-3)


def test_a_row_is_what_a_run_gives(sweep, figures):
    shared = "--set", "fluid.fitted_range=[1, 2]", "--json"
    words = "--vary", "mesh.cells=[1, 3],[2, 4]", "--vary", "solver.degree=1:2:2"
    status, out, err = sweep(*words, *shared, "--of", f"{PRESSURE},probes[0].velocity")
    assert status == 0 and err.count("the law was fitted") == 1 and "rows 1-4: fluid: " in err
    row = json.loads(out)["rows"][2]
    assert row["values"] == {"mesh.cells": "[2, 4]", "solver.degree": 1} and row["warm_start"]
    settings = (word for own in row["set"] for word in ("--set", own))
    summary = json.loads(sweep(*shared, *settings, verb="run")[1])
    expected = [summary["boundaries"]["left"]["pressure"], *summary["probes"][0]["velocity"]]
    assert [*row["outputs"].values()] == pytest.approx(expected, rel=1e-7, abs=1e-8)
    assert row["estimated_error"] == pytest.approx(summary["estimate"]["relative"], rel=1e-3)
    assert row["warnings"] == summary["warnings"]


def test_a_case_that_fails_is_a_row_with_its_cause(sweep, figures):
    status, out, _ = sweep("--vary", f"{N}==1+1,-1,0.5,1", "--vary", "solver.max_iterations=2,50")
    causes = [row["cause"] for row in written()]
    assert status == 3 and [bool(own) for own in causes] == [True] * 5 + [False] * 3
    assert "must be at least 0" in causes[2] and causes[4].startswith("not converged")
    assert f"row 5: {causes[4]}" in out and written()[0][N] == "'=1+1"
    assert float(written()[7][PRESSURE]) == pytest.approx(48)
    heights = sweep_plot.sweep_figure(figures[0]).axes[0].lines
    assert sum(np.isfinite(line.get_ydata()).sum() for line in heights) == 3


def test_a_warm_start_that_fails_is_tried_afresh(sweep, figures, monkeypatch):
    solve = rf.Problem.solve

    def cold_only(problem, *, start, threads):
        return solve(problem.replace(max_iterations=1) if start else problem, start=start)

    monkeypatch.setattr(rf.Problem, "solve", cold_only)
    status, out, _ = sweep("--vary", f"{N}=1,0.5", "--json")
    row = json.loads(out)["rows"][1]
    assert status == 0 and not row["warm_start"]
    assert row["outputs"][PRESSURE] == pytest.approx(drop(1, 0.5), rel=2e-3)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["fluid.paramters.n=1,2"], "did you mean 'parameters'"),
        (["fluid.parameters.m=1,2"], "the parameter 'm' is not used"),
        (["boundary.lift.flow_rate=1,2"], "did you mean 'left'"),
        ([f"{N}=1,2", "--of", "boundaries.left.presure"], "--of: "),
        ([f"{N}=1,2", "--vary", f"{N}=3"], "takes its place"),
        ([f"{N}=1:2:40", "--vary", f"{FLOW}=1:2:40"], "1600 cases"),
        ([f"{N}=1:2"], "LOW:HIGH:COUNT"),
        ([f"{N}=0:2:3:log"], "cross zero"),
        ([f"{N}=1,,2"], "is empty"),
        ([f"{FLOW}=1:2 cm^2/s:3"], "both ends"),
        (["mesh.cells=[1, 2],[3"], "brackets"),
    ],
)
def test_a_wrong_sweep_is_refused_before_any_solve(sweep, monkeypatch, words, cause):
    monkeypatch.delattr(rf.Problem, "solve")
    status, out, err = sweep("--vary", *words)
    assert (status, out) == (2, "") and cause in err and not RESULTS.exists()


def test_the_table_grows_and_a_stop_keeps_it(sweep, figures, monkeypatch):
    solve, seen = rf.Problem.solve, []

    def stopped(problem, *, start, threads):
        if start:
            seen.extend(written())
            signal.raise_signal(signal.SIGINT)
        return solve(problem)

    monkeypatch.setattr(rf.Problem, "solve", stopped)
    status, out, err = sweep("--vary", f"{N}=1,0.5,0.3")
    assert status == 130 and "only 1 of the 3" in err and len(out.splitlines()) == 2
    assert seen == written() and float(seen[0][PRESSURE]) == pytest.approx(48) and figures


@pytest.mark.slow
def test_a_run_in_time_starts_afresh_and_names_are_drawn_as_text(sweep):
    words = "--set", "fluid.parameters.n=1", "--set", f"{FLOW}=t", "--set", "time.step=0.5"
    status, out, _ = sweep(*words, "--vary", "time.end=1,2", "--vary", "title=$\\a$,b", "--json")
    rows = json.loads(out)["rows"]
    assert status == 0 and not any(row["warm_start"] for row in rows)
    assert [row["outputs"][PRESSURE] for row in rows] == pytest.approx([48, 48, 96, 96])
    assert (RESULTS / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_derivatives_get_columns_and_a_path_that_no_case_has_gets_a_warning(sweep, figures):
    words = "--set", f'output.derivatives={{of = ["{PRESSURE}"], by = ["{FLOW}"]}}'
    words += "--vary", f"{FLOW}=1,2"
    rows = json.loads(sweep(*words, "--json")[1])["rows"]
    found = [row["outputs"][f"derivatives.{PRESSURE}.{FLOW}"] for row in rows]
    assert found == pytest.approx([0.5 * drop(flow, 0.5) / flow for flow in (1, 2)], rel=1e-3)
    assert "no case has a number at 'derivatives.x'" in sweep(*words, "--of", "derivatives.x")[2]
