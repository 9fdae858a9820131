import re
import tracemalloc

import pytest

import rheoforge as rf
from rheoforge.abi import CellSpec
from rheoforge.runtime.flow.memory import least_bytes
from rheoforge.runtime.native import machine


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
    monkeypatch.setattr(machine, "memory", lambda: 9_000_000)
    with pytest.raises(rf.InputError, match="1600 cells at degree 3 need more than") as refusal:
        problem.solve()
    cells = int(re.search(r"About (\d+) cells would fit", str(refusal.value))[1])
    assert cavity(rf.box("quad", [int(cells**0.5)] * 2)).replace(degree=3).solve().converged
