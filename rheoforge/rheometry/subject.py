"""The law that a user asks about, however it is named, with what is known of its inputs."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rheoforge.errors import InputError, did_you_mean, excerpt, finite_number, located
from rheoforge.formula.evaluation import COORDINATES, parse
from rheoforge.formula.quantity import Field, Quantity
from rheoforge.formula.syntax import normal_name
from rheoforge.law import Fluid, Law
from rheoforge.law.law import FORMS
from rheoforge.law.lookup import find_law

_FORM = re.compile(rf"\s*({'|'.join(FORMS)})\s*=(?!=)(.*)", re.DOTALL)
_FILE = re.compile(r".*\.py(:[^:]*)?", re.DOTALL)
_CASE = re.compile(r"(.*\.toml)(?::([^:]+))?", re.DOTALL | re.IGNORECASE)
_NAME = re.compile(r"[^\W\d][\w -]*")


@dataclass(frozen=True)
class Subject:
    law: Law
    values: Mapping[str, float]  # the inputs that have one number
    stated: frozenset[str]  # those among them that the caller set
    varying: tuple[str, ...]  # the inputs that vary in space

    @property
    def unknown(self) -> tuple[str, ...]:
        return tuple(name for name in self.law.inputs if name not in self.values)

    def range_of(self, name: str) -> tuple[float, float]:
        """Where an input without a value is taken to lie: its declared range, else above zero."""
        unbounded = (-math.inf if name in COORDINATES else 0.0, math.inf)
        return self.law.ranges.get(name, unbounded)

    def trial_values(self, random: np.random.Generator) -> dict[str, float]:
        """The known values, and one of order 1 for each of the others."""
        values = dict(self.values)
        for name in self.unknown:
            low, high = self.range_of(name)
            if math.isfinite(high - low):
                values[name] = low + (high - low) * random.uniform(0.02, 0.98)
            else:
                offset = round(math.exp(random.uniform(-2, 2)), 2)
                values[name] = min(high, 0.0) - offset if high <= 0 else max(low, 0.0) + offset
        return values

    def fluid(self, values: Mapping[str, float]) -> Fluid:
        return self.law({name: values[name] for name in self.law.parameters})


def find_subject(law: str | Law | Fluid, values: Mapping[Any, Any] | None = None) -> Subject:
    """`law` may be a catalogue name, a formula, `file.py:name` or the path of a case file."""
    found = law if isinstance(law, Law | Fluid) else _from_text(law)
    law = found if isinstance(found, Law) else found.law
    own = found.parameters if isinstance(found, Fluid) else law.defaults
    stated = _stated(values or {}, [*law.inputs, *own])
    quantities = {
        name: Quantity(value, f"parameter {excerpt(name)}")
        for name, value in {**own, **stated}.items()
        if name not in COORDINATES
    }
    known, varying = {}, []
    for name in law.inputs:
        if name in stated or name == "p":
            known[name] = stated.get(name, 0.0)
        elif name in quantities and (value := _value(name, quantities, stated)) is not None:
            known[name] = value
        elif name in quantities or name in COORDINATES:
            varying.append(name)
    subject = Subject(law, known, frozenset(stated.keys() & known), tuple(varying))
    subject.fluid(subject.trial_values(np.random.default_rng(0)))  # refuses values out of range
    return subject


def read_settings(settings: Iterable[str]) -> dict[str, float]:
    """The numbers of `--set NAME=VALUE`, where a value may be a constant formula such as 1/3."""
    values = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        with located(f"--set {excerpt(setting)}"):
            if not equals or "=" in text:
                raise InputError("write one NAME=VALUE after each --set, as in --set n=0.5")
            formula = parse(text)
            if formula.names or formula.is_condition:
                raise InputError("the value must be a number")
            values[key.strip().removeprefix("fluid.parameters.")] = float(formula.evaluate({}))
    return values


def _from_text(text: Any) -> Law | Fluid:
    text = text.__fspath__() if hasattr(text, "__fspath__") else text
    if not isinstance(text, str):
        raise InputError(f"expected a law, a fluid or text, not {type(text).__name__}")
    if case := _CASE.fullmatch(text):
        from rheoforge.case import read_fluid

        return read_fluid(*case.groups())
    if form := _FORM.fullmatch(text):
        formula: dict[str, Any] = {form[1]: form[2].strip().strip("\"'")}
        return Law(**formula)
    if _FILE.fullmatch(text) or (_NAME.fullmatch(text) and not re.search(r"\b[ge]dot\b", text)):
        return find_law(text)
    return Law(viscosity=text)


def _stated(values: Mapping[Any, Any], parameters: list[str]) -> dict[str, float]:
    stated = {}
    for key, value in values.items():
        name = normal_name(str(getattr(key, "name", key)))
        if name not in (*parameters, *COORDINATES):
            hint = did_you_mean(name, parameters)
            raise InputError(f"the law has no parameter {excerpt(name)}; {hint}")
        with located(f"parameter {excerpt(name)}"):
            stated[name] = finite_number(value)
    return stated


def _value(name: str, quantities: dict[str, Quantity], stated: Mapping[str, float]) -> float | None:
    """A parameter's one value, or its value at the stated point."""
    quantity = quantities[name]
    parts = [quantity, *quantity.needs(quantities).values()]
    named = {axis for part in parts for axis in part.names & {*COORDINATES}}
    if not named:
        return quantity.uniform(quantities)
    if named - stated.keys() or any(isinstance(p.value, Field) or callable(p.value) for p in parts):
        return None
    point = np.array([[stated.get(axis, 0.0) for axis in COORDINATES]])
    return float(quantity.at(point, quantities)[0])
