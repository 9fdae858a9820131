"""This module gives the equations of a law with memory in a flow that is the same everywhere.

    dm/dt = rate,    dC/dt = L C + C L^T + relaxation,    L = (the flow's rate) * FLOWS[flow]

The unknowns y are the states on which the stress depends, then the entries xx, yy, zz and xy of
each conformation. The other two entries stay zero in these flows, since the law is objective.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np

from rheoforge.abi import DEVIATORS, MANDEL_AXES
from rheoforge.arrays import Bools, Floats
from rheoforge.formula.evaluation import Formula, constant_value, formula_of, parse
from rheoforge.formula.quantity import Quantity
from rheoforge.formula.syntax import STRAIN_NAMES, Node, has_matrices, replaced
from rheoforge.kernels.formulas import FormulaKernel, formula_kernel
from rheoforge.law import conformations
from rheoforge.law.entries import ZERO, entry_name, product, total, written_out
from rheoforge.law.kinetics import moving_parameters
from rheoforge.law.law import Law, flow_inputs, with_states

Values = Mapping[str, float | Floats]
# The velocity gradient L[i, j] = d u[i] / d x[j] of each flow, at unit rate.
FLOWS = {
    "shear": np.array([[0.0, 1, 0], [0, 0, 0], [0, 0, 0]]),
    "uniaxial": np.diag([1, -0.5, -0.5]),
    "planar": np.diag([1.0, -1, 0]),
}
XX, YY, ZZ, XY = range(4)
_AXES = MANDEL_AXES[:4]
_ROWS, _COLUMNS = np.transpose(MANDEL_AXES)
_WEIGHTS = np.where(_ROWS == _COLUMNS, 1, np.sqrt(2))
_TRACE_FREE = np.array(DEVIATORS).T @ np.array(DEVIATORS)
_STRAINS = {name: (L + L.T)[_ROWS, _COLUMNS] / 2 for name, L in FLOWS.items()}
_SHEAR_RATES = {"shear": 1.0, "uniaxial": np.sqrt(3), "planar": 2.0}  # sqrt(2 D:D)


def folded(law: Law, parameters: Mapping[str, Quantity]) -> tuple[Law, dict[str, Quantity]]:
    """Return the law with each parameter that names a state written out, and the others."""
    moving = moving_parameters(parameters, law.state)
    if not moving:
        return law, dict(parameters)

    def written(tree: Node) -> Node:
        return replaced(tree, lambda n: written(moving[n.name].tree) if n.name in moving else None)

    def text(formula: Formula) -> str:
        return formula_of(written(formula.tree)).text

    states = {k: {key: text(f) for key, f in v.formulas.items()} for k, v in law.state.items()}
    modes = {name: text(formula) for name, formula in law.conformation.items()}
    whole = with_states(law, states, (law.form, text(law.parsed)) if law.parsed else None, modes)
    return whole, {name: value for name, value in parameters.items() if name not in moving}


class Equations:
    """The rates of change and the stress of a law, with their derivatives.

    `evaluate` gives rows: the rate of each unknown, the `stress` entries xx, yy, zz and xy, and
    the `divisors` that the formulas have, whose zeros no flow may cross. Its columns are the
    derivatives by each unknown, by D[0,1], by gdot, and if asked by each of `inputs`.
    """

    def __init__(self, law: Law) -> None:
        self.law, self.inputs = law, flow_inputs(law)
        stress = [ZERO] * 4  # with no conformation, the law's own kernel gives the stress
        if law.conformation:
            stress = [own.tree for own in conformations.stress_entries(law)[:4]]
        relaxations = {
            entry_name(name, *axes): tree
            for name in law.conformation
            for axes, tree in zip(_AXES, _relaxation(law, name), strict=True)
        }
        rates = {name: _scalar(law, state.rate) for name, state in law.state.items()}
        named = {*law.inputs, *_names(*stress, *relaxations.values())}
        for _ in rates:
            named |= _names(*(rate for name, rate in rates.items() if name in named))
        self.states = [name for name in rates if name in named]
        self.unknowns = [*self.states, *relaxations]
        trees = [*(rates[name] for name in self.states), *relaxations.values(), *stress]
        zeros = {entry_name(own, i, 2) for own in ("D", *law.conformation) for i in (0, 1)}
        trees = [replaced(own, lambda n: ZERO if n.name in zeros else None) for own in trees]
        divisors = (own for tree in trees for node in tree.walk() if (own := _divisor(node)))
        trees += [own for own in dict.fromkeys(divisors) if _names(own) & {*self.unknowns}]
        self._formulas = [formula_of(tree) for tree in trees]
        self._tau = ["tau"] if "tau" in _names(*trees) else []
        self.size = size = len(self.unknowns)
        self.stress, self.divisors = slice(size, size + 4), slice(size + 4, None)
        self.by_strain, self.by_gdot = size, size + 1
        # Where each entry of the conformations is among the unknowns, (4, modes).
        self.entries = np.arange(len(self.states), size).reshape(-1, 4).T
        self._stretching = {name: self._convected(L) for name, L in FLOWS.items()}

    def evaluate(
        self, flow: str, rate: Floats, y: Floats, values: Values, by_inputs: bool = False
    ) -> tuple[Floats, Floats]:
        """Return the rows (n, rows) and their derivatives (n, rows, columns).

        `rate` is (n,), `y` is (n, unknowns), and each of the `values` a number or (n,).
        """
        size, count = self.size, len(rate)
        columns = [*self.unknowns, "D[0,1]", "gdot", *(self.inputs if by_inputs else ())]
        strain = _STRAINS[flow][:, None] * rate
        known = {**values, "gdot": _SHEAR_RATES[flow] * rate}
        known |= zip((*STRAIN_NAMES, *self.unknowns), (*strain, *y.T), strict=True)
        if not self.law.conformation:
            stress, change = self._viscous_stress(strain.T * _WEIGHTS, known, columns)
            deviator = stress @ _TRACE_FREE
            known["tau"] = tau = np.hypot.reduce(deviator, axis=1) / np.sqrt(2)
        kernel = self._full_kernel if by_inputs else self._kernel
        rows, slopes = kernel.evaluate(count, known, known)
        rows, slopes = rows.T, slopes.transpose(2, 0, 1)
        if self.law.conformation:
            stretching = self._stretching[flow]
            stretched = y @ stretching.T
            rows[:, :size] += rate[:, None] * stretched
            slopes[:, :size, :size] += rate[:, None, None] * stretching
            slopes[:, :size, self.by_strain] += 2 * stretched  # in shear, D[0,1] is half the rate
            return rows, slopes
        if self._tau:
            direction = deviator / np.where(tau > 0, 2 * tau, 1)[:, None]
            slopes = slopes[..., :-1] + slopes[..., -1:] * (direction[:, None] @ change)
        rows[:, self.stress] = (stress / _WEIGHTS)[:, :4]
        slopes[:, self.stress] = (change / _WEIGHTS[:, None])[:, :4]
        return rows, slopes

    def isotropic(self, states: Floats, sizes: float | Floats) -> Floats:
        """Return the unknowns, given states (n, states), and the size of each conformation."""
        y = np.zeros((len(states), self.size))
        y[:, : len(self.states)], y[:, self.entries[:XY]] = states, sizes
        return y

    def scales(self, y: Floats) -> Floats:
        """Return the size (n, unknowns) beside which a change of each unknown is small or large."""
        scale, (xx, yy, _, xy) = np.abs(y), self.entries
        scale[:, xy] = np.sqrt(scale[:, xx] * scale[:, yy])
        return scale

    def is_definite(self, y: Floats) -> Bools:
        """Return whether all conformations are positive definite, for each row of `y`."""
        xx, yy, zz, xy = y.T[self.entries]
        return np.asarray(((xx > 0) & (zz > 0) & (xx * yy > xy * xy)).all(axis=0))

    @cached_property
    def _kernel(self) -> FormulaKernel:
        return self._compiled(self.inputs, ())

    @cached_property
    def _full_kernel(self) -> FormulaKernel:
        return self._compiled((), self.inputs)

    def _compiled(self, fixed: tuple[str, ...], varied: tuple[str, ...]) -> FormulaKernel:
        variables = [*self.unknowns, "D[0,1]", "gdot", *varied, *self._tau]
        inputs = [*fixed, *STRAIN_NAMES[:XY]]
        return formula_kernel(self._formulas, {"edot": parse("gdot/2")}, inputs, variables)

    def _convected(self, gradient: Floats) -> Floats:
        """Return the matrix (unknowns, unknowns) that takes each C to L C + C L^T."""
        matrix = np.zeros((self.size, self.size))
        for column, (i, j) in enumerate(_AXES):
            unit = np.zeros((3, 3))
            unit[i, j] = unit[j, i] = 1
            image = (gradient @ unit + unit @ gradient.T)[_ROWS, _COLUMNS]
            matrix[self.entries, self.entries[column]] = image[:4, None]
        return matrix

    def _viscous_stress(
        self, strain: Floats, known: Values, columns: list[str]
    ) -> tuple[Floats, Floats]:
        """Return the Mandel stress (n, 6) of the law's kernel, and its slopes (n, 6, columns)."""
        kernel, gdot = self.law.kernel(), np.asarray(known["gdot"])
        if kernel.tensor_address:
            stress, partials = kernel.tensor_partials(strain, gdot, known)
            by_entry, others = partials[..., XY], partials[..., 6:]
        else:
            viscosity, slope, *by_inputs = kernel.partials(gdot, known)
            stress = 2 * viscosity[:, None] * strain
            by_entry = 2 * np.outer(viscosity, np.eye(6)[XY])
            factors = np.array([viscosity * slope, *(gdot * own for own in by_inputs)]).T
            others = factors[:, None] * (2 * strain / gdot[:, None])[..., None]
        change = np.zeros((len(strain), 6, len(columns)))
        change[..., self.by_strain] = by_entry * _WEIGHTS[XY]
        for index, name in enumerate(("gdot", *kernel.inputs)):
            if name in columns:
                # As in a formula's kernel, a slope that is not finite counts as zero.
                own = others[..., index]
                change[..., columns.index(name)] = np.where(np.isfinite(own), own, 0)
        return stress, change


@lru_cache(maxsize=32)
def equations_of(law: Law) -> Equations:
    """Return a law's equations, whose kernels are then loaded only once."""
    return Equations(law)


def _relaxation(law: Law, name: str) -> list[Node]:
    """Return the entries xx, yy, zz and xy of a conformation's relaxation.

    One that keeps det C = 1, as Leonov's does, has a steady state for every other determinant too.
    It gains a term that draws det C back to 1, and is zero there.
    """
    formulas = conformations.relaxation_entries(law, name)[:4]
    trees, own = [each.tree for each in formulas], [entry_name(name, *axes) for axes in _AXES]
    if not _keeps_volume(law, formulas, own):
        return trees

    def substituted(tree: Node, parts: Mapping[str, Node]) -> Node:
        return replaced(tree, lambda node: parts.get(node.name))

    sheared = (Node("number", number=value) for value in (1.25, 1.0, 1.0, 0.5))
    parts = {key: Node("name", name=entry) for key, entry in zip("abcd", own, strict=True)}
    parts["k"] = substituted(trees[XY], dict(zip(own, sheared, strict=True)))
    pull = substituted(parse("(gdot + Abs(k))*(1 - (a*b - d^2)*c)").tree, parts)
    return [
        total([tree, product(pull, parts[key])]) for tree, key in zip(trees, "abcd", strict=True)
    ]


def _keeps_volume(law: Law, relaxation: Sequence[Formula], own: Sequence[str]) -> bool:
    """Return whether a relaxation is zero at rest and keeps det C = 1, at unrelated values."""
    names = sorted({*own, *STRAIN_NAMES}.union(*(each.names for each in relaxation)))
    draws = 0.6 + 0.3 * np.sin(np.arange(1.0, 8 * len(names) + 1) ** 2).reshape(-1, 8)
    values: dict[str, float | Floats] = dict(zip(names, draws, strict=True))
    values |= {entry_name(key, i, 2): 0.0 for key in ("D", *law.conformation) for i in (0, 1)}
    values["D[2,2]"] = -values["D[0,0]"] - values["D[1,1]"]
    xx, yy, xy = 1 + values[own[XX]], 0.5 + values[own[YY]], values[own[XY]]
    zz = 1 / (xx * yy - xy**2)
    strained = values | dict(zip(own, (xx, yy, zz, xy), strict=True))
    cofactors = (yy * zz, xx * zz, 1 / zz, -2 * xy * zz)
    terms = np.array([c * f.evaluate(strained) for c, f in zip(cofactors, relaxation, strict=True)])
    rest = values | dict.fromkeys(STRAIN_NAMES, 0.0) | dict(zip(own, (1.0, 1, 1, 0), strict=True))
    change = np.abs(terms.sum(axis=0)) + np.abs(relaxation[XX].evaluate(rest))
    return bool((change <= 1e-12 * np.abs(terms).sum(axis=0)).all() and terms.any())


def _scalar(law: Law, rate: Formula) -> Node:
    """Return a state's rate with each tensor as its entries."""
    formula = conformations.scalar_formula(law, rate)
    tree = written_out(formula.tree, ("D",)) if has_matrices(formula.tree) else formula.tree
    return tree if isinstance(tree, Node) else formula.tree  # the kernel refuses a matrix


def _names(*trees: Node) -> set[str]:
    return {node.name for tree in trees for node in tree.walk()}


def _divisor(node: Node) -> Node | None:
    """Return that by which an operation divides, if it does."""
    is_inverse = node.op == "inv" or (node.op == "^" and (constant_value(node.args[1]) or 0) < 0)
    return node.args[0] if is_inverse else None
