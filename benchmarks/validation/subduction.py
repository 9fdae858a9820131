"""The mantle wedge above a sinking slab. Lengths are in km, and speeds in those of the slab."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import rheoforge as rf
from benchmarks.validation.figure import Figure, heat_balance

YEAR = 3.15576e7
SPEED, DIFFUSIVITY = 0.05 / YEAR, 3 / (3300 * 1250)
_STRAIN_RATE = f"({SPEED / 1e3}*edot)"
# For each case, the wedge's viscosity in Pa s, the three references, and the tolerance in K.
CASES = {
    "1c": ("1e21", (387.78, 503.10, 852.97), 2),
    "2a": ("1.32043e9*exp(335000/(8.3145*T))", (580.52, 606.94, 1002.85), 7),
    "2b": (
        f"28968.6*exp(540000/(3.5*8.3145*T))*{_STRAIN_RATE}^(-2.5/3.5)",
        (582.65, 604.51, 998.71),
        7,
    ),
}


def mesh(rings: int) -> rf.Mesh:
    """Rings of cells that shrink towards the wedge's tip. Edges follow the slab and the lid."""
    corners = [(0, 0), (0, -150), (0, -600), (600, -600), (660, -600), (660, -50), (660, 0)]
    corners = np.array([*corners, (150, 0), (0, 0)])
    counts = np.array([4, 4, 10, 2, 14, 3, 4, 6]) * rings // 32
    outline = np.concatenate(
        [np.linspace(*corners[n : n + 2], count, endpoint=False) for n, count in enumerate(counts)]
    )
    tip, shares = np.array([50, -50]), np.geomspace(2e-4, 1, rings)
    points = np.vstack([tip, (tip + shares[:, None, None] * (outline - tip)).reshape(-1, 2)])
    a = 1 + np.arange(rings * len(outline)).reshape(rings, -1)
    b = np.roll(a, -1, axis=1)
    pieces = (0 * a[0], a[0], b[0]), (a[:-1], a[1:], b[1:]), (a[:-1], b[1:], b[:-1])
    triangles = np.concatenate([np.stack(piece, -1).reshape(-1, 3) for piece in pieces])
    x, y = points[triangles].mean(axis=1).T
    along = np.append(0, a[:, 0])  # where the slab slides under the lid
    fault = np.column_stack([along[:-1], along[1:]])
    regions = {"slab": -y > x, "lid": (-y < x) & (y > -50)}
    return rf.Mesh.from_arrays(points, triangles, {"fault": fault}, regions=regions)


def wedge(case: str, rings: int = 32) -> Iterator[Figure]:
    viscosity, references, tolerance = CASES[case]
    down = [0.5**0.5, -(0.5**0.5)]
    cooled = f"273 + 1300*erf(-y/{2 * (DIFFUSIVITY * 50e6 * YEAR) ** 0.5 / 1e3})"
    sides = {
        "top": rf.Thermal(temperature=273, where="y > -1e-6"),
        "left": rf.Velocity(down, temperature=cooled, where="x < 1e-6"),
        "base of the slab": rf.Velocity(down, where="(y < -599.999) & (x < 600)"),
        "fault": rf.Velocity(down),
        "end of the lid": rf.Thermal(temperature="273 - 26*y", where="(x > 659.999) & (y > -50)"),
        "inflow": rf.Traction(0, temperature=1573, where="(x > 659.999) & (y < -50)"),
        "default": rf.Traction(0),
    }
    heat = rf.Heat(
        conductivity=DIFFUSIVITY / (SPEED * 1e3),
        capacity=1,
        viscous_heating=False,
        regions={"lid": {"solid": True}},
    )
    law = rf.Law(viscosity=f"1/(1e21/({viscosity}) + 1e-5)")
    slab = {"slab": rf.Law(viscosity=1e6 if case == "1c" else 1e9)}
    solution = rf.Problem(mesh(rings), law, sides, regions=slab, heat=heat).solve()
    i, j = np.tril_indices(12)
    samples = {
        "T on the slab at 60 km": [[10, 10]],
        "rms T along the slab": [[n, n] for n in range(36)],
        "rms T in the wedge's tip": np.column_stack([i + 9, j + 9]),
    }
    for (name, places), reference in zip(samples.items(), references, strict=True):
        celsius = solution.temperature(np.multiply(places, [6, -6])) - 273
        value = float(np.sqrt(np.mean(celsius**2)))
        yield Figure(f"{case}: {name}", value, reference, tolerance, "absolute")
    yield heat_balance(case, solution)


def wedges() -> Iterator[Figure]:
    """A subduction zone.

    The cases are those of van Keken et al., Phys. Earth Planet. Inter. 171 (2008) 187, with the
    results of that paper's PGC code, in degrees Celsius. The wedge's viscosity is uniform in 1c,
    and that of diffusion creep in 2a and of dislocation creep in 2b. The lid is a solid. Since a
    solid cannot move, the slab is a fluid at least 1e4 times as stiff as any of the wedge. The mesh
    has 2961 triangles of degree 2, which shrink towards the wedge's tip.
    """
    for case in CASES:
        yield from wedge(case)


TABLES = (wedges,)
