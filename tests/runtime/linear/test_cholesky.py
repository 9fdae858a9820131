import numpy as np
import pytest

import rheoforge as rf
from rheoforge.runtime.linear import blas
from rheoforge.runtime.linear.direct import fronts
from rheoforge.runtime.linear.direct.cholesky import Cholesky
from rheoforge.runtime.linear.direct.superlu import SuperLU
from rheoforge.runtime.linear.ordering import Ordering, dissect, metis_order
from rheoforge.runtime.linear.pattern import Pattern
from rheoforge.runtime.linear.symbolic import build_tree
from rheoforge.runtime.linear.system import NotPositiveDefinite
from rheoforge.runtime.native.threads import using_threads


def solved(system, solver):
    pattern = system.pattern
    f = np.random.default_rng(1).normal(size=(pattern.n_nodes, pattern.block))
    solver.factorise(system.values(0.0))
    u = solver.solve(f)
    np.testing.assert_allclose(system.operators()[0] @ u.ravel(), f.ravel(), atol=1e-10)
    return u


@pytest.mark.parametrize("block", [2, 3, 9])
def test_any_graph_is_solved_as_lu_solves_it(random_system, block):
    for seed, (n_cells, n_nodes) in enumerate([(1, 1), (1, 7), (5, 3), (40, 25), (60, 200)] * 2):
        system = random_system(seed, n_cells, n_nodes, block)
        tree = system.saddle.ordering.best
        own = solved(system, Cholesky(system.pattern, tree))
        np.testing.assert_allclose(own, solved(system, SuperLU(system.pattern, tree)), atol=1e-12)


@pytest.mark.parametrize("solver", [Cholesky, SuperLU])
@pytest.mark.parametrize("block", [1, 3])
@pytest.mark.parametrize("n", [5, 400])
def test_a_matrix_with_no_divergence_is_factorised(solver, block, n):
    """Linear elements for -u'' + u = 0 with u'(0) = 0 give a multiple of cosh(j t) at node j."""
    x, h = np.linspace(0, 1, n + 1), 1 / n
    pattern = Pattern(block, n + 1, 2 * np.arange(n + 1), np.arange(1, 2 * n + 1) // 2)
    lower = np.array([1, -1, 1]) / h + np.array([2, 1, 2]) * h / 6
    factor = solver(pattern, Ordering(pattern, (x[:-1] + h / 2)[:, None]).best)
    factor.factorise(np.tile(np.multiply.outer(lower, np.eye(block)).ravel(), n))
    f = np.zeros((n + 1, block))
    f[-1] = 1 + np.arange(block)
    t = np.arccosh(-lower[0] / lower[1])
    exact = np.outer(np.cosh(t * np.arange(n + 1)), f[-1] / -lower[1] / np.sinh(t) / np.sinh(n * t))
    np.testing.assert_allclose(factor.solve(f), exact, rtol=1e-9)


def test_any_order_is_solved(random_system):
    system = random_system(0, 80, 300, 3)
    for seed in range(5):
        order = np.random.default_rng(seed).permutation(300)
        solved(system, Cholesky(system.pattern, build_tree(system.pattern, order)))


@pytest.mark.parametrize("source", [blas.from_numpy, blas.from_scipy, lambda: None])
def test_large_fronts_give_the_same_bits_on_any_number_of_threads(
    random_system, monkeypatch, source
):
    try:
        found = source()
    except (AttributeError, OSError):
        pytest.skip("this NumPy has no OpenBLAS of its own")
    monkeypatch.setattr(fronts, "find_blas", lambda: found)
    system = random_system(3, 60, 400, 9)
    tree = build_tree(system.pattern, np.random.default_rng(0).permutation(400))
    assert (tree.pivots + tree.border).max() > 1000
    results = []
    for threads in (1, 2, 5):
        with using_threads(threads):
            results.append(solved(system, Cholesky(system.pattern, tree)))
    assert all(np.array_equal(results[0], other) for other in results)


@pytest.mark.parametrize("block", [3, 9])
def test_a_single_precision_factor_is_as_accurate_as_its_numbers(random_system, block):
    system = random_system(3, 60, 400, block)
    f = np.random.default_rng(1).normal(size=(400, block))
    shuffled = build_tree(system.pattern, np.random.default_rng(0).permutation(400))
    for tree in (system.saddle.ordering.best, shuffled):
        results = []
        for threads in (1, 3):
            with using_threads(threads):
                factor = Cholesky(system.pattern, tree, single=True)
                factor.factorise(system.values(0.0))
                results.append(factor.solve(f))
        assert np.array_equal(*results)
        assert 1e-9 < abs(system.operators()[0] @ results[0].ravel() - f.ravel()).max() < 1e-5


def test_subtrees_give_the_same_bits_on_any_number_of_threads(stokes):
    system = stokes(rf.box("hex", (10, 10, 10)))
    results = []
    for threads in (1, 2, 3):
        with using_threads(threads):
            results.append(solved(system, Cholesky(system.pattern, system.saddle.ordering.best)))
    assert all(np.array_equal(results[0], other) for other in results)


@pytest.mark.parametrize("solver", [Cholesky, SuperLU])
@pytest.mark.parametrize("bad", [-1e9, np.nan, np.inf])
def test_a_bad_pivot_is_reported_and_the_next_matrix_is_solved(random_system, solver, bad):
    system = random_system(0, 30, 90, 3)
    factor = solver(system.pattern, system.saddle.ordering.best)
    values = system.values(0.0)
    values[0] = bad
    with pytest.raises(NotPositiveDefinite):
        factor.factorise(values)
    solved(system, factor)


@pytest.mark.parametrize(("kind", "cells"), [("voronoi", (30, 30)), ("hex", (8, 8, 8))])
def test_dissection_fills_about_as_little_as_metis(stokes, kind, cells):
    pytest.importorskip("pymetis")
    mesh = rf.box(kind, cells)
    pattern = stokes(mesh).pattern
    order, _ = dissect(pattern, mesh.cell_centres)
    assert np.array_equal(np.sort(order), np.arange(pattern.n_nodes))
    assert build_tree(pattern, order).flops < 1.3 * build_tree(pattern, metis_order(pattern)).flops
