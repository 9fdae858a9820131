"""This module finds a viscoelastic fluid's state of rest, and its response to slow flow.

An objective law rests with each conformation at c I. Near there, the shear entries s of the modes
follow a shear entry d of the strain rate by

    ds/dt = A s + (2 c + b) d,    elastic stress = g . s + h d

where A and b are slopes of the relaxations, and g and h those of the stress. The viscosity in slow
flow is (h - g . A^-1 (2 c + b)) / 2, and the relaxation times are -1 over the eigenvalues of A.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from rheoforge.abi import MANDEL_AXES
from rheoforge.arrays import Floats
from rheoforge.errors import InputError
from rheoforge.formula.evaluation import COORDINATES, Formula, formula_of
from rheoforge.formula.quantity import FieldValues, Quantity
from rheoforge.formula.syntax import Node
from rheoforge.law.conformations import parts_of, scalar_formula
from rheoforge.law.entries import Matrix, entry_name, spellings
from rheoforge.law.equilibrium import first_equilibrium
from rheoforge.law.law import Law
from rheoforge.law.reading import FLOW_NAMES

Values = Mapping[str, float | Floats]
_SWEEPS = 100
# The steps of the differences, and the shear rates at which they are tried. A law with a yield
# stress does not relax after a small step, and a power law has no relaxation time at rest.
_PROBES = ((1e-5, 0.0), (1e-5, 1.0), (0.1, 0.0), (0.9, 0.0), (10.0, 0.0), (1e3, 0.0))
_TRIAL_RATES = np.array([0, 0, 1e-12, 1e-6, 1e-2, 1, 1, 1e3])
_TRIAL_SIZES = np.array([1, 0.3, 1, 1, 3, 1, 0.3, 1])


class Rest(NamedTuple):
    """A viscoelastic fluid at rest. Each value is an array (n,), with n = 1 if nothing varies."""

    sizes: dict[str, Floats]  # each conformation is its size times the identity
    viscosity: Floats  # that of the elastic part, in slow flow
    relaxation_time: Floats  # the longest
    is_plane: bool  # whether a plane flow leaves every C[2,2] at 1


def checked_rest(law: Law, known: Values) -> Rest:
    """Return a law's state of rest at its `known_values`, and refuse a law that poses no problem.

    Such a law is not symmetric, is not objective, has no stable rest, or has a negative viscosity.
    """
    _require_objective(law, known)
    _require_solvent(law, known)
    sizes = rest_sizes(law, known)
    return Rest(sizes, *slow_flow(law, known, sizes), _is_plane(law, known, sizes))


def check_elastic(law: Law, parameters: Mapping[str, Quantity]) -> None:
    """Refuse what `checked_rest` does. The law has no states. A run checks one that varies."""
    parts_of(law)
    formulas = (law.parsed, *law.conformation.values())
    if any(own and own.names & {*COORDINATES} for own in formulas):
        return
    if all(parameters[name].uniform(parameters) is not None for name in law.parameters):
        checked_rest(law, known_values(law, parameters, {}, None, None))


def known_values(
    law: Law,
    parameters: Mapping[str, Quantity],
    states: Values,
    points: Floats | None,
    field_values: FieldValues | None,
) -> dict[str, float | Floats]:
    """Return all that the law's formulas name but its conformations, with no flow and p = 0."""
    given = {name: Quantity(partial(_same, own), name) for name, own in states.items()}
    parameters = {**parameters, **given}
    formulas = (law.parsed, *law.conformation.values())
    named = {name for own in formulas if own for name in own.names}
    known: dict[str, float | Floats] = dict.fromkeys((*FLOW_NAMES, *spellings(["D"])), 0.0)
    for name in sorted(named & {*law.parameters, *COORDINATES}):
        quantity = Quantity(formula_of(Node("name", name=name)), "the law")
        needed = quantity.needs(parameters)
        parts = [quantity, *(own for key, own in needed.items() if key not in states)]
        varies = any(
            own.names & {*COORDINATES} or not isinstance(own.value, float | Formula)
            for own in parts
        )
        if varies and points is None:
            raise InputError(f"{name} varies in space, so it needs points")
        is_one = points is None or not (varies or any(np.ndim(own) for own in states.values()))
        places = np.zeros((1, 3)) if points is None or is_one else points
        known[name] = quantity.at(places, parameters, field_values)
    return known | dict(states)


def isotropic(sizes: Values) -> dict[str, float | Floats]:
    """Return the entries of conformations that are each a size times the identity."""
    return {
        entry_name(name, i, j): size if i == j else 0.0
        for name, size in sizes.items()
        for i, j in MANDEL_AXES
    }


def rest_sizes(law: Law, known: Values) -> dict[str, Floats]:
    """Return the size (n,) at which each conformation stops relaxing: 1, or else the lowest."""
    relaxations, count = parts_of(law).relaxations, max(map(np.size, known.values()))
    sizes = {name: np.ones(count) for name in relaxations}

    def rate(name: str, size: Floats) -> Floats:
        return _value(relaxations[name][0][0], {**known, **isotropic(sizes | {name: size})}, size)

    for _ in range(_SWEEPS):
        moved = False
        for name, size in sizes.items():
            near = np.abs(rate(name, 0.999 * size))
            if (np.isfinite(near) & (np.abs(rate(name, size)) <= 1e-10 * near)).all():
                continue
            sizes[name], moved = first_equilibrium(partial(rate, name), count), True
            if not ((sizes[name] > 0) & np.isfinite(rate(name, sizes[name]))).all():
                cause = "is zero at no positive definite value that it can settle at"
                if not np.isfinite(rate(name, size)).all():
                    cause = (
                        "is not finite; a relaxation time must be above zero, and no divisor zero"
                    )
                raise InputError(
                    f"conformation.{name}: the law has no state of rest: with no flow, the "
                    f"relaxation {cause}"
                )
        if not moved:
            return sizes
    raise InputError(
        f"conformation.{next(iter(sizes))}: the law has no state of rest: with no flow, the "
        "conformations do not settle"
    )


def shear_entries(law: Law, known: Values) -> Floats:
    """Return the entry [0,1] of the stress and of each relaxation in some trials, (n, any)."""
    parts = parts_of(law)
    values = _with_tensors(known, _trial_tensors(parts.tensors))
    matrices = (parts.stress, *parts.relaxations.values())
    return np.hstack([_matrix_value(((own[0][1],),), values)[..., 0, 0] for own in matrices])


def slow_flow(law: Law, known: Values, sizes: Mapping[str, Floats]) -> tuple[Floats, Floats]:
    """Return the elastic part's viscosity (n,) in slow flow, and the longest relaxation time."""
    parts, size = parts_of(law), np.column_stack(list(sizes.values()))
    matrices, names = [*parts.relaxations.values(), parts.elastic], list(sizes)
    rest = {**known, **isotropic(sizes)}

    def slopes(column: int, change: Values, step: float | Floats, rate: float) -> Floats:
        """Return how the entry [0, column] of each matrix follows a change, (n, matrices)."""
        ends = []
        for sign in (1, -1):
            values = rest | {name: rest[name] + sign * step for name in change}
            values |= {"gdot": rate, "edot": rate / 2}
            ends.append([_value(own[0][column], values, size[:, 0]) for own in matrices])
        with np.errstate(all="ignore"):
            return np.asarray((np.subtract(ends[0], ends[1]) / (2 * step)).T)

    def by_modes(axes: Sequence[tuple[int, int]], step: float, rate: float) -> Floats:
        changes = [{entry_name(name, *own): 1.0 for own in axes} for name in names]
        steps = zip(changes, step * size.T, strict=True)
        return np.stack([slopes(axes[0][1], *own, rate) for own in steps], axis=2)

    for step, rate in _PROBES:
        shear, swelling = by_modes([(0, 1)], step, rate), by_modes(MANDEL_AXES[:3], 1e-5, rate)
        if not (np.isfinite(shear).all() and np.isfinite(swelling[:, :-1]).all()):
            continue
        growth, of_trace = (np.linalg.eigvals(own[:, :-1]).real for own in (shear, swelling))
        growth, of_trace = growth.max(axis=1), of_trace.max(axis=1)
        if (growth > 0).any() or (of_trace > 1e-8 * np.abs(growth)).any():
            break
        if not (growth < 0).all():
            continue
        direct = slopes(1, {"D[0,1]": 1.0}, -1e-5 * growth, rate)
        forcing = (2 * size + direct[:, :-1])[..., None]
        shares = -shear[:, -1] * np.linalg.solve(shear[:, :-1], forcing)[..., 0]
        viscosity = (direct[:, -1] + shares.sum(axis=1)) / 2
        if not np.isfinite(viscosity).all():
            continue
        viscosity[np.abs(viscosity) < 1e-8 * np.abs(shares).sum(axis=1)] = 0
        if viscosity.min() < 0:
            raise InputError(
                f"stress: in slow flow its elastic part has the negative viscosity "
                f"{viscosity.min():.4g}, so it would drive the flow; check its signs"
            )
        return viscosity, -1 / growth
    own_rates = np.maximum(*(np.einsum("nii->ni", own[:, :-1]) for own in (shear, swelling)))
    name = names[int(np.nan_to_num(own_rates, nan=np.inf).max(axis=0).argmax())]
    raise InputError(
        f"conformation.{name}: the law has no stable state of rest: with no flow, {name} does not "
        f"return to it; check the sign of the relaxation, which is like -({name} - eye(3))/lam"
    )


def _require_objective(law: Law, known: Values) -> None:
    """Refuse a formula that is not symmetric, or that does not turn with its tensors."""
    parts = parts_of(law)
    tensors = _trial_tensors(parts.tensors)
    turn = np.linalg.qr(_draws(len(tensors)))[0]
    turn *= np.linalg.det(turn)[:, None, None]
    plain = _with_tensors(known, tensors)
    turned = _with_tensors(known, {name: turn @ own @ turn.mT for name, own in tensors.items()})
    advice = (
        "; build it from the whole tensors, their products and their traces, with no single entry "
        "and no fixed direction"
    )
    formulas = {f"conformation.{name}": own for name, own in parts.relaxations.items()}
    for key, matrix in (formulas | {"stress": parts.stress}).items():
        value = _matrix_value(matrix, plain)
        if _differ(value, value.mT):
            raise InputError(f"{key}: it must be a symmetric matrix; add its transpose and halve")
        with np.errstate(all="ignore"):
            expected = turn @ value @ turn.mT
        if _differ(_matrix_value(matrix, turned), expected):
            raise InputError(
                f"{key}: it is not objective, as it changes when the axes turn{advice}"
            )
    for name, state in law.state.items():
        for formula in state.formulas.values():
            tree = scalar_formula(law, formula).tree
            if tree is not formula.tree:
                others = dict.fromkeys(formula.names, 0.7)
                ends = (_matrix_value(((tree,),), others | own) for own in (plain, turned))
                if _differ(*ends):
                    raise InputError(f"state.{name}: it is not objective{advice}")


def _require_solvent(law: Law, known: Values) -> None:
    """Refuse a solvent that gives work in every trial, which the added viscosity would hide."""
    parts = parts_of(law)
    tensors = _trial_tensors(parts.tensors)
    with np.errstate(all="ignore"):
        stress = _matrix_value(parts.solvent, _with_tensors(known, tensors))
        work = (stress * tensors["D"]).sum(axis=(-1, -2))
    if ((work < 0).any(axis=1) & ~(work > 0).any(axis=1)).any():
        raise InputError("stress: its solvent has a negative viscosity; check its signs")


def _is_plane(law: Law, known: Values, sizes: Mapping[str, Floats]) -> bool:
    """Return whether no relaxation moves C[2,2] from 1 in plane flows, whatever the states."""
    parts = parts_of(law)
    tensors = _trial_tensors(parts.tensors)
    for name, tensor in tensors.items():
        tensor[:, 2], tensor[:, :, 2] = 0, 0
        tensor[:, 2, 2] = name != "D"
    # The test must hold for every value that the run may give a parameter, such as 0 at first.
    spread = np.abs(_draws(0)[:, 0, 0]) + 0.1
    values = _with_tensors(known, tensors) | {"p": spread}
    values |= {
        name: values[name] + spread for name in (*law.state, *law.parameters) if name in values
    }
    for trial in (values, _with_tensors(known, tensors)):
        for matrix in parts.relaxations.values():
            value = np.abs(_matrix_value(matrix, trial))
            value = value[np.isfinite(value).all(axis=(-1, -2))]
            if not len(value) or (value[:, 2, 2] > 1e-13 * value.max(axis=(1, 2))).any():
                return False
    return all((size == 1).all() for size in sizes.values())


def _draws(seed: int) -> Floats:
    """Return unrelated matrices (trials, 3, 3), which are the same in every run."""
    count = 9 * len(_TRIAL_RATES)
    return np.sin(np.arange(1.0 + seed * count, 1 + (seed + 1) * count) ** 2).reshape(-1, 3, 3)


def _trial_tensors(names: Sequence[str]) -> dict[str, Floats]:
    """Return strain rates and conformations (trials, 3, 3), by name. The first name is D."""
    shapes = [(own + own.mT) / 2 for own in map(_draws, range(len(names)))]
    conformations = (_TRIAL_SIZES[:, None, None] * (np.eye(3) + 0.3 * own) for own in shapes[1:])
    return dict(zip(names, (_TRIAL_RATES[:, None, None] * shapes[0], *conformations), strict=True))


def _with_tensors(known: Values, tensors: Mapping[str, Floats]) -> dict[str, float | Floats]:
    """Return the values (n, trials) of every name, given the tensors of each trial."""
    values: dict[str, float | Floats] = {k: np.reshape(v, (-1, 1)) for k, v in known.items()}
    for name, tensor in tensors.items():
        values |= {entry_name(name, i, j): tensor[:, i, j] for i, j in MANDEL_AXES}
    rate = np.sqrt(2 * np.square(tensors["D"]).sum(axis=(1, 2)))
    return values | {"gdot": rate, "edot": rate / 2}


def _matrix_value(matrix: Matrix, values: Values) -> Floats:
    """Return a matrix (n, trials, rows, columns) at the values that `_with_tensors` gave."""
    like = np.empty(np.broadcast_shapes(*map(np.shape, values.values())))
    rows = [[_value(entry, values, like) for entry in row] for row in matrix]
    return np.moveaxis(np.array(rows), (0, 1), (2, 3))


def _differ(first: Floats, second: Floats) -> bool:
    """Return whether two matrices differ in any trial in which both are real."""
    with np.errstate(all="ignore"):
        gaps, sizes = (np.abs(own).max(axis=(-1, -2)) for own in (first - second, first))
        return bool((gaps > 1e-8 * sizes).any())


_formula = lru_cache(maxsize=4096)(partial(Formula, ""))


def _value(tree: Node, values: Values, like: Floats) -> Floats:
    return np.broadcast_to(_formula(tree).evaluate(values), like.shape)


def _same(values: float | Floats, points: Floats) -> Floats:
    return np.broadcast_to(values, len(points))
