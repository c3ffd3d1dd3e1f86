"""One controller's searches for rare events. A round is one probe: a batch of episodes on noise that a search chose."""

import numpy as np

from ccgym.evaluation.experiment import Experiment
from ccgym.evaluation.statistics.positions import positions_of
from ccgym.evaluation.statistics.rare.probes import Probe, Search, Unsearchable
from ccgym.evaluation.statistics.rare.search import ENOUGH_FAILURES, MOST_EPISODES, search
from ccgym.evaluation.statistics.tally import Tally
from ccgym.evaluation.store.folder import RunFolder
from ccgym.evaluation.store.record import ControllerFacts, encode
from ccgym.model.linalg import Array


class RareEventSearches:
    """A search is a function of the seed and of what its probes read. So stored readings are all that resumes it."""

    def __init__(
        self, experiment: Experiment, index: int, plain: Tally, facts: ControllerFacts, folder: RunFolder | None
    ) -> None:
        """What the searches find goes into `facts`."""
        self.expected = 0  # at most so many episodes come after this probe
        self.fault: str | None = None  # of the controller, in this probe
        self._folder = folder
        self._index = index
        self._probes = self._search_each_budget(experiment, plain, facts)
        self._probe: Probe | None = None
        self._number = 0  # of this probe
        self._readings: dict[int, Array] = {}  # of this probe so far, by their first episode

    def task(self, episodes: range) -> Probe:
        assert self._probe is not None
        return self._probe.part(episodes)

    def add(self, episodes: range, values: Array) -> None:
        self._readings[episodes.start] = values

    def next_round(self) -> list[range]:
        """The episodes of the next probe that the folder has no readings of; none once the searches are over."""
        try:
            probe = self._next_probe()
            while self._folder:
                stored = self._folder.readings(self._index, self._number, probe.points)
                if stored is None:
                    break
                self._number += 1
                self.expected -= len(stored)
                probe = self._probes.send(stored)
        except StopIteration:
            return []
        self._probe = probe
        self._readings = {}
        self.fault = None
        self.expected -= len(probe.points)
        return [range(len(probe.points))]

    def _next_probe(self) -> Probe:
        if self._probe is None:
            return next(self._probes)
        if self.fault is not None:
            return self._probes.throw(Unsearchable(f"on the search's noise it {self.fault}"))
        values = np.concatenate([self._readings[start] for start in sorted(self._readings)])
        if self._folder:
            self._folder.add_readings(self._index, self._number, self._probe.points, values)
        self._number += 1
        return self._probes.send(values)

    def _search_each_budget(self, experiment: Experiment, plain: Tally, facts: ControllerFacts) -> Search[None]:
        budgets = positions_of(experiment.plant)
        wanted = [each for each in budgets if each.count and each.counted(plain).max() < ENOUGH_FAILURES]
        facts.searches = [None] * len(budgets)
        for done, positions in enumerate(wanted):
            self.expected = (len(wanted) - done) * MOST_EPISODES
            try:
                facts.searches[budgets.index(positions)] = encode((yield from search(positions, experiment.seed)))
            except Unsearchable as reason:
                facts.abandoned_searches[positions.budget.name] = str(reason)
