"""A flow whose answers are known, and the means to compare a solution with them."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

import rheoforge as rf
from rheoforge.arrays import Floats

INLET, OUTLET = "boundaries.inlet.pressure", "boundaries.outlet.flow_rate"


@dataclass(frozen=True)
class Reference:
    """A value that was found without this solver, and its own relative uncertainty."""

    value: float
    uncertainty: float = 1e-12

    def __mul__(self, factor: float) -> Reference:
        return Reference(self.value * factor, self.uncertainty)

    def error(self, value: float) -> float:
        """Return the relative error of a computed value."""
        return abs(value / self.value - 1)


@dataclass(frozen=True)
class Flow:
    """A problem, which is built on demand, and references for paths of its summary.

    `problem` passes its keywords on to `rf.Problem`.
    """

    name: str
    family: str
    problem: Callable[..., rf.Problem]
    references: Mapping[str, Reference]

    def at(self, degree: int, **options: Any) -> Flow:
        """Return the same flow at a degree, with these further arguments of `rf.Problem`."""
        words = [self.name, f"k = {degree}", *(f"{key} = {own}" for key, own in options.items())]
        problem = partial(self.problem, degree=degree, **options)
        return replace(self, name=", ".join(words), problem=problem)


def value_at(summary: Mapping[str, Any], path: str) -> float:
    """Return the number that a path such as `probes[0].velocity[1]` names."""
    found: Any = summary
    for key in re.findall(r"[^.\[\]]+", path):
        found = found[int(key) if key.isdigit() else key]
    return float(found)


def rounds_over_last(summary: Mapping[str, Any]) -> float:
    """Return the time of all the rounds of an adaptive run, over that of its last."""
    seconds = [own["seconds"] for own in summary["accuracy"]["rounds"]]
    return float(sum(seconds) / seconds[-1])


def gauss(breaks: Sequence[float] | Floats, count: int) -> tuple[Floats, Floats]:
    """Return the nodes and weights of Gauss's rule of `count` points between each two breaks."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    starts, widths = np.array(breaks)[:-1, None], np.diff(breaks)[:, None]
    return (starts + widths * (nodes + 1) / 2).ravel(), (widths * weights / 2).ravel()


def integral(function: Callable[..., Floats], *breaks: Sequence[float] | Floats) -> Reference:
    """Integrate over a box, given its breaks on each axis. Two rules give the uncertainty."""
    values = []
    for count in 10, 16:
        nodes, weights = zip(*(gauss(own, count) for own in breaks), strict=True)
        shares = np.prod(np.meshgrid(*weights), axis=0)
        values.append(float((shares * function(*np.meshgrid(*nodes))).sum()))
    return Reference(values[1], abs(values[0] / values[1] - 1) + 1e-12)
