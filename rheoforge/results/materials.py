"""Which fluid fills which cells, and its law's inputs there."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rheoforge.arrays import Floats, Ints

if TYPE_CHECKING:
    from rheoforge.law import Fluid
    from rheoforge.solution import Solution


def materials(solution: Solution) -> tuple[list[tuple[str, Fluid]], Ints]:
    """Each fluid with its region's name, "" for the main one, and each cell's place in the list."""
    fluids, which = [("", solution.fluid)], np.zeros(solution.mesh.n_cells, dtype=np.int64)
    for name, region in (solution.regions or {}).items():
        if region.fluid is not None:
            which[solution.mesh.regions[name]] = len(fluids)
            fluids.append((name, region.fluid))
    return fluids, which


def law_inputs(solution: Solution, fluid: Fluid, cells: Ints, points: Floats) -> dict[str, Any]:
    """What the fluid's kernel takes at points that lie in `cells`."""
    inputs = fluid.values(points, lambda name: solution.mesh.field_values(name, cells, points))
    if "p" in fluid.law.inputs:
        inputs["p"] = solution.sample(cells, points, ("pressure",))["pressure"]
    return inputs
