"""This module reads the conformations of a law. The flow carries each such tensor C, which obeys

dC/dt + u . grad C - L C - C L^T = relaxation,    L[i, j] = d u[i] / d x[j]
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence

from rheoforge.abi import MANDEL_AXES
from rheoforge.errors import InputError, excerpt, located
from rheoforge.formula.evaluation import RESERVED, Formula, is_sympy
from rheoforge.formula.syntax import symbol_name
from rheoforge.law.entries import entry_name, spellings
from rheoforge.law.kinetics import State, require_free_name
from rheoforge.law.reading import Tensors, read_formula

_MOST_MODES = 16


def declared(given: object) -> Tensors:
    """Return the conformations' names, each with the names of any symbols that are its entries."""
    if not isinstance(given, Mapping):
        raise InputError(
            'conformation: expected a relaxation for each name, as in {"C": "-(C - eye(3))/lam"}'
        )
    if len(given) > _MOST_MODES:
        raise InputError(f"conformation: a law may have at most {_MOST_MODES} conformations")
    tensors: dict[str, dict[str, str]] = {}
    with located("conformation"):
        for key in given:
            is_explicit = is_sympy(key) and hasattr(key, "tolist")
            name, symbols = _of_symbols(key) if is_explicit else (symbol_name(key), {})
            require_free_name(name, tensors)
            tensors[name] = symbols
    return tensors


def read_relaxations(given: object, tensors: Tensors) -> dict[str, Formula]:
    """Return each conformation's relaxation, by the names that `declared` found."""
    assert isinstance(given, Mapping)
    relaxations = {}
    for name, content in zip(tensors, given.values(), strict=True):
        with located(f"conformation.{name}"):
            if isinstance(content, Mapping):
                raise InputError('expected one formula, its relaxation, as in "-(C - eye(3))/lam"')
            relaxations[name] = read_formula("stress", content, tensors)
    return relaxations


def parameters_of(
    others: Sequence[str], relaxations: Mapping[str, Formula], states: Mapping[str, State]
) -> tuple[str, ...]:
    """Return a law's parameters, given the names that its stress and its states use."""
    named = (*others, *(name for own in relaxations.values() for name in own.ordered_names))
    tensors = ("D", *relaxations)
    taken = {*RESERVED, *states, *tensors, *spellings(tensors)}
    return tuple(name for name in dict.fromkeys(named) if name not in taken)


def require_fit(form: str, states: Mapping[str, State], tensors: Tensors) -> None:
    """Refuse a form or a state that cannot go with conformations."""
    if form != "stress":
        raise InputError(
            f"conformation.{next(iter(tensors))}: a law with a conformation gives its stress, as "
            f'in "2*eta_s*D + G*(C - eye(3))", and not a {form}'
        )
    for name, state in states.items():
        if name in tensors:
            raise InputError(f"conformation: {excerpt(name)} is also the name of a state")
        if any("tau" in formula.names for formula in state.formulas.values()):
            raise InputError(
                f"state.{name}: an elastic stress has no one size tau; write the invariant that "
                "you mean, with the trace of a conformation or of its products"
            )
        if state.initial and not state.initial.names.isdisjoint(tensors):
            raise InputError(f"state.{name}.initial: it cannot name a conformation")


def _of_symbols(matrix: object) -> tuple[str, dict[str, str]]:
    """Return the name of a symmetric SymPy matrix of symbols, and the entry that each symbol is."""
    rows = [[str(getattr(own, "name", "")) for own in row] for row in matrix.tolist()]  # type: ignore[attr-defined]
    is_square = [len(row) for row in rows] == [3, 3, 3]
    symbols = {rows[i][j]: (i, j) for i, j in MANDEL_AXES if is_square and rows[i][j] == rows[j][i]}
    if len(symbols) != len(MANDEL_AXES) or "" in symbols:
        raise InputError(
            "a Matrix that stands for one must be symmetric, with six symbols in 3 x 3"
        )
    name = os.path.commonprefix(list(symbols)).rstrip("_[{") or "C"
    return name, {symbol_name(own): entry_name(name, *axes) for own, axes in symbols.items()}
