"""Laws as people write them: SymPy's objects, named parts, and invariants of D."""

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose

import rheoforge as rf
from rheoforge.abi import MANDEL_AXES
from rheoforge.case import read_fluid
from rheoforge.formula.convert import SYMPY_FUNCTIONS, build

M = sp.MatrixSymbol("D", 3, 3)
a, b, s = sp.symbols("a b s")
i, j = sp.symbols("i j", integer=True)
eta, lam = sp.IndexedBase("eta"), sp.IndexedBase("lam")
STRAIN = np.array([[0.3, 0.7, -0.2], [0.7, 0.5, 0.4], [-0.2, 0.4, -0.9]])
SQUARE, UNIT, NORMAL = STRAIN @ STRAIN, np.eye(3), sp.Matrix([a, b, 0])
RATE = np.sqrt(2 * np.trace(SQUARE))


def value_of(law):
    names = {f"D[{m},{n}]": STRAIN[m, n] for m in range(3) for n in range(3)}
    names |= {"gdot": RATE, "a": 2, "b": 3, "eta_1": 5, "eta_2": 7, "lam_1": 1, "lam_2": 4}
    names = {name: sp.Float(value) for name, value in names.items()}
    found = build(law.parsed.tree, names | {"D": sp.ImmutableMatrix(STRAIN)}, SYMPY_FUNCTIONS)
    return np.array(found, dtype=float)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (2 * a * M - b * M.T * M / rf.gdot, 4 * STRAIN - 3 * SQUARE / RATE),
        (sp.Trace(M**2) * sp.Identity(3) - M**2, np.trace(SQUARE) * UNIT - SQUARE),
        (M * (sp.Identity(3) + a * M).I, STRAIN @ np.linalg.inv(UNIT + 2 * STRAIN)),
        (M**5, SQUARE @ SQUARE @ STRAIN),
        (sp.HadamardProduct(M, M), STRAIN**2),
        (sp.Derivative(sp.Trace(M**2), M), 2 * STRAIN),
        (sp.Sum(M**i, (i, 1, 2)), STRAIN + SQUARE),
        (sp.cse(M * M * a + sp.Trace(M * M) * M), 2 * SQUARE + np.trace(SQUARE) * STRAIN),
        (sp.Determinant(M) + M[1, 0], np.linalg.det(STRAIN) + 0.7),
        ((NORMAL.T * M * NORMAL)[0, 0], [2, 3, 0] @ STRAIN @ [2, 3, 0]),
        (sp.Sum(M[i, j] ** 2, (i, 0, 2), (j, 0, 2)), RATE**2 / 2),
        (sp.Sum(eta[i] / (1 + lam[i] * rf.gdot), (i, 1, 2)), 5 / (1 + RATE) + 7 / (1 + 4 * RATE)),
        (sp.Product(sp.Sum(a**j, (j, 1, i)), (i, 1, 3)), 2 * 6 * 14),
        (sp.Lambda(s, a * s**b), 2 * RATE**3),
        (sp.Subs(sp.Derivative(s**b, s), s, rf.gdot), 3 * RATE**2),
        (sp.Derivative(rf.gdot**b, sp.Symbol("gdot")), 3 * RATE**2),
        (sp.Abs(a - b).diff(a), -1),
        (sp.Abs(sp.exp(a)) * sp.UnevaluatedExpr(b), 3 * np.exp(2)),
        (sp.cse((a + rf.gdot) ** b + sp.sin(a + rf.gdot)), (2 + RATE) ** 3 + np.sin(2 + RATE)),
        ("f^b where f = 1 + u, u = a*gdot", (1 + 2 * RATE) ** 3),
        ("trace(A*A) where A = a*D", 4 * np.trace(SQUARE)),
    ],
)
def test_each_spelling_has_its_value(given, expected):
    law = rf.Law(**{"stress" if np.ndim(expected) else "viscosity": given})
    assert_allclose(value_of(rf.Law.from_stored(law.stored())), expected, rtol=1e-12)


def test_indexed_parameters_are_given_by_symbol_or_by_name():
    law = rf.Law(viscosity=sp.Sum(eta[i] * rf.gdot**i, (i, 1, 2)))
    assert law({eta[1]: 3}, eta_2=4).values() == {"eta_1": 3, "eta_2": 4}


def test_printed_names_of_the_variables():
    rate, stress = sp.symbols([r"\dot{\gamma}", r"\tau"])
    assert rf.Law(relation=sp.Eq(stress, a * rate)).formula == "tau = gdot*a"
    assert rf.Law(viscosity=a * rate)({rate: 3}, a=2).values()[rate.name] == 3


@pytest.mark.parametrize(
    "invariant",
    ["2*trace(D*D)", "trace((2*D)^2)/2", "trace(2*D*transpose(D))", 2 * (rf.D**2).trace()],
)
def test_the_second_invariant_gives_a_scalar_law(invariant):
    given = f"a*(1 + {invariant})^b" if isinstance(invariant, str) else a * (1 + invariant) ** b
    law = rf.Law(viscosity=given)
    assert (law.is_tensor, law.parameters) == (False, ("a", "b"))
    assert value_of(law) == pytest.approx(2 * (1 + RATE**2) ** 3, rel=1e-14)


def test_a_plain_D_is_still_a_parameter():
    law = rf.Law(viscosity="D^2*gdot")
    assert not law.is_tensor
    assert law(D="2*r", r=1).values() == {"D": 2}


def test_a_viscosity_of_other_invariants_gives_twice_eta_D():
    kernel = rf.Law(viscosity="trace(D*D)^-0.2*(2 + a*det(D)/gdot^3)").kernel()
    strain = np.array([STRAIN[m, n] * (1 if m == n else 2**0.5) for m, n in MANDEL_AXES])
    (stress,), (tangent,) = kernel.tensor([strain], {"a": 3})
    viscosity = np.trace(SQUARE) ** -0.2 * (2 + 3 * np.linalg.det(STRAIN) / RATE**3)
    assert_allclose(stress, 2 * viscosity * strain, rtol=1e-13)
    ahead, behind = (
        kernel.tensor(strain + step * np.eye(6), {"a": 3})[0] for step in (1e-5, -1e-5)
    )
    assert_allclose(tangent, (ahead - behind).T / 2e-5, atol=1e-8)


def test_a_case_names_parts_among_its_parameters(tmp_path):
    (tmp_path / "case.toml").write_text(
        """
        [fluid]
        law = "newtonian"
        parameters = { mu = "a*f", f = "1 + b*II", II = "trace(D*D)/2", a = 2, b = "a + 1" }
        [fluid.regions.plain]
        viscosity = "a"
        """
    )
    fluid = read_fluid(tmp_path / "case.toml")
    assert (fluid.values(), fluid.law.is_tensor) == ({"a": 2, "b": 3}, False)
    assert value_of(fluid.law) == pytest.approx(2 * (1 + 3 * RATE**2 / 4))
    assert read_fluid(tmp_path / "case.toml", "plain").values() == {"a": 2}
