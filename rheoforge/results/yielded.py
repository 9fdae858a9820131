"""Where a fluid with a yield stress flows: where its shear stress is above the yield stress."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from rheoforge.arrays import Bools, Floats, Ints
from rheoforge.results.materials import law_inputs, materials

if TYPE_CHECKING:
    from rheoforge.law import Fluid
    from rheoforge.solution import Solution

_NAMES = ("tau_y", "τ_y", "tau_yield", "sigma_y", "yield_stress")
_RATES = 10.0 ** np.arange(-40, 30, 0.25)
_FLAT = 0.05  # the log-slope of a flow curve below which it is a plateau
_NEAR_CAP = 0.95  # where the stress can only approach the yield stress, this much of it yields
_MOST_POINTS = 2_000_000


def yielded_fraction(solution: Solution) -> float | None:
    """The share of the volume that has yielded; None where no fluid has a yield stress."""
    mesh = solution.mesh
    if not _yielding(solution):
        return None
    from rheoforge.results.subdivision import midpoint_rule

    affordable = math.floor((_MOST_POINTS / len(mesh.cell_simplices)) ** (1 / mesh.dimension))
    cells, points, weights = midpoint_rule(mesh, max(1, min(solution.degree + 2, affordable)))
    fields = solution.sample(cells, points, ("shear_rate", "viscosity"))
    return float(weights[yielded(solution, cells, points, fields)].sum() / weights.sum())


def yielded(
    solution: Solution, cells: Ints, points: Floats, fields: Mapping[str, Floats]
) -> Bools | None:
    """Which points have yielded, given their `fields`. A fluid with no yield stress always has."""
    if not (yielding := _yielding(solution)):
        return None
    stress, flowing = fields["viscosity"] * fields["shear_rate"], np.ones(len(cells), dtype=bool)
    for fluid, filled, gauge in yielding:
        own = np.flatnonzero(filled[cells])
        inputs = law_inputs(solution, fluid, cells[own], points[own])
        flowing[own] = stress[own] >= _threshold(fluid, inputs, gauge)
    return flowing


def _yielding(solution: Solution) -> list[tuple[Fluid, Bools, str | float]]:
    """Each fluid with a yield stress, its cells, and that parameter or the rate of its plateau."""
    fluids, which = materials(solution)
    found: list[tuple[Fluid, Bools, str | float]] = []
    for index, (_, fluid) in enumerate(fluids):
        cells = np.flatnonzero(which == index)
        if not len(cells):
            continue
        gauge: str | float | None = next((n for n in _NAMES if n in fluid.law.parameters), None)
        if gauge is None:
            cells = cells[:: -(-len(cells) // 16)]
            centres = solution.mesh.cell_centres[cells]
            gauge = _plateau(fluid, law_inputs(solution, fluid, cells, centres))
        if gauge is not None:
            found.append((fluid, which == index, gauge))
    return found


def _plateau(fluid: Fluid, inputs: Mapping[str, Any]) -> float | None:
    """The shear rate at which the flow curve is flattest, if it is flat there and rises beyond."""
    viscosity, slope = fluid.law.kernel().evaluate(_RATES[:, None], inputs)
    growth = np.where(np.isfinite(viscosity) & np.isfinite(slope), 1 + slope, 1)
    flattest = growth.min(axis=1)
    place = int(flattest.argmin())
    if -1e-6 < flattest[place] < _FLAT and flattest[-1] > 2 * _FLAT:
        return float(_RATES[place])
    return None


def _threshold(fluid: Fluid, inputs: Mapping[str, Any], gauge: str | float) -> Floats:
    kernel = fluid.law.kernel()
    if isinstance(gauge, str):
        # Near rest, a Bingham fluid feels its yield stress; a rock that it only caps does not.
        doubled = {**inputs, gauge: 2 * inputs[gauge]}
        at_rest = [kernel.evaluate(_RATES[0], values)[0] for values in (inputs, doubled)]
        share = np.where(at_rest[1] < 1.001 * at_rest[0], _NEAR_CAP, 1.0)
        return np.asarray(share * inputs[gauge])
    viscosity, slope = kernel.evaluate(gauge, inputs)
    # The tangent there meets the axis of stress at the yield stress.
    return np.where(1 + slope < 2 * _FLAT, -slope * viscosity * gauge, 0.0)
