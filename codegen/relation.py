"""This module prepares a relation F(stress, rate) = 0 for the C that solves it.

F is split as P - N, where neither part is negative. The C seeks the stress at which P / N is 1.
That ratio has no units, and its logarithm is nearly linear in that of the stress, so Newton's
method crosses many decades in a step. At the root, for any input q,

    d ln stress / dq = -(dF/dq) / (stress dF/dstress).
"""

from __future__ import annotations

from functools import cache, reduce

import sympy as sp

from rheoforge.codegen.operations import branches_of, call, select
from rheoforge.formula.convert import Expr

Pair = tuple[Expr, Expr]


def solved_for(residual: Expr, variable: Expr) -> Expr | None:
    """Return the variable at which a residual a + b*variable is zero, or None for another shape."""

    def split(part: Expr) -> Pair | None:
        if not part.has(variable):
            return part, sp.S.Zero
        if part == variable:
            return sp.S.Zero, sp.S.One
        if part.is_Add:
            terms = [found for term in part.args if (found := split(term))]
            whole = len(terms) == len(part.args)
            return (
                (sp.Add(*(a for a, _ in terms)), sp.Add(*(b for _, b in terms))) if whole else None
            )
        if part.is_Mul:
            scale, rest = part.as_independent(variable, as_Add=False)
            if not rest.is_Mul and (found := split(rest)):
                return scale * found[0], scale * found[1]
        return None

    found = split(residual)
    if found is None or found[1] == 0:
        return None
    constant, factor = found
    # Either overall sign gives the same formula.
    return constant / -factor if factor.could_extract_minus_sign() else -constant / factor


def sides(residual: Expr, *variables: Expr) -> Pair:
    """Return the parts P and N of a residual P - N. Its terms are sorted by sign at run time."""

    def is_mixed(part: Expr) -> bool:
        return bool((part.is_Add or part.is_Mul or branches_of(part)) and part.has(*variables))

    def times(left: Pair, right: Pair) -> Pair:
        return left[0] * right[0] + left[1] * right[1], left[0] * right[1] + left[1] * right[0]

    def by_sign(value: Expr) -> Pair:
        if value.is_Number and value is not sp.nan:
            return max(value, sp.S.Zero), max(-value, sp.S.Zero)
        return call("greatest", value, 0), call("greatest", -value, 0)

    @cache
    def split(part: Expr) -> Pair:
        if not is_mixed(part):
            return by_sign(part)
        if branches := branches_of(part):
            first, second = map(split, branches[1:])
            return select(branches[0], first[0], second[0]), select(
                branches[0], first[1], second[1]
            )
        if part.is_Add:
            terms = list(map(split, part.args))
            return sp.Add(*(plus for plus, _ in terms)), sp.Add(*(minus for _, minus in terms))
        plain = sp.Mul(*(factor for factor in part.args if not is_mixed(factor)))
        return reduce(times, map(split, filter(is_mixed, part.args)), by_sign(plain))

    return split(residual)
