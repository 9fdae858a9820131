import subprocess
import sys

import pytest

from rheoforge.errors import InputError
from rheoforge.measured.columns import Column, kind_of
from rheoforge.measured.units import conversion_factor

POUND_FORCE, FOOT, YEAR = 0.45359237 * 9.80665, 0.3048, 365.25 * 86400


def unit_of(*heading):
    return Column(0, kind_of(heading[0]), heading).unit()


@pytest.mark.parametrize(
    ("target", "factor", "spellings"),
    [
        ("Pa s", 1, "Pa·s|Pas|PA.S|Pa-s|Pa*sec|N s/m2|Ns/m²|Nsm-2|N/m2 s|kg/ms|kg/(m s)|kgm-1s-1"),
        (
            "Pa s",
            1e-3,
            "mPas|mpa.s|m Pa s|cP|CPS|centipoise|mNs/m^2|10^-3 Pa s|10⁻³ Pa s|1e-3 Pa.s",
        ),
        ("Pa s", 0.1, "P|Poise|dyn s/cm2|dPa s|g/cm/s"),
        ("Pa s", 100, "kP|kilopoise"),
        ("Pa s", 1e3, "kPa s|KPa.s|10^3 Pa s|10³ Pa s|1000 Pa s"),
        ("Pa s", 1e6 * YEAR, "MPa a|MPa yr"),
        ("Pa s", 0.45359237 / FOOT, "lb/(ft s)"),
        ("Pa", 0.1, "dyn/cm2|D/cm²|dynes/cm^2|dyncm-2"),
        ("Pa", 1e6, "MPa|N/mm2|MN/m2|megapascals"),
        ("Pa", 1e8, "kbar"),
        ("Pa", 9.80665, "kgf/m2"),
        ("Pa", POUND_FORCE / FOOT**2, "psf|PSF|lb/ft2|lbf/ft^2"),
        ("Pa", POUND_FORCE / FOOT**2 / 100, "lb/100ft2|lbf/100 ft²|lbf/(100 ft2)"),
        ("1/s", 1, "s-1|s⁻¹|s^{-1}|s**-1|/s|1/SEC|per second|1_s|s_1|s–1"),
        ("1/s", 1 / 86400, "day-1|1/d|per day"),
        ("1/s", 1e-6 / YEAR, "1/Myr|Ma-1"),
        ("1/s", 1e-15, "10^-15 s^-1|10^-15/s"),
    ],
)
def test_spellings(target, factor, spellings):
    found = {text: conversion_factor(text, target) for text in spellings.split("|")}
    assert found == pytest.approx(dict.fromkeys(found, factor), rel=1e-13, abs=0)


@pytest.mark.parametrize(
    "text",
    [
        "rpm",
        "rad/s",
        "Hz",
        "%",
        "s",
        "Pa/s",
        "cSt",
        "°C",
        "degC",
        "PP",
        "103 Pa",
        "Pa s^n",
        "",
        "nan",
    ]
    + ["9^9^9^9 Pa", "Pa**9**9**9", "Pa^99999999", "10^999 Pa", "Pa " * 999, "sssssss " * 6]
    + ["__import__('os')", "1/0 Pa", "Pa½", "dimensionless", "dB"],
)
def test_what_is_no_unit_of_a_flow_curve(text):
    assert [conversion_factor(text, si) for si in ("Pa", "Pa s", "1/s")] == [None] * 3


@pytest.mark.parametrize(
    ("heading", "factor"),
    [
        (["Viscosity mPa.s (sample A)"], 1e-3),
        (["Viscosity cP sample A"], 1e-3),
        (["Viscosity (mPa s at 25 °C)"], 1e-3),
        (["Viscosity (mPa s, run 2)"], 1e-3),
        (["Viscosity at 10 bar (cP)"], 1e-3),
        (["Viscosity/mPa s"], 1e-3),
        (["viscosity_cP_up"], 1e-3),
        (["Viscosity PDMS 1000 mPa s"], 1e-3),
        (["Viscosity / 10^3 Pa s"], 1e3),
        (["Viscosity (P)", "mPa s"], 1e-3),
        (["Viscosity", "(kP)"], 100),
        (["Stress (10 bar) (kPa)"], 1e3),
        (["Stress in N/mm²"], 1e6),
        (["Shear rate A1 (1/min)"], 1 / 60),
        (["Shear rate min^(-1)"], 1 / 60),
        (["Stress kbar"], 1e8),
        (["Strain rate day-1"], 1 / 86400),
        (["Shear rate /min"], 1 / 60),
        (["Shear rate per min"], 1 / 60),
    ],
)
def test_a_unit_among_other_words(heading, factor):
    assert unit_of(*heading)[1] == pytest.approx(factor, rel=1e-13)


@pytest.mark.parametrize(
    "name",
    ["Viscosity (up)", "Viscosity PP", "Stress at 25 °C", "Stress at 10 bar", "Stress w/ slip"]
    + [
        "Viscosity (25 °C)",
        "Viscosity [-]",
        "Viscosity (LDPE)",
        "Viscosity sample-1",
        "Stress X1",
        "Stress (gel)",
        "Shear rate A1",
    ],
)
def test_a_remark_is_no_unit(name):
    assert unit_of(name) is None


@pytest.mark.parametrize(
    ("heading", "named"),
    [
        (["Viscosity x 10^3 (Pa s)"], "x 10^3"),
        (["Viscosity (Pa s) ×1000"], "×1000"),
        (["Viscosity", "x1e-3 Pa s"], "x1e-3"),
        (["Viscosity/1000 (Pa s)"], "/1000"),
        (["10^3 viscosity (Pa s)"], "10^3"),
        (["Viscosity (thousands of cP)"], "thousand"),
        (["Viscosity", "log(Pa s)"], "logarithms"),
        (["Viscosity cSt"], "cSt"),
        (["Viscosity (KU)"], "KU"),
        (["Viscosity [furlongs]"], "furlongs"),
        (["Viscosity (mPa)"], "mPa"),
        (["Viscosity (Pa s)", "cP"], "two units"),
        (["Stress (tsf)"], "tsf"),
        (["Stress (%)"], "%"),
        (["Stress (Pa s)"], "Pa s"),
        (["Stress (kPa / m)"], "kPa / m"),
        (["Stress kN/m"], "kN/m"),
        (["Shear rate rev/min"], "rev/min"),
        (["Shear rate (rad / s)"], "rad / s"),
    ],
)
def test_what_cannot_be_converted_is_refused_by_name(heading, named):
    with pytest.raises(InputError) as refusal:
        unit_of(*heading)
    assert named in str(refusal.value).partition("; state the unit")[0]


def test_a_file_in_si_does_not_import_pint(tmp_path):
    (tmp_path / "si.csv").write_text("Shear rate (1/s),Viscosity [Pa.s]\n1,2\n2,1\n")
    program = (
        "import sys; from rheoforge.measured.reading import read_curve;"
        "assert read_curve(sys.argv[1]).in_si and 'pint' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program, tmp_path / "si.csv"], check=True)
