"""From what the episodes show of a budget to its risk, bounds on that, and a verdict."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaincinv

from ccgym.evaluation.sampling import EPISODES_UNTIL_DECIDED, MAX_EPISODES
from ccgym.evaluation.statistics import betting
from ccgym.evaluation.statistics.conditional.sums import moments
from ccgym.evaluation.statistics.intervals import TAIL, episodes_to_hold, verdict_of
from ccgym.evaluation.statistics.positions import Positions
from ccgym.evaluation.statistics.tally import Tally
from ccgym.model.linalg import Array

# An undecided risk is at its limit if its interval is within these multiples of the allowance.
AT_LIMIT = (0.8, 1.25)
# Of the chance of error, where both apply. With half, no bound is over 1.19 times as far out as counting's alone.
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
    reach: Array
    mean: Array  # of the chances, over their reach
    variance: Array

    @property
    def estimator(self) -> str:
        return "conditional" if self.reach.any() else "count"

    @property
    def rates(self) -> Array:
        counted = self.counts / self.episodes
        is_counted = (self.reach == 0) | ((self.reach > 1) & (counted > _COMMON))
        return np.where(is_counted, counted, np.minimum(self.reach * self.mean, 1.0))

    def estimate(self, look_share: float = 1.0, tail: float = TAIL) -> dict[str, Any]:
        """The rate at the worst position, bounds on the worst probability, and what follows from them.

        `look_share` is the share of `tail` that counting may spend now. Betting needs no such sharing.
        The upper bound needs no correction for the number of positions, as it need hold only at the truly worst.
        """
        if not self.counts.size:
            return judged(None, None, None, self.risk)
        has_chances = self.reach > 0
        tails = look_share * tail * np.where(has_chances, _COUNTINGS_SHARE, 1.0)
        lows = _lower(self.counts, self.episodes, tails / self.counts.size)
        highs = _upper(self.counts, self.episodes, tails)
        if has_chances.any():
            reach = self.reach[has_chances]
            samples = self.mean[has_chances], self.variance[has_chances], self.episodes
            bets_tail = tail * (1 - _COUNTINGS_SHARE)
            lows = np.append(lows, reach * betting.lower_bounds(*samples, bets_tail / self.counts.size))
            sharper = reach * betting.upper_bounds(*samples, bets_tail)
            if look_share == 1 and (is_unseen := self.counts[has_chances] == 0).any():
                # Neither half can rule out a risk below counting's bound for no event. So all of `tail` is free there.
                all_in = reach * betting.upper_bounds(*samples, tail, betting.ALL_IN)
                sharper = np.where(is_unseen, np.minimum(sharper, all_in), sharper)
            highs[has_chances] = np.minimum(highs[has_chances], sharper)
        rate = float(self.rates.max())
        # Where a freak count contradicts the chances, the interval is widened, which keeps it valid.
        return judged(rate, min(float(lows.max()), rate), max(float(highs.max()), rate), self.risk)

    def episodes_needed(self) -> int | None:
        """About how many would give a finding if the rates stayed as they are; None if too many to run."""
        rates = self.rates

        def would_tell(episodes: float) -> bool:
            return has_finding(self._replace(episodes=episodes, counts=rates * episodes).estimate())

        few = self.episodes
        many = float(MAX_EPISODES)
        if not would_tell(many):
            return None
        for _ in range(_HALVINGS):
            middle = math.sqrt(few * many)
            few, many = (few, middle) if would_tell(middle) else (middle, many)
        unit = 10 ** max(0, math.floor(math.log10(many)) - 1)
        return unit * math.ceil(many / unit)


def evidence_of(budgets: Sequence[Positions], tally: Tally) -> list[Evidence]:
    episodes = len(tally.costs)
    ends = np.cumsum([0, *(positions.count for positions in budgets)])
    found = np.zeros((3, ends[-1])) if tally.chance_sums is None else moments(tally.chance_sums, episodes)
    return [
        Evidence(positions.budget.risk, episodes, positions.counted(tally), *found[:, start:stop])
        for positions, start, stop in zip(budgets, ends, ends[1:])
    ]


def judged(rate: float | None, low: float | None, high: float | None, risk: float) -> dict[str, Any]:
    if low is None or high is None:
        return {"rate": None, "low": None, "high": None, "verdict": "undecided", "at_limit": False}
    verdict = verdict_of(low, high, risk)
    at_limit = verdict == "undecided" and AT_LIMIT[0] * risk <= low and high <= AT_LIMIT[1] * risk
    return {"rate": rate, "low": low, "high": high, "verdict": verdict, "at_limit": at_limit}


def has_finding(estimate: dict[str, Any]) -> bool:
    return estimate["verdict"] != "undecided" or estimate["at_limit"]


def advice_on(risk: float) -> str:
    """For a run that is too short to show that so small a risk holds."""
    needed = episodes_to_hold(risk)
    ways = "--rare" if needed > EPISODES_UNTIL_DECIDED else "--until-decided or --rare"
    return f"A risk of {risk:g} cannot be shown to hold in under {needed:,} plain episodes; try {ways}."


def may_stop(estimates: Sequence[dict[str, Any]], until: str) -> bool:
    """Until a "finding", every budget needs one. Until a "verdict", all must be held, or any broken."""
    measured = [estimate for estimate in estimates if estimate["rate"] is not None]
    if until == "finding":
        return all(map(has_finding, measured))
    verdicts = {estimate["verdict"] for estimate in measured}
    return "broken" in verdicts or "undecided" not in verdicts


def _lower(counts: Array, episodes: float, tails: Array) -> Array:
    """Clopper and Pearson's, of the largest count at each tail. No other can be the largest bound."""
    tails, kinds = np.unique(tails, return_inverse=True)
    most = np.array([counts[kinds == kind].max() for kind in range(len(tails))])
    return np.where(most > 0, betaincinv(most, episodes - most + 1, tails), 0.0)


def _upper(counts: Array, episodes: float, tails: Array) -> Array:
    return np.where(counts < episodes, betaincinv(counts + 1, episodes - counts, 1 - tails), 1.0)
