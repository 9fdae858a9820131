"""A law is used only where it means something: on its lowest branch, and short of its poles."""

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.law.curves import falling_ranges
from rheoforge.law.domain import domain_remarks

OLIVINE = dict(A=5.7e11, H=536e3, R=8.314, T=1000, sP=8.5e9)
PEIERLS = "2*A*(tau/sP)^2*exp(-H/(R*T)*(1 - tau/sP)^2)"
MELT = dict(D1=1e12, A1=28, T_ref=373.15, tau_star=3e4, n=0.3)
BLOOD = dict(eta_p=1, k0=4.33, k_inf=2.07, gdot_c=1.88)


def stresses(law, rates, values=None):
    return np.asarray(rates) * law.kernel().evaluate(rates, values or {})[0]


def cavity(fluid, mesh=None):
    sides = {"top": rf.Velocity([1, 0]), "default": rf.Velocity(0)}
    return rf.Problem(mesh or rf.box("quad", [2, 2]), fluid, sides).solve(threads=1)


@pytest.mark.parametrize(
    "formula",
    [
        PEIERLS,
        PEIERLS + " + 1e-24*tau",
        PEIERLS.replace("1 - tau/sP", "1 - Min(tau/sP, 1)"),
        "2*A*exp(-H/(R*T)*(1 - tau/sP)^2)",
    ],
)
@pytest.mark.slow
def test_peierls_creep_is_inverted_to_its_lowest_root(formula):
    law, tau = rf.Law(shear_rate=formula), np.array([1e7, 1e9, 5e9, 8.4e9])
    values = OLIVINE | {"T": np.array([[600], [1000], [1400]])}
    rates = law.parsed.evaluate(values | {"tau": tau})
    np.testing.assert_allclose(stresses(law, rates, values), [tau] * 3, rtol=1e-9)
    shear = {"default": rf.Velocity([f"{rates[1, 1]:.17g}*y", 0])}
    solution = rf.Problem(rf.box("quad", [2, 2]), law(**OLIVINE), shear).solve(threads=1)
    assert solution.stress([0.3, 0.3])[0, 1] == pytest.approx(1e9, rel=1e-6)


@pytest.mark.parametrize("c", [5, 9, 11, 11.9, 13])
@pytest.mark.parametrize("scale", [1e-7, 1, 3e8])
def test_an_s_shaped_rate_is_inverted_to_its_lowest_root(c, scale):
    law = rf.Law(shear_rate="(tau/s)^3 - 6*(tau/s)^2 + c*tau/s")
    rates = np.concatenate([np.geomspace(1e-3, 1e3, 200), np.linspace(7.75, 7.85, 50)])
    roots = [np.roots([1, -6, c, -rate]) for rate in rates]
    lowest = [scale * each[each.imag == 0].real.min() for each in roots]
    np.testing.assert_allclose(stresses(law, rates, {"c": c, "s": scale}), lowest, rtol=1e-8)


@pytest.mark.parametrize(
    ("formula", "rates", "expected"),
    [
        ("tau - tau^3/12", [11 / 12, 1.34, 50], [1, np.nan, np.nan]),
        ("tau/(1 + tau^2)", [0.4, 0.51], [0.5, np.nan]),
        ("tanh(tau)", [np.tanh(2), 2], [2, np.nan]),
        ("exp(tau)", [0.5, np.e], [np.nan, 1]),
        ("tau/(1 - tau/3)^2", [18, 1e40], [2, 3]),
        ("tau*(1 - 4/3*(0.3/tau) + (0.3/tau)^4/3)", [0.6 * 17 / 48], [0.6]),
        ("(sqrt(tau) - 20)^2", [1e-4, 1, 1e4], [20.01**2, 441, 14400]),
        ("tau + 2*sin(tau)^2*tau", [1 + 2 * np.sin(1) ** 2, 1.5 * np.pi], [1, np.pi / 2]),
    ],
)
def test_a_rate_has_the_first_stress_that_rises_through_it_or_none(formula, rates, expected):
    np.testing.assert_allclose(stresses(rf.Law(shear_rate=formula), rates), expected, rtol=1e-9)


def test_the_signs_of_parameters_decide_at_each_point_whether_the_rate_can_fall():
    law, b = rf.Law(shear_rate="a*tau + b*tau^3"), np.tile([1e4, -1e4], 5)
    np.testing.assert_allclose(stresses(law, 1e-3 + b * 1e-9, {"a": 1, "b": b}), 1e-3, rtol=1e-12)


def test_a_rate_that_never_rises_again_has_one_branch():
    assert falling_ranges(rf.Law(shear_rate=PEIERLS)(**OLIVINE)) == []


def typed(formula, **values):
    return rf.Law(viscosity=formula)(**values)


@pytest.mark.parametrize(
    ("fluid", "message"),
    [
        (rf.laws["cross-wlf"](**MELT, T=230), r"T is at or past.*'A2 \+ T - T_ref' is -91.55"),
        (rf.laws["cross-wlf"](**MELT, T="500 - 300*x"), r"T is at or past .* pole at \(0\.9"),
        (rf.laws["cross-wlf"](**MELT, T=lambda at: 230 + at[:, 0]), "T is at or past"),
        (rf.laws["carreau-arrhenius"](eta0=1, E=1, T=0, T_ref=1, lam=1, n=1), "T is at or past"),
        (rf.laws["quemada"](**BLOOD, phi=0.98), "phi is at or past"),
        (typed("10^(B/(T - T0))", B=1, T=2, T0=3), "'T - T0' is -1"),
        (typed("exp(E/(R*T))", E=1, R=8, T=-20), "T is at or past"),
        (typed("(1 - phi/pm)^(-k*pm)", phi=0.7, pm=0.5, k=4), "phi is at or past"),
        (typed("(1 + 1.25*phi/(1 - phi/0.64))^2", phi="y"), "phi is at or past"),
        (typed("exp(2.5*phi/(1 - k*phi))", phi=0.8, k=1.5), "phi is at or past"),
        (rf.Law(shear_rate="tau*(1 - phi/pm)^2")(phi=0.7, pm=0.6), "phi is at or past"),
        (typed("mu", mu="exp(1/(T - 3))", T="2 + x/2"), "parameter 'mu': T is at or past"),
    ],
)
def test_values_past_a_pole_are_refused(fluid, message):
    with pytest.raises(rf.InputError, match=message):
        cavity(fluid)


def test_a_mesh_field_past_a_pole_is_refused():
    fluid = rf.laws["cross-wlf"](**MELT, T=rf.Field("heat"))
    # A saved solution evaluates its fluid without a check, and must stay readable.
    assert fluid.values([[1, 2]], lambda name: np.array([230.0]))["T"] == 230
    fluid.check()
    with pytest.raises(rf.InputError, match=r"pole at \(1, 2\).*T = 230"):
        fluid.values([[0, 0], [1, 2]], lambda name: np.array([500.0, 230.0]))


def remarks(fluid, rates=(0, 10), pressures=(0, 10)):
    fluid.check()
    points = np.linspace([0.01, 0.01], [1, 1], 20)
    return domain_remarks(fluid, fluid.values(points), rates, pressures)


@pytest.mark.parametrize(
    "fluid",
    [
        rf.laws["cross-wlf"](**MELT, T="330 + 200*x"),
        rf.laws["quemada"](**BLOOD, phi=0.45),
        rf.laws["carreau"](eta0=1, lam=1, n=0.5),
        rf.laws["ellis"](eta0=1, tau_half=1, alpha=2),
        rf.laws["transversely-isotropic"](eta=1, eta_s=2, nx="x - 0.5", ny=1),
        typed("Piecewise((exp(1/(T - 1)), T > 1.5), (7, True))", T="2*x"),
        typed("exp(1/Max(T - 1, 0.5))", T="2*x"),
        typed("exp(-B/(T0 - T))", B=1, T0=1, T=2),
        typed("exp((T - T0)/(T1 - T0))", T=1, T0=2, T1=0),
        typed("exp(x/L)*gdot^(1/(1 - n))/(1 - n)^2", L=-1, n=3),
        typed("(1 - phi/pm)^q", phi=0.7, pm=0.5, q=2),
        typed("sin(x - 0.5)/(x - 0.5) + 2 + atan(y/(x + 1))"),
        typed("1/(1 + 1/(p - 5)^2) + 1"),
    ],
)
def test_a_sound_law_passes_in_silence(fluid):
    assert remarks(fluid) == []


@pytest.mark.parametrize(
    ("fluid", "message"),
    [
        (typed("1/(1 - b*p)^2", b=0.25), "pole at p = 4,"),
        (typed("1/(1 - edot/c)^2", c=2), "pole at edot = 2,"),
        (rf.laws["quemada"](**BLOOD, phi=0.6), "pole at gdot = 1.17,"),
        (typed("exp(1/(h - 1))", h="3*x"), "pole at h = 1,"),
        (typed("(1 - c/cm)^-2", c=2, cm=1), "'1 - c/cm' is -1"),
        (typed("exp(-A*u/(B + u))", A=1, B=50, u=-60), "'B + u' is -10"),
        (rf.Law(shear_rate="tau/(1 + tau^2)")(), "no stress gives a shear rate above 0.5,"),
        (rf.Law(shear_rate="2*exp(tau)")(), "no stress gives a shear rate below 2,"),
    ],
)
def test_a_pole_or_a_rate_out_of_reach_is_named(fluid, message):
    (remark,) = remarks(fluid)
    assert message in remark


def test_a_pole_that_the_flow_does_not_reach_is_not_named():
    assert remarks(typed("1/(1 - b*p)^2", b=0.25), pressures=(0, 3.9)) == []


def test_no_law_of_the_corpus_has_a_pole_in_an_ordinary_flow(corpus):
    for entry in corpus("laws"):
        values = entry["fluid"].pop("parameters")
        fluid = rf.Law(**entry["fluid"])(values)
        if fluid.law.form != "shear_rate":  # each of those would have to be compiled
            assert domain_remarks(fluid, fluid.values([[0.3, 0.4]]), (0, 100), (0, 1)) == []
