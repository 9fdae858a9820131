import math

import numpy as np
import pytest

from rheoforge.runtime.linear.vectors import add_combination, products
from rheoforge.runtime.native.threads import using_threads


@pytest.mark.parametrize("size", [0, 1, 11, 2048, 2051, 100_003])
def test_sums_are_right_and_the_same_on_any_threads(size):
    rng = np.random.default_rng(size)
    x, (weights, *vectors), factors = rng.random(size), rng.random((4, size + 5)), rng.random(3)
    found = []
    for threads in (1, 3):
        with using_threads(threads):
            total = x.copy()
            add_combination(total, vectors, factors)
            found.append(np.r_[products(x, vectors), products(x, vectors, weights), total])
    own = np.array(vectors)[:, :size]
    sums = [math.fsum(row) for row in (*(own * x), *(own * x * weights[:size]))]
    assert np.array_equal(*found)
    np.testing.assert_allclose(found[0], np.r_[sums, x + factors @ own], rtol=1e-13)


def test_a_short_vector_is_refused():
    with pytest.raises(ValueError, match="too short"):
        products(np.ones(9), [np.ones(8)])
    with pytest.raises(ValueError, match="too short"):
        products(np.ones(9), [np.ones(9)], np.ones(8))
