"""Episodes as points of a standard Gaussian space, and what a search reads from them."""

from collections.abc import Callable, Generator
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import erf, log_ndtr, ndtr, stdtrit

from ccgym.envs.judge.judge import Judgement, tolerances
from ccgym.envs.plant import Draws, Plant
from ccgym.evaluation.statistics.positions import Positions
from ccgym.evaluation.statistics.tally import Trajectories
from ccgym.model.linalg import Array
from ccgym.model.noise import Noise

Found = TypeVar("Found")


class ProbeEpisodes(NamedTuple):
    points: Array  # (episodes, size of the space)
    margins: Array  # (episodes, steps, the budget's rows): positive exactly where broken
    paths: Trajectories


class NoiseSpace:
    """A point is the draws for the start, then for each step's disturbance, then for each reading of the sensor."""

    def __init__(self, positions: Positions) -> None:
        scenario = positions.plant
        plant = Plant(scenario)
        self._noise = scenario.noise
        self._rows = positions.rows
        self._tolerances = np.where(positions.measured, tolerances(scenario)[:, positions.rows], 0.0)
        self._shapes = (scenario.steps, plant.process_width), (scenario.steps + 1, plant.sensor_width)
        self._ends = np.cumsum([plant.initial_width, *map(np.prod, self._shapes)])
        self.size = int(self._ends[-1])
        self.steps = scenario.steps
        self._whole = scenario.steps - scenario.steps % positions.span  # a partial window is no position

    def draws(self, points: Array) -> Draws:
        initial, process, sensor = self._parts(points)
        own = self._noise.factor.shape[1]  # a load's drift and parameters come after these, and are Gaussian
        process = np.concatenate([_distributed(process[..., :own], self._noise), process[..., own:]], axis=-1)
        return Draws(initial, process, sensor)

    def delayed(self, points: Array, by: Array) -> Array:
        """With each point's noise so many steps later, round the end. That leaves its probability as it was."""
        moved = points.copy()
        each = np.arange(len(points))[:, None]
        times = (np.arange(self.steps) - by[:, None]) % self.steps
        # The sensor's last reading stays, as no input follows it.
        for start, (_, width) in zip(self._ends, self._shapes):
            part = slice(start, start + self.steps * width)
            over_time = points[:, part].reshape(len(points), self.steps, width)
            moved[:, part] = over_time[each, times].reshape(len(points), self.steps * width)
        return moved

    def margins(self, judged: Judgement) -> Array:
        margins = np.take(judged.excess, self._rows, axis=2) - self._tolerances
        margins = np.where(np.take(judged.broken, self._rows, axis=2), margins, np.minimum(margins, 0.0))
        margins[:, self._whole :] = -np.inf
        return margins

    def _parts(self, points: Array) -> tuple[Array, Array, Array]:
        initial, process, sensor = np.split(points, self._ends[:-1], axis=1)
        return initial, process.reshape(len(points), *self._shapes[0]), sensor.reshape(len(points), *self._shapes[1])


class Probe(NamedTuple):
    """Episodes to run."""

    space: NoiseSpace
    points: Array
    seeds: Array  # for the controller's `reset`
    read: Callable[[ProbeEpisodes], Array]  # gives an entry or a row for each episode

    def part(self, which: range) -> "Probe":
        return self._replace(points=self.points[which.start : which.stop], seeds=self.seeds[which.start : which.stop])


Search = Generator[Probe, Array, Found]


class Unsearchable(Exception):
    """Why a budget is left to the plain episodes."""


def fresh_seeds(rng: np.random.Generator, count: int) -> Array:
    return rng.integers(2**32, size=count)


def _distributed(normal: Array, noise: Noise) -> Array:
    """At the same quantiles of the noise's own distribution, with unit variance."""
    if noise.distribution == "uniform":
        return np.sqrt(3) * erf(normal / np.sqrt(2))
    if noise.distribution == "laplace":
        return -np.sign(normal) * np.sqrt(0.5) * (np.log(2) + log_ndtr(-np.abs(normal)))
    if noise.dof is not None:
        return -np.sign(normal) * np.sqrt(1 - 2 / noise.dof) * stdtrit(noise.dof, ndtr(-np.abs(normal)))
    return normal
