"""All that the boundary conditions fix, face by face, for the whole mesh."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from rheoforge.arrays import Floats, Ints, joined
from rheoforge.errors import InputError
from rheoforge.runtime.flow.boundary.normals import (
    Wall,
    curved_tilts,
    normal_projectors,
    slip_length_of_facets,
    smooth_wall,
)
from rheoforge.runtime.flow.boundary.side import LOADED, OPEN_ENDS, Side
from rheoforge.runtime.hho.basis import FacePoints, Polynomials
from rheoforge.runtime.mesh.components import components
from rheoforge.runtime.mesh.geometry import place
from rheoforge.runtime.mesh.mesh import boundary_faces

_ASKEW = 0.02  # the share of its speed at which a wall may seem to move across itself
_WORST_TILT = 10.0  # the error of a normal at its worst point, over the face's estimate


class BoundaryData:
    """The boundary conditions as arrays. Values and loads are (faces, dim, face modes).

    A *part* is a set of cells that faces and periods connect. Parts that a `flow_rate` or a
    `resistance` side spans share one *pressure level*, which is free unless a pressure, a traction
    or a resistance sets it. `base` is the `wall` of the same faces before they moved a little.
    """

    def __init__(
        self,
        polynomials: Polynomials,
        sides: Sequence[Side],
        mean_pressure: float = 0.0,
        base: Wall | None = None,
    ) -> None:
        self.mean_pressure = mean_pressure  # wherever its level is free
        self.polynomials, self.mesh = polynomials, polynomials.mesh
        self.sides = [side for side in sides if len(side.faces)]
        self.volume = float(polynomials.volumes.sum())
        outline = self.mesh.face_measures[boundary_faces(self.mesh)].sum()
        self.length = float(2 * self.mesh.cell_measures.sum() / outline)  # about half a gap
        self.point_count = polynomials.spec.degree + 4
        self.fixed_faces = self.faces("velocity", "axis")
        self.fixed_values = self._moments(("velocity", "axis"), projected=True)
        self.loaded_faces = self.faces(*LOADED)
        self.loads = self._moments(LOADED, projected=False)
        self.pressures = -polynomials.normal_means(self.loaded_faces, self.loads)
        self.inlets, self.outlets = self.of_kind("flow_rate"), self.of_kind("resistance")
        partners = [side.partners for side in self.sides if side.partners is not None]
        self.periodic = np.column_stack([self.faces("periodic"), joined(partners)])
        self.wall, self.projectors = self._constrain(base)
        self.tilts = curved_tilts(polynomials, self.wall.faces)
        areas = polynomials.areas[self.faces("slip")]
        self.slip_tilt = float(self.tilts[: len(areas)] @ areas / (areas.sum() or 1.0))  # the mean
        self.wall_speed = self._fastest_wall()
        self.parts = self.mesh.parts
        if len(self.periodic):
            self.parts = components(self.n_parts, self.parts_of(self.periodic))[self.parts]
        self._find_levels()

    @property
    def n_parts(self) -> int:
        return int(self.parts.max()) + 1

    def of_kind(self, *kinds: str) -> list[Side]:
        """Return the sides that have one of these kinds of condition."""
        return [side for side in self.sides if side.kind in kinds]

    def faces(self, *kinds: str) -> Ints:
        """Return the faces of those sides, side by side."""
        return joined([side.faces for side in self.of_kind(*kinds)])

    def parts_of(self, faces: Ints) -> Ints:
        """Return the part behind each boundary face."""
        return np.asarray(self.parts[self.mesh.face_cells[faces, 0]])

    def sample(self, side: Side, rule: FacePoints) -> Floats:
        """Evaluate a side's vectors at the points of a rule."""
        if side.data is None:
            return np.zeros(rule.points.shape)
        return np.asarray(side.data(*self.places(rule)))

    def places(self, rule: FacePoints) -> tuple[Floats, Ints, Floats]:
        """Return the arguments of a `SideFunction` at the points of a rule."""
        return rule.points, self.mesh.face_cells[rule.items[rule.rows], 0], rule.normals

    def notes(self) -> list[str]:
        """Return a warning for each slip wall whose facets add drag."""
        notes, first = [], 0
        for side in self.of_kind("slip"):
            own, first = first + np.arange(len(side.faces)), first + len(side.faces)
            if (length := slip_length_of_facets(self.mesh, self.wall, own)) < np.inf:
                rounded = float(f"{length:.1g}")
                notes.append(
                    f"{side.key}: flat triangles stand for this curved wall, and add a drag like "
                    f"that of a slip length of about {rounded:g}; curved cells add far less"
                )
        return notes

    def _moments(self, kinds: tuple[str, ...], projected: bool) -> Floats:
        spec = self.polynomials.spec
        moments = np.zeros((len(self.faces(*kinds)), spec.dimension, spec.face_modes))
        first = 0
        for side in self.of_kind(*kinds):
            if side.data is not None:
                rule = self.polynomials.face_points(side.faces, self.point_count)
                reduce = partial(self._velocities, rule) if projected else rule.integrate
                moments[first : first + len(side.faces)] = reduce(self.sample(side, rule))
            first += len(side.faces)
        return moments

    def _velocities(self, rule: FacePoints, values: Floats) -> Floats:
        """Project velocities onto the faces, keeping the flow through each curved one."""
        projected, curved = rule.project(values), self.polynomials.is_curved[rule.items]
        fluxes = self.polynomials.fluxes(rule.items[curved])
        flows = rule.sum(rule.weights * np.einsum("qc,qc->q", values, rule.normals))[curved]
        missed = flows - np.einsum("fcm,fcm->f", fluxes, projected[curved])
        projected[curved] += fluxes * (missed / (fluxes**2).sum(axis=(1, 2)))[:, None, None]
        return projected

    def _fastest_wall(self) -> float:
        """Return the greatest speed of a wall that drags, and refuse one that moves across."""
        fastest, doubts = 0.0, np.zeros(self.mesh.n_faces)
        doubts[self.wall.faces] = _ASKEW + self.wall.turns + _WORST_TILT * self.tilts
        for side in self.of_kind("slip"):
            if side.wall_velocity is not None:
                rule = self.polynomials.face_points(side.faces, 2)
                velocity = side.wall_velocity(*self.places(rule))
                speed = float(np.linalg.norm(velocity, axis=1).max())
                across = abs(np.einsum("qc,qc->q", velocity, rule.normals))
                excess = across - speed * doubts[rule.items[rule.rows]]
                if excess.max() > 0:
                    raise InputError(
                        f"{side.key}.wall_velocity: the wall must move along itself, but at "
                        f"{place(rule.points[excess.argmax()])} it moves across at "
                        f"{across[excess.argmax()]:.3g}; work in the frame that moves with it"
                    )
                fastest = max(fastest, speed * (side.data is not None))
        return fastest

    def _constrain(self, base: Wall | None) -> tuple[Wall, Floats]:
        """Return the faces that move in some directions only, and the projectors onto those."""
        slipping, ends = self.faces("slip"), self.faces(*OPEN_ENDS)
        faces = np.concatenate([slipping, ends])
        is_open = np.arange(len(faces)) >= len(slipping)
        # A curved face has its true normal, and tells nothing of the facets beside it.
        labels = np.where(self.polynomials.is_curved[faces], 2, is_open)
        is_alike = base is not None and np.array_equal(base.faces, faces)
        wall = smooth_wall(self.mesh, faces, labels, base=base if is_alike else None)
        wall.turns[labels == 2] = 0
        projectors = normal_projectors(self.polynomials, wall, is_open)
        projectors[: len(slipping)] = np.eye(projectors.shape[1]) - projectors[: len(slipping)]
        return wall, projectors

    def _find_levels(self) -> None:
        n = self.n_parts
        spans = [self.parts_of(side.faces) for side in (*self.inlets, *self.outlets)]
        links = np.column_stack([joined(spans), joined([s[:1].repeat(len(s)) for s in spans])])
        groups = components(n, links)
        is_free = np.bincount(groups[self.parts_of(self.loaded_faces)], minlength=n) == 0
        # For each part, the number of its pressure level if nothing sets that, else -1.
        self.free_level: Ints = np.where(is_free[groups], (np.cumsum(is_free) - 1)[groups], -1)
        firsts = np.array([span[0] for span in spans], dtype=np.int64)
        self.inlet_levels = self.free_level[firsts[: len(self.inlets)]]
        is_given = np.bincount(groups[self.parts_of(self.faces("traction", "pressure"))], None, n)
        # For each part, and for each inlet and then each outlet, a label of its pressure level if
        # only resistances set that, else -1.
        self.resisted_level: Ints = np.where((~is_free & (is_given == 0))[groups], groups, -1)
        self.resisted_ends: Ints = self.resisted_level[firsts]
        is_closed = (self.free_level >= 0) & (np.bincount(joined(spans), minlength=n) == 0)
        # The same for the parts with no opening at all.
        self.closed: Ints = np.where(is_closed, np.cumsum(is_closed) - 1, -1)
