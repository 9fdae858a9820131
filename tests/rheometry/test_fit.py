import json
import tomllib

import numpy as np
import pytest
from scipy import optimize, stats

import rheoforge as rf
from rheoforge.case import read_fluid
from rheoforge.cli import main

RATE = np.logspace(-2, 3, 26)
CARREAU = "eta0*(1 + (lam*gdot)^2)^((n - 1)/2)"
MELT = {"eta0": 5e3, "lam": 0.3, "n": 0.35}


def melt(rate=RATE):
    return 5e3 * (1 + (0.3 * rate) ** 2) ** -0.325


def noisy(values, seed, scatter=0.03):
    return values * np.exp(np.random.default_rng(seed).normal(0, scatter, len(values)))


def test_a_power_law_agrees_with_linear_regression():
    viscosity = noisy(20 * RATE**-0.6, 0)
    result = rf.fit({"rate": RATE, "viscosity": viscosity}, "power-law")
    line = stats.linregress(np.log(RATE), np.log(viscosity))
    reach = np.array([-1, 1]) * stats.t.ppf(0.975, len(RATE) - 2)
    assert result.parameters == pytest.approx({"K": np.exp(line.intercept), "n": line.slope + 1})
    assert result.uncertainties["n"] == pytest.approx(line.stderr)
    assert result.uncertainties["K"] == pytest.approx(
        np.exp(line.intercept) * line.intercept_stderr
    )
    half_widths = np.array(result.intervals["n"]) - result.parameters["n"]
    assert half_widths == pytest.approx(reach * line.stderr, rel=0.01)
    assert not result.warnings


@pytest.mark.slow
def test_intervals_cover_the_truth_for_95_percent_of_noisy_curves():
    law = rf.Law(viscosity=CARREAU, ranges=dict.fromkeys(MELT, (0, None)))
    covered = dict.fromkeys(MELT, 0)
    for seed in range(200):
        result = rf.fit({"rate": RATE, "viscosity": noisy(melt(), seed)}, law)
        for name, (low, high) in result.intervals.items():
            covered[name] += low <= MELT[name] <= high
    assert all(180 <= count <= 198 for count in covered.values()), covered


@pytest.mark.parametrize(
    ("law", "truth", "rate", "stress"),
    [
        (
            "carreau-yasuda",
            {"eta_inf": 0.0035, "eta0": 0.16, "lam": 8.2, "a": 0.64, "n": 0.21},
            RATE,
            RATE * (0.0035 + 0.1565 * (1 + (8.2 * RATE) ** 0.64) ** (-0.79 / 0.64)),
        ),
        ("carreau", {"eta_inf": 0, **MELT}, RATE, RATE * melt()),
        (
            "shear_stress=τ0 + K*gdot^n",
            {"τ0": 32, "K": 18.7, "n": 0.27},
            RATE,
            32 + 18.7 * RATE**0.27,
        ),
        ("K*gdot^m", {"K": 9, "m": -0.4}, RATE, 9 * RATE**0.6),
        (
            "shear_rate=tau/eta + 2*A*tau^n",
            {"eta": 1e14, "A": 2.4e-24, "n": 3},
            1e4 * RATE**0.5 / 1e14 + 4.8e-24 * (1e4 * RATE**0.5) ** 3,
            1e4 * RATE**0.5,
        ),
    ],
)
def test_exact_data_give_the_truth_with_no_starting_values(law, truth, rate, stress):
    result = rf.fit({"rate": rate, "stress": stress}, law)
    assert result.parameters == pytest.approx(truth, rel=1e-6, abs=0)


def test_fixed_parameters_and_rates():
    spoilt = np.where(RATE < 0.05, 0.1, 1) * melt()
    result = rf.fit(
        {"rate": RATE, "viscosity": spoilt}, CARREAU, fixed={"n": 0.35}, rates=(0.05, 1e9)
    )
    assert result.parameters == pytest.approx(MELT)
    assert result.summary()["fixed"] == ["n"]
    assert result.fluid.fitted_range == pytest.approx((RATE[4], 1e3))


def test_parameters_that_act_only_together():
    data = {"rate": RATE, "viscosity": noisy(20 * RATE**-0.6, 0)}
    law = rf.Law(viscosity="B*exp(E/T)*gdot^(n - 1)")
    result = rf.fit(data, law)
    assert "do not determine 'B', 'E', 'T'" in result.warnings[0]
    assert result.summary()["uncertainties"]["B"] is None
    known = rf.fit(data, law(B=1, E=900, T=450, n=1))
    assert known.summary()["fixed"] == ["E", "T"]
    assert known.parameters["B"] == pytest.approx(20 / np.exp(2), rel=0.02)


def test_a_parameter_on_the_end_of_its_range_has_an_upper_limit():
    stress = noisy(20 * RATE**0.4, 1) * np.where(RATE < 0.05, 0.9, 1)
    result = rf.fit({"rate": RATE, "stress": stress}, "shear_stress=τ0 + K*gdot^n")
    assert result.parameters["τ0"] == result.intervals["τ0"][0] == 0
    assert 0 < result.intervals["τ0"][1] < 0.2 * stress[0]


def test_a_default_stays_where_the_data_say_nothing():
    for seed in range(3):
        result = rf.fit({"rate": RATE, "viscosity": noisy(RATE**-0.6, seed, 0.02)}, "p-stokes")
        assert result.summary()["fixed"] == ["a"]
        assert result.parameters["mu"] == pytest.approx(2**0.7, rel=0.02)


def test_a_law_that_does_not_suit_the_data_is_warned_of():
    warnings = " ".join(rf.fit({"rate": RATE, "viscosity": melt()}, "power-law").warnings)
    assert "try another law" in warnings
    assert "in runs" in warnings


@pytest.mark.parametrize(
    ("data", "law", "cause"),
    [
        ({"rate": [1, 2], "stress": [1, 2]}, CARREAU, "too few"),
        ({"rate": [1, 1, 1], "stress": [1, 2, 3]}, "power-law", "too few"),
        ({"rate": [], "stress": []}, "newtonian", "too few"),
        ({"rate": [1, 2, 3], "stress": [1, 2]}, "power-law", "of one length"),
        ({"rate": [1, 2, 3], "stress": [1, -2, 3]}, "power-law", "index 1"),
        ([RATE, melt()], "power-law", "a dict of arrays"),
        ({"rate": RATE, "stress": RATE}, "mu*exp(p)", "--set p="),
    ],
)
def test_bad_input(data, law, cause):
    with pytest.raises(rf.InputError, match=cause):
        rf.fit(data, law)


@pytest.mark.parametrize("law", ["carreau", CARREAU.replace("lam", "λ")])
def test_the_output_is_a_case_file_and_a_plot(law, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savetxt("melt.csv", np.c_[RATE, melt()], delimiter=",", header="rate,viscosity")
    assert main(["fit", "melt.csv", law]) == 0
    (tmp_path / "case.toml").write_text(capsys.readouterr().out, "utf-8")
    fluid = read_fluid("case.toml")
    assert fluid.fitted_range == (0.01, 1000)
    assert fluid.law.kernel().evaluate(RATE, fluid.values())[0] == pytest.approx(melt())
    assert (tmp_path / "melt-fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("header", "row", "encoding"),
    [
        ("Melt at 190 °C\n\nShear rate\tViscosity\n[1/s]\t[mPa·s]", "{r}\t{mv}", "utf-16"),
        ("Shear rate;Viscosity\n1/s;cP", "{r};{mv}", "utf-8-sig"),
        ("Shear stress (Pa);Shear rate (1/s)", "{s};{r}", "cp1252"),
    ],
)
@pytest.mark.parametrize("mark", [".", ","])
def test_each_way_of_saving_gives_the_same_fit(header, row, encoding, mark, tmp_path, capsys):
    viscosity = noisy(melt(), 3)
    expected = rf.fit({"rate": RATE, "viscosity": viscosity}, "carreau-yasuda").parameters
    rows = [row.format(r=r, s=r * v, mv=1e3 * v) for r, v in zip(RATE, viscosity, strict=True)]
    path = tmp_path / "curve.csv"
    path.write_text(header + "\n" + "\n".join(rows[::-1]).replace(".", mark), encoding)
    assert main(["fit", str(path), "carreau-yasuda", "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["parameters"] == pytest.approx(expected, rel=1e-6)
    assert tomllib.loads(summary["fluid_block"])["fluid"]["law"] == "carreau-yasuda"


@pytest.mark.slow
def test_every_real_flow_curve_is_fitted_as_well_as_by_scipy(shared, capsys):
    from rheoforge.measured.reading import read_curve

    ranges = dict.fromkeys(("τ0", "K", "n"), (0, None))
    law, fitted = rf.Law(shear_stress="τ0 + K*gdot^n", ranges=ranges), 0
    for path in sorted((shared / "data/rheometer").iterdir()):
        columns = "rate,stress" if "Dinkgreve" in path.name else None
        assert main(["fit", str(path), *["--columns", columns] * bool(columns)]) == 0
        for number in range(1, len(capsys.readouterr().out.splitlines()) + 1):
            result = rf.fit(path, law, curve=number, columns=columns)
            curve = read_curve(path, number, columns)
            reference = optimize.least_squares(
                lambda v, c=curve: np.log((v[0] + v[1] * c.rate ** v[2]) / c.stress),
                [curve.stress.min(), np.median(curve.stress), 0.5],
                bounds=(0, np.inf),
            )
            assert result.scatter**2 * (len(curve.rate) - 3) <= 2 * reference.cost * 1.0001
            fitted += 1
    assert fitted == 16
