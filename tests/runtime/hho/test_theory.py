"""The properties that the paper proves, on the operators that the kernels really use."""

from itertools import product
from math import factorial, prod

import numpy as np
import pytest
from scipy import linalg

import rheoforge as rf
from rheoforge.abi import MANDEL_AXES
from rheoforge.runtime.mesh.quadrature import box_rule, simplex_rule
from tests.runtime.hho.local_operators import Local, Polynomial, random_cell, space_of

CASES = [(2, 1), (2, 2), (3, 1)]


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_gauss_rules_are_exact_to_their_degree(dimension):
    simplex, box = simplex_rule(dimension, 3), box_rule(dimension, 3)
    for powers in (p for p in product(range(6), repeat=dimension) if sum(p) <= 5):
        exact = (
            factorial(dimension) * prod(map(factorial, powers)) / factorial(sum(powers) + dimension)
        )
        means = [(rule[:, :-1] ** powers).prod(axis=1) @ rule[:, -1] for rule in (simplex, box)]
        assert means == pytest.approx([exact, 1 / prod(n + 1 for n in powers)], rel=1e-13)


@pytest.mark.parametrize(("dimension", "degree"), CASES)
@pytest.mark.parametrize("seed", range(5))
def test_g_commutes_with_interpolation(dimension, degree, seed):
    local = Local(space_of(random_cell(dimension, seed), degree))
    velocity = Polynomial(dimension, degree + 3, seed)

    def mandel(points, _):
        gradient = np.pad(velocity.gradient(points), [(0, 0), *[(0, 3 - dimension)] * 2])
        strain = (gradient + gradient.swapaxes(1, 2)) / 2
        return np.column_stack(
            [strain[:, i, j] * (1 if i == j else 2**0.5) for i, j in MANDEL_AXES]
        )

    expected = local.space.project(mandel, degree + 4)[0]
    assert local.strain() @ local.interpolate(velocity) == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize(("dimension", "degree"), CASES)
@pytest.mark.parametrize("seed", range(5))
def test_r_reproduces_one_more_degree_on_which_the_stabilisation_vanishes(dimension, degree, seed):
    local = Local(space_of(random_cell(dimension, seed), degree))
    points = np.random.default_rng(seed).uniform(-0.3, 0.3, (20, dimension))
    for extra, is_exact in ((1, True), (2, False)):
        velocity = Polynomial(dimension, degree + extra, seed).divergence_free()
        unknowns = local.interpolate(velocity)
        coefficients = (local.reconstruction @ unknowns).reshape(1, dimension, -1)
        values = local.space.evaluate(coefficients, np.zeros(20, dtype=np.int64), points)
        for error in (values - velocity(points), local.residuals @ unknowns):
            assert abs(error).max() < 1e-11 if is_exact else abs(error).max() > 1e-4


def korn_and_inf_sup(mesh):
    space = space_of(mesh, 1)
    spec, inner = space.spec, mesh.face_cells[:, 1] >= 0
    own = spec.dimension * spec.cell_modes
    n = mesh.n_faces * spec.block + mesh.n_cells * own
    strain, gradient = np.zeros((2, n, n))
    divergence = np.zeros((mesh.n_cells, spec.cell_modes, n))
    for cell in range(mesh.n_cells):
        local = Local(space, cell)
        on_faces = (local.faces[:, None] * spec.block + np.arange(spec.block)).ravel()
        places = np.r_[on_faces, mesh.n_faces * spec.block + cell * own + np.arange(own)]
        for matrix, symmetric in ((strain, True), (gradient, False)):
            total = np.zeros((local.size, local.size))
            for weights, rows in local.seminorm_terms(symmetric):
                rows = (weights[:, None, None] ** 0.5 * rows).reshape(-1, local.size)
                total += rows.T @ rows
            matrix[np.ix_(places, places)] += total
        divergence[cell][:, places] = space.volumes[cell] ** 0.5 * local.divergence
    free = np.flatnonzero(np.r_[inner.repeat(spec.block), np.ones(mesh.n_cells * own)])
    strain, gradient = (matrix[np.ix_(free, free)] for matrix in (strain, gradient))
    divergence = divergence.reshape(-1, n)[:, free]
    korn = linalg.eigvalsh(gradient, strain, subset_by_index=[len(free) - 1] * 2)[0]
    schur = linalg.eigvalsh(divergence @ linalg.solve(strain, divergence.T, assume_a="pos"))
    assert abs(schur[0]) < 1e-10  # the constant pressure
    return korn**0.5, schur[1] ** 0.5


@pytest.mark.parametrize(("dimension", "sizes"), [(2, (3, 6, 10)), (3, (2, 3))])
@pytest.mark.slow
def test_the_korn_and_inf_sup_constants_stay_bounded(dimension, sizes):
    meshes = (rf.box("voronoi", [n] * dimension) for n in sizes)
    korn, inf_sup = np.array([korn_and_inf_sup(mesh) for mesh in meshes]).T
    assert korn.max() < 3
    assert inf_sup.min() > 0.4
    assert korn[-1] < 1.15 * korn[-2]
    assert inf_sup[-1] > 0.8 * inf_sup[-2]
