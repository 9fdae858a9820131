"""Declaring laws and fluids, and what is refused."""

import json
import pickle

import numpy as np
import pytest
import sympy as sp

import rheoforge as rf
from rheoforge.formula.evaluation import parse
from rheoforge.law.lookup import find_law


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1*4", 2),
        ("8/4/2", 1),
        ("1 - 2 - 3", -4),
        ("10^21", 1e21),
        ("3 × 2 − 1", 5),
        ("E*gamma", 6),
        ("µ", 7),
        ("ln(exp(2)) + max(1, 2, 3)", 5),
        ("Piecewise((1, (E > 2) | ~(gamma >= 3)), (2, 1 < E < 3), (3, True))", 2),
    ],
)
def test_the_meaning_of_a_formula(text, value):
    assert parse(text).evaluate({"E": 2, "gamma": 3, "μ": 7}) == value


def nested_comparisons(depth):
    return "Piecewise((1, 0 < " * depth + "gdot" + " < 1), (2, True))" * depth


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "exactly one of"),
        ({"viscosity": "1", "potential": "gdot^2"}, "exactly one of"),
        ({"viscosity": "2 gdot"}, "write each product with"),
        ({"viscosity": "0,5*gdot"}, "decimals with a point"),
        ({"viscosity": "K*(1 + gdot"}, "is missing"),
        ({"viscosity": "gdot²"}, "superscripts"),
        ({"viscosity": "Tanh(gdot)"}, "unknown function 'Tanh'.*'tanh'"),
        ({"viscosity": "exp(gdot, 2)"}, "takes 1 argument"),
        ({"viscosity": "gdot > 1"}, "not the condition"),
        ({"viscosity": "9^9^9^9"}, "too large"),
        ({"viscosity": "gdot/(1 - 1)"}, "divides by zero"),
        ({"viscosity": "(" * 99 + "1" + ")" * 99}, "nested"),
        ({"viscosity": nested_comparisons(27)}, "too large"),
        ({"viscosity": "K*tau"}, "given as shear_rate"),
        ({"shear_rate": "K*gdot"}, "cannot name gdot"),
        ({"viscosity": lambda gdot: gdot}, "not a Python function"),
        ({"viscosity": sp.besselj(0, rf.gdot)}, "'besselj' is not supported"),
        ({"viscosity": sp.Function("f")(rf.gdot)}, "'f' is not supported"),
        ({"viscosity": sp.I * rf.gdot}, "not finite and real"),
        ({"viscosity": "mu", "defaults": {"nu": 1}}, "no parameter 'nu'"),
        ({"viscosity": "mu", "ranges": {"mu": (2, 1)}}, "lowest, highest"),
    ],
)
def test_a_bad_law_is_refused_with_its_cause(arguments, message):
    with pytest.raises(rf.InputError, match=message):
        rf.Law(**arguments)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"K": 1}, "no value is given for 'n'"),
        ({"K": 1, "N": 1}, "does not name 'N'"),
        ({"K": -1, "n": 1}, "'K' is -1, but must be at least 0"),
        ({"K": "2*n", "n": "K"}, "in a circle"),
        ({"K": "k0", "n": 1}, "unknown name 'k0'"),
        ({"K": "gdot", "n": 1}, "not gdot"),
        ({"K": 1, "n": float("nan")}, "'n'.*not finite"),
        ({"K": True, "n": 1}, "expected a number"),
        ({"K": 1, "n": 1, "x": 2}, "reserved"),
    ],
)
def test_bad_parameters_are_refused_with_their_names(parameters, message):
    with pytest.raises(rf.InputError, match=message):
        rf.laws["power-law"](parameters)


@pytest.mark.parametrize(("c", "fault"), [(1, "negative"), (4, "zero"), (-1, "not a real number")])
def test_a_fluid_with_no_usable_viscosity_is_refused(c, fault):
    with pytest.raises(rf.InputError, match=f"viscosity .* is {fault}"):
        rf.Law(viscosity="(sqrt(c) - 2)/(1 + gdot)")(c=c).check()


def test_every_refused_law_of_the_corpus(corpus):
    entries = corpus("bad_laws")
    for entry in entries:
        values = entry["fluid"].pop("parameters")
        if entry["expect"] == "flagged":
            rf.Law(**entry["fluid"])(values).check()
            continue
        with pytest.raises(rf.InputError) as refusal:
            rf.Law(**entry["fluid"])(values).check()
        assert (entry["mentions"] or "") in str(refusal.value), entry["name"]
        assert len(str(refusal.value)) < 400


def test_a_law_of_named_parts_in_sympy_has_the_whole_derivative():
    eta0, lam, n = sp.symbols("eta0 lam n", positive=True)
    weissenberg = lam * sp.Symbol("gdot")
    knee = 1 + weissenberg**2
    law = rf.Law(viscosity=eta0 * knee ** ((n - 1) / 2))
    found = law.kernel().evaluate(2, law({eta0: 5, lam: 0.5}, n=0.2).values())
    assert found == pytest.approx((5 * 2**-0.4, -0.4), rel=1e-14)


def test_a_parameter_is_a_number_a_formula_a_function_or_a_field():
    law = rf.Law(viscosity="a + b + c + d + y")
    fluid = law(
        a="2*k", k=1.5, b=rf.x * sp.Symbol("a"), c=lambda at: at[:, 1], d=rf.Field("T"), e=0
    )
    values = fluid.values(np.array([[1.0, 2], [3, 4]]), {"T": np.array([7.0, 8])}.get)
    found = {name: np.asarray(value).tolist() for name, value in values.items()}
    assert found == {"a": 3, "b": [3, 9], "c": [2, 4], "d": [7, 8], "y": [2, 4]}
    assert fluid.unused() == ["e"]


@pytest.mark.parametrize(
    ("mu", "message"),
    [
        ("1 - x", "'mu' is -2, but must be at least 0"),
        ("1/(x - 3)", r"not a finite real number at \(3, 4\)"),
        (lambda points: points, "one value at each of 2 points"),
        (rf.Field("T"), "needs a mesh"),
    ],
)
def test_a_varying_parameter_is_checked_at_its_points(mu, message):
    with pytest.raises(rf.InputError, match=message):
        rf.laws["newtonian"](mu=mu).values(np.array([[0.0, 2], [3, 4]]))


def test_laws_survive_json_and_pickle():
    table = rf.Law.from_table([1, 2], [3, 2])
    odd = rf.Law(stress=sp.Symbol("eta_{0}") * rf.D * sp.Max(rf.gdot, 0.1) ** sp.Rational(-1, 3))
    for law in (*rf.laws.values(), table, odd, rf.Law.friction("b*speed")):
        assert rf.Law.from_stored(json.loads(json.dumps(law.stored(), allow_nan=False))) == law
        assert pickle.loads(pickle.dumps(law)) == law
    with pytest.raises(rf.InputError, match="version"):
        rf.Law.from_stored(table.stored() | {"version": 99})


def test_a_table_passes_through_its_points_and_its_stress_always_rises():
    random = np.random.default_rng(4)
    rates = np.cumprod(random.uniform(1.01, 9, 30))
    stresses = np.cumprod(1 + 10 ** random.uniform(-5, 1, 30))
    kernel = rf.Law.from_table(rates[::-1], stresses=stresses[::-1]).kernel()
    np.testing.assert_allclose(kernel.evaluate(rates, {})[0] * rates, stresses, rtol=1e-13)
    between = np.geomspace(1e-9, 1e9 * rates[-1], 20_000)
    viscosity, slope = kernel.evaluate(between, {})
    assert (np.diff(viscosity * between) > 0).all() and (slope > -1).all()
    above, below = (kernel.evaluate(between * np.exp(s), {})[0] for s in (1e-7, -1e-7))
    np.testing.assert_allclose(slope, np.log(above / below) / 2e-7, atol=1e-5)


@pytest.mark.parametrize(
    ("rates", "viscosities", "message"),
    [
        ([1], [1], "2 to"),
        ([1, 2], [1, 2, 3], "2 rates but 3"),
        ([1, 1], [1, 2], "rate 1 twice"),
        ([0, 1], [1, 2], "positive"),
        ([1, 2], [4, 1], "does not rise between the rates 1 and 2"),
    ],
)
def test_a_bad_table_is_refused(rates, viscosities, message):
    with pytest.raises(rf.InputError, match=message):
        rf.Law.from_table(rates, viscosities)


def test_laws_are_found_by_name_and_in_files(tmp_path, capsys):
    (tmp_path / "laws.py").write_text(
        "import rheoforge as rf\nprint('hello')\nmine = rf.Law(viscosity='K*gdot^n')\n"
        "melt = mine(K='k*x', k=2, n=0.5)\nnumber = 3\n"
    )
    (tmp_path / "broken.py").write_text("\n1/0\n")
    assert find_law("Carreau_Yasuda") is rf.laws["carreau-yasuda"]
    assert find_law("laws.py:mine", tmp_path).parameters == ("K", "n")
    melt = find_law("laws.py:melt", tmp_path)
    assert melt(n=1).values(np.array([[3.0, 0]])) == {"K": 6, "n": 1}
    assert json.loads(json.dumps(melt.stored()))["defaults"] == {"n": 0.5}
    assert not capsys.readouterr().out
    for text, message in {
        "careau": "did you mean 'carreau'",
        "laws.py": "file.py:name",
        "laws.py:mien": "did you mean 'mine'",
        "laws.py:number": "must be an rf.Law",
        "absent.py:mine": "no such file",
        "broken.py:mine": "line 2: ZeroDivisionError",
    }.items():
        with pytest.raises(rf.InputError, match=message):
            find_law(text, tmp_path)


def test_face_inputs_are_data_that_a_law_keeps(tmp_path):
    law = rf.laws["p-stokes"]
    assert [name for name in rf.laws if rf.laws[name].face_inputs] == ["p-stokes"]
    with pytest.raises(TypeError):
        law.face_inputs["delta"] = 1.0
    (tmp_path / "mine.py").write_text(
        "import rheoforge as rf\nlaw = rf.laws['p-stokes']\nfluid = law(mu=1, r=1.5)\n"
    )
    copies = [rf.Law.from_stored(law.stored()), pickle.loads(pickle.dumps(law))]
    assert set(copies) == {law}
    for kept in (law, *copies, *(find_law(f"mine.py:{n}", tmp_path) for n in ("law", "fluid"))):
        assert kept.face_inputs == {"delta": 0.0}

    twin = rf.Law(viscosity=law.formula, name=law.name, defaults=law.defaults, ranges=law.ranges)
    assert twin != law
    assert twin.face_inputs == rf.Law.from_stored(twin.stored()).face_inputs == {}


def test_a_law_stored_without_face_inputs_keeps_its_behaviour():
    old = {
        key: value for key, value in rf.laws["p-stokes"].stored().items() if key != "face_inputs"
    }
    assert rf.Law.from_stored(old) == rf.laws["p-stokes"]
    assert rf.Law.from_stored(old | {"name": "mine"}).face_inputs == {}
    plain = {"content": "mu", "defaults": {}, "ranges": {}}
    assert rf.Law.from_stored(old | plain).face_inputs == {}
