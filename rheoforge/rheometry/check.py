"""Checks a law, before any solve, against the assumption under which the method is proved.

The shear stress must rise with the shear rate, and grow as gdot^(r - 1) at high rates for some r >
1. Each property is proved from the formula where possible, and otherwise found by sampling.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterable
from dataclasses import astuple
from typing import TypedDict, cast

import numpy as np

from rheoforge.formula.evaluation import COORDINATES
from rheoforge.law import Fluid, Law, curves
from rheoforge.law.curves import Range
from rheoforge.law.law import flow_inputs, has_memory
from rheoforge.law.shape import Shape, shape_of
from rheoforge.rheometry.assumption import assumption_constants
from rheoforge.rheometry.proofs import Proof, prove
from rheoforge.rheometry.subject import (
    LawSummary,
    NamedValues,
    Subject,
    find_subject,
    summarise_law,
)

_VERSION = 1
_DEGREES = (1, 2, 3, 4, 5)
_TRIALS = 40
_EVERY_RATE = (0.0, math.inf)
_NO_EXPONENT = "at high shear rates the stress grows as no positive power"


class LawReport(TypedDict):
    """The result of `check_law`, which is a plain dict. None means "not decided".

    Attributes:
        version: The version of this format.
        law: The law's name, form and formula.
        parameters: The value at which each input was checked.
        monotone: Whether the shear stress rises at every shear rate.
        monotone_if: Conditions on the unset parameters that are enough for it to rise.
        exponent: The r for which the stress grows as gdot^(r - 1) at high rates.
        exponent_formula: That r as a formula, where it depends on unset parameters.
        within_theory: Whether the law meets the assumption of the error estimates.
        mu: The factor with which the stress tends to mu |D|^(r - 2) D.
        sigma_de: The assumption's constant of degeneracy.
        sigma_hc: Its constant of Hölder continuity.
        sigma_sm: Its constant of strong monotonicity.
        gamma: The range of weights for which the "face" stabilisation is proved.
        predicted_orders: The orders of convergence of velocity and pressure, for each degree.
        falling: The ranges of shear rate in which the stress falls. None is an infinite end.
        reasons: Why the law lies outside the theory.
        methods: How each result was found, "symbolic" or "sampled".
        notes: What the check had to assume.
    """

    version: int
    law: LawSummary
    parameters: dict[str, float | None]
    monotone: bool | None
    monotone_if: list[str] | None
    exponent: float | None
    exponent_formula: str | None
    within_theory: bool | None
    mu: float | None
    sigma_de: float | None
    sigma_hc: float | None
    sigma_sm: float | None
    gamma: list[float] | None
    predicted_orders: list[dict[str, float]] | None
    falling: list[list[float | None]]
    reasons: list[str]
    methods: dict[str, str]
    notes: list[str]


def check_law(
    law: Fluid | Law | str | os.PathLike[str], values: NamedValues | None = None
) -> LawReport:
    """Check that a law's shear stress rises, and find which orders of convergence to expect.

    Args:
        law: A Law or a Fluid, or text: a catalogue name, a viscosity formula,
            "shear_stress=FORMULA", "file.py:name" or the path of a case file.
        values: Numbers for parameters, or for the position (x, y, z) and the pressure (p) at which
            to check. Their keys are names or SymPy symbols. Parameters may be left unset.

    Returns:
        The dict that `rheoforge law check --json` prints. Its main keys are "monotone",
        "exponent", "within_theory", "reasons" and "predicted_orders". An entry is None if it cannot
        be decided without more values.

    Raises:
        InputError: If the law cannot be found or read, or a value does not suit it.

    Example:
        >>> import rheoforge as rf
        >>> report = rf.check_law("power-law", {"K": 2.0, "n": 0.5})
        >>> report["monotone"], report["exponent"], report["within_theory"]
        (True, 1.5, True)
    """
    subject = find_subject(law, values)
    report = _undecided_report(subject)
    if has_memory(subject.law):
        return _check_memory(subject, report)
    proof = prove(subject)
    with np.errstate(all="ignore"):
        if subject.unknown:
            _check_family(subject, proof, report)
        else:
            _check_fluid(subject, proof, report)
    if "p" in subject.law.inputs:
        report["reasons"].append("the viscosity depends on the pressure")
        report["notes"].append(f"the law was checked at p = {subject.values['p']:g}")
    if subject.law.is_tensor:
        report["reasons"].append(
            "the theorem that gives the constants needs a stress parallel to the strain rate"
        )
        report["notes"].append("the exponent is that of planar shear and extension")
    if report["reasons"] or report["sigma_hc"]:
        report["within_theory"] = not report["reasons"]
    if report["exponent"] and report["monotone"] is not False:
        report["predicted_orders"] = [_orders(report["exponent"], degree) for degree in _DEGREES]
    return report


def _undecided_report(subject: Subject) -> LawReport:
    law, notes = subject.law, []
    own_viscosity = law.parameters and law.form == "viscosity" and not (law.name or law.state)
    if own_viscosity and law.parsed and not law.parsed.names & {"gdot", "edot"}:
        notes.append("the formula does not name the shear rate, gdot")
    undecided = "monotone monotone_if exponent exponent_formula within_theory"
    constants = "mu sigma_de sigma_hc sigma_sm gamma predicted_orders"
    report = {
        "version": _VERSION,
        "law": summarise_law(law),
        "parameters": {name: subject.values.get(name) for name in flow_inputs(law)},
        **dict.fromkeys(f"{undecided} {constants}".split()),
        "falling": [],
        "reasons": [],
        "methods": {},
        "notes": notes,
    }
    return cast(LawReport, report)


def _orders(r: float, degree: int) -> dict[str, float]:
    velocity, pressure = curves.predicted_orders(r, degree)
    return {"degree": degree, "velocity": round(velocity, 10), "pressure": round(pressure, 10)}


def _check_fluid(subject: Subject, proof: Proof, report: LawReport) -> None:
    """Fill in the report for a law that has a number for every input."""
    law, values = subject.law, subject.values
    fluid = subject.fluid(values)
    fluid.check()
    shape = shape_of(law, values)
    proved = proof.rises_if == () and not shape.falling
    report["monotone"] = proved or shape.rises
    report["methods"]["monotone"] = "symbolic" if proved or law.table else "sampled"
    report["falling"] = [[low, None if math.isinf(high) else high] for low, high in shape.falling]
    if not proved:
        report["reasons"] += _describe_faults(shape, law)

    if isinstance(proof.exponent, float):
        r = None if math.isnan(proof.exponent) else curves.tidy(proof.exponent, values)
    else:
        r = curves.growth_exponent(fluid, values)
    report["exponent"] = r
    report["methods"]["exponent"] = "sampled" if proof.exponent is None else "symbolic"
    if r is None:
        report["reasons"].append(_NO_EXPONENT)
    elif not report["reasons"] and not law.is_tensor:
        _add_constants(law, values, r, report)


def _check_memory(subject: Subject, report: LawReport) -> LawReport:
    """Fill in the report for a law with memory, from samples of its steady flows."""
    from rheoforge.law.survey import falling_shear, surveyed_rates, unsteady_flows

    law = subject.law
    values = subject.example_values() if subject.unknown else subject.values
    subject.fluid(values).check()
    rates = surveyed_rates(law, values)
    falling, unsteady = falling_shear(law, values, rates), unsteady_flows(law, values, rates)
    faults = [f"the steady shear stress falls {_describe_rates(found)}" for found in falling]
    faults += unsteady.pop("shear")
    if (curves.evaluate(law, values, rates).ratio <= 0).any():
        faults.append("the steady shear viscosity is not positive at every rate")
    kind = "conformation" if law.conformation else "state"
    report["within_theory"] = False
    report["reasons"].append(f"the law has a {kind}, which the flow carries")
    note = (
        f"steady shear and extension were sampled at rates from {rates[0]:.3g} to {rates[-1]:.3g}"
    )
    example = ", ".join(f"{name} = {values[name]:.4g}" for name in subject.unknown)
    report["notes"].append(note + f", with the trial values {example}" * bool(example))
    if subject.unknown:
        report["notes"] += faults
    else:
        report["reasons"] += faults
        # A search that failed shows no fault of the law.
        if not faults or not all(fault.startswith("no steady shear was found") for fault in faults):
            report["monotone"], report["methods"]["monotone"] = not faults, "sampled"
        report["falling"] = [[low, None if math.isinf(high) else high] for low, high in falling]
    report["notes"] += [sentence for said in unsteady.values() for sentence in said]
    if "p" in values:
        report["notes"].append(f"the law was checked at p = {values['p']:g}")
    return report


def _describe_faults(shape: Shape, law: Law) -> list[str]:
    """Return a sentence for each place where a sampled flow curve fails to rise."""
    falls = "the shear stress falls"
    if law.form == "shear_rate":
        falls = "the flow curve turns back, so that one rate has several stresses,"
    elif law.is_tensor:
        falls = "the stress falls along some change of the strain rate"
    level = "the shear stress jumps" if law.form == "shear_rate" else "the shear stress is constant"
    faults = [shape.several] if shape.several else []
    faults += [f"{falls} {_describe_rates(found)}" for found in shape.falling]
    faults += [f"{level} {_describe_rates(found)}" for found in shape.flat]
    for found in shape.unusable:
        place = "at some stresses" if law.form == "shear_rate" else _describe_rates(found)
        fault = "the viscosity is negative or undefined"
        if law.form == "relation":
            fault = "no positive stress satisfies the relation"
        faults.append(f"{fault} {place}")
    return faults + [f"the flow curve jumps at shear rate {rate:.4g}" for rate in shape.jumps]


def _describe_rates(rates: Range) -> str:
    low, high = (f"{rate:.4g}" for rate in rates)
    if high == "inf":
        return "at every shear rate" if low == "0" else f"at shear rates above {low}"
    if low == high:
        return f"at shear rate {low}"
    return f"at shear rates below {high}" if low == "0" else f"at shear rates from {low} to {high}"


def _add_constants(law: Law, values: curves.Values, r: float, report: LawReport) -> None:
    """Add the assumption's constants to the report, or the reason why there are none."""
    rest = curves.end_power(law, values, -1)
    if rest is None:
        report["reasons"].append("near rest the stress follows no power of the shear rate")
    elif rest < 1e-9:
        report["reasons"].append("the stress does not vanish at rest: the fluid has a yield stress")
    elif min(abs(rest - 1), abs(rest - (r - 1))) > 1e-6:
        report["reasons"].append(
            f"the stress grows as gdot^{rest:.6g} near rest and as gdot^{r - 1:.6g} at high rates; "
            "the theory needs one power for both, or a Newtonian plateau at rest"
        )
    elif found := assumption_constants(law, values, r, plateau=abs(rest - (r - 1)) > 1e-6):
        report["gamma"] = [
            float(f"{bound / found.mu:.9g}") for bound in (found.sigma_sm, found.sigma_hc)
        ]
        report["mu"], report["sigma_de"], report["sigma_hc"], report["sigma_sm"] = astuple(found)
        report["methods"]["constants"] = "sampled"
    else:
        report["reasons"].append("no power law bounds the slope of the flow curve on both sides")


def _check_family(subject: Subject, proof: Proof, report: LawReport) -> None:
    """Fill in the report for a law with inputs that are unset or vary in space."""
    missing = [name for name in subject.unknown if name not in subject.varying]
    if missing:
        report["notes"].append(f"no value is given for {_describe_ranges(subject, missing)}")
    if subject.varying:
        report["notes"].append(f"these vary in space: {_describe_ranges(subject, subject.varying)}")
    if proof.rises_if == ():
        report["monotone"], report["methods"]["monotone"] = True, "symbolic"
    else:
        if proof.rises_if:
            report["monotone_if"] = list(proof.rises_if)
            report["methods"]["monotone"] = "symbolic"
        _try_random_values(subject, report)
    if proof.exponent is not None:
        report["methods"]["exponent"] = "symbolic"
    if isinstance(proof.exponent, str):
        report["exponent_formula"] = proof.exponent
    elif proof.exponent is not None and math.isnan(proof.exponent):
        report["reasons"].append(_NO_EXPONENT)
    elif proof.exponent is not None:
        report["exponent"] = curves.tidy(proof.exponent, subject.values)


def _describe_ranges(subject: Subject, names: Iterable[str]) -> str:
    """List the ranges assumed for some inputs, as in "K > 0, 0 < n < 1"."""
    described = []
    for name in names:
        low, high = subject.range_of(name)
        text = name if math.isinf(high) or name in COORDINATES else f"{name} < {high:g}"
        if math.isfinite(low):
            text = f"{name} > {low:g}" if math.isinf(high) else f"{low:g} < {text}"
        described.append(text)
    return ", ".join(described)


def _try_random_values(subject: Subject, report: LawReport) -> None:
    """Sample the law at random values of its unknown inputs, and note what was found.

    The law is reported as not monotone only if every trial fails.
    """
    random = np.random.default_rng(0)
    trials = [subject.trial_values(random) for _ in range(_TRIALS)]
    shapes = [shape_of(subject.law, values) for values in trials]
    usable = [
        pair for pair in zip(trials, shapes, strict=True) if pair[1].unusable != [_EVERY_RATE]
    ]
    failed = [(values, shape) for values, shape in usable if not shape.rises]
    note = f"the stress rose for {len(usable) - len(failed)} of {len(usable)} sets of trial values"
    if failed:
        values, shape = failed[0]
        example = ", ".join(f"{name} = {values[name]:.4g}" for name in subject.unknown)
        note += f"; with {example}, {_describe_faults(shape, subject.law)[0]}"
    report["notes"].append(note)
    if len(failed) == len(usable) == _TRIALS and not report["monotone_if"]:
        report["monotone"], report["methods"]["monotone"] = False, "sampled"
        report["reasons"].append("the shear stress failed to rise for every set of trial values")
