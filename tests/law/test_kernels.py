"""Scalar laws: the generated viscosity and slope against mpmath."""

import mpmath
import numpy as np
import pytest
import sympy as sp

import rheoforge as rf
from rheoforge.kernels import laws as kernels
from rheoforge.law.law import law_spec
from rheoforge.runtime.native.threads import over_ranges

WIDE = 1.37 * np.logspace(-30, 30, 41)
MODERATE = 1.07 * np.logspace(-3, 3, 25)

HARD = {
    "steep knee": ("viscosity", "(1 + (lam*gdot)^a)^((n - 1)/a)", dict(lam=3, a=40, n=0.3)),
    "sigmoid": ("viscosity", "1 + exp(k*gdot)/(1 + exp(k*gdot))", dict(k=10)),
    "softplus": ("shear_stress", "gdot + log(1 + exp(k*(gdot - 1)))", dict(k=9)),
    "log": ("viscosity", "log(1 + lam*gdot)/(lam*gdot)", dict(lam=5)),
    "expanded": ("viscosity", "mu + t/gdot - t*exp(-m*gdot)/gdot", dict(mu=1, t=30, m=1e3)),
    "two exponentials": ("shear_stress", "gdot + exp(-a*gdot) - exp(-b*gdot)", dict(a=1, b=500)),
    "root less one": ("shear_stress", "(sqrt(1 + 4*k*gdot) - 1)/(2*k)", dict(k=2)),
    "power less one": ("shear_stress", "(1 + lam*gdot)^n - 1", dict(lam=2, n=0.4)),
    "shifted power": ("shear_stress", "K*((e + gdot)^n - e^n)", dict(K=2, e=1e-3, n=0.4)),
    "shifted root": ("viscosity", "(sqrt(e^2 + gdot^2) - e)/gdot^2", dict(e=1e-3)),
    "shifted log": ("shear_stress", "log(e + gdot) - log(e)", dict(e=1e-3)),
    "log of a ratio": ("shear_stress", "log((e + gdot)/e)", dict(e=0.3)),
    "saturating": ("shear_stress", "gdot/100 + 1 - 1/(1 + m*gdot)", dict(m=1e3)),
    "other base": ("shear_stress", "gdot + t*(1 - 10^(-m*gdot))", dict(t=5, m=100)),
    "small base": ("viscosity", "1 + (1 - 2^(-gdot))/gdot", {}),
    "langevin": ("shear_stress", "coth(k*gdot) - 1/(k*gdot)", dict(k=3)),
    "second order": ("viscosity", "(exp(-m*gdot) - 1 + m*gdot)/(m*gdot)^2", dict(m=7)),
    "logistic": ("shear_stress", "gdot + t*(2/(1 + exp(-m*gdot)) - 1)", dict(t=5, m=100)),
    "tanh written out": (
        "shear_stress",
        "gdot + (exp(gdot) - exp(-gdot))/(exp(gdot) + exp(-gdot))",
        {},
    ),
    "asinh written out": ("viscosity", "log(b*gdot + sqrt(1 + (b*gdot)^2))/(b*gdot)", dict(b=2)),
    "shifted tanh": ("shear_stress", "gdot/9 + tanh(gdot - c) + tanh(c)", dict(c=1.5)),
    "shifted hypot": ("viscosity", "((e^2 + gdot^2)^(n/2) - e^n)/gdot^2", dict(e=0.3, n=1.3)),
    "third order": ("viscosity", "(k*gdot - atan(k*gdot))/gdot^3", dict(k=2)),
    "versine": ("viscosity", "(cosh(b/(1 + 1/gdot)) - 1)/gdot^2", dict(b=2)),
    "arctangent": ("shear_stress", "gdot + 2/pi*atan(m*gdot) + erf(m*gdot)", dict(m=1e6)),
    "large integer": ("viscosity", "10^21/(1 + gdot)^(1/2)", {}),
    "log cosh": ("potential", "t/m*log(cosh(m*gdot)) + gdot^2/2", dict(t=3, m=1000)),
    "power potential": ("potential", "K*(e^2 + gdot^2)^(r/2)/r", dict(K=2, e=0.1, r=1.3)),
    "varying exponent": ("potential", "(1 + gdot^2)^(1 + 1/(9 + gdot^2))", {}),
    "huber": (
        "potential",
        "Piecewise((gdot^2/2, gdot < c), (c*gdot + (gdot - c)^2/9, True))",
        dict(c=1),
    ),
    "flat side": ("viscosity", "1 + sqrt(Max(0, gdot - 1)) + Max(gdot - 2, 0)^n", dict(n=0.3)),
    "untaken branch": ("viscosity", "Piecewise((1, gdot < 1), (1 + sqrt(gdot - 1), True))", {}),
    "kinks": (
        "viscosity",
        "Min(cap, K*gdot^(n - 1)) + Abs(tanh(log(gdot)))",
        dict(cap=9, K=1, n=0.5),
    ),
    "edot": ("viscosity", "A^(-1/3)*edot^(-2/3)/2", dict(A=1e-16)),
    "no time constant": ("viscosity", "(1 + (lam*gdot)^a)^((n - 1)/a)", dict(lam=0, a=0.5, n=0.5)),
    "scaled glen": ("shear_rate", "A*(tau/B)^n", dict(A=1e-15, B=1e8, n=3.5)),
    "linear": ("shear_rate", "tau/mu", dict(mu=1e21)),
    "three creeps": ("shear_rate", "a*tau + b*tau^3.5 + (tau/c)^20", dict(a=1e-21, b=1e-40, c=5e8)),
    "peierls": (
        "shear_rate",
        "tau/1e22 + A*tau^2*exp(-q*(1 - sqrt(tau/(s + tau))))",
        dict(A=1e-19, q=60, s=6e9),
    ),
}


@pytest.mark.parametrize("name", HARD)
def test_no_digits_are_lost_at_rest_or_at_high_rates(name, agrees):
    form, formula, values = HARD[name]
    agrees(rf.Law(**{form: formula})(values), np.concatenate([WIDE, MODERATE]))


@pytest.mark.slow
def test_every_law_of_the_corpus(corpus, agrees):
    entries = corpus("laws")
    fluids = []
    for entry in entries:
        values = entry["fluid"].pop("parameters")
        fluids.append(rf.Law(**entry["fluid"])(values))
    over_ranges(lambda first, last: [f.check() for f in fluids[first:last]], len(fluids))
    for entry, fluid in zip(entries, fluids, strict=True):
        channel = entry["channel"]
        wall_stress = channel["pressure_drop"] * channel["height"] / 2 / channel["length"]
        stresses = wall_stress * np.logspace(-20, 1, 40)
        agrees(fluid, stresses if fluid.law.form == "shear_rate" else WIDE)


def test_the_derivative_of_a_removable_singularity_keeps_its_digits():
    viscosity, slope = rf.Law(viscosity="(1 - exp(-1000*gdot))/gdot").kernel().evaluate(1e-12, {})
    assert viscosity * slope / 1e-12 == pytest.approx(-5e5, rel=1e-8)


def test_limits_at_rest():
    at_rest = {"power-law": dict(K=3, n=1), "powell-eyring": dict(eta0=3, lam=5)}
    at_rest |= {"bingham": dict(mu=1, tau_y=0.02, m=100), "p-stokes": dict(mu=6, r=2)}
    at_rest |= {"ellis": dict(eta0=3, tau_half=1, alpha=2)}
    for name, values in at_rest.items():
        fluid = rf.laws[name](values)
        assert fluid.law.kernel().evaluate(0, fluid.values()) == pytest.approx((3, 0), abs=1e-13)


def test_a_time_constant_of_zero_gives_the_limit():
    fluid = rf.laws["powell-eyring"](eta0=3, lam=0)
    assert fluid.law.kernel().evaluate(2, fluid.values()) == pytest.approx((3, 0), abs=1e-13)


def test_every_function_and_its_derivative(precise):
    unary = "exp sqrt cbrt sin cos tan cot sec csc asin acos atan acot sinc sinh cosh tanh coth"
    unary += " sech csch asinh atanh erf erfc Abs log"
    terms = [f"{name}(gdot)" for name in unary.split()]
    terms += ["acosh(1 + gdot)", "atan2(gdot, 1 - gdot)", "log(gdot, 3)", "root(gdot, 5)"]
    terms += ["gdot*(sign(gdot - 1/2) + floor(3*gdot) + ceiling(3*gdot))", "gdot^gdot"]
    terms += ["Mod(gdot, 3/10)", "gdot*Heaviside(gdot - 1/2)", "(gdot - 1)^3", "(gdot - 1)^40"]
    spelt = {"expm1(gdot)": "exp(gdot) - 1", "log1p(gdot)": "log(1 + gdot)"}
    spelt |= {"log10(gdot)": "log(gdot, 10)", "log2(gdot)": "log(gdot, 2)"}
    terms += spelt
    branches = ", ".join(f"(9 + {term}, k == {k})" for k, term in enumerate(terms))
    kernel, rates = rf.Law(viscosity=f"Piecewise({branches})").kernel(), np.array([0.03, 0.4, 0.8])
    for k, term in enumerate(terms):
        function = precise(f"9 + {spelt.get(term, term)}", {})
        with mpmath.workdps(40):
            expected = [[float(mpmath.diff(function, s, n)) for s in rates] for n in (0, 1)]
        viscosity, slope = kernel.evaluate(rates, {"k": k})
        found = viscosity, viscosity * slope / rates
        np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-14, err_msg=term)


@pytest.mark.parametrize(
    ("formula", "stress", "order"),
    [
        ("Max(tau - 2, 0)/3", lambda g: 2 + 3 * g, lambda g: 3 * g / (2 + 3 * g)),
        ("(tau - 2)^(5/2)", lambda g: 2 + g**0.4, lambda g: 0.4 / (2 / g**0.4 + 1)),
        ("tau/sqrt(1 - (tau/1e-3)^2)", lambda g: g / np.hypot(1, 1e3 * g), None),
        ("1e-3*atanh(tau/5e6)", lambda g: 5e6 * np.tanh(1e3 * g), None),
        ("Piecewise((tau, tau < 1), (100*tau, True))", lambda g: np.clip(1, g / 100, g), None),
    ],
)
def test_inversion_across_yield_stresses_limiting_stresses_and_jumps(formula, stress, order):
    rates = 1.3 * np.logspace(-12, 6, 55)
    viscosity, slope = rf.Law(shear_rate=formula).kernel().evaluate(rates, {})
    np.testing.assert_allclose(viscosity * rates, stress(rates), rtol=1e-12)
    assert ((slope >= -1) & (slope <= 1e-12)).all()
    if order:
        np.testing.assert_allclose(1 + slope, order(rates), atol=1e-12)


def test_glen_law_is_one_fluid_however_it_is_written():
    laws = [rf.laws["glen"], rf.Law(shear_rate="2*A*tau^3 + 0^A*tau")]
    laws += [rf.Law(viscosity=f"A^(-1/3)*{rate}^(-2/3)/2") for rate in ("edot", "(gdot/2)")]
    for law in laws:
        viscosity, _ = law.kernel().evaluate(2 * 1e-16 * 1e15, law(A=1e-16).values())
        assert viscosity * 0.2 == pytest.approx(1e5, rel=1e-13)


@pytest.mark.parametrize(
    "law",
    [
        rf.Law(viscosity="K*exp(b*p + x)*(1 + gdot^a)^(n/a)"),
        rf.Law(shear_rate="tau/K*exp(-b*p*x) + (a*tau)^(3 + n)"),
        rf.Law(potential="K*exp(b*p*x)*(a + gdot^2)^(1 + n)"),
    ],
    ids=lambda law: law.form,
)
def test_derivatives_by_inputs_that_differ_from_point_to_point(law):
    random = np.random.default_rng(2)
    values = {name: random.uniform(0.5, 2, 13) for name in law.inputs}
    rates, kernel = random.uniform(0.1, 10, 13), law.kernel()
    for name, derivative in kernel.gradient(rates, values).items():
        above, below = (
            kernel.evaluate(rates, values | {name: values[name] + step})[0]
            for step in (1e-6, -1e-6)
        )
        np.testing.assert_allclose(derivative, (above - below) / 2e-6, rtol=1e-6, atol=1e-8)
    alone = [kernel.evaluate(rates[i], {k: v[i] for k, v in values.items()})[0] for i in range(13)]
    np.testing.assert_allclose(kernel.evaluate(rates, values)[0], alone, rtol=1e-14)


def test_a_friction_law_is_a_function_of_speed(agrees):
    agrees(rf.Law.friction("C*speed^(1/m - 1)/(1 + speed/u0)^(1/m)")(C=2, m=3, u0=50), WIDE)


def test_names_never_reach_the_compiler():
    names = ["lambda", "gamma", "E", "I", "N", "S", "int", "y1", "λ", "eta_{0}", "*/ #error \\"]
    symbols = [sp.Symbol(name) for name in names]
    law = rf.Law(viscosity=sum(s * rf.gdot**k for k, s in enumerate(symbols)))
    fluid = law({name: k + 1 for k, name in enumerate(names)})
    assert law.kernel().evaluate(2, fluid.values())[0] == 10 * 2**11 + 1
    source = kernels.law_files(law_spec(law))["law.c"]
    assert source.isascii() and "#error" not in source and "\\" not in source


def test_without_the_vector_library_the_answers_are_the_same(monkeypatch, agrees):
    monkeypatch.setattr(kernels.platform, "libc_ver", lambda: ("", ""))
    assert "-lmvec" not in kernels._flags("")
    agrees(rf.Law(shear_stress="tanh(m*gdot) + 1 - exp(-m*gdot) + gdot^n")(m=50, n=0.3), WIDE)


def test_generated_c_names_its_inputs_and_derivatives_in_comments_only():
    source = kernels.law_files(law_spec(rf.Law(viscosity="thickness*exp(beta*p)")))["law.c"]
    for comment in (
        "// in[1] is beta",
        "// in[2] is p",
        "out[2]  d out[0] / d p",
        "; // thickness",
    ):
        assert comment in source
    assert not any("thickness" in line.split("//")[0] for line in source.splitlines())


def test_a_name_cannot_leave_its_comment_in_an_exact_solution():
    name = "*/ #error ??/ \\"
    fluid = rf.laws["newtonian"]({name: 3}, mu=1)
    force = rf.Exact([f"`{name}`*y^2", 0], 0).fields(fluid, 2).force([[0.5, 0.5]])
    np.testing.assert_allclose(force, [[-6, 0]], atol=1e-13)


def test_a_law_with_a_catalogue_name_but_its_own_formula_gets_its_own_c():
    law = rf.Law(viscosity="2*mu", name="newtonian")
    assert law.kernel().evaluate(1, {"mu": 3})[0] == 6
