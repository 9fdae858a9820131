"""This module tells from a law's formula whether its stress is affine in the strain rate."""

from __future__ import annotations

from functools import cache, reduce

from rheoforge.abi import UNKNOWN_INPUTS
from rheoforge.formula.evaluation import LAW_VARIABLES, constant_value
from rheoforge.formula.syntax import STRAIN_NAMES, Node
from rheoforge.law.law import Law

# For each term of a polynomial, its degree in D and its degree in the law's variable.
Degrees = frozenset[tuple[int, int]]
_CONSTANT: Degrees = frozenset({(0, 0)})
_HIGHEST = 2
# The terms that each form may have. A constant in a shear stress would be a yield stress.
_LINEAR_TERMS = {
    "viscosity": {(0, 0)},
    "friction": {(0, 0)},
    "shear_stress": {(0, 1)},
    "shear_rate": {(0, 1)},
    "relation": {(0, 1)},
    "potential": {(0, 0), (1, 0), (2, 0), (0, 2)},
    "stress": {(0, 0), (1, 0)},
}
_LINEAR_OPERATIONS = ("+", "neg", "list", "Matrix", "trace", "transpose")


def is_linear(law: Law) -> bool:
    """Return whether the stress is affine in D and free of the pressure; False when unsure."""
    if not law.parsed or law.parsed.names & {*UNKNOWN_INPUTS}:
        return False

    @cache
    def degrees(node: Node) -> Degrees | None:
        """Return the degrees of a part, or None unless it is a polynomial of low degree."""
        if law.is_tensor and node.name in ("D", *STRAIN_NAMES):
            return frozenset({(1, 0)})
        if node.name in LAW_VARIABLES:
            return frozenset({(0, 1)})
        parts = [part for part in map(degrees, node.args) if part]
        if len(parts) < len(node.args):
            return None
        if all(part == _CONSTANT for part in parts):
            return _CONSTANT
        if node.op in _LINEAR_OPERATIONS:
            return frozenset().union(*parts)
        if node.op == "Piecewise" and all(test == _CONSTANT for test in parts[1::2]):
            return frozenset().union(*parts[::2])
        if node.op == "^" and (exponent := constant_value(node.args[1])) in (1, 2):
            return _product([parts[0]] * int(exponent or 0))
        return _product(parts) if node.op == "*" else None

    found = degrees(law.parsed.tree)
    return found is not None and found <= _LINEAR_TERMS[law.form]


def _product(factors: list[Degrees]) -> Degrees:
    def times(left: Degrees, right: Degrees) -> Degrees:
        # Degrees past the highest are all alike, which keeps the sets small.
        top = _HIGHEST + 1
        return frozenset((min(a + c, top), min(b + d, top)) for a, b in left for c, d in right)

    return reduce(times, factors)
