"""The inputs of a model that has been solved, and the same model at other values of them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from rheoforge.arrays import Ints
from rheoforge.errors import InputError
from rheoforge.inputs.arguments import Arguments, Path
from rheoforge.inputs.input import Input
from rheoforge.model.data import has_switches
from rheoforge.model.model import Model
from rheoforge.runtime.mesh.mesh import Mesh

_TOPOLOGY = ("face_cells", "face_start", "face_points", "cell_start", "cell_faces")


class SolvedInputs:
    """The `Inputs` of the model that was `solved` for these `arguments`.

    `remodel` makes the model of other arguments, on the solved one's cells and at its degree.
    """

    def __init__(
        self, arguments: Arguments, solved: Model, remodel: Callable[[Arguments], Model]
    ) -> None:
        self._arguments, self._solved, self._remodel = arguments, solved, remodel

    def find(self, key: str) -> Input:
        """Return an input, or refuse its key by name."""
        arguments = self._arguments
        (path, index), value = arguments.resolve(key), arguments.value(key)
        if index and not value.ndim:
            return Input(key, value)
        found = Input(key, value, "list" if value.ndim else "number")
        if arguments.is_cell_field(path):
            found = Input(key, value, "cells", self._given_cells())
        elif value.ndim and path[0] == "boundary" and path[2] in ("slip", "parameters"):
            found = Input(key, value, "faces", self._given_faces(path[1]))
        if path[0] == "fluid" and path[-2] == "parameters":
            fluids, every = arguments.fluids_with(path), enumerate(self._solved.zones)
            holders = tuple(number for number, zone in every if zone.key in fluids)
            found = replace(found, parameter=path[-1], holders=holders)
        if zones := self._laws_alone_reading(path):
            found = replace(found, law_input=path[-1], zones=zones)
        return found

    def model(self, values: Mapping[str, ArrayLike]) -> Model:
        """Return the model with these values. Its mesh has the same cells, which may have moved."""
        solved, model = self._solved, self._remodel(self._arguments.changed(values))
        cause = _difference(solved.whole or solved, model.whole or model)
        if cause := cause or (_difference(solved, model) if solved.whole else ""):
            raise InputError(f"{', '.join(values)}: a change of it {cause}")
        return model

    def _given_cells(self) -> Ints:
        """Return the cell of the user's mesh in which each of the solved, whole mesh lies."""
        solved = self._solved
        origins = (solved.whole or solved).origins
        return solved.refined[1][origins] if solved.refined else origins

    def _given_faces(self, side: str) -> Ints:
        """Return the entry that each face of the solved, whole mesh has in a wall's arrays."""
        solved = self._solved
        places, part = np.full(solved.whole_mesh.n_faces, -1), solved.fluid_part
        if friction := solved.sides.frictions.get(f"boundary.{side}"):
            places[part.faces[friction.faces] if part else friction.faces] = friction.entries
        return places

    def _laws_alone_reading(self, path: Path) -> tuple[int, ...]:
        """Return the zones whose laws read a parameter, or none if anything else reads it too."""
        model, name, arguments = self._solved, path[-1], self._arguments
        if path[0] != "fluid" or path[-2] != "parameters":
            return ()
        if model.is_coupled or model.time or model.exact:
            return ()
        fluids = arguments.fluids_with(path)
        others = [own.names for fluid in fluids.values() for own in fluid.parameters.values()]
        zones = {number: zone for number, zone in enumerate(model.zones) if zone.key in fluids}
        others += [zone.force.names for zone in zones.values() if zone.force]
        is_lent = any(path[-2:] in keys for keys in arguments.ties.lent.values())
        is_tied = ("fluid" in fluids or is_lent) and arguments.tied_to(name)
        if is_tied or name in model.used_names().union(*others):
            return ()
        if any(has_switches(zone.fluid) for zone in zones.values()):
            return ()  # it may place a jump, along which cells are cut
        return tuple(number for number, zone in zones.items() if name in zone.fluid.law.parameters)


def _difference(old: Model, new: Model) -> str:
    """Return how the two models differ in more than their values, or ""."""
    if not _has_same_cells(old.mesh, new.mesh) or not np.array_equal(
        old.zones.of_cell, new.zones.of_cell
    ):
        return (
            "cuts the mesh into other cells, as a border then passes a corner, or leaves a face or "
            "a line of symmetry; move the border a little, or let the .geo file draw it"
        )
    if len(old.sides.sides) != len(new.sides.sides):
        return "gives the sides other faces"
    for before, after in zip(old.sides.sides, new.sides.sides, strict=True):
        if before.kind != after.kind:
            return f"gives {before.key} another kind of condition"
        if not np.array_equal(before.faces, after.faces):
            return f"gives {before.key} other faces"
    return ""


def _has_same_cells(old: Mesh, new: Mesh) -> bool:
    return old is new or all(np.array_equal(getattr(old, n), getattr(new, n)) for n in _TOPOLOGY)
