"""This module writes the C of some formulas and of their derivatives by their variables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import sympy as sp

from rheoforge.codegen.forms import strain_names
from rheoforge.codegen.operations import OPERATIONS
from rheoforge.codegen.printing import comment_text, routine
from rheoforge.codegen.program import Program, input_symbols
from rheoforge.codegen.rendering import render
from rheoforge.codegen.rewrite import without_cancellation
from rheoforge.errors import InputError, excerpt
from rheoforge.formula.convert import build
from rheoforge.formula.evaluation import LAW_VARIABLES, Formula
from rheoforge.formula.syntax import STRAIN_NAMES


def formulas_source(
    formulas: Sequence[Formula],
    definitions: Mapping[str, Formula],
    parameters: Sequence[str],
    variables: Sequence[str],
) -> str:
    """Return the C of rf_formulas, which templates/law/formulas_abi.h describes."""
    inputs = input_symbols([*parameters, *variables])
    names = dict(inputs)
    if inputs.keys() >= {*STRAIN_NAMES}:
        names = strain_names([inputs[name] for name in STRAIN_NAMES]) | inputs
    rates = [inputs[name] for name in variables if name in LAW_VARIABLES]
    program = Program(inputs[name] for name in parameters)
    try:
        for name, definition in definitions.items():
            names[name] = build(definition.tree, names, OPERATIONS)
        fields = [build(formula.tree, names, OPERATIONS) for formula in formulas]
        for formula, field in zip(formulas, fields, strict=True):
            if isinstance(field, sp.MatrixBase):
                raise InputError(f"{excerpt(formula.text)} must be a scalar, not a matrix")
        if rates:
            fields = [without_cancellation(field, *rates) for field in fields]
        results = [program.value(field) for field in fields]
        results += [program.derivative(f, inputs[name]) for f in fields for name in variables]
    except RecursionError:
        raise InputError("the formulas are nested too deeply") from None
    return render(
        "law/formulas.c.j2",
        inputs=[comment_text(name) for name in inputs],
        parameters=len(parameters),
        formulas=len(formulas),
        # A routine takes at least one argument besides its inputs.
        routines={"formulas": routine(program, inputs, [sp.Symbol("unused")], results)},
    )
