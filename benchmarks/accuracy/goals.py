"""Ask for an accuracy from a coarse mesh, and compare each goal with its known value.

python -m benchmarks.accuracy.goals [--only TEXT]

The status is 1 unless every goal that is said to be met is within twice the request, nine in ten
are within it, nine cases in ten are met, and a goal that has no limit is given up within a minute.
A true error is what is left after the reference's own uncertainty is taken off.
"""

from __future__ import annotations

import argparse
import logging
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any

import rheoforge as rf
from benchmarks.accuracy.bodies import (
    DRAG,
    confined,
    couette,
    cylinder_in_a_stream,
    turning_sphere,
    vessel,
)
from benchmarks.accuracy.cavity import GOALS, cavity
from benchmarks.accuracy.corners import excess_loss, l_shape, orifice
from benchmarks.accuracy.ducts import developed, part, plastic_square_duct, round_pipe, square_duct
from benchmarks.accuracy.flows import INLET, OUTLET, Flow, rounds_over_last, value_at
from benchmarks.accuracy.manufactured import contrast, manufactured

U, V, P = "probes[0].velocity[0]", "probes[0].velocity[1]", "probes[0].pressure"
TORQUE = "boundaries.inner.torque"
PATIENCE = 60  # the seconds in which a goal that has no limit must be given up


@dataclass(frozen=True)
class Case:
    """A flow, and the accuracy that is asked of some paths in its summary."""

    flow: Flow
    accuracy: float
    goals: Sequence[str] = ("dissipation",)
    has_limit: bool = True

    @property
    def name(self) -> str:
        return f"{self.flow.name}, to {self.accuracy:.0e}"

    def problem(self, **options: Any) -> rf.Problem:
        """Return the problem, with any further arguments of `rf.Problem`."""
        return self.flow.problem(accuracy=self.accuracy, goals=list(self.goals), **options)


def _corners() -> Iterator[Case]:
    yield Case(l_shape("quad", 2), 1e-3)
    yield Case(l_shape("triangle", 2), 1e-5)
    yield Case(l_shape("quad", 2), 1e-4, [V, "probes[1].pressure"])
    for is_round, kind in (False, "quad"), (True, "triangle"):
        yield Case(excess_loss("contraction", is_round, kind, 1), 1e-5, [INLET])
        yield Case(excess_loss("stick-slip", not is_round, kind, 2), 1e-5, [INLET])
    yield Case(excess_loss("contraction", True, "quad", 1), 1e-3, [INLET])
    yield Case(excess_loss("stick-slip", False, "quad", 1), 1e-2, [INLET])
    yield Case(orifice("quad", 2, "traction"), 1e-4, [OUTLET])
    yield Case(orifice("triangle", 1), 1e-3, ["dissipation", U, P])
    yield Case(cavity(1.25), 1e-3, GOALS)
    yield Case(cavity(2.75), 1e-3, GOALS)
    yield Case(cavity(2), 1e-2, ["boundaries.top.force[0]"], has_limit=False)


def _ducts() -> Iterator[Case]:
    yield Case(developed("channel", "Bingham", "quad", 4), 1e-5, [OUTLET])
    yield Case(developed("channel", "stiff Bingham", "triangle", 3), 1e-3, [OUTLET, U])
    yield Case(developed("pipe", "Bingham", "triangle", 2, "flow rate"), 1e-4, [INLET])
    yield Case(developed("pipe", "Herschel-Bulkley", "voronoi", 3), 1e-4, [OUTLET])
    yield Case(developed("channel", "n = 0.2", "stretched triangle", 1), 1e-2, [OUTLET])
    yield Case(developed("channel", "n = 0.35", "voronoi", 2, "velocity"), 1e-5, [INLET, U])
    yield Case(developed("channel", "n = 2", "triangle", 3, "traction"), 1e-4, [OUTLET])
    yield Case(developed("pipe", "Carreau", "distorted quad", 2, "flow rate"), 1e-5, [P])
    yield Case(developed("channel", "table", "quad", 3, "periodic"), 1e-5)
    yield Case(developed("channel", "Ellis", "hexagon", 2, slip="Navier slip"), 1e-4, [OUTLET])
    sliding = developed("channel", "n = 0.3", "triangle", 2, "flow rate", "power-law slip")
    yield Case(sliding, 1e-5, [INLET, "dissipation"])


def _bodies() -> Iterator[Case]:
    drag = ["boundaries.cylinder.force[0]"]
    yield Case(cylinder_in_a_stream("Newtonian", 1), 1e-5, drag)
    yield Case(cylinder_in_a_stream("thinning", 1), 1e-4, drag)
    yield Case(confined("cylinder", 0.5, "quad", 1, 2), 1e-2, [DRAG])
    yield Case(confined("sphere", 0.5, "drawn", 1, 2), 1e-3, [DRAG])
    yield Case(confined("sphere", 1, "quad", 2, 3), 1e-3, [DRAG])
    yield Case(vessel(True, "triangle", 2, 3), 1e-4, [DRAG])
    yield Case(couette(0.3, "drawn", (12, 1), 2), 1e-5, [TORQUE])
    yield Case(couette(2, "quad", (16, 1), 2), 1e-3, [TORQUE])
    yield Case(couette(1, "drawn", (12, 1), 2, slips=True), 1e-5, [TORQUE, "dissipation"])


def _fields() -> Iterator[Case]:
    yield Case(contrast("SolCx", "quad", 4), 1e-5, ["rms_speed", V])
    yield Case(contrast("SolKz", "triangle", 4), 1e-4, ["rms_speed", P])
    yield Case(manufactured("waves", "Newtonian", "triangle", 3), 1e-4, [V])
    yield Case(manufactured("vortex", "Barus", "voronoi", 3), 1e-5, [V, P])
    yield Case(manufactured("vortex", "fibres", "quad", 3), 1e-4, [P])
    yield Case(manufactured("ripple", "Newtonian", "quad", 2), 1e-3)


def _solids() -> Iterator[Case]:
    yield Case(developed("slit", "n = 0.35", "tet", 1), 1e-3, [OUTLET])
    yield Case(developed("slit", "Carreau", "prism", 1, "flow rate"), 1e-3, [INLET])
    yield Case(square_duct(0.3, "hex", 1), 1e-3, [INLET])
    yield Case(plastic_square_duct("hex", 2), 3e-3, [OUTLET])
    yield Case(round_pipe("Bingham", "tet", 0.8, 2), 1e-2, [OUTLET])
    yield Case(turning_sphere(0.5, "tet", 1, 2), 1e-3, [f"{TORQUE}[2]"])
    yield Case(manufactured("cube", "Carreau", "hex", 2), 1e-3, [V])
    yield Case(part("pipe", h=2), 1e-3, [OUTLET])
    yield Case(part("annulus", h=8), 1e-3, [OUTLET])
    yield Case(part("coathanger", h=24, curv=5), 5e-3, [OUTLET])


def cases() -> list[Case]:
    """Return the cases. Each has `name`, `problem()`, `goals` and `flow.references[goal]`."""
    return [*_corners(), *_ducts(), *_bodies(), *_fields(), *_solids()]


@dataclass(frozen=True)
class Outcome:
    """The summary that a case ended with, and its wall time less that of compiling."""

    case: Case
    summary: dict[str, Any]
    seconds: float

    @property
    def is_met(self) -> bool:
        return bool(self.summary["accuracy"]["met"])

    def error(self, goal: str) -> float:
        """Return the part of a goal's relative error that its reference's doubt cannot explain."""
        reference = self.case.flow.references[goal]
        return max(reference.error(value_at(self.summary, goal)) - reference.uncertainty, 0)

    def __str__(self) -> str:
        rounds, estimates = (self.summary["accuracy"][key] for key in ("rounds", "errors"))
        lines = [
            f"{'met' if self.is_met else 'NOT MET':8}{self.case.name}: {len(rounds)} rounds,"
            f" k = {rounds[-1]['degree']}, {rounds[-1]['cells']} cells, {self.seconds:.1f} s,"
            f" {rounds_over_last(self.summary):.1f} times the last"
        ]
        for goal in self.case.goals if self.case.has_limit else ():
            error, estimate = self.error(goal), estimates[goal] or math.nan
            mark = " OVER" if self.is_met and error > self.case.accuracy else ""
            lines.append(
                f"{'':10}{goal}: error {error:.1e}, {error / self.case.accuracy:.2f} of the"
                f" request, {error / estimate:.2f} of the estimate{mark}"
            )
        return "\n".join(lines)


def measure(case: Case) -> Outcome:
    """Solve a case, and keep the best result even if it falls short."""
    problem, started = case.problem(), time.perf_counter()
    try:
        summary = problem.solve().summary()
    except rf.NotConverged as stop:
        summary = stop.solution.summary()
        if "accuracy" not in summary:
            raise
    return Outcome(case, summary, time.perf_counter() - started - summary["seconds"]["compile"])


def verdict(outcomes: Sequence[Outcome]) -> bool:
    """Print the figures of all the cases, and return whether they pass."""
    limited = [own for own in outcomes if own.case.has_limit]
    met = [own for own in limited if own.is_met]
    shares = [own.error(goal) / own.case.accuracy for own in met for goal in own.case.goals]
    print(f"\n{len(met)} of {len(limited)} cases are met, with {len(shares)} goals")
    checks = [len(met) >= 0.9 * len(limited)]
    if met:
        within = sum(share <= 1 for share in shares) / len(shares)
        costs = [rounds_over_last(own.summary) for own in met]
        print(f"within the request: {within:.1%}; the worst is {max(shares):.2f} times it")
        print(f"all rounds over the last: median {median(costs):.1f}, most {max(costs):.1f}")
        checks += [max(shares) <= 2, within >= 0.9]
    for own in outcomes:
        if not own.case.has_limit:
            print(f"no limit: {'MET' if own.is_met else 'given up'} after {own.seconds:.0f} s")
            checks.append(not own.is_met and own.seconds <= PATIENCE)
    return bool(outcomes) and all(checks)


def main(arguments: list[str] | None = None) -> int:
    """Measure the cases that the command line picks, and return the exit status."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy.goals")
    parser.add_argument("--only", default="", metavar="TEXT", help="in a case's name or family")
    only = parser.parse_args(arguments).only
    outcomes, failures = [], 0
    for case in cases():
        if only in case.name or only == case.flow.family:
            try:
                outcomes.append(measure(case))
                print(outcomes[-1], flush=True)
            except rf.RheoforgeError as error:
                failures += 1
                print(f"{'FAILS':8}{case.name}: {error}", flush=True)
    return int(not verdict(outcomes) or failures > 0)


if __name__ == "__main__":
    logging.getLogger("rheoforge").setLevel(logging.ERROR)
    raise SystemExit(main())
