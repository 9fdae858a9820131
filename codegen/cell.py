"""The C source of the cell kernels, specialised on dimension, degree and stabilisation."""

from __future__ import annotations

from rheoforge.abi import CELL_ABI_VERSION, DEVIATORS, CellSpec, basis_size, exponents
from rheoforge.codegen.rendering import render
from rheoforge.generated.tangent import C_MACROS


def cell_source(unit: str, spec: CellSpec) -> str:
    """Return the C of one library: `geometry` or `flow`."""
    return render(
        f"{unit}.c.j2",
        spec=spec,
        version=CELL_ABI_VERSION,
        deviators=DEVIATORS[: spec.deviators],
        basis_size=basis_size,
        recurrence=_recurrence,
        chain_rule=C_MACROS,
    )


def _recurrence(dimension: int, degree: int) -> list[tuple[int, int, int]]:
    """List each monomial's degree, and the axis and the earlier monomial whose product it is."""
    monomials = exponents(dimension, degree)
    steps = [(0, 0, 0)]
    for powers in monomials[1:]:
        axis = next(m for m, power in enumerate(powers) if power)
        parent = tuple(power - (m == axis) for m, power in enumerate(powers))
        steps.append((sum(powers), axis, monomials.index(parent)))
    return steps
