"""Compiled code that works through a `Program` at one point. It is the same code for every scenario.

A table has a row for each name, constant and operation. Its first column has the values, and the others have the
slopes in some directions.
"""

from typing import Any

import numpy as np
from numba import njit
from numba.extending import overload

from ccgym.model.compiling import allocating, inlined, inner
from ccgym.model.expressions import OPERATIONS, Program, select
from ccgym.model.linalg import Array

overload(select)(lambda test, a, b: lambda test, a, b: a if test else b)


def _operation(code: int) -> Any:
    """Its value and three slopes, from three arguments."""
    function = list(OPERATIONS.values())[code]
    value = function.value if isinstance(function.value, np.ufunc) else njit(inline="always")(function.value)
    slopes = njit(inline="always")(function.slopes)

    def of_one(code: int, a: float, b: float, c: float, with_slopes: bool) -> Any:
        return value(a), (slopes(a)[0] if with_slopes else 0.0, 0.0, 0.0)

    def of_two(code: int, a: float, b: float, c: float, with_slopes: bool) -> Any:
        first, second = slopes(a, b) if with_slopes else (0.0, 0.0)
        return value(a, b), (first, second, 0.0)

    def of_three(code: int, a: float, b: float, c: float, with_slopes: bool) -> Any:
        return value(a, b, c), slopes(a, b, c)

    return (of_one, of_two, of_three)[function.arguments - 1]


def _by_code(low: int, high: int) -> Any:
    """One function for a range of codes. It halves the range, since compiled code cannot index a list of functions."""
    middle = (low + high) // 2

    def either(code: int, a: float, b: float, c: float, with_slopes: bool) -> Any:
        return lower(code, a, b, c, with_slopes) if code < middle else upper(code, a, b, c, with_slopes)

    if low < middle:
        lower, upper = _by_code(low, middle), _by_code(middle, high)
    function = either if low < middle else _operation(low)
    # Code from the cache is linked by name.
    function.__qualname__ += f"_{low}_{high}"
    return inlined(function)


_operate = _by_code(0, len(OPERATIONS))


@allocating
def new_table(program: Program, names: int, directions: int) -> Array:
    table = np.zeros((names + len(program.constants) + len(program.operations), 1 + directions))
    for place in range(len(program.constants)):
        table[names + place, 0] = program.constants[place]
    return table


@inlined
def evaluate(operations: Array, table: Array, width: int) -> None:
    """Fill in the operations' rows, in so many columns."""
    for line in range(len(operations)):
        row, a, b, c = operations[line, 1], operations[line, 2], operations[line, 3], operations[line, 4]
        table[row, 0], slopes = _operate(operations[line, 0], table[a, 0], table[b, 0], table[c, 0], width > 1)
        for column in range(np.uint64(1), np.uint64(width)):
            total = _chained(slopes[0], table[a, column]) + _chained(slopes[1], table[b, column])
            table[row, column] = total + _chained(slopes[2], table[c, column])


@inner
def _chained(factor: float, slope: float) -> float:
    """As in `Expressions.slopes`, 0 times no slope is 0."""
    return 0.0 if factor == 0 or slope == 0 else factor * slope


@inner
def outside_domain(program: Program, table: Array) -> int:
    """The first formula that is no number although nothing has overflowed, or -1."""
    for row in range(len(table)):
        is_name = row < len(table) - len(program.operations)
        if np.isinf(table[row, 0]) or (is_name and np.isnan(table[row, 0])):
            return -1
    for formula in range(len(program.results)):
        if np.isnan(table[program.results[formula], 0]):
            return formula
    return -1
