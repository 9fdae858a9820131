"""The flow of workloads/smooth.toml in the NGSolve peer's solver. smooth.py runs this.

python smooth_ngsolve.py PEERS_FOLDER CELLS ORDER THREADS
"""

import json
import sys
import time

sys.path.insert(0, sys.argv[1])

import ngsolve as ng
import ngsolve_peer as peer
from ngsolve import cos, sin, x, y
from threadpoolctl import threadpool_limits

R = 1.25
VELOCITY = ng.CF((2 * y - 0.3 * sin(2 * x) * sin(3 * y), -0.2 * cos(2 * x) * cos(3 * y)))


def force() -> ng.CoefficientFunction:
    stretch = -0.6 * cos(2 * x) * sin(3 * y)
    shear = 1 - 0.25 * sin(2 * x) * cos(3 * y)
    viscosity = 2 * (2 * stretch * stretch + 2 * shear * shear) ** (R / 2 - 1)
    normal, tangential = viscosity * stretch, viscosity * shear
    pressure = sin(ng.pi * x) * cos(ng.pi * y)
    along_x = (pressure - normal).Diff(x) - tangential.Diff(y)
    return ng.CF((along_x, (pressure + normal).Diff(y) - tangential.Diff(x))).Compile()


class Level(peer.Level):
    def __init__(self, work: peer.Workload, mesh: ng.Mesh, order: int) -> None:
        super().__init__(work, mesh, order)
        # Evaluated once, where the peer keeps its stress.
        load = ng.GridFunction(self.penalty.space**2)
        peer.values(load, 2)[:] = force()(self.points).T
        self.residual += load * self.space.TestFunction()[0] * self.dx

    def _set_lid(self, order: int) -> None:
        self.u.Set(VELOCITY, definedon=self.mesh.Boundaries(".*"), dual=True, bonus_intorder=4)


def solve(cells: int, order: int) -> float:
    mesh, work = peer.box_mesh(2, cells), peer.Workload(2, cells, R, 0.0, (), 1e-2)
    guess, level = None, Level(work, mesh, order)
    if order > 3:  # the peer's own way to start at a high order
        coarse = Level(work, mesh, 3)
        coarse.solve(None, peer.COARSE_TOLERANCE)
        guess = coarse.strain_on(level)
    assert level.solve(guess, peer.TOLERANCE)[2]
    miss = level.u - VELOCITY
    return float(ng.Integrate(miss * miss, mesh, order=2 * order + 4)) ** 0.5


if __name__ == "__main__":
    cells, order, threads = map(int, sys.argv[2:])
    ng.SetNumThreads(threads)
    ng.SetHeapSize(50_000_000)
    with threadpool_limits(1), ng.TaskManager():
        started = time.perf_counter()
        error = solve(cells, order)
        print(json.dumps({"error": error, "seconds": time.perf_counter() - started}))
