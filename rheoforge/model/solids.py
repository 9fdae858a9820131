"""Solid regions: the fluid's own mesh, and the conditions that hold on it and on the whole."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from rheoforge.arrays import Ints, joined
from rheoforge.errors import InputError, excerpt
from rheoforge.law import Fluid
from rheoforge.model.conditions import THERMAL_KEYS, Condition, Thermal, Velocity
from rheoforge.model.picking import Picked, with_picks_named
from rheoforge.model.reuse import reused
from rheoforge.model.sides import Sides
from rheoforge.runtime.mesh.indices import mask
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.mesh.part import part_of
from rheoforge.runtime.transport.data import FluidPart

_SLANT = 0.25  # the sine of the angle by which a facet's normal may differ from its wall's


def outer_conditions(
    mesh: Mesh, conditions: Mapping[str, Condition], solids: list[str]
) -> dict[str, Condition]:
    """Return conditions that cover the whole mesh's boundary, as if all of it were fluid.

    They decide which faces each thermal key holds on, and where a side's value needs a cut.
    """
    outer: dict[str, Condition] = {}
    for name, condition in conditions.items():
        if _is_inner(mesh, name, condition, solids):
            _require_wall(name, condition)
        elif isinstance(condition, Thermal):
            keys = {key: getattr(condition, key) for key in THERMAL_KEYS}
            outer[name] = Velocity(0, condition.where, **keys)
        else:
            outer[name] = condition
    outer.setdefault("default", Velocity(0))
    return outer


def fluid_mesh(
    whole: Mesh, fluid: Fluid, conditions: Mapping[str, Condition], solids: Mapping[str, Ints]
) -> tuple[Mesh, FluidPart, dict[str, Condition], list[str]]:
    """Return the fluid's mesh, its place in the whole, its conditions, and its sides on solids.

    `solids` has the cells of each. The faces against one are a side of its name, with no slip.
    """
    cells = np.flatnonzero(~mask(whole.n_cells, joined(list(solids.values()))))
    if not len(cells):
        raise InputError("heat.regions: the solids fill the mesh, and leave no fluid")
    named, conditions = with_picks_named(whole, fluid, conditions)
    mesh, faces = part_of(named, cells)
    is_wetted = (mesh.face_cells[:, 1] < 0) & (whole.face_cells[faces, 1] >= 0)
    kept = dict(_on_fluid(named, mesh, conditions, list(solids)))
    walls: dict[str, Ints] = {}
    for name, own in solids.items():
        against = is_wetted & mask(whole.n_cells + 1, own)[whole.face_cells[faces]].any(axis=1)
        label = f"{name} (interface)" if name in named.boundaries else name
        if against.any():
            walls[label] = np.flatnonzero(against)
            kept[label] = conditions.get(label, Velocity(0))
    for name, own in whole.interfaces.items():
        found = np.flatnonzero(is_wetted & mask(whole.n_faces, own)[faces])
        if len(found) and (name in conditions or name not in mesh.interfaces):
            walls[name] = found
            if name in conditions:  # as a `where` does, it outranks the solid's name
                kept[name] = copy.copy(conditions[name])
                object.__setattr__(kept[name], "where", Picked(name, frozenset()))
    for name, condition in conditions.items():
        if name not in kept and _is_inner(named, name, condition, list(solids)):
            raise InputError(f"boundary.{name}: it has no face between the fluid and a solid")
    inner = {name: own for name, own in mesh.interfaces.items() if name not in walls}
    mesh = replace(mesh, boundaries=mesh.boundaries | walls, interfaces=inner)
    return reused(whole, mesh, "fluid"), FluidPart(cells, faces), kept, list(walls)


def require_flow_conditions(
    outer: Sides, conditions: Mapping[str, Condition], part: FluidPart
) -> None:
    """Refuse a side with thermal keys alone that the fluid touches."""
    for side in outer.sides:
        name = side.key.removeprefix("boundary.")
        is_wetted = mask(outer.mesh.n_faces, part.faces)[side.faces].any()
        if is_wetted and isinstance(conditions.get(name), Thermal):
            raise without_flow(name)


def without_flow(name: str) -> InputError:
    """Return the error for a side of the fluid that has only thermal keys."""
    return InputError(
        f"boundary.{name}: the fluid touches this side, so it needs a flow condition beside its "
        "thermal one, such as velocity = 0"
    )


def require_tight_walls(sides: Sides, walls: list[str]) -> None:
    """Refuse a velocity that takes fluid into a solid, or out of it."""
    mesh = sides.mesh
    for side in sides.sides:
        is_wall = side.key.removeprefix("boundary.") in walls
        if is_wall and side.kind == "velocity" and side.data and len(faces := side.faces):
            normals = mesh.face_normals[faces]
            velocity = side.data(mesh.face_centres[faces], mesh.face_cells[faces, 0], normals)
            if abs((velocity * normals).sum(axis=1)).max() > _SLANT * abs(velocity).max():
                raise InputError(
                    f"{side.key}.velocity: no fluid passes into a solid, so the wall may move only "
                    "along itself"
                )


def _on_fluid(
    whole: Mesh, mesh: Mesh, conditions: Mapping[str, Condition], solids: list[str]
) -> Iterator[tuple[str, Condition]]:
    """Yield the outer conditions that reach the fluid. Refuse a flow that is set on a solid."""
    for name, condition in conditions.items():
        label = condition.where.name if isinstance(condition.where, Picked) else name
        if isinstance(condition, Thermal) or _is_inner(whole, name, condition, solids):
            continue
        if label in mesh.boundaries or name == "default":
            yield name, condition
        elif condition.state or not _is_harmless(condition):
            key = "state" if condition.state else condition.key
            raise InputError(
                f"boundary.{name}.{key}: {excerpt(name)} lies wholly on a solid, where nothing "
                "flows; give it only thermal keys"
            )


def _is_harmless(condition: Condition) -> bool:
    """Return whether a condition asks nothing of a solid's motion."""
    value = condition.value
    if condition.key == "periodic" or (isinstance(value, str) and value == "exact"):
        return True
    parts = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
    return condition.key in ("velocity", "slip") and all(part in (0, "0") for part in parts)


def _is_inner(mesh: Mesh, name: str, condition: Condition, solids: list[str]) -> bool:
    """Return whether a condition goes by the name of a solid, or of a group of inner faces."""
    is_outer = condition.where is not None or name in mesh.boundaries
    return not is_outer and (name in mesh.interfaces or name.removesuffix(" (interface)") in solids)


def _require_wall(name: str, condition: Condition) -> None:
    """Refuse a condition that cannot hold between the fluid and a solid."""
    for key in THERMAL_KEYS:
        if getattr(condition, key) is not None:
            raise InputError(
                f"boundary.{name}.{key}: these faces lie inside the mesh, where heat passes "
                "freely, so they take no thermal key"
            )
    if condition.key not in ("velocity", "slip"):
        raise InputError(
            f"boundary.{name}.{condition.key}: no fluid passes into a solid, so this side takes "
            "only velocity or slip"
        )
