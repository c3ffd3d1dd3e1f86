"""Rows that read several stages, as rows that read one: a further state sums what each reads before its last stage."""

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.problem import StageProblem
from ccgym.solvers.stage_rows import StageRows
from ccgym.stages.layout import Layout
from ccgym.stages.uncertainty import Uncertainty


def sum_states(layout: Layout) -> dict[int, int]:
    """For each direction that needs a sum, which one. A sum serves again once its row's stage has passed."""
    states: dict[int, int] = {}
    busy_until: list[int] = []
    for j in sorted(np.flatnonzero(layout.first_stage < layout.stage).tolist(), key=lambda j: layout.first_stage[j]):
        states[j] = next((i for i, stage in enumerate(busy_until) if stage <= layout.first_stage[j]), len(busy_until))
        busy_until[states[j] : states[j] + 1] = [layout.stage[j]]
    return states


def with_sums(array: Array, states: int, count: int, axis: int = -1) -> Array:
    """With zeros for the sums, which come after the other states."""
    return np.insert(array, [states] * count, 0.0, axis=axis)


def with_running_sums(problem: StageProblem, layout: Layout, rows: StageRows, uncertainty: Uncertainty) -> StageProblem:
    """From a problem whose rows leave out what they read before their own stage."""
    dims, sums = layout.dims, sum_states(layout)
    states, count = dims.states, max(sums.values()) + 1
    dynamics = with_sums(with_sums(problem.dynamics, states, count), states, count, axis=1)
    noise = with_sums(problem.noise, states, count, axis=1)
    directions, hidden_std = with_sums(problem.rows, states, count), problem.hidden_std.copy()
    for j, number in sums.items():
        first, last, state = layout.first_stage[j], layout.stage[j], states + number
        coefficients = dims.by_stage(layout.directions[[j]].toarray()[0])
        dynamics[first:last, state] = with_sums(coefficients[first:last], states, count)
        dynamics[first + 1 : last, state, state] = directions[j, state] = 1.0

        # The sum of the estimation errors is estimated too. Some of it is never seen, and the rest is part of `error`.
        error, unseen_variance = np.zeros(uncertainty.errors[first].shape[1]), 0.0
        for k in range(first, last):
            update = uncertainty.updates[k]
            sources = np.zeros(update.prior.shape[1])
            sources[: len(error)] = error + coefficients[k, : dims.n] @ uncertainty.errors[k]
            seen, error = update.basis @ sources, update.kept @ sources
            noise[k, state, : len(seen)] = seen
            unseen_variance += np.sum((sources - seen @ update.basis - error @ update.kept) ** 2)
        (hidden,) = rows.hidden_noise(last, slice(j, j + 1))
        hidden[: len(error)] += error
        hidden_std[j] = np.sqrt(hidden @ hidden + unseen_variance)
    scaling, last_input = (
        None if a is None else with_sums(a, states, count) for a in (problem.scaling, problem.last_input)
    )
    return problem._replace(
        dynamics=dynamics,
        noise=noise,
        cost_root=with_sums(problem.cost_root, states, count),
        rows=directions,
        hidden_std=hidden_std,
        scaling=scaling,
        last_input=last_input,
    )


def feedback_on_noise(problem: StageProblem, gains: Array, root: Array, known: Array) -> Array:
    """Each policy's V, as in `Lifting`, from its gains on the states and the sums. `root` is the nominal law's."""
    count, N, m, n = gains.shape
    states = root.shape[2] - m
    root = with_sums(root, states, n - states)
    V, y = np.zeros((count, N, m, known[-2])), np.zeros((count, n + m, known[-1]))
    for k in range(N):
        y[:, n:] = gains[:, k] @ y[:, :n]
        V[:, k] = root[k] @ y[..., : known[-2]]
        y[:, :n] = problem.dynamics[k] @ y
        y[:, :n, known[k] : known[k + 1]] = problem.noise[k, :, : known[k + 1] - known[k]]
    return V.reshape(count, N * m, known[-2])
