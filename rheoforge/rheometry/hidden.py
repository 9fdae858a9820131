"""Finds the parameters of a law with memory that no steady shear curve can determine.

The curve does not show how fast the memory fades. So it may not depend on a parameter at all, as
on Oldroyd-B's relaxation time, or only on a ratio or a product, as on the two rates of a state.
Either is a direction in ln(parameters) along which the curve is the same, wherever one starts.
"""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import compress

import numpy as np

from rheoforge.errors import excerpt
from rheoforge.rheometry.estimation import FitModel, random_starts

_TRIALS = 64
_UNSEEN = 1e-7  # a share of the largest change of the curve that is only round-off


def without_hidden(model: FitModel) -> tuple[FitModel, list[str]]:
    """Hold one parameter for each such direction, and return the model, and a warning for each.

    The parameter keeps its known value. If it has none it gets 1, which fits as well as any.
    """
    with np.errstate(all="ignore"):
        slopes = model.problem().evaluate(random_starts(model)[:_TRIALS])[1]
        slopes = slopes.reshape(-1, len(model.names))
        slopes = slopes / np.abs(slopes).max(axis=1, keepdims=True)
    slopes, warnings = slopes[np.isfinite(slopes).all(axis=1)], []
    while len(slopes) > len(model.names) > 1:
        _, sizes, directions = np.linalg.svd(slopes, full_matrices=False)
        unseen = directions[sizes < _UNSEEN * sizes[0]]
        origin, sign, width = model.limits()
        free = list(compress(model.names, np.linalg.norm(unseen, axis=0) > 1e-3))
        if not free:
            break
        name = ([own for own in free if own in model.known] or free)[-1]
        index = model.names.index(name)
        tied = compress(model.names, np.abs(unseen[:, index] @ unseen) > 1e-3)
        others = ", ".join(excerpt(own) for own in tied if own != name)
        offset = 1.0 if math.isinf(width[index]) else width[index] / 2
        value = model.known.get(name, float(origin[index] + sign[index] * offset))
        warnings.append(
            f"steady shear cannot determine {excerpt(name)}{f' apart from {others}' * bool(others)}"
            + (
                ", so it keeps its value"
                if name in model.known
                else f", so its value {value:g} is arbitrary; measure it in start-up or "
                f"oscillation, and give it with --set {name}=VALUE"
            )
        )
        names = tuple(own for own in model.names if own != name)
        model = replace(model, names=names, held={**model.held, name: value})
        slopes = np.delete(slopes, index, axis=1)
    return model, warnings
