"""This module parses the formula language into a tree, and prints it. It never runs the text."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import NoReturn

from rheoforge.abi import MANDEL_AXES
from rheoforge.errors import InputError, did_you_mean, excerpt
from rheoforge.formula.functions import (
    ALIASES,
    COMPARISONS,
    FUNCTIONS,
    LOGIC,
    MATRIX_FUNCTIONS,
    SHORTHANDS,
)

MAX_NESTING = 60
# What starts with a digit is a number; a name may hold any letter, and its accents.
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d][\w\u0300-\u036f]*|`[^`\x00-\x1f]+`)"
    r"|(?P<sign>\*\*|<=|>=|==|!=|\S)"
)
# These signs arrive in formulas that are pasted from a paper.
_TYPOGRAPHY = str.maketrans({"−": "-", "×": "*", "·": "*", "⋅": "*", "≤": "<=", "≥": ">="})
_SUPERSCRIPTS = frozenset("²³¹⁰⁴⁵⁶⁷⁸⁹⁺⁻⁼⁽⁾ⁿ")

# How tightly each operator binds. A leading sign binds between a product and a power.
_BINDING = {"|": 1, "or": 1, "&": 2, "and": 2, **dict.fromkeys(COMPARISONS, 3)}
_BINDING |= {"+": 4, "-": 4, "*": 5, "/": 5, "^": 7, "**": 7}
_SIGN_BINDING = 6


class Node:
    """A node of a formula's tree is an operation and its arguments.

    `op` is "number", "name", "pi", "True", "list", a function's name, or arithmetic: "+" and "*"
    of any number of terms, "^", "neg", and "inv" (a divisor within "*").
    Piecewise holds its values and conditions in turn.
    """

    __slots__ = ("args", "name", "number", "op")

    def __init__(
        self, op: str, args: tuple[Node, ...] = (), number: float = 0.0, name: str = ""
    ) -> None:
        self.op, self.args, self.number, self.name = op, args, number, name

    @property
    def is_condition(self) -> bool:
        """Whether it is true or false, and not a number."""
        return self.op == "True" or self.op in LOGIC or self.op in COMPARISONS.values()

    def walk(self) -> Iterator[Node]:
        """Yield this node and each one below it once, from left to right."""
        seen, todo = set(), [self]
        while todo:
            node = todo.pop()
            if node not in seen:
                seen.add(node)
                yield node
                todo.extend(reversed(node.args))


def replaced(tree: Node, rule: Callable[[Node], Node | None]) -> Node:
    """Return the tree with each outermost part replaced for which `rule` gives a node."""
    done: dict[Node, Node] = {}

    def visit(node: Node) -> Node:
        if node not in done:
            new = rule(node)
            done[node] = new or (Node(node.op, tuple(map(visit, node.args))) if node.args else node)
        return done[node]

    return visit(tree)


def has_matrices(tree: Node) -> bool:
    """Return whether a tree calls a function of matrices or names an entry of D."""
    return any(node.op in MATRIX_FUNCTIONS or node.name in STRAIN_NAMES for node in tree.walk())


def normal_name(name: str) -> str:
    """Return the form in which names are compared, so that look-alike letters are one name."""
    return unicodedata.normalize("NFKC", name)


def symbol_name(key: object) -> str:
    """Return the normal name of text or of a SymPy symbol. That of eta[1] is eta_1."""
    if indices := getattr(key, "indices", None):
        return "_".join([symbol_name(getattr(key, "base", "")), *map(str, indices)])
    return normal_name(str(getattr(key, "name", key)))


class Parser:
    """A parser reads one formula by precedence climbing.

    `matrices` allows what only a law may have: D, its functions, and parts named after `where`.
    `equation` allows `a = b`, which is read as a - b.
    """

    def __init__(self, text: str, matrices: bool, equation: bool = False) -> None:
        self.text = text.translate(_TYPOGRAPHY)
        self.matrices, self.equation = matrices, equation
        found = _TOKEN.finditer(self.text)
        self.tokens = [(match.lastgroup, match.group(), match.start()) for match in found]
        self.tokens.append(("end", "", len(self.text)))
        self.position = self.depth = 0
        self.parts: dict[str, Node] = {}

    def formula(self) -> Node:
        """Return the tree of the whole text, and leave its named parts in `parts`."""
        if len(self.tokens) == 1:
            raise InputError("the formula is empty")
        if not _SUPERSCRIPTS.isdisjoint(self.text):
            raise InputError(f"write powers with ^, not as superscripts, in {excerpt(self.text)}")
        tree = self.expression()
        if self.equation and self.take("="):
            tree = self.node("Eq", tree, self.expression())
        while self.matrices and (self.take("where") or (self.parts and self.take(","))):
            self.part()
        self.expect("")
        if self.equation and tree.op == "Eq":
            return Node("+", (tree.args[0], Node("neg", tree.args[1:])))
        return tree

    def part(self) -> None:
        """Read `name = value`."""
        kind, token, _ = self.tokens[self.position]
        if kind != "name" or self.tokens[self.position + 1][1] != "=":
            self.fail("expected a named part", "write FORMULA where a = ..., b = ...")
        if (name := normal_name(token).strip("`")) in self.parts:
            self.fail(f"{excerpt(name)} is defined twice")
        self.position += 2
        self.parts[name] = self.node("list", self.expression()).args[0]

    @property
    def next(self) -> str:
        """The token that has yet to be read."""
        return self.tokens[self.position][1]

    def take(self, token: str) -> bool:
        """Read the next token if it is this one, and return whether it was."""
        found = self.next == token
        self.position += found
        return found

    def fail(self, cause: str, hint: str = "") -> NoReturn:
        """Raise an error that gives the cause, and the place of the next token."""
        column = self.tokens[min(self.position, len(self.tokens) - 1)][2] + 1
        where = f"at character {column} of {excerpt(self.text)}"
        raise InputError(f"{cause} {where}{'; ' if hint else ''}{hint}")

    def expect(self, token: str) -> None:
        """Read this token, or fail. The empty token is the end of the text."""
        kind, found, _ = self.tokens[self.position]
        if self.take(token):
            return
        if kind == "end":
            self.fail(f"a {token!r} is missing")
        hint = "write decimals with a point, as in 0.5" if found == "," else ""
        if found == ";" and self.matrices:
            hint = "name the parts of a law as in FORMULA where a = ..., b = ..."
        if found == "=":
            hint = "only a relation may be an equation, with one =; a part is named after where"
        if kind != "sign" or found == "(":
            hint = "write each product with *"
        self.fail(f"unexpected {excerpt(found, 24)}", hint)

    def expression(self, floor: int = 0) -> Node:
        """Read an expression whose operators all bind more tightly than `floor`."""
        self.depth += 1
        if self.depth > MAX_NESTING:
            self.fail(f"the formula is nested more than {MAX_NESTING} deep")
        left = self.operand()
        while (binding := _BINDING.get(self.next, 0)) > floor:
            left = self.chain(left, binding)
        self.depth -= 1
        return left

    def chain(self, first: Node, binding: int) -> Node:
        """Read a run of operators that bind equally, after its first operand."""
        signs, terms = [], [first]
        while _BINDING.get(self.next) == binding:
            signs.append(self.next)
            self.position += 1
            terms.append(self.expression(min(binding, _SIGN_BINDING)))
        if signs[0] in COMPARISONS:
            tests = [self.node(COMPARISONS[s], *terms[i : i + 2]) for i, s in enumerate(signs)]
            return tests[0] if len(tests) == 1 else self.node("And", *tests)
        for index, sign in enumerate(signs, 1):
            if sign in "-/":
                terms[index] = self.node("neg" if sign == "-" else "inv", terms[index])
        return self.node({1: "Or", 2: "And", 4: "+", 5: "*", 7: "^"}[binding], *terms)

    def node(self, op: str, *args: Node) -> Node:
        """Return a node, after checking that conditions and numbers are each in their place."""
        for index, argument in enumerate(args):
            wanted = op in LOGIC or (op == "Piecewise" and index % 2 == 1)
            if wanted and not argument.is_condition:
                self.fail(f"{op} needs a condition, such as x > 0,")
            if argument.is_condition and not wanted:
                self.fail("a condition stands for a number", "use Piecewise((a, x > 0), (b, True))")
        return Node(op, args)

    def operand(self) -> Node:
        """Read a number, a name, a call, a bracket, or a sign and what it applies to."""
        kind, token, _ = self.tokens[self.position]
        if kind == "end":
            self.fail("the formula stops short")
        if kind == "sign" and token not in ("(", "-", "+", "~"):
            self.fail(f"unexpected {token!r}")
        self.position += 1
        if kind == "number":
            return Node("number", number=float(token))
        # `not` is a parameter's name too, where an operator follows it.
        if token == "not" and self.next not in (*_BINDING, "", ")", ",", "]"):
            token = "~"
        elif kind == "name":
            return self.named(normal_name(token))
        if token == "(":
            inner = self.expression()
            self.expect(")")
            return inner
        if token == "~":
            return self.node("Not", self.expression(_BINDING["&"]))
        inner = self.expression(_SIGN_BINDING)
        return self.node("neg", inner) if token == "-" else inner

    def named(self, name: str) -> Node:
        """Read the rest of what began with a name: a call, an entry of a tensor, or nothing."""
        if self.take("("):
            return self.call(ALIASES.get(name, name))
        if self.matrices and self.take("["):
            indices = sorted(n.number if n.op == "number" else -1 for n in self.arguments("]"))
            if len(indices) != 2 or not set(indices) <= {0, 1, 2}:
                self.fail(f"{name[:24]} takes two indices from 0 to 2")
            return Node("name", name=f"{name.strip('`')}[{indices[0]:.0f},{indices[1]:.0f}]")
        name = name.strip("`")
        return Node(name) if name in ("pi", "True") else Node("name", name=name)

    def arguments(self, closing: str) -> list[Node]:
        """Read expressions between commas, and the bracket that closes them."""
        found = [self.expression()]
        while self.take(","):
            found.append(self.expression())
        self.expect(closing)
        return found

    def call(self, function: str) -> Node:
        """Read the arguments of a function, after its opening bracket."""
        if function == "Piecewise":
            return self.piecewise()
        if self.matrices and function == "director":
            if len(components := self.arguments(")")) not in (2, 3):
                self.fail("director takes the 2 or 3 components of a direction")
            return self.node(function, *components)
        if self.matrices and function in MATRIX_FUNCTIONS:
            argument = self.rows() if function == "Matrix" else self.expression()
            self.expect(")")
            return self.node(function, argument)
        if function not in (known := [*FUNCTIONS, *SHORTHANDS]):
            self.position -= 2
            hint = f"a product needs a *; otherwise, {did_you_mean(function, known)}"
            self.fail(f"unknown function {excerpt(function, 24)}", hint)
        args = self.arguments(")")
        own = FUNCTIONS.get(function)
        least, most = (own.least, own.most) if own else (2, 2)
        if not least <= len(args) <= most:
            count = f"{least} argument" if least == most else f"{least} or {most} argument"
            self.fail(f"{function} takes {count}{'s' * (most > 1)}, not {len(args)},")
        if function == "Rational":
            return self.node("*", args[0], self.node("inv", args[1]))
        if function == "root":
            return self.node("^", args[0], Node("*", (ONE, self.node("inv", args[1]))))
        return self.node("^" if function == "Pow" else function, *args)

    def piecewise(self) -> Node:
        """Read the pairs (value, condition) of a Piecewise."""
        args: list[Node] = []
        while not args or self.take(","):
            if not self.take("(") or len(pair := self.arguments(")")) != 2:
                self.fail("Piecewise takes pairs (value, condition)")
            args += pair
        self.expect(")")
        return self.node("Piecewise", *args)

    def rows(self) -> Node:
        """Read the rows of a Matrix."""
        self.expect("[")
        rows: list[Node] = []
        while not rows or self.take(","):
            row = self.arguments("]") if self.take("[") else [self.expression()]
            rows.append(self.node("list", *row))
        self.expect("]")
        return Node("list", tuple(rows))


ONE = Node("number", number=1.0)
STRAIN_NAMES = tuple(f"D[{i},{j}]" for i, j in MANDEL_AXES)


def unparse(node: Node, floor: int = 0) -> str:
    """Return text that parses to the same value, in brackets unless it binds above `floor`."""
    op, args = node.op, node.args
    if op == "number":
        text = repr(node.number).removesuffix(".0")
        return f"({text})" if node.number < 0 and floor else text
    if op == "name":
        plain = _TOKEN.fullmatch(node.name) and node.name.isidentifier()
        return node.name if plain or node.name in STRAIN_NAMES else f"`{node.name}`"
    if op in ("+", "*"):
        binding, (inverse, sign) = _BINDING[op], {"+": ("neg", " - "), "*": ("inv", "/")}[op]
        text = unparse(args[0], binding - 1)
        for term in args[1:]:
            if term.op == inverse:
                text += sign + unparse(term.args[0], binding)
            else:
                text += (" + " if op == "+" else "*") + unparse(term, binding)
    elif op == "neg":
        binding, text = 4, "-" + unparse(args[0], 4)
    elif op == "inv":
        binding, text = 5, "1/" + unparse(args[0], 5)
    elif op == "^":
        binding, text = 7, f"{unparse(args[0], 7)}^{unparse(args[1], 7)}"
    else:
        return _unparse_call(node)
    return text if binding > floor else f"({text})"


def _unparse_call(node: Node) -> str:
    parts = [unparse(argument) for argument in node.args]
    if node.op == "Piecewise":
        parts = [f"({value}, {test})" for value, test in zip(parts[::2], parts[1::2], strict=True)]
    if node.op == "list":
        return f"[{', '.join(parts)}]"
    return f"{node.op}({', '.join(parts)})" if parts else node.op
