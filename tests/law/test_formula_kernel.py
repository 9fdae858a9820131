"""Formulas and their derivatives by their variables, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rheoforge.errors import InputError
from rheoforge.formula.evaluation import parse
from rheoforge.formula.syntax import STRAIN_NAMES
from rheoforge.kernels import formulas
from rheoforge.kernels.formulas import formula_kernel


def kernel(texts, definitions, inputs, variables):
    named = {name: parse(text) for name, text in definitions.items()}
    return formula_kernel([parse(t, matrices=True) for t in texts], named, inputs, variables)


def test_values_and_derivatives_are_right_and_finite_at_zeros_and_kinks():
    texts = ["a*(1 - m) - b*gdot*m", "sqrt(m) + Abs(m)*gdot^a", "-(exp(-a*gdot) - 1)/gdot"]
    found = kernel(texts, {"b": "a*x", "spare": "q"}, ["a", "x", "q"], ["m", "gdot"])
    m, g, x = np.linspace(0, 1, 11), np.linspace(1e-100, 3, 11), np.linspace(1, 2, 11)
    values, changes = found.evaluate(11, {"a": 0.5, "x": x}, {"m": m, "gdot": g})
    wanted = [(1 - m - x * g * m) / 2, m**0.5 + m * g**0.5, -np.expm1(-g / 2) / g]
    assert_allclose(values, wanted, rtol=1e-13)
    assert_allclose(changes[0], [-(1 + x * g) / 2, -x * m / 2], rtol=1e-13)
    assert_allclose(changes[1, 0, 1:], m[1:] ** -0.5 / 2 + g[1:] ** 0.5, rtol=1e-13)
    assert np.isfinite(changes).all()
    values, _ = found.evaluate(1, {"a": 0.5, "x": 1.0}, {"m": -m[-1:], "gdot": g[-1:]})
    assert_array_equal(np.isnan(values[:, 0]), [False, True, False])


def test_a_formula_of_the_matrix_is_a_scalar_of_its_six_entries():
    strain = np.arange(18.0).reshape(6, 3)
    named = dict(zip(STRAIN_NAMES, strain, strict=True))
    values, changes = kernel(["trace(D*D)"], {}, [], STRAIN_NAMES).evaluate(3, {}, named)
    weights = np.array([1, 1, 1, 2, 2, 2])[:, None]
    assert_allclose(values[0], (weights * strain**2).sum(axis=0))
    assert_allclose(changes[0], 2 * weights * strain)
    with pytest.raises(InputError, match="must be a scalar"):
        kernel(["2*D"], {}, [], STRAIN_NAMES)


def test_names_and_formulas_of_no_variable_compile_nothing(monkeypatch):
    monkeypatch.delattr(formulas, "generated_library")
    found = kernel(["T", "K", "2*b"], {"K": "m", "b": "x + 1"}, ["x"], ["m", "T"])
    m, x = np.array([1.0, 2.0]), np.array([3.0, 4.0])
    values, changes = found.evaluate(2, {"x": x}, {"m": m, "T": -m})
    assert_array_equal(values, [-m, m, 2 * (x + 1)])
    assert_array_equal(changes[..., 1], [[0, 1], [1, 0], [0, 0]])
