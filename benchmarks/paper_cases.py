"""The problems of the HHO paper's experiments, and the figures that they are held against."""

from __future__ import annotations

from typing import Any

import rheoforge as rf

EXPONENTS = (1.5, 1.75, 2.0, 2.25, 2.5, 2.75)
# The kind of box, and its distortion.
FAMILIES = {
    "Cartesian": ("quad", 0.0),
    "distorted triangles": ("triangle", 0.1),
    "distorted quads": ("quad", 0.1),
    "triangles": ("triangle", 0.0),
    "Voronoi": ("voronoi", 0.0),
    "hexahedra": ("hex", 0.0),
    "tetrahedra": ("tet", 0.0),
}
PAPER_FAMILIES = ("Cartesian", "distorted triangles", "distorted quads")

TRIGONOMETRIC = {
    2: rf.Exact(
        ["sin(pi*x/2)*cos(pi*y/2)", "-cos(pi*x/2)*sin(pi*y/2)"],
        "sin(pi*x/2)*sin(pi*y/2) - 4/pi^2",
    ),
    3: rf.Exact(
        [
            "sin(pi*x/2)*cos(pi*y/2)*cos(pi*z/2)",
            "cos(pi*x/2)*sin(pi*y/2)*cos(pi*z/2)",
            "-2*cos(pi*x/2)*cos(pi*y/2)*sin(pi*z/2)",
        ],
        "sin(pi*x/2)*sin(pi*y/2)*sin(pi*z/2) - 8/pi^3",
    ),
}
# A uniform shear keeps the shear rate of these away from zero.
SHEARED = {
    2: rf.Exact(
        ["2*y - 0.3*sin(2*x)*sin(3*y)", "-0.2*cos(2*x)*cos(3*y)"],
        "sin(pi*x)*cos(pi*y)",
    ),
    3: rf.Exact(
        [
            "2*z + 0.2*sin(2*x)*cos(2*y)*cos(2*z)",
            "-0.1*cos(2*x)*sin(2*y)*cos(2*z)",
            "-0.1*cos(2*x)*cos(2*y)*sin(2*z)",
        ],
        "sin(2*x)*cos(2*y)*sin(2*z)",
    ),
}
CARREAU_YASUDA = {"mu": "1 + x*y", "delta": 0.5, "a": "1.5 + sin(pi*x)*cos(pi*y)/2"}

# strain_r and pressure_r of the trigonometric solution at degree 1, from a separate implementation
# of the paper's scheme with k + 4 Gauss points a direction for the law, the load and the norms.
REFERENCE_MESHES = (
    ("Cartesian", 16),
    ("Cartesian", 32),
    ("distorted triangles", 32),
    ("distorted quads", 32),
)
REFERENCE = {
    1.5: ((1.18e-3, 5.24e-3), (3.46e-4, 2.98e-3), (5.42e-4, 4.10e-3), (4.56e-4, 3.73e-3)),
    1.75: ((2.03e-3, 1.08e-3), (6.73e-4, 4.73e-4), (8.92e-4, 6.53e-4), (8.19e-4, 6.66e-4)),
    2.0: ((3.149e-3, 3.873e-4), (8.135e-4, 6.685e-5), (1.069e-3, 2.293e-4), (1.105e-3, 1.221e-4)),
    2.25: ((1.62e-2, 1.07e-3), (5.88e-3, 2.17e-4), (5.71e-3, 3.91e-4), (7.49e-3, 5.17e-4)),
    2.5: ((4.17e-2, 2.40e-3), (1.72e-2, 5.87e-4), (1.74e-2, 6.09e-4), (2.14e-2, 1.11e-3)),
    2.75: ((7.91e-2, 4.37e-3), (3.64e-2, 1.30e-3), (3.76e-2, 9.18e-4), (4.42e-2, 1.81e-3)),
}
PAPER_ERRORS = ("strain_r", "pressure_r")


def reference_bounds(r: float) -> tuple[tuple[float, float], tuple[float, float]]:
    """The ratios to the reference that each error may take. Below r = 2, quadrature matters."""
    if r < 2:
        return (0.5, 2.0), (0.5, 2.0)
    return ((0.99, 1.01), (0.99, 1.01)) if r == 2 else ((0.95, 1.05), (0.8, 1.2))


def mesh(family: str, cells: int) -> rf.Mesh:
    kind, distort = FAMILIES[family]
    return rf.box(kind, [cells] * (3 if kind in ("hex", "tet") else 2), distort=distort)


def trigonometric(on: rf.Mesh, r: float, **parameters: Any) -> rf.Problem:
    """The paper's scheme at degree 1, for a power law unless `parameters` say otherwise."""
    return rf.Problem(
        on,
        rf.laws["p-stokes"]({"mu": 1, "r": r} | parameters),
        {"default": rf.Velocity("exact")},
        degree=1,
        exact=TRIGONOMETRIC[on.dimension],
        stabilization="face",
        gamma=1,
    )


def sheared(on: rf.Mesh, r: float, degree: int) -> rf.Problem:
    """The default scheme, on a solution at which the power law is smooth."""
    fluid, walls = rf.laws["p-stokes"](mu=1, r=r), {"default": rf.Velocity("exact")}
    return rf.Problem(on, fluid, walls, degree, exact=SHEARED[on.dimension], tolerance=1e-10)


def cavity(on: rf.Mesh, r: float, degree: int, stabilization: str = "face") -> rf.Problem:
    walls = {"top": rf.Velocity([1, 0]), "default": rf.Velocity(0)}
    fluid = rf.laws["p-stokes"](mu=2, r=r)
    return rf.Problem(on, fluid, walls, degree, stabilization=stabilization)
