"""The description of a law from which its C is generated. It needs neither SymPy nor Jinja."""

from __future__ import annotations

import json
from dataclasses import dataclass

from rheoforge.formula.syntax import Node, unparse


@dataclass(frozen=True)
class LawSpec:
    """A specification holds all that decides the C of a law."""

    form: str  # a keyword of Law, "friction" or "table"
    tree: Node | None  # the formula, unless the law is a table
    pieces: list[list[float]]  # the rows of a table's interpolant, as in law/table.c.j2
    is_tensor: bool
    inputs: tuple[str, ...]  # in the order of the C: parameters, coordinates, unknowns
    parameters: int  # how many of the inputs are parameters
    derivatives: tuple[str, ...]  # the inputs by which the C differentiates the law

    def key(self) -> str:
        """Return text that two specifications share only if they give the same C."""
        content = unparse(self.tree) if self.tree else self.pieces
        return json.dumps([self.form, content, self.inputs, self.derivatives])
