"""The problems whose solutions rheoforge 0.1.0 saved, one for each kind of content."""

import contextlib
from pathlib import Path

import numpy as np

import rheoforge as rf


def problems():
    thinning, wall = rf.laws["power-law"](K=1, n=0.7), rf.Velocity(0)
    lid, square = {"top": rf.Velocity([1, 0]), "default": wall}, rf.box("quad", [3, 3])
    ends = {"left": rf.FlowRate(1), "right": rf.Pressure(0), "default": wall}
    with contextlib.chdir(Path(__file__).parent):  # a saved mesh keeps the path that it came from
        bend = rf.read_mesh("bend.msh")
    points = np.array([[i / 3, j / 3] for j in range(4) for i in range(4)])
    layers = rf.Mesh.from_arrays(
        points,
        [[4 * j + i + corner for corner in (0, 1, 5, 4)] for j in range(3) for i in range(3)],
        boundaries={"top": lambda centres: centres[:, 1] > 0.99},
        regions={"bed": [0, 1, 2], "block": [4]},
        cell_fields={"consistency": np.linspace(1, 3, 9)},
        point_fields={"warmth": 1 + points.sum(axis=1)},
    )
    layered = rf.laws["transversely-isotropic"](eta=1, eta_s=0.3, nx="sin(x)", ny="cos(x)")
    return {
        "curved": rf.Problem(
            bend,
            thinning,
            {"inlet": ends["left"], "outlet": ends["right"], "inner": wall, "outer": rf.Slip(2)},
        ),
        "axisymmetric": rf.Problem(
            rf.box("quad", [3, 4], [[0, 2], [0, 1]], distort=0.03, axisymmetric=True),
            thinning.replace(K="1 + x").with_fitted_range(0.1, 1),
            ends,
            probes=[[0.7, 0.4]],
        ),
        "three-dimensional": rf.Problem(
            rf.box("hex", [2, 2, 2]), thinning, lid | {"top": rf.Velocity([1, 0.5, 0])}, degree=1
        ),
        "tetrahedra": rf.Problem(rf.box("tet", [1, 1, 1]), thinning, ends, degree=1),
        "regions": rf.Problem(
            layers,
            thinning.replace(K=rf.Field("consistency")),
            lid,
            regions={
                "bed": rf.laws["newtonian"](mu=rf.Field("warmth")),
                "block": rf.Region(force=[0, -5]),
            },
        ),
        "table": rf.Problem(
            rf.box("voronoi", [3, 3]), rf.Law.from_table([0.1, 1, 10], [2, 1, 0.6])(), lid
        ),
        "tensor": rf.Problem(rf.box("triangle", [3, 3]), layered, lid),
        "face-stabilised": rf.Problem(
            square, rf.laws["p-stokes"](mu=2, r=1.5, delta=1), lid, degree=1, stabilization="face"
        ),
    }
