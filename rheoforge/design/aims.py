"""What an optimiser is asked for: outputs to match, and an output to make least or greatest."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from rheoforge.arrays import Bools, Floats
from rheoforge.design.trials import Output, Trial
from rheoforge.design.typed import assignment, number_in, unit_of_path
from rheoforge.errors import InputError, excerpt, located
from rheoforge.model.outline import outline_of
from rheoforge.problem import Problem, model_of
from rheoforge.results.outputs import outputs_of, scales_of
from rheoforge.results.paths_of_summary import require_differentiable, value_at


@dataclass(frozen=True, eq=False)
class Targets:
    """The `wanted` values of some outputs, and the residuals that measure how far off they are.

    A residual is ln(found / wanted) where `is_ratio`, and else (found - wanted) / scale. Each array
    is (outputs,).
    """

    outputs: Sequence[Output]
    wanted: Floats
    scales: Floats
    is_ratio: Bools

    def __len__(self) -> int:
        return len(self.outputs)

    def residuals(self, found: Floats) -> Floats:
        """Return the residuals. A ratio's is not finite if the signs differ."""
        with np.errstate(all="ignore"):
            differences = (found - self.wanted) / self.scales
            return np.where(self.is_ratio, np.log(found / self.wanted), differences)

    def slopes(self, found: Floats) -> Floats:
        """Return the derivative of each residual by its output."""
        return 1 / np.where(self.is_ratio, found, self.scales)

    def scaled_for(self, start: Trial, is_logarithmic: bool) -> Targets:
        """Return the targets of a match, with residuals that suit its first trial.

        A target of zero is judged against the size of such outputs in the flow. Outputs are often
        powers of the inputs, so if all of those are logarithmic then ratios are nearly linear.
        """
        found, solution = start.values(self.outputs), start.solutions[0]
        typical = scales_of(outputs_of(solution.summary()), solution.mesh)
        sizes = np.maximum([typical.get(path, 0.0) for path, _ in self.outputs], abs(found))
        scales = np.where(self.wanted == 0, np.where(sizes > 0, sizes, 1.0), abs(self.wanted))
        is_ratio = (np.sign(found) * np.sign(self.wanted) > 0) & is_logarithmic
        return replace(self, scales=scales, is_ratio=is_ratio)


@dataclass(frozen=True)
class Objective:
    """The output at `path`, whose product with `sign` is to be least."""

    path: str
    sign: float

    @property
    def form(self) -> Literal["squares", "spread", "plain"]:
        """Whether it grows with a sum of squares, is the spread of a list, or is neither."""
        if self.sign > 0 and re.fullmatch(r"misfits\..+\.(value|rms)", self.path):
            return "squares"
        is_spread = self.sign > 0 and re.fullmatch(r"profiles\..+\.spread", self.path)
        return "spread" if is_spread else "plain"

    def beside(self, name: str) -> Output:
        """Return another output of the same entry, such as a misfit's residuals."""
        return Output(f"{self.path.rpartition('.')[0]}.{name}")


def read_targets(texts: Sequence[str], problem: Problem) -> Targets:
    """Return the targets that texts such as "boundaries.inlet.pressure=5 bar" describe."""
    wanted: dict[Output, float] = {}
    for text in texts:
        with located(f"--match {text:.80}"):
            path, value = assignment(text, "PATH=VALUE, as in boundaries.inlet.pressure=1e5")
            require_number(problem, path)
            if Output(path) in wanted:
                raise InputError("this output has a target already")
            wanted[Output(path)] = number_in(value, unit_of_path(path, problem.mesh))
    count = len(wanted)
    return Targets([*wanted], np.array([*wanted.values()]), np.ones(count), np.zeros(count, bool))


def require_number(problem: Problem, path: str) -> None:
    """Refuse a path unless it names one number of the summary, and that has derivatives."""
    model = model_of(problem)
    require_differentiable(model, path)
    if np.ndim(value_at(outline_of(model), path)):
        raise InputError(f"{excerpt(path)} is a list; name one entry, as in {path.strip()}[0]")
