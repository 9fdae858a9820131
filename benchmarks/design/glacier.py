"""Recovers the friction under a glacier from the speed of its surface, and times that.

A periodic slab of Glen's ice is 80 km long and 1 km thick. Its bed has 32 strips, whose frictions
follow a sine and differ by a factor 3. Each row poses the task in another way. It prints the
greatest error of a friction, and the CPU time on one thread in solves from rest of the same case.

    python benchmarks/design/glacier.py [ROW ...]

It lists the rows with an error above 2 %, or a time above 60 solves. The status is then 1, unless
they are only the times of a formula with 32 parameters, which the manual advises against.
"""

import contextlib
import io
import json
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, minimize

from rheoforge.case import read_case
from rheoforge.cli import main

LENGTH, COUNT = 80000, 32
EDGES = np.linspace(0, LENGTH, COUNT + 1)
TRUTH = 2000 * (1 + 0.5 * np.sin(np.pi * (EDGES[1:] + EDGES[:-1]) / LENGTH))
MISFIT, SLIP = "misfits.surface", "boundary.bed.slip"
SLAB = """
mesh = {{ cells = {cells}, bounds = [[0, 80000], [0, 1000]] }}
output.vtu = false
output.{output}
boundary.top.traction = 0
boundary.left.periodic = "right"
fluid.shear_rate = "2 * A * tau^n"
fluid.parameters.A = 1e-16
fluid.parameters.n = 3
fluid.force = ["910 * 9.81 * sin(pi / 360)", "-910 * 9.81 * cos(pi / 360)"]
"""


class Row(NamedTuple):
    """One way to pose the task."""

    cells: tuple[int, int] = (32, 2)
    form: str = "list"  # how the case holds the frictions: a list, entries, sides or parameters
    method: str = "minimize"  # the command's minimize, match or data; or SciPy's, by name
    guess: float = 1500
    bounds: tuple[float, float] = (200, 20000)
    points: int = 64
    is_scattered: bool = False


ROWS = {
    "example": Row(),
    "centres": Row((32, 4), points=32),
    "dense": Row((32, 8), points=256),
    "scattered": Row((32, 4), points=100, is_scattered=True),
    "slippery": Row((32, 4), guess=100, bounds=(10, 1e6)),
    "sticky": Row((32, 4), guess=1e5, bounds=(10, 1e6)),
    "from-zero": Row((32, 4), bounds=(0, 1e4)),
    "tight": Row((32, 4), guess=1000, bounds=(1000, 3000)),
    "entries": Row((32, 4), "entries"),
    "match": Row((32, 4), "list", "match", points=32),
    "data": Row((32, 4), "entries", "data"),
    "sides": Row((64, 8), "sides"),
    "least-squares": Row((32, 4), method="least_squares"),
    "l-bfgs-b": Row((32, 4), method="L-BFGS-B"),
    "parameters": Row((64, 8), "parameters"),
    "match-parameters": Row((32, 4), "parameters", "match", points=32),
}


def bed(form, values):
    """Return the case's lines for these frictions, and the keys that hold them."""
    values, strips = [float(own) for own in values], range(COUNT)
    if form == "sides":
        where = '"(y < 1) & (x > {}) & (x < {})"'
        lines = [f"boundary.bed{i}.where = {where.format(*EDGES[i : i + 2])}" for i in strips]
        keys = [f"boundary.bed{i}.slip" for i in strips]
    elif form == "parameters":
        pieces = ", ".join(f"(b{i}, {f'x < {EDGES[i + 1]}' if i < 31 else True})" for i in strips)
        lines = ['boundary.bed.where = "y < 1"', f'{SLIP} = "Piecewise({pieces})"']
        keys = [f"fluid.parameters.b{i}" for i in strips]
    else:
        keys = [SLIP] if form == "list" else [f"{SLIP}[{i}]" for i in strips]
        return f'boundary.bed.where = "y < 1"\n{SLIP} = {values}\n', keys
    lines += [f"{key} = {value}" for key, value in zip(keys, values, strict=True)]
    return "\n".join(lines), keys


def written(file, row, output, values):
    """Write the case, and return its problem and the keys of its frictions."""
    lines, keys = bed(row.form, values)
    file.write_text(SLAB.format(cells=list(row.cells), output=output) + lines)
    return read_case(file).problem, keys


def by_command(file, row, keys, speeds):
    """Return the frictions that `rheoforge optimize` finds, and its count of solves."""
    words = ["optimize", str(file), "--json", "--threads", "1"]
    words += [f"--vary={key}={row.bounds[0]}:{row.bounds[1]}" for key in keys]
    paths = [f"probes[{i}].velocity[0]" for i in range(len(speeds))]
    if row.method == "minimize":
        words += ["--minimize", f"{MISFIT}.value"]
    elif row.method == "data":
        data = file.with_name("speeds.csv")
        data.write_text(f"{','.join(paths)}\n{','.join(map(str, speeds))}\n")
        words += ["--data", str(data)]
    else:
        words += [f"--match={path}={own}" for path, own in zip(paths, speeds, strict=True)]
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main(words)
    if status:
        raise SystemExit(err.getvalue())
    record = json.loads(out.getvalue())
    return np.hstack([*record["values"].values()]), record["counts"]["solves"]


def by_scipy(problem, row):
    """Return the same, from SciPy's optimisers on the logarithms, as the manual has it."""
    solved = []

    def solution(x):
        if not solved or not np.array_equal(x, solved[-1][0]):
            start = solved[-1][1] if solved else None
            moved = problem.with_inputs({SLIP: row.guess * np.exp(x)})
            solved.append((x.copy(), moved.solve(start=start, threads=1)))
        return solved[-1][1]

    path = f"{MISFIT}.{'residuals' if row.method == 'least_squares' else 'value'}"
    functions = {
        "fun": lambda x: np.asarray(solution(x).value(path)),
        "jac": lambda x: solution(x).derivative(path, SLIP) * row.guess * np.exp(x),
    }
    if row.method == "least_squares":
        best = least_squares(x0=np.zeros(COUNT), **functions)
    else:
        bounds = [np.log(np.array(row.bounds) / row.guess)] * COUNT
        best = minimize(
            x0=np.zeros(COUNT),
            method=row.method,
            bounds=bounds,
            tol=1e-3,
            **functions,
        )
    return row.guess * np.exp(best.x), len(solved)


def timed(work):
    began = time.process_time()
    return work(), time.process_time() - began


def recovered(file, row):
    """Return the greatest error, the count of solves, their time, and that of a solve from rest."""
    shares = (np.arange(row.points) + 0.5) / row.points
    shares = np.random.default_rng(0).random(row.points) if row.is_scattered else shares
    points = [[LENGTH * share, 1000] for share in shares.tolist()]
    true, _ = written(file, row, f"probes = {points}", TRUTH)
    speeds = [probe["velocity"][0] for probe in true.solve().summary()["probes"]]
    table = f"{{ of = 'velocity_x', points = {points}, values = {speeds} }}"
    output = f"probes = {points}" if row.method in ("match", "data") else f"{MISFIT} = {table}"
    true, _ = written(file, row, output, TRUTH)
    from_rest = np.median([timed(lambda: true.solve(threads=1))[1] for _ in range(5)])
    problem, keys = written(file, row, output, np.full(COUNT, row.guess))
    if row.method in ("minimize", "match", "data"):
        (found, solves), seconds = timed(lambda: by_command(file, row, keys, speeds))
    else:
        (found, solves), seconds = timed(lambda: by_scipy(problem, row))
    return abs(found / TRUTH - 1).max(), solves, seconds, from_rest


def report(names):
    print(f"{'row':17} {'cells':>6} points  error %  solves  seconds  one from rest  ratio")
    missed, is_met = [], True
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "case.toml"
        recovered(file, Row())  # imports and compiles, which no row should pay for
        for name in names:
            row = ROWS[name]
            error, solves, seconds, from_rest = recovered(file, row)
            missed += [name] * bool(error > 0.02 or seconds > 60 * from_rest)
            is_met &= error <= 0.02 and (name not in missed or row.form == "parameters")
            print(
                f"{name:17} {'{}x{}'.format(*row.cells):>6} {row.points:6} {100 * error:8.2g} "
                f"{solves:7} {seconds:8.2f} {from_rest:14.3f} {seconds / from_rest:6.0f}",
                flush=True,
            )
    print(f"above 2 % or 60 solves: {', '.join(missed) or 'none'}")
    return is_met


if __name__ == "__main__":
    sys.exit(0 if report(sys.argv[1:] or ROWS) else 1)
