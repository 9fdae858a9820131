"""This module evaluates formulas at points, with their derivatives by their variables.

SymPy and Jinja are imported only if a formula needs C, and the cache does not have it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from rheoforge.arrays import Floats
from rheoforge.formula.evaluation import Formula
from rheoforge.formula.syntax import STRAIN_NAMES, has_matrices, unparse
from rheoforge.kernels.laws import generated_library
from rheoforge.runtime.native.library import Library

Values = Mapping[str, float | Floats]


class FormulaKernel:
    """This kernel evaluates formulas and their derivatives. `formula_kernel` makes one."""

    def __init__(
        self,
        formulas: Sequence[Formula],
        definitions: Mapping[str, Formula],
        inputs: Sequence[str],
        variables: Sequence[str],
    ) -> None:
        self._formulas, self._variables = list(formulas), list(variables)
        named = _named(formulas, definitions, inputs)
        self._definitions = {name: each for name, each in definitions.items() if name in named}
        self._inputs = [name for name in inputs if name in named]
        self._library = None if all(map(self._is_plain, formulas)) else self._compiled()

    def evaluate(self, count: int, inputs: Values, variables: Values) -> tuple[Floats, Floats]:
        """Return the values (formulas, count) and the derivatives (formulas, variables, count).

        Each input and variable is a number, or an array (count,). A value that is not real is NaN.
        Where a finite value has no finite derivative, as sqrt(m) has at 0, the derivative is 0.
        """
        known = {name: inputs[name] for name in self._inputs}
        known |= {name: variables[name] for name in self._variables}
        rows, columns = len(self._formulas), len(self._variables)
        results = (np.empty if self._library else np.zeros)((rows * (1 + columns), count))
        values, derivatives = results[:rows], results[rows:].reshape(rows, columns, count)
        if library := self._library:
            arrays = [np.ascontiguousarray(value, dtype=float) for value in known.values()]
            assert all(array.shape in ((1,), (count,)) for array in arrays)
            varies = np.array([array.size != 1 for array in arrays], dtype=np.int64)
            pointers = library.ffi.new("double *[]", [library.argument(a) for a in arrays])
            library.call("rf_formulas", count, pointers, varies, results)
            return values, derivatives
        for name, definition in self._definitions.items():
            known[name] = definition.evaluate(known)
        for row, formula in enumerate(self._formulas):
            values[row] = formula.evaluate(known)
            if (name := self._alias(formula)) in self._variables:
                derivatives[row, self._variables.index(name)] = 1
        return values, derivatives

    def _alias(self, formula: Formula) -> str:
        """Return the name that a formula merely repeats, through any definitions, or ""."""
        name = formula.tree.name
        return self._alias(self._definitions[name]) if name in self._definitions else name

    def _is_plain(self, formula: Formula) -> bool:
        """Return whether a formula needs no C, being one variable or naming none."""
        if self._alias(formula) in self._variables:
            return True
        named = _named([formula], self._definitions, self._inputs)
        parts = [formula, *(each for name, each in self._definitions.items() if name in named)]
        return named.isdisjoint(self._variables) and not any(has_matrices(f.tree) for f in parts)

    def _compiled(self) -> Library:
        formulas, definitions = self._formulas, self._definitions

        def generate() -> str:
            from rheoforge.codegen.formulas import formulas_source

            return formulas_source(formulas, definitions, self._inputs, self._variables)

        texts = [unparse(each.tree) for each in (*formulas, *definitions.values())]
        key = repr((texts, list(definitions), self._inputs, self._variables))
        return generated_library("formulas", key, generate, "law/formulas_abi.h")


def formula_kernel(
    formulas: Sequence[Formula],
    definitions: Mapping[str, Formula],
    inputs: Sequence[str],
    variables: Sequence[str],
) -> FormulaKernel:
    """Return the kernel of some formulas, which is compiled unless the cache has it.

    They may name the `inputs`, the `variables` and the `definitions`. Each definition comes after
    those that it names. The matrix D needs its six entries, such as "D[0,1]", among the variables.
    Nothing is compiled if each formula is a variable's name, or names no variable.
    """
    return FormulaKernel(formulas, definitions, inputs, variables)


def _named(
    formulas: Sequence[Formula], definitions: Mapping[str, Formula], inputs: Sequence[str]
) -> set[str]:
    """Return all that formulas name, also through definitions. D stands for its six entries."""
    named = {name for formula in formulas for name in formula.names}
    for name in reversed(list(definitions)):
        if name in named:
            named |= definitions[name].names
    is_matrix = "D" in named and "D" not in (*definitions, *inputs)
    return named | {*STRAIN_NAMES} if is_matrix else named
