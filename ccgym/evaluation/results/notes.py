"""The sentences that go with a controller's figures, made from what the run recorded."""

from collections.abc import Iterator

import numpy as np

from ccgym.evaluation.results.measurements import Measurements
from ccgym.evaluation.statistics.intervals import dominant_sample
from ccgym.evaluation.statistics.tally import SINGLE_PRECISION_RANGE
from ccgym.model.scenario import Scenario

_LISTED_LIMITS = 3
_VOIDS_PROMISE = "which its promise for the closed loop does not allow for."
_ONE_PLAN = (
    "Its promise is about one plan. Replanning follows only the start of each, and each spends a fresh budget, so "
    "the closed loop can break more often."
)


def notes_on(measured: Measurements, design: Scenario, spec: str | None) -> list[str]:
    facts = measured.facts
    notes = []
    distribution = measured.plant.noise.distribution
    if facts.assumes_gaussian and distribution != "gaussian":
        notes.append(f"Its promise assumes Gaussian noise, but the plant's is {distribution}.")
    notes += facts.notes
    notes += [
        f"The search for rare events gave up on the budget {budget}: {reason}. "
        "Its figures are those of the plain episodes."
        for budget, reason in facts.abandoned_searches.items()
    ]
    notes += [note for chunk in measured.chunks for note in chunk.notes]
    if facts.status == "ok":
        notes += [*_on_steps(measured), *_on_figures(measured), *_why_broken(measured, design, spec)]
    return list(dict.fromkeys(notes))


def _on_steps(measured: Measurements) -> Iterator[str]:
    tally = measured.tally
    if tally.overflowed_episodes:
        yield (
            f"It raised or gave no finite input once observations had grown beyond {SINGLE_PRECISION_RANGE:.0e}, "
            "where single precision overflows. Those episodes count as diverged."
        )
    if tally.clipped_steps and measured.plant.actuator.is_given.any():
        yield (
            f"At {int(tally.clipped_steps):,} of {measured.episodes * measured.plant.steps:,} steps the actuator "
            "could not deliver what it commanded."
        )
    if measured.facts.closed_loop and measured.facts.promise != "average":
        if tally.clipped_steps:
            yield f"The actuator clipped some of its inputs, {_VOIDS_PROMISE}"
        if tally.dropped_row_steps:
            yield f"Some of its plans left out a limit that their inputs came too late to keep, {_VOIDS_PROMISE}"
        if measured.facts.updated or tally.updated_episodes:
            yield f"It was updated after it was built, {_VOIDS_PROMISE}"
    if broken := measured.broken_unjudged:
        listed = [
            f"{label} in {count:,} of {measured.episodes:,} episodes, by up to {excess:.3g}"
            for label, count, excess in broken[:_LISTED_LIMITS]
        ]
        if len(broken) > _LISTED_LIMITS:
            listed.append(f"and {len(broken) - _LISTED_LIMITS:,} more")
        which = "a limit that is" if len(broken) == 1 else "limits that are"
        yield f"It broke {which} not judged: {'; '.join(listed)}."


def _on_figures(measured: Measurements) -> Iterator[str]:
    tally = measured.tally
    of_all = f"of {measured.episodes:,} episodes"
    if diverged := int(tally.diverged.sum()):
        yield f"{diverged:,} {of_all} diverged, so there is no mean cost; all their rows count as broken from then on."
    if infinite := int(np.isposinf(tally.costs).sum()):
        yield f"{infinite:,} {of_all} went where cost.function is undefined or infinite, so the mean cost is infinite."
    if (outlier := dominant_sample(tally.costs)) is not None:
        yield (
            f"Episode {outlier}, which cost {tally.costs[outlier]:.4g}, makes most of the costs' variance, so their "
            "interval is unreliable."
        )
    if stuck := int(tally.fallback_counts[-1]):
        yield f"{stuck:,} {of_all} ended in a fallback, so the figures partly describe that."
    for positions, risk in zip(measured.budgets, measured.risks):
        if risk["search"] and risk["estimator"] != "subset":
            yield (
                f"The plain episodes contradict the search for rare events on the budget {positions.budget.name}, "
                "so its figures are theirs."
            )
    if tally.figures is not None:
        means = "; ".join(f"{name}, {tally.figures[name].mean():.3g}" for name in tally.figures.dtype.names or ())
        yield f"Its own figures, as means over its episodes: {means}."
    if unsettled := measured.solves["unsettled"]:
        yield (
            f"{unsettled:,} of its plans did not settle: each was followed, although its path was still some way "
            "from the one that it was linearised along."
        )
    if handed_over := measured.solves["handed_over"]:
        yield f"Problems that the first solver handed over to another: {handed_over:,}."


def _why_broken(measured: Measurements, design: Scenario, spec: str | None) -> Iterator[str]:
    """Replanning is blamed only for a broken budget that the plans which paid cannot explain."""
    tally = measured.tally
    soft = {limit.label for limit in design.limits if np.isfinite(limit.soft)}
    paid = int(tally.paid_steps or 0)
    is_unexplained = False
    for positions, risk in zip(measured.budgets, measured.risks):
        if risk["verdict"] != "broken":
            continue
        broken = [measured.plant.limits[row].label for row in positions.rows if tally.row_counts[:, row].any()]
        labels = [label for label in broken if label in soft]
        # No more episodes than `paid` had a plan that paid.
        if labels and (risk["low"] or 0.0) - paid / measured.episodes <= positions.budget.risk:
            which = f"{labels[0]} is" if len(labels) == 1 else f"{labels[0]} and {len(labels) - 1} more are"
            yield (
                f"In the broken budget {positions.budget.name}, {which} soft. Plans paid the price of a soft limit at "
                f"{paid:,} step{'s' * (paid != 1)}, and a plan that pays promises nothing of that limit. Raise the "
                "price, or remove soft to make the limit hard."
            )
        else:
            is_unexplained = True
    facts = measured.facts
    if is_unexplained and facts.if_broken:
        yield facts.if_broken
    elif is_unexplained and facts.may_span_episode:
        without_span = ":".join(part for part in (spec or "").split(":") if not part.startswith("span="))
        way = f"{without_span}:span=episode" if spec else 'The option span="episode"'
        yield f"{_ONE_PLAN} {way} follows one plan throughout, and keeps the risk if it finds one."
    elif is_unexplained and facts.replans:
        yield f"{_ONE_PLAN} With replan_every = {design.horizon}, each plan is followed to its end."
