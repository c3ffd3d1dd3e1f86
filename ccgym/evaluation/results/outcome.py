"""What one controller did in a run."""

from collections import Counter
from functools import cached_property
from typing import Any

import numpy as np

from ccgym.errors import InputError, suggestion
from ccgym.evaluation.experiment import whole_number
from ccgym.evaluation.results.risks import Failure, Risks
from ccgym.evaluation.statistics.tally import Episodes, Tally, Trajectories, mean_excess
from ccgym.evaluation.store.folder import read_trajectory
from ccgym.model.linalg import Array


class Outcome:
    """`results[name]`. Unless its status is "ok" it has no arrays, and `reason` says why.

    Rows are in the order of `results.plant.limits`. Trajectories in a folder are read when first used.
    """

    def __init__(self, name: str, about: dict[str, Any], episodes: Episodes, risks: Risks) -> None:
        self.name = name
        self.status: str = about["status"]  # ok, unsupported or error
        self.reason: str | None = about["reason"]
        self.promise: str | None = about["promise"]
        self.episodes = sum(len(chunk.episodes) for chunk in episodes.chunks)
        self._risks = risks
        self._episodes = episodes
        self._chunks = episodes.chunks
        self._measured = episodes.measured
        self.solves: Counter[str] = sum((chunk.solves for chunk in self._chunks), Counter())
        noted = [*about["notes"], *(note for chunk in self._chunks for note in chunk.notes)]
        self.notes: list[str] = list(dict.fromkeys(noted))

    def __repr__(self) -> str:
        return f"<Outcome of {self.name!r}: {self.reason or self.status}>"

    @cached_property
    def states(self) -> Array:
        """(episodes, steps + 1, n): the true states; NaN from divergence on."""
        return self.first("states", len(self.costs))

    @cached_property
    def inputs(self) -> Array:
        """(episodes, steps, m): the inputs as commanded, before the actuator clips them."""
        return self.first("inputs", len(self.costs))

    @cached_property
    def fell_back(self) -> Array:
        """(episodes, steps): whether the input was a fallback."""
        return self.first("fell_back", len(self.costs))

    @property
    def costs(self) -> Array:
        """(episodes,); NaN for an episode that diverged, and inf for one that left the cost's domain."""
        return self._tally.costs

    @property
    def step_rates(self) -> Array:
        """(steps,): the share of episodes that broke any row at each step."""
        return self._tally.step_counts / len(self.costs)

    @property
    def row_rates(self) -> Array:
        """(steps, rows): the share of episodes that broke each row; NaN where it does not apply."""
        return np.where(self._measured, self._tally.row_counts / len(self.costs), np.nan)

    @cached_property
    def row_excess(self) -> Array:
        """(steps, rows): the mean of max(0, excess); NaN where it does not apply, or if any diverged."""
        return np.where(self._measured & ~self._tally.diverged.any(), mean_excess(self._tally), np.nan)

    @property
    def fallback_rates(self) -> Array:
        """(steps,): the share of episodes that fell back at each step."""
        return self._tally.fallback_counts / len(self.costs)

    @property
    def failures(self) -> dict[str, Failure]:
        """By budget: the likeliest failing episode that a search for rare events found."""
        return self._risks.failures

    def first(self, name: str, episodes: int) -> Array:
        """The "states", "inputs" or "fell_back" of the first episodes, without reading the rest."""
        if name not in Trajectories._fields:
            raise InputError(f"name: found {name!r}; {suggestion(str(name), Trajectories._fields)}")
        episodes = min(whole_number("episodes", episodes, 0), len(self.costs))
        head = read_trajectory(self._chunks[0], name)
        joined = np.empty((episodes, *head.shape[1:]), dtype=head.dtype)
        joined[: len(head)] = head[:episodes]
        for chunk in self._chunks[1:]:
            if chunk.start < episodes:
                joined[chunk.start : chunk.episodes.stop] = read_trajectory(chunk, name)[: episodes - chunk.start]
        return joined

    @property
    def _tally(self) -> Tally:
        if self.status != "ok":
            raise InputError(f"{self.name} has no episodes ({self.status}): {self.reason}")
        return self._episodes.tally
