"""Runs under mpiexec. They need the environment that docs/guide/parallel.md sets up."""

import json
import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

from rheoforge.cli import main

MPIEXEC = shutil.which("mpiexec", path=str(Path(sys.executable).parent)) or shutil.which("mpiexec")
needs_petsc = pytest.mark.skipif(
    not (MPIEXEC and find_spec("petsc4py") and find_spec("mpi4py")),
    reason="needs mpiexec, mpi4py and petsc4py",
)
FLUID = """
[fluid]
law = "p-stokes"
parameters = { mu = "2 + x", r = 1.5, delta = 0.1 }
"""
CASES = {
    "cavity": """
        mesh = { kind = "voronoi", cells = [10, 10] }
        boundary = { top.velocity = [1, 0], default.velocity = 0 }
        output.probes = [[0.5, 0.7]]
    """,
    "inlet and friction": """
        mesh = { kind = "triangle", cells = [8, 6], axisymmetric = true }
        boundary = { left.flow_rate = 2, right.pressure = 1, top.slip = "3 * speed^-0.3" }
        output.probes = [[1, 0.5]]
    """,
    "period and free motion": """
        mesh = { kind = "quad", cells = [12, 6], bounds = [[0, 2], [0, 1]] }
        boundary.left.periodic = "right"
        boundary.top.traction = [1, 0]
        boundary.bottom.traction = ["-1 - sin(pi*x)", 0]
        output.probes = [[1, 0.2]]
    """,
    "cube": """
        mesh = { kind = "hex", cells = [5, 4, 4] }
        boundary = { top.velocity = [1, 0, 0], front.slip = 0, default.velocity = 0 }
        solver.degree = 1
        output.probes = [[0.5, 0.5, 0.7]]
    """,
}


def write_case(folder, name="cavity", fluid=FLUID):
    path = folder / "case.toml"
    path.write_text(CASES[name] + fluid)
    return path


def on_ranks(count, *words, **environment):
    command = [MPIEXEC, "-n", str(count), sys.executable, *map(str, words)]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=240, env=os.environ | environment
    )


def run(count, *words, **environment):
    return on_ranks(count, "-m", "rheoforge", "run", *words, **environment)


def answers(summary):
    probe, sides = summary["probes"][0], summary["boundaries"].values()
    forces = [value for side in sides for value in (*side["force"], side["mean_pressure"])]
    return np.array([*probe["velocity"], probe["pressure"], summary["dissipation"], *forces])


@needs_petsc
@pytest.mark.parametrize("name", CASES)
def test_every_rank_count_and_solver_gives_the_serial_answer(name, tmp_path, capsys):
    case = write_case(tmp_path, name)
    assert main(["run", str(case), "--json"]) == 0
    expected = answers(json.loads(capsys.readouterr().out))
    for count, linear in ((1, "petsc"), (2, "iterative"), (4, "direct")):
        done = run(count, case, "--json", "--set", f"solver.linear={linear}")
        assert done.returncode == 0, done.stderr
        summary = json.loads(done.stdout)
        assert (summary["ranks"], summary["linear_solver"][:5]) == (count, "petsc")
        assert abs(answers(summary) - expected).max() < 1e-7 * abs(expected).max()


@needs_petsc
def test_one_rank_compiles_and_the_pieces_hold_every_cell_once(tmp_path):
    cache = tmp_path / "cache"
    compiler = tmp_path / "cc"
    compiler.write_text(f'#!/bin/sh\necho "$@" >> "{tmp_path}/builds"\nexec cc "$@"\n')
    compiler.chmod(0o755)
    options = "--petsc=-ksp_converged_reason"
    done = run(2, write_case(tmp_path), options, RHEOFORGE_CACHE=str(cache), CC=str(compiler))
    assert done.returncode == 0, done.stderr
    assert "Linear solve converged" in done.stdout
    assert len((tmp_path / "builds").read_text().splitlines()) == len(list(cache.glob("*.so")))
    index = tmp_path / "case-results/solution.pvtu"
    pieces = [index.parent / each.get("Source") for each in ElementTree.parse(index).iter("Piece")]
    cells = [np.unique(np.concatenate(meshio.read(path).cell_data["cell"])) for path in pieces]
    assert sorted(np.concatenate(cells)) == list(range(100))
    assert 40 <= len(cells[0]) <= 60


@needs_petsc
@pytest.mark.parametrize(
    ("fluid", "words", "status", "message"),
    [
        (FLUID + "colour = 1", (), 2, "colour"),
        (FLUID, ("--set", "solver.max_iterations=2"), 3, "not converged"),
        *(
            (FLUID + f'force = ["sqrt({side})", 0]', (), 2, "not a finite real number")
            # Each is not real in one corner, so between them the failure is on either rank.
            for side in ("x + y - 0.1", "1.9 - x - y")
        ),
    ],
    ids=["every rank", "not converged", "one corner", "the other corner"],
)
def test_a_failure_ends_every_rank_with_one_message(tmp_path, fluid, words, status, message):
    done = run(2, write_case(tmp_path, fluid=fluid), *words)
    errors = [line for line in done.stderr.splitlines() if line.startswith("error: ")]
    assert (done.returncode, len(errors)) == (status, 1), done.stderr
    assert message in errors[0]
    assert "Traceback" not in done.stderr


@needs_petsc
def test_a_script_gets_the_whole_solution_on_every_rank(tmp_path):
    script = tmp_path / "channel.py"
    script.write_text(
        "import rheoforge as rf\n"
        "sides = {'left': rf.Pressure(8), 'right': rf.Pressure(0), 'default': rf.Velocity(0)}\n"
        "fluid = rf.laws['newtonian'](mu=1)\n"
        "problem = rf.Problem(rf.box('quad', [8, 8]), fluid, sides, linear='petsc')\n"
        "again = problem.replace(fluid=fluid.replace(mu=2)).solve(start=problem.solve())\n"
        "speeds = again.velocity([[0.05, 0.5], [0.95, 0.5]])[:, 0]\n"
        "print(f'{speeds[0]:.8f} {speeds[1]:.8f} ', end='')\n"
    )
    done = on_ranks(2, script)
    assert done.stdout.split() == ["0.50000000"] * 4, done.stderr


@pytest.mark.skipif(bool(find_spec("petsc4py")), reason="petsc4py is installed")
def test_without_petsc_the_message_says_how_to_get_it(tmp_path, capsys):
    assert main(["run", str(write_case(tmp_path)), "--set", "solver.linear=petsc"]) == 2
    assert "conda-forge petsc4py" in capsys.readouterr().err
