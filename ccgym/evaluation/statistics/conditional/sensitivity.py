"""How each step's own noise moves a budget's rows.

That noise is added to the next state, whatever the plant, its dead time and the controller. So it is all that is
needed to tell what a row would have been under another draw.
"""

from typing import NamedTuple

import numpy as np

from ccgym.envs.equations import added_noise
from ccgym.evaluation.statistics.positions import Positions
from ccgym.evaluation.statistics.tally import Trajectories
from ccgym.model.constraints import Limit
from ccgym.model.linalg import Array


class JudgedEpisodes(NamedTuple):
    """Judged episodes, and what drove them."""

    seed: int
    episodes: range
    paths: Trajectories
    noise: Array  # (episodes, steps, width), white
    excess: Array  # (episodes, steps, limits)
    broken: Array


class StepChances(NamedTuple):
    """Per row, (episodes, steps, noisy rows); for any of the budget's rows, (episodes, steps)."""

    chance: Array  # in [0, 1]; given the past, its mean is the probability
    ceiling: Array | float  # of the chance, known before the step


class NoiseSensitivity:
    """The noisy rows are those that the noise of some step moves by more than the judge's tolerance."""

    def __init__(self, positions: Positions, tolerances: Array) -> None:
        self.positions = positions
        plant = positions.plant
        limits = [plant.limits[row] for row in positions.rows]
        on_new_state = [self._on_new_state(limit) for limit in limits]
        # Rows of all limits, one for a linear limit and several for an ellipsoid or a keep-out.
        self._ends = np.cumsum([0, *map(len, on_new_state)])
        self._on_states = np.vstack(on_new_state)
        phases = np.array([plant.noise.phase(t) for t in range(plant.steps)])
        order = np.argsort(phases, kind="stable")
        self.phases = np.split(order, np.flatnonzero(np.diff(phases[order])) + 1)  # the steps that are alike
        spread = np.zeros(positions.measured.shape)
        for steps in self.phases:
            squares = np.square(self._on_noise(steps[0])).sum(axis=1)
            spread[steps] = np.sqrt(np.add.reduceat(squares, self._ends[:-1]))
        own_tolerances = tolerances[:, positions.rows]
        is_row = np.array([limit.center is None and limit.keep_out is None for limit in limits])
        # Only a row's tolerance is in the units of its spread.
        self.cells = positions.measured & (spread > np.where(is_row, own_tolerances, 0.0))  # (steps, budget's rows)
        self.noisy = np.flatnonzero(self.cells.any(axis=0))  # among the budget's rows
        self.rows = positions.rows[self.noisy]  # among the plant's limits
        self.is_noisy = self.cells[:, self.noisy]
        self.is_row = is_row[self.noisy]
        self._tolerances = np.where(self.is_noisy, own_tolerances[:, self.noisy], 0.0)

    def moves(self, t: int) -> list[Array]:
        """For each noisy limit, the matrix from the step's white noise to its rows."""
        on_noise = self._on_noise(t)
        return [on_noise[self._ends[k] : self._ends[k + 1]] for k in self.noisy]

    def margins(self, judged: JudgedEpisodes) -> Array:
        """(episodes, steps, noisy rows): positive where broken, and infinite where no draw could change that."""
        margins = np.take(judged.excess, self.rows, axis=2) - self._tolerances
        if self.is_noisy.all():
            return margins
        settled = np.where(np.take(judged.broken, self.rows, axis=2), np.inf, -np.inf)
        return np.where(self.is_noisy, margins, settled)

    def others_broken(self, judged: JudgedEpisodes) -> Array:
        """(episodes, steps): whether one of the budget's other rows was broken."""
        return np.logical_or.reduce(judged.broken[..., np.delete(self.positions.rows, self.noisy)], axis=2)

    def _on_noise(self, t: int) -> Array:
        return self._on_states @ added_noise(self.positions.plant, int(t))

    def _on_new_state(self, limit: Limit) -> Array:
        system = self.positions.plant.system
        start = (limit.stages[0] + 1) * system.n if limit.on_window else system.n + system.m
        return limit.rows_read[:, start : start + system.n]
