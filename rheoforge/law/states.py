"""This module makes an ordinary fluid of one that has states, and finds their values at rest."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from rheoforge.arrays import Floats
from rheoforge.formula.quantity import FieldValues, Value
from rheoforge.law.fluid import Fluid
from rheoforge.law.law import with_states
from rheoforge.law.resting import rest_values

if TYPE_CHECKING:
    from rheoforge.law.rest import Rest


def frozen(fluid: Fluid, values: Mapping[str, Value], added: float | Floats = 0.0) -> Fluid:
    """Return the fluid with each state as a parameter, so that its law has no state.

    `values` has a value for each state, and may set other parameters, such as T. The law keeps its
    compiled kernel, and the fluid keeps the parameters that only its rates name. Of a viscoelastic
    fluid only the solvent is left, with the viscosity `added`.
    """
    law = fluid.law
    if law.conformation:
        from rheoforge.law.conformations import viscous_law

        law, own = viscous_law(law, added)
        values = {**values, **own}
    if law.state:
        law = with_states(law, {})
        law.frozen_states = tuple(fluid.law.state)
    return Fluid(law, {**fluid.parameters, **values}, fluid.fitted_range)


def rest_state(
    fluid: Fluid, points: Floats | None = None, field_values: FieldValues | None = None
) -> dict[str, float | Floats]:
    """Return the value at which each state starts: a float, or an array (n,) if it varies.

    That is its `initial` if it has one. Otherwise it is the stable equilibrium that the state
    reaches from zero at rest, with p = 0; or zero, if it has none. `points` (n, dim) and
    `field_values` are needed only where a parameter varies, as for `Fluid.values`. If the states
    name T or t, the fluid needs a value for it.
    """
    return rest_values(fluid.law, fluid.parameters, points, field_values)


def at_rest(
    fluid: Fluid, points: Floats | None = None, field_values: FieldValues | None = None
) -> Rest:
    """Return a viscoelastic fluid's rest and slow flow, with its states as `rest_state` has them.

    It refuses a law that is not symmetric or objective, or that has no stable state of rest.
    """
    from rheoforge.law.rest import checked_rest, known_values

    law, states = fluid.law, rest_state(fluid, points, field_values)
    return checked_rest(law, known_values(law, fluid.parameters, states, points, field_values))
