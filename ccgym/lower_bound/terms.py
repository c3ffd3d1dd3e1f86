"""The quantities that have multipliers: rows under a risk, inputs within an actuator's range, and charges."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtr

from ccgym.lower_bound.episode import EpisodeModel
from ccgym.lower_bound.free_moves import CANCELLED, FreeMoves
from ccgym.lower_bound.limits import StepRows
from ccgym.model.constraints import Limit
from ccgym.model.linalg import Array

# A conditional variance under this share of a row's variance is treated as zero. The bound stays valid.
LEAST_OWN_VARIANCE = 1e-12
# Relative to a row's numbers. An excess within the judge's tolerance must not prove infeasibility.
JUDGE_TOLERANCE = 1e-6


class Terms(NamedTuple):
    """In order of stage. Term i is s = row[i] y(stage[i]) plus independent noise of variance extra_variance[i].

    A noisy one is broken with chance Phi(s), and any other where s > 0. Those that share a risk form a chain in the
    order of time, and so do the steps of an average. A range is an input's distance from the middle of its range,
    scaled so that s^2 <= 1. A charge comes to max(0, s), and a chain of them to the largest of that.
    """

    stage: Array
    row: Array
    extra_variance: Array
    is_noisy: Array
    is_range: Array
    is_charge: Array
    is_average: Array
    previous: Array  # in its chain, or -1
    risk: Array  # of the chain that it ends, or 0

    @property
    def is_row(self) -> Array:
        return ~(self.is_range | self.is_charge)


class TermSelection(NamedTuple):
    terms: Terms
    free: list[Limit]  # left out at some step, since a move that costs nothing reaches them
    free_charges: list[str]  # likewise
    unreachable: list[tuple[Limit, int]]  # broken too often at that step, before any input can act
    has_unshared: bool  # whether a row that shares a risk gets all of it, for want of noise of its own


class _Link(NamedTuple):
    entry: int
    own: float  # its variance, conditional on the terms before it in its chain


def select_terms(episode: EpisodeModel, steps: list[StepRows], free_moves: FreeMoves) -> TermSelection:
    budgets = episode.scenario.planned_budgets
    limits = [limit for step in steps for limit in step.limits]
    times = np.repeat(np.arange(episode.steps), [len(step.limits) for step in steps])
    risks = np.array([risk for step in steps for risk in step.risks])
    is_average = np.array([budgets[limit.budget].per == "average" for limit in limits], dtype=bool)
    rows = np.vstack([step.quantities.on_y for step in steps])
    is_free = free_moves.reaches(times, rows)
    stages, rows, variances = _at_last_input(episode, times, rows)
    variances += np.concatenate([step.quantities.variance for step in steps])
    is_fixed = stages < 0
    is_violated = is_fixed & (_least_risks(episode, rows, variances) > risks)

    usable = ~is_free & ~is_fixed
    chains = _shared_chains(episode, steps, usable) if episode.is_gaussian else []
    # A row also stands alone under the whole risk, unless its place in a chain already says that much.
    owns = {link.entry: link.own for chain in chains for link in chain}
    averages: dict[Limit, list[_Link]] = defaultdict(list)
    for entry in np.flatnonzero(usable).tolist():
        link = _Link(entry, variances[entry] * episode.is_gaussian)
        if is_average[entry]:
            averages[limits[entry]].append(link)
        elif owns.get(entry, -1.0) < variances[entry] * (1 - CANCELLED):
            chains.append([link])
    of_rows = _linked([*chains, *averages.values()], stages, rows, variances, risks, is_average)
    of_charges, free_charges = _charge_terms(episode, free_moves)
    terms = _joined(of_rows, range_terms(episode), *of_charges)
    free = [limits[entry] for entry in np.flatnonzero(is_free)]
    unreachable = [(limits[entry], int(times[entry])) for entry in np.flatnonzero(is_violated)]
    shares = np.array([budgets[limit.budget].per != "row" for limit in limits], dtype=bool) & ~is_average
    is_noisy = np.concatenate([step.quantities.disturbance.any(axis=1) for step in steps]) & episode.is_gaussian
    return TermSelection(terms, free, free_charges, unreachable, bool(np.any(usable & shares & ~is_noisy)))


def _at_last_input(episode: EpisodeModel, times: Array, rows: Array) -> tuple[Array, Array, Array]:
    """Each row as seen from the last step whose input it feels, or -1, and the variance that arrives after that."""
    stages, rows, variances = times.copy(), rows.copy(), np.zeros(len(times))
    starts = np.searchsorted(times, np.arange(episode.steps + 1))
    moving = np.zeros(0, dtype=int)
    for t in reversed(range(episode.steps)):
        moving = np.concatenate([moving, np.arange(starts[t], starts[t + 1])])
        moving = moving[~rows[moving, episode.states :].any(axis=1)]
        on_state = rows[moving, : episode.states]
        variances[moving] += np.maximum(np.sum(on_state @ episode.innovations[t] * on_state, axis=1), 0.0)
        stages[moving] = t - 1
        if t:
            rows[moving] = on_state @ episode.F[t - 1]
    return stages, rows, variances


def _least_risks(episode: EpisodeModel, rows: Array, variances: Array) -> Array:
    """Of rows on the first state. Without Gaussian noise, by Cantelli's inequality."""
    on_state = rows[:, : episode.states]
    excess = on_state @ episode.start - JUDGE_TOLERANCE * (np.abs(on_state) @ np.abs(episode.start))
    with np.errstate(divide="ignore", invalid="ignore"):
        standard = np.nan_to_num(excess / np.sqrt(variances), nan=-np.inf, posinf=np.inf, neginf=-np.inf)
        return ndtr(standard) if episode.is_gaussian else (standard > 0) / (1 + standard**-2)


def _shared_chains(episode: EpisodeModel, steps: list[StepRows], usable: Array) -> list[list[_Link]]:
    """Of the rows that the step's own disturbance reaches. Sharing proves nothing more of the others."""
    scenario = episode.scenario
    chains: dict[tuple[int, int], list[_Link]] = defaultdict(list)
    first = 0
    for t, step in enumerate(steps):
        owners = np.array([limit.budget for limit in step.limits], dtype=int)
        chosen = usable[first : first + len(owners)] & step.quantities.disturbance.any(axis=1)
        for budget in np.unique(owners[chosen]):
            part = {"step": t, "horizon": t // scenario.horizon, "episode": 0}.get(scenario.planned_budgets[budget].per)
            if part is not None:
                members = np.flatnonzero(chosen & (owners == budget))
                chains[budget, part] += _conditioned_in_turn(first + members, step.quantities.disturbance[members])
        first += len(owners)
    return [chain for chain in chains.values() if len(chain) > 1]


def _conditioned_in_turn(entries: Array, disturbance: Array) -> list[_Link]:
    """Rows of one step, each with the noise that those before it leave open.

    Clusters without a positive correlation between them break at least as often as if they were independent
    (Slepian's inequality), so each starts afresh. That keeps the noise of both sides of a box.
    """
    count, clusters = connected_components(disturbance @ disturbance.T > 0)
    links = []
    for cluster in range(count):
        left = disturbance[clusters == cluster]
        for place, (entry, whole) in enumerate(zip(entries[clusters == cluster], np.sum(left**2, axis=1))):
            own = left[place] @ left[place]
            if own > LEAST_OWN_VARIANCE * whole:
                links.append(_Link(entry, own))
                left = left - np.outer(left @ left[place], left[place] / own)
    return links


def _linked(
    chains: list[list[_Link]], stages: Array, rows: Array, variances: Array, risks: Array, is_average: Array
) -> Terms:
    entries = np.array([link.entry for chain in chains for link in chain], dtype=int)
    own = np.array([link.own for chain in chains for link in chain])
    lengths = np.array([len(chain) for chain in chains], dtype=int)
    ends = np.cumsum(lengths)
    previous = np.arange(len(entries)) - 1
    previous[ends - lengths] = -1
    risk = np.zeros(len(entries))
    risk[ends - 1] = risks[entries[ends - 1]]
    unit = np.where(own > 0, own, 1.0)
    extra_variance = np.maximum(variances[entries] - own, 0.0) / unit
    scaled = rows[entries] / np.sqrt(unit)[:, None]
    return _unlinked(stages[entries], scaled)._replace(
        extra_variance=extra_variance, is_noisy=own > 0, is_average=is_average[entries], previous=previous, risk=risk
    )


def _unlinked(stages: Array, rows: Array) -> Terms:
    zeros, no = np.zeros(len(stages)), np.zeros(len(stages), dtype=bool)
    return Terms(stages, rows, zeros, no, no, no, no, np.full(len(stages), -1), zeros)


def range_terms(episode: EpisodeModel) -> Terms:
    actuator, has_range = episode.scenario.actuator, episode.has_range
    low, high = actuator.min[has_range, None], actuator.max[has_range, None]
    rows = (episode.u[has_range] - (low + high) / 2 * episode.one)[:, : episode.width] / ((high - low) / 2)
    stages = np.repeat(np.arange(episode.steps), len(rows))
    return _unlinked(stages, np.tile(rows, (episode.steps, 1)))._replace(is_range=np.ones(len(stages), dtype=bool))


def _charge_terms(episode: EpisodeModel, free_moves: FreeMoves) -> tuple[list[Terms], list[str]]:
    """Of each charge, and the keys of those that are left out at some step. That is valid, as none is negative."""
    timetable, times = episode.scenario.timetable, np.arange(episode.steps)
    parts, free = [], []
    for charge in episode.scenario.cost.charges:
        threshold, price = (timetable.over(key, 0, episode.steps) for key in (charge.threshold_key, charge.price_key))
        excess = charge.row @ np.vstack([episode.x, episode.u]) + (charge.offset - threshold) * episode.one
        rows = (charge.sign * price * excess)[:, : episode.width]
        is_free = free_moves.reaches(times, rows)
        kept = ~is_free & rows.any(axis=1)
        terms = _unlinked(times[kept], rows[kept])._replace(is_charge=kept[kept])
        parts.append(terms._replace(previous=np.arange(kept.sum()) - 1) if charge.over == "episode" else terms)
        free += [f"cost.{charge.key}"] * bool(is_free.any())
    return parts, free


def _joined(*parts: Terms) -> Terms:
    """In order of stage."""
    firsts = np.cumsum([0, *(len(part.stage) for part in parts)])
    previous = [np.where(part.previous < 0, -1, first + part.previous) for part, first in zip(parts, firsts)]
    terms = Terms(*map(np.concatenate, zip(*parts)))
    order = np.argsort(terms.stage, kind="stable")
    new_place = np.append(np.argsort(order), -1)
    return Terms(*(field[order] for field in terms._replace(previous=new_place[np.concatenate(previous)])))
