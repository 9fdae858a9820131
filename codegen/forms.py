"""This module reduces every form of a law to a scalar curve and, for a tensor law, six stresses.

With the shear rate g, the viscosity is eta = shear_stress(g) / g = potential'(g) / g. A law of the
form shear_rate(tau) gives the curve g / tau, which the C inverts. A relation that is linear in tau
or in g becomes one of those two forms, and the C solves any other. A potential W(D, g) gives the
stress dW/dD + 2 (dW/dg) D / g, and a viscosity eta(D, g) the stress 2 eta D.
"""

from __future__ import annotations

import random
from dataclasses import dataclass

import sympy as sp

from rheoforge.abi import MANDEL_AXES
from rheoforge.codegen.increments import WholeIncrements
from rheoforge.codegen.monotone import never_falls
from rheoforge.codegen.operations import OPERATIONS, call, differentiated, select
from rheoforge.codegen.program import input_symbols
from rheoforge.codegen.relation import solved_for
from rheoforge.codegen.rewrite import bottom_up, divided, without_cancellation
from rheoforge.codegen.spec import LawSpec
from rheoforge.errors import InputError
from rheoforge.formula.convert import SYMPY_FUNCTIONS, Expr, build, power
from rheoforge.formula.syntax import STRAIN_NAMES, Node

# The shear rate, or in a law that is inverted the shear stress.
VARIABLE = sp.Symbol("variable")
RATE = sp.Symbol("rate")  # the shear rate in a relation, whose VARIABLE is the stress
STRAIN = sp.symbols("strain:6")
_MANDEL = tuple(1 if i == j else sp.sqrt(2) for i, j in MANDEL_AXES)
_XX, _YY, SHEAR = map(MANDEL_AXES.index, [(0, 0), (1, 1), (0, 1)])


@dataclass(frozen=True)
class Reduced:
    """A reduced law holds the SymPy expressions that its C evaluates.

    `curve` is the viscosity, or rate / stress if `inverted`. `stresses` is a Mandel vector.
    `monotone` is 1 for the inputs with which an inverted curve surely never falls, and else 0.

    If `implicit`, the curve is instead a relation's residual, of the stress VARIABLE and of RATE.
    It is `inverted` too, and `monotone` is -1 where it surely never rises.
    """

    inputs: dict[str, Expr]
    curve: Expr
    stresses: tuple[Expr, ...] = ()
    inverted: bool = False
    monotone: Expr = sp.S.Zero
    implicit: bool = False


def reduced(law: LawSpec, tree: Node) -> Reduced:
    """Reduce a law's formula, and rewrite it so that it keeps its digits near rest."""
    inputs = input_symbols(law.inputs)
    names = inputs | dict.fromkeys(("gdot", "tau", "speed"), VARIABLE) | {"edot": VARIABLE / 2}
    if law.is_tensor:
        names |= strain_names([e / weight for e, weight in zip(STRAIN, _MANDEL, strict=True)])
    if law.form == "relation":
        return _relation(inputs, build(tree, names | {"gdot": RATE, "edot": RATE / 2}, OPERATIONS))
    given = build(tree, names, OPERATIONS)
    if law.form == "stress":
        if getattr(given, "shape", None) != (3, 3):
            raise InputError("a stress must be a 3 x 3 matrix, such as 2*eta*D")
        if given != given.T:
            _require_symmetry(tree)
        entries = zip(MANDEL_AXES, _MANDEL, strict=True)
        stresses = [weight * _with_rate(given[entry]) for entry, weight in entries]
    elif isinstance(given, sp.MatrixBase):
        raise InputError(f"a {law.form} must be a scalar, such as eta*trace(D*D)")
    elif law.is_tensor and law.form == "viscosity":
        viscosity = _with_rate(given)
        stresses = [2 * viscosity * e for e in STRAIN]
    elif law.is_tensor:
        potential = _with_rate(given)
        viscosity = _curve("potential", potential)
        stresses = [differentiated(potential, e) + 2 * viscosity * e for e in STRAIN]
    else:
        return _scalar(inputs, law.form, given)
    stable = without_cancellation(sp.Tuple(*stresses), VARIABLE).args
    return Reduced(inputs, _effective_viscosity(stable), stable)


def _scalar(inputs: dict[str, Expr], form: str, given: Expr) -> Reduced:
    """Reduce a formula of one variable."""
    if form != "shear_rate":
        return Reduced(inputs, _curve(form, given))
    if (viscosity := _inverse_power_law(given)) is not None:
        return Reduced(inputs, viscosity)
    monotone = never_falls(given, VARIABLE)
    return Reduced(inputs, _curve(form, given), inverted=True, monotone=monotone)


def _relation(inputs: dict[str, Expr], residual: Expr) -> Reduced:
    """Reduce a relation, to an explicit form if it is linear in the stress or in the rate."""
    for variable, name in ((VARIABLE, "tau"), (RATE, "gdot")):
        if not residual.has(variable):
            raise InputError(f"{name} cancels out of the relation, which must hold tau and gdot")
    if (stress := solved_for(residual, VARIABLE)) is not None:
        return _scalar(inputs, "shear_stress", stress.xreplace({RATE: VARIABLE}))
    if (rate := solved_for(residual, RATE)) is not None and rate != 0:
        return _scalar(inputs, "shear_rate", rate)
    rises, falls = (never_falls(sign * residual, VARIABLE) for sign in (1, -1))
    sense = select(call("less", 0, rises), 1, -falls)
    stable = without_cancellation(residual, VARIABLE, RATE)
    return Reduced(inputs, stable, inverted=True, monotone=sense, implicit=True)


def _curve(form: str, given: Expr) -> Expr:
    """Return the stress over the rate, or for a `shear_rate` law the rate over the stress."""
    if form == "potential":
        given = differentiated(given, VARIABLE)
    curve = without_cancellation(given, VARIABLE)
    return curve if form in ("viscosity", "friction") else divided(curve, VARIABLE)


def _inverse_power_law(rate: Expr) -> Expr | None:
    """Return the viscosity if the rate is A tau^n or A (tau/B)^n, which need no iteration."""
    factor, rest = rate.as_independent(VARIABLE, as_Add=False)
    base, exponent = rest.as_base_exp()
    scale, stress = base.as_independent(VARIABLE, as_Add=False)
    if stress != VARIABLE or exponent.has(VARIABLE):
        return None
    return power(VARIABLE / factor, 1 / exponent) / (scale * VARIABLE)


def strain_names(entries: list[Expr]) -> dict[str, Expr]:
    """Return D and its entries by name, given the entries in Mandel order."""
    matrix = sp.ImmutableMatrix(
        3, 3, lambda i, j: entries[MANDEL_AXES.index((min(i, j), max(i, j)))]
    )
    return dict(zip(STRAIN_NAMES, entries, strict=True)) | {"D": matrix}


def _with_rate(expression: Expr) -> Expr:
    """Write D:D as gdot^2 / 2: the solver keeps the rate, but not D, away from zero."""

    def rule(part: Expr) -> Expr:
        for term in part.args if part.is_Add else ():
            scale, square = term.as_independent(*STRAIN, as_Add=False)
            squares = {scale * e**2 for e in STRAIN} if square == STRAIN[0] ** 2 else set()
            if squares and squares <= set(part.args):
                return sp.Add(*(set(part.args) - squares), scale * VARIABLE**2 / 2)
        return part

    return bottom_up(expression, rule)


def _effective_viscosity(stresses: tuple[Expr, ...]) -> Expr:
    """Return the mean of tau:D / (2 D:D) in simple shear and planar extension, in the xy plane.

    The stress at D = 0, such as a stored elastic one, is not viscous and is left out of tau.
    """
    split = WholeIncrements(*STRAIN)
    stresses = tuple(s if split.at_rest(s) == 0 else split.increment(s) for s in stresses)
    rest = dict.fromkeys(STRAIN, sp.S.Zero)
    shear = rest | {STRAIN[SHEAR]: VARIABLE / sp.sqrt(2)}
    extension = rest | {STRAIN[_XX]: VARIABLE / 2, STRAIN[_YY]: -VARIABLE / 2}
    parts = (
        (stresses[SHEAR], shear, 1 / sp.sqrt(8)),
        (stresses[_XX], extension, sp.Rational(1, 4)),
        (stresses[_YY], extension, -sp.Rational(1, 4)),
    )
    return sp.Add(*(w * divided(stress.xreplace(flow), VARIABLE) for stress, flow, w in parts))


def _require_symmetry(tree: Node) -> None:
    """Refuse a stress that is not symmetric at random values. Expanding it could take for ever."""
    draw = random.Random(0)
    named = dict.fromkeys(node.name for node in tree.walk() if node.op == "name")
    for _ in range(8):
        names = {name: sp.Float(draw.uniform(0.3, 0.9), 30) for name in named}
        names |= strain_names([sp.Float(draw.uniform(0.1, 0.9), 30) for _ in STRAIN])
        try:
            stress = build(tree, names, SYMPY_FUNCTIONS).evalf(30)
            skew, size = (max(abs(float(v)) for v in part) for part in (stress - stress.T, stress))
        except (InputError, TypeError):
            continue
        if skew > 1e-12 * size:
            raise InputError("the stress must be a symmetric matrix; add its transpose and halve")
        return
