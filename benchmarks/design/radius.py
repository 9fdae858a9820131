"""The derivative of a power-law pipe's flow rate by its radius in a .geo file, which is pi.

With n = 0.5, K = 1 and a pressure gradient of 2, the flow rate is pi R^5 / 5, here at R = 1.

    python benchmarks/design/radius.py
"""

import tempfile
from pathlib import Path

import numpy as np

import rheoforge as rf

FLOW = "boundaries.outlet.flow_rate"
SHAPES = {
    "axisymmetric": """Rectangle(1) = {0, 0, 0, 1, R}; Physical Surface("fluid") = {1};
        Physical Curve("inlet") = {4}; Physical Curve("outlet") = {2};""",
    "3D": """Cylinder(1) = {0, 0, 0, 1, 0, 0, R}; Physical Volume("fluid") = {1};
        Physical Surface("inlet") = {3}; Physical Surface("outlet") = {2};""",
}
# The shape, the size and order of its cells, and the degree.
RUNS = [("axisymmetric", 0.25, 1, 2), ("3D", 0.5, 2, 2), ("3D", 0.5, 4, 2)]


def errors(shape, size, order, degree):
    """Return the cells, and the relative errors of the flow rate and of its derivative."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "pipe.geo")
        file.write_text(f'SetFactory("OpenCASCADE"); DefineConstant[ R = 1 ]; {SHAPES[shape]}')
        mesh = rf.read_mesh(file, size=size, order=order, axisymmetric=shape != "3D")
    sides = {"inlet": rf.Pressure(2), "outlet": rf.Pressure(0), "default": rf.Velocity(0)}
    solution = rf.Problem(mesh, rf.laws["power-law"](K=1, n=0.5), sides, degree=degree).solve()
    slope = solution.derivative(FLOW, "mesh.parameters.R")
    return mesh.n_cells, solution.value(FLOW) / (np.pi / 5) - 1, slope / np.pi - 1


if __name__ == "__main__":
    print(
        "| Pipe | Size | Order | Degree | Cells | Error of Q | Error of dQ/dR |\n"
        + "|---" * 7
        + "|"
    )
    for run in RUNS:
        print(
            "| {} | {} | {} | {} | {} | {:.1e} | {:.1e} |".format(*run, *errors(*run)), flush=True
        )
