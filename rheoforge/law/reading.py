"""This module checks the formula, names and ranges with which a user declares a law."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, TypeAlias, TypeVar

from rheoforge.abi import UNKNOWN_INPUTS
from rheoforge.errors import InputError, excerpt, finite_number
from rheoforge.formula.evaluation import (
    LAW_VARIABLES,
    RESERVED,
    Formula,
    is_sympy,
    parse,
)
from rheoforge.formula.quantity import Field, Quantity
from rheoforge.formula.syntax import (
    STRAIN_NAMES,
    Node,
    has_matrices,
    replaced,
    symbol_name,
    unparse,
)

MAX_OPERATIONS = 5000
LONGEST_LAW = 20 * MAX_OPERATIONS
FLOW_NAMES = frozenset({*LAW_VARIABLES, *UNKNOWN_INPUTS})
# A run with heat gives T its value, and a run in time gives t. In other runs they are parameters.
RUN_NAMES = ("T", "t")
UNKNOWN = Quantity(Field("unknown"), "")  # stands for a value that only a run gives
# The variables as papers print them. These names are not reserved.
SPELLINGS = {
    **dict.fromkeys((r"\dot{\gamma}", r"\dot\gamma", r"\dot \gamma", "γ\u0307"), "gdot"),
    **dict.fromkeys((r"\dot{\varepsilon}", r"\dot{\epsilon}", "ε\u0307"), "edot"),
    **dict.fromkeys((r"\tau", "τ"), "tau"),
}
_MEANINGS = {
    "p": "the pressure",
    "gdot": "the shear rate",
    "edot": "half the shear rate",
    "tau": "the shear stress",
    "speed": "the speed of slip",
    **dict.fromkeys("xyz", "a coordinate"),
}
# Papers give these names to the spin, the velocity gradient and the identity.
_TENSOR_NAMES = {"W", "L", "I", "Omega", "omega", "Ω", "ω"}
Entry = TypeVar("Entry")
# Mapping is invariant in its key, so a union there would refuse a plain dict[str, float].
ByName: TypeAlias = Mapping[Any, Entry]
"""Entries whose keys are the names of parameters, as text or as SymPy symbols."""
Tensors: TypeAlias = Mapping[str, Mapping[str, str]]
"""The conformations by name. For each, the entry that any SymPy symbol of another name is."""


def variables_of(form: str) -> tuple[str, ...]:
    """Return the names that a law of this form may use for its variable, the usual one first."""
    others = {"shear_rate": ("tau",), "friction": ("speed",), "relation": ("gdot", "edot", "tau")}
    others["state"] = others["relation"]
    return others.get(form, ("gdot", "edot"))


def read_formula(form: str, content: object, tensors: Tensors | None = None) -> Formula:
    """Parse the formula of a law, and refuse one that does not suit its form.

    Each formula of a law's state has the form "state". `tensors` has the law's conformations.
    """
    if isinstance(content, Quantity):
        content = content.value
    if is_sympy(content):
        content = _from_sympy(form, content, tensors or {})
    if isinstance(content, Formula):
        content = content.text
    if not isinstance(content, str):
        if callable(content):
            raise InputError("expected a formula, as text or from SymPy, not a Python function")
        content = repr(finite_number(content))
    formula = parse(content, matrices=True, equation=form == "relation", longest=LONGEST_LAW)
    if formula.is_condition:
        raise InputError(f"expected a value, not the condition {excerpt(formula.text)}")
    if sum(bool(node.args) for node in formula.tree.walk()) > MAX_OPERATIONS:
        raise InputError(f"a law may have at most {MAX_OPERATIONS} operations")
    allowed = variables_of(form)
    if form not in ("stress", "potential") and has_matrices(formula.tree):
        formula = _with_invariants(form, formula)
    for name in LAW_VARIABLES:
        if name in formula.names and name not in allowed:
            raise InputError(
                f"this is a function of {allowed[0]}, and cannot name {name}, {_MEANINGS[name]}; "
                f"{_remedy(form, formula, name)}if {name} is a parameter, rename it"
            )
    if form == "shear_rate" and "tau" not in formula.names:
        raise InputError("the formula must name the shear stress, tau")
    if form == "relation" and not ("tau" in formula.names and formula.names & {"gdot", "edot"}):
        lacked = "the shear rate, gdot" if "tau" in formula.names else "the shear stress, tau"
        raise InputError(f"a relation ties tau to gdot, but this one does not name {lacked}")
    return formula


def _from_sympy(form: str, expression: object, tensors: Tensors) -> str:
    """Return a SymPy law as text, with its variables under their reserved names."""
    from rheoforge.formula.convert import from_sympy

    formula = from_sympy(expression, tensors)
    if form != "stress" and getattr(expression, "shape", (1, 1)) != (1, 1):
        raise InputError(f"a {form} must be a scalar, not a matrix")
    allowed, names = variables_of(form), formula.names
    renamed = {}
    if form in ("shear_rate", "relation", "state"):  # elsewhere these names may be parameters
        renamed = {name: own for name, own in SPELLINGS.items() if own in {*allowed} - names}
    arguments = list(getattr(expression, "variables", ())) if callable(expression) else []
    if len(arguments) == 1 and len(allowed) < 3 and not names & {*allowed}:  # a Lambda
        renamed = {name: allowed[0] for name in {symbol_name(arguments[0])} - RESERVED - {"D"}}
    renamed |= {name: entry for own in tensors.values() for name, entry in own.items()}
    nodes = {name: Node("name", name=own) for name, own in renamed.items() if name in names}
    tree = replaced(formula.tree, lambda node: nodes.get(node.name))
    return " = ".join(map(unparse, tree.args if form == "relation" and tree.op == "Eq" else [tree]))


def formula_in(value: object) -> Formula | None:
    """Return a parameter's value as a formula that may hold matrices, or None if it is none."""
    if isinstance(value, Quantity):
        value = value.value
    with suppress(InputError):  # its Quantity will name the fault, or read its unit
        if is_sympy(value):
            from rheoforge.formula.convert import from_sympy

            return from_sympy(value)
        if isinstance(value, str):
            return parse(value, matrices=True)
    return value if isinstance(value, Formula) else None


def _with_invariants(form: str, formula: Formula) -> Formula:
    """Return a formula of D as one of gdot if it can be. Only a viscosity may otherwise stay."""
    from rheoforge.law.invariants import in_shear_rate

    if "gdot" in variables_of(form) and (tree := in_shear_rate(formula.tree)):
        return Formula(formula.text, tree)
    if form not in ("viscosity", "state"):
        raise InputError("only a viscosity, a stress or a potential may depend on the tensor D")
    return formula


def _remedy(form: str, formula: Formula, name: str) -> str:
    """Return advice for a formula that names another form's variable."""
    if form == "friction" or name == "speed":
        return ""
    if form == "stress":
        return "a viscoelastic law is written with a conformation tensor, not with its own stress; "
    if "tau" in formula.names and formula.names & {"gdot", "edot"}:
        return "an implicit law is given as a relation, a formula of both that equals zero; "
    if name == "tau":
        return "a law of the stress is given as shear_rate; "
    return "a law of the rate is given as shear_stress or viscosity; "


def refuse_reserved(parameters: Mapping[str, object]) -> None:
    """Refuse a parameter whose name is reserved, or whose value names the flow or a matrix."""
    for name, value in parameters.items():
        formula = formula_in(value)
        if formula and (formula.names & FLOW_NAMES or has_matrices(formula.tree)):
            named = min(formula.names & FLOW_NAMES, default="a matrix")
            raise InputError(
                f"parameter {excerpt(name)}: only x, y, z and parameters may be named, not "
                f"{named}; make it a part of the law, as in "
                f"{excerpt(f'FORMULA where {name} = {formula.text}', 100)}"
            )
    for name in sorted(RESERVED.intersection(parameters)):
        raise InputError(
            f"{name!r} is a reserved name, for {_MEANINGS.get(name, 'a constant')}, so it cannot "
            f"be a parameter; rename it, as {name}0, in the formula too"
        )


def refuse_states(names: Iterable[str], states: Mapping[str, object]) -> None:
    """Refuse a value for a name that is one of a law's states."""
    for name in sorted(states.keys() & names):
        raise InputError(
            f"{excerpt(name)} is a state of the law, which the run computes, so it takes no value; "
            "give the state an initial value, or give its value on a side"
        )


def refuse_conformations(names: Iterable[str], conformations: Mapping[str, object]) -> None:
    """Refuse a value for a name that is one of a law's conformations."""
    for name in sorted(conformations.keys() & names):
        raise InputError(
            f"{excerpt(name)} is a conformation of the law, which the run computes, so it takes "
            "no value; give its value on a side, or rename the parameter"
        )


def missing_hint(form: str, formula: Formula, is_tensor: bool, missing: list[str]) -> str:
    """Return a clause on what names that have no value may have been meant as, or ""."""
    from difflib import get_close_matches

    if is_tensor and _TENSOR_NAMES.intersection(missing):
        return (
            "; the only tensors are D and eye(3), and any conformation, so a law cannot depend on "
            "the spin or the whole velocity gradient, which are not objective"
        )
    variable = variables_of(form)[0]
    named = formula.names & {*LAW_VARIABLES, *(("D", *STRAIN_NAMES) if is_tensor else ())}
    is_meant = not named or get_close_matches(variable, missing) or SPELLINGS.keys() & missing
    return f"; the law's variable is written {variable}" if is_meant else ""


def by_name(entries: ByName[Entry] | None) -> dict[str, Entry]:
    """Return the entries under their normal names. A key is text or a SymPy symbol."""
    if entries is not None and not isinstance(entries, Mapping):
        raise InputError("parameters are given by name, as in law(K=2, n=0.5)")
    named: dict[str, Entry] = {}
    for key, value in (entries or {}).items():
        name = symbol_name(key)
        if name in named:
            raise InputError(f"the parameter {excerpt(name)} is given twice")
        named[name] = value
    return named


def interval(bounds: object) -> tuple[float, float]:
    """Return a pair (lowest, highest) as floats, with an infinity in place of None."""
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise InputError("a range is a pair (lowest, highest)")
    low, high = (
        open_end if bound is None or bound == open_end else finite_number(bound)
        for bound, open_end in zip(bounds, (-math.inf, math.inf), strict=True)
    )
    if low > high:
        raise InputError("a range is a pair (lowest, highest)")
    return low, high
