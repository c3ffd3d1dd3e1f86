"""An episode's cost, as sums of squares and linear terms in y."""

from typing import NamedTuple

import numpy as np

from ccgym.lower_bound.episode import EpisodeModel
from ccgym.model.linalg import Array, psd_factor


class CostTerms(NamedTuple):
    """The expected cost is `unavoidable` plus the expectation of |root[t] y(t)|^2 + price[t] y(t) over all steps."""

    root: Array  # (steps, terms, width)
    price: Array  # (steps, width)
    unavoidable: float
    is_complete: bool  # false where a part of M is left out


def episode_costs(episode: EpisodeModel) -> CostTerms:
    scenario = episode.scenario
    squares = _stage_squares(episode)
    is_complete = _add_windows(episode, squares)
    squares[-1].append(_terminal_squares(episode))
    by_step = [episode.read(t, np.vstack(parts)) for t, parts in enumerate(squares)]
    root = np.zeros((episode.steps, max(len(quantities.on_y) for quantities in by_step), episode.width))
    for padded, quantities in zip(root, by_step):
        padded[: len(quantities.on_y)] = quantities.on_y
    x_price, u_price = (scenario.timetable.over(name, 0, episode.steps) for name in ("x_price", "u_price"))
    price = x_price @ episode.x + u_price @ episode.u
    price[-1, : episode.width] += episode.read(episode.steps - 1, _terminal_price(episode)).on_y[0]
    unavoidable = sum(float(quantities.variance.sum()) for quantities in by_step)
    return CostTerms(root, price[:, : episode.width], unavoidable, is_complete)


def _terminal_price(episode: EpisodeModel) -> Array:
    return episode.scenario.cost.terminal_price[None] @ episode.next_state[: len(episode.x)]


def _root(weight: Array) -> Array:
    return psd_factor(weight).T


def _deviation(episode: EpisodeModel, rows: Array, target: Array) -> Array:
    return rows - np.outer(target, episode.one)


def _stage_squares(episode: EpisodeModel) -> list[list[Array]]:
    scenario = episode.scenario
    cost, outputs, timetable = scenario.cost, scenario.outputs, scenario.timetable
    cross = np.zeros((scenario.system.n, scenario.system.m)) if cost.Qxu is None else cost.Qxu
    roots = [_root(np.block([[Q, cross], [cross.T, R]])) for Q, R in zip(cost.Q[: episode.steps], cost.R)]
    references = np.hstack([timetable.over(name, 0, episode.steps) for name in ("x_ref", "u_ref")])
    present = np.vstack([episode.x, episode.u])
    squares = [[roots[t % len(roots)] @ _deviation(episode, present, target)] for t, target in enumerate(references)]
    if outputs is not None and cost.Qy is not None:
        root, y = _root(cost.Qy), outputs.C @ episode.x + outputs.D @ episode.u
        for parts, target in zip(squares, timetable.over("y_ref", 0, episode.steps)):
            parts.append(root @ _deviation(episode, y, target - outputs.offset))
    if cost.R_move is not None:
        moves = _root(cost.R_move) @ (episode.u - episode.last_input)
        for parts in squares:
            parts.append(moves)
    return squares


def _add_windows(episode: EpisodeModel, squares: list[list[Array]]) -> bool:
    """Each square of M goes to the last step that it reads. Returns whether all could be placed."""
    scenario, is_complete = episode.scenario, True
    N, timetable = scenario.horizon, scenario.timetable
    starts = range(0, episode.steps - N + 1, N)
    references = [np.append(timetable.over("x_ref", t, N + 1), timetable.over("u_ref", t, N)) for t in starts]
    for square in episode.window_root:
        stage = episode.last_stage(square)
        row = episode.from_window(square[None], stage)
        for start, reference in zip(starts, references):
            if row is None:
                is_complete = False
            else:
                squares[start + stage].append(_deviation(episode, row, square[: len(reference)] @ reference))
    return is_complete


def _terminal_squares(episode: EpisodeModel) -> Array:
    scenario, end = episode.scenario, episode.steps
    cost, outputs, timetable = scenario.cost, scenario.outputs, scenario.timetable
    n, m = scenario.system.n, scenario.system.m
    x = episode.next_state[:n]
    if (tail := timetable.tail(end)) is not None:
        weight, center = tail
        history = episode.plant.history
        # The tail puts no weight on the past inputs that the history lets go.
        kept = np.concatenate([np.arange(n), n + (history.ages - 1) * m + history.inputs])
        rows = np.vstack([x, episode.next_state[episode.plant.past]])
        return _root(weight[np.ix_(kept, kept)]) @ _deviation(episode, rows, center[kept])
    squares = _root(cost.terminal) @ _deviation(episode, x, timetable.at("x_ref", end))
    if outputs is None or cost.terminal_Qy is None:
        return squares
    miss = _deviation(episode, outputs.C @ x + outputs.D @ episode.u, timetable.at("y_ref", end) - outputs.offset)
    return np.vstack([squares, _root(cost.terminal_Qy) @ miss])
