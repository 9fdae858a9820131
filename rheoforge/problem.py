"""A flow problem: a mesh, a fluid and boundary conditions."""

from __future__ import annotations

import copy
import sys
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from rheoforge.arrays import Floats, Ints, detached
from rheoforge.derivatives.link import FunctionLink, has_functions
from rheoforge.discretisation import Idle
from rheoforge.errors import InputError, NotConverged
from rheoforge.formula.quantity import Value
from rheoforge.inputs.ties import Ties
from rheoforge.law import Fluid, Law
from rheoforge.model.cell_values import with_cell_values
from rheoforge.model.checking import checked_model
from rheoforge.model.conditions import SCALAR_KEYS, Condition, VectorLike
from rheoforge.model.exact import Exact
from rheoforge.model.goals import goals_of
from rheoforge.model.model import Model
from rheoforge.model.picking import partly_picked, with_picks_named
from rheoforge.model.requests import checked_requests, read_misfits
from rheoforge.model.settings import Settings, settings_of
from rheoforge.model.zones import Region, as_fluid, fluids_by_key
from rheoforge.results.results import Differentiate, Origin
from rheoforge.runtime.mesh.mesh import Mesh
from rheoforge.runtime.native.threads import using_threads
from rheoforge.solution import Solution, results_of, with_paths

if TYPE_CHECKING:
    from rheoforge.accuracy.rounds import Rounds
    from rheoforge.inputs.arguments import Arguments
    from rheoforge.inputs.input import Inputs
    from rheoforge.model.density import Density
    from rheoforge.model.heat import Heat
    from rheoforge.model.time import Time

_ARGUMENTS = (
    *("mesh", "fluid", "boundaries", "degree", "force", "regions", "exact", "probes"),
    *("integrals", "profiles", "misfits", "paths", "heat", "time", "density", "initial_velocity"),
    *("derivatives", "intervals"),
    *("stabilization", "gamma", "tolerance", "max_iterations", "linear", "mean_pressure"),
    *("accuracy", "goals"),
)


class Problem:
    """A flow to solve: a mesh, a fluid and boundary conditions.

    The arguments are the case file's keys of the same names, and are kept as attributes. They are
    checked at once, before anything is compiled. To change a problem, use `replace`.

    Args:
        mesh: From `read_mesh`, `box` or `Mesh.from_arrays`.
        fluid: A law called with the values of its parameters.
        boundaries: A condition for each named side. `"default"` covers the faces that are left.
        degree: The polynomial degree k. The velocity converges at order k + 2.
        force: The body force per unit volume: a list of components, or a function of points.
        density: A number, or a formula of the position. It adds the inertia `density * Du/Dt`.
        initial_velocity: With `density` and `time`, the velocity at t = 0; by default rest.
        regions: Another fluid, force or density for each named region of the mesh.
        heat: A `Heat`, or its arguments by name. `T` is then the temperature in every formula.
        time: A `Time`, or its arguments by name. `t` is then the time in every formula.
        exact: A manufactured solution, which sets the force and adds errors to the summary.
        probes: Points (n, dim) at which the summary reports the fields.
        integrals: For each name, a formula `of` the flow, and optionally the region, side or inner
            plane `over` which the summary integrates it.
        profiles: For each name, a `side`, the axis `along` it and a number of `bins`, in which the
            summary gives the flow per width.
        misfits: For each name, a formula `of` the flow, with its measured `values` at `points` or
            in a CSV `file`, and optionally their uncertainty `sigma`. The file is read at once.
        derivatives: Lists of paths `of` and of keys `by`. The summary gives the derivative of each
            by each, as `Solution.derivative` does.
        intervals: Whether the summary gives a 95 % interval on each output, if a fluid has an
            `uncertainty`, as a fitted one does. That costs a linear solve for each parameter.
        paths: A `side` and a `count` of particles, whose residence times the summary gives.
        stabilization: `"coupled"`, or `"face"` for the term whose orders are proved.
        gamma: The weight of the stabilisation; by default 10, or 1 for `"face"`.
        tolerance: The relative change at which Newton's method stops.
        max_iterations: The most linear solves allowed.
        linear: The linear solver: `"auto"`, `"direct"`, `"iterative"` or `"petsc"`.
        mean_pressure: The mean of the pressure wherever no side sets its level; by default 0.
        accuracy: A relative error. The degree rises and cells are split until each goal has it.
        goals: Paths in the summary, such as `"boundaries.inlet.pressure"`; by default
            `["dissipation"]`.

    Example:
        >>> import rheoforge as rf
        >>> sides = {"left": rf.Pressure(12), "right": rf.Pressure(0), "default": rf.Velocity(0)}
        >>> problem = rf.Problem(rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=1), sides)
        >>> round(problem.solve().summary()["boundaries"]["right"]["flow_rate"], 9)
        1.0
    """

    def __init__(
        self,
        mesh: Mesh,
        fluid: Fluid | Law,
        boundaries: Mapping[str, Condition],
        degree: int = 2,
        *,
        force: VectorLike | None = None,
        density: Value | None = None,
        initial_velocity: VectorLike | None = None,
        regions: Mapping[str, Region | Fluid | Law] | None = None,
        heat: Heat | Mapping[str, Any] | None = None,
        time: Time | Mapping[str, Any] | None = None,
        exact: Exact | None = None,
        probes: ArrayLike | None = None,
        integrals: Mapping[str, Any] | None = None,
        profiles: Mapping[str, Mapping[str, Any]] | None = None,
        misfits: Mapping[str, Mapping[str, Any]] | None = None,
        paths: Mapping[str, Any] | None = None,
        derivatives: Mapping[str, Sequence[str]] | None = None,
        intervals: bool | None = True,
        stabilization: str = "coupled",
        gamma: float | None = None,
        tolerance: float = 1e-8,
        max_iterations: int = 200,
        linear: str = "auto",
        mean_pressure: float | None = None,
        accuracy: float | None = None,
        goals: Sequence[str] | None = None,
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise InputError("mesh: expected a Mesh, from read_mesh, box or Mesh.from_arrays")
        if exact is not None and not hasattr(exact, "fields"):
            raise InputError("exact: expected Exact(velocity, pressure)")
        self.mesh, self.fluid = mesh, as_fluid(fluid, "fluid")
        self.boundaries = MappingProxyType(_conditions(boundaries))
        self.regions = MappingProxyType(_regions(regions))
        self.heat, self.time = _heat(heat), _time(time)
        self.force, self.exact, self.probes = detached(force), exact, detached(probes)
        self.density, self.initial_velocity = density, detached(initial_velocity)
        self.integrals, self.profiles, self.paths = map(copy.deepcopy, (integrals, profiles, paths))
        self.misfits = read_misfits(misfits, mesh.dimension)
        self.degree, self.stabilization, self.gamma = degree, stabilization, gamma
        self.tolerance, self.max_iterations, self.linear = tolerance, max_iterations, linear
        self.mean_pressure, self.accuracy, self.goals = mean_pressure, accuracy, detached(goals)
        self._idle = Idle()  # problems made by `replace` share it
        self._ties = Ties()
        self._links = weakref.WeakKeyDictionary[FunctionLink, object]()
        if not isinstance(intervals, bool | np.bool_ | None):
            raise InputError("output.intervals: expected true or false")
        self.derivatives, self.intervals = copy.deepcopy(derivatives), bool(intervals)
        self._model = self._checked()
        self._asked_derivatives()

    def replace(self, **changes: Any) -> Problem:
        """Return a copy with some arguments changed. It reuses the operators that still fit.

        Nothing else changes, even if a case file made it depend on those; see `with_inputs`.

        Args:
            **changes: Any of the constructor's arguments.

        Example:
            >>> import rheoforge as rf
            >>> sides = {"top": rf.Velocity([1, 0]), "default": rf.Velocity(0)}
            >>> problem = rf.Problem(rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=1), sides)
            >>> problem.replace(degree=3).degree
            3
        """
        problem = Problem(**{name: getattr(self, name) for name in _ARGUMENTS} | changes)
        problem._idle = self._idle
        return tied(problem, self._ties.after_replacing(changes, self.regions, problem.regions))

    def input(self, key: str) -> float | Floats:
        """Return the value of an input: a float, or an array for a vector or a field.

        It is in SI, but for the mesh's bounds and parameters, which are in the mesh's own units.

        Args:
            key: Its key in a case file, as for `--set`. An index picks one entry of a list.

        Example:
            >>> import rheoforge as rf
            >>> sides = {"top": rf.Velocity(["2 cm/s", 0]), "default": rf.Velocity(0)}
            >>> problem = rf.Problem(rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=3), sides)
            >>> problem.input("fluid.parameters.mu"), problem.input("boundary.top.velocity[0]")
            (3.0, 0.02)
        """
        value = self._arguments().value(key)
        return value if value.ndim else float(value)

    def with_inputs(self, values: Mapping[str, ArrayLike]) -> Problem:
        """Return a copy with other values of some inputs, on the same cells, which may move.

        If the problem was read from a case file, all that follows an input there follows it here:
        the mesh, the probes and the regions. Pickling keeps that, and so does `replace`, but for
        the probes, settings and regions that it is given.

        Args:
            values: The new values by their keys, in the units that `input` gives.

        Example:
            >>> import rheoforge as rf
            >>> sides = {"top": rf.Velocity([1, 0]), "default": rf.Velocity(0)}
            >>> problem = rf.Problem(rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=1), sides)
            >>> longer = problem.with_inputs({"mesh.bounds[0][1]": 4, "fluid.parameters.mu": 2})
            >>> longer.mesh.cell_measures.tolist(), longer.fluid.values()
            ([1.0, 1.0, 1.0, 1.0], {'mu': 2.0})
        """
        return self._of(self._arguments().changed(values))

    def _arguments(self) -> Arguments:
        from rheoforge.inputs.arguments import Arguments  # only such runs need it

        return Arguments({name: getattr(self, name) for name in _ARGUMENTS}, self._ties)

    def _of(self, arguments: Arguments) -> Problem:
        problem = Problem(**arguments.given)
        problem._idle = self._idle
        return tied(problem, arguments.ties)

    def solve(self, *, start: Solution | None = None, threads: int | None = None) -> Solution:
        """Solve the flow. With `time`, return the solution at the end.

        Args:
            start: An earlier solution to begin from, on any mesh of the domain and of any degree.
                In a run in time, it gives the temperature and the states at t = 0, and with a
                density the velocity too.
            threads: How many threads to use; by default one for each core.

        Raises:
            NotConverged: If Newton's method stops short. It holds the last iterate. Also if
                `accuracy` is not met; it then holds the best solution. Also if a run in time
                cannot reach its end; it then holds the last step.

        Example:
            >>> import rheoforge as rf
            >>> sides = {"top": rf.Velocity([1, 0]), "default": rf.Velocity(0)}
            >>> problem = rf.Problem(rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=1), sides)
            >>> problem.solve().converged
            True
        """
        _check_start(start, threads)
        asked = self._asked_derivatives()
        with _showing_progress(), using_threads(threads):
            try:
                return self._completed(self._solve(start, threads), asked)
            except NotConverged as stop:  # it holds a solved flow if only the accuracy fell short
                stop.solution = stop.solution and self._completed(stop.solution, asked)
                raise

    def series(
        self, *, start: Solution | None = None, threads: int | None = None
    ) -> Iterator[Solution]:
        """Run in time, and yield the solution at t = 0 and at each time to write, up to the end.

        Steps are taken only as the solutions are asked for, so leaving the loop stops the run.

        Args:
            start: An earlier solution, which gives the temperature and the states at t = 0, and
                with a density the velocity too.
            threads: How many threads to use; by default one for each core.

        Raises:
            NotConverged: If the run cannot reach its end. It holds the last step.

        Example:
            >>> import rheoforge as rf
            >>> mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=1)
            >>> sides, time = {"default": rf.Velocity(["t*y", 0])}, rf.Time(2, write_every=1)
            >>> for solution in rf.Problem(mesh, fluid, sides, time=time).series():
            ...     print(solution.time, round(solution.summary()["dissipation"], 6))
            0.0 0.0
            1.0 1.0
            2.0 4.0
        """
        _check_start(start, threads)
        if self.time is None:
            raise InputError("a steady problem has no series; give it time=Time(end)")
        from rheoforge.stepping.run import series  # only such runs need it

        return series(self._model, start, threads)

    def _solve(self, start: Solution | None, threads: int | None) -> Solution:
        if self.time:
            return deque(self.series(start=start, threads=threads), maxlen=1)[0]
        if self.accuracy is not None:
            return self._rounds().solve(start, threads)
        with self._idle.lent_to(self._model) as discretisation:
            return discretisation.solve(start, threads)

    def _asked_derivatives(self) -> tuple[list[str], list[str]] | None:
        if self.derivatives is None:
            return None
        from rheoforge.derivatives.request import checked_request  # only such runs need it

        return checked_request(self.derivatives, self._model, inputs_of(self, self._model))

    def _completed(self, solution: Solution, asked: tuple[list[str], list[str]] | None) -> Solution:
        """Return a solution that can be differentiated, with all else that was asked of it."""
        solution = with_paths(solution, self._model.requests.paths)
        if not (origin := results_of(solution).origin):
            return solution
        # A solution must not keep the idle matrices alive, but uses them while the problem lives.
        kept = object.__new__(Problem)
        vars(kept).update(vars(self), _idle=Idle(), _links=None, derivatives=None)
        link: Differentiate = partial(kept._differentiate, origin, weakref.ref(self._idle))
        if has_functions([getattr(self, name) for name in _ARGUMENTS]):
            link = FunctionLink(link, origin.model, self._links)
        solution = Solution(replace(results_of(solution), origin=None, differentiate=link))
        if asked:
            from rheoforge.derivatives.request import with_derivatives

            solution = with_derivatives(solution, inputs_of(self, origin.model), *asked)
        if origin.model.uncertain_fluids():
            from rheoforge.derivatives.intervals import with_intervals

            solution = with_intervals(solution, origin.model, inputs_of(self, origin.model))
        return solution

    def _differentiate(
        self, origin: Origin, idle: weakref.ref[Idle], paths: list[str], keys: list[str]
    ) -> tuple[dict[str, dict[str, Floats]], list[str]]:
        from rheoforge.derivatives.request import differentiate

        with (idle() or Idle()).lent_to(origin.model) as discretisation:
            return differentiate(origin, inputs_of(self, origin.model), discretisation, paths, keys)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _ARGUMENTS and hasattr(self, "_model"):
            raise AttributeError(f"a Problem cannot be changed; use problem.replace({name}=...)")
        super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        plain: dict[str, Any] = {"boundaries": dict(self.boundaries), "regions": dict(self.regions)}
        return _unpickled, ({name: getattr(self, name) for name in _ARGUMENTS} | plain, self._ties)

    def __repr__(self) -> str:
        return f"<Problem of degree {self.degree} on {self.mesh.n_cells} cells: {self.fluid!r}>"

    def _rounds(self) -> Rounds:
        from rheoforge.accuracy.rounds import Rounds  # only such runs need these
        from rheoforge.model.refined import numbered, without_numbers

        mesh, fluid, _ = with_cell_values(self.mesh, self.fluid, self.regions)
        notes = list(partly_picked(mesh, fluid, self.boundaries))
        mesh, first, remodel = self._refinable()
        return Rounds(numbered(mesh), first, lambda own, k: remodel(without_numbers(own), k), notes)

    def _refinable(self) -> tuple[Mesh, Model, Callable[[tuple[Mesh, Ints], int], Model]]:
        """Return the mesh that `accuracy` refines, the first model, and the way to a later one."""
        mesh, fluid, regions = with_cell_values(self.mesh, self.fluid, self.regions)
        mesh, conditions = with_picks_named(mesh, fluid, self.boundaries)
        first = self._model.settings
        # Newton's method must stop well short of the error that is asked for.
        first = replace(first, tolerance=min(first.tolerance, 1e-2 * (first.accuracy or 1.0)))

        def remodel(refined: tuple[Mesh, Ints], degree: int) -> Model:
            settings = replace(first, spec=replace(first.spec, degree=degree))
            model = self._model_on(refined[0], fluid, regions, conditions, settings)
            return replace(model, used_elsewhere=self._model.used_elsewhere, refined=refined)

        return mesh, replace(self._model, settings=first), remodel

    def _checked(self) -> Model:
        """Check all that can be checked without compiling."""
        solver = (getattr(self, name) for name in _ARGUMENTS[-8:])
        settings = settings_of(self.mesh, self.degree, *solver)
        if self.time and self.accuracy is not None:
            raise InputError(
                "solver.accuracy: a run in time keeps its mesh and degree; leave it out, and set "
                "the error in time with time.tolerance"
            )
        model = self._model_on(self.mesh, self.fluid, self.regions, self.boundaries, settings)
        goals_of(model)
        return model

    def _model_on(
        self,
        mesh: Mesh,
        fluid: Fluid,
        regions: Mapping[str, Region],
        conditions: Mapping[str, Condition],
        settings: Settings,
    ) -> Model:
        """Return the model with these in place of the problem's own."""
        arguments = mesh, fluid, regions, self.force, self.exact, conditions, self.probes, settings
        fluids = fluids_by_key(fluid, regions).values()
        if self.heat or self.time or _names_scalars(fluids, conditions, self.exact):
            from rheoforge.model.coupled import coupled_model  # only such runs need it

            model = coupled_model(*arguments, self.heat, self.time)
        else:
            model = checked_model(*arguments)
        parameters = {name for zone in model.zones for name in zone.fluid.parameters}
        tables = self.integrals, self.profiles, self.paths, self.misfits
        heat = bool(self.heat), model.solids
        requests = checked_requests(model.mesh, model.sides.named, parameters, *tables, *heat)
        requests = replace(requests, intervals=self.intervals)
        return replace(model, requests=requests, density=self._density(model))

    def _density(self, model: Model) -> Density | None:
        """Return the checked density, or None for a creeping flow."""
        regions, initial = self.regions, self.initial_velocity
        is_given = self.density is not None or any(
            own.density is not None for own in regions.values()
        )
        if initial is not None and not (is_given and self.time):
            raise InputError(
                "fluid.initial_velocity: only a flow with a density and [time] has one"
            )
        if not is_given:
            return None
        from rheoforge.model.density import Density  # only such runs need it

        moving = *(model.scalars.names if model.scalars else ()), *["t"] * bool(self.time)
        density = Density(model.zones, self.density, regions, initial, moving)
        if not density.is_zero and model.settings.spec.stabilization == "face":
            raise InputError('solver.stabilization: "face" serves no flow with a density')
        return None if density.is_zero else density


def _check_start(start: object, threads: object) -> None:
    if threads is not None and (not isinstance(threads, int | np.integer) or threads < 1):
        raise InputError(f"threads: expected a whole number of at least 1, not {threads!r}")
    if start is not None and not isinstance(start, Solution):
        raise InputError("start: expected a solution, from solve or load")


def _showing_progress() -> AbstractContextManager[object]:
    if "IPython" not in sys.modules:
        return nullcontext()
    from rheoforge.output.notebook import showing_progress

    return showing_progress()


def model_of(problem: Problem) -> Model:
    """Return the problem's arguments as they were checked, with any cells cut."""
    return problem._model


def inputs_of(problem: Problem, solved: Model) -> Inputs:
    """Return a problem's inputs, given the model that was solved: with `accuracy`, the last."""
    from rheoforge.inputs.geometry import refined_alike  # only derivatives need these
    from rheoforge.inputs.solved import SolvedInputs

    def remodel(arguments: Arguments) -> Model:
        changed = problem._of(arguments)
        if problem.accuracy is None:
            return changed._model
        mesh, first, later = changed._refinable()
        if not solved.refined:
            return first
        refined = refined_alike(solved.refined, problem._refinable()[0], mesh)
        return later(refined, solved.settings.spec.degree)

    return SolvedInputs(problem._arguments(), solved, remodel)


def tied(problem: Problem, ties: Ties) -> Problem:
    """Give a new problem the ties of its case file, and return it. What they name is in use."""
    names = frozenset[str]().union(*(own.names for own in ties.formulas.values()))
    problem._ties, problem._model = ties, replace(problem._model, used_elsewhere=names)
    return problem


def _unpickled(arguments: dict[str, Any], ties: Ties) -> Problem:
    return tied(Problem(**arguments), ties)


def without_extras(problem: Problem) -> Problem:
    """Return the problem with no derivatives or intervals, for one of a study's many solves."""
    if problem.derivatives is None and not problem._model.uncertain_fluids():
        return problem
    return problem.replace(derivatives=None, intervals=False)


def share_operators(problem: Problem, earlier: Problem) -> None:
    """Let a problem reuse whatever an earlier one has built that still fits, as `replace` does."""
    problem._idle = earlier._idle


def _heat(given: Heat | Mapping[str, Any] | None) -> Heat | None:
    if given is None:
        return None
    from rheoforge.model.heat import as_heat

    return as_heat(given)


def _time(given: Time | Mapping[str, Any] | None) -> Time | None:
    if given is None:
        return None
    from rheoforge.model.time import as_time

    return as_time(given)


def _names_scalars(
    fluids: Iterable[Fluid], conditions: Mapping[str, Condition], exact: Exact | None
) -> bool:
    """Return whether a law, a condition or an exact solution speaks of a temperature or a state."""
    keys = (getattr(own, key) is not None for own in conditions.values() for key in SCALAR_KEYS)
    return (
        any(fluid.law.state or fluid.law.conformation for fluid in fluids)
        or any(keys)
        or any(own.key == "thermal" for own in conditions.values())
        or bool(exact and (exact.scalars or exact.conformation))
    )


def _conditions(boundaries: object) -> dict[str, Condition]:
    if not isinstance(boundaries, Mapping):
        raise InputError('boundary: expected conditions by name, as in {"default": Velocity(0)}')
    for name, condition in boundaries.items():
        if not isinstance(condition, Condition):
            raise InputError(
                f"boundary.{name}: expected Velocity, Traction, Pressure, FlowRate, "
                "Resistance, Slip or Periodic, or on a solid, Thermal"
            )
    return {str(name): condition for name, condition in boundaries.items()}


def _regions(regions: object) -> dict[str, Region]:
    if regions is not None and not isinstance(regions, Mapping):
        raise InputError("fluid.regions: expected a Region or a fluid for each name")
    return {
        str(name): own
        if isinstance(own, Region)
        else Region(as_fluid(own, f"fluid.regions.{name}"))
        for name, own in (regions or {}).items()
    }
