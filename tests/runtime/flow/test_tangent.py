"""The generated tangent against finite differences of the generated residual."""

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.discretisation import Discretisation
from rheoforge.runtime.flow.tangent import ExactJacobian, Tangent
from rheoforge.runtime.flow.terms import Expansion, Regularisation
from rheoforge.runtime.native.clock import Clock

TURN = "Matrix([[0, 1, 0], [-1, 0, 0], [0, 0, 0]])"
FLUIDS = {
    "thinning": lambda: rf.laws["p-stokes"](mu="2 + x", r=1.3, delta=0.2),
    "thickening": lambda: rf.laws["p-stokes"](mu=2, r=3.1),
    "pressure": lambda: rf.Law(viscosity="exp(0.05*p) * (1 + gdot^2)^-0.3")(),
    # Its tangent is far from symmetric, so a transposed one would show.
    "skew": lambda: rf.Law(stress=f"2*gdot^-0.4 * (D + 0.3*({TURN}*D - D*{TURN})) + 0.001*D*D")(),
}
SPACES = {
    "plane": ("voronoi", [3, 3], False, 2, "coupled"),
    "axisymmetric": ("triangle", [3, 3], True, 2, "coupled"),
    "space": ("hex", [3, 2, 2], False, 1, "coupled"),
    "plane, face": ("hexagon", [3, 3], False, 1, "face"),
    "space, face": ("tet", [2, 1, 1], False, 1, "face"),
}


def linearised(fluid, space, slip="0.5 * speed^-0.4"):
    kind, cells, axisymmetric, degree, stabilization = SPACES[space]
    boundaries = {
        "left": rf.FlowRate(1),
        "right": rf.Traction(0),
        "top": rf.Slip(slip),
        "default": rf.Velocity(0),
    }
    mesh = rf.box(kind, cells, axisymmetric=axisymmetric)
    problem = rf.Problem(mesh, fluid, boundaries, degree, stabilization=stabilization)
    equations = Discretisation(problem._model).equations([])
    equations.regularise(Regularisation(1e-9, 1e-9))
    state, step = np.random.default_rng(3).normal(size=(2, equations.unknowns.size))
    for vector in (state, step):
        equations.unknowns.faces(vector)[equations.nodes.n_free :] = 0
        equations.nodes.confine(equations.unknowns.free(vector))
    tangent = Tangent(equations, equations.nodes.condensed.backend("direct"), Clock())
    tangent.assemble(Expansion(state, equations.viscous.strain(state)))
    return equations, tangent, state, step


def error_against_differences(equations, linearisation, state, step):
    ahead, behind = (equations.evaluate(state + h * step).residual for h in (1e-6, -1e-6))
    expected = (ahead - behind) / 2e-6
    return abs(linearisation.apply(step) - expected).max() / abs(expected).max()


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("fluid", FLUIDS)
def test_the_tangent_is_the_derivative_of_the_residual_and_the_solve_inverts_it(fluid, space):
    equations, tangent, state, step = linearised(FLUIDS[fluid](), space)
    for linear in (tangent, ExactJacobian(tangent, equations.evaluate(state))):
        assert error_against_differences(equations, linear, state, step) < 1e-7
        solved = linear.solve(linear.apply(step), 1e-11)
        assert abs(solved - step)[: equations.unknowns.n_velocities].max() < 1e-7


@pytest.mark.parametrize("space", SPACES)
def test_only_the_exact_jacobian_follows_a_falling_flow_curve_and_a_weakening_wall(space):
    fluid = rf.Law(viscosity="(1 + gdot^2)^-0.7")()
    equations, tangent, state, step = linearised(fluid, space, slip="0.5 * speed^-1.5")
    exact = ExactJacobian(tangent, equations.evaluate(state))
    assert error_against_differences(equations, exact, state, step) < 1e-7
    assert error_against_differences(equations, tangent, state, step) > 1e-4


@pytest.mark.parametrize("space", SPACES)
def test_the_exact_jacobian_follows_a_wall_that_feels_the_normal_stress(space):
    slip = "(2 + sin(p/100)) * speed^-0.4"
    equations, tangent, state, step = linearised(FLUIDS["thinning"](), space, slip)
    exact = ExactJacobian(tangent, equations.evaluate(state))
    assert error_against_differences(equations, exact, state, step) < 1e-7
    solved = exact.solve(exact.apply(step), 1e-11)
    assert abs(solved - step)[: equations.unknowns.n_velocities].max() < 1e-7
