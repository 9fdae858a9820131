"""Symbols and values that a law cannot take are refused with the cause and the remedy."""

import math

import numpy as np
import pytest
import sympy as sp
from sympy.physics import units

import rheoforge as rf
from rheoforge.formula.vectors import Vector

NEWTONIAN, POINTS = rf.laws["newtonian"], np.array([[1.0, 2.0], [3.0, 5.0], [0.0, 1.0]])
M, i = sp.MatrixSymbol("D", 3, 3), sp.Symbol("i", integer=True)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: rf.Law(viscosity=sp.Dummy("a") + sp.Dummy("a") * rf.gdot), "two different"),
        (lambda: rf.Law(viscosity=sp.Dummy("a") + sp.Symbol("a") * rf.gdot), "two different"),
        (lambda: rf.Law(viscosity="d^p")(d=1, p=3), "the pressure.*rename it"),
        (lambda: rf.Law(viscosity="d^p", defaults={"p": 3}), "the pressure.*rename it"),
        (lambda: rf.Law(viscosity="d^z", ranges={"z": (0, 1)}), "a coordinate.*rename it"),
        (lambda: NEWTONIAN(mu=5 * units.pascal * units.second), "is a unit.*plain numbers"),
        (lambda: rf.Law(viscosity=sp.IndexedBase("e")[i]), "must be a whole number"),
        (lambda: rf.Law(viscosity=sp.Sum(rf.gdot**i / (1 + i**i), (i, 1, rf.x))), "whole numbers"),
        (lambda: rf.Law(viscosity=sp.Sum(rf.gdot**i, (i, 1, 10**9))), "at most 5000 terms"),
        (lambda: rf.Law(stress=M + sp.MatrixSymbol("A", 3, 3)), "the only one is D"),
        (lambda: rf.Law(stress=sp.MatrixSymbol("D", 2, 2)), "3 x 3 in a plane flow"),
        (lambda: rf.Law(stress=sp.Symbol("D") * M), "two different"),
        (lambda: rf.Law(viscosity=2 * M), "must be a scalar"),
        (lambda: rf.Law(viscosity="a where a = b, b = a"), "in a circle"),
        (lambda: rf.Law(viscosity="a where a = 1, a = 2"), "defined twice"),
        (lambda: rf.Law(viscosity="a where b = gdot"), "does not use it"),
        (lambda: rf.Law(viscosity="gdot where gdot = 1"), "reserved"),
        (lambda: rf.Law(viscosity="a; a = 1"), "FORMULA where"),
        (lambda: NEWTONIAN(mu=1).replace(mu="1 + gdot"), "where mu = 1 . gdot"),
        (lambda: rf.Law(stress="2*(1 + trace(W*W))*D")(), "cannot depend on the spin"),
        (lambda: rf.Law(stress="2*mu*D")(), "names$"),
        (lambda: rf.Law(stress="2*eta*D - lam*tau"), "viscoelastic"),
        (lambda: rf.Law(shear_rate="tau*(1 + tau*gdot)"), "implicit law"),
        (lambda: NEWTONIAN(mu=lambda a, b: a).values(POINTS), "'mu'.*one array of points"),
        (lambda: NEWTONIAN(mu=lambda x, y: math.exp(x)).values(POINTS), "'mu'.*TypeError"),
        (lambda: NEWTONIAN(mu=sp.lambdify(rf.x, 1 + rf.x)).values(POINTS), "one array of points"),
    ],
)
def test_the_cause_is_named(attempt, message):
    with pytest.raises(rf.InputError, match=message):
        attempt()


def test_one_dummy_is_one_parameter():
    a = sp.Dummy("a")
    assert rf.Law(viscosity=a + a * rf.gdot)({a: 2}).values() == {"a": 2}


def test_a_function_of_the_coordinates_gets_them_by_name():
    mu = sp.lambdify((rf.y, rf.x, rf.z), rf.x + 10 * rf.y + rf.z)
    assert NEWTONIAN(mu=mu).values(POINTS)["mu"].tolist() == [21, 53, 10]
    force = Vector(sp.lambdify((rf.x, rf.y), [rf.y, 7]), 2, "force")
    assert force.at(POINTS, {}, None).tolist() == [[2, 7], [5, 7], [1, 7]]


def test_the_rates_print_as_in_papers():
    assert [sp.latex(rf.gdot), sp.latex(rf.edot)] == [r"\dot{\gamma}", r"\dot{\varepsilon}"]
