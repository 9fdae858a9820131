"""A law's SymPy expressions, its typesetting, and a fluid's values and plot."""

import pickle
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from matplotlib.figure import Figure

import rheoforge as rf
from rheoforge.codegen.tangent import tangent_module
from rheoforge.generated import tangent

ROOT = Path(__file__).parents[2]
BENCHMARK = runpy.run_path(str(ROOT / "benchmarks/laws.py"))
POWER_LAW = rf.laws["power-law"](K=2, n=0.5)
CARREAU = rf.laws["carreau"](eta0=5, lam=2, n=0.5)
SHEAR = np.array([[0, 0.5, 0], [0.5, 0, 0], [0, 0, 0]])
IDENTITY = (np.eye(9).reshape(3, 3, 3, 3) + np.eye(9).reshape(3, 3, 3, 3).swapaxes(2, 3)) / 2
FLUIDS = {
    "carreau": CARREAU,
    "clipped": rf.laws["truncated-power-law"](K=3, n=0.5, eta_min=0.01, eta_max=1.25),
    "shear rate": rf.laws["ellis"](eta0=1, tau_half=2, alpha=2.7),
    "relation": rf.Law(relation="tau + tau^3/a - gdot*(1 + gdot)^b")(a=2, b=0.3),
    "invariants": rf.Law(viscosity="1 + a*det(D)^2/trace(D*D)^3")(a=0.2),
    "table": rf.Law.from_table([0.1, 1, 10, 100], viscosities=[6, 5, 2, 1])(),
    "potential": rf.Law(potential="(trace(D*D) + c*D[0,1]^2)^(3/4) + gdot^2*p")(c=5),
    "stress": rf.Law(stress="exp(p/3)*gdot^(n - 1)*(D + trace(D*director(1, 2, -2))*eye(3))")(
        n=0.4
    ),
}


def test_the_shipped_chain_rule_is_fresh():
    """If this fails, run `rheoforge generate`."""
    assert Path(tangent.__file__).read_text(encoding="utf-8") == tangent_module()


def test_the_compliance_inverts_the_tangent():
    e = np.array([0.3, -1.2, 0.5])
    rate, outer = np.sqrt(2 * e @ e), np.outer(e, e)
    forward = tangent.tangent(3, tangent.outer_weight(3, -0.6, rate, 2), np.eye(3), outer)
    back = tangent.compliance(3, -0.6, rate, 2, np.eye(3), outer)
    np.testing.assert_allclose(forward @ back, np.eye(3), atol=1e-14)


@pytest.mark.parametrize("name", FLUIDS)
def test_sympy_the_kernel_and_differences_agree(name):
    found = BENCHMARK["disagreements"](FLUIDS[name], np.array([0.013, 0.7, 31, 400]), p=0.8)
    assert np.less(found, BENCHMARK["LIMITS"]).all()


def test_a_power_law_in_simple_shear_has_its_closed_form():
    K, n = sp.symbols("K n", positive=True)
    law = rf.Law(viscosity=K * rf.gdot ** (n - 1))
    assert law.expression == K * rf.gdot ** (n - 1)
    shear = dict.fromkeys(rf.D, 0) | {rf.D[0, 1]: rf.gdot / 2}
    assert sp.simplify(law.stress_expression[0, 1].subs(shear) - K * rf.gdot**n) == 0
    along = law.tangent_expression[0, 1, 1, 0].subs(shear)
    assert sp.simplify(along - n * law.expression) == 0
    assert pickle.loads(pickle.dumps(law)).expression.subs({"K": 2, "n": 2}) == 2 * rf.gdot


def test_the_guides_example_runs():
    page, names = (ROOT / "docs/guide/law-object.md").read_text(encoding="utf-8"), {}
    exec(re.search(r"(?s)```python\n(.*?)```", page)[1], names)
    assert f"# {names['slope']}" in page
    np.testing.assert_allclose(names["by_sympy"], names["by_kernel"], rtol=1e-14)


def test_a_kink_leaves_no_delta_and_no_complex_part_in_the_jacobian():
    entry = rf.Law(potential="Abs(a*gdot - 1)^3 + Max(gdot, b)^2").tangent_expression[0, 1, 0, 1]
    at = dict.fromkeys(rf.D, 0) | {rf.D[0, 1]: 1, "a": 2, "b": 1}
    assert not entry.has(sp.DiracDelta, sp.re, sp.Derivative)
    assert entry.subs(at) == 6 * 4 * 3 + 2


def test_a_friction_law_has_a_formula_but_no_stress_tensor():
    law = rf.Law.friction("C*speed^(1/m - 1)")
    assert law.expression.subs({"C": 2, "m": sp.S.Half}) == 2 * rf.speed
    assert law(C=2, m=0.5).shear_stress(3) == pytest.approx(18)
    for ask in (lambda: law.tangent_expression, lambda: law(C=2, m=0.5).stress(SHEAR)):
        with pytest.raises(rf.InputError, match="no stress tensor"):
            ask()


def test_a_law_is_typeset_in_greek():
    law = rf.Law(viscosity="eta_inf + eta0/(1 + (lam*gdot/tau_star)^2)")
    assert law._repr_latex_() == (
        r"$\displaystyle \eta = \eta_{\infty} + \frac{\eta_{0}}{1 + "
        r"{\left(\frac{\lambda\, \dot{\gamma}}{\tau_{\star}}\right)}^{2}}$"
    )
    for symbol in (r"\eta_{\infty}", r"\eta_{0}", r"\lambda", r"\dot{\gamma}"):
        assert symbol in sp.latex(law.expression)
    assert sp.latex(rf.D[1, 0]) == "D_{xy}"
    assert r"\lambda = 2 \cdot 10^{-7}" in CARREAU.replace(lam=2e-7)._repr_latex_()
    assert r"\eta_{0}" in rf.Law(viscosity=sp.Symbol(r"\eta_{0}"))._repr_latex_()


def test_a_name_is_never_markup():
    name = r"$\href{a}<b>"
    text = rf.Law(viscosity=f"`{name}`")({name: rf.Field(name)})._repr_latex_()
    assert text.count("$") == 2 and r"\href" not in text and "<" not in text


def test_values_have_the_shape_of_what_is_asked():
    assert isinstance(POWER_LAW.viscosity(4), float)
    rates = np.arange(1.0, 7).reshape(2, 3)
    np.testing.assert_allclose(POWER_LAW.shear_stress(rates), 2 * rates**0.5, rtol=1e-14)
    strains = rates[..., None, None] * SHEAR
    np.testing.assert_allclose(POWER_LAW.stress(strains)[..., 1, 0], 2 * rates**0.5, rtol=1e-14)
    assert (POWER_LAW.tangent(SHEAR[:2, :2]) == POWER_LAW.tangent(SHEAR)[:2, :2, :2, :2]).all()
    assert POWER_LAW.viscosity([]).shape == (0,)
    assert POWER_LAW.tangent(np.zeros((0, 3, 3))).shape == (0, 3, 3, 3, 3)


def test_the_pressure_and_the_position_broadcast():
    fluid = POWER_LAW.replace(K="1 + x")
    np.testing.assert_allclose(
        fluid.viscosity([[1], [4]], points=[[0, 0], [2, 0]]), [[1, 3], [0.5, 1.5]]
    )
    fluid = FLUIDS["potential"]
    change = np.diff(fluid.shear_stress(3, p=[0, 1]))
    assert change == pytest.approx(6) and fluid.stress(3 * SHEAR, p=[0, 1]).shape == (2, 3, 3)


def test_rest_is_the_limit():
    assert POWER_LAW.viscosity([0, 1e-240]) == pytest.approx([np.inf, 2e120])
    assert POWER_LAW.shear_stress(0) == 0 and POWER_LAW.replace(n=1.5).viscosity(0) == 0
    assert POWER_LAW.stress(1e-240 * SHEAR)[0, 1] == pytest.approx(2e-120, rel=1e-12, abs=0)
    assert not POWER_LAW.stress(0 * SHEAR).any()
    assert (POWER_LAW.tangent(0 * SHEAR) == np.where(IDENTITY > 0, np.inf, 0)).all()
    np.testing.assert_allclose(CARREAU.tangent(0 * SHEAR), 10 * IDENTITY, rtol=1e-14)
    assert rf.laws["cross"](eta0=5, lam=4, m=0.05).viscosity(0) == pytest.approx(5, rel=1e-9)
    assert rf.laws["bingham"](tau_y=3, m=10, mu=1).viscosity(0) == pytest.approx(31, rel=1e-13)
    layers = rf.laws["transversely-isotropic"](eta=3, eta_s=1, nx=0, ny=1)
    assert layers.viscosity([0, 2]) == pytest.approx([1, 1])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: POWER_LAW.viscosity([1, -2]), "cannot be -2"),
        (lambda: POWER_LAW.viscosity(np.nan), "not finite"),
        (lambda: POWER_LAW.viscosity("fast"), "real number"),
        (lambda: POWER_LAW.viscosity(1j), "real number"),
        (lambda: POWER_LAW.stress(np.triu(SHEAR)), "symmetric"),
        (lambda: POWER_LAW.tangent(np.ones(6)), r"\(..., 3, 3\)"),
        (lambda: POWER_LAW.replace(K="1 + x").viscosity(1), "'K' varies in space"),
        (lambda: POWER_LAW.replace(K="2*a", a=[1, 2]).viscosity(1), "'a' has its values on a mesh"),
        (lambda: FLUIDS["potential"].stress(SHEAR), "names the pressure"),
        (lambda: FLUIDS["potential"].viscosity([1, 2], p=[1, 2, 3]), "do not fit"),
        (lambda: POWER_LAW.plot(rates=(0, 1)), "positive shear rates"),
        (lambda: POWER_LAW.plot(colour="red"), "colour"),
        (lambda: POWER_LAW.replace().parameters.__setitem__("n", 1), "replace"),
    ],
)
def test_bad_input_is_named(ask, message):
    with pytest.raises(rf.InputError, match=message):
        ask()


def test_the_plot_draws_the_flow_curve_on_the_axes_that_it_is_given():
    axes = Figure().subplots(1, 2)
    assert POWER_LAW.plot(ax=axes, rates=(1, 100), color="red", ls="--") is axes
    for axis, power in zip(axes, (-0.5, 0.5), strict=True):
        (line,) = axis.lines
        rate, height = line.get_data()
        assert (rate[0], rate[-1], line.get_color()) == (1, 100, "red")
        np.testing.assert_allclose(height, 2 * rate**power, rtol=1e-13)
    rate = CARREAU.plot(ax=axes[0]).lines[1].get_xdata()
    assert 1e-4 < rate[0] < 0.05 and 5 < rate[-1] < 1e4
