"""This module writes the C of a law that is a formula. templates/law_abi.h is its contract."""

from __future__ import annotations

import textwrap

from rheoforge.codegen.forms import RATE, SHEAR, STRAIN, VARIABLE, Reduced, reduced
from rheoforge.codegen.operations import call, select
from rheoforge.codegen.printing import Routine, comment_text, routine
from rheoforge.codegen.program import Program
from rheoforge.codegen.relation import sides
from rheoforge.codegen.rendering import render
from rheoforge.codegen.spec import LawSpec
from rheoforge.errors import InputError
from rheoforge.formula.convert import Expr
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
        implicit=parts.implicit,
        routines=routines,
        shear=SHEAR,
    )


def _routines(spec: LawSpec, parts: Reduced) -> dict[str, Routine]:
    """Return the routine `curve`, with `monotone` if it is inverted, or a tensor law's `tensor`."""
    inputs = parts.inputs
    program = Program(list(inputs.values())[: spec.parameters])
    wanted = [inputs[name] for name in spec.derivatives]
    if parts.implicit:
        results = _relation_results(program, parts.curve, wanted)
        return {
            "curve": routine(program, inputs, [VARIABLE, RATE], results),
            "monotone": routine(program, inputs, [RATE], [program.value(parts.monotone)]),
        }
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


def _relation_results(program: Program, residual: Expr, wanted: list[Expr]) -> list[Expr]:
    """Return the results of a relation's `curve`, in the order that law.c.j2 describes."""
    plus, minus = sides(residual, VARIABLE, RATE)
    ratio = select(call("equal", plus, minus), 1, plus * call("inverse", minus))
    order = program.log_slope(plus, VARIABLE) - program.log_slope(minus, VARIABLE)
    by_stress = program.value(VARIABLE * program.derivative(residual, VARIABLE))
    changes = [-program.derivative(residual, symbol) for symbol in wanted]
    changes += [-RATE * program.derivative(residual, RATE)]
    changes += [program.value(plus) - program.value(minus)]
    shares = (program.value(change) * call("inverse", by_stress) for change in changes)
    return [program.value(result) for result in (ratio, order, *shares)]
