"""The inputs that an optimiser varies, and the coordinates u in which it sees them.

    value = start * exp(unit * u)    if both bounds have one sign,
    value = start + unit * u         otherwise.

So u is zero at the start, and a step of 1 is a factor of e or half of the range, whichever is less.
A key that holds a list has one coordinate for each entry.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rheoforge.arrays import Floats
from rheoforge.design.typed import assignment, key_divisor, number_in, unit_of_key
from rheoforge.errors import InputError, located
from rheoforge.formula.syntax import normal_name
from rheoforge.formula.units import measure
from rheoforge.inputs.keys import plain_word, split_key
from rheoforge.problem import Problem

_FORM = "KEY=LOW:HIGH, as in fluid.parameters.n=0.2:1"
_NEAR_ZERO = 1e-4  # a change of a smaller value counts against this share of its range
_ON_BOUND = 1e-7  # in u


class Range(NamedTuple):
    """A key, its value in the case, and the bounds of each of its entries."""

    key: str
    value: Floats
    low: float
    high: float


class Unknowns:
    """Maps between the values of the varied keys and u. Each array is (unknowns,)."""

    def __init__(self, ranges: Sequence[Range]) -> None:
        self.ranges, self.keys = list(ranges), [own.key for own in ranges]
        sizes = [own.value.size for own in ranges]
        self._splits = np.cumsum(sizes)[:-1]
        self.low, self.high = np.repeat([(own.low, own.high) for own in ranges], sizes, axis=0).T
        given = np.concatenate([own.value.ravel() for own in ranges])
        self._start = np.clip(given, self.low, self.high)
        self.is_logarithmic = np.sign(self.low) * np.sign(self.high) > 0
        below, above = self._offsets(self.low), self._offsets(self.high)
        most = np.where(self.is_logarithmic, 1.0, np.inf)
        self._unit = np.minimum((above - below) / 2, most)
        self.lower, self.upper = below / self._unit, above / self._unit

    def __len__(self) -> int:
        return len(self.low)

    def values(self, u: Floats) -> Floats:
        """Return the values at `u`. On a bound of u, a value is exactly its own bound."""
        offset = self._unit * u
        growth = np.exp(np.where(self.is_logarithmic, np.sign(self._start) * offset, 0.0))
        values = np.where(self.is_logarithmic, self._start * growth, self._start + offset)
        values = np.clip(values, self.low, self.high)
        values = np.where(u >= self.upper, self.high, values)
        return np.asarray(np.where(u <= self.lower, self.low, values))

    def slopes(self, u: Floats) -> Floats:
        """Return the derivative of each value by its u."""
        slopes: Floats = self._unit * np.where(self.is_logarithmic, abs(self.values(u)), 1.0)
        return slopes

    def by_key(self, entries: NDArray[Any]) -> dict[str, NDArray[Any]]:
        """Split an array (unknowns, ...) into one for each key, which has that key's shape."""
        parts = zip(self.ranges, np.split(entries, self._splits), strict=True)
        return {own.key: part.reshape(own.value.shape + part.shape[1:]) for own, part in parts}

    def change(self, first: Floats, second: Floats) -> float:
        """Return the greatest relative change of a value between two u."""
        before, after = self.values(first), self.values(second)
        least = np.where(self.is_logarithmic, 0.0, _NEAR_ZERO * (self.high - self.low))
        return float(np.max(abs(after - before) / np.maximum(abs(before), least)))

    def names(self) -> list[str]:
        """Return the key of each unknown, with its index if it is an entry of a list."""
        return [
            own.key + "".join(f"[{number}]" for number in index)
            for own in self.ranges
            for index in np.ndindex(own.value.shape)
        ]

    def settings(self, u: Floats) -> list[str]:
        """Return the values at `u` as the texts KEY=VALUE that --set takes."""
        rounded = np.array([float(f"{value:.10g}") for value in self.values(u)])
        return [f"{key}={json.dumps(own.tolist())}" for key, own in self.by_key(rounded).items()]

    def on_bounds(self, u: Floats) -> Iterator[tuple[str, str, float, int]]:
        """Yield each key that is on a bound, with that bound's name and value, and a count."""
        below, above = (self.by_key(abs(u - end) < _ON_BOUND) for end in (self.lower, self.upper))
        for key, _, low, high in self.ranges:
            for name, bound, entries in (("lower", low, below), ("upper", high, above)):
                if count := int(entries[key].sum()):
                    yield key, name, bound, count

    def _offsets(self, values: Floats) -> Floats:
        """Return how far values lie above the start: in their logarithm, where that is used."""
        offsets, own = values - self._start, self.is_logarithmic
        offsets[own] = np.sign(values[own]) * np.log(values[own] / self._start[own])
        return np.asarray(offsets)


def read_unknowns(texts: Sequence[str], problem: Problem) -> Unknowns:
    """Return the unknowns that texts such as "fluid.parameters.n=0.2:1" describe."""
    ranges: list[Range] = []
    for text in texts:
        with located(f"--vary {text:.80}"):
            own = _read_range(text, problem)
            for other in (other for other in ranges if overlap(own.key, other.key)):
                raise InputError(f"{other.key} is varied already")
        ranges.append(own)
    return Unknowns(ranges)


def overlap(first: str, second: str) -> bool:
    """Return whether two keys name one value, or one names an entry of the other."""
    (names, index), (other_names, other_index) = (_spelling(key) for key in (first, second))
    return names == other_names and all(a == b for a, b in zip(index, other_index, strict=False))


def parameter_of(key: str) -> tuple[str, str] | None:
    """Return the region, or "", and the name of a key that is one whole parameter of a fluid."""
    names, index = split_key(key)
    if index or plain_word(names[0]) != "fluid" or plain_word(names[-2]) != "parameters":
        return None
    return names[2] if len(names) == 5 else "", normal_name(names[-1])


def _spelling(key: str) -> tuple[list[str], tuple[int, ...]]:
    """Return a key's names and indices. Only in the name of a parameter does the case matter."""
    names, index = split_key(key)
    words = [plain_word(name) for name in names]
    if words[-2:-1] in (["parameters"], ["state"]):
        words[-1] = normal_name(names[-1])
    return words, index


def _read_range(text: str, problem: Problem) -> Range:
    key, bounds = assignment(text, _FORM)
    ends = [end.strip(" \"'") for end in bounds.split(":")]
    if len(ends) != 2 or not all(ends):
        raise InputError(f"expected {_FORM}")
    value, mesh = np.array(problem.input(key), dtype=float), problem.mesh
    measures = [measure(end) for end in ends]
    low, high = (
        number_in(end, unit_of_key(key, mesh)) / key_divisor(key, found, mesh)
        for end, found in zip(ends, measures, strict=True)
    )
    # In "1:5 bar", the first bound could be in bars or in pascals.
    if (measures[0] is None and measures[1] and low) or (
        measures[1] is None and measures[0] and high
    ):
        raise InputError("give both bounds their unit")
    if measures[0] and measures[1] and measures[0].kind != measures[1].kind:
        raise InputError("the bounds have units of different kinds")
    if not 0 < high - low < np.inf:
        raise InputError("expected the lower bound first, and the two to differ")
    if (parameter := parameter_of(key)) and not parameter[0]:
        least, most = problem.fluid.law.ranges.get(parameter[1], (-np.inf, np.inf))
        if low < least or high > most:
            raise InputError(f"the law allows only {least:g} to {most:g}")
    return Range(key, value, low, high)
