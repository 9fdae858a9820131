"""The flow of workloads/smooth.toml in the NGSolve peer's solver. smooth.py runs this.

python peer_launcher.py smooth_ngsolve CELLS ORDER WAVES THREADS
"""

import json
import sys
import time

import ngsolve as ng
from ngsolve import cos, sin, x, y
from ngsolve_cholesky import peer

R = 1.25


def velocity(waves: float) -> ng.CoefficientFunction:
    a, b = 2 * waves * x, 3 * waves * y
    return ng.CF((2 * y - 0.3 / waves * sin(a) * sin(b), -0.2 / waves * cos(a) * cos(b)))


def force(waves: float) -> ng.CoefficientFunction:
    a, b = 2 * waves * x, 3 * waves * y
    stretch, shear = -0.6 * cos(a) * sin(b), 1 - 0.25 * sin(a) * cos(b)
    viscosity = 2 * (2 * stretch * stretch + 2 * shear * shear) ** (R / 2 - 1)
    normal, tangential = viscosity * stretch, viscosity * shear
    pressure = sin(ng.pi * x) * cos(ng.pi * y)
    along_x = (pressure - normal).Diff(x) - tangential.Diff(y)
    return ng.CF((along_x, (pressure + normal).Diff(y) - tangential.Diff(x))).Compile()


class Level(peer.Level):
    def __init__(self, work: peer.Workload, mesh: ng.Mesh, order: int, waves: float) -> None:
        self.exact = velocity(waves)
        super().__init__(work, mesh, order)
        # Evaluated once, where the peer keeps its stress.
        load = ng.GridFunction(self.penalty.space**2)
        peer.values(load, 2)[:] = force(waves)(self.points).T
        self.residual += load * self.space.TestFunction()[0] * self.dx

    def _set_lid(self, order: int) -> None:
        self.u.Set(self.exact, definedon=self.mesh.Boundaries(".*"), dual=True, bonus_intorder=4)


def solve(cells: int, order: int, waves: float) -> float:
    mesh, work = peer.box_mesh(2, cells), peer.Workload(2, cells, R, 0.0, (), 1e-2)
    level = Level(work, mesh, order, waves)
    assert level.solve(None, peer.TOLERANCE)[2]  # a start from order 3 costs more than it saves
    miss = level.u - level.exact
    return float(ng.Integrate((miss * miss).Compile(), mesh, order=2 * order + 4)) ** 0.5


def main() -> None:
    cells, order, waves, threads = map(int, sys.argv[1:])
    ng.SetNumThreads(threads)
    ng.SetHeapSize(50_000_000)
    with ng.TaskManager():
        started = time.perf_counter()
        error = solve(cells, order, waves)
        print(json.dumps({"error": error, "seconds": time.perf_counter() - started}))
