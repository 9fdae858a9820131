"""This module writes the files of an exported law, from the same formula as its kernel."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jinja2
import sympy as sp

from rheoforge.abi import UNKNOWN_INPUTS
from rheoforge.codegen.export.languages import FORTRAN, UFL, Body, C, Input, Language, Printer
from rheoforge.codegen.export.names import comment_lines, commented, variable_names
from rheoforge.codegen.forms import RATE, STRAIN, VARIABLE, Reduced, reduced
from rheoforge.codegen.operations import call, select
from rheoforge.codegen.program import Program
from rheoforge.codegen.relation import sides
from rheoforge.codegen.rewrite import bottom_up, divided
from rheoforge.codegen.spec import LawSpec
from rheoforge.errors import InputError
from rheoforge.formula.convert import Expr
from rheoforge.formula.syntax import unparse

# Each target's language, and the template of each of its files. The first file is the law itself.
_TARGETS: dict[str, tuple[Language, dict[str, str]]] = {
    "c": (C, {"{}.c": "law.c.j2", "{}.h": "law.h.j2"}),
    "fortran": (FORTRAN, {"{}.f90": "law.f90.j2"}),
    "ufl": (UFL, {"{}.py": "law.py.j2"}),
    "openfoam": (
        C,
        {
            "{}.C": "openfoam.C.j2",
            "Make/files": "wmake_files.j2",
            "Make/options": "wmake_options.j2",
        },
    ),
}
# It is kept, as compiling the templates takes ten times as long as deriving a law.
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("rheoforge.templates", "export"),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
_NOT_IN_UFL = {"erfc": "erfc", "floor": "floor, ceiling or Mod"}
_LONGEST_LABEL = 30
_VISCOSITY = sp.Symbol("viscosity")


class Entry(NamedTuple):
    """An entry of `parameters`: its name, that name as safe text and as a variable, its value."""

    key: str
    label: str
    variable: str
    value: float | None
    role: str  # "parameter", "coordinate" or "pressure"


@dataclass(frozen=True)
class Exported:
    """This holds what the templates need of a law."""

    name: str
    form: str
    formula: list[str]  # the lines of a comment
    entries: list[Entry]
    pieces: list[list[float]]  # the rows of a table, as in LawSpec
    is_relation: bool  # whether the search for the stress must also find the formula's sign
    bodies: dict[str, Body]  # "curve", "tensor", or those of `_implicit_bodies`; a table has none

    @property
    def operations(self) -> set[str]:
        """Return the operations that the law uses, for which a template may define helpers."""
        return set().union(*(body.operations for body in self.bodies.values()))


def source_files(
    spec: LawSpec, values: Mapping[str, float], target: str, name: str
) -> dict[str, str]:
    """Return the text of each file by its path. `values` holds those parameters that are known."""
    language, templates = _TARGETS[target]
    entries = _entries(spec, values)
    try:
        parts = reduced(spec, spec.tree) if spec.tree else None
        bodies = _bodies(parts, entries, language, name) if parts else {}
    except RecursionError:
        raise InputError("the law is nested too deeply") from None
    formula = f"{spec.form} = {unparse(spec.tree)}" if spec.tree else "a measured flow curve"
    is_relation = bool(parts and parts.implicit)
    law = Exported(
        name, spec.form, comment_lines(formula), entries, spec.pieces, is_relation, bodies
    )
    _refuse_what_is_missing(law, target)
    return {
        path.format(name): _TEMPLATES.get_template(template).render(law=law, name=name)
        for path, template in templates.items()
    }


def _entries(spec: LawSpec, values: Mapping[str, float]) -> list[Entry]:
    """Return the parameters in the order of their names, then the coordinates and the pressure."""
    roles = dict.fromkeys(sorted(spec.inputs[: spec.parameters]), "parameter")
    for key in spec.inputs[spec.parameters :]:
        roles[key] = "pressure" if key in UNKNOWN_INPUTS else "coordinate"
    entries = []
    for key, variable in variable_names(roles).items():
        label = commented(key)
        if len(label.encode()) > 2 * _LONGEST_LABEL:
            label = label.encode()[:_LONGEST_LABEL].decode(errors="ignore") + "..."
        value = values.get(key, math.nan) if roles[key] == "parameter" else math.nan
        known = float(value) if math.isfinite(value) else None
        entries.append(Entry(key, label, variable, known, roles[key]))
    return entries


def _bodies(parts: Reduced, entries: list[Entry], language: Language, name: str) -> dict[str, Body]:
    inputs = {
        parts.inputs[entry.key]: Input(entry.key, entry.variable, place)
        for place, entry in enumerate(entries, 1)
    }
    program = Program(inputs)
    printer = Printer(language, name, program, inputs)
    if parts.stresses:
        return {"tensor": _tensor_body(parts, printer)}
    if parts.inverted:
        return _implicit_bodies(parts, printer)
    curve = bottom_up(parts.curve, _without_overflow)
    results = {"eta": program.value(curve)}
    if language is not UFL:  # UFL takes its own derivatives
        results["log_slope"] = program.log_slope(curve, VARIABLE)
    return {"curve": printer.body({VARIABLE: "gdot"}, _by_reference(results, language))}


def _without_overflow(part: Expr) -> Expr:
    """Write (c + u^a)^b as u^(a b) where u^a overflows, as it does beyond a sharp knee."""
    if not (part.is_Pow and part.base.is_Add) or part.exp.is_Integer:
        return part
    _, term = part.base.as_independent(VARIABLE, as_Add=True)
    if not term.is_Pow or (term.exp.is_Number and abs(term.exp) <= 2):
        return part
    asymptote = call("magnitude", term.base) ** (term.exp * part.exp)
    return select(call("less", sp.Float(1e250), term), asymptote, part)


def _by_reference(results: dict[str, Expr], language: Language) -> dict[str, Expr]:
    return {f"*{key}" if language is C else key: value for key, value in results.items()}


def _implicit_bodies(parts: Reduced, printer: Printer) -> dict[str, Body]:
    """Return what the search for the stress needs, in a law that does not give the stress.

    "implicit" is a ratio that is 1 at the root, and its log-slope by the stress. "slope" is
    d ln eta / d ln gdot there. "sense" is 1 if the ratio surely never falls, -1 if it never rises.
    """
    program = printer.program

    def ratio_slope(plus: Expr, minus: Expr, variable: Expr) -> Expr:
        return program.log_slope(plus, variable) - program.log_slope(minus, variable)

    if parts.implicit:
        plus, minus = sides(parts.curve, VARIABLE, RATE)
        ratio = select(call("equal", plus, minus), 1, plus * call("inverse", minus))
        order = ratio_slope(plus, minus, VARIABLE)
        # Written for the viscosity, the relation has a slope in which nothing cancels near rest.
        scaled = divided(parts.curve.xreplace({VARIABLE: _VISCOSITY * RATE}), RATE)
        plus, minus = sides(scaled, _VISCOSITY, RATE)
        slope = -ratio_slope(plus, minus, RATE) / ratio_slope(plus, minus, _VISCOSITY)
    else:
        ratio = program.value(parts.curve) * program.value(VARIABLE / RATE)
        excess = program.log_slope(parts.curve, VARIABLE)
        order, slope = 1 + excess, -excess / (1 + excess)
    search = {"ratio": program.value(ratio), "order": program.value(order)}
    search = _by_reference(search, printer.language)
    at_root = {VARIABLE: "tau", RATE: "gdot", _VISCOSITY: "eta"}
    return {
        "implicit": printer.body({VARIABLE: "tau", RATE: "gdot"}, search),
        "slope": printer.body(at_root, {"log_slope": program.value(slope)}),
        "sense": printer.body({RATE: "gdot"}, {"sense": program.value(parts.monotone)}),
    }


def _tensor_body(parts: Reduced, printer: Printer) -> Body:
    """Return the statements of the Mandel stress s, and of ds: its derivatives by e and by gdot."""
    language, program = printer.language, printer.program

    def element(array: str, *indices: int) -> str:
        if language is FORTRAN:
            return f"{array}({', '.join(str(index + 1) for index in indices)})"
        return array + "".join(f"[{index}]" for index in indices)

    arguments = {strain: element("e", a) for a, strain in enumerate(STRAIN)} | {VARIABLE: "gdot"}
    results = {element("s", a): program.value(stress) for a, stress in enumerate(parts.stresses)}
    if language is not UFL:
        for a, stress in enumerate(parts.stresses):
            for b, argument in enumerate(arguments):
                results[element("ds", a, b)] = program.derivative(stress, argument)
    return printer.body(arguments, results)


def _refuse_what_is_missing(law: Exported, target: str) -> None:
    """Refuse a law that the target cannot express."""
    if target == "ufl":
        if "implicit" in law.bodies:
            raise InputError(
                f"a {law.form} law is solved by iteration, which UFL cannot express; "
                "export it as c or fortran, or export a table of its flow curve"
            )
        for operation in sorted(law.operations & _NOT_IN_UFL.keys()):
            raise InputError(f"UFL has no {_NOT_IN_UFL[operation]}, which the law uses")
    if target == "openfoam":
        if "tensor" in law.bodies or law.form == "friction":
            kind = "friction" if law.form == "friction" else "tensor"
            raise InputError(f"OpenFOAM's viscosity models cannot hold a {kind} law")
        if any(entry.role == "pressure" for entry in law.entries):
            raise InputError("OpenFOAM's viscosity models cannot hold a law of the pressure p")
