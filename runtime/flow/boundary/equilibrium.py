"""Checking that the loads do no work on a rigid motion that the boundaries leave free."""

from __future__ import annotations

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import InputError
from rheoforge.runtime.flow.boundary.data import BoundaryData
from rheoforge.runtime.flow.boundary.rigid import Motion
from rheoforge.runtime.hho.space import Space
from rheoforge.runtime.parallel.partition import Partition

# The unbalanced shares that quadrature can leave of the loads along a motion, and that typed
# digits and round-off can leave of all the loads.
_QUADRATURE, _TYPED_DIGITS, _ROUND_OFF = 1e-3, 2e-6, 1e-9


def require_equilibrium(
    space: Space,
    partition: Partition,
    data: BoundaryData,
    motions: list[Motion],
    moments: Floats | None,
) -> list[str]:
    """Refuse loads that drive a free motion, and return a warning that names the free ones.

    `moments` are those of the body force in this rank's cells, or None.
    """
    free, worst = [motion for motion in motions if motion.is_free], 0.0
    for motion in free:
        sums, level = _surface_work(data, motion)
        if moments is not None:
            cells = np.flatnonzero(data.parts[partition.cells] == motion.part)
            sums += partition.sum(_work(motion.in_cells(space, cells), moments[cells]))
        net, along, gross = abs(sums)
        facets = data.wall.turns.max(initial=0) ** 2 / 8 + data.tilts.max(initial=0)
        if net <= (_ROUND_OFF + facets) * gross + 1e-13 * level:
            continue
        if net > _QUADRATURE * along + (_TYPED_DIGITS + facets) * gross:
            raise InputError(
                f"boundary: nothing holds the fluid against a rigid {motion.name}, and the loads "
                f"drive it ({100 * net / along:.3g} % of those along it are unbalanced); "
                "give some side a velocity or friction"
            )
        if net > _TYPED_DIGITS * along:
            worst = max(worst, net / gross)
    if not free:
        return []
    names = ", ".join(f"a {name}" for name in dict.fromkeys(motion.name for motion in free))
    note = f"the boundaries leave rigid motion free ({names}); the solution is the one without it"
    return [note + f", and {worst:.1g} of the loads, which drives it, is ignored" * bool(worst)]


def _surface_work(data: BoundaryData, motion: Motion) -> tuple[Floats, float]:
    """Return `_work` of the tractions less their mean pressure, and the size of that pressure."""
    own = data.parts_of(data.loaded_faces) == motion.part
    faces, loads = data.loaded_faces[own], data.loads[own]
    if not len(faces):
        return np.zeros(3), 0.0
    areas = data.polynomials.areas[faces]
    pulling = -float(data.pressures[own] @ areas / areas.sum())
    loads -= pulling * data.polynomials.fluxes(faces)
    moving = motion.on_faces(data.polynomials, faces).reshape(loads.shape)
    return _work(moving, loads), abs(pulling) * areas.sum()


def _work(moving: Floats, loads: Floats) -> Floats:
    """Return the net work, its sum in magnitude, and that sum if all the loads were aligned."""
    work = np.einsum("ncm,ncm->n", moving, loads)
    sizes = np.linalg.norm(moving, axis=(1, 2)) * np.linalg.norm(loads, axis=(1, 2))
    return np.array([work.sum(), abs(work).sum(), sizes.sum()])
