"""Run the HHO paper's experiments, and some more. docs/internals/paper.md has the results.

    python benchmarks/paper.py [EXPERIMENT ...] [-o DIR] [--threads N]

Tables go to stdout as Markdown, and figures to DIR. A figure that misses its mark is printed in
bold, and makes the exit status 1.
"""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import paper_cases as cases
import paper_figures as figures

import rheoforge as rf

SLACK = 0.15  # by which a last order may fall short of the predicted one


@dataclass
class Run:
    folder: Path
    threads: int | None
    misses: int = 0

    def study(self, problem_on: Callable[[Any], Any], family: str, cells: Sequence[int]) -> Any:
        meshes = [cases.mesh(family, count) for count in cells]
        return rf.converge(problem_on(meshes[0]), meshes, threads=self.threads)

    def judged(self, text: str, good: bool) -> str:
        self.misses += not good
        return text if good else f"**{text}**"


def print_table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(f"| {' | '.join(head)} |\n{'|---' * len(head)}|")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def reference(run: Run) -> None:
    """strain_r and pressure_r, and in brackets their ratios to the reference."""

    def entry(r: float, place: int) -> str:
        problem = cases.trigonometric(cases.mesh(*cases.REFERENCE_MESHES[place]), r)
        errors = problem.solve(threads=run.threads).summary()["errors"]
        marks = zip(cases.REFERENCE[r][place], cases.reference_bounds(r), strict=True)
        parts = []
        for name, (expected, (low, high)) in zip(cases.PAPER_ERRORS, marks, strict=True):
            ratio = errors[name] / expected
            parts.append(run.judged(f"{errors[name]:.3e} ({ratio:.3f})", low <= ratio <= high))
        return ", ".join(parts)

    head = [f"{family} {count}" for family, count in cases.REFERENCE_MESHES]
    rows = ([f"{r:g}", *(entry(r, place) for place in range(len(head)))] for r in cases.EXPONENTS)
    print_table(["r", *head], rows)


def paper_orders(
    run: Run, name: str, exponents: Sequence[float], series: dict[str, Any], **law: Any
) -> None:
    """The last orders of the paper's scheme in the paper's norms, and a figure of the errors."""
    studies = {
        (family, r): run.study(partial(cases.trigonometric, r=r, **law), family, cells)
        for (family, cells), r in product(series.items(), exponents)
    }

    def row(r: float) -> Iterable[str]:
        predicted = studies[next(iter(series)), r].predicted_orders
        yield f"{r:g}"
        yield ", ".join(f"{order:.2f}" for order in predicted.values())
        for family in series:
            last = {key: studies[family, r].orders[key][-1] for key in predicted}
            good = {key: last[key] >= predicted[key] - SLACK for key in predicted}
            yield ", ".join(run.judged(f"{last[key]:.2f}", good[key]) for key in predicted)

    head = [f"{family}, {cells[-2]} to {cells[-1]}" for family, cells in series.items()]
    print_table(["r", "predicted", *head], (list(row(r)) for r in exponents))
    figures.draw_errors(studies, run.folder / f"paper-{name}.png")


def trigonometric(run: Run) -> None:
    """Last orders of strain_r and pressure_r."""
    series = dict.fromkeys(cases.PAPER_FAMILIES, (4, 8, 16, 32, 64, 128))
    paper_orders(run, "trigonometric", cases.EXPONENTS, series)


def carreau_yasuda(run: Run) -> None:
    """Last orders of strain_r and pressure_r, with delta > 0 and mu and a varying in space."""
    series = dict.fromkeys(cases.PAPER_FAMILIES, (4, 8, 16, 32, 64))
    paper_orders(run, "carreau-yasuda", (1.5, 1.75, 2.25, 2.75), series, **cases.CARREAU_YASUDA)


def cube(run: Run) -> None:
    """Last orders of strain_r and pressure_r in 3D."""
    series = {"hexahedra": (2, 4, 8, 16), "tetrahedra": (2, 4, 8, 12)}
    paper_orders(run, "cube", (1.5, 1.75, 2.0, 2.75), series)


def coupled_orders(run: Run, series: dict[str, dict[int, Sequence[int]]]) -> None:
    def entry(family: str, r: float, degree: int) -> str:
        cells = series[family][degree]
        study = run.study(partial(cases.sheared, r=r, degree=degree), family, cells)
        (before, velocity), pressure = study.orders["velocity_l2"], study.orders["pressure_l2"][-1]
        text, good = f"{velocity:.2f}", velocity >= degree + 1.7
        if not good and degree == 1 and cases.FAMILIES[family][0] in ("triangle", "tet"):
            text, good = f"{text} (after {before:.2f})", velocity > before  # it rises slowly
        judged = run.judged(text, good), run.judged(f"{pressure:.2f}", pressure >= degree + 0.7)
        return f"{', '.join(judged)} at {cells[-1]}"

    degrees = next(iter(series.values()))
    rows = (
        [f"{r:g}", str(degree), *(entry(family, r, degree) for family in series)]
        for r, degree in product((1.25, 2.75), degrees)
    )
    print_table(["r", "k", *series], rows)


def coupled(run: Run) -> None:
    """Last orders of velocity_l2 and pressure_l2, and the finest mesh's cells a side."""
    cells = {1: (16, 32, 64), 2: (16, 32, 64), 3: (8, 16, 32)}
    families = ("distorted quads", "triangles", "distorted triangles", "Voronoi")
    coupled_orders(run, dict.fromkeys(families, cells))


def coupled_cube(run: Run) -> None:
    """Last orders of velocity_l2 and pressure_l2 in 3D, and the finest mesh's cells a side."""
    series = {
        "hexahedra": {1: (4, 8, 16), 2: (4, 8, 12)},
        "tetrahedra": {1: (4, 8, 12), 2: (2, 4, 8)},
    }
    coupled_orders(run, series)


def cavity(run: Run) -> None:
    """Degree 1 on 128 x 128 cells against degree 5 on 16 x 16, along both centrelines."""
    flows, rows = {}, []
    for r, family in product((1.25, 2.0, 2.75), cases.PAPER_FAMILIES[:2]):
        summaries = []
        for degree, cells in ((1, 128), (5, 16)):
            problem = cases.cavity(cases.mesh(family, cells), r, degree)
            solution = problem.solve(threads=run.threads)
            flows[r, family, degree] = figures.CavityFlow.of(solution)
            summaries.append(solution.summary())
        pair = flows[r, family, 1], flows[r, family, 5]
        gap = np.abs(pair[0].centrelines - pair[1].centrelines).max()
        rows.append(
            [
                f"{r:g}",
                family,
                ", ".join(str(summary["unknowns"]["face"]) for summary in summaries),
                ", ".join(str(summary["iterations"]) for summary in summaries),
                ", ".join(f"{flow.centrelines[0].min():.4f}" for flow in pair),
                run.judged(f"{gap:.1e}", gap < 0.01),  # the width of a plotted line
            ]
        )
    print_table(["r", "mesh", "face unknowns", "iterations", "least u", "largest gap"], rows)
    figures.draw_cavity(flows, run.folder / "paper-cavity.png")


EXPERIMENTS = {
    experiment.__name__.replace("_", "-"): experiment
    for experiment in (
        reference,
        trigonometric,
        cavity,
        carreau_yasuda,
        cube,
        coupled,
        coupled_cube,
    )
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="EXPERIMENT", help=", ".join(EXPERIMENTS))
    parser.add_argument("-o", "--output", type=Path, default=Path("paper-results"), metavar="DIR")
    parser.add_argument("--threads", type=int, metavar="N")
    args = parser.parse_args()
    for name in set(args.names) - set(EXPERIMENTS):
        parser.error(f"no experiment {name!r}; the choices are {', '.join(EXPERIMENTS)}")
    args.output.mkdir(parents=True, exist_ok=True)
    run = Run(args.output, args.threads)
    for name in args.names or EXPERIMENTS:
        started = time.perf_counter()
        print(f"## {name}\n\n{EXPERIMENTS[name].__doc__}\n", flush=True)
        EXPERIMENTS[name](run)
        print(f"\n{time.perf_counter() - started:.0f} s\n", flush=True)
    return int(run.misses > 0)


if __name__ == "__main__":
    sys.exit(main())
