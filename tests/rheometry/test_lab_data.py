"""Fits to several temperatures and to raw capillary tables, made from known laws."""

import json
import tomllib
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import rheoforge as rf
from rheoforge.case import read_fluid
from rheoforge.cli import main
from rheoforge.measured.reading import read_curve, read_isotherms

FAULTS = Path(__file__).parents[1] / "data/faults/curves"
MELT = {"n": 0.2751, "tau_star": 24200, "D1": 4.66e12, "T_ref": 263.15, "A1": 26.12, "A2": 51.6}
HELD = {"T_ref": "-10 degC", "A2": 51.6}
RATES = np.geomspace(2, 5000, 10)


def viscosity(rate, T=483.15, **given):
    n, tau_star, D1, T_ref, A1, A2 = ((MELT | given)[name] for name in MELT)
    plateau = D1 * np.exp(-A1 * (T - T_ref) / (A2 + T - T_ref))
    return plateau / (1 + (plateau * rate / tau_star) ** (1 - n))


@cache
def wall_stress(apparent_rate):
    """Return the melt's stress at a pipe's wall, by quadrature across the pipe."""

    def stress(rate):
        return rate * viscosity(rate)

    def excess(wall):  # of 4 Q / (pi R^3), integrated by parts
        inner = quad(lambda s: (stress(s * wall) / stress(wall)) ** 3, 0, 1)[0]
        return 4 / 3 * wall * (1 - inner) - apparent_rate

    return stress(brentq(excess, apparent_rate / 2, 3 * apparent_rate))


def readings(ratios=(10, 20, 30), rates=RATES):
    """Return rows of L/D, apparent rate and pressure in bar, with an entrance loss."""
    return [
        (ratio, rate, (4 * ratio + 3 * rate**0.2) * wall_stress(rate) / 1e5)
        for ratio in ratios
        for rate in rates
    ]


@pytest.fixture
def save(tmp_path):
    def save(*rows):
        lines = (row if isinstance(row, str) else ";".join(map(str, row)) for row in rows)
        (tmp_path / "lab.csv").write_text("\n".join(lines), encoding="utf-8")
        return tmp_path / "lab.csv"

    return save


def error_of(curve):
    return np.abs(curve.viscosity / viscosity(curve.rate) - 1).max()


def test_a_melt_is_recovered_at_every_temperature(tmp_path, capsys):
    settings = ["--set", "T_ref=-10 degC", "--set", "A2=51.6", "-o", str(tmp_path / "fit.svg")]
    assert main(["fit", str(FAULTS / "capillary_raw.csv"), "cross-wlf", "--json", *settings]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["temperatures"] == [463.15, 483.15, 503.15] and not summary["warnings"]
    fitted = tomllib.loads(summary["fluid_block"])["fluid"]["parameters"]
    assert fitted.pop("T") == 483.15
    rate = np.geomspace(*summary["fitted_range"], 50)
    for T in summary["temperatures"]:
        assert viscosity(rate, T, **fitted) == pytest.approx(viscosity(rate, T), rel=0.03)
    assert all(f"{T} K" in (tmp_path / "fit.svg").read_text() for T in summary["temperatures"])


def layouts():
    degrees = (190, 210, 230)
    rows = [(c, rate, viscosity(rate, c + 273.15)) for c in degrees for rate in RATES]
    yield ["T (°F);rate;viscosity", *((1.8 * c + 32, *rest) for c, *rest in rows)]
    yield ["Temp_K;rate;viscosity", *((c + 273.15, *rest) for c, *rest in rows)]
    yield ["Temperature;rate;viscosity", *((f"{c} °C", *rest) for c, *rest in rows)]
    yield [
        line
        for c in degrees
        for line in (f"PP at {c} °C", "rate;viscosity", *(row[1:] for row in rows if row[0] == c))
    ]
    yield [
        "rate;" + ";".join(f"viscosity at {c}°C [Pa s]" for c in degrees),
        *((rate, *viscosity(rate, np.add(degrees, 273.15))) for rate in RATES),
    ]


@pytest.mark.parametrize("lines", list(layouts()))
def test_temperatures_become_kelvin(save, lines):
    curve = read_isotherms(save(*lines))
    assert len(curve.rate) == 30 and not curve.warnings
    assert curve.viscosity == pytest.approx(viscosity(curve.rate, curve.temperature))


def test_a_temperature_without_a_unit(save):
    def read(*degrees):
        rows = ((c, rate, 1) for c in degrees for rate in RATES)
        return read_isotherms(save("Temperature;rate;viscosity", *rows))

    assert read(20, 40).temperature.max() == 313.15 and "read as °C" in read(20, 40).warnings[0]
    with pytest.raises(rf.InputError, match="250 may be in °C or in K"):
        read(250, 270)


def test_a_law_without_a_temperature_takes_one_curve():
    with pytest.raises(rf.InputError, match="3 flow curves; pick one"):
        rf.fit(FAULTS / "three_temperatures.csv", "power-law")


def test_each_point_of_a_dict_has_its_own_temperature():
    rate, T = np.tile(RATES, 4), np.linspace(450, 520, 40)
    data = {"rate": rate, "viscosity": viscosity(rate, T), "temperature": T}
    fitted = rf.fit(data, "cross-wlf", fixed=HELD).parameters
    assert {name: fitted[name] for name in MELT} == pytest.approx(MELT, rel=1e-6)


def raw_layouts():
    rows, volume = readings(), np.pi * 2.0**3 / 32  # mm^3/s for each 1/s, in a die of 2 mm
    yield ["L/D;Apparent shear rate [1/s];Pressure [bar]", *rows]
    yield [
        "L;D;Q;ΔP",
        "mm;mm;cm³/min;MPa",
        *((2 * ratio, 2, 0.06 * volume * rate, p / 10) for ratio, rate, p in rows),
    ]
    yield [
        "Melt density: 0.75 g/cm3",
        "Die radius [mm];Die length [mm];Throughput [g/min];Pressure drop [bar]",
        *((1, 2 * ratio, 0.045 * volume * rate, p) for ratio, rate, p in rows),
    ]
    speeds = [(ratio, volume * rate / (np.pi * 7.5**2), p) for ratio, rate, p in rows]
    yield ["Barrel diameter [mm];15"] + [
        line
        for ratio in (10, 20, 30)
        for line in (
            f"Die: L = {2 * ratio} mm, D = 2 mm",
            "Piston speed (mm/s);Pressure (bar)",
            *(row[1:] for row in speeds if row[0] == ratio),
        )
    ]
    yield [
        "Shear rate [1/s];" + ";".join(f"P L/D={ratio} [bar]" for ratio in (10, 20, 30)),
        *((rate, *(p for _, own, p in rows if own == rate)) for rate in RATES),
    ]
    yield [
        "L/D;Apparent shear rate [1/s];Pressure [bar];Apparent shear stress [bar]",
        *((*row, row[2] / 4 / row[0]) for row in rows),
    ]


@pytest.mark.parametrize("lines", list(raw_layouts()))
def test_raw_capillary_tables_give_the_true_curve(save, lines):
    curve = read_curve(save(*lines))
    assert len(curve.rate) == 10 and error_of(curve) < 0.005 and not curve.warnings
    assert "Bagley" in curve.notes[-2] and "Rabinowitsch" in curve.notes[-1]


def test_what_cannot_be_corrected_is_said(save):
    def read(rows, header="L/D;Apparent shear rate [1/s];Pressure [bar]"):
        return read_curve(save(header, *rows))

    assert "Bagley's correction cannot be made" in read(readings([20])).warnings[0]
    orifice = read(readings([0, 16]))
    assert "orifice" in orifice.warnings[0] and error_of(orifice) < 0.005
    staggered = read(readings([10], 1.4 * RATES) + readings([30]))
    assert "interpolated" in staggered.warnings[0] and error_of(staggered) < 0.005
    assert "left out the apparent rates 2," in staggered.warnings[1]
    for share, count in ((1, 0), (0.8, 1)):
        rows = [(d, *row[:2], row[2] * s) for d, s in ((1, share), (2, 1)) for row in readings()]
        warnings = read(rows, "D [mm];L/D;rate [1/s];p [bar]").warnings
        assert len(warnings) == count and all("20 % less pressure" in own for own in warnings)
    rows = readings()
    rows[12] = ("n/a", *rows[12][1:])
    assert "left out 1 rows" in read(rows).warnings[0] and error_of(read(rows)) < 0.005
    apparent = read(
        [(*row, 1) for row in readings([20])], "Die length [mm];rate;Apparent stress;p [bar]"
    )
    assert len(apparent.rate) == 10 and "nothing is corrected" in apparent.warnings[-1]
    for header, ratios, cause in (
        ("L/D;rate [1/s];p [bar]", [0.2], "only die is an orifice"),
        ("No;rate [1/s];p [bar]", [1], "no die length"),
        ("L/D;Q [cm3/s];p [bar]", [10], "no die diameter"),
        ("L/D;Q;p [bar]", [10], "throughput has no unit"),
    ):
        with pytest.raises(rf.InputError, match=cause):
            read(readings(ratios), header)


def test_a_tabulated_law_is_corrected_too(save, tmp_path):
    save("L/D;Apparent shear rate [1/s];Pressure [bar]", *readings())
    (tmp_path / "case.toml").write_text('[fluid]\ntable = "lab.csv"')
    table = read_fluid(tmp_path / "case.toml").law.table
    rate = np.array(table.rates)
    assert table.stresses == pytest.approx(rate * viscosity(rate), rel=0.005)
