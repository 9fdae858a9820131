"""Export the law of channel.toml, solve that channel in another program, and compare flow rates.

    python benchmarks/export/channel.py ufl PYTHON...    # a command that runs FEniCSx's Python
    python benchmarks/export/channel.py openfoam         # with OpenFOAM's environment loaded

The closed form is Rabinowitsch's integral, Q = 2 (h / tau_w)^2 int tau gdot dtau, for the half
height h and the wall stress tau_w. With w = 1 + sqrt(lam gdot), its integrand is rational in w.
"""

import math
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import rheoforge as rf
from rheoforge import cli

HERE = Path(__file__).resolve().parent
CASE = HERE / "channel.toml"
# OpenFOAM's finite volumes are of second order, on 200 cells across.
TOLERANCES = {"ufl": 1e-6, "openfoam": 1e-4}


def closed_form(eta0=5000, lam=0.2, half_height=0.001, gradient=1e6 / 0.02):
    """Return the exact flow rate of channel.toml."""

    def primitive(w):
        return w**4 / 4 - 4 * w**3 / 3 + 5 * w**2 / 2 - 5 * math.log(w) - 4 / w + 1 / (2 * w**2)

    stress = gradient * half_height * lam / eta0
    wall = 1 + (stress + math.sqrt(stress**2 + 4 * stress)) / 2
    return 2 * (half_height / stress) ** 2 / lam * (primitive(wall) - primitive(1))


def in_fenicsx(folder, python):
    """Return the flow rate that FEniCSx finds with the module in `folder`."""
    command = [*python, HERE / "fenicsx_channel.py", folder / "melt.py"]
    return float(subprocess.check_output(command).split()[-1])


def in_openfoam(folder):
    """Build the model in `folder`, and return the flow rate that OpenFOAM finds with it."""
    subprocess.check_output(["wmake", "libso"], cwd=folder)
    case = shutil.copytree(HERE / "openfoam", folder / "case")
    for program in ("blockMesh", "simpleFoam"):
        subprocess.check_output([program, "-case", case])
    history = case / "postProcessing/flowRate/0/surfaceFieldValue.dat"
    return float(history.read_bytes().split()[-1])


def main(target, *python):
    """Print the three flow rates, and return whether one is too far from the closed form."""
    with tempfile.TemporaryDirectory() as folder:
        cli.main(["generate", str(CASE), "--target", target, "--name", "melt", "-o", folder])
        theirs = in_fenicsx(Path(folder), python) if target == "ufl" else in_openfoam(Path(folder))
        cli.main(["run", str(CASE), "--save", "-o", folder])
        summary = rf.load(Path(folder, "solution.npz")).summary()
    ours = summary["boundaries"]["right"]["flow_rate"]
    exact = closed_form()
    for name, rate in (("closed form", exact), ("rheoforge", ours), (target, theirs)):
        print(f"{name:12}{rate:.9e}   error {abs(rate / exact - 1):.1e}")
    return not max(abs(ours / exact - 1), abs(theirs / exact - 1)) < TOLERANCES[target]


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
