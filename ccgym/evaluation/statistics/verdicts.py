"""From what the episodes show of a budget to its risk, bounds on that, and a verdict."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ccgym.evaluation.sampling import EPISODES_UNTIL_DECIDED, MAX_EPISODES
from ccgym.evaluation.statistics import betting
from ccgym.evaluation.statistics.conditional.sums import moments
from ccgym.evaluation.statistics.dependence import effective_count
from ccgym.evaluation.statistics.intervals import TAIL, Estimate, episodes_to_hold, judged, lower_bound, upper_bound
from ccgym.evaluation.statistics.positions import Positions
from ccgym.evaluation.statistics.tally import Tally
from ccgym.model.linalg import Array

# Counting and betting share the chance of error. With half each, a bound is at most 1.19 times as wide as counting's.
_COUNTINGS_SHARE = 0.5
# A window's summed chances scatter more than its count does, once this share of the episodes break it.
_COMMON = 0.5
# Halvings of the logarithm of the episodes needed, which leave it within 2%.
_HALVINGS = 10


class Evidence(NamedTuple):
    """Of one budget. The arrays are along its positions."""

    risk: float  # that is allowed
    episodes: float
    counts: Array
    # An episode's chance of breaking the position is between zero and this. Zero where it was only counted.
    ceiling: Array
    mean: Array  # of the chances, divided by their ceiling
    variance: Array
    weight: float = 1  # what one of a replay's episodes is worth in independent ones
    is_average: bool = False  # then `mean` and `variance` are of the episodes' shares of broken steps

    @property
    def estimator(self) -> str:
        return "conditional" if self.ceiling.any() else "count"

    @property
    def rates(self) -> Array:
        counted = self.counts / self.episodes
        is_counted = (self.ceiling == 0) | ((self.ceiling > 1) & (counted > _COMMON))
        return np.where(is_counted, counted, np.minimum(self.ceiling * self.mean, 1.0))

    def estimate(self, look_share: float = 1.0, tail: float = TAIL) -> Estimate:
        """The rate at the worst position, bounds on the worst probability, and what follows from them.

        `look_share` is the share of `tail` that counting may spend now. Betting needs no such sharing.
        The upper bound needs no correction for the number of positions, as it need hold only at the truly worst.
        """
        if not self.counts.size:
            return judged(None, None, None, self.risk)
        if self.is_average:
            return self._of_shares(tail)
        has_chances = self.ceiling > 0
        tails = look_share * tail * np.where(has_chances, _COUNTINGS_SHARE, 1.0)
        lows = lower_bound(self.weight * self.counts, self.weight * self.episodes, tails / self.counts.size)
        highs = upper_bound(self.weight * self.counts, self.weight * self.episodes, tails)
        if has_chances.any():
            ceiling = self.ceiling[has_chances]
            samples = self.mean[has_chances], self.variance[has_chances], self.episodes
            bets_tail = tail * (1 - _COUNTINGS_SHARE)
            lows = np.append(lows, ceiling * betting.lower_bounds(*samples, bets_tail / self.counts.size))
            sharper = ceiling * betting.upper_bounds(*samples, bets_tail)
            if look_share == 1 and (is_unseen := self.counts[has_chances] == 0).any():
                # With no event counted, neither bound above can be wrong about a smaller risk. So use all of `tail`.
                all_in = ceiling * betting.upper_bounds(*samples, tail, betting.ALL_IN)
                sharper = np.where(is_unseen, np.minimum(sharper, all_in), sharper)
            highs[has_chances] = np.minimum(highs[has_chances], sharper)
        rate = float(self.rates.max())
        # Where an unlikely count contradicts the chances, the interval is widened, which keeps it valid.
        return judged(rate, min(float(lows.max()), rate), max(float(highs.max()), rate), self.risk)

    def _of_shares(self, tail: float) -> Estimate:
        """A share is no count, and its steps may all break together. Betting asks only that it is between 0 and 1."""
        samples = self.mean, self.variance, self.weight * self.episodes
        low = betting.lower_bounds(*samples, tail / self.counts.size).max()
        high = betting.upper_bounds(*samples, tail).max()
        return judged(float(self.mean.max()), float(low), float(high), self.risk)

    def episodes_needed(self) -> int | None:
        """About how many would give a finding if the rates stayed as they are; None if too many to run."""
        rates = self.rates

        def would_decide(episodes: float) -> bool:
            return has_finding(self._replace(episodes=episodes, counts=rates * episodes).estimate())

        few = self.episodes
        many = float(MAX_EPISODES)
        if not would_decide(many):
            return None
        for _ in range(_HALVINGS):
            middle = math.sqrt(few * many)
            few, many = (few, middle) if would_decide(middle) else (middle, many)
        unit = 10 ** max(0, math.floor(math.log10(many)) - 1)
        return unit * math.ceil(many / unit)


def evidence_of(budgets: Sequence[Positions], tally: Tally) -> list[Evidence]:
    episodes = len(tally.costs)
    ends = np.cumsum([0, *(positions.count for positions in budgets)])
    found = np.zeros((3, ends[-1])) if tally.chance_sums is None else moments(tally.chance_sums, episodes)
    evidence = [
        Evidence(positions.budget.risk, episodes, positions.counted(tally), *found[:, start:stop])
        for positions, start, stop in zip(budgets, ends, ends[1:])
    ]
    if tally.effective_episodes is not None:
        weights = (tally.effective_episodes / episodes).tolist()
        evidence = [each._replace(weight=weight) for each, weight in zip(evidence, weights)]
    return [
        _with_shares(each, positions, tally) if positions.budget.per == "average" and positions.count else each
        for each, positions in zip(evidence, budgets)
    ]


def _with_shares(evidence: Evidence, positions: Positions, tally: Tally) -> Evidence:
    shares = positions.shares(tally)
    mean, weight = shares.mean(axis=0), evidence.weight
    if tally.effective_episodes is not None:
        weight = min(weight, effective_count(shares[:, mean.argmax()]) / len(shares))
    return evidence._replace(mean=mean, variance=shares.var(axis=0), weight=weight, is_average=True)


def has_finding(estimate: Estimate) -> bool:
    return estimate["verdict"] != "undecided" or estimate["at_limit"]


def advice_on(risk: float) -> str:
    """For a run that is too short to show that so small a risk holds."""
    needed = episodes_to_hold(risk)
    ways = "--rare" if needed > EPISODES_UNTIL_DECIDED else "--until-decided or --rare"
    return f"A risk of {risk:g} cannot be shown to hold in under {needed:,} plain episodes; try {ways}."


def may_stop(estimates: Sequence[Estimate], until: str) -> bool:
    """Until a "finding", every budget needs one. Until a "verdict", all must be held, or any broken."""
    measured = [estimate for estimate in estimates if estimate["rate"] is not None]
    if until == "finding":
        return all(map(has_finding, measured))
    verdicts = {estimate["verdict"] for estimate in measured}
    return "broken" in verdicts or "undecided" not in verdicts
