"""What one controller did in a run."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ccgym.envs.judge.judge import measured_steps
from ccgym.errors import InputError, suggestion
from ccgym.evaluation.experiment import whole_number
from ccgym.evaluation.results.measurements import Measurements
from ccgym.evaluation.results.notes import notes_on
from ccgym.evaluation.statistics.tally import Trajectories, mean_excess
from ccgym.evaluation.store.folder import read_trajectory
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario


class Failure(NamedTuple):
    """An episode that breaks a row."""

    states: Array  # (steps + 1, n)
    inputs: Array  # (steps, m)
    step: int
    row: int  # in `plant.limits`


class Outcome:
    """`results[name]`. Unless its status is "ok" it has no arrays, and `reason` says why.

    Rows are in the order of `results.plant.limits`. Trajectories in a folder are read when first used.
    """

    def __init__(self, measured: Measurements, design: Scenario, spec: str | None) -> None:
        self.name = measured.name
        self.status = measured.facts.status
        self.reason = measured.facts.reason
        self.promise = measured.facts.promise
        self.episodes = measured.episodes
        self.solves = measured.solves
        self._design = design
        self._spec = spec
        self._measured = measured
        self._applies = measured_steps(measured.plant, measured.plant.steps)

    def __repr__(self) -> str:
        return f"<Outcome of {self.name!r}: {self.reason or self.status}>"

    @cached_property
    def notes(self) -> list[str]:
        return notes_on(self._measured, self._design, self._spec)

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
        return self._measured.tally.costs

    @property
    def step_rates(self) -> Array:
        """(steps,): the share of episodes that broke any row at each step."""
        return self._measured.tally.step_counts / len(self.costs)

    @property
    def row_rates(self) -> Array:
        """(steps, rows): the share of episodes that broke each row; NaN where it does not apply."""
        return np.where(self._applies, self._measured.tally.row_counts / len(self.costs), np.nan)

    @cached_property
    def row_excess(self) -> Array:
        """(steps, rows): the mean of max(0, excess); NaN where it does not apply, or if any diverged."""
        tally = self._measured.tally
        return np.where(self._applies & ~tally.diverged.any(), mean_excess(tally), np.nan)

    @property
    def fallback_rates(self) -> Array:
        """(steps,): the share of episodes that fell back at each step."""
        return self._measured.tally.fallback_counts / len(self.costs)

    @property
    def figures(self) -> dict[str, Array]:
        """What the controller reported of each episode, by name."""
        table = self._measured.tally.figures
        return {} if table is None else {name: table[name] for name in table.dtype.names or ()}

    @property
    def failures(self) -> dict[str, Failure]:
        """By budget: the likeliest failing episode that a search for rare events found."""
        found = {}
        for positions, search in zip(self._measured.budgets, self._measured.searches):
            if search and (failure := search["likeliest"]):
                paths = np.array(failure["states"]), np.array(failure["inputs"])
                found[positions.budget.name] = Failure(*paths, failure["step"], failure["row"])
        return found

    def first(self, name: str, episodes: int) -> Array:
        """The "states", "inputs" or "fell_back" of the first episodes, without reading the rest."""
        if name not in Trajectories._fields:
            raise InputError(f"name: found {name!r}; {suggestion(str(name), Trajectories._fields)}")
        episodes = min(whole_number("episodes", episodes, 0), len(self.costs))
        head = read_trajectory(self._measured.chunks[0], name)
        joined = np.empty((episodes, *head.shape[1:]), dtype=head.dtype)
        joined[: len(head)] = head[:episodes]
        for chunk in self._measured.chunks[1:]:
            if chunk.start < episodes:
                joined[chunk.start : chunk.episodes.stop] = read_trajectory(chunk, name)[: episodes - chunk.start]
        return joined
