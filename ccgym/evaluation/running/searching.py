"""One controller's searches for rare events, a probe at a time."""

from typing import Any, NamedTuple

import numpy as np

from ccgym.evaluation.statistics.positions import Positions
from ccgym.evaluation.statistics.rare.probes import Probe, Search, Unsearchable
from ccgym.evaluation.statistics.rare.search import ENOUGH_FAILURES, MOST_EPISODES, search
from ccgym.evaluation.statistics.tally import Tally
from ccgym.evaluation.store.folder import Folder
from ccgym.evaluation.store.record import encode
from ccgym.model.linalg import Array


class Reading(NamedTuple):
    """What was read from consecutive episodes of a probe."""

    episodes: range
    values: Array


class Searches:
    """A search is a function of the seed and of what its probes read. So stored readings are all that resumes it."""

    def __init__(self, budgets: list[Positions], plain: Tally, seed: int, folder: Folder | None, index: int) -> None:
        self.found: list[dict[str, Any] | None] = [None] * len(budgets)
        self.notes: list[str] = []
        self.probe: Probe | None = None  # that is to be run
        self.readings: list[Reading] = []  # of it, so far
        self.fault: str | None = None  # of the controller, in it
        self._folder = folder
        self._index = index
        self._number = 0
        wanted = [
            place
            for place, positions in enumerate(budgets)
            if positions.count and positions.counted(plain).max() < ENOUGH_FAILURES
        ]
        self.foreseen = len(wanted) * MOST_EPISODES  # at most so many episodes are still to come
        self._searches = self._in_turn(budgets, wanted, seed)

    def advance(self) -> None:
        """To the next probe that the folder has no readings of, or to None."""
        try:
            if self.probe is None:
                self.probe = next(self._searches)
            elif self.fault is not None:
                self.probe = self._searches.throw(Unsearchable(f"on the search's noise it {self.fault}"))
            else:
                self.readings.sort(key=lambda reading: reading.episodes.start)
                values = np.concatenate([reading.values for reading in self.readings])
                if self._folder:
                    self._folder.add_readings(self._index, self._number, self.probe.points, values)
                self._number += 1
                self.probe = self._searches.send(values)
            while self._folder:
                stored = self._folder.readings(self._index, self._number, self.probe.points)
                if stored is None:
                    break
                self._number += 1
                self.foreseen -= len(stored)
                self.probe = self._searches.send(stored)
            self.foreseen -= len(self.probe.points)
        except StopIteration:
            self.probe = None
            self.foreseen = 0
        self.readings = []
        self.fault = None

    def _in_turn(self, budgets: list[Positions], wanted: list[int], seed: int) -> Search[None]:
        for done, place in enumerate(wanted):
            self.foreseen = (len(wanted) - done) * MOST_EPISODES
            try:
                self.found[place] = encode((yield from search(budgets[place], seed)))
            except Unsearchable as reason:
                self.notes.append(
                    f"The search for rare events gave up on the budget {budgets[place].budget.name}: {reason}. "
                    "Its figures are those of the plain episodes."
                )
