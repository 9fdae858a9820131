"""This module writes the C that differentiates an exact solution and its parameters in space."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import sympy as sp

from rheoforge.codegen.operations import OPERATIONS, differentiated
from rheoforge.codegen.printing import comment_text, routine
from rheoforge.codegen.program import Program, input_symbols
from rheoforge.codegen.rendering import render
from rheoforge.errors import InputError
from rheoforge.formula.convert import build
from rheoforge.formula.evaluation import COORDINATES, Formula


def derivatives_source(
    formulas: Sequence[Formula],
    definitions: Mapping[str, Formula],
    parameters: Sequence[str],
    dimension: int,
) -> str:
    """Return the C of rf_derivatives, which templates/law_abi.h describes.

    The first `dimension` formulas are the velocity, which is differentiated twice.
    """
    axes = sp.symbols(f"axis:{dimension}")
    inputs = input_symbols(parameters)
    names = {"z": sp.S.Zero} | dict(zip(COORDINATES, axes, strict=False)) | inputs
    program = Program(inputs.values())
    try:
        for name, definition in definitions.items():
            names[name] = build(definition.tree, names, OPERATIONS)
        fields = [build(formula.tree, names, OPERATIONS) for formula in formulas]
        results = [program.value(component) for component in fields[:dimension]]
        results += [program.derivative(field, axis) for field in fields for axis in axes]
        for component in fields[:dimension]:
            first = [differentiated(component, axis) for axis in axes]
            pairs = (sorted((i, j)) for i in range(dimension) for j in range(dimension))
            results += [program.derivative(first[i], axes[j]) for i, j in pairs]
    except RecursionError:
        raise InputError("the formulas are nested too deeply") from None
    routines = {"derivatives": routine(program, inputs, axes, results)}
    labels = [comment_text(name) for name in inputs]
    return render("law/derivatives.c.j2", dimension=dimension, inputs=labels, routines=routines)
