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

# SymPy would print a dotted g and e. A subclass of Symbol would not equal a user's own symbol.
tex_greek_dictionary.setdefault("gdot", r"\dot{\gamma}")
tex_greek_dictionary.setdefault("edot", r"\dot{\varepsilon}")

gdot: sp.Symbol = sp.Symbol("gdot", positive=True)
"""The shear rate, sqrt(2 D:D). It is the variable of a viscosity, shear stress or potential."""
edot: sp.Symbol = sp.Symbol("edot", positive=True)
"""The effective strain rate of glaciology and geodynamics, gdot / 2."""
tau: sp.Symbol = sp.Symbol("tau", positive=True)
"""The shear stress. It is the variable of a law that is given as `shear_rate`."""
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
D: sp.ImmutableMatrix = sp.ImmutableMatrix(
    3, 3, lambda i, j: sp.Symbol(f"D[{min(i, j)},{max(i, j)}]", real=True)
)
"""The strain rate, a symmetric 3 x 3 matrix. Only a `stress` or a `potential` may name it."""
