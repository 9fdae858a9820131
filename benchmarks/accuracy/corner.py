"""Measure the rate at which splitting cells, at a fixed degree, lowers the error at a corner.

python -m benchmarks.accuracy.corner [--degrees K ...] [--rounds N] [--kind triangle]

The flow is Verfuerth's. With N unknowns, the error of its viscous stress in L2 falls as N^-0.272 on
uniform meshes. Splitting the cells that hold half of the estimate (Doerfler, SIAM J. Numer. Anal.
33, 1996) should restore the N^(-(k + 1)/2) of a smooth flow. The status is 1 if the rate over the
later half of the rounds is below nine tenths of that.
"""

from __future__ import annotations

import argparse
import logging
from collections.abc import Iterator

import numpy as np

import rheoforge as rf
from benchmarks.accuracy.corners import l_shape, verfuerth
from benchmarks.accuracy.flows import gauss
from rheoforge.arrays import Ints


def energy_error(solution: rf.Solution) -> float:
    """Return the L2 error of the viscous stress.

    Each triangle's rule collapses on its vertex nearest the corner, and crowds its points there,
    which tames the singularity.
    """
    mesh = solution.mesh
    vertices = mesh.points[mesh.cell_simplices]
    ranks = np.argsort((vertices**2).sum(axis=2), axis=1)
    apex, first, second = np.take_along_axis(vertices, ranks[..., None], axis=1).swapaxes(0, 1)
    nodes, weights = gauss([0, 1], solution.degree + 5)
    s, t = (own.reshape(-1, 1, 1) for own in np.meshgrid(nodes**2, nodes))
    points = (apex + s * (first - apex + t * (second - first))).reshape(-1, 2)
    areas = abs(np.linalg.det(np.stack([first - apex, second - apex], axis=1)))
    shares = np.outer(np.outer(weights, 2 * nodes**3 * weights), areas).ravel()
    cells = np.repeat(np.arange(mesh.n_cells), np.diff(mesh.cell_simplex_start))
    stress = solution.sample(np.tile(cells, len(s)), points, ["stress"])["stress"]
    gap = stress[:, :2, :2] - verfuerth().stress(points)
    return float(np.sqrt(shares @ (gap**2).sum(axis=(1, 2))))


def marked(solution: rf.Solution, bulk: float = 0.5) -> Ints:
    """Return the fewest cells that hold the share `bulk` of the estimated error."""
    mesh = solution.mesh
    shares = solution.sample(np.arange(mesh.n_cells), mesh.cell_centres, ["error"])["error"]
    worst = np.argsort(-shares)
    return worst[: np.searchsorted(np.cumsum(shares[worst]), bulk * shares.sum()) + 1]


def rounds(degree: int, kind: str, count: int) -> Iterator[tuple[int, int, float]]:
    """Yield each round's number of cells, its number of unknowns, and its true error."""
    problem = l_shape(kind, 2).problem(degree=degree)
    for _ in range(count):
        solution = problem.solve()
        unknowns = sum(solution.summary()["unknowns"].values())
        yield problem.mesh.n_cells, unknowns, energy_error(solution)
        problem = problem.replace(mesh=problem.mesh.refine(marked(solution)))


def main(arguments: list[str] | None = None) -> int:
    """Print each degree's rounds and its rate, and return the exit status."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy.corner")
    parser.add_argument("--degrees", type=int, nargs="+", default=[1, 2, 3], metavar="K")
    parser.add_argument("--rounds", type=int, default=24, metavar="N")
    parser.add_argument("--kind", choices=("quad", "triangle"), default="quad")
    args = parser.parse_args(arguments)
    misses = 0
    for degree in args.degrees:
        history = list(rounds(degree, args.kind, args.rounds))
        for cells, unknowns, error in history:
            print(f"k = {degree}: {cells:6} cells {unknowns:7} unknowns, error {error:.2e}")
        _, counts, errors = np.log(history[len(history) // 2 :]).T
        rate, smooth = -np.polyfit(counts, errors, 1)[0], (degree + 1) / 2
        print(f"k = {degree}: the rate is {rate:.2f}, and a smooth flow's is {smooth:g}\n")
        misses += rate < 0.9 * smooth
    return int(misses > 0)


if __name__ == "__main__":
    logging.getLogger("rheoforge").setLevel(logging.ERROR)
    raise SystemExit(main())
