"""A solved flow, which can be sampled anywhere, summarised, drawn and saved."""

from __future__ import annotations

import copy
import logging
import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import replace
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rheoforge.arrays import Floats, Ints
from rheoforge.errors import InputError
from rheoforge.formula.evaluation import FormulaLike
from rheoforge.model.points import as_points
from rheoforge.model.requests import Seeding, integral_of
from rheoforge.output import store
from rheoforge.output.vtu import write_vtu
from rheoforge.results.fields import (
    CONFORMATION,
    STATE,
    cell_means,
    find_points,
    in_cells,
    located_points,
)
from rheoforge.results.results import Results
from rheoforge.results.sampling import Sample
from rheoforge.runtime.flow import totals
from rheoforge.runtime.flow.fields import Fields
from rheoforge.runtime.hho.basis import Polynomials

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from rheoforge.results.paths import Paths

log = logging.getLogger("rheoforge")

# Called as soon as there is a flow to lose. The command line then makes signals wait.
on_solved: ContextVar[Callable[[], None]] = ContextVar("on_solved", default=lambda: None)


class Solution:
    """A solved flow, as `Problem.solve` and `load` return it.

    The method of each field takes points of shape (..., dim), and returns an array of shape (...)
    followed by the field's own axes. A point on a face or a vertex gets the mean over the cells
    that meet there. A point outside the mesh raises `InputError`, unless it is on the true
    surface that a curved wall only just misses. A solid has a temperature, and a velocity of
    zero. To the other fields, a point in a solid is outside.

    A solution never changes. In place of a parameter that was a Python function, it keeps that
    function's values, as a polynomial in each cell.

    Attributes:
        mesh: The mesh on which the flow was solved, without any solids.
        degree: The polynomial degree k of the method.
        fluid: The fluid outside the regions.
        regions: What differs in each named region.
        converged: Whether the tolerance was met. If not, this is the last iterate.
        time: In a run in time, the time of this solution; otherwise None.

    Example:
        >>> import rheoforge as rf
        >>> mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=3)
        >>> shear = rf.Problem(mesh, fluid, {"default": rf.Velocity(["2*y", 0])}).solve()
        >>> shear
        <Solution of degree 2 on 4 cells>
    """

    def __init__(self, results: Results) -> None:
        self._results = results
        self.mesh, self.degree = results.mesh, results.degree
        self.fluid, self.converged = results.fluid, results.converged
        self.time: float | None = results.summary.get("time")
        self.regions = {name: replace(own) for name, own in results.regions.items()}

    @property
    def history(self) -> list[dict[str, Any]]:
        """One entry for each linear solve, with the relative `update` of the velocity.

        Example:
            >>> import rheoforge as rf
            >>> mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=3)
            >>> shear = rf.Problem(mesh, fluid, {"default": rf.Velocity(["2*y", 0])}).solve()
            >>> "update" in shear.history[-1]
            True
        """
        return copy.deepcopy(self._results.history)

    @property
    def warnings(self) -> list[str]:
        """The warnings of the solve, as text.

        Example:
            >>> import rheoforge as rf
            >>> mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=3)
            >>> shear = rf.Problem(mesh, fluid, {"default": rf.Velocity(["2*y", 0])}).solve()
            >>> shear.warnings
            []
        """
        return list(self._results.warnings)

    def velocity(self, points: ArrayLike, *, outside: str = "raise") -> Floats:
        """Return the velocity (..., dim), which has degree k + 1 in each cell.

        Args:
            points: Coordinates, of shape (..., dim).
            outside: `"nan"` gives NaN at a point outside the mesh, in place of an error.

        Example:
            >>> import rheoforge as rf
            >>> mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=3)
            >>> shear = rf.Problem(mesh, fluid, {"default": rf.Velocity(["2*y", 0])}).solve()
            >>> shear.velocity([[0.5, 0.25], [0.5, 0.75]])[:, 0].round(6).tolist()
            [0.5, 1.5]
        """
        return self._field("velocity", points, outside)

    def pressure(self, points: ArrayLike, *, outside: str = "raise") -> Floats:
        """Return the pressure (...), which has degree k in each cell.

        Args:
            points: Coordinates, of shape (..., dim).
            outside: `"nan"` gives NaN at a point outside the mesh, in place of an error.

        Example:
            >>> import rheoforge as rf
            >>> sides = {"top": rf.Pressure(0), "default": rf.Velocity(0)}
            >>> water = rf.laws["newtonian"](mu=1)
            >>> tank = rf.Problem(rf.box("quad", [2, 2]), water, sides, force=[0, -10]).solve()
            >>> tank.pressure([[0.5, 0.25]]).round(6).tolist()
            [7.5]
        """
        return self._field("pressure", points, outside)

    def stress(self, points: ArrayLike, *, outside: str = "raise") -> Floats:
        """Return the extra stress (..., 3, 3), which leaves out the pressure.

        It is 3 by 3 in every dimension. About an axis, the third direction is that of the hoop.

        Args:
            points: Coordinates, of shape (..., dim).
            outside: `"nan"` gives NaN at a point outside the mesh, in place of an error.

        Example:
            >>> import rheoforge as rf
            >>> mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=3)
            >>> shear = rf.Problem(mesh, fluid, {"default": rf.Velocity(["2*y", 0])}).solve()
            >>> round(float(shear.stress([0.5, 0.25])[0, 1]), 6)
            6.0
        """
        return self._field("stress", points, outside)

    def shear_rate(self, points: ArrayLike, *, outside: str = "raise") -> Floats:
        """Return the shear rate (...), which is `sqrt(2 D:D)` for the strain rate `D`.

        Args:
            points: Coordinates, of shape (..., dim).
            outside: `"nan"` gives NaN at a point outside the mesh, in place of an error.

        Example:
            >>> import rheoforge as rf
            >>> mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=3)
            >>> shear = rf.Problem(mesh, fluid, {"default": rf.Velocity(["2*y", 0])}).solve()
            >>> shear.shear_rate([[0.5, 0.25]]).round(6).tolist()
            [2.0]
        """
        return self._field("shear_rate", points, outside)

    def viscosity(self, points: ArrayLike, *, outside: str = "raise") -> Floats:
        """Return the viscosity (...) that the law gives at the local shear rate.

        That of a viscoelastic fluid is `stress : D / gdot^2`, or at rest its limit in slow flow.

        Args:
            points: Coordinates, of shape (..., dim).
            outside: `"nan"` gives NaN at a point outside the mesh, in place of an error.

        Example:
            >>> import rheoforge as rf
            >>> mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=3)
            >>> shear = rf.Problem(mesh, fluid, {"default": rf.Velocity(["2*y", 0])}).solve()
            >>> shear.viscosity([[0.5, 0.25]]).round(6).tolist()
            [3.0]
        """
        return self._field("viscosity", points, outside)

    def velocity_gradient(self, points: ArrayLike, *, outside: str = "raise") -> Floats:
        """Return the gradient (..., 3, 3), whose entry (i, j) is d u_i / d x_j.

        About an axis, the last entry is the hoop strain rate u_y / y.

        Args:
            points: Coordinates, of shape (..., dim).
            outside: `"nan"` gives NaN at a point outside the mesh, in place of an error.

        Example:
            >>> import rheoforge as rf
            >>> mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=3)
            >>> shear = rf.Problem(mesh, fluid, {"default": rf.Velocity(["2*y", 0])}).solve()
            >>> round(float(shear.velocity_gradient([0.5, 0.25])[0, 1]), 6)
            2.0
        """
        return self._field("velocity_gradient", points, outside)

    def strain_rate(self, points: ArrayLike, *, outside: str = "raise") -> Floats:
        """Return the strain rate D (..., 3, 3), the symmetric part of the gradient.

        Args:
            points: Coordinates, of shape (..., dim).
            outside: `"nan"` gives NaN at a point outside the mesh, in place of an error.

        Example:
            >>> import rheoforge as rf
            >>> mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=3)
            >>> shear = rf.Problem(mesh, fluid, {"default": rf.Velocity(["2*y", 0])}).solve()
            >>> round(float(shear.strain_rate([0.5, 0.25])[0, 1]), 6)
            1.0
        """
        return self._field("strain_rate", points, outside)

    def vorticity(self, points: ArrayLike, *, outside: str = "raise") -> Floats:
        """Return the curl of the velocity (..., 3), or in 2D the number d u_y / dx - d u_x / dy.

        Args:
            points: Coordinates, of shape (..., dim).
            outside: `"nan"` gives NaN at a point outside the mesh, in place of an error.

        Example:
            >>> import rheoforge as rf
            >>> mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=3)
            >>> shear = rf.Problem(mesh, fluid, {"default": rf.Velocity(["2*y", 0])}).solve()
            >>> shear.vorticity([[0.5, 0.25]]).round(6).tolist()
            [-2.0]
        """
        return self._field("vorticity", points, outside)

    def stream_function(self, points: ArrayLike, *, outside: str = "raise") -> Floats:
        """Return the stream function psi (...) of a plane or an axisymmetric flow.

        In the plane `u = d psi / dy`, and about an axis `y u = d psi / dy`. It is zero at the
        mesh's lowest vertex.

        Args:
            points: Coordinates, of shape (..., 2).
            outside: `"nan"` gives NaN at a point outside the mesh, in place of an error.

        Raises:
            InputError: The flow is 3D, or fluid enters or leaves through a hole in the mesh.

        Example:
            >>> import rheoforge as rf
            >>> mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=3)
            >>> shear = rf.Problem(mesh, fluid, {"default": rf.Velocity(["2*y", 0])}).solve()
            >>> shear.stream_function([[0.5, 0.5]]).round(6).tolist()
            [0.25]
        """
        return self._field("stream_function", points, outside)[()]

    def temperature(self, points: ArrayLike, *, outside: str = "raise") -> Floats:
        """Return the temperature (...), in the fluid or in a solid.

        It has degree k + 1 in each cell, but is clipped to the values that heat flow can reach.

        Args:
            points: Coordinates, of shape (..., dim).
            outside: `"nan"` gives NaN at a point outside the mesh, in place of an error.

        Raises:
            InputError: The problem had no `heat`.

        Example:
            >>> import rheoforge as rf
            >>> mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=3)
            >>> sides = {"default": rf.Velocity(0, temperature="300 + 20*y")}
            >>> heat = rf.Heat(conductivity=1, capacity=1)
            >>> layer = rf.Problem(mesh, fluid, sides, heat=heat).solve()
            >>> layer.temperature([[0.5, 0.25]]).round(6).tolist()
            [305.0]
        """
        return self._field("temperature", points, outside)

    def state(self, name: str, points: ArrayLike, *, outside: str = "raise") -> Floats:
        """Return one of the law's inner states (...), clipped to the values that it can reach.

        Args:
            name: The state's name in the law.
            points: Coordinates, of shape (..., dim).
            outside: `"nan"` gives NaN at a point outside the mesh, in place of an error.

        Example:
            >>> import rheoforge as rf
            >>> paste = rf.Law(viscosity="1 + 9*m", state={"m": "(1 - m) - gdot*m"})()
            >>> sides = {"default": rf.Velocity(["3*y", 0])}
            >>> shear = rf.Problem(rf.box("quad", [2, 2]), paste, sides).solve()
            >>> shear.state("m", [[0.5, 0.25]]).round(6).tolist()
            [0.25]
        """
        if not isinstance(name, str):
            raise InputError('expected the name of a state first, as in state("m", points)')
        return self._field(STATE + name, points, outside)

    def conformation(self, name: str, points: ArrayLike, *, outside: str = "raise") -> Floats:
        """Return one of the law's conformation tensors (..., 3, 3), which is positive definite.

        Args:
            name: The conformation's name in the law.
            points: Coordinates, of shape (..., dim).
            outside: `"nan"` gives NaN at a point outside the mesh, in place of an error.

        Example:
            >>> import rheoforge as rf
            >>> fluid = rf.laws["oldroyd-b"](eta_s=1, eta_p=2, lam=0.5)
            >>> sides = {"default": rf.Velocity(["2*y", 0])}
            >>> shear = rf.Problem(rf.box("quad", [2, 2]), fluid, sides).solve()
            >>> shear.conformation("C", [0.5, 0.25])[0].round(4).tolist()
            [3.0, 1.0, 0.0]
        """
        if not isinstance(name, str):
            raise InputError('expected a name first, as in conformation("C", points)')
        return self._field(CONFORMATION + name, points, outside)

    def normal_stress_difference(self, points: ArrayLike, *, outside: str = "raise") -> Floats:
        """Return the first normal-stress difference (...) of a viscoelastic fluid.

        It is the normal stress along the streamline, less that across it in the plane of shear.

        Args:
            points: Coordinates, of shape (..., dim).
            outside: `"nan"` gives NaN at a point outside the mesh, in place of an error.

        Raises:
            InputError: No law has a conformation.

        Example:
            >>> import rheoforge as rf
            >>> fluid = rf.laws["oldroyd-b"](eta_s=1, eta_p=2, lam=0.5)
            >>> sides = {"default": rf.Velocity(["2*y", 0])}
            >>> shear = rf.Problem(rf.box("quad", [2, 2]), fluid, sides).solve()
            >>> shear.normal_stress_difference([[0.5, 0.25]]).round(4).tolist()
            [8.0]
        """
        return self._field("normal_stress_difference", points, outside)

    def wall_stress(self) -> tuple[Ints, Floats]:
        """Return the boundary faces (n,), and the fluid's mean shear traction (n, dim) on each.

        Example:
            >>> import rheoforge as rf
            >>> mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=3)
            >>> shear = rf.Problem(mesh, fluid, {"default": rf.Velocity(["2*y", 0])}).solve()
            >>> faces, traction = shear.wall_stress()
            >>> round(float(abs(traction).max()), 6)
            6.0
        """
        return totals.wall_shear(self._results.basis, self._results.coefficients)

    def face_flow_rates(self) -> Floats:
        """Return the flow rate (n_faces,) through each face, along its normal.

        The rates through the faces of any one cell cancel.

        Example:
            >>> import rheoforge as rf
            >>> mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=3)
            >>> shear = rf.Problem(mesh, fluid, {"default": rf.Velocity(["2*y", 0])}).solve()
            >>> round(float(shear.face_flow_rates()[mesh.boundaries["right"]].sum()), 6)
            1.0
        """
        return totals.face_flow_rates(self._results.basis, self._results.coefficients)

    def integrate(self, of: FormulaLike, over: str | None = None) -> float:
        """Return the integral of a formula of the flow.

        Args:
            of: A formula of the position, the fluid's parameters and the fields, such as `gdot`,
                `viscosity`, `pressure`, `velocity_x` or `stress_xy`; of `T`, the states and `t`, if
                the problem has them; on faces also of `normal_velocity` and `normal_x`.
            over: The name of a region, a side or an inner plane; by default the whole fluid.

        Example:
            >>> import rheoforge as rf
            >>> mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=3)
            >>> shear = rf.Problem(mesh, fluid, {"default": rf.Velocity(["2*y", 0])}).solve()
            >>> round(shear.integrate("viscosity * gdot^2"), 6)
            12.0
        """
        from rheoforge.results.integrals import integrate

        results = self._results
        parameters = {name for zone in results.zones for name in zone.fluid.parameters}
        heat = bool(results.temperature), results.solids
        return integrate(
            results, integral_of(self.mesh, results.sides, parameters, of, over, *heat)
        )

    def paths(
        self, start: str | ArrayLike, count: int = 1000, *, max_time: float | None = None
    ) -> Paths:
        """Follow particles through the flow, and return their paths, times and strains.

        Args:
            start: The name of a side by which fluid enters, or points (n, dim).
            count: How many particles start on that side. Each carries an equal share of its flow.
            max_time: When to stop a particle that has not left; by default long after most have.

        Example:
            >>> import rheoforge as rf
            >>> sides = {"left": rf.FlowRate(2), "right": rf.Pressure(0), "default": rf.Slip(0)}
            >>> plug = rf.Problem(rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=1), sides).solve()
            >>> round(plug.paths("left", 10).summary()["median"], 6)
            0.5
        """
        from rheoforge.results.tracing import trace

        paths = trace(self._results, start, count, max_time=max_time)
        for warning in paths.warnings:
            log.warning(warning)
        return paths

    def summary(self) -> dict[str, Any]:
        """Return the totals, sides, probes and times, under the keys of `summary.json`.

        Example:
            >>> import rheoforge as rf
            >>> mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=3)
            >>> shear = rf.Problem(mesh, fluid, {"default": rf.Velocity(["2*y", 0])}).solve()
            >>> round(shear.summary()["dissipation"], 6)
            12.0
        """
        return copy.deepcopy(self._results.summary)

    def value(self, path: str) -> float | Floats:
        """Return the number that a path names in the summary, or an array if it names a list.

        Args:
            path: The keys that lead to it, such as `"boundaries.top.force[0]"`.

        Example:
            >>> import rheoforge as rf
            >>> mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=3)
            >>> shear = rf.Problem(mesh, fluid, {"default": rf.Velocity(["2*y", 0])}).solve()
            >>> round(shear.value("boundaries.top.force[0]"), 6)
            -6.0
        """
        from rheoforge.results.paths_of_summary import value_at  # few runs need it

        return value_at(self._results.summary, path)

    @overload
    def derivative(self, of: str, by: str) -> float | Floats: ...  # type: ignore[overload-overlap]
    @overload
    def derivative(
        self, of: Sequence[str], by: Sequence[str]
    ) -> dict[str, dict[str, float | Floats]]: ...
    def derivative(self, of: Sequence[str], by: Sequence[str]) -> Any:
        """Return the derivative of an output of a steady flow by an input.

        It is a float, or an array with the axes of a list of outputs, and then those of a vector
        or a field. Each call costs a Newton step or two, so ask for all that you need at once.
        A solution that was loaded or unpickled has only the derivatives in its summary.

        Args:
            of: A path in the summary, such as `"boundaries.outlet.flow_rate"`.
            by: A key as for `--set`, such as `"fluid.parameters.n"`. If either argument is a list,
                the result is a table: `derivative([a, b], [c, d])[a][d]`.

        Example:
            >>> import rheoforge as rf
            >>> mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=3)
            >>> shear = rf.Problem(mesh, fluid, {"default": rf.Velocity(["2*y", 0])}).solve()
            >>> round(shear.derivative("dissipation", "fluid.parameters.mu"), 6)
            4.0
        """
        from rheoforge.results.derivatives import derivatives_of  # few runs need it

        return derivatives_of(self._results, of, by)

    def write(self, path: str | os.PathLike[str], *, continuous: bool = False) -> None:
        """Write every field to a VTU file, which ParaView opens.

        Args:
            path: The file, whose name ends in `.vtu`. Missing folders are made.
            continuous: Whether to join the cells, as ParaView's streamlines need.

        Example:
            >>> import rheoforge as rf
            >>> mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=3)
            >>> shear = rf.Problem(mesh, fluid, {"default": rf.Velocity(["2*y", 0])}).solve()
            >>> shear.write("shear.vtu")
        """
        write_vtu(self._results, path, continuous)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save the whole solution, with its mesh and fluids, so that `load` can read it.

        Args:
            path: The file, by convention with a name that ends in `.npz`.

        Example:
            >>> import rheoforge as rf
            >>> mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=3)
            >>> shear = rf.Problem(mesh, fluid, {"default": rf.Velocity(["2*y", 0])}).solve()
            >>> shear.save("shear.npz")
        """
        store.save_results(self._results, path)

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        field: str = "speed",
        *,
        streamlines: bool = True,
        x: float | None = None,
        y: float | None = None,
        z: float | None = None,
        ax: Axes | None = None,
        view: str | None = None,
        **options: Any,
    ) -> Figure:
        """Draw a field, and return the Matplotlib figure.

        A 3D flow is drawn on the slices that `x`, `y` and `z` give, or else on three through it.

        Args:
            path: A PNG, PDF, SVG or JPG file to write. With none, `pyplot.show()` shows the figure.
                A name with no suffix is taken for the field, as in `plot("pressure")`.
            field: `"speed"`, a scalar field such as `"temperature"` or `"state.m"`, or a component
                such as `"stress_xy"`.
            streamlines: Whether to draw streamlines over the field.
            x: The position of a slice normal to the x axis.
            y: The position of a slice normal to the y axis.
            z: The position of a slice normal to the z axis.
            ax: Matplotlib axes to draw in, in place of a new figure.
            view: In 3D, `"slices"`, or `"surface"` for the part as it is seen from outside.
            **options: Matplotlib's own, such as `cmap`, `vmin`, `vmax`, `title` and `figsize`.

        Example:
            >>> import rheoforge as rf
            >>> mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=3)
            >>> shear = rf.Problem(mesh, fluid, {"default": rf.Velocity(["2*y", 0])}).solve()
            >>> shear.plot("shear.png", "velocity_x").axes[0].get_title()
            'velocity x'
        """
        from rheoforge.output.plot import plot  # Matplotlib is slow to import

        if path is not None and not os.path.splitext(path)[1] and field == "speed":
            field, path = os.fspath(path), None
        slices = {"x": x, "y": y, "z": z}
        return plot(
            self._results, path, field, streamlines, slices, ax=ax, view=view, options=options
        )

    def sample(
        self, cells: ArrayLike, points: ArrayLike, names: Iterable[str]
    ) -> dict[str, Floats]:
        """Return several fields, by name, at points whose cells are known.

        No search is made and no mean is taken, so this can show the jump between two cells.

        Args:
            cells: The number of the cell to use for each point, of shape (n,).
            points: Coordinates, of shape (n, dim).
            names: The fields, such as `"velocity"`, `"stress"` and `"state.m"`.

        Example:
            >>> import rheoforge as rf
            >>> mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=3)
            >>> shear = rf.Problem(mesh, fluid, {"default": rf.Velocity(["2*y", 0])}).solve()
            >>> shear.sample([0], mesh.cell_centres[:1], ["viscosity"])
            {'viscosity': array([3.])}
        """
        cells, points = np.asarray(cells, dtype=np.int64), np.asarray(points, dtype=float)
        if points.shape != (len(cells), self.mesh.dimension) or (
            len(cells) and not 0 <= cells.min() <= cells.max() < self.mesh.n_cells
        ):
            raise InputError("expected one cell of the mesh for each point")
        names = [names] if isinstance(names, str) else names
        return in_cells(Sample(self._results, cells, points), names, required=True)

    def to_stored(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        """Return what `save` writes: data that JSON can hold, and named arrays.

        Example:
            >>> import rheoforge as rf
            >>> mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=3)
            >>> shear = rf.Problem(mesh, fluid, {"default": rf.Velocity(["2*y", 0])}).solve()
            >>> data, arrays = shear.to_stored()
            >>> data["degree"], arrays["fields.pressure"].shape
            (2, (4, 1, 6))
        """
        data, arrays = store.to_stored(self._results)
        return data, _copies(arrays)

    # Pickles refer to this method by its module and name, so both must stay.
    @staticmethod
    def from_stored(data: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> Solution:
        """Rebuild a solution from what `to_stored` returned.

        Args:
            data: The first value of `to_stored`.
            arrays: The second value of `to_stored`.

        Example:
            >>> import rheoforge as rf
            >>> mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=3)
            >>> shear = rf.Problem(mesh, fluid, {"default": rf.Velocity(["2*y", 0])}).solve()
            >>> rf.Solution.from_stored(*shear.to_stored())
            <Solution of degree 2 on 4 cells>
        """
        return Solution(store.from_stored(data, _copies(arrays)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Solution.from_stored, store.to_stored(self._results)

    def __repr__(self) -> str:
        state = "Solution" if self.converged else "Unconverged solution"
        return f"<{state} of degree {self.degree} on {self.mesh.n_cells} cells>"

    def _field(self, name: str, points: ArrayLike, outside: str) -> Floats:
        if outside not in ("raise", "nan"):
            raise InputError(f'outside: expected "raise" or "nan", not {outside!r:.40}')
        results, flat = self._results, as_points(self.mesh, points)
        found = (
            located_points(results, flat) if outside == "nan" else find_points(results, flat, name)
        )
        values = cell_means(results, flat, found, [name], required=True)[name]
        return values.reshape(np.shape(points)[:-1] + values.shape[1:])


def _copies(arrays: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    return {name: np.array(array) for name, array in arrays.items()}


def load(path: str | os.PathLike[str]) -> Solution:
    """Read a solution that `Solution.save` or `rheoforge run --save` wrote.

    The file holds only data. Nothing in it is run.

    Args:
        path: The saved file.

    Raises:
        InputError: The file cannot be read, is damaged, or has the format of a later release.

    Example:
        >>> import rheoforge as rf
        >>> mesh, fluid = rf.box("quad", [2, 2]), rf.laws["newtonian"](mu=3)
        >>> shear = rf.Problem(mesh, fluid, {"default": rf.Velocity(["2*y", 0])}).solve()
        >>> shear.save("shear.npz")
        >>> rf.load("shear.npz")
        <Solution of degree 2 on 4 cells>
    """
    return Solution(store.load_results(path))


def with_paths(solution: Solution, seeding: Seeding | None) -> Solution:
    """Return a converged solution with the paths that were asked for, in its summary too."""
    if seeding is None or not solution.converged:
        return solution
    began, results, summary = time.perf_counter(), solution._results, solution.summary()
    try:
        paths = solution.paths(seeding.side, seeding.count, max_time=seeding.max_time)
        summary["residence_time"], warnings = paths.summary(), paths.warnings
    except InputError as error:  # this must not cost the solved flow
        paths, warnings = None, [f"output.paths: {error}"]
        log.warning(warnings[0])
    summary["warnings"] += warnings
    for phase in ("output", "total"):
        summary["seconds"][phase] += time.perf_counter() - began
    return Solution(replace(results, summary=summary, warnings=summary["warnings"], paths=paths))


def results_of(solution: Solution) -> Results:
    """Return the results behind a solution, which the writers of files and pictures take."""
    return solution._results


def coefficients_of(solution: Solution) -> tuple[Polynomials, Fields]:
    """Return the bases and coefficients from which another solve can start."""
    return solution._results.basis, solution._results.coefficients
