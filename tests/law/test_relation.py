"""A relation F(tau, gdot) = 0, against closed forms and quadrature."""

import pickle

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose

import rheoforge as rf
from rheoforge.cli import main
from rheoforge.law.domain import domain_remarks

RATES = np.logspace(-25, 25, 51)
# With s = 1 or -1, this holds where tau = K*gdot^n*exp(b*p), and is linear in neither variable.
POWER = rf.Law(relation="s*(tau^3 + tau - (K*gdot^n*exp(b*p))^3 - K*gdot^n*exp(b*p))")
FOLDED = rf.Law(relation="s*(tau^3 - 3*tau^2 + c*tau - gdot^2 + d)")


@pytest.mark.parametrize("sign", [1e-30, -1.0])
def test_either_sign_gives_the_stress_and_its_derivatives(sign):
    consistency = np.geomspace(1e-3, 1e7, len(RATES))
    values = {"s": sign, "K": consistency, "n": 0.4, "b": 0.1, "p": 2.0}
    exact = consistency * RATES**-0.6 * np.exp(0.2)
    viscosity, slope = POWER.kernel().evaluate(RATES, values)
    assert_allclose(viscosity, exact, rtol=1e-13)
    assert_allclose(slope, -0.6, rtol=1e-12)
    gradient = POWER.kernel().gradient(RATES, values)
    assert_allclose(gradient["p"], 0.1 * exact, rtol=1e-12)
    assert_allclose(gradient["n"] / exact, np.log(RATES), rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize(
    ("relation", "stress", "growth"),
    [
        ("b*gdot + a = tau", lambda g: 2 + 3 * g, lambda g: 3 * g / (2 + 3 * g)),
        ("log(tau/(a*edot^b))", lambda g: g**3 / 4, lambda g: 3),
        # It has no value below the yield stress, and is positive just above.
        (
            "gdot^1.5 - ((tau - a)/b)^1.5",
            lambda g: 2 + 3 * g,
            lambda g: 3 * g / (2 + 3 * g),
        ),
        # Casson's law. Below the yield stress lies a second root, which falls with the rate.
        (
            "(b*gdot)^2 == (sqrt(tau) - sqrt(a))^4",
            lambda g: (2**0.5 + (3 * g) ** 0.5) ** 2,
            lambda g: 1 / (1 + (2 / (3 * g)) ** 0.5),
        ),
    ],
)
def test_closed_forms(relation, stress, growth):
    rates = np.logspace(-8, 20, 29)
    viscosity, slope = rf.Law(relation=relation).kernel().evaluate(rates, {"a": 2, "b": 3})
    assert_allclose(viscosity * rates, stress(rates), rtol=1e-11)
    assert_allclose(1 + slope, growth(rates), rtol=1e-6)


def test_an_equation_from_sympy_is_ellis():
    eta0, half = sp.symbols("eta0 tau_half")
    law = rf.Law(relation=sp.Eq(rf.tau / eta0, rf.gdot / (1 + (rf.tau / half) ** 2)))
    values = {"eta0": 5.0, "tau_half": 2.0, "alpha": 3.0}
    found = pickle.loads(pickle.dumps(law)).kernel().evaluate(RATES, values)
    assert_allclose(found, rf.laws["ellis"].kernel().evaluate(RATES, values), rtol=1e-12)


@pytest.mark.parametrize(
    ("relation", "message"),
    [
        ("tau - 1", "does not name the shear rate"),
        ("K*gdot = 1", "does not name the shear stress"),
        ("tau = gdot = 1", "one ="),
        ("tau < gdot", "not the condition"),
        ("tau + gdot = tau + 1", "tau cancels"),
        ("tau - det(D)*gdot", "only a viscosity"),
    ],
)
def test_what_is_no_relation_is_refused(relation, message):
    with pytest.raises(rf.InputError, match=message):
        rf.Law(relation=relation).kernel()


@pytest.mark.parametrize("sign", [1, -1])
def test_several_roots_are_named_and_the_lowest_is_used(sign):
    fluid = FOLDED(s=sign, c=2.5, d=0)
    viscosity, _ = FOLDED.kernel().evaluate(0.5**0.5, fluid.values())
    assert viscosity * 0.5**0.5 == pytest.approx(1 - 0.5**0.5, rel=1e-12)
    (warning,) = domain_remarks(fluid, fluid.values(), (0.1, 10), (0, 0))
    assert "several stresses" in warning
    assert not domain_remarks(fluid, fluid.values(), (0.01, 0.1), (0, 0))
    report = rf.check_law(fluid)
    assert report["monotone"] is False
    assert "several stresses" in report["reasons"][0]


def test_a_missing_root_is_named():
    fluid = FOLDED(s=1, c=4, d=1)
    (warning,) = domain_remarks(fluid, fluid.values(), (0.1, 10), (0, 0))
    assert "no positive stress satisfies the relation at shear rates from 0.1 to" in warning


def test_check_finds_the_exponent():
    report = rf.check_law(POWER(s=-1, K=2, n=0.4, b=0))
    assert (report["monotone"], report["exponent"]) == (True, 1.4)


def test_the_flow_rate_of_a_slit(tmp_path):
    from scipy.integrate import quad

    (tmp_path / "slit.toml").write_text(
        """
        mesh = { kind = "quad", cells = [1, 16], bounds = [[0, 1], [0, 2]] }
        solver.degree = 2
        [fluid]
        relation = "s*(tau^3 - 3*tau^2 + c*tau - gdot^2 + d)"
        parameters = { s = -1, c = 4, d = 0 }
        [boundary]
        left.pressure = 3
        right.pressure = 0
        top.velocity = [0, 0]
        bottom.velocity = [0, 0]
        """
    )
    assert main(["run", str(tmp_path / "slit.toml"), "--save", "-o", str(tmp_path / "out")]) == 0
    solution = rf.load(tmp_path / "out/solution.npz")
    exact = 2 / 9 * quad(lambda t: t * (t**3 - 3 * t**2 + 4 * t) ** 0.5, 0, 3)[0]
    assert solution.summary()["boundaries"]["right"]["flow_rate"] == pytest.approx(exact, rel=1e-4)
