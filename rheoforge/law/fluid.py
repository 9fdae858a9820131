"""This module defines fluids: laws whose parameters have values."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from rheoforge.abi import UNKNOWN_INPUTS
from rheoforge.arrays import Floats
from rheoforge.errors import InputError, excerpt, finite_number, located
from rheoforge.formula.evaluation import COORDINATES, RESERVED, Formula
from rheoforge.formula.quantity import (
    RUN_HINTS,
    Field,
    FieldValues,
    Parameter,
    Quantity,
    coordinates,
)
from rheoforge.formula.units import in_si
from rheoforge.law import response
from rheoforge.law.law import Law, flow_inputs, law_latex, refuse_elastic
from rheoforge.law.poles import divisors, refuse_past_poles
from rheoforge.law.reading import (
    RUN_NAMES,
    UNKNOWN,
    ByName,
    by_name,
    missing_hint,
    refuse_conformations,
    refuse_reserved,
    refuse_states,
)
from rheoforge.runtime.hho.law_kernel import LawKernel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from rheoforge.law.rheometer import Rheometer
    from rheoforge.law.uncertainty import Uncertainty


class _Parameters(dict[str, Quantity]):
    """A fluid's values by name. They are a dict, as in release 0.1.0, but take no raw value."""

    def __setitem__(self, name: str, value: object) -> None:
        if not isinstance(value, Quantity):
            raise InputError("a fluid does not change; fluid.replace(n=0.5) returns a new one")
        super().__setitem__(name, value)

    def update(self, *given: Any, **named: Any) -> None:
        for name, value in dict(*given, **named).items():
            self[name] = value


class Fluid:
    """A fluid is a law with values for its parameters. It is usually made by calling the law.

    Args:
        law: The constitutive law.
        parameters: A value for each parameter that has no default. Other entries define names
            for the values' formulas to use. T and t need none, if a run with heat or in time
            will give it.
        fitted_range: The lowest and highest shear rates at which the fluid was measured.
        uncertainty: The standard `deviations` of parameters by name, and the other keys of a
            case's `[fluid.uncertainty]`. A fitted fluid has it. See `Problem`'s `intervals`.

    Example:
        >>> import rheoforge as rf
        >>> rf.laws["power-law"](K=2, n=0.5)
        Fluid(Law(viscosity='K*gdot^(n - 1)'), {'K': 2.0, 'n': 0.5})
    """

    uncertainty: Uncertainty | None = None  # an older pickle lacks it

    def __init__(
        self,
        law: Law,
        parameters: ByName[Parameter],
        fitted_range: tuple[float, float] | None = None,
        uncertainty: Mapping[str, object] | None = None,
    ) -> None:
        self.law, self.fitted_range = law, fitted_range
        # A solve checks its fluid. A saved solution does not, and must give its values as solved.
        self._is_checked = False
        given = by_name(parameters)
        refuse_reserved(given)
        refuse_states({**law.defaults, **given}, law.state)
        refuse_conformations(given, law.conformation)
        if "D" in given and (law.is_tensor or any(own.is_tensor for own in law.state.values())):
            raise InputError("'D' is the strain rate in a tensor law, so it cannot be a parameter")
        self.parameters: dict[str, Quantity] = _Parameters(
            (name, Quantity.of_parameter(value, f"parameter {excerpt(name)}"))
            for name, value in {**law.defaults, **given}.items()
        )
        self._require_all(but=RUN_NAMES)
        known = self._with_unknowns()
        for name, quantity in self.parameters.items():
            if (value := quantity.uniform(known)) is not None:
                self._require_range(name, value)
        if uncertainty is not None:
            from rheoforge.law.uncertainty import checked_uncertainty  # few fluids need it

            self.uncertainty = checked_uncertainty(uncertainty, self.parameters)

    def _with_unknowns(self) -> dict[str, Quantity]:
        """Return the parameters, with a stand-in for each name to which a run gives a value."""
        return dict.fromkeys((*self.law.state, *RUN_NAMES), UNKNOWN) | self.parameters

    def _require_all(self, but: Sequence[str] = ()) -> None:
        missing = [name for name in self.law.parameters if name not in self.parameters]
        if all(name in but for name in missing):
            return
        listed = ", ".join(excerpt(name) for name in missing[:12])
        message = f"no value is given for {listed}, which the law {self._label()} names"
        if spare := [name for name in self.parameters if name not in self.law.parameters]:
            message += f"; it does not name {', '.join(excerpt(name) for name in spare[:12])}"
        if missing[0] in RUN_HINTS and len(missing) == 1:
            message += f"; {RUN_HINTS[missing[0]]}, or else a value"
        elif self.law.parsed and not self.law.name:
            message += missing_hint(self.law.form, self.law.parsed, self.law.is_tensor, missing)
        raise InputError(message)

    def _label(self) -> str:
        return excerpt(self.law.name or self.law.formula)

    def _require_range(self, name: str, value: float | Floats) -> None:
        low, high = self.law.ranges.get(name, (-math.inf, math.inf))
        outside = np.extract((value < low) | (value > high), value)
        if outside.size:
            bound = f"at least {low:g}" if outside[0] < low else f"at most {high:g}"
            raise InputError(
                f"parameter {excerpt(name)} is {outside[0]:g}, "
                f"but must be {bound} to give a viscosity in the law {self._label()}"
            )

    def replace(
        self, parameters: ByName[Parameter] | None = None, /, **named: Parameter | None
    ) -> Fluid:
        """Return the same fluid with some values changed.

        Args:
            parameters: New values by name or by SymPy symbol.
            **named: New values by name. `T=None` leaves the temperature to a run with heat.

        Example:
            >>> import rheoforge as rf
            >>> rf.laws["power-law"](K=2, n=0.5).replace(n=0.8).values()
            {'K': 2.0, 'n': 0.8}
        """
        changed: dict[str, Any] = self.parameters | by_name(parameters) | by_name(named)
        changed = {k: own for k, own in changed.items() if own is not None or k not in RUN_NAMES}
        return Fluid(self.law, changed, self.fitted_range, self.uncertainty)

    def with_fitted_range(self, low: float, high: float) -> Fluid:
        """Return the same fluid, marked as measured between two shear rates.

        Args:
            low: The lowest shear rate that was measured.
            high: The highest shear rate that was measured.

        Example:
            >>> import rheoforge as rf
            >>> rf.laws["power-law"](K=2, n=0.5).with_fitted_range(1, 100).fitted_range
            (1.0, 100.0)
        """
        with located("fitted_range"):
            low, high = (finite_number(in_si(rate, "shear_rate")) for rate in (low, high))
            if not 0 <= low < high:
                raise InputError("expected two shear rates, the lower first")
        return Fluid(self.law, self.parameters, (low, high), self.uncertainty)

    def unused(self, also_used: Iterable[str] = ()) -> list[str]:
        """Return the parameters on which the law does not depend, even through another.

        Args:
            also_used: Names that count as used, such as those in a boundary's formula.

        Example:
            >>> import rheoforge as rf
            >>> rf.laws["newtonian"](mu="2*a", a=1, b=1).unused()
            ['b']
        """
        used, known = {*self.law.parameters, *also_used} & {*self.parameters}, self._with_unknowns()
        for name in list(used):
            used |= self.parameters[name].needs(known).keys()
        return [name for name in self.parameters if name not in used]

    def values(
        self, points: ArrayLike | None = None, field_values: FieldValues | None = None
    ) -> dict[str, float | Floats]:
        """Return each input of the law but the pressure: a float, or an array (n,) if it varies.

        Those of a viscoelastic law are its parameters.

        Args:
            points: The points (n, dimension). They are needed only if an input varies in space.
            field_values: A function that gives the named field of the mesh at those points.

        Example:
            >>> import rheoforge as rf
            >>> rf.laws["newtonian"](mu="1 + x").values([[0, 0], [1, 0]])
            {'mu': array([1., 2.])}
        """
        self._refuse_states("value of each input")
        return self._values(points, field_values)

    def _values(
        self, points: ArrayLike | None, field_values: FieldValues | None = None
    ) -> dict[str, float | Floats]:
        self._require_all()
        values: dict[str, float | Floats] = {}
        for name in flow_inputs(self.law):
            if name in UNKNOWN_INPUTS:
                continue
            quantity = self.parameters.get(name)
            if quantity and (uniform := quantity.uniform(self.parameters)) is not None:
                values[name] = uniform
            elif points is None:
                raise InputError(f"{excerpt(name)} varies in space, so it needs points")
            elif quantity:
                values[name] = quantity.at(points, self.parameters, field_values)
                self._require_range(name, values[name])
            else:
                values[name] = np.ascontiguousarray(coordinates(np.asarray(points, float))[name])
        if points is not None and self._is_checked:
            self._require_domain(values, np.asarray(points, float), field_values)
        return values

    def viscosity(
        self, gdot: ArrayLike, *, p: ArrayLike | None = None, points: ArrayLike | None = None
    ) -> Floats:
        """Return the viscosity at each shear rate, from the compiled law.

        At rest it is the limit, which may be infinite. A tensor law gives its viscosity in the
        simple shear u = (gdot y, 0, 0). Where the law has no real value, the result is NaN.
        A law with memory gives its steady flow curve, and NaN where it has no steady state.

        Args:
            gdot: A shear rate, or an array of any shape. None may be negative.
            p: The pressure, if the law names it. It is broadcast with the rates.
            points: The position (..., dimension), if the law or a parameter varies in space. Its
                leading axes are broadcast with the rates.

        Example:
            >>> import rheoforge as rf
            >>> rf.laws["power-law"](K=2, n=0.5).viscosity([0, 1, 4]).round(9)
            array([inf,  2.,  1.])
        """
        fluid = self._folded()
        return response.viscosity(response.curve_kernel(fluid.law), gdot, fluid._inputs(p, points))

    def shear_stress(
        self, gdot: ArrayLike, *, p: ArrayLike | None = None, points: ArrayLike | None = None
    ) -> Floats:
        """Return the shear stress at each shear rate. At rest it is the yield stress, if any.

        Args:
            gdot: A shear rate, or an array of any shape. None may be negative.
            p: The pressure, as for `viscosity`.
            points: The position (..., dimension), as for `viscosity`.

        Example:
            >>> import rheoforge as rf
            >>> rf.Law(shear_stress="3 + 2*gdot")().shear_stress([0, 1, 4]).round(9)
            array([ 3.,  5., 11.])
        """
        fluid = self._folded()
        return response.shear_stress(
            response.curve_kernel(fluid.law), gdot, fluid._inputs(p, points)
        )

    def stress(
        self, D: ArrayLike, *, p: ArrayLike | None = None, points: ArrayLike | None = None
    ) -> Floats:
        """Return the viscous stress (..., 3, 3) at each strain rate, from the compiled law.

        Args:
            D: Symmetric strain rates (..., 3, 3). Those of a plane flow may be (..., 2, 2), and
                then give the result's part in the plane.
            p: The pressure, as for `viscosity`. The result does not include -p I.
            points: The position (..., dimension), as for `viscosity`.

        Example:
            >>> import rheoforge as rf
            >>> rf.laws["power-law"](K=2, n=0.5).stress([[0, 2], [2, 0]]).round(9)
            array([[0., 4.],
                   [4., 0.]])
        """
        return response.stress(self._tensor_kernel(), D, self._inputs(p, points))

    def tangent(
        self, D: ArrayLike, *, p: ArrayLike | None = None, points: ArrayLike | None = None
    ) -> Floats:
        """Return the Jacobian d stress[i, j] / d D[k, l], (..., 3, 3, 3, 3), at a fixed pressure.

        It is symmetric in i and j, and in k and l. At rest it may be infinite, as the viscosity is.

        Args:
            D: Symmetric strain rates (..., 3, 3) or (..., 2, 2), as for `stress`.
            p: The pressure, as for `viscosity`.
            points: The position (..., dimension), as for `viscosity`.

        Example:
            >>> import rheoforge as rf
            >>> tangent = rf.laws["power-law"](K=2, n=0.5).tangent([[0, 2], [2, 0]])
            >>> print(tangent[0, 0, 0, 0].round(9), tangent[0, 1, 0, 1].round(9))
            2.0 0.5
        """
        return response.tangent(self._tensor_kernel(), D, self._inputs(p, points))

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        ax: Axes | Sequence[Axes] | None = None,
        rates: ArrayLike | None = None,
        p: float | None = None,
        points: ArrayLike | None = None,
        **options: Any,
    ) -> Axes | Sequence[Axes]:
        """Plot the viscosity and the shear stress against the shear rate, and return the axes.

        For a law with memory, and no `ax`, there are six: steady shear, its stresses, steady
        extension, the start-up of shear and of extension, and the moduli.

        Args:
            path: A file to write, whose name ends in .png, .pdf or .svg. With neither this nor
                `ax`, the figure is pyplot's, which a notebook shows by itself.
            ax: Matplotlib's axes for the viscosity, or a pair for the viscosity and the stress.
            rates: The lowest and highest shear rate, or a longer list of the rates to draw. The
                default is the fitted range, or else the range in which the curve bends.
            p: The pressure, if the law names it.
            points: One position (dimension,), if the law or a parameter varies in space.
            **options: Matplotlib's options for the lines, such as `color` and `label`.

        Example:
            >>> import rheoforge as rf
            >>> melt = rf.laws["carreau"](eta0=1e3, lam=1, n=0.4)
            >>> [axes.get_ylabel() for axes in melt.plot("melt.png", rates=(0.01, 100))]
            ['viscosity', 'shear stress']
        """
        from rheoforge.law import drawing  # matplotlib is slow to import

        fluid = self._folded()
        values = fluid._single_inputs(p, points, "a flow curve is drawn")
        span = self.fitted_range if rates is None else rates
        return drawing.plot_fluid(fluid.law, values, span, ax, path, options)

    def rheometer(
        self, *, T: Parameter | None = None, p: float | None = None, points: ArrayLike | None = None
    ) -> Rheometer:
        """Return a rheometer with this fluid in it, for shear, extension and oscillation.

        Args:
            T: The temperature, if the fluid names it and has no value, or should have another.
            p: The pressure, if the law names it.
            points: One position (dimension,), if the law or a parameter varies in space.

        Example:
            >>> import rheoforge as rf
            >>> rheometer = rf.laws["oldroyd-b"](eta_p=1, lam=2).rheometer()
            >>> rheometer.steady([1, 3]).N1.round(9)
            array([ 4., 36.])
        """
        from rheoforge.law.rheometer import Rheometer

        fluid = (self if T is None else self.replace(T=T))._folded()
        return Rheometer(fluid.law, fluid._single_inputs(p, points, "a rheometer works"))

    def _folded(self) -> Fluid:
        """Return the same fluid, with each parameter that names a state written into its law."""
        if not self.law.state:
            return self
        from rheoforge.law.homogeneous import folded

        return Fluid(*folded(self.law, self.parameters), self.fitted_range)

    def _single_inputs(
        self, p: float | None, points: ArrayLike | None, use: str
    ) -> dict[str, float]:
        inputs = self._inputs(p, points)
        if any(np.size(value) != 1 for value in inputs.values()):
            raise InputError(f"{use} at one pressure and one point")
        return {name: float(np.ravel(value)[0]) for name, value in inputs.items()}

    def _refuse_states(self, what: str) -> None:
        for name in self.law.state:
            raise InputError(
                f"the law has the state {excerpt(name)}, so only a run gives the {what}; to fix "
                "the state, write the law without it, and give it a value as a parameter"
            )

    def _tensor_kernel(self) -> LawKernel:
        if self.law.form == "friction":
            raise InputError("a friction law gives a wall's drag, so it has no stress tensor")
        refuse_elastic(self.law, "no stress tensor outside a run")
        self._refuse_states("stress tensor")
        return self.law.kernel()

    def _inputs(self, p: ArrayLike | None, points: ArrayLike | None) -> dict[str, float | Floats]:
        """Return every input of the law: a number, or an array over `p` or the `points`."""
        self._require_all()
        for name in self.law.parameters:
            own = self.parameters[name]
            for key, quantity in {**own.needs(self.parameters), name: own}.items():
                if isinstance(quantity.value, Field):
                    raise InputError(
                        f"parameter {excerpt(key)} has its values on a mesh; give it one value "
                        "with the fluid's method replace"
                    )
        places = None if points is None else response.real_numbers(points, "points")
        if places is not None and places.shape[-1:] not in ((2,), (3,)):
            raise InputError(f"points: expected the shape (..., 2) or (..., 3), not {places.shape}")
        flat = None if places is None else places.reshape(-1, places.shape[-1])
        values = self._values(flat)
        self._require_domain(values, flat)
        if places is not None:
            shape = places.shape[:-1]
            values = {k: v if isinstance(v, float) else v.reshape(shape) for k, v in values.items()}
        if "p" not in flow_inputs(self.law):
            return values
        if p is None:
            raise InputError(f"the law {self._label()} names the pressure; give it, as in p=0")
        return values | {"p": response.real_numbers(p, "p")}

    def _require_domain(
        self,
        known: Mapping[str, float | Floats],
        points: Floats | None = None,
        field_values: FieldValues | None = None,
    ) -> None:
        """Refuse values past a pole: uniform ones, or given points those that vary in space."""
        unused = self.unused()
        formulas = [(q.key, q.value) for name, q in self.parameters.items() if name not in unused]
        law = self.law
        own = (law.parsed, *law.conformation.values(), *(s.rate for s in law.state.values()))
        # A divisor that names a state or a conformation has no value yet.
        given = {*self.parameters, *RESERVED}
        for key, formula in [*((f"the law {self._label()}", each) for each in own), *formulas]:
            if isinstance(formula, Formula):
                poles = [p for p in divisors(formula, law.is_tensor) if p.value.names <= given]
                with located(key):
                    refuse_past_poles(poles, self._with_unknowns(), known, points, field_values)

    def check(self) -> None:
        """Refuse a fluid that is past a pole of its law, or has a usable viscosity at no rate.

        What varies in space is checked from then on by `values`, at its points. For a full
        report, see `check_law`. A law with states is checked by a run, where they have values.

        Raises:
            InputError: If a temperature or a volume fraction is past a pole, or if no shear rate
                gives a positive, finite viscosity. If a viscoelastic law is not objective, or has
                no stable state of rest.

        Example:
            >>> import rheoforge as rf
            >>> rf.laws["carreau"](eta0=1, lam=1, n=0.5).check()
        """
        require_values(self)
        self._require_domain({})
        if self.law.state:
            return
        self._is_checked = True
        if self.law.conformation:
            from rheoforge.law.rest import check_elastic

            return check_elastic(self.law, self.parameters)
        kernel = self.law.kernel()
        uniform = (self.parameters[name].uniform(self.parameters) for name in self.law.parameters)
        if None in uniform or {*COORDINATES} & {*self.law.inputs}:
            return
        rates = np.logspace(-30, 30, 241)
        # An unknown has no value yet, so zero and a range of sizes are tried with each rate.
        sizes = np.append(0.0, np.logspace(-12, 12, 9))[:, None]
        viscosity, _ = kernel.evaluate(rates, self.values() | dict.fromkeys(UNKNOWN_INPUTS, sizes))
        friction = self.law.form == "friction"
        if np.any(np.isfinite(viscosity) & (viscosity >= 0 if friction else viscosity > 0)):
            return
        if self.law.form == "relation" and np.isnan(viscosity).all():
            raise InputError(
                f"no positive stress satisfies the relation {self._label()} at any shear rate; "
                "check its signs and parameters"
            )
        faults = {"negative": viscosity < 0, "zero": viscosity == 0, "infinite": viscosity > 0}
        fault = next((word for word, at in faults.items() if at.any()), "not a real number")
        what, rate = ("slip coefficient", "speed") if friction else ("viscosity", "shear rate")
        starts = "".join(
            f", or give the state {excerpt(name)} an initial value other than {value:g}"
            for name, value in self.values().items()
            if name in self.law.frozen_states
        )
        raise InputError(
            f"the {what} of {self._label()} is {fault}, and usable at no {rate}; "
            f"check its parameters{starts}"
        )

    def __repr__(self) -> str:
        return f"Fluid({self.law!r}, {self.parameters!r})"

    def _repr_latex_(self) -> str:
        from rheoforge.formula.typesetting import name_latex, quantity_latex

        values = (f"{name_latex(k)} = {quantity_latex(v)}" for k, v in self.parameters.items())
        return r"$\displaystyle " + r", \quad ".join([law_latex(self.law), *values]) + "$"


def require_values(fluid: Fluid, but: Sequence[str] = ()) -> None:
    """Refuse a fluid that names T or t and has no value for it, unless it is one of `but`."""
    fluid._require_all(but)
    known = dict.fromkeys((*fluid.law.state, *but), UNKNOWN) | fluid.parameters
    for quantity in fluid.parameters.values():
        quantity.needs(known)
