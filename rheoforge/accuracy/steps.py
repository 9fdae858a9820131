"""From one round to the next: what to refine, or why to stop."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rheoforge.accuracy.grading import Corners, graded, singular_corners
from rheoforge.accuracy.planning import decay_rates, planned
from rheoforge.accuracy.tracks import Track
from rheoforge.arrays import Floats, Ints
from rheoforge.model.jumps import rounded_place
from rheoforge.model.model import Model
from rheoforge.results.estimate import Estimate
from rheoforge.runtime.flow.memory import least_bytes
from rheoforge.runtime.mesh.cad import rounded
from rheoforge.runtime.mesh.lagrange import MAX_ORDER
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.refinement import refine
from rheoforge.runtime.native import machine
from rheoforge.solution import Solution, coefficients_of, results_of

_AIM = 0.4  # of the requested error, since a round that just misses must be followed by another
_MOST_GAIN = 300.0  # no prediction holds further than this
_WALLS_SHARE = 0.1  # walls are made truer if they cause more of the error that is aimed at
_MOST_ROUNDS = 40
_SMALLEST_CELL = 1e-11  # as a share of the coordinates, whose rounding then spoils it
_MEMORY_USED = 3.0  # how many times `least_bytes` a solve takes, with the iterative solver
_LEAST_ROOM = 1.3  # a smaller growth is not worth a round
# Once the free memory is less than this many rounds', give up on a goal that needs far more.
_IN_SIGHT, _HOPELESS = 30.0, 10.0


@dataclass(frozen=True, eq=False)
class Round:
    """What one round solves. `mesh` is the model's before any of its cells were cut."""

    mesh: Mesh
    model: Model
    has_new_walls: bool = True  # if not, refining has only followed the last round's


@dataclass(frozen=True, eq=False)
class Solved:
    """A finished round."""

    mesh: Mesh
    model: Model
    solution: Solution
    estimate: Estimate


@dataclass(frozen=True, eq=False)
class _Step:
    """The next round's degree and geometric order, and the cells and corners that it splits."""

    degree: int
    order: int
    levels: Ints  # (n_cells,): how often each cell is split
    corners: Corners
    rounds_walls: bool  # whether walls are recovered from facets
    growth: float  # of the work, as predicted


def next_round(
    last: Solved, tracks: Sequence[Track], accuracy: float, remodel: Callable[[Mesh, int], Model]
) -> Round | str:
    """Return the next round, or the reason to stop. Under MPI, the first rank decides."""
    partition = results_of(last.solution).partition
    assert partition
    free = min(partition.gather(machine.free_bytes())) * partition.size
    room = free / bytes_needed(last.model)
    # A goal with no limit would draw every split to itself.
    bounded = [track for track in tracks if not track.drifts()] or tracks
    while True:
        step = _step(last, bounded, accuracy, room)
        reason = "" if step.rounds_walls else _reason_to_stop(last, tracks, accuracy, room)
        decisions: list[tuple[str, _Step]] = partition.gather((reason, step))
        reason, step = decisions[0]
        if reason:
            return reason
        mesh = _stepped(last, step)
        model = remodel(mesh, step.degree)
        if step.rounds_walls or (excess := bytes_needed(model) / free) <= 1:
            return Round(mesh, model, step.rounds_walls)
        room = min(room, step.growth) / max(excess, 1.2)  # neighbours were split too


def bytes_needed(model: Model) -> float:
    """Return about the least memory in which a model can be solved."""
    return _MEMORY_USED * least_bytes(model.whole_mesh, model.settings.spec)


def _stepped(last: Solved, step: _Step) -> Mesh:
    """Return the mesh of the next round."""
    mesh = rounded(last.mesh) if step.rounds_walls else last.mesh
    mesh, parents = refine(mesh, np.flatnonzero(step.levels), step.order)
    return graded(refine(mesh, np.flatnonzero(step.levels[parents] > 1))[0], step.corners)


def _step(last: Solved, tracks: Sequence[Track], accuracy: float, room: float) -> _Step:
    mesh, model, spec = last.mesh, last.model, last.model.settings.spec
    # Where the walls set a floor, there is no use in going far below it.
    aims = [max(_AIM * (accuracy * t.size - t.floor), 0.3 * t.floor) for t in tracks]
    errors, walls, gain = np.zeros(model.whole_mesh.n_cells), 0.0, 1.0
    splits_walls = bool(mesh.cad) and mesh.order == MAX_ORDER  # no higher order is left
    for track, aim in zip(tracks, aims, strict=True):
        own = last.estimate.errors[track.path]
        cells = own.polynomials + own.borders + own.walls * splits_walls
        excess = track.reducible / aim * cells.sum() / (track.estimates[-1] or 1.0)
        errors += cells * excess / (cells.sum() or 1.0)
        walls = max(walls, own.walls.sum() / (_AIM * accuracy * track.size))
        gain = max(gain, min(excess, _MOST_GAIN))
    decay = decay_rates(last.estimate.roughness, spec.degree)
    for own in (last.estimate.errors[track.path] for track in tracks):
        decay[own.borders > own.polynomials] = 1  # no degree brings a cut nearer to its border
    fluid = model.fluid_part.cells if model.fluid_part else np.arange(len(errors))
    share, (basis, fields) = (
        errors[fluid].sum() / (errors.sum() or 1.0),
        coefficients_of(last.solution),
    )
    corners = singular_corners(model, basis, fields, errors[fluid], decay[fluid], gain * share)
    rest = errors.copy()
    rest[fluid[corners.cells]] = 0
    plan = planned(spec, rest, decay, gain * rest.sum() / (errors.sum() or 1.0), max(room, 1.0))
    needs_walls, order = bool(walls > _WALLS_SHARE), mesh.order
    if mesh.cad and (needs_walls or order > 1):
        # On a round wall, an odd order is hardly truer than the even one below it.
        order = max(order, min(max(order + 2 * needs_walls, plan.degree + 1) // 2 * 2, MAX_ORDER))
    is_faceted = needs_walls and not mesh.cad and mesh.order == 1 and len(tracks[0].values) == 1
    levels = np.zeros(mesh.n_cells, dtype=np.int64)
    np.maximum.at(
        levels, (model.whole or model).origins, np.bincount(plan.cells, minlength=len(errors))
    )
    return _Step(plan.degree, order, levels, corners, is_faceted, plan.growth)


def _reason_to_stop(last: Solved, tracks: Sequence[Track], accuracy: float, room: float) -> str:
    mesh = last.model.whole_mesh
    unmet = [track for track in tracks if track.error > accuracy]
    size = mesh.cell_measures.min() ** (1 / mesh.dimension)
    is_at_limit = size < _SMALLEST_CELL * abs(mesh.points).max()
    is_at_limit |= len(tracks[0].values) >= _MOST_ROUNDS
    reasons = [
        _reason_for(track, _worst_place(last, track), accuracy, is_at_limit) for track in unmet
    ]
    if all(reasons):  # else some goal can still be met
        return reasons[0]
    if room < _LEAST_ROOM:
        return "a finer round would not fit in memory"
    if room < _IN_SIGHT and all(track.growth_to(accuracy) > _HOPELESS * room for track in unmet):
        return (
            "at the rate at which the error falls, the mesh that it needs would not fit in memory"
        )
    return next(filter(None, reasons), "") if is_at_limit else ""


def _reason_for(track: Track, place: Floats, accuracy: float, is_at_limit: bool) -> str:
    """Return why further rounds cannot meet one goal, or ""."""
    if track.floor > accuracy * track.size and track.reducible < track.floor:
        return (
            f"the mesh's faces follow its round walls too roughly, which alone may change "
            f"{track.path} by {track.floor / track.size:.1g}; give the .geo or CAD file as the "
            "mesh, or make one with smaller cells or a higher order"
        )
    if track.drifts():
        values = ", ".join(f"{value:.5g}" for value in track.values[-3:])
        field = "temperature" if track.path.endswith(".heat_flow") else "velocity"
        return (
            f"{track.path} has no limit in sight, and went {values} as the cells near "
            f"{rounded_place(place)} shrank; the flow is singular there, so round the corner, make "
            f"the {field} continuous, or choose another goal"
        )
    if is_at_limit or track.stalls():
        return f"the error of {track.path} has stopped falling, near {rounded_place(place)}"
    return ""


def _worst_place(last: Solved, track: Track) -> Floats:
    worst = last.estimate.errors[track.path].polynomials.argmax()
    return np.asarray(last.model.whole_mesh.cell_centres[worst])
