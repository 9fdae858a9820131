"""This module writes into a law the parameters whose values depend on the flow.

A kernel takes its parameters as numbers. A value such as "1 + (lam*gdot)^2" is therefore no
parameter, but a named part of the formula.
"""

from __future__ import annotations

from collections.abc import Mapping

from rheoforge.errors import excerpt, located
from rheoforge.formula.evaluation import Formula, parse
from rheoforge.formula.quantity import Parameter
from rheoforge.formula.syntax import Node, has_matrices, unparse
from rheoforge.law.law import Law
from rheoforge.law.reading import (
    FLOW_NAMES,
    SPELLINGS,
    ByName,
    by_name,
    formula_in,
    refuse_conformations,
    refuse_states,
    variables_of,
)


def with_parts(law: Law, values: ByName[Parameter]) -> tuple[Law, dict[str, Parameter]]:
    """Return the law with its named parts written in, and the values that are left.

    A part that the law does not use is dropped, since a region inherits those of other laws.
    """
    given = by_name(values)
    refuse_states(given, law.state)
    refuse_conformations(given, law.conformation)
    parts = _parts(law, given)
    rest = {name: value for name, value in given.items() if name not in parts}
    if not (used := [name for name in law.parameters if name in parts]):
        return law, rest
    stored = law.stored()
    stored.update(name=None, defaults={})
    if law.parsed:
        stored["content"] = _written_in(law.parsed, parts)
    stored["state"] = {
        name: {key: _written_in(formula, parts) for key, formula in state.formulas.items()}
        for name, state in law.state.items()
    }
    stored["conformation"] = {k: _written_in(own, parts) for k, own in law.conformation.items()}
    for table in ("ranges", "face_inputs"):
        stored[table] = {key: value for key, value in stored[table].items() if key not in parts}
    with located(f"with the part {excerpt(used[0])}"):
        whole = Law.from_stored(stored)
    return whole, {name: value for name, value in law.defaults.items() if name not in parts} | rest


def _written_in(formula: Formula, parts: Mapping[str, Formula]) -> str:
    """Return the text of a formula, followed by the parts that it uses."""
    used = [name for name in formula.ordered_names if name in parts]
    for name in used:  # the list grows as it is read
        used += [inner for inner in parts[name].ordered_names if inner in parts.keys() - used]
    definitions = (f"{unparse(Node('name', name=name))} = {parts[name].text}" for name in used)
    return f"{formula.text} where {', '.join(definitions)}" if used else formula.text


def _parts(law: Law, given: Mapping[str, Parameter]) -> dict[str, Formula]:
    """Return the values that name the flow or a matrix, directly or through another value."""
    formulas = {name: found for name, value in given.items() if (found := formula_in(value))}
    parts = {name: found for name, found in formulas.items() if has_matrices(found.tree)}
    moving = FLOW_NAMES | ({"D"} - given.keys() if law.is_tensor or parts else set())
    moving |= {
        n for own in formulas.values() for n in own.names if n.split("[")[0] in law.conformation
    }
    while more := {
        name: found
        for name, found in formulas.items()
        if name not in parts and found.names & (moving | parts.keys())
    }:
        parts |= more
    for name in SPELLINGS.keys() & set(law.parameters) - given.keys() - law.defaults.keys():
        if SPELLINGS[name] in variables_of(law.form):
            parts[name] = parse(SPELLINGS[name])
    return parts
