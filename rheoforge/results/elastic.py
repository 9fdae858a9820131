"""The fields of a viscoelastic flow. With S the elastic stress that the solve has stored,

    tau = solvent(D) + S,    viscosity = tau : D / gdot^2

and the normal-stress difference is t.tau t - n.tau n, where t points along the streamline and n
up the gradient of the speed. Nothing here uses the law that the flow was solved with, which holds
a further viscosity.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from weakref import WeakKeyDictionary

import numpy as np

from rheoforge.abi import MANDEL_AXES
from rheoforge.arrays import Floats, Ints
from rheoforge.errors import InputError
from rheoforge.formula.evaluation import COORDINATES
from rheoforge.law.conformations import parts_of, six
from rheoforge.law.entries import spellings
from rheoforge.law.reading import FLOW_NAMES
from rheoforge.law.rest import rest_sizes, slow_flow
from rheoforge.model.zones import Zone
from rheoforge.results.results import Results
from rheoforge.runtime.transport.data import STRAIN_VARIABLES, from_elastic_strain

# The apparent viscosity is a ratio of two errors where the shear rate is below the first share of
# both its cell's and the rate of relaxation, or below the second share of that rate alone.
_STILL, _ROUNDING = 0.05, 1e-10
_NEAR_WALL = 0.05  # of a cell's size; nearer to a wall, the shear gives the flow's direction
_UNSHEARED = 1e-4  # a smaller share of the strain rate marks no direction across the streamline
_SQUARINGS = 6  # they leave next to nothing of an eigenvalue that is a fifth below the greatest

Inputs = Mapping[str, float | Floats]
_known_times: WeakKeyDictionary[Results, Floats] = WeakKeyDictionary()


def symmetric(entries: Floats) -> Floats:
    """Return the tensors (n, 3, 3) whose `entries` (n, 6) are in the order of `MANDEL_AXES`."""
    tensors = np.empty((len(entries), 3, 3))
    for entry, (i, j) in zip(entries.T, MANDEL_AXES, strict=True):
        tensors[:, i, j] = tensors[:, j, i] = entry
    return tensors


def conformation(entries: Floats) -> Floats:
    """Return C (n, 3, 3), given the `entries` (n, 6) of its solved elastic strain."""
    sizes, axes = _eigenvalues(symmetric(entries))
    with np.errstate(all="ignore"):  # an iterate that diverged may overflow
        tensors = (axes * from_elastic_strain(sizes)[:, None]) @ axes.swapaxes(1, 2)
    return np.asarray(tensors + tensors.swapaxes(1, 2)) / 2


def solvent_stress(zone: Zone, inputs: Inputs, floor: float, strain: Floats) -> Floats:
    """Return the stress (n, 3, 3) of a zone's solvent at the strain rates (n, 3, 3)."""
    rate = np.sqrt(2 * contracted(strain, strain) + floor**2)
    values = {**inputs, "gdot": rate, "edot": rate / 2}
    values |= {n: strain[:, i, j] for n, (i, j) in zip(STRAIN_VARIABLES, MANDEL_AXES, strict=True)}
    entries = (own.evaluate(values) for own in six(parts_of(zone.fluid.law).solvent))
    return symmetric(np.column_stack([np.broadcast_to(own, len(rate)) for own in entries]))


def _near_rest(results: Results, cells: Ints, points: Floats) -> tuple[Floats, Floats]:
    """Return the elastic viscosity (n,) in slow flow, and the longest relaxation time as solved.

    Both are zero in a fluid that has no conformation, and NaN where the law has no state of rest.
    """
    assert results.elasticity
    viscosity, time = np.zeros((2, len(cells)))
    for zone, own in results.zones.split(cells):
        if (law := zone.fluid.law).conformation and len(inside := points[own]):
            inputs = results.zones.inputs(zone, inside, cells[own])
            known = {**dict.fromkeys((*FLOW_NAMES, *spellings(["D"])), 0.0), **inputs}
            if not any(
                own.names & {*COORDINATES}
                for own in (law.parsed, *law.conformation.values())
                if own
            ):
                known |= dict.fromkeys(COORDINATES, 0.0)  # so that a uniform fluid needs one point
            try:
                viscosity[own], time[own] = slow_flow(law, known, rest_sizes(law, known))
            except InputError:  # as at the temperature of an iterate that diverged
                viscosity[own] = time[own] = np.nan
    return viscosity, time * results.elasticity.share


def cell_rates(results: Results) -> Floats:
    """Return the root mean square (n_cells,) of the shear rate in each cell."""
    strain = results.coefficients.strain
    return np.asarray(np.sqrt(2 * np.einsum("nam,nam->n", strain, strain)))


def apparent_viscosity(
    results: Results,
    cells: Ints,
    points: Floats,
    stress: Floats,
    strain: Floats,
    of_solvent: Callable[[Floats], Floats],
) -> Floats:
    """Return tau : D / gdot^2 (n,), or where the fluid is as good as at rest its limit.

    `of_solvent` gives the solvent's stresses (n, 3, 3) at other strain rates than `strain`.
    """
    rate, times = np.sqrt(2 * contracted(strain, strain)), relaxation_times(results)[cells]
    mean = cell_rates(results)[cells]
    is_still = rate * times <= np.maximum(_STILL * np.minimum(mean * times, 1), _ROUNDING)
    viscosity = contracted(stress, strain) / np.where(is_still, 1, rate**2)
    if is_still.any():
        least = np.maximum(rate, results.floor or _ROUNDING)
        shear = least[:, None, None] * symmetric(np.eye(6)[[MANDEL_AXES.index((0, 1))]] / 2)
        solvent = (contracted(of_solvent(shear), shear) / least**2)[is_still]
        viscosity[is_still] = solvent + _near_rest(results, cells[is_still], points[is_still])[0]
    return np.asarray(viscosity)


def relaxation_times(results: Results) -> Floats:
    """Return the longest relaxation time (n_cells,) at the centre of each cell, as solved."""
    if results not in _known_times:
        centres = results.mesh.cell_centres
        _known_times[results] = _near_rest(results, np.arange(len(centres)), centres)[1]
    return _known_times[results]


def normal_stress_difference(
    results: Results, cells: Ints, stress: Floats, velocity: Floats, gradient: Floats
) -> Floats:
    """Return t.tau t - n.tau n (n,), given the stress and the velocity's gradient (n, 3, 3).

    On a wall at rest, t is the limit from the fluid beside it. Where no shear marks n, that term is
    the mean over the directions across t. In a fluid at rest, they are the stress's principal axes.
    """
    d = results.mesh.dimension
    stress, gradient = stress[:, :d, :d], gradient[:, :d, :d]
    reach = _NEAR_WALL * results.mesh.cell_measures[cells] ** (1 / d)
    # This is the mean of u u^T over a small neighbourhood, so its greatest axis is t.
    nearby = reach[:, None, None] * gradient
    along = velocity[:, :, None] * velocity[:, None] + nearby @ nearby.swapaxes(1, 2)
    speed = np.sqrt(np.einsum("nii->n", along))
    for _ in range(_SQUARINGS):
        along = _with_unit_trace(along)
        along = along @ along
    along = _with_unit_trace(along)
    across, strain = np.eye(d) - along, gradient + gradient.swapaxes(1, 2)
    if d == 3:
        sheared, size = across @ strain @ along, contracted(strain, strain)
        sheared /= np.sqrt(np.where(size > 0, size, 1))[:, None, None]
        across = _with_unit_trace(sheared @ sheared.swapaxes(1, 2) + _UNSHEARED**2 * across)
    difference = contracted(stress, along - across)
    times = relaxation_times(results)[cells]
    is_resting = (speed * times <= _ROUNDING * reach) & (times > 0)
    difference[is_resting] = np.ptp(_eigenvalues(stress[is_resting])[0], axis=1)
    return difference


def contracted(first: Floats, second: Floats) -> Floats:
    """Return the double contraction (n,) of two arrays of tensors."""
    return np.asarray(np.einsum("nij,nij->n", first, second))


def shear_stress(stress: Floats) -> Floats:
    """Return the size (n,) of the trace-free part of stresses (n, 3, 3), as `tau` in formulas."""
    deviator = stress - np.einsum("nii,jk->njk", stress, np.eye(3) / 3)
    return np.asarray(np.sqrt(contracted(deviator, deviator) / 2))


def _with_unit_trace(tensors: Floats) -> Floats:
    traces = np.einsum("nii->n", tensors)
    return np.asarray(tensors / np.where(traces > 0, traces, 1)[:, None, None])


def _eigenvalues(tensors: Floats) -> tuple[Floats, Floats]:
    """Return what `eigh` does, but with NaN for the values of a tensor that is not finite."""
    is_finite = np.asarray(np.isfinite(tensors).all(axis=(1, 2)))
    sizes, axes = np.linalg.eigh(np.where(is_finite[:, None, None], tensors, 0))
    return np.where(is_finite[:, None], sizes, np.nan), axes
