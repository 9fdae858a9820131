"""How often the 95 % intervals of `rheoforge optimize --data` cover the truth.

A Carreau melt flows through a 4:1 contraction at five flow rates. Each trial measures each pressure
drop twice, with a seeded noise of 2 %, and fits eta0, lam and n with the command, from a start far
off. The true drops are those of the same mesh, since the intervals leave out its error.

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
RATES = np.geomspace(1e-7, 1e-3, 5).repeat(2)  # in m^2/s, from the plateau into the power law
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
    began, records = time.process_time(), []
    with tempfile.TemporaryDirectory() as folder:
        case = write_case(Path(folder))
        drops = true_drops(case)
        for seed in range(trials):
            noise = np.random.default_rng(seed).normal(0, NOISE, len(drops))
            records.append(fitted(case, drops * (1 + noise)))
            print(f"trial {seed + 1} of {trials}", end="\r", file=sys.stderr)
    seconds = (time.process_time() - began) / trials
    print(f"name   truth  mean fit  median interval    covered of {trials}")
    counts = []
    for name, truth in TRUTH.items():
        key = f"fluid.parameters.{name}"
        mean = np.mean([record["values"][key] for record in records])
        low, high = np.transpose([record["intervals"][key] for record in records])
        counts.append(((low <= truth) & (truth <= high)).sum())
        span = f"{np.median(low):.4g} to {np.median(high):.4g}"
        print(f"{name:5} {truth:6g} {mean:9.4g}  {span:18} {counts[-1]}")
    solves = np.mean([record["counts"]["solves"] for record in records])
    print(f"a trial took {solves:.0f} solves and {seconds:.1f} s of CPU")
    return min(counts) >= 0.88 * trials


if __name__ == "__main__":
    sys.exit(0 if report(int(sys.argv[1]) if sys.argv[1:] else 100) else 1)
