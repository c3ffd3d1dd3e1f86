"""The named constants of equations, some of which are drawn at random."""

from dataclasses import dataclass

import numpy as np

from ccgym.model.linalg import Array, apply


@dataclass(frozen=True)
class Parameter:
    """Gaussian about its value and cut off at `low` and `high` or, without a `std`, uniform between them."""

    value: float  # what controllers design on
    std: float | None = 0.0
    low: float = -np.inf
    high: float = np.inf
    per: str = "episode"  # or "step"

    @property
    def is_uncertain(self) -> bool:
        return self.std != 0 and self.low < self.high

    def at(self, normal: Array) -> Array:
        """The values with the same quantiles as these standard Gaussian draws."""
        from scipy.special import ndtr, ndtri

        if self.std is None:
            return self.low + (self.high - self.low) * ndtr(normal)
        if np.isfinite([self.low, self.high]).any():
            below, above = ndtr((self.low - self.value) / self.std), ndtr((self.value - self.high) / self.std)
            # From the nearer end, where the tail has its digits.
            tail = np.where(normal < 0, below, above) + (1 - below - above) * ndtr(-np.abs(normal))
            normal = np.where(normal < 0, ndtri(tail), -ndtri(tail))
        return np.clip(self.value + self.std * normal, self.low, self.high)


@dataclass(frozen=True, eq=False)
class JointDraw:
    """The uncertain parameters that are drawn at one time."""

    parameters: dict[str, Parameter]
    factor: Array  # of the correlation of the Gaussian draws behind them

    @property
    def width(self) -> int:
        return self.factor.shape[1]

    def values(self, white: Array) -> dict[str, Array]:
        """From `width` independent standard Gaussian draws along the last axis."""
        normal = apply(self.factor, white)
        return {name: one.at(normal[..., place]) for place, (name, one) in enumerate(self.parameters.items())}


@dataclass(frozen=True, eq=False)
class Parameters:
    """The [parameters] table."""

    values: dict[str, float]  # of all
    per_episode: JointDraw
    per_step: JointDraw

    @property
    def uncertain(self) -> dict[str, Parameter]:
        """Those that are drawn, and that the plant's equations read."""
        return self.per_episode.parameters | self.per_step.parameters
