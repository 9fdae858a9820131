"""Each function of the formula language means the same in NumPy, in SymPy and in generated C."""

import numpy as np
import pytest
import sympy as sp

import rheoforge as rf
from rheoforge.formula.convert import SYMPY_FUNCTIONS, build
from rheoforge.formula.evaluation import parse
from rheoforge.formula.functions import COMPARISONS, FUNCTIONS

RATES = np.array([0.2, 0.5, 0.7])
USES = {
    "acosh": "acosh(1 + gdot)",
    "Piecewise": "Piecewise((gdot, gdot < 0.6), (2, True))",
    "Not": "Piecewise((1, Not(gdot < 0.6)), (2, True))",
    **{f: f"Piecewise((1, {f}(gdot < 0.6, gdot > 0.3)), (2, True))" for f in ("And", "Or")},
    **{f: f"Piecewise((1, {f}(gdot, 0.5)), (2, True))" for f in COMPARISONS.values()},
}


def use_of(name):
    return USES.get(name, f"{name}(gdot)" if FUNCTIONS[name].most == 1 else f"{name}(gdot, 0.3)")


@pytest.fixture(scope="module")
def kernel():
    """One law serves all: its derivative by the weight of a term is that term."""
    return rf.Law(viscosity=" + ".join(f"w_{name}*{use_of(name)}" for name in FUNCTIONS)).kernel()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_has_one_meaning(name, kernel):
    formula = parse(use_of(name))
    exact = [float(build(formula.tree, {"gdot": sp.Float(r)}, SYMPY_FUNCTIONS)) for r in RATES]
    compiled = kernel.gradient(RATES, dict.fromkeys(kernel.inputs, 1.0))[f"w_{name}"]
    np.testing.assert_allclose(formula.evaluate({"gdot": RATES}), exact, rtol=1e-14)
    np.testing.assert_allclose(compiled, exact, rtol=1e-14)
