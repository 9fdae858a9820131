"""This module integrates the orthonormal bases of the reference simplices exactly.

The simplex is xi_m >= 0, sum xi_m <= 1. Its basis psi_a is Dubiner's, ordered by degree and scaled
so that the mean of psi_a^2 is 1. The table holds the mean of xi_m psi_a psi_b, which is
multiplication by a coordinate, written in that basis. The kernels build every polynomial integral
on a polytope from it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from math import factorial, prod
from typing import Any

import sympy as sp

from rheoforge.abi import MAX_DEGREE, basis_size, exponents
from rheoforge.codegen.rendering import render

_NAMES = {1: "segment", 2: "triangle", 3: "tetrahedron"}
_COORDINATES = sp.symbols("xi0:3")


@dataclass(frozen=True)
class Moment:
    """A moment holds the mean of xi_m psi_row psi_column for each m, with row >= column."""

    row: int
    column: int
    values: tuple[Any, ...]


def orthogonal_polynomial(index: tuple[int, ...]) -> Any:
    """Return Dubiner's polynomial of that multi-index, unscaled, with rational coefficients."""
    xi = _COORDINATES[: len(index)]
    result = sp.Poly(1, *xi, domain=sp.QQ)
    for m, degree in enumerate(index):
        room = sp.Poly(1 - sum(xi[m + 1 :]), *xi, domain=sp.QQ)
        jacobi = sp.jacobi_poly(degree, 2 * sum(index[:m]) + m, 0, polys=True)
        argument = 2 * xi[m] - room
        result *= sum(c * argument**n * room ** (degree - n) for (n,), c in jacobi.terms())
    return result


@cache
def _monomial_mean(powers: tuple[int, ...]) -> Any:
    dimension = len(powers)
    numerator = factorial(dimension) * prod(map(factorial, powers))
    return sp.QQ(numerator, factorial(sum(powers) + dimension))


def moments(dimension: int, degree: int) -> Iterator[Moment]:
    """Yield every moment that is not zero, in rising order of row."""
    indices = exponents(dimension, degree)
    basis = [orthogonal_polynomial(index).as_dict(native=True) for index in indices]

    @cache
    def against(a: int, powers: tuple[int, ...]) -> Any:
        if sum(powers) < sum(indices[a]):
            return sp.QQ(0)
        terms = basis[a].items()
        return sum(c * _monomial_mean(_times(own, powers)) for own, c in terms)

    def mean(a: int, b: int, factor: tuple[int, ...]) -> Any:
        terms = basis[b].items()
        return sp.QQ.to_sympy(sum(c * against(a, _times(own, factor)) for own, c in terms))

    one, *coordinates = exponents(dimension, 1)
    squares = [mean(a, a, one) for a in range(len(basis))]
    for row, index in enumerate(indices):
        for column in range(basis_size(dimension, sum(index) - 2), row + 1):
            raw = [mean(row, column, coordinate) for coordinate in coordinates]
            if any(raw):
                square = squares[row] * squares[column]
                yield Moment(row, column, tuple(sp.sign(v) * sp.sqrt(v**2 / square) for v in raw))


def _times(first: tuple[int, ...], second: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(a + b for a, b in zip(first, second, strict=True))


def reference_headers() -> dict[str, str]:
    """Return the C tables by file name. They reach one degree past the highest of a solve."""
    headers = {}
    for dimension, name in _NAMES.items():
        degree = MAX_DEGREE[max(dimension, 2)] + 1
        table = list(moments(dimension, degree))
        sizes = [basis_size(dimension, n) for n in range(degree + 1)]
        headers[f"reference_{name}.h"] = render(
            "hho/reference.h.j2",
            name=name,
            dimension=dimension,
            ends=[sum(entry.row < size for entry in table) for size in sizes],
            table=[(entry, [repr(float(v.evalf(30))) for v in entry.values]) for entry in table],
        )
    return headers
