"""Time the direct solver's analysis, factorisation and solve beside the machine's limits.

    python benchmarks/factorisation.py [WORKLOAD ...] [--threads 1 2] [--mesh FILE --block N]

The matrices are random, with the sparsity of the condensed system. CHOLMOD factorises the same
ones wherever scikit-sparse imports. Each time is the best of several.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import rheoforge as rf
from rheoforge.arrays import Floats, owners, starts
from rheoforge.runtime.linear.direct.cholesky import Cholesky
from rheoforge.runtime.linear.direct.superlu import assemble
from rheoforge.runtime.linear.ordering import Ordering
from rheoforge.runtime.linear.pattern import Pattern
from rheoforge.runtime.native.threads import together, using_threads

# Kind of box, cells along each side, unknowns on each face.
WORKLOADS = {
    "small": ("quad", (16, 16), 4),
    "cavity": ("quad", (128, 128), 4),
    "high-order": ("quad", (32, 32), 12),
    "cavity-3d": ("hex", (16, 16, 16), 9),
    "large": ("quad", (405, 405), 4),
}

Timer = Callable[[Callable[[], object]], float]


def pattern_of(mesh: rf.Mesh, block: int) -> Pattern:
    """Return the pattern with a node on each inner face."""
    inner = mesh.face_cells[:, 1] >= 0
    kept = inner[mesh.cell_faces]
    nodes = (np.cumsum(inner) - 1)[mesh.cell_faces[kept]]
    start = starts(np.bincount(owners(mesh.cell_start)[kept], minlength=mesh.n_cells))
    return Pattern(block, int(inner.sum()), start, nodes)


def random_values(pattern: Pattern) -> Floats:
    """Return cells' matrices that are symmetric and diagonally dominant."""
    block, counts = pattern.block, np.diff(pattern.slot_start)
    blocks = np.random.default_rng(0).uniform(-1, 1, pattern.value_start[-1])
    blocks = blocks.reshape(-1, block, block)
    cells = owners(pattern.slot_start)
    slot = np.arange(len(cells)) - pattern.slot_start[cells]
    diagonal = pattern.value_start[cells] // block**2 + slot * (slot + 3) // 2
    blocks[diagonal] = (counts[cells] * block)[:, None, None] * np.eye(block)
    return blocks.ravel()


def best_time(work: Callable[[], object], clock: Callable[[], float], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)


def machine_limits(threads: int, timer: Timer) -> tuple[float, float]:
    """Measure dgemm's flops, and the bytes read from memory, in a second."""
    a, b = np.ones((2, 1500, 1500))
    with threadpool_limits(threads):
        rate = 2 * len(a) ** 3 / timer(lambda: a @ b)
    streams = np.ones((threads, 50_000_000 // threads))
    with threadpool_limits(1):
        readers = [partial(np.dot, stream, stream) for stream in streams]
        return rate, streams.nbytes / timer(lambda: together(readers))


def time_own(
    centres: Floats, pattern: Pattern, values: Floats, load: Floats, timer: Timer
) -> dict[str, float]:
    solver = Cholesky(pattern, Ordering(pattern, centres).best)
    pivots, border = solver.tree.pivots, solver.tree.border
    row = {"analyse": timer(lambda: Cholesky(pattern, Ordering(pattern, centres).best))}
    row["first"] = timer(lambda: Cholesky(pattern, solver.tree).factorise(values))
    solver.factorise(values)
    row["factorise"] = timer(lambda: solver.factorise(values))
    row["solve"] = timer(lambda: solver.solve(load))
    row["GFLOP/s"] = solver.tree.flops / row["factorise"] / 1e9
    # A solve reads each entry of the factor twice.
    row["GB/s"] = 16 * (pivots * ((pivots + 1) / 2 + border)).sum() / row["solve"] / 1e9
    row["MB"] = solver.bytes / 1e6
    u = solver.solve(load)
    row["residual"] = np.abs(assemble(pattern, values) @ u.ravel() - load.ravel()).max()
    return row


def time_cholmod(pattern: Pattern, values: Floats, load: Floats, timer: Timer) -> dict[str, float]:
    """Time CHOLMOD. This leaves out assembling the matrix, which our times include."""
    try:
        from sksparse import cholmod
    except ImportError:
        return {}
    matrix = assemble(pattern, values)
    matrix.indices, matrix.indptr = matrix.indices.astype("i4"), matrix.indptr.astype("i4")
    analyse = partial(cholmod.CholeskyFactor, matrix, order="metis")
    factor = analyse()
    row = {"analyse": timer(analyse), "factorise": timer(lambda: factor.factorize(matrix))}
    row["solve"] = timer(lambda: factor.solve(load.ravel()))
    row["residual"] = np.abs(matrix @ factor.solve(load.ravel()) - load.ravel()).max()
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workloads", nargs="*", help=f"of {', '.join(WORKLOADS)}; default: all")
    parser.add_argument("--mesh", help="a mesh file to time as well")
    parser.add_argument("--block", type=int, default=6, help="unknowns on each face of that mesh")
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--cpu-time", action="store_true", help="for one thread on a busy machine")
    options = parser.parse_args()
    if unknown := set(options.workloads) - set(WORKLOADS):
        parser.error(f"no such workload: {', '.join(sorted(unknown))}")
    clock = time.process_time if options.cpu_time else time.perf_counter
    timer = partial(best_time, clock=clock, repeats=options.repeats)
    meshes = {}
    for name in options.workloads or WORKLOADS:
        kind, cells, block = WORKLOADS[name]
        meshes[name] = rf.box(kind, cells), block
    if options.mesh:
        meshes["mesh"] = rf.read_mesh(options.mesh), options.block

    columns = ("analyse", "first", "factorise", "solve", "GFLOP/s", "GB/s", "MB", "residual")
    for threads in options.threads:
        rate, bandwidth = machine_limits(threads, timer)
        print(f"\nthreads: {threads}; dgemm {rate / 1e9:.1f} GFLOP/s; {bandwidth / 1e9:.1f} GB/s")
        print(f"{'times in seconds':22}{'unknowns':>9}" + "".join(f"{c:>10}" for c in columns))
        for name, (mesh, block) in meshes.items():
            pattern, own = pattern_of(mesh, block), partial(time_own, mesh.cell_centres)
            values, load = random_values(pattern), np.ones((pattern.n_nodes, pattern.block))
            for solver, measure in (("rheoforge", own), ("CHOLMOD", time_cholmod)):
                with using_threads(threads), threadpool_limits(threads):
                    row = measure(pattern, values, load, timer)
                if row:
                    figures = "".join(f"{row[c]:10.3g}" if c in row else " " * 10 for c in columns)
                    print(f"{name:12}{solver:10}{load.size:9}{figures}", flush=True)


if __name__ == "__main__":
    main()
