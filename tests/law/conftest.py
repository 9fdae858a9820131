"""An evaluation of laws in 250 digits, which shares no code with the package."""

import json
import re
import unicodedata
from pathlib import Path

import mpmath
import numpy as np
import pytest
import sympy as sp

DIGITS = 250
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*(?![\w(])")


def precise_function(text, values):
    """The formula as a function of its one variable, read by SymPy's parser."""
    values = {unicodedata.normalize("NFKC", name): value for name, value in values.items()}
    spelt = {name: f"v{index}" for index, name in enumerate(values)}
    spelt |= {"gdot": "s", "tau": "s", "speed": "s", "edot": "(s/2)", "pi": "pi", "True": "True"}
    text = _NAME.sub(lambda name: spelt[name[0]], unicodedata.normalize("NFKC", text))
    arguments = sp.symbols(["s", *(spelt[name] for name in values)])
    function = sp.lambdify(arguments, sp.sympify(text, rational=True), "mpmath")
    return lambda s: function(s, *map(mpmath.mpf, values.values()))


def precise_curve(form, text, values, points):
    """Rows (rate, viscosity, d ln viscosity / d ln rate). For shear_rate, `points` are stresses."""
    given = precise_function(text, values)

    def slope_of(function, s, digits):
        step = mpmath.mpf(10) ** -digits
        return (function(s * (1 + step)) - function(s * (1 - step))) / (2 * step * s)

    def rate_and_stress(s):
        if form == "shear_rate":
            return given(s), s
        if form == "potential":
            return s, slope_of(given, s, 60)
        return s, given(s) if form == "shear_stress" else given(s) * s

    rows = []
    with mpmath.workdps(DIGITS):
        for s in map(mpmath.mpf, points):
            rate, stress = rate_and_stress(s)
            by_rate = slope_of(lambda at: rate_and_stress(at)[0], s, 40) / rate
            by_stress = slope_of(lambda at: rate_and_stress(at)[1], s, 40) / stress
            rows.append([float(rate), float(stress / rate), float(by_stress / by_rate - 1)])
    return np.array(rows).T


@pytest.fixture(scope="session")
def corpus():
    """Read afresh the entries of tests/data/laws.json or bad_laws.json, which tests may alter."""
    return lambda name: json.loads((Path(__file__).parents[1] / f"data/{name}.json").read_bytes())


@pytest.fixture(scope="session")
def precise():
    return precise_function


@pytest.fixture(scope="session")
def agrees():
    """Assert that a fluid's kernel gives the viscosity and the slope of its formula."""

    def check(fluid, points, rtol=2e-13):
        law, values = fluid.law, fluid.values()
        rate, viscosity, slope = precise_curve(law.form, law.formula, values, points)
        held = (rate > 1e-200) & (rate < 1e200) & (viscosity > 1e-300) & (viscosity < 1e300)
        assert held.sum() > len(points) / 2
        found = law.kernel().evaluate(rate[held], values)
        np.testing.assert_allclose(found[0], viscosity[held], rtol=rtol)
        np.testing.assert_allclose(found[1], slope[held], rtol=10 * rtol, atol=rtol)

    return check


def _random_formula(random, depth):
    """Text, and a function of a dict of names that computes it with NumPy."""
    if depth == 0 or random.random() < 0.1:
        leaf = random.choice(["gdot", "gdot", "gdot", "a", "b", "1", "1", "2", "0.5", "1.7e0"])
        return leaf, lambda names: names[leaf] if leaf in names else np.float64(leaf)
    left, first = _random_formula(random, depth - 1)
    right, second = _random_formula(random, depth - 1)
    pattern, operation = random.choice(list(_PATTERNS.items()))
    return pattern.format(left, right), lambda names: operation(first(names), second(names))


_PATTERNS = {
    "({} + {})": np.add,
    "({}-{})": np.subtract,
    "({}*{})": np.multiply,
    "({} / {})": np.divide,
    "(Abs({})^{})": lambda u, v: np.abs(u) ** v,
    "(-{}**2 - {})": lambda u, v: -(u**2) - v,
    "({0}/{1}/{0}*{1}^-2)": lambda u, v: u / v / u * v**-2,
    "(1 - exp(-{}*{}))": lambda u, v: 1 - np.exp(-u * v),
    "(exp({}) - exp({}))": lambda u, v: np.exp(u) - np.exp(v),
    "(exp(3*{0})/({1} + exp(3*{0})))": lambda u, v: np.exp(3 * u) / (v + np.exp(3 * u)),
    "log({}^2 + exp(4*{}))": lambda u, v: np.log(u**2 + np.exp(4 * v)),
    "(sqrt({0}^2 + {1}^2) - {0})": lambda u, v: np.hypot(u, v) - u,
    "((1 + {}^2)^{} - 1)": lambda u, v: (1 + u**2) ** v - 1,
    "({1}*tanh({0}) - {0}*{1})": lambda u, v: v * np.tanh(u) - u * v,
    "(asinh({})*cos({}))": lambda u, v: np.arcsinh(u) * np.cos(v),
    "(cosh({}) - atan({}) - 1)": lambda u, v: np.cosh(u) - np.arctan(v) - 1,
    "Min({}, {})": np.minimum,
    "Max({}, 0.9, {})": lambda u, v: np.maximum(np.maximum(u, v), 0.9),
    "Piecewise(({0}, 0.11 < {0} <= 1.3), ({1}, True))": lambda u, v: np.where(
        (u > 0.11) & (u <= 1.3), u, v
    ),
}


@pytest.fixture(scope="session")
def random_formula():
    return _random_formula
