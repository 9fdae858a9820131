"""The weights of the summary's numbers on the arrays of a solved flow, for an adjoint.

`outputs` leads from a path to its `Weight`. `pointwise` serves all that is a sum of values at
points, and `sides` and `scalars` the totals that are not.
"""

from rheoforge.results.weights.outputs import OutputWeights
from rheoforge.results.weights.weight import Weight

__all__ = ["OutputWeights", "Weight"]
