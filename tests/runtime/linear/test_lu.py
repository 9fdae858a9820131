import numpy as np
import pytest

import rheoforge as rf
from rheoforge.runtime.linear.direct import fronts
from rheoforge.runtime.linear.ordering import Ordering
from rheoforge.runtime.linear.pattern import Pattern
from rheoforge.runtime.linear.symbolic import build_tree
from rheoforge.runtime.linear.unsymmetric.direct import DirectSolver
from rheoforge.runtime.linear.unsymmetric.system import Singular
from rheoforge.runtime.native.threads import using_threads
from tests.runtime.linear.upwind import Scalars, arbitrary, coupled, duct, upwind, vortex


def factorised(system, tree=None):
    solver = DirectSolver(system.pattern, tree or Ordering(system.pattern, system.centres).best)
    solver.factorise(system.values)
    return solver


def load(system):
    return np.random.default_rng(1).normal(size=(system.pattern.n_nodes, system.pattern.block))


def dense(system, right):
    return np.linalg.solve(system.matrix().toarray(), right.ravel()).reshape(right.shape)


@pytest.mark.parametrize("block", [2, 3])
def test_any_graph_is_solved(block):
    for seed, (n_cells, n_nodes) in enumerate([(1, 1), (1, 70), (5, 3), (40, 25), (60, 150)]):
        system = arbitrary(seed, n_cells, n_nodes, block)
        right = load(system)
        solution = factorised(system).solve(right, 0.0)
        np.testing.assert_allclose(solution, dense(system, right), atol=1e-12)


@pytest.mark.parametrize("diagonal", [0.0, 1e-12])
def test_rows_are_exchanged_where_the_diagonal_is_small(diagonal):
    pattern = Pattern(3, 9, np.array([0, 9]), np.arange(9))
    random = np.random.default_rng(0).normal(size=(27, 27))
    np.fill_diagonal(random, diagonal)
    system = Scalars(pattern, np.zeros((1, 2)), [random])
    right = load(system)
    solution = factorised(system).solve(right, 0.0)
    np.testing.assert_allclose(solution, dense(system, right), atol=1e-10)


def test_the_scales_of_rows_and_columns_do_not_matter():
    mesh = rf.box("quad", (7, 6))
    system = coupled(upwind(mesh, 0, vortex, 1e-3), upwind(mesh, 0, duct, 1e-10, 1.0), 0.5)
    solution = load(system)
    right = (system.matrix() @ solution.ravel()).reshape(solution.shape)
    rows, columns = 10 ** np.random.default_rng(0).uniform(-30, 30, (2, *right.shape))
    found = factorised(system.scaled(rows, columns)).solve(rows * right, 0.0)
    np.testing.assert_allclose(columns * found, solution, atol=1e-11)


@pytest.mark.parametrize("has_blas", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_large_fronts_give_the_same_bits_on_any_number_of_threads(monkeypatch, has_blas):
    if not has_blas:
        monkeypatch.setattr(fronts, "find_blas", lambda: None)
    system = arbitrary(3, 120, 900, 3)
    tree = build_tree(system.pattern, np.random.default_rng(0).permutation(900))
    assert (tree.pivots + tree.border).max() > 1000
    right, results = load(system), []
    for threads in (1, 3):
        with using_threads(threads):
            results.append(factorised(system, tree).solve(right, 0.0))
    assert np.array_equal(*results)
    np.testing.assert_allclose(system.matrix() @ results[0].ravel(), right.ravel(), atol=1e-11)


@pytest.mark.parametrize(("kind", "side"), [("quad", 1), ("quad", 20), ("voronoi", 6)])
def test_an_insulated_box_is_singular_unless_it_has_a_sink(kind, side):
    mesh = rf.box(kind, (side, side))
    solver = factorised(upwind(mesh, 1, vortex, reaction=1e-7, given=()))
    with pytest.raises(Singular, match="pivot"):
        solver.factorise(upwind(mesh, 1, vortex, given=()).values)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_matrix_that_is_not_finite_is_refused_and_the_next_is_solved(bad):
    system = arbitrary(0, 30, 90, 3)
    solver, values, right = factorised(system), system.values, load(system)
    values[5] = bad
    with pytest.raises(Singular, match="finite"):
        solver.factorise(values)
    solver.factorise(system.values)
    np.testing.assert_allclose(solver.solve(right, 0.0), dense(system, right), atol=1e-12)
