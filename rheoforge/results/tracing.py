"""Follows particles through a solved flow, from a side or from given points.

dx / dt = u,    strain = integral of gdot dt
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rheoforge.arrays import Floats, Ints, run_heads
from rheoforge.errors import InputError, did_you_mean
from rheoforge.model.points import as_points
from rheoforge.results.fields import find_points
from rheoforge.results.paths import Paths
from rheoforge.results.results import Results
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.paths.borders import find_borders, side_numbers
from rheoforge.runtime.paths.flux import conservative_flux
from rheoforge.runtime.paths.seeds import equal_shares, inflows
from rheoforge.runtime.paths.tiling import tile
from rheoforge.runtime.paths.tracer import MAX_STEPS, Tracer, Traces

MAX_COUNT = 100_000
_TOLERATED = 0.005  # the share of the flow that may stay behind without a warning
_TRICKLE = 0.02  # a backflow below this share of a side's flow may be the method's error
# The default `max_time`: in a flow with openings, and in one where particles circle for ever. The
# unit is volume over inflow for a side, and size over speed for points.
_OPEN_TIME, _CLOSED_TIME = 1000, 20

_Launch = tuple[Tracer, tuple[Ints, Floats], float]  # with the seeds and the default `max_time`


def trace(
    results: Results, start: str | ArrayLike, count: int = 1000, *, max_time: float | None = None
) -> Paths:
    """Follow `count` particles from the side named `start`, or one from each point (n, dim).

    Particles that start on a periodic side end when they next reach it or its partner.
    """
    check_limits(count, max_time)
    if isinstance(start, str):
        tracer, seeds, default_time = _from_side(results, start, int(count))
    else:
        points = as_points(results.mesh, start)
        tracer, seeds, default_time = _from_points(results, points)
    max_time = max_time or default_time
    traces = tracer.trace(*seeds, float(max_time))
    first, last = traces.rows[traces.start[:-1]], traces.rows[traces.start[1:] - 1]
    return Paths(
        starts=first[:, :-2] if isinstance(start, str) else points,
        ends=last[:, :-2],
        times=last[:, -2],
        strains=last[:, -1],
        exits=_exit_names(results, traces.exits),
        weights=np.full(len(last), 1 / len(last)),
        lines=np.split(traces.rows, traces.start[1:-1]),
        max_time=float(max_time),
        warnings=list(_warnings(results, traces, max_time, isinstance(start, str))),
    )


def check_limits(count: object, max_time: object = None) -> None:
    """Refuse a number of particles or a time that `trace` cannot take."""
    if (
        isinstance(count, bool)
        or not isinstance(count, Integral)
        or not 1 <= int(count) <= MAX_COUNT
    ):
        raise InputError(f"count must be a whole number from 1 to {MAX_COUNT}, not {count!r:.60}")
    is_number = isinstance(max_time, Real) and not isinstance(max_time, bool)
    if max_time is not None and not (is_number and 0 < max_time < 1e300):  # type: ignore[operator]
        raise InputError(f"max_time must be a positive number, not {max_time!r:.60}")


def _from_side(results: Results, name: str, count: int) -> _Launch:
    if name not in results.sides:
        raise InputError(f"there is no side {name!r:.60}; {did_you_mean(name, results.sides)}")
    basis, fields, tiling = results.basis, results.coefficients, tile(results.mesh)
    borders = find_borders(basis, fields, results.sides, results.walls, results.periodic)
    is_inlet = mask(results.mesh.n_faces, results.sides[name]) & ~borders.is_closed
    is_end = is_inlet | mask(
        len(is_inlet), results.periodic[is_inlet[results.periodic].any(axis=1)].ravel()
    )
    rates = borders.flow_rates[is_inlet]
    leaving, entering = rates.clip(0).sum(), -rates.clip(None, 0).sum()
    flux = conservative_flux(
        basis, fields, tiling, borders, is_end & (leaving < _TRICKLE * entering)
    )
    rows, facets = np.nonzero((tiling.faces >= 0) & is_inlet[tiling.faces])
    inflow = float(inflows(flux, rows, facets).sum())
    if not inflow or (inflow <= _TRICKLE * leaving and entering <= _TRICKLE**2 * leaving):
        raise InputError(f"no fluid enters by the side {name!r:.60}, so no path starts there")
    tracer = Tracer(tiling, borders, flux, borders.is_open | is_end)
    return (
        tracer,
        equal_shares(flux, rows, facets, count),
        _OPEN_TIME * basis.volumes.sum() / inflow,
    )


def _from_points(results: Results, points: Floats) -> _Launch:
    if not 1 <= len(points) <= MAX_COUNT:
        raise InputError(f"paths start from 1 to {MAX_COUNT} points, not from {len(points)}")
    (found, cells), _ = find_points(results, points, "paths")
    basis, fields, tiling = results.basis, results.coefficients, tile(results.mesh)
    borders = find_borders(basis, fields, results.sides, results.walls, results.periodic)
    flux = conservative_flux(basis, fields, tiling, borders, np.zeros_like(borders.is_closed))
    tracer = Tracer(tiling, borders, flux, borders.is_open)
    squares = np.einsum("ncm,ncm->n", fields.velocity, fields.velocity)
    speed = math.sqrt(np.average(squares, weights=basis.volumes))
    crossing = math.hypot(*np.ptp(results.mesh.points, axis=0)) / speed if speed else 1.0
    default_time = crossing * (_OPEN_TIME if borders.is_open.any() else _CLOSED_TIME)
    return tracer, tracer.place(cells[run_heads(found)], points), default_time


def _exit_names(results: Results, faces: Ints) -> NDArray[np.str_]:
    """Return the name of the smallest side that holds each face, and "" for a negative one."""
    numbers = side_numbers(results.mesh, results.sides)[faces.clip(0)]
    return np.where(faces >= 0, np.array([*results.sides, "default"])[numbers], "")


def _warnings(results: Results, traces: Traces, max_time: float, is_inflow: bool) -> Iterator[str]:
    if not results.converged:
        yield "the flow did not converge, so these are the paths of its last iterate"
    if results.time is not None:
        yield (
            f"these paths follow the velocity of the time {results.time:.6g}, held fixed, so they "
            "are streamlines; particles take them only if the flow has become steady"
        )
    if is_inflow and (share := (traces.exits < 0).mean()) > _TOLERATED:
        remedy = "" if traces.is_cut_short.any() else f"; raise max_time from {max_time:.3g}"
        yield (
            f"{100 * share:.3g} % of the flow had not left when its paths ended, and is not in the "
            f"mean residence time{remedy}"
        )
    if stopped := int(traces.is_cut_short.sum()):
        yield (
            f"{stopped} of {len(traces.exits)} paths were stopped before max_time, at the limit of "
            f"{MAX_STEPS} steps; they circle in a vortex, or the mesh is too coarse where they end"
        )
