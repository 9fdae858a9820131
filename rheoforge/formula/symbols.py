"""The reserved names of the formula language, as SymPy symbols.

A formula knows a symbol by its name alone, so `sympy.Symbol("gdot")` does as well as `rf.gdot`.

Example:
    >>> import sympy
    >>> import rheoforge as rf
    >>> K, n = sympy.symbols("K n")
    >>> rf.Law(viscosity=K * rf.gdot ** (n - 1)).parameters
    ('K', 'n')
    >>> rf.Law(stress=2 * K * rf.D).is_tensor
    True
"""

from __future__ import annotations

import sympy as sp
from sympy.printing.latex import tex_greek_dictionary

# The LaTeX of names and subscripts that SymPy would spell out, or print as a dotted g or e.
LATEX_NAMES = {
    "gdot": r"\dot{\gamma}",
    "edot": r"\dot{\varepsilon}",
    "lam": r"\lambda",
    "inf": r"\infty",
    "infty": r"\infty",
    "star": r"\star",
    **{f"D[{i},{j}]": f"D_{{{'xyz'[i]}{'xyz'[j]}}}" for i in range(3) for j in range(i, 3)},
}
# SymPy's printer is taught them, since a subclass of Symbol would not equal a user's own symbol.
tex_greek_dictionary.update(LATEX_NAMES | tex_greek_dictionary)

gdot: sp.Symbol = sp.Symbol("gdot", positive=True)
"""The shear rate, sqrt(2 D:D). It is the variable of a viscosity, shear stress or potential."""
edot: sp.Symbol = sp.Symbol("edot", positive=True)
"""The effective strain rate of glaciology and geodynamics, gdot / 2."""
tau: sp.Symbol = sp.Symbol("tau", positive=True)
"""The shear stress. It is a variable of a law that is given as `shear_rate` or `relation`."""
speed: sp.Symbol = sp.Symbol("speed", positive=True)
"""The speed at which a fluid slips along a wall. It is the variable of a friction law."""
p: sp.Symbol = sp.Symbol("p", real=True)
"""The pressure, which any law may name."""
x: sp.Symbol = sp.Symbol("x", real=True)
"""The first coordinate."""
y: sp.Symbol = sp.Symbol("y", real=True)
"""The second coordinate."""
z: sp.Symbol = sp.Symbol("z", real=True)
"""The third coordinate, which is 0 on a 2D mesh."""


def symmetric(name: str) -> sp.ImmutableMatrix:
    """Return a symmetric 3 x 3 matrix of real symbols, which have names such as C[0,1]."""
    return sp.ImmutableMatrix(
        3, 3, lambda i, j: sp.Symbol(f"{name}[{min(i, j)},{max(i, j)}]", real=True)
    )


D: sp.ImmutableMatrix = symmetric("D")
"""The strain rate, a symmetric 3 x 3 matrix. A viscosity, stress or potential may name it."""
