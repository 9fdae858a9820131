"""The method of generalised conjugate residuals (GCR), for an unsymmetric system K x = b.

Each step minimises the residual over all the directions so far. Unlike GMRES, it allows a
preconditioner that is itself an inexact solve.
"""

from __future__ import annotations

from collections.abc import Callable
from math import sqrt

import numpy as np

from rheoforge.arrays import Floats

# As multiples of the tolerance: the largest last step, and the residual that ends any solve.
_LAST_STEP, _DEEPEST = 4.0, 1e-9
_ROUNDING = 1e-8  # a step below this share of x may only mend a factorisation's rounding


def gcr(
    search: Callable[[Floats], tuple[Floats, Floats]],
    dot: Callable[[Floats, Floats], float],
    right: Floats,
    tolerance: float,
    most_steps: int,
    norm: Callable[[Floats], float] | None = None,
) -> tuple[Floats, float]:
    """Return x, and the share of the residual's norm that is left.

    `search(r)` gives a direction, which is about the inverse of K times r, and K times that.
    With a `norm` of x, it goes on until its last step is small too. A few stiff rows of `right`, as
    in a plug or a thin slit, may otherwise hide the error of all the rest.
    """
    solution, residual = np.zeros(len(right)), right.copy()
    left = initial = sqrt(dot(right, right))
    known: list[tuple[Floats, Floats]] = []
    aim, last_step = tolerance * initial, max(_LAST_STEP * tolerance, _ROUNDING)
    while len(known) < most_steps and left > aim:
        direction, image = search(residual)
        for earlier, its_image in known:
            overlap = dot(its_image, image)
            direction -= overlap * earlier
            image -= overlap * its_image
        if not (size := sqrt(dot(image, image))) > 0:
            break
        known.append((direction / size, image / size))
        length = dot(image, residual) / size**2
        solution += length * direction
        residual -= length * image
        left = sqrt(dot(residual, residual))
        if norm:  # a slow iteration leaves more error for the same residual, and the same step
            aim = tolerance * initial / len(known) ** 3
            if left <= aim and abs(length) * norm(direction) > last_step * norm(solution):
                aim = _DEEPEST * tolerance * initial
    return solution, left / (initial or 1.0)
