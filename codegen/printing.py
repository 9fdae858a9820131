"""This module prints a program as C statements, in two kinds of arithmetic.

One is for vectors of doubles (law_lanes.h). The other is for extended numbers
(law_extended.h), which neither overflow nor underflow.
"""

from __future__ import annotations

import math
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import mpmath
import sympy as sp

from rheoforge.codegen.operations import CONDITIONS, NATIVE, name_of
from rheoforge.codegen.program import Program
from rheoforge.formula.convert import Expr

_LONGEST_INLINED = 48
_UNSAFE = re.compile(r"[^A-Za-z0-9_ +\-*/^().,=\[\]]")


@dataclass(frozen=True)
class Routine:
    """A routine holds the C statements that compute out[] from the inputs in[] and arguments at[].

    `prepare` computes steady[], which depends on the parameters alone, and `fast` does the rest.
    `careful` does it all in extended numbers. The three integers are the lengths of the arrays.
    """

    arguments: int
    results: int
    steady: int
    prepare: list[str]
    fast: list[str]
    careful: list[str]


def routine(
    program: Program, inputs: Mapping[str, Expr], arguments: Sequence[Expr], results: Sequence[Expr]
) -> Routine:
    """Print the steps of a program that its `results` need. `inputs` holds symbols by name."""
    names = {symbol: f"in[{index}]" for index, symbol in enumerate(inputs.values())}
    names |= {symbol: f"at[{index}]" for index, symbol in enumerate(arguments)}
    needed = set(results)
    for symbol, operation in reversed(program.steps.items()):
        if symbol in needed:
            needed.update(operation.args)
    steps = {symbol: step for symbol, step in program.steps.items() if symbol in needed}
    outputs = [(f"out[{index}]", result) for index, result in enumerate(results)]

    early = {symbol: step for symbol, step in steps.items() if symbol in program.steady}
    read = {*results, *(a for s, step in steps.items() if s not in early for a in step.args)}
    # A condition is no number, so it is not kept but tested again.
    tests = {symbol for symbol, step in early.items() if name_of(step) in CONDITIONS}
    read.update(atom for symbol in tests for atom in steps[symbol].args)
    kept = [symbol for symbol in early if symbol in read and symbol not in tests]
    slots = {symbol: f"steady[{index}]" for index, symbol in enumerate(kept)}
    late = {
        symbol: step for symbol, step in steps.items() if symbol not in early or symbol in tests
    }
    bodies = (
        _Lanes(names).statements(early, [(slot, symbol) for symbol, slot in slots.items()]),
        _Lanes(names | slots).statements(late, outputs),
        _Extended(names).statements(steps, outputs),
    )
    labels = list(inputs)
    commented = ([_name_inputs(line, labels) for line in body] for body in bodies)
    return Routine(len(arguments), len(results), len(slots), *commented)


def comment_text(text: str) -> str:
    """Return a user's text in characters that can neither end nor continue a // comment."""
    return _UNSAFE.sub(lambda found: f"<U+{ord(found[0]):04X}>", text)


def _name_inputs(statement: str, names: Sequence[str]) -> str:
    """Add a comment that names the inputs which a statement reads, in their order in it."""
    read = dict.fromkeys(names[int(index)] for index in re.findall(r"\bin\[(\d+)]", statement))
    return f"{statement} // {comment_text(', '.join(read))}" if read else statement


class _Printer(ABC):
    number_type: str
    condition_type: str

    def __init__(self, names: Mapping[Expr, str]) -> None:
        self.names = dict(names)

    def statements(
        self, steps: Mapping[Expr, Expr], outputs: Sequence[tuple[str, Expr]]
    ) -> list[str]:
        """Return the statements. A step gets a variable only if it is used twice or is long."""
        uses = Counter(atom for _, atom in outputs)
        for symbol, step in reversed(list(steps.items())):
            uses.update(step.args if uses[symbol] else ())
        lines: list[str] = []
        for symbol, step in steps.items():
            if not uses[symbol]:
                continue
            text = self.names[symbol] = self.operation(step)
            if uses[symbol] > 1 or len(text) > _LONGEST_INLINED:
                kind = self.condition_type if name_of(step) in CONDITIONS else self.number_type
                self.names[symbol] = f"t{len(lines)}"
                lines.append(f"const {kind} {self.names[symbol]} = {_bare(text)};")
        return lines + [f"{target} = {self.atom(atom)};" for target, atom in outputs]

    def atom(self, atom: Expr) -> str:
        """Return a step or a number as the argument of a call, which needs no brackets."""
        return _bare(self.names[atom]) if atom.is_Symbol else self.constant(atom)

    @abstractmethod
    def operation(self, step: Expr) -> str:
        """Return a step as a call, or as arithmetic in brackets."""

    @abstractmethod
    def constant(self, number: Expr) -> str:
        """Return a number, in the C type of the steps."""


class _Lanes(_Printer):
    number_type, condition_type = "lanes", "mask"

    def operation(self, step: Expr) -> str:
        name = name_of(step)
        if name and name != "chain":
            prefix = "lanes_" if name in NATIVE else ""
            return f"{prefix}{name}({', '.join(map(self.atom, step.args))})"
        assert name or step.is_Add or step.is_Mul, step
        terms = [self.names[a] if a.is_Symbol else _literal(a) for a in step.args]
        if not any(atom.is_Symbol for atom in step.args):
            terms[0] = self.constant(step.args[0])
        if step.is_Add:
            return f"({' + '.join(terms)})".replace("+ -", "- ")
        text = " * ".join(terms)
        return f"(-{text[7:]})" if text.startswith("-1.0 * ") else f"({text})"

    def constant(self, number: Expr) -> str:
        return f"all({_literal(number)})"


class _Extended(_Printer):
    number_type, condition_type = "extended", "int"

    def operation(self, step: Expr) -> str:
        args = [self.atom(atom) for atom in step.args]
        if name := name_of(step):
            return f"ext_{name}({', '.join(args)})"
        function = "ext_sum" if step.is_Add else "ext_product"
        return reduce(lambda a, b: f"{function}({a}, {b})", args)

    def constant(self, number: Expr) -> str:
        if _literal(number) == "NAN" and number.is_Number and number.is_finite:
            fraction, exponent = mpmath.frexp(mpmath.mpf(sp.Float(number, 30)))
            return f"scaled({float(fraction)!r}, {float(exponent)!r})"
        return f"extend({_literal(number)})"


def _literal(number: Expr) -> str:
    """Return a C literal that is a double, never an integer. It is NAN if no double holds it."""
    value = float(number) if number.is_real else math.nan
    return repr(value) if number.is_zero or 2.3e-308 < abs(value) < math.inf else "NAN"


def _bare(text: str) -> str:
    return text[1:-1] if text.startswith("(") else text
