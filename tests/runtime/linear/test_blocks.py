import numpy as np
import pytest
from scipy import sparse

from rheoforge.runtime.linear.gmres import Gmres
from rheoforge.runtime.linear.iterative import chunks
from rheoforge.runtime.linear.iterative.blocks import BlockMatrix, Coarsening
from rheoforge.runtime.linear.iterative.patches import Patches
from rheoforge.runtime.native.threads import using_threads

SIZES = [(2, 2), (3, 6), (9, 3)]


def collected(system, coarse_block):
    """The block matrix, and the same as a dense array in its numbering."""
    pattern = system.pattern
    i, j = pattern.slot_pairs()
    places = np.random.default_rng(0).random((pattern.n_nodes, 3))
    nodes = pattern.slot_nodes
    matrix = BlockMatrix(pattern.block, coarse_block, places, nodes[i], nodes[j], i == j)
    matrix.collect(system.values(0.0))
    order = (pattern.block * np.argsort(matrix.position)[:, None] + range(pattern.block)).ravel()
    return matrix, system.operators()[0].toarray()[np.ix_(order, order)]


@pytest.mark.parametrize(("block", "coarse_block"), SIZES)
def test_the_sweeps_are_gauss_seidel_on_any_number_of_threads(
    random_system, monkeypatch, block, coarse_block
):
    monkeypatch.setattr(chunks, "_ENTRIES_IN_A_CHUNK", 10 * block**2)
    matrix, dense = collected(random_system(0, 50, 151, block), coarse_block)
    np.testing.assert_allclose(matrix.to_scipy().toarray(), dense, atol=1e-12)
    assert matrix.invert()
    b, start = np.random.default_rng(1).normal(size=(2, len(dense)))
    node = np.arange(len(dense)) // block
    expected = start.copy()
    for triangle in (node[:, None] <= node, node[:, None] >= node):
        expected += np.linalg.solve(dense * triangle, b - dense @ expected)
    results = []
    for threads in (1, 2, 5):
        x, residual = start.copy(), np.empty(len(b))
        with using_threads(threads):
            matrix.backward(b, x, residual)
            matrix.forward(b, x, residual)
        np.testing.assert_allclose(x, expected, atol=1e-12)
        np.testing.assert_allclose(residual, b - dense @ x, atol=1e-12)
        results.append(np.r_[x, residual])
    assert all(np.array_equal(results[0], other) for other in results)


@pytest.mark.parametrize(("block", "coarse_block"), SIZES)
def test_coarsening_is_the_galerkin_product(random_system, block, coarse_block):
    random = np.random.default_rng(2)
    matrix, dense = collected(random_system(1, 30, 80, block), coarse_block)
    fine, coarse = random.integers(80, size=150), np.arange(150) % 17
    blocks = random.normal(size=(150, coarse_block, block))
    coarsening = Coarsening(matrix, random.random((17, 2)), fine, coarse, blocks, coarse_block)
    coarsening.update()
    p = np.zeros((80, 17, coarse_block, block))
    np.add.at(p, (fine, coarsening.coarse.position[coarse]), blocks)
    p = p.transpose(0, 3, 1, 2).reshape(len(dense), -1)
    np.testing.assert_allclose(coarsening.coarse.to_scipy().toarray(), p.T @ dense @ p, atol=1e-9)
    x, y = random.normal(size=len(p)), random.normal(size=p.shape[1])
    np.testing.assert_allclose(coarsening.restricted(x), x @ p, atol=1e-12)
    expected = x + p @ y
    coarsening.transfer.prolong(y, x, x)
    np.testing.assert_allclose(x, expected, atol=1e-12)


@pytest.mark.parametrize(("block", "coarse_block"), SIZES)
def test_a_sweep_solves_on_each_patch_in_turn(random_system, block, coarse_block):
    matrix, dense = collected(random_system(1, 12, 30, block), coarse_block)
    matrix.places[:] = np.arange(30)[:, None]  # so that the patches are swept in this order
    members = [np.arange(first, first + 12) for first in (0, 9, 18)]
    patches = Patches(matrix, np.repeat(np.arange(3), 12), np.concatenate(members))
    assert patches.factorise()
    b = np.random.default_rng(1).normal(size=len(dense))
    x, expected, residual = np.zeros(len(b)), np.zeros(len(b)), b.copy()
    patches.sweep(x, residual)
    for nodes in members:
        own = (block * nodes[:, None] + np.arange(block)).ravel()
        expected[own] += np.linalg.solve(dense[np.ix_(own, own)], (b - dense @ expected)[own])
    np.testing.assert_allclose(x, expected, atol=1e-6 * abs(expected).max())
    np.testing.assert_allclose(residual, b - dense @ x, atol=1e-5)


def test_gmres_finds_the_least_weighted_residual_of_its_space():
    random = np.random.default_rng(3)
    size, steps = 5003, 6
    left = sparse.diags_array(
        0.3 * random.normal(size=(2, size)), offsets=[0, 1], shape=(size, size)
    )
    r = random.normal(size=size)
    gmres = Gmres(size)
    gmres.weights[:] = random.uniform(0.1, 10, size)

    def step(x, out):
        out[:] = left @ x

    y, taken = gmres.cycle(step, r, 0.0, steps)
    space = [r]
    for _ in range(steps - 1):
        space.append(left @ space[-1])
    space, scale = np.transpose(space), np.sqrt(gmres.weights)
    best = space @ np.linalg.lstsq(scale[:, None] * (space - left @ space), scale * r)[0]
    assert taken == steps
    np.testing.assert_allclose(y, best, atol=1e-9)
