"""The summary of a solved flow, which is the content of summary.json."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.errors import InputError, excerpt
from rheoforge.law.curves import growth_exponent
from rheoforge.model.model import Model
from rheoforge.model.requests import Requests
from rheoforge.results.estimate import Estimate
from rheoforge.results.fields import (
    IN_SOLIDS,
    TENSOR,
    Located,
    cell_means,
    components,
    field_named,
    field_names,
    located_points,
)
from rheoforge.results.kept import kept_fluids, poor_fits
from rheoforge.results.remarks import law_remarks
from rheoforge.results.results import Results
from rheoforge.results.sides import periodic_faces, side_summaries, wall_faces
from rheoforge.results.thin import thin_cell_warnings
from rheoforge.results.verdict import error_shares, estimate_entry, estimate_warnings
from rheoforge.results.walls import wall_summaries
from rheoforge.results.yielded import yielded_fraction
from rheoforge.results.zones import kept_zones, variables_of
from rheoforge.runtime.flow.fields import SolvedFlow
from rheoforge.runtime.flow.norms import errors
from rheoforge.runtime.flow.totals import face_flow_rates
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.mesh import boundary_faces
from rheoforge.runtime.native.clock import Clock
from rheoforge.runtime.native.machine import peak_mb

if TYPE_CHECKING:
    from rheoforge.results.anchors import Anchors

log = logging.getLogger("rheoforge")


def summarised_results(
    model: Model, flow: SolvedFlow, estimate: Estimate | None, logged: list[str], clock: Clock
) -> Results:
    """Return the results of a solved flow, and log the warnings that they add to those `logged`."""
    with clock.phase("output"), np.errstate(all="ignore"):  # an iterate that diverged may overflow
        results = bare_results(model, flow, wall_faces(flow.basis, flow.fields, model.sides.sides))
        if estimate:
            results = replace(results, error_shares=error_shares(model, estimate))
        remarks, extras = law_remarks(results, model.zones, flow.typical_inputs)
        remarks += poor_fits(results, model.given_fluid, model.given_regions)
        remarks += thin_cell_warnings(results)
        if estimate:
            extras = {"estimate": estimate_entry(model, estimate, flow.dissipation)} | extras
            remarks += estimate_warnings(model, estimate)
        if "regularization" in extras:
            log.info(extras["regularization"])
        summary = _summary(results, model, flow)
        if results.temperature or results.states:
            from rheoforge.results.scalar_warnings import scalar_warnings
            from rheoforge.results.scalars import add_scalars

            add_scalars(summary, results, flow)
            remarks += scalar_warnings(model, flow, estimate)
        if flow.elasticity:
            from rheoforge.results.elastic_summary import add_elasticity, elastic_warnings

            add_elasticity(summary, results)
            remarks[:0] = elastic_warnings(summary)
        warnings = [*logged, *filter(None, [*flow.remarks, *remarks, *_without_value(summary)])]
        for remark in warnings[len(logged) :]:
            log.warning(remark)
        summary |= {"warnings": warnings} | extras
    summary["seconds"] = {"total": sum(clock.seconds.values()), **clock.seconds}
    return replace(results, summary=summary, warnings=warnings)


def bare_results(model: Model, flow: SolvedFlow, walls: Ints) -> Results:
    """Return the results of a solved flow, with no summary yet."""
    fluid, regions = kept_fluids(flow.basis, model.given_fluid, model.given_regions)
    temperature = flow.temperature.field if flow.temperature else None
    states = {name: solved.field for name, solved in flow.states.items()}
    time = None if model.time is None else model.fluid.parameters["t"].uniform({})
    variables = variables_of(temperature, states, time, model.solids)
    return Results(
        flow.basis,
        flow.fields,
        fluid,
        regions,
        kept_zones(model.mesh, fluid, regions, variables),
        model.sides.named,
        walls,
        periodic_faces(model.sides.sides),
        flow.floor,
        flow.history,
        flow.converged,
        summary={},
        warnings=[],
        partition=flow.partition,
        temperature=temperature,
        states=states,
        time=time,
        solids=model.solids,
        elasticity=flow.elasticity,
    )


def numbers_of(
    model: Model, flow: SolvedFlow, paths: Iterable[str], base: Anchors | None = None
) -> dict[str, float | Floats]:
    """Return the numbers that some `paths` name in a flow's summary, and compute little else.

    To difference them, give every shifted flow the one `base = Anchors(model, flow)` of the flow
    that was solved. Probes and misfits then keep their cells, and walls their faces.
    """
    from rheoforge.results.anchors import Anchors  # few runs need these
    from rheoforge.results.paths_of_summary import differentiable_keys, entry_at, value_at
    from rheoforge.results.scalars import without_bounds

    base = base or Anchors(model, flow)
    wanted = {path: differentiable_keys(base.model, base.outline, path) for path in paths}
    # A value that only touches a scalar's bound, as on the coldest wall, must not follow it.
    new = {path: keys for path, keys in wanted.items() if path not in base.is_clipped}
    if new and (flow.temperature or flow.states):
        flows = base.flow, without_bounds(base.flow)
        both = [_groups(base.model, own, [*new.values()], base) for own in flows]
        for path in new:
            clipped, free = (entry_at(summary, path) for summary in both)
            base.is_clipped[path] = not np.allclose(clipped, free, rtol=1e-10, atol=0)
    found: dict[str, Any] = {}
    for is_clipped in {base.is_clipped.get(path, True) for path in wanted}:
        chosen = [path for path in wanted if base.is_clipped.get(path, True) == is_clipped]
        own = flow if is_clipped else without_bounds(flow)
        summary = _groups(model, own, [wanted[path] for path in chosen], base)
        found |= {path: value_at(summary, path) for path in chosen}
    return {path: found[path] for path in wanted}


@np.errstate(all="ignore")
def _groups(
    model: Model, flow: SolvedFlow, wanted: list[tuple[Any, ...]], base: Anchors
) -> dict[str, Any]:
    """Return those groups of a flow's summary that hold the `wanted` keys."""
    from rheoforge.results.scalars import add_scalars, with_extremes

    results = bare_results(model, flow, base.walls)
    groups, asked = {keys[0] for keys in wanted}, {keys[:2] for keys in wanted}
    summary: dict[str, Any] = {"dissipation": flow.dissipation, "rms_speed": rms_speed(flow)}
    summary["unknowns"] = {}
    if groups & {"boundaries", "planes", "heat", "state"}:
        summary["boundaries"] = side_summaries(results, results.sides)
        summary |= _requested(results, Requests())
        if any({"wall_stress", "wall_shear_rate"} & {*keys[2:]} for keys in wanted):
            _add_walls(summary, results)
        if any(keys[0] in ("heat", "state") and keys[-1] in ("min", "max") for keys in wanted):
            flow = with_extremes(flow)
        add_scalars(summary, results, flow)
    requests, anchored = model.requests, base.model.requests.misfits
    requests = Requests(
        {name: own for name, own in requests.integrals.items() if ("integrals", name) in asked},
        {name: own for name, own in requests.profiles.items() if ("profiles", name) in asked},
        misfits={
            name: own._replace(rows=anchored[name].rows, cells=anchored[name].cells)
            for name, own in requests.misfits.items()
            if ("misfits", name) in asked
        },
    )
    summary |= _requested(results, requests, planes=False)
    if "probes" in groups:
        summary["probes"] = _probes(results, model.probes, base.probes)
    if "errors" in groups:
        summary["errors"] = _errors(results, model, flow)
    if "yielded_fraction" in groups:
        summary["yielded_fraction"] = yielded_fraction(results, base.splits)
    if groups & {"weissenberg", "max_weissenberg"}:
        from rheoforge.results.elastic_summary import add_elasticity

        add_elasticity(summary, results)
    return summary


def rms_speed(flow: SolvedFlow) -> float:
    """Return the root mean square of the speed over the volume."""
    volumes, velocity = flow.basis.volumes, flow.fields.velocity
    return float(np.sqrt(np.einsum("n,ncm,ncm->", volumes, velocity, velocity) / volumes.sum()))


def _summary(results: Results, model: Model, flow: SolvedFlow) -> dict[str, Any]:
    summary: dict[str, Any] = {
        "converged": results.converged,
        **({} if results.time is None else {"time": results.time}),
        "iterations": flow.tangents,
        "linear_solves": len(results.history),
        "linear_solver": flow.linear_solver,
        "krylov_iterations": flow.krylov_iterations,
        "unknowns": {"face": flow.face_unknowns, "pressure": flow.basis.mesh.n_cells},
        "seconds": {},
        "peak_mb": max(flow.partition.gather(peak_mb())),
        "ranks": flow.partition.size,
        "dissipation": flow.dissipation,
        "rms_speed": rms_speed(flow),
        **({} if flow.reynolds is None else {"reynolds": flow.reynolds}),
        "shear_rate_floor": flow.floor,
        "boundaries": side_summaries(results, results.sides),
        "balance": _balance(flow),
        "probes": _probes(results, model.probes),
    }
    _add_walls(summary, results)
    summary |= _requested(results, model.requests)
    if model.exact:
        summary["errors"] = _errors(results, model, flow)
    if (fraction := yielded_fraction(results)) is not None:
        summary["yielded_fraction"] = fraction
    return summary


def _add_walls(summary: dict[str, Any], results: Results) -> None:
    for name, extremes in wall_summaries(results).items():
        summary["boundaries"][name] |= extremes


def _requested(results: Results, requests: Requests, planes: bool = True) -> dict[str, Any]:
    """Return the entries for inner planes, integrals, profiles and misfits, if there are any."""
    if not (results.mesh.interfaces or requests.integrals or requests.profiles or requests.misfits):
        return {}
    from rheoforge.results.integrals import integrate  # few runs need these
    from rheoforge.results.planes import plane_summaries
    from rheoforge.results.profiles import profile_summary

    integrals = dict.fromkeys(requests.integrals, np.nan)
    for name, integral in requests.integrals.items():
        with suppress(InputError):  # this must not cost the solved flow
            integrals[name] = integrate(results, integral)
    profiles = {name: profile_summary(results, own) for name, own in requests.profiles.items()}
    entries: dict[str, Any] = {"planes": plane_summaries(results) if planes else {}}
    entries |= {"integrals": integrals, "profiles": profiles}
    if requests.misfits:
        from rheoforge.results.misfits import misfit_summary

        entries["misfits"] = {
            n: misfit_summary(results, own) for n, own in requests.misfits.items()
        }
    return {key: entry for key, entry in entries.items() if entry}


def _without_value(summary: dict[str, Any]) -> Iterator[str]:
    for name, value in summary.get("integrals", {}).items():
        if summary["converged"] and not np.isfinite(value):
            yield f"output.integrals.{name}: its formula has no finite value at some of its points"
    for name, misfit in summary.get("misfits", {}).items():
        if summary["converged"] and not np.isfinite(misfit["value"]):
            yield f"output.misfits.{name}: its formula has no finite value at some of its points"
    for name, plane in summary.get("planes", {}).items():
        if summary["converged"] and np.isnan(plane.get("flow_rate", 0)):
            yield f"the inner faces {excerpt(name)} have no one direction, and so no flow rate"


def _balance(flow: SolvedFlow) -> dict[str, Any]:
    """Sum flows and forces over every boundary face. About an axis, only axial forces add up."""
    mesh = flow.basis.mesh
    flows = face_flow_rates(flow.basis, flow.fields)[boundary_faces(mesh)]
    counted = np.arange(mesh.dimension) < (1 if mesh.axisymmetric else 3)
    forces = flow.fields.wall_forces[:, :, 0] * counted
    return {
        "flow_rate": float(flows.sum()),
        "flow_rate_magnitude": float(abs(flows).sum()),
        "force": forces.sum(axis=0).tolist(),
        "body_force": (flow.body_force * counted).tolist(),
        **{name: (total * counted).tolist() for name, total in flow.momentum.items()},
        "force_magnitude": float(np.linalg.norm(forces, axis=1).sum()),
    }


def _probes(
    results: Results, points: Floats, located: Located | None = None
) -> list[dict[str, Any]]:
    if not len(points):
        return []
    probed = [name for name in field_names(results) if field_named(name).probed]
    located = located or located_points(results, points)
    probes: list[dict[str, Any]] = [{"at": point} for point in points.tolist()]
    for name, values in cell_means(results, points, located, probed).items():
        is_known = mask(len(points), located[0][0]) | (name in IN_SOLIDS)
        if field_named(name).components == TENSOR:
            values = np.column_stack([*components(name, values).values()])
        group, _, key = name.rpartition(".")
        for probe, value in compress(zip(probes, values.tolist(), strict=True), is_known):
            (probe.setdefault(group, {}) if group else probe)[key] = value
    return probes


def _errors(results: Results, model: Model, flow: SolvedFlow) -> dict[str, float]:
    """Return the errors against the exact solution, in the norms of the first zone's law."""
    zones = model.zones
    fluid = zones[0].fluid
    exponent = None if fluid.law.is_tensor else growth_exponent(fluid, flow.typical_inputs[0])
    velocity, pressure = (partial(zones.exact, field) for field in ("velocity", "pressure"))
    levels = flow.free_level
    found = errors(flow.basis, flow.fields, velocity, pressure, exponent or 2.0, levels)
    if not model.scalars:
        return found
    from rheoforge.results.scalar_errors import scalar_errors, stress_error

    if flow.elasticity:
        found["stress_l2"] = stress_error(results, zones)
    return found | scalar_errors(model.scalars, flow)
