"""Fits a law to a measured flow curve, and reports how well the data determine it."""

from __future__ import annotations

import json
import logging
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike

from rheoforge.abi import UNKNOWN_INPUTS
from rheoforge.arrays import Floats
from rheoforge.errors import InputError, excerpt, located
from rheoforge.formula.evaluation import COORDINATES
from rheoforge.formula.units import in_si
from rheoforge.law import Fluid, Law
from rheoforge.law.catalogue import laws
from rheoforge.law.curves import falling_ranges
from rheoforge.law.law import flow_inputs, has_memory
from rheoforge.law.reading import RUN_NAMES
from rheoforge.law.uncertainty import toml_key, uncertainty_lines, uncertainty_of
from rheoforge.measured.flow_curve import FlowCurve
from rheoforge.measured.reading import read_curve, read_isotherms
from rheoforge.rheometry.estimation import Estimate, FitModel, covariance_of, estimate
from rheoforge.rheometry.hidden import without_hidden
from rheoforge.rheometry.intervals import openness_warnings
from rheoforge.rheometry.shifts import ShiftedModel, isotherms, plot_shifted
from rheoforge.rheometry.subject import (
    LawSummary,
    NamedValues,
    Subject,
    find_subject,
    summarise_law,
)

log = logging.getLogger("rheoforge")

_VERSION = 1
_MAX_PARAMETERS = 16
_POOR_SCATTER = 0.15
_TEMPERATURE = ("temperature", "T")  # its keys in a dict of data


class FitSummary(TypedDict):
    """The result of `Fit.summary`, which is a plain dict of JSON data."""

    version: int
    law: LawSummary
    parameters: dict[str, float]
    uncertainties: dict[str, float | None]
    intervals: dict[str, list[float | None]]
    fixed: list[str]
    scatter: float
    points: int
    fitted_range: list[float]
    temperatures: list[float]
    curve: str
    notes: list[str]
    warnings: list[str]
    fluid_block: str


@dataclass(frozen=True)
class Fit:
    """The result of `fit`: a fluid, and how well the data determine its parameters.

    Attributes:
        fluid: The fitted fluid, ready for a Problem. It knows the range of the measured rates,
            and the `uncertainty` of its parameters.
        parameters: The value of every parameter, fitted or held.
        uncertainties: The standard error of each fitted parameter, infinite if there is none.
        intervals: The 95 % confidence interval of each fitted parameter. An end may be infinite.
        scatter: The standard deviation of ln(measured / fitted viscosity), a relative error.
        warnings: Rows that were left out, parameters that the data leave open, and signs of misfit.

    Example:
        >>> import rheoforge as rf
        >>> points = {"rate": [1, 4, 16, 64], "viscosity": [8, 4, 2, 1]}
        >>> result = rf.fit(points, "power-law")
        >>> [round(end, 6) for end in result.intervals["n"]]
        [0.5, 0.5]
    """

    fluid: Fluid
    parameters: Mapping[str, float]
    uncertainties: Mapping[str, float]
    intervals: Mapping[str, tuple[float, float]]
    scatter: float
    warnings: tuple[str, ...]
    _curve: FlowCurve
    _inputs: Mapping[str, float]

    def summary(self) -> FitSummary:
        """Return the dict that `rheoforge fit --json` prints. An infinite number becomes None.

        Example:
            >>> import rheoforge as rf
            >>> points = {"rate": [1, 4, 16, 64], "viscosity": [8, 4, 2, 1]}
            >>> summary = rf.fit(points, "power-law", fixed={"n": 0.5}).summary()
            >>> summary["fixed"], summary["points"], summary["fitted_range"]
            (['n'], 4, [1.0, 64.0])
        """
        kelvin = self._curve.temperature
        return {
            "version": _VERSION,
            "law": summarise_law(self.fluid.law),
            "parameters": dict(self.parameters),
            "uncertainties": {
                name: _finite_or_none(value) for name, value in self.uncertainties.items()
            },
            "intervals": {
                name: [*map(_finite_or_none, ends)] for name, ends in self.intervals.items()
            },
            "fixed": [name for name in self.parameters if name not in self.intervals],
            "scatter": self.scatter,
            "points": len(self._curve.rate),
            "fitted_range": list(self.fluid.fitted_range or ()),
            "temperatures": [] if kelvin is None else np.unique(isotherms(kelvin)).tolist(),
            "curve": self._curve.name,
            "notes": list(self._curve.notes),
            "warnings": list(self.warnings),
            "fluid_block": self.fluid_block(uncertainty=True),
        }

    def fluid_block(self, uncertainty: bool = False) -> str:
        """Return the fitted fluid as the text of a `[fluid]` table, to paste into a case file.

        Args:
            uncertainty: Whether to add that key, with which a run gives an interval on each output.

        Example:
            >>> import rheoforge as rf
            >>> points = {"rate": [1, 4, 16, 64], "viscosity": [8, 4, 2, 1]}
            >>> print(rf.fit(points, "power-law").fluid_block(), end="")
            [fluid]
            law = "power-law"
            parameters = { K = 8, n = 0.5 }
            fitted_range = [1, 64]
        """
        law = self.fluid.law
        key, text = ("law", law.name) if laws.get(str(law.name)) == law else (law.form, law.formula)
        low, high = self._curve.rate[[0, -1]]
        entries = (f"{toml_key(name)} = {value:.9g}" for name, value in self.parameters.items())
        formulas = {key: text}
        if key != "law":
            for name, state in law.state.items():
                formulas |= {f"state.{toml_key(name)}.{k}": v for k, v in state.stored().items()}
            for name, relaxation in law.conformation.items():
                formulas[f"conformation.{toml_key(name)}"] = relaxation.text
        lines = "".join(f"{k} = {json.dumps(v, ensure_ascii=False)}\n" for k, v in formulas.items())
        lines += f"parameters = {{ {', '.join(entries)} }}\n"
        lines += f"fitted_range = [{low:.9g}, {high:.9g}]\n" * bool(low < high)
        if uncertainty and self.fluid.uncertainty:
            lines += uncertainty_lines(self.fluid.uncertainty)
        return f"[fluid]\n{lines}"

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Plot the measured points, the fitted law and the residuals, at each temperature.

        Args:
            path: The file to write, whose name ends in .png, .pdf or .svg.

        Example:
            >>> import tempfile
            >>> import rheoforge as rf
            >>> points = {"rate": [1, 4, 16, 64], "viscosity": [8, 4, 2, 1]}
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     rf.fit(points, "power-law").plot(f"{folder}/fit.png")
        """
        from rheoforge.rheometry.plots import plot_fit  # matplotlib is slow to import

        draw = plot_fit if self._curve.temperature is None else plot_shifted
        draw(self.fluid.law, self._inputs, self._curve, path)


def fit(
    data: str | os.PathLike[str] | Mapping[str, ArrayLike],
    law: Law | Fluid | str | os.PathLike[str],
    *,
    fixed: NamedValues | Mapping[str, float | str] | None = None,
    rates: tuple[float, float] | None = None,
    curve: int | str | None = None,
    columns: str | None = None,
    decimal: str | None = None,
) -> Fit:
    """Fit a law to a flow curve by least squares in the logarithm of the viscosity.

    No starting values are needed, and the same points always give the same fit. If the law names
    `T` and the data give temperatures, all are fitted at once, with `T` in kelvin. A capillary's
    raw pressures get Bagley's and Rabinowitsch's corrections. A law with memory is fitted by its
    steady shear curve, and a warning names each parameter that such a curve cannot determine.

    Args:
        data: A text file or a workbook, or a dict of arrays under "rate" and under either
            "viscosity" or "stress". The dict may also hold "temperature", in kelvin.
        law: A Law or a Fluid, or text: a catalogue name, a viscosity formula,
            "shear_stress=FORMULA", "file.py:name" or the path of a case file. A parameter that has
            a value is fitted too, and keeps that value only if the data cannot determine it.
        fixed: The values of parameters to hold, and of x, y, z or p if the law names them. The keys
            are names or SymPy symbols. A value may have a unit, as in "200 degC".
        rates: The lowest and the highest shear rate to use. By default all points are used.
        curve: Which of a file's curves to fit: a number from 1, part of a name, or "1,2" to pool.
        columns: What a file's columns hold, as in "rate,viscosity[cP]". By default, names tell.
        decimal: A file's decimal mark, "." or ",". By default it is inferred.

    Returns:
        The fitted fluid, with the uncertainties of its parameters.

    Raises:
        InputError: If the data are unreadable, ambiguous or too few, or the law cannot be fitted.

    Example:
        >>> import rheoforge as rf
        >>> points = {"rate": [1, 4, 16, 64], "viscosity": [8, 4, 2, 1]}
        >>> result = rf.fit(points, "power-law")
        >>> round(result.parameters["K"], 6), round(result.parameters["n"], 6)
        (8.0, 0.5)
    """
    subject = find_subject(law, fixed or {})
    needs_temperature = "T" in subject.law.parameters and "T" not in subject.stated
    if isinstance(data, str | os.PathLike):
        read = read_isotherms if needs_temperature else read_curve
        measured = read(data, curve, columns, decimal)
    else:
        measured = _from_arrays(data, needs_temperature)
    measured = _sorted_points(measured, in_si(rates, "shear_rate"))
    if measured.temperature is not None and len(measured.rate):
        subject, measured = _at_one_temperature(subject, measured, measured.temperature)
    whole = _fit_model(subject, measured)
    model, hidden = without_hidden(whole) if has_memory(subject.law) else (whole, [])
    unseen = [name for name in whole.names if name not in model.names]
    arbitrary = {name: subject.range_of(name) for name in unseen if name not in whole.known}
    result = estimate(model)
    names = result.model.names
    inputs = {**result.model.held, **dict(zip(names, result.values.tolist(), strict=True))}
    fluid = _fitted_fluid(subject.law, inputs, result, list(arbitrary))
    if measured.temperature is None or np.ptp(measured.rate):
        fluid = fluid.with_fitted_range(measured.rate[0], measured.rate[-1])
    warnings = (
        *measured.warnings,
        *hidden,
        *_parameter_warnings(result, replace(subject, stated=subject.stated | {*unseen})),
        *_misfit_warnings(result, fluid, inputs, measured),
    )
    for warning in warnings:
        log.warning(warning)
    return Fit(
        fluid,
        {name: inputs[name] for name in subject.law.parameters},
        dict(zip(names, result.errors.tolist(), strict=True)) | dict.fromkeys(arbitrary, math.inf),
        dict(zip(names, map(tuple, result.intervals.tolist()), strict=True)) | arbitrary,
        result.scatter,
        warnings,
        measured,
        inputs,
    )


def _fitted_fluid(
    law: Law, inputs: Mapping[str, float], result: Estimate, arbitrary: list[str]
) -> Fluid:
    """Return the fluid with its uncertainty. The data say nothing of the `arbitrary` parameters."""
    values = {name: inputs[name] for name in law.parameters}
    fitted, fluid = result.model.names, law(values)
    covariance = np.diag(np.full(len(fitted) + len(arbitrary), np.inf))
    covariance[: len(fitted), : len(fitted)] = covariance_of(result)
    # The temperature and the time are the flow's, so the table holds whatever they are.
    own = {name: value for name, value in values.items() if name in fitted or name not in RUN_NAMES}
    freedom = len(result.model.rate) - len(fitted)
    table = uncertainty_of(own, [*fitted, *arbitrary], covariance, freedom)
    return Fluid(fluid.law, fluid.parameters, fluid.fitted_range, table)


def _at_one_temperature(
    subject: Subject, curve: FlowCurve, kelvin: Floats
) -> tuple[Subject, FlowCurve]:
    """Give the fitted fluid a `T`, its own or else the middle measured one, and note which."""
    measured = np.unique(isotherms(kelvin))
    own = subject.values.get("T") if "T" not in subject.law.defaults else None
    value = float(measured[len(measured) // 2]) if own is None else own
    note = (
        f"fitted at T = {', '.join(f'{level:.5g}' for level in measured)} K; "
        f"the fluid has T = {value:.6g}, which is yours to set"
    )
    subject = replace(subject, values={**subject.values, "T": value}, stated=subject.stated | {"T"})
    return subject, replace(curve, notes=(*curve.notes, note))


def _from_arrays(data: Mapping[str, ArrayLike], needs_temperature: bool) -> FlowCurve:
    given = [key for key in ("stress", "viscosity") if isinstance(data, Mapping) and key in data]
    if len(given) != 1 or "rate" not in data:
        raise InputError(
            "data is a file, or a dict of arrays under 'rate' and one of 'viscosity' and 'stress'"
        )
    with located("data"):
        kind = "pressure" if given == ["stress"] else "viscosity"
        arrays = [in_si(data["rate"], "shear_rate"), in_si(data[given[0]], kind)]
    try:
        rate, value = np.array(arrays, dtype=float)
    except (TypeError, ValueError):
        rate = value = np.zeros(())
    if rate.ndim != 1:
        raise InputError(f"data: rate and {given[0]} must be lists of numbers, of one length")
    for index in np.flatnonzero(~((rate > 0) & (value > 0) & np.isfinite(rate * value))):
        raise InputError(f"data: the rate and {given[0]} at index {index} must both be positive")
    curve = FlowCurve(rate, value if given == ["stress"] else value * rate)
    if not needs_temperature or (key := next((k for k in _TEMPERATURE if k in data), None)) is None:
        return curve
    with located(f"data: {key}"):
        given_kelvin = in_si(data[key])
        try:
            kelvin = np.broadcast_to(np.array(given_kelvin, dtype=float), rate.shape)
        except (TypeError, ValueError):
            raise InputError("expected one number for each point") from None
        if not (np.isfinite(kelvin) & (kelvin > 0)).all():
            raise InputError("expected positive numbers, in kelvin")
    return replace(curve, temperature=kelvin)


def _sorted_points(curve: FlowCurve, rates: tuple[float, float] | None) -> FlowCurve:
    """Return the points within `rates`, sorted, so that their order cannot change the fit."""
    if rates is not None and not (len(rates) == 2 and 0 <= rates[0] < rates[1]):
        raise InputError("rates: expected two shear rates, the lower first")
    low, high = rates or (0, math.inf)
    order = np.lexsort((curve.stress, curve.rate))
    order = order[(curve.rate[order] >= low) & (curve.rate[order] <= high)]
    kelvin = None if curve.temperature is None else curve.temperature[order]
    return replace(curve, rate=curve.rate[order], stress=curve.stress[order], temperature=kelvin)


def _fit_model(subject: Subject, curve: FlowCurve) -> FitModel:
    """Choose which parameters to fit, and refuse a law or data that allow no fit."""
    law = subject.law
    if (law.is_tensor and not law.conformation) or law.form in ("table", "friction"):
        raise InputError(
            "a flow curve can fit only a formula for a viscosity, a shear stress, a shear rate "
            "or a potential of the shear rate"
        )
    for name in flow_inputs(law):
        if name in (*COORDINATES, *UNKNOWN_INPUTS) and name not in subject.stated:
            raise InputError(f"the law names {name}; give its value with --set {name}=VALUE")
    names = tuple(name for name in law.parameters if name not in subject.stated)
    if not 0 < len(names) <= _MAX_PARAMETERS:
        raise InputError(f"the law has {len(names)} free parameters; fit 1 to {_MAX_PARAMETERS}")
    known = {name: subject.values[name] for name in names if name in subject.values}
    # Each parameter needs a distinct rate, and one more point is needed to estimate the errors.
    states = [curve.rate] if curve.temperature is None else [curve.rate, curve.temperature]
    distinct = np.unique(states, axis=1).shape[1] if len(curve.rate) else 0
    most = min(distinct, len(curve.rate) - 1)
    # Parameters that have a value keep it while there are too few points to fit them.
    while len(names) > max(most, 1) and (optional := [name for name in names if name in known]):
        names = tuple(name for name in names if name != optional[-1])
    if len(names) > most:
        raise InputError(
            f"{len(curve.rate)} points at {distinct} shear rates are too few to "
            f"fit {len(names)} parameters and their errors; hold some with --set NAME=VALUE"
        )
    held = {name: value for name, value in subject.values.items() if name not in names}
    if curve.temperature is not None:
        return ShiftedModel(law, names, held, curve.rate, curve.viscosity, known, curve=curve)
    return FitModel(law, names, held, curve.rate, curve.viscosity, known)


def _parameter_warnings(result: Estimate, subject: Subject) -> Iterator[str]:
    """Yield a warning for the parameters that the data leave partly or wholly open."""
    model = result.model
    for name in model.held.keys() - subject.stated:
        yield f"the data do not determine {excerpt(name)}, so it keeps its value"
    silent = {*model.known, *compress(model.names, result.values == result.intervals[:, 0])}
    advice = "hold what you know with --set NAME=VALUE, or take a simpler law"
    yield from openness_warnings(model.names, result.intervals, result.bounded, silent, advice)


def _misfit_warnings(
    result: Estimate, fluid: Fluid, inputs: Mapping[str, float], curve: FlowCurve
) -> Iterator[str]:
    """Yield a warning if the residuals are large or systematic, or the stress falls."""
    if result.scatter > _POOR_SCATTER:
        yield (
            f"the points lie about {100 * result.scatter:.0f} % from the law; "
            "try another law, or leave out unsteady points with --rates LOW HIGH"
        )
    residual = result.model.residuals(result.values[None])[0]
    if curve.temperature is not None:
        residual = residual[np.argsort(isotherms(curve.temperature), kind="stable")]
    # Neighbouring residuals of independent errors have a correlation within 1 / sqrt(n) of zero.
    correlated = residual[1:] @ residual[:-1] > 3 * (residual @ residual) / math.sqrt(len(residual))
    if correlated and result.scatter > 1e-4:
        yield "the points depart from the law in runs, not at random: the intervals are too narrow"
    for low, high in falling_ranges(fluid, inputs):
        yield f"the fitted stress falls at shear rates from {low:.3g} to {high:.3g}"


def _finite_or_none(value: float) -> float | None:
    return value if math.isfinite(value) else None
