"""This module typesets the equations of a law: its own, its states' and its conformations'."""

from __future__ import annotations

from collections.abc import Mapping

from rheoforge.formula.evaluation import Formula
from rheoforge.formula.typesetting import formula_latex, name_latex, text_latex
from rheoforge.law.kinetics import State

# How each form is typeset. The formula takes the place of the dots.
_EQUATIONS = {
    "viscosity": r"\eta = ...",
    "shear_stress": r"\tau = ...",
    "shear_rate": r"\dot{\gamma} = ...",
    "potential": "W = ...",
    "stress": r"\boldsymbol{\tau} = ...",
    "relation": "... = 0",
    "friction": r"\beta = ...",
    "table": r"\eta(\dot{\gamma}) \text{ through } ...",
}


def equations_latex(
    form: str, given: Formula | str, states: Mapping[str, State], relaxations: Mapping[str, Formula]
) -> str:
    """Return the equations in LaTeX, `given` the law's formula or the words for its table."""
    content = text_latex(given) if isinstance(given, str) else formula_latex(given.tree)
    equations = [_EQUATIONS[form].replace("...", content)]
    for name, state in states.items():
        own, spreads = name_latex(name), state.diffusivity.tree
        change = (
            rf"\frac{{\mathrm{{D}} {own}}}{{\mathrm{{D}} t}} = {formula_latex(state.rate.tree)}"
        )
        if spreads.op != "number" or spreads.number:
            change += rf" + \nabla \cdot \left({formula_latex(spreads, 1)}\, \nabla {own}\right)"
        equations.append(change)
    for name, formula in relaxations.items():
        equations.append(
            rf"\overset{{\nabla}}{{{name_latex(name)}}} = {formula_latex(formula.tree)}"
        )
    return r", \quad ".join(equations)
