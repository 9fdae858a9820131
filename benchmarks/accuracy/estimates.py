"""Compare each run's error estimate with the true error of its dissipation.

python -m benchmarks.accuracy.estimates [--only TEXT] [--dump FILE]

The status is 1 unless every estimate is at least a third of the true error, nine in ten are within
ten times it, and the estimates add at most a tenth to the median run. A run whose error is below
ten times its reference's uncertainty, or 1e-9, is counted apart.
"""

from __future__ import annotations

import argparse
import json
import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from itertools import cycle, product
from pathlib import Path
from statistics import median

import rheoforge as rf
from benchmarks.accuracy.bodies import confined, couette, turning_sphere, vessel
from benchmarks.accuracy.corners import excess_loss, l_shape, orifice
from benchmarks.accuracy.ducts import (
    MATERIALS,
    developed,
    part,
    plastic_square_duct,
    round_pipe,
    square_duct,
)
from benchmarks.accuracy.flows import Flow
from benchmarks.accuracy.manufactured import contrast, manufactured

_PLANE_MESHES = (
    *("quad", "triangle", "voronoi", "distorted quad"),
    *("stretched triangle", "hexagon", "distorted triangle"),
)


def _ducts() -> Iterator[Flow]:
    # The cycles' lengths share no factor, so each material meets other meshes and drives.
    materials = [name for name in MATERIALS if name not in ("n = 1", "n = 0.5")]
    meshes, degrees = cycle(_PLANE_MESHES), cycle((1, 2, 3, 2, 1))
    drives = cycle(("pressure", "flow rate", "traction", "pressure", "velocity", "flow rate"))
    for (shape, cells), material in product(
        (("channel", 1), ("pipe", 2), ("channel", 7)), materials
    ):
        yield developed(shape, material, next(meshes), cells, next(drives)).at(next(degrees))
    for material, mesh, cells, degree in (
        ("n = 0.35", "quad", 1, 2),
        ("n = 0.3", "triangle", 3, 1),
        ("Bingham", "distorted quad", 5, 2),
        ("Carreau", "stretched quad", 4, 4),
    ):
        for shape in "channel", "pipe":
            yield developed(shape, material, mesh, cells, "periodic").at(degree)
    for slip in "Navier slip", "power-law slip":
        yield developed("channel", "n = 0.35", "triangle", 2, "pressure", slip).at(1)
        yield developed("pipe", "n = 0.5", "voronoi", 3, "flow rate", slip).at(1)
        yield developed("pipe", "Herschel-Bulkley", "quad", 2, "flow rate", slip).at(2)
        yield developed("channel", "n = 1.5", "quad", 3, "periodic", slip).at(2)
    yield developed("channel", "n = 0.35", "quad", 32).at(1)
    yield developed("pipe", "n = 0.2", "triangle", 16, "flow rate").at(1)
    yield developed("channel", "stiff Bingham", "triangle", 24).at(2)
    yield developed("pipe", "Bingham", "quad", 16).at(1)
    # The scheme solves these three exactly.
    yield developed("channel", "n = 1", "voronoi", 3).at(1)
    yield developed("pipe", "n = 1", "triangle", 2, "flow rate").at(2)
    yield developed("channel", "n = 0.5", "quad", 2).at(2)


def _solids() -> Iterator[Flow]:
    for material, mesh, cells, drive, degree in (
        ("n = 0.35", "tet", 1, "pressure", 1),
        ("n = 0.35", "tet", 1, "pressure", 2),
        ("n = 0.35", "stretched tet", 1, "flow rate", 2),
        ("n = 0.3", "hex", 1, "pressure", 3),
        ("Carreau", "tet", 3, "periodic", 1),
        ("n = 2", "prism", 2, "traction", 1),
        ("Ellis", "prism", 1, "flow rate", 2),
        ("Bingham", "hex", 3, "pressure", 2),
        ("table", "distorted hex", 4, "velocity", 1),
        ("tensor", "polyhedron", 2, "pressure", 1),
    ):
        yield developed("slit", material, mesh, cells, drive).at(degree)
    yield developed("slit", "n = 0.3", "tet", 2, "flow rate", "power-law slip").at(1)
    yield square_duct(1, "hex", 1).at(1)
    yield square_duct(1, "tet", 2, "pressure").at(2)
    yield square_duct(0.5, "hex", 2).at(2)
    yield square_duct(0.3, "tet", 3, "pressure").at(1)
    yield square_duct(1.5, "hex", 1).at(3)
    yield plastic_square_duct("hex", 2).at(2)
    yield plastic_square_duct("tet", 4).at(1)
    yield round_pipe("n = 1", "tet", 0.7, 2).at(1)
    yield round_pipe("n = 0.35", "tet", 0.7, 2, "flow rate").at(2)
    yield round_pipe("Bingham", "hex", 2, 2).at(2)
    yield round_pipe("n = 0.5", "hex", 2, 3).at(1)
    yield round_pipe("n = 1", "tet", 0.5, 1).at(2)
    yield round_pipe("n = 0.35", "tet", 0.5, 1).at(2)
    yield round_pipe("n = 0.5", "hex", 4, 1, "flow rate").at(2)
    yield round_pipe("n = 1", "hex", 3, 1).at(1)
    yield turning_sphere(1, "tet", 1, 2).at(1)
    yield turning_sphere(0.5, "hex", 2, 2).at(2)
    yield turning_sphere(0.5, "prism", 2, 2).at(1)
    yield turning_sphere(1, "tet", 0.8, 1).at(1)
    yield part("pipe", h=2).at(1)
    yield part("pipe", h=1.7).at(2)
    yield part("pipe", h=1.2, order=1).at(1)
    yield part("annulus", h=6).at(1)
    yield part("annulus", h=6).at(2)
    yield part("annulus", h=8).at(3)
    yield part("coathanger", h=24, curv=5).at(1)
    yield part("coathanger", h=24, curv=5).at(2)


def _corners() -> Iterator[Flow]:
    for kind, cells, degree in (
        *(("quad", 1, 1), ("quad", 2, 2), ("quad", 4, 3), ("quad", 16, 1), ("quad", 2, 4)),
        *(("triangle", 1, 2), ("triangle", 4, 1), ("triangle", 8, 3)),
    ):
        yield l_shape(kind, cells).at(degree)
    degrees = cycle((1, 2, 3, 2))
    for shape, is_round in product(("contraction", "stick-slip"), (False, True)):
        for kind, cells in ("quad", 1), ("triangle", 2), ("quad", 4):
            yield excess_loss(shape, is_round, kind, cells).at(next(degrees))
    for drive in "velocity", "traction":
        for kind, cells in ("quad", 1), ("triangle", 2), ("quad", 6):
            yield orifice(kind, cells, drive).at(next(degrees))


def _bodies() -> Iterator[Flow]:
    yield couette(1, "quad", (8, 1), 2).at(1)
    yield couette(1, "quad", (8, 2), 2).at(3)
    yield couette(0.3, "triangle", (12, 2), 2).at(2)
    yield couette(2, "quad", (12, 1), 3).at(2)
    yield couette(1, "quad", (12, 2), 2, slips=True).at(1)
    yield couette(1, "quad", (16, 3), 1).at(2)
    yield couette(0.5, "triangle", (48, 4), 1).at(2)
    yield couette(1, "quad", (24, 3), 1, slips=True).at(2)
    yield confined("cylinder", 1, "quad", 1, 2).at(2)
    yield confined("cylinder", 1, "triangle", 2, 2).at(1)
    yield confined("cylinder", 0.5, "quad", 2, 2).at(1)
    yield confined("cylinder", 1, "quad", 4, 1).at(3)
    yield confined("cylinder", 0.5, "triangle", 2, 1).at(2)
    yield confined("sphere", 1, "quad", 2, 2).at(1)
    yield confined("sphere", 0.5, "triangle", 1, 2).at(2)
    yield confined("sphere", 0.3, "quad", 1, 2).at(1)
    yield confined("sphere", 1, "quad", 3, 1).at(2)
    yield vessel(False, "quad", 1, 2).at(2)
    yield vessel(False, "triangle", 4, 3).at(1)
    yield vessel(False, "quad", 6, 1).at(2)
    yield vessel(True, "quad", 2, 2).at(1)
    yield vessel(True, "triangle", 4, 1).at(2)


def _manufactured() -> Iterator[Flow]:
    for field, fluid, mesh, cells, degree in (
        ("vortex", "Newtonian", "quad", 2, 1),
        ("vortex", "Newtonian", "triangle", 16, 1),
        ("vortex", "Newtonian", "voronoi", 3, 4),
        ("vortex", "Carreau", "distorted quad", 4, 2),
        ("vortex", "thickening", "hexagon", 3, 1),
        ("vortex", "Barus", "triangle", 3, 1),
        ("vortex", "Barus", "quad", 4, 2),
        ("vortex", "fibres", "voronoi", 4, 1),
        ("vortex", "fibres", "triangle", 2, 3),
        ("vortex", "banded", "quad", 2, 2),
        ("vortex", "banded", "triangle", 8, 1),
        ("waves", "Newtonian", "quad", 2, 2),
        ("waves", "Newtonian", "triangle", 4, 1),
        ("waves", "Newtonian", "voronoi", 8, 3),
        ("waves", "thickening", "quad", 6, 2),
        ("ripple", "Newtonian", "quad", 2, 1),
        ("ripple", "Newtonian", "triangle", 3, 3),
        ("ripple", "Newtonian", "voronoi", 8, 2),
        ("heavy", "Newtonian", "triangle", 4, 1),
        ("heavy", "Newtonian", "distorted quad", 6, 2),
        ("ring", "Newtonian", "triangle", 2, 1),
        ("ring", "Carreau", "voronoi", 3, 2),
        ("cube", "Newtonian", "tet", 2, 1),
        ("cube", "Carreau", "hex", 2, 2),
        ("cube", "Barus", "polyhedron", 3, 1),
    ):
        yield manufactured(field, fluid, mesh, cells).at(degree)
    for name, kind, cells, degree in (
        *(("SolCx", "quad", 2, 2), ("SolCx", "triangle", 8, 1), ("SolCx", "quad", 7, 2)),
        *(("SolKz", "quad", 4, 2), ("SolKz", "voronoi", 12, 1), ("SolKz", "triangle", 6, 3)),
    ):
        yield contrast(name, kind, cells).at(degree)


def _stabilisations() -> Iterator[Flow]:
    for flow, degree in (
        (developed("channel", "n = 0.35", "triangle", 3), 1),
        (developed("pipe", "n = 1.5", "voronoi", 3, "flow rate"), 2),
        (l_shape("quad", 4), 2),
        (manufactured("vortex", "Carreau", "quad", 6), 1),
    ):
        yield flow.at(degree, stabilization="face")
        yield from (flow.at(degree, gamma=gamma) for gamma in (1, 100))


def runs() -> list[Flow]:
    """Return the runs. Each has `name`, `family`, `problem()` and `references["dissipation"]`."""
    return [*_ducts(), *_solids(), *_corners(), *_bodies(), *_manufactured(), *_stabilisations()]


@dataclass(frozen=True)
class Outcome:
    """One run's true and estimated relative errors, its seconds, and those of the estimate."""

    name: str
    family: str
    error: float
    uncertainty: float
    estimate: float
    seconds: float
    estimating: float

    @property
    def is_counted(self) -> bool:
        return self.error >= max(10 * self.uncertainty, 1e-9)

    @property
    def ratio(self) -> float:
        return self.estimate / self.error if self.error else math.inf

    def __str__(self) -> str:
        mark = "LOW" if self.ratio < 1 / 3 else "high" if self.ratio > 10 else ""
        verdict = f"{self.ratio:8.2f} {mark:4}" if self.is_counted else f"{'apart':>8} {'':4}"
        return f"{self.error:8.1e} {self.estimate:8.1e} {verdict} {self.seconds:6.2f}  {self.name}"


def measure(run: Flow) -> Outcome:
    """Solve a run, and set its estimate beside its true error."""
    summary, reference = run.problem().solve().summary(), run.references["dissipation"]
    error, seconds = reference.error(summary["dissipation"]), summary["seconds"]
    estimate = summary.get("estimate", {}).get("relative") or 0.0
    times = seconds["total"] - seconds["compile"], seconds.get("estimate", 0.0)
    return Outcome(run.name, run.family, error, reference.uncertainty, estimate, *times)


def verdict(outcomes: Sequence[Outcome]) -> bool:
    """Print the figures of all the runs, and return whether they pass."""
    counted = [own for own in outcomes if own.is_counted]
    print(f"\n{len(counted)} runs count, and {len(outcomes) - len(counted)} are apart")
    if not counted:
        return False
    least = min(counted, key=lambda own: own.ratio)
    within = sum(1 / 3 <= own.ratio <= 10 for own in counted) / len(counted)
    shares = [own.estimating / own.seconds for own in outcomes]
    print(f"least ratio: {least.ratio:.2f} ({least.name})")
    print(f"within 10 times: {within:.1%}")
    print(f"the estimate's share of the time: median {median(shares):.1%}, most {max(shares):.1%}")
    return least.ratio >= 1 / 3 and within >= 0.9 and median(shares) <= 1 / 11


def main(arguments: list[str] | None = None) -> int:
    """Measure the runs that the command line picks, and return the exit status."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy.estimates")
    parser.add_argument("--only", default="", metavar="TEXT", help="in a run's name or family")
    parser.add_argument("--dump", type=Path, metavar="FILE", help="write the outcomes as JSON")
    args = parser.parse_args(arguments)
    outcomes, failures = [], 0
    print(f"{'true':>8} {'estimate':>8} {'ratio':>8} {'seconds':>11}")
    for run in runs():
        if args.only in run.name or args.only == run.family:
            try:
                outcomes.append(measure(run))
                print(outcomes[-1], flush=True)
            except rf.RheoforgeError as error:
                failures += 1
                print(f"FAILS  {run.name}: {error}", flush=True)
    if args.dump:
        args.dump.write_text(json.dumps([asdict(own) for own in outcomes], indent=1))
    return int(not verdict(outcomes) or failures > 0)


if __name__ == "__main__":
    logging.getLogger("rheoforge").setLevel(logging.ERROR)
    raise SystemExit(main())
