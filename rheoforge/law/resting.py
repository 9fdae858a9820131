"""This module finds the values at which the states of a law start."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.errors import InputError, excerpt, located
from rheoforge.formula.evaluation import COORDINATES, formula_of
from rheoforge.formula.quantity import FieldValues, Quantity, coordinates
from rheoforge.formula.syntax import STRAIN_NAMES, Node
from rheoforge.kernels.formulas import formula_kernel
from rheoforge.law.equilibrium import first_equilibrium
from rheoforge.law.kinetics import moving_parameters
from rheoforge.law.law import Law
from rheoforge.law.reading import FLOW_NAMES

_SWEEPS = 100
_AT_REST = dict.fromkeys((*sorted(FLOW_NAMES), *STRAIN_NAMES), 0.0)


def rest_values(
    law: Law,
    parameters: Mapping[str, Quantity],
    points: Floats | None = None,
    field_values: FieldValues | None = None,
) -> dict[str, float | Floats]:
    """Return each state's `initial`, or else its equilibrium at rest. See `states.rest_state`."""
    states = law.state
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
    if law.conformation:
        from rheoforge.law import conformations, rest

        given, free = free, {k: conformations.scalar_formula(law, v) for k, v in free.items()}
        is_tied = any(free[name] is not given[name] for name in free)
        known |= rest.isotropic(dict.fromkeys(law.conformation, 1.0))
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
            others = rest.known_values(law, parameters, values, points, field_values)
            known |= rest.isotropic(rest.rest_sizes(law, others))
        if all(np.allclose(values[name], before[name], rtol=1e-13, atol=0) for name in free):
            break
    return values
