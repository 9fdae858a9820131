"""The fields that files and pictures show, at points in known cells or at any points."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.results.stream import StreamFunction
from rheoforge.results.yielded import yielded
from rheoforge.runtime.mesh.mesh import Mesh

if TYPE_CHECKING:
    from rheoforge.solution import Solution

Fields = dict[str, Floats]
STRESS_COMPONENTS = ("xx", "yy", "zz", "xy", "yz", "xz")  # VTK's order
_SAMPLED = ("velocity", "pressure", "shear_rate", "viscosity", "stress")


def every_field(solution: Solution, cells: Ints, points: Floats) -> Fields:
    """All that the solution has at points that lie in `cells`. The stress has six components."""
    fields: Fields = dict(solution.sample(cells, points, _SAMPLED))
    fields["stress"] = fields["stress"][:, [0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]]
    if (flowing := yielded(solution, cells, points, fields)) is not None:
        fields["yielded"] = flowing.astype(float)
    if solution.mesh.dimension == 2 and (stream := StreamFunction(solution)).single_valued:
        fields["stream_function"] = stream.sample(cells, points)
    return fields


def anywhere(mesh: Mesh, points: Floats, sample: Callable[[Ints, Floats], Fields]) -> Fields:
    """Fields at any points: the mean over the cells that hold each, and NaN outside the mesh."""
    rows, cells = mesh.locate(points)
    first = np.flatnonzero(np.diff(rows, prepend=-1))
    counts = np.diff(first, append=len(rows))
    result = {}
    for name, values in sample(cells, points[rows]).items():
        result[name] = np.full((len(points), *values.shape[1:]), np.nan)
        result[name][rows[first]] = (np.add.reduceat(values, first).T / counts).T
    return result
