"""One controller's way through a run: the episodes that it still owes, and the chunks that it has.

It goes in rounds. A round is all the episodes up to the next look at the verdicts, or one probe of a search.
What comes next depends on whole rounds only, and so not on workers, chunks or resuming.
"""

import math
from typing import Any

import numpy as np

from ccgym.errors import InputError, Unsupported
from ccgym.evaluation.experiment import Experiment
from ccgym.evaluation.promises import reach_of_promise
from ccgym.evaluation.running.conduct import Declined, Fault, explain
from ccgym.evaluation.running.rollout import Order, Runner
from ccgym.evaluation.running.searching import Reading, Searches
from ccgym.evaluation.statistics.positions import positions_of
from ccgym.evaluation.statistics.stopping import look_share, next_look
from ccgym.evaluation.statistics.tally import Chunk, merge
from ccgym.evaluation.statistics.verdicts import evidence_of, may_stop
from ccgym.evaluation.store.folder import Folder

# A chunk is all that an interruption loses, and must outweigh the cost of sending and storing it.
CHUNK_SECONDS = 1.0
CHUNK_FLOATS = 1_000_000
_GROWTH = 8
# A coarse clock may give a chunk no time at all, and the pace is divided by.
_LEAST_SECONDS = 1e-9


class RefusedOptions(InputError):
    """A controller would not be built with the options it was given."""


class Entrant:
    def __init__(self, experiment: Experiment, index: int, keep: bool) -> None:
        self.experiment = experiment
        self.index = index
        self.contender = experiment.contenders[index]
        self.keep = keep  # the trajectories
        self.about: dict[str, Any] = {"status": "ok", "reason": None, "promise": None, "notes": []}
        self.chunks: list[Chunk] = []
        self.pace = 0.0  # seconds per episode in the last chunk
        self.is_paced = False  # whether that is a fair guide to the rest
        self.crashes = 0
        self.is_over = False
        sampling = experiment.sampling
        self._goal = next_look(0, experiment.episodes) if sampling.until else experiment.episodes
        self._missing = [range(self._goal)]
        self._searches: Searches | None = None
        self._folder: Folder | None = None
        self._size = 1
        plant = experiment.plant
        width = plant.system.n + plant.system.m + len(plant.limits)
        self._largest = max(1, CHUNK_FLOATS // (plant.steps * width))
        try:
            self.runner = Runner(self.contender, experiment.scenario, plant, experiment.seed, sampling.only_counts)
        except Unsupported as reason:
            self.stop("unsupported", str(reason))
        except InputError as error:
            named = str(error).startswith(self.contender.name)
            raise RefusedOptions(str(error) if named else f"{self.contender.name}: {error}") from None
        except (Exception, SystemExit) as error:
            self.fail(f"raised when it was built: {explain(error)}")
        else:
            self._describe()

    @property
    def owed(self) -> int:
        """Episodes that are neither done nor under way."""
        return sum(map(len, self._missing))

    @property
    def foreseen(self) -> int:
        """Episodes that are owed, and those of later rounds that are likely to be."""
        return self.owed + (self._searches.foreseen if self._searches and not self.is_over else 0)

    def resume(self, folder: Folder) -> None:
        self._folder = folder
        if folder.record["format"] == 1 and np.isfinite(self.experiment.plant.system.u_limit).any():
            self.about["closed_loop"] = False  # its chunks do not say whether the actuator clipped
        if self.about["status"] == "ok":
            self.chunks = folder.resume(self.index)
            self._missing = self._gaps()
            self.carry_on()
        elif (outcomes := folder.record.get("outcomes")) and outcomes[self.index]["status"] == "ok":
            self._keep_finished(outcomes[self.index], folder)

    def carry_on(self) -> None:
        """With no episodes under way: begin the next round, if this one is done and there is another."""
        while not (self.owed or self.is_over):
            if self._searches is not None:
                self._next_probe(self._searches)
            elif self._goal < self.experiment.episodes and not self._is_decided():
                self._goal = next_look(self._goal, self.experiment.episodes)
                self._missing = self._gaps()
            else:
                self._end_plain_episodes()

    def order(self, episodes: range) -> Order:
        """For episodes that were taken."""
        return self._searches.probe.part(episodes) if self._searches and self._searches.probe else episodes

    def take(self, sharers: int = 1) -> range:
        """The next episodes. With several `sharers` the last chunks shrink, so that all end together."""
        size = min(self._size, max(math.ceil(self.owed / sharers), self._size // _GROWTH))
        gap = self._missing.pop(0)
        self.give_back(gap[size:])
        return gap[:size]

    def give_back(self, episodes: range) -> None:
        if episodes and self.about["status"] == "ok":
            self._missing.insert(0, episodes)

    def accept(self, episodes: range, found: Any, seconds: float) -> None:
        if self._searches is not None:
            self._searches.readings.append(Reading(episodes, found))
        else:
            self.chunks.append(self._folder.add(self.index, found) if self._folder else found)
        size = len(episodes)
        had_one_off_work = self._searches is None and bool(found.tally.timing[1, 1])
        self.pace = max(seconds, _LEAST_SECONDS) / size
        # Small batches overstate the pace, since a batch costs something whatever its size.
        is_telling = seconds > CHUNK_SECONDS / 10 or size == self._largest
        self.is_paced = is_telling and (not had_one_off_work or len(self.chunks) > 4)
        fitting = max(1, min(int(CHUNK_SECONDS / self.pace), _GROWTH * size, self._largest))
        too_slow = seconds > CHUNK_SECONDS and not had_one_off_work
        self._size = fitting if too_slow else max(self._size, fitting)

    def refuse(self, fault: Fault) -> None:
        """A fault on a search's noise, which may be far beyond the plant's own, ends only that search."""
        if self._searches is not None:
            self._searches.fault = self._searches.fault or str(fault)
            self._missing = []
        elif isinstance(fault, Declined):
            self.stop("unsupported", str(fault))
        else:
            self.fail(str(fault))

    def fail(self, fault: str) -> None:
        self.stop("error", f"{self.contender.title} {fault}")

    def stop(self, status: str, reason: str) -> None:
        if self.about["status"] == "ok":
            self.about |= {"status": status, "reason": reason}
        self._missing = []
        self.is_over = True

    def _keep_finished(self, stored: dict[str, Any], folder: Folder) -> None:
        """A controller that can no longer be built need not be, if all its episodes are stored."""
        self._goal = stored.get("episodes", self.experiment.episodes)
        self.chunks = folder.resume(self.index)
        self.chunks = self._reached()
        if not self._gaps():
            self.about = stored

    def _reached(self) -> list[Chunk]:
        """No chunk crosses a look, but a resumed run may have some beyond this one."""
        return sorted((chunk for chunk in self.chunks if chunk.start < self._goal), key=lambda chunk: chunk.start)

    def _gaps(self) -> list[range]:
        chunks = self._reached()
        stops = [0, *(chunk.episodes.stop for chunk in chunks)]
        starts = [*(chunk.start for chunk in chunks), self._goal]
        return [gap for gap in map(range, stops, starts) if gap]

    def _is_decided(self) -> bool:
        share = look_share(self._goal, self.experiment.episodes)
        evidence = evidence_of(positions_of(self.experiment.plant), merge([chunk.tally for chunk in self._reached()]))
        return may_stop([each.estimate(share) for each in evidence], str(self.experiment.sampling.until))

    def _end_plain_episodes(self) -> None:
        experiment = self.experiment
        self.chunks = self._reached()
        self.about["episodes"] = self._goal
        self.is_over = not experiment.sampling.rare
        if experiment.sampling.rare:
            plain = merge([chunk.tally for chunk in self.chunks])
            self._searches = Searches(positions_of(experiment.plant), plain, experiment.seed, self._folder, self.index)

    def _next_probe(self, searches: Searches) -> None:
        searches.advance()
        if searches.probe is not None:
            self._missing = [range(len(searches.probe.points))]
        else:
            self.about["searches"] = searches.found
            self.about["notes"] += searches.notes
            self.is_over = True

    def _describe(self) -> None:
        controller = self.runner.controller
        distribution = self.experiment.plant.noise.distribution
        self.about["promise"] = str(controller.promise)
        self.about |= reach_of_promise(controller, self.contender, self.experiment)
        if controller.assumes_gaussian and distribution != "gaussian":
            self.about["notes"].append(f"Its promise assumes Gaussian noise, but the plant's is {distribution}.")
