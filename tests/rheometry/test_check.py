import json
import math
from pathlib import Path

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.cli import main


def paper_constants(mu, a, r):
    """The Hölder and monotonicity constants of the paper's Carreau-Yasuda example."""
    above, below = max(1 / a - 1 / r, 0), max(1 / r - 1 / a, 0)
    mild = mu * (r - 1) * 2 ** (above * (r - 2))
    harsh = mu / (r - 1) * 2 ** ((-below - 1) * (r - 2))
    return harsh * 2 ** (1 / r) if r < 2 else mild, mild if r <= 2 else harsh / 2


def assert_assumption_holds(report, viscosity_of_norm, scale, pairs=100_000):
    """Both inequalities, on pairs of every size: unrelated, close, and nearly opposite."""
    random = np.random.default_rng(1)
    # Mandel vectors, whose dot product is that of the symmetric tensors.
    first, step = random.normal(size=(2, pairs, 6))
    size = scale * 10 ** random.uniform(-4, 4, (pairs, 1))
    step *= 10 ** random.uniform(-4, 1, (pairs, 1))
    second = size * (first * random.choice([1, -1, 0.5, 0], (pairs, 1)) + step)
    first = size * first
    norms = np.linalg.norm([first, second], axis=2)
    factors = 2 * viscosity_of_norm(norms)[..., None]
    change, gap = factors[0] * first - factors[1] * second, first - second
    distance, r = np.linalg.norm(gap, axis=1), report["exponent"]
    singular, frame = min(r, 2), report["sigma_de"] ** r + (norms**r).sum(axis=0)
    round_off = 1 + 1e-9  # a Newtonian fluid meets both with equality
    most = report["sigma_hc"] * frame ** ((r - singular) / r) * distance ** (singular - 1)
    assert np.all(np.linalg.norm(change, axis=1) <= most * round_off)
    work = (change * gap).sum(axis=1) * frame ** ((2 - singular) / r)
    assert np.all(work * round_off >= report["sigma_sm"] * distance ** (r + 2 - singular))


@pytest.mark.parametrize("r", [1.05, 1.25, 1.75, 2, 2.25, 2.75, 4])
@pytest.mark.parametrize(("mu", "delta", "a"), [(1, 0, 2), (2, 1, 2), (5e3, 1e-3, 0.5), (3, 40, 6)])
def test_p_stokes_constants(r, mu, delta, a):
    report = rf.check_law(rf.laws["p-stokes"](mu=mu, delta=delta, a=a, r=r))
    assert (report["monotone"], report["exponent"], report["within_theory"]) == (True, r, True)
    assert report["methods"]["exponent"] == "symbolic"
    assert report["sigma_de"] == pytest.approx(0 if r == 2 else delta)
    holder, monotone = paper_constants(mu, a, r)
    assert report["sigma_hc"] <= 2 * holder
    assert report["sigma_sm"] >= monotone / 2
    assert report["gamma"] == pytest.approx([report["sigma_sm"] / mu, report["sigma_hc"] / mu])
    assert_assumption_holds(
        report, lambda d: mu / 2 * (delta**a + d**a) ** ((r - 2) / a), delta or 1
    )


@pytest.mark.parametrize(
    ("law", "r", "viscosity"),
    [
        ("0.01 + (1 + gdot^2)^-0.4", 2, lambda g: 0.01 + (1 + g**2) ** -0.4),
        ("Min(5, gdot^-0.5)", 1.5, lambda g: np.minimum(5, g**-0.5)),
        (
            "shear_stress=3*tanh(9*gdot) + sqrt(gdot)",
            1.5,
            lambda g: 3 * np.tanh(9 * g) / g + g**-0.5,
        ),
        ("shear_rate=tau + tau^2", 1.5, lambda g: 2 / (1 + np.sqrt(1 + 4 * g))),
        ("shear_rate=8*tau^3", 4 / 3, lambda g: g ** (-2 / 3) / 2),
    ],
)
def test_constants_of_other_laws(law, r, viscosity):
    report = rf.check_law(law)
    assert report["exponent"] == pytest.approx(r)
    assert_assumption_holds(report, lambda norm: viscosity(math.sqrt(2) * norm), 1, 20_000)


@pytest.mark.parametrize(
    ("law", "monotone", "reason"),
    [
        ("1/(1 + gdot^2)", False, "falls at shear rates above 1"),
        ("Min(4, 2/gdot)", False, "constant at shear rates above 0.5"),
        ("1 - gdot/10", False, "negative or undefined at shear rates above 10"),
        ("1 + 0.3/gdot", True, "yield stress"),
        ("1 + gdot^-0.5", True, "gdot^0.5 near rest and as gdot^1 at high rates"),
        ("shear_stress=tanh(gdot)", True, "no positive power"),
        ("Piecewise((1, gdot < 2), (1.01, True))", True, "jumps at shear rate 2"),
        ("exp(p)*gdot^-0.5", True, "depends on the pressure"),
    ],
)
def test_a_law_outside_the_theory_is_told_why(law, monotone, reason):
    report = rf.check_law(law)
    assert (report["monotone"], report["within_theory"]) == (monotone, False)
    assert reason in " ".join(report["reasons"])


def test_what_is_known_without_values():
    report = rf.check_law("K*gdot^(n - 1)")
    assert (report["monotone"], report["exponent_formula"]) == (True, "1 + n")
    assert report["methods"] == {"monotone": "symbolic", "exponent": "symbolic"}
    assert rf.check_law("K*gdot^(n - 1)", {"n": 0.4})["exponent"] == 1.4
    cross = rf.check_law("eta0/(1 + (lam*gdot)^m)")
    assert (cross["monotone"], cross["monotone_if"]) == (None, ["m < 1"])
    assert rf.check_law("eta0/(1 + (lam*gdot)^m)", {"m": 1.4})["monotone"] is False


def test_a_fluid_that_varies_is_checked_for_all_values_or_at_a_point():
    fluid = rf.laws["p-stokes"](mu="1 + x", r=1.5)
    report = rf.check_law(fluid)
    assert (report["monotone"], report["exponent"], report["sigma_hc"]) == (True, 1.5, None)
    assert rf.check_law(fluid, {"x": 2})["mu"] == 3


def test_a_tensor_law_is_sampled_over_directions():
    report = rf.check_law("potential=trace(D*D)^0.7")
    assert (report["monotone"], report["exponent"]) == (True, pytest.approx(1.4))
    # Planar flows never feel the second term. In uniaxial flow at gdot = sqrt(3) e, the tangent
    # has the eigenvalue 2 - 0.3 e, which vanishes at gdot = 11.5.
    report = rf.check_law("stress=2*D + 0.3*D*D")
    assert report["monotone"] is False
    assert report["falling"][0][0] == pytest.approx(20 / math.sqrt(3), rel=0.5)
    assert rf.check_law("stress=2*D + 0.3*D*D/(1 + gdot)")["monotone"] is True


def test_a_table():
    report = rf.check_law(rf.Law.from_table([1, 10, 100], stresses=[1, 10, 10**1.5]))
    assert (report["monotone"], report["exponent"], report["within_theory"]) == (True, 1.5, True)


def write_case(folder, fluid):
    form = next(key for key in fluid if key != "parameters")
    values = ", ".join(f'"{name}" = {value}' for name, value in fluid["parameters"].items())
    path = folder / "case.toml"
    path.write_text(f'[fluid]\n{form} = "{fluid[form]}"\nparameters = {{ {values} }}\n', "utf-8")
    return str(path)


def test_a_case_s_regions_are_checked_by_name(tmp_path, capsys):
    case = tmp_path / "case.toml"
    case.write_text(
        '[fluid]\nlaw = "power-law"\nparameters = { K = 1, n = 0.5 }\n'
        'regions.core.parameters.n = 2\nregions.skin.viscosity = "exp(-gdot)"\n'
    )
    assert rf.check_law(f"{case}:Core")["exponent"] == pytest.approx(3)
    assert rf.check_law(f"{case}:skin")["monotone"] is False
    assert main(["law", "check", str(case)]) == 0
    assert "its regions are left out; name one as case.toml:REGION" in capsys.readouterr().err
    with pytest.raises(rf.InputError, match="did you mean 'core'"):
        rf.check_law(f"{case}:cor")


def test_the_corpus_of_falling_laws_is_flagged(tmp_path, capsys):
    entries = json.loads((Path(__file__).parents[1] / "data/bad_laws.json").read_text("utf-8"))
    flagged = [entry for entry in entries if entry["expect"] == "flagged"]
    assert flagged
    for entry in flagged:
        assert main(["law", "check", write_case(tmp_path, entry["fluid"]), "--json"]) == 0
        report = json.loads(capsys.readouterr().out)
        assert report["monotone"] is False
        assert report["falling"]


def test_each_way_to_name_a_law(tmp_path, capsys):
    script = tmp_path / "mine.py"
    script.write_text("import rheoforge as rf\nmelt = rf.laws['power-law'](K=2, n=0.9)\n")
    case = write_case(tmp_path, {"law": "power-law", "parameters": {"K": 2, "n": 0.9}})
    for law in ("power-law", "K*gdot^(n - 1)", f"{script}:melt", case):
        assert main(["law", "check", law, "--set", "n=1/4", "--set", "K=3"]) == 0
        text = capsys.readouterr().out
        assert "r = 1.25  (symbolic)" in text
        assert "sigma_hc" in text


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["check", "carreu"], "did you mean 'carreau'"),
        (["check", "power-law", "--set", "k=2"], "did you mean 'K'"),
        (["check", "power-law", "--set", "K"], "NAME=VALUE"),
        (["check", "power-law", "--set", "K=-2"], "must be at least 0"),
        (["check", "K*gdot^(n - 1)", "--set", "K=-2", "--set", "n=1"], "negative"),
        (["check", "missing.toml"], "missing.toml"),
        (["plot", "power-law", "--rates", "5", "1"], "the lower first"),
        (["plot", "power-law", "-o", "law.txt"], ".png"),
    ],
)
def test_bad_input(words, cause, capsys):
    assert main(["law", *words]) == 2
    assert cause in capsys.readouterr().err


def test_list_and_plot(tmp_path, capsys):
    assert main(["law", "list"]) == 0
    listing = capsys.readouterr().out
    assert all(law.formula in listing and law.source in listing for law in rf.laws.values())
    assert main(["law", "plot", "1/(1 + gdot^2)", "-o", str(tmp_path / "law.svg")]) == 0
    assert "the stress does not rise" in (tmp_path / "law.svg").read_text()
