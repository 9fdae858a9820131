"""The slip coefficient of one wall, as the functions that the flow and the scalars take."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.errors import InputError, located
from rheoforge.formula.quantity import Quantity
from rheoforge.law import Fluid, Law
from rheoforge.law.reading import UNKNOWN
from rheoforge.model.conditions import Slip, wall_numbers
from rheoforge.model.levels import Levels, on_own_side
from rheoforge.runtime.flow.boundary.side import Drag, SideFunction
from rheoforge.runtime.mesh.mesh import Mesh

if TYPE_CHECKING:
    from rheoforge.model.face_values import FaceValues
    from rheoforge.runtime.transport.data import CellFormulas, PointFormulas


class Friction:
    """The coefficient of the `wall` with this `key`, on its `faces`.

    It names the fluid's parameters and the wall's `own`. Of those, `on_faces` has the ones that
    have a value for each face.
    """

    def __init__(self, mesh: Mesh, faces: Ints, wall: Slip, fluid: Fluid, key: str) -> None:
        self._mesh, self.faces, self.own = mesh, faces, dict(wall.parameters or {})
        value = wall.value.formula if isinstance(wall.value, Law) else wall.value
        self.quantity = Quantity(value, f"{key}.slip")
        for name in sorted(self.own.keys() & {*fluid.parameters, "normal_stress"}):
            raise InputError(
                f"{key}.parameters.{name}: the fluid already gives this name a meaning; "
                "choose another"
            )
        self._known = fluid.parameters | wall_numbers(wall)
        self.on_faces: Mapping[str, FaceValues] = {
            name: own for name, own in self.own.items() if name not in self._known
        }
        self._parameters = self._known | dict.fromkeys(self.on_faces, UNKNOWN)
        self.is_pressed = bool(self.quantity.names & ({"p", "normal_stress"} - {*self._known}))
        self.is_linear = not self.is_pressed and "speed" not in self.quantity.names

    @property
    def is_zero(self) -> bool:
        """Whether the wall is free, for the values that the parameters have."""
        return self.is_linear and self.quantity.uniform(self._parameters) == 0

    @cached_property
    def entries(self) -> Ints:
        """The entry (faces,) of each face in the arrays that are `on_faces`."""
        return next(iter(self.on_faces.values())).entries(self._mesh, self.faces)

    def drag(self) -> SideFunction:
        """Return the wall's data for the flow: from points on it to the `Drag` there."""
        if self.is_pressed:
            from rheoforge.runtime.flow.boundary.drag import FormulaDrag  # only such walls need it

            formula = self.formula()[0]
            return lambda points, cells, _: FormulaDrag(formula(points, cells))
        if self.is_linear:
            return self._linear_drag
        with located(self.quantity.key):
            return partial(self._nonlinear_drag, Law.friction(self.quantity)(self._parameters))

    def formula(self, scalars: Sequence[str] = ()) -> tuple[CellFormulas, tuple[str, ...]]:
        """Return it as a formula of the speed, p and the `scalars`, and those that it names."""
        from rheoforge.model.binding import slip_formula  # only such walls need it

        of = partial(slip_formula, self._mesh, self.quantity, scalars=scalars)
        formula = of(self._parameters)

        def bound(points: Floats, cells: Ints) -> PointFormulas:
            return of(self._known | self._under(points, cells))(points, cells)

        return bound if self.on_faces else formula, formula.names

    def _linear_drag(self, points: Floats, cells: Ints, _: Floats) -> Drag:
        parameters, points = self._known | self._under(points, cells), self._inside(points, cells)
        fields = partial(self._mesh.field_values, cells=cells, points=points)
        values = self.quantity.at(points, parameters, fields)
        return lambda _: (values, np.zeros(len(values)))

    def _nonlinear_drag(self, friction: Fluid, points: Floats, cells: Ints, _: Floats) -> Drag:
        with located(self.quantity.key):
            friction = friction.replace(self._under(points, cells)) if self.on_faces else friction
            points = self._inside(points, cells)
            fields = partial(self._mesh.field_values, cells=cells, points=points)
            values = friction.values(points, fields)
        kernel = friction.law.kernel()
        return lambda speeds: kernel.evaluate(speeds, values)

    def _inside(self, points: Floats, cells: Ints) -> Floats:
        levels = partial(Levels, [self.quantity.value], self._known)
        return on_own_side(self._mesh, levels, points, cells)

    def _under(self, points: Floats, cells: Ints) -> dict[str, Quantity]:
        """Return the parameters that are `on_faces`, for just these points (n, dim) of the wall."""
        if not self.on_faces:
            return {}
        from rheoforge.model.face_values import faces_under

        entries = self.entries[faces_under(self._mesh, self.faces, points, cells)]
        return {
            name: Quantity(lambda _, values=own.values[entries]: values, name)
            for name, own in self.on_faces.items()
        }
