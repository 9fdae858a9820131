"""Constitutive laws, and fluids: laws whose parameters have values."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, SupportsFloat

import numpy as np
from numpy.typing import ArrayLike

from rheoforge.abi import UNKNOWN_INPUTS
from rheoforge.arrays import Floats
from rheoforge.codegen.spec import LawSpec
from rheoforge.errors import InputError, did_you_mean, excerpt, finite_number, located
from rheoforge.formula.evaluation import COORDINATES, LAW_VARIABLES, RESERVED, Formula, FormulaLike
from rheoforge.formula.functions import MATRIX_FUNCTIONS
from rheoforge.formula.quantity import FieldValues, Quantity, Value, coordinates
from rheoforge.formula.syntax import STRAIN_NAMES, unparse
from rheoforge.kernels.laws import law_kernel
from rheoforge.law.reading import ByName, by_name, interval, read_formula, variables_of
from rheoforge.law.table import Table
from rheoforge.runtime.hho.law_kernel import LawKernel

FORMS = ("viscosity", "shear_stress", "shear_rate", "potential", "stress")
_STORED_VERSION = 1


class Law:
    """How a fluid's stress follows from its motion. Give exactly one of the five forms.

    A form is a formula, as text or as a SymPy expression. `defaults` holds values for parameters,
    and `ranges` the (lowest, highest) that each may take. Call the law with values to get a Fluid.
    """

    def __init__(
        self,
        *,
        viscosity: FormulaLike | Quantity | None = None,
        shear_stress: FormulaLike | Quantity | None = None,
        shear_rate: FormulaLike | Quantity | None = None,
        potential: FormulaLike | Quantity | None = None,
        stress: FormulaLike | Quantity | None = None,
        name: str | None = None,
        defaults: ByName[SupportsFloat] | None = None,
        ranges: ByName[Sequence[SupportsFloat | None]] | None = None,
        source: str = "",
        description: str = "",
    ) -> None:
        forms = zip(FORMS, (viscosity, shear_stress, shear_rate, potential, stress), strict=True)
        given = [(form, formula) for form, formula in forms if formula is not None]
        if len(given) != 1:
            raise InputError(f"a law takes exactly one of {', '.join(FORMS)}")
        self._define(*given[0])
        self._describe(name, defaults, ranges, source, description)

    @classmethod
    def friction(cls, formula: FormulaLike | Quantity) -> Law:
        """A wall's slip coefficient as a function of `speed`, which is its kernel's rate."""
        return cls._of_form("friction", formula)

    @classmethod
    def from_table(
        cls,
        rates: ArrayLike,
        viscosities: ArrayLike | None = None,
        stresses: ArrayLike | None = None,
        *,
        name: str | None = None,
    ) -> Law:
        """Measured points, interpolated monotonically in log-log, with power-law ends."""
        return cls._of_form("table", Table.measured(rates, viscosities, stresses), name=name)

    @classmethod
    def _of_form(cls, form: str, content: object, **details: Any) -> Law:
        law = cls.__new__(cls)
        law._define(form, content)
        law._describe(**details)
        return law

    def _define(self, form: str, content: object) -> None:
        self.form = form
        self._kernel: LawKernel | None = None
        self.table: Table | None = content if isinstance(content, Table) else None
        self.parsed: Formula | None = None
        self.formula = str(self.table)
        self.is_tensor = False
        names: tuple[str, ...] = ()
        if not self.table:
            with located("slip" if form == "friction" else form):
                self.parsed = read_formula(form, content)
            self.formula, names = self.parsed.text, self.parsed.ordered_names
            self.is_tensor = form == "stress" or _has_matrices(self.parsed)
        taken = RESERVED | ({"D", *STRAIN_NAMES} if self.is_tensor else set())
        self.parameters = tuple(name for name in names if name not in taken)
        others = (name for name in (*COORDINATES, *UNKNOWN_INPUTS) if name in names)
        self.inputs = (*self.parameters, *others)

    def _describe(
        self,
        name: str | None = None,
        defaults: ByName[SupportsFloat] | None = None,
        ranges: ByName[Sequence[SupportsFloat | None]] | None = None,
        source: str = "",
        description: str = "",
        face_inputs: ByName[SupportsFloat] | None = None,
    ) -> None:
        self.name, self.source, self.description = name, source, description
        with located("defaults"):
            values = {key: finite_number(value) for key, value in self._own(defaults).items()}
        with located("ranges"):
            limits = {key: interval(value) for key, value in self._own(ranges).items()}
        with located("face_inputs"):
            fixed = {key: finite_number(value) for key, value in self._own(face_inputs).items()}
        self.face_inputs: Mapping[str, float] = MappingProxyType(fixed)
        self.defaults: Mapping[str, float | Quantity] = MappingProxyType(values)
        self.ranges: Mapping[str, tuple[float, float]] = MappingProxyType(limits)

    def _own(self, entries: ByName[object] | None) -> dict[str, object]:
        named = by_name(entries)
        for name in named.keys() - set(self.parameters):
            raise InputError(f"no parameter {excerpt(name)}; {did_you_mean(name, self.parameters)}")
        return named

    def __call__(self, parameters: ByName[Value] | None = None, /, **named: Value) -> Fluid:
        measured = (self.table.rates[0], self.table.rates[-1]) if self.table else None
        return Fluid(self, by_name(parameters) | by_name(named), measured)

    def kernel(self) -> LawKernel:
        """The compiled law, built on first use."""
        if self._kernel is None:
            self._kernel = law_kernel(law_spec(self))
        return self._kernel

    def identity(self) -> str:
        """All that decides the law's C, whatever the spacing of its formula."""
        content = unparse(self.parsed.tree) if self.parsed else repr(self.table)
        return json.dumps([self.form, content])

    def stored(self) -> dict[str, Any]:
        """The law as JSON data, which holds no code."""
        table = self.table
        ranges = {
            name: [bound if math.isfinite(bound) else None for bound in bounds]
            for name, bounds in self.ranges.items()
        }
        return {
            "version": _STORED_VERSION,
            "form": self.form,
            "content": [list(table.rates), list(table.stresses)] if table else self.formula,
            "name": self.name,
            "defaults": {
                name: value
                for name, value in self.defaults.items()
                if name in self.parameters and isinstance(value, float)
            },
            "ranges": ranges,
            "source": self.source,
            "description": self.description,
            "face_inputs": dict(self.face_inputs),
        }

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Law:
        if not isinstance(stored, Mapping) or stored.get("version") != _STORED_VERSION:
            raise InputError(f"not a stored law of version {_STORED_VERSION}")
        form, content = stored.get("form"), stored.get("content")
        if form == "table" and isinstance(content, list) and len(content) == 2:
            content = Table.measured(content[0], None, content[1])
        elif form not in (*FORMS, "friction") or not isinstance(content, str):
            raise InputError("the stored law is damaged")
        keys = ("name", "defaults", "ranges", "source", "description", "face_inputs")
        law = cls._of_form(form, content, **{key: stored[key] for key in keys if key in stored})
        # Release 0.1.0 stored no face inputs, and knew the one law that has them by its name.
        if "face_inputs" not in stored and law.name == "p-stokes" and "delta" in law.parameters:
            law.face_inputs = MappingProxyType({"delta": 0.0})
        return law

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Law) and self._content() == other._content()

    def __hash__(self) -> int:
        return hash(self._content())

    def _content(self) -> tuple[object, ...]:
        tables = self.defaults, self.ranges, self.face_inputs
        return self.identity(), *(frozenset(table.items()) for table in tables)

    def __reduce__(self) -> tuple[object, ...]:
        return Law.from_stored, (self.stored(),)

    def __repr__(self) -> str:
        return f"Law({self.form}={self.formula!r})"


class Fluid:
    """A law with values for its parameters. Make one by calling the law."""

    def __init__(
        self,
        law: Law,
        parameters: ByName[Value],
        fitted_range: tuple[float, float] | None = None,
    ) -> None:
        self.law, self.fitted_range = law, fitted_range
        given = by_name(parameters)
        for name in sorted(given.keys() & RESERVED):
            raise InputError(f"{name!r} is a reserved name, so it cannot be a parameter")
        if law.is_tensor and "D" in given:
            raise InputError("'D' is the strain rate in a tensor law, so it cannot be a parameter")
        self.parameters = {
            name: Quantity(value, f"parameter {excerpt(name)}")
            for name, value in {**law.defaults, **given}.items()
        }
        self._require_all()
        for name, quantity in self.parameters.items():
            if (value := quantity.uniform(self.parameters)) is not None:
                self._require_range(name, value)

    def _require_all(self) -> None:
        missing = [name for name in self.law.parameters if name not in self.parameters]
        if not missing:
            return
        from difflib import get_close_matches

        listed = ", ".join(excerpt(name) for name in missing[:12])
        message = f"no value is given for {listed}, which the law {self._label()} names"
        if spare := [name for name in self.parameters if name not in self.law.parameters]:
            message += f"; it does not name {', '.join(excerpt(name) for name in spare[:12])}"
        variable = variables_of(self.law.form)[0]
        is_absent = not (self.law.parsed and self.law.parsed.names & {*LAW_VARIABLES})
        if not self.law.name and (is_absent or get_close_matches(variable, missing)):
            message += f"; the law's variable is written {variable}"
        raise InputError(message)

    def _label(self) -> str:
        return excerpt(self.law.name or self.law.formula)

    def _require_range(self, name: str, value: float | Floats) -> None:
        low, high = self.law.ranges.get(name, (-math.inf, math.inf))
        outside = np.extract((value < low) | (value > high), value)
        if outside.size:
            bound = f"at least {low:g}" if outside[0] < low else f"at most {high:g}"
            raise InputError(
                f"parameter {excerpt(name)} is {outside[0]:g}, "
                f"but must be {bound} to give a viscosity in the law {self._label()}"
            )

    def replace(self, parameters: ByName[Value] | None = None, /, **named: Value) -> Fluid:
        """The same fluid with some values changed."""
        changed = self.parameters | by_name(parameters) | by_name(named)
        return Fluid(self.law, changed, self.fitted_range)

    def with_fitted_range(self, low: float, high: float) -> Fluid:
        """The same fluid, known to be measured between these shear rates."""
        with located("fitted_range"):
            low, high = finite_number(low), finite_number(high)
            if not 0 <= low < high:
                raise InputError("expected two shear rates, the lower first")
        return Fluid(self.law, self.parameters, (low, high))

    def unused(self, also_used: Iterable[str] = ()) -> list[str]:
        """The parameters that neither the law nor the names in `also_used` depend on."""
        used = {*self.law.parameters, *also_used} & self.parameters.keys()
        for name in list(used):
            used |= self.parameters[name].needs(self.parameters).keys()
        return [name for name in self.parameters if name not in used]

    def values(
        self, points: Floats | None = None, field_values: FieldValues | None = None
    ) -> dict[str, float | Floats]:
        """Every input of the kernel but p: a float where uniform, else its values at the points."""
        values: dict[str, float | Floats] = {}
        for name in self.law.inputs:
            if name in UNKNOWN_INPUTS:
                continue
            quantity = self.parameters.get(name)
            if quantity and (uniform := quantity.uniform(self.parameters)) is not None:
                values[name] = uniform
            elif points is None:
                raise InputError(f"{excerpt(name)} varies in space, so it needs points")
            elif quantity:
                values[name] = quantity.at(points, self.parameters, field_values)
                self._require_range(name, values[name])
            else:
                values[name] = np.ascontiguousarray(coordinates(np.asarray(points, float))[name])
        return values

    def check(self) -> None:
        """Refuse a uniform fluid that has a usable viscosity at no shear rate."""
        kernel = self.law.kernel()
        uniform = (self.parameters[name].uniform(self.parameters) for name in self.law.parameters)
        if None in uniform or {*COORDINATES} & {*self.law.inputs}:
            return
        rates = np.logspace(-30, 30, 241)
        # An unknown has no value yet, so zero and a range of sizes are tried with each rate.
        sizes = np.append(0.0, np.logspace(-12, 12, 9))[:, None]
        viscosity, _ = kernel.evaluate(rates, self.values() | dict.fromkeys(UNKNOWN_INPUTS, sizes))
        friction = self.law.form == "friction"
        if np.any(np.isfinite(viscosity) & (viscosity >= 0 if friction else viscosity > 0)):
            return
        faults = {"negative": viscosity < 0, "zero": viscosity == 0, "infinite": viscosity > 0}
        fault = next((word for word, at in faults.items() if at.any()), "not a real number")
        what, rate = ("slip coefficient", "speed") if friction else ("viscosity", "shear rate")
        raise InputError(
            f"the {what} of {self._label()} is {fault}, and usable at no {rate}; "
            "check its parameters"
        )

    def __repr__(self) -> str:
        return f"Fluid({self.law!r}, {self.parameters!r})"


def law_spec(law: Law) -> LawSpec:
    """Return what the code generator needs of a law, with the derivatives that a solve needs."""
    tree = law.parsed.tree if law.parsed else None
    pieces = law.table.pieces().tolist() if law.table else []
    unknowns = tuple(name for name in law.inputs if name in UNKNOWN_INPUTS)
    return LawSpec(law.form, tree, pieces, law.is_tensor, law.inputs, len(law.parameters), unknowns)


def _has_matrices(formula: Formula) -> bool:
    return any(n.op in MATRIX_FUNCTIONS or n.name in STRAIN_NAMES for n in formula.tree.walk())
