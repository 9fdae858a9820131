"""This module recognises the second invariant D:D = gdot^2 / 2, however a formula spells it.

A polynomial in the entries of D that equals c D:D at several unrelated strain rates is c D:D. The
test needs no SymPy, so every run can afford it.
"""

from __future__ import annotations

from functools import cache, reduce

import numpy as np

from rheoforge.abi import MANDEL_AXES
from rheoforge.arrays import Floats
from rheoforge.formula.evaluation import constant_value
from rheoforge.formula.syntax import STRAIN_NAMES, Node, has_matrices, replaced

_ENTRIES = np.sin(np.arange(1.0, 73.0) ** 2).reshape(8, 3, 3)
_STRAINS = _ENTRIES + _ENTRIES.transpose(0, 2, 1)
_RATES_SQUARED = 2 * np.square(_STRAINS).sum(axis=(1, 2))
_RATE_SQUARED = Node("^", (Node("name", name="gdot"), Node("number", number=2.0)))
_NAMED = {"D": _STRAINS} | {
    name: _STRAINS[:, i, j] for name, (i, j) in zip(STRAIN_NAMES, MANDEL_AXES, strict=True)
}


def in_shear_rate(tree: Node) -> Node | None:
    """Return the tree with gdot in place of D, or None if it needs more of D than D:D."""

    @cache
    def sampled(node: Node) -> Floats | None:
        """Return a polynomial of D at each strain rate, (8,) or (8, 3, 3); for others, None."""
        if node.op == "name":
            return _NAMED.get(node.name)
        args = [found for found in map(sampled, node.args) if found is not None]
        return _polynomial(node, args) if len(args) == len(node.args) else None

    def is_of_strain(node: Node) -> bool:
        samples = sampled(node)
        return samples is not None and samples.ndim == 1 and has_matrices(node)

    def rule(node: Node) -> Node | None:
        is_sum = node.op == "+"
        terms = list(filter(is_of_strain, node.args if is_sum else [node]))
        if not terms:
            return None
        shares = np.sum([np.asarray(sampled(term)) for term in terms], axis=0) / _RATES_SQUARED
        if not np.ptp(shares) < 1e-14 * abs(shares[0]):
            return None
        share = Node("number", number=float(f"{shares.mean():.15g}"))
        others = [replaced(term, rule) for term in node.args if is_sum and term not in terms]
        multiple = Node("*", (share, _RATE_SQUARED))
        return Node("+", (*others, multiple)) if others else multiple

    with np.errstate(all="ignore"):
        result = replaced(tree, rule)
    is_left = has_matrices(result) or any(node.name == "D" for node in result.walk())
    return None if is_left else result


def _polynomial(node: Node, args: list[Floats]) -> Floats | None:
    """Return the samples of an operation, given those of its arguments, if it is a polynomial."""
    if node.op == "inv":
        return 1 / args[0] if constant_value(node) is not None else None
    if node.op == "+":
        return reduce(np.add, args) if len({part.ndim for part in args}) == 1 else None
    if node.op == "*":
        return reduce(_times, args)
    if node.op == "neg":
        return -args[0]
    if node.op == "^" and constant_value(node.args[1]) == 2:
        return _times(args[0], args[0])
    if node.op == "trace" and args[0].ndim == 3:
        return np.asarray(np.trace(args[0], axis1=1, axis2=2))
    if node.op == "transpose" and args[0].ndim == 3:
        return args[0].transpose(0, 2, 1)
    constant = constant_value(node)
    return None if constant is None else np.full(len(_STRAINS), constant)


def _times(left: Floats, right: Floats) -> Floats:
    if left.ndim == right.ndim == 3:
        return left @ right
    return (left.T * right.T).T
