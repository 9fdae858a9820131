"""Seeded random formulas, through the parser and through the compiler."""

import random

import numpy as np
import pytest
import sympy as sp

import rheoforge as rf
from rheoforge.codegen.operations import OPERATIONS
from rheoforge.formula.convert import build
from rheoforge.formula.evaluation import Formula, parse
from rheoforge.formula.syntax import Parser, unparse

NAMES = {"gdot": np.array([0.013, 0.07, 0.23, 0.61, 1.19, 2.3]), "a": 0.73, "b": -1.21}
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def well_formed(random_formula, seed, count, depth):
    draw = random.Random(seed)
    while count:
        text, function = random_formula(draw, depth)
        try:
            formula = parse(text)
            build(formula.tree, {name: sp.Symbol(name) for name in NAMES}, OPERATIONS)
        except rf.InputError:
            assert not np.isfinite([*parts_of(text)]).all(), text
        else:
            yield formula, function
            count -= 1


def parts_of(text):
    """The value of every part of a formula, and the inverse of every divisor."""
    for node in Parser(text, False).formula().walk():
        value = Formula("", node).evaluate(NAMES)
        yield np.sum(1 / value if node.op == "inv" else value)


def test_formulas_mean_what_python_means_and_survive_printing(random_formula):
    names = {name: np.asarray(value) for name, value in NAMES.items()}
    for formula, function in well_formed(random_formula, 0, 150, 3):
        value = formula.evaluate(names)
        np.testing.assert_allclose(value, function(names), 1e-7, 1e-12, err_msg=formula.text)
        np.testing.assert_array_equal(parse(unparse(formula.tree)).evaluate(names), value)


def test_damaged_formulas_are_read_or_refused(random_formula):
    draw, refused = random.Random(1), 0
    pieces = [*"()[],.^*/-+<>=~&|`'\"\\;:#_ \n\0²λ9e", "Matrix", "D", "True", "1e999", "__import__"]
    for _ in range(3000):
        text = random_formula(draw, 2)[0]
        for _ in range(draw.randint(1, 3)):
            at = draw.randrange(len(text) + 1)
            text = text[:at] + draw.choice(["", *pieces]) + text[at + draw.randint(0, 2) :]
        try:
            law = rf.Law(**{draw.choice(["viscosity", "potential", "stress"]): text})
        except rf.InputError as error:
            assert len(str(error)) < 500
            refused += 1
        else:
            assert rf.Law.from_stored(law.stored()) == law
    assert 1500 < refused < 2900


def test_rewritten_and_compiled_formulas_keep_their_values_and_slopes(random_formula):
    cases = list(well_formed(random_formula, 2, 40, 2))
    branches = (f"(5 + gdot*{formula.text}, k == {k})" for k, (formula, _) in enumerate(cases))
    kernel, compared = rf.Law(viscosity=f"Piecewise({', '.join(branches)})").kernel(), 0
    names = {name: np.asarray(value, np.longdouble) for name, value in NAMES.items()}
    for k, (formula, function) in enumerate(cases):
        rates = names["gdot"] * (1 + 1e-6 * np.array([[-1], [0], [1]], np.longdouble))
        below, value, above = 5 + rates * function(names | {"gdot": rates})
        tame = (np.abs(value) < 1e4) & (np.abs(above - below) < 1)
        viscosity, slope = kernel.evaluate(NAMES["gdot"], NAMES | {"k": k})
        found, expected = [viscosity, viscosity * slope], [value, (above - below) / 2e-6]
        found, expected = (np.array(pair, float)[:, tame] for pair in (found, expected))
        np.testing.assert_allclose(found, expected, 1e-7, 1e-7, err_msg=formula.text)
        compared += tame.sum()
    assert compared > 150
