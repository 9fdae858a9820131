"""The paths of particles, with the time that each travels and the strain that it gathers.

dx / dt = u,    strain = integral of gdot dt
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rheoforge.arrays import Floats, Ints, run_heads
from rheoforge.errors import InputError, did_you_mean
from rheoforge.model.points import as_points, find_cells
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
_PERCENTILES = {"p10": 0.1, "median": 0.5, "p90": 0.9, "p99": 0.99}
# The default `max_time`: in a flow with openings, and in one where particles circle for ever. The
# unit is volume over inflow for a side, and size over speed for points.
_OPEN_TIME, _CLOSED_TIME = 1000, 20

_Launch = tuple[Tracer, tuple[Ints, Floats], float]  # with the seeds and the default `max_time`


@dataclass(frozen=True, eq=False, repr=False)
class Paths:
    """The paths of n particles, as `Solution.paths` returns them.

    A path that crosses a periodic side goes on into the next copy of the mesh, so it has no jumps.

    Attributes:
        starts: Where each particle began (n, dim).
        ends: Where it left, or where it was when its time ran out (n, dim).
        times: How long it travelled (n,).
        strains: The integral of the shear rate over that time (n,).
        exits: The name of the side by which it left, or "" if it did not (n,).
        weights: The share of the inflow that it stands for (n,). They are equal, and sum to 1.
        lines: For each particle an array (points, dim + 2) of places along its path, each followed
            by the time and the strain there. A long path keeps only some of its steps.
        max_time: The time after which a particle was stopped.
        warnings: What limits these results, as text.

    Example:
        >>> import rheoforge as rf
        >>> sides = {"left": rf.FlowRate(1), "right": rf.Pressure(0), "default": rf.Velocity(0)}
        >>> slit = rf.Problem(rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=1), sides).solve()
        >>> paths = slit.paths([[0, 0.5], [0, 0.25]])
        >>> paths.times.round(4).tolist(), paths.exits.tolist()
        ([0.6667, 0.8889], ['right', 'right'])
    """

    starts: Floats
    ends: Floats
    times: Floats
    strains: Floats
    exits: NDArray[np.str_]
    weights: Floats
    lines: list[Floats]
    max_time: float
    warnings: list[str]

    def summary(self) -> dict[str, float | int | None]:
        """Return the statistics of the residence time.

        `mean`, `min` and `mean_strain` are those of the particles that left. `p10`, `median`, `p90`
        and `p99` are the times by which those shares of all the particles had left. Each is None if
        too few did. `count` is the number of particles, and `unfinished` of those that did not.

        Example:
            >>> import rheoforge as rf
            >>> sides = {"left": rf.FlowRate(1), "right": rf.Pressure(0), "default": rf.Slip(0)}
            >>> plug = rf.Problem(rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=1), sides).solve()
            >>> round(plug.paths("left", 100).summary()["mean"], 6)
            1.0
        """
        has_left, count = self.exits != "", len(self.times)
        times, strains = np.sort(self.times[has_left]), self.strains[has_left]
        shares = (np.arange(len(times)) + 0.5) / count
        return {
            "mean": float(times.mean()) if len(times) else None,
            "min": float(times[0]) if len(times) else None,
            **{
                name: float(np.interp(share, shares, times))
                if share <= len(times) / count
                else None
                for name, share in _PERCENTILES.items()
            },
            "mean_strain": float(strains.mean()) if len(times) else None,
            "count": count,
            "unfinished": count - len(times),
        }

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the paths to a file.

        Args:
            path: A `.vtu` file of lines for ParaView, or a `.csv` with a row for each particle.

        Example:
            >>> import rheoforge as rf
            >>> sides = {"left": rf.FlowRate(1), "right": rf.Pressure(0), "default": rf.Slip(0)}
            >>> plug = rf.Problem(rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=1), sides).solve()
            >>> plug.paths("left", 10).write("paths.vtu")
        """
        from rheoforge.output.path_files import write_paths

        write_paths(self, path)

    def __repr__(self) -> str:
        return f"<Paths of {len(self.times)} particles, of which {(self.exits != '').sum()} left>"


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
    found, cells = find_cells(results.mesh, points)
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
