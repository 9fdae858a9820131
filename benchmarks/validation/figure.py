"""A computed number beside its reference."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import rheoforge as rf

HEADER = "| Case | Computed | Reference | Difference | Allowed | |\n|---|--:|--:|--:|--:|---|"


@dataclass(frozen=True)
class Figure:
    """A "least" or "most" figure has a bound for its reference, and no tolerance."""

    case: str
    value: float
    reference: float
    tolerance: float = 0.0
    kind: Literal["relative", "absolute", "least", "most"] = "relative"

    @property
    def difference(self) -> float:
        scale = abs(self.reference) if self.kind == "relative" else 1.0
        return (self.value - self.reference) / scale

    @property
    def passes(self) -> bool:
        if self.kind in ("least", "most"):
            return self.difference >= 0 if self.kind == "least" else self.difference <= 0
        return abs(self.difference) <= self.tolerance

    def __str__(self) -> str:
        if self.kind in ("least", "most"):
            cells = [f"{self.value:.3g}", f"at {self.kind} {self.reference:.3g}", "", ""]
        else:
            unit = " abs." * (self.kind == "absolute")
            cells = [f"{self.value:.7g}", f"{self.reference:.7g}", f"{self.difference:+.1e}"]
            cells.append(f"{self.tolerance:.2g}{unit}")
        return f"| {self.case} | {' | '.join(cells)} | {'ok' if self.passes else 'FAILS'} |"


def order(case: str, coarse: float, fine: float, least: float, refinement: float = 2) -> Figure:
    return Figure(case, math.log(coarse / fine, refinement), least, kind="least")


def heat_balance(case: str, solution: rf.Solution) -> Figure:
    balance = solution.summary()["heat"]["balance"]
    share = abs(balance["imbalance"]) / balance["magnitude"]
    return Figure(f"{case}: heat balance", share, 1e-8, kind="most")
