"""This module writes a formula of matrices out entry by entry, with no SymPy.

The entries are ordinary formulas, so NumPy evaluates them and the code generator derives them.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cache, reduce

from rheoforge.errors import InputError, excerpt
from rheoforge.formula.evaluation import constant_value
from rheoforge.formula.functions import MATRIX_FUNCTIONS
from rheoforge.formula.syntax import ONE, Node, unparse

Matrix = tuple[tuple[Node, ...], ...]  # its rows
ZERO = Node("number")
_HIGHEST_POWER = 8


def entry_name(tensor: str, row: int, column: int) -> str:
    """Return the name of an entry of a symmetric tensor, which is that above the diagonal."""
    return f"{tensor}[{min(row, column)},{max(row, column)}]"


def spellings(tensors: Iterable[str]) -> dict[str, str]:
    """Return each name by which a formula may call an entry of the tensors, with its usual one."""
    indices = [(row, column) for row in range(3) for column in range(3)]
    return {f"{own}[{i},{j}]": entry_name(own, i, j) for own in tensors for i, j in indices}


def written_out(tree: Node, tensors: Collection[str]) -> Node | Matrix:
    """Return a formula's value with no matrix in it. The `tensors` are symmetric and 3 x 3."""
    usual = spellings(tensors)

    @cache
    def visit(node: Node) -> Node | Matrix:
        if node.name in tensors:
            return _matrix(3, 3, lambda i, j: Node("name", name=entry_name(node.name, i, j)))
        if not node.args:
            return Node("name", name=usual[node.name]) if node.name in usual else node
        if node.op == "Matrix":
            result = _from_rows([[visit(part) for part in row.args] for row in node.args[0].args])
        else:
            result = _operation(node.op, [visit(argument) for argument in node.args])
        if result is None:
            raise InputError(
                f"the matrices and numbers in {excerpt(unparse(node))} do not fit together; "
                f"the matrices are {', '.join(tensors)} and eye(3), and they have sums, products, "
                "whole powers, inverse, transpose, trace and det"
            )
        return result

    return visit(tree)


def total(terms: Iterable[Node]) -> Node:
    """Return the sum of some terms, less those that are zero."""
    kept = tuple(term for term in terms if not is_zero(term))
    return Node("+", kept) if len(kept) > 1 else next(iter(kept), ZERO)


def product(*factors: Node) -> Node:
    """Return the product of some factors, less those that are one."""
    if any(map(is_zero, factors)):
        return ZERO
    kept = tuple(own for own in factors if own.op != "number" or own.number != 1)
    kept = kept if kept and kept[0].op != "inv" else (ONE, *kept)
    return Node("*", kept) if len(kept) > 1 else kept[0]


def negative(node: Node) -> Node:
    """Return a formula with its sign changed."""
    return node if is_zero(node) else Node("neg", (node,))


def is_zero(node: Node) -> bool:
    """Return whether a formula is the number zero."""
    return node.op == "number" and node.number == 0


def _operation(op: str, args: Sequence[Node | Matrix]) -> Node | Matrix | None:
    """Return the result of an operation, or None if its arguments do not fit."""
    scalars = [own for own in args if isinstance(own, Node)]
    matrices = [own for own in args if not isinstance(own, Node)]
    if not matrices:
        if op == "eye":
            return _identity(3) if constant_value(scalars[0]) == 3 else None
        if op == "director":
            n, square = [*scalars, ZERO], total(product(own, own) for own in scalars)
            return _matrix(3, 3, lambda i, j: product(n[i], n[j], Node("inv", (square,))))
        return None if op in MATRIX_FUNCTIONS else Node(op, tuple(scalars))
    first, shapes = matrices[0], {(len(own), len(own[0])) for own in matrices}
    rows, columns = len(first), len(first[0])
    if op == "*":
        if any(len(a[0]) != len(b) for a, b in zip(matrices, matrices[1:], strict=False)):
            return None
        whole = reduce(_times, matrices)
        return _from_rows([[product(entry, *scalars) for entry in row] for row in whole])
    if op == "+" and not scalars and len(shapes) == 1:
        return _matrix(rows, columns, lambda i, j: total(own[i][j] for own in matrices))
    if op == "Piecewise" and len(matrices) == len(scalars) and len(shapes) == 1:

        def branches(i: int, j: int) -> Node:
            return Node(op, tuple(own if isinstance(own, Node) else own[i][j] for own in args))

        return _matrix(rows, columns, branches)
    if op == "neg":
        return _matrix(rows, columns, lambda i, j: negative(first[i][j]))
    if op == "transpose":
        return _matrix(columns, rows, lambda i, j: first[j][i])
    return _of_square(op, first, scalars) if first is args[0] and shapes == {(3, 3)} else None


def _of_square(op: str, matrix: Matrix, scalars: Sequence[Node]) -> Node | Matrix | None:
    """Return the trace, the determinant, the inverse or a whole power of a 3 x 3 matrix."""

    def cofactor(i: int, j: int) -> Node:
        (a, b), (c, d) = ([matrix[(i + k) % 3][(j + m) % 3] for m in (1, 2)] for k in (1, 2))
        return total([product(a, d), negative(product(b, c))])

    if op == "trace":
        return total(matrix[i][i] for i in range(3))
    determinant = total(product(matrix[0][j], cofactor(0, j)) for j in range(3))
    if op == "det":
        return determinant
    power = -1 if op == "inverse" else constant_value(*scalars) if op == "^" and scalars else None
    if power is None or power not in range(-_HIGHEST_POWER, _HIGHEST_POWER + 1):
        return None
    base = matrix
    if power < 0:
        base = _matrix(3, 3, lambda i, j: product(cofactor(j, i), Node("inv", (determinant,))))
    return reduce(_times, [base] * abs(int(power)), _identity(3))


def _from_rows(rows: Sequence[Sequence[Node | Matrix]]) -> Node | Matrix | None:
    """Return the matrix with these rows, or its entry if it has but one."""
    matrix = tuple(tuple(entry for entry in row if isinstance(entry, Node)) for row in rows)
    width = max(map(len, rows))
    if max(len(rows), width) > 3 or any(len(row) != width for row in matrix):
        return None
    return matrix[0][0] if len(rows) == width == 1 else matrix


def _matrix(rows: int, columns: int, entry: Callable[[int, int], Node]) -> Matrix:
    return tuple(tuple(entry(i, j) for j in range(columns)) for i in range(rows))


def _identity(size: int) -> Matrix:
    return _matrix(size, size, lambda i, j: ONE if i == j else ZERO)


def _times(left: Matrix, right: Matrix) -> Matrix:
    def entry(i: int, j: int) -> Node:
        return total(product(left[i][k], right[k][j]) for k in range(len(right)))

    return _matrix(len(left), len(right[0]), entry)
