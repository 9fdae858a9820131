"""From named conditions to the faces that each one covers, and the functions that give its data."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from rheoforge.arrays import Floats, Ints, distinct
from rheoforge.errors import InputError, did_you_mean, excerpt, located
from rheoforge.formula.quantity import Quantity
from rheoforge.formula.vectors import Vector
from rheoforge.law import Fluid, Law
from rheoforge.model.conditions import SCALAR_KEYS, Condition, Periodic, Resistance, Slip
from rheoforge.model.friction import Friction
from rheoforge.model.picking import picked_faces
from rheoforge.model.zones import Zones
from rheoforge.runtime.flow.boundary.side import Side, SideFunction
from rheoforge.runtime.mesh.geometry import place
from rheoforge.runtime.mesh.mesh import boundary_faces

# The declared types of patch that no fluid crosses and that bear no shear stress.
_MIRRORS = ("empty", "wedge", "symmetry", "symmetryPlane")
# The kinds of condition that hold for the flow through a whole side, and what their value is.
_TOTALS = {
    "flow_rate": "the flow through the whole side; to set a profile, give a velocity",
    "resistance": "the resistance to the flow through the whole side",
}


class Sides:
    """The conditions, resolved on a mesh. `sides` cover each boundary face exactly once.

    `named` has the faces of every side that the summary reports, `names` the names that the
    conditions' formulas use, and `notes` any warnings. Only a slip coefficient may name the
    `scalars`, which are the fluid's parameters that stand for the temperature and the states.
    """

    def __init__(
        self,
        zones: Zones,
        fluid: Fluid,
        conditions: Mapping[str, Condition],
        scalars: frozenset[str] = frozenset(),
    ) -> None:
        self.mesh, self._zones, self._fluid = zones.mesh, zones, fluid
        self._conditions, self._scalars = conditions, scalars
        self._naming_time: set[str] = set()  # the keys of sides
        self.names: set[str] = set()
        self.notes: list[str] = []
        self.frictions: dict[str, Friction] = {}  # of the slip walls, by their keys
        self._outer = boundary_faces(self.mesh)
        self.named: dict[str, Ints] = dict(self.mesh.boundaries)
        picked = {name: self._pick(name) for name in conditions if name != "default"}
        owner = self._assign(picked)
        self.sides: list[Side] = []
        on_axis = self._axis(owner)
        owner[on_axis] = -2
        self.sides.append(Side("the axis", "axis", on_axis))
        for number, name in enumerate(conditions):
            if name == "default":
                continue
            faces = np.flatnonzero(owner == number)
            if conditions[name].where is not None:
                self._report(name, picked[name])
            if isinstance(conditions[name], Periodic) and len(faces):
                self.sides.append(self._periodic(name, faces, owner, picked))
            else:
                self._require_faces(name, faces, picked[name])
                self.sides.append(self._side(name, faces))
        # An exact solution holds on any face, whereas it need not be mirrored or periodic.
        if not _is_exact(conditions.get("default")):
            for name in self.mesh.patch_types:
                self._declared(name, owner)
        self._cover(self._outer[owner[self._outer] == -1])
        self._check_swirl()

    def at_time(self, zones: Zones, fluid: Fluid) -> Sides:
        """Return the same faces with the data of another time, which these fluids hold."""
        later = copy.copy(self)
        later._zones, later._fluid, later.notes = zones, fluid, []
        later.frictions = dict(self.frictions)
        later.sides = [
            later._side(side.key.removeprefix("boundary."), side.faces)
            if side.key in self._naming_time
            else side
            for side in self.sides
        ]
        later.notes = self.notes
        return later

    def _pick(self, name: str) -> Ints:
        """Return the faces that a condition names, or that its `where` picks."""
        mesh, where = self.mesh, self._conditions[name].where
        if where is not None:
            with located(f"boundary.{name}.where"):
                faces, names = picked_faces(mesh, self._fluid, where)
            self.names |= names
            return faces
        if name in mesh.boundaries:
            return mesh.boundaries[name]
        if name in mesh.interfaces:
            raise InputError(
                f"boundary.{name}: this group lies inside the mesh, not on its boundary"
            )
        # A reader's note may say why the name is missing, as when its group has no elements.
        causes = (note for note in mesh.notes if excerpt(name) in note)
        hint = next(causes, None) or did_you_mean(name, [*mesh.boundaries, "default"])
        raise InputError(f"boundary.{name}: the mesh has no side {excerpt(name)}; {hint}")

    def _report(self, name: str, faces: Ints) -> None:
        if not np.array_equal(np.sort(self.named.setdefault(name, faces)), faces):
            self.notes.append(
                f"boundary.{name}: the condition holds where `where` says, but the totals under "
                "this name are those of the mesh's own side, which has other faces"
            )

    def _assign(self, picked: dict[str, Ints]) -> Ints:
        """Return each face's condition by number, or -1. A `where` outranks a side's name."""
        names, conditions = list(self._conditions), self._conditions
        owner = np.full(self.mesh.n_faces, -1)
        for by_place in (False, True):
            layer = np.full(self.mesh.n_faces, -1)
            for name, faces in picked.items():
                if (conditions[name].where is not None) != by_place:
                    continue
                for other in (names[n] for n in np.flatnonzero(np.bincount(layer[faces] + 1)[1:])):
                    if not _alike(conditions[name], conditions[other]):
                        raise InputError(
                            f"boundary.{name}: it shares faces with boundary.{other}, "
                            "which has a different condition"
                        )
                layer[faces] = names.index(name)
            owner = np.where(layer >= 0, layer, owner)
        return owner

    def _axis(self, owner: Ints) -> Ints:
        """Return the faces on the axis, and refuse a condition that cannot hold there."""
        mesh = self.mesh
        if not mesh.axisymmetric:
            return np.zeros(0, dtype=np.int64)
        on_axis: Ints = self._outer[mesh.face_centres[self._outer, 1] <= 0]
        for number, (name, condition) in enumerate(self._conditions.items()):
            own = np.flatnonzero(owner == number)
            is_axis = len(own) and (mesh.face_centres[own, 1] <= 0).all()
            if is_axis and condition.key != "slip" and not _is_exact(condition):
                raise InputError(
                    f"boundary.{name}.{condition.key}: this side is the axis, which takes no "
                    "condition but slip = 0"
                )
        return on_axis

    def _require_faces(self, name: str, faces: Ints, picked: Ints) -> None:
        if not len(faces) and self._conditions[name].key in _TOTALS:
            covered = f"all its {len(picked)} faces" if len(picked) else "every face"
            raise InputError(f"boundary.{name}: other conditions cover {covered}")

    def _periodic(self, name: str, faces: Ints, owner: Ints, picked: dict[str, Ints]) -> Side:
        """Pair the faces of two sides, and mark both in `owner` as done."""
        condition, key = self._conditions[name], f"boundary.{name}"
        other, known = str(condition.value), self.mesh.boundaries | picked
        with located(f"{key}.periodic"):
            if callable(condition.value):
                raise InputError("expected the name of the side to pair with, not a function")
            if other not in known:
                raise InputError(f"there is no side {excerpt(other)}; {did_you_mean(other, known)}")
            if other == name:
                raise InputError("a side cannot be paired with itself")
            names, others = list(self._conditions), known[other]
            facing = self._conditions.get(other)
            mutual = isinstance(facing, Periodic) and str(facing.value) == name
            if facing is not None and not mutual:
                raise InputError(f"{excerpt(other)} is paired here, so it takes no other condition")
            others = others[owner[others] == (names.index(other) if mutual else -1)]
            from rheoforge.runtime.mesh.periodic import match_periodic

            partners, shift = match_periodic(self.mesh, faces, others)
            if self.mesh.axisymmetric and abs(shift[1]) > 1e-5 * abs(shift[0]):
                raise InputError("an axisymmetric flow can be periodic only along its axis")
        self._check_offset(name, shift)
        self._check_offset(other, 0.0 - shift)
        owner[faces], owner[partners] = -2, -2
        return Side(key, "periodic", faces, partners=partners)

    def _check_offset(self, name: str, shift: Floats) -> None:
        condition, key = self._conditions.get(name), f"boundary.{name}.offset"
        if isinstance(condition, Periodic) and condition.offset is not None:
            given = Vector(condition.offset, self.mesh.dimension, key)
            self.names |= given.names
            offset = given.uniform(self._fluid.parameters)
            if offset is None or np.linalg.norm(offset - shift) > 1e-4 * np.linalg.norm(shift):
                raise InputError(f"{key}: the sides lie {place(shift)} apart")

    def _declared(self, name: str, owner: Ints) -> None:
        """Give a patch's free faces the condition that its declared type implies."""
        mesh, kind, key = self.mesh, self.mesh.patch_types[name], f"boundary.{name}"
        patch, names = mesh.boundaries[name], list(self._conditions)
        faces = patch[owner[patch] == -1]
        if kind in ("empty", "wedge"):  # these touch every cell, so a `where` easily strays on them
            for other in (names[n] for n in distinct(owner[patch]) if n >= 0):
                condition = self._conditions[other]
                if other != name and condition.where is not None and not _alike(condition, Slip(0)):
                    self.notes.append(
                        f"boundary.{other}.where: it also picks faces of the {kind} patch "
                        f"{excerpt(name)}; narrow it, unless that is meant"
                    )
        if not len(faces):
            return
        if kind in _MIRRORS:
            self.sides.append(Side(key, "slip", faces))
            owner[faces] = -2
        elif "processor" in kind.lower():
            raise InputError(
                f"{key}: the mesh is only one piece of a decomposed case, and is cut off here; "
                "join the pieces with reconstructParMesh or reconstructPar, and read the whole case"
            )
        elif mesh.patch_partners.get(name) in mesh.boundaries:
            self._cyclic(name, faces, owner)
        else:
            raise InputError(
                f"{key}: the mesh declares the type {excerpt(kind)}, but no side to pair it with; "
                "give this side a condition by its name"
            )

    def _cyclic(self, name: str, faces: Ints, owner: Ints) -> None:
        """Pair a cyclic patch with its declared partner, unless a condition has taken that."""
        from rheoforge.runtime.mesh.periodic import match_periodic

        other, key = self.mesh.patch_partners[name], f"boundary.{name}"
        others = self.mesh.boundaries[other]
        others = others[owner[others] == -1]
        declared = (
            f"{key}: the mesh declares it {self.mesh.patch_types[name]} with {excerpt(other)}"
        )
        if not len(others):
            self.notes.append(
                f"{declared}, but that side has a condition, so this one takes the default; "
                "give it a condition by its name"
            )
            return
        with located(f"{declared}, which holds unless conditions name them both"):
            partners, _ = match_periodic(self.mesh, faces, others)
        owner[faces], owner[partners] = -2, -2
        self.sides.append(Side(key, "periodic", faces, partners=partners))

    def _check_swirl(self) -> None:
        """Warn if a side's velocity turns about the axis of a wedge, whose sides stop swirl."""
        mesh = self.mesh
        wedges = [mesh.boundaries[name] for name, own in mesh.patch_types.items() if own == "wedge"]
        if len(wedges) != 2:
            return
        across = mesh.face_normals[wedges[0][0]] - mesh.face_normals[wedges[1][0]]
        for side in self.sides:
            if side.kind != "velocity" or side.data is None:
                continue
            faces = side.faces[~np.isin(side.faces, np.concatenate(wedges))]
            where = mesh.face_centres[faces], mesh.face_cells[faces, 0], mesh.face_normals[faces]
            velocity = np.asarray(side.data(*where)) if len(faces) else np.zeros((1, 3))
            if np.abs(velocity @ across).max() > 0.01 * np.abs(velocity).max():
                self.notes.append(
                    f"{side.key}: its velocity turns about the axis, but no fluid crosses the "
                    "wedge patches, so the swirl is wrong; mesh the full turn"
                )

    def _cover(self, faces: Ints) -> None:
        """Give the default condition to the faces that are left, or refuse them."""
        mesh, default = self.mesh, self._conditions.get("default")
        if default is not None:
            if default.where is not None or isinstance(default, Periodic):
                raise InputError(
                    "boundary.default: it covers what is left, so it cannot pick faces"
                )
            self._require_faces("default", faces, faces)
            self.sides.append(self._side("default", faces))
            is_named = np.zeros(mesh.n_faces, dtype=bool)
            for own in self.named.values():
                is_named[own] = True
            if not is_named[faces].all():
                self.named.setdefault("default", faces[~is_named[faces]])
        elif len(faces):
            is_left = np.bincount(faces, minlength=mesh.n_faces) > 0
            names = [excerpt(name) for name, own in mesh.boundaries.items() if is_left[own].any()]
            first = place(mesh.face_centres[faces[0]])
            raise InputError(
                f"boundary: {len(faces)} faces have no condition, "
                + (f"on {', '.join(names[:12])}" if names else f"the first at {first}")
                + "; give them one, or add a default"
            )

    def _side(self, name: str, faces: Ints) -> Side:
        """Turn a condition into the function that gives its data."""
        condition = self._conditions[name]
        kind, value, side = condition.key, condition.value, f"boundary.{name}"
        key = f"{side}.{kind}"
        if kind == "periodic":  # its partner came first
            return Side(side, kind, faces)
        if _is_exact(condition):
            if kind in (*_TOTALS, "slip"):
                raise InputError(f'{key}: "exact" serves only a velocity, traction or pressure')
            self._naming_time.add(side)
            return Side(side, kind, faces, self._exact(kind, key))
        if kind in ("velocity", "traction"):
            vector = Vector(value, self.mesh.dimension, key)
            self._use(vector.names, key, faces)
            return Side(side, kind, faces, self._vector(vector))
        if isinstance(condition, Resistance):
            return self._outlet(condition, side, faces)
        if kind == "flow_rate":
            return Side(side, kind, faces, inflow=self._total(condition, key, faces))
        if isinstance(condition, Slip):
            return self._wall(condition, side, faces)
        quantity = Quantity(value.formula if isinstance(value, Law) else value, key)
        self._use(quantity.names, key, faces)
        return Side(side, kind, faces, self._pressure(quantity))

    def _wall(self, condition: Slip, side: str, faces: Ints) -> Side:
        friction = self.frictions[side] = Friction(self.mesh, faces, condition, self._fluid, side)
        names = friction.quantity.names
        named = self._use(names.difference(friction.own), friction.quantity.key, faces)
        for name in sorted(friction.own.keys() - names):
            self.notes.append(f"{side}: the parameter {excerpt(name)} is not used")
        moving = self._wall_velocity(condition, side, faces)
        if named.isdisjoint(self._scalars) and friction.is_zero:
            if moving and "t" not in named:
                self.notes.append(f"{side}.wall_velocity: with slip = 0 it drags no fluid along")
            return Side(side, "slip", faces, wall_velocity=moving)
        return Side(
            side,
            "slip",
            faces,
            friction.drag(),
            is_linear=friction.is_linear,
            is_pressed=friction.is_pressed,
            wall_velocity=moving,
        )

    def _outlet(self, condition: Resistance, side: str, faces: Ints) -> Side:
        resistance = self._total(condition, f"{side}.resistance", faces)
        if resistance < 0:
            raise InputError(f"{side}.resistance: expected zero or more, not {resistance:g}")
        if isinstance(condition.pressure, str) and condition.pressure == "exact":
            raise InputError(f'{side}.pressure: "exact" cannot stand beside a resistance')
        beyond = Quantity(condition.pressure, f"{side}.pressure")
        self._use(beyond.names, beyond.key, faces)
        return Side(side, condition.key, faces, self._pressure(beyond), resistance=resistance)

    def _total(self, condition: Condition, key: str, faces: Ints) -> float:
        """Return the one number that a condition gives for the whole side."""
        is_plane = self.mesh.dimension == 2 and not self.mesh.axisymmetric
        quantity = Quantity(condition.value, key, condition.key + "_per_width" * is_plane)
        self._use(quantity.names, key, faces)
        centres, cells = self.mesh.face_centres[faces], self.mesh.face_cells[faces, 0]
        totals = quantity.at(
            centres, self._fluid.parameters, self._zones.field_values(centres, cells)
        )
        if np.ptp(totals) > 1e-12 * abs(totals[0]):
            raise InputError(f"{key}: expected one number, {_TOTALS[condition.key]}")
        return float(totals[0])

    def _wall_velocity(self, condition: Slip, side: str, faces: Ints) -> SideFunction | None:
        if condition.wall_velocity is None:
            return None
        vector = Vector(condition.wall_velocity, self.mesh.dimension, f"{side}.wall_velocity")
        self._use(vector.names, f"{side}.wall_velocity", faces)
        return self._vector(vector)

    def _use(self, names: frozenset[str], key: str, faces: Ints) -> frozenset[str]:
        """Record and return the parameters that a condition uses, also through others.

        Warn if a region there has other values.
        """
        self.names |= names
        parameters, zones = self._fluid.parameters, self._zones
        named = names.intersection(parameters)
        named = named.union(*(parameters[name].needs(parameters) for name in named))
        if "t" in named:
            self._naming_time.add(key.rpartition(".")[0])
        if (solved := named & self._scalars) and not key.endswith(".slip"):
            raise InputError(
                f"{key}: it cannot depend on {min(solved)}, which is solved for; of the flow's "
                "conditions, only a slip coefficient can"
            )
        for number in np.flatnonzero(np.bincount(zones.of_cell[self.mesh.face_cells[faces, 0]])):
            zone = zones[int(number)]
            for name in sorted(named & zone.fluid.parameters.keys() - self._scalars):
                if zone.fluid.parameters[name].value != parameters[name].value:
                    self.notes.append(
                        f"{key}: a condition takes {excerpt(name)} from the fluid, "
                        f"not from {zone.key}, which gives it another value"
                    )
        return named

    def _vector(self, vector: Vector) -> SideFunction | None:
        uniform = vector.uniform(self._fluid.parameters)
        if uniform is not None and not uniform.any():
            return None
        return lambda points, cells, _: self._zones.at(vector, self._fluid, points, cells)

    def _pressure(self, quantity: Quantity) -> SideFunction | None:
        if quantity.uniform(self._fluid.parameters) == 0:
            return None
        at = partial(self._zones.at, quantity, self._fluid)
        return lambda points, cells, normals: -at(points, cells)[:, None] * normals

    def _exact(self, kind: str, key: str) -> SideFunction:
        zones, dimension = self._zones, self.mesh.dimension
        if zones[0].exact is None:
            raise InputError(f'{key}: "exact" needs an exact solution')

        def data(points: Floats, cells: Ints, normals: Floats) -> Floats:
            if kind == "velocity":
                return zones.exact("velocity", points, cells)
            stress = zones.exact("stress", points, cells)[:, :dimension, :dimension]
            pushing = zones.exact("pressure", points, cells)[:, None] * normals
            return np.asarray(np.einsum("nij,nj->ni", stress, normals) - pushing)

        return data


def _is_exact(condition: Condition | None) -> bool:
    """Tell whether a condition takes its data from the manufactured solution."""
    return condition is not None and isinstance(condition.value, str) and condition.value == "exact"


def _alike(first: Condition, second: Condition) -> bool:
    """Tell whether both can hold on one face. Two flow rates are two totals, even if equal."""
    if first.key != second.key or first.key in _TOTALS:
        return False
    if any(getattr(own, "parameters", None) for own in (first, second)):
        return False
    if any(getattr(first, name) != getattr(second, name) for name in SCALAR_KEYS):
        return False
    return all(
        _plain(getattr(first, name, None)) == _plain(getattr(second, name, None))
        for name in ("value", "wall_velocity")
    )


def _plain(value: Any) -> Any:
    """Return a vector as a list, and as 0 if it is zero or absent."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return list(value) if any(part != 0 for part in value) else 0
    return 0 if value is None else value
