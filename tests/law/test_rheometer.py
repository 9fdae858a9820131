"""Laws with memory in homogeneous flows, against closed forms."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rheoforge as rf
from rheoforge import cli
from rheoforge.case import read_fluid

S, P, LAM = 0.5, 3.0, 2.0
OLDROYD = rf.laws["oldroyd-b"](eta_s=S, eta_p=P, lam=LAM)
MOORE = rf.laws["moore"](eta_inf=1, eta0=10, a=1, b=2)
RATES = np.geomspace(0.01, 1000, 16)


def test_oldroyd_b_in_steady_shear_and_oscillation():
    rheometer = pickle.loads(pickle.dumps(OLDROYD.rheometer()))
    rates = np.geomspace(1e-10, 1e8, 10).reshape(2, 5)
    reading = rheometer.steady(rates)
    assert_allclose(reading.viscosity, np.full((2, 5), S + P), rtol=1e-12)
    assert_allclose(reading.N1, 2 * P * LAM * rates**2, rtol=1e-10)
    assert not reading.N2.any() and OLDROYD.viscosity(0) == pytest.approx(S + P)
    maxwell = 1j * rates * (S + P / (1 + 1j * rates * LAM))
    assert_allclose(rheometer.moduli(rates), [maxwell.real, maxwell.imag], rtol=1e-12)


@pytest.mark.parametrize(("flow", "squeeze"), [("uniaxial", 1), ("planar", 2)])
def test_oldroyd_b_in_extension(flow, squeeze, caplog):
    def viscosity(wi, time):
        # Each normal stress relaxes on its own, at the rate 1 - 2 lam L[i,i].
        rises = ((2, 1 - 2 * wi), (squeeze, 1 + squeeze * wi))
        return (2 + squeeze) * S + P * sum(-a * np.expm1(-k * time / LAM) / k for a, k in rises)

    wi, times = np.array([1e-3, 0.2, 0.499, 0.7, 3]), np.array([4, 0, 0.1, 1])
    found = OLDROYD.rheometer().startup(wi / LAM, times, flow).viscosity
    assert_allclose(found, viscosity(wi[:, None], times), rtol=1e-6)
    assert not caplog.text
    steady = OLDROYD.rheometer().steady(np.append(wi, 0.5) / LAM, flow).viscosity
    assert_allclose(steady, [*viscosity(wi[:3], np.inf), np.inf, np.inf, np.inf], rtol=1e-10)
    assert f"no steady {flow} extension at rates from 0.25 to 1.5" in caplog.text


def test_oldroyd_b_in_the_start_up_of_shear():
    s = np.array([0, 0.05, 1, 3, 1e6])
    reading = OLDROYD.rheometer().startup(4, LAM * s)
    assert_allclose(reading.stress, 4 * (S + P * (1 - np.exp(-s))), rtol=1e-8)
    assert_allclose(reading.N1, 32 * P * LAM * (1 - (1 + s) * np.exp(-s)), rtol=1e-7)


def giesekus(t):
    n = (1 - np.sqrt(1 - 0.16 * t**2)) / 0.4
    rate = t * (1 + 0.6 * n) / (1 - n) ** 2
    return rate, 2 * n + (rate * (1 - n) / t - 1) / 0.2, -n


@pytest.mark.parametrize(
    ("name", "own", "of_stress", "highest"),
    [
        ("giesekus", {"alpha": 0.2}, giesekus, 1.999),
        ("ptt-linear", {"epsilon": 0.25}, lambda t: (t * (1 + t**2 / 2), 2 * t**2, 0), 100),
        ("ptt-exponential", {"epsilon": 0.25}, lambda t: (t * np.exp(t**2 / 2), 2 * t**2, 0), 5),
        ("fene-p", {"L2": 10}, lambda t: (t * (1 + 0.098 * t**2), 1.4 * t**2, 0), 100),
    ],
)
def test_steady_shear_of_the_laws_that_thin(name, own, of_stress, highest):
    fluid, stress = rf.laws[name](own, eta_p=1, lam=1), np.geomspace(0.01, highest, 9)
    rate, first, second = of_stress(stress)
    reading = fluid.rheometer().steady(rate)
    assert_allclose([reading.stress, fluid.shear_stress(rate)], [stress, stress], rtol=1e-9)
    assert_allclose(reading.N1, first, rtol=1e-7)
    assert_allclose(reading.N2, second, rtol=1e-7, atol=1e-10)


def test_fene_p_does_not_stretch_past_its_length():
    # Fully stretched, tr C = L2, and the relaxation balances the stretching 2 rate C.
    rheometer = rf.laws["fene-p"](eta_p=1, lam=1, L2=100).rheometer()
    assert rheometer.steady(1e5, "uniaxial").viscosity == pytest.approx(200, rel=1e-4)
    assert rheometer.startup(1e5, 1, "uniaxial").viscosity == pytest.approx(200, rel=1e-4)


def test_moore_s_stress_overshoots():
    times, rheometer = np.array([0, 0.01, 0.1, 5]), MOORE.rheometer()
    m = (1 + 10 * np.exp(-11 * times)) / 11
    assert_allclose(rheometer.startup(5, times).stress, 5 * (1 + 9 * m), rtol=1e-8)
    assert rheometer.steady(5, "planar").viscosity == pytest.approx(4 * (1 + 9 / 21))
    assert_allclose(rheometer.moduli(3), [0, 30])


def test_a_rate_may_be_nonlinear_and_name_the_pressure_and_the_temperature():
    law = rf.Law(potential="m*gdot^2/2", state={"m": "T + p - (1 + tau)*m^2"})
    m = np.array([1.9, 1, 0.1])
    rate = (4 / m**2 - 1) / m
    assert_allclose(law().rheometer(T=3, p=1).steady(rate).viscosity, m, rtol=1e-12)
    assert_allclose(law(T=3).viscosity(rate, p=np.ones(3)), m, rtol=1e-12)
    with pytest.raises(rf.InputError, match="names the pressure"):
        law().rheometer(T=3)


def test_two_modes_and_a_state():
    modes = {"A": "-(A - eye(3))/m", "B": "-(B - eye(3))/5"}
    law = rf.Law(stress="A + 2*B", conformation=modes, state={"m": "1 - m - gdot*m"})
    rheometer, m = law().rheometer(), 1 / (1 + RATES)
    reading = rheometer.steady(RATES)
    assert_allclose([reading.viscosity, reading.N1], [m + 10, 2 * RATES**2 * (m**2 + 50)])
    modulus = sum(G * 1j * RATES * lam / (1 + 1j * RATES * lam) for G, lam in ((1, 1), (2, 5)))
    assert_allclose(rheometer.moduli(RATES), [modulus.real, modulus.imag])


def test_states_whose_sum_is_conserved():
    states = {"a": {"rate": "b - gdot*a", "initial": 1}, "b": {"rate": "gdot*a - b", "initial": 0}}
    assert_allclose(rf.Law(viscosity="a", state=states)().viscosity(RATES), 1 / (1 + RATES))


@pytest.mark.slow
def test_leonov_s_conformation_keeps_its_determinant():
    relaxation = "-(C*C - eye(3) - (trace(C) - trace(inverse(C)))/3*C)/2"
    fluid = rf.Law(stress="C - eye(3)", conformation={"C": relaxation})()
    rates = np.append(0, RATES)
    assert_allclose(fluid.viscosity(rates), 2 / (1 + np.sqrt(1 + 4 * rates**2)), rtol=1e-9)


def test_a_state_that_never_settles_has_no_steady_flow(caplog):
    rheometer = rf.Law(viscosity="m", state={"m": "gdot"})().rheometer()
    assert np.isnan(rheometer.steady(2).stress) and "a state grows without bound" in caplog.text
    assert rheometer.startup(2, 3).viscosity == pytest.approx(6)


def test_an_unstable_steady_state_is_named(caplog):
    # The Brusselator rests at (1, gdot), and oscillates about there once gdot is above 2.
    states = {"a": "1 - (1 + gdot)*a + a^2*b", "b": "gdot*a - a^2*b"}
    assert_allclose(
        rf.Law(viscosity="b", state=states)().rheometer().steady([1, 2.1]).viscosity, [1, 2.1]
    )
    assert "steady shear is unstable at the rate 2.1" in caplog.text


def test_what_a_rheometer_refuses():
    rheometer, thinning = OLDROYD.rheometer(), rf.laws["power-law"](K=2, n=0.5).rheometer()
    assert thinning.startup(4, 1).stress == pytest.approx(4)
    for use, message in (
        (lambda: rheometer.steady([1, 0]), "rates: each must be above zero"),
        (lambda: rheometer.steady(1, "uniaxal"), "did you mean 'uniaxial'"),
        (lambda: rheometer.startup(1, -1), "times: the flow starts at 0"),
        (lambda: rheometer.moduli("fast"), "frequencies: expected a real number"),
        (lambda: thinning.moduli(1), "no moduli"),
        (
            lambda: OLDROYD.replace(lam="exp(9/(T - 200))").rheometer(T=190),
            "past the formula's pole",
        ),
        (OLDROYD.replace(lam=0).rheometer, "no state of rest"),
    ):
        with pytest.raises(rf.InputError, match=message):
            use()


@pytest.mark.slow
def test_a_check_finds_a_falling_curve_and_unbounded_extension():
    # The stress g (1 + 99/(1 + g^2)) turns where g^4 - 97 g^2 + 100 = 0.
    report = rf.check_law(rf.Law(viscosity="1 + 99*m", state={"m": "1 - m - gdot^2*m"}))
    assert report["monotone"] is False
    assert_allclose(report["falling"], [np.sqrt(np.roots([1, -97, 100]))[::-1]], rtol=1e-3)
    report = rf.check_law(OLDROYD)
    assert report["monotone"] and report["within_theory"] is False
    assert "no steady planar extension at rates above 0.25:" in report["notes"][-1]


@pytest.mark.slow
def test_a_fit_recovers_giesekus_s_parameters():
    true = {"eta_s": 0.5, "eta_p": 30, "lam": 2, "alpha": 0.2}
    noise = np.exp(0.01 * np.random.default_rng(1).normal(size=len(RATES)))
    measured = rf.laws["giesekus"](true).viscosity(RATES) * noise
    result = rf.fit({"rate": RATES, "viscosity": measured}, "giesekus")
    for name, (low, high) in result.intervals.items():
        assert 0.6 * true[name] < low < true[name] < high < 1.4 * true[name]
    assert len(result.intervals) == 4 and result.fluid.law.conformation and not result.warnings


def test_a_fit_names_what_steady_shear_cannot_determine(tmp_path):
    law = rf.Law(viscosity=MOORE.law.formula, state=MOORE.law.state)
    data = {"rate": RATES, "viscosity": 1 + 9 / (1 + 2 * RATES)}
    result = rf.fit(data, law)
    assert result.parameters == pytest.approx({"eta_inf": 1, "eta0": 10, "a": 0.5, "b": 1})
    assert "cannot determine 'b' apart from 'a', so its value 1 is arbitrary" in result.warnings[0]
    assert result.intervals["b"] == (0, np.inf)
    (tmp_path / "case.toml").write_text(result.fluid_block())
    assert read_fluid(tmp_path / "case.toml").law.state == law.state
    result = rf.fit(data, "moore", fixed={"a": 1})
    assert result.parameters["b"] == pytest.approx(2) and not result.warnings


@pytest.mark.slow
def test_a_fit_keeps_a_relaxation_time_that_it_cannot_see():
    result = rf.fit({"rate": RATES, "viscosity": 7 + 0 * RATES}, OLDROYD, fixed={"eta_s": 1})
    assert result.parameters == pytest.approx({"eta_s": 1, "eta_p": 6, "lam": LAM})
    assert result.warnings == ("steady shear cannot determine 'lam', so it keeps its value",)


@pytest.mark.slow
def test_the_picture_has_each_test(tmp_path):
    axes = OLDROYD.plot(tmp_path / "fluid.svg")
    assert [len(axis.lines) for axis in axes] == [1, 2, 2, 4, 4, 2]
    rate, first = axes[1].lines[1].get_data()
    assert_allclose(first, 2 * P * LAM * rate**2)
    assert cli.main(["law", "plot", "moore", "-o", str(tmp_path / "law.svg")]) == 0
    assert "start-up of shear" in (tmp_path / "law.svg").read_text()
