"""Bounds on a steady temperature that sources take beyond its data, as viscous heating does.

With b the greatest of the data, T is at most b + theta, where theta answers the positive part of
the source alone and has zero data. Unlike T, theta has no layer where a cold wall meets a hot
melt, and so does not overshoot there. The lower bound is found likewise.
"""

from __future__ import annotations

import math

import numpy as np

from rheoforge.runtime.native.clock import Clock
from rheoforge.runtime.transport.equations import ScalarTerms, Transport
from rheoforge.runtime.transport.matrix import ScalarMatrix

# theta is known only roughly, so its greatest value is raised by a margin. It is then rounded up to
# a power of a fixed step, so that the bound does not depend on how the solution was reached.
_MARGIN, _STEP = 1.5, math.sqrt(2)


def compared_limit(
    transport: Transport, terms: ScalarTerms, matrix: ScalarMatrix, sign: int, clock: Clock
) -> float:
    """Return a level that T cannot fall below, or rise above if `sign` is -1; it may be infinite.

    `matrix` has been assembled near this state, with no mass.
    """
    nodes, operators, carrier = transport.nodes, transport.nodes.operators, terms.carrier
    level = transport.bounds[0].data[sign < 0]
    if not transport.fluxes_keep(0, terms, level, sign):
        return -sign * math.inf
    gains = -sign * (terms.source.value + (carrier.heating.value if carrier.heating else 0.0))
    # The matrix holds a reaction, which must not damp theta.
    beyond = np.maximum(-sign * (terms.state.values.value - level), 0)
    gains = np.maximum(gains, 0) + matrix.reaction[0] * beyond
    local = np.zeros((1, nodes.local_size))
    local[:, nodes.in_cells] = operators.in_cells.integrate(gains)
    if carrier.wall_heating and sign < 0:
        local += carrier.wall_heating.value
    theta = matrix.solve(nodes.gather(local), 1e-3, clock)
    values = operators.in_cells.expand(nodes.cell_part(theta)), nodes.face_part(theta)[:, :, 0]
    reach = max(nodes.partition.gather(max(own.max(initial=0) for own in values)))
    if not reach > 0:
        return -sign * math.inf
    return float(level - sign * _STEP ** math.ceil(math.log(_MARGIN * reach, _STEP)))
