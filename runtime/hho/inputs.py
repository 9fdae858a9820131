"""The compiled laws and their inputs, laid out for the flow kernels."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from rheoforge.arrays import Floats, Ints
from rheoforge.runtime.hho.law_kernel import LawKernel
from rheoforge.runtime.hho.space import Space
from rheoforge.runtime.native.library import Struct
from rheoforge.runtime.parallel.partition import Partition

_SPARE = 8  # the law reads whole vectors, past the last point
_RATES = np.logspace(-40, 40, 641)


@dataclass(frozen=True, eq=False)
class ZoneLaw:
    """`inputs` gives those of the kernel but p, at points and the cells of the whole mesh there."""

    key: str  # what messages call it
    kernel: LawKernel
    inputs: Callable[[Floats, Ints], Mapping[str, float | Floats]]
    is_uniform: bool
    is_linear: bool
    face_inputs: Mapping[str, float] = field(default_factory=dict)  # for the face stabilisation


class CellLaws:
    """`of_cell` gives each cell of the whole mesh its place in `materials`."""

    def __init__(
        self, space: Space, materials: Sequence[ZoneLaw], of_cell: Ints, partition: Partition
    ) -> None:
        self.materials, self.of_cell = materials, np.ascontiguousarray(of_cell[partition.cells])
        self._library = space.kernels.flow
        self.is_linear = all(material.is_linear for material in materials)
        self.uses_pressure = any("p" in material.kernel.inputs for material in materials)
        self.is_general = self.uses_pressure or any(m.kernel.tensor_address for m in materials)
        points, cells = np.zeros((0, space.spec.dimension)), np.zeros(0, dtype=np.int64)
        if not all(material.is_uniform for material in materials):
            points, cells = space.law_points()
        self._structs, self.typical = [], []
        self._arrays: list[object] = []  # the structures hold only their addresses
        for number, material in enumerate(materials):
            own = np.flatnonzero(self.of_cell[cells] == number)
            inputs = material.inputs(points[own], partition.cells[cells[own]])
            self.typical.append(
                {name: _typical(value, partition) for name, value in inputs.items()}
            )
            spread = {name: _spread(value, own, len(cells)) for name, value in inputs.items()}
            self._structs.append(self._lay_out(material, spread))
        self._main = int(
            np.argmax(partition.sum(np.bincount(self.of_cell, space.volumes, len(materials))))
        )
        addresses = [self._library.address(struct) for struct in self._structs]
        self.struct = Struct(self._library, "rf_fluid", cell_materials=self.of_cell)
        self.struct.set(materials=np.array(addresses, dtype=np.uintp))

    def viscosity(self, rates: Floats, pressure: float) -> Floats:
        """That of the commonest material, at typical values of its inputs."""
        values = self.typical[self._main] | {"p": pressure}
        return self.materials[self._main].kernel.evaluate(rates, values)[0]

    def rate_at(self, stress: float, pressure: float) -> float:
        """The least rate at which that material bears `stress` more than it does at rest."""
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

    def _lay_out(self, material: ZoneLaw, inputs: dict[str, Floats]) -> Struct:
        names = material.kernel.inputs
        inputs = inputs | {"p": np.zeros(2)}
        on_faces = inputs | {
            name: np.array([value]) for name, value in material.face_inputs.items()
        }
        self._arrays.append((inputs, on_faces))
        struct = Struct(
            self._library,
            "rf_material",
            viscosity=material.kernel.viscosity_address,
            tensor=material.kernel.tensor_address,
            n_inputs=len(names),
            pressure_input=names.index("p") if "p" in names else -1,
        )
        for prefix, arrays in (("", inputs), ("face_", on_faces)):
            addresses = np.array([self._library.address(arrays[name]) for name in names], np.uintp)
            varies = np.array([len(arrays[name]) > 1 for name in names], dtype=np.int64)
            struct.set(**{f"{prefix}inputs": addresses, f"{prefix}varies": varies})
        return struct


def _spread(value: float | Floats, own: Ints, count: int) -> Floats:
    if isinstance(value, float):
        return np.array([value])
    spread = np.full(count + _SPARE, value[0] if len(own) else 1.0)
    spread[own] = value
    return spread


def _typical(value: float | Floats, partition: Partition) -> float:
    """The mean, which is geometric for a positive value."""
    if isinstance(value, float):
        return value
    positive = value[value > 0]
    sums = np.array([len(value), len(positive), value.sum(), np.log(positive).sum()])
    count, positives, total, logarithms = partition.sum(sums)
    return float(np.exp(logarithms / count) if positives == count > 0 else total / max(count, 1))
