"""The lid-driven cavity, filled with a Bingham fluid."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import rheoforge as rf
from benchmarks.validation.figure import Figure
from benchmarks.validation.meshes import straight

# For each Bingham number, the height of the vortex and the stream function there.
_VORTEX = {0: (0.7650, 0.10008), 2: (0.8155, 0.0781), 5: (0.848, 0.0634)}
_VORTEX |= {20: (0.900, 0.0404), 50: (0.929, 0.0280)}


def vortex(bingham: int, cells: int = 24) -> list[Figure]:
    mesh = straight(
        [((cells, cells), lambda s, t: (np.sin(np.pi * s / 2) ** 2, np.sin(np.pi * t / 2)))]
    )
    fluid = rf.Law(viscosity="1 + Bn/sqrt(gdot^2 + 1e-8)")(Bn=bingham)
    boundaries = {"lid": rf.Velocity([1, 0], where="y > 1 - 1e-9"), "default": rf.Velocity(0)}
    solution = rf.Problem(mesh, fluid, boundaries).solve()
    # On the middle line the flow turns back at the vortex, and all below it passes above.
    y = np.linspace(0, 1, 4001)
    speed = solution.velocity(np.column_stack([0 * y + 0.5, y]))[:, 0]
    stream = -np.cumsum(speed[1:] + speed[:-1]) * (y[1] / 2)
    height, strength = _VORTEX[bingham]
    return [
        Figure(f"Bn = {bingham}: height", y[1 + stream.argmax()], height, 2e-3, "absolute"),
        Figure(f"Bn = {bingham}: stream function", stream.max(), strength, 2e-4, "absolute"),
    ]


def bingham_cavities() -> Iterator[Figure]:
    """The vortex of the Bingham cavity.

    The viscosity is 1 + Bn / sqrt(gdot^2 + 1e-8), on 24 x 24 graded cells of degree 2. The
    references come from an independent finite element solution.
    """
    return (figure for bingham in _VORTEX for figure in vortex(bingham))


TABLES = (bingham_cavities,)
