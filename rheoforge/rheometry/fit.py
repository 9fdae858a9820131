"""Fitting a law to a measured flow curve."""

from __future__ import annotations

import json
import logging
import math
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rheoforge.errors import InputError, excerpt
from rheoforge.formula.evaluation import COORDINATES
from rheoforge.law import Fluid, Law
from rheoforge.law.catalogue import laws
from rheoforge.law.curves import falling_ranges
from rheoforge.measured.flow_curve import FlowCurve
from rheoforge.measured.reading import read_curve
from rheoforge.rheometry.estimation import Estimate, Model, estimate
from rheoforge.rheometry.subject import Subject, find_subject

log = logging.getLogger("rheoforge")

_VERSION = 1
_MAX_PARAMETERS = 16
_POOR_SCATTER = 0.15


@dataclass(frozen=True)
class Fit:
    """A fitted fluid, and how well the data determine it."""

    fluid: Fluid
    parameters: Mapping[str, float]  # held ones too
    uncertainties: Mapping[str, float]  # standard errors; infinite if there is no estimate
    intervals: Mapping[str, tuple[float, float]]  # at 95 %
    scatter: float  # the standard deviation of ln(measured / fitted)
    warnings: tuple[str, ...]
    _curve: FlowCurve
    _inputs: Mapping[str, float]

    def summary(self) -> dict[str, Any]:
        """The JSON of `rheoforge fit`, as a dict. An infinite number is None."""
        law = self.fluid.law
        return {
            "version": _VERSION,
            "law": {"name": law.name, "form": law.form, "formula": law.formula},
            "parameters": dict(self.parameters),
            "uncertainties": {name: _finite(value) for name, value in self.uncertainties.items()},
            "intervals": {name: [*map(_finite, ends)] for name, ends in self.intervals.items()},
            "fixed": [name for name in self.parameters if name not in self.intervals],
            "scatter": self.scatter,
            "points": len(self._curve.rate),
            "fitted_range": list(self.fluid.fitted_range or ()),
            "curve": self._curve.name,
            "notes": list(self._curve.notes),
            "warnings": list(self.warnings),
            "fluid_block": self.fluid_block(),
        }

    def fluid_block(self) -> str:
        """The `[fluid]` table of a case file."""
        law = self.fluid.law
        key, text = ("law", law.name) if laws.get(str(law.name)) == law else (law.form, law.formula)
        entries = (f"{_key(name)} = {value:.9g}" for name, value in self.parameters.items())
        return (
            f"[fluid]\n{key} = {json.dumps(text, ensure_ascii=False)}\n"
            f"parameters = {{ {', '.join(entries)} }}\n"
            f"fitted_range = [{self._curve.rate[0]:.9g}, {self._curve.rate[-1]:.9g}]\n"
        )

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the points, the law and the residuals, as PNG, PDF or SVG."""
        from rheoforge.rheometry.plots import plot_fit

        plot_fit(self.fluid.law, self._inputs, self._curve, path)


def fit(
    data: str | os.PathLike[str] | Mapping[str, Any],
    law: Law | Fluid | str,
    *,
    fixed: Mapping[Any, float] | None = None,
    rates: tuple[float, float] | None = None,
    curve: int | str | None = None,
    columns: str | None = None,
    decimal: str | None = None,
) -> Fit:
    """Fit a law to a flow curve by least squares in the logarithm of the viscosity.

    `data` is a file, or arrays under "rate" and either "viscosity" or "stress". Parameters in
    `fixed` keep their values, and only points within `rates` are used. In a file, `curve` picks one
    of several, `columns` says what unnamed columns hold, and `decimal` is "." or ",".
    """
    subject = find_subject(law, fixed)
    if isinstance(data, str | os.PathLike):
        measured = read_curve(data, curve, columns, decimal)
    else:
        measured = _from_arrays(data)
    measured = _in_order(measured, rates)
    result = estimate(_model(subject, measured))
    names = result.model.names
    inputs = {**result.model.held, **dict(zip(names, result.values.tolist(), strict=True))}
    fluid = subject.fluid(inputs).with_fitted_range(measured.rate[0], measured.rate[-1])
    warnings = (*measured.warnings, *_doubts(result, subject), *_misfits(result, fluid, inputs))
    for warning in warnings:
        log.warning(warning)
    return Fit(
        fluid,
        {name: inputs[name] for name in subject.law.parameters},
        dict(zip(names, result.errors.tolist(), strict=True)),
        dict(zip(names, map(tuple, result.intervals.tolist()), strict=True)),
        result.scatter,
        warnings,
        measured,
        inputs,
    )


def _from_arrays(data: Any) -> FlowCurve:
    given = [key for key in ("stress", "viscosity") if isinstance(data, Mapping) and key in data]
    if len(given) != 1 or "rate" not in data:
        raise InputError(
            "data is a file, or a dict of arrays under 'rate' and one of 'viscosity' and 'stress'"
        )
    try:
        rate, value = np.array([data["rate"], data[given[0]]], dtype=float)
    except (TypeError, ValueError):
        rate = value = np.zeros(())
    if rate.ndim != 1:
        raise InputError(f"data: rate and {given[0]} must be lists of numbers, of one length")
    for index in np.flatnonzero(~((rate > 0) & (value > 0) & np.isfinite(rate * value))):
        raise InputError(f"data: the rate and {given[0]} at index {index} must both be positive")
    return FlowCurve(rate, value if given == ["stress"] else value * rate)


def _in_order(curve: FlowCurve, rates: tuple[float, float] | None) -> FlowCurve:
    """The points within the rates, sorted, so that the order of a file's rows does not matter."""
    if rates is not None and not (len(rates) == 2 and 0 <= rates[0] < rates[1]):
        raise InputError("rates: expected two shear rates, the lower first")
    low, high = rates or (0, math.inf)
    order = np.lexsort((curve.stress, curve.rate))
    order = order[(curve.rate[order] >= low) & (curve.rate[order] <= high)]
    return replace(curve, rate=curve.rate[order], stress=curve.stress[order])


def _model(subject: Subject, curve: FlowCurve) -> Model:
    law = subject.law
    if law.is_tensor or law.form in ("table", "friction"):
        raise InputError(
            "a flow curve can fit only a formula for a viscosity, a shear stress, a shear rate "
            "or a potential of the shear rate"
        )
    for name in law.inputs:
        if name in (*COORDINATES, "p") and name not in subject.stated:
            raise InputError(f"the law names {name}; give its value with --set {name}=VALUE")
    names = tuple(name for name in law.parameters if name not in subject.stated)
    if not 0 < len(names) <= _MAX_PARAMETERS:
        raise InputError(f"the law has {len(names)} free parameters; fit 1 to {_MAX_PARAMETERS}")
    known = {name: subject.values[name] for name in names if name in subject.values}
    # Parameters that have a value keep it while there are too few points to fit them.
    spare = len(np.unique(curve.rate)) - (len(np.unique(curve.rate)) == len(curve.rate))
    while len(names) > max(spare, 1) and (optional := [name for name in names if name in known]):
        names = tuple(name for name in names if name != optional[-1])
    if len(names) > spare:
        raise InputError(
            f"{len(curve.rate)} points at {len(np.unique(curve.rate))} shear rates are too few to "
            f"fit {len(names)} parameters and their errors; hold some with --set NAME=VALUE"
        )
    held = {name: value for name, value in subject.values.items() if name not in names}
    return Model(law, names, held, curve.rate, curve.viscosity, known)


def _doubts(result: Estimate, subject: Subject) -> Iterator[str]:
    """What the data leave open."""
    model = result.model
    for name in model.held.keys() - subject.stated:
        yield f"the data do not determine {excerpt(name)}, so it keeps its value"
    open_both = []
    rows = zip(model.names, result.values, result.intervals, result.bounded, strict=True)
    for name, value, (low, high), (below, above) in rows:
        if not below and not above:
            open_both.append(excerpt(name))
        elif not above:
            yield f"the data show only that {excerpt(name)} is at least {low:.3g}"
        elif not below and value != low and name not in model.known:
            yield f"the data show only that {excerpt(name)} is at most {high:.3g}"
    if open_both:
        yield (
            f"the data do not determine {', '.join(open_both)}: other values fit as well; "
            "hold what you know with --set NAME=VALUE, or take a simpler law"
        )


def _misfits(result: Estimate, fluid: Fluid, inputs: Mapping[str, float]) -> Iterator[str]:
    if result.scatter > _POOR_SCATTER:
        yield (
            f"the points lie about {100 * result.scatter:.0f} % from the law; "
            "try another law, or leave out unsteady points with --rates LOW HIGH"
        )
    residual = result.model.residuals(result.values[None])[0]
    # Neighbouring residuals of independent errors have a correlation within 1 / sqrt(n) of zero.
    alike = residual[1:] @ residual[:-1] > 3 * (residual @ residual) / math.sqrt(len(residual))
    if alike and result.scatter > 1e-4:
        yield "the points depart from the law in runs, not at random: the intervals are too narrow"
    for low, high in falling_ranges(fluid, inputs):
        yield f"the fitted stress falls at shear rates from {low:.3g} to {high:.3g}"


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_]+", name) else json.dumps(name, ensure_ascii=False)
