"""Assembly beside this machine's dgemm rate, start-up beside two imports, and growth with size.

python benchmarks/phases.py [assembly] [startup] [growth-2d] [growth-3d] [growth-die] [curves]
"""

from __future__ import annotations

import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
from processes import GEOMETRY, WORKLOADS, compile_bytecode, make_mesh, run_case, table, timed
from threadpoolctl import threadpool_info, threadpool_limits

import rheoforge as rf
from rheoforge.discretisation import Discretisation
from rheoforge.runtime.flow.tangent import Tangent
from rheoforge.runtime.flow.terms import Expansion, Regularisation
from rheoforge.runtime.hho.space import Space
from rheoforge.runtime.native.clock import Clock
from rheoforge.runtime.native.threads import together, using_threads


def best_times(works: list[Callable[[], object]], repeats: int = 40) -> list[float]:
    """Interleaved, since a shared machine's speed drifts."""
    times = np.empty((repeats, len(works)))
    for row in times:
        for index, work in enumerate(works):
            started = time.perf_counter()
            work()
            row[index] = time.perf_counter() - started
    return list(times.min(axis=0))


def fill(tangent: Tangent, at: Expansion, threads: int) -> None:
    with using_threads(threads):
        tangent._fill(at)


def assembly_flops(space: Space) -> float:
    """Of the dense products alone, on the true sizes, and on one triangle where symmetric."""
    spec = space.spec
    faces, modes = space.face_counts * spec.block, spec.cell_modes
    strains, n = spec.deviators * modes, faces + spec.interior
    is_box = space.mesh.cell_corners[:, 0] >= 0
    simplices = np.diff(space.mesh.cell_simplex_start) * space._law_rule["simplex_count"]
    points = np.where(is_box, space._law_rule["box_count"], simplices)
    moments = spec.deviators * (spec.deviators + 1) / 2 * points * modes * (modes + 1)
    products = 2 * strains**2 * n + (strains + 1 + faces - space.redundant) * n * (n + 1)
    elimination = spec.interior**3 / 3 + spec.interior**2 * faces + spec.interior * faces**2
    return float((moments + products + elimination).sum())


def assembly() -> None:
    print("dgemm's kernels:", *{pool.get("architecture") for pool in threadpool_info()}, "\n")
    a = np.random.default_rng(0).random((800, 800))
    # Each takes 0.1 s or more on one thread. Shorter runs also time the second core's waking.
    cases = [("quad", [288] * 2, 1), ("quad", [192] * 2, 2), ("quad", [128] * 2, 3)]
    cases += [("triangle", [112] * 2, 3), ("voronoi", [80] * 2, 3), ("quad", [64] * 2, 5)]
    cases += [("quad", [24] * 2, 8), ("hex", [20] * 3, 1), ("hex", [6] * 3, 3), ("tet", [4] * 3, 3)]
    rows = []
    for kind, cells, degree in cases:
        mesh, fluid = rf.box(kind, cells), rf.laws["p-stokes"](mu=2, r=1.5)
        problem = rf.Problem(mesh, fluid, {"default": rf.Velocity(0)}, degree)
        equations = Discretisation(problem._model).equations([])
        equations.regularise(Regularisation(1e-9, 1e-9))
        tangent = Tangent(equations, equations.nodes.condensed.backend("direct"), Clock())
        state = np.random.default_rng(0).random(equations.unknowns.size)
        at = Expansion(state, equations.viscous.strain(state))
        with threadpool_limits(1):
            works = [partial(fill, tangent, at, 1), partial(fill, tangent, at, 2)]
            works += [lambda: a @ a, partial(together, [lambda: a @ a] * 2)]
            seconds = best_times(works)
        dgemm = 2 * len(a) ** 3 / seconds[2]
        rate = assembly_flops(equations.nodes.space) / seconds[0]
        figures = f"{1e6 * seconds[0] / mesh.n_cells:.1f}", f"{rate / 1e9:.1f}"
        gain = f"{seconds[0] / seconds[1]:.2f} ({2 * seconds[2] / seconds[3]:.2f})"
        rows.append(
            [kind, degree, *figures, f"{100 * rate / dgemm:.0f} % of {dgemm / 1e9:.0f}", gain]
        )
    print(
        table(
            ["Cells", "Degree", "us a cell", "GFLOP/s", "Of dgemm", "Second thread (dgemm's)"], rows
        )
    )


def startup() -> None:
    settings = "mesh.cells=[16, 16]", "solver.degree=2", "output.vtu=true"
    imports = [sys.executable, "-c", "import sympy, scipy.sparse.linalg"]
    case = WORKLOADS / "cavity-thinning.toml"
    pairs = [(run_case(case, 2, *settings).seconds, timed(imports).seconds) for _ in range(10)]
    run, reference = map(median, zip(*pairs[1:], strict=True))
    print(f"a 16 x 16 cavity: {run:.3f} s; the imports: {reference:.3f} s; {run / reference:.2f}\n")


def growth(workload: str, sizes: list[list[int]], repeats: int) -> None:
    """The median run of each size."""
    solve = partial(run_case, WORKLOADS / f"{workload}.toml", 2)
    solve(f"mesh.cells={sizes[0]}")
    rounds = [[solve(f"mesh.cells={cells}") for cells in sizes] for _ in range(repeats)]
    rows = []
    for cells, runs in zip(sizes, zip(*rounds, strict=True), strict=True):
        run = sorted(runs, key=lambda each: each.seconds)[repeats // 2]
        unknowns, peak = run.output["unknowns"]["face"], run.output["peak_mb"]
        totals = unknowns, run.output["linear_solver"], f"{run.seconds:.2f}", f"{peak:.0f}"
        each = f"{1e6 * run.seconds / unknowns:.1f}", f"{1024 * peak / unknowns:.2f}"
        rows.append([" x ".join(map(str, cells)), *totals, *each])
    head = ["Cells", "Face unknowns", "Solver", "Seconds", "Peak MB", "us each", "kB each"]
    print(table(head, rows))


def growth_die() -> None:
    """The coat-hanger die at degree 2, on about 10,000 and 100,000 curved tetrahedra."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for h, curv in (16, 6), (3.3, 20), (1.0, 44):  # the first fills the caches
            mesh = make_mesh(GEOMETRY / "coathanger.geo", Path(folder, "die.msh"), h=h, curv=curv)
            settings = f"mesh.file={mesh}", "boundary.inlet.pressure=200"
            run = run_case(WORKLOADS / "part.toml", 2, *settings)
            cells, solver = run.output["unknowns"]["pressure"], run.output["linear_solver"]
            each = f"{1e3 * run.seconds / cells:.2f}", f"{1024 * run.peak_mb / cells:.0f}"
            rows.append([cells, solver, f"{run.seconds:.1f}", f"{run.peak_mb:.0f}", *each])
    print(table(["Cells", "Solver", "Seconds", "Peak MB", "ms a cell", "kB a cell"], rows[1:]))


def curves() -> None:
    """One mesh of round inclusions, with curved cells and with straight ones."""
    with tempfile.TemporaryDirectory() as folder:
        geometry, case = WORKLOADS / "inclusions.geo", WORKLOADS / "inclusions.toml"
        meshes = [make_mesh(geometry, Path(folder, f"{n}.msh"), order=n) for n in (2, 1)]
        rounds = [[run_case(case, 2, f"mesh.file={mesh}") for mesh in meshes] for _ in range(6)]
    curved, straight = (
        median(run.seconds for run in runs[1:]) for runs in zip(*rounds, strict=True)
    )
    cells = rounds[0][0].output["unknowns"]["pressure"]
    ratio = curved / straight
    print(f"{cells} cells: curved {curved:.2f} s; straight {straight:.2f} s; {ratio:.2f}\n")


PARTS: dict[str, Callable[[], None]] = {
    "assembly": assembly,
    "startup": startup,
    "growth-2d": lambda: growth("cavity-thinning", [[128] * 2, [405] * 2], 5),
    "growth-3d": lambda: growth("cavity-3d", [[22] * 3, [32] * 3, [48] * 3], 3),
    "growth-die": growth_die,
    "curves": curves,
}

if __name__ == "__main__":
    compile_bytecode()
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
