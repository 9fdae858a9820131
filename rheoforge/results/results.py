"""The results of a solve, from which every field, file and picture is made."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from rheoforge.abi import MANDEL_AXES
from rheoforge.arrays import Floats, Ints
from rheoforge.law import Fluid
from rheoforge.model.zones import Region
from rheoforge.results.zones import KeptZones
from rheoforge.runtime.flow.fields import Fields, SolvedFlow
from rheoforge.runtime.hho.basis import Polynomials
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.parallel.partition import Partition

if TYPE_CHECKING:
    from rheoforge.model.model import Model
    from rheoforge.model.requests import Solids
    from rheoforge.results.paths import Paths
    from rheoforge.runtime.transport.fields import ScalarField, SolvedElasticity

# From paths and keys to the derivatives of each by each, and the warnings of them.
Differentiate = Callable[[list[str], list[str]], tuple[dict[str, dict[str, Floats]], list[str]]]


class Origin(NamedTuple):
    """A converged, steady solve, from which its equations can be linearised again."""

    model: Model
    flow: SolvedFlow
    settled: Any  # what its solver's `settled` gave
    threads: int


@dataclass(frozen=True, eq=False)
class Results:
    """A flow's polynomial coefficients, its scalars, its fluids, and the record of its solve.

    `fluid` and `regions` are the user's. In `zones`, their laws see the scalars and the time.
    A viscoelastic law keeps its conformations there, and so has no kernel.
    """

    basis: Polynomials
    coefficients: Fields
    fluid: Fluid
    regions: Mapping[str, Region]
    zones: KeptZones  # the cells that each fluid fills
    sides: Mapping[str, Ints]  # the faces of each side that the summary reports
    walls: Ints  # the boundary faces that no fluid crosses, and that bear a shear stress
    periodic: Ints  # (n, 2): the faces that a period identifies
    floor: float  # the law saw the shear rate sqrt(gdot^2 + floor^2)
    history: list[dict[str, Any]]  # one entry for each linear solve
    converged: bool
    summary: dict[str, Any]
    warnings: list[str]
    partition: Partition | None = None  # this rank's cells; None for results read from a file
    error_shares: Floats | None = None  # (n_cells,); None if no error was estimated
    temperature: ScalarField | None = None  # on the `whole_mesh`
    states: Mapping[str, ScalarField] = field(default_factory=dict)
    time: float | None = None  # None for a steady flow
    solids: Solids | None = None
    paths: Paths | None = None  # those that the problem asked for; no file keeps them
    elasticity: SolvedElasticity | None = None
    origin: Origin | None = None  # only until its problem has made the next of it
    differentiate: Differentiate | None = None  # no file keeps this or the next
    cell_derivatives: Mapping[str, Floats] = field(default_factory=dict)  # on the whole mesh

    @property
    def mesh(self) -> Mesh:
        return self.basis.mesh

    @property
    def whole_mesh(self) -> Mesh:
        """The fluid's mesh together with any solids."""
        return self.solids.mesh if self.solids else self.mesh

    @property
    def degree(self) -> int:
        return self.basis.spec.degree

    @property
    def strains(self) -> dict[str, dict[int, tuple[str, ScalarField]]]:
        """The solved entries of each conformation's strain, numbered as in `MANDEL_AXES`.

        Each comes with the name of its scalar.
        """
        modes: dict[str, dict[int, tuple[str, ScalarField]]] = {}
        for key, own in self.elasticity.strains.items() if self.elasticity else ():
            name, _, axes = key.removeprefix("strain ").partition("[")
            modes.setdefault(name, {})[MANDEL_AXES.index((int(axes[0]), int(axes[2])))] = key, own
        return modes
