"""Carries the uncertainty of the fluids' parameters through to a 95 % interval on each output.

With g an output's derivatives by the parameters and C their covariance, its variance is g.C.g. The
interval reaches Student's t times the root of that to each side. An output that scales with the
flow, as a pressure drop does, is nearly a product of powers, so its logarithm takes its place.
"""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from rheoforge.arrays import Bools, Floats
from rheoforge.derivatives.request import with_entry
from rheoforge.errors import InputError, Interrupted, excerpt, located
from rheoforge.formula.syntax import Node
from rheoforge.inputs.input import Inputs
from rheoforge.inputs.keys import dotted
from rheoforge.law import Fluid, Law
from rheoforge.law.uncertainty import Uncertainty, correlations_of, deviations_of
from rheoforge.model.model import Model
from rheoforge.model.outline import outline_of
from rheoforge.model.zones import law_formulas
from rheoforge.results.outputs import Output, further_outputs, outputs_of, scales_of
from rheoforge.results.paths_of_summary import differentiable_keys
from rheoforge.results.results import Results
from rheoforge.results.telling import MINOR
from rheoforge.solution import Solution, results_of

_NORMAL = 1.959963984540054  # the deviations that hold 95 % of a normal distribution
_ROUNDED = 1e-3  # a value that is within this share of the fitted one has only been rounded
_WIDE = 0.5  # an interval that reaches this share of its value strains a linearisation
_FELT = 0.5  # a parameter that alone gives this share of an output's deviation matters to it
_POSITIVE = ("dissipation", "rms_speed", "shear_rate", "viscosity", "weissenberg")  # the kinds
_SIGNED = (
    *("flow_rate", "velocity", "side_pressure", "mean_pressure", "pressure", "stress"),
    *("force", "torque", "integral"),
)


@dataclass(frozen=True, eq=False)
class _Source:
    """The parameters of one fit, which are independent of any other's."""

    key: str
    fluid: Fluid
    table: Uncertainty
    values: dict[str, float]
    keys: dict[str, list[str]]  # each parameter's inputs, since one fit may fill several regions

    @property
    def reach(self) -> float:
        """The number of standard deviations to each end of an interval."""
        if not (freedom := self.table.get("degrees_of_freedom")):
            return _NORMAL
        from scipy.special import stdtrit  # SciPy is slow to import

        return float(stdtrit(freedom, 0.975))

    def shifts(self, derivatives: Mapping[str, Mapping[str, Floats]]) -> Floats:
        """Return how far (outputs, parameters) each parameter alone takes each output."""
        slopes = [
            [sum(row[key] for key in keys) for keys in self.keys.values()]
            for row in derivatives.values()
        ]
        deviations = np.array([*deviations_of(self.table, self.values).values()])
        return np.asarray(np.array(slopes) * deviations * self.reach, dtype=float)


def with_intervals(solution: Solution, model: Model, inputs: Inputs) -> Solution:
    """Return a converged solution whose summary has the intervals, or a warning of why not."""
    began, results, entry = time.perf_counter(), results_of(solution), None
    try:
        entry, notes = _intervals(results, model, inputs)
    except KeyboardInterrupt:
        raise Interrupted(solution) from None
    except Exception as error:  # nobody asked for them, so nothing may cost the solved flow
        notes = [f"the outputs have no intervals: {str(error) or type(error).__name__}"]
    return with_entry(results, "intervals", entry, notes, began)


def _intervals(
    results: Results, model: Model, inputs: Inputs
) -> tuple[dict[str, list[float]], list[str]]:
    """Return each output's interval by its path, and the doubts about them."""
    assert results.differentiate
    sources = _sources(model, inputs)
    outputs = _smooth_outputs(model, results.summary)
    keys = [key for source in sources for own in source.keys.values() for key in own]
    derivatives = results.differentiate([*outputs], keys)[0] if keys else dict.fromkeys(outputs, {})
    shifts = [source.shifts(derivatives) for source in sources]
    squares = np.zeros(len(outputs))
    for source, own in zip(sources, shifts, strict=True):
        squares += np.einsum("oa,ab,ob->o", own, correlations_of(source.table), own).clip(0)
    reaches = dict(zip(outputs, np.sqrt(squares).tolist(), strict=True))
    scales = np.array([*scales_of(outputs, results.mesh).values()])
    least = np.maximum(_FELT * np.sqrt(squares), MINOR * np.where(scales > 0, scales, np.inf))
    doubts = [
        doubt
        for source, own in zip(sources, shifts, strict=True)
        for doubt in _doubts(source, abs(own) > least[:, None])
    ]
    # The dissipation answers to every change of the law, so it stands for the whole flow.
    share = reaches["dissipation"] / (abs(outputs["dissipation"].value) or np.inf)
    if share > _WIDE and not doubts:
        doubts = [f"that of the dissipation reaches {100 * share:.3g} % of its value"]
    notes = [f"the intervals are only rough, as they are linearised and {own}" for own in doubts]
    return {path: _ends(own, reaches[path], share) for path, own in outputs.items()}, notes


def _sources(model: Model, inputs: Inputs) -> list[_Source]:
    """Return the fits that reach the flow, or refuse one that cannot be carried through."""
    sources: list[_Source] = []
    zones: dict[tuple[int, str], set[int]] = {}  # those that a source's parameter has reached
    for path, fluid in model.uncertain_fluids().items():
        key, table = dotted([*path, "uncertainty"]), fluid.uncertainty
        assert table is not None
        with located(key):
            values = _fitted_values(fluid, table)
        # Equal tables that were typed may be of different fluids; those of a fit are not.
        alike = (
            own for own in sources if own.fluid is fluid or own.table == table and "at" in table
        )
        if (source := next(alike, None)) is None:
            source = _Source(key, fluid, table, values, {name: [] for name in table["deviations"]})
            sources.append(source)
        for name, keys in source.keys.items():
            found = inputs.find(dotted([*path, "parameters", name]))
            reached = zones.setdefault((sources.index(source), name), set())
            if not (found.holders and reached.issuperset(found.holders)):
                reached.update(found.holders)
                keys.append(found.key)
    return sources


def _fitted_values(fluid: Fluid, table: Uncertainty) -> dict[str, float]:
    """Return the values of the parameters in a table, or refuse it if it does not hold for them."""
    if names := table.get("undetermined"):
        raise InputError(
            f"the data left {', '.join(map(excerpt, names))} undetermined; fit again, and hold "
            "what you know with --set NAME=VALUE"
        )
    fitted, values = table.get("at", {}), {}
    for name in table["deviations"] | fitted:
        value = None
        with suppress(InputError):  # it names the flow
            value = fluid.parameters[name].uniform(fluid.parameters)
        if value is None:
            raise InputError(f"{excerpt(name)} is not one number, but varies from place to place")
        if abs(value - fitted.get(name, value)) > _ROUNDED * abs(value):
            raise InputError(
                f"it holds for {excerpt(name)} = {fitted[name]:g}, but that is now {value:g}"
            )
        values[name] = value
    return values


def _smooth_outputs(model: Model, summary: Mapping[str, Any]) -> dict[str, Output]:
    """Return the outputs that describe the flow and have derivatives."""
    outline, found = outline_of(model), {}
    for path, output in (outputs_of(summary) | further_outputs(summary)).items():
        with suppress(InputError):
            if differentiable_keys(model, outline, path)[0] not in ("errors", "misfits"):
                found[path] = output
    return found


def _ends(output: Output, reach: float, of_flow: float) -> list[float]:
    """Return an interval that has this `reach` when linearised. `of_flow` is the flow's, relative.

    A signed output that is far less sure than the flow is a difference, and may change its sign.
    """
    kind, value = output
    if value and (kind in _POSITIVE or (kind in _SIGNED and reach <= 1.5 * of_flow * abs(value))):
        factor = float(np.exp(min(reach / abs(value), 100.0)))
        return sorted([value / factor, value * factor])
    low, high = {"yielded_fraction": (0, 1), "spread": (0, np.inf)}.get(kind, (-np.inf, np.inf))
    return [max(value - reach, float(low)), min(value + reach, float(high))]


def _doubts(source: _Source, is_felt: Bools) -> Iterator[str]:
    """Name the parameters that matter, are poorly known, and do not enter the law linearly.

    `is_felt` (outputs, parameters) marks those that matter to each output.
    """
    deviations = deviations_of(source.table, source.values)
    for (name, deviation), matters in zip(deviations.items(), is_felt.T, strict=True):
        value, reach = source.values[name], source.reach * deviation
        if matters.any() and reach > _WIDE * abs(value) and not _is_linear(source.fluid.law, name):
            yield f"{source.key} gives {excerpt(name)} as {value:.3g} ± {reach:.3g}"


def _is_linear(law: Law, name: str) -> bool:
    """Return whether a law's formula is linear in a parameter, which its memory does not name."""

    @cache
    def degree(node: Node) -> int:
        parts = [*map(degree, node.args)]
        if node.op in ("+", "neg", "*"):
            return sum(parts) if node.op == "*" else max(parts)
        return 2 if any(parts) else int(node.op == "name" and node.name == name)

    formulas = [*law_formulas(law), *(own.rate for own in law.state.values())]
    degrees = [degree(own.tree) for own in formulas]
    return degrees[:1] == [1] and not any(degrees[1:])
