"""This module reads the states of a law. The flow carries each state m, which obeys

dm/dt + u . grad m = rate + div(diffusivity grad m)
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from rheoforge.errors import InputError, did_you_mean, excerpt, located
from rheoforge.formula.evaluation import RESERVED, Formula
from rheoforge.formula.quantity import Quantity
from rheoforge.formula.syntax import STRAIN_NAMES, has_matrices, symbol_name
from rheoforge.law.reading import FLOW_NAMES, RUN_NAMES, UNKNOWN, Tensors, read_formula

STATE_KEYS = ("rate", "diffusivity", "initial")
_MOST_STATES = 16
# Other formulas of a run give these names a meaning.
_TAKEN = RESERVED | {*RUN_NAMES, "D", "viscosity", "velocity_x", "velocity_y", "velocity_z"}


@dataclass(frozen=True)
class State:
    """One state of a law: how fast it changes along a path, how it diffuses, and how it starts."""

    rate: Formula
    diffusivity: Formula
    initial: Formula | None  # if None, it is the equilibrium at rest

    @property
    def formulas(self) -> dict[str, Formula]:
        """Its formulas, by their keys."""
        return {key: found for key in STATE_KEYS if (found := getattr(self, key))}

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters and states that it names, in the order of their first use."""
        named = (
            name
            for formula in self.formulas.values()
            for name in formula.ordered_names
            if name != "D" or not has_matrices(formula.tree)
        )
        return tuple(
            name for name in dict.fromkeys(named) if name not in {*RESERVED, *STRAIN_NAMES}
        )

    @property
    def is_tensor(self) -> bool:
        """Whether it depends on all of `D`, and not on the shear rate alone."""
        return any(has_matrices(formula.tree) for formula in self.formulas.values())

    def stored(self) -> dict[str, str]:
        """Return the text of its formulas, by their keys."""
        return {key: formula.text for key, formula in self.formulas.items()}


def read_states(given: object, tensors: Tensors) -> dict[str, State]:
    """Return a law's states by name, given a rate or a table of `STATE_KEYS` for each."""
    if not isinstance(given, Mapping):
        raise InputError('state: expected a rate for each name, as in {"m": "1 - m - gdot*m"}')
    if len(given) > _MOST_STATES:
        raise InputError(f"state: a law may have at most {_MOST_STATES} states")
    states: dict[str, State] = {}
    for key, entry in given.items():
        name = symbol_name(key)
        with located("state"):
            require_free_name(name, states)
        states[name] = _read_state(f"state.{name}", entry, tensors)
    for name, state in states.items():
        if (initial := state.initial) is None:
            continue
        named = min(initial.names & {*FLOW_NAMES, *states}, default="")
        if named or has_matrices(initial.tree):
            raise InputError(
                f"state.{name}.initial: only x, y, z and parameters may be named, "
                f"not {named or 'a matrix'}"
            )
    return states


def require_free_name(name: str, earlier: Mapping[str, object]) -> None:
    """Refuse a name that a state or a conformation cannot have."""
    if not name.replace("\\", "").replace("{", "").replace("}", "").isidentifier():
        raise InputError(f"{excerpt(name)} cannot be a name; use letters, digits and _")
    if name in _TAKEN or name in earlier:
        cause = "is given twice" if name in earlier else "is a reserved name; choose another"
        raise InputError(f"{excerpt(name)} {cause}")


def moving_parameters(
    parameters: Mapping[str, Quantity], states: Mapping[str, object]
) -> dict[str, Formula]:
    """Return the parameters that name a state, even through another, each after those it names."""
    known = dict.fromkeys((*states, *RUN_NAMES), UNKNOWN) | dict(parameters)
    moving: dict[str, Formula] = {}
    for name, quantity in parameters.items():
        for key, part in (quantity.needs(known) | {name: quantity}).items():
            if isinstance(part.value, Formula) and not part.names.isdisjoint({*states, *moving}):
                moving[key] = part.value
    return moving


def _read_state(key: str, entry: object, tensors: Tensors) -> State:
    if isinstance(entry, State):
        return entry
    table = entry if isinstance(entry, Mapping) else {"rate": entry}
    for word in table:
        if word not in STATE_KEYS:
            hint = did_you_mean(str(word), STATE_KEYS)
            raise InputError(f"{key}: unknown key {excerpt(str(word))}; {hint}")
    if table.get("rate") is None:
        raise InputError(f"{key}: give its rate of change, which may be 0")

    def read(word: str, content: object) -> Formula:
        with located(f"{key}.{word}" if table is entry else key):
            return read_formula("state", content, tensors)

    diffusivity, initial = table.get("diffusivity"), table.get("initial")
    state = State(
        read("rate", table["rate"]),
        read("diffusivity", 0 if diffusivity is None else diffusivity),
        None if initial is None else read("initial", initial),
    )
    spreads = state.diffusivity
    if not spreads.names and not has_matrices(spreads.tree) and spreads.evaluate({}) < 0:
        raise InputError(f"{key}.diffusivity: it cannot be negative")
    return state
