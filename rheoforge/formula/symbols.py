"""The reserved names as SymPy symbols. A law matches symbols by name, not by their assumptions."""

from __future__ import annotations

import sympy as sp

gdot, edot, tau, speed = sp.symbols("gdot edot tau speed", positive=True)
p, x, y, z = sp.symbols("p x y z", real=True)
D = sp.ImmutableMatrix(3, 3, lambda i, j: sp.Symbol(f"D[{min(i, j)},{max(i, j)}]", real=True))

BY_NAME = {symbol.name: symbol for symbol in (gdot, edot, tau, speed, p, x, y, z, *D)}
