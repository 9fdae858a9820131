"""The properties that the paper proves of the stabilisation and of the discrete flow."""

from math import comb

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.discretisation import Discretisation
from rheoforge.runtime.flow.terms import Regularisation
from tests.runtime.hho.local_operators import Local, Polynomial, random_cell

CASES = [(2, 1), (2, 2), (3, 1)]


class Stabilisation:
    """The paper's s_T, from the stress kernel."""

    def __init__(self, mesh, r):
        fluid = rf.laws["p-stokes"](mu=1, r=r)
        problem = rf.Problem(mesh, fluid, {"default": rf.Velocity(0)}, 1, stabilization="face")
        self.equations = Discretisation(problem._model).equations([])
        self.equations.regularise(Regularisation(1e-30, 1e-30))
        self.local = Local(self.equations.nodes.space)

    def __call__(self, u, v):
        equations, count = self.equations, len(self.local.residuals)
        strain, stress = np.zeros((2, equations.nodes.space.strain_start[-1]))
        strain[-count:] = self.local.residuals @ u
        arguments = equations.laws.struct, strain, None, 0.0, stress, np.empty(3)
        assert (
            equations.nodes.space.each_cell("rf_stress", equations.nodes.struct, *arguments) == -1
        )
        return stress[-count:] @ self.local.residuals @ v


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("r", [1.5, 2.75])
def test_the_stabilisation_is_stable_and_bounded_whatever_the_cell_size(dimension, r):
    for seed in range(3):
        ratios = []
        for size in (1.0, 2.0**-12):
            s = Stabilisation(random_cell(dimension, seed, size), r)
            local, terms = s.local, s.local.seminorm_terms()
            rule = next(local.space.cell_points(5))
            cells = np.zeros(len(rule.weights), dtype=np.int64)
            for v in np.random.default_rng(seed).normal(size=(10, local.size)):
                strain = local.space.evaluate((local.strain() @ v)[None], cells, rule.points)
                energy = rule.weights @ np.linalg.norm(strain, axis=1) ** r + s(v, v)
                norm = sum(
                    weights @ np.linalg.norm(rows @ v, axis=1) ** r for weights, rows in terms
                )
                ratios.append((energy / norm) ** (1 / r))
        assert 0.3 < min(ratios) < max(ratios) < 6
        assert ratios[:10] == pytest.approx(ratios[10:], rel=1e-7)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("r", [1.5, 2.75])
def test_the_stabilisation_is_consistent_holder_continuous_and_strongly_monotone(dimension, r):
    s, low = Stabilisation(random_cell(dimension, 7), r), min(r, 2)
    rng = np.random.default_rng(0)
    # The constants of the function |x|^(r - 2) x.
    holder, monotone = max(r - 1, 2 ** (2 - r)), min(r - 1, 2 ** (2 - r))
    polynomial = s.local.interpolate(Polynomial(dimension, 2, 1))
    for closeness in np.geomspace(1e-3, 10, 40):
        u, v, e = rng.normal(size=(3, s.local.size)) * [[1], [1], [closeness]]
        w = u - e
        both = s(u, u) + s(w, w)
        bound = both ** ((r - low) / r) * s(e, e) ** ((low - 1) / r) * s(v, v) ** (1 / r)
        assert abs(s(u, v) - s(w, v)) <= holder * bound
        gain = (s(u, e) - s(w, e)) * both ** ((2 - low) / r)
        assert gain >= monotone * s(e, e) ** ((r + 2 - low) / r)
        assert abs(s(polynomial, v)) < (1e-12) ** (r - 1) * s(v, v) ** (1 / r)


@pytest.mark.parametrize("r", [1.5, 2.75])
def test_the_solution_scales_with_the_force_as_the_a_priori_bounds_do(r):
    mesh, fluid = rf.box("voronoi", [5, 5]), rf.laws["p-stokes"](mu=1, r=r)
    walls, points = {"default": rf.Velocity(0)}, mesh.cell_centres
    weak, strong = (
        rf.Problem(mesh, fluid, walls, 1, force=[f"{size}*y^2", 0], stabilization="face").solve()
        for size in (1, 1000)
    )
    for field, power in (("velocity", 1 / (r - 1)), ("pressure", 1)):
        expected = 1000**power * getattr(weak, field)(points)
        assert abs(getattr(strong, field)(points) - expected).max() < 1e-6 * abs(expected).max()


@pytest.mark.parametrize(("dimension", "degree"), CASES)
def test_the_size_of_the_condensed_system(dimension, degree):
    mesh = rf.box("voronoi", [3] * dimension)
    problem = rf.Problem(mesh, rf.laws["newtonian"](mu=1), {"default": rf.Velocity(0)}, degree)
    pattern = Discretisation(problem._model).equations([]).nodes.condensed.pattern
    inner = int((mesh.face_cells[:, 1] >= 0).sum())
    faces = dimension * inner * comb(degree + dimension - 1, dimension - 1)
    assert (pattern.n_nodes * pattern.block, pattern.n_cells) == (faces, mesh.n_cells)
    assert problem.solve().summary()["unknowns"] == {"face": faces, "pressure": mesh.n_cells}
