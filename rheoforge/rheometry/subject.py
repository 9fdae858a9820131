"""Finds the law that a user asks to fit, check or plot, and the values of its inputs."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias, TypedDict

import numpy as np

from rheoforge.abi import UNKNOWN_INPUTS
from rheoforge.errors import InputError, did_you_mean, excerpt, finite_number, located
from rheoforge.formula.evaluation import COORDINATES, parse
from rheoforge.formula.quantity import Field, Quantity
from rheoforge.formula.syntax import symbol_name
from rheoforge.formula.units import measure
from rheoforge.law import Fluid, Law, curves
from rheoforge.law.law import FORMS, flow_inputs
from rheoforge.law.lookup import find_law
from rheoforge.law.reading import refuse_states
from rheoforge.law.response import curve_kernel

if TYPE_CHECKING:
    from sympy import Symbol

NamedValues: TypeAlias = "Mapping[str, float | str] | Mapping[Symbol, float]"
_FORM = re.compile(rf"\s*({'|'.join(FORMS)})\s*=(?!=)(.*)", re.DOTALL)
_FILE = re.compile(r".*\.py(:[^:]*)?", re.DOTALL)
_CASE = re.compile(r"(.*\.toml)(?::([^:]+))?", re.DOTALL | re.IGNORECASE)
_NAME = re.compile(r"[^\W\d][\w -]*")


class LawSummary(TypedDict):
    """Identifies a law in the JSON of a fit or a check."""

    name: str | None
    form: str
    formula: str


def summarise_law(law: Law) -> LawSummary:
    """Return a law's name, form and formula."""
    return {"name": law.name, "form": law.form, "formula": law.formula}


@dataclass(frozen=True)
class Subject:
    """A law to be fitted, checked or plotted, with whatever is known of its inputs."""

    law: Law
    values: Mapping[str, float]  # the inputs that have a single value
    stated: frozenset[str]  # those among them that the caller set
    varying: tuple[str, ...]  # the inputs that vary in space

    @property
    def unknown(self) -> tuple[str, ...]:
        """Return the inputs that have no single value, being unset or varying in space."""
        return tuple(name for name in flow_inputs(self.law) if name not in self.values)

    def range_of(self, name: str) -> tuple[float, float]:
        """Return an input's declared range. A parameter with none is taken to be positive."""
        unbounded = (-math.inf if name in COORDINATES else 0.0, math.inf)
        return self.law.ranges.get(name, unbounded)

    def trial_values(self, random: np.random.Generator) -> dict[str, float]:
        """Return the known values, with a random one in range for each other input."""
        values = dict(self.values)
        for name in self.unknown:
            low, high = self.range_of(name)
            if math.isfinite(high - low):
                values[name] = low + (high - low) * random.uniform(0.02, 0.98)
            else:
                offset = round(math.exp(random.uniform(-2, 2)), 2)
                values[name] = min(high, 0.0) - offset if high <= 0 else max(low, 0.0) + offset
        return values

    def example_values(self) -> dict[str, float]:
        """Make up values for the inputs that have none, preferring a shear-thinning fluid."""
        random = np.random.default_rng(0)
        trials = [self.trial_values(random) for _ in range(40)]
        each = {name: np.array([[own[name]] for own in trials]) for name in self.unknown}
        rates = np.logspace(-6, 6, 49)
        ratio, slope = curve_kernel(self.law).evaluate(rates, {**self.values, **each})
        samples = curves.Samples(rates, ratio, 1 + slope)
        thins = samples.growth[:, 32] < 0.8  # at a shear rate of 100
        merit = 4 * samples.valid.all(axis=1) + 2 * (samples.growth > 0).all(axis=1) + thins
        return trials[int(np.argmax(merit))]

    def fluid(self, values: Mapping[str, float]) -> Fluid:
        """Return the law's fluid, with its parameters taken from `values`."""
        return self.law({name: values[name] for name in self.law.parameters})


def find_subject(
    law: Law | Fluid | str | os.PathLike[str], values: NamedValues | None = None
) -> Subject:
    """Find a law, and work out which of its inputs have a single value.

    Args:
        law: A Law or a Fluid, or text: a catalogue name, a viscosity formula, `FORM=FORMULA`,
            `file.py:name`, `case.toml` or `case.toml:REGION`.
        values: Numbers for parameters, coordinates or the pressure, which override the fluid's own.
            The pressure is otherwise zero.

    A parameter that names a state is written into the law.
    """
    law, own = law_and_values(law)
    refuse_states(map(symbol_name, values or {}), law.state)
    stated = _checked_values(
        values or {}, list(dict.fromkeys([*law.parameters, *flow_inputs(law), *own]))
    )
    quantities = {
        name: Quantity(value, f"parameter {excerpt(name)}")
        for name, value in {**own, **stated}.items()
        if name not in COORDINATES
    }
    known, varying = {}, []
    if law.state:
        from rheoforge.law.homogeneous import folded

        law, quantities = folded(law, quantities)
    for name in flow_inputs(law):
        if name in stated or name in UNKNOWN_INPUTS:
            known[name] = stated.get(name, 0.0)
        elif name in quantities and (value := _single_value(name, quantities, stated)) is not None:
            known[name] = value
        elif name in quantities or name in COORDINATES:
            varying.append(name)
    subject = Subject(law, known, frozenset(stated.keys() & known), tuple(varying))
    subject.fluid(subject.trial_values(np.random.default_rng(0)))  # refuses values out of range
    return subject


def law_and_values(
    law: Law | Fluid | str | os.PathLike[str],
) -> tuple[Law, Mapping[str, float | Quantity]]:
    """Return a law with its states, and the values that it comes with. See `find_subject`."""
    found = law if isinstance(law, Law | Fluid) else _law_from_text(law)
    return (found, found.defaults) if isinstance(found, Law) else (found.law, found.parameters)


def read_settings(settings: Iterable[str]) -> dict[str, float]:
    """Parse each `--set NAME=VALUE`. A value may be a constant formula, such as 1/3."""
    values = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        with located(f"--set {excerpt(setting)}"):
            if not equals or "=" in text:
                raise InputError("write one NAME=VALUE after each --set, as in --set n=0.5")
            name = key.strip().removeprefix("fluid.parameters.")
            formula = parse(str(_in_si(name, text)))
            if formula.names or formula.is_condition:
                raise InputError("the value must be a number")
            values[name] = float(formula.evaluate({}))
    return values


def _in_si(name: str, value: Any) -> Any:
    """Return a parameter's value, in SI if it has a unit."""
    if found := measure(value):
        found.require_suits(name)
    return found.si if found else value


def _law_from_text(text: object) -> Law | Fluid:
    text = os.fspath(text) if isinstance(text, os.PathLike) else text
    if not isinstance(text, str):
        raise InputError(f"expected a law, a fluid or text, not {type(text).__name__}")
    if case := _CASE.fullmatch(text):
        from rheoforge.case import read_fluid  # slow, as it imports the whole solver

        return read_fluid(*case.groups())
    if form := _FORM.fullmatch(text):
        formula: dict[str, Any] = {form[1]: form[2].strip().strip("\"'")}
        return Law(**formula)
    if _FILE.fullmatch(text) or (_NAME.fullmatch(text) and not re.search(r"\b[ge]dot\b", text)):
        return find_law(text)
    return Law(viscosity=text)


def _checked_values(values: NamedValues, parameters: list[str]) -> dict[str, float]:
    """Return the caller's values by normal name, refusing unknown names and non-numbers."""
    stated = {}
    for key, value in values.items():
        name = symbol_name(key)
        if name not in (*parameters, *COORDINATES):
            hint = did_you_mean(name, parameters)
            raise InputError(f"the law has no parameter {excerpt(name)}; {hint}")
        with located(f"parameter {excerpt(name)}"):
            stated[name] = finite_number(_in_si(name, value))
    return stated


def _single_value(
    name: str, quantities: dict[str, Quantity], stated: Mapping[str, float]
) -> float | None:
    """Return a parameter's uniform value, or its value at the stated point, or else None."""
    quantity = quantities[name]
    parts = [quantity, *quantity.needs(quantities).values()]
    named = {axis for part in parts for axis in part.names & {*COORDINATES}}
    if not named:
        return quantity.uniform(quantities)
    if named - stated.keys() or any(isinstance(p.value, Field) or callable(p.value) for p in parts):
        return None
    point = np.array([[stated.get(axis, 0.0) for axis in COORDINATES]])
    return float(quantity.at(point, quantities)[0])
