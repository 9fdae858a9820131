"""A conformation tensor C, transported as its elastic strain P:

    DP/Dt = (dC/dP)^-1 (L C + C L^T + g),    P = C^(1/2) - C^(-1/2)

L is the velocity gradient, and g the law's relaxation. Every symmetric P gives a positive definite
C. Near rest P is log C, as in Fattal and Kupferman's method. In strong shear it grows as the shear
rate does, which polynomials follow far better than they do a logarithm.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from rheoforge.abi import MANDEL_AXES, CellSpec
from rheoforge.arrays import Ints
from rheoforge.runtime.native.library import Library, load_library, template_text
from rheoforge.runtime.native.pool import in_ranges
from rheoforge.runtime.transport.bounds import Bounds
from rheoforge.runtime.transport.data import STRAIN_VARIABLES, Mode, entry_names
from rheoforge.runtime.transport.dual import Dual, evaluated, stacked
from rheoforge.runtime.transport.equations import Carrier, ScalarTerms, Transport, Variables
from rheoforge.runtime.transport.nodes import ScalarNodes

GRADIENT = "the velocity gradient"  # its name among a carrier's variables, which no formula has
UNRESOLVED = "the unresolved rate"  # likewise: what the stabilisation measures in each cell
_DAMPING = 5.0  # times that rate; 3 to 6 served alike in a sharp contraction
_RATES = (*STRAIN_VARIABLES, "gdot", "edot")
_GRAIN = 512


class Conformation(Transport):
    """The equations of one `Mode`. They have only the `share` of its relaxation time."""

    is_tensor = True

    def __init__(self, nodes: ScalarNodes, mode: Mode, bounds: list[Bounds]) -> None:
        super().__init__(nodes, mode.strain, bounds)
        self.mode, self.share, operators = mode, 1.0, nodes.operators
        with nodes.partition.failing_together():
            cells = nodes.partition.cells[operators.point_cells]
            self._relaxation = mode.relaxation(operators.points, cells)
        self.variables = {*self._relaxation.names, GRADIENT, UNRESOLVED}
        self._entries = np.array([3 * i + j for i, j in MANDEL_AXES])[list(mode.entries)]

    def as_variables(self, raw: Variables) -> dict[str, Dual]:
        """Return the entries of C by name."""
        strain = stacked([raw[name] for name in self.names])
        count, n = strain.value.shape
        tensor, slopes = np.empty((count, n)), np.empty((count, count, n))
        arguments = n, count, self._entries, strain.value, tensor, slopes
        in_ranges(_library(), "rf_conformation", n, _GRAIN, *arguments)
        solved = Dual.jointly(tensor, [(strain, slopes)])
        entries = [Dual(np.full(n, float(i == j))) for i, j in MANDEL_AXES]
        for row, entry in enumerate(self.mode.entries):
            entries[entry] = solved[row]
        return dict(zip(entry_names(self.mode.name), entries, strict=True))

    def damping(self, carrier: Carrier) -> Dual:
        """Return the rate (cells,) at which each cell's variation is damped."""
        return carrier.variables[UNRESOLVED] * _DAMPING

    def stays_within(self, scalar: int, terms: ScalarTerms, level: float, sign: int) -> bool:
        """Return False, since the entries of a tensor have no bounds."""
        return False

    def develops(self, scalar: int) -> bool:
        """Return True, since a conformation relaxes."""
        return True

    def source(self, raw: Variables, carrier: Carrier) -> Dual:
        """Return DP/Dt at the law's points."""
        strain, gradient = stacked(list(raw.values())), carrier.variables[GRADIENT]
        relaxation = evaluated(self._relaxation, slowed(carrier.variables, self.share))
        relaxation = relaxation if self.share == 1 else relaxation * (1 / self.share)
        (count, n), others = strain.value.shape, len(gradient.value)
        rate, (by_strain, by_relaxation) = np.empty((count, n)), np.empty((2, count, count, n))
        by_gradient = np.empty((count, others, n))
        arguments = (
            *(n, count, others, self._entries, gradient_entries(self.nodes.space.spec)),
            *(np.ascontiguousarray(own.value) for own in (strain, gradient, relaxation)),
            *(rate, by_strain, by_gradient, by_relaxation),
        )
        in_ranges(_library(), "rf_strain_change", n, _GRAIN, *arguments)
        slopes = [(strain, by_strain), (gradient, by_gradient), (relaxation, by_relaxation)]
        return Dual.jointly(rate, slopes)


def gradient_entries(spec: CellSpec) -> Ints:
    """Return 3 i + j for the entries of L that a flow has. The hoop's comes last."""
    axes = range(spec.dimension)
    return np.array([3 * i + j for i in axes for j in axes] + [8] * spec.axisymmetric)


def slowed(variables: Variables, share: float) -> Variables:
    """Return the variables as a law sees them if its relaxation times are cut to a share."""
    if share == 1:
        return variables
    return {name: dual * share if name in _RATES else dual for name, dual in variables.items()}


@cache
def _library() -> Library:
    files = {
        name: template_text(f"transport/{name}") for name in ("conformation.h", "conformation.c")
    }
    return load_library("conformation", files, files["conformation.h"])
