"""Laws with states, away from any mesh: declaring, storing, freezing, and the steady curve."""

import pickle

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose

import rheoforge as rf
from rheoforge import cli
from rheoforge.case import read_fluid
from rheoforge.law.states import frozen, rest_state

MOORE = dict(eta_inf=1, eta0=10, a=1, b=1)
RATES = np.array([0, 0.1, 1, 30])


def test_a_law_knows_its_states_and_their_parameters():
    states = {
        "m": "a*(1 - m) - s*m where s = b*tau*trace(D*D)",
        "age": {"rate": 1, "diffusivity": "D", "initial": "a0*x"},
    }
    law = rf.Law(viscosity="K*(1 + m)*exp(p)", state=states, defaults={"b": 2})
    assert (law.parameters, law.inputs) == (("K", "a", "b", "D", "a0"), ("K", "m", "p"))
    assert law.state["m"].initial is None and law.state["m"].diffusivity.text == "0.0"
    assert law.state["age"].initial.text == "a0*x"
    copies = [pickle.loads(pickle.dumps(law)), rf.Law.from_stored(law.stored())]
    assert {law, *copies} == {law} and eval(repr(law), {"Law": rf.Law}).state == law.state
    assert law != rf.Law(viscosity=law.formula, state=states | {"age": 1}, defaults={"b": 2})
    assert r"\frac{\mathrm{D} m}{\mathrm{D} t}" in law._repr_latex_()
    assert "state" not in rf.laws["carreau"].stored()


def test_states_may_come_from_sympy():
    m, a = sp.symbols(r"\lambda a")
    fluid = rf.Law(viscosity=1 + 9 * m, state={m: a * (1 - m) - rf.gdot * m})({a: 1})
    assert rest_state(fluid) == {r"\lambda": 1}
    assert_allclose(fluid.viscosity(RATES), 1 + 9 / (1 + RATES))


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ("1 - m", "state: expected a rate for each name"),
        ({"T": 1}, "'T' is a reserved name"),
        ({"a b": 1}, "cannot be a name"),
        ({"m": "1 -"}, "state.m: the formula stops short"),
        ({"m": "speed"}, "cannot name speed"),
        ({"m": {"diffusivity": 1}}, "state.m: give its rate"),
        ({"m": {"rate": 1, "difusivity": 1}}, "did you mean 'diffusivity'"),
        ({"m": {"rate": 1, "diffusivity": -1}}, "state.m.diffusivity: it cannot be negative"),
        ({"m": {"rate": 1, "initial": "gdot"}}, "state.m.initial: only x, y, z"),
    ],
)
def test_a_bad_state_is_refused(state, message):
    with pytest.raises(rf.InputError, match=message):
        rf.Law(viscosity="1 + m", state=state)


def test_a_state_takes_no_value():
    for give in (
        lambda: rf.laws["moore"](MOORE, m=1),
        lambda: rf.check_law("moore", {"m": 1}),
        lambda: rf.Law(viscosity="m", state={"m": 0}, defaults={"m": 1}),
    ):
        with pytest.raises(rf.InputError, match="'m' is a state of the law"):
            give()


def test_a_frozen_fluid_is_ordinary_and_has_the_same_kernel():
    fluid = rf.laws["moore"](MOORE | {"eta0": "10 + m"})
    still = frozen(fluid, {"m": "x/2"})
    assert not still.law.state and still.law.parameters == ("eta_inf", "eta0", "m")
    assert still.law.kernel().viscosity_address == fluid.law.kernel().viscosity_address
    assert still.viscosity(3, points=[1, 0]) == pytest.approx(1 + 9.5 * 0.5)
    assert pickle.loads(pickle.dumps(still)).law == still.law


def test_only_a_run_needs_the_temperature_and_the_time():
    for fluid in (rf.Law(viscosity="exp(-T)")(), rf.laws["newtonian"](mu="exp(-T)")):
        assert fluid.replace(T=0).viscosity(1) == 1
        for use in (fluid.check, fluid.values, lambda fluid=fluid: fluid.viscosity(1)):
            with pytest.raises(rf.InputError, match="'T'"):
                use()
        with pytest.raises(rf.InputError, match="'T'"):
            rf.Problem(rf.box("quad", [1, 1]), fluid, {"default": rf.Velocity(0)})


@pytest.mark.parametrize(
    ("rate", "rest"),
    [
        ("(1 - m) - gdot*m", 1),
        ("tau^2*(1 - m)", 0),
        ("1 - gdot*m", 0),
        ("-m", 0),
        ("-3 - m", -3),
        ("m*(2 - m)", 2),
        ("(1 - m)^1.5", 1),
        ("1e-12/m - m", 1e-6),
        ("k - m", 5),
    ],
)
def test_a_state_starts_at_its_equilibrium_at_rest_or_else_at_zero(rate, rest):
    fluid = rf.Law(viscosity=1, state={"m": rate})(k="2.5 + m/2")
    assert rest_state(fluid) == {"m": pytest.approx(rest, rel=1e-14)}


def test_states_at_rest_may_vary_and_name_each_other():
    states = {"n": "m + c - n^2", "m": "k - m", "c": {"rate": 1, "initial": "y"}}
    fluid = rf.Law(viscosity=1, state=states)(k="1 + x")
    found = rest_state(fluid, np.array([[0.0, 3], [2, 6]]))
    assert_allclose([found[name] for name in "nmc"], [[2, 3], [1, 3], [3, 6]], rtol=1e-14)


def test_the_steady_flow_curve():
    houska = rf.laws["houska"](tau_y=0.1, dtau_y=0.2, m_reg=1e4, K=1, dK=1, n=0.5, a=2, b=2)
    g, m = RATES[1:], 1 / (1 + RATES[1:])
    assert_allclose(houska.shear_stress(g), 0.1 + 0.2 * m + (1 + m) * g**0.5)
    # The stress breaks this structure, so tau = gdot (1 + 1/(1 + tau)).
    by_stress = rf.Law(viscosity="K", state={"m": "1 - m - tau*m", "age": 1})(K="1 + m")
    assert_allclose(by_stress.shear_stress(g), (g - 1 + np.sqrt((g - 1) ** 2 + 8 * g)) / 2)


@pytest.mark.parametrize(
    "form", [{"shear_rate": "tau/(1 + 9*m)"}, {"relation": "tau/gdot = 1 + 9*m"}]
)
def test_each_form_has_the_same_steady_curve(form):
    fluid = rf.Law(**form, state={"m": "1 - m - 2*edot*m"})()
    assert_allclose(fluid.viscosity(RATES), 1 + 9 / (1 + RATES))


def test_what_would_ignore_a_state_is_refused(tmp_path, capsys):
    moore = rf.laws["moore"](MOORE)
    for use, message in (
        (lambda: moore.stress(np.eye(2)), "has the state 'm'"),
        (moore.law.export, "cannot be exported"),
        (lambda: rf.Law(viscosity="D", state={"m": "D[0,1]"})(D=1), "'D' is the strain rate"),
        (frozen(moore.replace(eta_inf=0), {"m": 0}).check, "'m' an initial value other than 0"),
    ):
        with pytest.raises(rf.InputError, match=message):
            use()
    assert cli.main(["generate", "moore", "--target", "c", "-o", str(tmp_path)]) == 2
    assert "cannot be exported" in capsys.readouterr().err


def test_a_case_file_gives_states_which_regions_inherit_and_override(tmp_path):
    case = tmp_path / "case.toml"
    case.write_text("""
        [fluid]
        law = "moore"
        parameters = { eta_inf = 1, eta0 = 10, a = 1, b = "2*edot" }
        state.m.Diffusivity = 0.1
        state.age = 1
        [fluid.regions.slow]
        state.m = "-m"
        [fluid.regions.bad]
        state.m = { rate = "(" }
        """)
    fluid, slow = read_fluid(case), read_fluid(case, "slow")
    assert_allclose(fluid.viscosity(RATES), 1 + 9 / (1 + RATES**2))
    assert slow.law.stored()["state"] == {
        "m": {"rate": "-m", "diffusivity": "0.1"},
        "age": {"rate": "1.0", "diffusivity": "0.0"},
    }
    with pytest.raises(rf.InputError, match=r"fluid\.regions\.bad\.state\.m\.rate: the formula"):
        read_fluid(case, "bad")
