"""Reads the values that a sweep gives to its keys, and orders its cases from near to near."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from rheoforge.case.units import cached_unit
from rheoforge.errors import InputError, excerpt, located
from rheoforge.formula.quantity import Quantity
from rheoforge.formula.units import from_si, remembering

log = logging.getLogger("rheoforge")

MAX_CASES = 1000
_RANGE = "a range is LOW:HIGH:COUNT, or LOW:HIGH:COUNT:log for equal ratios"

Choice = tuple[int, ...]  # one case: the index of each key's value


class Value(NamedTuple):
    """One value of a key. Its `text` is what would follow `--set KEY=`."""

    text: str
    number: float | None = None  # in SI if it has a unit; None for a word, a list or a formula
    unit: str = ""

    @property
    def label(self) -> str:
        """The value as a table or a picture shows it, with at most six digits of a long number."""
        if self.number is None or not re.match(r"[-+]?[0-9.]{10}", self.text):
            return self.text.strip("\"'")
        return (
            f"{from_si(self.number, self.unit):.6g} {self.unit}"
            if self.unit
            else f"{self.number:.6g}"
        )


class Varied(NamedTuple):
    """A key of the case, and the values that it takes."""

    key: str
    values: list[Value]

    def setting(self, index: int) -> str:
        """Return one value as `--set` takes it."""
        return f"{self.key}={self.values[index].text}"

    @property
    def is_numeric(self) -> bool:
        """Whether every value is a number."""
        return all(value.number is not None for value in self.values)


def read_varied(options: Sequence[str]) -> list[Varied]:
    """Read the text after each `--vary`, and refuse too many cases."""
    varied = []
    for option in options:
        with located(f"--vary {option:.80}"), remembering(cached_unit):
            key, _, written = option.partition("=")
            if not (key.strip() and written.strip()):
                raise InputError("expected KEY=VALUES, as in fluid.parameters.n=0.3,0.5,0.7")
            values = [value for item in split_items(written) for value in _values(item)]
        if any(value.unit for value in values):
            for bare in [value.text for value in values if value.number and not value.unit][:1]:
                log.warning(f"--vary {key}: {bare} has no unit, though other values have one")
        varied.append(Varied(key.strip(), values))
    if (count := math.prod(len(own.values) for own in varied)) > MAX_CASES:
        raise InputError(f"--vary: these are {count} cases, and a sweep takes at most {MAX_CASES}")
    return varied


def split_items(text: str, mark: str = ",") -> list[str]:
    """Split text at each `mark` that is outside all brackets and quotes."""
    items, depth = [""], 0
    for token in re.findall(r"""(?s)"(?:\\.|[^"\\])*"|'[^']*'|.""", text):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == mark and not depth:
            items.append("")
        else:
            items[-1] += token
    if depth:
        raise InputError("the brackets do not match")
    if mark == "," and not all(map(str.strip, items)):
        raise InputError("an item between its commas is empty")
    return [item.strip() for item in items]


def _values(item: str) -> Iterator[Value]:
    """Yield the one value of an item in a list, or all those of a range."""
    parts = split_items(item, ":")
    low = _value(parts[0])
    if len(parts) == 1 or low.number is None and not re.match(r"[-+.0-9]", item):
        yield _value(item)  # as in laws.py:mine
        return
    spacing = [word.casefold() for word in parts[3:]]
    if len(parts) < 3 or spacing not in ([], ["log"]) or not re.fullmatch("[0-9]{1,9}", parts[2]):
        raise InputError(_RANGE)
    if not 2 <= (count := int(parts[2])) <= MAX_CASES:
        raise InputError(f"a range takes 2 to {MAX_CASES} values, not {count}")
    ends = [Quantity(part, f"the end {excerpt(part)}") for part in parts[:2]]
    numbers = [own for end in ends if (own := end.uniform({})) is not None]
    if len(numbers) < 2:
        raise InputError("the ends of a range must be numbers")
    measures = [end.measure for end in ends if end.measure]
    is_bare = any(number and not end.measure for number, end in zip(numbers, ends, strict=True))
    if measures and (is_bare or measures[0].kind != measures[-1].kind):
        raise InputError("give both ends of the range a unit of the same kind")
    unit = measures[0].unit if measures else ""
    first, last = (
        from_si(number, unit) if end.measure else number
        for number, end in zip(numbers, ends, strict=True)
    )
    if spacing and not np.sign(first) == np.sign(last) != 0:
        raise InputError("a range of equal ratios cannot reach or cross zero")
    steps = (np.geomspace if spacing else np.linspace)(first, last, count)
    if not spacing:
        steps[abs(steps) < 1e-13 * abs(steps).max()] = 0
    yield from (_value(f"{step:.12g} {unit}".strip()) for step in steps)


def _value(text: str) -> Value:
    with suppress(InputError):  # the case says what is wrong with it, if anything is
        quantity = Quantity(text.strip("\"'"), "")
        return Value(text, quantity.uniform({}), quantity.measure.unit if quantity.measure else "")
    return Value(text)


def solving_order(varied: Sequence[Varied]) -> list[Choice]:
    """Return every case, each a single step of a single key from the one before.

    Numbers rise or fall steadily, in the direction in which they were typed. The keys that need a
    new mesh or new operators change least often, and otherwise the first key most often.
    """

    def cost(place: int) -> tuple[bool, bool, bool, int]:
        key, is_numeric = varied[place].key.casefold(), varied[place].is_numeric
        return key.startswith("mesh"), key.startswith("solver"), not is_numeric, place

    cases: list[dict[int, int]] = [{}]
    for place in sorted(range(len(varied)), key=cost):
        steps = list(range(len(varied[place].values)))
        if varied[place].is_numeric:
            numbers = [value.number or 0.0 for value in varied[place].values]
            steps.sort(key=numbers.__getitem__, reverse=numbers[0] > numbers[-1])
        cases = [
            case | {place: index}
            for turn, index in enumerate(steps)
            for case in (cases[::-1] if turn % 2 else cases)
        ]
    return [tuple(case[place] for place in range(len(varied))) for case in cases]
