"""This module takes a viscoelastic law apart into scalar formulas, with no SymPy.

    stress = solvent(D) + elastic(C, D),    upper-convected derivative of each C = its relaxation

The formulas suit `formula_kernel`. Beside the parameters and states, they name gdot, edot, p, the
position, and the entries of D and of each conformation, as `entry_names` gives them.
`states.at_rest` finds the state of rest, and the response to slow flow.
"""

from __future__ import annotations

from collections.abc import Collection
from functools import lru_cache, partial

import numpy as np

from rheoforge.abi import MANDEL_AXES
from rheoforge.arrays import Floats
from rheoforge.errors import InputError, located
from rheoforge.formula.evaluation import Formula, formula_of
from rheoforge.formula.quantity import Value
from rheoforge.formula.syntax import ONE, STRAIN_NAMES, Node
from rheoforge.law.entries import (
    ZERO,
    Matrix,
    is_zero,
    negative,
    product,
    spellings,
    total,
    written_out,
)
from rheoforge.law.law import Law
from rheoforge.law.reading import FLOW_NAMES

# The parameter of `viscous_law` that holds what was added. No typed name has a space.
ADDED = "elastic viscosity"
_WHOLE = "solvent and elastic viscosity"
_HALF = Node("inv", (Node("number", number=2.0),))


class Parts:
    """The matrices of a law with conformations, each as 3 x 3 trees of scalars."""

    def __init__(self, law: Law) -> None:
        assert law.parsed
        self.tensors = ("D", *law.conformation)
        self.stress = self._matrix(law.parsed, "stress")
        self.relaxations = {
            name: self._matrix(own, f"conformation.{name}")
            for name, own in law.conformation.items()
        }
        split = partial(_split, elastic=spellings(law.conformation))
        pairs = [list(map(split, row)) for row in self.stress]
        self.solvent, self.elastic = (
            tuple(tuple(own[k] for own in row) for row in pairs) for k in (0, 1)
        )

    def _matrix(self, formula: Formula, key: str) -> Matrix:
        with located(key):
            matrix = written_out(formula.tree, self.tensors)
            if isinstance(matrix, Node) or (len(matrix), len(matrix[0])) != (3, 3):
                example = "2*eta_s*D + G*" if key == "stress" else "-1/lam*"
                raise InputError(
                    f"it must be a 3 x 3 matrix, such as {example}({self.tensors[1]} - eye(3))"
                )
        return matrix


@lru_cache(maxsize=64)
def parts_of(law: Law) -> Parts:
    """Return the stress, its solvent and elastic parts, and the relaxations, entry by entry."""
    return Parts(law)


def six(matrix: Matrix) -> tuple[Formula, ...]:
    """Return the entries of a symmetric matrix, in the order of `abi.MANDEL_AXES`."""
    return tuple(formula_of(matrix[i][j]) for i, j in MANDEL_AXES)


def relaxation_entries(law: Law, name: str) -> tuple[Formula, ...]:
    """Return the six entries of one conformation's relaxation."""
    return six(parts_of(law).relaxations[name])


def stress_entries(law: Law) -> tuple[Formula, ...]:
    """Return the six entries of the whole stress."""
    return six(parts_of(law).stress)


def elastic_entries(law: Law) -> tuple[Formula, ...]:
    """Return the six entries of the stress, less its terms that name D and no conformation."""
    return six(parts_of(law).elastic)


def scalar_formula(law: Law, formula: Formula) -> Formula:
    """Return a formula, such as a state's rate, with each conformation as its entries."""
    if formula.names.isdisjoint({*law.conformation, *spellings(law.conformation)}):
        return formula
    tree = written_out(formula.tree, ("D", *law.conformation))
    if not isinstance(tree, Node):
        raise InputError("it must be a scalar, not a matrix; take a trace or a det")
    return Formula(formula.text, tree)


@lru_cache(maxsize=64)
def stress_law(law: Law) -> Law:
    """Return the whole stress as a law with no memory. Each entry of a mode is a parameter."""
    rows = Node("list", tuple(Node("list", row) for row in parts_of(law).stress))
    return Law(stress=formula_of(Node("Matrix", (rows,))))


def viscous_law(law: Law, added: float | Floats) -> tuple[Law, dict[str, Value]]:
    """Return the law of the solvent plus a Newtonian viscosity, and the values that it needs too.

    It is a scalar viscosity if the solvent's is. `states.frozen` makes a fluid of it.
    """
    viscous, whole = _viscous_law(law)
    viscous.solvent_of = law
    return viscous, {ADDED: added, **({_WHOLE: whole} if whole else {})}


@lru_cache(maxsize=64)
def _viscous_law(law: Law) -> tuple[Law, Formula | None]:
    """Return the law of `viscous_law`, and its viscosity as a parameter if it is Newtonian."""
    solvent, added = parts_of(law).solvent, Node("name", name=ADDED)
    factor = _factor_of(solvent[0][1], "D[0,1]")
    if factor is None or not _is_multiple(solvent, factor):
        rows = Node("list", tuple(Node("list", row) for row in solvent))
        newtonian = product(Node("number", number=2.0), added, Node("name", name="D"))
        stress = formula_of(total([Node("Matrix", (rows,)), newtonian]))
        return Law(stress=stress, name="solvent"), None
    viscosity = formula_of(total([product(factor, _HALF), added]))
    if viscosity.names & {*FLOW_NAMES, *STRAIN_NAMES}:
        return Law(viscosity=viscosity, name="solvent"), None
    return Law(viscosity=f"`{_WHOLE}`", name="solvent"), viscosity


def _names_any(node: Node, names: Collection[str]) -> bool:
    return any(part.name in names for part in node.walk())


def _split(node: Node, elastic: Collection[str]) -> tuple[Node, Node]:
    """Return the terms that name D and none of the `elastic` names, and the others.

    A term such as -G I stays with G C, so that a law with no solvent has none.
    """
    if node.op == "+":
        pairs = [_split(term, elastic) for term in node.args]
        return total(own[0] for own in pairs), total(own[1] for own in pairs)
    if node.op == "neg":
        viscous, rest = _split(node.args[0], elastic)
        return negative(viscous), negative(rest)
    if not _names_any(node, elastic):
        return (node, ZERO) if _names_any(node, STRAIN_NAMES) else (ZERO, node)
    inner = [own for own in node.args if _names_any(own, elastic)]
    if node.op == "*" and len(inner) == 1:
        others = [own for own in node.args if own is not inner[0]]
        viscous, rest = _split(inner[0], elastic)
        if not is_zero(viscous):
            return product(viscous, *others), product(rest, *others)
    return ZERO, node


def _factor_of(node: Node, name: str) -> Node | None:
    """Return f if the formula is written as f * name, or as a sum or choice of such products."""
    if node.name == name or is_zero(node):
        return ONE if node.name else ZERO
    terms = node.args[::2] if node.op == "Piecewise" else node.args
    factors = (
        [_factor_of(own, name) for own in terms]
        if node.op in ("*", "+", "neg", "Piecewise")
        else []
    )
    if node.op == "*":
        for index, factor in enumerate(factors):
            if factor:
                return product(factor, *node.args[:index], *node.args[index + 1 :])
        return None
    found = list(filter(None, factors))
    if not found or len(found) < len(factors):
        return None
    if node.op == "Piecewise":
        return Node(
            node.op, tuple(own for pair in zip(found, node.args[1::2], strict=True) for own in pair)
        )
    return total(found) if node.op == "+" else negative(found[0])


def _is_multiple(matrix: Matrix, factor: Node) -> bool:
    """Return whether a matrix is `factor` times D, at unrelated values of all that it names."""
    entries, scale = six(matrix), formula_of(factor)
    names = sorted({*STRAIN_NAMES}.union(*(own.names for own in entries)))
    draws = 0.6 + 0.4 * np.sin(np.arange(1.0, 16 * len(names) + 1) ** 2).reshape(-1, 16)
    values = dict(zip(names, draws, strict=True))
    found = np.array([np.broadcast_to(own.evaluate(values), 16) for own in entries])
    wanted = scale.evaluate(values) * np.array([values[name] for name in STRAIN_NAMES])
    is_real = np.isfinite(found).all(axis=0)
    return bool(is_real.any()) and np.allclose(found[:, is_real], wanted[:, is_real], 1e-12, 0)
