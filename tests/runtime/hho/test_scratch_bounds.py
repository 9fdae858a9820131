"""The cell kernels stay within the scratch space that they ask for."""

import os
import signal
import subprocess
import sys

SOLVES = """
import rheoforge as rf
thinning = rf.laws["p-stokes"](mu=1, r=1.8, delta=0.1)
layered = rf.laws["transversely-isotropic"](eta=1, eta_s=0.7, nx=0.6, ny=0.8)
for kind, cells, degree, stabilization in [
    ("triangle", [4, 4], 3, "coupled"),
    ("voronoi", [4, 4], 3, "coupled"),
    ("voronoi", [3, 3], 1, "face"),
    ("hex", [2, 2, 2], 1, "coupled"),
    ("voronoi", [2, 2, 2], 1, "coupled"),
]:
    mesh, along = rf.box(kind, cells), [1, 0, 0][: len(cells)]
    sides = {"top": rf.Velocity(along), "default": rf.Velocity(0)}
    for fluid in (thinning, layered):
        problem = rf.Problem(mesh, fluid, sides, degree, force=along, stabilization=stabilization)
        print(problem.solve().summary()["converged"])
"""
TOO_SMALL = """
import resource
import rheoforge as rf
from rheoforge.abi import CellSpec
from rheoforge.kernels.cells import cell_kernels
from rheoforge.runtime.hho.space import Space
import numpy as np
from rheoforge.runtime.hho.basis import run_kernel
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
space = Space(cell_kernels(CellSpec(2, 3)), rf.box("quad", [1, 1]), 1.0)
arguments = space.numbered(np.arange(4), 4), np.zeros(100), np.empty(space.strain_start[-1])
unknowns = 4 * space.spec.block + 2 * space.spec.cell_modes
for work in (unknowns, unknowns - 1):
    print(run_kernel(space.kernels.flow, "rf_strain", 1, work, arguments, 1), flush=True)
"""


def run_checked(script):
    # Without optimisation the kernels compile several times faster.
    environment = os.environ | {"RHEOFORGE_CFLAGS": "-DRF_CHECK_BOUNDS -O0"}
    command = [sys.executable, "-c", script]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def test_whole_solves_stay_within_their_scratch_space():
    done = run_checked(SOLVES)
    assert (done.returncode, done.stdout.split()) == (0, ["True"] * 10), done.stderr


def test_scratch_space_that_is_one_number_short_is_caught():
    done = run_checked(TOO_SMALL)
    assert (done.returncode, done.stdout.split()) == (-signal.SIGABRT, ["0"]), done.stderr
    assert "run out of scratch space" in done.stderr
