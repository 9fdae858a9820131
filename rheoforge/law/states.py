"""This module makes an ordinary fluid of one that has states, and finds their values at rest."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import InputError, excerpt, located
from rheoforge.formula.evaluation import COORDINATES, formula_of
from rheoforge.formula.quantity import FieldValues, Quantity, Value, coordinates
from rheoforge.formula.syntax import STRAIN_NAMES, Node
from rheoforge.kernels.formulas import formula_kernel
from rheoforge.law.equilibrium import first_equilibrium
from rheoforge.law.fluid import Fluid
from rheoforge.law.kinetics import moving_parameters
from rheoforge.law.law import with_states
from rheoforge.law.reading import FLOW_NAMES

if TYPE_CHECKING:
    from rheoforge.law.rest import Rest

_SWEEPS = 100
_AT_REST = dict.fromkeys((*sorted(FLOW_NAMES), *STRAIN_NAMES), 0.0)


def frozen(fluid: Fluid, values: Mapping[str, Value], added: float = 0.0) -> Fluid:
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
    states, parameters = fluid.law.state, fluid.parameters
    definitions = moving_parameters(parameters, states)

    def value_of(quantity: Quantity) -> float | Floats:
        if (uniform := quantity.uniform(parameters)) is not None:
            return uniform
        if points is None:
            raise InputError(f"{quantity.key} varies in space, so it needs points")
        return quantity.at(points, parameters, field_values)

    values: dict[str, float | Floats] = {
        name: value_of(Quantity(state.initial, f"state.{name}.initial")) if state.initial else 0.0
        for name, state in states.items()
    }
    free = {name: state.rate for name, state in states.items() if not state.initial}
    known: dict[str, float | Floats] = dict(_AT_REST)
    is_tied = False  # whether a rate names a conformation
    if fluid.law.conformation:
        from rheoforge.law import conformations, rest

        given, free = free, {k: conformations.scalar_formula(fluid.law, v) for k, v in free.items()}
        is_tied = any(free[name] is not given[name] for name in free)
        known |= rest.isotropic(dict.fromkeys(fluid.law.conformation, 1.0))
    named = {name for rate in free.values() for name in rate.names}
    for name in reversed(definitions):
        named |= definitions[name].names if name in named else set()
    for name in sorted(named - {*states, *definitions, *known}):
        if name in COORDINATES and points is not None:
            known[name] = coordinates(points)[name]
        elif name != "D" or name in parameters:
            known[name] = value_of(Quantity(formula_of(Node("name", name=name)), excerpt(name)))

    def equilibrium(name: str) -> float | Floats:
        inputs = known | values
        count = max(map(np.size, inputs.values()))
        with located(f"state.{name}"):
            names = [key for key in inputs if key not in STRAIN_NAMES]
            kernel = formula_kernel([free[name]], definitions, names, STRAIN_NAMES)

        def rate(trial: Floats) -> Floats:
            return kernel.evaluate(len(trial), inputs | {name: trial}, _AT_REST)[0].ravel()

        found = first_equilibrium(rate, count)
        return float(found[0]) if count == 1 else found

    # States that name each other are found in turn, until none moves.
    for _ in range(_SWEEPS if len(free) > 1 or is_tied else 1):
        before = dict(values)
        for name in free:
            values[name] = equilibrium(name)
        if is_tied:
            others = rest.known_values(fluid.law, parameters, values, points, field_values)
            known |= rest.isotropic(rest.rest_sizes(fluid.law, others))
        if all(np.allclose(values[name], before[name], rtol=1e-13, atol=0) for name in free):
            break
    return values


def at_rest(
    fluid: Fluid, points: Floats | None = None, field_values: FieldValues | None = None
) -> Rest:
    """Return a viscoelastic fluid's rest and slow flow, with its states as `rest_state` has them.

    It refuses a law that is not symmetric or objective, or that has no stable state of rest.
    """
    from rheoforge.law.rest import checked_rest, known_values

    law, states = fluid.law, rest_state(fluid, points, field_values)
    return checked_rest(law, known_values(law, fluid.parameters, states, points, field_values))
