"""What a discretisation keeps from one solve to the next, and what it lets change."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.discretisation import Discretisation
from rheoforge.runtime.flow.terms import Regularisation
from rheoforge.runtime.hho.space import Space
from rheoforge.runtime.linear import ordering

MESH = rf.box("voronoi", [6, 6])
POINTS = MESH.cell_centres


def cavity(mu="2 + x", lid=1.0, side=None):
    walls = {"top": rf.Velocity([lid, 0]), "default": rf.Velocity(0)} | (side or {})
    return rf.Problem(MESH, rf.laws["p-stokes"](mu=mu, r=1.5, delta=0.1), walls, tolerance=1e-11)


def test_a_new_input_and_boundary_value_need_no_new_operators_or_ordering(monkeypatch):
    changed = cavity(mu="1 + 3*y", lid=2.5)
    fresh = changed.solve()
    discretisation = Discretisation(cavity()._model)
    first = discretisation.solve()
    for owner, name in ((Space, "__init__"), (ordering, "dissect")):
        monkeypatch.setattr(owner, name, lambda *_: pytest.fail("it was built again"))
    discretisation.update(changed._model)
    second = discretisation.solve(start=first)
    assert abs(second.velocity(POINTS) - first.velocity(POINTS)).max() > 0.1
    assert second.velocity(POINTS) == pytest.approx(fresh.velocity(POINTS), abs=1e-10)
    assert second.pressure(POINTS) == pytest.approx(fresh.pressure(POINTS), abs=1e-8)


def test_another_kind_of_side_is_numbered_anew_on_the_same_operators():
    discretisation, slipping = Discretisation(cavity()._model), cavity(side={"left": rf.Slip(0)})
    discretisation.solve()
    before = discretisation.nodes
    discretisation.update(slipping._model)
    velocity = discretisation.solve().velocity(POINTS)
    assert discretisation.nodes is not before
    assert discretisation.nodes.space is before.space
    np.testing.assert_array_equal(velocity, slipping.solve().velocity(POINTS))


@pytest.mark.parametrize("before", [2, "2 + x"])
def test_an_input_can_be_overwritten_at_the_laws_points(before):
    equations, other = (Discretisation(cavity(mu)._model).equations([]) for mu in (before, "1 + y"))
    equations.laws.set_input(0, "mu", 1 + equations.nodes.space.law_points()[0][:, 1])
    state = np.random.default_rng(0).normal(size=equations.unknowns.size)
    for each in (equations, other):
        each.regularise(Regularisation(1e-9, 1e-9))
    np.testing.assert_array_equal(
        equations.evaluate(state).residual, other.evaluate(state).residual
    )


def test_problems_that_share_operators_can_be_solved_on_threads():
    first = cavity()
    problems = [first.replace(fluid=first.fluid.replace(r=r)) for r in (1.3, 1.6, 2.4, 3)]
    expected = [problem.solve().summary()["dissipation"] for problem in problems]
    with ThreadPoolExecutor(4) as pool:
        found = [each.summary()["dissipation"] for each in pool.map(rf.Problem.solve, problems)]
    assert found == expected
