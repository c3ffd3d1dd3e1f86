"""The disturbance w, as a linear filter of white noise."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ccgym.model.linalg import Array
from ccgym.model.schedules.schedule import Periodicity, Schedule, joint_periodicity


class NoiseStep(NamedTuple):
    """w(t) = mean + read s(t) + direct e(t) and s(t+1) = keep * s(t) + write e(t), from s(0) = initial z.

    e is white with unit variance, and z is standard Gaussian. The memory s is what the past says about the future.
    """

    read: Array
    direct: Array
    keep: Array  # a vector
    write: Array


@dataclass(frozen=True, eq=False)
class ForecastError:
    """The disturbances less their forecast: std(t) z(t), where z has unit variance and is autoregressive."""

    std: Schedule
    correlation: Array  # of each entry of z with itself a step before
    first: Array  # a square factor of the covariance of z(0)
    later: Array  # and of what is new in each later z

    def step(self, t: int) -> NoiseStep:
        """Of z. Its memory is z(t-1), for the entries that are correlated."""
        direct, kept = self.later if t else self.first, self.correlation != 0
        return NoiseStep(np.diag(self.correlation)[:, kept], direct, self.correlation[kept], direct[kept])


def side_by_side(first: NoiseStep, second: NoiseStep) -> NoiseStep:
    """Two independent filters as one."""

    def joined(a: Array, b: Array) -> Array:
        both = np.zeros(np.add(a.shape, b.shape))
        both[: len(a), : a.shape[1]], both[len(a) :, a.shape[1] :] = a, b
        return both

    read, direct = joined(first.read, second.read), joined(first.direct, second.direct)
    return NoiseStep(read, direct, np.concatenate([first.keep, second.keep]), joined(first.write, second.write))


@dataclass(frozen=True, eq=False)
class NoiseSource:
    """The random vector that the [noise] table describes, about its mean, and after it a forecast's z."""

    factor: Array  # factor factor' is its covariance at time 0
    correlation: float = 0.0
    recorded: Array | None = None  # (count, width): the recorded disturbances, whitened
    # Block lower triangular factor of the covariance of T steps. Consecutive stretches of T steps are independent.
    stacked_factor: Array | None = None
    forecast_error: ForecastError | None = None

    @property
    def memory_size(self) -> int:
        of_forecast = int(np.count_nonzero(self.forecast_error.correlation)) if self.forecast_error else 0
        return self._own_memory_size + of_forecast

    @property
    def _own_memory_size(self) -> int:
        if self.stacked_factor is not None:
            return len(self.stacked_factor)
        return len(self.factor) if self.correlation else 0

    @cached_property
    def rhythm(self) -> Periodicity:
        first_differs = self.correlation or self.memory_size > self._own_memory_size
        cycle = 1 if self.stacked_factor is None else len(self.stacked_factor) // len(self.factor)
        return Periodicity(1 if first_differs else 0, cycle)

    def step(self, t: int) -> NoiseStep:
        own = self._own_step(t)
        return side_by_side(own, self.forecast_error.step(t)) if self.forecast_error else own

    def _own_step(self, t: int) -> NoiseStep:
        size, width = self.factor.shape
        phase, memory = t % self.rhythm.cycle, self._own_memory_size
        if self.stacked_factor is not None:
            now = slice(phase * size, (phase + 1) * size)
            keep = float(now.stop < memory)
            read, columns = np.eye(size, memory, now.start), self.stacked_factor[:, now]
            return NoiseStep(read, columns[now], np.full(memory, keep), keep * columns)
        if self.correlation:
            direct = self.factor * (np.sqrt(1 - self.correlation**2) if t else 1.0)
            return NoiseStep(self.correlation * np.eye(size), direct, np.full(size, self.correlation), direct)
        return NoiseStep(np.zeros((size, 0)), self.factor, np.zeros(0), np.zeros((0, width)))


@dataclass(frozen=True, eq=False)
class Load:
    """A random walk that nobody measures."""

    through: Schedule  # into the states
    start: Array  # the factor of its covariance at time 0
    drift: Array  # and of each step that it takes


@dataclass(frozen=True, eq=False)
class Noise:
    """The mean, the covariance over time and the distribution of w. A load is the last part of its memory."""

    means: Array  # (times, n); more than a row only where `through` differs by time
    covariance: Array  # of w(0), without the load
    factor: Array  # factor factor' = covariance; its columns may be dependent
    source: NoiseSource
    through: Schedule | None = None  # from the source to the states; None is the identity
    distribution: str = "gaussian"  # or uniform, laplace, student-t, recorded
    dof: float | None = None
    load: Load | None = None

    @property
    def mean(self) -> Array:
        """Of w(0)."""
        return self.means[0]

    @property
    def correlation(self) -> float:
        return self.source.correlation

    @property
    def recorded(self) -> Array | None:
        return self.source.recorded

    @property
    def stacked_factor(self) -> Array | None:
        return self.source.stacked_factor

    @property
    def forecast_error(self) -> ForecastError | None:
        return self.source.forecast_error

    @property
    def has_load(self) -> bool:
        return self.load is not None

    @property
    def varies(self) -> bool:
        """Whether a `through` matrix differs by time."""
        return any(through.varies for through in self._throughs)

    @property
    def width(self) -> int:
        """The number of white components drawn per step. Those of a load's drift come last."""
        return self.factor.shape[1] + (self.load.drift.shape[1] if self.load else 0)

    @property
    def memory_size(self) -> int:
        return self.source.memory_size + (len(self.load.start) if self.load else 0)

    @property
    def initial(self) -> Array:
        """The factor of the memory's Gaussian draw at time 0."""
        start = self.load.start if self.load else np.zeros((0, 0))
        return np.vstack([np.zeros((self.source.memory_size, start.shape[1])), start])

    def distribution_notes(self) -> list[str]:
        """A sentence if w is a sum of draws over time, and so lacks the distribution that was asked for."""
        if self.distribution == "gaussian" or not self.source.memory_size:
            return []
        key = "noise.samples" if self.recorded is not None else f'noise.distribution = "{self.distribution}"'
        rho, gain = self.correlation, np.sqrt(1 - self.correlation**2)
        cause = "forecast_error.correlation" if self.stacked_factor is None else "a stacked covariance"
        simulated = (
            f"With noise.correlation, the noise less its mean is w(t) = {rho:g} w(t-1) + {gain:.3g} e(t)"
            if rho
            else f"With {cause}, the noise is a weighted sum of independent draws e(t), e(t-1), ..."
        )
        return [
            f"{simulated}, and only e follows {key}. w keeps the mean and the covariance, but is closer to Gaussian, "
            "so its tails differ from those that you gave."
        ]

    def phase(self, t: int) -> int:
        """The earliest time from which the filter runs as it does from t."""
        return self._rhythm.phase(t)

    def step(self, t: int) -> NoiseStep:
        read, direct, keep, write = self.source.step(t)
        if self.through is not None:
            read, direct = self.through.at(t) @ read, self.through.at(t) @ direct
        if self.load is None:
            return NoiseStep(read, direct, keep, write)
        drift = self.load.drift
        both = np.zeros((self.memory_size, self.width))
        both[: len(write), : write.shape[1]] = write
        both[len(write) :, write.shape[1] :] = drift
        return NoiseStep(
            np.hstack([read, self.load.through.at(t)]),
            np.hstack([direct, np.zeros((len(direct), drift.shape[1]))]),
            np.concatenate([keep, np.ones(len(drift))]),
            both,
        )

    def forecast_error_step(self, t: int) -> tuple[Array, Array]:
        """`read` and `direct` of the forecast's error alone, in the units of the disturbances."""
        assert self.forecast_error is not None
        std, step = self.forecast_error.std.at(t), self.source.step(t)
        read, direct = np.zeros((len(std), self.memory_size)), np.zeros((len(std), self.width))
        read[:, : step.read.shape[1]] = std[:, None] * step.read[-len(std) :]
        direct[:, : step.direct.shape[1]] = std[:, None] * step.direct[-len(std) :]
        return read, direct

    def white(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Draws of e, of shape (*shape, width)."""
        own = self._source_draws(rng, shape)
        if self.load is None:
            return own
        return np.concatenate([own, rng.standard_normal((*shape, self.load.drift.shape[1]))], axis=-1)

    def _source_draws(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        size = (*shape, self.factor.shape[1])
        if self.recorded is not None:
            own = self.recorded[rng.integers(len(self.recorded), size=shape)]
            return np.concatenate([own, rng.standard_normal((*shape, size[-1] - own.shape[-1]))], axis=-1)
        if self.distribution == "uniform":
            return rng.uniform(-np.sqrt(3), np.sqrt(3), size)
        if self.distribution == "laplace":
            return rng.laplace(0.0, np.sqrt(0.5), size)
        if self.dof is not None:
            return rng.standard_t(self.dof, size) * np.sqrt(1 - 2 / self.dof)
        return rng.standard_normal(size)

    @property
    def _throughs(self) -> list[Schedule]:
        return [way for way in (self.through, self.load.through if self.load else None) if way is not None]

    @cached_property
    def _rhythm(self) -> Periodicity:
        return joint_periodicity([self.source.rhythm, *(through.rhythm for through in self._throughs)])
