"""Formulas as a list of operations, which gives their values and exact slopes for a whole batch."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ccgym.model.linalg import Array

Values = Mapping[str, Any]  # a number or an array for each name; the arrays broadcast


class Function(NamedTuple):
    value: Callable[..., Any]
    slopes: Callable[..., tuple[Any, ...]]  # with respect to each argument
    arguments: int = 1


def select(test: Any, a: Any, b: Any) -> Any:
    """`np.where` by another name, which the interpreter compiles to a branch."""
    return np.where(test, a, b)


def _comparison(test: np.ufunc) -> Function:
    # A lost value stays lost.
    return Function(
        lambda a, b: select(np.isnan(a) | np.isnan(b), np.nan, 1.0 * test(a, b)), lambda a, b: (0.0, 0.0), 2
    )


# These are called on arrays here, and compiled for single numbers in interpreter.py.
OPERATORS = {
    "+": Function(np.add, lambda a, b: (1.0, 1.0), 2),
    "-": Function(np.subtract, lambda a, b: (1.0, -1.0), 2),
    "*": Function(np.multiply, lambda a, b: (b, a), 2),
    "/": Function(np.divide, lambda a, b: (1 / b, -a / b / b), 2),
    "^": Function(np.power, lambda a, b: (select(b == 0, 0.0, b * a ** (b - 1)), a**b * np.log(a)), 2),
    "%": Function(np.mod, lambda a, b: (1.0, -np.floor(a / b)), 2),
    "negative": Function(np.negative, lambda a: (-1.0,)),
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    ">": _comparison(np.greater),
    ">=": _comparison(np.greater_equal),
}
FUNCTIONS = {
    "abs": Function(np.abs, lambda a: (np.sign(a),)),
    "sign": Function(np.sign, lambda a: (0.0,)),
    "floor": Function(np.floor, lambda a: (0.0,)),
    "ceil": Function(np.ceil, lambda a: (0.0,)),
    "sqrt": Function(np.sqrt, lambda a: (0.5 / np.sqrt(a),)),
    "exp": Function(np.exp, lambda a: (np.exp(a),)),
    "log": Function(np.log, lambda a: (1 / a,)),
    "log10": Function(np.log10, lambda a: (1 / (a * np.log(10)),)),
    "sin": Function(np.sin, lambda a: (np.cos(a),)),
    "cos": Function(np.cos, lambda a: (-np.sin(a),)),
    "tan": Function(np.tan, lambda a: (1 / np.cos(a) ** 2,)),
    "asin": Function(np.arcsin, lambda a: (1 / np.sqrt(1 - a * a),)),
    "acos": Function(np.arccos, lambda a: (-1 / np.sqrt(1 - a * a),)),
    "atan": Function(np.arctan, lambda a: (1 / (1 + a * a),)),
    "sinh": Function(np.sinh, lambda a: (np.cosh(a),)),
    "cosh": Function(np.cosh, lambda a: (np.sinh(a),)),
    "tanh": Function(np.tanh, lambda a: (1 / np.cosh(a) ** 2,)),
    "atan2": Function(np.arctan2, lambda a, b: (b / (a * a + b * b), -a / (a * a + b * b)), 2),
    "hypot": Function(np.hypot, lambda a, b: (a / np.hypot(a, b), b / np.hypot(a, b)), 2),
    # At a tie, the mean of the slopes on the two sides.
    "min": Function(np.minimum, lambda a, b: ((1 + np.sign(b - a)) / 2, (1 + np.sign(a - b)) / 2), 2),
    "max": Function(np.maximum, lambda a, b: ((1 + np.sign(a - b)) / 2, (1 + np.sign(b - a)) / 2), 2),
    "where": Function(
        lambda test, a, b: select(np.isnan(test), np.nan, select(test != 0, a, b)),
        lambda test, a, b: (0.0, 1.0 * (test != 0), 1.0 * (test == 0)),
        3,
    ),
}
OPERATIONS = OPERATORS | FUNCTIONS


class Operation(NamedTuple):
    function: str
    arguments: tuple[int, ...]  # places of earlier nodes


Node = float | str | Operation  # a number, a name or an operation


class Program(NamedTuple):
    """Formulas for compiled code. Its table has a row for each name, then for each constant and each operation."""

    constants: Array
    operations: Array  # a row for each: its place in OPERATIONS, and the table's rows of itself and three arguments
    results: Array  # the table's row of each formula


@dataclass(frozen=True)
class Expressions:
    """Some formulas. What they have in common is worked out once."""

    nodes: tuple[Node, ...]
    results: tuple[int, ...]  # the place of each formula's last node

    @cached_property
    def names(self) -> frozenset[str]:
        """Those that the formulas read."""
        return frozenset(node for node in self.nodes if isinstance(node, str))

    def values(self, known: Values) -> Array:
        """The formulas along a last axis."""
        values = self._of_nodes(known)
        found = np.empty((*_batch(known), len(self.results)))
        for row, place in enumerate(self.results):
            found[..., row] = values[place]
        return found

    @np.errstate(all="ignore")
    def slopes(self, known: Values, variables: Sequence[str]) -> Array:
        """The Jacobian, of shape (..., formulas, variables), by the chain rule."""
        values, columns = self._of_nodes(known), {name: column for column, name in enumerate(variables)}
        slopes: list[dict[int, Any]] = []  # of each node, by column
        for node in self.nodes:
            own: dict[int, Any] = {columns[node]: 1.0} if isinstance(node, str) and node in columns else {}
            if isinstance(node, Operation) and any(slopes[place] for place in node.arguments):
                outer = OPERATIONS[node.function].slopes(*(values[place] for place in node.arguments))
                for factor, place in zip(outer, node.arguments):
                    for column, inner in slopes[place].items():
                        # A branch that is not taken may have no slope, and nor has the root of a constant 0.
                        is_zero = (factor == 0) | (inner == 0)
                        own[column] = own.get(column, 0.0) + np.where(is_zero, 0.0, factor * inner)
            slopes.append(own)
        found = np.zeros((*_batch(known), len(self.results), len(variables)))
        for row, place in enumerate(self.results):
            for column, slope in slopes[place].items():
                found[..., row, column] = slope
        return found

    def program(self, names: Sequence[str]) -> Program:
        """Of a name that is there twice, the first is read."""
        constants = [place for place, node in enumerate(self.nodes) if not isinstance(node, str | Operation)]
        operations = {place: node for place, node in enumerate(self.nodes) if isinstance(node, Operation)}
        row = {place: names.index(node) for place, node in enumerate(self.nodes) if isinstance(node, str)}
        row |= {place: len(names) + count for count, place in enumerate([*constants, *operations])}
        codes = list(OPERATIONS)
        table = np.zeros((len(operations), 5), dtype=np.uint32)
        for line, (own, (function, arguments)) in zip(table, operations.items()):
            line[: 2 + len(arguments)] = codes.index(function), *(row[place] for place in (own, *arguments))
        results = np.array([row[place] for place in self.results], dtype=np.uint32)
        return Program(np.array([self.nodes[place] for place in constants], dtype=float), table, results)

    def degrees(self, variables: Sequence[str]) -> list[int]:
        """For each formula as it is written: 0 if it reads none of these, 1 if it is affine in them, or else 2."""
        degrees: list[int] = []
        for node in self.nodes:
            if not isinstance(node, Operation):
                degrees.append(int(node in variables))
                continue
            of = [degrees[place] for place in node.arguments]
            if node.function == "*":
                degrees.append(min(sum(of), 2))
            elif self._keeps_degree(node, of):
                degrees.append(max(of))
            else:
                degrees.append(2 if any(of) else 0)
        return [degrees[place] for place in self.results]

    def _keeps_degree(self, node: Operation, degrees: list[int]) -> bool:
        if node.function == "/":
            return not degrees[1]
        if node.function == "where":
            return not degrees[0]
        if node.function == "^":
            return self.nodes[node.arguments[1]] == 1.0
        return node.function in ("+", "-", "negative")

    @np.errstate(all="ignore")
    def _of_nodes(self, known: Values) -> list[Any]:
        values: list[Any] = []
        for node in self.nodes:
            if isinstance(node, Operation):
                values.append(OPERATIONS[node.function].value(*[values[place] for place in node.arguments]))
            else:
                # Contiguous, since NumPy may round a function of strided numbers in another way.
                values.append(np.asarray(known[node] if isinstance(node, str) else node, dtype=float, order="C"))
        return values


def _batch(known: Values) -> tuple[int, ...]:
    return np.broadcast_shapes(*{getattr(value, "shape", ()) for value in known.values()})
