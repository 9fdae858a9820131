import numpy as np
import pytest

from rheoforge.study.extrapolation import extrapolate, observed_orders

HALVED = np.array([1, 1 / 2, 1 / 4])


def limit_of(values, sizes=HALVED, degree=2):
    return extrapolate(list(sizes), list(values), degree, scale=1.0, noise=1e-12)


def test_a_power_of_h_is_removed_on_any_series_of_meshes():
    random = np.random.default_rng(0)
    for _ in range(200):
        sizes = 1 / np.cumprod(random.uniform(1.2, 2.5, random.integers(3, 5)))
        order, factor = random.uniform(0.3, 5), random.choice([-3, 0.2])
        values = 7 + factor * sizes**order
        limit = limit_of(values, sizes)
        assert limit.behaviour == "converging"
        assert (limit.order, limit.extrapolated) == pytest.approx((order, 7), rel=1e-7)
        assert abs(values[-1] - 7) <= limit.error
        assert order > 3 or limit.error < 1.3 * abs(values[-2] - 7)
        assert observed_orders(sizes, abs(values - 7)) == pytest.approx([order] * (len(sizes) - 1))


def test_a_last_change_that_is_small_by_luck_is_not_believed():
    limit = limit_of([1.0, 0.01, 0.01 - 1e-9])
    assert limit.order > 20
    assert limit.error > 0.01


def test_values_that_swing_about_their_limit():
    limit = limit_of([1.1, 0.98, 1.004])
    assert (limit.behaviour, limit.extrapolated) == ("irregular", 1.004)
    assert 0.004 < limit.error < 0.1


@pytest.mark.parametrize("values", [np.log(HALVED), HALVED**-0.5])
def test_growth_has_no_limit(values):
    assert limit_of(values) == ("diverging", None, None, None)


def test_round_off_has_no_order():
    assert limit_of([1e-16, 3e-16, 9e-16]) == ("steady", 9e-16, 1e-12, None)
    assert observed_orders(HALVED, [1.0, 0.25, 0.0]) == [2, None]


def test_two_meshes_give_a_cautious_estimate():
    limit = limit_of(HALVED[:2] ** 0.5, HALVED[:2])
    assert (limit.behaviour, limit.order) == ("unknown", None)
    assert limit.error > 0.5**0.5
