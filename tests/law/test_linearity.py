"""Which laws are known, from their formulas, to be linear."""

import pytest

import rheoforge as rf
from rheoforge.law.linearity import is_linear


@pytest.mark.parametrize(
    ("form", "formula", "expected"),
    [
        ("viscosity", "mu*exp(x)/D", True),
        ("viscosity", "mu*exp(p)", False),
        ("viscosity", "mu*edot", False),
        ("shear_stress", "a*gdot/b + Piecewise((gdot, x > 0), (2*edot, True))", True),
        ("shear_stress", "a*gdot + b", False),
        ("shear_stress", "Piecewise((gdot, gdot > 1), (2*gdot, True))", False),
        ("shear_stress", "Max(a, gdot)", False),
        ("shear_rate", "tau/mu", True),
        ("shear_rate", "mu/tau", False),
        ("potential", "mu*gdot^2/2", True),
        ("potential", "mu*gdot^2/2 + gdot", False),
        ("potential", "trace(D^2) + a*D[0,1]", True),
        ("potential", "gdot*D[0,1]", False),
        ("potential", "det(D)", False),
        ("stress", "2*D + Matrix([[a, b, 0], [b, -a, 0], [0, 0, 0]])", True),
        ("stress", rf.laws["transversely-isotropic"].formula, True),
        ("stress", "2*D + D*D", False),
        ("stress", "2*D + gdot*eye(3)", False),
        ("stress", "2*D + director(D[0,1], 1)", False),
    ],
)
def test_linearity(form, formula, expected):
    assert is_linear(rf.Law(**{form: formula})) is expected


def test_a_table_is_not_known_to_be_linear():
    assert not is_linear(rf.Law.from_table([1, 10, 100], viscosities=[5, 2, 1]))
