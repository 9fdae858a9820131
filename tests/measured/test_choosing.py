"""Which rows and columns of a file make a curve."""

from pathlib import Path

import numpy as np
import pytest

from rheoforge.errors import InputError
from rheoforge.measured.reading import list_curves, read_curve

FAULTS = Path(__file__).parents[1] / "data/faults/curves"
RATES = np.logspace(-1, 3, 9)


def power_law(curve):
    n, log_k = np.polyfit(np.log(curve.rate), np.log(curve.stress), 1)
    return pytest.approx((np.exp(log_k), n), rel=1e-4)


def sweep(label, k=10, rates=RATES):
    labels = np.broadcast_to(label, len(rates))
    return [(a, rate, k * rate**0.5) for a, rate in zip(labels, rates, strict=True)]


@pytest.fixture
def save(tmp_path):
    def save(header, rows):
        lines = [header, *(";".join(map(str, row)) for row in rows)]
        (tmp_path / "curve.csv").write_text("\n".join(lines), encoding="utf-8")
        return tmp_path / "curve.csv"

    return save


@pytest.mark.parametrize(
    ("name", "options", "law"),
    [
        ("steps_in_a_column.csv", {}, (10, 0.5)),
        ("steps_in_a_column.csv", {"curve": "down"}, (10, 0.5)),
        ("temperatures3.csv", {"curve": 1}, (20, 0.5)),
        ("temperatures3.csv", {"curve": 200}, (10, 0.5)),
        ("temperatures3.csv", {"curve": "220 °C"}, (5, 0.5)),
        ("calibration_first.csv", {"curve": "sample"}, (10, 0.5)),
        ("trios_steps.txt", {}, (10, 0.5)),
        ("strain_column2.csv", {}, (10, 0.5)),
        ("capillary_both.csv", {}, (10000, 0.3)),
        ("unit_kp.csv", {}, (10000, 0.5)),
        ("unit_factor.csv", {"columns": "rate,viscosity[10^-3 Pa s]"}, (10, 0.5)),
        ("unit_then_words.csv", {}, (0.02, 1 - np.log10(2))),
    ],
)
def test_files_that_mislead(name, options, law):
    curve = read_curve(FAULTS / name, **options)
    assert power_law(curve) == law
    assert not curve.warnings


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("temperatures3.csv", r"(?s)3 flow curves.*180 °C.*200 °C.*220 °C"),
        ("calibration_first.csv", r"(?s)2 flow curves.*Calibration.*Sample"),
        ("unit_factor.csv", r"the factor 'x 10\^3'"),
        ("export.xml", "is XML.*export the table"),
        ("capillary_raw.csv", r"(?s)3 flow curves.*190 °C.*210 °C.*230 °C"),
    ],
)
def test_files_that_are_refused(name, cause):
    with pytest.raises(InputError, match=cause):
        read_curve(FAULTS / name)


def test_tables_that_are_passed_over_are_named():
    listing, passed_over = list_curves(FAULTS / "trios_steps.txt")
    assert listing.split(" (")[0].strip() == "1  Flow ramp - 2" and "\n" not in listing
    assert passed_over == "passed over 'Frequency sweep - 1' (oscillatory)"
    steps = FAULTS / "steps_in_a_column.csv"
    assert "passed over 'Pre-shear' (mostly one shear rate)" in read_curve(steps).notes
    assert len(read_curve(steps, curve="pre-shear").rate) == 40


def test_reading_only_a_calibration_warns(save):
    rows = [*sweep(1), ["Sample"], ["t", "Speed", "Torque"], *sweep(1)]
    (warning,) = read_curve(save("Calibration\nt;rate;stress", rows)).warnings
    assert "read 'Calibration' and passed over 'Sample'" in warning


@pytest.mark.parametrize(
    ("heading", "first", "second"),
    [
        ("Segment", 1, 2),
        ("Step No.", 1, 2),
        ("Sample", "A", "B"),
        ("Remark", "ramp up", "ramp down"),
        ("Interval", ["a", *[""] * 8], ["b", *[""] * 8]),
        ("Die length [mm]", 10, 20),
        ("T (K)", 300, 320),
        ("T", 20, 21),
        ("Temp.", "20 °C", "40 °C"),
        ("Température", 20 + 0.1 * np.cos(range(9)), np.linspace(38, 40, 9)),
    ],
)
@pytest.mark.parametrize("interleaved", [False, True])
def test_a_column_tells_tests_apart(save, heading, first, second, interleaved):
    rows = sweep(first, 20) + sweep(second)
    if interleaved and heading != "Interval":
        rows.sort(key=lambda row: row[1])
    path = save(f"{heading};rate;stress", rows)
    assert power_law(read_curve(path, 1)) == (20, 0.5)
    assert power_law(read_curve(path, 2)) == (10, 0.5)


@pytest.mark.parametrize(
    ("heading", "values"),
    [
        ("Temperature", np.linspace(24, 27, 18)),
        ("Temperature", np.repeat([24, 25, 26], 6)),
        ("Temperature", np.repeat([25, 26], 9)),
        ("Temperature", [25] * 17 + [29]),
        *(
            ("Temperature", np.random.default_rng(s).normal(25, 0.7, 18).round(s % 2))
            for s in range(6)
        ),
        ("Temps", np.repeat([10, 20], 9)),
        ("Step time", np.repeat([10, 20], 9)),
        ("Step", range(18)),
        ("Status", ["ok"] * 9 + ["M-"] * 9),
    ],
)
def test_a_drift_or_a_counter_is_one_test(save, heading, values):
    rows = sweep(values, rates=np.concatenate([RATES, RATES[::-1]]))
    curve = read_curve(save(f"{heading};rate;stress", rows))
    assert len(curve.rate) == 18 and not curve.warnings


def test_steps_that_each_hold_one_rate_are_one_test(save):
    rows = sweep(np.repeat(range(9), 4), rates=np.repeat(RATES, 4))
    assert len(read_curve(save("Step;rate;stress", rows)).rate) == 36


def test_a_wide_drift_warns(save):
    (warning,) = read_curve(save("T [°C];rate;stress", sweep(np.linspace(20, 60, 9)))).warnings
    assert "runs from 20 to 60" in warning


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("γ;Shear rate;Stress", lambda r, s: (7 * r, r, s)),
        ("Shear rate;D [mm];Stress", lambda r, s: (r, 2, s)),
        ("Shear rate;Rate (rpm);Stress", lambda r, s: (r, 7 * r, s)),
        ("γ [%];Stress;Viscosity", lambda r, s: (7 * r, s, s / r)),
        ("Shear rate;tau [s];Stress", lambda r, s: (r, 2, s)),
        ("Shear rate;Set shear rate;Stress", lambda r, s: (r, 2 * r, s)),
        ("True shear rate;App. shear rate;Stress", lambda r, s: (r, r / 2, s)),
        (
            "Apparent shear rate;Apparent stress;Corrected shear rate;Corrected stress",
            lambda r, s: (r / 2, 2 * s, r, s),
        ),
        (
            "Apparent shear rate;Apparent viscosity;Shear rate;Stress",
            lambda r, s: (r / 2, 2 * s / r, r, s),
        ),
        (
            "Apparent shear rate;Apparent viscosity;Shear rate;Viscosity",
            lambda r, s: (r / 2, 2 * s / r, r, s / r),
        ),
    ],
)
def test_the_best_of_rival_columns(save, header, row):
    curve = read_curve(save(header, [row(rate, 10 * rate**0.5) for rate in RATES]))
    assert power_law(curve) == (10, 0.5)
    assert not curve.warnings


def test_a_curve_does_not_borrow_its_neighbours_rates(save):
    path = save("rate;stress;rate (rpm);stress", [(r, s, 7 * r, s) for _, r, s in sweep(1)])
    with pytest.raises(InputError, match="'rpm' is not a known unit"):
        read_curve(path, 2)


def test_capillary_data_without_corrections_warn(save):
    (warning,) = read_curve(save("No;Apparent shear rate;Stress", sweep(1))).warnings
    assert "apparent shear rate" in warning and "Rabinowitsch" in warning
    raw = read_curve(FAULTS / "capillary_raw.csv", 1, "rate=4,stress=5")
    assert any("is a pressure" in warning for warning in raw.warnings)


def test_what_stands_in_place_of_a_unit_is_named(save):
    curve = read_curve(save("No;rate;stress (Blend)", sweep(1)))
    assert "'Blend' is no unit of stress" in curve.warnings[0]
    with pytest.raises(InputError, match="'log10 viscosity' holds logarithms"):
        read_curve(save("No;rate;log10 viscosity", sweep(1)))
