"""`rheoforge run`, as a user calls it."""

import json
import logging
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest

import rheoforge as rf
from rheoforge import discretisation
from rheoforge.cli import main
from rheoforge.cli.signals import stoppable, treat_as_interrupts
from rheoforge.errors import Interrupted
from rheoforge.output import tables

CASE = """
title = "<script>alert(1)</script> & co"
[mesh]
cells = [6, 6]
[fluid]
law = "carreau"
parameters = { eta0 = 1, lam = 10, n = 0.4 }
[boundary.top]
velocity = [1, 0]
[boundary.default]
velocity = 0
[output]
probes = [[0.5, 0.7]]
wall_stress = true
lines.centre = { from = [0.5, 0], to = [0.5, 1], points = 11 }
"""
RESULTS = Path("lid-results")
ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(rf.__file__).parents[1])}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run the case with more words; give the status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    Path("lid.toml").write_text(CASE)
    return lambda *words: (main(["run", "lid.toml", *words]), *capsys.readouterr())


def contents():
    return {file.name: file.read_bytes() for file in RESULTS.iterdir()}


def test_the_command_gives_what_python_gives(run):
    status, out, log = run("--json", "--set", "fluid.parameters.n=0.6", "--threads", "2")
    summary = json.loads(out)
    assert status == 0
    assert summary == json.loads((RESULTS / "summary.json").read_text())
    assert contents().keys() == {"summary.json", *summary["files"]} and len(summary["files"]) == 4
    assert len(log.splitlines()) >= summary["iterations"]
    assert summary["seconds"]["total"] > summary["seconds"]["output"] > 0
    sides = {"top": rf.Velocity([1, 0]), "default": rf.Velocity(0)}
    fluid = rf.laws["carreau"](eta0=1, lam=10, n=0.6)
    expected = rf.Problem(rf.box("quad", [6, 6]), fluid, sides).solve().velocity([[0.5, 0.7]])[0]
    assert summary["probes"][0]["velocity"] == pytest.approx(expected, abs=1e-10)
    line = np.genfromtxt(RESULTS / "line-centre.csv", delimiter=",", names=True)
    assert line["velocity_x"][7] == pytest.approx(expected[0], abs=1e-10)


def test_the_terminal_gets_the_answers_and_where_the_files_are(run):
    _, out, _ = run("-o", "a/b", "--set", "output.vtu=false")
    force = json.loads(Path("a/b/summary.json").read_text())["boundaries"]["top"]["force"][0]
    assert re.search(rf"(?m)^top .*\({force:.6g}, ", out)
    assert out.endswith("results are in a/b\n")
    assert not list(Path("a/b").glob("*.vtu"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--threads", "0"], "--threads: expected 1"),
        (["-o", "lid.toml/out"], "lid.toml is not a folder"),
        (["--from", "lid.toml"], "--from: lid.toml: this is not a saved solution"),
        (["--from", "."], "run with --save"),
        (["--set", "solver.degree=0"], "lid.toml: solver.degree"),
    ],
)
def test_bad_input_gives_status_2_and_writes_nothing(run, words, message):
    status, out, log = run(*words)
    assert (status, out, os.listdir()) == (2, "", ["lid.toml"])
    assert message in log


def test_no_convergence_is_marked_spares_earlier_results_and_can_go_on(run):
    cold = json.loads(run("--json")[1])
    earlier = contents()
    status, out, log = run("--json", "--set", f"solver.max_iterations={cold['linear_solves'] - 2}")
    stopped = json.loads(out)
    assert (status, stopped["converged"]) == (3, False)
    assert stopped["history"][-1]["update"] > 1e-8
    assert "NOT CONVERGED" in log
    assert contents().items() >= earlier.items()
    assert contents().keys() - earlier.keys() == {
        f"unconverged.{x}" for x in ("json", "npz", "vtu")
    }
    assert meshio.read(RESULTS / "unconverged.vtu").field_data["converged"] == 0
    assert not rf.load(RESULTS / "unconverged.npz").converged
    resumed = json.loads(run("--json", "--from", str(RESULTS))[1])
    assert resumed["linear_solves"] < cold["linear_solves"]
    assert resumed["dissipation"] == pytest.approx(cold["dissipation"], rel=1e-7)
    assert contents().keys() == earlier.keys()


def test_a_first_run_that_stops_short_says_so_in_its_summary(run):
    assert run("--set", "solver.max_iterations=1")[0] == 3
    assert json.loads((RESULTS / "summary.json").read_text())["converged"] is False
    assert "solution.vtu" not in contents()


def test_a_saved_solution_starts_a_run_on_another_mesh_and_degree(run):
    run("--save")
    changes = "--json", "--set", "mesh.cells=[7, 5]", "--set", "solver.degree=3"
    cold, warm = (json.loads(run(*changes, *w)[1]) for w in ([], ["--from", str(RESULTS)]))
    assert warm["dissipation"] == pytest.approx(cold["dissipation"], rel=1e-7)


def test_a_full_disk_leaves_every_earlier_file_whole(run, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    run()
    earlier = contents()
    monkeypatch.setattr(tables, "write_wall_stress", fail)
    status, _, log = run("--set", "fluid.parameters.n=0.9")
    assert (status, contents()) == (2, earlier)
    assert "No space left" in log


def test_an_interrupted_run_keeps_its_last_iterate(run, monkeypatch):
    run()
    earlier, seen = contents(), []

    def interrupt(text):
        seen.append(text)
        if len(seen) == 4:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(logging.getLogger("rheoforge"), "info", interrupt)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        status, _, log = run()
    finally:
        signal.signal(signal.SIGINT, handler)
    assert (status, log.splitlines()[-1]) == (130, "interrupted")
    assert contents().items() >= earlier.items()
    assert rf.load(RESULTS / "unconverged.npz").velocity([[0.5, 0.99]])[0, 0] > 0.5


@pytest.fixture
def signals():
    """Give the stopping signals the handlers that the console gives them."""
    numbers = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
    earlier = {number: signal.signal(number, signal.default_int_handler) for number in numbers}
    yield
    for number, handler in earlier.items():
        signal.signal(number, handler)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
@pytest.mark.parametrize(
    "place", [(tables, "write_wall_stress"), (discretisation, "summarised_results")]
)
def test_a_signal_after_convergence_waits_for_the_files(run, monkeypatch, signals, number, place):
    original = getattr(*place)

    def signalled(*arguments):
        signal.raise_signal(number)
        signal.raise_signal(number)  # as `timeout` sends it, to the process and to its group
        return original(*arguments)

    monkeypatch.setattr(*place, signalled)
    status, out, _ = run("--save", "--json")
    assert (status, json.loads(out)["converged"]) == (130, True)
    assert contents().keys() == {"summary.json", *json.loads(out)["files"]}
    assert rf.load(RESULTS / "solution.npz").converged


def test_an_interrupt_that_holds_a_converged_solution_is_written_as_converged(
    run, monkeypatch, signals
):
    def solve(problem, original=rf.Problem.solve, **options):
        solved = original(problem, **options)
        signal.raise_signal(signal.SIGTERM)
        raise Interrupted(solved)

    monkeypatch.setattr(rf.Problem, "solve", solve)
    assert run()[0] == 130
    assert json.loads(contents()["summary.json"])["converged"] and "solution.vtu" in contents()


def test_a_hangup_interrupts_unless_it_is_ignored(signals):
    for before, after in [(signal.SIG_DFL, signal.default_int_handler), (signal.SIG_IGN,) * 2]:
        signal.signal(signal.SIGHUP, before)
        treat_as_interrupts()
        with stoppable():
            assert (signal.getsignal(signal.SIGHUP) == signal.SIG_IGN) == (after == signal.SIG_IGN)
        assert signal.getsignal(signal.SIGHUP) == after


def test_the_drafts_of_a_killed_run_are_cleared_and_those_of_a_live_one_are_not(run):
    script = (
        "from rheoforge.files import writing\n"
        f"with writing('{RESULTS}/solution.vtu') as outer, writing(outer) as inner:\n"
        "    outer.touch(); inner.touch(); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": ENVIRONMENT}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as other:
        other.stdout.readline()
        (RESULTS / ".notes.txt").touch()
        run()
        assert len(list(RESULTS.glob(".*"))) == 3
        other.kill()
    run()
    assert [file.name for file in RESULTS.glob(".*")] == [".notes.txt"]


def test_the_count_of_solves_is_that_of_the_progress_lines(run):
    _, out, log = run()
    fresh, kept = log.count("new tangent"), log.count("kept tangent")
    assert out.startswith(f"converged in {fresh + kept} linear solves ({fresh} with a new tangent)")


def test_names_with_accents_work_in_an_ascii_locale(run):
    Path("buse é.toml").write_text(CASE.replace("lines.centre", 'lines."côté"'), encoding="utf-8")
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    options = {"env": ENVIRONMENT | locale, "capture_output": True, "encoding": "utf-8"}
    done = subprocess.run([sys.executable, "-m", "rheoforge", "run", "buse é.toml"], **options)
    assert done.stdout.endswith("results are in buse é-results\n")
    assert Path("buse é-results/line-côté.csv").is_file()
    done = subprocess.run(
        [sys.executable, "-c", r"import rheoforge as r; r.load('\xe9')"], **options
    )
    assert "InputError" in done.stderr and "set PYTHONUTF8=1" in done.stderr


@pytest.mark.slow
def test_the_report_is_one_page_that_runs_nothing(run):
    summary = json.loads(run("--json", "--report", "--plot")[1])
    page = (RESULTS / "report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;alert(1)" in page
    assert re.findall(r'(?:src|href)="([^,]*)', page) == ["data:image/png;base64"] * 4
    assert f"<td>{summary['dissipation']:.6g}</td>" in page
    gaps = re.findall(r"<td>(?:flow rate|force)</td>.*<td>(.*)</td></tr>", page)
    assert len(gaps) == 2 and max(map(float, gaps)) < 1e-6
    assert (RESULTS / "solution.png").read_bytes().startswith(b"\x89PNG")


def test_a_warm_run_compiles_nothing_and_imports_no_heavy_package(run):
    run()
    command = [sys.executable, "-X", "importtime", "-m", "rheoforge", "run", "lid.toml", "--json"]
    done = subprocess.run(
        [*command, "--set", "fluid.parameters.n=0.5"],
        env=ENVIRONMENT,
        capture_output=True,
        text=True,
    )
    assert json.loads(done.stdout)["seconds"]["compile"] == 0
    imported = set(re.findall(r"(?m)\| +(\w+)", done.stderr))
    assert "numpy" in imported
    assert not imported & {"sympy", "jinja2", "scipy", "meshio", "matplotlib"}


def test_krylov_iterations_are_counted(run):
    assert json.loads(run("--json")[1])["krylov_iterations"] == 0
    _, out, _ = run("--set", "solver.linear=iterative")
    summary = json.loads((RESULTS / "summary.json").read_text())
    assert summary["krylov_iterations"] >= summary["linear_solves"]
    assert f"; {summary['krylov_iterations']} Krylov iterations in all)" in out
