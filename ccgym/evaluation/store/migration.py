"""Runs stored in earlier formats, read as today's. Their files are left as they are."""

import numpy as np

from ccgym.evaluation.statistics.tally import Chunk, Tally, clipped_steps
from ccgym.evaluation.statistics.unjudged import judge_all_limits
from ccgym.evaluation.store.folder import read_trajectory
from ccgym.evaluation.store.record import FORMAT, ControllerFacts, Record
from ccgym.model.scenario import Scenario


def stored_facts(record: Record, plant: Scenario) -> list[ControllerFacts]:
    """Of each controller; none if the run is unfinished. A key that an earlier format lacks takes its default."""
    found = [ControllerFacts(**outcome) for outcome in record.get("outcomes") or []]
    # Format 2 looked for dropped rows in the first plan alone, which says nothing of rows that change with time.
    if record["format"] < FORMAT and (plant.timetable.varies("bounds") or plant.system.varies):
        for facts in found:
            facts.closed_loop = False
    return found


def completed_tally(chunk: Chunk, plant: Scenario) -> Tally:
    """Formats 1 and 2 counted neither clipping nor the limits that are not judged. Their trajectories show both."""
    tally = chunk.tally
    if tally.clipped_steps is not None:
        return tally
    zero = np.array(0)
    tally = tally._replace(clipped_steps=zero, dropped_row_steps=zero, overflowed_episodes=zero)
    if np.isfinite(plant.system.u_limit).any():
        tally = tally._replace(clipped_steps=clipped_steps(plant, read_trajectory(chunk, "inputs")))
    if not all(budget.judged for budget in plant.budgets):
        _, unjudged = judge_all_limits(plant, read_trajectory(chunk, "states"), read_trajectory(chunk, "inputs"))
        tally = tally._replace(unjudged_counts=unjudged.counts, unjudged_excess=unjudged.excess)
    return tally
