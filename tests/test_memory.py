import json
import os
import re
import resource
import subprocess
import sys
import tracemalloc
from pathlib import Path

import pytest

import rheoforge as rf
from rheoforge.abi import CellSpec
from rheoforge.case import reading
from rheoforge.runtime.flow.memory import least_bytes, require_memory_for_cells
from rheoforge.runtime.mesh.boxes import box_size
from rheoforge.runtime.native import machine

ROOT = Path(__file__).parents[1]
CAVITY = """
mesh.cells = [1, 1]
fluid = { law = "p-stokes", parameters = { mu = 1, r = 1.5, delta = 0.1 } }
boundary = { left.pressure = 1, right.pressure = 0, default.velocity = 0 }
"""


def run(folder, *changes):
    (folder / "case.toml").write_text(CAVITY)
    words = [word for change in changes for word in ("--set", change)]
    command = [sys.executable, "-m", "rheoforge", "run", "case.toml", "--json", *words]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def cavity(mesh):
    sides = {"top": rf.Velocity([1, 0, 0][: mesh.dimension]), "default": rf.Velocity(0)}
    return rf.Problem(mesh, rf.laws["newtonian"](mu=1), sides)


@pytest.mark.parametrize(("kind", "cells"), [("quad", [40, 40]), ("hex", [5, 5, 5])])
def test_the_estimate_is_below_what_a_solve_takes_but_of_its_order(kind, cells):
    cavity(rf.box(kind, [2] * len(cells))).solve()  # so that compiling is not counted
    problem = cavity(rf.box(kind, cells))
    tracemalloc.start()
    try:
        problem.solve()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak / 8 < least_bytes(problem.mesh, CellSpec(len(cells), 2)) < peak


def test_too_large_a_problem_is_refused_with_what_would_fit(monkeypatch):
    problem = cavity(rf.box("quad", [40, 40])).replace(degree=3)
    monkeypatch.setattr(machine, "free_bytes", lambda: 9_000_000)
    with pytest.raises(rf.InputError, match="1600 cells at degree 3 need more than") as refusal:
        problem.solve()
    cells = int(re.search(r"About (\d+) cells would fit", str(refusal.value))[1])
    assert cavity(rf.box("quad", [int(cells**0.5)] * 2)).replace(degree=3).solve().converged


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells the memory held now")
@pytest.mark.parametrize(
    ("small", "changes"),
    [
        ("[2,2]", ["mesh.cells=[96,96]", "solver.degree=1"]),
        ("[2,2]", ["mesh.cells=[48,48]", "mesh.distort=0.05"]),  # no two cells share operators
        ("[2,2,2]", ["mesh.cells=[12,12,12]", "solver.degree=1", "solver.linear=iterative"]),
    ],
)
@pytest.mark.slow
def test_the_figure_that_a_run_prints_is_its_peak(tmp_path, small, changes):
    run(tmp_path, *changes, f"mesh.cells={small}")  # so that compiling is not counted
    done = run(tmp_path, *changes)
    printed = 1e6 * int(re.search(r"the run needs about (\d+) MB", done.stderr)[1])
    assert printed == pytest.approx(2**20 * json.loads(done.stdout)["peak_mb"], rel=0.25)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize("limit", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_a_box_past_a_ulimit_is_refused_before_it_is_built(tmp_path, monkeypatch, limit):
    def limited(kind):
        return (3_072_000_000 if kind == limit else resource.RLIM_INFINITY,) * 2

    monkeypatch.setattr(resource, "getrlimit", limited)
    monkeypatch.setattr(reading, "build_mesh", lambda *_: pytest.fail("the mesh was built"))
    (tmp_path / "case.toml").write_text(CAVITY)
    with pytest.raises(rf.InputError, match=r"2250000 cells at degree 1 need more than"):
        reading.read_case(tmp_path / "case.toml", ["mesh.cells=[1500,1500]", "solver.degree=1"])


@pytest.mark.parametrize(
    ("kind", "cells"),
    [(kind, [9, rows]) for kind in ("quad", "triangle", "hexagon", "voronoi") for rows in (1, 12)]
    + [(kind, [5, 4, layers]) for kind in ("hex", "tet", "voronoi") for layers in (1, 4)],
)
def test_a_box_is_refused_unbuilt_only_if_it_would_be_refused_built(monkeypatch, kind, cells):
    spec = CellSpec(len(cells), 2)
    needed = least_bytes(rf.box(kind, cells), spec)
    monkeypatch.setattr(machine, "free_bytes", lambda: needed * (1 + 1e-12))
    require_memory_for_cells(*box_size(kind, cells), spec)
    monkeypatch.setattr(machine, "free_bytes", lambda: needed / 8)
    with pytest.raises(rf.InputError, match="need more than"):
        require_memory_for_cells(*box_size(kind, cells), spec)
