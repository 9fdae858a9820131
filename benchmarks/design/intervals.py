"""How often the 95 % interval on a pipe's output covers the truth, over noisy flow curves.

    python benchmarks/design/intervals.py [TRIALS]

Each trial fits a law to 20 points with seeded noise, and solves a pipe with the fitted fluid. The
truth is the Rabinowitsch integral of the true law, which no solver takes part in. The last line
gives what the intervals add to the time of the example `die`.
"""

import logging
import sys
import time
from pathlib import Path

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq

import rheoforge as rf

RATES, LENGTH = np.logspace(-2, 3, 20), 4.0
PIPE = rf.box("quad", [1, 12], [[0, LENGTH], [0, 1]], axisymmetric=True)
DIE = Path(__file__).parents[2] / "examples/die/die.msh"
STRESSES = {
    "power-law": lambda rate: 20 * rate**0.4,
    "carreau": lambda rate: rate * (1 + 4999 * (1 + (0.3 * rate) ** 2) ** -0.325),
    "herschel-bulkley": lambda rate: 10 + 2 * rate**0.5,
}
# The law, the noise, the shear rate at the wall, and what is given at the inlet.
CASES = [
    ("power-law", 0.03, 100, "flow rate"),
    ("power-law", 0.2, 100, "pressure"),
    ("carreau", 0.03, 100, "flow rate"),
    ("carreau", 0.1, 100, "pressure"),
    ("carreau", 0.03, 1e4, "flow rate"),  # ten times the highest measured rate
    ("herschel-bulkley", 0.03, 100, "pressure"),
]


def true_pipe(stress, wall_rate):
    """Return the pressure drop and the flow rate of a pipe of unit radius."""
    wall, least = stress(wall_rate), stress(0.0)

    def rate(tau):
        return brentq(lambda own: stress(own) - tau, 0, wall_rate)

    flow = np.pi / wall**3 * quad(lambda tau: tau**2 * rate(tau), least, wall)[0]
    return 2 * LENGTH * wall, flow


def fitted(law, noise, seed):
    scatter = np.exp(noise * np.random.default_rng(seed).normal(size=len(RATES)))
    held = {"m": 1e4} if law == "herschel-bulkley" else None  # the regularisation
    return rf.fit({"rate": RATES, "stress": STRESSES[law](RATES) * scatter}, law, fixed=held).fluid


def coverage(law, noise, wall_rate, given, trials):
    drop, flow = true_pipe(STRESSES[law], wall_rate)
    inlet, path, truth = {
        "flow rate": (rf.FlowRate(flow), "boundaries.left.pressure", drop),
        "pressure": (rf.Pressure(drop), "boundaries.right.flow_rate", flow),
    }[given]
    sides = {"left": inlet, "right": rf.Pressure(0), "top": rf.Velocity(0)}
    rows = []
    for seed in range(trials):
        summary = rf.Problem(PIPE, fitted(law, noise, seed), sides).solve().summary()
        if ends := summary.get("intervals", {}).get(path):
            is_rough = any("only rough" in own for own in summary["warnings"])
            rows.append((ends[0] <= truth <= ends[1], is_rough, np.ptp(ends) / 2 / truth))
    covers, rough, reaches = np.transpose(rows)
    print(
        f"| {law} | {100 * noise:g} % | {wall_rate:g} | {given} | {100 * np.median(reaches):.2g} % "
        f"| {covers.sum():.0f} of {len(rows)} | {covers @ rough:.0f} of {rough.sum():.0f} |",
        flush=True,
    )


def cost():
    sides = {"inlet": rf.FlowRate(1e-6), "outlet": rf.Pressure(0), "symmetry": rf.Slip(0)}
    sides["wall"] = rf.Velocity(0)
    mesh, fluid, times = rf.read_mesh(DIE, scale=1e-3), fitted("carreau", 0.03, 0), {}
    for intervals in (True, False) * 4:
        began = time.perf_counter()
        rf.Problem(mesh, fluid, sides, intervals=intervals).solve()
        times.setdefault(intervals, []).append(time.perf_counter() - began)
    print(
        f"die: {min(times[False]):.2f} s, and {min(times[True]):.2f} s with 4 parameters' intervals"
    )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print("| Law | Noise | Wall's rate | Given | Half-width | Covered | Of those called rough |")
    for case in CASES:
        coverage(*case, int(sys.argv[1]) if sys.argv[1:] else 200)
    cost()
