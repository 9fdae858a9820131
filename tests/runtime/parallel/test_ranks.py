"""Runs under mpiexec. They need the environment that docs/guide/parallel.md sets up."""

import json
import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

import rheoforge as rf
from rheoforge.cli import main
from rheoforge.model.fingerprint import fingerprint
from rheoforge.runtime.parallel.agreement import require_agreement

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
    "resistances and a pressed wall": """
        mesh = { kind = "triangle", cells = [8, 6] }
        boundary.left.flow_rate = 2
        boundary.right = { resistance = 30, pressure = 1 }
        boundary.bottom.resistance = 100
        boundary.top.slip = "0.1 * p * speed^-0.3"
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
COUPLED = {
    "heated die in steel": """
        mesh = { cells = [15, 12], bounds = [[0, 0.03], [0, 1.5e-3]], axisymmetric = true }
        fluid.viscosity = "5e3 * exp(-0.03*T) * (1 + (0.3*gdot)^2)^-0.3"
        heat.conductivity = 0.18
        heat.capacity = 2.1e6
        heat.regions.steel = { where = "y > 0.5e-3", solid = true, conductivity = 25 }
        boundary.left = { flow_rate = 1e-7, temperature = 0 }
        boundary.right.pressure = 0
        boundary.top.heat_transfer = { coefficient = 500, ambient = 0 }
        output.probes = [[0.025, 0.3e-3], [0.015, 1e-3]]
    """,
    "structure": """
        mesh = { kind = "triangle", cells = [12, 6], bounds = [[0, 3], [0, 1]] }
        fluid = { viscosity = "1 + 9*m", state.m = "(1 - m) - gdot*m" }
        boundary.left = { flow_rate = 1, state.m = 1 }
        boundary.right.pressure = 0
        boundary.bottom.slip = 0
        boundary.top.velocity = 0
        output.probes = [[1.1, 0.3], [2.6, 0.9]]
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


def coupled_answers(summary):
    inlet, outlet, top = (summary["boundaries"][name] for name in ("left", "right", "top"))
    flow = [inlet["pressure"], summary["dissipation"], summary["probes"][0]["velocity"][0]]
    if "heat" in summary:
        probed = [probe["temperature"] for probe in summary["probes"]]
        return [*flow, *probed, outlet["bulk_temperature"], top["heat_flow"]]
    return [*flow, *(probe["state"]["m"] for probe in summary["probes"]), outlet["bulk_state"]["m"]]


@needs_petsc
def test_two_ranks_continue_a_serial_run_in_time_with_its_numbers(tmp_path):
    fluid = """
        fluid = { law = "moore", parameters = { eta0 = 10, eta_inf = 1, a = 1, b = 1 } }
        time = { end = 0.2, step = 0.05, write_every = 0.1 }
    """
    case, serial, shared = write_case(tmp_path, fluid=fluid), tmp_path / "one", tmp_path / "two"
    assert main(["run", str(case), "-o", str(serial)]) == 0
    assert main(["run", str(case), "-o", str(shared), "--set", "time.end=0.1"]) == 0
    assert "resuming at t = 0.1" in run(2, case, "-o", shared).stderr
    found, expected = (
        np.loadtxt(own / "history.csv", delimiter=",", skiprows=1, usecols=(0, 1, 2))
        for own in (shared, serial)
    )
    assert found == pytest.approx(expected, rel=1e-7)
    files = [own.get("file") for own in ElementTree.parse(shared / "solution.pvd").iter("DataSet")]
    assert files == ["series/00000.vtu", "series/00001.vtu", "series/00002.pvtu"]
    assert len(list((shared / "series/00002-pieces").iterdir())) == 2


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
@pytest.mark.parametrize("count", [1, 3])
def test_the_scalars_systems_are_solved_on_ranks(count):
    script = Path(__file__).with_name("scalars_on_ranks.py")
    done = on_ranks(count, "-m", "mpi4py", script, PYTHONPATH=str(script.parents[3]))
    assert done.returncode == 0, done.stderr


@needs_petsc
@pytest.mark.parametrize("name", COUPLED)
def test_two_ranks_give_the_serial_temperature_and_state(name, tmp_path, capsys):
    case = tmp_path / "case.toml"
    case.write_text(COUPLED[name])
    assert main(["run", str(case), "--json"]) == 0
    serial = json.loads(capsys.readouterr().out)
    for linear in ("direct", "iterative"):
        done = run(2, case, "--json", "--set", f"solver.linear={linear}")
        assert done.returncode == 0, done.stderr
        shared = json.loads(done.stdout)
        assert shared["ranks"] == 2
        assert coupled_answers(shared) == pytest.approx(coupled_answers(serial), rel=1e-7)


@needs_petsc
def test_derivatives_pass_their_taylor_tests_on_two_ranks():
    words = "benchmarks.design.taylor", "--linear", "petsc", "periodic", "state"
    done = on_ranks(2, "-m", "mpi4py", "-m", *words, PYTHONPATH=str(Path(__file__).parents[3]))
    assert done.returncode == 0, done.stdout + done.stderr


@needs_petsc
def test_two_ranks_refine_to_the_serial_answer(tmp_path, capsys):
    goals = ["boundaries.left.pressure", "probes[0].velocity[0]", "boundaries.top.force[0]"]
    words = [str(write_case(tmp_path, "inlet and friction")), "--json", "--set", "solver.degree=1"]
    words += ["--set", "solver.accuracy=1e-4", "--set", f"solver.goals={json.dumps(goals)}"]
    assert main(["run", *words]) == 0
    serial, done = json.loads(capsys.readouterr().out), run(2, *words)
    assert done.returncode == 0, done.stderr
    alone, shared = (own["accuracy"]["rounds"] for own in (serial, json.loads(done.stdout)))
    assert len(shared) > 1 and shared[0]["errors"] == pytest.approx(alone[0]["errors"], rel=0.05)
    assert shared[-1]["values"] == pytest.approx(alone[-1]["values"], rel=1e-4)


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
    builds = (tmp_path / "builds").read_text()
    assert builds.count("-o kernel.so") == len(list(cache.glob("*.so")))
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


def side_by_side(first, second, **environment):
    other = [":", "-n", 1, sys.executable, "-m", "rheoforge", "run", second]
    return run(1, first, *other, **environment)


@needs_petsc
def test_two_case_files_are_refused_together_and_solved_apart(tmp_path):
    cases = []
    for name, viscosity in (("thin", 1), ("thick", 10)):
        (tmp_path / name).mkdir()
        fluid = f'fluid = {{ law = "newtonian", parameters.mu = {viscosity} }}'
        cases.append(write_case(tmp_path / name, fluid=fluid))
    done = side_by_side(*cases)
    assert (done.returncode, done.stderr.count("different problems")) == (2, 1), done.stderr
    assert "RHEOFORGE_MPI=0" in done.stderr
    assert side_by_side(*cases, RHEOFORGE_MPI="0").returncode == 0
    paths = (case.parent / "case-results/summary.json" for case in cases)
    thin, thick = (json.loads(path.read_text())["dissipation"] for path in paths)
    assert thick == pytest.approx(10 * thin, rel=1e-9)


@needs_petsc
def test_a_script_whose_ranks_differ_is_refused_unless_they_run_apart(tmp_path):
    script = tmp_path / "sweep.py"
    script.write_text(
        "import rheoforge as rf\n"
        "from mpi4py.MPI import COMM_WORLD\n"
        "drop = rf.Pressure(8 * (1 + COMM_WORLD.rank))\n"
        "sides = {'left': drop, 'right': rf.Pressure(0), 'default': rf.Velocity(0)}\n"
        "fluid = rf.laws['newtonian'](mu=1)\n"
        "flow = rf.Problem(rf.box('quad', [4, 4]), fluid, sides, linear='petsc').solve()\n"
        "print(f'{flow.velocity([[0.4, 0.5]])[0, 0]:.6f} ', end='')\n"
    )
    assert "they differ in boundary.left" in on_ranks(2, script).stderr
    assert sorted(on_ranks(2, script, RHEOFORGE_MPI="0").stdout.split()) == ["1.000000", "2.000000"]


@needs_petsc
def test_two_ranks_share_a_search_and_keep_its_best_values_on_sigterm(tmp_path):
    case, key = tmp_path / "case.toml", "fluid.parameters.mu"
    case.write_text(
        'mesh.cells = [4, 4]\nfluid = { law = "newtonian", parameters.mu = 1 }\n'
        "boundary = { left.pressure = 12, right.pressure = 0, default.velocity = 0 }"
    )
    words = ["-m", "rheoforge", "optimize", str(case), "--json", f"--vary={key}=0.1:1e30"]
    done = on_ranks(2, *words, "--match=boundaries.right.flow_rate=0.25")
    assert json.loads(done.stdout)["values"][key] == pytest.approx(4, rel=1e-6)
    command = [MPIEXEC, "-n", "2", sys.executable, *words, "--minimize=dissipation"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as search:
        next(line for line in search.stderr if line.startswith("3: "))
        search.terminate()
        assert "PETSC ERROR" not in search.communicate(timeout=60)[1]
    assert json.loads((tmp_path / "case-results/optimize.json").read_text())["values"][key] > 1


def channel(mu=1.0, inlet=1.0, wall="speed", top=1.0, law="mu", **options):
    sides = {"left": rf.Velocity([inlet, 0]), "right": rf.Pressure(0), "default": rf.Slip(wall)}
    mesh = rf.box("quad", [3, 3], [[0, 1], [0, top]])
    return fingerprint(rf.Problem(mesh, rf.Law(viscosity=law)(mu=mu), sides, **options)._model)


@pytest.mark.parametrize(
    ("name", "first", "second", "part"),
    [
        ("top", 1.0, 1 + 1e-9, "the mesh"),
        ("law", "mu", "mu * gdot", "fluid.law"),
        ("mu", 1e-20, 2e-20, "fluid.parameters.mu"),
        ("mu", lambda at: 1 + at[:, 0], lambda at: 1 + at[:, 1], "fluid.parameters.mu"),
        ("force", [0, -1], [0, -2], "fluid.force"),
        ("force", lambda at: at, lambda at: -at, "fluid.force"),
        ("inlet", 1.0, "1 + sin(6*pi*y)", "boundary.left"),  # equal at the faces' centres
        ("wall", "speed", "speed^2", "boundary.default"),
        ("degree", 1, 2, "the solver's settings"),
    ],
)
def test_any_difference_between_the_ranks_is_named(name, first, second, part):
    # This is the second rank, and the first has no complaint.
    comm = SimpleNamespace(
        rank=1, bcast=lambda _: channel(**{name: first}), allgather=lambda own: [None, own]
    )
    require_agreement(comm, channel(**{name: first}))
    with pytest.raises(rf.InputError, match=f"ranks 0 and 1 .* differ in {part}\\. "):
        require_agreement(comm, channel(**{name: second}))


def as_second_task(*words, **environment):
    command = [sys.executable, "-m", "rheoforge", *map(str, words)]
    environment = os.environ | {"PMI_RANK": "1", "PMI_SIZE": "4"} | environment
    return subprocess.run(command, capture_output=True, text=True, env=environment)


def test_each_task_of_a_sweep_does_its_own_work(tmp_path):
    assert "cavity" in as_second_task("example").stdout
    done = as_second_task("run", write_case(tmp_path), "--json", RHEOFORGE_MPI="0")
    assert json.loads(done.stdout)["converged"]


@pytest.mark.skipif(bool(find_spec("petsc4py")), reason="petsc4py is installed")
def test_without_mpi_every_task_of_a_sweep_names_the_switch(tmp_path):
    done = as_second_task("run", write_case(tmp_path))
    assert (done.returncode, "RHEOFORGE_MPI=0" in done.stderr) == (2, True)


@needs_petsc
def test_a_petsc_with_no_partitioner_and_no_mumps_gives_the_same_flow(tmp_path):
    script = tmp_path / "bare.py"
    script.write_text(
        "from types import SimpleNamespace\n"
        "from petsc4py import PETSc\n"
        "from rheoforge.cli import console\n"
        "PETSc.Sys = SimpleNamespace(hasExternalPackage=lambda name: False)\n"
        "console()\n"
    )
    case = write_case(tmp_path)
    bare = json.loads(on_ranks(3, script, "run", case, "--json").stdout)
    done = run(2, case, "--json", "--petsc=-mat_partitioning_type absent")
    assert "planes divide the cells" in done.stderr
    assert bare["linear_solver"] == "petsc, multigrid"
    assert answers(bare) == pytest.approx(answers(json.loads(done.stdout)), abs=1e-6)
    done = on_ranks(2, script, "run", case, "--set", "solver.linear=direct")
    assert (done.returncode, "built without MUMPS" in done.stderr) == (2, True)


@needs_petsc
def test_too_old_a_petsc_is_named(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("petsc4py.__version__", "3.18.5")
    assert main(["run", str(write_case(tmp_path)), "--set", "solver.linear=petsc"]) == 2
    assert "or later, and this is 3.18.5" in capsys.readouterr().err
