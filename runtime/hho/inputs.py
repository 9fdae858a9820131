"""The compiled laws of a mesh's zones, with their inputs laid out for the cell kernels.

Each input of a law is one of three things: a uniform number, an array with a value at each of the
law's quadrature points, or an unknown, which the kernel takes from the present state.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rheoforge.abi import UNKNOWN_INPUTS
from rheoforge.arrays import Floats, Ints, starts, take_rows
from rheoforge.runtime.hho.law_kernel import LawKernel
from rheoforge.runtime.hho.space import Space
from rheoforge.runtime.native.library import Struct
from rheoforge.runtime.parallel.partition import Partition

_SPARE = 8  # the law reads whole vectors, past the last point
_RATES = np.logspace(-40, 40, 641)
(_PRESSURE,) = UNKNOWN_INPUTS  # the cell kernels supply no other


@dataclass(frozen=True, eq=False)
class ZoneLaw:
    """The law of one zone. `inputs(points, cells)` gives all its inputs but the unknowns."""

    key: str  # what messages call it
    kernel: LawKernel
    inputs: Callable[[Floats, Ints], Mapping[str, float | Floats]]
    is_uniform: bool
    is_linear: bool
    face_inputs: Mapping[str, float]  # what the face stabilisation sees in their place


class CellLaws:
    """The kernels' view of all the laws. `of_cell` gives each cell of the whole mesh its zone.

    `typical` holds, for each zone, one representative value of each input.
    """

    def __init__(
        self, space: Space, laws: Sequence[ZoneLaw], of_cell: Ints, partition: Partition
    ) -> None:
        self.laws, self.of_cell = laws, np.ascontiguousarray(of_cell[partition.cells])
        self._space, self._partition = space, partition
        self.is_linear = all(law.is_linear for law in laws)
        self.uses_pressure = any(_PRESSURE in law.kernel.inputs for law in laws)
        self.has_tensor = any(law.kernel.tensor_address for law in laws)
        # A general tangent is unsymmetric, or has a column for the pressure.
        self.is_general = self.uses_pressure or self.has_tensor
        self.typical: list[dict[str, float]] = [{} for _ in laws]
        self._zone_start = starts(np.bincount(self.of_cell, minlength=len(laws)))
        self._zone_cells = np.argsort(self.of_cell, kind="stable")
        self._at_points: dict[str, Floats] = {}  # zones share these, each filling its own points
        self._inputs = [_Inputs(space, law) for law in laws]
        points, cells = np.zeros((0, space.spec.dimension)), np.zeros(0, dtype=np.int64)
        if not all(law.is_uniform for law in laws):
            points, cells = space.law_points()
        for zone, law in enumerate(laws):
            own = slice(0) if law.is_uniform else self.points_of(zone)
            for name, value in law.inputs(points[own], partition.cells[cells[own]]).items():
                self.set_input(zone, name, value)
        volumes = partition.sum(np.bincount(self.of_cell, space.volumes, len(laws)))
        self._largest = int(np.argmax(volumes))
        self.struct = self._fluid([own.struct for own in self._inputs])

    def _fluid(self, materials: Sequence[Struct]) -> Struct:
        """Return the `rf_fluid` of these materials, which the caller must keep alive."""
        library = self._space.kernels.flow
        addresses = np.array([library.address(own) for own in materials], np.uintp)
        return Struct(library, "rf_fluid", cell_materials=self.of_cell, materials=addresses)

    def differentiated(self, zones: Iterable[int], name: str) -> tuple[Struct, Ints]:
        """Return the `fluid` and the `reaches` of `rf_stress_by_input`, for an input of some zones.

        A zone whose law does not name the input is left out.
        """
        materials, reaches = (
            [own.struct for own in self._inputs],
            np.zeros(len(self.laws), np.int64),
        )
        lib = self._space.kernels.flow.lib
        for zone in zones:
            if name in (law := self.laws[zone]).kernel.inputs:
                materials[zone] = self._inputs[zone].differentiated(name)
                reaches[zone] = lib.RF_IN_CELLS if name in law.face_inputs else lib.RF_EVERYWHERE
        fluid = self._fluid(materials)
        fluid.set(floor=self.struct.pointer.floor)
        return fluid, reaches

    def set_input(self, zone: int, name: str, value: float | Floats) -> None:
        """Give an input one number, or a value at each of the zone's points, from now on."""
        self.typical[zone][name] = _typical(value, self._partition)
        if isinstance(value, float):
            self._inputs[zone].point_to(name, np.array([value]))
            return
        if name not in self._at_points:
            size = self._space.point_start[-1] + _SPARE
            self._at_points[name] = np.full(size, self.typical[zone][name])
        self._at_points[name][self.points_of(zone)] = value
        self._inputs[zone].point_to(name, self._at_points[name])

    def points_of(self, zone: int) -> Ints | slice:
        """Return an index that picks a zone's points among the law's."""
        if len(self.laws) == 1:
            return slice(self._space.point_start[-1])
        cells = self._zone_cells[self._zone_start[zone] : self._zone_start[zone + 1]]
        return take_rows(self._space.point_start, cells)[1]

    def inputs_of(self, zone: int) -> dict[str, float | Floats]:
        """Return the present inputs of a zone's law, but the unknowns, at its points."""
        own, is_varying = self.points_of(zone), self._inputs[zone].is_varying
        return {
            name: self._at_points[name][own] if is_varying(name) else value
            for name, value in self.typical[zone].items()
        }

    def viscosity(self, rates: Floats, pressure: float) -> Floats:
        """Return the viscosity of the largest zone's law, at typical values of its inputs."""
        values = self.typical[self._largest] | {_PRESSURE: pressure}
        return self.laws[self._largest].kernel.evaluate(rates, values)[0]

    def rate_at(self, stress: float, pressure: float) -> float:
        """Return the least rate at which that law bears `stress` more than it does at rest."""
        with np.errstate(all="ignore"):
            stresses = self.viscosity(_RATES, pressure) * _RATES
        usable = np.isfinite(stresses) & (stresses > 0)
        if not usable.any():
            return 1.0
        rates, stresses = _RATES[usable], np.maximum.accumulate(stresses[usable])
        # A curve that levels off, as a perfectly plastic one does, is taken to its knee.
        target = min(stress + stresses[0], max(0.9 * stresses[-1], stresses[0]))
        for _ in range(2):
            upper = max(int(np.argmax(stresses >= target)), 1)
            rates = np.geomspace(rates[upper - 1], rates[min(upper, len(rates) - 1)], 128)
            stresses = self.viscosity(rates, pressure) * rates
        return float(rates[np.argmax(stresses >= target)])

    def rate_with_viscosity(self, viscosity: float, pressure: float) -> float:
        """Return the least rate at which some zone is that thin, or about as thin as it gets."""
        curves = self._curves(_RATES, pressure)[:, 0]
        softest = np.where(curves > 0, curves, np.inf).min(axis=0)
        return float(_RATES[np.argmax(softest <= max(viscosity, 2 * softest.min()))])

    def least_index(self, rates: Floats, pressure: float) -> float:
        """Return the least d ln stress / d ln rate of any zone at these rates, but at most 1."""
        return 1 + float(np.fmin.reduce(self._curves(rates, pressure)[:, 1], None, initial=0.0))

    def _curves(self, rates: Floats, pressure: float) -> Floats:
        """Return each zone's viscosity and its logarithmic slope, at typical inputs."""
        inputs = (typical | {_PRESSURE: pressure} for typical in self.typical)
        zones = zip(self.laws, inputs, strict=True)
        return np.array([law.kernel.evaluate(rates, values) for law, values in zones])


class _Inputs:
    """One law's `rf_material`: the address of each input, in the cells and on the faces."""

    def __init__(self, space: Space, law: ZoneLaw) -> None:
        self._library, self._law, names = space.kernels.flow, law, law.kernel.inputs
        self._addresses = np.zeros((2, len(names)), np.uintp)
        self._varies = np.ones((2, len(names)), np.int64)  # as an unknown does
        self._arrays: dict[tuple[int, str], Floats] = {}  # C holds only their addresses
        self._by_input: dict[str, Struct] = {}  # and likewise of these
        self.struct = self._material(law.kernel.viscosity_address, law.kernel.tensor_address)

    def differentiated(self, name: str) -> Struct:
        """Return the same material, with the derivative by `name` in place of that by p."""
        if name not in self._by_input:
            self._by_input[name] = self._material(*self._law.kernel.addresses_by(name))
        return self._by_input[name]

    def _material(self, viscosity: int, tensor: int) -> Struct:
        names = self._law.kernel.inputs
        return Struct(
            self._library,
            "rf_material",
            viscosity=viscosity,
            tensor=tensor,
            n_inputs=len(names),
            pressure_input=names.index(_PRESSURE) if _PRESSURE in names else -1,
            inputs=self._addresses[0],
            varies=self._varies[0],
            face_inputs=self._addresses[1],
            face_varies=self._varies[1],
        )

    def is_varying(self, name: str) -> bool:
        return len(self._arrays[0, name]) > 1

    def point_to(self, name: str, values: Floats) -> None:
        index, fixed = self._law.kernel.inputs.index(name), self._law.face_inputs.get(name)
        for row, array in enumerate((values, values if fixed is None else np.array([fixed]))):
            self._arrays[row, name] = array
            self._addresses[row, index] = self._library.address(array)
            self._varies[row, index] = len(array) > 1


def _typical(value: float | Floats, partition: Partition) -> float:
    """Return the mean over all ranks, which is geometric for a positive value."""
    if isinstance(value, float):
        return value
    positive = value[value > 0]
    sums = np.array([len(value), len(positive), value.sum(), np.log(positive).sum()])
    count, positives, total, logarithms = partition.sum(sums)
    return float(np.exp(logarithms / count) if positives == count > 0 else total / max(count, 1))
