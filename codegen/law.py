"""The C source of a law. templates/law_abi.h is its contract."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from rheoforge.codegen.rendering import render
from rheoforge.errors import InputError
from rheoforge.formula.syntax import unparse

if TYPE_CHECKING:
    from rheoforge.codegen.forms import Reduced
    from rheoforge.formula.evaluation import Formula
    from rheoforge.law import Law

_UNSAFE = re.compile(r"[^A-Za-z0-9_ +\-*/^().,=\[\]]")


def law_source(law: Law, by: Sequence[str]) -> str:
    """One translation unit, which also gives the derivatives by the inputs named in `by`."""
    if law.table:
        return render("law/table.c.j2", pieces=law.table.pieces().tolist())
    from rheoforge.codegen.forms import reduced

    assert law.parsed is not None
    try:
        parts = reduced(law, law.parsed)
        routines = _routines(law, parts, by)
    except RecursionError:
        raise InputError("the law is nested too deeply") from None
    return render(
        "law/law.c.j2",
        inverted=parts.inverted,
        summary=_summary(law, law.parsed),
        inputs=len(law.inputs),
        parameters=len(law.parameters),
        derivatives=len(by),
        routines=routines,
    )


def _summary(law: Law, formula: Formula) -> list[str]:
    """The formula and its inputs, in characters that can neither end nor continue a // comment."""
    inputs = ", ".join(f"in[{index}]={name}" for index, name in enumerate(law.inputs))
    texts = (f"{law.form} = {unparse(formula.tree)}", inputs)
    plain = (_UNSAFE.sub(lambda found: f"<U+{ord(found[0]):04X}>", text) for text in texts)
    return [line for text in plain for line in textwrap.wrap(text, 96, break_on_hyphens=False)]


def _routines(law: Law, parts: Reduced, by: Sequence[str]) -> dict[str, Any]:
    from rheoforge.codegen.forms import STRAIN, VARIABLE
    from rheoforge.codegen.printing import routine
    from rheoforge.codegen.program import Program

    program = Program(parts.inputs[: len(law.parameters)])
    wanted = [parts.inputs[law.inputs.index(name)] for name in by]
    results = [program.value(parts.curve), program.log_slope(parts.curve, VARIABLE)]
    results += [program.derivative(parts.curve, symbol) for symbol in wanted]
    routines = {"curve": routine(program, parts.inputs, [VARIABLE], results)}
    if parts.stresses:
        arguments = [*STRAIN, VARIABLE]
        results = [program.value(stress) for stress in parts.stresses]
        for stress in parts.stresses:
            # Without p, the last column is a derivative by nothing: zero.
            results += [program.derivative(stress, v) for v in (*arguments, *(wanted or [None]))]
        routines["tensor"] = routine(program, parts.inputs, arguments, results)
    return routines
