"""This module defines constitutive laws."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, SupportsFloat

from numpy.typing import ArrayLike

from rheoforge.abi import UNKNOWN_INPUTS
from rheoforge.codegen.spec import LawSpec
from rheoforge.errors import InputError, did_you_mean, excerpt, finite_number, located
from rheoforge.formula.evaluation import COORDINATES, RESERVED, Formula, FormulaLike, is_sympy
from rheoforge.formula.quantity import Parameter, Quantity
from rheoforge.formula.syntax import STRAIN_NAMES, has_matrices, normal_name, unparse
from rheoforge.kernels.laws import law_kernel
from rheoforge.law.reading import (
    ByName,
    Tensors,
    by_name,
    interval,
    read_formula,
    refuse_conformations,
    refuse_reserved,
    refuse_states,
)
from rheoforge.law.table import Table
from rheoforge.runtime.hho.law_kernel import LawKernel

if TYPE_CHECKING:
    from rheoforge.formula.convert import Expr
    from rheoforge.law.expressions import LawExpressions
    from rheoforge.law.fluid import Fluid
    from rheoforge.law.kinetics import State

FORMS = ("viscosity", "shear_stress", "shear_rate", "potential", "stress", "relation")
_STORED_VERSION = 1
_MEMORY = ("state", "conformation")


class Law:
    """A law says how a fluid's stress follows from its motion.

    Give exactly one of the six forms, as text or as a SymPy expression. It may name the pressure
    `p` and the coordinates `x`, `y` and `z`. Every name that is not reserved is a parameter. Call
    the law with values for its parameters to get a `Fluid`.

    Args:
        viscosity: The viscosity, as a function of the shear rate `gdot` or of invariants of `D`.
        shear_stress: The shear stress, as a function of `gdot`.
        shear_rate: The shear rate, as a function of the shear stress `tau`.
        potential: A function of `gdot` or of the strain rate `D`, whose derivative is the stress.
        stress: The viscous stress, a symmetric 3 x 3 matrix, as a function of `D` and `gdot`.
        relation: A formula of the shear stress `tau` and `gdot` that equals zero.
        state: The law's inner states, which the flow carries and any formula may name. Each name
            has its rate of change, or a dict of "rate", "diffusivity" and "initial".
        conformation: The symmetric tensors of a viscoelastic `stress`, which any formula may name.
            Each name has its relaxation, which is its upper-convected derivative.
        name: A name for messages and reports.
        defaults: Values for the parameters that a fluid does not give.
        ranges: The (lowest, highest) value of each parameter. None leaves an end open.
        source: Where the law was published.
        description: What the law is for.

    Attributes:
        form: The keyword that was given, or "friction" or "table".
        formula: The formula, as text.
        state: Each state by name, with its formulas `rate`, `diffusivity` and `initial`.
        conformation: The formula of each conformation's relaxation, by name.
        parameters: The names of the parameters, in the order of their first use. Those of the
            states and conformations come last.
        inputs: The parameters and states that the formula names, then the coordinates and the
            pressure if it names them.
        is_tensor: Whether the law depends on all of `D`, and not on the shear rate alone.
        face_inputs: Values that replace the fluid's own in the face stabilisation.

    Example:
        >>> import rheoforge as rf
        >>> law = rf.Law(viscosity="K*gdot^(n - 1)", defaults={"n": 0.5})
        >>> law.parameters
        ('K', 'n')
    """

    frozen_states: tuple[str, ...] = ()  # the parameters that stand for states in a run
    solvent_of: Law | None = None  # the viscoelastic law for which this one stands in a run

    def __init__(
        self,
        *,
        viscosity: FormulaLike | Quantity | None = None,
        shear_stress: FormulaLike | Quantity | None = None,
        shear_rate: FormulaLike | Quantity | None = None,
        potential: FormulaLike | Quantity | None = None,
        stress: FormulaLike | Quantity | None = None,
        relation: FormulaLike | Quantity | None = None,
        state: ByName[FormulaLike | Mapping[str, FormulaLike | None] | State] | None = None,
        conformation: ByName[FormulaLike] | None = None,
        name: str | None = None,
        defaults: ByName[SupportsFloat] | None = None,
        ranges: ByName[Sequence[SupportsFloat | None]] | None = None,
        source: str = "",
        description: str = "",
    ) -> None:
        formulas = viscosity, shear_stress, shear_rate, potential, stress, relation
        forms = zip(FORMS, formulas, strict=True)
        given = [(form, formula) for form, formula in forms if formula is not None]
        if len(given) != 1:
            raise InputError(f"a law takes exactly one of {', '.join(FORMS)}")
        self._define(*given[0], state, conformation)
        self._describe(name, defaults, ranges, source, description)

    @classmethod
    def friction(cls, formula: FormulaLike | Quantity) -> Law:
        """Return the law of a wall's slip coefficient: its shear stress over the speed of slip.

        Args:
            formula: The coefficient, as a function of `speed`.

        Example:
            >>> import rheoforge as rf
            >>> rf.Law.friction("C*speed^(1/m - 1)").parameters
            ('C', 'm')
        """
        return cls._of_form("friction", formula)

    @classmethod
    def from_table(
        cls,
        rates: ArrayLike,
        viscosities: ArrayLike | None = None,
        stresses: ArrayLike | None = None,
        *,
        name: str | None = None,
    ) -> Law:
        """Return the law that passes through measured points.

        The stress is interpolated monotonically in log-log axes, and continued by power laws.

        Args:
            rates: The shear rates (n,), in any order.
            viscosities: The viscosity (n,) at each rate.
            stresses: The shear stress (n,) at each rate, if the viscosities are not given.
            name: A name for messages and reports.

        Example:
            >>> import rheoforge as rf
            >>> rf.Law.from_table([1, 10, 100], viscosities=[5, 2, 1])().fitted_range
            (1.0, 100.0)
        """
        return cls._of_form("table", Table.measured(rates, viscosities, stresses), name=name)

    @classmethod
    def _of_form(
        cls,
        form: str,
        content: object,
        state: object = None,
        conformation: object = None,
        **details: Any,
    ) -> Law:
        law = cls.__new__(cls)
        law._define(form, content, state, conformation)
        law._describe(**details)
        return law

    def _define(self, form: str, content: object, state: object, conformation: object) -> None:
        tensors: Tensors = {}
        if conformation is not None and conformation != {}:
            from rheoforge.law import modes

            tensors = modes.declared(conformation)
        self.form = form
        self._kernel: LawKernel | None = None
        self.table: Table | None = content if isinstance(content, Table) else None
        self.parsed: Formula | None = None
        self.formula = str(self.table)
        self.is_tensor = False
        names: tuple[str, ...] = ()
        if not self.table:
            with located("slip" if form == "friction" else form):
                self.parsed = read_formula(form, content, tensors)
            self.formula, names = self.parsed.text, self.parsed.ordered_names
            self.is_tensor = form == "stress" or has_matrices(self.parsed.tree)
        taken = RESERVED | ({"D", *STRAIN_NAMES} if self.is_tensor else set())
        self.parameters = tuple(name for name in names if name not in taken)
        others = (name for name in (*COORDINATES, *UNKNOWN_INPUTS) if name in names)
        self.inputs = (*self.parameters, *others)
        self.state: Mapping[str, State] = MappingProxyType({})
        if state is not None and state != {}:
            from rheoforge.law.kinetics import read_states

            self.state = MappingProxyType(read_states(state, tensors))
            more = (name for each in self.state.values() for name in each.names)
            every = dict.fromkeys((*self.parameters, *more))
            self.parameters = tuple(name for name in every if name not in self.state)
        self.conformation: Mapping[str, Formula] = MappingProxyType({})
        if tensors:
            modes.require_fit(form, self.state, tensors)
            self.conformation = MappingProxyType(modes.read_relaxations(conformation, tensors))
            self.parameters = modes.parameters_of(self.parameters, self.conformation, self.state)
        named = getattr(content, "free_symbols", ()) if is_sympy(content) else ()
        self._own_symbols = {normal_name(s.name): s for s in named if s.is_Symbol and s.is_Atom}

    def _describe(
        self,
        name: str | None = None,
        defaults: ByName[SupportsFloat] | None = None,
        ranges: ByName[Sequence[SupportsFloat | None]] | None = None,
        source: str = "",
        description: str = "",
        face_inputs: ByName[SupportsFloat] | None = None,
    ) -> None:
        self.name, self.source, self.description = name, source, description
        with located("defaults"):
            values = {key: finite_number(value) for key, value in self._own(defaults).items()}
        with located("ranges"):
            limits = {key: interval(value) for key, value in self._own(ranges).items()}
        with located("face_inputs"):
            fixed = {key: finite_number(value) for key, value in self._own(face_inputs).items()}
        self.face_inputs: Mapping[str, float] = MappingProxyType(fixed)
        self.defaults: Mapping[str, float | Quantity] = MappingProxyType(values)
        self.ranges: Mapping[str, tuple[float, float]] = MappingProxyType(limits)

    def _own(self, entries: ByName[object] | None) -> dict[str, object]:
        """Return the entries by name, and refuse any that is not a parameter of the law."""
        named = by_name(entries)
        refuse_reserved(named)
        refuse_states(named, self.state)
        refuse_conformations(named, self.conformation)
        for name in named.keys() - set(self.parameters):
            raise InputError(f"no parameter {excerpt(name)}; {did_you_mean(name, self.parameters)}")
        return named

    def __call__(self, parameters: ByName[Parameter] | None = None, /, **named: Parameter) -> Fluid:
        """Return the fluid that has this law and these parameters.

        A value is a number, a formula of `x`, `y`, `z` and other parameters, a `Field`, a
        function that takes points (n, dimension) and returns n values, or an array with a value
        for each cell of the mesh, which is copied.

        Args:
            parameters: Values by name or by SymPy symbol, for names that cannot be keywords.
            **named: Values by name.

        Example:
            >>> import rheoforge as rf
            >>> rf.Law(viscosity="K*gdot^(n - 1)")(K=2, n="1/K").values()
            {'K': 2.0, 'n': 0.5}
        """
        from rheoforge.law.fluid import Fluid

        measured = (self.table.rates[0], self.table.rates[-1]) if self.table else None
        return Fluid(self, by_name(parameters) | by_name(named), measured)

    @cached_property
    def _expressions(self) -> LawExpressions:
        from rheoforge.law.expressions import LawExpressions  # SymPy is slow to import

        return LawExpressions(_spec(self), self._own_symbols, self.conformation)

    @property
    def expression(self) -> Expr:
        """The formula as a SymPy expression or matrix. For a table, it is the viscosity.

        Its symbols are those with which you wrote the law. If you gave text, they are `rf.gdot`,
        `rf.D` and the like, and a plain `Symbol` for each parameter. `edot` becomes `gdot/2`.

        Example:
            >>> import rheoforge as rf
            >>> rf.laws["power-law"].expression.subs({"K": 2, "n": 3})
            2*gdot**2
        """
        return self._expressions.given

    @property
    def stress_expression(self) -> Expr:
        """The viscous stress, as a 3 x 3 SymPy matrix in the entries of `rf.D`.

        For a `shear_rate` or a `relation`, it also names the shear stress `rf.tau`, whose value
        is `fluid.shear_stress(gdot)`. A friction law has none.

        Example:
            >>> import rheoforge as rf
            >>> rf.laws["newtonian"].stress_expression[0, 1]
            2*D[0,1]*mu
        """
        return self._expressions.stress

    @property
    def tangent_expression(self) -> Expr:
        """The Jacobian d stress[i, j] / d D[k, l], as a 3 x 3 x 3 x 3 SymPy array.

        It has the symbols of `stress_expression`, and is symmetric in i and j, and in k and l.

        Example:
            >>> import rheoforge as rf
            >>> tangent = rf.laws["newtonian"].tangent_expression
            >>> tangent[0, 0, 0, 0], tangent[0, 1, 0, 1], tangent[0, 1, 1, 0]
            (2*mu, mu, mu)
        """
        refuse_elastic(self, "no one Jacobian")
        return self._expressions.tangent

    def kernel(self) -> LawKernel:
        """Return the compiled law, which is built on first use.

        Example:
            >>> import rheoforge as rf
            >>> viscosity, slope = rf.laws["power-law"].kernel().evaluate(4, {"K": 2, "n": 0.5})
            >>> print(viscosity.round(9), slope)
            1.0 -0.5
        """
        if self._kernel is None:
            self._kernel = law_kernel(law_spec(self))
        return self._kernel

    def export(self, target: str = "c", *, name: str | None = None) -> str:
        """Return one file of source code with the law and its derivatives, for another program.

        Args:
            target: The language, such as "c", "fortran" or "ufl".
            name: The prefix of the names in the file. The default is made from the law's name.

        Example:
            >>> import rheoforge as rf
            >>> "melt_viscosity" in rf.laws["carreau"].export("c", name="melt")
            True
        """
        from rheoforge.law.exporting import exported_text, refuse_export

        refuse_elastic(self, "no export")
        refuse_export(self.state)
        return exported_text(law_spec(self), self.stored(), target, name)

    def identity(self) -> str:
        """Return the form and the formulas or table, as text that does not depend on spacing.

        Example:
            >>> import rheoforge as rf
            >>> rf.Law(viscosity="a*gdot").identity() == rf.Law(viscosity="a * gdot").identity()
            True
        """
        content = unparse(self.parsed.tree) if self.parsed else repr(self.table)
        states = [
            [name, {key: unparse(formula.tree) for key, formula in state.formulas.items()}]
            for name, state in sorted(self.state.items())
        ]
        modes = [[name, unparse(own.tree)] for name, own in sorted(self.conformation.items())]
        return json.dumps([self.form, content, *states, *modes])

    def stored(self) -> dict[str, Any]:
        """Return the law as JSON data, which holds no code.

        Example:
            >>> import rheoforge as rf
            >>> rf.laws["power-law"].stored()["content"]
            'K*gdot^(n - 1)'
        """
        table = self.table
        ranges = {
            name: [bound if math.isfinite(bound) else None for bound in bounds]
            for name, bounds in self.ranges.items()
        }
        states = {name: state.stored() for name, state in self.state.items()}
        modes = {name: formula.text for name, formula in self.conformation.items()}
        return {
            "version": _STORED_VERSION,
            "form": self.form,
            "content": [list(table.rates), list(table.stresses)] if table else self.formula,
            "name": self.name,
            "defaults": {
                name: value
                for name, value in self.defaults.items()
                if name in self.parameters and isinstance(value, float)
            },
            "ranges": ranges,
            "source": self.source,
            "description": self.description,
            "face_inputs": dict(self.face_inputs),
            **({"state": states} if states else {}),
            **({"conformation": modes} if modes else {}),
        }

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Law:
        """Return the law that was stored.

        Args:
            stored: The result of `Law.stored`.

        Example:
            >>> import rheoforge as rf
            >>> rf.Law.from_stored(rf.laws["carreau"].stored()) == rf.laws["carreau"]
            True
        """
        if not isinstance(stored, Mapping) or stored.get("version") != _STORED_VERSION:
            raise InputError(f"not a stored law of version {_STORED_VERSION}")
        form, content = stored.get("form"), stored.get("content")
        if form == "table" and isinstance(content, list) and len(content) == 2:
            content = Table.measured(content[0], None, content[1])
        elif form not in (*FORMS, "friction") or not isinstance(content, str):
            raise InputError("the stored law is damaged")
        keys = ("name", "defaults", "ranges", "source", "description", "face_inputs", *_MEMORY)
        law = cls._of_form(form, content, **{key: stored[key] for key in keys if key in stored})
        # Release 0.1.0 stored no face inputs, and knew the one law that has them by its name.
        if "face_inputs" not in stored and law.name == "p-stokes" and "delta" in law.parameters:
            law.face_inputs = MappingProxyType({"delta": 0.0})
        return law

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Law) and self._content() == other._content()

    def __hash__(self) -> int:
        return hash(self._content())

    def _content(self) -> tuple[object, ...]:
        tables = self.defaults, self.ranges, self.face_inputs
        return self.identity(), *(frozenset(table.items()) for table in tables)

    def __reduce__(self) -> tuple[object, ...]:
        return Law.from_stored, (self.stored(),)

    def __repr__(self) -> str:
        memory = "".join(f", {k}={v!r}" for k, v in self.stored().items() if k in _MEMORY)
        return f"Law({self.form}={self.formula!r}{memory})"

    def _repr_latex_(self) -> str:
        return rf"$\displaystyle {law_latex(self)}$"


def law_latex(law: Law) -> str:
    """Return the law's equation in LaTeX."""
    from rheoforge.law.equations import equations_latex

    return equations_latex(law.form, law.parsed or law.formula, law.state, law.conformation)


def with_states(
    law: Law, state: object, formula: tuple[str, str] | None = None, conformation: object = None
) -> Law:
    """Return the law with other states, and with any other form, formula or conformations.

    It loses the defaults and ranges of the parameters that it no longer has.
    """
    stored = law.stored() | {"state": state, "defaults": {}, "ranges": {}, "face_inputs": {}}
    if formula:
        stored["form"], stored["content"] = formula
    if conformation is not None:
        stored["conformation"] = conformation
    changed = Law.from_stored(stored)
    lost = {*law.parameters} - {*changed.parameters}
    for table in ("defaults", "ranges", "face_inputs"):
        kept = {name: value for name, value in getattr(law, table).items() if name not in lost}
        setattr(changed, table, MappingProxyType(kept))
    return changed


def has_memory(law: Law) -> bool:
    """Return whether the law has a state or a conformation."""
    return bool(law.state or law.conformation)


def flow_inputs(law: Law) -> tuple[str, ...]:
    """Return the names that a flow curve needs a value of: the parameters, x, y, z and p."""
    if not has_memory(law):
        return law.inputs
    own = (formula for state in law.state.values() for formula in (state.rate, state.initial))
    formulas = filter(None, (law.parsed, *law.conformation.values(), *own))
    named = {name for formula in formulas for name in formula.names}
    return (*law.parameters, *(name for name in (*COORDINATES, *UNKNOWN_INPUTS) if name in named))


def law_spec(law: Law) -> LawSpec:
    """Return what the code generator needs of a law, with the derivatives that a solve needs."""
    refuse_elastic(law, "no compiled function of the strain rate")
    return _spec(law)


def refuse_elastic(law: Law, lacked: str) -> None:
    """Refuse to treat a viscoelastic law as a function of the strain rate alone."""
    for name in law.conformation:
        raise InputError(
            f"the law has the conformation {excerpt(name)}, so its stress depends on the history "
            f"of the flow, and it has {lacked}"
        )


def _spec(law: Law) -> LawSpec:
    tree = law.parsed.tree if law.parsed else None
    pieces = law.table.pieces().tolist() if law.table else []
    unknowns = tuple(name for name in law.inputs if name in UNKNOWN_INPUTS)
    parameters = sum(name not in RESERVED for name in law.inputs)
    return LawSpec(law.form, tree, pieces, law.is_tensor, law.inputs, parameters, unknowns)
