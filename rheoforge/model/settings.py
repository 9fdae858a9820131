"""The solver's settings, checked and with their defaults filled in."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

from rheoforge.abi import DEFAULT_GAMMA, MAX_DEGREE, STABILIZATIONS, CellSpec
from rheoforge.errors import InputError, did_you_mean, excerpt, finite_number, located
from rheoforge.formula.units import in_si
from rheoforge.runtime.mesh.mesh import Mesh

LINEAR_SOLVERS = ("auto", "direct", "iterative", "petsc")
FINEST_ACCURACY = 1e-10  # rounding and the floor on the shear rate come soon after


@dataclass(frozen=True)
class Settings:
    """The scheme, and the limits of Newton's method and the linear solver."""

    spec: CellSpec
    gamma: float
    tolerance: float
    max_iterations: int
    linear: str
    mean_pressure: float | None  # wherever no side sets the level
    accuracy: float | None = None  # the relative error at which refinement stops
    goals: tuple[str, ...] = ()  # the paths in the summary whose errors `accuracy` bounds


def settings_of(
    mesh: Mesh,
    degree: Any,
    stabilization: Any,
    gamma: Any,
    tolerance: Any,
    max_iterations: Any,
    linear: Any,
    mean_pressure: Any = None,
    accuracy: Any = None,
    goals: Any = None,
) -> Settings:
    """Check the settings as a user gave them."""
    highest = MAX_DEGREE[mesh.dimension]
    degree = _whole(degree, "degree", highest, f" in {mesh.dimension}D")
    stabilization = _choice(stabilization, "stabilization", STABILIZATIONS)
    with located("solver.mean_pressure"):
        mean_pressure = in_si(mean_pressure, "pressure")
    gamma = DEFAULT_GAMMA[stabilization] if gamma is None else gamma
    return Settings(
        CellSpec(mesh.dimension, degree, mesh.axisymmetric, stabilization),
        _between(gamma, "gamma", 1e-8, 1e8),
        _between(tolerance, "tolerance", 1e-15, 0.5),
        _whole(max_iterations, "max_iterations", 1_000_000),
        _choice(linear, "linear", LINEAR_SOLVERS),
        None if mean_pressure is None else _between(mean_pressure, "mean_pressure", -1e100, 1e100),
        None if accuracy is None else _between(accuracy, "accuracy", FINEST_ACCURACY, 0.5),
        _goals(goals, accuracy),
    )


def _goals(goals: Any, accuracy: Any) -> tuple[str, ...]:
    if accuracy is None:
        if goals is not None:
            raise InputError("solver.goals: they need an accuracy, as in accuracy = 1e-3")
        return ()
    paths = ["dissipation"] if goals is None else [goals] if isinstance(goals, str) else goals
    if not (isinstance(paths, list | tuple) and paths and all(isinstance(p, str) for p in paths)):
        raise InputError(
            'solver.goals: expected paths in the summary, as in ["boundaries.inlet.pressure"], '
            f"not {excerpt(str(goals), 40)}"
        )
    return tuple(dict.fromkeys(path.strip() for path in paths))


def _whole(value: Any, key: str, highest: int, where: str = "") -> int:
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or not 0 < value <= highest:
        raise InputError(
            f"solver.{key}: expected a whole number from 1 to {highest}{where}, "
            f"not {excerpt(str(value), 40)}"
        )
    return int(value)


def _between(value: Any, key: str, low: float, high: float) -> float:
    with located(f"solver.{key}"):
        if not low <= (number := finite_number(value)) <= high:
            raise InputError(f"expected a number from {low:g} to {high:g}, not {number:g}")
    return number


def _choice(value: Any, key: str, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        hint = did_you_mean(str(value), choices)
        raise InputError(f"solver.{key}: there is no {excerpt(str(value), 40)}; {hint}")
    return value
