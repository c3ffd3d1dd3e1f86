"""One step of a plant's equations and its slopes, compiled.

Each point has substeps of its own, so its numbers do not depend on its batch. They are by the Dormand-Prince pair
and, once that has needed many, by the implicit Radau IIA rule of order 5, which suits a stiff plant. Both are from
Hairer and Wanner, Solving Ordinary Differential Equations.

y has a row for each state: its value, and then its slopes. The first n of those are with respect to the states.
"""

from typing import NamedTuple

import numpy as np
from scipy.integrate import RK45

from ccgym.model.compiling import allocating, entry, inner
from ccgym.model.expressions import Program, select
from ccgym.model.interpreter import evaluate, new_table, outside_domain
from ccgym.model.linalg import Array

# How a step ends, unless a formula leaves its domain.
FINE, UNFINISHED = -1, -2
MOST_SUBSTEPS = 20_000
# An error of this share of a state's value or size is round-off.
_ROUND_OFF = 1e-14
# An implicit substep of this share of dt is taken whatever its error, to get across a jump in the rates.
_LEAST_SUBSTEP = 1e-13
# A state's slope in another variable has no scale but itself, and may be round-off. So it is held to this many
# tolerances, and only while substeps are longer than this share of dt.
_CROSS_SLOPES, _CROSS_SUBSTEP = 1000.0, 1 / 16
# Radau's estimate of its error is of order 3, and far above the error.
_IMPLICIT_TOLERANCES = 30.0
_MOST_ITERATIONS = 10

# The last stage is at the end of the substep, and is the first of the next.
_EXPLICIT = np.vstack([np.pad(RK45.A, [(0, 0), (0, 1)]), RK45.B])
_EXPLICIT_TIMES, _EXPLICIT_ERROR = np.append(RK45.C, 1.0), np.array(RK45.E)
_ROOT = 6**0.5
_IMPLICIT_TIMES = np.array([(4 - _ROOT) / 10, (4 + _ROOT) / 10, 1.0])
# Collocation: the weights integrate 1, t and t^2 exactly, up to each of those times.
_POWERS = np.vander(_IMPLICIT_TIMES, increasing=True)
_IMPLICIT = _POWERS * _IMPLICIT_TIMES[:, None] / [1, 2, 3] @ np.linalg.inv(_POWERS)
_IMPLICIT_ERROR = np.array([-13 - 7 * _ROOT, -13 + 7 * _ROOT, -1]) / 3
_REAL_EIGENVALUE = 3 + 3 ** (2 / 3) - 3 ** (1 / 3)  # of the inverse of those weights


class Work(NamedTuple):
    """The arrays in which a step is worked out."""

    table: Array  # the interpreter's. Its names are the states, what is held over the step, and last the time
    y: Array
    trial: Array  # y after a substep
    error: Array  # of the trial
    stages: Array  # the rates of y; the first are those at y itself
    start: Array  # the states
    moves: Array  # the farthest that each state has come from its start
    increments: Array  # (3 n, width): from y to each implicit stage
    residual: Array  # of the implicit stages' equations
    matrix: Array  # (3 n, 3 n): the residual's slopes
    unit: Array  # (n, 1 + n): states beside the identity
    jacobian: Array  # the rates of `unit`


@entry(evaluate, select, subject="the step of nonlinear equations")
def step_points(
    constants: Array,
    operations: Array,
    results: Array,
    points: Array,
    variables: Array,
    dt: float,
    tolerance: float,
    sizes: Array,
) -> tuple[Array, Array]:
    """For each row of values of the names: y a step later, and how the step ended.

    With a dt of 0, y is the formulas themselves. Its slopes are with respect to the names at the places `variables`.
    A step ends as FINE, UNFINISHED, or with the formula that left its domain. A y that is lost is NaN.
    """
    program = Program(constants, operations, results)
    work = _new_work(program, points.shape[1], variables, dt)
    found, endings = np.empty((len(points), *work.y.shape)), np.empty(len(points), np.int64)
    for row in range(len(points)):
        for name in range(points.shape[1]):
            work.table[name, 0] = points[row, name]
        endings[row] = _integrate(program, work, dt, tolerance, sizes) if dt else _formulas(program, work)
        _copy(work.y, found[row])
    return found, endings


@allocating
def _new_work(program: Program, names: int, variables: Array, dt: float) -> Work:
    n, width = len(program.results), 1 + len(variables)
    k = n if dt else 0  # only an integration needs the rest
    table = new_table(program, names, max(len(variables), k))
    for column in range(len(variables)):
        table[variables[column], 1 + column] = 1.0
    y, trial, error = np.zeros((n, width)), np.zeros((k, width)), np.zeros((k, width))
    increments, residual, matrix = np.zeros((3 * k, width)), np.zeros((3 * k, width)), np.zeros((3 * k, 3 * k))
    unit, jacobian = np.zeros((k, 1 + k)), np.zeros((k, 1 + k))
    for i in range(k):
        unit[i, 1 + i] = 1.0
    stages, start, moves = np.zeros((7, k, width)), np.zeros(k), np.zeros(k)
    return Work(table, y, trial, error, stages, start, moves, increments, residual, matrix, unit, jacobian)


@inner
def _formulas(program: Program, work: Work) -> int:
    y, is_finite = work.y, True
    evaluate(program.operations, work.table, y.shape[1])
    for i in range(len(y)):
        for j in range(y.shape[1]):
            y[i, j] = work.table[program.results[i], j]
        is_finite &= np.isfinite(y[i, 0])
    if is_finite:
        return FINE
    y.fill(np.nan)
    return outside_domain(program, work.table)


@inner
def _integrate(program: Program, work: Work, dt: float, tolerance: float, sizes: Array) -> int:
    table, y, trial, moves = work.table, work.y, work.trial, work.moves
    n, width = y.shape
    clock = len(table) - len(program.operations) - len(program.constants) - 1
    start, began = work.start, table[clock, 0]
    for i in range(n):
        for j in range(width):
            y[i, j] = j == 1 + i
        y[i, 0], start[i], moves[i] = table[i, 0], table[i, 0], 0.0
    # About as many as a quick transient takes, and as cost the same as a few implicit ones.
    most_explicit = 2 * tolerance**-0.2 + n * n
    left, substep, least, is_implicit = dt, dt, _LEAST_SUBSTEP * dt, False
    ending = UNFINISHED
    if not _rates(program, table, y, began, work.stages[0]):
        y.fill(np.nan)
        return outside_domain(program, table)
    for count in range(MOST_SUBSTEPS):
        t = began + (dt - left)
        is_implicit |= substep <= least < left or (count > most_explicit and left > most_explicit * substep / 4)
        allowed = tolerance * _IMPLICIT_TOLERANCES if is_implicit else tolerance
        if is_implicit:
            is_found = _implicit(program, work, t, substep, tolerance, sizes)
        else:
            is_found = _explicit(program, work, t, substep)
        error = np.inf
        if is_found:
            error = _error_of_states(work, allowed, sizes)
            # States that hover on a kink have slopes that no substep is short enough for.
            if width > 1 and count < MOST_SUBSTEPS // 2:
                error = max(error, _error_of_slopes(work, substep > _CROSS_SUBSTEP * dt) / allowed)
        if error <= 1 or (substep <= least and is_found):
            left -= substep
            _copy(trial, y)
            if left == 0:
                return FINE
            _copy(work.stages[6], work.stages[0])
            for i in range(n):
                moves[i] = max(moves[i], abs(y[i, 0] - start[i]))
        elif substep <= least:
            ending = outside_domain(program, table)
            break
        growth = min(max(0.9 * error ** (-0.25 if is_implicit else -0.2), 0.2), 5.0)
        substep = min(max(substep * growth, least), left)
    y.fill(np.nan)
    return ending


@inner
def _rates(program: Program, table: Array, y: Array, t: float, rates: Array) -> bool:
    """Whether the states and their rates are finite."""
    n, width = y.shape
    table[len(table) - len(program.operations) - len(program.constants) - 1, 0] = t
    for i in range(n):
        for j in range(width):
            table[i, j] = y[i, j]
    evaluate(program.operations, table, width)
    is_finite = True
    for i in range(n):
        row = program.results[i]
        rates[i, 0] = table[row, 0]
        is_finite &= np.isfinite(table[row, 0] + y[i, 0])
        for j in range(1, width):
            # A slope that is infinite at one instant, as a root's is at 0, adds nothing to its integral.
            rates[i, j] = table[row, j] if np.isfinite(table[row, j]) else 0.0
    return is_finite


@inner
def _explicit(program: Program, work: Work, t: float, substep: float) -> bool:
    """Fill in the trial, its error and its rates, and tell whether they exist."""
    y, trial, stages = work.y, work.trial, work.stages
    for stage in range(1, 7):
        for i in range(len(y)):
            for j in range(y.shape[1]):
                total = 0.0
                for earlier in range(stage):
                    total += _EXPLICIT[stage, earlier] * stages[earlier, i, j]
                trial[i, j] = y[i, j] + substep * total
        if not _rates(program, work.table, trial, t + _EXPLICIT_TIMES[stage] * substep, stages[stage]):
            return False
    for i in range(len(y)):
        for j in range(y.shape[1]):
            total = 0.0
            for stage in range(7):
                total += _EXPLICIT_ERROR[stage] * stages[stage, i, j]
            work.error[i, j] = substep * total
    return True


@inner
def _implicit(program: Program, work: Work, t: float, substep: float, tolerance: float, sizes: Array) -> bool:
    """As `_explicit`, by Newton's method. The slopes' equations are linear, and are solved with the states'."""
    y, trial, increments, residual = work.y, work.trial, work.increments, work.residual
    n, width = y.shape
    increments.fill(0.0)
    last = -1.0
    for _ in range(_MOST_ITERATIONS):
        if not _linearise_stages(program, work, t, substep):
            return False
        _solve(work.matrix, residual)
        correction = 0.0
        for row in range(3 * n):
            for j in range(width):
                increments[row, j] += residual[row, j]
            i = row % n
            move = max(work.moves[i], abs(increments[row, 0]))
            correction = max(correction, abs(residual[row, 0]) / _allowed(tolerance * move, y[i, 0], sizes[i]))
        # Where a slope is nearly infinite, the first corrections are small but grow.
        if correction <= min(last, 1.0):
            break
        last = correction
    else:
        return False

    for i in range(n):
        for j in range(width):
            trial[i, j], work.error[i, j] = y[i, j] + increments[2 * n + i, j], work.stages[0, i, j]
            for stage in range(3):
                work.error[i, j] += _IMPLICIT_ERROR[stage] * increments[stage * n + i, j] / substep
        for k in range(n):
            work.matrix[i, k] = (i == k) * _REAL_EIGENVALUE / substep - work.jacobian[i, 1 + k]
    _solve(work.matrix, work.error)
    return _rates(program, work.table, trial, t + substep, work.stages[6])


@inner
def _linearise_stages(program: Program, work: Work, t: float, substep: float) -> bool:
    """Fill in the residual and its matrix."""
    y, trial, increments, residual = work.y, work.trial, work.increments, work.residual
    (n, width), rates = y.shape, work.stages[1]
    for row in range(3 * n):
        for j in range(width):
            residual[row, j] = -increments[row, j]
    for stage in range(3):
        for i in range(n):
            for j in range(width):
                trial[i, j] = y[i, j] + increments[stage * n + i, j]
            work.unit[i, 0] = trial[i, 0]
        now = t + _IMPLICIT_TIMES[stage] * substep
        if not _rates(program, work.table, work.unit, now, work.jacobian):
            return False
        _rates(program, work.table, trial, now, rates)
        for other in range(3):
            weight = substep * _IMPLICIT[other, stage]
            for i in range(n):
                row = other * n + i
                for j in range(width):
                    residual[row, j] += weight * rates[i, j]
                for k in range(n):
                    work.matrix[row, stage * n + k] = (row == stage * n + k) - weight * work.jacobian[i, 1 + k]
    return True


@inner
def _error_of_states(work: Work, tolerance: float, sizes: Array) -> float:
    """The largest share of what is allowed. That is by how far a state moves, which no unit or origin changes."""
    largest = 0.0
    for i in range(len(sizes)):
        move = max(work.moves[i], abs(work.trial[i, 0] - work.start[i]))
        largest = max(largest, abs(work.error[i, 0]) / _allowed(tolerance * move, work.y[i, 0], sizes[i]))
    return largest


@inner
def _allowed(error: float, value: float, size: float) -> float:
    return error + _ROUND_OFF * (abs(value) + size)


@inner
def _error_of_slopes(work: Work, with_cross_slopes: bool) -> float:
    """The largest relative one. States at rest show no error, however long the substep is for their slopes."""
    largest = 0.0
    for i in range(len(work.y)):
        for j in range(1, work.y.shape[1]):
            size = max(abs(work.y[i, j]), abs(work.trial[i, j]))
            if j == 1 + i:
                largest = max(largest, abs(work.error[i, j]) / max(size, 1.0))
            elif with_cross_slopes and size > 0:
                largest = max(largest, abs(work.error[i, j]) / (_CROSS_SLOPES * size))
    return largest


@inner
def _solve(matrix: Array, sides: Array) -> None:
    """In place, by Gauss with pivots, on as much of the matrix as there are rows. LAPACK would raise on NaN."""
    n, width = sides.shape
    for k in range(n):
        pivot = k
        for i in range(k + 1, n):
            if abs(matrix[i, k]) > abs(matrix[pivot, k]):
                pivot = i
        for j in range(k, n):
            matrix[k, j], matrix[pivot, j] = matrix[pivot, j], matrix[k, j]
        for j in range(width):
            sides[k, j], sides[pivot, j] = sides[pivot, j], sides[k, j]
        for i in range(k + 1, n):
            factor = matrix[i, k] / matrix[k, k]
            if factor != 0:
                for j in range(k + 1, n):
                    matrix[i, j] -= factor * matrix[k, j]
                for j in range(width):
                    sides[i, j] -= factor * sides[k, j]
    for k in range(n - 1, -1, -1):
        for j in range(width):
            for i in range(k + 1, n):
                sides[k, j] -= matrix[k, i] * sides[i, j]
            sides[k, j] /= matrix[k, k]


@inner
def _copy(source: Array, target: Array) -> None:
    """Numba takes seconds to compile an assignment to a slice."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]
