"""This module writes the C of a law that is a formula. templates/law_abi.h is its contract."""

from __future__ import annotations

import textwrap

from rheoforge.codegen.forms import SHEAR, STRAIN, VARIABLE, Reduced, reduced
from rheoforge.codegen.printing import Routine, comment_text, routine
from rheoforge.codegen.program import Program
from rheoforge.codegen.rendering import render
from rheoforge.codegen.spec import LawSpec
from rheoforge.errors import InputError
from rheoforge.formula.syntax import unparse


def formula_source(spec: LawSpec) -> str:
    """Return the law and its derivatives as one translation unit."""
    assert spec.tree
    try:
        parts = reduced(spec, spec.tree)
        routines = _routines(spec, parts)
    except RecursionError:
        raise InputError("the law is nested too deeply") from None
    formula = comment_text(f"{spec.form} = {unparse(spec.tree)}")
    return render(
        "law/law.c.j2",
        formula=textwrap.wrap(formula, 96, break_on_hyphens=False),
        inputs=[comment_text(name) for name in spec.inputs],
        parameters=spec.parameters,
        derivatives=[comment_text(name) for name in spec.derivatives],
        inverted=parts.inverted,
        routines=routines,
        shear=SHEAR,
    )


def _routines(spec: LawSpec, parts: Reduced) -> dict[str, Routine]:
    """Return the routine `curve`, with `monotone` if it is inverted, or a tensor law's `tensor`."""
    inputs = parts.inputs
    program = Program(list(inputs.values())[: spec.parameters])
    wanted = [inputs[name] for name in spec.derivatives]
    results = [program.value(parts.curve), program.log_slope(parts.curve, VARIABLE)]
    results += [program.derivative(parts.curve, symbol) for symbol in wanted]
    routines = {"curve": routine(program, inputs, [VARIABLE], results)}
    if parts.inverted:
        results = [program.value(parts.monotone)]
        routines["monotone"] = routine(program, inputs, [VARIABLE], results)
    if parts.stresses:
        arguments = [*STRAIN, VARIABLE]
        results = [program.value(stress) for stress in parts.stresses]
        for stress in parts.stresses:
            # The cell kernels always read one derivative by an input. By None, it is zero.
            results += [program.derivative(stress, v) for v in (*arguments, *(wanted or [None]))]
        routines["tensor"] = routine(program, inputs, arguments, results)
    return routines
