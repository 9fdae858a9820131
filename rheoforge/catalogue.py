"""The laws that have names. Each is declared as a user would declare it."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType

from rheoforge.law import Law

_NONNEGATIVE = (0, None)

_ENTRIES = (
    Law(name="newtonian", viscosity="mu", ranges={"mu": _NONNEGATIVE}),
    Law(
        name="power-law", viscosity="K*gdot^(n - 1)", ranges={"K": _NONNEGATIVE, "n": _NONNEGATIVE}
    ),
    Law(
        name="carreau",
        viscosity="eta_inf + (eta0 - eta_inf)*(1 + (lam*gdot)^2)^((n - 1)/2)",
        defaults={"eta_inf": 0},
    ),
    Law(
        name="carreau-yasuda",
        viscosity="eta_inf + (eta0 - eta_inf)*(1 + (lam*gdot)^a)^((n - 1)/a)",
        defaults={"eta_inf": 0},
    ),
    Law(
        name="p-stokes",
        viscosity="mu/2*(delta^a + (gdot/sqrt(2))^a)^((r - 2)/a)",
        defaults={"delta": 0, "a": 2},
    ),
)

laws: Mapping[str, Law] = MappingProxyType({str(law.name): law for law in _ENTRIES})
