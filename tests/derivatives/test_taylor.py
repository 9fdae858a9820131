"""Taylor tests of every kind of input, law and side. benchmarks/design/taylor.py has more pairs."""

import pytest

from benchmarks.design.taylor import LEAST_RATE, taylor_test
from benchmarks.design.taylor_cases import CASES

QUICK = [("periodic", "direct"), ("open-ends", "iterative")]
SLOW = [
    *((name, "direct") for name in ("relation", "stress", "bingham", "closed", "friction")),
    *((name, "direct") for name in ("regions", "axis", "solid", "state", "conformation")),
    *((name, "iterative") for name in ("inertia", "3d", "heat")),
]


@pytest.mark.parametrize(
    ("name", "linear"), [*QUICK, *(pytest.param(*own, marks=pytest.mark.slow) for own in SLOW)]
)
def test_the_remainder_falls_as_the_square_of_the_step(name, linear):
    problem, paths, keys = CASES[name]()
    found = list(taylor_test(problem.replace(linear=linear, tolerance=1e-12), paths[-3:], keys))
    assert [own for own in found if not (own.rate > LEAST_RATE and own.gap < 1e-6)] == []
    assert min(own.rate for own in found) < 2.05  # or every remainder was rounding


def test_a_start_needs_few_steps_if_only_the_pressure_that_a_law_feels_has_changed():
    problem = CASES["closed"]()[0].replace(tolerance=1e-12)
    moved = problem.with_inputs({"fluid.force[0]": 0.5005}).solve(start=problem.solve())
    assert min(own["step"] for own in moved.history) > 0.5 and len(moved.history) <= 6
