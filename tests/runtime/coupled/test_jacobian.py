"""The coupled Jacobian against central differences of the residual, and its transpose."""

from functools import cache

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.derivatives.slopes import Slopes
from rheoforge.discretisation import Discretisation
from rheoforge.problem import model_of
from rheoforge.runtime.native.clock import Clock
from rheoforge.solution import results_of

HEAT = {"conductivity": "0.05*(1 + T^2)", "capacity": "1 + T/2", "source": "0.1*gdot*(2 - T)"}
ENDS = {
    "left": rf.FlowRate(1, temperature="y"),
    "right": rf.Pressure(0),
}
COOLED = {"coefficient": "1 + T^2", "ambient": 0.3}


def melt(mesh, slip="3*exp(-T)*(1 + speed)", outlet=ENDS["right"]):
    walls = {"right": outlet, "top": rf.Slip(slip, heat_transfer=COOLED)}
    fluid = rf.Law(viscosity="K*(1 + gdot^2)^-0.3")(K="exp(-T)")
    sides = ENDS | walls | {"default": rf.Slip(0)}
    force = ["T^2", "T", "x*T"][: mesh.dimension]
    return rf.Problem(mesh, fluid, sides, 4 - mesh.dimension, force=force, heat=HEAT)


def paste():
    states = {
        "m": {"rate": "(1 - m)*(1 + c) - tau*m/5 + p/100", "diffusivity": "0.01*(1 + gdot)"},
        "c": "m*T/4 - c + D[0,1]^2/10",
    }
    law = rf.Law(viscosity="(1 + m)*exp(c - T + p/200)", state=states)
    sides = ENDS | {"default": rf.Velocity(0, heat_flux="0.1*(2 - T)")}
    heat = HEAT | {"source": "m*velocity_x"}
    return rf.Problem(rf.box("triangle", [3, 3], distort=0.2), law, sides, heat=heat)


def fibres_and_steel():
    law = rf.Law(stress="2*exp(-T)*D + (1 + T)*D[0,0]*Matrix([[1,0,0],[0,0,0],[0,0,0]])")
    regions = {"soft": rf.Region(rf.Law(viscosity="1 + T*gdot"), where="x > 0.5")}
    steel = {"steel": {"where": "y > 0.75", "solid": True, "conductivity": "2 + T", "source": 0}}
    heat = HEAT | {"source": "tau/10", "regions": steel}
    sides = ENDS | {"default": rf.Velocity(0)}
    return rf.Problem(rf.box("quad", [4, 4]), law, sides, regions=regions, heat=heat)


def polymer(mesh, degree):
    """Two modes with a slip of the chains, which the heat speeds up, in a thinning solvent."""
    law = rf.Law(
        stress="2*(1 + gdot^2)^-0.2*D + (A - eye(3)) + (B*trace(B)/3 - eye(3))*exp(-T)",
        conformation={
            "A": "-(A - eye(3))*3*exp(T) - (A - eye(3))*(A - eye(3))/2 - 0.1*(D*A + A*D)",
            "B": "-8*(B*trace(B)/3 - eye(3))",
        },
    )
    walls = {"top": rf.Velocity(0, heat_flux=0.1), "default": rf.Slip(0)}
    heat = {"conductivity": 1, "capacity": 20}
    return rf.Problem(
        mesh, law, ENDS | walls, degree, force=["y", "x*T", 0][: mesh.dimension], heat=heat
    )


PROBLEMS = {
    "two modes about an axis": lambda: polymer(rf.box("triangle", [3, 2], axisymmetric=True), 2),
    "two modes in space": lambda: polymer(rf.box("hex", [2, 2, 2], distort=0.1), 1),
    "plane": lambda: melt(rf.box("voronoi", [3, 3])),
    "about an axis": lambda: melt(rf.box("quad", [3, 3], distort=0.2, axisymmetric=True)),
    "in space": lambda: melt(rf.box("tet", [2, 2, 1])),
    "a pressed wall and a resistance": lambda: melt(
        rf.box("voronoi", [3, 3]), "exp(p/4 - T)*(1 + speed)", rf.Resistance(2)
    ),
    "two states": paste,
    "tensor law, regions and a solid": fibres_and_steel,
}


@cache
def jacobian_of(name):
    discretisation = Discretisation(model_of(PROBLEMS[name]()))
    origin = results_of(discretisation.solve()).origin
    linear = Slopes(origin, discretisation, [], None).linear
    for part in linear.equations.parts:
        part.matrix.factorise(Clock())
    return linear.jacobian


def admissible(equations, random):
    """Return a random step that keeps the given values."""
    step = random.standard_normal(equations.structure.size)
    equations.flow.unknowns.admit(step[equations.structure.flow])
    for part, transport in zip(equations.parts, equations.transports, strict=True):
        transport.boundary.without_fixed(step[part.entries])
    return step


@pytest.mark.parametrize("name", PROBLEMS)
def test_its_transpose_gives_the_same_products(name):
    jacobian, random = jacobian_of(name), np.random.default_rng(2)
    equations = jacobian.equations
    blocks = [equations.structure.flow, *(part.entries for part in equations.parts)]

    def only(block):
        vector = np.zeros(equations.structure.size)
        vector[block] = admissible(equations, random)[block]
        return vector

    images = [(step, jacobian.apply(step)) for step in map(only, blocks)]
    for rows in map(only, blocks):
        pulled = jacobian.apply_transposed(rows)
        for step, image in images:
            assert pulled @ step == pytest.approx(rows @ image, rel=1e-10, abs=1e-13)


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_and_its_transpose_are_inverted(name):
    jacobian = jacobian_of(name)
    wanted = admissible(jacobian.equations, np.random.default_rng(3))
    for apply, solve in (
        (jacobian.apply, jacobian.solve),
        (jacobian.apply_transposed, jacobian.solve_transposed),
    ):
        assert solve(apply(wanted), 1e-11) == pytest.approx(wanted, abs=1e-7)
        assert jacobian.error <= 1e-11


def test_a_solve_that_falls_short_says_so():
    jacobian = jacobian_of("plane")
    jacobian.solve(admissible(jacobian.equations, np.random.default_rng(4)), 1e-20)
    assert jacobian.error > 1e-20


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_matches_finite_differences(name):
    jacobian, random = jacobian_of(name), np.random.default_rng(1)
    equations, state = jacobian.equations, jacobian.point.state
    blocks = [equations.structure.flow, *(part.entries for part in equations.parts)]
    for column in blocks:
        step = np.zeros(len(state))
        step[column] = random.standard_normal(len(step[column]))
        applied = jacobian.apply(step)
        ahead, behind = (equations.at(state + size * step).residual for size in (1e-7, -1e-7))
        equations.restore(jacobian.point)
        for row in blocks:
            expected = (ahead - behind)[row] / 2e-7
            if row is blocks[0] or column is blocks[0]:  # the flow and each field feel each other
                assert np.linalg.norm(expected) > 1e-3
            assert np.linalg.norm(applied[row] - expected) <= 1e-5 * np.linalg.norm(expected)
