"""Testing a law, before any solve, against the assumption under which the method is proved."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from rheoforge.formula.evaluation import COORDINATES
from rheoforge.law import Fluid, Law, curves
from rheoforge.law.curves import Range
from rheoforge.law.shape import Shape, shape_of
from rheoforge.rheometry.assumption import constants_of
from rheoforge.rheometry.proofs import Proof, prove
from rheoforge.rheometry.subject import Subject, find_subject

Report = dict[str, Any]
_VERSION = 1
_DEGREES = (1, 2, 3, 4, 5)
_TRIALS = 40
_EVERY_RATE = (0.0, math.inf)


def check_law(law: Fluid | Law | str, values: Mapping[Any, float] | None = None) -> Report:
    """Whether the shear stress rises, how it grows, and what the theory then promises.

    `values` sets parameters, or the position and pressure at which to look. What cannot be decided
    without the rest is None. The result is the JSON of `rheoforge law check`, as a dict.
    """
    subject = find_subject(law, values)
    report = _blank(subject)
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


def _blank(subject: Subject) -> Report:
    law = subject.law
    undecided = "monotone monotone_if exponent exponent_formula within_theory"
    constants = "mu sigma_de sigma_hc sigma_sm gamma predicted_orders"
    notes = []
    if law.parameters and law.form == "viscosity" and law.parsed and not law.name:
        newtonian = not law.parsed.names & {"gdot", "edot"}
        notes += ["the formula does not name the shear rate, gdot"] * newtonian
    return {
        "version": _VERSION,
        "law": {"name": law.name, "form": law.form, "formula": law.formula},
        "parameters": {name: subject.values.get(name) for name in law.inputs},
        **dict.fromkeys(f"{undecided} {constants}".split()),
        "falling": [],
        "reasons": [],
        "methods": {},
        "notes": notes,
    }


def _orders(r: float, degree: int) -> dict[str, float]:
    velocity, pressure = curves.predicted_orders(r, degree)
    return {"degree": degree, "velocity": round(velocity, 10), "pressure": round(pressure, 10)}


def _check_fluid(subject: Subject, proof: Proof, report: Report) -> None:
    """A law that has a number for every input."""
    law, values = subject.law, subject.values
    fluid = subject.fluid(values)
    fluid.check()
    shape = shape_of(law, values)
    proved = proof.rises_if == () and not shape.falling
    report["monotone"] = proved or shape.rises
    report["methods"]["monotone"] = "symbolic" if proved or law.table else "sampled"
    report["falling"] = [[low, None if math.isinf(high) else high] for low, high in shape.falling]
    if not proved:
        report["reasons"] += _faults(shape, law)

    if isinstance(proof.exponent, float):
        r = None if math.isnan(proof.exponent) else curves.tidy(proof.exponent, values)
    else:
        r = curves.growth_exponent(fluid, values)
    report["exponent"] = r
    report["methods"]["exponent"] = "sampled" if proof.exponent is None else "symbolic"
    if r is None:
        report["reasons"].append("at high shear rates the stress grows as no positive power")
    elif not report["reasons"] and not law.is_tensor:
        _add_constants(law, values, r, report)


def _faults(shape: Shape, law: Law) -> list[str]:
    falls = "the shear stress falls"
    if law.form == "shear_rate":
        falls = "the flow curve turns back, so that one rate has several stresses,"
    elif law.is_tensor:
        falls = "the stress falls along some change of the strain rate"
    level = "the shear stress jumps" if law.form == "shear_rate" else "the shear stress is constant"
    faults = [f"{falls} {_where(found)}" for found in shape.falling]
    faults += [f"{level} {_where(found)}" for found in shape.flat]
    for found in shape.unusable:
        place = "at some stresses" if law.form == "shear_rate" else _where(found)
        faults.append(f"the viscosity is negative or undefined {place}")
    return faults + [f"the flow curve jumps at shear rate {rate:.4g}" for rate in shape.jumps]


def _where(rates: Range) -> str:
    low, high = (f"{rate:.4g}" for rate in rates)
    if high == "inf":
        return "at every shear rate" if low == "0" else f"at shear rates above {low}"
    if low == high:
        return f"at shear rate {low}"
    return f"at shear rates below {high}" if low == "0" else f"at shear rates from {low} to {high}"


def _add_constants(law: Law, values: curves.Values, r: float, report: Report) -> None:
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
    elif found := constants_of(law, values, r, plateau=abs(rest - (r - 1)) > 1e-6):
        gamma = [float(f"{bound / found.mu:.9g}") for bound in (found.sigma_sm, found.sigma_hc)]
        report.update(asdict(found), gamma=gamma)
        report["methods"]["constants"] = "sampled"
    else:
        report["reasons"].append("no power law bounds the slope of the flow curve on both sides")


def _check_family(subject: Subject, proof: Proof, report: Report) -> None:
    """A law with inputs that have no single value."""
    missing = [name for name in subject.unknown if name not in subject.varying]
    if missing:
        report["notes"].append(f"no value is given for {_assumed(subject, missing)}")
    if subject.varying:
        report["notes"].append(f"these vary in space: {_assumed(subject, subject.varying)}")
    if proof.rises_if == ():
        report["monotone"], report["methods"]["monotone"] = True, "symbolic"
    else:
        if proof.rises_if:
            report["monotone_if"] = list(proof.rises_if)
            report["methods"]["monotone"] = "symbolic"
        _try_values(subject, report)
    if proof.exponent is not None:
        report["methods"]["exponent"] = "symbolic"
    if isinstance(proof.exponent, str):
        report["exponent_formula"] = proof.exponent
    elif proof.exponent is not None and math.isnan(proof.exponent):
        report["reasons"].append("at high shear rates the stress grows as no positive power")
    elif proof.exponent is not None:
        report["exponent"] = curves.tidy(proof.exponent, subject.values)


def _assumed(subject: Subject, names: list[str] | tuple[str, ...]) -> str:
    described = []
    for name in names:
        low, high = subject.range_of(name)
        text = name if math.isinf(high) or name in COORDINATES else f"{name} < {high:g}"
        if math.isfinite(low):
            text = f"{name} > {low:g}" if math.isinf(high) else f"{low:g} < {text}"
        described.append(text)
    return ", ".join(described)


def _try_values(subject: Subject, report: Report) -> None:
    """Look for values that make the stress fall. Only a law that always falls is called so."""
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
        note += f"; with {example}, {_faults(shape, subject.law)[0]}"
    report["notes"].append(note)
    if len(failed) == len(usable) == _TRIALS and not report["monotone_if"]:
        report["monotone"], report["methods"]["monotone"] = False, "sampled"
        report["reasons"].append("the shear stress failed to rise for every set of trial values")
