"""The values that a solution keeps in place of each parameter that was a Python function.

A function may give other values later, and cannot be saved. So in each cell T it is replaced by

    f_T = the projection of f onto the polynomials of degree k + 1,    or exp(that of ln f)

whichever fits better, held between the least and the greatest value that f took in its zone.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from rheoforge.arrays import Floats, Ints, take_rows
from rheoforge.errors import InputError, excerpt
from rheoforge.formula.quantity import Quantity
from rheoforge.law import Fluid
from rheoforge.model.zones import Region, Zone, as_fluid
from rheoforge.results.results import Results
from rheoforge.results.sampling import Sample
from rheoforge.results.zones import CellFits, KeptFunction, kept_zones, variables_of
from rheoforge.runtime.hho.basis import Points, Polynomials
from rheoforge.runtime.mesh.following import Bends
from rheoforge.runtime.mesh.lagrange import lattice
from rheoforge.runtime.mesh.mesh import Mesh

_TOLERATED = 0.01  # the relative error of the kept stress, above which a warning is given
_EXTRA_POINTS = 3  # k + 3 points in each direction leave one more than the fit can match
_INSET = 1e-5  # how far inside its cell a corner is sampled, so that a jump on a face is not seen
_BULGE_STEPS = 4  # the steps along each edge at which a curved simplex is sampled


def kept_fluids(
    basis: Polynomials, fluid: Fluid, regions: Mapping[str, Region]
) -> tuple[Fluid, dict[str, Region]]:
    """Return the fluid and the regions with kept values in place of the user's functions."""
    fits: dict[str, CellFits] = {}

    def kept(fluid: Fluid, region: str | None) -> Fluid:
        names = [name for name, own in fluid.parameters.items() if own.stored() is None]
        if not names:
            return fluid
        cells = filled_cells(basis.mesh, regions, region)
        for name in names:
            if name not in fits:
                shapes = CellFits.shapes(basis).values()
                fits[name] = CellFits(basis, *(np.full(shape, np.nan) for shape in shapes))
            _fit(fits[name], fluid.parameters[name], cells)
        return fluid.replace({name: KeptFunction(fits[name], cells) for name in names})

    kept_regions = {
        name: Region(own.fluid and kept(as_fluid(own.fluid, name), name), _kept_force(own.force))
        for name, own in regions.items()
    }
    return kept(fluid, None), kept_regions


def poor_fits(results: Results, fluid: Fluid, regions: Mapping[str, Region]) -> Iterator[str]:
    """Warn of each zone whose kept values give another stress than the given functions do."""
    basis, given = results.basis, None
    variables = variables_of(results.temperature, results.states, results.time, results.solids)
    for number, zone in enumerate(results.zones):
        own = zone.fluid.parameters
        names = [name for name in own if isinstance(own[name].value, KeptFunction)]
        if not names or not (names := sorted({*names} - {*zone.fluid.unused()})):
            continue
        given = given or replace(results, zones=kept_zones(results.mesh, fluid, regions, variables))
        cells = np.flatnonzero(results.zones.of_cell == number)
        rules = basis.cell_points(basis.spec.degree + _EXTRA_POINTS, cells)
        errors = np.concatenate([_errors(results, given, zone, rule) for rule in rules])
        if (is_poor := errors > _TOLERATED).any():
            yield (
                f"{zone.key}: the function given for {' or '.join(map(excerpt, names))} changes "
                f"too fast within {is_poor.sum()} of {len(cells)} cells. The viscosity and stress "
                f"that the solution keeps are off by up to {100 * errors.max():.0f} %, in "
                f"{basis.describe(cells[errors.argmax()])}; refine the mesh there, or put faces "
                "along any jump"
            )


def _errors(kept: Results, given: Results, zone: Zone, rule: Points) -> Floats:
    """Return each cell's relative error in the viscosity, or for a tensor law in the stress."""
    found, true = (Sample(own, rule.items[rule.rows], rule.points) for own in (kept, given))
    try:
        if zone.fluid.law.is_tensor:
            stress = true.stress
            sizes = np.maximum.reduceat(abs(stress).max(axis=(1, 2)), rule.start[:-1])
            gaps = abs(found.stress - stress).max(axis=(1, 2))
            errors = gaps / np.maximum(sizes, _TOLERATED * sizes.max())[rule.rows]
        else:
            errors = abs(found.viscosity / true.viscosity - 1)
    except InputError:  # the function has no value at a point that the solve never asked for
        return np.zeros(len(rule.items))
    return np.maximum.reduceat(np.where(np.isfinite(errors), errors, 0), rule.start[:-1])


def filled_cells(mesh: Mesh, regions: Mapping[str, Region], region: str | None) -> Ints:
    """Return the cells of a region, or for None those that no region gives a fluid of its own."""
    if region is not None:
        return mesh.regions[region]
    is_left = np.ones(mesh.n_cells, dtype=bool)
    for name in (name for name, own in regions.items() if own.fluid):
        is_left[mesh.regions[name]] = False
    return np.flatnonzero(is_left)


def _kept_force(force: Any) -> Any:
    """Return a copy of a force, or None if it holds a function, which no result needs."""
    parts = force if isinstance(force, list | tuple) else [force]
    is_function = (callable(part) and not hasattr(part, "free_symbols") for part in parts)
    return None if any(is_function) else copy.deepcopy(force)


def _fit(fits: CellFits, quantity: Quantity, cells: Ints) -> None:
    """Fit a function in the listed cells, in place."""
    basis, low, high = fits.basis, np.inf, -np.inf
    for rule in basis.cell_points(basis.spec.degree + _EXTRA_POINTS, cells) if len(cells) else ():
        values = _values(quantity, rule.points)
        sampled = np.concatenate([values, _values(quantity, _corners(basis.mesh, rule.items))])
        low, high = np.fmin.reduce(sampled, initial=low), np.fmax.reduce(sampled, initial=high)
        _fit_cells(fits, rule, values)
    fits.limits[cells, :2] = low, high


def _values(quantity: Quantity, points: Floats) -> Floats:
    """Call the function, and give NaN wherever it has no finite value.

    A failure must not cost the solved flow. The solve never asked for these very points, and a
    function that only a side names need have no value inside the fluid.
    """
    assert callable(quantity.value)
    values = np.full(len(points), np.nan)
    with suppress(Exception):
        values[:] = np.ravel(quantity.value(points.copy()))
    return np.where(np.isfinite(values), values, np.nan)


def _corners(mesh: Mesh, cells: Ints) -> Floats:
    """Return points just inside the corners of the cells, where a slope takes its extremes.

    In a curved cell an extreme may lie anywhere on a bulge, so points across it are added.
    """
    rows = take_rows(mesh.cell_simplex_start, cells)[1]
    corners, bends = mesh.points[mesh.cell_simplices[rows]], Bends(mesh, rows)
    inside = corners + _INSET * (corners.mean(axis=1, keepdims=True) - corners)
    curved, places = np.flatnonzero(bends.is_curved), lattice(mesh.dimension, _BULGE_STEPS)
    across = inside[curved, :1] + places @ (inside[curved, 1:] - inside[curved, :1])
    across = bends.follow(curved.repeat(len(places)), across.reshape(-1, mesh.dimension))
    return np.concatenate([inside[~bends.is_curved].reshape(-1, mesh.dimension), across])


def _fit_cells(fits: CellFits, rule: Points, values: Floats) -> None:
    """Fit the values at a rule's points, in its cells."""
    modes, rows = fits.coefficients.shape[2], rule.rows
    identity = np.zeros((len(fits.coefficients), modes, modes))  # rows left alone take no memory
    identity[rule.items] = np.eye(modes)
    phi = fits.basis.evaluate(identity, rule.items[rows], rule.points)
    shares, is_known = rule.weights / rule.measures[rows], ~np.isnan(values)
    means = rule.sum(np.where(is_known, shares * values, 0)) / rule.sum(shares * is_known)
    values = np.where(is_known, values, means[rows])

    # In a curved cell the basis is only nearly orthonormal under this rule.
    inverses = None
    if fits.basis.mesh.order > 1:
        products = [rule.sum(phi * (shares * own)[:, None]) for own in phi.T]
        inverses = np.linalg.inv(np.stack(products, axis=1))

    def projected(values: Floats) -> tuple[Floats, Floats]:
        coefficients = rule.sum(phi * (shares * values)[:, None])
        if inverses is not None:
            coefficients = np.einsum("nab,nb->na", inverses, coefficients)
        return coefficients, np.einsum("qm,qm->q", phi, coefficients[rows])

    def misfit(fitted: Floats) -> Floats:
        return rule.sum(shares * (fitted / values - 1) ** 2)

    plain, fitted = projected(values)
    logarithm, exponents = projected(np.log(values))  # NaN in a cell that is not all positive
    is_logarithm = misfit(np.exp(exponents)) < misfit(fitted)
    fits.coefficients[rule.items, 0] = np.where(is_logarithm[:, None], logarithm, plain)
    fits.limits[rule.items, 2] = is_logarithm
