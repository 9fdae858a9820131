import logging

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.discretisation import Discretisation
from rheoforge.runtime.linear import choice
from rheoforge.runtime.linear.costs import direct_cost, iterative_cost, tangent_bytes
from rheoforge.runtime.linear.direct.cholesky import Cholesky
from rheoforge.runtime.linear.iterative import backend as iterative
from rheoforge.runtime.native.machine import free_bytes


def cavity(kind, cells, linear="auto"):
    lid = {"top": rf.Velocity([1, 0, 0][: len(cells)]), "default": rf.Velocity(0)}
    return rf.Problem(rf.box(kind, cells), rf.laws["newtonian"](mu=1), lid, 1, linear=linear)


def saddle_of(problem):
    return Discretisation(problem._model).equations([]).nodes.condensed.saddle


def same_flow(solution, problem):
    points = problem.mesh.cell_centres
    expected = problem.replace(linear="direct").solve().velocity(points)
    np.testing.assert_allclose(solution.velocity(points), expected, atol=1e-8)


@pytest.fixture
def room_for_iterations_only(monkeypatch):
    problem = cavity("hex", (8, 8, 8))
    saddle = saddle_of(problem)
    small, large = iterative_cost(saddle).bytes, direct_cost(saddle.ordering.quick).bytes
    monkeypatch.setattr(
        choice, "free_bytes", lambda: tangent_bytes(saddle.pattern) + (small + large) / 2
    )
    return problem


@pytest.mark.parametrize(
    ("kind", "cells", "name"),
    [
        ("quad", (64, 64), "direct"),
        ("hex", (5, 5, 5), "direct"),
        ("hex", (14, 14, 14), "iterative"),
    ],
)
def test_auto_says_which_it_takes(caplog, kind, cells, name):
    with caplog.at_level(logging.INFO, "rheoforge"):
        cavity(kind, cells).solve()
    assert f"linear solver: {name} (" in caplog.text


@pytest.mark.parametrize(("length", "name"), [(1, "iterative"), (30, "cholesky")])
def test_auto_factorises_polyhedra_that_are_stretched(length, name):
    mesh = rf.box("voronoi", (7, 7, 7), [(0, length), (0, 1), (0, 1)])
    saddle = saddle_of(cavity("hex", (1, 1, 1)).replace(mesh=mesh))
    assert choice.make_backend(saddle, "auto").name == name


def test_auto_iterates_where_a_factorisation_does_not_fit(room_for_iterations_only):
    assert room_for_iterations_only.solve().summary()["linear_solver"] == "iterative"


def test_a_factorisation_that_does_not_fit_is_refused(room_for_iterations_only):
    with pytest.raises(rf.InputError, match=r'direct solver needs \d+ MB.*"iterative" would fit'):
        room_for_iterations_only.replace(linear="direct").solve()


def test_a_refusal_names_a_mesh_that_fits(monkeypatch):
    monkeypatch.setattr(choice, "free_bytes", lambda: 20_000_000)
    with pytest.raises(rf.InputError, match=r"20 MB is free. About \d+ cells would fit") as refusal:
        cavity("hex", (10, 10, 10)).solve()
    side = int(int(str(refusal.value).split("About ")[1].split()[0]) ** (1 / 3))
    assert side > 3
    assert cavity("hex", (side, side, side)).solve().converged


def test_iterations_that_stall_give_way_to_a_factorisation(monkeypatch, caplog):
    monkeypatch.setattr(iterative, "MOST_ITERATIONS", 1)
    problem = cavity("quad", (12, 12), "iterative")
    solution = problem.solve()
    assert "changing to a factorisation" in caplog.text
    assert solution.summary()["linear_solver"] == "cholesky"
    same_flow(solution, problem)


def test_a_stall_with_no_way_out_is_never_an_answer(monkeypatch, room_for_iterations_only):
    monkeypatch.setattr(iterative, "MOST_ITERATIONS", 1)
    with pytest.raises(rf.RheoforgeError, match="a factorisation does not fit"):
        room_for_iterations_only.solve()


def test_a_factorisation_that_runs_out_of_memory_gives_way_to_iterations(monkeypatch):
    def fail(self, values):
        raise MemoryError

    problem = cavity("quad", (12, 12))
    with monkeypatch.context() as patch:
        patch.setattr(Cholesky, "factorise", fail)
        solution = problem.solve()
    assert solution.summary()["linear_solver"] == "iterative"
    same_flow(solution, problem)


@pytest.mark.parametrize(
    ("line", "folder", "limit", "use"),
    [
        ("0::/queue/job", "queue", "memory.max", "anon"),
        ("4:memory:/queue/job", "memory/queue/job", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_a_control_group_limits_the_free_memory(tmp_path, line, folder, limit, use):
    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)

    write("proc/meminfo", "MemTotal: 9000 kB\nMemAvailable: 4000 kB\n")
    write("proc/self/cgroup", line + "\n")
    write("sys/fs/cgroup/memory.max", "max\n")
    assert free_bytes(tmp_path) == 4000 * 1024
    write(f"sys/fs/cgroup/{folder}/{limit}", "3000000\n")
    write(f"sys/fs/cgroup/{folder}/memory.stat", f"file 5\n{use} 1000000\n")
    assert free_bytes(tmp_path) == 2_000_000
