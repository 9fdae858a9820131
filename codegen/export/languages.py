"""This module prints the steps of a program as statements of C, Fortran or UFL."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import sympy as sp

from rheoforge.codegen.operations import CONDITIONS, NATIVE, name_of
from rheoforge.codegen.program import Program
from rheoforge.errors import InputError
from rheoforge.formula.convert import Expr

_LONGEST_INLINED, _WIDTH = 56, 92


class Binding(IntEnum):
    """How tightly a piece of code holds together. An operand that is too loose gets brackets."""

    LOOSE = 0
    SUM = 1
    NEGATIVE = 2
    PRODUCT = 3
    ATOM = 4


class Code(NamedTuple):
    """The text of an expression, and how tightly it binds."""

    text: str
    binding: Binding = Binding.ATOM

    def within(self, binding: Binding) -> str:
        """Return the text, in brackets if it binds less tightly than this."""
        return self.text if self.binding >= binding else f"({self.text})"


class Spelling(NamedTuple):
    """How an operation is written: a pattern, and the bindings of its result and its operands."""

    pattern: str
    result: Binding = Binding.ATOM
    operands: Binding = Binding.LOOSE


@dataclass(frozen=True)
class Language:
    """A language holds the patterns of a target's statements and operations.

    An operation that has no spelling is a call of a helper, which the target's template defines.
    """

    spellings: Mapping[str, Spelling]
    helper: str  # the name of a helper, from the law's {name} and the {operation}
    literal: str
    not_a_number: str
    entry: str  # an input, from its {index}, which starts at 0, its {place} or its {key}
    number: str  # the definition of a {0} as {1}; then the same for a condition and for a result
    condition: str
    result: str
    continuation: str = ""  # what ends a line that goes on
    brackets_long_lines: bool = False


@dataclass
class Body:
    """The statements of one routine, and what a template needs to declare for them."""

    lines: list[str] = field(default_factory=list)
    numbers: list[str] = field(default_factory=list)
    conditions: list[str] = field(default_factory=list)
    operations: set[str] = field(default_factory=set)
    unused: list[str] = field(default_factory=list)  # the arguments that no statement reads


def _calls(pattern: str, *missing: str) -> dict[str, Spelling]:
    """Return the spellings of C's functions of one argument, but for those that are missing."""
    names = (name for name in NATIVE if name not in ("atan2", *missing))
    return {name: Spelling(pattern.format(name) + "({0})") for name in names}


def _infix(**patterns: str) -> dict[str, Spelling]:
    return {name: Spelling(text, Binding.LOOSE, Binding.SUM) for name, text in patterns.items()}


def _called(**patterns: str) -> dict[str, Spelling]:
    return {name: Spelling(text) for name, text in patterns.items()}


_STARS = {"power": Spelling("{0}**{1}", Binding.PRODUCT, Binding.ATOM)}
C = Language(
    _calls("{}")
    | _called(atan2="atan2({0}, {1})", power="pow({0}, {1})", root="sqrt({0})")
    | _called(magnitude="fabs({0})")
    | _infix(less="{0} < {1}", at_most="{0} <= {1}", equal="{0} == {1}", negation="!{0}")
    | _infix(both="{0} && {1}", either="{0} || {1}", pick="{0} ? {1} : {2}"),
    helper="{name}_{operation}",
    literal="{}",
    not_a_number="NAN",
    entry="parameters[{index}]",
    number="const double {0} = {1};",
    condition="const int {0} = {1};",
    result="{0} = {1};",
)
FORTRAN = Language(
    _calls("{}", "expm1", "log1p", "floor")
    | _STARS
    | _called(atan2="atan2({0}, {1})", root="sqrt({0})", magnitude="abs({0})")
    | _called(pick="merge({1}, {2}, {0})", floor="rounded_down({0})")
    | _infix(less="{0} < {1}", at_most="{0} <= {1}", negation=".not. {0}")
    | _infix(both="{0} .and. {1}", either="{0} .or. {1}"),
    helper="{operation}",
    literal="{}_dp",
    not_a_number="not_a_number()",
    entry="parameters({place})",
    number="{0} = {1}",
    condition="{0} = {1}",
    result="{0} = {1}",
    continuation=" &",
)
UFL = Language(
    _calls("ufl.{}", "expm1", "log1p", "asinh", "acosh", "atanh", "erfc", "floor")
    | _STARS
    | _called(log="ufl.ln({0})", atan2="ufl.atan2({0}, {1})", root="ufl.sqrt({0})")
    | _called(magnitude="abs({0})", pick="ufl.conditional({0}, {1}, {2})")
    | _called(less="ufl.lt({0}, {1})", precedes="ufl.lt({0}, {1})", at_most="ufl.le({0}, {1})")
    | _called(equal="ufl.eq({0}, {1})", negation="ufl.Not({0})")
    | _called(both="ufl.And({0}, {1})", either="ufl.Or({0}, {1})"),
    helper="_{operation}",
    literal="{}",
    not_a_number='float("nan")',
    entry="values[{key!a}]",
    number="{0} = {1}",
    condition="{0} = {1}",
    result="{0} = {1}",
    brackets_long_lines=True,
)


class Input(NamedTuple):
    """An input of a law: the user's name for it, its variable, and its place among the others."""

    key: str
    variable: str
    place: int


@dataclass(frozen=True)
class Printer:
    """A printer writes the routines of one law in one language."""

    language: Language
    name: str
    program: Program
    inputs: Mapping[Expr, Input]

    def body(self, arguments: Mapping[Expr, str], results: Mapping[str, Expr]) -> Body:
        """Return the statements that set each result. A long or shared step gets a variable."""
        language, body = self.language, Body()
        uses = self._uses(results)
        codes = {symbol: Code(text) for symbol, text in arguments.items()}
        for symbol, (key, variable, place) in self.inputs.items():
            codes[symbol] = Code(variable)
            if uses[symbol]:
                entry = language.entry.format(index=place - 1, place=place, key=key)
                body.numbers.append(variable)
                body.lines.append(language.number.format(variable, entry))
        body.unused = [] if body.numbers else ["parameters"]
        body.unused += [text for symbol, text in arguments.items() if not uses[symbol]]
        count = 0
        for symbol, step in self.program.steps.items():
            if not uses[symbol]:
                continue
            code = codes[symbol] = self._operation(step, codes, body)
            if uses[symbol] > 1 or len(code.text) > _LONGEST_INLINED:
                count += 1
                codes[symbol], is_test = Code(f"t{count}"), name_of(step) in CONDITIONS
                (body.conditions if is_test else body.numbers).append(f"t{count}")
                pattern = language.condition if is_test else language.number
                body.lines += self._wrapped(pattern, f"t{count}", code.text)
        for target, atom in results.items():
            body.lines += self._wrapped(language.result, target, self._code(atom, codes, body).text)
        return body

    def _uses(self, results: Mapping[str, Expr]) -> Counter[Expr]:
        uses = Counter(results.values())
        for symbol, step in reversed(self.program.steps.items()):
            if uses[symbol]:
                above, below = self._fraction(step) if step.is_Mul else (step.args, [])
                uses.update([*above, *below])
        return uses

    def _fraction(self, product: Expr) -> tuple[list[Expr], list[Expr]]:
        """Return the factors of a product's numerator and those of its denominator."""
        steps = {atom: self.program.steps.get(atom, atom) for atom in product.args}
        above = [atom for atom in product.args if name_of(steps[atom]) != "inverse"]
        return above, [steps[atom].args[0] for atom in product.args if atom not in above]

    def _code(self, atom: Expr, codes: Mapping[Expr, Code], body: Body) -> Code:
        if atom.is_Symbol:
            return codes[atom]
        if not atom.is_real:
            body.operations.add("not_a_number")
            return Code(self.language.not_a_number)
        if not (atom.is_zero or 2.3e-308 < abs(float(atom)) < 1.7e308):
            raise InputError(f"the law has the constant {sp.Float(atom, 3)}, which no double holds")
        text = self.language.literal.format(repr(float(atom)))
        return Code(text, Binding.NEGATIVE if atom < 0 else Binding.ATOM)

    def _operation(self, step: Expr, codes: Mapping[Expr, Code], body: Body) -> Code:
        def code(atom: Expr) -> Code:
            return self._code(atom, codes, body)

        operation = name_of(step)
        if step.is_Add:
            terms = sorted(map(code, step.args), key=lambda term: term.binding == Binding.NEGATIVE)
            text = " + ".join(term.within(Binding.NEGATIVE) for term in terms)
            return Code(text.replace("+ -", "- "), Binding.SUM)
        if step.is_Mul or operation == "inverse":
            above, below = self._fraction(step) if step.is_Mul else ([], step.args)
            is_negative = sum(bool(atom.is_Number and atom.is_negative) for atom in above) % 2
            above = [abs(atom) if atom.is_Number else atom for atom in above if atom != -1]
            text = " * ".join(code(atom).within(Binding.PRODUCT) for atom in above or [sp.S.One])
            text += "".join(f" / {code(atom).within(Binding.ATOM)}" for atom in below)
            return (
                Code(f"-{text}", Binding.NEGATIVE) if is_negative else Code(text, Binding.PRODUCT)
            )
        body.operations.add(operation)
        if spelling := self.language.spellings.get(operation):
            operands = (code(atom).within(spelling.operands) for atom in step.args)
            return Code(spelling.pattern.format(*operands), spelling.result)
        helper = self.language.helper.format(name=self.name, operation=operation)
        return Code(f"{helper}({', '.join(code(atom).text for atom in step.args)})")

    def _wrapped(self, pattern: str, target: str, value: str) -> list[str]:
        statement = pattern.format(target, value)
        if len(statement) > _WIDTH and self.language.brackets_long_lines:
            statement = pattern.format(target, f"({value})")
        *first, last = textwrap.wrap(
            statement,
            _WIDTH,
            subsequent_indent="    ",
            break_long_words=False,
            break_on_hyphens=False,
        )
        return [line + self.language.continuation for line in first] + [last]
