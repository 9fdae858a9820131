"""This module finds the steady flow curve of a law with states.

In steady simple shear each rate is zero. A rate c + d m, in which neither c nor d names m, gives
m = -c / d. With that in its formula the law is an ordinary one, which can be drawn, checked and
fitted.
"""

from __future__ import annotations

from collections.abc import Mapping

from rheoforge.errors import InputError, excerpt, located
from rheoforge.formula.evaluation import formula_of, parse
from rheoforge.formula.quantity import Quantity
from rheoforge.formula.syntax import ONE, Node, has_matrices, replaced
from rheoforge.law.kinetics import moving_parameters
from rheoforge.law.law import Law, with_states

_Term = Node | None  # None is zero
# A law whose state names the other variable becomes a relation. Its formula replaces F.
_RELATIONS = {"viscosity": "tau - gdot*F", "shear_stress": "tau - F", "shear_rate": "F - gdot"}


def steady_law(law: Law, parameters: Mapping[str, Quantity]) -> tuple[Law, dict[str, Quantity]]:
    """Return the law with each state at its equilibrium, and the parameters that name no state."""
    moving = moving_parameters(parameters, law.state)
    fixed = {name: quantity for name, quantity in parameters.items() if name not in moving}
    if not law.parsed:
        return with_states(law, {}), fixed
    tree, rates = law.parsed.tree, {name: state.rate.tree for name, state in law.state.items()}

    def eliminate(name: str, value: Node) -> Node:
        rates.update({key: _with(rate, name, value) for key, rate in rates.items()})
        return _with(tree, name, value)

    for name in reversed(moving):
        tree = eliminate(name, moving[name].tree)
    form = law.form
    while name := next((key for key in rates if _names(tree, key)), ""):
        tree = eliminate(name, _equilibrium(name, rates.pop(name)))
        # A potential gives the stress by its derivative at a fixed state.
        if form == "potential" or (law.is_tensor and _names(tree, "tau")):
            what = "a potential" if form == "potential" else "a tensor law whose rates name tau"
            raise InputError(
                f"the law has the state {excerpt(name)}, and without a mesh there is no steady "
                f"flow curve for {what}; give it as a viscosity or a shear_stress of gdot"
            )
    others = ("gdot", "edot") if form == "shear_rate" else ("tau",)
    if form in _RELATIONS and any(_names(tree, name) for name in others):
        form, tree = "relation", _with(parse(_RELATIONS[form]).tree, "F", tree)
    with located("the steady flow curve"):
        steady = with_states(law, {}, (form, formula_of(tree).text))
    steady.name = law.name and f"{law.name}, in steady shear"
    return steady, fixed


def _equilibrium(name: str, rate: Node) -> Node:
    """Return the value of a state at which its rate is zero."""
    parts = None if has_matrices(rate) else _linear_parts(rate, name)
    if parts and parts[1]:
        return (
            _product(parts[0], Node("inv", (_negative(parts[1]),))) if parts[0] else Node("number")
        )
    cause = "does not depend on it, so it has no equilibrium" if parts else "is not linear in it"
    raise InputError(
        f"the rate of the state {excerpt(name)} {'names D' if has_matrices(rate) else cause}; "
        "without a mesh, a law has a steady flow curve only if each rate is linear in its state. "
        "To see the law at one value of the state, write it with no state"
    )


def _linear_parts(node: Node, name: str) -> tuple[_Term, _Term] | None:
    """Return c and d if the formula is c + d * name, and otherwise None."""
    if not _names(node, name):
        return node, None
    if node.op == "name":
        return None, ONE
    inner = [argument for argument in node.args if node.op != "*" or _names(argument, name)]
    found = [parts for argument in inner if (parts := _linear_parts(argument, name))]
    if len(found) < len(inner):
        return None
    if node.op == "+":
        return _sum([c for c, _ in found]), _sum([d for _, d in found])
    c, d = found[0]
    if node.op == "neg":
        return c and _negative(c), d and _negative(d)
    if node.op == "*" and len(inner) == 1:
        rest = [argument for argument in node.args if argument is not inner[0]]
        return c and _product(c, *rest), d and _product(d, *rest)
    return None


def _sum(terms: list[_Term]) -> _Term:
    present = tuple(filter(None, terms))
    return Node("+", present) if len(present) > 1 else next(iter(present), None)


def _product(first: Node, *rest: Node) -> Node:
    if first.op == "neg":
        return _negative(_product(first.args[0], *rest))
    factors = rest if first.number == 1 and rest[0].op != "inv" else (first, *rest)
    return Node("*", factors) if len(factors) > 1 else factors[0]


def _negative(node: Node) -> Node:
    if node.op == "+":
        return Node("+", tuple(map(_negative, node.args)))
    return node.args[0] if node.op == "neg" else Node("neg", (node,))


def _names(tree: Node, name: str) -> bool:
    return any(node.name == name for node in tree.walk())


def _with(tree: Node, name: str, value: Node) -> Node:
    return replaced(tree, lambda node: value if node.name == name else None)
