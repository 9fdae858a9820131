"""Values with units, against the units' definitions."""

import math
import pickle

import numpy as np
import pytest

import rheoforge as rf
from rheoforge.formula.quantity import Quantity
from rheoforge.formula.units import from_si, registry
from rheoforge.formula.vectors import Vector

YEAR = 365.25 * 86400


@pytest.mark.parametrize(
    ("text", "si"),
    {
        **{"12 MPa": 12e6, "150 bar": 1.5e7, "-2.5kPa": -2500, "1 N/mm²": 1e6, "3 cp": 3e-3},
        **dict.fromkeys(("5e3 Pa.s", "5e3 Pa s", "5e3 Pa*s", "5 kPa-s", "5e6 mPas"), 5e3),
        **{"3 mPa·s": 3e-3, "200 Pa*s^0.35": 200, "2 kPa s^n": 2e3, "2 Pa.min**(1/2)": 240**0.5},
        **dict.fromkeys(("210 degC", "210 °C", "210ºC", "210 C", "210 ℃", "410 °F"), 483.15),
        **{"210 deg C": 483.15, "483 K": 483, "0.02 1/°C": 0.02, "9 1/degF": 16.2},
        **{"60 rpm": 2 * math.pi, "1 rev/s": 2 * math.pi, "180°": math.pi, "10 %": 0.1},
        **{"100 m/yr": 100 / YEAR, "5 cm/a": 0.05 / YEAR, "2 Myr": 2e6 * YEAR, "5 µm": 5e-6},
        **{"1 mL/min": 1e-6 / 60, "5 cm^3/s": 5e-6, "5 cm3/s": 5e-6, "5 cm³ s⁻¹": 5e-6},
        **{"6 1/min": 0.1, "6 min-1": 0.1, "1/8 in": 0.003175, "2 mil": 50.8e-6, "2 Nm": 2},
        **{"50 kJ/mol": 5e4, "8.3 J/(mol K)": 8.3, "8.3 J/mol/K": 8.3, "8.3 J/mol K": 8.3},
        **{"75 MPa^-3 yr^-1": 75e-18 / YEAR, "1 psi": 0.45359237 * 9.80665 / 0.0254**2},
    }.items(),
)
def test_a_value_as_people_type_it_becomes_si(text, si):
    assert Quantity(text, "value").value == pytest.approx(si, rel=1e-13, abs=0)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("3 Pascl s", "is not a known unit"),
        *((text, r"write each product with \*") for text in ("2 mu", "2 pi", "2 R", "4y", "2 A")),
        ("1 m^9^9^9", "not a known unit"),
        ("1 km^999", "too high a power"),
        ("1 m^(9^9^9)", "too large"),
        ("1 __import__('os')", "unexpected"),
        ("1 lb/ft h", "brackets"),
        ("1 MPa^-n", "power as a number"),
        ("1 ms-1", "metres or milliseconds"),
        ("-300 degC", "absolute zero"),
    ],
)
def test_a_doubtful_unit_is_refused(text, cause):
    with pytest.raises(rf.InputError, match=f"^value: .*{cause}"):
        Quantity(text, "value")


def test_a_formula_stays_one():
    assert Quantity("5/s", "value").uniform({"s": Quantity(2, "s")}) == 2.5
    assert Quantity("5 *mm", "value").uniform({"mm": Quantity(2, "mm")}) == 10
    assert Quantity("2e-1/m*1e1/2", "value").uniform({"m": Quantity(2, "m")}) == 0.5
    assert Quantity("11/s", "value").uniform({"s": Quantity(2, "s")}) == 5.5
    with pytest.raises(rf.InputError, match=r"unknown name 's'.*write \"5 1/s\""):
        Quantity("5/s", "value").uniform({})


def test_degrees_are_refused_for_what_may_be_a_difference():
    law = rf.laws["cross-wlf"]
    fluid = law(n=0.3, tau_star="24 kPa", D1=1e12, A1=26, T="210 degC", T_ref="-10 degC")
    copy = pickle.loads(pickle.dumps(fluid.replace(A2="51.6 K")))
    assert [copy.values()[name] for name in ("T", "T_ref", "A2")] == [483.15, 263.15, 51.6]
    for degrees in ("51.6 degC", registry().Quantity(51.6, "degC")):
        with pytest.raises(rf.InputError, match=r"'A2'.*difference"):
            fluid.replace(A2=degrees)


def test_pint_quantities():
    unit, points = registry().Quantity, np.array([[1.0, 2.0]])
    assert Quantity(unit(3, "cP"), "mu").value == 3e-3
    assert Quantity.of_parameter(unit(210, "degC"), "parameter 'T'").value == 483.15
    cells = Quantity.of_parameter(unit([1, 2], "cP"), "parameter 'mu'").value
    assert cells.values == pytest.approx([1e-3, 2e-3])
    for value in (unit([1, 2], "mm/s"), [unit(1, "mm/s"), "2 mm/s"], lambda p: unit(p, "mm/s")):
        found = Vector(value, 2, "top.velocity").at(points, {}, None)
        assert found == pytest.approx(1e-3 * points)
    with pytest.raises(rf.InputError, match="expected a velocity"):
        Vector(unit([1, 2], "mm"), 2, "top.velocity")


def test_from_si():
    assert from_si(np.array([1e5, 3e5]), "bar") == pytest.approx([1, 3])
    assert from_si(483.15, "°F") == pytest.approx(410)
