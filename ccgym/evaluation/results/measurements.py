"""All that a run recorded of one controller, and the risks that follow from it."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import TypedDict

import numpy as np

from ccgym.errors import InputError
from ccgym.evaluation.statistics.dependence import effective_count
from ccgym.evaluation.statistics.intervals import Estimate, Rate, Worth, judged, worst_rate
from ccgym.evaluation.statistics.positions import positions_of
from ccgym.evaluation.statistics.rare.search import SearchResult
from ccgym.evaluation.statistics.stopping import look_share
from ccgym.evaluation.statistics.tally import Chunk, Tally, merge
from ccgym.evaluation.statistics.verdicts import Evidence, evidence_of, has_finding
from ccgym.evaluation.store.migration import completed_tally
from ccgym.evaluation.store.record import ControllerFacts, decode
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario

# The plain episodes' rate is precise if its lower bound is at least this share of it.
_PRECISE = 0.5


class SearchSummary(TypedDict):
    episodes: int
    position: str | None


class RiskFigures(Estimate):
    estimator: str
    counted: Rate
    episodes_needed: int | None
    search: SearchSummary | None


class Measurements:
    """Lists are along the budgets that are judged."""

    def __init__(
        self, name: str, facts: ControllerFacts, chunks: Sequence[Chunk], plant: Scenario, cap: int | None
    ) -> None:
        """`chunks` are in order. `cap` is that of a run that could stop early."""
        self.name = name
        self.facts = facts
        self.chunks = chunks if facts.status == "ok" else []
        self.plant = plant
        self.episodes = sum(len(chunk.episodes) for chunk in self.chunks)
        self.solves: Counter[str] = sum((chunk.solves for chunk in self.chunks), Counter())
        self.budgets = positions_of(plant)
        self.searches: list[SearchResult | None] = decode(facts.searches) or [None] * len(self.budgets)
        self._cap = cap

    @cached_property
    def tally(self) -> Tally:
        if self.facts.status != "ok":
            raise InputError(f"{self.name} has no episodes ({self.facts.status}): {self.facts.reason}")
        return merge([completed_tally(chunk, self.plant) for chunk in self.chunks])

    @property
    def worth(self) -> Worth:
        """How many independent samples a figure of each episode is worth."""
        return len if self.tally.effective_episodes is None else effective_count

    @cached_property
    def evidence(self) -> list[Evidence]:
        return evidence_of(self.budgets, self.tally)

    @cached_property
    def risks(self) -> list[RiskFigures]:
        return [self._risk(evidence, search) for evidence, search in zip(self.evidence, self.searches)]

    @property
    def closed_loop(self) -> bool:
        """Whether the promise is about this closed loop, and every step was as the promise assumes."""
        if not self.facts.closed_loop or self.facts.updated or self.facts.status != "ok":
            return False
        tally = self.tally
        exceptions = [tally.fallback_counts, tally.paid_steps, tally.clipped_steps, tally.dropped_row_steps]
        if self.facts.promise == "average":  # whose bound has a term for those steps
            exceptions = []
        return not any(np.any(count) for count in [*exceptions, tally.updated_episodes, tally.diverged])

    @property
    def broken_unjudged(self) -> list[tuple[str, int, float]]:
        """The label, episodes and largest excess of each broken limit that is not judged, most often broken first."""
        if self.facts.status != "ok" or self.tally.unjudged_counts is None or self.tally.unjudged_excess is None:
            return []
        limits = zip(self.plant.limits, self.tally.unjudged_counts.tolist(), self.tally.unjudged_excess.tolist())
        broken = [(limit.label, count, excess) for limit, count, excess in limits if count]
        return sorted(broken, key=lambda each: -each[1])

    def counted_by_step(self, place: int) -> Array:
        """The share of episodes that broke any of a budget's rows at each step; NaN where none is measured."""
        positions = self.budgets[place]
        shares = self.tally.budget_step_counts[:, positions.place] / self.episodes
        return np.where(positions.measured.any(axis=1), shares, np.nan)

    def _risk(self, evidence: Evidence, search: SearchResult | None) -> RiskFigures:
        plain = evidence.estimate(1.0 if self._cap is None else look_share(self.episodes, self._cap))
        combined = _combined(plain, search, evidence.risk) if search else None
        is_binomial = self.worth is len and not evidence.is_average
        counted = worst_rate(evidence.counts, self.episodes, evidence.risk) if is_binomial else plain
        is_open = combined is None and plain["rate"] is not None and not has_finding(plain)
        return {
            **(combined or plain),
            "estimator": "subset" if combined else evidence.estimator,
            "counted": {"rate": counted["rate"], "low": counted["low"], "high": counted["high"]},
            "episodes_needed": evidence.episodes_needed() if is_open else None,
            "search": {"episodes": search["episodes"], "position": search["position"]} if search else None,
        }


def _combined(plain: Estimate, search: SearchResult, risk: float) -> Estimate | None:
    """The search's estimate, held within the plain episodes' exact bounds. None if those contradict it by far."""
    plain_rate, plain_low, plain_high = plain["rate"], plain["low"], plain["high"]
    assert plain_rate is not None and plain_low is not None and plain_high is not None
    margin = search["high"] / search["rate"] if search["rate"] else 1.0
    if plain_low > search["high"] * margin or plain_high < search["low"] / margin:
        return None
    rate = min(max(search["rate"], plain_low), plain_high)
    low = max(plain_low, min(search["low"], rate / margin))
    high = min(plain_high, max(search["high"], rate * margin))
    # A precise plain rate is far finer, once the search has shown that rare episodes add little to it.
    if plain_low >= _PRECISE * plain_rate > 0 and low <= plain_rate <= high:
        rate = plain_rate
    return judged(rate, low, high, risk)
