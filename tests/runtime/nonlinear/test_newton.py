"""Newton's method and its line search on systems that are no flow."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.optimize import brentq

from rheoforge.runtime.nonlinear.layout import Layout
from rheoforge.runtime.nonlinear.line_search import search
from rheoforge.runtime.nonlinear.newton import Newton
from rheoforge.runtime.nonlinear.system import Undefined


@dataclass
class Point:
    state: np.ndarray
    residual: np.ndarray


@dataclass
class Dense:
    matrix: np.ndarray
    refresh_cost: float
    is_solved = True

    def apply(self, step):
        return self.matrix @ step

    def solve(self, right, tolerance):
        return np.linalg.solve(self.matrix, right)


class Bratu:
    """-u'' = heating exp(u) on (0, 1), with u = 0 at both ends, by central differences."""

    is_linear = False

    def __init__(self, heating, refresh_cost, n=199):
        self.heating, self.refresh_cost = heating, refresh_cost
        self.layout = Layout({"u": (n,)}, np.full(n, 1 / n))
        self.laplacian = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) * (n + 1) ** 2

    def evaluate(self, state):
        return Point(state, self.laplacian @ state - self.heating * np.exp(state))

    def linearise(self, point):
        matrix = self.laplacian - np.diag(self.heating * np.exp(point.state))
        return point, Dense(matrix, self.refresh_cost)

    def descends(self, point, direction):
        return point.residual @ direction < 0

    def change(self, point, solved, direction):
        return self.layout.norm(direction) / self.layout.norm(point.state + direction)

    def advance(self, step):
        return self.evaluate(step.start.state + step.direction), 1.0

    def imbalance(self, step, point):
        return abs(point.residual).max() / self.heating

    def is_round_off(self, step):
        return False

    def is_trivial(self, point):
        return False


def solve(system, max_solves=30):
    newton = Newton(system, system.evaluate(np.zeros(system.layout.size)), 1e-11, max_solves)
    return newton, newton.run()


@pytest.mark.parametrize("refresh_cost", [0, 30])
def test_bratus_problem_reaches_its_closed_form(refresh_cost):
    newton, converged = solve(Bratu(3, refresh_cost))
    theta = brentq(lambda t: t - 6**0.5 * np.cosh(t / 4), 0, 4.5)
    assert converged
    assert newton.point.state.max() == pytest.approx(2 * np.log(np.cosh(theta / 4)), rel=1e-4)
    assert abs(newton.point.residual).max() < 1e-8


def test_a_costly_linearisation_is_made_less_often():
    cheap, costly = (solve(Bratu(3, cost))[0].history for cost in (0, 30))
    assert sum(entry["tangent"] for entry in costly) < sum(entry["tangent"] for entry in cheap)


def test_past_its_fold_the_problem_does_not_converge():
    with np.errstate(all="ignore"):
        newton, converged = solve(Bratu(3.6, 0), max_solves=8)
    assert not converged
    assert newton.failure == "the limit of 8 linear solves was reached"


@pytest.mark.parametrize("power", [0.1, 1, 6])
@pytest.mark.parametrize("root", [1e-7, 0.4, 3e4])
def test_the_line_search_finds_the_root_wherever_it_is(root, power):
    length = search(lambda t: (t / root) ** power - 1, -1.0, 1.0, None, 0.01, 1e9)
    assert (length / root) ** power == pytest.approx(1, abs=0.01)


def test_the_line_search_backs_away_from_where_the_system_is_undefined():
    def slope(length):
        if length > 0.05:
            raise Undefined
        return 100 * length - 1

    assert search(slope, -1.0, 1.0, None, 0.01, 1e9) == pytest.approx(0.01, rel=0.01)
