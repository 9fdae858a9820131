import subprocess
import sys
from functools import cache

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import rheoforge as rf
from rheoforge.errors import InputError
from rheoforge.runtime.linear.system import Stalled
from rheoforge.runtime.linear.unsymmetric import choice
from rheoforge.runtime.linear.unsymmetric.direct import DirectSolver
from rheoforge.runtime.linear.unsymmetric.system import Singular
from rheoforge.runtime.native.threads import using_threads
from rheoforge.runtime.parallel.partition import Halo, Partition
from tests.runtime.linear.upwind import Scalars, arbitrary, coupled, duct, through, upwind, vortex


@cache
def square(flow, diffusivity, side=12, **keywords):
    return upwind(rf.box("quad", (side, side)), 1, flow, diffusivity, **keywords)


@cache
def cube():
    return upwind(rf.box("hex", (8, 8, 8)), 1, vortex, 0.1)


def made(system, linear="iterative"):
    alone = Partition(rf.box("quad", (1, 1)))
    return choice.make_solver(system.pattern, system.centres, linear, alone, Halo(), system.count)


def problem(system):
    """A source on the faces' mean values, and SciPy's solution."""
    matrix, shape = system.matrix(), (system.pattern.n_nodes, system.pattern.block)
    right = matrix.diagonal().reshape(shape) * np.random.default_rng(0).random(shape)
    return right, spsolve(matrix.tocsc(), right.ravel()).reshape(shape)


def check(system, tolerance, linear="iterative"):
    solver, (right, exact) = made(system, linear), problem(system)
    solver.factorise(system.values)
    error = np.linalg.norm(solver.solve(right, tolerance) - exact)
    assert error < tolerance * np.linalg.norm(exact)
    return solver


@pytest.mark.parametrize(
    ("flow", "diffusivity", "most"),
    [
        (through, 1e6, 10),
        (through, 1e-2, 10),
        (through, 0, 2),
        (duct, 1e-12, 2),
        (vortex, 1e-3, 20),
    ],
)
def test_a_few_iterations_suffice_at_any_peclet_number(flow, diffusivity, most):
    for side in (8, 24):
        solver = check(square(flow, diffusivity, side), 1e-6)
        assert solver.name == "iterative"
        assert solver.iterations[0] <= most


def test_the_error_meets_the_tolerance_where_the_residual_understates_it():
    mesh = rf.box("tet", (3, 3, 3), [(0, 20), (0, 1), (0, 1)])
    for system in (upwind(mesh, 1, duct), square(vortex, 1e-6)):
        for tolerance in (1e-4, 1e-10):
            assert check(system, tolerance).name == "iterative"


def test_a_contrast_in_conductivity_costs_few_iterations():
    mesh = rf.box("voronoi", (12, 12))
    inside = np.linalg.norm(mesh.cell_centres - 0.5, axis=1) < 0.3
    assert check(upwind(mesh, 1, through, np.where(inside, 1e3, 1)), 1e-6).iterations[0] <= 15


def test_any_graph_is_solved():
    for seed, (n_cells, n_nodes) in enumerate([(1, 1), (5, 3), (40, 25), (60, 250)]):
        assert check(arbitrary(seed, n_cells, n_nodes, 3), 1e-9).name == "iterative"


@pytest.mark.parametrize("share", [0.0, 0.01])
def test_each_scalar_is_accurate_in_its_own_units(share):
    system = coupled(square(through, 0), square(vortex, 1e-3), share)
    right, exact = problem(system)
    rows, columns = np.ones_like(right) * [[[1e-9, 1e-9, 1e7, 1e7]], [[1e-6, 1e-6, 1e12, 1e12]]]
    solver = made(system)
    solver.factorise(system.scaled(rows, columns).values)
    error = columns * solver.solve(rows * right, 1e-6) - exact
    assert (np.linalg.norm(error, axis=0) < 1e-6 * np.linalg.norm(exact, axis=0).max()).all()
    right[:, 2:] = 0
    assert solver.solve(rows * right, 1e-6)[:, 2:].any() == bool(share)
    assert not solver.solve(0 * right, 1e-6).any()
    assert solver.name == "iterative"


def test_the_iterations_give_the_same_bits_on_any_number_of_threads():
    system, results = cube(), []
    for threads in (1, 3):
        with using_threads(threads):
            solver = made(system)
            solver.factorise(system.values)
            results.append(solver.solve(np.ones((system.pattern.n_nodes, 3)), 1e-3))
    assert np.array_equal(*results)


def test_a_stalled_solve_changes_to_a_factorisation_if_that_fits(monkeypatch, caplog):
    monkeypatch.setattr(choice, "_MOST_ITERATIONS", 3)
    system = square(vortex, 1e-6)
    solver = check(system, 1e-9)
    assert (solver.name, solver.iterations) == ("lu", [3])
    assert "changing to a factorisation" in caplog.text
    solver = made(system)
    solver.factorise(system.values)
    monkeypatch.setattr(choice, "free_bytes", lambda: 0)
    with pytest.raises(Stalled, match="does not fit in memory"):
        solver.solve(problem(system)[0], 1e-9)


def test_auto_changes_to_a_factorisation_once_that_is_cheaper(monkeypatch):
    monkeypatch.setattr(choice, "_ITERATIONS", 0)
    monkeypatch.setattr(choice, "_PATIENCE", 10)
    assert check(square(through, 1e-2), 1e-4, "auto").name == "iterative"
    solver = check(square(vortex, 1e-6), 1e-4, "auto")
    assert (solver.name, solver.iterations) == ("lu", [10])


def test_a_preconditioner_that_breaks_down_gives_way_to_a_factorisation():
    pattern = arbitrary(1, 1, 1, 2).pattern
    matrix = np.kron(np.eye(len(pattern.slot_nodes)), [[0.0, 1], [2, 3]])
    assert check(Scalars(pattern, np.zeros((1, 2)), [matrix]), 1e-12).name == "lu"


def test_a_singular_system_is_not_answered():
    system = square(vortex, 1.0, given=())
    solver = made(system)
    with pytest.raises((Singular, Stalled)):
        solver.factorise(system.values)
        solver.solve(np.ones((system.pattern.n_nodes, 2)), 1e-4)


def test_a_factorisation_that_runs_out_of_memory_gives_way_to_iterations(monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(DirectSolver, "factorise", fail)
    assert check(square(through, 1e-2), 1e-6, "auto").iterations


def test_the_choice_respects_the_free_memory(monkeypatch):
    system = cube()
    assert made(system, "auto").name == "lu"
    monkeypatch.setattr(choice, "free_bytes", lambda: 7e6)
    assert made(system, "auto").name == "iterative"
    with pytest.raises(InputError, match='solver.linear: the direct .* "iterative" would fit'):
        made(system, "direct")
    monkeypatch.setattr(choice, "free_bytes", lambda: 1e6)
    with pytest.raises(InputError, match="fewer cells"):
        made(system, "auto")


def test_iterations_give_the_temperature_of_a_sheared_layer(caplog):
    """With the viscosity exp(-T), Nahme's temperature in the middle is ln(1 + 1/8)."""
    sides = {
        "left": rf.Periodic("right"),
        "bottom": rf.Velocity(0, temperature=0),
        "top": rf.Velocity([1, 0], temperature=0),
    }
    mesh, fluid = rf.box("quad", (3, 8)), rf.Law(viscosity="exp(-T)")
    heat = rf.Heat(conductivity=1, capacity=100)
    solution = rf.Problem(mesh, fluid, sides, heat=heat, linear="iterative").solve()
    assert solution.temperature([[0.5, 0.5]]) == pytest.approx(np.log(9 / 8), rel=1e-4)
    assert "changing to" not in caplog.text


def test_the_direct_solver_does_not_load_scipy():
    script = "import sys, rheoforge.runtime.linear.unsymmetric.choice; exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
