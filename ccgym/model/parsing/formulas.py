"""From the text of formulas to `Expressions`, through a checked syntax tree. Nothing is executed."""

import ast
import math
import re
from collections.abc import Collection, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import NoReturn

from ccgym.errors import InputError, suggestion
from ccgym.model.expressions import FUNCTIONS, Expressions, Node, Operation

MAX_LENGTH = 10_000  # characters in a formula
MAX_DEPTH = 200  # operations within each other; a sum of k parts is k deep

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(rf"(?P<number>{_NUMBER})|(?P<name>{_NAME})|(?P<sign>\*\*|[<>]=?|[-+*/^%(),])|\S")
_SIGNS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "^",
    ast.Mod: "%",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
}
_SPELLINGS = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}
_EXPECTED = "expected a formula such as 2 * (a - b)^2, with every * written and every bracket closed"


class FormulaError(InputError):
    """It keeps the formula's text, so that the reader of a file can find its line."""

    text = ""


class Formula:
    """One line, parsed."""

    def __init__(self, key: str, text: str) -> None:
        self.key, self.text = key, text
        if len(text) > MAX_LENGTH:
            self.refuse(f"too long: expected at most {MAX_LENGTH:,} characters; move parts into [system.terms]")
        # Python sees stand-ins for names and numbers, so `lambda` may be a name, and no other literal gets through.
        self.leaves: dict[str, float | str] = {}
        source = " ".join(map(self._stand_in, _TOKEN.finditer(text.replace("\u2212", "-"))))
        try:
            self.tree = ast.parse(source, mode="eval").body
        except (RecursionError, MemoryError):
            self.refuse_depth()
        except SyntaxError as error:
            if "too many nested" in error.msg:
                self.refuse_depth()
            self.refuse(_EXPECTED)

    @property
    def names(self) -> list[str]:
        """Those that it reads, without the functions that it calls."""
        nodes = list(ast.walk(self.tree))
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        leaves = [self.leaves[node.id] for node in nodes if isinstance(node, ast.Name) and node not in called]
        return [leaf for leaf in leaves if isinstance(leaf, str)]

    def refuse(self, fault: str) -> NoReturn:
        error = FormulaError(f"{self.key}: in {self.text[:100]!r}{'...' * (len(self.text) > 100)}: {fault}")
        error.text = self.text
        raise error from None

    def refuse_depth(self) -> NoReturn:
        self.refuse(f"too deep: expected at most {MAX_DEPTH} nested operations; move parts into [system.terms]")

    def _stand_in(self, token: re.Match[str]) -> str:
        if token["sign"]:
            return token["sign"].replace("^", "**")
        if not token.lastgroup:
            self.refuse(f"expected numbers, names, brackets and + - * / ^ % < <= > >=, but found {token[0]!r}")
        if token["number"] and math.isinf(float(token[0])):
            self.refuse(f"expected a number below 1e308, but found {token[0][:30]}")
        stand_in = f"_{len(self.leaves)}"
        self.leaves[stand_in] = token["name"] or float(token[0])
        return stand_in


def is_name(text: str) -> bool:
    return bool(re.fullmatch(_NAME, text))


def expressions(formulas: Collection[Formula], terms: Mapping[str, Formula], names: Collection[str]) -> Expressions:
    """The formulas, with the terms that they need. Either may read `names`, terms and pi."""
    known = {*names, *terms, "pi"}
    for formula in (*terms.values(), *formulas):
        for name in formula.names:
            if name not in known:
                in_any_case = [other for other in known if other.lower() == name.lower()]
                advice = f"did you mean {min(in_any_case)!r}?" if in_any_case else suggestion(name, known)
                formula.refuse(f"unknown name {name!r}; {advice}")
    reads = {name: [other for other in term.names if other in terms] for name, term in terms.items()}
    try:
        order = list(TopologicalSorter(reads).static_order())
    except CycleError as error:
        terms[error.args[1][0]].refuse(f"it is defined by itself: {' reads '.join(reversed(error.args[1]))}")
    needed = {name for formula in formulas for name in formula.names}
    for name in reversed(order):
        if name in needed:
            needed.update(reads[name])
    builder = _Builder(names)
    for name in order:
        if name in needed:
            builder.terms[name] = builder.add(terms[name], terms[name].tree)
    results = tuple(builder.add(formula, formula.tree) for formula in formulas)
    return Expressions(tuple(builder.places), results)


class _Builder:
    """Lists each distinct node once, after those that it reads."""

    def __init__(self, names: Collection[str]) -> None:
        self.names = names
        self.places: dict[Node, int] = {}
        self.terms: dict[str, int] = {}

    def add(self, formula: Formula, tree: ast.expr, depth: int = 0) -> int:
        if depth > MAX_DEPTH:
            formula.refuse_depth()
        match tree:
            case ast.Name(id=stand_in):
                return self._leaf(formula.leaves[stand_in])
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self.add(formula, operand, depth + 1)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                function, arguments = "negative", [operand]
            case ast.BinOp(left=left, op=sign, right=right) | ast.Compare(left=left, ops=[sign], comparators=[right]):
                function, arguments = _SIGNS[type(sign)], [left, right]
            case ast.Compare():
                formula.refuse("expected one comparison at a time, as in (a < b) * (b < c)")
            case ast.Call(func=ast.Name(id=stand_in), args=arguments, keywords=[]):
                function = self._function(formula, formula.leaves[stand_in], len(arguments))
            case _:
                formula.refuse(_EXPECTED)
        places = [self.add(formula, argument, depth + 1) for argument in arguments]
        if function == "clip":
            function, places = "min", [self._place(Operation("max", tuple(places[:2]))), places[2]]
        while function in ("min", "max") and len(places) > 2:
            places[-2:] = [self._place(Operation(function, tuple(places[-2:])))]
        return self._place(Operation(function, tuple(places)))

    def _leaf(self, leaf: float | str) -> int:
        if isinstance(leaf, str) and leaf in self.terms:
            return self.terms[leaf]
        return self._place(math.pi if leaf == "pi" and "pi" not in self.names else leaf)

    def _place(self, node: Node) -> int:
        return self.places.setdefault(node, len(self.places))

    def _function(self, formula: Formula, written: float | str, count: int) -> str:
        counts = {name: function.arguments for name, function in FUNCTIONS.items()} | {"clip": 3, "pow": 2, "mod": 2}
        name = _SPELLINGS.get(str(written), str(written))
        if name not in counts:
            if isinstance(written, float) or name in self.names or name in self.terms:
                formula.refuse(_EXPECTED)
            formula.refuse(f"unknown function {name!r}; {suggestion(name.lower(), counts)}")
        if count != counts[name] and not (name in ("min", "max") and count > 2):
            formula.refuse(f"expected {counts[name]} argument{'s' * (counts[name] > 1)} of {name}, but found {count}")
        return {"pow": "^", "mod": "%"}.get(name, name)
