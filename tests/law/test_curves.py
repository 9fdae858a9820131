import math

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.law.curves import falling_ranges, growth_exponent, predicted_orders


def test_cross_falls_beyond_its_stress_maximum():
    cross = rf.Law(viscosity="eta0/(1 + (lam*gdot)^m)")
    random = np.random.default_rng(0)
    for m, lam in zip(random.uniform(1.05, 3, 20), 10 ** random.uniform(-8, 15, 20), strict=True):
        [(low, high)] = falling_ranges(cross(eta0=7, lam=lam, m=m))
        assert low == pytest.approx((m - 1) ** (-1 / m) / lam, rel=1e-5)
        assert high == math.inf
        assert falling_ranges(cross(eta0=7, lam=lam, m=1 / m)) == []


def test_a_dip_is_found_between_its_turning_points():
    law = rf.Law(shear_stress="G*gdot/(1 + gdot^2) + eta*gdot")
    # With s = gdot^2, the slope vanishes where G (1 - s) + eta (1 + s)^2 = 0.
    turns = np.sqrt(np.sort(np.roots([0.5, 1 - 30, 30.5])))
    assert falling_ranges(law(G=30, eta=0.5))[0] == pytest.approx(turns, rel=1e-5)
    assert falling_ranges(law(G=7.99, eta=1)) == []


def test_an_s_shaped_curve_gives_the_rates_of_its_fold():
    law = rf.Law(shear_rate="tau^3 - 6*tau^2 + c*tau")
    assert falling_ranges(law(c=13)) == []
    turns = 2 + np.array([1, -1]) * math.sqrt(2 / 3)
    expected = turns**3 - 6 * turns**2 + 10 * turns
    assert falling_ranges(law(c=10))[0] == pytest.approx(expected, rel=1e-6)


def test_a_small_drop_between_two_branches_is_found():
    law = rf.Law(viscosity="Piecewise((1, gdot < 3), (0.99, True))")
    assert falling_ranges(law())[0] == pytest.approx((3, 3), rel=1e-5)


@pytest.mark.parametrize(
    ("law", "r"),
    [
        ({"viscosity": "2*gdot^(0.35 - 1)"}, 1.35),
        ({"viscosity": "(1 + (1e14*gdot)^0.2)^(-0.7/0.2)"}, 1.3),
        ({"viscosity": "1e-9 + (1 + gdot^2)^(-0.05)"}, 2),
        ({"shear_rate": "tau + 1e-20*tau^3"}, 4 / 3),
        ({"shear_stress": "gdot^7"}, 8),
        ({"shear_stress": "asinh(gdot)"}, None),
        ({"shear_stress": "tanh(gdot)"}, None),
        ({"shear_rate": "sinh(tau)"}, None),
    ],
)
def test_growth_exponent(law, r):
    assert growth_exponent(rf.Law(**law)()) == pytest.approx(r, abs=1e-9)


def test_a_fluid_that_varies_needs_representative_values():
    fluid = rf.laws["p-stokes"](mu="1 + x", r=1.75)
    for question in (falling_ranges, growth_exponent):
        with pytest.raises(rf.InputError, match="'mu' varies in space"):
            question(fluid)
    assert growth_exponent(fluid, {"mu": 1.5}) == 1.75
    assert falling_ranges(fluid, {"mu": 1.5}) == []


@pytest.mark.parametrize("r", [1.25, 1.5, 2, 2.75])
def test_orders_are_those_of_the_error_estimate(r):
    singular, k = min(r, 2), 2
    velocity = (k + 1) * (singular - 1) / (r + 1 - singular)
    assert predicted_orders(r, k) == pytest.approx((velocity, velocity * (singular - 1)))
