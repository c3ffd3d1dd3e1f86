"""One controller's part of a run: its plain episodes, then any searches for rare events.

Both go in rounds. What comes next depends on whole rounds only, and so not on workers, chunks or resuming.
"""

import warnings

from ccgym.control.chance import ChanceController, plans_whole_episode
from ccgym.errors import InputError, Unsupported
from ccgym.evaluation.agents import WrappedAgent
from ccgym.evaluation.experiment import Experiment
from ccgym.evaluation.running.chunking import ChunkSizer
from ccgym.evaluation.running.controller_checks import ControllerFault, UnsupportedAtRuntime, explain
from ccgym.evaluation.running.first_plans import stored_first_plan
from ccgym.evaluation.running.plain_episodes import PlainEpisodes
from ccgym.evaluation.running.promises import promise_facts
from ccgym.evaluation.running.rare_events import RareEventSearches
from ccgym.evaluation.running.rollout import Runner, Task
from ccgym.evaluation.statistics.tally import Chunk
from ccgym.evaluation.store.folder import RunFolder
from ccgym.evaluation.store.migration import stored_facts
from ccgym.evaluation.store.record import FORMAT, ControllerFacts, Status
from ccgym.model.linalg import Array

_NO_WHOLE_PLAN = "give either replay or span=episode: that plans once, and a replay never resets a controller"


class RefusedOptions(InputError):
    """A controller would not be built with the options it was given."""


class ControllerRun:
    def __init__(self, experiment: Experiment, index: int, keep: bool) -> None:
        self.experiment = experiment
        self.spec = experiment.specs[index]
        self.keep = keep  # the trajectories
        self.facts = ControllerFacts()
        self.plain = PlainEpisodes(experiment, index)
        self.crashes = 0
        self._index = index
        self._missing = self.plain.missing()
        self._is_over = False
        self._searches: RareEventSearches | None = None
        self._folder: RunFolder | None = None
        try:
            self._build()
        except Unsupported as reason:
            self._stop("unsupported", str(reason))
        except InputError as error:
            named = str(error).startswith(self.spec.name)
            raise RefusedOptions(str(error) if named else f"{self.spec.name}: {error}") from None
        except (Exception, SystemExit) as error:
            self._stop("error", f"{self.spec.title} raised when it was built: {explain(error)}")
        else:
            self.facts = promise_facts(self.runner.controller, self.spec, experiment)
            if isinstance(self.runner.controller, ChanceController):
                self.facts.first_plan = stored_first_plan(self.spec, experiment)
            if isinstance(agent := self.runner.controller, WrappedAgent) and agent.guess:
                warnings.warn(f"{self.spec.name}: {agent.guess}", stacklevel=2)

    @property
    def owed(self) -> int:
        """Episodes of this round that are neither done nor under way."""
        return sum(map(len, self._missing))

    @property
    def expected(self) -> int:
        """Episodes that are owed, and those that a search is likely to need later."""
        return self.owed + (self._searches.expected if self._searches and not self._is_over else 0)

    def resume(self, folder: RunFolder) -> None:
        self._folder = folder
        finished = stored_facts(folder.record, self.experiment.plant)
        stored = finished[self._index] if finished else None
        if self.facts.status == "ok":
            if folder.record["format"] < FORMAT:  # its chunks do not say whether plans dropped rows
                self.facts.closed_loop &= stored is not None and stored.closed_loop
            self.plain.resume(folder)
            self._missing = []
            self.start_next_round()
        elif stored is not None and stored.status == "ok":
            # A controller that can no longer be built need not be, if all its episodes are stored.
            self.plain.goal = stored.episodes or self.experiment.episodes
            self.plain.resume(folder)
            if not self.plain.missing():
                self.facts = stored

    def start_next_round(self) -> None:
        """If this one is done and there is another. No episodes may be under way."""
        if self.owed or self._is_over:
            return
        if self._searches is None:
            self._missing = self.plain.next_round()
            if self._missing:
                return
            self.facts.episodes = self.plain.goal
            if self.experiment.sampling.rare:
                plain = self.plain.tally()
                self._searches = RareEventSearches(self.experiment, self._index, plain, self.facts, self._folder)
        if self._searches is not None:
            self._missing = self._searches.next_round()
        self._is_over = not self._missing

    def take(self, workers: int = 1) -> tuple[range, Task]:
        """The next episodes of the round, and what the runner needs for them."""
        size = self.owed if self.experiment.replay else self.sizer.next_size(self.owed, workers)
        gap = self._missing.pop(0)
        self.give_back(gap[size:])
        episodes = gap[:size]
        return episodes, self._searches.task(episodes) if self._searches else episodes

    def give_back(self, episodes: range) -> None:
        if episodes and self.facts.status == "ok":
            self._missing.insert(0, episodes)

    def accept(self, episodes: range, found: Chunk | Array, seconds: float) -> None:
        if isinstance(found, Chunk):
            self.plain.add(found)
        elif self._searches is not None:
            self._searches.add(episodes, found)
        self.sizer.record(len(episodes), seconds, isinstance(found, Chunk) and bool(found.tally.timing[1, 1]))

    def fail(self, fault: ControllerFault) -> None:
        """A fault on a search's noise, which may be far beyond the plant's own, ends only that search."""
        if self._searches is not None:
            self._searches.fault = self._searches.fault or str(fault)
            self._missing = []
        elif isinstance(fault, UnsupportedAtRuntime):
            self._stop("unsupported", str(fault))
        else:
            self._stop("error", f"{self.spec.title} {fault}")

    def _build(self) -> None:
        experiment = self.experiment
        if experiment.replay and self.spec.options.get("span") == "episode":
            raise InputError(_NO_WHOLE_PLAN)
        self.runner = Runner(self.spec, *experiment.runner_arguments)
        controller = self.runner.controller
        if experiment.replay and isinstance(controller, ChanceController) and plans_whole_episode(controller):
            raise InputError(_NO_WHOLE_PLAN)
        self.sizer = ChunkSizer(experiment.plant, self.runner.is_batched)

    def _stop(self, status: Status, reason: str) -> None:
        if self.facts.status == "ok":
            self.facts.status = status
            self.facts.reason = reason
        self._missing = []
        self._is_over = True
