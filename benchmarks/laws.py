"""Compare three Jacobians of every catalogue and corpus law: SymPy's, the kernel's and differences.

python benchmarks/laws.py
"""

from __future__ import annotations

import json
import runpy
import sys
from pathlib import Path

import mpmath
import numpy as np
import sympy as sp

import rheoforge as rf

TESTS = Path(__file__).parents[1] / "tests"
LIMITS = (1e-11, 1e-11, 1e-6)
STEP = 1e-5  # of the central differences, as a share of the shear rate


def disagreements(fluid: rf.Fluid, rates: np.ndarray, **where: object) -> tuple[float, ...]:
    """Return how far SymPy's stress, SymPy's Jacobian and differences lie from the kernel's.

    Each is the worst share of the largest entry, over a random strain rate at each shear rate.
    `where` holds `p` and `points`, if the fluid needs them.
    """
    law = fluid.law
    random = np.random.default_rng(0).normal(size=(len(rates), 3, 3))
    strains = random + random.transpose(0, 2, 1)
    strains *= (rates / np.sqrt(2 * np.square(strains).sum(axis=(1, 2))))[:, None, None]
    stress, tangent = fluid.stress(strains, **where), fluid.tangent(strains, **where)

    values = fluid.values([where["points"]] if "points" in where else None)
    values = {name: float(np.ravel(value)[0]) for name, value in values.items()}
    values["p"] = where.get("p", 0)
    entries = [*law.stress_expression, *sp.flatten(law.tangent_expression)]
    distinct = list(dict.fromkeys(entries))
    arguments = [
        *rf.D,
        rf.tau,
        *(getattr(rf, n) if n in {*"pxyz"} else sp.Symbol(n) for n in values),
    ]
    evaluate = sp.lambdify(arguments, distinct, "mpmath", cse=True)
    with mpmath.workdps(50):  # the formulas are as typed, so doubles would lose digits near rest
        rows = [
            evaluate(*map(mpmath.mpf, [*strain.ravel(), tau, *values.values()]))
            for strain, tau in zip(strains, fluid.shear_stress(rates, **where), strict=True)
        ]
    symbolic = np.array(rows, dtype=float)[:, [distinct.index(entry) for entry in entries]]

    units = np.eye(9).reshape(3, 3, 3, 3)
    steps = STEP * rates[:, None, None, None, None] * (units + units.transpose(0, 1, 3, 2)) / 2
    above, below = (fluid.stress(strains[:, None, None] + s, **where) for s in (steps, -steps))
    differences = (above - below).transpose(0, 3, 4, 1, 2).reshape(-1, 81)
    differences /= 2 * STEP * rates[:, None]

    def apart(found: np.ndarray, kernel: np.ndarray) -> float:
        kernel = kernel.reshape(found.shape)
        return float((abs(found - kernel).max(axis=1) / abs(kernel).max(axis=1)).max())

    return (
        apart(symbolic[:, :9], stress),
        apart(symbolic[:, 9:], tangent),
        apart(differences, tangent),
    )


def main() -> int:
    """Print each law's figures, and return 1 if one is past its limit."""
    examples = runpy.run_path(str(TESTS / "law/test_catalogue.py"))["EXAMPLES"]
    cases = {
        name: (law(examples[name][0]), 4.0)
        for name, law in rf.laws.items()
        if not (law.state or law.conformation)
    }
    for entry in json.loads((TESTS / "data/laws.json").read_bytes()):
        values, cavity = entry["fluid"].pop("parameters"), entry["cavity"]
        cases[entry["name"]] = rf.Law(**entry["fluid"])(values), cavity["speed"] / cavity["size"]
    print(f"{'law':40} {'stress':>9} {'Jacobian':>9} {'differences':>11}")
    worst = np.zeros(3)
    for name, (fluid, typical_rate) in cases.items():
        pressure = {"p": 1.0} if "p" in fluid.law.inputs else {}
        found = disagreements(fluid, 1.37 * typical_rate * np.logspace(-6, 4, 11), **pressure)
        print("{:40} {:9.1e} {:9.1e} {:11.1e}".format(name, *found), flush=True)
        worst = np.maximum(worst, found)
    print("{:40} {:9.1e} {:9.1e} {:11.1e}".format(f"worst of {len(cases)}", *worst))
    return int(not (worst <= LIMITS).all())


if __name__ == "__main__":
    sys.exit(main())
