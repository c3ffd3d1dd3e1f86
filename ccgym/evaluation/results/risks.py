"""One controller's risks, from its plain episodes and from any search for rare events."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ccgym.evaluation.statistics.intervals import worst_rate
from ccgym.evaluation.statistics.positions import Positions
from ccgym.evaluation.statistics.stopping import look_share
from ccgym.evaluation.statistics.tally import Episodes
from ccgym.evaluation.statistics.verdicts import Evidence, evidence_of, has_finding, judged
from ccgym.evaluation.store.record import decode
from ccgym.model.linalg import Array

# Chances are steady if their lower bound is at least this share of their mean.
_STEADY = 0.5


class Failure(NamedTuple):
    """An episode that breaks a row."""

    states: Array  # (steps + 1, n)
    inputs: Array  # (steps, m)
    step: int
    row: int  # in `plant.limits`


class Risks:
    """Lists are along the budgets that are judged."""

    def __init__(
        self, budgets: list[Positions], episodes: Episodes, cap: int | None, searches: list[Any] | None
    ) -> None:
        """`cap` is that of a run that could stop early."""
        self.budgets = budgets
        self._episodes = episodes
        self._cap = cap
        self._searches = decode(searches) or [None] * len(budgets)

    @cached_property
    def evidence(self) -> list[Evidence]:
        return evidence_of(self.budgets, self._episodes.tally)

    @cached_property
    def figures(self) -> list[dict[str, Any]]:
        """Those that a summary's `constraints` share with no row."""
        return [self._figures(evidence, search) for evidence, search in zip(self.evidence, self._searches)]

    @property
    def failures(self) -> dict[str, Failure]:
        found = {}
        for positions, search in zip(self.budgets, self._searches):
            if failure := search and search["likeliest"]:
                paths = np.array(failure["states"]), np.array(failure["inputs"])
                found[positions.budget.name] = Failure(*paths, failure["step"], failure["row"])
        return found

    def counted_by_step(self, place: int) -> Array:
        """The share of episodes that broke any of a budget's rows at each step; NaN where none is measured."""
        positions = self.budgets[place]
        tally = self._episodes.tally
        shares = tally.budget_step_counts[:, positions.place] / len(tally.costs)
        return np.where(positions.measured.any(axis=1), shares, np.nan)

    def _figures(self, evidence: Evidence, search: dict[str, Any] | None) -> dict[str, Any]:
        episodes = int(evidence.episodes)
        plain = evidence.estimate(1.0 if self._cap is None else look_share(episodes, self._cap))
        counted = worst_rate(evidence.counts, episodes, evidence.risk)
        figures = plain | {
            "estimator": evidence.estimator,
            "counted": {key: counted[key] for key in ("rate", "low", "high")},
            "episodes_needed": None,
            "search": search and {key: search[key] for key in ("episodes", "position")},
        }
        if search and (both := _combined(plain, search)):
            return figures | judged(*both, evidence.risk) | {"estimator": "subset"}
        if plain["rate"] is None or has_finding(plain):
            return figures
        return figures | {"episodes_needed": evidence.episodes_needed()}


def _combined(plain: dict[str, Any], search: dict[str, Any]) -> tuple[float, float, float] | None:
    """The rate and its bounds. The plain ones are exact, so they correct the search's; None if by far."""
    margin = search["high"] / search["rate"] if search["rate"] else 1.0
    if plain["low"] > search["high"] * margin or plain["high"] < search["low"] / margin:
        return None
    rate = min(max(search["rate"], plain["low"]), plain["high"])
    low = max(plain["low"], min(search["low"], rate / margin))
    high = min(plain["high"], max(search["high"], rate * margin))
    # Steady chances give a far finer rate, once the search has shown that rare episodes add little to it.
    if plain["low"] >= _STEADY * plain["rate"] > 0 and low <= plain["rate"] <= high:
        rate = plain["rate"]
    return rate, low, high
