"""A problem in the coordinates of its LQR's closed loop, where no power of an unstable A appears.

Here y = (v, d). The input v comes first, since it is eliminated first, and is scaled so that the cost above the LQR's
is |v|^2. The states that an input can move come next. The others, such as the weather or the noise's memory, keep their
nominal mean, so the mean's d leaves them out. The feedback still reads them, so the spread's d has them at its end.
"""

from typing import NamedTuple

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.kernels.blocks import dot, multiply, put_row, transpose
from ccgym.solvers.kernels.compiling import allocating
from ccgym.solvers.problem import PROXIMAL
from ccgym.solvers.stagewise.recursions import (
    Covariance,
    StageMatrices,
    close_loop,
    new_loop,
    new_scratch,
    optimise,
    propagate,
)


class Coefficients(NamedTuple):
    """These fields of a `StageProblem`, for one problem. `scaling` is empty where the cost has no gradient."""

    dynamics: Array
    noise: Array
    cost_root: Array
    scaling: Array
    rows: Array
    hidden_std: Array


class Structure(NamedTuple):
    """What the problems of a batch share."""

    first: Array  # per stage, and one more: its first direction
    first_row: Array  # per direction, and one more: its first place in `order`
    order: Array  # the rows, by direction
    direction: Array
    sign: Array
    controllable: Array
    held: Array
    last_input: Array


class Preparation(NamedTuple):
    mean: StageMatrices
    spread: StageMatrices
    mean_to_user: Array  # (N, n + m, length of y): the problem's own (s, u) from the mean's y
    spread_to_user: Array
    states: Array  # the problem's, in the order of d
    noise: Array  # (N, width, n)
    noise_free_stages: int  # before any noise has come
    hidden_std: Array
    length: Array  # per direction: the most that a v of length 1 moves it; exactly 0 if none does
    nominal_std: Array  # per direction, under the LQR
    nominal_cost: float  # of the random part under the LQR
    first: Array
    first_row: Array
    order: Array
    direction: Array
    sign: Array


@allocating
def prepare(given: Coefficients, structure: Structure) -> Preparation:
    N, n, width = given.noise.shape
    m, directions = given.dynamics.shape[2] - n, len(given.rows)
    states, movable = _movable_first(given.dynamics)
    spread, spread_to_user = _closed_loop(given, structure, states, movable, structure.held[:0])
    mean, mean_to_user = spread, spread_to_user
    if movable < n or len(structure.held):
        mean, mean_to_user = _closed_loop(given, structure, states[:movable], movable, structure.held)

    noise, input_effect, noise_free_stages = np.zeros((N, width, n)), np.zeros((N, m, n)), N + 1
    for k in range(N - 1, -1, -1):
        transpose(spread.step[k], input_effect[k])
        for a in range(n):
            for i in range(width):
                noise[k, i, a] = given.noise[k, states[a], i]
                if noise[k, i, a] != 0:
                    noise_free_stages = k + 1

    length, nominal_std, no_gain = np.zeros(directions), np.zeros(directions), np.zeros((0, m, m + n))
    find_variances(spread, input_effect, structure.first, no_gain, length)
    nominal_cost = find_variances(spread, noise, structure.first, no_gain, nominal_std)
    for j in range(directions):
        length[j] = np.sqrt(length[j] + dot(spread.rows[:, :m], j, spread.rows, j)) * structure.controllable[j]
        nominal_std[j] = np.sqrt(nominal_std[j] + given.hidden_std[j] ** 2)
    return Preparation(
        mean,
        spread,
        mean_to_user,
        spread_to_user,
        states,
        noise,
        noise_free_stages,
        given.hidden_std,
        length,
        nominal_std,
        nominal_cost,
        structure.first,
        structure.first_row,
        structure.order,
        structure.direction,
        structure.sign,
    )


@allocating
def find_variances(spread: StageMatrices, noise: Array, first: Array, gain: Array, variance: Array) -> float:
    """Of every direction, under these gains on top of the LQR's. Returns the cost of the random part."""
    stages, width, n = noise.shape
    out = Covariance(np.zeros(stages, np.int64), np.zeros((0, n, n)), np.zeros((0, n)), variance)
    return propagate(spread, noise, first, gain, out, new_scratch(n, gain.shape[1], width, first))


@allocating
def _movable_first(dynamics: Array) -> tuple[Array, int]:
    """The states, and how many of them a chain of non-zero entries leads to from an input. That is one at least."""
    N, n, width = dynamics.shape
    links, is_movable = np.zeros((n, width)), np.zeros(width, np.int64)
    for k in range(N):
        for i in range(n):
            for j in range(width):
                links[i, j] += abs(dynamics[k, i, j])
    for j in range(n, width):
        is_movable[j] = 1
    states, count, before = np.zeros(n, np.int64), 0, -1
    while count > before:
        before = count
        for i in range(n):
            for j in range(width):
                if is_movable[j] and links[i, j] != 0 and not is_movable[i]:
                    is_movable[i], states[count] = 1, i
                    count += 1
    movable = count
    for i in range(n):
        if not is_movable[i]:
            states[count] = i
            count += 1
    return states, max(movable, 1)


@allocating
def _closed_loop(
    given: Coefficients, structure: Structure, states: Array, movable: int, held: Array
) -> tuple[StageMatrices, Array]:
    """The matrices on y, and the map from y to the problem's own variables.

    The LQR is that of the cost plus the `scaling` weights. The root that is returned is the cost's alone, with the
    proximal term and with its squares completed. It is empty where it would give |v|^2.
    """
    N, n, width = given.dynamics.shape
    m, terms, side = width - n, given.cost_root.shape[1], width - n + len(states)
    has_scaling = len(given.scaling) > 0
    selection, to_user = np.zeros((N, width, side)), np.zeros((N, width, side))
    weights = np.zeros((N, side if has_scaling else m))
    for k in range(N):
        is_held = len(held) > 0 and held[k] != 0
        for c in range(side):
            variable = n + c if c < m else states[c - m]
            if is_held and c < m:  # this v acts on nothing, and a weight keeps it at zero
                weights[k, c] = 1.0
                continue
            selection[k, variable, c] = 1.0
            for i in range(m if is_held else 0):
                selection[k, n + i, c] = structure.last_input[i, variable]
            if has_scaling:
                weights[k, c] = given.scaling[variable]

    no_rows, no_weights = np.zeros(N + 1, np.int64), np.zeros(0)
    loop = new_loop(N, len(states), m, 0, N * has_scaling)
    scratch = new_scratch(len(states), m, terms + side, no_rows)
    optimise(_transformed(given, no_rows, states, selection, weights), movable, no_rows, no_weights, loop, scratch)
    for k in range(N):
        close_loop(selection[k], loop.gain[k], to_user[k])
        for c in range(weights.shape[1]):
            weights[k, c] = np.sqrt(PROXIMAL) if c < m else 0.0
    closed = _transformed(given, structure.first, states, to_user, weights)
    if has_scaling:
        optimise(closed, movable, no_rows, no_weights, loop, scratch)
    return StageMatrices(closed.step, loop.factor, closed.rows), to_user


@allocating
def _transformed(given: Coefficients, first: Array, states: Array, to_user: Array, weights: Array) -> StageMatrices:
    """The matrices on other variables. The root gains a diagonal of these weights."""
    N, _, side = to_user.shape
    terms = given.cost_root.shape[1]
    step, root = np.zeros((N, len(states), side)), np.zeros((N, terms + weights.shape[1], side))
    rows, following = np.zeros((first[N], side)), np.zeros((given.dynamics.shape[1], side))
    for k in range(N):
        multiply(given.dynamics[k], to_user[k], following)
        for a in range(len(states)):
            put_row(step[k], a, 1.0, following, states[a])
        multiply(given.cost_root[k], to_user[k], root[k, :terms])
        for c in range(weights.shape[1]):
            root[k, terms + c, c] = weights[k, c]
        multiply(given.rows[first[k] : first[k + 1]], to_user[k], rows[first[k] : first[k + 1]])
    return StageMatrices(step, root, rows)
