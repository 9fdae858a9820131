"""How often the 95 % intervals of `rheoforge optimize --data` cover the truth.

A Carreau melt flows through a 4:1 contraction at eight flow rates. Each trial adds seeded noise of
2 % to the pressure drops, and fits eta0, lam and n to them with the command, from a start far off.

    python benchmarks/design/calibration.py [TRIALS]
"""

import contextlib
import io
import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import rheoforge as rf
from rheoforge.case import read_case
from rheoforge.cli import main

TRUTH = {"eta0": 5000.0, "lam": 0.3, "n": 0.35}
BOUNDS = {"eta0": "100:1e6", "lam": "1e-3:100", "n": "0.1:1"}
RATES = np.geomspace(1e-7, 1e-3, 8)  # in m^2/s, from the plateau to well into the power law
NOISE = 0.02
PRESSURE = "boundaries.inlet.pressure"
CASE = """
mesh = { file = "contraction.vtu", scale = "1 mm" }
fluid = { law = "carreau", parameters = { eta0 = 2000, lam = 1, n = 0.6 } }
solver.degree = 1
output.vtu = false

[boundary]
inlet = { where = "x < -7.999e-3", flow_rate = 1e-5 }
outlet = { where = "x > 7.999e-3", pressure = 0 }
middle = { where = "y < 1e-9", slip = 0 }
default.velocity = 0
"""


def write_case(folder):
    """Write half of the contraction, with cells that are finest at its corner."""
    x, y = np.array([-8, -4, -2, -0.7, 0, 0.7, 2, 4, 8]), np.array([0, 0.6, 1, 1.5, 2.5, 4])
    index = np.arange(x.size * y.size).reshape(x.size, y.size)
    corners = index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]
    cells = np.stack(corners, axis=-1)[(x[:-1, None] < 0) | (y[:-1] < 1)]
    used, cells = np.unique(cells, return_inverse=True)
    points = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)[used]
    rf.Mesh.from_arrays(points, cells.reshape(-1, 4)).write(folder / "contraction.vtu")
    (folder / "case.toml").write_text(CASE)
    return folder / "case.toml"


def true_drops(case):
    settings = [f"fluid.parameters.{name}={value}" for name, value in TRUTH.items()]
    cases = (read_case(case, [*settings, f"boundary.inlet.flow_rate={rate}"]) for rate in RATES)
    return np.array([own.problem.solve().value(PRESSURE) for own in cases])


def fitted(case, drops):
    """Return the command's record of a fit to these pressure drops."""
    data = case.with_name("drops.csv")
    rows = "".join(f"{rate},{drop / 1e5}\n" for rate, drop in zip(RATES, drops, strict=True))
    data.write_text(f"boundary.inlet.flow_rate,{PRESSURE} [bar]\n{rows}")
    words = ["optimize", str(case), "--data", str(data), "--json", "--threads", "1"]
    words += [f"--vary=fluid.parameters.{name}={ends}" for name, ends in BOUNDS.items()]
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main(words)
    if status:
        raise SystemExit(err.getvalue())
    return json.loads(out.getvalue())


def report(trials):
    covered, solves, began = dict.fromkeys(TRUTH, 0), 0, time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        case = write_case(Path(folder))
        drops = true_drops(case)
        for seed in range(trials):
            noise = np.random.default_rng(seed).normal(0, NOISE, len(drops))
            record = fitted(case, drops * (1 + noise))
            solves += record["counts"]["solves"]
            for name, value in TRUTH.items():
                low, high = record["intervals"][f"fluid.parameters.{name}"]
                covered[name] += low <= value <= high
            print(f"{seed + 1} trials: covered {covered}", flush=True)
    seconds = (time.process_time() - began) / trials
    print(f"a trial took {solves / trials:.0f} solves and {seconds:.1f} s of CPU")
    return min(covered.values()) >= 0.88 * trials


if __name__ == "__main__":
    sys.exit(0 if report(int(sys.argv[1]) if sys.argv[1:] else 100) else 1)
