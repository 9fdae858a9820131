"""Tensor laws: the generated stress against NumPy, and its tangent against finite differences."""

import numpy as np
import pytest
import sympy as sp

import rheoforge as rf

EYE, NORMAL = np.eye(3), np.array([1, 2, -2]) / 3
LAYER = np.outer(NORMAL, NORMAL)
ROWS, COLUMNS, WEIGHTS = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2], np.sqrt([1, 1, 1, 2, 2, 2])
a, b = sp.symbols("a b")


def matrix(vector):
    result = np.zeros((3, 3))
    result[ROWS, COLUMNS] = result[COLUMNS, ROWS] = vector / WEIGHTS
    return result


def rate(d):
    return np.sqrt(2 * np.sum(d * d))


CASES = {
    "layers": (
        rf.laws["transversely-isotropic"](eta=3, eta_s=0.5, nx=1, ny=2, nz=-2),
        lambda d, p: 6 * d - 5 * (LAYER @ d + d @ LAYER - 2 * np.sum(LAYER * d) * LAYER),
    ),
    "reiner-rivlin": (
        rf.Law(stress=2 * a * rf.D + b * sp.tanh(rf.D.det()) * rf.D**2)(a=2, b=0.3),
        lambda d, p: 4 * d + 0.3 * np.tanh(np.linalg.det(d)) * d @ d,
    ),
    "thinning fibres": (
        rf.Law(stress="exp(p/3)*gdot^(n - 1)*(D + trace(D*director(1, 2, -2))*eye(3))")(n=0.4),
        lambda d, p: np.exp(p / 3) * rate(d) ** -0.6 * (d + np.sum(d * LAYER) * EYE),
    ),
    "potential": (
        rf.Law(potential="(trace(D*D) + c*D[0,1]^2)^(3/4) + gdot^2*p")(c=5),
        lambda d, p: (
            0.75
            * (np.sum(d * d) + 5 * d[0, 1] ** 2) ** -0.25
            * (2 * d + 5 * d[0, 1] * matrix(np.eye(6)[3] * 2**0.5))
            + 4 * p * d
        ),
    ),
    "yield": (
        rf.Law(stress="Piecewise((20*D, gdot < 3), (2*D + 54*D/gdot, True))")(),
        lambda d, p: min(20, 2 + 54 / rate(d)) * d,
    ),
    "scalar": (rf.laws["power-law"](K=2, n=0.3), lambda d, p: 4 * rate(d) ** -0.7 * d),
}


@pytest.mark.parametrize("name", CASES)
def test_stress_and_tangent(name):
    (fluid, expected), random = CASES[name], np.random.default_rng(3)
    strain, p = random.normal(size=(11, 6)), random.uniform(0.5, 1, 11)
    kernel, values = fluid.law.kernel(), fluid.values() | {"p": p}
    stress, tangent = kernel.tensor(strain, values)
    for point in range(11):
        reference = expected(matrix(strain[point]), p[point])
        np.testing.assert_allclose(matrix(stress[point]), reference, rtol=1e-12, atol=1e-13)
    for column, step in enumerate(1e-6 * np.eye(6)):
        above, below = (kernel.tensor(strain + s, values)[0] for s in (step, -step))
        np.testing.assert_allclose(tangent[:, :, column], (above - below) / 2e-6, atol=1e-7)
    for key, derivative in kernel.tensor_gradient(strain, values).items():
        above, below = (
            kernel.tensor(strain, values | {key: values[key] + s})[0] for s in (1e-6, -1e-6)
        )
        np.testing.assert_allclose(derivative, (above - below) / 2e-6, atol=1e-7)


@pytest.mark.parametrize("name", CASES)
def test_at_rest_there_is_no_stress_and_a_finite_tangent(name):
    fluid = CASES[name][0]
    stress, tangent = fluid.law.kernel().tensor(np.zeros((1, 6)), fluid.values() | {"p": 1})
    assert not stress.any()
    assert np.isfinite(tangent).all() and tangent[0, 3, 3] > 0


def test_the_effective_viscosity_of_an_isotropic_law_is_its_viscosity():
    law = rf.Law(stress="2*(1 - exp(-m*sqrt(2*trace(D*D))))/gdot*D")
    rates = np.logspace(-20, 20, 9)
    viscosity, _ = law.kernel().evaluate(rates, {"m": 100})
    np.testing.assert_allclose(viscosity, -np.expm1(-100 * rates) / rates, rtol=1e-14)


@pytest.mark.parametrize(
    ("form", "formula", "message"),
    [
        ("stress", "2*mu*gdot", "3 x 3 matrix"),
        ("stress", "D*director(1, k)", "symmetric"),
        ("stress", "D + 1", "do not fit together"),
        ("stress", "exp(D)", "do not fit together"),
        ("stress", "D*director(0, 0)", "do not fit together"),
        ("stress", "D[0,3]*D", "indices from 0 to 2"),
        ("potential", "transpose(D)*D", "must be a scalar"),
        ("shear_stress", rf.D[0, 1], "only a viscosity, a stress or a potential"),
    ],
)
def test_a_malformed_tensor_law_is_refused(form, formula, message):
    with pytest.raises(rf.InputError, match=message):
        rf.Law(**{form: formula}).kernel()


STORED = "Matrix([[a, b, 0], [b, -a, 0], [0, 0, 0]])"


@pytest.mark.parametrize(
    ("form", "formula", "expected"),
    [
        ("stress", f"2*D + {STORED}", lambda g: 1),
        ("stress", f"2*3*(D + {STORED})", lambda g: 3),
        ("stress", f"2*gdot^-0.5*D + exp(-gdot)*{STORED}", lambda g: g**-0.5),
        ("stress", "2*D + a*director(1, b)", lambda g: 1),
        ("stress", f"Piecewise((2*D + {STORED}, a > 0), (4*D, True))", lambda g: 1),
        ("stress", f"2*D + 2*a*D/gdot + {STORED}", lambda g: 1 + 5 / g),
        ("potential", f"trace(D*D) + trace({STORED}*D)", lambda g: 1),
        ("potential", f"trace((D + {STORED})^2)", lambda g: 1),
        ("potential", "gdot^2/2 + (b + D[0,1])^3", lambda g: 1 + 3 * (g / 2 - 6) / 8),
    ],
)
def test_the_effective_viscosity_leaves_out_the_stress_at_rest(form, formula, expected):
    rates = np.logspace(-20, 20, 41)
    viscosity, _ = rf.Law(**{form: formula}).kernel().evaluate(rates, {"a": 5, "b": -3})
    np.testing.assert_allclose(viscosity, expected(rates), rtol=1e-13)
