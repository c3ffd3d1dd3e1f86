"""Uncertain parameters as Gaussian noise: one that is drawn per episode is a load, and one per step is white."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ccgym.model.linalg import Array, apply
from ccgym.model.noise import Load
from ccgym.model.parameters import Parameter, Parameters
from ccgym.model.scenario import Scenario
from ccgym.model.schedules.schedule import Schedule

QUADRATURE_POINTS = 100  # for the moments of a parameter that is uniform or cut off


class GaussianParameters(NamedTuple):
    """With the drawn parameters' means and stds: they are mean + factor z, with z white."""

    names: tuple[str, ...]
    mean: Array
    factor: Array  # its first `learned` columns are drawn per episode, and the rest per step
    learned: int
    low: Array
    high: Array

    @classmethod
    def of(cls, parameters: Parameters, are_ignored: bool) -> "GaussianParameters":
        drawn = {} if are_ignored else parameters.uncertain
        mean, std, low, high = np.reshape([(*_moments(one), one.low, one.high) for one in drawn.values()], (-1, 4)).T
        if not drawn:
            return cls((), mean, np.zeros((0, 0)), 0, low, high)
        factor = std[:, None] * block_diag(parameters.per_episode.factor, parameters.per_step.factor)
        return cls(tuple(drawn), mean, factor, parameters.per_episode.width, low, high)

    def estimates(self, learned: Array) -> Array:
        """From the estimate of z's first part."""
        return self.mean + apply(self.factor[:, : self.learned], learned)

    def load(self, scenario: Scenario) -> Load | None:
        """The scenario's load, with room for z. How z acts depends on the plan, so here it has no effect."""
        own, per_step = scenario.noise.load, self.factor.shape[1] - self.learned
        if not self.names:
            return own
        own = own or Load(Schedule(np.zeros((1, scenario.system.n, 0))), np.zeros((0, 0)), np.zeros((0, 0)))
        through = replace(own.through, rows=np.pad(own.through.rows, ((0, 0), (0, 0), (0, self.learned))))
        drift = np.pad(own.drift, ((0, self.learned), (0, per_step)))
        return Load(through, block_diag(own.start, np.eye(self.learned)), drift)


def _moments(parameter: Parameter) -> tuple[float, float]:
    if parameter.std is not None and np.isinf([parameter.low, parameter.high]).all():
        return parameter.value, parameter.std
    points, weights = np.polynomial.hermite_e.hermegauss(QUADRATURE_POINTS)
    values = parameter.at(points)
    mean = np.average(values, weights=weights)
    return float(mean), float(np.sqrt(np.average((values - mean) ** 2, weights=weights)))
