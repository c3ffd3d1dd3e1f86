"""Input directions that the quadratic cost does not depend on. Along them a Riccati step is singular."""

from typing import NamedTuple

import numpy as np

from ccgym.lower_bound.costs import CostTerms
from ccgym.lower_bound.episode import EpisodeModel
from ccgym.model.linalg import Array, nonzero

# A sum this small, relative to its terms, is a zero with round-off.
CANCELLED = 1e-12


class FreeMoves(NamedTuple):
    """A free move at one step is followed by the later inputs that keep it free."""

    # (steps, m, m): a weight that keeps free moves at zero. It does not change the minimum of the cost.
    free_weight: Array
    paths: list[Array]  # at each step, columns that span what the free moves so far do to y
    is_unbounded: bool  # whether one of them changes what the prices charge, so that the cost has no least value

    def reaches(self, stages: Array, rows: Array) -> Array:
        """Whether a free move changes each row, which is on y at its stage."""
        return np.array([_product(row[None], self.paths[t]).any() for t, row in zip(stages, rows)], dtype=bool)


def find_free_moves(episode: EpisodeModel, costs: CostTerms, clipped: Array) -> FreeMoves:
    """An input that is `clipped` is not free. Square roots of the weights tell a small weight from zero."""
    states, m = episode.states, len(clipped)
    free_weight = np.zeros((episode.steps, m, m))
    to_go, gross = np.zeros((0, states)), np.zeros(states)
    slope, gross_slope = np.zeros(states), np.zeros(states)
    laws, moves, is_unbounded = [], [], False
    for t in reversed(range(episode.steps)):
        F = episode.F[t]
        sizes = nonzero(np.linalg.norm(np.vstack([costs.root[t], gross @ np.abs(F)]), axis=0))
        squares = np.vstack([costs.root[t], to_go @ F, np.diag(sizes)[states:][clipped]])
        squares[:, 0] = 0.0
        inverse, free = _inverse_and_kernel(squares[:, states:] / sizes[states:])
        law = np.vstack([np.eye(states), -_product(inverse, squares[:, :states]) / sizes[states:, None]])
        move = np.vstack([np.zeros((states, len(free))), (free / sizes[states:]).T])
        free_weight[t] = (free * sizes[states:]).T @ (free * sizes[states:])
        to_go = _shortened(_product(squares, law))
        gross = np.linalg.norm(to_go, axis=0)

        slope = costs.price[t] + slope @ F
        gross_slope = np.abs(costs.price[t]) + gross_slope @ np.abs(F)
        is_unbounded |= bool(np.any(np.abs(slope @ move) > CANCELLED * gross_slope @ np.abs(move)))
        slope = slope @ law
        gross_slope = np.abs(slope)
        laws.append(law)
        moves.append(move)
    return FreeMoves(free_weight, _paths(episode, laws[::-1], moves[::-1]), is_unbounded)


def _inverse_and_kernel(matrix: Array) -> tuple[Array, Array]:
    """The pseudo-inverse and the null space's rows, for columns no longer than about 1."""
    count, m = matrix.shape
    left, values, right = np.linalg.svd(np.vstack([matrix, np.zeros((m, m))]), full_matrices=False)
    seen = values > CANCELLED
    right[np.abs(right) < CANCELLED] = 0.0
    return (right[seen].T / values[seen]) @ left[:count, seen].T, right[~seen]


def _paths(episode: EpisodeModel, laws: list[Array], moves: list[Array]) -> list[Array]:
    paths = []
    carried = np.zeros((episode.states, 0))
    for F, law, move in zip(episode.F, laws, moves):
        paths.append(np.hstack([_product(law, carried), move]))
        carried = _shortened(_product(F, paths[-1]).T).T
    return paths


def _shortened(root: Array) -> Array:
    """A root of the same weight with no more rows than columns."""
    return root if len(root) <= root.shape[1] else np.asarray(np.linalg.qr(root, mode="r"))


def _product(left: Array, right: Array) -> Array:
    """With exact zeros where the terms cancel."""
    product = left @ right
    return np.where(np.abs(product) > CANCELLED * (np.abs(left) @ np.abs(right)), product, 0.0)
